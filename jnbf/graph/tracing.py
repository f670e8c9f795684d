"""From a JAX function to a graph."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import numpy as np

from jnbf.graph.jaxprs.evaluation import Evaluator
from jnbf.graph.jaxprs.interpreter import Interpreter
from jnbf.graph.jaxprs.replay import Precision
from jnbf.graph.jaxprs.staging import stage
from jnbf.graph.nodes import Graph
from jnbf.graph.symbolic.assembly import NotFinite, assemble
from jnbf.graph.symbolic.tape import Forms, Tape, check_size
from jnbf.graph.symbolic.tensor import Tensor
from jnbf.precision import float64


def trace(function: Callable[[jax.Array], Any], input_size: int, *, smooth: bool = False) -> Graph:
    """The graph of a JAX function of one vector, read as real arithmetic.

    No coefficient is rounded without a bound on that rounding in the nodes' errors. A discrete decision on
    constants, such as the count of a loop, is the one that JAX makes in the caller's precision.

    Args:
        function: A pure function of one vector. Its output is flattened.
        input_size: The length of that vector.
        smooth: Leave `arctan2` undefined where it would jump, as the right side of a flow needs.

    Returns:
        The graph.

    Raises:
        UnsupportedOperation: The function uses an operation that cannot be bounded.
        InputError: It cannot be traced, holds a number that is not finite, or is too large.

    Examples:
        >>> import jax.numpy as jnp
        >>> graph = trace(lambda x: jnp.where(x[0] > 0, jnp.sqrt(x[0]), x[1] % 3), 2)
        >>> graph.evaluate([[4, 0], [-4, 7]]).tolist()
        [[2.0], [1.0]]
    """
    return trace_with(function, input_size, partial(Evaluator, smooth=smooth))


def trace_with(
    function: Callable[[jax.Array], Any],
    input_size: int,
    make: Callable[..., Evaluator],
    interpreter: type[Interpreter] = Interpreter,
) -> Graph:
    """`trace`, with the evaluator that `make(tape, precision, **options)` gives."""
    check_size(input_size)
    precision = Precision.current()

    def graph_of(strict: bool, **options: bool) -> Graph:
        evaluator = make(tape := Tape(input_size), precision, **options)
        point = Tensor(tape, (input_size,), Forms.of_units(np.arange(input_size)))
        output = interpreter(evaluator, strict=strict).run(jaxpr, point)
        with np.errstate(all="ignore"):
            graph = assemble(tape, output.forms)
        if evaluator.has_rewritten or any(node.operation == "real_power" for node in graph.nodes):
            return graph if options else replace(graph, as_written=graph_of(strict, as_written=True))
        return graph

    with float64():
        jaxpr = stage(function, input_size)
        with suppress(NotFinite):
            return graph_of(strict=False)
        # Only what the output reads must be finite, and that is known at the end. This finds the line.
        return graph_of(strict=True)

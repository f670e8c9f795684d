"""Proved bounds on a graph over a box."""

from collections.abc import Callable
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jnbf.errors import InputError
from jnbf.graph import Graph, fuse
from jnbf.graph.operations import Numbers
from jnbf.precision import as_float64, is_traced
from jnbf.sets import Box
from jnbf.verify.linear import backward
from jnbf.verify.zonotopes import forward


def without_subnormals(box: Box) -> Box:
    """The box, widened where an end is so small that XLA would read it as 0."""
    tiny = np.finfo(np.float64).tiny
    lower, upper = box
    return Box(
        np.where((lower < 0) & (lower > -tiny), -tiny, lower),
        np.where((upper > 0) & (upper < tiny), tiny, upper),
    )


def _output_bounds(xp: ModuleType, graph: Graph, box: Box) -> Box:
    arguments, holds = forward(xp, graph, *box)
    identity, last = np.eye(graph.output_size), arguments[-1]
    peaks = backward(xp, graph, arguments, np.vstack([identity, -identity]), *box).upper
    # A bound from the backward pass that overflowed is dropped.
    high, low = xp.split(xp.where(xp.isfinite(peaks), peaks, np.inf), 2, axis=-1)
    return _box_if(xp, holds, xp.maximum(-low, last.lower), xp.minimum(high, last.upper))


def _argument_bounds(xp: ModuleType, graph: Graph, box: Box) -> list[Box]:
    arguments, holds = forward(xp, graph, *box)
    return [_box_if(xp, holds, argument.lower, argument.upper) for argument in arguments]


def _box_if(xp: ModuleType, holds: Numbers, lower: Numbers, upper: Numbers) -> Box:
    return Box(xp.where(holds[..., None], lower, -np.inf), xp.where(holds[..., None], upper, np.inf))


def _evaluate(function: Callable[..., Any], graph: Graph, box: Box) -> Any:
    if box.size != graph.input_size:
        raise InputError(f"The box has {box.size} dimensions, but the graph takes {graph.input_size}.")
    if is_traced(graph, box):
        return function(jnp, *jax.tree.map(jnp.asarray, (graph, box)))
    with np.errstate(all="ignore"):
        return function(np, as_float64(graph), without_subnormals(box))


def bounds(graph: Graph, box: Box) -> Box:
    """Bounds on a graph's outputs over a box, or over each of a batch; infinite where it may be undefined.

    Called directly, it works in float64 and the bounds are proved. Under the caller's `jit` or `vmap` it
    works in the caller's precision, and they are proved only if that is float64.
    """
    return _evaluate(_output_bounds, graph if is_traced(graph) else fuse(graph), box)


def node_bounds(graph: Graph, box: Box) -> list[Box]:
    """Like `bounds`, for the argument of each node of the graph as it is given."""
    return _evaluate(_argument_bounds, graph, box)

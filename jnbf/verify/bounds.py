"""Proved bounds on a graph over a box."""

from collections.abc import Callable
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jnbf.errors import InputError
from jnbf.graph import Graph, fuse
from jnbf.graph.operations import Numbers, Pair
from jnbf.precision import as_float64, full_precision, is_traced
from jnbf.sets import Box
from jnbf.verify.linear import backward
from jnbf.verify.zonotopes import forward


def without_subnormals(box: Box | Pair) -> Box:
    """The box, widened where an end is so small that XLA would read it as 0."""
    tiny = np.finfo(np.float64).tiny
    lower, upper = box
    lower = np.where((lower < 0) & (lower > -tiny), -tiny, lower)
    return Box.tree_unflatten(None, (lower, np.where((upper > 0) & (upper < tiny), tiny, upper)))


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
        # JAX may remember an array as float32 from an earlier trace, but it has never seen a copy.
        fresh = jax.tree.map(lambda leaf: leaf.copy() if isinstance(leaf, np.ndarray) else leaf, (graph, box))
        with full_precision():
            return function(jnp, *jax.tree.map(jnp.asarray, fresh))
    with np.errstate(all="ignore"):
        return function(np, as_float64(graph), without_subnormals(box))


def bounds(graph: Graph, box: Box) -> Box:
    """A box that holds g(x) for every x in a box: zonotopes forward, and then linear bounds backward.

    Called directly, it works in float64 and the bounds are proved. Under your `jit`, `vmap` or `grad` it
    works in your precision, and they are proved only if that is float64.

    Args:
        graph: The function g, from `trace`.
        box: Its inputs. Leading axes are a batch.

    Returns:
        Bounds on each output. They are infinite where g may be undefined.

    Raises:
        InputError: The box does not have the graph's number of inputs.

    Examples:
        >>> import jnbf
        >>> bounds(jnbf.trace(lambda x: abs(x[0] - x[1]), 2), Box([0, 0], [1, 2])).upper.round(6).tolist()
        [2.0]
    """
    return _evaluate(_output_bounds, graph if is_traced(graph) else fuse(graph), box)


def node_bounds(graph: Graph, box: Box) -> list[Box]:
    """Like `bounds`, for the argument W v + b of each node, such as a network's pre-activations.

    Args:
        graph: The function. Its nodes are taken as they are, with none fused.
        box: Its inputs. Leading axes are a batch.

    Returns:
        A box for each node, in the graph's order.

    Raises:
        InputError: The box does not have the graph's number of inputs.

    Examples:
        >>> import jnbf
        >>> graph = jnbf.trace(lambda x: jnp.tanh(2 * x + 1), 1)
        >>> node_bounds(graph, Box([0], [1]))[-2].upper.round(6).tolist()
        [3.0]
    """
    return _evaluate(_argument_bounds, graph, box)

"""Proved bounds on a graph over a box, rounding included.

A forward pass carries each value as a zonotope, with one new generator a unit, met with an interval. That
bounds every unit's argument in a number of matrix products that is linear in the depth, so it compiles
quickly. A backward pass (CROWN) then bounds the outputs with the best line on each side of each unit.

Rounding: a sum of k products, in any order, is within k·2**-53 of exact, relative to the sum of their
magnitudes. Each step adds `_rounding(graph)` times those magnitudes, which is over twice as much.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jnbf.errors import InputError
from jnbf.graph import OPERATIONS, Graph, Node, fuse
from jnbf.precision import EPSILON, LARGEST, UNDERFLOW, float64, is_traced
from jnbf.sets import Box


class _Value(NamedTuple):
    """center + Σ e_j generators[j] + e ∘ own, for some e in [-1, 1]; and within [lower, upper]."""

    center: jax.Array
    origins: tuple[int, ...]
    """The earlier values whose units the rows of `generators` stand for."""
    generators: jax.Array | None
    own: jax.Array
    lower: jax.Array
    upper: jax.Array
    magnitude: jax.Array
    """At least |center| + Σ |generators| + own."""


class Argument(NamedTuple):
    """What the forward pass knows of the argument of one node."""

    lower: jax.Array
    upper: jax.Array
    error: jax.Array
    """How far the stored affine map, evaluated in floating point, may be from the one that is meant."""
    input_generators: jax.Array
    """How much each input moves each entry."""


class LinearBound(NamedTuple):
    """For each row, output(x) <= upper - (how far slopes @ x is below its maximum on the box)."""

    upper: jax.Array
    slopes: jax.Array
    rounding: jax.Array
    """The part of `upper` that allows for rounding."""
    looseness: jax.Array
    """For each row and input, an estimate of the relaxation's gap that is owed to that input's width."""


def _rounding(graph: Graph) -> float:
    return 2 * (sum(node.bias.shape[0] for node in graph.nodes) + graph.input_size + 32) * EPSILON


def forward(graph: Graph, lower: jax.Array, upper: jax.Array) -> tuple[list[Argument], jax.Array]:
    """Bounds on the argument of every node, and whether they hold: if not, the graph may be undefined."""
    rounding, sizes = _rounding(graph), graph.sizes
    center = (lower + upper) / 2
    radius = jnp.maximum(upper - center, center - lower) * (1 + rounding) + UNDERFLOW
    values = [_Value(center, (), None, radius, lower, upper, abs(center) + radius)]
    arguments: list[Argument] = []
    extents = [values[0].magnitude]
    for node in graph.nodes:
        sources = [values[source] for source in node.sources]
        center, low, high, magnitude = (
            jnp.concatenate([getattr(source, name) for source in sources])
            for name in ("center", "lower", "upper", "magnitude")
        )
        weights, absolute = node.weights, abs(node.weights)
        magnitude = jnp.maximum(magnitude, jnp.maximum(-low, high))
        error = (rounding * absolute + node.weight_error) @ magnitude + rounding * abs(node.bias)
        error = (error + node.bias_error) * (1 + rounding) + UNDERFLOW
        origins, generators = _map_generators(node, sources, sizes)
        center, spread = weights @ center + node.bias, abs(generators).sum(axis=0) + error
        middle, half = weights @ ((low + high) / 2) + node.bias, absolute @ ((high - low) / 2) + error
        least, most = jnp.maximum(center - spread, middle - half), jnp.minimum(center + spread, middle + half)
        if node.operation == "sqrt":
            least = jnp.where(_is_sum_of_positives(node, low, high), jnp.maximum(least, 0), least)
        arguments.append(Argument(least, most, error, generators[: graph.input_size]))
        extents += [magnitude, abs(center) + spread + abs(middle) + half]
        values.append(_relax(node, arguments[-1], center, origins, generators, spread, rounding))
    # Every value counts, read or not, so that an undefined one is never overlooked.
    extents += [value.magnitude + abs(value.lower) + abs(value.upper) for value in values[1:-1]]
    return arguments, jnp.all(jnp.concatenate(extents) < LARGEST)


def _map_generators(node: Node, sources: list[_Value], sizes: list[int]) -> tuple[tuple[int, ...], jax.Array]:
    """The generators of a node's argument, and the values that their rows stand for."""
    parts: list[tuple[tuple[int, ...], jax.Array]] = []
    column = 0
    for index, source in zip(node.sources, sources, strict=True):
        block = node.weights[:, column : column + sizes[index]].T
        column += sizes[index]
        if source.generators is not None:
            parts.append((source.origins, source.generators @ block))
        parts.append(((index,), source.own[:, None] * block))
    if len(sources) == 1:
        return sum((origins for origins, _ in parts), ()), jnp.concatenate([rows for _, rows in parts])
    by_origin: dict[int, jax.Array] = {}
    for origins, rows in parts:
        ends = np.cumsum([0, *(sizes[origin] for origin in origins)])
        for origin, start, end in zip(origins, ends, ends[1:], strict=False):
            by_origin[origin] = (
                by_origin[origin] + rows[start:end] if origin in by_origin else rows[start:end]
            )
    origins = tuple(sorted(by_origin))
    return origins, jnp.concatenate([by_origin[origin] for origin in origins])


def _relax(
    node: Node,
    argument: Argument,
    center: jax.Array,
    origins: tuple[int, ...],
    generators: jax.Array,
    spread: jax.Array,
    rounding: float,
) -> _Value:
    """A node's value, from its argument, between two parallel lines."""
    operation, span = OPERATIONS[node.operation], (argument.lower, argument.upper, *node.parameters)
    slope = operation.slope(jnp, *span)
    below, above = operation.offsets(jnp, slope, *span)

    def combine(terms: jax.Array) -> jax.Array:
        return terms if operation.arity == 1 else terms[..., : node.size] + terms[..., node.size :]

    magnitude = combine(abs(slope) * (abs(center) + spread)) + jnp.maximum(abs(below), abs(above))
    own = (above - below) / 2 + combine(abs(slope) * argument.error) + rounding * magnitude + UNDERFLOW
    center = combine(slope * center) + (below + above) / 2
    lower, upper = operation.enclose(jnp, *span)
    return _Value(center, origins, combine(slope * generators), own, lower, upper, magnitude + own)


def _is_sum_of_positives(node: Node, lower: jax.Array, upper: jax.Array) -> jax.Array:
    """Whether no term of the argument can be negative. Outward rounding alone would lose sqrt(0)."""
    weights, error = node.weights, node.weight_error
    absent = (weights == 0) & (error == 0)
    harmless = absent | ((weights >= error) & (lower >= 0)) | ((-weights >= error) & (upper <= 0))
    return harmless.all(axis=1) & (node.bias >= node.bias_error)


def backward(
    graph: Graph, arguments: list[Argument], rows: jax.Array, lower: jax.Array, upper: jax.Array
) -> LinearBound:
    """A linear upper bound on `rows @ graph(x)`."""
    rounding, sizes = _rounding(graph), graph.sizes
    coefficients = {len(graph.nodes): rows}
    constant = allowance = jnp.zeros(len(rows))
    looseness = jnp.zeros((len(rows), graph.input_size))
    for index in range(len(graph.nodes), 0, -1):
        if index not in coefficients:
            continue
        node, argument, through = graph.nodes[index - 1], arguments[index - 1], coefficients.pop(index)
        if node.operation != "identity":
            through, offsets, gaps = _through_lines(node, argument, through)
            constant += offsets.sum(axis=1)
            allowance += rounding * abs(offsets).sum(axis=1)
            influence = abs(argument.input_generators)
            looseness += gaps @ (influence / (influence.sum(axis=0) + UNDERFLOW)).T
        constant += through @ node.bias
        allowance += abs(through) @ argument.error
        ends = np.cumsum([sizes[source] for source in node.sources])[:-1]
        for source, block in zip(node.sources, jnp.split(through @ node.weights, ends, axis=1), strict=True):
            coefficients[source] = coefficients[source] + block if source in coefficients else block
    slopes = coefficients[0]
    peaks = jnp.where(slopes > 0, slopes * upper, slopes * lower)
    allowance = (allowance + rounding * abs(peaks).sum(axis=1)) * (1 + rounding) + UNDERFLOW
    return LinearBound(constant + peaks.sum(axis=1) + allowance, slopes, allowance, looseness)


def _through_lines(
    node: Node, argument: Argument, coefficients: jax.Array
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Coefficients on a node's argument, the constants that go with them, and each unit's weighted gap."""
    operation, span = OPERATIONS[node.operation], (argument.lower, argument.upper, *node.parameters)
    chord = operation.slope(jnp, *span)
    floor, ceiling = operation.offsets(jnp, chord, *span)
    gaps = jnp.tile(abs(coefficients) * (ceiling - floor), operation.arity)
    below = above = chord
    if operation.best_slopes is not None:
        below, above = operation.best_slopes(jnp, *span)
        floor, ceiling = operation.offsets(jnp, below, *span)[0], operation.offsets(jnp, above, *span)[1]
    offsets = coefficients * jnp.where(coefficients > 0, ceiling, floor)
    repeated = jnp.tile(coefficients, operation.arity)
    return repeated * jnp.where(repeated > 0, above, below), offsets, gaps


def without_subnormals(box: Box) -> Box:
    """The box, widened where an end is so small that XLA would read it as 0."""
    tiny = np.finfo(np.float64).tiny
    lower, upper = box
    return Box(
        np.where((lower < 0) & (lower > -tiny), -tiny, lower),
        np.where((upper > 0) & (upper < tiny), tiny, upper),
    )


def _output_bounds(graph: Graph, lower: jax.Array, upper: jax.Array) -> Box:
    arguments, holds = forward(graph, lower, upper)
    identity = jnp.eye(graph.output_size)
    high, low = jnp.split(
        backward(graph, arguments, jnp.concatenate([identity, -identity]), lower, upper).upper, 2
    )
    last = arguments[-1]
    # A bound from the backward pass that overflowed is dropped.
    least = jnp.where(jnp.isfinite(low) & (-low > last.lower), -low, last.lower)
    return _box_if(holds, least, jnp.where(jnp.isfinite(high) & (high < last.upper), high, last.upper))


def _argument_bounds(graph: Graph, lower: jax.Array, upper: jax.Array) -> list[Box]:
    arguments, holds = forward(graph, lower, upper)
    return [_box_if(holds, argument.lower, argument.upper) for argument in arguments]


def _box_if(holds: jax.Array, lower: jax.Array, upper: jax.Array) -> Box:
    return Box(jnp.where(holds, lower, -jnp.inf), jnp.where(holds, upper, jnp.inf))


@partial(jax.jit, static_argnums=0)
def _on_batch(function: Callable[..., Any], graph: Graph, box: Box) -> Any:
    over_boxes = partial(function, graph)
    for _ in box.lower.shape[:-1]:
        over_boxes = jax.vmap(over_boxes)
    return over_boxes(box.lower, box.upper)


def _evaluate(function: Callable[..., Any], graph: Graph, box: Box) -> Any:
    if box.size != graph.input_size:
        raise InputError(f"The box has {box.size} dimensions, but the graph takes {graph.input_size}.")
    if is_traced(graph, box):
        return _on_batch(function, graph, box)
    with float64():
        return jax.device_get(_on_batch(function, graph, without_subnormals(box)))


def bounds(graph: Graph, box: Box) -> Box:
    """Bounds on a graph's outputs over a box, or over each of a batch; infinite where it may be undefined.

    Called directly, it works in float64 and the bounds are proved. Under the caller's `jit` or `vmap` it
    works in the caller's precision, and they are proved only if that is float64.
    """
    return _evaluate(_output_bounds, graph if is_traced(graph) else fuse(graph), box)


def node_bounds(graph: Graph, box: Box) -> list[Box]:
    """Like `bounds`, for the argument of each node of the graph as it is given."""
    return _evaluate(_argument_bounds, graph, box)

"""Linear bounds on a graph over boxes, rounding included.

A forward pass carries each value as a zonotope, with one new generator a unit, met with an interval. That
bounds every unit's argument in a number of matrix products that is linear in the depth. A backward pass
(CROWN) then bounds the outputs with the best line on each side of each unit.

`xp` is `jax.numpy`, or `numpy` for a proof too short to repay compiling. Leading axes are a batch of boxes.

Rounding: a sum of k products, in any order, is within k·2**-53 of exact, relative to the sum of their
magnitudes. Each step adds `_rounding(graph)` times those magnitudes, which is over four times as much.
"""

from types import ModuleType
from typing import NamedTuple

import numpy as np

from jnbf.graph import OPERATIONS, Graph, Node
from jnbf.graph.operations import Numbers
from jnbf.precision import EPSILON, LARGEST, UNDERFLOW


class _Value(NamedTuple):
    """center + Σ e_j generators[j] + e ∘ own, for some e in [-1, 1]; and within [lower, upper]."""

    center: Numbers
    origins: tuple[int, ...]
    """The earlier values whose units the rows of `generators` stand for."""
    generators: Numbers
    own: Numbers
    lower: Numbers
    upper: Numbers
    magnitude: Numbers
    """At least |center| + Σ |generators| + own, |lower| and |upper|."""


class Lines(NamedTuple):
    """slope * z + below <= operation(z) <= slope * z + above."""

    slope: Numbers
    below: Numbers
    above: Numbers


class Argument(NamedTuple):
    """What the forward pass knows of the argument of one node."""

    lower: Numbers
    upper: Numbers
    error: Numbers
    """How far the stored affine map, evaluated in floating point, may be from the one that is meant."""
    input_generators: Numbers
    """How much each input moves each entry."""
    lines: Lines


class LinearBound(NamedTuple):
    """For each row, output(x) <= upper - (how far slopes @ x is below its maximum on the box)."""

    upper: Numbers
    slopes: Numbers
    rounding: Numbers
    """The part of `upper` that allows for rounding."""
    looseness: Numbers
    """For each row and input, an estimate of the relaxation's gap that is owed to that input's width."""


def _rounding(graph: Graph) -> float:
    return 2 * (sum(node.bias.shape[0] for node in graph.nodes) + graph.input_size + 32) * EPSILON


def _times(left: Numbers, matrix: Numbers) -> Numbers:
    """`left @ matrix` as one product, where NumPy would make one a box."""
    return (left.reshape(-1, left.shape[-1]) @ matrix).reshape(*left.shape[:-1], matrix.shape[1])


def _per_unit(rows: Numbers, units: Numbers) -> Numbers:
    """Each box's `rows @ units`."""
    return (rows @ units[..., None])[..., 0]


def forward(xp: ModuleType, graph: Graph, lower: Numbers, upper: Numbers) -> tuple[list[Argument], Numbers]:
    """Bounds on the argument of every node, and whether they hold: if not, the graph may be undefined."""
    rounding, sizes = _rounding(graph), graph.sizes
    center = (lower + upper) / 2
    radius = xp.maximum(upper - center, center - lower) * (1 + rounding) + UNDERFLOW
    values = [_Value(center, (), None, radius, lower, upper, abs(center) + radius)]
    arguments: list[Argument] = []
    extents = [values[0].magnitude]
    for node in graph.nodes:
        sources = [values[source] for source in node.sources]
        center, low, high, magnitude = (
            xp.concatenate([getattr(source, name) for source in sources], axis=-1)
            for name in ("center", "lower", "upper", "magnitude")
        )
        weights, absolute = node.weights.T, abs(node.weights.T)
        error = magnitude @ (rounding * absolute + node.weight_error.T) + rounding * abs(node.bias)
        error = (error + node.bias_error) * (1 + rounding) + UNDERFLOW
        origins, generators = _map_generators(xp, node, sources, sizes)
        center, spread = center @ weights + node.bias, abs(generators).sum(axis=-2) + error
        middle, half = (low + high) / 2 @ weights + node.bias, (high - low) / 2 @ absolute + error
        least, most = xp.maximum(center - spread, middle - half), xp.minimum(center + spread, middle + half)
        if node.operation == "sqrt":
            least = xp.where(_is_sum_of_positives(node, low, high), xp.maximum(least, 0), least)
        operation, span = OPERATIONS[node.operation], (least, most, *node.parameters)
        slope = operation.slope(xp, *span)
        lines = Lines(slope, *operation.offsets(xp, slope, *span))
        arguments.append(Argument(least, most, error, generators[..., : graph.input_size, :], lines))
        values.append(_relax(xp, node, arguments[-1], center, origins, generators, spread, rounding))
        # Every value counts, read or not, so that an undefined one is never overlooked.
        extents += [abs(center) + spread + abs(middle) + half, values[-1].magnitude]
    return arguments, (xp.concatenate(extents, axis=-1) < LARGEST).all(axis=-1)


def _map_generators(
    xp: ModuleType, node: Node, sources: list[_Value], sizes: list[int]
) -> tuple[tuple[int, ...], Numbers]:
    """The generators of a node's argument, and the values that their rows stand for."""
    by_origin: dict[int, Numbers] = {}
    parts: list[tuple[tuple[int, ...], Numbers]] = []
    column = 0
    for index, source in zip(node.sources, sources, strict=True):
        block = node.weights[:, column : column + sizes[index]].T
        column += sizes[index]
        if source.origins:
            parts.append((source.origins, _times(source.generators, block)))
        parts.append(((index,), source.own[..., None] * block))
    if len(sources) == 1:
        origins = tuple(origin for part, _ in parts for origin in part)
        return origins, xp.concatenate([rows for _, rows in parts], axis=-2)
    for origins, rows in parts:
        ends = np.cumsum([sizes[origin] for origin in origins])[:-1]
        for origin, piece in zip(origins, xp.split(rows, ends, axis=-2), strict=True):
            by_origin[origin] = by_origin[origin] + piece if origin in by_origin else piece
    origins = tuple(sorted(by_origin))
    return origins, xp.concatenate([by_origin[origin] for origin in origins], axis=-2)


def _relax(
    xp: ModuleType,
    node: Node,
    argument: Argument,
    center: Numbers,
    origins: tuple[int, ...],
    generators: Numbers,
    spread: Numbers,
    rounding: float,
) -> _Value:
    """A node's value, from its argument, between two parallel lines."""
    operation, (slope, below, above) = OPERATIONS[node.operation], argument.lines

    def combine(terms: Numbers) -> Numbers:
        return terms if operation.arity == 1 else terms[..., : node.size] + terms[..., node.size :]

    magnitude = combine(abs(slope) * (abs(center) + spread)) + xp.maximum(abs(below), abs(above))
    own = (above - below) / 2 + combine(abs(slope) * argument.error) + rounding * magnitude + UNDERFLOW
    center = combine(slope * center) + (below + above) / 2
    lower, upper = operation.enclose(xp, argument.lower, argument.upper, *node.parameters)
    magnitude = xp.maximum(magnitude + own, xp.maximum(-lower, upper))
    return _Value(center, origins, combine(slope[..., None, :] * generators), own, lower, upper, magnitude)


def _is_sum_of_positives(node: Node, lower: Numbers, upper: Numbers) -> Numbers:
    """Whether no term of the argument can be negative. Outward rounding alone would lose sqrt(0)."""
    weights, error = node.weights, node.weight_error
    positive = (weights >= error) & (lower[..., None, :] >= 0)
    negative_twice = (-weights >= error) & (upper[..., None, :] <= 0)
    absent = (weights == 0) & (error == 0)
    return (absent | positive | negative_twice).all(axis=-1) & (node.bias >= node.bias_error)


def backward(
    xp: ModuleType, graph: Graph, arguments: list[Argument], rows: Numbers, lower: Numbers, upper: Numbers
) -> LinearBound:
    """A linear upper bound on `rows @ graph(x)`."""
    rounding, sizes = _rounding(graph), graph.sizes
    coefficients = {len(graph.nodes): xp.broadcast_to(rows, (*lower.shape[:-1], *rows.shape))}
    constant = allowance = 0.0
    looseness = xp.zeros((*lower.shape[:-1], len(rows), graph.input_size))
    for index in range(len(graph.nodes), 0, -1):
        if index not in coefficients:
            continue
        node, argument, through = graph.nodes[index - 1], arguments[index - 1], coefficients.pop(index)
        if node.operation != "identity":
            looseness = looseness + _looseness(xp, node, argument, through)
            through, offsets = _through_lines(xp, node, argument, through)
            constant = constant + offsets.sum(axis=-1)
            allowance = allowance + rounding * abs(offsets).sum(axis=-1)
        constant = constant + through @ node.bias
        allowance = allowance + _per_unit(abs(through), argument.error)
        ends = np.cumsum([sizes[source] for source in node.sources])[:-1]
        blocks = xp.split(_times(through, node.weights), ends, axis=-1)
        for source, block in zip(node.sources, blocks, strict=True):
            coefficients[source] = coefficients[source] + block if source in coefficients else block
    slopes = coefficients[0]
    peaks = slopes * xp.where(slopes > 0, upper[..., None, :], lower[..., None, :])
    allowance = (allowance + rounding * abs(peaks).sum(axis=-1)) * (1 + rounding) + UNDERFLOW
    return LinearBound(constant + peaks.sum(axis=-1) + allowance, slopes, allowance, looseness)


def _through_lines(
    xp: ModuleType, node: Node, argument: Argument, coefficients: Numbers
) -> tuple[Numbers, Numbers]:
    """Coefficients on a node's argument that bound those on its value, and the constants that go with them."""
    operation, span = OPERATIONS[node.operation], (argument.lower, argument.upper, *node.parameters)
    under = over = argument.lines.slope
    _, floor, ceiling = argument.lines
    if operation.best_slopes is not None:
        under, over = operation.best_slopes(xp, *span)
        floor, ceiling = operation.offsets(xp, under, *span)[0], operation.offsets(xp, over, *span)[1]
    offsets = coefficients * xp.where(coefficients > 0, ceiling[..., None, :], floor[..., None, :])
    repeated = xp.tile(coefficients, operation.arity)
    return repeated * xp.where(repeated > 0, over[..., None, :], under[..., None, :]), offsets


def _looseness(xp: ModuleType, node: Node, argument: Argument, coefficients: Numbers) -> Numbers:
    """Each unit's weighted gap, shared among the inputs by how much they move its argument."""
    gaps = abs(coefficients) * (argument.lines.above - argument.lines.below)[..., None, :]
    influence = abs(argument.input_generators)
    shares = influence / (influence.sum(axis=-2, keepdims=True) + UNDERFLOW)
    return xp.tile(gaps, OPERATIONS[node.operation].arity) @ xp.swapaxes(shares, -1, -2)

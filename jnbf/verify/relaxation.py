"""Linear bounds on a graph over boxes, rounding included.

A forward pass carries each value as a zonotope, with a new generator for each unit that bends, met with an interval. That
bounds every unit's argument in a number of matrix products that is linear in the depth. A backward pass
(CROWN) then bounds the outputs with the best line on each side of each unit.

`xp` is `jax.numpy`, or `numpy` for a proof too short to repay compiling. Leading axes are a batch of boxes.

Rounding: a sum of k products, in any order, is within k·2**-53 of exact, relative to the sum of their
magnitudes. Each step adds `_rounding(graph)` times those magnitudes, which is over four times as much.
"""

from types import ModuleType
from typing import NamedTuple

import jax
import numpy as np

from jnbf.graph import OPERATIONS, Graph, Node
from jnbf.graph.operations import Numbers
from jnbf.precision import EPSILON, LARGEST, UNDERFLOW

_NEGLIGIBLE = 1e-4
"""A unit's own uncertainty gets no generator while it is below this share of the unit's range."""
_COMPILED_GENERATORS = 8


class _Value(NamedTuple):
    """center + Σ e_j generators[j] + its own uncertainty, for some e in [-1, 1]; and within [lower, upper].

    The own uncertainty of the `chosen` units is `own`, and gets generators. That of the others is `slack`.
    """

    center: Numbers
    origins: tuple[int, ...]
    """The earlier values whose chosen units the rows of `generators` stand for."""
    generators: Numbers
    chosen: Numbers
    own: Numbers
    slack: Numbers
    lower: Numbers
    upper: Numbers
    magnitude: Numbers
    """At least |center| + Σ |generators| + the own uncertainty, |lower| and |upper|."""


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
    rounding = _rounding(graph)
    center = (lower + upper) / 2
    radius = xp.maximum(upper - center, center - lower) * (1 + rounding) + UNDERFLOW
    inputs = xp.broadcast_to(np.arange(graph.input_size), center.shape)
    values = [
        _Value(center, (), None, inputs, radius, xp.zeros_like(radius), lower, upper, abs(center) + radius)
    ]
    arguments: list[Argument] = []
    extents = [values[0].magnitude]
    for node in graph.nodes:
        sources = [values[source] for source in node.sources]
        center, slack, low, high, magnitude = (
            _joined(xp, [getattr(source, name) for source in sources])
            for name in ("center", "slack", "lower", "upper", "magnitude")
        )
        weights, absolute = node.weights.T, abs(node.weights.T)
        error = magnitude @ (rounding * absolute + node.weight_error.T) + rounding * abs(node.bias)
        error = (error + node.bias_error) * (1 + rounding) + UNDERFLOW
        origins, generators = _map_generators(xp, node, values)
        center, slack = center @ weights + node.bias, slack @ absolute + error
        spread = abs(generators).sum(axis=-2) + slack
        middle, half = (low + high) / 2 @ weights + node.bias, (high - low) / 2 @ absolute + error
        least, most = xp.maximum(center - spread, middle - half), xp.minimum(center + spread, middle + half)
        if node.operation == "sqrt":
            least = xp.where(_is_sum_of_positives(node, low, high), xp.maximum(least, 0), least)
        operation, span = OPERATIONS[node.operation], (least, most, *node.parameters)
        slope = operation.slope(xp, *span)
        lines = Lines(slope, *operation.offsets(xp, slope, *span))
        arguments.append(Argument(least, most, error, generators[..., : graph.input_size, :], lines))
        values.append(_relax(xp, node, arguments[-1], (center, slack, spread), origins, generators, rounding))
        # Every value counts, read or not, so that an undefined one is never overlooked.
        extents += [abs(center) + spread + abs(middle) + half, values[-1].magnitude]
    return arguments, (xp.concatenate(extents, axis=-1) < LARGEST).all(axis=-1)


def _joined(xp: ModuleType, parts: list[Numbers], axis: int = -1) -> Numbers:
    return parts[0] if len(parts) == 1 else xp.concatenate(parts, axis=axis)


def _map_generators(xp: ModuleType, node: Node, values: list[_Value]) -> tuple[tuple[int, ...], Numbers]:
    """The generators of a node's argument, and the values that their rows stand for."""
    by_origin: dict[int, Numbers] = {}
    column = 0
    for index in node.sources:
        source = values[index]
        block = node.weights[:, column : column + source.center.shape[-1]].T
        column += len(block)
        parts = {index: source.own[..., None] * block[source.chosen]}
        if source.origins:
            ends = np.cumsum([values[origin].own.shape[-1] for origin in source.origins])[:-1]
            inherited = _times(source.generators, block)
            if len(node.sources) == 1:
                return (*source.origins, index), xp.concatenate([inherited, parts[index]], axis=-2)
            parts.update(zip(source.origins, xp.split(inherited, ends, axis=-2), strict=True))
        for origin, rows in parts.items():
            by_origin[origin] = by_origin[origin] + rows if origin in by_origin else rows
    origins = tuple(sorted(by_origin))
    return origins, _joined(xp, [by_origin[origin] for origin in origins], axis=-2)


def _relax(
    xp: ModuleType,
    node: Node,
    argument: Argument,
    form: tuple[Numbers, Numbers, Numbers],
    origins: tuple[int, ...],
    generators: Numbers,
    rounding: float,
) -> _Value:
    """A node's value, from its argument, between two parallel lines."""
    operation, (slope, below, above) = OPERATIONS[node.operation], argument.lines
    center, slack, spread = form

    def combine(terms: Numbers) -> Numbers:
        return terms if operation.arity == 1 else terms[..., : node.size] + terms[..., node.size :]

    steepness = abs(slope)
    magnitude = combine(steepness * (abs(center) + spread)) + xp.maximum(abs(below), abs(above))
    own = (above - below) / 2 + combine(steepness * slack) + rounding * magnitude + UNDERFLOW
    center = combine(slope * center) + (below + above) / 2
    lower, upper = operation.enclose(xp, argument.lower, argument.upper, *node.parameters)
    magnitude = xp.maximum(magnitude + own, xp.maximum(-lower, upper))
    # On a small box most piecewise-linear units are linear, and need no generator.
    if xp is np:
        needed = own > _NEGLIGIBLE * combine(spread)
        chosen = np.argsort(~needed, axis=-1, kind="stable")[..., : needed.sum(axis=-1).max()]
    else:
        count = max(_COMPILED_GENERATORS, node.size // 4) if operation.piecewise_linear else node.size
        chosen = jax.lax.top_k(own.astype(np.float32), min(count, node.size))[1]
    slack = xp.put_along_axis(own, chosen, 0.0, -1, inplace=False) if xp is not np else _zeroed(own, chosen)
    generators = combine(slope[..., None, :] * generators)
    own = xp.take_along_axis(own, chosen, axis=-1)
    return _Value(center, origins, generators, chosen, own, slack, lower, upper, magnitude)


def _zeroed(values: np.ndarray, places: np.ndarray) -> np.ndarray:
    values = values.copy()
    np.put_along_axis(values, places, 0.0, axis=-1)
    return values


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

"""Bounds on the argument of every unit of a graph, over boxes, rounding included.

Each value is carried as a zonotope, with a new generator for each unit that bends, and intersected with
an interval. That takes a number of matrix products that is linear in the depth.

`xp` is `jax.numpy`, or `numpy` for a proof too short to repay compiling. Leading axes are a batch of boxes.

Rounding: a sum of k products, in any order, is within k·2**-53 of exact, relative to the sum of their
magnitudes. Each step adds `rounding_of(graph)` times those magnitudes, which is over four times as much.
"""

from functools import reduce
from types import ModuleType
from typing import NamedTuple

import numpy as np

from jnbf.graph import OPERATIONS, Graph, Node
from jnbf.graph.operations import Numbers, Operation, Pair
from jnbf.graph.operations.relaxation import operands
from jnbf.precision import EPSILON, LARGEST, UNDERFLOW
from jnbf.verify.generators import INPUTS, Generators, largest, reduced, times, total, without
from jnbf.verify.intervals import is_delicate, sharpen
from jnbf.verify.layers import switch_places, twin_layers

_NEGLIGIBLE = 1e-4
"""A unit's own uncertainty gets no generator while it is below this share of the unit's range."""
_COMPILED_GENERATORS = 8
_SHARP_OUTPUT_TERMS = 4
"""An output with more terms seldom has a margin of exactly 0."""

_LEAST_KEPT = 56
"""A reduction keeps this many generators, or `_KEPT_ORDER` a unit, and is made when there are twice that."""
_KEPT_ORDER = 4


class _Value(NamedTuple):
    """center + Σ e_j generators[j] + its own uncertainty, for some e in [-1, 1]; and within [lower, upper].

    The own uncertainty of the `chosen` units is `own`, and gets generators. That of the others is `slack`.
    """

    center: Numbers
    generators: Generators | None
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
    lines: Lines
    center: Numbers
    slack: Numbers
    generators: Generators
    """At least those of the inputs and the switches."""
    spread: Numbers
    """Σ |generators| + slack, over all the generators."""
    values: Pair
    """The range of the node's value."""
    is_whole: bool
    """Whether every generator is kept."""

    def distance_from(self, xp: ModuleType, other: "Argument", rounding: float) -> tuple[Numbers, Numbers]:
        """The center and radius of an interval that holds this argument minus the other."""
        if not (self.is_whole and other.is_whole):
            radius = self.spread + other.spread
        else:
            negated = other.generators._replace(rows=-other.generators.rows)
            radius = abs(total(xp, [self.generators, negated]).rows).sum(axis=0) + self.slack + other.slack
        center = self.center - other.center
        return center, radius + rounding * (radius + abs(center))


def rounding_of(graph: Graph) -> float:
    return 2 * (sum(node.bias.shape[0] for node in graph.nodes) + graph.input_size + 32) * EPSILON


def input_radius(xp: ModuleType, graph: Graph, lower: Numbers, upper: Numbers) -> Numbers:
    """How far each input moves for a whole generator."""
    center = (lower + upper) / 2
    return xp.maximum(upper - center, center - lower) * (1 + rounding_of(graph)) + UNDERFLOW


def forward(
    xp: ModuleType,
    graph: Graph,
    lower: Numbers,
    upper: Numbers,
    *,
    cases: Numbers = None,
    in_domains: bool = False,
) -> tuple[list[Argument], Numbers]:
    """Bounds on the argument of every node, and whether they hold: if not, the graph may be undefined.

    With `cases`, they hold only where switch j has a value from `cases[..., 0, j]` to `cases[..., 1, j]`.
    With `in_domains`, they hold only where no argument is outside its operation's `domain`.
    """
    rounding, places = rounding_of(graph), switch_places(graph)
    center, radius = (lower + upper) / 2, input_radius(xp, graph, lower, upper)
    inputs, own = _each_unit(xp, center), xp.moveaxis(radius, -1, 0)
    values = {0: _Value(center, None, inputs, own, xp.zeros_like(radius), lower, upper, abs(center) + radius)}
    last_readers = {source: index for index, node in enumerate(graph.nodes, 1) for source in node.sources}
    scored, whole = {INPUTS, *places}, {index for pair in twin_layers(graph) for index in pair}
    arguments: list[Argument] = []
    extents = [values[0].magnitude]
    for index, node in enumerate(graph.nodes, start=1):
        sources = [values[source] for source in node.sources]
        center, slack, low, high, magnitude = (
            _joined(xp, [getattr(source, name) for source in sources])
            for name in ("center", "slack", "lower", "upper", "magnitude")
        )
        weights, absolute = node.weights.T, abs(node.weights.T)
        error = magnitude @ (rounding * absolute + node.weight_error.T) + rounding * abs(node.bias)
        error = (error + node.bias_error) * (1 + rounding) + UNDERFLOW
        generators = _map_generators(xp, node, values)
        center, slack = center @ weights + node.bias, slack @ absolute + error
        spread = abs(generators.rows).sum(axis=0) + slack
        middle, half = (low + high) / 2 @ weights + node.bias, (high - low) / 2 @ absolute + error
        least, most = xp.maximum(center - spread, middle - half), xp.minimum(center + spread, middle + half)
        operation = OPERATIONS[node.operation]
        if is_delicate(xp, operation, least, most):
            least, most = sharpen(xp, node, low, high, least, most)
        elif xp is np and index == len(graph.nodes):
            least, most = sharpen(xp, node, low, high, least, most, _SHARP_OUTPUT_TERMS)
        if in_domains and operation.domain:
            least, most = xp.clip(least, *operation.domain), xp.clip(most, *operation.domain)
        span = (least, most, *node.parameters)
        if node.operation == "identity":
            ends, lines = (least, most), Lines(1.0, 0.0, 0.0)
        elif cases is not None and operation.jumps:
            least, most, ends, lines = _within_cases(xp, operation, least, most, cases[..., places[index]])
        else:
            ends, slope = operation.enclose(xp, *span), operation.slope(xp, *span)
            lines = Lines(slope, *operation.offsets(xp, slope, *span))
        argument = Argument(least, most, error, lines, center, slack, generators, spread, ends, True)
        # Every value counts, read or not, so that an undefined one is never overlooked.
        extents.append(abs(center) + spread + abs(middle) + half)
        if index < len(graph.nodes) and node.operation == "identity":
            values[index] = _carry(xp, argument, rounding, scored, len(graph.nodes) + index)
        elif index < len(graph.nodes):
            values[index] = _relax(xp, node, argument, rounding)
        extents += [values[index].magnitude] if index in values else []
        # A deep graph's generators would not all fit in memory.
        if index not in whole:
            argument = argument._replace(generators=generators.only(xp, scored), is_whole=False)
        arguments.append(argument)
        for source in node.sources:
            if last_readers[source] == index:
                del values[source]
    return arguments, (xp.concatenate(extents, axis=-1) < LARGEST).all(axis=-1)


def _within_cases(
    xp: ModuleType, operation: Operation, least: Numbers, most: Numbers, cases: Numbers
) -> tuple[Numbers, Numbers, Pair, Lines]:
    """A switch's argument, values and lines, at the points where its value is among the cases."""
    first, last = operation.enclose(xp, least, most)
    low, high = xp.maximum(first, cases[..., 0, :]), xp.minimum(last, cases[..., 1, :])
    # Cases that cannot occur are ignored here. The caller sees that the values miss them.
    first, last = xp.where(low <= high, low, first), xp.where(low <= high, high, last)
    least, most = (
        xp.clip(operation.preimage(xp, value)[side], least, most) for side, value in enumerate((first, last))
    )
    slope = xp.where(first < last, operation.slope(xp, least, most), 0.0)
    below, above = operation.offsets(xp, slope, least, most)
    lines = Lines(slope, xp.where(slope == 0, first, below), xp.where(slope == 0, last, above))
    return least, most, (first, last), lines


def _joined(xp: ModuleType, parts: list[Numbers], axis: int = -1) -> Numbers:
    return parts[0] if len(parts) == 1 else xp.concatenate(parts, axis=axis)


def _each_unit(xp: ModuleType, like: Numbers) -> Numbers:
    """Every unit as `chosen`."""
    return xp.moveaxis(xp.broadcast_to(np.arange(like.shape[-1]), like.shape), -1, 0)


def _map_generators(xp: ModuleType, node: Node, values: dict[int, _Value]) -> Generators:
    """The generators of a node's argument."""
    terms, column = [], 0
    for index in node.sources:
        source = values[index]
        block = node.weights[:, column : column + source.center.shape[-1]].T
        column += len(block)
        if source.generators is not None:
            terms.append(source.generators._replace(rows=times(source.generators.rows, block)))
        if len(source.own):
            terms.append(Generators({index: len(source.own)}, source.own[..., None] * block[source.chosen]))
    return total(xp, terms)


def _carry(xp: ModuleType, argument: Argument, rounding: float, spared: set[int], origin: int) -> _Value:
    """The value of an `identity` node. In a deep graph that is the state, so it is the place to reduce."""
    generators, own, size = argument.generators, argument.slack, argument.center.shape[-1]
    magnitude = (abs(argument.center) + argument.spread) * (1 + rounding)
    count = max(_LEAST_KEPT, _KEPT_ORDER * size)
    if sum(rows for source, rows in generators.counts.items() if source not in spared) > 2 * count:
        generators, radius = reduced(xp, generators, spared, count, origin)
        own = (own + radius) * (1 + rounding)
    elif xp is np and not (own > _NEGLIGIBLE * argument.spread).any():
        size = 0
    # What stayed as slack would grow by the weights' magnitudes at every step, even in a stable loop.
    chosen = _each_unit(xp, own)[:size]
    magnitude = xp.maximum(magnitude * (1 + 2 * rounding), xp.maximum(-argument.lower, argument.upper))
    return _value(xp, argument.center, generators, chosen, own, argument.values, magnitude)


def _relax(xp: ModuleType, node: Node, argument: Argument, rounding: float) -> _Value:
    """The value of a node. Within its lines, it is an affine function of its argument."""
    operation = OPERATIONS[node.operation]
    center, slack, spread = argument.center, argument.slack, argument.spread

    def combine(parts: Numbers) -> Numbers:
        return reduce(xp.add, operands(parts, operation.arity))

    slope, below, above = argument.lines
    steepness = abs(slope)
    magnitude = combine(steepness * (abs(center) + spread)) + xp.maximum(abs(below), abs(above))
    own = (above - below) / 2 + combine(steepness * slack) + rounding * magnitude + UNDERFLOW
    center = combine(slope * center) + (below + above) / 2
    lower, upper = argument.values
    magnitude = xp.maximum(magnitude + own, xp.maximum(-lower, upper))
    # On a small box most piecewise-linear units are linear, and need no generator.
    if operation.jumps:  # In their own order, so that the split rule can tell which switch to split.
        chosen = _each_unit(xp, own)
    elif xp is np:
        needed = own > _NEGLIGIBLE * combine(spread)
        chosen = largest(np, np.moveaxis(needed, -1, 0).astype(np.int8), needed.sum(axis=-1).max())
    else:
        count = max(_COMPILED_GENERATORS, node.size // 4) if operation.piecewise_linear else node.size
        chosen = largest(xp, xp.moveaxis(own, -1, 0), count) if count < node.size else _each_unit(xp, own)
    generators = argument.generators._replace(rows=combine(argument.generators.rows * slope))
    return _value(xp, center, generators, chosen, own, argument.values, magnitude)


def _value(
    xp: ModuleType,
    center: Numbers,
    generators: Generators,
    chosen: Numbers,
    own: Numbers,
    ends: Pair,
    magnitude: Numbers,
) -> _Value:
    own = xp.moveaxis(own, -1, 0)
    slack = xp.moveaxis(without(xp, own, chosen), 0, -1)
    return _Value(
        center, generators, chosen, xp.take_along_axis(own, chosen, axis=0), slack, *ends, magnitude
    )

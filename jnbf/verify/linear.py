"""Linear bounds on a graph's outputs, by one backward pass (CROWN) with the best line on each side of a unit.

`xp`, the batch axes and the account of rounding are those of `zonotopes`, which bounds the units' arguments.
"""

from collections.abc import Mapping
from types import ModuleType
from typing import NamedTuple

import numpy as np

from jnbf.graph import OPERATIONS, Graph, Node
from jnbf.graph.operations import Numbers
from jnbf.precision import UNDERFLOW
from jnbf.verify.generators import INPUTS, times
from jnbf.verify.layers import switch_places
from jnbf.verify.twins import find_twins, shared_part
from jnbf.verify.zonotopes import Argument, rounding_of

_FEW_STEPS = 2
_SWITCH_WEIGHT = 3.0
"""How much more a switch's gap counts against the switch itself than against all the inputs."""


class LinearBound(NamedTuple):
    """For each row, output(x) <= upper - (how far slopes @ x is below its maximum on the box)."""

    upper: Numbers
    slopes: Numbers
    rounding: Numbers
    """The part of `upper` that allows for rounding."""
    looseness: Numbers
    """For each row and input, an estimate of the relaxation's gap that is owed to that input's width.

    After the inputs come the switches, each with what is owed to its not being decided.
    """
    on_relus: dict[int, Numbers]
    """Each row's coefficients on the value of each ReLU layer."""


def _per_unit(rows: Numbers, units: Numbers) -> Numbers:
    """Each box's `rows @ units`."""
    return (rows @ units[..., None])[..., 0]


def backward(
    xp: ModuleType,
    graph: Graph,
    arguments: list[Argument],
    rows: Numbers,
    lower: Numbers,
    upper: Numbers,
    lower_slopes: Mapping[int, Numbers] | None = None,
) -> LinearBound:
    """A linear upper bound on `rows @ graph(x)`.

    `lower_slopes` are the slopes of the lines below the units of some ReLU layers. If given, even empty, the
    result has the coefficients that it takes to choose better ones.
    """
    rounding, sizes, places = rounding_of(graph), graph.sizes, switch_places(graph)
    coefficients = {len(graph.nodes): xp.broadcast_to(rows, (*lower.shape[:-1], *rows.shape))}
    constant = allowance = 0.0
    on_relus = {}
    switches = sum(sizes[index] for index in places)
    looseness = xp.zeros((*lower.shape[:-1], len(rows), graph.input_size + switches))
    twins = find_twins(xp, graph, arguments)
    # Coefficients that reach a value after its turn only give it another, so any order is sound.
    while later := max(coefficients):
        turn = {later: coefficients.pop(later)}
        extra = {later: 0.0}
        if (twin := twins.get(later)) and twin.earlier in coefficients:
            on_a, on_b = turn[later], coefficients.pop(twin.earlier)
            a, b = arguments[later - 1], arguments[twin.earlier - 1]
            shared, slopes, offsets = shared_part(xp, twin, a, b, on_a, on_b)
            turn, extra = (
                {later: on_a - shared, twin.earlier: on_b + shared},
                {later: slopes, twin.earlier: -slopes},
            )
            magnitude = xp.maximum(-a.lower, a.upper) + xp.maximum(-b.lower, b.upper)
            constant = constant + offsets.sum(axis=-1)
            allowance = allowance + rounding * (
                _per_unit(abs(on_a) + abs(on_b), magnitude) + abs(offsets).sum(axis=-1)
            )
            looseness = looseness + _looseness(xp, places, later, a, shared)
        for index, through in turn.items():
            node, argument = graph.nodes[index - 1], arguments[index - 1]
            if lower_slopes is not None and node.operation == "relu":
                on_relus[index] = through
            if node.operation != "identity":
                looseness = looseness + _looseness(xp, places, index, argument, through)
                through, offsets = _through_lines(
                    xp, node, argument, through, (lower_slopes or {}).get(index)
                )
                through, constant = through + extra[index], constant + offsets.sum(axis=-1)
                allowance = allowance + rounding * abs(offsets).sum(axis=-1)
            constant = constant + through @ node.bias
            allowance = allowance + _per_unit(abs(through), argument.error)
            ends = np.cumsum([sizes[source] for source in node.sources])[:-1]
            blocks = xp.split(times(through, node.weights), ends, axis=-1)
            for source, block in zip(node.sources, blocks, strict=True):
                coefficients[source] = coefficients[source] + block if source in coefficients else block
    slopes = coefficients[0]
    peaks = slopes * xp.where(slopes > 0, upper[..., None, :], lower[..., None, :])
    allowance = (allowance + rounding * abs(peaks).sum(axis=-1)) * (1 + rounding) + UNDERFLOW
    return LinearBound(constant + peaks.sum(axis=-1) + allowance, slopes, allowance, looseness, on_relus)


def _through_lines(
    xp: ModuleType, node: Node, argument: Argument, coefficients: Numbers, lower_slope: Numbers
) -> tuple[Numbers, Numbers]:
    """Coefficients on a node's argument that bound those on its value, with their constants."""
    operation, span = OPERATIONS[node.operation], (argument.lower, argument.upper, *node.parameters)
    under = over = argument.lines.slope
    _, floor, ceiling = argument.lines
    if operation.best_slopes is not None:
        under, over = operation.best_slopes(xp, *span)
        under = under if lower_slope is None else lower_slope
        floor, ceiling = operation.offsets(xp, under, *span)[0], operation.offsets(xp, over, *span)[1]
    offsets = coefficients * xp.where(coefficients > 0, ceiling[..., None, :], floor[..., None, :])
    repeated = xp.tile(coefficients, operation.arity)
    return repeated * xp.where(repeated > 0, over[..., None, :], under[..., None, :]), offsets


def _looseness(
    xp: ModuleType, switches: dict[int, slice], index: int, argument: Argument, coefficients: Numbers
) -> Numbers:
    """Each unit's weighted gap, shared among the inputs and switches by how much they move its argument."""
    gaps = abs(coefficients) * (argument.lines.above - argument.lines.below)[..., None, :]
    generators = argument.generators.blocks()
    blocks = [inputs := abs(generators[INPUTS])]
    for origin, place in switches.items():
        shape = (place.stop - place.start, *inputs.shape[1:])
        if origin == index:  # A long staircase is better narrowed through its argument.
            steps = argument.values[1] - argument.values[0]
            own = xp.where(steps <= _FEW_STEPS, _SWITCH_WEIGHT * inputs.sum(axis=0) + UNDERFLOW**0.5, 0)
            blocks.append(xp.moveaxis(np.eye(shape[0]) * own[..., None, :], -2, 0))
        else:
            blocks.append(abs(generators[origin]) if origin in generators else xp.zeros(shape))
    influence = xp.concatenate(blocks) if switches else inputs
    shares = influence / (influence.sum(axis=0) + UNDERFLOW)
    return xp.tile(gaps, shares.shape[-1] // gaps.shape[-1]) @ xp.moveaxis(shares, 0, -1)

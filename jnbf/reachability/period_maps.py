"""A flow's period as a graph plus bounded remainders, so that a barrier can treat it as a map.

For every start in a domain, and whatever is held, there are remainders in their box with which the graphs
give the exact solution. A remainder is thus one more disturbance.
"""

import time
from fractions import Fraction
from math import factorial
from typing import NamedTuple

import numpy as np

from jnbf.errors import InputError
from jnbf.graph import Graph, GraphBuilder, Node
from jnbf.precision import EPSILON, UNDERFLOW
from jnbf.problem import Problem, SampledFlow
from jnbf.reachability.holding import next_sources, with_held_values
from jnbf.reachability.integration import Integrator
from jnbf.reachability.layers import Layers
from jnbf.reachability.linearization import Linearization
from jnbf.reachability.stepping import FlowStepper
from jnbf.reachability.taylor import Derivatives
from jnbf.reachability.zonotope import Zonotope
from jnbf.sets import Box

_ORDER, _MOST_SUBSTEPS, _CELLS, _BATCH = 3, 16, 512, 128
_TOLERANCE = 3e-5
"""The aim for the sum of a period's remainders, as a share of the domain's radius."""


class PeriodMaps(NamedTuple):
    step: Graph
    """From a point, followed by the remainders, to the state at the next sample."""
    paths: tuple[Graph, ...]
    """For each substep: from the same, followed by a share in [0, 1] of that substep, to the state then."""
    remainders: Box
    """One for each state in each substep. It holds 0."""


def period_maps(problem: Problem, domain: Box, deadline: float) -> PeriodMaps | None:
    """The graphs for starts in `domain`. None if the remainders cannot be bounded there, or time is up.

    A flow that switches on its state has none: across a switch, no remainder is small.
    """
    if not isinstance(problem.fused_plant, SampledFlow):
        raise InputError("The plant is a map already.")
    if problem.fused_plant.switches:
        return None
    plant = with_held_values(problem.fused_plant)
    stepper = FlowStepper(problem, plant, domain.unit, 8, _ORDER, 1)
    derivatives, series = Derivatives(stepper.integrator.field.graph), stepper.integrator.series
    # Across a kink, the second derivative exists almost everywhere, and no higher one does.
    order = 1 if series is None or series.remainder.switches else series.order
    try:
        terms, rest = derivatives.graph(*range(1, order + 1)), Layers(derivatives.graph(order + 1))
    except InputError:
        return None
    cells, best = _cells(domain.times(problem.parameters)), None
    with np.errstate(all="ignore"):
        for substeps in (2**power for power in range(_MOST_SUBSTEPS.bit_length())):
            if time.monotonic() > deadline:
                return None
            parts = np.array_split(cells, -(-len(cells) // _BATCH))
            largest = np.max([_largest(stepper, rest, part, substeps) for part in parts], axis=0)
            weight = (plant.period / substeps) ** (order + 1) / factorial(order + 1)
            if np.isfinite(radii := largest * weight * (1 + 64 * EPSILON) + UNDERFLOW).all():
                best = radii
                if (radii.sum(axis=0) <= _TOLERANCE * domain.unit).all():
                    break
    if best is None:
        return None
    shares = [None, *range(len(best))]
    step, *paths = (_graph(problem, plant, terms, len(best), share) for share in shares)
    return PeriodMaps(step, tuple(paths), Box(-best.ravel(), best.ravel()))


def _cells(box: Box) -> np.ndarray:
    """`[cells, 2, size]`, by halving each side in turn."""
    cells, sides = np.array([[box.lower, box.upper]]), np.flatnonzero(box.radius > 0)
    for side in np.resize(sides, _CELLS.bit_length() - 1) if len(sides) else ():
        first, second = cells.copy(), cells.copy()
        first[:, 1, side] = second[:, 0, side] = cells[:, 0, side] / 2 + cells[:, 1, side] / 2
        cells = np.concatenate([first, second])
    return cells


def _largest(stepper: FlowStepper, rest: Layers, cells: np.ndarray, substeps: int) -> np.ndarray:
    """For each substep, a bound on `rest` along all solutions from the cells; infinite if there is none."""
    integrator: Integrator = stepper.integrator
    sets = stepper.disturbed(Zonotope.of_box(cells[:, 0], cells[:, 1], stepper.reducer.rows))
    holds, largest, size = sets.is_finite, [], stepper.states
    if stepper.controller is not None:
        linear = Linearization(stepper.controller, sets)
        sets, holds = stepper.with_inputs(linear)[0], holds & linear.holds
    for _ in range(substeps):
        substep = integrator.step(sets, np.full(len(cells), stepper.period / substeps))
        lower, upper = sets.lower.copy(), sets.upper.copy()
        lower[:, :size], upper[:, :size] = substep.lower, substep.upper
        ranges = rest.ranges(lower, upper)
        if not (holds & substep.is_valid & substep.end.is_finite & ranges.holds).all():
            return np.full((substeps, size), np.inf)
        largest.append(np.maximum(-ranges.lower, ranges.upper).max(axis=0))
        sets = stepper.ended(sets, substep)
    return np.array(largest)


def _graph(problem: Problem, plant: SampledFlow, terms: Graph, substeps: int, last: int | None) -> Graph:
    """The period's map or, with `last`, the state at a share of that substep."""
    size, point_size = problem.size, problem.size + problem.uncertainty.size
    width = point_size + substeps * size + (last is not None)
    builder, order, identity = GraphBuilder(width), terms.output_size // size, np.eye(size)
    point, field_size = builder.linear({0: np.eye(point_size, width)}), terms.input_size
    held = {point: np.eye(field_size, point_size) * (np.arange(point_size) >= size)}
    if plant.controller is not None:
        held[builder.apply(plant.controller, point)] = np.eye(
            field_size, field_size - point_size, -point_size
        )
    length = Fraction(plant.period) / substeps
    weights = np.hstack([float(length**k / factorial(k)) * identity for k in range(1, order + 1)])
    state = builder.linear({0: np.eye(size, width)})
    for substep in range(substeps if last is None else last + 1):
        series = builder.apply(terms, builder.linear({**held, state: np.eye(field_size, size)}))
        if substep == last:
            series = _scaled_by_powers(builder, series, width, size, order)
        zeros = np.zeros(size)
        error = EPSILON * weights + np.finfo(np.float64).tiny * np.tile(identity, order)
        change = builder.add(Node("identity", (series,), weights, zeros, error, zeros))
        remainder = np.eye(size, width, point_size + substep * size)
        state = builder.linear({0: remainder, state: identity, change: identity})
    if last is None and plant.discrete:
        terms_now = {**held, state: np.eye(field_size, size)}
        builder.linear({value: matrix[next_sources(plant)[:size]] for value, matrix in terms_now.items()})
    return builder.build()


def _scaled_by_powers(builder: GraphBuilder, series: int, width: int, size: int, order: int) -> int:
    """Term k times the last input to the power k."""
    count = order * size
    for first in range(0, count, size):
        is_scaled = np.arange(count) >= first
        share = np.zeros((2 * count, width))
        share[:count, -1] = is_scaled
        weights = np.hstack([share, np.eye(2 * count, count, -count)])
        series = builder.add(
            Node.exact("product", (0, series), weights, np.append(~is_scaled, np.zeros(count)))
        )
    return series

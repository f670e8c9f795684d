"""One validated step of a differential equation, from a batch of zonotopes.

The first coordinates are the state. The rest are held, so the zonotope keeps their links to it.
Each rule guesses a trial box, and proves that no solution leaves it. docs/flows.md has the arguments.
"""

from typing import NamedTuple

import numpy as np

from jnbf.graph import Graph
from jnbf.graph.operations import Numbers, Pair
from jnbf.precision import EPSILON, UNDERFLOW
from jnbf.reachability.affine_flows import AffineFlow, Integrals, moved, taylor_weights
from jnbf.reachability.batches import put, select, take
from jnbf.reachability.layers import Layers
from jnbf.reachability.linearization import Linearization
from jnbf.reachability.planes import PlaneBounds, extended
from jnbf.reachability.surfaces import Sliding, surfaces_of
from jnbf.reachability.taylor import Series
from jnbf.reachability.trial_boxes import shifted_box, swept, trial_box, with_held
from jnbf.reachability.zonotope import Zonotope, times
from jnbf.sets import Box

_MARGIN = 0.1
"""The room that a trial box leaves for the remainder, as a share of the motion in the step."""
_STIFF_DECAY = 16
"""A plant is stiff if a state decays through this many time constants in a period."""
MAY_DOUBLE = 1 / 20
"""The error ratio below which a step may be doubled: that multiplies it by about 16."""


class Substep(NamedTuple):
    """Where the solutions are after a step, and during it. It means nothing unless it `is_valid`."""

    end: Zonotope
    """The states alone."""
    lower: Numbers
    upper: Numbers
    bulge: Numbers
    """How far a solution may be from the chord between its two ends."""
    is_valid: Numbers
    is_defined: Numbers
    """Whether the right side is defined at the start. If not, no shorter step can help."""
    error_ratio: Numbers
    """The error that a shorter step would lessen, as a share of what is allowed."""
    split_scores: Numbers
    """The error that is due to each side of the piece, and last to the length of the step."""
    decay: Numbers = None
    """The fastest rate at which a state damps itself, per second."""


class Integrator:
    """Steps by a Taylor series where the right side is smooth, and by its linearisation elsewhere.

    Args:
        field: From the state and what is held to dx/dt.
        unit: A length for each state, to compare their errors.
        order: That of the series. With 0, every step is by linearisation.
        sides: How many generators get split scores.
        period: The longest step.
        initial: Boxes of starts. Their faces are tried as planes that no solution crosses.
    """

    def __init__(
        self, field: Graph, unit: np.ndarray, order: int, sides: int, period: float, initial: list[Box]
    ) -> None:
        self.field, self.size = Layers(field), field.output_size
        self.series = Series.of(self.field.graph, order)
        self._unit, self._sides, self._period = unit, sides, period
        self._has_edges = any(layer.operation.domain for layer in self.field.layers)
        self._extended = Layers(extended(self.field.graph)) if self._has_edges else self.field
        self._surfaces = surfaces_of(self._extended)
        self.plane_bounds = PlaneBounds(self._extended, self._surfaces, initial, self._has_edges)

    def step(self, sets: Zonotope, seconds: Numbers, accuracy: Numbers = None) -> Substep:
        """Each row by the rule that suits it.

        `seconds` may be off by one rounding. `accuracy` is the error allowed, as a share of the motion.
        """
        adapts = accuracy is not None
        given = sets, seconds, (accuracy if adapts else sets.xp.ones_like(seconds))[:, None]
        if (series := self.series) is None:
            step = self._linearized_step(*given)
        else:
            step, is_rough = self._taylor_step(series, *given)
            if sets.xp is np and is_rough.any():
                step = put(step, is_rough, self._linearized_step(*take(given, is_rough)))
            elif sets.xp is not np and (series.remainder.switches or series.remainder.is_partial):
                step = select(is_rough, self._linearized_step(*given), step)
        if not adapts or not (is_stiff := step.decay * self._period > _STIFF_DECAY).any():
            return step
        ratio = np.where(step.is_valid, step.error_ratio, np.inf)
        if (rows := is_stiff & (step.decay * seconds > 1 / 8) & ~(ratio < MAY_DOUBLE)).any():
            other = self._exponential_step(*take(given, rows))
            rows[rows] = is_better = other.is_valid & ~(other.error_ratio >= ratio[rows])
            step = put(step, rows, take(other, is_better))
        return step

    def _taylor_step(
        self, series: Series, sets: Zonotope, seconds: Numbers, accuracy: Numbers
    ) -> tuple[Substep, Numbers]:
        """The step, and whether it failed because the right side may not be smooth."""
        xp, size, order, rounding = sets.xp, self.size, series.order, sets.rounding
        powers = taylor_weights(seconds, order + 1)
        weights, last = powers[:, :-1], powers[:, -1:]

        def total(terms: Numbers) -> Numbers:
            stack = terms.reshape(len(terms), -1, order, size)
            return (weights[:, None, None, :] @ stack).reshape(*terms.shape[:-1], size)

        linear = Linearization(series.terms, sets.coarse(self._sides), self._sides)
        terms = linear.output
        down, up = total(xp.minimum(terms.lower, 0)), total(xp.maximum(terms.upper, 0))
        motion = self._evened(sets, up - down)
        room = _MARGIN * (motion + _MARGIN * (sets.upper - sets.lower)[:, :size])
        trial = trial_box(sets, down - room, up + room)
        ranges = series.remainder.ranges(*trial)
        (slowest, least_bend, low), (fastest, most_bend, high) = (
            xp.split(ends, 3, axis=-1) for ends in (ranges.lower, ranges.upper)
        )
        is_smooth = linear.holds & ranges.holds & ~ranges.straddles
        if self.field.is_partial:  # The series may have dropped a term that is 0 wherever it is defined.
            is_smooth &= self.field.ranges(*trial).holds
        remainder = last * xp.maximum(-low, high)
        is_valid = is_smooth & (remainder < 0.9 * room).all(axis=-1)

        error, unavoidable = last * (high - low) / 2, total(terms.slack)
        magnitude = (
            total(abs(terms.center) + terms.slack + times(sets.radius, abs(terms.jacobian))) + remainder
        )
        end = moved(
            sets,
            total(terms.center) + last * (low + high) / 2,
            total(terms.jacobian),
            unavoidable + error + rounding * magnitude,
        )
        allowance = rounding * (up - down + remainder)
        steps = total(terms.lower) + last * low - allowance, total(terms.upper) + last * high + allowance
        end = end.within(*shifted_box(sets, *steps))
        bulge = powers[:, 1:2] / 4 * xp.maximum(-least_bend, most_bend)
        importance = (weights[..., None] / self._unit).reshape(len(weights), -1)
        split_scores = self._split_scores(linear, importance, error)
        # In a stiff plant the box spreads much faster than the set moves, and the errors die as fast.
        allowed = accuracy * (motion + weights[:, :1] * (fastest - slowest) / 2) + unavoidable / 4
        error_ratio = xp.maximum(error / allowed, remainder / room).max(axis=-1)
        passage = self._passage(sets, seconds, end, trial, bulge, (slowest, fastest), is_smooth)
        is_defined, decay = xp.ones_like(is_valid), _decay(terms.jacobian[:, :size, :size])
        return Substep(*passage, is_valid, is_defined, error_ratio, split_scores, decay), ~is_smooth

    def _linearized_step(self, sets: Zonotope, seconds: Numbers, accuracy: Numbers) -> Substep:
        """As a linear equation, with a bounded input that covers what the linearisation misses."""
        xp, field, length = sets.xp, self._extended, seconds[:, None]
        ranges = field.ranges(sets.lower, sets.upper)
        is_defined = self._is_defined(sets, sets.lower, sets.upper) if self._has_edges else ranges.holds
        # At the edge of a root's domain, a small trial box moves a solution by much more than its own size.
        least_motion = self._has_edges * 0.01 * self._unit * length / self._period
        # A jump shows only in the first trial box, and needs one more round to reach the other states.
        for _ in range(3 if field.switches or self._has_edges else 2):
            down, up = length * xp.minimum(ranges.lower, 0), length * xp.maximum(ranges.upper, 0)
            motion = self._evened(sets, up - down) + least_motion
            room = down - 3 * _MARGIN * motion, up + 3 * _MARGIN * motion
            trial = trial_box(sets, *room)
            ranges = field.ranges(*trial)
        down, up = length * ranges.lower, length * ranges.upper
        box = shifted_box(sets, down, up)
        down, up = (1 + sets.rounding) * xp.minimum(down, 0), (1 + sets.rounding) * xp.maximum(up, 0)
        is_valid = ranges.holds & ((down > room[0]) & (up < room[1])).all(axis=-1)

        linear = Linearization(field, swept(sets, down, up, trial), self._sides)
        flow, travel = AffineFlow.of(linear, sets), xp.maximum(-down, up)
        end, truncation = flow.by_series(sets, seconds, travel)
        # No shorter step would remove the error that the start has for its own width.
        at_start = Linearization(field, sets)
        error = length * xp.maximum(flow.input - 1.5 * at_start.output.slack, 0)
        error_ratio = _error_ratio(error / motion, accuracy)
        if field.switches and xp is np and (rows := is_valid & linear.jumps.any(axis=-1)).any():
            across = self._across_switches(linear, sets, end, seconds, travel, motion, accuracy)
            end, error, error_ratio = select(rows, across, (end, error, error_ratio))
        error_ratio = xp.maximum(error_ratio, (truncation / motion / accuracy).max(axis=-1))
        split_scores = self._split_scores(linear, length / self._unit, error + truncation)
        bulge = length / 4 * (ranges.upper - ranges.lower)
        end, lower, upper, bulge = self._passage(sets, seconds, end.within(*box), trial, bulge, ranges[:2])
        is_valid &= linear.holds
        if self._has_edges:
            is_valid &= self._is_defined(sets, lower, upper)
            # A tank empties in finite time, which ever shorter steps would follow without end.
            start = sets.coordinates(0, self.size)
            is_empty = (
                (lower >= start.lower) & (upper <= start.upper) & (upper - lower < accuracy * self._unit)
            )
            ratio = _error_ratio(xp.where(is_empty, 0.0, error + truncation) / motion, accuracy)
            error_ratio = xp.where(is_empty.any(axis=-1) & (not field.switches), ratio, error_ratio)
        decay = _decay(at_start.output.jacobian[:, : self.size])
        return Substep(end, lower, upper, bulge, is_valid, is_defined, error_ratio, split_scores, decay)

    def _across_switches(
        self,
        linear: Linearization,
        sets: Zonotope,
        end: Zonotope,
        seconds: np.ndarray,
        travel: np.ndarray,
        motion: np.ndarray,
        accuracy: np.ndarray,
    ) -> tuple[Zonotope, np.ndarray, np.ndarray]:
        """The end, by sliding where that is tighter; the error that shorter steps lessen; and its ratio."""
        length, field, still = seconds[:, None], self._extended, np.zeros_like(travel)

        def near(sets: Zonotope) -> Linearization:
            return Linearization(field, swept(sets, still, still, trial_box(sets, still, still)))

        at_start = near(sets)
        input_, unavoidable, growth = linear.output.slack, at_start.output.slack, 0.0
        if self._surfaces and (sliding := Sliding.of(self._surfaces, field, linear, sets, length)):
            end = select(sliding.rows, sliding.step(linear, sets, seconds, travel), end)
            slid = sliding.input(linear), sliding.input(at_start)
            input_, unavoidable = select(sliding.rows, slid, (input_, unavoidable))
            growth = times(sliding.growth, abs(sliding.directions))
        # No shorter step lessens a jump's error if the set lies across the surface from start to end.
        at_end = near(Zonotope.side_by_side([end, sets.coordinates(self.size, None)]))
        stays = (at_start.jumps & at_end.jumps | ~linear.jumps).all(axis=-1)
        error = length * np.maximum(input_ - 1.5 * stays[:, None] * unavoidable, 0) + growth
        # Otherwise that error shrinks no faster than the motion, so it is held against the set's size.
        allowed = accuracy * self._unit + 0.3 * np.sqrt(accuracy) * (sets.upper - sets.lower)[:, : self.size]
        ratio = (error / allowed).max(axis=-1) ** 4
        return end, error, np.where(stays, np.minimum(ratio, _error_ratio(error / motion, accuracy)), ratio)

    def _exponential_step(self, sets: Zonotope, seconds: np.ndarray, accuracy: np.ndarray) -> Substep:
        """The linear equation is solved exactly, and gives the trial box too, so stiffness sets no limit."""
        at_start = Linearization(self.field, sets)
        flow = AffineFlow.of(at_start, sets)
        down, up = flow.displacements(sets, Integrals.of(flow.square, seconds, self._unit))
        motion = self._evened(sets, up - down)
        room = down - 3 * _MARGIN * motion, up + 3 * _MARGIN * motion
        trial = trial_box(sets, *room)
        linear = Linearization(self.field, swept(sets, *room, trial), self._sides)
        flow = AffineFlow.of(linear, sets)
        integrals = Integrals.of(flow.square, seconds, self._unit)
        down, up = flow.displacements(sets, integrals)
        is_valid = linear.holds & ((down > room[0]) & (up < room[1])).all(axis=-1)
        box = shifted_box(sets, down, up)
        end = flow.by_exponential(sets, integrals).within(*box)
        end, lower, upper, bulge = self._passage(sets, seconds, end, trial, up - down, linear.output[-2:])
        passage = end, np.maximum(lower, box[0]), np.minimum(upper, box[1]), bulge

        error = times(np.maximum(flow.input - 1.5 * at_start.output.slack, 0), integrals.absolute)
        error_ratio = _error_ratio(error / motion, accuracy)
        if self.field.switches:
            is_valid &= ~linear.jumps.any(axis=-1)
        split_scores = self._split_scores(linear, integrals.absolute @ (1 / self._unit), error)
        return Substep(*passage, is_valid, at_start.holds, error_ratio, split_scores, _decay(flow.square))

    def _is_defined(self, sets: Zonotope, lower: Numbers, upper: Numbers) -> Numbers:
        """Whether the right side is defined on a box of states, with what the sets hold."""
        box = with_held(sets, lower[:, : self.size], upper[:, : self.size])
        if sets.xp is np and (holds := self.field.ranges(*box).holds).all():
            return holds
        return self.field.ranges(*box, sharp=True).holds

    def _split_scores(self, linear: Linearization, importance: Numbers, error: Numbers) -> Numbers:
        parts = [linear.split_scores(importance), error @ (1 / self._unit)[:, None]]
        return linear.sets.xp.concatenate(parts, axis=-1)

    def _evened(self, sets: Zonotope, motion: Numbers) -> Numbers:
        """The motion of each state, raised to at least a fiftieth of the largest, in units."""
        largest = (motion / self._unit).max(axis=-1, keepdims=True)
        rounding = 1e3 * sets.xp.finfo(motion.dtype).eps * abs(sets.center[:, : self.size])
        return motion + 0.02 * largest * self._unit + rounding + 1e10 * UNDERFLOW

    def _passage(
        self,
        sets: Zonotope,
        seconds: Numbers,
        end: Zonotope,
        trial: Pair,
        bulge: Numbers,
        rates: Pair,
        is_smooth: Numbers = None,
    ) -> tuple[Zonotope, Numbers, Numbers, Numbers]:
        """The end, a box for the whole step, and the bulge. A monotone state lies between its two ends."""
        xp, start = sets.xp, sets.coordinates(0, self.size)
        rises, falls = rates[0] >= 0, rates[1] <= 0
        end = end.within(xp.where(rises, start.lower, -np.inf), xp.where(falls, start.upper, np.inf))
        lower, upper = xp.minimum(start.lower, end.lower), xp.maximum(start.upper, end.upper)
        bulge = bulge * (1 + sets.rounding) + UNDERFLOW
        beyond = xp.where(rises | falls, 0.0, bulge + 2 * EPSILON * (xp.maximum(-lower, upper) + bulge))
        least, most = (ends[:, : self.size] for ends in trial)
        box = xp.maximum(lower - beyond, least), xp.minimum(upper + beyond, most)
        if xp is np and self.plane_bounds.planes:
            end, box = self.plane_bounds.tightened(sets, seconds[:, None], trial, end, box, is_smooth)
        return end, *box, bulge


def _error_ratio(share: Numbers, accuracy: Numbers) -> Numbers:
    """From a linearisation's error as a share of the motion. Its low order is allowed a larger one."""
    return (share**1.5 / accuracy).max(axis=-1)


def _decay(square: Numbers) -> Numbers:
    return -square.diagonal(axis1=-2, axis2=-1).min(axis=-1)

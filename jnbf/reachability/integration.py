"""One validated step of a differential equation, from a batch of zonotopes.

The first coordinates are the state. The rest are held, so the zonotope keeps what they share with it.

A step first proves a box that holds every solution throughout. A solution that left the box would have a
first moment on its boundary, and until then Taylor's formula applies, which puts it strictly inside.
"""

from contextlib import suppress
from math import factorial
from typing import NamedTuple

import numpy as np

from jnbf.errors import InputError
from jnbf.graph import Graph, fuse
from jnbf.graph.fusion import without_idle_units
from jnbf.graph.operations import Numbers, Pair
from jnbf.precision import EPSILON, UNDERFLOW
from jnbf.reachability.batches import put, select, take
from jnbf.reachability.layers import Layers
from jnbf.reachability.linearization import Linearization
from jnbf.reachability.taylor import Derivatives
from jnbf.reachability.zonotope import Zonotope, times

_MOST_COEFFICIENTS = 1_000_000
"""Of the graph of a series, beyond which a lower order is quicker."""
_LINEAR_ORDER = 6
_MARGIN = 0.1
"""Of the motion in a step: the room that the trial box leaves for the remainder."""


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
    """By side, and last for the length of the step."""


class Series(NamedTuple):
    """The Taylor series of the solution."""

    order: int
    terms: Layers
    """The derivatives of orders 1 to `order`."""
    remainder: Layers
    """Those of orders 1, 2 and `order + 1`."""

    @classmethod
    def of(cls, field: Graph, order: int) -> "Series | None":
        """Of this order, or of a lower one if that is too large. None if there is none of order 2."""
        derivatives, best = Derivatives(field), 0
        with suppress(InputError):
            for each in range(2, order + 1):
                if sum(node.weights.size for node in derivatives.graph(each + 1).nodes) > _MOST_COEFFICIENTS:
                    break
                best = each
        if not best:
            return None
        graphs = derivatives.graph(*range(1, best + 1)), derivatives.graph(1, 2, best + 1)
        return cls(best, *(Layers(without_idle_units(fuse(graph))) for graph in graphs))


class Integrator:
    """Steps by a Taylor series where the right side is smooth, and by its linearisation where it is not.

    Args:
        field: From the state and what is held to dx/dt. It is continuous, and has no switch.
        unit: A length for each state, to compare their errors.
        order: Of the series. With 0, every step is by linearisation.
        sides: How many generators can be blamed.
    """

    def __init__(self, field: Graph, unit: np.ndarray, order: int, sides: int = 0) -> None:
        self.field, self.size = Layers(field), field.output_size
        self.series = Series.of(self.field.graph, order)
        self._unit, self._sides = unit, sides

    def step(self, sets: Zonotope, seconds: Numbers, accuracy: Numbers = None) -> Substep:
        """Each row by the better of the two rules.

        `seconds` may be off by one rounding. `accuracy` is the error allowed, as a share of the motion.
        """
        accuracy = (sets.xp.ones_like(seconds) if accuracy is None else accuracy)[:, None]
        if (series := self.series) is None:
            return self._linearized_step(sets, seconds, accuracy)
        step, is_rough = self._taylor_step(series, sets, seconds, accuracy)
        if sets.xp is not np:
            may_be_rough = series.remainder.switches or series.remainder.is_partial
            return (
                select(is_rough, self._linearized_step(sets, seconds, accuracy), step)
                if may_be_rough
                else step
            )
        if not is_rough.any():
            return step
        return put(step, is_rough, self._linearized_step(*take((sets, seconds, accuracy), is_rough)))

    def _taylor_step(
        self, series: Series, sets: Zonotope, seconds: Numbers, accuracy: Numbers
    ) -> tuple[Substep, Numbers]:
        """The step, and whether it failed because the right side may not be smooth."""
        xp, size, order, rounding = sets.xp, self.size, series.order, sets.rounding
        powers = _powers(seconds, order + 1)
        weights, last = powers[:, :-1], powers[:, -1:]

        def total(terms: Numbers) -> Numbers:
            stack = terms.reshape(len(terms), -1, order, size)
            return (weights[:, None, None, :] @ stack).reshape(*terms.shape[:-1], size)

        linear = Linearization(series.terms, sets.coarse(self._sides), self._sides)
        terms = linear.output
        down, up = total(xp.minimum(terms.lower, 0)), total(xp.maximum(terms.upper, 0))
        motion = self._evened(sets, up - down)
        room = _MARGIN * (motion + _MARGIN * (sets.upper - sets.lower)[:, :size])
        trial = self._trial_box(sets, down - room, up + room)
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
        end = self._moved(
            sets,
            total(terms.center) + last * (low + high) / 2,
            total(terms.jacobian),
            unavoidable + error + rounding * magnitude,
        )
        allowance = rounding * (up - down + remainder)
        steps = total(terms.lower) + last * low - allowance, total(terms.upper) + last * high + allowance
        end = end.within(*self._shifted_box(sets, *steps))
        bulge = powers[:, 1:2] / 4 * xp.maximum(-least_bend, most_bend)
        importance = (weights[..., None] / self._unit).reshape(len(weights), -1)
        split_scores = xp.concatenate(
            [linear.split_scores(importance), error @ (1 / self._unit)[:, None]], axis=-1
        )
        # In a stiff plant the box spreads much faster than the set moves, and the errors die as fast.
        allowed = accuracy * (motion + weights[:, :1] * (fastest - slowest) / 2) + unavoidable / 4
        error_ratio = xp.maximum(error / allowed, remainder / room).max(axis=-1)
        passage = self._passage(sets, end, trial, bulge, slowest, fastest)
        return Substep(*passage, is_valid, xp.ones_like(is_valid), error_ratio, split_scores), ~is_smooth

    def _linearized_step(self, sets: Zonotope, seconds: Numbers, accuracy: Numbers) -> Substep:
        """As a linear equation, with a bounded input that covers what the linearisation misses.

        With δ the state less the center, δ' = c + δ A + d(t). Integrating k times gives the series of the
        exponential, k integrals of d, and the k-fold integral of (δ(t) - δ(0)) Aᵏ.
        """
        xp, size, rounding, length = sets.xp, self.size, sets.rounding, seconds[:, None]
        ranges = first = self.field.ranges(sets.lower, sets.upper)
        for _ in range(2):
            down, up = length * xp.minimum(ranges.lower, 0), length * xp.maximum(ranges.upper, 0)
            motion = self._evened(sets, up - down)
            room = down - 3 * _MARGIN * motion, up + 3 * _MARGIN * motion
            trial = self._trial_box(sets, *room)
            ranges = self.field.ranges(*trial)
        down, up = (length * (1 + rounding) * end for end in (ranges.lower, ranges.upper))
        is_valid = ranges.holds & ((down > room[0]) & (up < room[1])).all(axis=-1)

        # The solutions pass through the start, moved by a share of what the whole step may move them.
        down, up = xp.minimum(down, 0), xp.maximum(up, 0)
        held = xp.zeros_like(sets.center[:, size:])
        shift, width = (xp.concatenate([part / 2, held], axis=-1) for part in (down + up, up - down))
        center = sets.center + shift
        slack = (sets.slack + width) * (1 + rounding) + 2 * EPSILON * (abs(center) + abs(shift))
        start = sets._replace(center=center, slack=slack, lower=trial[0], upper=trial[1])
        linear = Linearization(self.field, start, self._sides)
        value, jacobian, input_ = linear.output[:3]
        offset = sets.center - center
        input_ = input_ + rounding * (abs(value) + times(abs(offset), abs(jacobian)))
        value = value + times(offset, jacobian)

        powers, square = _powers(seconds, _LINEAR_ORDER), jacobian[:, :size]
        power = absolute = xp.broadcast_to(xp.eye(size, dtype=square.dtype), square.shape)
        integral = bound = 0.0
        for k in range(_LINEAR_ORDER):
            weight = powers[:, k, None, None]
            integral, bound = integral + weight * power, bound + weight * absolute
            power, absolute = power @ square, absolute @ abs(square)
        truncation = powers[:, -1:] * times(xp.maximum(-down, up), absolute)
        magnitude = abs(value) + times(sets.radius, abs(jacobian))
        slack = times(input_ + _LINEAR_ORDER * rounding * magnitude, bound) + truncation
        end = self._moved(sets, times(value, integral), jacobian @ integral, slack * (1 + 8 * rounding))
        end = end.within(*self._shifted_box(sets, down, up))

        # No shorter step would remove the error that the start has for its own width.
        unavoidable = Linearization(self.field, sets).output.slack
        error = length * xp.maximum(input_ - 1.5 * unavoidable, 0)
        # A kink is soon passed, so it is allowed a larger error than a smooth stretch.
        error_ratio = (xp.maximum((error / motion) ** 1.5, truncation / motion) / accuracy).max(axis=-1)
        own = (error + truncation) @ (1 / self._unit)[:, None]
        split_scores = xp.concatenate([linear.split_scores(length / self._unit), own], axis=-1)
        bulge = length / 4 * (ranges.upper - ranges.lower)
        passage = self._passage(sets, end, trial, bulge, ranges.lower, ranges.upper)
        return Substep(*passage, is_valid & linear.holds, first.holds, error_ratio, split_scores)

    def _evened(self, sets: Zonotope, motion: Numbers) -> Numbers:
        """A length for each state, in which one that hardly moves borrows from the others."""
        largest = (motion / self._unit).max(axis=-1, keepdims=True)
        rounding = 1e3 * sets.xp.finfo(motion.dtype).eps * abs(sets.center[:, : self.size])
        return motion + 0.02 * largest * self._unit + rounding + 1e10 * UNDERFLOW

    def _shifted_box(self, sets: Zonotope, down: Numbers, up: Numbers) -> Pair:
        lower, upper = sets.lower[:, : self.size], sets.upper[:, : self.size]
        return (
            lower + down - (2 * EPSILON * abs(lower) + sets.rounding * abs(down) + UNDERFLOW),
            upper + up + (2 * EPSILON * abs(upper) + sets.rounding * abs(up) + UNDERFLOW),
        )

    def _trial_box(self, sets: Zonotope, down: Numbers, up: Numbers) -> Pair:
        lower, upper = self._shifted_box(sets, down, up)
        return (
            sets.xp.concatenate([lower, sets.lower[:, self.size :]], axis=-1),
            sets.xp.concatenate([upper, sets.upper[:, self.size :]], axis=-1),
        )

    def _moved(self, sets: Zonotope, shift: Numbers, jacobian: Numbers, slack: Numbers) -> Zonotope:
        """The states, plus `shift + (z - center) @ jacobian`, give or take `slack`."""
        center = sets.center[:, : self.size] + shift
        matrix = sets.xp.eye(sets.size, self.size, dtype=jacobian.dtype) + jacobian
        return sets.mapped(center, matrix, slack + 2 * EPSILON * abs(center))

    def _passage(
        self, sets: Zonotope, end: Zonotope, trial: Pair, bulge: Numbers, slowest: Numbers, fastest: Numbers
    ) -> tuple[Zonotope, Numbers, Numbers, Numbers]:
        """The end, a box for the whole step, and the bulge. A monotone state lies between its two ends."""
        xp, start = sets.xp, sets.coordinates(0, self.size)
        rises, falls = slowest >= 0, fastest <= 0
        end = end.within(xp.where(rises, start.lower, -np.inf), xp.where(falls, start.upper, np.inf))
        lower, upper = xp.minimum(start.lower, end.lower), xp.maximum(start.upper, end.upper)
        bulge = bulge * (1 + sets.rounding) + UNDERFLOW
        beyond = xp.where(rises | falls, 0.0, bulge + 2 * EPSILON * (xp.maximum(-lower, upper) + bulge))
        least, most = (ends[:, : self.size] for ends in trial)
        return end, xp.maximum(lower - beyond, least), xp.minimum(upper + beyond, most), bulge


def _powers(seconds: Numbers, count: int) -> Numbers:
    """hᵏ/k! for k from 1. `UNDERFLOW` covers one that is flushed to 0."""
    orders = np.arange(1, count + 1)
    return seconds[:, None] ** orders / np.array([float(factorial(k)) for k in orders])

"""Follow boxes of starts, period by period, until each has landed or may break a requirement."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jnbf.certificates.region.cells import Cells
from jnbf.certificates.tube.arrival import Target
from jnbf.certificates.tube.requirements import NONE_OPEN, Requirements
from jnbf.problem import Problem, Window
from jnbf.reachability.batches import join, take
from jnbf.reachability.merging import merged
from jnbf.reachability.stepping import Front, stepper_for
from jnbf.reachability.zonotope import Zonotope
from jnbf.sets import Box

_ORDER = 16
"""With few generators, the reductions of a long run add more than a slow loop contracts."""
_BRANCHES, _ACCURACY = 8, 1e-3
_MOST_ATTEMPTS, _FINEST_LEVEL_AT_A_LIMIT = 512, 4
_BATCH_NUMBERS = 2**16

Lands = Callable[[int, np.ndarray, np.ndarray, np.ndarray], np.ndarray]
"""From a step, and some sets' starts by number, lower ends and upper ends, to whether each has landed."""


class Followed(NamedTuple):
    """For each start."""

    is_settled: np.ndarray
    """Whether all of it kept the requirements until it landed, reached the horizon or reached the target."""
    steps: np.ndarray
    """The periods for which it kept them."""
    blame: np.ndarray
    """For each state, how much halving that side may help. It only guides the search."""


def landing_in(cells: Cells) -> Lands:
    return lambda step, starts, lower, upper: cells.holds(lower, upper)


def is_timeless(problem: Problem) -> bool:
    """Whether a run that comes back to a safe start is safe from then on.

    With no horizon, a requirement that has a window is asked at all times, which makes this so.
    """
    whole = Window(0, math.inf if problem.steps is None else problem.steps)
    is_steady = problem.steps is None or all(clause.window == whole for clause in problem.clauses)
    return is_steady and not problem.target


class Follower:
    """`unit` is a length for each state. `check_time` is called before each step, and may raise."""

    def __init__(self, problem: Problem, unit: np.ndarray, check_time: Callable[[], object]) -> None:
        self.problem, self._unit, self._check_time = problem, unit, check_time
        self._stepper = stepper_for(problem, unit, _ORDER, branches=_BRANCHES)
        self._requirements, self._may_land = Requirements(problem, False), is_timeless(problem)
        if self._may_land:
            self._requirements.opens[:], self._requirements.closes[:] = 0, np.inf
        self._target = Target(problem, self._stepper.reducer) if problem.target else None
        self._batch = int(np.clip(_BATCH_NUMBERS // self._stepper.width, 64, 1024))

    def follow(self, states: Box, steps: int, lands: Lands, parameters: Box | None = None) -> Followed:
        """Follow rows of boxes for at most `steps` periods. By default, each has all the parameters."""
        count, size = states.lower.shape
        held = self.problem.parameters if parameters is None else parameters
        lower, upper = (
            np.hstack([end, np.broadcast_to(more, (count, held.size))])
            for end, more in zip(states, held, strict=True)
        )
        followed = Followed(np.zeros(count, bool), np.zeros(count, int), np.zeros((count, size)))
        has_failed = np.zeros(count, bool)
        with np.errstate(all="ignore"):
            sets = Zonotope.of_box(lower, upper, self._stepper.reducer.rows)
            front = self._stepper.start(sets, np.arange(count), np.full(count, _ACCURACY))
            for step in range(steps + 1):
                front = self._examined(front, has_failed)
                followed.steps[front.piece], followed.blame[front.piece] = step, self._blame(front)
                # Only a set that was seen to end settles its start.
                followed.is_settled[front.piece] = True
                front = self._unfinished(front, step, lands)
                followed.is_settled[front.piece] = False
                if not len(front.piece) or step in (steps, self.problem.steps):
                    break
                if np.bincount(front.piece).max() > 1:
                    front = merged(front, self._stepper.reducer, self._unit)
                rows = range(0, len(front.piece), self._batch)
                parts = [take(front, slice(row, row + self._batch)) for row in rows]
                front = join([self._period(part, has_failed) for part in parts])
        return followed._replace(is_settled=followed.is_settled & ~has_failed)

    def _examined(self, front: Front, has_failed: np.ndarray) -> Front:
        """The sets of the starts that keep the requirements at this sample."""
        has_failed[front.piece[~front.sets.is_finite]] = True
        if len((front := _chosen(front, ~has_failed[front.piece])).piece):
            has_failed[front.piece[self._requirements.open_at(front.sets, front.step) != NONE_OPEN]] = True
        return _chosen(front, ~has_failed[front.piece])

    def _unfinished(self, front: Front, step: int, lands: Lands) -> Front:
        nothing = take(front, slice(0))
        if not len(front.piece):
            return nothing
        if self._target is not None:
            return self._target.remainder(front) or nothing
        if step == self.problem.steps:
            return nothing
        # Steps 1 to 8 are tried, and then four in each doubling.
        if self._may_land and step and step % 2 ** max(step.bit_length() - 3, 0) == 0:
            states = front.sets.coordinates(0, self.problem.size)
            return _chosen(front, ~lands(step, front.piece, states.lower, states.upper))
        return front

    def _period(self, front: Front, has_failed: np.ndarray) -> Front:
        """The sets at the next sample. Any that does not get there has failed."""
        arrived = []
        while len(front.piece):
            self._check_time()
            move = self._stepper.attempt(front)
            fails = move.is_stuck | move.is_stiff | (move.front.attempts >= _MOST_ATTEMPTS)
            accepted = move.is_good & ~fails
            if self.problem.is_flow:
                may_break = self._requirements.open_during(move, accepted) != NONE_OPEN
                fails |= may_break & (move.front.level >= _FINEST_LEVEL_AT_A_LIMIT)
                accepted &= ~may_break
            front = self._stepper.advance(move, accepted)
            has_failed[front.piece[fails]] = True
            has_arrived = accepted & (front.attempts == 0)
            arrived.append(_chosen(front, has_arrived))
            front = _chosen(front, ~has_arrived & ~has_failed[front.piece])
        return join(arrived)

    def _blame(self, front: Front) -> np.ndarray:
        """Each side's share of the errors so far, and of the set's extent."""
        size = self.problem.size
        extents = abs(front.sets.generators[:, :size, :size]) @ (1 / self._unit)
        parts = front.split_scores[:, :size], extents
        return np.nan_to_num([part / part.sum(axis=1, keepdims=True) for part in parts]).sum(axis=0)


def _chosen(front: Front, rows: np.ndarray) -> Front:
    return front if rows.all() else take(front, rows)

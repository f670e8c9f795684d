"""Move starts, disturbances and times toward a violation, by damped Gauss-Newton steps.

A step solves the linearised problem, so it is as good when the gradient explodes or the violation is tiny.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jnbf.methods.falsifier.scenarios import of_length
from jnbf.methods.falsifier.simulator import Rollouts, Simulator
from jnbf.methods.falsifier.violations import Rows, ScaledSet
from jnbf.problem import Window
from jnbf.sets import Box

_MOST_ROWS = 16
_OVERSHOOT = 0.1
"""Aim inside a set by this share of the distance left, or a step would only ever reach its edge."""
_OPTIMISM = 4.0
"""Give up when this many times the progress that the linearisation allows would not be enough."""
_LEAST_GAIN = 0.002
_FIRST_DAMPING, _MOST_DAMPING = 1e-2, 1e4
_INSTANT = 1e-6
"""Periods, over which a velocity is measured."""


class Guess(NamedTuple):
    """A trajectory to improve, so that it starts in `initial` and is in `violation` at one of `times`."""

    start: np.ndarray
    disturbances: np.ndarray
    time: float
    times: Window
    start_box: Box
    initial: ScaledSet
    violation: ScaledSet


class Descent:
    """Improves a batch of attempts at once. Their variables are the time, the start, and each disturbance."""

    def __init__(self, simulator: Simulator, workspace: ScaledSet) -> None:
        self._simulator, self._workspace = simulator, workspace
        self._size = simulator.problem.size
        self._start = slice(1, 1 + self._size + simulator.problem.parameters.size)

    def run(self, attempts: Sequence[Guess], iterations: int) -> Iterator[Rollouts]:
        """Every simulation that is made on the way."""
        variables, lower, upper = self._variables(attempts)
        radius, state = upper / 2 - lower / 2, slice(1, 1 + self._size)

        count = len(attempts)
        inequalities = max(
            region.inequalities for each in attempts for region in (each.initial, each.violation)
        )
        best, damping = np.full(count, np.inf), np.full(count, _FIRST_DAMPING)
        rows = min(self._size + 2 * inequalities + 1, _MOST_ROWS)
        aims, gradients = np.zeros((count, rows)), np.zeros((count, rows, variables.shape[1]))
        active, trial = np.arange(count), variables.copy()
        for _ in range(iterations):
            chosen = [attempts[i] for i in active.tolist()]
            rollouts = self._simulate(trial[active], _periods(chosen))
            yield rollouts

            (excess, slopes, room), steps = self._rows(chosen, rollouts, trial[active, 0], inequalities)
            distance = np.linalg.norm(np.maximum(excess, 0), axis=1)
            improved = distance < best[active]
            stalled = improved & (distance > (1 - _LEAST_GAIN) * best[active])
            damping[active] *= np.where(improved, 0.2, 30.0)
            width, moved = self._start.stop + rollouts.disturbances[0].size, improved & ~stalled
            if (kept := active[moved]).size:
                pulled = self._gradients(
                    rollouts.of_lanes(moved), trial[kept, 0], slopes[moved], steps[moved]
                )
                gradients[kept, :, :width] = np.nan_to_num(
                    pulled * radius[kept, None, :width], posinf=0, neginf=0
                )
                aims[kept] = (excess + np.minimum(room, _OVERSHOOT * distance[:, None]))[moved]
                variables[kept], best[kept] = trial[kept], distance[moved]

            active = active[
                ~stalled & (damping[active] < _MOST_DAMPING) & np.isfinite(best[active]) & (best[active] > 0)
            ]
            at = active, slice(width)
            unit = np.where(radius[at] > 0, radius[at], 1.0)
            model = _Model(
                aims[active],
                gradients[active, :, :width],
                (lower[at] - variables[at]) / unit,
                (upper[at] - variables[at]) / unit,
            )
            hopeful = _OPTIMISM * model.most_progress() > best[active]
            active, model = active[hopeful], _Model(*(part[hopeful] for part in model))
            if not active.size:
                return
            at = active, slice(width)
            move = model.minimise(damping[active] * best[active] ** 2)
            trial[at] = np.clip(variables[at] + move * radius[at], lower[at], upper[at])
            for region in dict.fromkeys(attempts[i].initial for i in active):
                which = [i for i in active if attempts[i].initial is region and attempts[i].times.closes]
                trial[which, state] = region.restore(trial[which, state])

    def _variables(self, attempts: Sequence[Guess]) -> np.ndarray:
        """The first value, the least and the greatest of each attempt's variables."""
        periods, noise = _periods(attempts), self._simulator.problem.disturbances

        def rows(each: Guess) -> np.ndarray:
            pushes = of_length(each.disturbances, periods, noise).ravel(), *np.tile(list(noise), periods)
            return np.hstack([np.c_[[each.time, *each.times]], [each.start, *each.start_box], pushes])

        return np.stack([rows(each) for each in attempts], axis=1)

    def _simulate(self, variables: np.ndarray, periods: int) -> Rollouts:
        shape = (len(variables), periods, self._simulator.problem.disturbances.size)
        disturbances = variables[:, self._start.stop :][:, : shape[1] * shape[2]].reshape(shape)
        rollouts = self._simulator.roll_out(variables[:, self._start], disturbances, past_exits=True)
        return rollouts._replace(marks=variables[:, 0])

    def _gradients(
        self, rollouts: Rollouts, times: np.ndarray, slopes: np.ndarray, steps: np.ndarray
    ) -> np.ndarray:
        by_time = np.zeros((*steps.shape, 1))
        if self._simulator.problem.is_flow:
            pair = self._simulator.states_at(rollouts, times[:, None] + [-_INSTANT, 0])
            velocity = (pair[:, 1] - pair[:, 0]) / _INSTANT
            by_time = slopes @ velocity[..., None] * (steps == np.ceil(times)[:, None])[..., None]
        return np.concatenate([by_time, self._simulator.pull_back(rollouts, slopes, steps)], axis=2)

    def _rows(
        self, attempts: Sequence[Guess], rollouts: Rollouts, times: np.ndarray, inequalities: int
    ) -> tuple[Rows, np.ndarray]:
        """The inequalities that make each attempt a witness, and the periods begun when each one applies."""
        size, states, lanes = self._size, rollouts.states, np.arange(len(attempts))
        ends, finals = np.ceil(times).astype(int), self._simulator.states_at(rollouts, times[:, None])[:, 0]
        shape = (len(attempts), size + 2 * inequalities + 1)
        rows = Rows(np.full(shape, -1.0), np.zeros((*shape, size)), np.zeros(shape))
        steps = np.zeros(shape, int)

        def put(which: np.ndarray, first: int, given: Rows, step: np.ndarray | int) -> None:
            at = which, slice(first, first + given.excess.shape[1])
            rows.excess[at], rows.slopes[at], rows.room[at] = given
            steps[at] = step

        for region in dict.fromkeys(attempt.violation for attempt in attempts):
            which = np.flatnonzero([attempt.violation is region for attempt in attempts])
            put(which, 0, region.face_rows(finals[which]), ends[which, None])
            put(which, size, region.where_rows(finals[which]), ends[which, None])
        for region in dict.fromkeys(attempt.initial for attempt in attempts):
            which = np.flatnonzero([attempt.initial is region for attempt in attempts])
            put(which, size + inequalities, region.where_rows(states[which, 0]), 0)

        # One row holds a trajectory that has left too early: the face that it crosses by most.
        which = np.flatnonzero(rollouts.exits < times)
        excess = self._workspace.face_excess(states[which])
        excess[rollouts.times >= times[which, None]] = -np.inf
        frame, axis = np.divmod(excess.reshape(len(which), states[0].size).argmax(axis=1), size)
        faces = self._workspace.face_rows(states[which, frame])
        crossed = Rows(*(part[np.arange(len(which)), axis, None] for part in faces))
        put(which, shape[1] - 1, crossed, np.ceil(rollouts.times[frame, None]))

        worst = lanes[:, None], np.argsort(-np.nan_to_num(rows.excess, nan=np.inf), axis=1)[:, :_MOST_ROWS]
        return Rows(np.maximum(rows.excess[worst], -1e6), rows.slopes[worst], rows.room[worst]), steps[worst]


def _periods(attempts: Sequence[Guess]) -> int:
    return math.ceil(max(attempt.times.closes for attempt in attempts))


class _Model(NamedTuple):
    """For each attempt, `aims + gradients @ move <= 0` is wanted, with `least <= move <= most`."""

    aims: np.ndarray
    gradients: np.ndarray
    least: np.ndarray
    most: np.ndarray

    def most_progress(self) -> np.ndarray:
        """A bound on how much any move lowers the norm of the positive aims."""
        violation = np.maximum(self.aims, 0)
        slope = _combine(violation / np.linalg.norm(violation, axis=1, keepdims=True), self.gradients)
        return np.maximum(-slope * self.least, -slope * self.most).sum(axis=1)

    def minimise(self, damping: np.ndarray, passes: int = 4) -> np.ndarray:
        """Damped least squares. Each pass pins the variables, and adds the rows, that the last one broke."""
        counted, move = self.aims > 0, np.zeros_like(self.least)
        pinned = np.zeros(move.shape, bool)
        identity = np.eye(counted.shape[1])
        for _ in range(passes):
            free = self.gradients * counted[..., None] * ~pinned[:, None]
            normal = free @ free.swapaxes(1, 2)
            ridge = damping + 1e-14 * np.trace(normal, axis1=1, axis2=2) + 1e-300
            normal = np.where(
                np.isfinite(ridge)[:, None, None], normal + ridge[:, None, None] * identity, identity
            )
            wanted = self._after(move * pinned) * counted
            solved = -_combine(np.linalg.solve(normal, wanted[..., None])[..., 0], free)
            unclipped = np.where(pinned, move, np.nan_to_num(solved))
            move = np.clip(unclipped, self.least, self.most)
            pinned |= move != unclipped
            counted |= self._after(move) > 0
        return move

    def _after(self, move: np.ndarray) -> np.ndarray:
        return self.aims + (self.gradients @ move[..., None])[..., 0]


def _combine(weights: np.ndarray, rows: np.ndarray) -> np.ndarray:
    return (weights[:, None] @ rows)[:, 0]

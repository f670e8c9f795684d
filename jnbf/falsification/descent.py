"""Move starts and disturbances toward the unsafe set, by damped Gauss-Newton steps.

A step solves the linearised problem, so it is as good when the gradient explodes or the target is tiny.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jnbf.falsification.goals import Goal, Rows
from jnbf.falsification.simulation import Rollouts, Simulator
from jnbf.sets import Box

_MOST_ROWS = 16
_OVERSHOOT = 0.1
"""Aim inside a set by this share of the distance left, or a step would only ever reach its edge."""
_OPTIMISM = 4.0
"""Give up when this many times the progress that the linearisation allows would not be enough."""
_LEAST_GAIN = 0.002
_FIRST_DAMPING, _MOST_DAMPING = 1e-2, 1e4


class Attempt(NamedTuple):
    """A trajectory to improve, so that it starts in `initial` and is in `target` at `step`."""

    start: np.ndarray
    disturbances: np.ndarray
    step: int
    start_box: Box
    initial: Goal
    target: Goal


class Descent:
    """Improves up to `LANES` attempts at once. Their variables are the start, then each disturbance."""

    def __init__(self, simulator: Simulator, workspace: Goal, goals: Sequence[Goal]) -> None:
        self._simulator, self._workspace = simulator, workspace
        self._size = simulator.problem.size
        self._inequalities = max(goal.inequalities for goal in goals)

    def run(self, attempts: Sequence[Attempt], iterations: int) -> Iterator[Rollouts]:
        """Every simulation that is made on the way."""
        horizon, noise = max(attempt.step for attempt in attempts), self._simulator.problem.disturbances
        variables = np.array([np.append(a.start, a.disturbances[:horizon]) for a in attempts])
        lower = np.array([np.append(a.start_box.lower, np.tile(noise.lower, horizon)) for a in attempts])
        upper = np.array([np.append(a.start_box.upper, np.tile(noise.upper, horizon)) for a in attempts])
        radius = upper / 2 - lower / 2

        count = len(attempts)
        best, damping = np.full(count, np.inf), np.full(count, _FIRST_DAMPING)
        rows = min(self._size + 2 * self._inequalities + 1, _MOST_ROWS)
        aims, gradients = np.zeros((count, rows)), np.zeros((count, rows, variables.shape[1]))
        active, trial = np.arange(count), variables.copy()
        for _ in range(iterations):
            chosen = [attempts[i] for i in active.tolist()]
            rollouts = self._simulate(trial[active], max(attempt.step for attempt in chosen))
            yield rollouts

            (excess, slopes, room), steps = self._rows(chosen, rollouts)
            distance = np.linalg.norm(np.maximum(excess, 0), axis=1)
            improved = distance < best[active]
            stalled = improved & (distance > (1 - _LEAST_GAIN) * best[active])
            damping[active] *= np.where(improved, 0.2, 30.0)
            width = self._size + rollouts.disturbances[0].size
            if (kept := active[improved]).size:
                pulled = self._simulator.pull_back(rollouts, slopes, steps * improved[:, None])[improved]
                gradients[kept, :, :width] = np.nan_to_num(
                    pulled * radius[kept, None, :width], posinf=0, neginf=0
                )
                aims[kept] = (excess + np.minimum(room, _OVERSHOOT * distance[:, None]))[improved]
                variables[kept], best[kept] = trial[kept], distance[improved]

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
            for goal in dict.fromkeys(attempts[i].initial for i in active):
                which = [i for i in active if attempts[i].initial is goal and attempts[i].step]
                trial[which, : self._size] = goal.restore(trial[which, : self._size])

    def _simulate(self, variables: np.ndarray, horizon: int) -> Rollouts:
        shape = (len(variables), horizon, self._simulator.problem.disturbances.size)
        disturbances = variables[:, self._size :][:, : shape[1] * shape[2]].reshape(shape)
        return self._simulator.roll_out(variables[:, : self._size], disturbances, past_exits=True)

    def _rows(self, attempts: Sequence[Attempt], rollouts: Rollouts) -> tuple[Rows, np.ndarray]:
        """The inequalities that make each attempt a witness, and the step at which each one applies."""
        size, states, lanes = self._size, rollouts.states, np.arange(len(attempts))
        ends = np.array([attempt.step for attempt in attempts])
        shape = (len(attempts), size + 2 * self._inequalities + 1)
        rows = Rows(np.full(shape, -1.0), np.zeros((*shape, size)), np.zeros(shape))
        steps = np.zeros(shape, int)

        def put(which: np.ndarray, first: int, given: Rows, step: np.ndarray | int) -> None:
            at = which, slice(first, first + given.excess.shape[1])
            rows.excess[at], rows.slopes[at], rows.room[at] = given
            steps[at] = step

        for goal in dict.fromkeys(attempt.target for attempt in attempts):
            which = np.flatnonzero([attempt.target is goal for attempt in attempts])
            last = states[which, ends[which]]
            put(which, 0, goal.face_rows(last), ends[which, None])
            put(which, size, goal.where_rows(last), ends[which, None])
        for goal in dict.fromkeys(attempt.initial for attempt in attempts):
            which = np.flatnonzero([attempt.initial is goal for attempt in attempts])
            put(which, size + self._inequalities, goal.where_rows(states[which, 0]), 0)

        # One row holds a trajectory that has left too early: the face that it crosses by most.
        which = np.flatnonzero(rollouts.exits < ends)
        excess = self._workspace.face_excess(states[which])
        excess[np.arange(states.shape[1]) >= ends[which, None]] = -np.inf
        step, axis = np.divmod(excess.reshape(len(which), states[0].size).argmax(axis=1), size)
        faces = self._workspace.face_rows(states[which, step])
        crossed = Rows(*(part[np.arange(len(which)), axis, None] for part in faces))
        put(which, shape[1] - 1, crossed, step[:, None])

        worst = lanes[:, None], np.argsort(-np.nan_to_num(rows.excess, nan=np.inf), axis=1)[:, :_MOST_ROWS]
        return Rows(np.maximum(rows.excess[worst], -1e6), rows.slopes[worst], rows.room[worst]), steps[worst]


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

"""The starts and disturbances that a repair trains on, and what the old controller made of them."""

import math
from typing import NamedTuple

import numpy as np

from jnbf.errors import InputError
from jnbf.methods.falsifier.scenarios import is_initial, of_length, sample_disturbances, sample_starts
from jnbf.problem import Problem, Window
from jnbf.simulation import roll_out

PAIRS = 256
END_TOLERANCE = 0.2
"""How far a safe run's end may move, along each state, as a share of the extent's radius."""
MAY_LOSE = 0.1
"""The share of the runs that may miss their old task. Those near a fork in the old routes must."""
MOST_STEPS = 2000
_SURVEY_STARTS, _SURVEY_STEPS, _FEWEST_STEPS, _LONGEST_TRANSIENT = 64, 600, 12, 200
_NEIGHBOUR = 0.15
"""A neighbour starts this share of the way to another start."""
_AT_REST = 0.02
_VISITED, _MOST_HARD = 4096, 16
_EXAMPLES, _EXAMPLE_SAMPLES = 12, 400


class Runs(NamedTuple):
    """Simulated trajectories. Times are in steps, and an event that never comes is one past the last."""

    states: np.ndarray
    """`[count, steps + 1, n]`."""
    ends: np.ndarray
    """The first sample that is outside the workspace, or in the target."""
    breaches: np.ndarray
    """The first sample by which a requirement is broken."""


def simulate(problem: Problem, starts: np.ndarray, disturbances: np.ndarray, substeps: int) -> Runs:
    """`disturbances` is `[count, steps, w]`."""
    steps, states = disturbances.shape[1], [starts[:, : problem.size]]
    going = [~problem.in_target(states[0])]
    broken = [_breaks(problem, states[0][:, None], np.zeros(1))]
    for step, period in enumerate(roll_out(problem, starts, disturbances.swapaxes(0, 1), substeps)):
        broken.append(going[-1] & _breaks(problem, period.path, step + frame_times(period.path.shape[1])))
        states.append(period.states)
        going.append(period.ongoing)
    if problem.deadline and steps == problem.steps:
        broken[-1] |= going[-1]
    ends, breaches = (np.argmax([*each, np.ones(len(starts))], axis=0) for each in (~np.array(going), broken))
    return Runs(np.stack(states, axis=1), ends, np.minimum(breaches, steps + 1))


def frame_times(substeps: int) -> np.ndarray:
    return np.arange(1, substeps + 1) / substeps


def _breaks(problem: Problem, path: np.ndarray, times: np.ndarray) -> np.ndarray:
    broken = np.zeros(len(path), bool)
    for clause in problem.clauses:
        broken |= (clause.broken_by(path) & clause.window.contains(times)).any(axis=1)
    return broken


def draw_starts(problem: Problem, rng: np.random.Generator, count: int) -> np.ndarray:
    if not len(starts := sample_starts(problem, rng, count)):
        raise InputError("No state of the initial set was found, so there is nothing to train on.")
    return starts


def training_steps(problem: Problem, rng: np.random.Generator, substeps: int) -> int:
    """The horizon; or with none, a little longer than the old runs take to fail, to end or to settle."""
    if problem.steps is not None:
        return min(problem.steps, MOST_STEPS)
    noise = sample_disturbances(problem.disturbances, rng, _SURVEY_STARTS, _SURVEY_STEPS)
    runs = simulate(problem, draw_starts(problem, rng, _SURVEY_STARTS), noise, substeps)
    with np.errstate(all="ignore"):
        is_away = (abs(runs.states - runs.states[:, -1:]) > _AT_REST * problem.extent.unit).any(axis=2)
    transients = np.minimum((is_away * np.arange(_SURVEY_STEPS + 1)).max(axis=1), _LONGEST_TRANSIENT)
    events = [np.where(times <= _SURVEY_STEPS, times, 0) for times in (runs.ends, runs.breaches)]
    # A run that fails and then leaves is followed to its exit only if that comes soon.
    exits = np.where(events[1] > 0, np.minimum(events[0], events[1] + _FEWEST_STEPS), events[0])
    latest = np.max([exits, events[1], np.where(events[0] > 0, 0, transients)])
    opens = max((clause.window.opens for clause in problem.clauses), default=0)
    return min(max(math.ceil(1.25 * max(latest, opens)), _FEWEST_STEPS), MOST_STEPS)


class Scenarios(NamedTuple):
    """Pairs of runs from neighbouring starts, under the same parameters and disturbances."""

    starts: np.ndarray
    """`[pairs, 2, n + p]`."""
    disturbances: np.ndarray
    """`[pairs, 2, steps, w]`."""
    old_ends: np.ndarray
    """`Runs.ends` under the old controller. An unsafe run counts no later than the median safe one."""
    old_last: np.ndarray
    """The state before that."""
    was_safe: np.ndarray
    soonest_end: np.ndarray
    """Of all the old runs."""


class Baseline(NamedTuple):
    """The old loop, which a repair is to stay close to."""

    scenarios: Scenarios
    runs: Runs
    visited: np.ndarray
    """Points at which the old controller is read."""
    actions: np.ndarray
    """What it gives there."""
    substeps: int

    @classmethod
    def of(
        cls,
        problem: Problem,
        rng: np.random.Generator,
        steps: int,
        substeps: int,
        hard: list[tuple[np.ndarray, np.ndarray]],
    ) -> "Baseline":
        """`hard` has the starts and the disturbances at which an attack succeeded or a proof failed."""
        size, box = problem.size, problem.disturbances
        starts, noise = draw_starts(problem, rng, PAIRS), sample_disturbances(box, rng, PAIRS, steps)
        hard = hard[-_MOST_HARD:]
        for place, (start, disturbances) in enumerate(hard):
            starts[place], noise[place] = start, of_length(disturbances, steps, box)
        near = starts.copy()
        near[:, :size] += _NEIGHBOUR * (rng.permutation(starts) - starts)[:, :size]
        near = np.where(is_initial(problem, near)[:, None], near, starts)
        starts, noise = np.stack([starts, near], axis=1).reshape(2 * PAIRS, -1), noise.repeat(2, axis=0)
        runs = simulate(problem, starts, noise, substeps)
        last = np.nan_to_num(runs.states[np.arange(2 * PAIRS), np.maximum(runs.ends - 1, 0)])
        is_safe = runs.breaches > steps
        usual = int(np.median(runs.ends[is_safe] if is_safe.any() else runs.ends))
        ends = np.where(is_safe, runs.ends, np.minimum(runs.ends, usual))
        parts = starts, noise, ends, last, is_safe, np.full(len(ends), ends.min())
        scenarios = Scenarios(*(part.reshape(PAIRS, 2, *part.shape[1:]) for part in parts))

        is_read = np.arange(steps) < np.maximum(runs.ends, 1)[:, None]
        lanes, times = rng.choice(np.argwhere(is_read)[is_read[: 2 * len(hard)].sum() :], _VISITED).T
        visited = np.hstack([runs.states[lanes, times], starts[lanes, size:], noise[lanes, times]])
        return cls(scenarios, runs, visited, actions_of(problem, visited), substeps)

    def continued(self, repaired: Problem) -> "Baseline":
        """With no horizon, half the pairs start where these weights leave them, if they are still running.

        So training reaches the place where runs settle, which the old loop may never have come near.
        """
        if repaired.steps is not None or any(clause.window != Window() for clause in repaired.clauses):
            return self
        starts, noise, ends, last, was_safe, soonest = (part.copy() for part in self.scenarios)
        runs = simulate(repaired, np.concatenate(starts), np.concatenate(noise), self.substeps)
        steps = noise.shape[2]
        goes_on = (np.minimum(runs.ends, runs.breaches) > steps).reshape(PAIRS, 2).all(axis=1)
        goes_on &= np.arange(PAIRS) >= PAIRS // 2
        starts[goes_on, :, : repaired.size] = runs.states[:, -1].reshape(PAIRS, 2, -1)[goes_on]
        ends[goes_on], soonest[goes_on], was_safe[goes_on] = 1, 1, False
        return self._replace(scenarios=Scenarios(starts, noise, ends, last, was_safe, soonest))

    def change(self, repaired: Problem) -> float:
        """The root mean square of the change in the actions, over that of the old actions."""
        return float(np.linalg.norm(actions_of(repaired, self.visited) - self.actions) / self.action_norm)

    @property
    def action_norm(self) -> float:
        """If the old actions are all 0, the change is in the actions' own units."""
        return float(np.linalg.norm(self.actions)) or math.sqrt(len(self.actions))

    def failures(self, repaired: Problem) -> tuple[float, float]:
        """The shares of the runs that break a requirement, and that lose their old task.

        A run loses it by leaving the workspace sooner than it did, or by ending elsewhere if it was safe.
        All count as lost if one leaves before any old run did.
        """
        starts, noise, ends, last, was_safe, soonest = map(np.concatenate, self.scenarios)
        runs = simulate(repaired, starts, noise, self.substeps)
        unsafe = float((runs.breaches <= noise.shape[1]).mean())
        if repaired.target:  # The target is the task, and the proof covers it.
            return unsafe, 0.0
        moved = abs(runs.states[np.arange(len(ends)), ends - 1] - last) / repaired.extent.unit
        is_lost = (runs.ends < ends) | (was_safe & ~(moved <= END_TOLERANCE).all(axis=1))
        return unsafe, 1.0 if (runs.ends < soonest).any() else float(is_lost.mean())

    def examples(self) -> tuple[np.ndarray, ...]:
        """A few old runs to draw, safe and unsafe. Each row is a step and then the state."""
        runs, found = self.runs, []
        for lane in np.argsort(runs.breaches)[:: len(runs.ends) // _EXAMPLES + 1]:
            states = runs.states[lane, : runs.ends[lane] + 1]
            rows = np.column_stack([np.arange(len(states)), states])[np.isfinite(states).all(axis=1)]
            found.append(rows[:: math.ceil(len(rows) / _EXAMPLE_SAMPLES)])
        return tuple(found)


def actions_of(problem: Problem, points: np.ndarray) -> np.ndarray:
    controller = problem.open_loop.real_controller or problem.open_loop.controller
    assert controller is not None
    return controller.evaluate(points)

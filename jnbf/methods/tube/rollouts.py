"""Simulations that tell a tube what to expect. They guide the search, and no proof rests on them."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import islice

import numpy as np

from jnbf.problem import Problem
from jnbf.sets import Box, sample_box, sample_region
from jnbf.simulation import paths, random_disturbances, substeps_for

_TRAJECTORIES, _FIRST_LOOK, _MOST_STEPS, _MOST_SUBSTEPS = 48, 16, 6000, 256
_MOST_NUMBERS = 12_000_000
_AT_REST = 2e-3
"""In units: the most that a trajectory at rest moves in the last quarter of its time."""


class Simulator:
    """Single steps of the loop, from rows of states and parameters."""

    def __init__(self, problem: Problem, starts: np.ndarray, rng: np.random.Generator) -> None:
        self.problem, self._rng = problem, rng
        self.substeps = substeps_for(problem, starts[:8], _MOST_SUBSTEPS)
        self.is_accurate = self.substeps < _MOST_SUBSTEPS

    def step(self, starts: np.ndarray, disturbances: np.ndarray | None = None) -> np.ndarray:
        """The next states. The default disturbance is the middle one."""
        middle = np.tile(self.problem.disturbances.center, (len(starts), 1))
        held = middle if disturbances is None else disturbances
        return next(paths(self.problem, starts, [held], self.substeps))[:, -1]

    def draw(self, count: int) -> np.ndarray:
        return sample_box(self.problem.disturbances, self._rng, count, face_share=0.9)


@dataclass(frozen=True, eq=False)
class Rollouts:
    """Some trajectories, until the horizon or until they do nothing new."""

    simulator: Simulator
    states: np.ndarray
    """`[steps + 1, trajectories, n]`. NaN after a trajectory has left, arrived or overflowed."""
    parameters: np.ndarray
    suspects: np.ndarray
    """The starts, with their parameters, of those that seem to break a requirement or overflow."""
    is_steady: bool
    """Whether they ended before the simulation's limit."""

    @property
    def steps(self) -> int:
        return len(self.states) - 1

    @cached_property
    def visited(self) -> Box:
        return hull(self.states)

    @cached_property
    def unit(self) -> np.ndarray:
        """A length for each state: how far it ranges, within reason."""
        extent = self.simulator.problem.extent.unit
        ranges = np.minimum(self.visited.radius / extent, 100)
        # A state that hardly moves borrows a length, but not from a face that stands for infinity.
        borrowed = np.minimum(extent * (0.2 * ranges.max() or 1.0), 1e3 * self.visited.radius.max() or np.inf)
        return np.maximum(extent * ranges, borrowed)

    @property
    def tails(self) -> tuple[np.ndarray, np.ndarray]:
        """The last quarter of each trajectory that remains, and its parameters."""
        remains = np.isfinite(self.states[-1]).all(axis=-1)
        return self.states[-(self.steps // 4 + 1) :, remains], self.parameters[remains]


def hull(states: np.ndarray) -> Box:
    rows = states.reshape(-1, states.shape[-1])
    return Box(np.nanmin(rows, axis=0), np.nanmax(rows, axis=0))


def initial_points(problem: Problem, rng: np.random.Generator) -> np.ndarray:
    """States and parameters. A set in which none is found gives the points of its box."""
    share, parts = -(-_TRAJECTORIES // len(problem.initial)), []
    for region in problem.initial:
        found = sample_region(region, rng, share, face_share=0.8)
        parts.append(found if len(found) else sample_box(region.box, rng, share))
    states = np.vstack(parts)
    return np.hstack([states, sample_box(problem.parameters, rng, len(states), face_share=0.8)])


def simulate(
    problem: Problem, starts: np.ndarray, rng: np.random.Generator, check_time: Callable[[], object]
) -> Rollouts:
    simulator, size = Simulator(problem, starts, rng), problem.size
    limit = min(_MOST_STEPS, _MOST_NUMBERS // starts.size)
    states, parameters, look = [starts[:, :size]], starts[:, size:], _FIRST_LOOK
    disturbances = random_disturbances(problem.disturbances, rng, len(starts), steady_share=1 / 3)
    periods = paths(
        problem, starts, islice(disturbances, min(problem.steps or limit, limit)), simulator.substeps
    )
    arrivals, is_lost = [states[0]], np.zeros(len(starts), bool)
    with np.errstate(all="ignore"):
        for step, path in enumerate(periods, start=1):
            was_running = ~np.isnan(states[-1][:, 0]) & ~problem.in_target(states[-1])
            arrivals.append(later := np.where(was_running[:, None], path[:, -1], np.nan))
            is_finite = (abs(later) < 1e100).all(axis=-1)
            is_lost |= ~is_finite & was_running
            states.append(np.where((is_finite & problem.workspace.contains(later))[:, None], later, np.nan))
            if np.isnan(states[-1]).all():
                break
            if step == look:
                check_time()
                look = int(look * 1.4)
                if _does_nothing_new(np.array(states), problem):
                    break
        times = np.arange(len(arrivals))
        if problem.target:
            is_lost |= ~problem.in_target(np.array(arrivals)).any(axis=0)
        for clause in problem.clauses:
            is_lost |= clause.broken_by(np.array(arrivals)[clause.window.contains(times)]).any(axis=0)
    return Rollouts(simulator, np.array(states), parameters, starts[is_lost], len(states) <= limit)


def _does_nothing_new(states: np.ndarray, problem: Problem) -> bool:
    remaining = states[:, np.isfinite(states[-1]).all(axis=-1)]
    quarter, radius = len(states) // 4, hull(states).radius
    at_rest = _AT_REST * (radius + np.minimum(1e-3 * problem.extent.unit, radius.max()))
    late, early = remaining[-quarter:], remaining[quarter : 2 * quarter]
    if (np.ptp(late, axis=0) <= at_rest).all():
        return True
    # On a cycle, each trajectory's last quarter spans what its second did. Under noise, all together do.
    if problem.disturbances.size:
        late, early = (each.reshape(-1, 1, problem.size) for each in (late, early))
    shift = abs(late.min(axis=0) - early.min(axis=0)) + abs(late.max(axis=0) - early.max(axis=0))
    return (
        len(states) > 100 and (shift.mean(axis=0) <= 0.15 * np.ptp(late, axis=0).mean(axis=0) + at_rest).all()
    )

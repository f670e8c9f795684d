"""What simulations say of where the set must reach, and where it cannot. They guide, and prove nothing."""

from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np

from jnbf.problem import Problem
from jnbf.sets import Box, sample_box, sample_region
from jnbf.simulation import roll_out, substeps_for

_RUNS, _STEPS = 512, 256
_DOOMED_RUNS, _DOOMED_STEPS = 2048, 64
_CORNER_SHARE = 0.8
_SWITCH_RATES = (0.0, 0.02, 0.1, 0.5)
"""How often a run draws new disturbances. Steady ones push furthest, and changing ones find resonances."""
_MOST_SUBSTEPS = 8
_LEAST_RADIUS = 0.02
"""A side of the hull counts as at least this share of the problem's extent, so that a flat one gets room."""
_CLIP_SAMPLES, _LEAST_REPEATS, _MOST_HELD = 8192, 4, 3
SIMULATED_STEPS = _RUNS * _STEPS + _DOOMED_RUNS * _DOOMED_STEPS


class Survey(NamedTuple):
    """Simulated trajectories from the initial set."""

    reached: np.ndarray
    """Their states, as rows, while they are in the workspace."""
    failing: np.ndarray
    """The starts, with their parameters and first disturbances, of those that break a requirement."""

    @classmethod
    def of(cls, problem: Problem, rng: np.random.Generator) -> "Survey":
        count = -(-_RUNS // len(problem.initial))
        starts = np.vstack([sample_region(part, rng, count, _CORNER_SHARE) for part in problem.initial])
        states, is_bound = _simulate(problem, starts, _STEPS, rng)
        fails = (is_bound & breaks(problem, states)).any(axis=0)
        middle = np.tile(problem.uncertainty.center, (fails.sum(), 1))
        is_kept = is_bound & problem.workspace.contains(states) & np.isfinite(states).all(axis=-1)
        return cls(states[is_kept], np.hstack([starts[fails], middle]))

    @property
    def hull(self) -> Box:
        return Box(self.reached.min(axis=0), self.reached.max(axis=0))

    def domain(self, problem: Problem, margin: float, rng: np.random.Generator) -> Box:
        """The hull, widened by `margin` half-widths, but not past a safe set's face or a state's clip."""
        ends = np.array([*self.hull, *(end for p in problem.initial if p.where is None for end in p.box)])
        hull = Box(ends.min(axis=0), ends.max(axis=0))
        room = margin * np.maximum(hull.radius, _LEAST_RADIUS * problem.extent.unit)
        limits = [Box(hull.lower - room, hull.upper + room), *(part.box for part in problem.safe)]
        lower = np.max([box.lower for box in (problem.workspace, *limits)], axis=0)
        upper = np.min([box.upper for box in (problem.workspace, *limits)], axis=0)
        lower, upper = np.minimum(lower, hull.lower), np.maximum(upper, hull.upper)
        if not problem.is_flow:
            images = images_of(problem, Box(lower, upper), rng)
            for axis, value in held_values(images):
                if value <= min(images[:, axis].min(), hull.lower[axis]):
                    lower[axis] = max(lower[axis], value)
                if value >= max(images[:, axis].max(), hull.upper[axis]):
                    upper[axis] = min(upper[axis], value)
        return Box(lower, upper)


def breaks(problem: Problem, states: np.ndarray) -> np.ndarray:
    """Whether each state is one that a requirement forbids."""
    broken = problem.stay & ~problem.workspace.contains(states)
    for clause in problem.clauses:
        broken |= clause.region.contains(states) == (clause.kind == "unsafe")
    return broken


def doomed_states(problem: Problem, domain: Box, rng: np.random.Generator) -> np.ndarray:
    """States of the domain from which a simulation breaks a requirement, or strays from the domain."""
    states, is_bound = _simulate(problem, sample_box(domain, rng, _DOOMED_RUNS), _DOOMED_STEPS, rng)
    inside = domain.contains(states)
    fails = is_bound & (breaks(problem, states) | (~inside & problem.workspace.contains(states)))
    return states[np.logical_or.accumulate(fails[::-1])[::-1] & inside]


def held_values(images: np.ndarray) -> list[tuple[int, float]]:
    """The values that a state takes exactly after many different steps, as at a clip, each with its axis."""
    found = []
    for axis, column in enumerate(images.T):
        values, counts = np.unique(column[np.isfinite(column)], return_counts=True)
        commonest = np.argsort(-counts, kind="stable")[:_MOST_HELD]
        found += [(axis, float(values[i])) for i in commonest if counts[i] >= _LEAST_REPEATS]
    return found


def images_of(problem: Problem, domain: Box, rng: np.random.Generator) -> np.ndarray:
    return problem.dynamics.evaluate(sample_box(domain.times(problem.uncertainty), rng, _CLIP_SAMPLES, 0.0))


def _simulate(
    problem: Problem, states: np.ndarray, steps: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """The states by step and run, and whether the requirements still bind each."""
    starts = np.hstack([states, sample_box(problem.parameters, rng, len(states), _CORNER_SHARE)])
    with np.errstate(all="ignore"):
        substeps = substeps_for(problem, starts[:32], _MOST_SUBSTEPS)
        periods = list(islice(roll_out(problem, starts, _pushes(problem, len(starts), rng), substeps), steps))
    first = np.ones(len(states), bool)
    is_bound = np.array([first, first, *(period.ongoing for period in periods[:-1])])
    return np.array([states, *(period.states for period in periods)]), is_bound


def _pushes(problem: Problem, count: int, rng: np.random.Generator) -> Iterator[np.ndarray]:
    """Corners of the disturbances' box, without end."""
    box, rates = problem.disturbances, rng.choice(_SWITCH_RATES, (count, 1))
    is_high = rng.random((count, box.size)) < 0.5
    while True:
        yield np.asarray(np.where(is_high, box.upper, box.lower))
        is_high ^= rng.random(is_high.shape) < rates

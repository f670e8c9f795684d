"""What simulations say of where trajectories go and how fast they settle. It guides, and proves nothing."""

from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np

from jnbf.problem import Problem
from jnbf.sets import Box, sample_box, sample_region
from jnbf.simulation import paths, random_disturbances, substeps_for

_TRAJECTORIES = 512
_CORNER_SHARE = 0.9
"""The extremes of a reachable set come from the corners of the initial set and of the disturbances."""
_FIRST_WINDOW, _LEAST_STEADY_WINDOW, _LAST_WINDOW = 16, 128, 1024
_MOST_SUBSTEPS = 16
_RESTLESS = 0.25
_FAR = 1e6
"""With no workspace, a state this many times the problem's extent away counts as lost."""


class Survey(NamedTuple):
    """The states of simulated trajectories from the initial set, while they are in the workspace."""

    hull: Box
    rest: Box | None
    """The box round the late states; None if some trajectory leaves the workspace or diverges."""

    @property
    def keeps_moving(self) -> bool:
        """Whether, in some state, the late trajectories still fill much of the hull."""
        return self.rest is not None and bool((self.rest.radius > _RESTLESS * self.hull.radius).any())

    @classmethod
    def of(cls, problem: Problem, rng: np.random.Generator) -> "Survey":
        """Simulate over windows that double, until the trajectories have settled or all have left."""
        count = -(-_TRAJECTORIES // len(problem.initial))
        starts = np.vstack([sample_region(part, rng, count, _CORNER_SHARE) for part in problem.initial])
        if not len(starts):
            return cls(problem.extent, None)
        center, reach = problem.extent.center, _FAR * problem.extent.unit
        limits = problem.workspace if problem.has_workspace else Box(center - reach, center + reach)
        hull = window = _round(starts)
        inside, length = np.ones(len(starts), bool), _FIRST_WINDOW
        simulation = trajectories(problem, starts, rng)
        while length <= _LAST_WINDOW:
            ends: list[np.ndarray] = []
            for states in islice(simulation, length):
                inside &= limits.contains(states)
                if not inside.any():
                    break
                ends += _round(states[inside])
            earlier, earlier_hull = window, hull
            hull = _round(np.array([*hull, *ends]))
            if not inside.any():
                break
            window = _round(np.array(ends))
            is_at_rest = (window.radius <= 0.02 * hull.radius).all()
            is_steady = length >= _LEAST_STEADY_WINDOW and (window.radius >= 0.8 * earlier.radius).any()
            if (hull.radius <= 1.02 * earlier_hull.radius).all() and (is_at_rest or is_steady):
                break
            length *= 2
        return cls(hull, window if inside.all() else None)


def trajectories(problem: Problem, states: np.ndarray, rng: np.random.Generator) -> Iterator[np.ndarray]:
    """The states after each step. Half of them keep their first disturbance, which drives them far."""
    starts = np.hstack([states, sample_box(problem.parameters, rng, len(states), _CORNER_SHARE)])
    disturbances = random_disturbances(problem.disturbances, rng, len(starts), face_share=_CORNER_SHARE)
    substeps = substeps_for(problem, starts[:32], _MOST_SUBSTEPS)
    return (path[:, -1] for path in paths(problem, starts, disturbances, substeps))


def overshoots(problem: Problem, domain: Box, rest: Box, rng: np.random.Generator) -> Iterator[float]:
    """After each step from the domain, how far states are past `rest`, as a share of the way to its faces."""
    below, above = rest.lower - domain.lower, domain.upper - rest.upper
    below, above = (np.maximum(room, 1e-3 * domain.unit) for room in (below, above))
    for states in trajectories(problem, sample_box(domain, rng, _TRAJECTORIES, _CORNER_SHARE), rng):
        with np.errstate(all="ignore"):
            share = np.maximum((rest.lower - states) / below, (states - rest.upper) / above).max()
        yield float(np.inf if np.isnan(share) else share)


def _round(points: np.ndarray) -> Box:
    return Box(points.min(axis=0), points.max(axis=0))

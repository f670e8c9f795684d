"""What simulations say of how to cut: which states are modes, and a length for each of the others."""

from typing import NamedTuple

import numpy as np

from jnbf.problem import Problem
from jnbf.sets import sample_box, sample_region

_RUNS, _MOST_STEPS, _PROBES, _LOOKAHEAD = 64, 200, 768, 3
_NUDGE = 1 / 16
"""As a share of a state's range."""


class Survey(NamedTuple):
    unit: np.ndarray
    """For each state and parameter, a length. Each is about as likely to change the next actions."""
    modes: np.ndarray
    """The states that take only whole values."""
    hull: np.ndarray
    """The two ends of a box round the simulations, with room to spare. It is flat along the modes."""


def sample_starts(problem: Problem, rng: np.random.Generator, count: int) -> np.ndarray:
    states = np.vstack(
        [sample_region(each, rng, count // len(problem.initial) + 1, 0.0) for each in problem.initial]
    )
    return np.hstack([states, sample_box(problem.parameters, rng, len(states), 0.0)])


def survey(problem: Problem, rng: np.random.Generator) -> Survey:
    controller, size = problem.open_loop.controller, problem.size
    assert controller is not None
    assert problem.steps is not None

    def following(points: np.ndarray) -> np.ndarray:
        return np.hstack([problem.fused_plant.path(points, 2)[:, -1], points[:, size:]])

    starts = sample_starts(problem, rng, _RUNS)
    sides, visited = (
        starts.shape[1],
        [np.hstack([starts, sample_box(problem.disturbances, rng, len(starts))])],
    )
    with np.errstate(all="ignore"):
        for _ in range(min(problem.steps, _MOST_STEPS)):
            states = visited[-1][:, :size]
            goes_on = problem.workspace.contains(states) & ~problem.in_target(states)
            points = following(visited[-1][goes_on])
            visited.append(points[(abs(points) < 1e100).all(axis=1)])
        points = np.vstack(visited)
        if not len(points):
            return Survey(np.ones(sides), np.zeros(0, int), np.zeros((2, sides)))
        ranges = np.ptp(points[:, :sides], axis=0)
        ranges = np.where(ranges > 0, ranges, 1.0)
        is_mode = (abs(points - np.round(points))[:, :sides] < 1e-9).all(axis=0)
        nudges = _NUDGE * (np.eye(sides, points.shape[1]) * ranges[:, None])[~is_mode]
        probes = rng.permutation(points)[:_PROBES]
        probes = np.vstack([probes, *(probes + nudge for nudge in nudges)])
        changes = np.zeros(len(nudges))
        for _ in range(_LOOKAHEAD):
            actions = controller.evaluate(probes).reshape(len(nudges) + 1, -1, controller.output_size)
            changes += (actions[1:] != actions[0]).any(axis=-1).sum(axis=-1)
            probes = following(probes)
    unit = np.ones(sides)
    unit[~is_mode] = ranges[~is_mode] / np.maximum((changes + 1) / (changes.max(initial=0) + 1), 1 / 16)
    middle = points[:, :sides].min(axis=0) + ranges / 2
    return Survey(unit, np.flatnonzero(is_mode), middle + np.outer([-0.65, 0.65], ranges * ~is_mode))

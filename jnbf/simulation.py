"""Simulating a batch of trajectories. It guides searches and draws pictures, and no proof rests on it.

A *start* is a state followed by the parameters.
"""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from jnbf.problem import Problem
from jnbf.sets import Box, sample_box


class Period(NamedTuple):
    """One period of a batch of trajectories."""

    path: np.ndarray
    """`[count, substeps, n]`: the states after each substep. A map has one."""
    ongoing: np.ndarray
    """Whether each run goes on: every sample so far is finite, in the workspace, and not in the target."""

    @property
    def states(self) -> np.ndarray:
        """At the sample that ends it."""
        return self.path[:, -1]


def paths(
    problem: Problem, starts: np.ndarray, disturbances: Iterable[np.ndarray], substeps: int = 1
) -> Iterator[np.ndarray]:
    """For each `[count, w]` array of disturbances, the states through one more period."""
    states, parameters = np.hsplit(starts, [problem.size])
    for held in disturbances:
        yield (path := problem.fused_plant.path(np.concatenate([states, parameters, held], axis=1), substeps))
        states = path[:, -1]


def roll_out(
    problem: Problem, starts: np.ndarray, disturbances: Iterable[np.ndarray], substeps: int = 1
) -> Iterator[Period]:
    """`paths`, with which runs go on. A run that has ended is still simulated."""
    ongoing = ~problem.in_target(starts[:, : problem.size])
    for path in paths(problem, starts, disturbances, substeps):
        states = path[:, -1]
        inside = problem.workspace.contains(states) & np.isfinite(states).all(axis=1)
        ongoing = ongoing & inside & ~problem.in_target(states)
        yield Period(path, ongoing)


def random_disturbances(
    box: Box, rng: np.random.Generator, count: int, steady_share: float = 0.5, face_share: float = 0.9
) -> Iterator[np.ndarray]:
    """Without end, and mostly extreme. A share of the rows never change, which often pushes furthest."""
    first = sample_box(box, rng, count, face_share)
    is_steady = np.diff(np.ceil(steady_share * np.arange(count + 1)))[:, None] > 0
    while True:
        yield np.where(is_steady, first, sample_box(box, rng, count, face_share)) if box.size else first


def substeps_for(problem: Problem, starts: np.ndarray, most: int, tolerance: float = 1e-4) -> int:
    """The Runge-Kutta steps that a period needs from these starts, for that relative error. 1 for a map."""
    held = np.tile(problem.disturbances.upper, (len(starts), 1))
    return problem.fused_plant.substeps_for(np.hstack([starts, held]), tolerance, most)

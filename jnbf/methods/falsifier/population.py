"""Near misses that are kept apart, so that the nearest does not crowd out the others.

Behind switches the distance to a violation has many basins, and the deepest is seldom the widest.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from jnbf.methods.falsifier.scenarios import is_initial
from jnbf.methods.falsifier.simulator import Rollouts, View
from jnbf.methods.falsifier.violations import Violation
from jnbf.problem import Clause, Problem

_MEMBERS, _LEADERS = 64, 8
_SPACING, _SHRINKING = 0.1, 0.9
"""The least distance between two members, as a share of the ranges; and its factor for each generation."""
_LARGEST_MOVE, _MOVE_RANGE, _MOVED_SHARE, _DRAWS = 0.2, 100.0, 0.6, 16


class Population:
    """Starts and their disturbances, the nearest to any violation first."""

    def __init__(self, problem: Problem, violations: Sequence[Violation]) -> None:
        self._problem, self._violations = problem, violations
        ends = np.array([end for each in problem.initial for end in each.box.times(problem.parameters)])
        self._lower, self._upper = ends.min(axis=0), ends.max(axis=0)
        self._members: list[tuple[float, np.ndarray, np.ndarray]] = []
        self._spacing = _SPACING
        self.records: list[float] = []
        """For each generation, the mean distance of its nearest few."""

    def __len__(self) -> int:
        return len(self._members)

    def note(self, rollouts: Rollouts, views: Mapping[Clause, View]) -> None:
        nearest = np.full(len(rollouts.starts), np.inf)
        for clause, region in self._violations:
            distances = np.where(views[clause].binding, region.distance(views[clause].states), np.inf)
            nearest = np.fmin(nearest, np.fmin.reduce(distances, axis=1, initial=np.inf))
        self._members += zip(nearest.tolist(), rollouts.starts, rollouts.disturbances, strict=True)

    def children(self, rng: np.random.Generator, count: int) -> tuple[np.ndarray, list[np.ndarray]]:
        """Up to so many new starts near the members, each with its parent's disturbances."""
        self._select()
        chosen = (len(self._members) * rng.random(_DRAWS * count) ** 2).astype(int)
        parents = np.array([start for _, start, _ in self._members])[chosen]
        sizes = (self._upper - self._lower) * _LARGEST_MOVE * _MOVE_RANGE ** -rng.random((len(chosen), 1))
        moves = sizes * rng.normal(size=parents.shape) * (rng.random(parents.shape) < _MOVED_SHARE)
        starts = np.clip(parents + moves, self._lower, self._upper)
        rows = np.flatnonzero(is_initial(self._problem, starts) & (starts != parents).any(axis=1))[:count]
        return starts[rows], [self._members[index][2] for index in chosen[rows]]

    def _select(self) -> None:
        ranked, self._members = sorted(self._members, key=lambda member: member[0]), []
        starts = np.array([start for _, start, _ in ranked])
        is_free = np.ones(len(ranked), bool)
        while is_free.any() and len(self._members) < _MEMBERS:
            self._members.append(ranked[best := int(is_free.argmax())])
            is_free &= (abs(starts - starts[best]) > self._spacing * (self._upper - self._lower)).any(axis=1)
        self._spacing *= _SHRINKING
        self.records.append(float(np.mean([distance for distance, _, _ in self._members[:_LEADERS]])))

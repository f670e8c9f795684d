"""The ways to break a requirement, and how far a trajectory is from each.

Distances are in units of the problem's extent, so that the states' own units do not matter.
"""

from typing import NamedTuple

import numpy as np

from jnbf.graph import GraphBuilder, fuse
from jnbf.problem import Clause, Problem
from jnbf.problem.vacuity import bounded_part
from jnbf.sets import Box, Region, project, sample_box

_PROBE = 1e-6
_SMALL = 0.02
"""A set is small along an axis if it spans less than this share of the extent."""


class Rows(NamedTuple):
    """Inequalities `excess <= 0` on states, by trajectory and then by row."""

    excess: np.ndarray
    slopes: np.ndarray
    """The gradient of each excess in the state."""
    room: np.ndarray
    """How far below 0 it is worth aiming."""


class ScaledSet:
    """A set that a state of a witness must be in."""

    def __init__(self, region: Region, extent: Box, rng: np.random.Generator) -> None:
        self.box, self._unit = region.box, extent.unit
        self._axes = np.flatnonzero(np.isfinite(self.box.lower) | np.isfinite(self.box.upper))
        self._where = None if region.graph is None else fuse(region.graph)
        self.inequalities = 0 if self._where is None else self._where.output_size
        self._scale = np.ones(self.inequalities)
        if self.inequalities:
            slopes = self.where_rows(sample_box(bounded_part(region.box, extent), rng, 64)).slopes
            steepness = np.nan_to_num(np.linalg.norm(slopes * self._unit, axis=2), posinf=0)
            typical = np.median(steepness, axis=0)
            self._scale = np.where(typical > 0, typical, np.where(steepness.any(0), steepness.max(0), 1.0))

    def distance(self, states: np.ndarray) -> np.ndarray:
        """0 in the set."""
        squared, (lower, upper) = np.zeros(states.shape[:-1]), self.box
        for i in self._axes:
            squared += ((states[..., i] - np.clip(states[..., i], lower[i], upper[i])) / self._unit[i]) ** 2
        if self.inequalities:
            squared += (np.maximum(self._where_excess(states), 0) ** 2).sum(axis=-1)
        return np.sqrt(squared)

    def depth(self, states: np.ndarray) -> np.ndarray:
        """How far inside the set each state is; negative outside."""
        excess = self._where_excess(states).max(axis=-1, initial=-np.inf)
        for i in self._axes:
            beyond = np.maximum(self.box.lower[i] - states[..., i], states[..., i] - self.box.upper[i])
            excess = np.maximum(excess, beyond / self._unit[i])
        return -excess

    def restore(self, states: np.ndarray) -> np.ndarray:
        """States of the box, moved back toward the inequalities."""
        return states if self._where is None else project(self._where, self.box, states, steps=4)

    def face_excess(self, states: np.ndarray) -> np.ndarray:
        """Along each axis, the distance beyond the box's nearer face."""
        return np.maximum(self.box.lower - states, states - self.box.upper) / self._unit

    def face_rows(self, states: np.ndarray) -> Rows:
        outward = np.where(self.box.lower - states > states - self.box.upper, -1, 1) / self._unit
        room = np.broadcast_to(self.box.radius / self._unit, states.shape)
        return Rows(self.face_excess(states), outward[..., None] * np.eye(self.box.size), room)

    def where_rows(self, states: np.ndarray) -> Rows:
        # Central differences, since this is too little work to be worth compiling.
        probes = _PROBE * np.diag(self._unit)
        rise = self._where_excess(states[:, None] + probes) - self._where_excess(states[:, None] - probes)
        excess = self._where_excess(states)
        return Rows(excess, rise.swapaxes(1, 2) / (2 * _PROBE * self._unit), np.full(excess.shape, np.inf))

    def _where_excess(self, states: np.ndarray) -> np.ndarray:
        if self._where is None:
            return states[..., :0]
        values = self._where.evaluate(states.reshape(-1, self.box.size))
        return values.reshape(*states.shape[:-1], self.inequalities) / self._scale


class MissedTarget:
    """The runs that never reach the target. Its methods take all of a run's samples, `[..., count, n]`."""

    def __init__(self, problem: Problem, rng: np.random.Generator) -> None:
        self._parts = [ScaledSet(region, problem.extent, rng) for region in problem.target]

    def distance(self, samples: np.ndarray) -> np.ndarray:
        """It falls as a run reaches the target later, or enters it less deeply."""
        return np.fmax(self._depths(samples), 0).sum(axis=-1)

    def depth(self, samples: np.ndarray) -> np.ndarray:
        """How far the nearest sample stays from the target; negative if one is inside."""
        return -self._depths(samples).max(axis=-1)

    def _depths(self, samples: np.ndarray) -> np.ndarray:
        return np.max([part.depth(samples) for part in self._parts], axis=0)


class Violation(NamedTuple):
    """One way to break a requirement: to be in `region` at some time of its window."""

    clause: Clause
    region: ScaledSet | MissedTarget


def clauses_of(problem: Problem) -> list[Clause]:
    """The requirements that a finite trajectory can break. A target with no deadline is not one."""
    return [*problem.clauses, *filter(None, [problem.deadline])]


def violations_of(problem: Problem, rng: np.random.Generator, thorough: bool = False) -> list[Violation]:
    """A missed deadline, each unsafe set, and what is beyond each face and inequality of the other sets."""
    violations = [Violation(problem.deadline, MissedTarget(problem, rng))] if problem.deadline else []
    for clause in problem.clauses:
        regions = [clause.region] if clause.kind == "unsafe" else _complement(clause.region)
        if thorough and clause.kind == "unsafe":
            regions += filter(None, [_boxed_in(clause.region, problem.extent, rng)])
        violations += [Violation(clause, ScaledSet(region, problem.extent, rng)) for region in regions]
    return violations


def _complement(region: Region) -> list[Region]:
    """Regions whose union is all that is outside this one, but for the edges of its inequalities."""
    (lower, upper), graph, size = region.box, region.graph, region.box.size
    everywhere, regions = Box.everywhere(size), []
    for i, axis in enumerate(np.eye(size, dtype=bool)):
        if lower[i] > -np.inf:
            regions.append(
                Region(Box(everywhere.lower, np.where(axis, np.nextafter(lower, -np.inf), np.inf)))
            )
        if upper[i] < np.inf:
            regions.append(
                Region(Box(np.where(axis, np.nextafter(upper, np.inf), -np.inf), everywhere.upper))
            )
    if graph is not None:
        for row in np.eye(graph.output_size):
            builder = GraphBuilder(size)
            builder.linear({builder.apply(graph, 0): -row[None]})
            regions.append(Region(everywhere, builder.build()))
    return regions


def _boxed_in(region: Region, extent: Box, rng: np.random.Generator) -> Region | None:
    """A small disc is one inequality, which gives a step no hold on each axis. A box around it does."""
    if region.graph is None:
        return None
    box = bounded_part(region.box, extent)
    points = project(region.graph, box, sample_box(box, rng, 64), steps=400)
    points = points[region.contains(points)]
    if len(points) < 2:
        return None
    lower, upper = points.min(axis=0), points.max(axis=0)
    small, slack = upper - lower < 2 * _SMALL * extent.radius, (upper - lower) / 4
    lower = np.where(small, np.maximum(lower - slack, region.box.lower), region.box.lower)
    upper = np.where(small, np.minimum(upper + slack, region.box.upper), region.box.upper)
    return Region(Box(lower, upper), region.where) if small.any() else None

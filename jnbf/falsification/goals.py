"""Distances to sets, in units of the workspace, so that the states' own units do not matter."""

from typing import NamedTuple

import numpy as np

from jnbf.graph import fuse
from jnbf.problem import Problem
from jnbf.sets import Box, Region, project, sample_box

_PROBE = 1e-6
_SMALL = 0.02
"""A set is small along an axis if it spans less than this share of the workspace."""


class Rows(NamedTuple):
    """Inequalities `excess <= 0` on states, by trajectory and then by row."""

    excess: np.ndarray
    slopes: np.ndarray
    """The gradient of each excess in the state."""
    room: np.ndarray
    """How far below 0 it is worth aiming."""


class Goal:
    """A set that a state of a witness must be in."""

    def __init__(self, region: Region, workspace: Box, rng: np.random.Generator) -> None:
        self.box, self._workspace = region.box, workspace
        self._unit = np.where(workspace.radius > 0, workspace.radius, 1.0)
        self._where = None if region.graph is None else fuse(region.graph)
        self.inequalities = 0 if self._where is None else self._where.output_size
        self._scale = np.ones(self.inequalities)
        if self.inequalities:
            slopes = self.where_rows(sample_box(region.box, rng, 64)).slopes
            steepness = np.nan_to_num(np.linalg.norm(slopes * self._unit, axis=2), posinf=0)
            typical = np.median(steepness, axis=0)
            self._scale = np.where(typical > 0, typical, np.where(steepness.any(0), steepness.max(0), 1.0))

    def distance(self, states: np.ndarray) -> np.ndarray:
        """0 in the set. Faces that the set shares with the workspace are left out, for speed."""
        squared = np.zeros(states.shape[:-1])
        (lower, upper), (floor, ceiling) = self.box, self._workspace
        for i in np.flatnonzero((lower > floor) | (upper < ceiling)):
            squared += ((states[..., i] - np.clip(states[..., i], lower[i], upper[i])) / self._unit[i]) ** 2
        if self.inequalities:
            squared += (np.maximum(self._where_excess(states), 0) ** 2).sum(axis=-1)
        return np.sqrt(squared)

    def depth(self, states: np.ndarray) -> np.ndarray:
        """How far inside the set each state is; negative outside."""
        return -np.concatenate([self.face_excess(states), self._where_excess(states)], axis=-1).max(axis=-1)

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
        return states[..., :0] if self._where is None else self._where.evaluate(states) / self._scale


def unsafe_regions(problem: Problem, rng: np.random.Generator) -> list[Region]:
    """The parts of the unsafe set and, with `stay`, the half-space beyond each face of the workspace."""
    regions = list(problem.unsafe)
    regions += filter(None, (_boxed_in(region, problem.workspace, rng) for region in problem.unsafe))
    for axis in np.eye(problem.size, dtype=bool) if problem.stay else ():
        below, above = (
            np.nextafter(problem.workspace.lower, -np.inf),
            np.nextafter(problem.workspace.upper, np.inf),
        )
        everywhere = np.full(problem.size, np.inf)
        regions.append(Region(Box(-everywhere, np.where(axis, below, np.inf))))
        regions.append(Region(Box(np.where(axis, above, -np.inf), everywhere)))
    return regions


def _boxed_in(region: Region, workspace: Box, rng: np.random.Generator) -> Region | None:
    """A small disc is one inequality, which gives a step no hold on each axis. A box around it does."""
    if region.graph is None:
        return None
    points = project(region.graph, region.box, sample_box(region.box, rng, 64), steps=400)
    points = points[region.contains(points)]
    if len(points) < 2:
        return None
    lower, upper = points.min(axis=0), points.max(axis=0)
    small, slack = upper - lower < 2 * _SMALL * workspace.radius, (upper - lower) / 4
    lower = np.where(small, np.maximum(lower - slack, region.box.lower), region.box.lower)
    upper = np.where(small, np.minimum(upper + slack, region.box.upper), region.box.upper)
    return Region(Box(lower, upper), region.where) if small.any() else None

"""Rounds that halve the most promising open cells, follow the halves, and keep those that land."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jnbf.certificates.region.cells import MOST_DEPTH, Cells
from jnbf.certificates.region.following import Follower, is_timeless
from jnbf.certificates.region.induction import Induction
from jnbf.methods.region.fixed_point import Sightings, Watch
from jnbf.methods.region.scouting import Scout
from jnbf.problem import Problem
from jnbf.reachability.batches import join, take
from jnbf.sets import Box

_FEWEST_CUTS, _MOST_CUTS, _MOST_NUMBERS = 64, 2048, 2**23
_FIRST_WORK = 50_000
"""The steps of cells that an early round may take."""
_FIRST_CELLS = 256
"""Where cells land in each other, a step of fewer would cost nearly as much."""
_PROBES = 4
"""The simulated runs from a cell's corners. It is followed only if all are safe."""
_NARROWEST = 2.0**-20
_ASIDE = 0.02
"""What a volume is worth if no run from it was safe, or if it is outside the sets that are searched."""


class _Notes(NamedTuple):
    """What is known of each node."""

    worth: np.ndarray
    """Its share of the volume that is searched."""
    is_new: np.ndarray
    hope: np.ndarray
    """The share of its runs that were safe."""
    needs: np.ndarray
    """The steps that those took to reach a kept cell."""
    lasted: np.ndarray
    """The steps for which its bounds, or else its parent's, kept the requirements."""
    axis: np.ndarray
    """Where to halve it."""
    rests_until: np.ndarray
    """A round before which it is not halved."""


class Refinement:
    """`searched` are the boxes whose volume counts. All the kept `cells` are proved."""

    def __init__(
        self,
        problem: Problem,
        box: Box,
        searched: list[Box],
        scout: Scout,
        rng: np.random.Generator,
        check_time: Callable[[], object],
    ) -> None:
        self._searched, self._scout, self._rng, self._check_time = searched, scout, rng, check_time
        self.induction = Induction(problem, box, check_time)
        self._follower = Follower(problem, box.unit, check_time)
        # Runs come to rest along a few directions, but their bounds need cells on every side.
        blur = 10 ** rng.uniform(-4, -1.5, (len(scout.visits), 1)) * rng.normal(size=scout.visits.shape)
        visits = scout.visits + blur * box.radius
        self._visits = visits[box.contains(visits) & is_timeless(problem)]
        self._seen = Sightings(np.zeros(0, int), *np.zeros((2, 0, box.size)))
        self._notes = self._blank_notes(self.cells, 0)
        self._first_cells = _FIRST_CELLS if is_timeless(problem) else 1
        self.steps, self.rounds, self.work = scout.steps, 0, 0
        """`work` counts the steps of cells."""

    @property
    def cells(self) -> Cells:
        return self.induction.cells

    def shares(self) -> tuple[float, float]:
        """Roughly, of the volume searched: what is proved, and what is open but safe in simulation."""
        cells, notes = self.cells, take(self._notes, slice(len(self.cells.kept)))
        return notes.worth[cells.kept].sum(), (notes.worth * notes.hope)[cells.is_open].sum()

    def restore(self, cells: Cells, steps: int) -> None:
        """Go on from saved cells, of which only those that are proved again are kept."""
        self.steps, self._notes = max(self.steps, steps), self._blank_notes(cells, 0)
        self._admit(cells)

    def advance(self) -> bool:
        """One round. False if no cell can be halved, or memory allows no more."""
        cells, self.rounds = self.cells, self.rounds + 1
        while cells.is_open.sum() < self._first_cells and self.rounds == 1 and not cells.kept.any():
            nodes = np.flatnonzero(cells.is_open)
            cells = cells.halved(nodes, _widest(cells, nodes))
            self._notes = self._blank_notes(cells, 0)
        if not self._notes.is_new[cells.is_open].any():
            if cells.kept.size * (cells.box.size + 4) > _MOST_NUMBERS or not len(chosen := self._chosen()):
                return False
            cells = cells.halved(chosen, self._notes.axis[chosen])
            halves = self._blank_notes(cells, len(self._notes.worth))
            self._notes = join([self._notes, halves._replace(lasted=self._notes.lasted[chosen].repeat(2))])
        new = np.flatnonzero(self._notes.is_new & cells.is_open)
        new = new[np.argsort(-cells.volumes[new], kind="stable")[: 2 * _MOST_CUTS]]
        self._admit(self._landed(cells, self._hopeful(cells, new)))
        return True

    def _admit(self, cells: Cells) -> None:
        while len(failed := self.induction.admit(cells, self.steps)):
            cells = cells.keeping(cells.kept & ~np.isin(np.arange(len(cells.kept)), failed))

    def _blank_notes(self, cells: Cells, first: int) -> _Notes:
        lower, upper = (end[first:] for end in cells.ends)
        worth = np.zeros(count := len(lower))
        for box in self._searched:
            overlap = np.minimum(upper, box.upper) / 2 - np.maximum(lower, box.lower) / 2
            shares = np.where(box.radius > 0, np.maximum(overlap, 0) / box.unit, overlap >= 0)
            worth += shares.prod(axis=1) / len(self._searched)
        return _Notes(worth, np.ones(count, bool), np.ones(count), *np.zeros((4, count), int))

    def _chosen(self) -> np.ndarray:
        """The open cells that are most worth halving: large, nearly proved, or on the way of many runs."""
        cells, (lower, upper), size = self.cells, self.cells.ends, self.cells.box.size
        nodes = np.flatnonzero(cells.is_open)
        notes, volumes = take(self._notes, nodes), cells.volumes[nodes]
        visits = np.bincount(cells.locate(self._visits), minlength=len(cells.kept))[nodes]
        traffic = visits / max(len(self._visits), 1) * volumes ** (1 / size)
        # To last longer, every side must shrink.
        nearness = np.minimum((notes.lasted + 1) / (notes.needs + 1), 1) ** size
        value = (notes.worth + _ASIDE * volumes) * (notes.hope + _ASIDE) * nearness + traffic
        widths = upper[nodes, notes.axis] / 2 - lower[nodes, notes.axis] / 2
        is_ready = (widths > _NARROWEST * cells.box.radius[notes.axis]) & (volumes > 2.0 ** (8 - MOST_DEPTH))
        if (is_awake := is_ready & (notes.rests_until <= self.rounds)).any():
            is_ready = is_awake
        # Until some cells are kept, none can land early.
        affordable = 2 * cells.kept.sum() + max(self.work // 4, _FIRST_WORK) // (2 * self.steps)
        count = int(np.clip(min(len(nodes) // 3, affordable), _FEWEST_CUTS, _MOST_CUTS))
        return nodes[is_ready][np.argsort(-value[is_ready], kind="stable")[:count]]

    def _hopeful(self, cells: Cells, new: np.ndarray) -> np.ndarray:
        """Those of some new cells from whose corners no run fails."""
        notes, (lower, upper) = self._notes, (end[new] for end in cells.ends)
        corners = self._rng.random((_PROBES // 2, *lower.shape)) < 0.5
        probes = np.where(np.vstack([corners, ~corners]), lower, upper).reshape(-1, cells.box.size)
        is_safe, steps = (each.reshape(_PROBES, -1) for each in self._scout.run(probes, cells))
        notes.is_new[new], notes.hope[new] = False, is_safe.mean(axis=0)
        notes.needs[new] = np.where(is_safe.any(axis=0), (steps * is_safe).max(axis=0), self.steps)
        notes.axis[new] = _widest(cells, new)
        return new[is_safe.all(axis=0)]

    def _landed(self, cells: Cells, new: np.ndarray) -> Cells:
        """With those cells kept that land, when some new ones are followed."""
        boxes = Box(*(end[new] for end in cells.ends))
        watch = Watch(cells, new, self._seen, self.steps, self._check_time)
        if len(new):
            followed = self._follower.follow(boxes, self.steps, watch)
            self.work += int(followed.steps.sum()) + len(new)
            widths, notes = boxes.radius / cells.box.unit, self._notes
            shares = widths / np.maximum(widths.sum(axis=1, keepdims=True), 1e-300)
            notes.axis[new] = ((followed.blame + shares) * (widths > _NARROWEST)).argmax(axis=1)
            notes.lasted[new] = followed.steps
            # A cell that has shrunk and come to rest only waits for those at its end to be kept.
            has_rested = watch.has_stalled | (followed.steps == self.steps)
            is_waiting = has_rested & (watch.widths <= widths / 4).all(axis=1)
            notes.rests_until[new[is_waiting]] = self.rounds + 2 * cells.box.size
            watch.keep(new[followed.is_settled & ~watch.has_stalled])
        watch.close_the_loops()
        self._seen = watch.seen
        return watch.cells


def _widest(cells: Cells, nodes: np.ndarray) -> np.ndarray:
    lower, upper = (end[nodes] for end in cells.ends)
    return ((upper - lower) / cells.box.unit).argmax(axis=1)

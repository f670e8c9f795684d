"""Cells that vouch for each other: the greatest set in which each has some step that lands in the set."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jnbf.certificates.region.cells import Cells
from jnbf.reachability.batches import join, take

_MOST_SIGHTINGS = 2**16
_STALLED = 0.1
"""A set has stalled if its faces move by less than this share of its width, while its steps double."""


class Sightings(NamedTuple):
    """Rows of a cell, and a box that holds it at some sample, up to which it has kept the requirements."""

    cell: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


class Watch:
    """Tells a `Follower` which sets of the `new` cells need go no further, and remembers the others."""

    def __init__(
        self, cells: Cells, new: np.ndarray, seen: Sightings, steps: int, check_time: Callable[[], object]
    ) -> None:
        self.cells, self.seen, self._new, self._steps, self._check_time = cells, seen, new, steps, check_time
        self._earlier = np.stack([end[new] for end in cells.ends])
        self._first_widths = self._earlier[1] - self._earlier[0]
        self.widths = np.full_like(self._first_widths, np.inf)
        """The last half-widths, in the box's."""
        self.has_stalled, self._recent = np.zeros(len(new), bool), list[Sightings]()

    def __call__(self, step: int, starts: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
        has_landed = self.cells.holds(lower, upper)
        rows, *ends = _hulls(take(Sightings(starts, lower, upper), ~has_landed))
        self._recent.append(Sightings(self._new[rows], *ends))
        self.widths[rows] = (ends[1] - ends[0]) / 2 / self.cells.box.unit
        if step.bit_count() == 1:
            scale = np.maximum(ends[1] - ends[0], self._first_widths[rows] / 32)
            has_moved = (abs(ends - self._earlier[:, rows]) > _STALLED * scale).any(axis=(0, 2))
            self._earlier[:, rows], self.has_stalled[rows] = ends, ~has_moved & (8 * step >= self._steps)
            if step >= 16:
                self._close(take(seen := join(self._recent), self.cells.is_open[seen.cell]))
        return has_landed | self.has_stalled[starts] | self.cells.kept[self._new[starts]]

    def keep(self, nodes: np.ndarray) -> None:
        if len(nodes):
            self.cells = self.cells.keeping(self.cells.kept | np.isin(np.arange(len(self.cells.kept)), nodes))

    def close_the_loops(self) -> None:
        """Keep the greatest fixed point of all that has been seen lately."""
        seen = join([self.seen, *self._recent])
        self.seen = take(seen, np.flatnonzero(self.cells.is_open[seen.cell])[-_MOST_SIGHTINGS:])
        self._close(self.seen)

    def _close(self, seen: Sightings) -> None:
        self.keep(greatest_fixed_point(self.cells, seen, self._check_time))


def _hulls(seen: Sightings) -> Sightings:
    """One box for each cell, round all its branches."""
    seen = take(seen, np.argsort(seen.cell, kind="stable"))
    cells, first = np.unique(seen.cell, return_index=True)
    return Sightings(cells, np.minimum.reduceat(seen.lower, first), np.maximum.reduceat(seen.upper, first))


def greatest_fixed_point(cells: Cells, seen: Sightings, check_time: Callable[[], object]) -> np.ndarray:
    """The cells that may join the kept ones. Each relies on one box, and on its next when that fails."""
    order = np.argsort(seen.cell, kind="stable")
    members, first, counts = np.unique(seen.cell[order], return_index=True, return_counts=True)
    is_alive = cells.kept.copy()
    is_alive[members] = True
    left, is_stale = counts.copy(), np.ones(len(members), bool)
    users, needed = np.zeros((2, 0), int)
    barred, deaths = cells.throughout(~is_alive), 0
    while is_stale.any():
        check_time()
        dying = members[is_stale & (left == 0)]
        is_alive[dying], barred[dying] = False, True
        if (deaths := deaths + len(dying)) > len(members) / 8:
            barred, deaths = cells.throughout(~is_alive), 0
        users, needed = users[~is_stale[users]], needed[~is_stale[users]]
        trying = np.flatnonzero(is_stale & (left > 0))
        left[trying] -= 1
        rows = order[first[trying] + left[trying]]
        avoids, boxes, nodes = cells.cover(seen.lower[rows], seen.upper[rows], barred)
        users = np.append(users, trying[boxes[avoids[boxes]]])
        needed = np.append(needed, nodes[avoids[boxes]])
        is_stale[:] = False
        is_stale[trying[~avoids]] = is_stale[users[~is_alive[needed]]] = True
    return members[is_alive[members]]

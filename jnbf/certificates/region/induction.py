"""Prove that kept cells are safe starts: each keeps the requirements until it is back in the kept cells.

That takes a period or more, so by induction they are kept for ever. Where time matters, no cell lands: each
is followed to the horizon or the target.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from jnbf.certificates import theorem
from jnbf.certificates.findings import Finding, Unproved
from jnbf.certificates.region.cells import Cells
from jnbf.certificates.region.following import Follower, landing_in
from jnbf.problem import Problem
from jnbf.sets import Box

_CELLS_AT_ONCE = 8192


class Induction:
    """The cells of a box that are proved so far. They only grow."""

    def __init__(self, problem: Problem, box: Box, check_time: Callable[[], object]) -> None:
        if box.size != problem.size or not problem.workspace.contains(np.stack(tuple(box))).all():
            raise Unproved("the region's box is not within the workspace")
        self._follower = Follower(problem, box.unit, check_time)
        self._cells = Cells(box, np.zeros(0, int), np.zeros(0, int), np.zeros(1, bool))

    @property
    def cells(self) -> Cells:
        return self._cells

    def admit(self, cells: Cells, steps: int, report: Callable[[float], None] | None = None) -> np.ndarray:
        """The kept cells that do not land within `steps`. Only if there is none does `cells` count as proved.

        `report` is told the share of the new cells that has been followed.
        """
        old, (lower, upper) = self._cells, cells.ends
        known = np.flatnonzero(old.kept)
        if not (
            np.array_equal(tuple(cells.box), tuple(old.box))
            and np.array_equal(cells.parents[: len(old.parents)], old.parents)
            and np.array_equal(cells.axes[: len(old.axes)], old.axes)
            and cells.kept[known].all()
        ):
            raise Unproved("the new cells do not include those that were proved")
        new = np.setdiff1d(np.flatnonzero(cells.kept), known)
        is_settled = np.zeros(len(new), bool)
        for start in range(0, len(new), _CELLS_AT_ONCE):
            if report is not None:
                report(start / len(new))
            part = slice(start, start + _CELLS_AT_ONCE)
            boxes = Box(lower[new[part]], upper[new[part]])
            is_settled[part] = self._follower.follow(boxes, steps, landing_in(cells))[0]
        if is_settled.all():
            self._cells = cells
        return new[~is_settled]

    def conclude(self, region: Any) -> Finding:
        """The verdict on a `SafeRegion`. It is about the starts in that, and not about the initial set."""
        if region.cells is not self._cells or not self._cells.kept.any():
            raise Unproved("the region is empty, or is not the one that was proved")
        if not self._cells.holds(*region.monitor).all():
            raise Unproved("a box of the monitor is not within the region")
        count = int(self._cells.kept.sum())
        basis = f"The proof follows {count:,} cell{'s' * (count != 1)}."
        return theorem.certified(self._follower.problem, basis, certificate=region)

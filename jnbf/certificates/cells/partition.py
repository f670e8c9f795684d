"""All of space, cut into cells by halving one cell at a time."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from jnbf.certificates.findings import Unproved

MOST_DEPTH = 256


@dataclass(frozen=True, eq=False)
class Partition:
    """Cell 0 is all of space. Cut k divides the cell `parents[k]` into the cells 2k + 1 and 2k + 2.

    The first is at or below `levels[k]` along `axes[k]`, and the second at or above it.
    """

    sides: int
    parents: np.ndarray
    axes: np.ndarray
    levels: np.ndarray

    def __post_init__(self) -> None:
        order = np.arange(len(self.parents))
        is_tree = (self.parents >= 0) & (self.parents <= 2 * order)
        is_valid = is_tree & (self.axes >= 0) & (self.axes < self.sides) & np.isfinite(self.levels)
        if not is_valid.all() or np.bincount(self.parents, minlength=1).max() > 1:
            raise Unproved("each cut must divide an earlier cell that is still whole, at a finite level")

    @classmethod
    def whole(cls, sides: int) -> "Partition":
        return cls(sides, np.zeros(0, int), np.zeros(0, int), np.zeros(0))

    @property
    def size(self) -> int:
        """The number of cells, those that are divided included."""
        return 2 * len(self.parents) + 1

    def divided(self, cells: np.ndarray, axes: np.ndarray, levels: np.ndarray) -> "Partition":
        old, new = (self.parents, self.axes, self.levels), (cells, axes, levels)
        return Partition(self.sides, *map(np.append, old, new))

    @cached_property
    def _cuts(self) -> np.ndarray:
        """For each cell, the cut that divides it, or -1."""
        cuts = np.full(self.size, -1)
        cuts[self.parents] = np.arange(len(self.parents))
        return cuts

    @property
    def boxes(self) -> np.ndarray:
        """`[cells, 2, sides]`: the lower and the upper ends."""
        return self._descent[0]

    @property
    def depth(self) -> int:
        """The most cuts that lead to one cell."""
        return self._descent[1]

    @cached_property
    def _descent(self) -> tuple[np.ndarray, int]:
        boxes, cells = np.full((self.size, 2, self.sides), np.nan), np.zeros(1, int)
        boxes[0] = [[-np.inf], [np.inf]]
        for depth in range(MOST_DEPTH):
            cuts = self._cuts[cells]
            if not len(cuts := cuts[cuts >= 0]):
                return boxes, depth
            below, above, axes, levels = 2 * cuts + 1, 2 * cuts + 2, self.axes[cuts], self.levels[cuts]
            boxes[below] = boxes[above] = boxes[self.parents[cuts]]
            boxes[below, 1, axes] = np.minimum(boxes[below, 1, axes], levels)
            boxes[above, 0, axes] = np.maximum(boxes[above, 0, axes], levels)
            cells = np.append(below, above)
        raise Unproved(f"a cell has been divided {MOST_DEPTH} times")

    def meetings(self, boxes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Pairs of a box and an undivided cell. Each box is covered by its cells."""
        lower, upper = boxes[:, 0].ravel(), boxes[:, 1].ravel()
        rows, cells = np.arange(len(boxes)), np.zeros(len(boxes), int)
        found = [(rows[:0], cells[:0])]
        while len(rows):
            cuts = self._cuts[cells]
            if (ends := cuts < 0).any():
                found.append((rows[ends], cells[ends]))
                rows, cuts = rows[~ends], cuts[~ends]
            places, levels = rows * self.sides + self.axes[cuts], self.levels[cuts]
            # The cells are closed, so a box that only touches a cut needs just one side of it.
            is_above = upper[places] > levels
            both = np.flatnonzero(is_above & (lower[places] < levels))
            rows = np.concatenate([rows, rows[both]])
            cells = np.concatenate([2 * cuts + 1 + is_above, 2 * cuts[both] + 1])
        rows, cells = (np.concatenate(parts) for parts in zip(*found, strict=True))
        return rows, cells

    def clipped(self, boxes: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """The part of each box in a cell that it meets."""
        ends = self.boxes[cells]
        return np.clip(boxes, ends[:, :1], ends[:, 1:])

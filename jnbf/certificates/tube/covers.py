"""A set, and the pieces that it is cut into. The sides of a piece are n coordinates, then the parameters."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jnbf.precision import UNDERFLOW
from jnbf.reachability.batches import join
from jnbf.reachability.frames import Frame
from jnbf.reachability.stepping import accuracy_of
from jnbf.reachability.zonotope import Zonotope
from jnbf.sets import Box

FINEST_PRECISION = 7
_HOLES_AT_ONCE = 512


class Pieces(NamedTuple):
    """Boxes, as rows."""

    lower: np.ndarray
    upper: np.ndarray
    precision: np.ndarray
    """Each level makes the error allowed to a flow's steps 16 times smaller, or halves a local model's."""
    cover: np.ndarray
    """Which set it is a piece of."""
    depth: np.ndarray
    """For the search: how often it has been halved or made more precise."""
    is_probe: np.ndarray
    """Whether it is one point, followed only to learn whether smaller pieces could help."""

    @classmethod
    def of(
        cls, lower: np.ndarray, upper: np.ndarray, cover: int, precision: np.ndarray | int = 0
    ) -> "Pieces":
        zeros = np.zeros(len(lower), np.int32)
        return cls(lower, upper, zeros + precision, zeros + cover, zeros, zeros.astype(bool))

    @property
    def middle(self) -> np.ndarray:
        return self.lower / 2 + self.upper / 2

    @property
    def accuracy(self) -> np.ndarray:
        return accuracy_of(self.precision)

    def relative_widths(self, box: Box) -> np.ndarray:
        """Each side as a share of the box's. A side that is flat there counts as whole."""
        return np.where(box.radius > 0, (self.upper / 2 - self.lower / 2) / box.unit, 1.0)


@dataclass(frozen=True, eq=False)
class Cover:
    """A box, in the states' own coordinates or in a frame, with pieces that are meant to cover it."""

    box: Box
    pieces: Pieces
    frame: Frame | None = None
    holes: Pieces | None = None
    """Parts of the box that a recurrent set leaves out. They stand in for pieces."""

    def __post_init__(self) -> None:
        # A proof may rely on this set, so it must not change afterwards.
        for array in (
            *self.box,
            *(self.holes or ()),
            *((self.frame.center, self.frame.axes) if self.frame else ()),
        ):
            array.flags.writeable = False

    def is_same_set(self, other: "Cover") -> bool:
        return self.box is other.box and self.frame is other.frame and self.holes is other.holes

    @classmethod
    def whole(cls, box: Box, frame: Frame | None = None) -> "Cover":
        return cls(box, Pieces.of(box.lower[None], box.upper[None], 0), frame)

    def sets(self, pieces: Pieces, rows: int | None = None) -> Zonotope:
        """Pieces of it, as sets of states and parameters."""
        sets = Zonotope.of_box(pieces.lower, pieces.upper, rows)
        return sets if self.frame is None else self.frame.states(sets)

    def gap(self) -> Box | None:
        """A part of the box that the pieces are not proved to cover. They must have been made by halving."""
        lower, upper, *_ = self.pieces if self.holes is None else join([self.pieces, self.holes])
        waiting = [(self.box.lower, self.box.upper, np.arange(len(lower)))]
        while waiting:
            low, high, rows = waiting.pop()
            lows, highs, middle = lower[rows], upper[rows], low / 2 + high / 2
            if ((lows <= low) & (highs >= high)).all(axis=-1).any():
                continue
            is_cut = ~((lows < middle) & (highs > middle)).any(axis=0) & (low < middle) & (middle < high)
            if not len(rows) or not is_cut.any():
                return Box(low, high)
            side = np.arange(len(low)) == is_cut.argmax()
            is_below = highs[:, side][:, 0] <= middle[side]
            waiting.append((low, np.where(side, middle, high), rows[is_below]))
            waiting.append((np.where(side, middle, low), high, rows[~is_below]))
        return None


def meets(lower: np.ndarray, upper: np.ndarray, holes: Pieces) -> np.ndarray:
    """Whether each box may touch a hole, in as many sides as the boxes have."""
    found = np.zeros(len(lower), bool)
    for start in range(0, len(holes.lower), _HOLES_AT_ONCE):
        rows, part = np.flatnonzero(~found), slice(start, start + _HOLES_AT_ONCE)
        is_apart = np.zeros((len(rows), len(holes.lower[part])), bool)
        for side in range(lower.shape[-1]):
            is_apart |= lower[rows, side, None] > holes.upper[part, side]
            is_apart |= upper[rows, side, None] < holes.lower[part, side]
        found[rows] = ~is_apart.all(axis=-1)
    return found


def landings(covers: Sequence[Cover], sets: Zonotope, size: int) -> tuple[np.ndarray, np.ndarray]:
    """`[sets, covers]`: whether each set is in each cover, and how far it extends, in the cover's widths."""
    ranges = {frame: frame.ranges(sets) for frame in {cover.frame for cover in covers} if frame is not None}
    inside, reaches = [], []
    for cover in covers:
        lower, upper = (
            (sets.lower[:, :size], sets.upper[:, :size]) if cover.frame is None else ranges[cover.frame]
        )
        least, most = cover.box.lower[:size], cover.box.upper[:size]
        inside.append(rows := ((lower >= least) & (upper <= most)).all(axis=-1))
        if cover.holes is not None:
            ends = (
                np.hstack([each, whole[:, size:]])[rows]
                for each, whole in ((lower, sets.lower), (upper, sets.upper))
            )
            rows[rows] = ~meets(next(ends), next(ends), cover.holes)
        reaches.append((np.maximum(upper - least, most - lower) / (most - least + UNDERFLOW)).max(axis=-1))
    return np.stack(inside, axis=-1), np.stack(reaches, axis=-1)

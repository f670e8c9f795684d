"""A recurrent set of any shape: a box, less the holes from which pieces do not come back.

It serves a loop of few states that chatters, cycles or is shaken, where no parallelotope recurs.
"""

from dataclasses import replace

import numpy as np

from jnbf.certificates.tube.covers import Cover, Pieces, meets
from jnbf.methods.tube.subdivision import Subdivision
from jnbf.methods.tube.task import ReachTask
from jnbf.methods.tube.turns import Pausing, Turns
from jnbf.reachability.batches import join, take
from jnbf.sets import Box

MOST_SIDES = 6
_LEVELS = 3


class Carving:
    """Halve the pieces that fail, make holes of the smallest, and follow again those that came near one."""

    def __init__(self, task: ReachTask, box: Box, turns: Turns) -> None:
        self._task, self._turns = task, turns
        self._cover = Cover.whole(box)
        first, gain = min(4 * box.size, 14), min(box.size, 2)
        self._depths = [first + gain * level for level in range(_LEVELS)] if box.size <= MOST_SIDES else []
        self._current: Subdivision | None = None
        self._resting: list[tuple[Pieces, np.ndarray]] = []
        """Settled pieces that are not in this pass, with the boxes that they reached."""

    @property
    def is_exhausted(self) -> bool:
        return not self._depths

    def work(self, effort: float) -> Pausing[Subdivision | None]:
        """Go on, until a pass over all pieces has made no hole, which proves the set. It gives that pass."""
        while self._depths and effort > 0:
            current = self._current = self._current or self._pass(self._cover.pieces)
            before = current.effort
            while current.is_busy and current.effort < before + effort:
                yield from self._turns.advance(current)
            effort -= current.effort - before
            if current.impasse is not None:
                self._depths = []
            elif not current.is_busy and self._ends_with(current):
                return current
        return None

    def _pass(self, pieces: Pieces) -> Subdivision:
        cover = replace(self._cover, pieces=pieces)
        task = replace(self._task, covers=[cover], landing_sets=[cover], is_recurrent=True, instants=2)
        return Subdivision(task, self._depths[0], makes_holes=True)

    def _ends_with(self, current: Subdivision) -> bool:
        """Set up the next pass. It gives whether this one was the proof."""
        tally, is_whole = current.tallies[0], not self._resting
        settled = [*self._resting, *tally.reached]
        self._current, self._resting = None, []
        if tally.holes:
            new = join(tally.holes)
            self._cover = replace(
                self._cover, holes=new if self._cover.holes is None else join([self._cover.holes, new])
            )
        if not settled or (is_whole and not tally.holes):
            # The next level gives the holes another try, in smaller pieces.
            parts = [pieces for pieces, _ in settled] + [
                each for each in [self._cover.holes] if each is not None
            ]
            self._depths = self._depths[1:] if self._cover.holes is not None else []
            self._cover = Cover(self._cover.box, join(parts))
            return bool(settled)
        pieces, reached = join(settled)
        self._cover, size = replace(self._cover, pieces=pieces), self._task.problem.size
        if tally.holes and (is_near := meets(reached[:, :size], -reached[:, size:], new)).any():
            self._resting = [take((pieces, reached), ~is_near)] if not is_near.all() else []
            self._current = self._pass(take(pieces, is_near))
        return False

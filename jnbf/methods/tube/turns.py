"""A tube's turns: when it lets the driver go on, what it reports, and how much work it asks for."""

import time
from collections.abc import Generator
from typing import Any, TypeVar

import numpy as np

from jnbf.methods.protocol import EXPECTS_TO_FINISH, Context, Pause
from jnbf.methods.tube.subdivision import Subdivision

T = TypeVar("T")
Pausing = Generator[Pause, Any, T]

_TURN_WORK, _FEW_PIECES = 0.25, 256


class Turns:
    """All work is in nominal seconds: see `Context.work`."""

    def __init__(self, context: Context) -> None:
        self._context, self._work = context, 0.0
        self.current: Subdivision | None = None
        """What was last worked on."""
        self.settling: Subdivision | None = None
        """That of the initial set, once it has begun."""
        self._shares = [(0.0, 0.0)]
        """The share that was settled at the end of each turn, with the work done until then."""

    @property
    def share(self) -> float:
        """Of the initial set, what is settled."""
        return 0.0 if self.settling is None else self.settling.share

    @property
    def work_to_go(self) -> float:
        """At the rate of the later half of the work so far."""
        (earlier, then), share = self._shares[(len(self._shares) - 1) // 2], self.share
        return (1 - share) * (self._work - then) / (share - earlier) if share > earlier else np.inf

    def begin(self) -> None:
        pieces = self.current.count if self.current else 0
        self._context.enter("tube", settled_share=self.share, pieces=pieces)

    def advance(self, subdivision: Subdivision) -> Pausing[None]:
        self.current, before = subdivision, subdivision.work
        subdivision.advance()
        self._work += subdivision.work - before
        self._context.work += subdivision.work - before
        if self._work < self._shares[-1][1] + _TURN_WORK and time.monotonic() < self._context.deadline:
            return
        self._shares.append((self.share, self._work))
        failed, subdivision.suspects = subdivision.suspects, None
        # The falsifier's turns thin out as the tube goes on. Only an initial piece says where to look.
        turn = len(self._shares) - 1
        is_due = (turn & (turn - 1) == 0 or turn % 32 == 0) and not subdivision.task.is_recurrent
        suspects = failed.middle if failed is not None and is_due else None
        priority = self._priority(subdivision)
        yield Pause(priority, suspects, falsify=suspects is not None and (turn == 1 or priority < 1))
        self.begin()

    def settle(self, subdivision: Subdivision | None) -> None:
        """Begin on the initial set afresh."""
        self.settling, self._shares = subdivision, [(0.0, self._work)]

    def spend(self, work: float, is_hopeful: bool) -> Pausing[None]:
        """End a turn of the search for trapping regions."""
        self._work += work + _TURN_WORK / 5
        self._context.work += work + _TURN_WORK / 5
        yield Pause(EXPECTS_TO_FINISH if is_hopeful else 2.0)
        self.begin()

    def falsify(self, suspects: np.ndarray) -> Pausing[None]:
        yield Pause(suspects=suspects, falsify=True, ends_turn=False)
        self.begin()

    def _priority(self, subdivision: Subdivision) -> float:
        if (settling := self.settling) is None:
            # Where no set recurs whole under disturbances, a barrier tends to do better.
            if self._context.problem.disturbances.size and subdivision.count > len(subdivision.tallies):
                return 0.1
            return EXPECTS_TO_FINISH if subdivision.count <= 32 * len(subdivision.tallies) else 0.5
        if settling.count <= _FEW_PIECES:
            return EXPECTS_TO_FINISH  # It has not failed much yet: it only has far to go.
        if self.work_to_go >= self._context.settings.timeout - self._context.work:
            return 0.5
        return EXPECTS_TO_FINISH if self.work_to_go < 4 * self._work + 5 else 2.0

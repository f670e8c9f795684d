"""A tube's turns: when it lets the driver go on, what it reports, and how much time it asks for."""

import time
from collections.abc import Generator
from typing import Any, TypeVar

import numpy as np

from jnbf.certificates.tube.subdivision import Subdivision
from jnbf.methods.protocol import ON_COURSE, Context, Pause

T = TypeVar("T")
Pausing = Generator[Pause, Any, T]

_TURN_SECONDS, _FEW_PIECES = 0.25, 256


class Turns:
    def __init__(self, context: Context) -> None:
        self._context, self._began = context, 0.0
        self.current: Subdivision | None = None
        """What was last worked on."""
        self.settling: Subdivision | None = None
        """That of the initial set, once it has begun."""
        self.failing: Subdivision | None = None
        """The latest in which a piece has failed."""
        self._shares = [(0.0, 0.0)]
        """The share that was settled at the end of each turn, with the seconds spent until then."""

    @property
    def share(self) -> float:
        """Of the initial set, what is settled."""
        return 0.0 if self.settling is None else self.settling.share

    @property
    def seconds_to_go(self) -> float:
        """At the pace of the later half of the time so far."""
        (earlier, then), (share, now) = self._shares[(len(self._shares) - 1) // 2], self._shares[-1]
        return (1 - share) * (now - then) / (share - earlier) if share > earlier else np.inf

    def begin(self) -> None:
        self._context.enter(
            "tube", settled_share=self.share, pieces=self.current.count if self.current else 0
        )
        self._began = time.monotonic()

    def advance(self, subdivision: Subdivision) -> Pausing[None]:
        self.current = subdivision
        subdivision.advance()
        if subdivision.suspects is not None:
            self.failing = subdivision
        if (now := time.monotonic()) < min(self._began + _TURN_SECONDS, self._context.deadline):
            return
        self._shares.append((self.share, self._shares[-1][1] + now - self._began))
        failed, subdivision.suspects = subdivision.suspects, None
        # The falsifier's turns thin out as the tube goes on. Only an initial piece says where to look.
        turn = len(self._shares) - 1
        is_due = (turn & (turn - 1) == 0 or turn % 32 == 0) and not subdivision.task.is_recurrent
        suspects = failed.middle if failed is not None and is_due else None
        priority = self._priority(subdivision)
        yield Pause(priority, suspects, falsify=suspects is not None and (turn == 1 or priority < 1))
        self.begin()

    def falsify(self, suspects: np.ndarray) -> Pausing[None]:
        yield Pause(suspects=suspects, falsify=True, ends_turn=False)
        self.begin()

    def _priority(self, subdivision: Subdivision) -> float:
        if (settling := self.settling) is None:
            # Where no set recurs whole under disturbances, a barrier tends to do better.
            if self._context.problem.disturbances.size and subdivision.count > len(subdivision.tallies):
                return 0.1
            return ON_COURSE if subdivision.count <= 32 * len(subdivision.tallies) else 0.5
        if settling.count <= _FEW_PIECES:
            return ON_COURSE  # It has not failed much yet: it only has far to go.
        spent, left = self._shares[-1][1], self._context.deadline - time.monotonic()
        if self.seconds_to_go >= left:
            return 0.5
        return ON_COURSE if self.seconds_to_go < 4 * spent + 5 else 2.0

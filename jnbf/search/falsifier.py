"""The falsifier's part in a run: when it searches, and how hard."""

import time
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from jnbf.methods.falsifier import Trajectory, falsify, falsify_through, first_exit
from jnbf.methods.falsifier.search import earliest
from jnbf.methods.protocol import EXPECTS_TO_FINISH, Context, Pause
from jnbf.sets import generator, new_key

_QUICK_STREAM, _LEAD_STREAM, _THOROUGH_STREAM = 2**31, 2**31 + 1, 2**31 + 2
_SHARE, _ALLOWANCE_SECONDS = 0.25, 0.3
"""It waits while it has had more than this share of the run's time, and this allowance."""
_COMPILING_SECONDS, _OVERDUE_SECONDS = 1.5, 4.0
"""How long a run has lasted when a thorough search may be asked for, and when the first is made unasked."""
_TURN_SECONDS, _LAST_SECONDS = 3.0, 20.0
"""The most that one search takes, until the run has lasted longer; and when nothing else is left to do."""
_PATIENCE = 8
"""So many times later is a search made unasked, while a method is on course."""


class Falsifier:
    """Answers the methods' requests, so that a problem that is soon proved waits for no compilation."""

    def __init__(self, context: Context) -> None:
        self._context = context
        self._quick = self._thorough = self._leads = 0
        self._seconds = 0.0
        self._suspects: np.ndarray | None = None
        self.exit_step: int | None = None
        """The earliest step by which a simulated trajectory has left the workspace."""

    def answer(self, pause: Pause) -> Trajectory | None:
        context, lasted = self._context, self._context.watch.totals()["total"]
        if pause.suspects is not None and len(pause.suspects):
            self._suspects = pause.suspects
        if not context.settings.falsify or self._seconds > _ALLOWANCE_SECONDS + _SHARE * lasted:
            return None
        found = self._follow_lead()
        overdue = _OVERDUE_SECONDS * (_PATIENCE if pause.priority >= EXPECTS_TO_FINISH else 1)
        is_overdue = lasted > min(overdue, context.settings.timeout / 3) * 4**self._thorough
        if found is None and (pause.falsify or is_overdue):
            is_thorough = bool(self._quick) and (is_overdue or lasted > _COMPILING_SECONDS)
            found = self._search(is_thorough, max(_TURN_SECONDS, lasted))
        return found

    def last_search(self) -> Trajectory | None:
        """When no method can prove a problem, that is often because it is false."""
        if not self._context.settings.falsify:
            return None
        return self._follow_lead() or (None if self._thorough else self._search(True, _LAST_SECONDS))

    def _follow_lead(self) -> Trajectory | None:
        """The latest suspects, which may have had to wait."""
        context, suspects, self._suspects = self._context, self._suspects, None
        if suspects is None:
            return None
        self._leads += 1
        with self._turn():
            rng = generator(context.key, _LEAD_STREAM, self._leads)
            return falsify_through(context.problem, suspects, rng, context.deadline)

    def look_for_exit(self) -> int | None:
        """`exit_step`, for which the quick searches may not have looked far enough."""
        self.exit_step = earliest(self.exit_step, first_exit(self._context.problem))
        return self.exit_step

    def _search(self, thorough: bool, longest: float) -> Trajectory | None:
        context = self._context
        self._quick, self._thorough = self._quick + (not thorough), self._thorough + thorough
        stream = (_THOROUGH_STREAM, self._thorough) if thorough else (_QUICK_STREAM, self._quick)
        with self._turn():
            key = new_key(generator(context.key, *stream))
            found = falsify(
                context.problem,
                key,
                effort=thorough * self._thorough,
                deadline=context.deadline,
                seconds=longest,
            )
        self.exit_step = earliest(self.exit_step, found.exit_step)
        # Which later searches are made depends on the clock, and a seed's training must not.
        if context.visited is None:
            context.visited = found.visited
        return found.trajectory

    @contextmanager
    def _turn(self) -> Iterator[None]:
        self._context.enter("falsify")
        start = time.monotonic()
        yield
        self._seconds += time.monotonic() - start

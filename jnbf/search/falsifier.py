"""The falsifier's part in a run: when it searches, and how hard. All work is in nominal seconds."""

import numpy as np

from jnbf.methods.falsifier import Trajectory, falsify, falsify_through, first_exit
from jnbf.methods.falsifier.search import earliest
from jnbf.methods.protocol import EXPECTS_TO_FINISH, Context, Pause
from jnbf.sets import generator, new_key

_QUICK_STREAM, _LEAD_STREAM, _THOROUGH_STREAM = 2**31, 2**31 + 1, 2**31 + 2
_SHARE = 0.25
"""Of the run's work. Beyond this, and a few quick searches, the falsifier waits."""
_QUICK_WORK, _COMPILING_WORK, _THOROUGH_WORK, _LAST_WORK = 0.1, 1.5, 4.0, 20.0
"""What a quick search costs, and compiling a thorough one; the budget of that, and of the run's last."""


class FalsifierTurns:
    """Answers the methods' requests, so that a problem that is soon proved waits for no compilation."""

    def __init__(self, context: Context) -> None:
        self._context = context
        self._quick = self._thorough = self._leads = 0
        self._work = 0.0
        self._suspects: np.ndarray | None = None
        self.exit_step: int | None = None
        """The earliest step by which a simulated trajectory has left the workspace."""

    def answer(self, pause: Pause) -> Trajectory | None:
        settings, done = self._context.settings, self._context.work
        if pause.suspects is not None and len(pause.suspects):
            self._suspects = pause.suspects
        if not settings.falsify or self._work > 3 * _QUICK_WORK + _SHARE * done:
            return None
        found = self._follow_lead()
        # A thorough search is made unasked too: at gaps that grow, and later if the method expects to finish.
        is_hopeful = pause.priority >= EXPECTS_TO_FINISH
        first = _THOROUGH_WORK * (EXPECTS_TO_FINISH if is_hopeful else 1)
        is_overdue = done > min(first, settings.timeout / 3) * 4**self._thorough
        if found is None and (pause.falsify or is_overdue):
            is_thorough = bool(self._quick) and (is_overdue or done > _COMPILING_WORK)
            found = self._search(
                is_thorough, max(_THOROUGH_WORK, done / (EXPECTS_TO_FINISH if is_hopeful else 1))
            )
        return found

    def last_search(self) -> Trajectory | None:
        """When no method can prove a problem, that is often because it is false."""
        if not self._context.settings.falsify:
            return None
        return self._follow_lead() or (None if self._thorough else self._search(True, _LAST_WORK))

    def _follow_lead(self) -> Trajectory | None:
        """The latest suspects, which may have had to wait."""
        context, suspects, self._suspects = self._context, self._suspects, None
        if suspects is None:
            return None
        self._leads += 1
        self._begin(_QUICK_WORK)
        rng = generator(context.key, _LEAD_STREAM, self._leads)
        return falsify_through(context.problem, suspects, rng, context.deadline)

    def look_for_exit(self) -> int | None:
        """`exit_step`, for which the quick searches may not have looked far enough."""
        self.exit_step = earliest(self.exit_step, first_exit(self._context.problem))
        return self.exit_step

    def _search(self, thorough: bool, budget: float) -> Trajectory | None:
        context = self._context
        self._quick, self._thorough = self._quick + (not thorough), self._thorough + thorough
        stream = (_THOROUGH_STREAM, self._thorough) if thorough else (_QUICK_STREAM, self._quick)
        self._begin(_COMPILING_WORK + budget / 4 if thorough else _QUICK_WORK)  # Few use all their budget.
        key, effort = new_key(generator(context.key, *stream)), thorough * self._thorough
        found = falsify(context.problem, key, effort=effort, deadline=context.deadline, seconds=budget)
        self.exit_step = earliest(self.exit_step, found.exit_step)
        if context.visited is None:
            context.visited = found.visited
        return found.trajectory

    def _begin(self, work: float) -> None:
        self._context.enter("falsify")
        self._work += work
        self._context.work += work

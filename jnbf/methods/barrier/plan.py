"""How the next round differs from the last: start small, and answer each way of failing in kind."""

from typing import Literal, NamedTuple

from jnbf.methods.barrier.learn.initialization import DEFAULT_HIDDEN, DEFAULT_OUTPUTS
from jnbf.methods.barrier.scope import Narrowing
from jnbf.settings import Settings

Failure = Literal["many", "few", "hidden", "stalled"]
"""Many samples violate a condition; few do, or only the attack wins; only the verifier finds a
counterexample; or the proof runs out of its budget."""

Order = Literal["never", "later", "first", "short"]
"""When the restarts turn to a narrow domain and a lookahead. `short` is `first`, beginning with one step."""

_NETWORKS = [(DEFAULT_HIDDEN, DEFAULT_OUTPUTS), ((48, 48), 3), ((64, 64, 32), 4)]
_COMPARISONS = [(-0.25, -0.5), (-0.02, -0.02), (0.0, -0.1), (0.5, -0.5)]
"""A's diagonal at the start, and its floor: from 1, in units of the plant's relative step. The diagonal
tends to stick near where it starts, so each network gets a restart from each."""
_LONG_COMPARISON = (-0.5, -0.75)
_LONG = [Narrowing(0.8, 0.12, 4), Narrowing(0.45, 0.2, 4), Narrowing(1.4, 0.08, 4)]
_SHORT = [Narrowing(0.6), Narrowing(0.9, lookahead=4), Narrowing(0.35, lookahead=2)]
_NARROWINGS = {
    "first": [*_LONG[:2], _SHORT[1], _LONG[2], _SHORT[0]],
    "short": [Narrowing(0.9), _SHORT[0], _LONG[0], _SHORT[1], _LONG[1], _SHORT[2], _LONG[2]],
    "later": [each for pair in zip(_SHORT, _LONG, strict=True) for each in pair],
}
"""With many states only a long lookahead keeps the proof small. With few, a short one serves more loops.
So it does under large disturbances, since each step ahead adds their ranges to the proof."""
_HEAD_START = 3
_MOST_MISSES = 3
_MOST_VERIFIED_ROUNDS = 24
"""How long to go on from weights that have survived the attack, and so are nearly right."""
_FIRST_PROOF_EFFORT, _FIRST_LONG_PROOF_EFFORT = 10.0, 30.0


class Attempt(NamedTuple):
    """The rounds from one restart to the next."""

    narrowing: Narrowing | None
    """None for the paper's one step on the whole workspace."""
    number: int
    """How many attempts with this narrowing came before it."""

    @property
    def is_long(self) -> bool:
        """Whether contraction is to do most of the work, so that a small and loose barrier is enough."""
        return self.narrowing is not None and self.narrowing.contraction is not None


def for_fences(settings: Settings) -> Settings:
    """The settings for a candidate that is nearly right from the start. An L1 penalty would undo it."""
    return settings.replace(
        learning_rate=settings.learning_rate / 5, sparsity=0.0, margin=2 * settings.margin
    )


class Plan(NamedTuple):
    """The failures so far, as the counts that the next round depends on."""

    restarts: int = 0
    warm_starts: int = 0
    """Rounds since the last restart, each of which began with the weights of the one before."""
    misses: int = 0
    """Those of them that left a few violations, before any candidate reached the verifier."""
    verified: int = 0
    """Those of them in which a candidate reached the verifier."""
    stalls: int = 0

    def attempt(self, order: Order) -> Attempt:
        """The kind that goes first has a head start, and then the two take turns."""
        turn = self.restarts - _HEAD_START
        is_other = order != "never" and turn >= 0 and turn % 2 == 0
        others = 0 if order == "never" else max(0, (turn + 1) // 2)
        number = others if is_other else self.restarts - others
        if is_other == (order in ("first", "short")):
            return Attempt(None, number)
        cycles, place = divmod(number, len(_NARROWINGS[order]))
        return Attempt(_NARROWINGS[order][place], cycles)

    def attacks(self, attempt: Attempt) -> bool:
        """Whether training attacks as it goes. On a hard problem that can flatten a young barrier to 0."""
        return attempt.number == 0 or self.warm_starts > 0

    @property
    def priority(self) -> float:
        """How much time the search deserves beside other methods. Most certificates come before a restart."""
        return (2.0 if self.verified > self.stalls else 1.0) / (1 + self.restarts / 2)

    def after(self, failure: Failure, settings: Settings, attempt: Attempt) -> "Plan":
        stalls, verified = (
            self.stalls + (failure == "stalled"),
            self.verified + (failure in ("hidden", "stalled")),
        )
        misses = self.misses + (not verified)
        most_rounds = min(_MOST_VERIFIED_ROUNDS, 6 + 2 * verified)
        if attempt.is_long and failure == "stalled":
            # More training makes such a proof no easier, but another domain may.
            return self.restarted(stalls)
        if settings.adapt and failure != "many" and misses <= _MOST_MISSES and self.warm_starts < most_rounds:
            return Plan(self.restarts, self.warm_starts + 1, misses, verified, stalls)
        return self.restarted(stalls)

    def restarted(self, stalls: int | None = None) -> "Plan":
        return Plan(self.restarts + 1, stalls=self.stalls if stalls is None else stalls)

    def settings(
        self, given: Settings, attempt: Attempt, states: int, relative_step: float = 1.0
    ) -> Settings:
        """The settings of the next round."""
        if not given.adapt:
            return given
        size, variant = divmod(attempt.number, len(_COMPARISONS))
        (hidden, outputs), offsets = _NETWORKS[min(size, len(_NETWORKS) - 1)], _COMPARISONS[variant]
        if attempt.is_long:
            # A unit for each face of the domain, and some to spare.
            hidden, outputs, offsets = (2 * states + 12 * min(1 + attempt.number, 4),), 1, _LONG_COMPARISON
        start, floor = (1 + relative_step * offset for offset in offsets)
        # A margin that cannot be met hides the true violations among the near misses.
        focus = 0.5 ** min(self.misses, 2)
        return given.replace(
            hidden=hidden if given.hidden is None else given.hidden,
            outputs=given.outputs or outputs,
            comparison_start=start if given.comparison_start is None else given.comparison_start,
            comparison_floor=floor if given.comparison_floor is None else given.comparison_floor,
            steps=min(given.steps * min(1 + attempt.number, 8), 10**9),
            learning_rate=given.learning_rate * max(0.5**self.warm_starts, 0.06),
            margin=given.margin * focus,
            sparsity=given.sparsity * focus * 0.5 ** min(attempt.number, 4) * 2 ** min(self.stalls, 4),
        )

    def proof_effort(self, settings: Settings, attempt: Attempt) -> float:
        """The work, in nominal seconds, that the native verifier may spend on a condition."""
        first = _FIRST_LONG_PROOF_EFFORT if attempt.is_long else _FIRST_PROOF_EFFORT
        return first * 3.0 ** min(self.stalls, 20) if settings.adapt else float("inf")

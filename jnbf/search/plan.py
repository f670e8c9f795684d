"""How the next round differs from the last: start small, and answer each way of failing in kind."""

from typing import Literal, NamedTuple

from jnbf.learn.initialization import DEFAULT_HIDDEN, DEFAULT_OUTPUTS
from jnbf.settings import Settings

Failure = Literal["many", "few", "stalled"]
"""Many samples violate a condition; few do, or only the attack or the verifier finds any; or the proof
ran out of its budget."""

FEW = 0.02
"""The share of violating samples up to which a candidate is worth repairing."""

_NETWORKS = [(DEFAULT_HIDDEN, DEFAULT_OUTPUTS), ((48, 48), 3), ((64, 64, 32), 4)]
_COMPARISONS = [(-0.25, -0.5), (-0.02, -0.02), (0.0, -0.1), (0.5, -0.5)]
"""A's diagonal at the start, and its floor: from 1, in units of the plant's pace. The diagonal tends to
stick near where it starts, so each network gets a restart from each."""
_REPAIRS = 3
_FIRST_PROOF_EFFORT = 1e10
TUNE = [0.4, 0.5, 0.5]


class Plan(NamedTuple):
    """The failures so far, as the counts that the next round depends on."""

    restarts: int = 0
    repairs: int = 0
    """Rounds since the last restart that left a few violations."""
    stalls: int = 0
    """Proofs that ran out of their budget."""
    goes_on: int = 0
    """Rounds since the last restart."""

    def after(self, failure: Failure, settings: Settings) -> "Plan":
        stalls = self.stalls + (failure == "stalled")
        if settings.adapt and failure != "many" and self.goes_on < _REPAIRS:
            return Plan(self.restarts, self.repairs + (failure == "few"), stalls, self.goes_on + 1)
        return Plan(self.restarts + 1, 0, stalls, 0)

    def settings(self, given: Settings, pace: float = 1.0) -> Settings:
        """The settings of the next round."""
        if not given.adapt:
            return given
        size, variant = divmod(self.restarts, len(_COMPARISONS))
        hidden, outputs = _NETWORKS[min(size, len(_NETWORKS) - 1)]
        start, floor = (1 + pace * offset for offset in _COMPARISONS[variant])
        # A margin that cannot be met hides the true violations among the near misses.
        focus = TUNE[0] ** self.repairs
        return given.replace(
            hidden=hidden if given.hidden is None else given.hidden,
            outputs=given.outputs or outputs,
            comparison_start=start if given.comparison_start is None else given.comparison_start,
            comparison_floor=floor if given.comparison_floor is None else given.comparison_floor,
            steps=min(given.steps * min(1 + self.restarts, 8), 10**9),
            learning_rate=given.learning_rate * (TUNE[1] if self.goes_on else 1),
            margin=given.margin * focus,
            sparsity=given.sparsity * focus * TUNE[2] ** min(self.restarts, 4) * 2 ** min(self.stalls, 4),
        )

    def proof_effort(self, settings: Settings) -> float:
        """The work, as `box_cost` counts it, that the native verifier may spend on a condition."""
        return _FIRST_PROOF_EFFORT * 2.0 ** min(self.stalls, 30) if settings.adapt else float("inf")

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
_RESTARTS_PER_NETWORK = 3
_REPAIRS = 3
_FIRST_PROOF_EFFORT = 2e10
_COMPARISON_STARTS = (-0.25, 0.0, -0.5, 0.5)
"""Where A's diagonal starts, from 1, in units of the plant's pace. It can stick wherever it starts."""


class Plan(NamedTuple):
    """The failures so far, as the counts that the next round depends on."""

    restarts: int = 0
    repairs: int = 0
    """Rounds since the last restart."""
    stalls: int = 0

    def after(self, failure: Failure, settings: Settings) -> "Plan":
        stalls = self.stalls + (failure == "stalled")
        if settings.adapt and failure != "many" and self.repairs < _REPAIRS:
            return Plan(self.restarts, self.repairs + 1, stalls)
        return Plan(self.restarts + 1, 0, stalls)

    def settings(self, given: Settings) -> Settings:
        """The settings of the next round."""
        if not given.adapt:
            return given
        hidden, outputs = _NETWORKS[min(self.restarts // _RESTARTS_PER_NETWORK, len(_NETWORKS) - 1)]
        return given.replace(
            hidden=hidden if given.hidden is None else given.hidden,
            outputs=given.outputs or outputs,
            steps=min(given.steps * min(1 + self.restarts, 8), 10**9),
            learning_rate=given.learning_rate * (0.5 if self.repairs else 1),
        )

    def comparison_start(self, pace: float, settings: Settings) -> float:
        if settings.comparison_start is not None:
            return settings.comparison_start
        return 1 + pace * _COMPARISON_STARTS[self.restarts % len(_COMPARISON_STARTS)]

    def proof_effort(self, settings: Settings) -> float:
        return _FIRST_PROOF_EFFORT * 2.0 ** min(self.stalls, 30) if settings.adapt else float("inf")

"""What a search or a check comes back with. A verdict counts only if it carries a `Theorem`."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np

from jnbf.problem import Problem
from jnbf.sets import Box
from jnbf.verify.protocol import Verifier

Status = Literal["certified", "unsafe", "refuted", "unknown"]


@dataclass(frozen=True, eq=False)
class Counterexample:
    """A state, with a disturbance where one applies, at which a barrier breaks a condition."""

    condition: str
    """The condition's name."""
    state: np.ndarray
    """Where it is broken."""
    disturbance: np.ndarray
    """The condition's other inputs: any parameters, and then the disturbances."""


@dataclass(frozen=True, eq=False)
class OpenCondition:
    """A condition that was not proved."""

    condition: str
    """The condition's name."""
    reason: str
    """Why it is open, in words."""
    proved_share: float
    """The share of the condition's domain that was proved, by volume."""
    boxes: Box
    """Where it is open: boxes of states as rows, the worst first. A violating state is a box of no width."""


class Unproved(Exception):
    """The kernel refuses what a search has handed over. That is a fault in the search."""


class Sealed:
    """A value that only `theorem.seal` can make, so neither a constructor nor `replace` can forge one."""

    def __init__(self, *_: Any, **__: Any) -> None:
        raise Unproved(f"only jnbf.certificates can make a {type(self).__name__}")


@dataclass(frozen=True, eq=False, init=False)
class Theorem(Sealed):
    """That a problem is `certified`, or `unsafe`."""

    problem: Problem
    status: Status
    evidence: Mapping[str, Any]
    """The fields of the result that were proved, such as the barrier, the envelope or the trajectory."""
    assumes: Verifier | None
    """An outside verifier, whose word was taken."""


class Finding(NamedTuple):
    """A method's answer, from which the driver makes a `Result`."""

    status: Status
    message: str
    """When certified, what the proof rests on. Otherwise, what is wrong or open."""
    details: Mapping[str, Any] = {}
    """Fields of the result."""
    advice: str = ""
    """When unknown, what to try."""
    time_may_help: bool = False
    theorem: Theorem | None = None

    def accepted(self, problem: Problem, verifier: Verifier | None) -> "Finding":
        """Itself, with what was proved among its details. `verifier` is the user's own choice.

        Raises:
            Unproved: It is `certified` or `unsafe`, but the kernel has not proved that of this problem.
        """
        if self.status in ("unknown", "refuted"):
            return self
        theorem = self.theorem
        if type(theorem) is not Theorem or theorem.problem is not problem or theorem.status != self.status:
            raise Unproved(f"`{self.status}` came with no proof for this problem")
        if theorem.assumes is not None and theorem.assumes is not verifier:
            raise Unproved("the proof rests on a verifier that was not asked for")
        return self._replace(details={**self.details, "envelope": None, **theorem.evidence})

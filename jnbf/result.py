"""What a run or a check found."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, Protocol, runtime_checkable

import numpy as np

from jnbf.certificates.trajectory.witness import Trajectory
from jnbf.problem import Problem
from jnbf.sets import Box
from jnbf.settings import Settings
from jnbf.verify.protocol import Verifier

if TYPE_CHECKING:
    from jnbf.certificates.barrier.barrier import Barrier
    from jnbf.events import OnEvent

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


class Finding(NamedTuple):
    """A method's answer, from which the driver makes a `Result`."""

    status: Status
    message: str
    """When certified, what the proof rests on. Otherwise, what is wrong or open."""
    details: Mapping[str, Any] = {}
    """Fields of the result."""
    advice: str = ""
    """When unknown, what to try."""


@runtime_checkable
class Certificate(Protocol):
    """A proof that stands alone: a `Barrier` or a `Tube`."""

    @property
    def method(self) -> str:
        """The name of the method that makes it."""

    def check(
        self, problem: Problem, deadline: float, verifier: Verifier | None, on_event: "OnEvent | None"
    ) -> Finding:
        """Prove again, trusting nothing in it, that it certifies the problem. `jnbf.check` calls this."""


@dataclass(frozen=True, eq=False)
class Result:
    """A verdict, with its evidence. `prove`, `certify`, `sweep` and `check` give one."""

    status: Status
    """`certified`, `unsafe`, `unknown`, or from `check`, `refuted`."""
    message: str
    """What was proved or found, in words."""
    problem: Problem = field(repr=False)
    """The problem that was asked."""
    barrier: "Barrier | None" = field(default=None, repr=False)
    """The barrier that was proved, or the best candidate."""
    trajectory: Trajectory | None = field(default=None, repr=False)
    """When `unsafe`, the witness."""
    counterexample: Counterexample | None = None
    """When a barrier is `refuted`, where."""
    open_condition: OpenCondition | None = field(default=None, repr=False)
    """When `unknown`, where the proof is open, if that is known."""
    exit_step: int | None = None
    """The first step at which a simulated trajectory was outside the workspace, if any was."""
    seed: int | None = None
    """N for `jax.random.key(N)`; for any other key, the integer that its bits spell."""
    rounds: int = 0
    """The barrier's rounds of training."""
    fine_tuning_steps: int = 0
    """Its cutting-plane iterations, over all rounds."""
    settings: Settings | None = field(default=None, repr=False)
    """The run's settings; None from `check`."""
    verifier: str = "native"
    """The name of what proved a barrier's conditions."""
    seconds: Mapping[str, float] = field(default_factory=dict)
    """Wall time by phase, and `total`."""
    certificate: Certificate | None = field(default=None, repr=False)
    """What `check` proves again: the barrier, or the tube."""
    envelope: Box | None = field(default=None, repr=False)
    """With a tube, a box for each sampling instant, as rows. With no horizon, the last holds ever after."""

    def __post_init__(self) -> None:
        # `barrier` leads, so that replacing it replaces the certificate.
        if self.certificate is None or self.certificate.method == "barrier":
            object.__setattr__(self, "certificate", self.barrier)

    @property
    def method(self) -> str | None:
        """`barrier` or `tube`, when certified."""
        return self.certificate.method if self.status == "certified" and self.certificate else None

    @property
    def lookahead(self) -> int | None:
        """With a barrier, the number of steps over which it decreases."""
        return None if self.barrier is None else self.barrier.lookahead

    @property
    def domain(self) -> Box | None:
        """With a barrier, the box on which it is proved."""
        return None if self.barrier is None else self.barrier.domain_in(self.problem)

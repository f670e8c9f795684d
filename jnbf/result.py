"""What a run or a check found."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Protocol, cast, runtime_checkable

import numpy as np

from jnbf.certificates.barrier.barrier import Barrier
from jnbf.certificates.findings import Counterexample as Counterexample
from jnbf.certificates.findings import Finding as Finding
from jnbf.certificates.findings import OpenCondition as OpenCondition
from jnbf.certificates.findings import Status as Status
from jnbf.certificates.trajectory.witness import Trajectory
from jnbf.problem import Problem
from jnbf.progress import OnProgress
from jnbf.sets import Box
from jnbf.settings import Settings
from jnbf.verify.protocol import Verifier

if TYPE_CHECKING:
    from jnbf.methods.region.certificate import SafeRegion


@runtime_checkable
class Certificate(Protocol):
    """A proof that stands alone: a `Barrier`, a `Tube`, `Cells` or a `SafeRegion`."""

    @property
    def method(self) -> str:
        """The name of the method that makes it."""

    def check(
        self, problem: Problem, deadline: float, verifier: Verifier | None, on_event: OnProgress | None
    ) -> Finding:
        """Prove again, trusting nothing in it, that it certifies the problem. `jnbf.check` calls this."""


@dataclass(frozen=True, eq=False)
class Margin:
    """How far some ranges may be stretched about their middles. A factor of 1 is the problem as it stands."""

    certified: float | None
    """The largest factor that was proved, if any was."""
    unsafe: float | None
    """The least factor at which a trajectory was proved to break a requirement, if there is one."""
    scaled: tuple[str, ...] = ()
    """The names of the ranges."""
    witness: Trajectory | None = field(default=None, repr=False)
    """That trajectory."""


@dataclass(frozen=True, eq=False)
class Repair:
    """How a repaired loop differs from the old one."""

    change: float
    """The root mean square of the change in the actions, over that of the old, on the old loop's states."""
    before: tuple[np.ndarray, ...] = field(default=(), repr=False)
    """Some runs of the old loop. Each row is a step, followed by the state."""


@dataclass(frozen=True, eq=False)
class Result:
    """A verdict, with its evidence. `prove`, `certify`, `sweep` and `check` give one."""

    status: Status
    """`certified`, `unsafe`, `unknown`, or from `check`, `refuted`."""
    message: str
    """What was proved or found, in words."""
    problem: Problem = field(repr=False)
    """The problem that was asked."""
    barrier: Barrier | None = field(default=None, repr=False)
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
    """What `check` proves again: the barrier, the tube, the cells or the region."""
    envelope: Box | None = field(default=None, repr=False)
    """With a tube or cells, a box for each sample, as rows. With no horizon, the last holds ever after."""
    time_may_help: bool = False
    """When `unknown`, whether a method was still making progress when it was stopped."""
    margin: Margin | None = None
    """From `jnbf.margin`, the factors that it found."""
    repair: Repair | None = None
    """From `jnbf.repair`, what has changed. `problem` is then the loop with the new weights."""

    def __post_init__(self) -> None:
        # `barrier` leads, so that replacing it replaces the certificate.
        if self.certificate is None or self.certificate.method == "barrier":
            object.__setattr__(self, "certificate", self.barrier)

    @property
    def method(self) -> str | None:
        """`barrier`, `tube`, `cells` or `region`, when certified."""
        return self.certificate.method if self.status == "certified" and self.certificate else None

    @property
    def region(self) -> "SafeRegion | None":
        """From `find_region`, the starts that are certified. The verdict is about those alone."""
        return cast("SafeRegion", self.certificate) if self.method == "region" else None

    @property
    def last_step(self) -> int | None:
        """The last sample with a trajectory still running, if all have left or reached the target by then.

        Any later rows of `envelope` hold no state. It is None unless a tube shows that all trajectories end.
        """
        last = getattr(self.certificate, "last_step", None) if self.method else None
        return None if last == self.problem.steps and not self.problem.target else last

    @property
    def lookahead(self) -> int | None:
        """With a barrier, the number of steps over which it decreases."""
        return None if self.barrier is None else self.barrier.lookahead

    @property
    def domain(self) -> Box | None:
        """With a barrier, the box on which it is proved."""
        return None if self.barrier is None else self.barrier.domain_in(self.problem)

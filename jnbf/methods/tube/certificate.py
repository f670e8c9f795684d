"""A tube as a certificate: the pieces with which the kernel can make the proof again."""

import time
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import ClassVar

import numpy as np

from jnbf.certificates.findings import Finding
from jnbf.certificates.tube.conclusion import conclude, flaw
from jnbf.certificates.tube.covers import Cover
from jnbf.certificates.tube.propagator import MOST_STEPS, Scheme
from jnbf.certificates.tube.traps import Candidates, Trap, traps
from jnbf.errors import InputError
from jnbf.methods.tube.arrays import (
    MOST_ORDER,
    Arrays,
    boxes_in,
    counts_in,
    cover_arrays,
    covers_from_arrays,
    model_arrays,
    models_from_arrays,
    numbers_in,
)
from jnbf.methods.tube.messages import counted, failure
from jnbf.methods.tube.subdivision import Subdivision
from jnbf.methods.tube.task import CLAIMED_DEPTH, ReachTask
from jnbf.problem import Problem
from jnbf.progress import OnProgress, Progress
from jnbf.reachability.batches import join
from jnbf.reachability.local_models import Modelling
from jnbf.sets import Box
from jnbf.verify.protocol import Verifier

_MOST_DEPTH = CLAIMED_DEPTH + 2
"""Another machine rounds differently, so a piece that only just passed may have to be halved."""
_REPORT_SECONDS, _TRAPS_AT_ONCE = 0.2, 8


@dataclass(frozen=True, eq=False)
class Tube:
    """A proof by reachability, as `prove` finds it. Give it to `check`, which trusts none of it.

    Every piece of the initial set keeps the requirements until it reaches the horizon, leaves the workspace
    or lands in a recurrent set; or, if the problem has a target, until it reaches that. Every piece of a
    recurrent set keeps them until it leaves, or lands in one after a step or more.
    """

    method: ClassVar[str] = "tube"
    """What a result calls this kind of certificate."""

    initial: tuple[Cover, ...] = field(repr=False)
    """For each part of the initial set, a box of states and parameters round it, and its pieces."""
    recurrent: tuple[Cover, ...] = field(repr=False)
    """Likewise for each recurrent set."""
    lands_from: int
    """The first step at which a piece of the initial set counts as landed."""
    steps: int
    """The most steps that any piece needs."""
    order: int
    """How many generators a zonotope keeps for each coordinate."""
    unit: np.ndarray = field(repr=False)
    """A length for each state, by which a flow's steps are sized."""
    envelope: Box = field(repr=False)
    """As in a `Result`."""
    modelling: Modelling | None = field(default=None, repr=False)
    """If its pieces are stepped by local models, what those are made with."""
    traps: tuple[Candidates, ...] = field(default=(), repr=False)
    """What each trapping region is proved from."""

    @property
    def last_step(self) -> int | None:
        """If it has no recurrent set, the last sample at which a piece is still on its way."""
        return None if self.recurrent or self.traps else self.steps

    def check(
        self, problem: Problem, deadline: float, verifier: Verifier | None, on_event: OnProgress | None
    ) -> Finding:
        """Prove it again, with no search. `jnbf.check` calls this; a tube has no use for a verifier."""
        tube, details = Tube.from_arrays(self.to_arrays(), problem), {"certificate": self}
        initial = [replace(cover, holes=None) for cover in tube.initial]
        if cause := flaw(problem, initial, tube.recurrent, tube.lands_from):
            return Finding("refuted", f"The tube is no proof: {cause}.", details)
        proved, tasks = [], replace(tube, initial=tuple(initial)).tasks(problem)
        for task in tasks:
            if (found := proved_traps(task.scheme, tube.traps, deadline)) is None:
                message = "A trapping region of the tube could not be proved."
                return Finding("unknown", message, details, time_may_help=time.monotonic() >= deadline)
            task.traps = found
            subdivision = Subdivision(task, _MOST_DEPTH)
            if not _finish(subdivision, deadline, on_event):
                message = "The time ran out before the tube was proved."
                return Finding("unknown", message, details, time_may_help=True)
            if (impasse := subdivision.impasse) is not None:
                return Finding("unknown", f"The tube could not be proved. {failure(task, impasse)}", details)
            proved.append(subdivision.settled())
        finding = conclude(problem, proved[0], proved[1:], tube.lands_from, tube.envelope)
        steps = self.steps if self.last_step is None else proved[0].longest
        return (self if steps == self.steps else replace(self, steps=steps)).attached_to(finding)

    def attached_to(self, finding: Finding) -> Finding:
        """The kernel's verdict, with this as the certificate that goes with it."""
        initial, recurrent = (
            counted(sum(len(each.pieces.cover) for each in covers), "piece")
            for covers in (self.initial, self.recurrent)
        )
        sets = "a recurrent set" if len(self.recurrent) == 1 else f"{len(self.recurrent)} recurrent sets"
        end = f", which ends in {sets} of {recurrent}" if self.recurrent else ""
        end += f", which ends in {counted(len(self.traps), 'trapping region')}" * bool(self.traps)
        return finding._replace(
            message=f"The proof is a tube of {initial}{end}.", details={"certificate": self}
        )

    def tasks(self, problem: Problem) -> list[ReachTask]:
        """What the pieces of the initial set must do, and then those of any recurrent sets."""
        rows, recurrent = len(self.envelope.lower), list(self.recurrent)
        task = ReachTask(
            Scheme(problem, self.unit, self.order, self.modelling), list(self.initial), False, recurrent
        )
        task.most_steps = 2 * self.steps + 8
        initial = replace(task, lands_from=self.lands_from, instants=rows, claim=self.envelope)
        if not recurrent:
            return [initial]
        lower, upper = (ends[min(self.lands_from, rows - 1) :] for ends in self.envelope)
        lower, upper = lower.max(axis=0, keepdims=True), upper.min(axis=0, keepdims=True)
        claim = Box(lower, np.maximum(lower, upper))
        return [initial, replace(task, covers=recurrent, is_recurrent=True, claim=claim)]

    def to_arrays(self) -> dict[str, np.ndarray]:
        """Everything in it, by name, as plain numbers."""
        counts = {name: np.array(getattr(self, name)) for name in ("lands_from", "steps", "order")}
        covers = cover_arrays("initial", self.initial) | cover_arrays("recurrent", self.recurrent)
        covers |= model_arrays(self.modelling, self.traps)
        return counts | covers | {"unit": self.unit, "envelope": np.stack(tuple(self.envelope), axis=1)}

    @classmethod
    def from_arrays(cls, arrays: Arrays, problem: Problem) -> "Tube":
        """The inverse of `to_arrays`.

        Raises:
            InputError: An array is missing, or does not fit the problem.
        """
        limits = {"lands_from": MOST_STEPS, "steps": MOST_STEPS, "order": MOST_ORDER}
        lands_from, steps, order = (int(counts_in(arrays, name, (), most)) for name, most in limits.items())
        unit, envelope = (
            numbers_in(arrays, "unit", (problem.size,)),
            boxes_in(arrays, "envelope", problem.size),
        )
        if not (unit > 0).all() or not len(envelope.lower):
            raise InputError("The tube's `unit` must be positive, and its `envelope` needs a row.")
        initial, recurrent = (covers_from_arrays(kind, arrays, problem) for kind in ("initial", "recurrent"))
        return cls(
            initial, recurrent, lands_from, steps, order, unit, envelope, *models_from_arrays(arrays, problem)
        )


def proved_traps(scheme: Scheme, stored: Sequence[Candidates], deadline: float) -> list[Trap] | None:
    """Another machine rounds differently, so one that only just passed may need a higher precision."""
    found: list[Trap] = []
    for start in range(0, len(stored), _TRAPS_AT_ONCE):
        waiting = stored[start : start + _TRAPS_AT_ONCE]
        for more in range(3):
            if waiting and time.monotonic() < deadline:
                batch = join(waiting)
                proved, _ = traps(scheme.modeller, batch._replace(precision=batch.precision + more))
                found += filter(None, proved)
                waiting = [each for each, trap in zip(waiting, proved, strict=True) if trap is None]
        if waiting:
            return None
    return found


def _finish(subdivision: Subdivision, deadline: float, on_event: OnProgress | None) -> bool:
    """Whether it ended in time."""
    reported = -np.inf
    while subdivision.is_busy and subdivision.impasse is None:
        if (now := time.monotonic()) >= deadline:
            return False
        if on_event is not None and now > reported + _REPORT_SECONDS:
            reported, left = now, deadline - now
            on_event(Progress(0, 0, "tube", left, settled_share=subdivision.share, pieces=subdivision.count))
        subdivision.advance()
    return True

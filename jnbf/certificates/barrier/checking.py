"""Decide whether a given barrier is a certificate. Every `certified` comes from `prove`."""

import time
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from jnbf.certificates.barrier.barrier import Barrier
from jnbf.certificates.barrier.conditions import barrier_conditions, comparison_flaw, refusal
from jnbf.certificates.barrier.messages import describe_open, refuted_message, scope_in_words
from jnbf.certificates.barrier.sampled_loop import NoEnclosure
from jnbf.certificates.findings import Counterexample, Finding, OpenCondition
from jnbf.certificates.theorem import certified
from jnbf.errors import InputError
from jnbf.problem import Problem
from jnbf.progress import OnProgress, Progress
from jnbf.sets import Box
from jnbf.verify.condition import Condition
from jnbf.verify.counterexamples import confirmed
from jnbf.verify.native import NativeVerifier, box_cost
from jnbf.verify.protocol import Verdict, Verifier

_LEAST_BOXES = 4096


@dataclass(frozen=True, eq=False)
class Proof:
    """What a verifier made of all the conditions on one barrier."""

    verdicts: dict[str, Verdict] = field(default_factory=dict)
    flaw: str = ""
    """Why the comparison matrix cannot be used, if it cannot."""
    finding: Finding | None = None
    """`certified`, if every condition was proved."""
    work: float = 0.0
    """What the native verifier spent, in nominal seconds: boxes times their estimated cost."""

    def points(self, status: str) -> dict[str, np.ndarray]:
        """The points that came with verdicts of this status, by condition."""
        verdicts = self.verdicts.items()
        return {name: v.points for name, v in verdicts if v.status == status and v.points is not None}

    def open_condition(self, size: int) -> OpenCondition | None:
        """The first condition that was not proved, as boxes of the first `size` coordinates."""
        for name, verdict in self.verdicts.items():
            if verdict.status != "proved":
                points = np.empty((0, size)) if verdict.points is None else verdict.points
                lower, upper = verdict.open_boxes or (points, points)
                reason = verdict.reason or "the candidate violates it"
                return OpenCondition(
                    name, reason, verdict.proved_share, Box(lower[:256, :size], upper[:256, :size])
                )
        return None


def prove(
    problem: Problem,
    barrier: Barrier,
    verifier: Verifier,
    deadline: float,
    progress: Progress,
    on_event: OnProgress | None = None,
    effort: float = np.inf,
    most_work: float = np.inf,
) -> Proof:
    """Put every condition to the verifier, and believe a counterexample only if it replays.

    The native verifier gives up on a condition whose open boxes would take over a third of `effort`, or
    after four times `effort`, or `most_work`. These are nominal seconds.
    """
    conditions = barrier_conditions(problem, barrier, deadline)
    if flaw := comparison_flaw(barrier):
        return Proof(flaw=flaw)
    verdicts: dict[str, Verdict] = {}
    start, work = time.monotonic(), 0.0
    for condition in conditions:

        def report(share: float, name: str = condition.name) -> None:
            if on_event is not None:
                left = max(0.0, progress.seconds_left - (time.monotonic() - start))
                on_event(replace(progress, seconds_left=left, condition=name, proved_share=share))

        report(0.0)
        reporting = verifier
        if isinstance(verifier, NativeVerifier) and verifier.on_progress is None:
            reporting = replace(verifier, on_progress=report)
        cost = 1e-9 * box_cost(condition.pruned) if isinstance(verifier, NativeVerifier) else 0.0
        if isinstance(reporting, NativeVerifier) and min(effort, most_work) < np.inf:
            boxes, most = (int(np.clip(each / cost, _LEAST_BOXES, 2**60)) for each in (effort, most_work))
            reporting = replace(reporting, max_boxes=min(4 * boxes, most), max_open_boxes=boxes // 3)
        verdict = verdicts[condition.name] = _checked(reporting(condition, deadline), condition)
        work += cost * (verdict.boxes + 1)
        if verdict.status == "violated" and (barrier.lookahead > 1 or barrier.guarded):
            break  # The last conditions are too dear to prove for a barrier that is wrong.
    if sum(verdict.status == "proved" for verdict in verdicts.values()) != len(conditions):
        return Proof(verdicts, work=work)
    basis = f"The proof holds {getattr(verifier, 'rests_on', 'if the given verifier is sound')}."
    basis = f"{scope_in_words(barrier)} {basis}".strip()
    assumes = None if type(verifier) is NativeVerifier else verifier
    finding = certified(problem, basis, assumes, barrier=barrier, verifier=name_of(verifier))
    return Proof(verdicts, finding=finding, work=work)


def _checked(verdict: Verdict, condition: Condition) -> Verdict:
    if verdict.status == "violated":
        points = confirmed(condition, verdict.points)
        if len(points):
            return replace(verdict, points=points)
        return replace(verdict, status="unknown", points=None, reason="its counterexample does not replay")
    if verdict.status not in ("proved", "unknown"):
        return Verdict("unknown", reason=f"the verifier answered {verdict.status!r}")
    return verdict


def name_of(verifier: Any) -> str:
    return str(getattr(verifier, "name", getattr(verifier, "__name__", type(verifier).__name__)))


def check(
    problem: Problem,
    barrier: Barrier,
    deadline: float,
    verifier: Verifier | None,
    on_event: OnProgress | None,
) -> Finding:
    """Prove or refute that `barrier` certifies `problem`."""
    if cause := refusal(problem):
        raise InputError(cause)
    verifier = NativeVerifier() if verifier is None else verifier
    progress = Progress(0, 0, "verify", deadline - time.monotonic())
    details = {"barrier": barrier, "verifier": name_of(verifier)}
    try:
        proof = prove(problem, barrier, verifier, deadline, progress, on_event)
    except NoEnclosure as obstacle:
        return Finding("unknown", str(obstacle), details)
    if proof.finding is not None:
        return proof.finding
    if proof.flaw:
        return Finding("refuted", f"The barrier is no certificate: {proof.flaw}.", details)
    for name, points in proof.points("violated").items():
        example = Counterexample(name, points[0, : problem.size], points[0, problem.size :])
        return Finding(
            "refuted", refuted_message(problem, barrier, example), details | {"counterexample": example}
        )
    unproved = proof.open_condition(problem.size)
    message = "" if unproved is None else describe_open(problem, barrier, unproved)
    advice = "Try a longer timeout, or another verifier."
    return Finding("unknown", message, details | {"open_condition": unproved}, advice)

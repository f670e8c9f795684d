"""Prove a tube again, trusting nothing in it."""

import time
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from jnbf.certificates.tube.certificate import Tube
from jnbf.certificates.tube.envelope import envelope_of
from jnbf.certificates.tube.messages import basis, box_in_words, failure
from jnbf.certificates.tube.requirements import first_landing
from jnbf.certificates.tube.subdivision import Subdivision
from jnbf.certificates.tube.task import CLAIMED_DEPTH, ReachTask
from jnbf.events import OnEvent, Progress
from jnbf.problem import Problem
from jnbf.reachability.stepping import stepper_for
from jnbf.result import Finding
from jnbf.sets import Box

_MOST_DEPTH = CLAIMED_DEPTH + 2
"""Another machine rounds differently, so a piece that only just passed may have to be halved."""
_REPORT_SECONDS = 0.2


def check_tube(problem: Problem, tube: Tube, deadline: float, on_event: OnEvent | None) -> Finding:
    if flaw := _flaw(problem, tube):
        return Finding("refuted", f"The tube is no proof: {flaw}", {"certificate": tube})
    reached = []
    for task in tasks(problem, tube):
        subdivision = Subdivision(task, _MOST_DEPTH)
        if not _finish(subdivision, deadline, on_event):
            return Finding("unknown", "The time ran out before the tube was proved.", {"certificate": tube})
        if (impasse := subdivision.impasse) is not None:
            cause = failure(task, impasse)
            return Finding("unknown", f"The tube could not be proved. {cause}", {"certificate": tube})
        assert all(tally.is_settled for tally in subdivision.tallies)
        reached.append(subdivision.envelope())
    recurrent = reached[1][0] if tube.recurrent else None
    envelope = envelope_of(problem, reached[0], recurrent, tube.lands_from, tube.envelope)
    return Finding("certified", basis(problem, tube), {"certificate": tube, "envelope": envelope})


def tasks(problem: Problem, tube: Tube, watch: Callable[..., None] | None = None) -> list[ReachTask]:
    """What the pieces of the initial set must do and then, if there are any, those of the recurrent sets."""
    stepper, rows = stepper_for(problem, tube.unit, tube.order), len(tube.envelope.lower)
    task = ReachTask(
        problem, stepper, tube.unit, list(tube.initial), False, list(tube.recurrent), watch=watch
    )
    task.most_steps = 2 * tube.steps + 8
    instants = rows if problem.steps is None else problem.steps + 1
    initial = replace(task, lands_from=tube.lands_from, instants=instants, claim=tube.envelope)
    if not tube.recurrent:
        return [initial]
    lower, upper = (ends[min(tube.lands_from, rows - 1) :] for ends in tube.envelope)
    lower, upper = lower.max(axis=0, keepdims=True), upper.min(axis=0, keepdims=True)
    claim = Box(lower, np.maximum(lower, upper))
    return [initial, replace(task, covers=list(tube.recurrent), is_recurrent=True, claim=claim)]


def _flaw(problem: Problem, tube: Tube) -> str:
    """What is wrong with it that shows before any piece is followed."""
    if len(tube.initial) != len(problem.initial):
        return f"it covers {len(tube.initial)} initial sets, but the problem has {len(problem.initial)}."
    names, size = problem.states + problem.parameter_names, problem.size
    for region, cover in zip(problem.initial, tube.initial, strict=True):
        needed = region.box.times(problem.parameters)
        if cover.frame is not None or not cover.box.contains(np.stack(tuple(needed))).all():
            return f"it was made for {box_in_words(names, cover.box)}, which does not hold the initial set."
        if (gap := replace(cover, holes=None).gap()) is not None:
            return f"its pieces do not cover the initial set, at {box_in_words(names, gap)}."
    for cover in tube.recurrent:
        if not Box(*(end[size:] for end in cover.box)).contains(np.stack(tuple(problem.parameters))).all():
            return "a recurrent set does not hold every value of the parameters."
        if cover.gap() is not None:
            return "its pieces do not cover a recurrent set."
    if tube.recurrent and tube.lands_from < first_landing(problem):
        return f"it lands from step {tube.lands_from}, but a window is open to step {first_landing(problem)}."
    return ""


def _finish(subdivision: Subdivision, deadline: float, on_event: OnEvent | None) -> bool:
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

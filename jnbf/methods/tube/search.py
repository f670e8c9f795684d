"""The search for a tube: simulate, prove recurrent sets, and then settle the initial set."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from jnbf.certificates.tube.certificate import Tube, cover_arrays, covers_from_arrays
from jnbf.certificates.tube.covers import Cover
from jnbf.certificates.tube.envelope import as_claim, envelope_of
from jnbf.certificates.tube.messages import advice, basis, counted, failure
from jnbf.certificates.tube.requirements import first_landing
from jnbf.certificates.tube.subdivision import Subdivision
from jnbf.certificates.tube.task import MOST_STEPS, Endings, Outcome, ReachTask
from jnbf.errors import InputError
from jnbf.events import Checkpoint
from jnbf.methods.protocol import Context, SearchSteps
from jnbf.methods.tube.recurrence import RecurrentSets
from jnbf.methods.tube.rollouts import Rollouts, initial_points, simulate
from jnbf.methods.tube.turns import Pausing, Turns
from jnbf.problem import Problem
from jnbf.reachability.stepping import stepper_for
from jnbf.result import Finding, OpenCondition
from jnbf.sets import Box, generator

_STREAM = 2**30
_ORDER = 20
_MOST_SIMULATIONS = 4
_LONG_HORIZON, _FIRST_REVIEW = 1000, 15_000
"""Steps, and effort. Beyond them, more recurrent sets are worth the coarser envelope that they give."""
_BURST_WIDTH = 4.0
"""In widths of what the simulations reach, or of the problem's sets."""


def refusal(problem: Problem) -> str:
    """A tube can take every problem."""
    return ""


class TubeSearch:
    def __init__(self, context: Context) -> None:
        self._context, self._problem, self._turns = context, context.problem, Turns(context)
        self._initial = [
            Cover.whole(each.box.times(context.problem.parameters)) for each in context.problem.initial
        ]

    def steps(self) -> SearchSteps:
        problem, context, rng = self._problem, self._context, generator(self._context.key, _STREAM)
        self._turns.begin()
        rollouts = first = simulate(problem, initial_points(problem, rng), rng, context.check_time)
        context.envelope = rollouts.visited
        if len(rollouts.suspects):
            yield from self._turns.falsify(rollouts.suspects[:8])
        widest = 2 * _BURST_WIDTH * np.maximum(rollouts.visited.radius, problem.extent.radius)
        task = ReachTask(
            problem, stepper_for(problem, rollouts.unit, _ORDER), rollouts.unit, [], False, widest=widest
        )
        recurrent = RecurrentSets(task, self._turns, rng)
        for attempt in range(_MOST_SIMULATIONS):
            known = len(recurrent.covers)
            if problem.steps is None and not (yield from recurrent.add_for(rollouts)):
                return self._without_recurrent_set("found")
            if attempt and problem.steps is not None:
                yield from recurrent.add_for(rollouts, _FIRST_REVIEW)
            if attempt and len(recurrent.covers) == known:
                break
            settling = yield from self._settle(task, first, recurrent)
            if (impasse := settling.impasse) is None:
                return self._certified(settling, recurrent)
            self._initial, start = self._covers(), impasse.pieces.middle
            context.envelope = _hint(first, settling)
            yield from self._turns.falsify(start)
            finding = _open(settling, impasse, advice(problem, impasse))
            if impasse.outcome[0] == Outcome.STALLED:
                # It may be on its way to an attractor that no simulation found.
                rollouts = simulate(problem, np.repeat(start, 8, axis=0), rng, context.check_time)
            elif (
                problem.steps is None
                or len(rollouts.suspects)
                or impasse.outcome[0] in (Outcome.STIFF, Outcome.BLOWS_UP)
            ):
                break
        return finding

    def _settle(self, task: ReachTask, rollouts: Rollouts, recurrent: RecurrentSets) -> Pausing[Subdivision]:
        problem = self._problem
        is_over = recurrent.hold(rollouts.states, rollouts.parameters) | np.isnan(rollouts.states[..., 0])
        lands_from, patience = max(first_landing(problem), 1), max(int(is_over.argmax(axis=0).max()), 8)
        task = replace(task, covers=self._initial, targets=list(recurrent.covers), lands_from=lands_from)
        task.patience, task.grace = patience, lands_from + patience
        task.instants = 1 + (problem.steps or min(lands_from + 8 * patience, MOST_STEPS))
        self._turns.settling = settling = Subdivision(task)
        review = 0 if (problem.steps or 0) >= _LONG_HORIZON else _FIRST_REVIEW
        while settling.is_busy and settling.impasse is None:
            if settling.effort >= review:
                review = max(4 * review, _FIRST_REVIEW)
                if (
                    problem.steps is not None
                    and lands_from < problem.steps
                    and _may_end_early(rollouts, settling)
                ):
                    yield from recurrent.add_for(rollouts, max(settling.effort / 6, 5 * problem.steps))
                yield from recurrent.enlarge(rollouts, settling.effort)
                may_recur = settling.effort > 2 * _FIRST_REVIEW and _may_recur(problem)
                task.targets = recurrent.covers + (self._initial if may_recur else [])
            yield from self._turns.advance(settling)
        return settling

    def _covers(self) -> list[Cover]:
        """The initial set's pieces as they are now."""
        settling = self._turns.settling
        return self._initial if settling is None else [settling.cover(i) for i in range(len(self._initial))]

    def _certified(self, settling: Subdivision, sets: RecurrentSets) -> Finding:
        problem, task, reached = self._problem, settling.task, settling.envelope()
        initial = [settling.proved_cover(index) for index in range(len(self._initial))]
        recurrent, reached_later, lands_from = sets.covers, sets.reached, settling.first_landing
        if len(task.targets) > len(recurrent):
            recurrent, reached_later = recurrent + initial, np.minimum(reached_later, reached.min(axis=0))
            initial, lands_from = [Cover.whole(cover.box) for cover in initial], 0
        elif lands_from == MOST_STEPS:
            recurrent, lands_from = [], 0
        claim = as_claim(
            problem, envelope_of(problem, reached, reached_later if recurrent else None, lands_from)
        )
        steps = max(sets.longest, settling.longest)
        tube = Tube(tuple(initial), tuple(recurrent), lands_from, steps, _ORDER, task.unit, claim)
        return Finding("certified", basis(problem, tube), {"certificate": tube, "envelope": claim})

    def _without_recurrent_set(self, verb: str) -> Finding:
        race = self._turns.failing
        ending = race.deepest if race is not None and race.task.is_recurrent else None
        cause = failure(race.task, ending) if race is not None and ending is not None else ""
        message = f"No recurrent set was {verb} where the trajectories end up. {cause}".strip()
        noise = "No smaller piece narrows what the disturbances add. " * bool(self._problem.disturbances.size)
        return Finding("unknown", message, advice=noise + advice(self._problem, None))

    def standing(self, final: bool) -> Finding:
        if (settling := self._turns.settling) is None:
            if self._turns.failing is None:
                return Finding("unknown", "The tube had only just begun.", advice="Try a longer timeout.")
            return self._without_recurrent_set("proved")
        deepest = settling.deepest
        remedy = (
            "The tube was still gaining: try a longer timeout."
            if deepest is None or self._turns.seconds_to_go < 30 * self._context.settings.timeout
            else "The tube was gaining too slowly to finish: try a smaller initial set, or a wider margin."
        )
        return _open(settling, deepest, remedy)

    def state(self) -> Mapping[str, np.ndarray]:
        return cover_arrays("initial", tuple(self._covers()))

    def restore(self, checkpoint: Checkpoint) -> None:
        """The pieces are followed again, which spares only the failures that led to them."""
        stored = covers_from_arrays("initial", checkpoint.state, self._problem)
        covers = [replace(own, pieces=each.pieces) for own, each in zip(self._initial, stored, strict=False)]
        if len(stored) != len(self._initial) or any(
            each.gap() is not None or not each.box.contains(np.stack(each.pieces[:2])).all()
            for each in covers
        ):
            raise InputError("The checkpoint's pieces do not cover this problem's initial set.")
        self._initial = covers


def _hint(rollouts: Rollouts, settling: Subdivision) -> Box:
    """Where a barrier will need to hold: round the simulations and the settled pieces."""
    lower, upper = np.split(settling.envelope().min(axis=0), 2)
    return Box(np.minimum(lower, rollouts.visited.lower), np.maximum(-upper, rollouts.visited.upper))


def _open(settling: Subdivision, ending: Endings | None, remedy: str) -> Finding:
    share, size = np.floor(1000 * settling.share) / 10, settling.task.problem.size
    message = f"A tube of {counted(settling.count, 'piece')} settled {share:g}% of the initial set."
    if ending is None:
        return Finding("unknown", message, advice=remedy)
    starts = Box(ending.pieces.lower[:, :size], ending.pieces.upper[:, :size])
    unsettled = OpenCondition("tube", "burst", settling.share, starts)
    cause = failure(settling.task, ending)
    return Finding("unknown", f"{message} {cause}", {"open_condition": unsettled}, remedy)


def _may_end_early(rollouts: Rollouts, settling: Subdivision) -> bool:
    """Whether to seek a recurrent set within a horizon: the loop settles before it, or pieces are failing."""
    settles = rollouts.is_steady and rollouts.steps < (settling.task.horizon or 0)
    return settles or settling.count > len(settling.tallies)


def _may_recur(problem: Problem) -> bool:
    """Whether the initial set's pieces, once all have landed after a step or more, prove it recurrent too."""
    is_timeless = all(tuple(clause.window) == (0, np.inf) for clause in problem.clauses)
    return is_timeless and all(part.where is None for part in problem.initial)

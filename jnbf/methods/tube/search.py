"""The search for a tube: simulate, prove recurrent sets, and then settle the initial set."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from jnbf.certificates.findings import Finding, OpenCondition
from jnbf.certificates.tube.conclusion import Settled, conclude, is_timeless
from jnbf.certificates.tube.covers import Cover, Pieces
from jnbf.certificates.tube.propagator import MOST_STEPS, Outcome, Scheme
from jnbf.certificates.tube.requirements import first_landing, last_opening
from jnbf.errors import InputError
from jnbf.events import Checkpoint
from jnbf.messages import box_in_words
from jnbf.methods.protocol import Context, SearchSteps
from jnbf.methods.tube.arrays import cover_arrays, covers_from_arrays
from jnbf.methods.tube.certificate import Tube
from jnbf.methods.tube.messages import advice, counted, failure, moment
from jnbf.methods.tube.modelling import modelled_scheme
from jnbf.methods.tube.recurrence import RecurrentSets
from jnbf.methods.tube.rollouts import Rollouts, initial_points, simulate
from jnbf.methods.tube.subdivision import Subdivision
from jnbf.methods.tube.task import Endings, ReachTask
from jnbf.methods.tube.trapping import Trapping
from jnbf.methods.tube.turns import Pausing, Turns
from jnbf.problem import Problem
from jnbf.sets import Box, generator

_STREAM = 2**30
_ORDER = 20
_ROOM = 0.01
"""Of the envelope's width, for `check`: which cells a local model cuts can turn on rounding."""
_MOST_SIMULATIONS = 4
_LONG_HORIZON, _FIRST_REVIEW = 1000, 15_000
"""Steps, and effort. Beyond them, more recurrent sets are worth the coarser envelope that they give."""
_QUICK_RACE = 3000
"""The effort for a set that recurs whole, before local models are tried."""
_WIDEST = 4.0
"""The widest errors that a set may have, in widths of what the simulations reach or of the problem."""


def refusal(problem: Problem) -> str:
    """A tube can take every problem."""
    return ""


class TubeSearch:
    def __init__(self, context: Context) -> None:
        self._context, self._problem, self._turns = context, context.problem, Turns(context)
        self._recurrent: RecurrentSets | None = None
        self._trapping: Trapping | None = None
        self._initial = [
            Cover.whole(each.box.times(context.problem.parameters)) for each in context.problem.initial
        ]

    def steps(self) -> SearchSteps:
        problem, context, rng = self._problem, self._context, generator(self._context.key, _STREAM)
        self._turns.begin()
        rollouts = first = simulate(problem, initial_points(problem, rng), rng, context.check_time)
        context.envelope = rollouts.visited
        if len(rollouts.suspects) and rollouts.simulator.is_accurate:
            yield from self._turns.falsify(rollouts.suspects[:8])
        widest = 2 * _WIDEST * np.maximum(rollouts.visited.radius, problem.extent.radius)
        task = ReachTask(Scheme(problem, rollouts.unit, _ORDER), [], False, widest=widest)
        recurrent = self._recurrent = RecurrentSets(task, self._turns, rng)
        is_endless = problem.steps is None and not problem.target
        may_model = bool(problem.disturbances.radius.any())
        if may_model and is_endless and not (yield from recurrent.add_for(rollouts, _QUICK_RACE, whole=True)):
            may_model = False
            if proof := (yield from self._by_local_models(first)):
                return proof
        for attempt in range(_MOST_SIMULATIONS):
            known = len(recurrent.covers)
            if is_endless and not (yield from recurrent.add_for(rollouts)):
                return self._without_recurrent_set("found")
            if attempt and problem.steps is not None:
                yield from recurrent.add_for(rollouts, _FIRST_REVIEW)
            if attempt and len(recurrent.covers) == known:
                break
            settling = yield from self._settle(task, first, recurrent)
            if (impasse := settling.impasse) is None:
                return self._certified(settling, recurrent.proofs)
            self._initial, start = self._covers(), impasse.pieces.middle
            context.envelope = _hint(first, settling)
            yield from self._turns.falsify(start)
            finding = _open(settling, impasse, advice(problem, impasse))
            if problem.target:
                break
            if impasse.outcome[0] == Outcome.STALLED:
                # It may be on its way to an attractor that no simulation found.
                rollouts = simulate(problem, np.repeat(start, 8, axis=0), rng, context.check_time)
            elif (
                problem.steps is None
                or len(rollouts.suspects)
                or impasse.outcome[0] in (Outcome.STIFF, Outcome.BLOWS_UP)
            ):
                break
        return (may_model and (yield from self._by_local_models(first))) or finding

    def _by_local_models(self, rollouts: Rollouts) -> Pausing[Finding | None]:
        """Disturbances give a set a width that no halving narrows, so its bounds must be tighter instead."""
        if (scheme := modelled_scheme(rollouts)) is None:
            return None
        problem, trapping = self._problem, Trapping(scheme.modeller, rollouts, self._turns)
        if problem.steps is None and not problem.target:
            self._trapping = trapping
            is_trapped = yield from trapping.search()
            self._trapping = None
            if not is_trapped:
                return None
            scheme = replace(scheme, modelling=scheme.modeller.modelling._replace(vicinity=trapping.vicinity))
        covers = [
            _cover(each.box, problem, trapping.boxes or [problem.parameters]) for each in problem.initial
        ]
        task = ReachTask(scheme, covers, False, traps=trapping.traps, widest=_WIDEST * scheme.unit / 2)
        _set_patience(task, rollouts, trapping.hold(rollouts.states, rollouts.parameters))
        settling = Subdivision(task)
        self._turns.settle(settling)
        while settling.is_busy and settling.impasse is None:
            yield from self._turns.advance(settling)
        if settling.impasse is None:
            return self._certified(settling, [])
        yield from self._turns.falsify(settling.impasse.pieces.middle)
        self._turns.settle(None)
        return None

    def _settle(self, task: ReachTask, rollouts: Rollouts, recurrent: RecurrentSets) -> Pausing[Subdivision]:
        problem = self._problem
        task = replace(task, covers=self._initial, landing_sets=list(recurrent.covers))
        _set_patience(task, rollouts, recurrent.hold(rollouts.states, rollouts.parameters))
        self._turns.settle(settling := Subdivision(task))
        review = 0 if (problem.steps or 0) >= _LONG_HORIZON else _FIRST_REVIEW
        while settling.is_busy and settling.impasse is None:
            if settling.effort >= review and not problem.target:
                review = max(4 * review, _FIRST_REVIEW)
                if (
                    problem.steps is not None
                    and task.lands_from < problem.steps
                    and _may_end_early(rollouts, settling)
                ):
                    yield from recurrent.add_for(rollouts, max(settling.effort / 6, 5 * problem.steps))
                yield from recurrent.enlarge(rollouts, settling.effort)
                may_recur = settling.effort > 2 * _FIRST_REVIEW and is_timeless(problem)
                task.landing_sets = recurrent.covers + (self._initial if may_recur else [])
            yield from self._turns.advance(settling)
        return settling

    def _covers(self) -> list[Cover]:
        """The initial set's pieces as they are now."""
        settling = self._turns.settling
        return self._initial if settling is None else [settling.cover(i) for i in range(len(self._initial))]

    def _certified(self, settling: Subdivision, proofs: list[Settled]) -> Finding:
        start, task = settling.settled(), settling.task
        initial, lands_from = start.covers, start.first_landing
        if len(task.landing_sets) > len(proofs):
            # The initial set recurs, so its pieces are stored once, as those of a recurrent set.
            initial, proofs, lands_from = (
                tuple(Cover.whole(each.box) for each in initial),
                [*proofs, start],
                0,
            )
        elif not (start.relies_on or start.traps):
            proofs, lands_from = [], 0
        finding = conclude(self._problem, start, proofs, lands_from, room=_ROOM * bool(task.scheme.modelling))
        recurrent = tuple(cover for each in proofs for cover in each.covers)
        steps, envelope = max(each.longest for each in (start, *proofs)), finding.details["envelope"]
        scheme, traps = task.scheme, tuple(each.candidate for each in task.traps if each in start.traps)
        tube = Tube(initial, recurrent, lands_from, steps, scheme.order, scheme.unit, envelope)
        return replace(tube, modelling=scheme.modelling, traps=traps).attached_to(finding)

    def _without_recurrent_set(self, verb: str) -> Finding:
        problem, place = self._problem, self._recurrent and self._recurrent.tried
        message = f"No recurrent set was {verb} where the simulated trajectories end up"
        message += f": {box_in_words(problem.states, place, 3)}." if place and problem.size <= 6 else "."
        noise = "No smaller piece narrows what the disturbances add. " * bool(problem.disturbances.size)
        return Finding("unknown", message, advice=noise + advice(problem, None))

    def standing(self, final: bool) -> Finding:
        settling, current = self._turns.settling, self._turns.current
        if self._trapping is not None:
            message = "The tube was still seeking trapping regions"
            share = f", and had them for {self._trapping.share:.0%} of the parameters' box"
            return Finding("unknown", f"{message}{share * bool(self._trapping.boxes)}.", time_may_help=True)
        if settling is None:
            if current is not None and self._recurrent is not None and self._recurrent.has_failed:
                return self._without_recurrent_set("proved")
            doing = "simulating the loop" if current is None else "trying its first recurrent sets"
            return Finding("unknown", f"The tube was still {doing}.", time_may_help=True)
        if (deepest := settling.deepest) is None:
            return _open(settling, None, "")._replace(time_may_help=True)
        if deepest.outcome[0] == Outcome.STIFF:
            return _open(settling, deepest, advice(self._problem, deepest))
        if self._turns.work_to_go < 30 * self._context.settings.timeout:
            return _open(settling, deepest, "The tube was still gaining.")._replace(time_may_help=True)
        pace = "gaining too slowly to finish" if self._turns.work_to_go < np.inf else "not gaining"
        return _open(settling, deepest, f"The tube was {pace}: try a smaller initial set, or a wider margin.")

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


def _set_patience(task: ReachTask, rollouts: Rollouts, has_landed: np.ndarray) -> None:
    """From how long the simulations take to land or to end."""
    is_over = has_landed | np.isnan(rollouts.states[..., 0])
    steps = min(rollouts.steps, _LONG_HORIZON) if task.problem.target else is_over.argmax(axis=0).max()
    # A set may be in a trap's box for some time constants before it is admitted.
    steps = max(steps, 8, *(len(trap.normals) // 4 for trap in task.traps))
    task.lands_from, task.patience = max(first_landing(task.problem), 1), int(steps)
    task.grace = task.lands_from + task.patience
    task.instants = 1 + min(
        max(task.lands_from + 8 * task.patience, last_opening(task.problem) * bool(task.traps)), MOST_STEPS
    )


def _cover(initial: Box, problem: Problem, parameters: list[Box]) -> Cover:
    """An initial box, with a piece for each of these boxes. A flow has no use for precision 0."""
    lower, upper = np.array([tuple(initial.times(box)) for box in parameters]).swapaxes(0, 1)
    return Cover(initial.times(problem.parameters), Pieces.of(lower, upper, 0, int(problem.is_flow)))


def _hint(rollouts: Rollouts, settling: Subdivision) -> Box:
    """Where a barrier will need to hold: round the simulations and the settled pieces."""
    lower, upper = np.split(settling.envelope().min(axis=0), 2)
    return Box(np.minimum(lower, rollouts.visited.lower), np.maximum(-upper, rollouts.visited.upper))


def _open(settling: Subdivision, ending: Endings | None, remedy: str) -> Finding:
    problem, share = settling.task.problem, min(np.floor(1000 * settling.share) / 10, 99.9)
    message = f"A tube of {counted(settling.count, 'piece')} settled {share:g}% of the initial set"
    got_further = not share and (ending is None or settling.furthest > ending.time[0] + 1)
    message += f", and got as far as {moment(problem, settling.furthest)}." if got_further else "."
    if ending is None:
        return Finding("unknown", message, advice=remedy)
    starts = Box(ending.pieces.lower[:, : problem.size], ending.pieces.upper[:, : problem.size])
    unsettled = OpenCondition("tube", "a piece could not be settled", settling.share, starts)
    cause = failure(settling.task, ending)
    return Finding("unknown", f"{message} {cause}", {"open_condition": unsettled}, remedy)


def _may_end_early(rollouts: Rollouts, settling: Subdivision) -> bool:
    """Whether to seek a recurrent set within a horizon: the loop settles before it, or pieces are failing."""
    settles = rollouts.is_steady and rollouts.steps < (settling.task.horizon or 0)
    return settles or settling.count > len(settling.tallies)

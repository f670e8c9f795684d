"""`find_region`: as large a set of safe starts as can be proved."""

from dataclasses import replace
from typing import Any

import jax
import numpy as np

from jnbf.certificates.findings import Unproved
from jnbf.certificates.region.following import is_timeless
from jnbf.errors import InputError
from jnbf.events import OnEvent
from jnbf.messages import certified_message, percent
from jnbf.methods.protocol import TimeUp
from jnbf.methods.region.certificate import WITHIN, SafeRegion, sampled_starts, share_of, timer
from jnbf.methods.region.monitor import inscribed_boxes
from jnbf.methods.region.refinement import Refinement
from jnbf.methods.region.scouting import Scout, hull
from jnbf.problem import Problem
from jnbf.result import Result
from jnbf.search.trials import Trials
from jnbf.sets import Box
from jnbf.settings import Settings

_SIMULATED = 2000
_CLOSE = 0.01
"""The search ends when the open cells that are safe in simulation add no more than this share."""
_GAIN, _WORK_BETWEEN_ANSWERS = 1.5, 100_000
"""An answer is reported when the share has grown by this factor, or after so many steps of cells."""
_FUTILE_CELLS = 2**14
"""It gives up at this many cells, if no run from any was safe."""


def find_region(
    problem: Problem,
    key: jax.Array,
    settings: Settings | None = None,
    *,
    within: str = "workspace",
    on_event: OnEvent | None = None,
    resume: Result | None = None,
    **overrides: Any,
) -> Result:
    """Find as large a set of starts as can be proved to meet every requirement, and to stay in the workspace.

    It ends when the region is within about 1% of what is safe in simulation, when finer cells gain
    little, or at the timeout.

    Args:
        problem: The loop, and what is asked of it. It needs no initial set, unless that is searched.
        key: A JAX random key.
        settings: The default is `Settings.for_problem(problem)`. Only its timeout applies.
        within: The volume to search: `workspace` or `initial`.
        on_event: Called with `Progress`, `Improved` and `Finished` values.
        resume: An earlier result to go on from. Its cells are proved again.
        **overrides: Single settings, such as `timeout=60`.

    Returns:
        A result that is `certified`, with a `region`, if any start was proved. That verdict is about the
        region, and not about the initial set. Its `problem` has `stay`, if there is a workspace.

    Raises:
        InputError: An argument is not valid, or the problem lacks the set that `within` names.

    Examples:
        >>> import jax, jnbf
        >>> loop = jnbf.Problem(lambda x: x**3, workspace=jnbf.Box([-2], [2]), stay=True)
        >>> region = jnbf.find_region(loop, jax.random.key(0)).region
        >>> round(region.share, 1), region.contains([[0.9], [1.1]]).tolist()
        (0.5, [True, False])
    """
    if overrides.pop("method", "auto") != "auto":
        raise InputError("A region is proved by cells, so there is no method to choose.")
    trials = Trials(problem, key, settings, on_event, overrides, proves=False)
    if within not in WITHIN:
        raise InputError(f"A region is sought within `workspace` or `initial`, not {within!r}.")
    if within == "workspace" and not problem.has_workspace:
        raise InputError("The problem has no workspace to search. Give it one, or search within `initial`.")
    problem.refuse_empty_sets(needs_initial=within == "initial")
    search = _Search(with_stay(problem), within, trials)
    try:
        search.run(None if resume is None else resume.region)
    except TimeUp:
        return trials.finish(replace(search.answer(), time_may_help=True))
    return trials.finish(search.answer())


def with_stay(problem: Problem) -> Problem:
    """The problem that a region is about."""
    return problem.replace(stay=True) if problem.has_workspace and not problem.stay else problem


def region_message(problem: Problem, region: SafeRegion, basis: str) -> str:
    claim = certified_message(problem, basis, None, starts="the region")
    volume = "the workspace" if region.within == "workspace" else "the initial set, by sampling"
    return (
        f"The region holds {percent(region.share)} of {volume}; "
        f"{percent(region.simulated_share)} is safe in simulation. {claim}"
    )


class _Search:
    def __init__(self, problem: Problem, within: str, trials: Trials) -> None:
        self._problem, self._within, self._trials = problem, within, trials
        self._starts = sampled_starts(problem, within)
        if not len(self._starts):
            raise InputError("No point of the initial set was found, so there is nothing to search.")
        self._refinement: Refinement | None = None
        self._simulated_share, self._last = 0.0, Result("unknown", "", problem)
        self._last_gain = 0.0, 0

    def run(self, saved: SafeRegion | None) -> None:
        problem, trials, check_time = self._problem, self._trials, timer(self._trials.deadline)
        trials.enter("region")
        scout = Scout(problem, self._starts, trials.rng, check_time)
        self._simulated_share = float(scout.survives(self._starts[:_SIMULATED]).mean())
        searched = (
            [part.box for part in problem.initial] if self._within == "initial" else [problem.workspace]
        )
        box = self._box(searched, scout.visits) if saved is None else saved.cells.box
        try:
            refinement = Refinement(problem, box, searched, scout, trials.rng, check_time)
            if saved is not None:
                refinement.restore(saved.cells, saved.steps)
        except Unproved as fault:
            raise InputError(f"The saved region is of another problem: {fault}.") from None
        self._refinement, reported, reported_at = refinement, 0.0, 0
        while True:
            share, cells = self._share(), refinement.cells
            trials.enter("region", region_share=share, pieces=int(cells.kept.sum()))
            if self._is_done(share, len(cells.kept), *refinement.shares()):
                return
            if share > reported * (1 if refinement.work > reported_at + _WORK_BETWEEN_ANSWERS else _GAIN):
                reported, reported_at = share, refinement.work
                trials.improve(self.answer())
            if not refinement.advance():
                return

    def _is_done(self, share: float, nodes: int, proved: float, hopeful: float) -> bool:
        """Simulation misses some violations, so the search also ends when finer cells gain little."""
        if not share:
            return not (hopeful or self._simulated_share) and nodes > _FUTILE_CELLS
        if share > (1 + _CLOSE / 2) * self._last_gain[0]:
            self._last_gain = share, nodes
        is_close = hopeful <= _CLOSE * proved and share >= 0.9 * self._simulated_share
        is_stale = nodes > 4 * self._last_gain[1] and share >= self._simulated_share / 2
        return share == 1 or is_close or is_stale

    def _box(self, searched: list[Box], visits: np.ndarray) -> Box:
        """Where cells are needed: at the starts, and wherever others may land."""
        problem = self._problem
        if not is_timeless(problem):
            return hull(searched)
        if problem.has_workspace:
            return problem.workspace
        seen = hull([*searched, *([Box(visits.min(axis=0), visits.max(axis=0))] if len(visits) else [])])
        return Box(seen.lower - seen.unit, seen.upper + seen.unit)

    def _share(self) -> float:
        assert self._refinement is not None
        return share_of(self._refinement.cells, self._problem, self._within, self._starts)

    def answer(self) -> Result:
        problem, refinement = self._problem, self._refinement
        if refinement is None:
            return Result("unknown", "The time ran out before any start was proved.", problem)
        if not (cells := refinement.cells).kept.any() or not (share := self._share()):
            safe = percent(self._simulated_share)
            return Result("unknown", f"No start was proved; {safe} of them are safe in simulation.", problem)
        if self._last.region is None or self._last.region.cells is not cells:
            # The samples may err low, but no run fails from a start that is proved.
            shares = self._within, share, max(self._simulated_share, share)
            region = SafeRegion(cells, refinement.steps, inscribed_boxes(cells), *shares)
            finding = refinement.induction.conclude(region).accepted(problem, None)
            message = region_message(problem, region, finding.message)
            self._last = Result(finding.status, message, problem, **finding.details)
        return self._last

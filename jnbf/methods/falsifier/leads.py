"""A quick search through points that a method suspects."""

import math
from contextlib import suppress

import numpy as np

from jnbf.certificates.trajectory.witness import Trajectory
from jnbf.methods.falsifier.api import explore_quickly, improve_quickly, quick_search, steps_to_watch
from jnbf.methods.falsifier.approaches import Approaches
from jnbf.methods.falsifier.scenarios import is_initial, of_length, sample_disturbances, sample_starts
from jnbf.methods.falsifier.search import TrajectorySearch
from jnbf.methods.falsifier.simulator import OutOfTime, Rollouts
from jnbf.methods.falsifier.violations import ScaledSet, Violation
from jnbf.problem import Clause, Problem, Window
from jnbf.sets import Box, Region, sample_box

_LEADS, _WAYPOINTS = 64, 2
_STARTS, _ATTEMPTS, _ITERATIONS = 64, 8, 12
_WAYPOINT_SECONDS = 0.02
"""Nominal, for the way to one waypoint."""


def falsify_through(
    problem: Problem, points: np.ndarray, rng: np.random.Generator, deadline: float = math.inf
) -> Trajectory | None:
    """Search, for tens of milliseconds, for a witness that passes through or near one of these points.

    Args:
        problem: The loop, and what is asked of it.
        points: Rows of a state, which its parameters and then a first disturbance may follow. The most
            suspect come first. A state that is not initial is a waypoint, to which a way is sought.
        rng: The source of randomness.
        deadline: The `time.monotonic()` at which to give up.

    Returns:
        A trajectory that is proved to break a requirement, or None.
    """
    carried = problem.size + problem.parameters.size
    leads = points[np.isfinite(points).all(axis=1), : carried + problem.disturbances.size][:_LEADS]
    if not len(leads):
        return None
    given, unknown = leads.shape[1], problem.uncertainty
    # A lead is repeated to be tried under what it leaves open.
    leads = np.resize(leads, (_LEADS if unknown.size else len(leads), given))
    held = sample_box(unknown, rng, len(leads))
    held[:, : given - problem.size] = np.clip(
        leads[:, problem.size :], *(end[: given - problem.size] for end in unknown)
    )
    starts = np.hstack([leads[:, : problem.size], held[:, : problem.parameters.size]])
    with np.errstate(all="ignore"), suppress(OutOfTime):
        search = quick_search(problem, starts, rng, steps_to_watch(problem), deadline)
        noise = sample_disturbances(problem.disturbances, rng, len(starts), search.steps)
        if given > carried:
            noise[:, :1] = held[:, None, problem.parameters.size :]
        initial = is_initial(problem, starts)
        found = explore_quickly(search, starts[initial], noise[initial])
        if found is None and not initial.all():
            onward = search.simulator.roll_out(starts[~initial], noise[~initial], past_rest=False)
            for lane in _doomed(problem, onward)[:_WAYPOINTS]:
                found = found or _through(search, onward.starts[lane], onward.disturbances[lane])
        return found or improve_quickly(search)
    return None


def _doomed(problem: Problem, rollouts: Rollouts) -> np.ndarray:
    """The trajectories that would break a requirement if the time were right, the soonest first."""
    broken = np.zeros(rollouts.states.shape[:2], bool)
    for clause in problem.clauses:
        broken |= clause.broken_by(rollouts.states)
    # A state that is itself forbidden says no more than the requirement does.
    broken &= (rollouts.times <= rollouts.ends[:, None]) & ~broken[:, :1]
    lanes = np.flatnonzero(broken.any(axis=1))
    return lanes[np.argsort(broken[lanes].argmax(axis=1), kind="stable")]


def _through(search: TrajectorySearch, waypoint: np.ndarray, onward: np.ndarray) -> Trajectory | None:
    """Steer to a state with its parameters, and go on from there under the disturbances `onward`."""
    problem, simulator, rng = search.problem, search.simulator, search.rng
    state, parameters = np.split(waypoint, [problem.size])
    starts = sample_starts(problem, rng, _STARTS)[:_STARTS]
    starts[:, problem.size :] = parameters
    probes = _ATTEMPTS * (len(waypoint) + problem.disturbances.size + 2)
    steps = min(simulator.affordable_steps(_WAYPOINT_SECONDS / 4, probes), search.steps)
    place = Region(Box(state, state))
    clause = Clause("unsafe", "", place)
    ways = Approaches([Violation(clause, ScaledSet(place, problem.extent, rng))], _ATTEMPTS)

    def note(rollouts: Rollouts) -> None:
        # The controller must meet the waypoint at a sample.
        samples = rollouts._replace(states=rollouts.samples, frames_a_period=1, marks=None)
        samples = samples.of_lanes(is_initial(problem, samples.starts))
        ways.note(samples, simulator.views(samples, [clause]))

    note(simulator.roll_out(starts, sample_disturbances(problem.disturbances, rng, len(starts), steps)))
    attempts = []
    for way in ways.best(_ATTEMPTS):
        attempt = search.attempt(way)
        start_box = attempt.initial.box.times(Box(parameters, parameters))
        attempts.append(attempt._replace(times=Window(way.time, way.time), start_box=start_box))
    if not attempts:
        return None
    limit = simulator.spent + _WAYPOINT_SECONDS
    for rollouts in search.descent.run(attempts, _ITERATIONS):
        note(rollouts)
        if simulator.spent > limit:
            break
    best = ways.best(_ATTEMPTS)
    length = int(min(max(way.time for way in best) + len(onward), problem.steps or math.inf))
    joined = [np.vstack([way.disturbances[: int(way.time)], onward]) for way in best]
    noise = np.array([of_length(each, length, problem.disturbances) for each in joined])
    return search.explore(np.array([way.start for way in best]), noise)

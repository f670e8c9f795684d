"""`falsify`: a quick search in NumPy, and then a thorough one on compiled simulations."""

import math
from contextlib import suppress
from typing import NamedTuple

import jax
import numpy as np

from jnbf.certificates.trajectory.witness import Trajectory
from jnbf.errors import InputError
from jnbf.methods.falsifier.scenarios import sample_disturbances, sample_starts
from jnbf.methods.falsifier.search import TrajectorySearch, earliest, exit_step_of
from jnbf.methods.falsifier.simulator import OutOfTime, Simulator
from jnbf.methods.falsifier.thorough import ThoroughSearch
from jnbf.methods.falsifier.violations import clauses_of
from jnbf.precision import float64
from jnbf.problem import Problem, Window
from jnbf.problem.specification import MAX_HORIZON
from jnbf.sets import generator

_STEPS = 1000
"""With no horizon, how far past the opening of the last window the first searches look."""
_QUICK_STARTS, _QUICK_ATTEMPTS, _QUICK_ITERATIONS, _QUICK_GENERATIONS = 128, 12, 10, 6
_QUICK_SECONDS = 0.02
"""Nominal, for each of its moves."""
_FAR_STARTS, _FAR_SECONDS, _TO_HORIZON_SECONDS = 32, 0.035, 0.2
"""Its longest rollouts get the last figure if that lets it see every requirement through."""
_EXIT_SURVEYS = (48, 0.12), (512, 0.02)
"""Starts, and nominal seconds: a few go far, and many a short way."""


class Falsification(NamedTuple):
    """What the search found. That it found no trajectory proves nothing."""

    trajectory: Trajectory | None
    """A witness that the problem is unsafe."""
    exit_step: int | None
    """The earliest step by which a simulated trajectory has been outside the workspace."""
    visited: np.ndarray
    """1,024 states that were reached in the workspace, early and late; none if nothing was simulated."""


def falsify(
    problem: Problem,
    key: jax.Array,
    *,
    steps: int | None = None,
    starts: int = 256,
    descent_steps: int = 40,
    effort: int = 1,
    deadline: float = math.inf,
    seconds: float = math.inf,
) -> Falsification:
    """Search for a trajectory from the initial set that breaks a requirement.

    It simulates from corners and random points, and then improves the near misses: over the start x₀, the
    parameters p, the disturbances w and, in a flow, the time t, it minimises dist(x(t), V), where V is one
    way to break a requirement. A trajectory is returned only once it is proved, in real arithmetic.

    Args:
        problem: The loop, and what is asked of it.
        key: A JAX random key. A new one compiles nothing.
        steps: The most periods in a rollout. The default is the horizon, or else grows with `effort`.
        starts: The number of rollouts.
        descent_steps: The most iterations on each near miss. With 0, none is improved.
        effort: 0 is a search of tens of milliseconds, which compiles nothing. 1 adds a thorough one.
            Higher values look further in time, and integrate a flow more finely.
        deadline: The `time.monotonic()` at which to give up.
        seconds: The most to spend on the thorough search. They are counted from the work done, so that a
            key gives the same search on any machine. Proving what it finds may take until `deadline`.
            Under discrete actions, breeding may take four times as much again, while it gains.

    Returns:
        The trajectory, if one was found, and what the simulations showed.

    Raises:
        InputError: A count is not a whole number, or is too small.

    Examples:
        >>> import jax, jnbf
        >>> loop = jnbf.Problem(lambda x: 2 * x, initial=jnbf.Box([0], [1]), safe=jnbf.Box([0], [5]))
        >>> found = jnbf.falsify(loop, jax.random.key(0)).trajectory
        >>> found.requirement, found.time, found.states[:, 0].tolist()
        ('the safe set', 3.0, [1.0, 2.0, 4.0, 8.0])
    """
    counts = {"starts": starts, "descent_steps": descent_steps, "effort": effort}
    for name, value in (counts if steps is None else counts | {"steps": steps}).items():
        least = int(name == "starts")
        if not isinstance(value, int | np.integer) or value < least:
            raise InputError(f"{name} must be a whole number, at least {least}, not {value!r}.")
    is_open_ended = steps is None and any(clause.window.closes == math.inf for clause in problem.clauses)
    steps = steps_to_watch(problem, effort) if steps is None else min(steps, problem.steps or steps)
    rng, found, exit_step, visited = generator(key), None, None, np.zeros((0, problem.size))
    with float64(), np.errstate(all="ignore"), suppress(OutOfTime):
        points = sample_starts(problem, rng, starts)
        quick = quick_search(problem, points, rng, steps, deadline)
        found = quick.meet(descent_steps) or explore_quickly(quick, points[:_QUICK_STARTS])
        exit_step, visited = quick.exit_step, quick.visited
        if found is None and descent_steps:
            found, exit_step = improve_quickly(quick, descent_steps), quick.exit_step
        if found is None and effort and len(points):
            thorough = ThoroughSearch(problem, rng, points, visited, deadline, seconds)
            found = thorough.run(steps, descent_steps, effort, is_open_ended)
            exit_step = earliest(exit_step, *(each.exit_step for each in thorough.searches))
    return Falsification(found, exit_step, visited)


def steps_to_watch(problem: Problem, effort: int = 0) -> int:
    """The periods in which a requirement may be broken, as far as it is worth looking."""
    ahead = min(_STEPS * 4 ** max(int(effort) - 1, 0), MAX_HORIZON)
    return _last_step(problem, ahead)


def _last_step(problem: Problem, ahead: int) -> int:
    """When the last window closes. One that never does counts until `ahead` periods after it opens."""
    windows = [clause.window for clause in clauses_of(problem)] or [Window()]
    return math.ceil(max(closes if closes < math.inf else opens + ahead for opens, closes in windows))


def quick_search(
    problem: Problem, starts: np.ndarray, rng: np.random.Generator, steps: int, deadline: float
) -> TrajectorySearch:
    """A search in NumPy, over as many of `steps` as it can afford."""
    simulator = Simulator(problem, starts, min(steps, _STEPS), deadline=deadline)
    needed, lanes = _last_step(problem, 0), min(len(starts), _FAR_STARTS)
    usual, most = (simulator.affordable_steps(each, lanes) for each in (_FAR_SECONDS, _TO_HORIZON_SECONDS))
    return TrajectorySearch(
        simulator, rng, min(max(usual, needed * (needed <= most)), steps), _QUICK_ATTEMPTS, deadline
    )


def explore_quickly(
    search: TrajectorySearch, starts: np.ndarray, noise: np.ndarray | None = None
) -> Trajectory | None:
    """Many starts go a short way, and a few go far."""
    near = search.simulator.affordable_steps(_QUICK_SECONDS, len(starts))
    if 2 * near > search.steps or len(starts) <= _FAR_STARTS:
        return search.explore(starts, noise)
    found = search.explore(starts, noise, near)
    return found or search.explore(starts[:_FAR_STARTS], noise)


def improve_quickly(search: TrajectorySearch, iterations: int = _QUICK_ITERATIONS) -> Trajectory | None:
    found = search.evolve(_QUICK_GENERATIONS, _QUICK_SECONDS)
    found = found or search.descend(_QUICK_ATTEMPTS, min(iterations, _QUICK_ITERATIONS), _QUICK_SECONDS)
    return found or search.check_nearest()


def first_exit(problem: Problem) -> int | None:
    """The first step by which a simulated trajectory has left the workspace, if any has. It is quick."""
    if problem.stay or not problem.has_workspace:
        return None
    rng, found = np.random.default_rng(0), None
    with np.errstate(all="ignore"):
        for count, seconds in _EXIT_SURVEYS:
            starts = sample_starts(problem, rng, count)
            simulator = Simulator(problem, starts, _STEPS)
            limit = found or problem.steps or (_STEPS if problem.disturbances.size else math.inf)
            steps = min(simulator.affordable_steps(seconds, len(starts)), limit)
            noise = sample_disturbances(problem.disturbances, rng, len(starts), int(steps))
            found = earliest(found, exit_step_of(True, simulator.roll_out(starts, noise, past_rest=False)))
    return found

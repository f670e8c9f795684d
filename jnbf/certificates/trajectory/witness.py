"""A witness of unsafety, and its replay."""

import math
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from jnbf.certificates.findings import Finding
from jnbf.certificates.theorem import unsafe
from jnbf.certificates.trajectory.confirmation import confirm
from jnbf.messages import unsafe_message
from jnbf.problem import Clause, Problem

_DRIFT = 1e-6
"""Machines round differently, so a recorded state may be this share of the extent from its replay."""
_last_proved: WeakKeyDictionary[Problem, tuple[Any, Any]] = WeakKeyDictionary()
"""The latest witness of each problem, with its states, so that the driver's replay proves nothing twice."""


class _Samples(NamedTuple):
    states: np.ndarray
    disturbances: np.ndarray


class Trajectory(_Samples):
    """A trajectory that breaks a requirement. It unpacks as `states, disturbances`.

    Attributes:
        states: One row a sampling instant.
        disturbances: One row a period begun. The rows are empty if the problem has none.
        parameters: Their values, in the problem's order.
        time: When the requirement is broken: in seconds if the problem has a period, and in steps otherwise.
        requirement: Its name, such as `the safe set`.
        final_state: The state at `time`, which in a flow may be between two samples.
    """

    parameters: np.ndarray = np.zeros(0)
    time: float | None = None
    requirement: str | None = None
    final_state: np.ndarray | None = None

    def __new__(
        cls,
        states: np.ndarray,
        disturbances: np.ndarray,
        parameters: np.ndarray | None = None,
        time: float | None = None,
        requirement: str | None = None,
        final_state: np.ndarray | None = None,
    ) -> "Trajectory":
        self = super().__new__(cls, states, disturbances)
        self.parameters = np.zeros(0) if parameters is None else np.asarray(parameters, np.float64)
        self.time, self.requirement, self.final_state = time, requirement, final_state
        return self


def witness(
    problem: Problem,
    start: np.ndarray,
    disturbances: np.ndarray,
    clause: Clause,
    time: float,
    deadline: float = math.inf,
) -> Trajectory | None:
    """The trajectory from a state and parameters, if it is proved to break `clause` after `time` periods."""
    start, disturbances = np.array(start, np.float64), np.array(disturbances[: math.ceil(time)], np.float64)
    seconds = time * (problem.period or 1)
    claim = (start.tobytes(), disturbances.tobytes(), clause, seconds)
    known, states = _last_proved.get(problem, (None, None))
    if known != claim:
        states = confirm(problem, start.copy(), disturbances, clause, time, deadline)
    if states is None:
        return None
    _last_proved[problem], states = (claim, states), states.copy()
    samples, parameters = states[: math.floor(time) + 1], start[problem.size :].copy()
    return Trajectory(samples, disturbances, parameters, seconds, clause.name, states[-1])


def prove_unsafe(problem: Problem, trajectory: Trajectory, deadline: float = math.inf) -> Finding | None:
    """`unsafe`, if the trajectory is `replayed`."""
    if (proved := replayed(problem, trajectory, deadline)) is None:
        return None
    return unsafe(problem, unsafe_message(problem, proved), trajectory=proved)


def replayed(problem: Problem, trajectory: Trajectory, deadline: float = math.inf) -> Trajectory | None:
    """The trajectory as it is found again from its first state, if it shows the problem to be unsafe.

    Nothing in it is trusted. It must start in the initial set, with allowed parameters and disturbances, be
    proved to break a requirement by its `time`, before the workspace or the target has ended the run, and
    match what is recorded.
    With no `time` it is the last state that counts, and with no `requirement`, any.

    Args:
        problem: The loop, and what is asked of it.
        trajectory: A witness, such as that of a saved result.
        deadline: The `time.monotonic()` at which to give up.

    Returns:
        The trajectory with every field filled in, or None if it shows nothing.
    """
    states, disturbances = (np.asarray(part, np.float64) for part in trajectory)
    if states.ndim != 2 or states.shape[1] != problem.size or not len(states):
        return None
    time = _periods(problem, trajectory)
    if not len(states) - 1 <= time < len(states) or not (problem.is_flow or time.is_integer()):
        return None
    shape = (math.ceil(time), problem.disturbances.size)
    if disturbances.shape != shape and (disturbances.size or 0 not in shape):
        return None
    if trajectory.parameters.shape != (problem.parameters.size,):
        return None
    start, disturbances = np.append(states[0], trajectory.parameters), disturbances.reshape(shape)
    clauses = [each for each in (*problem.clauses, problem.deadline) if each is not None]
    clauses = [clause for clause in clauses if trajectory.requirement in (None, clause.name)]
    with np.errstate(all="ignore"):
        for clause in sorted(clauses, key=lambda clause: not clause.broken_by(states[-1])):
            if again := witness(problem, start, disturbances, clause, time, deadline):
                pairs = (states, again.states), (trajectory.final_state, again.final_state)
                return again if all(_matches(problem, *pair) for pair in pairs) else None
    return None


def replays(problem: Problem, trajectory: Trajectory) -> bool:
    """Whether a trajectory shows the problem to be unsafe: see `replayed`."""
    return replayed(problem, trajectory) is not None


def _periods(problem: Problem, trajectory: Trajectory) -> float:
    """Its time in periods. One that was a sample or the end of a window is so again, despite the division."""
    last = float(len(trajectory.states) - 1)
    if trajectory.time is None:
        return last
    time = float(trajectory.time) / (problem.period or 1)
    instants = [last, *(end for clause in problem.clauses for end in clause.window)]
    return next((float(each) for each in instants if math.isclose(each, time, rel_tol=1e-15)), time)


def _matches(problem: Problem, recorded: np.ndarray | None, found: Any) -> bool:
    if recorded is None:
        return True
    tolerance = _DRIFT * problem.extent.radius + 1e-12 * abs(found)
    return np.shape(recorded) == found.shape and bool((abs(recorded - found) <= tolerance).all())

"""Enclose the one trajectory from a start, so that `unsafe` does not rest on a simulation."""

import math
import time
from copy import copy
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from jnbf.problem import Problem
from jnbf.reachability.regions import Shape
from jnbf.reachability.stepping import FlowStepper, MapStepper, stepper_for
from jnbf.reachability.zonotope import Zonotope
from jnbf.sets import Box, Region

_ORDER, _SERIES_ORDER, _DOUBTFUL_LEVELS = 8, 6, 12
_steppers: WeakKeyDictionary[Problem, MapStepper | FlowStepper] = WeakKeyDictionary()


class Enclosure(NamedTuple):
    """Boxes that hold the exact trajectory."""

    samples: Box
    """A row for each sampling instant up to the end."""
    final: Box
    left_early: bool
    """Whether it may have been outside the workspace before its last step, or a flow's last period."""
    left_before_end: bool
    """Whether a flow may have been outside the workspace at any moment. For a map, `left_early`."""


def enclose_trajectory(
    problem: Problem,
    start: np.ndarray,
    parameters: np.ndarray,
    disturbances: np.ndarray,
    until: float,
    *,
    accuracy: float = 1e-7,
    deadline: float = math.inf,
) -> Enclosure | None:
    """Bound a trajectory, with the rounding and a flow's remainders.

    Args:
        problem: The loop.
        start: The first state.
        parameters: Their values.
        disturbances: A row for each period that is begun.
        until: The end, in periods. For a flow it may lie between two samples.
        accuracy: The error allowed to a flow, as a share of the distance that it goes.
        deadline: In the time of `time.monotonic`.

    Returns:
        None if the loop may be undefined on the way, overflows, is too stiff, or the time is up.
    """
    if problem not in _steppers:
        _steppers[problem] = stepper_for(problem, problem.extent.unit, _ORDER, _SERIES_ORDER, branches=1)
    stepper, size, workspace = copy(_steppers[problem]), problem.size, Shape(Region(problem.workspace))
    point = np.append(start, parameters).astype(np.float64)[None]
    sets = Zonotope.of_box(point, point, stepper.reducer.rows)
    front = stepper.start(sets, np.zeros(1, int), np.array([accuracy]))
    samples, first_doubt, clear_level = [(point[0, :size], point[0, :size])], math.inf, 0
    if not workspace.box_holds(*samples[0]):
        first_doubt = -1
    with np.errstate(all="ignore"):
        while front.phase[0] < until - (step := front.step[0]):
            held = np.asarray(disturbances[step] if problem.disturbances.size else [], np.float64)
            stepper.disturbances = held, held
            move = stepper.attempt(front, min(1.0, until - step))
            if move.is_stuck[0] or move.is_stiff[0] or time.monotonic() > deadline:
                return None
            accepted, end = move.is_good, move.substep.end.coordinates(0, size)
            if workspace.box_holds(move.substep.lower, move.substep.upper)[0]:
                clear_level = front.level[0]
            elif accepted[0] and first_doubt == math.inf:
                # A flow may only seem to graze a face, which a shorter step will show.
                may_clear = problem.is_flow and front.level[0] < clear_level + _DOUBTFUL_LEVELS
                if may_clear and workspace.box_holds(end.lower, end.upper)[0]:
                    accepted = ~accepted
                else:
                    first_doubt = step
            front = stepper.advance(move, accepted)
            if front.step[0] > step:
                samples.append((front.sets.lower[0, :size], front.sets.upper[0, :size]))
    lower, upper = front.sets.lower[0, :size], front.sets.upper[0, :size]
    if not (lower <= upper).all():
        return None
    left_early = bool(first_doubt < math.ceil(until) - 1)
    left_at_all = first_doubt < math.inf if problem.is_flow else left_early
    return Enclosure(Box(*np.swapaxes(samples, 0, 1)), Box(lower, upper), left_early, bool(left_at_all))

"""Enclose the one trajectory from a start, so that `unsafe` does not rest on a simulation."""

import math
import time
from copy import copy
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from jnbf.problem import Problem
from jnbf.reachability.regions import Shape
from jnbf.reachability.stepping import FINEST_LEVEL, FlowStepper, MapStepper, stepper_for
from jnbf.reachability.zonotope import Zonotope
from jnbf.sets import Box, Region

_ORDER, _SERIES_ORDER, _GRAZING_LEVELS, _LEAVING_LEVEL = 8, 6, 12, 16
_steppers: WeakKeyDictionary[Problem, MapStepper | FlowStepper] = WeakKeyDictionary()


class Enclosure(NamedTuple):
    """Boxes that hold the exact trajectory."""

    times: np.ndarray
    """In periods: 0, and the end of each step."""
    states: Box
    """A row for each of `times`."""
    passages: Box
    """A row for each step: of a flow, all its states on the way."""

    @property
    def samples(self) -> Box:
        return rows_of(self.states, self.times % 1 == 0)

    @property
    def final(self) -> Box:
        return rows_of(self.states, -1)


def rows_of(boxes: Box, rows: np.ndarray | slice | int) -> Box:
    return Box(boxes.lower[rows], boxes.upper[rows])


def enclose_trajectory(
    problem: Problem,
    start: np.ndarray,
    parameters: np.ndarray,
    disturbances: np.ndarray,
    until: float,
    *,
    via: float = 0.0,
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
        via: An earlier time at which a step must end too. It must be a multiple of 2**-FINEST_LEVEL.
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
    times, states, passages = [0.0], [(point[0, :size], point[0, :size])], []
    clear_level, is_clear = 0, problem.is_flow
    with np.errstate(all="ignore"):
        while front.phase[0] < until - (step := front.step[0]):
            held = np.asarray(disturbances[step] if problem.disturbances.size else [], np.float64)
            stepper.disturbances = held, held
            move = stepper.attempt(front, min(1.0, (via if times[-1] < via else until) - step))
            if move.is_stuck[0] or move.is_stiff[0] or time.monotonic() > deadline:
                return None
            accepted, end, level = move.is_good, move.substep.end.coordinates(0, size), front.level[0]
            if workspace.box_holds(move.substep.lower, move.substep.upper)[0]:
                clear_level = level
            elif accepted[0] and is_clear:
                # Shorter steps show that a flow only seems to graze a face, or else just when it leaves.
                grazes = (
                    workspace.box_holds(end.lower, end.upper)[0] and level < clear_level + _GRAZING_LEVELS
                )
                is_clear = level < (FINEST_LEVEL if grazes else _LEAVING_LEVEL)
                accepted = accepted & (not is_clear)
            front = stepper.advance(move, accepted)
            if accepted[0]:
                times.append(front.step[0] + front.phase[0])
                states.append((front.sets.lower[0, :size], front.sets.upper[0, :size]))
                passages.append((move.substep.lower[0], move.substep.upper[0]))
    ends = [np.reshape(boxes, (-1, 2, size)).swapaxes(0, 1) for boxes in (states, passages)]
    if not all((lower <= upper).all() for lower, upper in ends):
        return None
    return Enclosure(np.array(times), Box(*ends[0]), Box(*ends[1]))

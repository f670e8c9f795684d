"""A problem's clauses, held against sets at a sample and between two.

A clause binds a trajectory up to and including its first moment outside the workspace.
"""

import math

import numpy as np

from jnbf.graph.operations import Pair
from jnbf.precision import EPSILON, UNDERFLOW
from jnbf.problem import Problem, SampledFlow
from jnbf.reachability.batches import take
from jnbf.reachability.regions import Shape
from jnbf.reachability.stepping import Move
from jnbf.reachability.zonotope import Zonotope
from jnbf.sets import Box

NONE_OPEN = -1


def first_landing(problem: Problem) -> int:
    """The step from which only the clauses that last to the end apply, which a recurrent set can keep."""
    end = math.inf if problem.steps is None else problem.steps
    return math.ceil(max((c.window.closes for c in problem.clauses if c.window.closes < end), default=0))


def last_opening(problem: Problem) -> int:
    """The step at or just before the latest time at which a window opens."""
    return math.floor(max((clause.window.opens for clause in problem.clauses), default=0))


def _room(problem: Problem, discrete: np.ndarray) -> Box:
    """A box that holds a flow's state until just after it leaves the workspace. Beyond it nothing is asked.

    A state that jumps at the samples, as all of a map's do, may be anywhere when it is first outside.
    """
    floor, ceiling = _widened(*problem.workspace)
    return Box(np.where(discrete, -np.inf, floor), np.where(discrete, np.inf, ceiling))


def _widened(lower: np.ndarray, upper: np.ndarray) -> Pair:
    return np.nextafter(lower - UNDERFLOW, -np.inf), np.nextafter(upper + UNDERFLOW, np.inf)


class Requirements:
    """With `is_recurrent`, time plays no part: the clauses that last to the end apply throughout."""

    def __init__(self, problem: Problem, is_recurrent: bool) -> None:
        self._size, self._clauses = problem.size, problem.clauses
        self.shapes = [Shape(clause.region) for clause in problem.clauses]
        opens, closes = np.array([clause.window for clause in problem.clauses], float).reshape(-1, 2).T
        self._lasts = lasts = closes >= (math.inf if problem.steps is None else problem.steps)
        if is_recurrent:
            opens, closes = np.where(lasts, 0.0, np.inf), np.where(lasts, np.inf, -np.inf)
        # An end between two samples was rounded when it was divided by the period.
        self.opens = np.where(opens == np.floor(opens), opens, opens * (1 - 4 * EPSILON))
        self.closes = np.where(closes == np.floor(closes), closes, closes * (1 + 4 * EPSILON))
        self._discrete, self._workspace = np.full(problem.size, True), problem.workspace
        if isinstance(problem.plant, SampledFlow):
            self._discrete = np.isin(np.arange(problem.size), problem.plant.discrete)
        self.room = _room(problem, self._discrete)

    def open_at(self, sets: Zonotope, moments: np.ndarray) -> np.ndarray:
        """For each set, a clause that it may break at its time, or `NONE_OPEN`."""
        applies = (moments[:, None] >= self.opens) & (moments[:, None] <= self.closes)
        sets, moves = sets.coordinates(0, self._size), ~self._discrete
        if moves.any() and self._discrete.any():
            # Where a discrete state may have jumped out of the workspace, the next instants count too.
            is_out = (sets.lower < self._workspace.lower) | (sets.upper > self._workspace.upper)
            grows = (is_out & self._discrete).any(axis=-1, keepdims=True) & moves
            lower, upper = np.where(grows, _widened(sets.lower, sets.upper), (sets.lower, sets.upper))
            slack = np.where(grows, np.nextafter(sets.slack + UNDERFLOW, np.inf), sets.slack)
            sets = sets._replace(slack=slack, lower=lower, upper=upper)
        return self._first_open(sets, applies)

    def lasting_kept(self, sets: Zonotope, until: float) -> np.ndarray:
        """Whether each set keeps the clauses that last to the end and open by `until`."""
        applies = np.tile(self._lasts & (np.floor(self.opens) <= until), (len(sets.center), 1))
        return self._first_open(sets.coordinates(0, self._size), applies) == NONE_OPEN

    def open_during(self, move: Move, rows: np.ndarray) -> np.ndarray:
        """The same, between the two ends of a flow's step and while the workspace has not been left."""
        start = move.front.step + move.front.phase
        applies = (start[:, None] < self.closes) & ((start + move.length)[:, None] > self.opens)
        lower, upper = (
            np.maximum(move.substep.lower, self.room.lower),
            np.minimum(move.substep.upper, self.room.upper),
        )
        for index, (clause, shape) in enumerate(zip(self._clauses, self.shapes, strict=True)):
            if clause.kind == "unsafe":
                applies[:, index] &= ~shape.box_misses(lower, upper)
            elif shape.where is None:
                applies[:, index] &= ~shape.box_holds(lower, upper)
        found, rows = np.full(len(rows), NONE_OPEN), rows & applies.any(axis=-1)
        if rows.any():
            first, last = (
                take(each, rows).coordinates(0, self._size) for each in (move.front.sets, move.substep.end)
            )
            chords = first.toward(last)
            slack = (chords.slack + move.substep.bulge[rows]) * (1 + 2 * EPSILON)
            passages = chords._replace(slack=slack, lower=lower[rows], upper=upper[rows])
            found[rows] = self._first_open(passages, applies[rows])
        return found

    def _first_open(self, sets: Zonotope, applies: np.ndarray) -> np.ndarray:
        found = np.full(len(applies), NONE_OPEN)
        for index, (clause, shape) in enumerate(zip(self._clauses, self.shapes, strict=True)):
            if (rows := applies[:, index] & (found == NONE_OPEN)).any():
                part = sets if rows.all() else take(sets, rows)
                is_kept = shape.misses(part) if clause.kind == "unsafe" else shape.holds(part)
                found[rows] = np.where(is_kept, NONE_OPEN, index)
        return found

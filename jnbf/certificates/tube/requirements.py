"""A problem's clauses, held against sets at a sample and between two."""

import math

import numpy as np

from jnbf.graph.operations import Pair
from jnbf.precision import EPSILON, UNDERFLOW
from jnbf.problem import Problem
from jnbf.reachability.batches import take
from jnbf.reachability.regions import Shape
from jnbf.reachability.stepping import Move
from jnbf.reachability.zonotope import Zonotope, times
from jnbf.sets import Box

NONE_OPEN = -1


def first_landing(problem: Problem) -> int:
    """The step from which only the clauses that last to the end apply, which a recurrent set can keep."""
    end = math.inf if problem.steps is None else problem.steps
    return math.ceil(max((c.window.closes for c in problem.clauses if c.window.closes < end), default=0))


def _room(problem: Problem) -> Box:
    """A state outside this box binds no more, even before the first sample outside the workspace."""
    floor, ceiling = problem.workspace
    # The falsifier counts all of the period in which a flow leaves, if a set shares the face that it crosses.
    boxes = [clause.region.box for clause in problem.clauses if clause.kind == "unsafe"]
    if not problem.is_flow or any(((box.upper == floor) | (box.lower == ceiling)).any() for box in boxes):
        return Box.everywhere(problem.size)
    # A flow that leaves a safe set and the workspace through one face must not pass.
    return Box(np.nextafter(floor - UNDERFLOW, -np.inf), np.nextafter(ceiling + UNDERFLOW, np.inf))


class Requirements:
    """With `is_recurrent`, time plays no part: the clauses that last to the end apply throughout."""

    def __init__(self, problem: Problem, is_recurrent: bool) -> None:
        self._size, self._clauses = problem.size, problem.clauses
        self._shapes = [Shape(clause.region) for clause in problem.clauses]
        opens, closes = np.array([clause.window for clause in problem.clauses], float).T
        if is_recurrent:
            lasts = closes >= (math.inf if problem.steps is None else problem.steps)
            opens, closes = np.where(lasts, 0.0, np.inf), np.where(lasts, np.inf, -np.inf)
        # An end between two samples was rounded when it was divided by the period.
        self._opens = np.where(opens == np.floor(opens), opens, opens * (1 - 4 * EPSILON))
        self._closes = np.where(closes == np.floor(closes), closes, closes * (1 + 4 * EPSILON))
        self.room = _room(problem)

    def open_at(self, sets: Zonotope, moments: np.ndarray) -> np.ndarray:
        """For each set, a clause that it may break at its time, or `NONE_OPEN`."""
        applies = (moments[:, None] >= self._opens) & (moments[:, None] <= self._closes)
        return self._first_open(sets.coordinates(0, self._size), applies)

    def open_during(self, move: Move, rows: np.ndarray) -> np.ndarray:
        """The same, between the two ends of a flow's step and while the workspace has not been left."""
        start = move.front.step + move.front.phase
        applies = (start[:, None] < self._closes) & ((start + move.length)[:, None] > self._opens)
        lower, upper = (
            np.maximum(move.substep.lower, self.room.lower),
            np.minimum(move.substep.upper, self.room.upper),
        )
        for index, (clause, shape) in enumerate(zip(self._clauses, self._shapes, strict=True)):
            if clause.kind == "unsafe":
                applies[:, index] &= ~shape.box_misses(lower, upper)
            elif shape.where is None:
                applies[:, index] &= ~shape.box_holds(lower, upper)
        found, rows = np.full(len(rows), NONE_OPEN), rows & applies.any(axis=-1)
        if rows.any():
            chords = (
                take(move.front.sets, rows).coordinates(0, self._size).toward(take(move.substep.end, rows))
            )
            slack = (chords.slack + move.substep.bulge[rows]) * (1 + 2 * EPSILON)
            passages = chords._replace(slack=slack, lower=lower[rows], upper=upper[rows])
            found[rows] = self._first_open(passages, applies[rows])
        return found

    def has_edge(self, move: Move) -> np.ndarray:
        """Whether a window opens or closes within each step."""
        start, edges = (move.front.step + move.front.phase)[:, None], np.append(self._opens, self._closes)
        return ((start < edges) & (edges < start + move.length[:, None])).any(axis=-1)

    def split_scores(self, sets: Zonotope, open_clauses: np.ndarray, sides: int, unit: np.ndarray) -> Pair:
        """By side: the errors in testing each set's open clause, and its length across the faces in doubt."""
        sets, split_scores = sets.coordinates(0, self._size), np.zeros((len(open_clauses), sides))
        weights = np.ones_like(sets.center)
        for index, shape in enumerate(self._shapes):
            if (rows := open_clauses == index).any() and shape.where is not None:
                split_scores[rows] = shape.split_scores(take(sets, rows), sides, unit)
            elif rows.any():
                weights[rows] = np.where((sets.lower < shape.lower) | (sets.upper > shape.upper), 1, 0.05)[
                    rows
                ]
        return split_scores, np.nan_to_num(
            times(weights / unit, abs(sets.generators[:, :sides]).mT), posinf=0.0
        )

    def _first_open(self, sets: Zonotope, applies: np.ndarray) -> np.ndarray:
        found = np.full(len(applies), NONE_OPEN)
        for index, (clause, shape) in enumerate(zip(self._clauses, self._shapes, strict=True)):
            if (rows := applies[:, index] & (found == NONE_OPEN)).any():
                part = sets if rows.all() else take(sets, rows)
                is_kept = shape.misses(part) if clause.kind == "unsafe" else shape.holds(part)
                found[rows] = np.where(is_kept, NONE_OPEN, index)
        return found

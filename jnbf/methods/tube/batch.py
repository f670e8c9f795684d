"""The search's side of one `Propagator`: when to give up on a piece, and which side of it is at fault."""

import jax
import numpy as np

from jnbf.certificates.tube.covers import Pieces
from jnbf.certificates.tube.propagator import Landing, Outcome, Propagator, Rows
from jnbf.certificates.tube.requirements import NONE_OPEN, Requirements
from jnbf.graph import Graph
from jnbf.methods.tube.task import CLAIMED_DEPTH, Endings, ReachTask
from jnbf.reachability.batches import take
from jnbf.reachability.stepping import Move
from jnbf.reachability.zonotope import Zonotope, absolute_sum, times

_CHECKS, _PROBE_CHECKS = 64, 16
"""The most spells of `patience` that a piece may take, and the fewest that a probe is given."""
_FAR = 30
"""A set that is too wide, and this many times `widest` away, has blown up: it is not merely loose."""
_SHORT_MOTION = 0.05
"""Of a set's width. Shorter steps do not show more of what happens between two samples."""


class Batch:
    def __init__(self, task: ReachTask, capacity: int) -> None:
        problem, stepper = task.problem, task.scheme.stepper
        self._task, self._size, self._sides = task, problem.size, stepper.reducer.sides
        self.propagator = Propagator(task.scheme, task.covers, task.is_recurrent, task.instants, capacity)
        self._requirements = Requirements(problem, task.is_recurrent)
        self._distances = np.zeros((capacity, _CHECKS))
        graphs = jax.tree.leaves(problem.fused_plant, is_leaf=lambda part: isinstance(part, Graph))
        nodes = [node for graph in graphs for node in graph.nodes]
        # Nominal seconds of a step: NumPy's overhead for each layer, and the products of each row.
        layers = len(nodes) * (4 if problem.is_flow else 1)
        self._round_cost = 5e-4 + 1.5e-4 * layers
        self._row_cost = 2e-9 * stepper.reducer.rows * stepper.width * layers + 1e-5
        self.row_steps, self.work, self.furthest = 0, 0.0, 0.0

    def advance(self, new: Pieces | None) -> Endings | None:
        task, allowed = self._task, None
        if task.lands_in_own_cover:
            sets = np.arange(len(task.landing_sets))
            allowed = (sets == np.arange(len(task.covers))[:, None]) | (sets >= len(task.covers))
        landing = Landing(task.landing_sets, task.lands_from, allowed, task.traps)
        if (ended := self.propagator.advance(new, landing, self._review)) is None:
            return None
        pieces, (front, outcome, clause, *_), reached = ended
        # Then it is only the bounds that have overflowed, or a local model that does not hold its own step.
        if not task.scheme.stepper.is_partial or task.scheme.modelling:
            outcome[outcome == Outcome.UNDEFINED] = Outcome.TOO_WIDE
        with np.errstate(all="ignore"):
            scores, sizes = self._split_scores(front.sets.coordinates(0, self._size), clause)
        scores = front.split_scores + np.pad(scores, [(0, 0), (0, 1)])
        return Endings(pieces, outcome, clause, front.step + front.phase, scores, sizes, reached)

    def _review(self, rows: Rows, move: Move | None, pieces: Pieces) -> np.ndarray:
        task, front, size = self._task, rows.front, self._size
        lower, upper = front.sets.lower[:, :size], front.sets.upper[:, :size]
        reasons, moved = np.zeros(len(lower), int), 0 if move is None else len(move.length)
        self.row_steps, self.work = (
            self.row_steps + moved,
            self.work + self._round_cost + moved * self._row_cost,
        )
        if move is not None and move.work is not None:
            self.work += move.work.sum()
        self.furthest = max(self.furthest, (front.step + front.phase).max())
        if task.widest is not None and (is_wide := upper - lower > task.widest).any():
            errors = absolute_sum(front.sets.generators[:, self._sides :, :size])
            is_wide = (is_wide & (2 * errors > task.widest)).any(axis=-1) & ~rows.is_done
            middle = task.problem.extent.center
            is_far = (np.maximum(lower - middle, middle - upper) > _FAR * task.widest).any(axis=-1)
            reasons[is_wide] = np.where(is_far, Outcome.BLOWS_UP, Outcome.TOO_WIDE)[is_wide]
        if task.horizon is None and (at := np.flatnonzero(rows.is_sample & ~rows.is_done)).size:
            stalls = self._stalls(front.piece[at], front.step[at], rows.distance[at], pieces)
            reasons[at[stalls]] = Outcome.STALLED
        if task.claim is not None:
            least, most = (ends[np.minimum(front.step, len(ends) - 1)] for ends in task.claim)
            exceeds = ((lower < least) | (upper > most)).any(axis=-1) & rows.is_sample
            reasons[exceeds & (pieces.depth[front.piece] < CLAIMED_DEPTH)] = Outcome.EXCEEDS_CLAIM
        if move is not None:
            is_open = (rows.clause[:moved] != NONE_OPEN) & (front.attempts[:moved] > 0)
            if is_open.any():
                reasons[:moved][is_open & ~self._may_shorten(move, is_open)] = Outcome.MAY_BREAK
            if task.watch is not None:
                task.watch(move, move.is_good & ~move.is_stuck & ~move.is_stiff & ~is_open)
        return reasons

    def _may_shorten(self, move: Move, rows: np.ndarray) -> np.ndarray:
        """Whether shorter steps may show that a requirement is kept where this one could not."""
        requirements, unit, end = self._requirements, self._task.scheme.unit, move.substep.end
        travel = (abs(end.center - move.front.sets.center[:, : self._size]) + move.substep.bulge) / unit
        is_long = travel.max(axis=-1) > _SHORT_MOTION * ((end.upper - end.lower) / unit).max(axis=-1)
        begins, edges = move.front.step + move.front.phase, np.append(requirements.opens, requirements.closes)
        if (rows := rows & is_long).any() and not self._task.problem.has_workspace:
            is_long[rows] = requirements.open_at(take(end, rows), (begins + move.length)[rows]) == NONE_OPEN
        # A shorter step may also end before a window opens, or begin after it has closed.
        return is_long | ((begins[:, None] < edges) & (edges < (begins + move.length)[:, None])).any(axis=-1)

    def _stalls(
        self, slots: np.ndarray, steps: np.ndarray, distance: np.ndarray, pieces: Pieces
    ) -> np.ndarray:
        task = self._task
        stalls = steps >= task.most_steps
        if task.patience is not None and (is_due := steps % task.patience == 0).any():
            self._distances[slots[steps == 0]] = 0
            check = np.minimum(steps // task.patience, _CHECKS - 1)
            np.maximum.at(self._distances, (slots[is_due], check[is_due]), distance[is_due])
            nears = (distance < 0.9 * self._distances[slots, check - 1]) & (check < _CHECKS - 1)
            is_late = (check >= np.where(pieces.is_probe[slots], _PROBE_CHECKS, 2)) & (steps >= task.grace)
            stalls |= is_due & is_late & ~nears
        return stalls

    def _split_scores(self, sets: Zonotope, open_clauses: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """By side: the errors in testing each set's open clause, and its length across the faces in doubt."""
        unit, scores = self._task.scheme.unit, np.zeros((len(open_clauses), self._sides))
        weights = np.ones_like(sets.center)
        for index, shape in enumerate(self._requirements.shapes):
            if (rows := open_clauses == index).any() and shape.where is not None:
                scores[rows] = shape.split_scores(take(sets, rows), self._sides, unit)
            elif rows.any():
                sticks_out = (sets.lower < shape.lower) | (sets.upper > shape.upper)
                weights[rows] = np.where(sticks_out, 1, 0.05)[rows]
        sizes = times(weights / unit, abs(sets.generators[:, : self._sides]).mT)
        return scores, np.nan_to_num(sizes, posinf=0.0)

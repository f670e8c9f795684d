"""Follow a batch of pieces until each is settled or fails. New ones join as others end.

A piece is settled when every branch of it has kept the requirements until it reached the horizon, lay wholly
outside the workspace, or landed wholly inside a recurrent set. The search and `check` both prove it here.
"""

import numpy as np

from jnbf.certificates.tube.covers import Pieces, landings
from jnbf.certificates.tube.requirements import NONE_OPEN, Requirements
from jnbf.certificates.tube.task import CLAIMED_DEPTH, MOST_STEPS, Endings, Outcome, ReachTask
from jnbf.reachability.batches import join, take
from jnbf.reachability.merging import merged
from jnbf.reachability.regions import Shape
from jnbf.reachability.stepping import FINEST_LEVEL, Front, Move
from jnbf.reachability.zonotope import absolute_sum
from jnbf.sets import Box

_CHECKS, _PROBE_CHECKS = 64, 16
_FAR = 30
"""Of `widest`. A set that bursts wholly beyond it has not only grown loose."""
_SHORT_MOTION = 0.05
"""Of a set's width. Shorter steps do not show more of what happens between two samples."""


class Propagator:
    def __init__(self, task: ReachTask, capacity: int) -> None:
        problem = task.problem
        self.task, self._size, self._sides = task, problem.size, task.stepper.reducer.sides
        self._requirements = Requirements(problem, task.is_recurrent)
        regions = () if task.is_recurrent else problem.initial
        self._shapes = {index: Shape(each) for index, each in enumerate(regions) if each.where is not None}
        self._front: Front | None = None
        self._is_live = np.zeros(capacity, bool)
        blank = np.zeros((capacity, self._sides))
        self._pieces = Pieces(*map(np.array, Pieces.of(blank, blank, 0)))
        self._history = np.empty((capacity, task.instants, 2 * problem.size))
        """For each piece and sample, the least states and minus the greatest."""
        self._instants, self._last_steps = np.zeros((2, capacity), int)
        self._reaches = np.zeros((capacity, _CHECKS))
        self.envelopes = np.full(
            (len(task.covers) if task.lands_in_own_cover else 1, *self._history.shape[1:]), np.inf
        )
        """The same over the settled pieces: of all covers, or of each if it must stand alone."""
        self.first_landing, self.longest, self.work = MOST_STEPS, 0, 0

    @property
    def room(self) -> int:
        rows = 0 if self._front is None else len(self._front.piece)
        return max(len(self._is_live) - max(rows, int(self._is_live.sum())), 0)

    @property
    def pieces(self) -> Pieces:
        """Those on their way."""
        return take(self._pieces, self._is_live)

    def abandon(self, cover: int) -> None:
        self._is_live &= self._pieces.cover != cover
        self._keep(self._front, None)

    def advance(self, new: Pieces | None) -> Endings | None:
        """Take one step of every set, and start new pieces. It gives those that have ended, if any."""
        with np.errstate(all="ignore"):
            active, resting = self._active()
            parts = [] if active is None else [self._moved(active)]
            front, outcome, clause, is_done = join(parts if new is None else [*parts, self._started(new)])
            self._examine(front, outcome, clause, is_done)
            endings = self._ended(front, outcome, clause, is_done)
        if resting is not None:
            self._front = resting if self._front is None else join([self._front, resting])
        return endings

    def _active(self) -> tuple[Front | None, Front | None]:
        """Whole pieces that fill a batch, and the rest. Branches may outnumber it many times."""
        if (front := self._front) is None or len(front.piece) <= len(self._is_live):
            return front, None
        counts = np.bincount(front.piece)
        is_active = (np.cumsum(counts) - counts)[front.piece] < len(self._is_live)
        return (front, None) if is_active.all() else (take(front, is_active), take(front, ~is_active))

    def _started(self, new: Pieces) -> tuple[Front, np.ndarray, np.ndarray, np.ndarray]:
        task, new = self.task, take(new, np.argsort(new.cover, kind="stable"))
        slots = np.flatnonzero(~self._is_live)[: len(new.cover)]
        self._is_live[slots], self._instants[slots], self._last_steps[slots] = True, 0, 0
        self._reaches[slots] = 0
        for table, values in zip(self._pieces, new, strict=True):
            table[slots] = values
        rows, covers = task.stepper.reducer.rows, np.unique(new.cover)
        sets = join([task.covers[cover].sets(take(new, new.cover == cover), rows) for cover in covers])
        is_idle = np.zeros(len(slots), bool)
        for cover, shape in self._shapes.items():
            if (own := new.cover == cover).any():
                is_idle[own] = shape.misses(take(sets, own).coordinates(0, self._size))
        return (
            task.stepper.start(sets, slots, new.accuracy),
            np.zeros_like(slots),
            slots * 0 + NONE_OPEN,
            is_idle,
        )

    def _moved(self, front: Front) -> tuple[Front, np.ndarray, np.ndarray, np.ndarray]:
        task = self.task
        if np.bincount(front.piece).max() > 1:
            front = merged(front, task.stepper.reducer, task.unit)
        move = task.stepper.attempt(front)
        self.work += len(move.length)
        outcome = np.where(move.is_stuck, Outcome.UNDEFINED, np.where(move.is_stiff, Outcome.STIFF, 0))
        accepted, clause = move.is_good & (outcome == 0), np.full(len(outcome), NONE_OPEN)
        if task.problem.is_flow:
            clause = self._requirements.open_during(move, accepted)
            if (is_open := clause != NONE_OPEN).any():
                outcome[is_open & ~self._may_shorten(move, is_open)] = Outcome.MAY_BREAK
                accepted &= ~is_open
        if task.watch is not None:
            task.watch(move, accepted)
        return task.stepper.advance(move, accepted), outcome, clause, np.zeros(len(outcome), bool)

    def _may_shorten(self, move: Move, rows: np.ndarray) -> np.ndarray:
        """Whether shorter steps may show that a requirement is kept where this one could not."""
        start, end = move.front.sets.coordinates(0, self._size), move.substep.end
        travel = (abs(end.center - start.center) + move.substep.bulge) / self.task.unit
        is_long = travel.max(axis=-1) > _SHORT_MOTION * ((end.upper - end.lower) / self.task.unit).max(
            axis=-1
        )
        if (rows := rows & is_long).any() and not self.task.problem.has_workspace:
            times = (move.front.step + move.front.phase + move.length)[rows]
            is_long[rows] = self._requirements.open_at(take(end, rows), times) == NONE_OPEN
        return (is_long | self._requirements.has_edge(move)) & (move.front.level < FINEST_LEVEL)

    def _examine(self, front: Front, outcome: np.ndarray, clause: np.ndarray, is_done: np.ndarray) -> None:
        """Fill in which rows fail and which are done, and cut the others to the workspace."""
        task, size = self.task, self._size
        lower, upper = front.sets.lower[:, :size], front.sets.upper[:, :size]
        outcome[(outcome == 0) & ~front.sets.is_finite] = Outcome.UNDEFINED

        def cut_to(box: Box, rows: np.ndarray | bool) -> None:
            np.maximum(lower, box.lower, out=lower, where=rows)
            np.minimum(upper, box.upper, out=upper, where=rows)
            is_done[(lower > upper).any(axis=-1)] = True

        cut_to(self._requirements.room, True)
        if (rows := (front.attempts == 0) & (outcome == 0) & ~is_done).any():
            clause[rows] = self._requirements.open_at(take(front.sets, rows), front.step[rows])
            outcome[rows & (clause != NONE_OPEN)] = Outcome.MAY_BREAK
            cut_to(task.problem.workspace, rows[:, None])
        if (rows := np.flatnonzero(rows & (outcome == 0) & ~is_done)).size:
            sampled = front if len(rows) == len(outcome) else take(front, rows)
            outcome[rows], is_done[rows] = self._at_sample(sampled)
        if task.widest is not None and (is_wide := upper - lower > task.widest).any():
            errors = absolute_sum(front.sets.generators[:, self._sides :, :size])
            bursts = (is_wide & (2 * errors > task.widest)).any(axis=-1) & ~is_done & (outcome == 0)
            middle = task.problem.extent.center
            is_far = (np.maximum(lower - middle, middle - upper) > _FAR * task.widest).any(axis=-1)
            outcome[bursts] = np.where(is_far, Outcome.BLOWS_UP, Outcome.BURST)[bursts]

    def _at_sample(self, front: Front) -> tuple[np.ndarray, np.ndarray]:
        """For rows that keep the requirements at a sample: any other fault, and whether they are done."""
        task, slots, steps = self.task, front.piece, front.step
        ends = np.hstack([front.sets.lower[:, : self._size], -front.sets.upper[:, : self._size]])
        self._record(slots, steps, ends)
        is_done, reach = steps == task.horizon, np.full(len(slots), np.inf)
        if task.targets:
            sets = front.sets.coordinates(0, self._sides)
            inside, reaches = landings(task.targets, sets, self._size)
            if task.lands_in_own_cover:
                targets = np.arange(len(task.targets))
                is_open = (targets == self._pieces.cover[slots, None]) | (targets >= len(task.covers))
                inside, reaches = inside & is_open, np.where(is_open, reaches, np.inf)
            lands, reach = inside.any(axis=-1) & (steps >= task.lands_from) & ~is_done, reaches.min(axis=-1)
            self.first_landing = int(steps.min(initial=self.first_landing, where=lands))
            is_done |= lands
        outcome = np.where(self._stalls(slots, steps, reach) & ~is_done, Outcome.STALLED, 0)
        if task.claim is not None:
            at = np.minimum(steps, len(task.claim.lower) - 1)
            exceeds = (ends < np.hstack([task.claim.lower[at], -task.claim.upper[at]])).any(axis=-1)
            outcome[exceeds & (self._pieces.depth[slots] < CLAIMED_DEPTH)] = Outcome.EXCEEDS_CLAIM
        return outcome, is_done

    def _record(self, slots: np.ndarray, steps: np.ndarray, ends: np.ndarray) -> None:
        at = np.minimum(steps, self.task.instants - 1)
        is_new = at >= self._instants[slots]
        self._history[slots[is_new], at[is_new]] = np.inf
        np.minimum.at(self._history, (slots, at), ends)
        np.maximum.at(self._instants, slots, at + 1)
        np.maximum.at(self._last_steps, slots, steps)

    def _stalls(self, slots: np.ndarray, steps: np.ndarray, reach: np.ndarray) -> np.ndarray:
        task = self.task
        if task.horizon is not None:
            return np.zeros(len(slots), bool)
        stalls = steps >= task.most_steps
        if task.patience is not None and (is_due := steps % task.patience == 0).any():
            check = np.minimum(steps // task.patience, _CHECKS - 1)
            np.maximum.at(self._reaches, (slots[is_due], check[is_due]), reach[is_due])
            nears = (reach < 0.9 * self._reaches[slots, check - 1]) & (check < _CHECKS - 1)
            is_late = (check >= np.where(self._pieces.is_probe[slots], _PROBE_CHECKS, 2)) & (
                steps >= task.grace
            )
            stalls |= is_due & is_late & ~nears
        return stalls

    def _ended(
        self, front: Front, outcome: np.ndarray, clause: np.ndarray, is_done: np.ndarray
    ) -> Endings | None:
        if not (outcome.any() or is_done.any()):
            self._front = front
            return None
        failed, first = np.unique(front.piece[outcome != 0], return_index=True)
        continues = ~is_done & ~np.isin(front.piece, failed)
        # Only a row that was seen to be done settles its piece.
        settled = np.setdiff1d(front.piece[is_done], np.append(front.piece[continues], failed))
        for slot in settled[~self._pieces.is_probe[settled]]:
            envelope = self.envelopes[self._pieces.cover[slot] % len(self.envelopes), : self._instants[slot]]
            np.minimum(envelope, self._history[slot, : len(envelope)], out=envelope)
        self.longest = int(self._last_steps[settled].max(initial=self.longest))

        rows, slots = np.flatnonzero(outcome)[first], np.append(failed, settled)
        self._is_live[slots] = False
        self._keep(front, continues)
        if not len(slots):
            return None
        fallen, blank = take(front, rows), np.zeros((len(settled), self._sides + 1))
        split_scores, sizes = self._requirements.split_scores(
            fallen.sets, clause[rows], self._sides, self.task.unit
        )
        return Endings(
            take(self._pieces, slots),
            np.append(outcome[rows], np.zeros_like(settled)),
            np.append(clause[rows], np.full_like(settled, NONE_OPEN)),
            np.append(fallen.step + fallen.phase, self._last_steps[settled]),
            np.vstack([fallen.split_scores + np.pad(split_scores, [(0, 0), (0, 1)]), blank]),
            np.vstack([sizes, blank[:, 1:]]),
            self._history[slots, self._instants[slots] - 1],
        )

    def _keep(self, front: Front | None, rows: np.ndarray | None) -> None:
        if front is not None:
            rows = self._is_live[front.piece] if rows is None else rows
            self._front = take(front, rows) if rows.any() else None

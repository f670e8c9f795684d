"""Carry a batch of pieces forward until each is settled or fails. New ones join as others end.

A piece is settled when every branch of it has kept the requirements until it reached the horizon, lay wholly
outside the workspace, or landed wholly inside a set that is to be shown recurrent. With a target, it is
settled only when every part of it has reached the target. The search and `check` both prove it here.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property
from typing import NamedTuple

import jax
import numpy as np

from jnbf.certificates.tube.arrival import Target
from jnbf.certificates.tube.covers import Cover, Pieces, landings
from jnbf.certificates.tube.requirements import NONE_OPEN, Requirements, first_landing
from jnbf.certificates.tube.traps import Trap, landings_in
from jnbf.problem import MAX_HORIZON, Problem
from jnbf.reachability.batches import join, take
from jnbf.reachability.local_models import Modeller, Modelling
from jnbf.reachability.merging import merged
from jnbf.reachability.model_stepping import ModelStepper
from jnbf.reachability.regions import Shape
from jnbf.reachability.stepping import FINEST_LEVEL, Front, Move, Stepper, stepper_for
from jnbf.sets import Box

MOST_STEPS = 4 * MAX_HORIZON


class Outcome(IntEnum):
    """Why a piece ended. The last four are a search's reasons to give up on one."""

    SETTLED = 0
    MAY_BREAK = 1
    MAY_BE_LATE = 2
    UNDEFINED = 3
    STIFF = 4
    TOO_WIDE = 5
    STALLED = 6
    EXCEEDS_CLAIM = 7
    BLOWS_UP = 8


@dataclass(frozen=True, eq=False)
class Scheme:
    """How a problem's sets are stepped: a length for each state, and the generators for each coordinate."""

    problem: Problem
    unit: np.ndarray
    order: int
    modelling: Modelling | None = None
    """If given, they are stepped by local models."""

    @cached_property
    def modeller(self) -> Modeller:
        assert self.modelling is not None
        return Modeller(self.problem, self.unit, self.modelling)

    @cached_property
    def stepper(self) -> Stepper:
        if self.modelling is not None:
            return ModelStepper(self.modeller, self.order)
        return stepper_for(self.problem, self.unit, self.order)


class Landing(NamedTuple):
    """Where the search wants pieces to end. The proof then relies on those sets that a piece lands in."""

    sets: Sequence[Cover] = ()
    from_step: int = 0
    allowed: np.ndarray | None = None
    """`[covers, sets]`. By default, any piece may land in any set."""
    traps: Sequence[Trap] = ()


class Rows(NamedTuple):
    """Sets after a step, with what is known of each."""

    front: Front
    outcome: np.ndarray
    """0 unless it has failed."""
    clause: np.ndarray
    """One that it may break. Unless the row has failed, its step is tried again, shorter."""
    is_done: np.ndarray
    is_sample: np.ndarray
    """Whether it has kept the requirements at a sample, inside the workspace."""
    distance: np.ndarray
    """At a sample, how far it extends from the nearest landing set, in that set's widths."""

    @classmethod
    def of(cls, front: Front) -> "Rows":
        count = len(front.piece)
        flags = np.zeros(count, bool), np.zeros(count, bool)
        return cls(front, np.zeros(count, int), np.full(count, NONE_OPEN), *flags, np.full(count, np.inf))


Review = Callable[[Rows, Move | None, Pieces], np.ndarray]
"""A search's say: an `Outcome` for each row, or 0 to go on. It can only fail a piece, and cannot write.

The move is the one that led to the first rows, and the pieces are those that `Front.piece` numbers.
"""


class Propagator:
    """Follows pieces of `covers`, and records those that are settled.

    With `is_recurrent` the pieces stand for any time, and there is no horizon. Otherwise cover i is round
    initial set i. With no horizon the envelope has `instants` rows, and the last takes all later samples.
    """

    def __init__(
        self, scheme: Scheme, covers: Sequence[Cover], is_recurrent: bool, instants: int, capacity: int
    ) -> None:
        problem = scheme.problem
        self.scheme, self.covers, self.is_recurrent = scheme, tuple(covers), is_recurrent
        self._size, self._sides = problem.size, problem.size + problem.parameters.size
        self._requirements = Requirements(problem, is_recurrent)
        self._target = Target(problem, scheme.stepper.reducer) if problem.target else None
        self._horizon = None if is_recurrent else problem.steps
        regions = () if is_recurrent else problem.initial
        self._shapes = {index: Shape(each) for index, each in enumerate(regions) if each.where is not None}
        self._front: Front | None = None
        self._is_live = np.zeros(capacity, bool)
        blank = np.zeros((capacity, self._sides))
        self._pieces = Pieces(*map(np.array, Pieces.of(blank, blank, 0)))
        instants = instants if self._horizon is None else self._horizon + 1
        self._history = np.empty((capacity, instants, 2 * problem.size))
        """For each piece and sample, the least states and minus the greatest."""
        self._instants, self._last_steps = np.zeros((2, capacity), int)
        self.envelopes = np.full((len(covers) if is_recurrent else 1, *self._history.shape[1:]), np.inf)
        """The same over the settled pieces: of each recurrent set, or of all the initial sets."""
        self.settled: list[list[Pieces]] = [[] for _ in covers]
        self.relies_on: list[set[Cover]] = [set() for _ in covers]
        """For each cover, the sets in which a piece of it has landed."""
        self.traps: set[Trap] = set()
        """Those in which a piece has landed."""
        self.first_landing, self.longest = MOST_STEPS, 0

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
        if self._front is not None:
            self._keep(self._front, self._is_live[self._front.piece])

    def advance(
        self, new: Pieces | None, landing: Landing, review: Review
    ) -> tuple[Pieces, Rows, np.ndarray] | None:
        """Take one step of every set, and start new pieces.

        It gives the pieces that have ended, if any; a last row of each; and its last row of the envelope.
        """
        with np.errstate(all="ignore"):
            active, resting = self._active()
            move, parts = None, [] if new is None else [self._started(new)]
            if active is not None:
                move, moved = self._moved(active)
                parts.insert(0, moved)
            rows = join(parts)
            self._examine(rows)
            rows = self._finished(rows, landing)
            reasons = review(*jax.tree.map(_read_only, (rows, move, self._pieces)))
            ended = self._ended(rows._replace(outcome=np.where(rows.outcome == 0, reasons, rows.outcome)))
        if resting is not None:
            self._front = resting if self._front is None else join([self._front, resting])
        return ended

    def _active(self) -> tuple[Front | None, Front | None]:
        """Whole pieces that fill a batch, and the rest. Branches may outnumber it many times."""
        if (front := self._front) is None or len(front.piece) <= len(self._is_live):
            return front, None
        counts = np.bincount(front.piece)
        is_active = (np.cumsum(counts) - counts)[front.piece] < len(self._is_live)
        return (front, None) if is_active.all() else (take(front, is_active), take(front, ~is_active))

    def _started(self, new: Pieces) -> Rows:
        stepper, slots = self.scheme.stepper, np.flatnonzero(~self._is_live)[: len(new.cover)]
        self._is_live[slots], self._instants[slots], self._last_steps[slots] = True, 0, 0
        for table, values in zip(self._pieces, take(new, np.argsort(new.cover, kind="stable")), strict=True):
            table[slots] = values
        new, count = take(self._pieces, slots), stepper.reducer.rows
        sets = join([self.covers[i].sets(take(new, new.cover == i), count) for i in np.unique(new.cover)])
        rows = Rows.of(stepper.start(sets, slots, new.accuracy))
        for cover, shape in self._shapes.items():
            if (own := new.cover == cover).any():  # A piece may hold no point of its initial set.
                rows.is_done[own] = shape.misses(take(sets, own).coordinates(0, self._size))
        return rows

    def _moved(self, front: Front) -> tuple[Move, Rows]:
        stepper = self.scheme.stepper
        if np.bincount(front.piece).max() > 1:
            front = merged(front, stepper.reducer, self.scheme.unit)
        move = stepper.attempt(front)
        outcome = np.where(move.is_stuck, Outcome.UNDEFINED, np.where(move.is_stiff, Outcome.STIFF, 0))
        accepted, clause = move.is_good & (outcome == 0), np.full(len(outcome), NONE_OPEN)
        if self.scheme.problem.is_flow:
            clause = self._requirements.open_during(move, accepted)
            outcome[(clause != NONE_OPEN) & (move.front.level >= FINEST_LEVEL)] = Outcome.MAY_BREAK
            accepted &= clause == NONE_OPEN
        return move, Rows.of(stepper.advance(move, accepted))._replace(outcome=outcome, clause=clause)

    def _examine(self, rows: Rows) -> None:
        """Hold the rows that are at a sample to the requirements, and cut all to the workspace."""
        (front, outcome, clause, is_done, is_sample, _), size = rows, self._size
        lower, upper = front.sets.lower[:, :size], front.sets.upper[:, :size]
        outcome[(outcome == 0) & ~front.sets.is_finite] = Outcome.UNDEFINED

        def cut_to(box: Box, chosen: np.ndarray | bool) -> None:
            np.maximum(lower, box.lower, out=lower, where=chosen)
            np.minimum(upper, box.upper, out=upper, where=chosen)
            is_done[(lower > upper).any(axis=-1)] = True

        cut_to(self._requirements.room, True)
        if (due := (front.attempts == 0) & (outcome == 0) & ~is_done).any():
            clause[due] = self._requirements.open_at(take(front.sets, due), front.step[due])
            outcome[due & (clause != NONE_OPEN)] = Outcome.MAY_BREAK
            cut_to(self.scheme.problem.workspace, due[:, None])
            is_sample[:] = due & (outcome == 0) & ~is_done

    def _finished(self, rows: Rows, landing: Landing) -> Rows:
        """Record the rows that are at a sample, and mark those that need go no further."""
        if not len(at := np.flatnonzero(rows.is_sample)):
            return rows
        front = rows.front if len(at) == len(rows.outcome) else take(rows.front, at)
        self._record(front)
        if self._target is not None:
            # Neither the horizon nor a recurrent set ends a run. What has not arrived goes on in new rows.
            rows.is_done[at] = True
            if (rest := self._target.remainder(front)) is None:
                return rows
            late = np.where(rest.step == self._horizon, Outcome.MAY_BE_LATE, 0)
            return join([rows, Rows.of(rest)._replace(outcome=late, is_sample=late == 0)])
        rows.is_done[at] = is_done = front.step == self._horizon
        earliest = max(1 if self.is_recurrent else first_landing(self.scheme.problem), landing.from_step)
        may_land, lands = (front.step >= earliest) & ~is_done, np.zeros(len(at), bool)
        sets = front.sets.coordinates(0, self._sides)
        if landing.sets:
            covers = self._pieces.cover[front.piece]
            inside, distances = landings(landing.sets, sets, self._size)
            if landing.allowed is not None:
                allowed = landing.allowed[covers]
                inside, distances = inside & allowed, np.where(allowed, distances, np.inf)
            lands, rows.distance[at] = inside.any(axis=-1) & may_land, distances.min(axis=-1)
            for cover, index in set(zip(covers[lands], inside[lands].argmax(axis=-1), strict=True)):
                self.relies_on[cover].add(landing.sets[index])
        if landing.traps:
            # A recurrent set's pieces stand for any time, and no window opens after `MOST_STEPS`.
            places, distances = landings_in(landing.traps, sets, front.step + MOST_STEPS * self.is_recurrent)
            self.traps.update(landing.traps[index] for index in places[may_land & (places >= 0)])
            lands, rows.distance[at] = lands | may_land & (places >= 0), np.fmin(rows.distance[at], distances)
        self.first_landing = int(front.step.min(initial=self.first_landing, where=lands))
        rows.is_done[at] = is_done | lands
        return rows

    def _record(self, front: Front) -> None:
        slots, at = front.piece, np.minimum(front.step, self._history.shape[1] - 1)
        ends = np.hstack([front.sets.lower[:, : self._size], -front.sets.upper[:, : self._size]])
        is_new = at >= self._instants[slots]
        self._history[slots[is_new], at[is_new]] = np.inf
        np.minimum.at(self._history, (slots, at), ends)
        np.maximum.at(self._instants, slots, at + 1)
        np.maximum.at(self._last_steps, slots, front.step)

    def _ended(self, rows: Rows) -> tuple[Pieces, Rows, np.ndarray] | None:
        front, fails, is_done = rows.front, rows.outcome != 0, rows.is_done
        if not (fails.any() or is_done.any()):
            self._front = front
            return None
        failed, first = np.unique(front.piece[fails], return_index=True)
        continues = ~is_done & ~np.isin(front.piece, failed)
        # Only a row that was seen to be done settles its piece.
        is_last = is_done & ~np.isin(front.piece, np.append(front.piece[continues], failed))
        settled, last = np.unique(front.piece[is_last], return_index=True)
        self._settle(settled[~self._pieces.is_probe[settled]])
        slots = np.append(failed, settled)
        self._is_live[slots] = False
        self._keep(front, continues)
        if not len(slots):
            return None
        chosen = np.append(np.flatnonzero(fails)[first], np.flatnonzero(is_last)[last])
        return take(self._pieces, slots), take(rows, chosen), self._history[slots, self._instants[slots] - 1]

    def _settle(self, slots: np.ndarray) -> None:
        covers = self._pieces.cover[slots]
        for slot, cover in zip(slots, covers, strict=True):
            envelope = self.envelopes[cover if self.is_recurrent else 0, : self._instants[slot]]
            np.minimum(envelope, self._history[slot, : len(envelope)], out=envelope)
        self.longest = int(self._last_steps[slots].max(initial=self.longest))
        for cover in np.unique(covers):
            (parts := self.settled[cover]).append(take(self._pieces, slots[covers == cover]))
            if len(parts) > 256:
                parts[:] = [join(parts)]

    def _keep(self, front: Front, rows: np.ndarray) -> None:
        self._front = take(front, rows) if rows.any() else None


def _read_only(array: np.ndarray) -> np.ndarray:
    view = array.view()
    view.flags.writeable = False
    return view

"""Halve the pieces that fail, and follow the halves, until each set is settled or is found hopeless."""

from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from jnbf.certificates.tube.conclusion import Settled, settled
from jnbf.certificates.tube.covers import Cover, Pieces, meets
from jnbf.certificates.tube.propagator import Outcome
from jnbf.methods.tube.batch import Batch
from jnbf.methods.tube.splitting import halved, probe_of, scores_of
from jnbf.methods.tube.task import Endings, ReachTask
from jnbf.methods.tube.threads import THREADS, side_by_side
from jnbf.problem import Problem
from jnbf.reachability.batches import join, take
from jnbf.reachability.stepping import MOST_BRANCHES
from jnbf.sets import Box, sample_box, sample_region

_BATCH_NUMBERS, _LARGEST_BATCH, _SMALLEST_BATCH = 3_000_000, 256, 4
_HISTORY_BYTES, _PIECES_BYTES = 2**27, 2**28
_BRANCHED_NUMBERS = 8_000_000
"""Of a batch in which every set has branched as far as it can."""
_SHARE_POINTS = 2048
_FREE_ROWS = 24
"""A batch of this many costs little more than one row, so a piece may be cut into more than two."""


@dataclass(eq=False)
class Tally:
    """How far one set has come."""

    waiting: list[Pieces]
    reached: list[tuple[Pieces, np.ndarray]] = field(default_factory=list)
    """While holes are made: the settled pieces, with their `Endings.reached`."""
    holes: list[Pieces] = field(default_factory=list)
    unsettled: int = 0
    """Its pieces that are waiting or on their way, probes aside."""
    count: int = 0
    """Its pieces, settled or not."""
    share: float = 0.0
    """Of its volume, what is settled."""
    failures: int = 0
    started: int = 0
    deepest: Endings | None = None
    """The smallest piece that has failed."""
    impasse: Endings | None = None
    """A failure that no halving can mend."""
    is_abandoned: bool = False

    points: np.ndarray | None = None
    """For an initial set that is no box: sampled points of it that no settled piece holds yet."""

    def count_in(self, pieces: Pieces, box: Box) -> None:
        """Add settled pieces to `share`."""
        if self.points is None:
            self.share += pieces.relative_widths(box).prod(axis=-1).sum()
        else:
            self.points = self.points[~meets(self.points, self.points, pieces)]
            self.share = 1 - len(self.points) / _SHARE_POINTS

    @property
    def is_settled(self) -> bool:
        return not self.unsettled and not self.is_abandoned


class Subdivision:
    """Starts from the pieces that each cover has.

    Args:
        task: What the pieces must do.
        most_depth: If given, a piece that still fails after so many halvings is an impasse.
        makes_holes: Whether such a piece is set aside instead. Depths then count from the whole set.
    """

    def __init__(
        self,
        task: ReachTask,
        most_depth: int | None = None,
        makes_holes: bool = False,
    ) -> None:
        self._makes_holes = makes_holes
        self.task, self._most_depth = task, most_depth
        stepper, size = task.scheme.stepper, task.problem.size
        by_cache = max(_BATCH_NUMBERS // (stepper.reducer.rows * stepper.width), _SMALLEST_BATCH)
        by_history = _HISTORY_BYTES // (16 * size * max(task.instants, task.horizon or 0))
        branches = min(3 ** min(stepper.switches, 4), MOST_BRANCHES)
        by_branches = _BRANCHED_NUMBERS // (branches * stepper.reducer.rows * stepper.width)
        self._capacity = max(min(by_cache, by_history, by_branches, _LARGEST_BATCH), 1)
        self._batches = [Batch(task, self._capacity)]
        self._most_pieces = _PIECES_BYTES // (16 * stepper.reducer.sides + 16)
        self._rounds, self.tallies = 0, []
        for index, cover in enumerate(task.covers):
            pieces = Pieces.of(cover.pieces.lower, cover.pieces.upper, index, cover.pieces.precision)
            pieces = pieces._replace(depth=cover.pieces.depth) if makes_holes else pieces
            self.tallies.append(Tally([pieces], unsettled=len(pieces.cover), count=len(pieces.cover)))
            if most_depth is None and not task.is_recurrent:
                self.tallies[-1].points = _points_of(task.problem, index)
        self._probes: list[Pieces] = []
        self.suspects: Pieces | None = None
        """The smallest of the pieces that failed last."""

    @property
    def is_busy(self) -> bool:
        return any(tally.unsettled and not tally.is_abandoned for tally in self.tallies)

    @property
    def count(self) -> int:
        return sum(tally.count for tally in self.tallies)

    @property
    def share(self) -> float:
        """What is settled: of each set's volume, on average."""
        return min(float(np.mean([tally.share for tally in self.tallies])), 1.0)

    @property
    def impasse(self) -> Endings | None:
        return next((tally.impasse for tally in self.tallies if tally.impasse), None)

    @property
    def deepest(self) -> Endings | None:
        """The smallest piece that has failed."""
        endings = [each for tally in self.tallies if (each := tally.impasse or tally.deepest)]
        return max(endings, key=lambda each: each.pieces.depth[0], default=None)

    @property
    def work(self) -> float:
        """In nominal seconds, which are the same on any machine."""
        return sum(batch.work for batch in self._batches)

    @property
    def effort(self) -> int:
        """The steps that all rows have taken, with what each round costs beside its rows."""
        return sum(batch.row_steps for batch in self._batches) + _FREE_ROWS * self._rounds

    @property
    def furthest(self) -> float:
        """The latest time, in periods, that any piece has reached."""
        return max(batch.furthest for batch in self._batches)

    def envelope(self) -> np.ndarray:
        """Of the settled pieces, by sample: the least states and minus the greatest."""
        return np.min([batch.propagator.envelopes[0] for batch in self._batches], axis=0)

    def cover(self, index: int) -> Cover:
        """With all its pieces as they are now, the settled ones first."""
        done = [pieces for batch in self._batches for pieces in batch.propagator.settled[index]]
        pieces = join(
            [*done, *self.tallies[index].waiting, *(each.propagator.pieces for each in self._batches)]
        )
        return replace(
            self.task.covers[index], pieces=take(pieces, (pieces.cover == index) & ~pieces.is_probe)
        )

    def settled(self, index: int | None = None) -> Settled:
        """The kernel's word that all the sets are settled, or one recurrent set."""
        return settled([batch.propagator for batch in self._batches], index)

    def abandon(self, index: int) -> None:
        """Stop following a set. Its pieces still cover it."""
        self.tallies[index].is_abandoned = True
        for propagator in (batch.propagator for batch in self._batches):
            self.tallies[index].waiting.append(take(propagator.pieces, propagator.pieces.cover == index))
            propagator.abandon(index)

    def advance(self) -> None:
        """One step of each batch."""
        self._rounds += 1
        if len(self._batches) < THREADS and self._unsettled() > 1.5 * self._capacity:
            self._batches.append(Batch(self.task, self._capacity))
        jobs = [(each, self._next_pieces(each.propagator.room)) for each in self._batches]
        calls = [
            partial(each.advance, new)
            for each, new in jobs
            if new is not None or each.propagator.room < self._capacity
        ]
        for endings in side_by_side(calls):
            if endings is not None:
                for index in np.unique(endings.pieces.cover):
                    self._take_in(index, take(endings, endings.pieces.cover == index))

    def _unsettled(self) -> int:
        return sum(tally.unsettled for tally in self.tallies if not tally.is_abandoned)

    def _next_pieces(self, room: int) -> Pieces | None:
        """The newest first, which soon shows where it is hopeless. Each set has an equal share."""
        tallies = [
            tally for tally in self.tallies if tally.waiting and tally.unsettled and not tally.is_abandoned
        ]
        has_room = room > 0
        if room < self._capacity / 8:
            room = 0
        if self._most_depth is None and all(tally.unsettled == tally.count for tally in self.tallies):
            # Until it is known how small a piece must be, a wide batch would only fail together.
            on_their_way = sum(self._capacity - each.propagator.room for each in self._batches)
            room = min(room, max(2 * _FREE_ROWS - on_their_way, 0))
        chosen: list[Pieces] = []
        if self._probes and has_room:
            chosen.append(self._probes.pop())
            room = max(room - 1, 0)
        while room and tallies:
            tally = min(tallies, key=lambda each: each.started)
            pieces, count = tally.waiting.pop(), -(-room // len(tallies))
            if len(pieces.cover) > count:
                tally.waiting.append(take(pieces, slice(-count)))
            chosen.append(take(pieces, slice(-count, None)))
            room -= len(chosen[-1].cover)
            tally.started += len(chosen[-1].cover)
            tallies = [each for each in tallies if each.waiting]
        return join(chosen) if chosen else None

    def _take_in(self, index: int, endings: Endings) -> None:
        tally, box = self.tallies[index], self.task.covers[index].box
        if tally.is_abandoned:
            return tally.waiting.append(endings.pieces)
        is_probe, is_settled = endings.pieces.is_probe, endings.outcome == Outcome.SETTLED
        if (rows := is_settled & is_probe).any():
            self.task.grace = max(self.task.grace, int(1.5 * endings.time[rows].max()))
        if (rows := is_settled & ~is_probe).any():
            pieces = take(endings.pieces, rows)
            tally.unsettled -= len(pieces.cover)
            tally.count_in(pieces, box)
            if self._makes_holes:
                tally.reached.append((pieces, endings.reached[rows]))
        is_hole = ~is_settled & self._makes_holes & (endings.pieces.depth >= (self._most_depth or 0))
        if is_hole.any():
            tally.holes.append(take(endings.pieces, is_hole))
            tally.unsettled -= int(is_hole.sum())
        if (rows := ~is_settled & ~is_hole).any():
            self._refine(index, take(endings, rows))

    def _refine(self, index: int, failed: Endings) -> None:
        tally, pieces, is_probe = self.tallies[index], failed.pieces, failed.pieces.is_probe
        order = np.argsort(-pieces.depth - 1000 * is_probe, kind="stable")
        self.suspects = take(pieces, order[:8])
        if tally.deepest is None or pieces.depth[order[0]] >= tally.deepest.pieces.depth[0]:
            tally.deepest = take(failed, order[:1])
        scores = scores_of(self.task, index, failed)
        is_hopeless = ~(scores > 0).any(axis=-1) | (tally.count > self._most_pieces)
        if self._most_depth is not None:
            is_hopeless |= pieces.depth >= self._most_depth
        if is_hopeless.any():
            tally.impasse = take(failed, np.flatnonzero(is_hopeless)[:1])
            tally.waiting.append(pieces)
            return self.abandon(index)

        before, spare = int((~is_probe).sum()), _FREE_ROWS / max(self._unsettled(), 1)
        for _ in range(int(np.clip(np.log2(spare), 1, 3)) if self._most_depth is None else 1):
            pieces, scores = halved(pieces, scores)
        added = int((~pieces.is_probe).sum()) - before
        tally.unsettled, tally.count = tally.unsettled + added, tally.count + added
        tally.waiting.append(pieces)
        earlier, tally.failures = tally.failures, tally.failures + before
        is_due = earlier.bit_length() < tally.failures.bit_length() or earlier // 256 < tally.failures // 256
        if (
            is_due
            and self._most_depth is None
            and (probe := probe_of(self.task, take(failed.pieces, order[:1])))
        ):
            self._probes = [*self._probes[-3:], probe]


def _points_of(problem: Problem, index: int) -> np.ndarray | None:
    """Points spread over an initial set that has a `where`, with parameters."""
    if (region := problem.initial[index]).where is None:
        return None
    rng = np.random.default_rng(0)
    states = sample_box(region.box, rng, 8 * _SHARE_POINTS, face_share=0)
    if len(states := states[region.contains(states)]) < 100:  # It is too thin to be hit by chance.
        states = sample_region(region, rng, _SHARE_POINTS // 8)
    parameters = sample_box(problem.parameters, rng, _SHARE_POINTS, face_share=0)
    return np.hstack([np.resize(states, (_SHARE_POINTS, problem.size)), parameters]) if len(states) else None

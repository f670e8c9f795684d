"""Cuts a domain into pieces, each with its own big-M bounds, until the solver has decided every one."""

import heapq
import itertools
import time
from collections.abc import Callable
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from dataclasses import dataclass, field, replace
from typing import Protocol

import numpy as np

from jnbf import Box
from jnbf.graph import Graph
from jnbf_bridges.solvers.mip.encoding import Affine, Encoding, count_binaries, encode
from jnbf_bridges.solvers.mip.program import SolverFailure, TooLarge
from jnbf_bridges.solvers.mip.worker import Workers

NodeBounds = Callable[[Box], list[Box]]
"""From boxes as rows to bounds on the argument of every node."""

MOST_BINARIES = 12
"""With more, the solver is given only the linear relaxation, and the piece is halved if that is too weak."""
MOST_RELAXED = 400
"""With more, the piece is halved at once."""
SOLVER_SLACK = 1e-5
"""A solver's bound must clear its level by this much, in units of the objective's largest coefficient."""
TIE = 1e-6
"""A maximum this close to its level, and within the slack, is left to exact arithmetic."""
NARROWEST = 2.0**-48
"""No side is halved below this share of the domain's."""
MOST_STUCK = 64


class Goal(Protocol):
    """What a search is for."""

    levels: np.ndarray
    """The search shows that each value stays below its level wherever every guard is <= 0."""

    def offer(self, points: np.ndarray) -> bool:
        """Take points that the solver found, perhaps raising the levels. True ends the search."""


@dataclass(frozen=True)
class Piece:
    box: Box
    bounds: list[Box]
    share: float
    rows: np.ndarray
    """The values that are not decided yet."""
    ceilings: np.ndarray
    """The solver's last upper bound on each of them."""

    def only(self, kept: np.ndarray) -> "Piece":
        return replace(self, rows=self.rows[kept], ceilings=self.ceilings[kept])


@dataclass
class Outcome:
    """The pieces that were not closed. None is left when every value is below its level."""

    open: list[Piece] = field(default_factory=list)
    ties: list[Piece] = field(default_factory=list)
    examined: int = 0
    reason: str = ""


@dataclass
class _Step:
    points: list[np.ndarray] = field(default_factory=list)
    halves: list[Piece] = field(default_factory=list)
    tie: Piece | None = None
    stuck: bool = False
    too_large: bool = False


@dataclass
class Search:
    """One search of a domain, the worst piece first, with one solver process on each of `cores`."""

    graph: Graph
    domain: Box
    node_bounds: NodeBounds
    goal: Goal
    strict_guards: bool
    workers: Workers
    cores: int
    deadline: float

    def run(self) -> Outcome:
        bounds = self.node_bounds(Box([self.domain.lower], [self.domain.upper]))
        rows = np.arange(len(self.goal.levels))
        whole = Piece(self.domain, [_row(part, 0) for part in bounds], 1.0, rows, np.full(len(rows), np.inf))
        threads = ThreadPoolExecutor(self.cores)
        try:
            return self._drive(whole, threads)
        finally:
            self.workers.stop()
            threads.shutdown(cancel_futures=True)

    def _drive(self, whole: Piece, threads: ThreadPoolExecutor) -> Outcome:
        outcome, order, too_large = Outcome(), itertools.count(1), False
        queue = [(0.0, 0, whole)]
        running: dict[Future[_Step], Piece] = {}
        while (queue or running) and len(outcome.open) < MOST_STUCK:
            seconds = self.deadline - time.monotonic()
            if seconds <= 0:
                outcome.reason = "time ran out"
                if too_large:
                    outcome.reason += (
                        ", with some pieces too large for the Gurobi licence (highs has no limit)"
                    )
                break
            while queue and len(running) < self.cores:
                piece = heapq.heappop(queue)[-1]
                running[threads.submit(self._examine, piece)] = piece
            done, _ = wait(running, min(seconds, 1.0), FIRST_COMPLETED)
            if not done:
                continue
            future = done.pop()
            try:
                step = future.result()
            except SolverFailure as failure:
                outcome.reason = str(failure)
                break
            outcome.examined += 1
            if step.points and self.goal.offer(np.array(step.points)):
                break
            piece = running.pop(future)
            too_large |= step.too_large
            if step.tie is not None:
                outcome.ties.append(step.tie)
            if step.stuck:
                outcome.open.append(piece)
                outcome.reason = "some pieces stay open however small they are cut"
            for half in step.halves:
                # Ties go depth first, which soon finds a place that no halving can close.
                heapq.heappush(queue, (-half.ceilings.max(), -next(order), half))
        outcome.open += [*running.values(), *(entry[-1] for entry in queue)]
        outcome.open.sort(key=lambda piece: -piece.ceilings.max())
        return outcome

    def _examine(self, piece: Piece) -> _Step:
        step = _Step(points=[piece.box.center])
        if count_binaries(self.graph, piece.bounds) <= MOST_RELAXED:
            encoding = encode(self.graph, piece.box, piece.bounds)
            try:
                if encoding is not None:
                    piece = self._decide(piece, encoding, step)
            except TooLarge:
                step.too_large = True
        if len(piece.rows):
            step.halves = self._halve(piece)
            step.stuck = not step.halves
        return step

    def _decide(self, piece: Piece, encoding: Encoding, step: _Step) -> Piece:
        """The piece with only the rows that the solver leaves open."""
        levels, guard_rows = self.goal.levels[piece.rows], slice(len(self.goal.levels), None)
        values, guards = encoding.outputs.take(piece.rows), encoding.outputs.take(guard_rows)
        slack = SOLVER_SLACK * values.scale + values.error
        ceilings = self._maximise(encoding, values, [guards], step, relaxed=True)
        if 0 < encoding.binaries <= MOST_BINARIES:
            for i in np.flatnonzero(~(ceilings < levels - slack)).tolist():
                # Asking only for values near the level or above lets the solver prune early.
                value, floor = values.take([i]), levels[[i]] - 2 * slack[[i]]
                above_floor = [value.times(-1.0).shifted(floor)] if np.isfinite(floor[0]) else []
                (found,) = self._maximise(encoding, value, [guards, *above_floor], step, relaxed=False)
                ceilings[i] = min(ceilings[i], found)
        closed = (ceilings < levels - slack) | (ceilings == -np.inf)
        # A strict guard that only touches 0 holds nowhere, but a solver cannot tell < from <=.
        touching = self.strict_guards and (piece.bounds[-1].lower[guard_rows] > -TIE).any()
        tied = ~closed & (touching | (ceilings <= levels + np.minimum(slack, TIE)))
        piece = replace(piece, ceilings=ceilings + values.error)
        if tied.any():
            step.tie = piece.only(tied)
        return piece.only(~closed & ~tied)

    def _maximise(
        self, encoding: Encoding, values: Affine, not_positive: list[Affine], step: _Step, *, relaxed: bool
    ) -> np.ndarray:
        """The solver's upper bound on each value."""
        answers = self.workers.solve(encoding.program(values, not_positive, relaxed=relaxed), self.deadline)
        for answer in answers:
            if answer.point is not None:
                # An optimum often lies on a guard's edge, where rounding decides on which side.
                found, middle = encoding.point(answer.point), step.points[0]
                step.points += [found, found + 1e-3 * (middle - found)]
        bounds = np.array([answer.bound for answer in answers])
        bounds = bounds * np.where(values.scale > 0, values.scale, 1.0) + values.offset
        return np.where(np.isnan(bounds), np.inf, bounds)

    def _halve(self, piece: Piece) -> list[Piece]:
        """Bound both halves along every side, and keep the pair that is nearest to being decided."""
        lower, upper, size = piece.box.lower, piece.box.upper, self.graph.input_size
        middle, extent = piece.box.center, self.domain.upper - self.domain.lower
        width = (upper - lower) / np.where(extent > 0, extent, 1.0)
        sides = np.flatnonzero((width > NARROWEST) & (lower < middle) & (middle < upper))
        if not len(sides):
            return []
        along = np.eye(size, dtype=bool)
        boxes = Box(
            np.vstack([np.tile(lower, (size, 1)), np.where(along, middle, lower)]),
            np.vstack([np.where(along, middle, upper), np.tile(upper, (size, 1))]),
        )
        bounds = self.node_bounds(boxes)
        with np.errstate(all="ignore"):
            spreads = self._spread(bounds[-1], piece.rows).reshape(2, size).mean(axis=0)
            gains = 1 - spreads / self._spread(piece.bounds[-1], piece.rows)
        # The width breaks ties, and keeps a side from being passed over for ever.
        merit = np.maximum(np.nan_to_num(gains), 0) + 0.02 * width / width.max()
        side = sides[np.argmax(merit[sides])]
        return [
            replace(
                piece, box=_row(boxes, i), bounds=[_row(part, i) for part in bounds], share=piece.share / 2
            )
            for i in (side, side + size)
        ]

    def _spread(self, outputs: Box, rows: np.ndarray) -> np.ndarray:
        """The total width of the bounds on the open values and the guards."""
        widths = outputs.upper - outputs.lower
        return widths[..., rows].sum(axis=-1) + widths[..., len(self.goal.levels) :].sum(axis=-1)


def _row(boxes: Box, index: int) -> Box:
    return Box(np.array(boxes.lower[index]), np.array(boxes.upper[index]))

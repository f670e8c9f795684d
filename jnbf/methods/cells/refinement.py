"""Make passages, and after each divide the cells that are most to blame for its failure."""

import math
from collections.abc import Generator, Iterator
from typing import NamedTuple

import numpy as np

from jnbf.certificates.cells.partition import MOST_DEPTH, Partition
from jnbf.certificates.cells.passage import LATE, THIN, Loop, Passage, Sample
from jnbf.certificates.findings import Finding
from jnbf.certificates.tube.requirements import NONE_OPEN
from jnbf.methods.cells.blame import blames, on_cycles
from jnbf.methods.cells.survey import Survey
from jnbf.problem import Problem

MOST_CUTS = 2**21
_MOST_NUMBERS = 2**26
"""What a passage may keep of its boxes and links: half a gigabyte."""
_NEAR_MIDDLE = np.array([0.5129, 0.4871])
"""Discrete actions put states on a lattice, and a cut through one of its points would double the boxes."""
_FIRST_HALVINGS, _LEAST_CUTS, _ROUNDS = 14, 128, 8
_CYCLE_PERIOD, _GRACE = 8, 32
"""A passage is searched for cycles so often. It goes on for twice the steps to a failure, and this many."""


class Shortfall(NamedTuple):
    """What a passage that failed has proved all the same."""

    step: int
    """The first sample at which a box failed, or was given up."""
    fault: int
    open_starts: np.ndarray
    """The boxes at time 0 from which one may fail."""
    suspects: np.ndarray
    """The middles of the boxes that failed first."""
    sides: int
    """On how many sides most of those boxes are more than a point."""


class Refinement:
    """It ends with `proof`, or with none if the cells cannot be divided further.

    Each value of a state in `modes` gets cells of its own.
    """

    def __init__(self, loop: Loop, partition: Partition, modes: np.ndarray) -> None:
        self.loop, self.partition, self._modes = loop, partition, modes
        self.proof: Finding | None = None
        self.shortfall: Shortfall | None = None
        self.last_step = self.passages = 0

    def work(self, most_passages: float = math.inf) -> Iterator[float]:
        """Yields, after each sample, the nominal seconds that it took."""
        is_fresh = True
        while self.passages < most_passages:
            passage, samples = Passage(self.loop, self.partition), list[Sample]()
            cycles = yield from self._follow(passage, samples)
            self.passages += 1
            fails = [sample.faults != NONE_OPEN for sample in samples]
            if passage.is_over and not any(each.any() for each in fails):
                if is_fresh:
                    self.proof, self.last_step = passage.conclusion(), passage.last_step
                    return
                # `check` starts with an empty table, and must find the same boxes.
                self.loop.table.forget()
                is_fresh = True
                continue
            is_fresh = False
            self.shortfall, before = (
                _shortfall(samples, fails, passage.is_over, self.loop.unit),
                self.partition.size,
            )
            if self.partition.depth + 4 * _ROUNDS >= MOST_DEPTH:
                return
            cuts = int(np.count_nonzero(np.bincount(np.concatenate([each.cells for each in samples]))))
            if cycles is not None:
                fails[-1], cuts = fails[-1] | cycles, max(cuts // 4, 2 * int(cycles.sum()))
            if any(each.any() for each in fails):
                self._refine(samples, blames(samples, fails), cuts)
            if self.partition.size == before or _numbers(samples) > _MOST_NUMBERS / 2:
                return

    def _follow(self, passage: Passage, samples: list[Sample]) -> Generator[float, None, np.ndarray | None]:
        """Until it is over, or not worth finishing. It gives the last boxes that are on cycles, if any."""
        problem, table, last, kept = self.loop.problem, self.loop.table, math.inf, 0
        cycling = np.zeros(0, int)
        layers = self.loop.motion.layers * (16 if problem.is_flow else 1)
        while not passage.is_over and len(samples) <= last and kept <= _MOST_NUMBERS:
            bounded = table.bounded
            samples.append(sample := passage.advance())
            bounding = (table.bounded - bounded) * (2e-5 + 1e-9 * table.policy.weights)
            yield 2e-3 + bounding + layers * (2e-4 + 1e-6 * sample.choices.sum())
            kept += _numbers([sample])
            if (sample.faults != NONE_OPEN).any():
                last = min(last, 2 * len(samples) + _GRACE)
            is_due = problem.target and not len(samples) % _CYCLE_PERIOD and not passage.is_over
            if is_due:
                # A cell that is only being passed through may seem to be on one, but not for long.
                cycles = on_cycles(*samples[-2:])
                if np.isin(sample.cells[cycles], cycling).any():
                    return cycles
                cycling = sample.cells[cycles]
        return None

    def _refine(self, samples: list[Sample], blamed: list[np.ndarray], cuts: int) -> None:
        """A box with several actions counts double."""
        blame = np.concatenate(
            [each * (1 + (s.choices > 1)) for each, s in zip(blamed, samples, strict=True)]
        )
        boxes = np.concatenate([sample.boxes for sample in samples])[blame > 0]
        cells = np.concatenate([sample.cells for sample in samples])[blame > 0]
        self._set_modes_apart(boxes, cells)
        hulls, divided = _by_cell(boxes, cells)
        is_thin = (boxes[:, 1] - boxes[:, 0] <= THIN * self.loop.unit).all(axis=0)
        hulls[:, 1, is_thin] = hulls[:, 0, is_thin]
        self._halve(hulls, divided, np.bincount(cells, blame[blame > 0])[divided], max(cuts, _LEAST_CUTS))

    def _set_modes_apart(self, boxes: np.ndarray, cells: np.ndarray) -> None:
        """It updates the cell of each box."""
        values = np.round(boxes[..., self._modes])
        for _ in range(_ROUNDS * bool(values.size)):
            hulls, mixed = _by_cell(values, cells)
            spans = hulls[:, 1] - hulls[:, 0]
            rows = np.flatnonzero(spans.max(axis=1) > 0)[: MOST_CUTS - len(self.partition.parents)]
            sides = spans[rows].argmax(axis=1)
            levels = np.floor(hulls[rows, :, sides].mean(axis=1)) + 0.5
            cuts = np.full(self.partition.size, -1)
            cuts[mixed[rows]] = np.arange(len(rows))
            below = self._divide(mixed[rows], self._modes[sides], levels)
            moved = np.flatnonzero(cuts[cells] >= 0)
            cut = cuts[cells[moved]]
            cells[moved] = below[cut] + (values[moved, 0, sides[cut]] > levels[cut])

    def _halve(self, hulls: np.ndarray, cells: np.ndarray, blame: np.ndarray, cuts: int) -> None:
        """Cut the cells with the most blame times size, across the longest side of what was reached."""
        for _ in range(_ROUNDS):
            widths = (hulls[:, 1] - hulls[:, 0]) / self.loop.unit
            scores = blame * np.where(widths > 8 * THIN, widths, 0).max(axis=1)
            rows = np.argsort(-scores)[: min(cuts // _ROUNDS, MOST_CUTS - len(self.partition.parents))]
            rows = rows[scores[rows] > 0]
            axes, order = widths[rows].argmax(axis=1), np.arange(len(rows))
            levels = hulls[rows, :, axes] @ _NEAR_MIDDLE
            cells[rows], blame[rows] = self._divide(cells[rows], axes, levels), blame[rows] / 2
            above = hulls[rows]
            hulls[rows, 1, axes] = above[order, 0, axes] = levels
            hulls, cells = np.concatenate([hulls, above]), np.append(cells, cells[rows] + 1)
            blame = np.append(blame, blame[rows])

    def _divide(self, cells: np.ndarray, axes: np.ndarray, levels: np.ndarray) -> np.ndarray:
        """It gives the lower part of each. The upper one is the next cell."""
        below = self.partition.size + 2 * np.arange(len(cells))
        self.partition = self.partition.divided(cells, axes, levels)
        self.loop.table.inherit(np.append(below, below + 1), np.tile(cells, 2))
        return below


def first_partition(problem: Problem, survey: Survey) -> Partition:
    """With a target, a grid round the simulations: in larger cells a box could stay for ever.

    The target's faces are cuts, so that what has arrived is not joined with what has not.
    """
    partition = Partition.whole(len(survey.unit))
    hulls, cells = survey.hull[None].copy(), np.zeros(1, int)
    for _ in range(_FIRST_HALVINGS * bool(problem.target)):
        axis = ((hulls[0, 1] - hulls[0, 0]) / survey.unit).argmax()
        below, levels = partition.size + 2 * np.arange(len(cells)), hulls[:, :, axis].mean(axis=1)
        partition, above = partition.divided(cells, np.full(len(cells), axis), levels), hulls.copy()
        hulls[:, 1, axis] = above[:, 0, axis] = levels
        hulls, cells = np.concatenate([hulls, above]), np.append(below, below + 1)
    for box in (np.stack(tuple(each.box.times(problem.parameters))) for each in problem.target):
        for end, axis in np.argwhere(np.isfinite(box[:, : problem.size])):
            face = box.copy()
            face[:, axis] = box[end, axis]
            cells = partition.meetings(face[None])[1]
            count = len(cells)
            partition = partition.divided(cells, np.full(count, axis), np.full(count, box[end, axis]))
    return partition


def _shortfall(samples: list[Sample], fails: list[np.ndarray], is_over: bool, unit: np.ndarray) -> Shortfall:
    is_open = [*fails[:-1], fails[-1] | ((samples[-1].choices > 0) & (not is_over))]
    step = next(step for step, each in enumerate(is_open) if each.any())
    sample, rows = samples[step], fails[step] if fails[step].any() else is_open[step]
    fault = int(sample.faults[rows][0]) if fails[step].any() else LATE
    starts = samples[0].boxes[blames(samples, is_open)[0] > 0]
    boxes = sample.boxes[rows]
    sides = np.median((boxes[:, 1] - boxes[:, 0] > THIN * unit).sum(axis=1))
    return Shortfall(step, fault, starts, boxes.mean(axis=1), int(sides))


def _numbers(samples: list[Sample]) -> int:
    return sum(sample.boxes.size + sample.links.size // 2 for sample in samples)


def _by_cell(boxes: np.ndarray, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The box round those in each cell, and the cells."""
    order = np.argsort(cells)
    starts = np.flatnonzero(np.append(True, np.diff(cells[order]) != 0))
    ends = np.minimum.reduceat(boxes[order, 0], starts), np.maximum.reduceat(boxes[order, 1], starts)
    return np.stack(ends, axis=1), cells[order[starts]]

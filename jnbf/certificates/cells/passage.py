"""Follow the initial set to the horizon as boxes: one for each cell and mode that is reached.

Each box moves under every action that is possible on it. The images are cut by the cells, and the parts in
one cell are joined into the box round them. So boxes cannot multiply, and any partition gives a sound proof.
A *mode* is the values of the sides on which a box is a point, such as a clock or the last action.
"""

from typing import NamedTuple

import numpy as np

from jnbf.certificates import theorem
from jnbf.certificates.cells.actions import ActionTable, Policy, side_by_side
from jnbf.certificates.cells.decisions import last_steps, units_of
from jnbf.certificates.cells.motion import Motion
from jnbf.certificates.cells.partition import Partition
from jnbf.certificates.findings import Finding, Unproved
from jnbf.certificates.tube.requirements import NONE_OPEN
from jnbf.errors import InputError
from jnbf.problem import Problem, SampledFlow
from jnbf.reachability.regions import Shape
from jnbf.reachability.zonotope import Zonotope
from jnbf.sets import Box

UNDEFINED, LATE = -2, -3
"""Why a box fails, beside the number of a clause. In a flow, `UNDEFINED` also stands for any clause."""
_ROOM = 4
"""The actions are bounded this many widths beyond a box, within its cell, so as to serve again."""
THIN = 1e-7
"""A side that is shorter than this, in units, is a point but for rounding."""
_MODE_KEYS, _MOST_MODES = 2**30, 256
"""Beyond so many modes to a cell, they are joined."""


def refusal(problem: Problem) -> str:
    """Why cells cannot take a problem; empty if they can."""
    plant = problem.plant
    if problem.steps is None:
        return "A proof on cells needs a horizon."
    if isinstance(plant, SampledFlow) and (plant.discrete or problem.has_workspace):
        return "A proof on cells does not take a flow that has a workspace, or states in [next]."
    graph = plant.controller if isinstance(plant, SampledFlow) else plant.graph
    # The closed loop is looked at first, as the open one may have to be traced.
    if graph is not None and any(node.operation in ("step", "sign") for node in graph.nodes):
        try:
            controller = problem.open_loop.controller
        except InputError as error:
            return str(error)
        if controller is not None and len(last_steps(units_of(controller))):
            return ""
    return "A proof on cells needs a controller of its own that picks its action by an argmax or a threshold."


class Loop:
    """A problem, made ready for any number of passages. `unit` is a length for each state and parameter."""

    def __init__(self, problem: Problem, unit: np.ndarray) -> None:
        if cause := refusal(problem):
            raise Unproved(cause)
        controller = problem.open_loop.controller
        assert controller is not None
        self.problem, self.unit = problem, unit
        self.disturbances = np.stack(tuple(problem.disturbances))
        self.table = ActionTable(Policy(controller), self.disturbances, len(unit))
        self.motion, self.targets = Motion(problem, unit), [Shape(each) for each in problem.target]


class Sample(NamedTuple):
    """The boxes at one sampling instant, for a search to learn from."""

    boxes: np.ndarray
    cells: np.ndarray
    faults: np.ndarray
    """For each box, a clause that it may break, `UNDEFINED`, `LATE` or `NONE_OPEN`."""
    choices: np.ndarray
    """How many actions are possible on each; 0 if it goes no further."""
    links: np.ndarray
    """`[2, links]`: a box of the sample before, and one of these to which it leads."""


class Passage:
    """One attempt at a proof. A box that fails is dropped, and the others go on."""

    def __init__(self, loop: Loop, partition: Partition) -> None:
        self._loop, self._partition, self._problem = loop, partition, loop.problem
        self._step, self._has_failed = 0, False
        self._envelope: list[np.ndarray] = []
        parts = []
        for region in self._problem.initial:
            box = np.stack(tuple(region.box.times(self._problem.parameters)))[None]
            rows, cells = partition.meetings(box)
            boxes = partition.clipped(box[rows], cells)
            with np.errstate(all="ignore"):
                parts.append(
                    boxes if region.where is None else boxes[~Shape(region).misses(self._sets(boxes))]
                )
        self._images = np.concatenate(parts)
        self._sources = np.zeros(len(self._images), int)

    @property
    def is_over(self) -> bool:
        return not len(self._images)

    def advance(self) -> Sample:
        """Hold the boxes at the next sample to the requirements, and move those whose run goes on."""
        problem, loop, size = self._problem, self._loop, self._problem.size
        with np.errstate(all="ignore"):
            boxes, cells, links = self._joined()
            faults = loop.motion.requirements.open_at(self._sets(boxes), np.full(len(boxes), self._step))
            # A run ends outside the workspace, and in the target.
            inside = boxes.copy()
            inside[:, 0, :size] = np.maximum(boxes[:, 0, :size], problem.workspace.lower)
            inside[:, 1, :size] = np.minimum(boxes[:, 1, :size], problem.workspace.upper)
            rows = np.flatnonzero((faults == NONE_OPEN) & ~(inside[:, 0] > inside[:, 1]).any(axis=-1))
            if len(rows):
                self._envelope.append(np.stack([inside[rows, 0].min(axis=0), inside[rows, 1].max(axis=0)]))
            for target in loop.targets:
                rows = rows[~target.holds(self._sets(inside[rows]))] if len(rows) else rows
            if self._step == problem.steps:
                faults[rows], rows = LATE if loop.targets else NONE_OPEN, rows[:0]
            sources, images = self._moved(inside, cells, rows)
        is_finite = np.isfinite(images).all(axis=(1, 2))
        faults[sources[~is_finite]] = UNDEFINED
        choices = np.bincount(sources, minlength=len(boxes))
        faults[rows[choices[rows] == 0]] = UNDEFINED  # With no action listed, its runs would just vanish.
        self._has_failed |= bool((faults != NONE_OPEN).any())
        self._sources, self._images, self._step = sources[is_finite], images[is_finite], self._step + 1
        return Sample(boxes, cells, faults, choices, links)

    def conclusion(self) -> Finding:
        """The verdict, once every box has been followed to its end and none has failed."""
        if self._has_failed or not self.is_over or not self._envelope:
            raise Unproved("not every box was followed to its end")
        assert self._problem.steps is not None
        rows = np.minimum(np.arange(self._problem.steps + 1), len(self._envelope) - 1)
        ends = np.array(self._envelope)[rows] * [[-1], [1]]
        # Outward to a fine grid, so that a check which rounds differently finds the same envelope.
        with np.errstate(all="ignore"):
            pitch = 2 ** np.floor(np.log2(THIN * self._loop.unit))
            ends = np.fmax(ends, np.ceil(ends / pitch + 0.3) * pitch)[..., : self._problem.size]
        return theorem.certified(self._problem, "", envelope=Box(-ends[:, 0], ends[:, 1]))

    @property
    def last_step(self) -> int:
        """The last sample so far with a state in the workspace."""
        return len(self._envelope) - 1

    def _sets(self, boxes: np.ndarray) -> Zonotope:
        return Zonotope.of_box(*boxes[..., : self._problem.size].swapaxes(0, 1).copy())

    def _joined(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        rows, cells = self._partition.meetings(self._images)
        keys = cells * _MODE_KEYS + self._modes()[rows] % _MODE_KEYS
        order = np.argsort(keys)
        if np.count_nonzero(np.diff(keys[order])) > _MOST_MODES * (
            np.count_nonzero(np.diff(cells[order])) + 1
        ):
            keys = cells
        is_first = np.append(True, np.diff(keys[order]) != 0)
        rows, starts = rows[order], np.flatnonzero(is_first)
        lower = np.minimum.reduceat(self._images[rows, 0], starts)
        upper = np.maximum.reduceat(self._images[rows, 1], starts)
        cells = cells[order[starts]]
        boxes = self._partition.clipped(np.stack([lower, upper], axis=1), cells)
        return boxes, cells, np.array([self._sources[rows], np.cumsum(is_first) - 1], np.int32)

    def _modes(self) -> np.ndarray:
        """A key for each image, from the sides on which it is a point. Any keys are sound."""
        lower, upper = (self._images / self._loop.unit).swapaxes(0, 1)
        points = np.where(upper - lower <= THIN, np.round(lower / (8 * THIN)), 0)
        return np.nan_to_num(points @ (1 / np.log(np.arange(points.shape[1]) + 2.5)) % 1 * _MODE_KEYS).astype(
            int
        )

    def _moved(self, boxes: np.ndarray, cells: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """An image for each of these rows and each of its actions, and the row that it came from."""
        loop, size, boxes, cells = self._loop, self._problem.size, boxes[rows], cells[rows]
        if not len(rows):
            return rows, boxes
        ends, widths = self._partition.boxes[cells], boxes[:, 1:] - boxes[:, :1]
        rooms = np.clip(boxes + widths * [[-_ROOM], [_ROOM]], ends[:, :1], ends[:, 1:])
        box, inputs = loop.table.actions(boxes, cells, rooms)
        states = loop.motion.images(side_by_side(boxes[box], loop.disturbances, inputs), self._step)
        return rows[box], side_by_side(states, boxes[box, :, size:])

"""The actions that a controller may take on a box. At a tie, each side of it is one of them."""

from typing import NamedTuple

import numpy as np

from jnbf.certificates.cells.decisions import decisions_of
from jnbf.graph import Graph
from jnbf.reachability.layers import Layers

BATCH = 512
_MOST_ACTIONS = 64


class Actions(NamedTuple):
    """Ranges of the inputs. At each point of a box, the controller's output is in one of that box's rows."""

    box: np.ndarray
    """In increasing order. Every box has a row."""
    ends: np.ndarray
    """`[rows, 2, inputs]`; NaN where the controller may be undefined."""


class Policy:
    """A controller that ends in switches, ready to be bounded."""

    def __init__(self, controller: Graph) -> None:
        self._decisions, outputs = decisions_of(controller)
        self._outputs, self._steps = Layers(outputs), outputs.input_size - controller.input_size
        self.inputs = controller.output_size
        self.weights = max(
            sum(node.weights.size for node in each.margins.graph.nodes) for each in self._decisions
        )
        """The size of the largest decision, for counting work."""

    def actions(self, lower: np.ndarray, upper: np.ndarray) -> Actions:
        starts = range(0, len(lower), BATCH)
        parts = [self._batch(lower[at : at + BATCH], upper[at : at + BATCH]) for at in starts]
        boxes = [part.box + at for part, at in zip(parts, starts, strict=True)]
        return Actions(np.concatenate(boxes), np.concatenate([part.ends for part in parts]))

    def _batch(self, lower: np.ndarray, upper: np.ndarray) -> Actions:
        # A step that is not looked at keeps its whole range, so the choice of decisions needs no proof.
        box, steps = np.arange(len(lower)), np.zeros((len(lower), 2, self._steps), bool)
        steps[:, 1] = True
        for decision, matters in zip(self._decisions, self._relevance(lower / 2 + upper / 2), strict=True):
            is_chosen = (matters & (np.bincount(box) < _MOST_ACTIONS))[box]
            if not len(rows := np.flatnonzero(is_chosen)):
                continue
            parents, cases = decision.cases(lower[box[rows]], upper[box[rows]])
            decided = steps[rows[parents]]
            decided[:, :, decision.places] = cases
            box = np.append(box[~is_chosen], box[rows[parents]])
            steps = np.concatenate([steps[~is_chosen], decided])
        order = np.argsort(box, kind="stable")
        box, steps = box[order], steps[order]
        low, high, holds, _ = self._outputs.ranges(
            np.hstack([lower[box], steps[:, 0]]), np.hstack([upper[box], steps[:, 1]])
        )
        return Actions(box, np.where(holds[:, None, None], np.stack([low, high], axis=1), np.nan))

    def _relevance(self, points: np.ndarray) -> list[np.ndarray]:
        """For each decision, where it seems to move the outputs. A mode may pick one network of several."""
        if len(self._decisions) == 1:
            return [np.ones(len(points), bool)]

        def outputs(raised: np.ndarray, others: float) -> np.ndarray:
            steps = np.full((len(points), self._steps), others)
            steps[:, raised] = 1 - others
            return self._outputs.graph.evaluate(np.hstack([points, steps]))

        usual = {others: outputs(np.zeros(0, int), others) for others in (0.0, 1.0)}
        return [
            np.any([outputs(each.places, others) != usual[others] for others in usual], axis=(0, 2))
            for each in self._decisions
        ]


class ActionTable:
    """Remembers, for each cell, the actions on one box. They serve for any box within that one."""

    def __init__(self, policy: Policy, disturbances: np.ndarray, sides: int) -> None:
        self.policy, self._disturbances = policy, disturbances
        self._boxes = np.full((0, 2, sides), np.nan)
        self._rows = np.zeros((0, 2), int)
        """For each cell, its first row of `_ends`, and how many it has."""
        self._ends, self._used = np.zeros((0, 2, policy.inputs)), 0
        self.bounded = 0
        """On how many boxes the controller has been bounded."""

    def forget(self) -> None:
        self._boxes, self._rows, self._used = self._boxes[:0], self._rows[:0], 0

    def inherit(self, children: np.ndarray, parents: np.ndarray) -> None:
        """A part of a cell with one action has that action."""
        self._make_room(max(children.max(initial=0), parents.max(initial=0)) + 1)
        is_decided = self._rows[parents, 1] == 1
        children, parents = children[is_decided], parents[is_decided]
        self._boxes[children], self._rows[children] = self._boxes[parents], self._rows[parents]

    def actions(self, boxes: np.ndarray, cells: np.ndarray, rooms: np.ndarray) -> Actions:
        """On `[boxes, 2, sides]`. A cell that is visited again is bounded on its box of `rooms`."""
        self._make_room(cells.max() + 1)
        known, rows = self._boxes[cells], self._rows[cells]
        is_known = ((known[:, 0] <= boxes[:, 0]) & (boxes[:, 1] <= known[:, 1])).all(axis=-1)
        if len(new := np.flatnonzero(~is_known)):
            asked = boxes[new]
            roomy = np.stack([np.fmin(asked[:, 0], rooms[new, 0]), np.fmax(asked[:, 1], rooms[new, 1])], 1)
            asked = np.where(rows[new, 1, None, None] > 0, roomy, asked)
            rows[new] = self._bounded(asked)
            kept, first = np.unique(cells[new], return_index=True)
            self._boxes[kept], self._rows[kept] = asked[first], rows[new[first]]
        first, counts = rows.T
        box = np.repeat(np.arange(len(boxes)), counts)
        return Actions(box, self._ends[(first + counts - np.cumsum(counts))[box] + np.arange(len(box))])

    def _bounded(self, boxes: np.ndarray) -> np.ndarray:
        points = side_by_side(boxes, self._disturbances)
        box, ends = self.policy.actions(points[:, 0], points[:, 1])
        start, self._used = self._used, self._used + len(box)
        self._ends = _grown(self._ends, self._used, np.nan)
        self._ends[start : self._used] = ends
        self.bounded += len(boxes)
        counts = np.bincount(box)
        return np.stack([start + np.cumsum(counts) - counts, counts], axis=1)

    def _make_room(self, cells: int) -> None:
        self._boxes, self._rows = _grown(self._boxes, cells, np.nan), _grown(self._rows, cells, 0)


def side_by_side(boxes: np.ndarray, *others: np.ndarray) -> np.ndarray:
    """The product of `[boxes, 2, sides]` and others, of which there may be one for all."""
    parts = (np.broadcast_to(each, (len(boxes), 2, each.shape[-1])) for each in others)
    return np.concatenate([boxes, *parts], axis=-1)


def _grown(array: np.ndarray, length: int, blank: float) -> np.ndarray:
    if length <= len(array):
        return array
    more = np.full((length + length // 2 - len(array), *array.shape[1:]), blank, array.dtype)
    return np.concatenate([array, more])

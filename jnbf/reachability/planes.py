"""Exact bounds at planes x[i] = c that a flow cannot cross: a block that sticks, an empty tank, an axis.

Any allowance for rounding would carry a set through such a plane. docs/flows.md has the argument.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jnbf.graph import OPERATIONS, Graph, GraphBuilder, Node
from jnbf.graph.operations import Pair
from jnbf.reachability.batches import put, take
from jnbf.reachability.layers import Layers, Ranges
from jnbf.reachability.surfaces import Surface, advanced, ceilings
from jnbf.reachability.zonotope import Zonotope
from jnbf.sets import Box

_LOOSE = 3
"""A coordinate whose zonotope is this many times wider than its box starts afresh from the box."""


class Plane(NamedTuple):
    state: int
    level: float
    is_switch: bool
    """If so, a set may come to lie in it in finite time."""


class PlaneBounds:
    """The planes worth testing at each step. The choice is a guess, and each bound is proved.

    Args:
        field: The right side, made continuous beyond the edges of its domain.
        surfaces: Where it jumps.
        initial: Boxes of starts, whose faces are candidates.
        has_edges: Whether the right side's domain has edges.
    """

    def __init__(self, field: Layers, surfaces: list[Surface], initial: list[Box], has_edges: bool) -> None:
        self._field, size = field, field.graph.output_size
        free = np.full((2, field.switches), np.nan)
        levels = {(state, 0.0) for state in range(size)}
        levels |= {(state, float(end[state])) for box in initial for end in box for state in range(size)}
        resting = {plane for plane in levels if self._rests_on(*plane)}
        cases = dict.fromkeys(sorted(levels if has_edges else resting), free)
        cases |= {plane[:2]: each if plane[2] else each[::-1] for _, each, plane in surfaces if plane}
        jumps = {each.plane[:2] for each in surfaces if each.plane}
        self.planes = [Plane(*each, each in jumps) for each in cases]
        # Each plane has two rows: one bounds its state from above, and one bounds minus its state.
        self._states = np.repeat([state for state, _ in cases], 2).astype(int)
        self._signs = np.tile([1.0, -1.0], len(cases))
        self._levels = np.repeat([level for _, level in cases], 2)
        self._cases = np.concatenate([free[:0], *cases.values()])
        self._rests = np.repeat([plane in resting for plane in cases], 2).astype(bool)
        self._is_lipschitz = not has_edges and not field.switches
        self._is_continuous = ~_reads_a_switch(field)

    def _rests_on(self, state: int, level: float) -> bool:
        """Whether a state's rate seems to be 0 on the plane, and only there."""
        points = np.random.default_rng(0).uniform(0.1, 0.9, (8, self._field.graph.input_size))
        points[:4, state] = level
        rates = self._field.graph.evaluate(points)[:, state]
        return bool((rates[:4] == 0).all() and rates[4:].any())

    def _ranges(
        self,
        lower: np.ndarray,
        upper: np.ndarray,
        cases: np.ndarray | None,
        widths: np.ndarray,
        length: np.ndarray,
    ) -> Ranges:
        """The rates. Sharp bounds are slow, and are only for where rounding may have carried one past 0."""
        ranges = self._field.ranges(lower, upper, cases)
        excess = np.minimum(-ranges.lower, ranges.upper)
        if not (
            rows := ((excess > 0) & (excess * length < 1e-6 * widths[:, : excess.shape[-1]])).any(axis=-1)
        ).any():
            return ranges
        return put(ranges, rows, self._field.ranges(*take((lower, upper, cases), rows), sharp=True))

    def tightened(
        self,
        sets: Zonotope,
        length: np.ndarray,
        trial: Pair,
        end: Zonotope,
        passage: Pair,
        is_smooth: np.ndarray | None,
    ) -> tuple[Zonotope, Pair]:
        """The end of a step, and the box that it passes through. `trial` holds that box in its interior.

        A Taylor step gives `is_smooth`, and has no use for the other rows.
        """
        size, signs, level = end.size, self._signs, self._signs * self._levels

        def farthest(lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
            return np.where(signs > 0, upper[:, self._states], -lower[:, self._states])

        start, passed = farthest(sets.lower, sets.upper), farthest(*passage)
        is_crossed = (passed > level) & (passed[:, np.arange(len(level)) ^ 1] >= -level)
        if is_lipschitz := is_smooth is not None or self._is_lipschitz:
            is_crossed &= self._rests & (start <= level) & (True if is_smooth is None else is_smooth[:, None])
        rows, sides = np.nonzero(is_crossed)
        if not len(rows):
            return end, passage

        # The part of the trial box beyond each plane or, where solutions are unique, just the plane.
        each, states, signs = np.arange(len(rows)), self._states[sides], signs[sides]
        lower, upper = trial[0][rows], trial[1][rows]
        lower[each, states] = np.where((signs > 0) | is_lipschitz, self._levels[sides], lower[each, states])
        upper[each, states] = np.where((signs < 0) | is_lipschitz, self._levels[sides], upper[each, states])
        ranges = self._ranges(lower, upper, self._cases[sides], trial[1][rows] - trial[0][rows], length[rows])
        rate = np.where(signs > 0, ranges.upper[each, states], -ranges.lower[each, states])
        is_proved = ranges.holds & ~(is_lipschitz & (rate > 0))
        bounds = np.array(ceilings(start[rows, sides], level[sides], rate, length[rows, 0]))
        # The axes: at the end and throughout; upper ends and minus the lower ends; rows; states.
        boxes = np.array([[end.upper, -end.lower], [passage[1], -passage[0]]])
        for box, bound in zip(boxes, np.where(is_proved, bounds, np.inf), strict=True):
            np.minimum.at(box, (sides % 2, rows, states), bound)

        # The rates on the smaller box may be exactly 0, as a position's is once its velocity is held at 0.
        rows = np.unique(rows)
        lower, upper = sets.lower[rows], sets.upper[rows]
        start = np.array([upper[:, :size], -lower[:, :size]])
        upper[:, :size], lower[:, :size] = boxes[1, 0, rows], -boxes[1, 1, rows]
        ranges = self._ranges(lower, upper, None, trial[1][rows] - trial[0][rows], length[rows])
        bound = advanced(start, np.array([ranges.upper, -ranges.lower]), length[rows])
        bound = np.where(ranges.holds[:, None] & self._is_continuous, bound, np.inf)
        boxes[:, :, rows] = np.minimum(boxes[:, :, rows], [bound, np.maximum(bound, start)])

        end = end._replace(lower=-boxes[0, 1], upper=boxes[0, 0])
        is_loose = (_LOOSE * (end.upper - end.lower) < 2 * end.radius) & (end.lower <= end.upper)
        is_loose &= np.isin(np.arange(len(is_loose)), rows)[:, None]
        return end.with_box_for(is_loose), (-boxes[1, 1], boxes[1, 0])


def extended(field: Graph) -> Graph:
    """The same function on its domain. Beyond it, each root and arcsine keeps its value at the edge."""
    builder, places = GraphBuilder(field.input_size), [0]
    for node in field.nodes:
        node = replace(node, sources=tuple(places[source] for source in node.sources))
        if domain := OPERATIONS[node.operation].domain:
            limits = tuple(np.full(node.size, float(end)) for end in domain)
            clipped = builder.add(replace(node, operation="clip", parameters=limits))
            node = Node.exact(
                node.operation, (clipped,), np.eye(node.size), np.zeros(node.size), node.parameters
            )
        places.append(builder.add(node))
    return builder.build()


def _reads_a_switch(field: Layers) -> np.ndarray:
    """For each output, whether it depends on a switch."""
    values = [np.zeros(field.graph.input_size, bool)]
    for layer in field.layers:
        node = layer.node
        rows = ((node.weights != 0) | (node.weight_error != 0))[:, layer.operands(values)].any(axis=1)
        values.append(rows.reshape(-1, node.size).any(axis=0) | layer.operation.jumps)
    return values[-1]

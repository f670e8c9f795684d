"""Decide, in rational arithmetic, a condition that holds or fails by less than rounding."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from fractions import Fraction
from typing import Literal, NamedTuple

import numpy as np
from jax.typing import ArrayLike

from jnbf.graph.operations import Pair
from jnbf.precision import as_float64
from jnbf.sets import Box
from jnbf.verify.bounds import without_subnormals
from jnbf.verify.condition import Condition
from jnbf.verify.forms import ONE, Budget, CannotTell, Form, outward
from jnbf.verify.rational import Cell, Kink, read_graph
from jnbf.verify.zonotopes import forward

Decision = tuple[Literal["proved", "violated", "unknown"], np.ndarray | None]

_WORK, _SHALLOW_WORK = 4_000_000, 200_000
"""Budgets of integer operations, for the whole graph and for its last layers. The first takes a second."""
_MOST_KINKS = 6
_MOST_POINTS = 4


class _Depth(NamedTuple):
    """How many of the last layers are evaluated exactly. A tie often lies there, as after a saturation."""

    layers: int | None
    guards_only: bool = False


class ExactVerifier:
    """Decides one condition on box after box, and begins with the way that last succeeded.

    With `in_domains`, every argument is known to be in its operation's closed domain.
    """

    def __init__(self, condition: Condition, in_domains: bool = False) -> None:
        self._condition, self._in_domains = condition, in_domains
        guards = [_Depth(1, True), _Depth(2, True)] if condition.guards else []
        self._depths = [*guards, _Depth(None), _Depth(1), _Depth(2)]

    def __call__(self, box: Box, rows: Sequence[int] | None = None) -> Decision:
        """Whether the condition holds on a box; or only the values `rows`, if given.

        `violated` comes with a float64 point of the box that violates it in exact arithmetic.
        """
        return self._decide(box, rows, self._depths)

    def proves_shallowly(self, box: Box) -> bool:
        """Whether the last few layers alone prove the condition on a box. That takes little work."""
        return self._decide(box, None, [each for each in self._depths if each.layers])[0] == "proved"

    def _decide(self, box: Box, rows: Sequence[int] | None, depths: list[_Depth]) -> Decision:
        if not (np.isfinite(box.lower).all() and np.isfinite(box.upper).all()):
            return "unknown", None
        with np.errstate(all="ignore"):
            graph = as_float64(self._condition.graph)
            arguments, holds = forward(np, graph, *without_subnormals(box), in_domains=self._in_domains)
        ranges = [argument.values for argument in arguments] if holds else None
        for depth in [each for each in depths if holds or not each.layers]:
            with suppress(CannotTell):
                if (decision := _Decider(self._condition, rows, depth, ranges).decide(box))[0] != "unknown":
                    self._depths.sort(key=lambda other: other != depth)
                    return decision
        return "unknown", None


def decide_exactly(condition: Condition, box: Box, rows: Sequence[int] | None = None) -> Decision:
    """One call of an `ExactVerifier`."""
    return ExactVerifier(condition)(box, rows)


def violates_exactly(condition: Condition, point: ArrayLike) -> bool | None:
    """Whether a point violates a condition in exact arithmetic, or None if that cannot be told."""
    at = np.asarray(point, np.float64)
    if not condition.domain.contains(at):
        return False
    try:
        return _Decider(condition, None, _Depth(None), None).violates(at)
    except CannotTell:
        return None


class _Decider:
    def __init__(
        self, condition: Condition, rows: Sequence[int] | None, depth: _Depth, ranges: list[Pair] | None
    ) -> None:
        self._condition, self._depth = condition, depth
        self._rows = [] if depth.guards_only else list(range(condition.rows) if rows is None else rows)
        self._guards = list(range(condition.rows, condition.graph.output_size))
        self._reading = read_graph(condition.graph, self._rows + self._guards, ranges, depth.layers)
        self._budget = Budget(_SHALLOW_WORK if depth.layers else _WORK)
        self._tried: set[tuple[float, ...]] = set()

    def decide(self, box: Box) -> Decision:
        ranges = [
            (Fraction(low), Fraction(high))
            for low, high in zip(box.lower.tolist(), box.upper.tolist(), strict=True)
        ]
        cells, proved = [(Cell(ranges, [], {}, self._budget), 0)], True
        while cells:
            cell, depth = cells.pop()
            values, guards = self._evaluate(cell)
            if not (open_values := self._open_values(cell, values, guards)) or cell.is_empty():
                continue
            for point in () if self._depth.layers else self._candidates(cell, open_values, guards):
                if self._condition.domain.contains(point) and self.violates(point):
                    return "violated", point
            if depth < _MOST_KINKS and (kink := _next_kink(cell, [*open_values, *guards])) is not None:
                cells += [(half, depth + 1) for half in self._split(cell, kink)]
            elif self._depth.layers:
                return "unknown", None
            else:
                proved = False
        return "proved" if proved else "unknown", None

    def violates(self, point: np.ndarray) -> bool | None:
        cell = Cell([(Fraction(entry),) * 2 for entry in point.tolist()], [], {}, self._budget)
        values, guards = self._evaluate(cell)
        open_values = self._open_values(cell, values, guards)
        if not open_values:
            return False
        fails = any(self._fails(cell.least(value)) for value in open_values)
        return (fails and all(self._applies(cell.most(guard)) for guard in guards)) or None

    def _evaluate(self, cell: Cell) -> tuple[list[Form], list[Form]]:
        outputs = cell.evaluate(self._condition.graph, self._reading)
        # A value that always fails leaves only the guards to argue with.
        values = [Form.of(ONE)] if self._depth.guards_only else [outputs[row] for row in self._rows]
        return values, [outputs[row] for row in self._guards]

    def _fails(self, value: Fraction) -> bool:
        return value >= 0 if self._condition.strict else value > 0

    def _applies(self, guard: Fraction) -> bool:
        return guard < 0 if self._condition.strict_guards else guard <= 0

    def _open_values(self, cell: Cell, values: list[Form], guards: list[Form]) -> list[Form]:
        """The values that may fail at a point of the cell where the guards apply."""
        if not all(self._applies(cell.least(guard)) for guard in guards):
            return []
        values = [value for value in values if self._fails(cell.most(value, guards))]
        # Where a guard is strictly negative, a value is strictly below its relaxation.
        for guard in guards if self._condition.strict_guards else ():
            values = [v for v in values if all(cell.most(form) > 0 for form in cell.relaxations(v, guard))]
        return values

    def _candidates(self, cell: Cell, values: list[Form], guards: list[Form]) -> Iterator[np.ndarray]:
        """The center, and the corners that are worst for a value or best for a guard, each once."""
        aims = [
            {},
            *(form.weights() for form in values),
            *(cell.combine([(-1, g)]).weights() for g in guards),
        ]
        count = 0
        for slopes in aims:
            point = []
            for axis, (low, high) in enumerate(cell.box):
                slope = slopes.get(axis, 0)
                # A cell's corner need not be a float; the box's are, so rounding stays in the box.
                point.append(
                    outward(high, high)[0]
                    if slope > 0
                    else outward(low, low)[1]
                    if slope < 0
                    else float((low + high) / 2)
                )
            if tuple(point) not in self._tried and count < _MOST_POINTS:
                self._tried.add(tuple(point))
                count += 1
                yield np.array(point)

    def _split(self, cell: Cell, kink: Kink) -> list[Cell]:
        box, cuts, edge = cell.box, cell.input_cuts, _edge_among_inputs(cell, kink)
        if edge is None:
            return [Cell(box, cuts, {**cell.phases, kink.unit: side}, self._budget) for side in kink.phases]
        if len(edge.symbols()) > 1:
            sides = (edge, cell.combine([(-1, edge)]))
            return [Cell(box, [*cuts, side], cell.phases, self._budget) for side in sides]
        (axis,), weights = edge.symbols(), edge.weights()
        (low, high), place = box[axis], -weights.get(ONE, 0) / weights[axis]
        boxes = ([*box[:axis], part, *box[axis + 1 :]] for part in ((low, place), (place, high)))
        return [Cell(half, cuts, cell.phases, self._budget) for half in boxes]


def _edge_among_inputs(cell: Cell, kink: Kink) -> Form | None:
    """A kink's edge if it reads only inputs, so that a cut along it tells on every unit."""
    symbols = [] if kink.edge is None else kink.edge.symbols()
    return kink.edge if symbols and max(symbols) < len(cell.box) else None


def _next_kink(cell: Cell, forms: list[Form]) -> Kink | None:
    """The first kink if there are few. Otherwise the last, if the open forms read only a few."""
    if len(cell.kinks) <= _MOST_KINKS:
        return next(iter(cell.kinks), None)
    read = {symbol for form in forms for symbol in form.symbols()}
    kinks = [kink for kink in cell.kinks if kink.symbol in read]
    return kinks[-1] if 0 < len(kinks) <= _MOST_KINKS else None

"""A graph evaluated on part of a box, as affine forms with rational coefficients."""

from collections.abc import Hashable, Mapping, Sequence
from fractions import Fraction
from itertools import product
from math import inf
from typing import NamedTuple

import numpy as np

from jnbf.graph import OPERATIONS, Graph, Node
from jnbf.graph.operations import Operation, Pair
from jnbf.graph.symbolic.balls import Ball
from jnbf.verify.forms import ONE, Budget, CannotTell, Constraints, Form, Number, Range, outward

_MOST_BITS = 8192
"""Past this size, a power or product is rounded outward, since each one multiplies the size."""
_ALL_LAYERS = 2**30
_WIDE_LAYER = 8
"""A shallow reading stops at a layer of more units than this: it is a network's, and no saturation."""

Unit = tuple[int, int]
"""The index of a value, and an entry of it."""
Phase = tuple[float, float]
"""A range that is assumed: of the value of a unit that jumps, and of the argument of any other."""


class Kink(NamedTuple):
    """A unit that bends or jumps inside a cell."""

    unit: Unit
    symbol: int
    phases: tuple[Phase, Phase]
    """The two sides."""
    edge: Form | None
    """For a unit that bends, a form that is 0 where it does."""


class Reading(NamedTuple):
    """How much of a graph is evaluated."""

    layers: list[np.ndarray]
    """For each node's entries: -1 if unused, 0 if known only by its range, and more if evaluated."""
    ranges: Sequence[Pair] | None = None
    """Proved bounds on each node's value. With them, the graph is known to be defined."""


class Cell(Constraints):
    """The points of a box at which the `cuts` are at most 0, and some units are in given `phases`.

    The first symbols are the inputs. A unit that is not affine on the cell gets a new one, with a range.
    """

    def __init__(
        self, box: Sequence[Range], cuts: Sequence[Form], phases: Mapping[Unit, Phase], budget: Budget
    ) -> None:
        super().__init__(box, cuts, budget)
        self.box, self.input_cuts, self.phases = list(box), list(cuts), phases
        self.kinks: list[Kink] = []
        self._strict_cuts: list[Form] = []
        self._known: dict[Hashable, Form] = {}
        self._unit, self._is_defined = (0, 0), False

    def evaluate(self, graph: Graph, reading: Reading) -> list[Form]:
        """The graph's outputs. Only those that the reading uses mean anything."""
        self._is_defined = reading.ranges is not None
        values = [
            [Form.of(ONE, low) if low == high else Form.of(i) for i, (low, high) in enumerate(self.box)]
        ]
        for index, (node, layers) in enumerate(zip(graph.nodes, reading.layers, strict=True)):
            operands = [form for source in node.sources for form in values[source]]
            value = [Form()] * node.size
            for row in np.flatnonzero(layers >= 0).tolist():
                if reading.ranges is not None and not layers[row] and node.operation != "identity":
                    low, high = reading.ranges[index]
                    value[row] = self._symbol(float(low[row]), float(high[row]))
                    continue
                self._unit = (index + 1, row)
                arguments = [self._argument(node, k, operands) for k in range(row, len(node.bias), node.size)]
                parameters = tuple(float(parameter[row]) for parameter in node.parameters)
                if node.operation == "product":  # So that a b and b a share a symbol.
                    arguments.sort()
                value[row] = self._shared(node.operation, *arguments, parameters=parameters)
            values.append(value)
        return values[-1]

    def is_empty(self) -> bool:
        """Whether the phases are seen to contradict each other."""
        return bool(self.phases) and (
            any(self.least(cut) >= 0 for cut in self._strict_cuts)
            or any(self.least(cut) > 0 for cut in self.cuts)
        )

    def _argument(self, node: Node, row: int, operands: list[Form]) -> Form:
        weights, errors = node.weights[row], node.weight_error[row]
        read = np.flatnonzero(weights)
        terms = [*zip(weights[read].tolist(), (operands[k] for k in read.tolist()), strict=True)]
        error = Fraction(float(node.bias_error[row]))
        for k in np.flatnonzero(errors):
            error += Fraction(float(errors[k])) * max(map(abs, self.span(operands[k])))
        if error:
            terms.append((1, self._symbol(-error, error)))
        return self.combine([*terms, (float(node.bias[row]), Form.of(ONE))])

    def _symbol(self, low: Number, high: Number, factors: tuple[Form, Form] | None = None) -> Form:
        low, high = Fraction(low), Fraction(high)
        if max(_bits(low), _bits(high)) > _MOST_BITS:
            low, high = map(Fraction, outward(low, high))
        if low == high:
            return Form.of(ONE, low)
        symbol = len(self.ranges) - 1
        self.ranges[symbol] = (low, high)
        if factors is not None:
            self.factors[symbol] = factors
        return Form.of(symbol)

    def _apply(self, name: str, arguments: tuple[Form, ...], parameters: tuple[float, ...]) -> Form:
        if name == "identity":
            return arguments[0]
        if name == "product":
            return self._product(*arguments)
        if name == "mix":
            return self._mix(*arguments)
        (argument,), operation = arguments, OPERATIONS[name]
        if name == "abs":  # Through relu, so that the two share a symbol.
            return self.combine([(2, self._shared("relu", argument)), (-1, argument)])
        if name in ("relu", "clip"):
            return self._clip(argument, *(parameters or (0.0, inf)))
        if operation.jumps:
            return self._jump(operation, argument)
        low, high = self._bounds(argument)
        if name == "reciprocal":
            if low <= 0 <= high:
                raise CannotTell
            return self._symbol(1 / high, 1 / low)
        if name in ("square", "power"):
            exponent = int(parameters[0]) if parameters else 2
            if exponent * max(_bits(low), _bits(high)) <= 4 * _MOST_BITS:
                values = [low**exponent, high**exponent, *([Fraction(0)] if low < 0 < high else [])]
                return self._symbol(min(values), max(values), (argument, argument) if exponent == 2 else None)
        if operation.domain is not None:
            if low < operation.domain[0] or high > operation.domain[1]:
                low, high = self._bounds(argument, with_products=True)
            if self._is_defined:
                low, high = (Fraction(_clamp(end, *operation.domain)) for end in (low, high))
        self.budget.spend(500)
        return self._symbol(*_enclose(name, *outward(low, high), parameters))

    def _shared(self, name: str, *arguments: Form, parameters: tuple[float, ...] = ()) -> Form:
        """The same operation on the same forms gives the same symbol, so that differences cancel."""
        key = (name, arguments, parameters)
        if key not in self._known:
            self._known[key] = self._apply(*key)
        return self._known[key]

    def _bounds(self, form: Form, with_products: bool = False) -> Range:
        if not self.cuts and not with_products:
            return self.span(form)
        low, high = self.least(form), self.most(form)
        return (low, high) if low <= high else (high, high)  # Any range is right on a cell that is empty.

    def _assume(self, argument: Form, sign: int, end: float, strict: bool = False) -> None:
        """Add the cut `sign * (argument - end) <= 0`."""
        if abs(end) < inf:
            self.cuts.append(self.combine([(sign, argument), (-sign * end, Form.of(ONE))]))
            self._strict_cuts += self.cuts[-1:] * strict

    def _clip(self, argument: Form, floor: float, ceiling: float) -> Form:
        start, end = self.phases.get(self._unit, (-inf, inf))
        self._assume(argument, -1, start)
        self._assume(argument, 1, end)
        low, high = (_clamp(bound, start, end) for bound in self._bounds(argument))
        if high <= floor or low >= ceiling or floor == ceiling:
            return Form.of(ONE, floor if high <= floor else ceiling)
        if not (limits := [limit for limit in (floor, ceiling) if low < limit < high]):
            return argument
        value = self._symbol(max(low, floor), min(high, ceiling))
        for limit in limits:
            edge = self.combine([(1, argument), (-limit, Form.of(ONE))])
            self.kinks.append(Kink(self._unit, value.symbols()[0], ((start, limit), (limit, end)), edge))
        return value

    def _jump(self, operation: Operation, argument: Form) -> Form:
        phase = self.phases.get(self._unit, (-inf, inf))
        for side, value in enumerate(phase):
            if abs(value) < inf and abs(end := float(operation.preimage(np, np.float64(value))[side])) < inf:
                strict = not phase[0] <= operation.value(np, end) <= phase[1]
                self._assume(argument, 2 * side - 1, end, strict)
        first, last = (_clamp(_step_at(operation, end), *phase) for end in self._bounds(argument))
        result = self._symbol(first, last)
        if first < last:
            middle = float((first + last) // 2)
            phases = ((phase[0], middle), (middle + 1, phase[1]))
            self.kinks.append(Kink(self._unit, result.symbols()[0], phases, None))
        return result

    def _product(self, left: Form, right: Form) -> Form:
        if left == right:
            return self._shared("square", left)
        for factor, other in ((left, right), (right, left)):
            if not factor.symbols() and _bits(value := self.span(factor)[0]) <= _MOST_BITS:
                return self.combine([(value, other)])
        lefts, rights = self._bounds(left), self._bounds(right)
        corners = [first * second for first in lefts for second in rights]
        return self._symbol(min(corners), max(corners), (left, right))

    def _mix(self, share: Form, first: Form, second: Form) -> Form:
        if not share.symbols() or first == second:
            gap = self.combine([(1, second), (-1, first)])
            return self.combine([(1, first), (1, self._product(share, gap))])
        corners = [a + z * (b - a) for z, a, b in product(*map(self._bounds, (share, first, second)))]
        return self._symbol(min(corners), max(corners))


def read_graph(
    graph: Graph, outputs: Sequence[int], ranges: Sequence[Pair] | None = None, layers: int | None = None
) -> Reading:
    """What these outputs depend on, to a depth of so many nonlinear `layers` if the `ranges` are known.

    Without `ranges`, every entry that may be undefined is evaluated too.
    """
    left = [np.full(size, -1) for size in graph.sizes]
    is_shallow = layers is not None and ranges is not None
    left[-1][list(outputs)] = layers if is_shallow else _ALL_LAYERS
    for node, own in zip(graph.nodes[::-1], left[::-1], strict=False):
        numbers = (node.weights, node.bias, node.weight_error, node.bias_error)
        if not all(np.isfinite(array).all() for array in numbers) or np.isnan(node.parameters).any():
            raise CannotTell
        operation = OPERATIONS[node.operation]
        if ranges is None and operation.defined is not None:
            own[:] = _ALL_LAYERS
        elif is_shallow and node.operation != "identity" and (own > 0).sum() > _WIDE_LAYER:
            np.minimum(own, 0, out=own)
        passed = np.tile(own - (node.operation != "identity"), operation.arity)
        reads = (node.weights != 0) | (node.weight_error != 0)
        wanted = np.where(reads, passed[:, None], -1).max(axis=0, initial=-1)
        for source in node.sources:
            np.maximum(left[source], wanted[: len(left[source])], out=left[source])
            wanted = wanted[len(left[source]) :]
    return Reading(left[1:], ranges)


def _clamp(number: Number, low: float, high: float) -> Number:
    return min(max(number, low), high)


def _step_at(operation: Operation, argument: Fraction) -> int:
    """The value of an operation that jumps. It jumps only at floats, unless they are huge."""
    below, above = outward(argument, argument)
    for value in (operation.value(np, below), operation.value(np, above)):
        start, end = map(float, operation.preimage(np, value))
        if abs(value) < 2**50 and (below == above or start < argument < end):
            return int(value)
    raise CannotTell


def _enclose(name: str, low: float, high: float, parameters: tuple[float, ...]) -> tuple[float, float]:
    operation, given = OPERATIONS[name], [np.array(parameter) for parameter in parameters]
    with np.errstate(all="ignore"):
        ends = np.array(operation.enclose(np, np.array(low), np.array(high), *given))
        if not np.isfinite(ends).all():
            raise CannotTell
        if name != "power" and _is_monotone(operation, low, high, given):  # Keep what is exact, as tanh(0).
            values = Ball.exact([low, high]).apply(name, *(np.full(2, each) for each in given))
            least, most = values.ends()
            ends = np.array([max(ends[0], least.min()), min(ends[1], most.max())])
    return float(ends[0]), float(ends[1])


def _is_monotone(operation: Operation, low: float, high: float, parameters: list[np.ndarray]) -> bool:
    if operation.monotone or low == high:
        return True
    margin = 1e-6 * (1 + abs(low) + abs(high))  # Far more than the rounding of a turning point.
    low, high = low - margin, high + margin
    turns = operation.turning_points(np, np.zeros(()), np.array(low), np.array(high), *parameters)
    return not any(low <= turn <= high for turn in turns)


def _bits(number: Fraction) -> int:
    return max(number.numerator.bit_length(), number.denominator.bit_length())

"""A graph evaluated on part of a box, as affine forms with rational coefficients."""

from collections.abc import Hashable, Iterable, Sequence
from fractions import Fraction
from math import gcd, inf, lcm, nextafter
from typing import NamedTuple

import numpy as np

from jnbf.graph import OPERATIONS, Graph, Node
from jnbf.graph.symbolic.balls import Ball

ONE = -1
"""The symbol of a form's constant term."""

_MOST_BITS = 8192
"""Past this size, a power or product is rounded outward, since each one multiplies the size."""

Range = tuple[Fraction, Fraction]
Number = Fraction | float | int


class CannotTell(Exception):
    """The graph may be undefined or overflow here, or the work allowed is spent."""


class Budget:
    """Counts steps on small integers, and not seconds, so that a verdict is the same on any machine."""

    def __init__(self, steps: int) -> None:
        self._left = steps

    def spend(self, steps: int) -> None:
        self._left -= steps
        if self._left < 0:
            raise CannotTell


class Form(NamedTuple):
    """`sum(weight * symbol) / denominator`, in lowest terms, so that equal forms compare equal."""

    terms: tuple[tuple[int, int], ...] = ()
    denominator: int = 1

    @classmethod
    def of(cls, symbol: int, weight: Number = 1) -> "Form":
        numerator, denominator = weight.as_integer_ratio()
        return cls(((symbol, numerator),), denominator) if numerator else cls()

    def weights(self) -> dict[int, Fraction]:
        return {symbol: Fraction(weight, self.denominator) for symbol, weight in self.terms}

    def symbols(self) -> list[int]:
        return [symbol for symbol, _ in self.terms if symbol != ONE]


class Cell:
    """The points of a box at which some forms of the input, the `cuts`, are at most 0.

    The first symbols are the inputs. A unit that is not affine on the cell gets a new one, with a range.
    """

    def __init__(self, box: Sequence[Range], cuts: Sequence[Form], budget: Budget) -> None:
        self.box, self.cuts, self._budget = list(box), list(cuts), budget
        self.ranges = {ONE: (Fraction(1), Fraction(1)), **dict(enumerate(box))}
        self.kinks: list[Form] = []
        """For each unstable piecewise-linear unit, a form that is 0 at its kink."""
        self._known: dict[Hashable, Form] = {}

    def evaluate(self, graph: Graph, needed: Sequence[np.ndarray]) -> list[Form]:
        """The graph's outputs. Only the entries of each node that are `needed` mean anything."""
        values = [
            [Form.of(ONE, low) if low == high else Form.of(i) for i, (low, high) in enumerate(self.box)]
        ]
        for node, wanted in zip(graph.nodes, needed, strict=True):
            operands = [form for source in node.sources for form in values[source]]
            value = [Form()] * node.size
            for row in np.flatnonzero(wanted).tolist():
                arguments = [self._argument(node, k, operands) for k in range(row, len(node.bias), node.size)]
                parameters = tuple(float(parameter[row]) for parameter in node.parameters)
                value[row] = self._shared(node.operation, *sorted(arguments), parameters=parameters)
            values.append(value)
        return values[-1]

    def combine(self, terms: Iterable[tuple[Number, Form]]) -> Form:
        """A weighted sum. Integers over one denominator are many times quicker than fractions."""
        scaled = [(*factor.as_integer_ratio(), form) for factor, form in terms if form.terms]
        denominator = lcm(*(below * form.denominator for _, below, form in scaled))
        count = sum(len(form.terms) + 4 for _, _, form in scaled)
        self._budget.spend(20 + count * (1 + denominator.bit_length() // 1024) ** 2)
        total: dict[int, int] = {}
        for above, below, form in scaled:
            factor = above * (denominator // (below * form.denominator))
            for symbol, weight in form.terms:
                total[symbol] = total.get(symbol, 0) + factor * weight
        common = gcd(denominator, *total.values())
        kept = tuple((symbol, weight // common) for symbol, weight in sorted(total.items()) if weight)
        return Form(kept, denominator // common)

    def span(self, form: Form) -> Range:
        """The range of a form when each symbol is anywhere in its own."""
        self._budget.spend((20 + 30 * len(form.terms)) * (1 + form.denominator.bit_length() // 1024) ** 2)
        least = most = Fraction(0)
        for symbol, weight in form.terms:
            low, high = self.ranges[symbol][:: 1 if weight > 0 else -1]
            least, most = least + weight * low, most + weight * high
        return least / form.denominator, most / form.denominator

    def most(self, form: Form, given: Iterable[Form] = ()) -> Fraction:
        """An upper bound on the points of the cell at which each form `given` is at most 0."""
        bounds = (
            self.span(relaxed)[1] for cut in (*self.cuts, *given) for relaxed in self.relaxations(form, cut)
        )
        return min([self.span(form)[1], *bounds])

    def least(self, form: Form) -> Fraction:
        return -self.most(self.combine([(-1, form)]))

    def relaxations(self, form: Form, cut: Form) -> list[Form]:
        """`form - multiplier * cut` for each positive multiplier that cancels a symbol; the best is such."""
        weights = form.weights()
        multipliers = {weights.get(s, 0) / weight for s, weight in cut.weights().items() if s != ONE}
        return [self.combine([(1, form), (-multiplier, cut)]) for multiplier in multipliers if multiplier > 0]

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

    def _symbol(self, low: Number, high: Number) -> Form:
        low, high = Fraction(low), Fraction(high)
        if max(_bits(low), _bits(high)) > _MOST_BITS:
            low, high = map(Fraction, outward(low, high))
        if low == high:
            return Form.of(ONE, low)
        symbol = len(self.ranges) - 1
        self.ranges[symbol] = (low, high)
        return Form.of(symbol)

    def _apply(self, name: str, arguments: tuple[Form, ...], parameters: tuple[float, ...]) -> Form:
        if name == "identity":
            return arguments[0]
        if name == "product":
            return self._product(*arguments)
        (argument,) = arguments
        if name == "abs":  # Through relu, so that the two share a symbol.
            return self.combine([(2, self._shared("relu", argument)), (-1, argument)])
        low, high = self._bounds(argument)
        if name in ("relu", "clip"):
            return self._clip(argument, low, high, *(parameters or (0.0, inf)))
        if name == "reciprocal":
            if low <= 0 <= high:
                raise CannotTell
            return self._symbol(1 / high, 1 / low)
        if name in ("square", "power"):
            exponent = int(parameters[0]) if parameters else 2
            if exponent * max(_bits(low), _bits(high)) <= 4 * _MOST_BITS:
                values = [low**exponent, high**exponent, *([Fraction(0)] if low < 0 < high else [])]
                return self._symbol(min(values), max(values))
        self._budget.spend(500)
        return self._symbol(*_enclose(name, *outward(low, high), parameters))

    def _shared(self, name: str, *arguments: Form, parameters: tuple[float, ...] = ()) -> Form:
        """The same operation on the same forms gives the same symbol, so that differences cancel."""
        key = (name, arguments, parameters)
        if key not in self._known:
            self._known[key] = self._apply(*key)
        return self._known[key]

    def _bounds(self, form: Form) -> Range:
        if not self.cuts:
            return self.span(form)
        low, high = self.least(form), self.most(form)
        return (low, high) if low <= high else (high, high)  # Any range is right on a cell that is empty.

    def _clip(self, argument: Form, low: Fraction, high: Fraction, floor: float, ceiling: float) -> Form:
        if high <= floor or low >= ceiling or floor == ceiling:
            return Form.of(ONE, floor if high <= floor else ceiling)
        kinks = [limit for limit in (floor, ceiling) if low < limit < high]
        self.kinks += [self.combine([(1, argument), (-limit, Form.of(ONE))]) for limit in kinks]
        ends = (low if low > floor else floor), (high if high < ceiling else ceiling)
        return self._symbol(*ends) if kinks else argument

    def _product(self, left: Form, right: Form) -> Form:
        if left == right:
            return self._shared("square", left)
        for factor, other in ((left, right), (right, left)):
            if not factor.symbols() and _bits(value := self.span(factor)[0]) <= _MOST_BITS:
                return self.combine([(value, other)])
        lefts, rights = self._bounds(left), self._bounds(right)
        corners = [first * second for first in lefts for second in rights]
        return self._symbol(min(corners), max(corners))


def needed_entries(graph: Graph, outputs: Sequence[int]) -> list[np.ndarray]:
    """Of each node, the entries that these outputs depend on, and all those that may be undefined."""
    needed = [np.zeros(size, bool) for size in graph.sizes]
    needed[-1][list(outputs)] = True
    for node, wanted in zip(graph.nodes[::-1], needed[::-1], strict=False):
        numbers = (node.weights, node.bias, node.weight_error, node.bias_error)
        if not all(np.isfinite(array).all() for array in numbers) or np.isnan(node.parameters).any():
            raise CannotTell
        operation = OPERATIONS[node.operation]
        wanted |= operation.defined is not None
        read = ((node.weights != 0) | (node.weight_error != 0))[np.tile(wanted, operation.arity)].any(axis=0)
        for source in node.sources:
            needed[source] |= read[: len(needed[source])]
            read = read[len(needed[source]) :]
    return needed[1:]


def outward(low: Fraction, high: Fraction) -> tuple[float, float]:
    """The nearest floats around a range."""
    if max(-low, high) > 1e308:
        raise CannotTell
    below, above = float(low), float(high)
    return below if below <= low else nextafter(below, -inf), above if above >= high else nextafter(
        above, inf
    )


def _enclose(name: str, low: float, high: float, parameters: tuple[float, ...]) -> tuple[float, float]:
    operation, given = OPERATIONS[name], [np.array(parameter) for parameter in parameters]
    with np.errstate(all="ignore"):
        ends = np.array(operation.enclose(np, np.array(low), np.array(high), *given))
        if not np.isfinite(ends).all():
            raise CannotTell
        if name != "power" and (operation.monotone or low == high):  # Keep what is exact, such as tanh(0).
            values = Ball.exact([low, high]).apply(name)
            ends = np.where(values.radius == 0, values.middle, ends)
    return float(ends[0]), float(ends[1])


def _bits(number: Fraction) -> int:
    return max(number.numerator.bit_length(), number.denominator.bit_length())

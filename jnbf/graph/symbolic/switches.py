"""Comparisons, and the choices between two values that can be proved continuous."""

from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from jnbf.errors import UnsupportedOperation
from jnbf.graph.operations import OPERATIONS
from jnbf.graph.symbolic.balls import Ball
from jnbf.graph.symbolic.tape import NO_UNIT, Forms, Tape
from jnbf.graph.symbolic.tensor import Tensor, by_case, same_entries

OPEN = -1
"""The outcome of a comparison that depends on the input."""

_DEEPEST_EXPANSION = 12

Rational = dict[int, Fraction]
"""An affine form with no zero terms: the weight of each unit, and the bias under `NO_UNIT`."""


@dataclass(frozen=True, eq=False)
class Comparison:
    """True where `margin` is positive, and false where it is negative. `outcome` is 0, 1 or `OPEN`."""

    margin: Tensor
    outcome: np.ndarray

    def take(self, positions: np.ndarray) -> "Comparison":
        return Comparison(self.margin.take(positions), self.outcome.take(positions))

    def __invert__(self) -> "Comparison":
        return Comparison(-self.margin, np.where(self.outcome == OPEN, OPEN, 1 - self.outcome))


def compare(test: np.ufunc, left: Tensor, right: Tensor) -> Comparison | np.ndarray:
    """`test(left, right)`; an array where that does not depend on the input."""
    left.settle()  # Later uses of the operands then read the same units as the margin.
    right.settle()
    shape = np.broadcast_shapes(left.shape, right.shape)
    left, right = left.broadcast(shape), right.broadcast(shape)
    varies = left.varies | right.varies
    same = varies & same_entries(left, right)  # x != x is how JAX tests for NaN.
    if test in (np.equal, np.not_equal) and (varies & ~same).any():
        raise UnsupportedOperation("A test for equality (==, !=) of a variable cannot be bounded.")

    (left_low, left_high), (right_low, right_high) = left.forms.bias.ends(), right.forms.bias.ends()
    apart = (left_low > right_high) | (right_low > left_high)
    if (~varies & ~apart & (left.forms.bias.radius + right.forms.bias.radius != 0)).any():
        raise UnsupportedOperation("A comparison of two constants is decided by their rounding.")
    outcome = np.where(same, test(0, 0), test(left.forms.bias.middle, right.forms.bias.middle))
    if not (varies & ~same).any() and not left.tape.may_be_undefined(left.forms.units).any():
        return outcome.reshape(shape)
    margin = right - left if test in (np.less, np.less_equal) else left - right
    return Comparison(margin, np.where(varies & ~same, OPEN, outcome).reshape(shape))


def choose(test: Comparison, if_true: Tensor, if_false: Tensor) -> Tensor:
    """`where(test, if_true, if_false)`."""

    def decided(margin: Tensor, outcome: np.ndarray, first: Tensor, second: Tensor) -> Tensor:
        chosen = by_case(outcome.ravel() == 1, lambda a, _: a, lambda _, b: b, first, second)
        return chosen + margin.zero_where_defined()

    def undecided(margin: Tensor, _: np.ndarray, first: Tensor, second: Tensor) -> Tensor:
        # Starting from the branch that is constant gives the tighter graph.
        return by_case(first.varies, _join, lambda d, a, b: _join(-d, b, a), margin, first, second)

    outcome = np.broadcast_to(test.outcome, if_true.shape)
    margin = test.margin.broadcast(if_true.shape)
    return by_case(outcome.ravel() == OPEN, undecided, decided, margin, outcome, if_true, if_false)


def _join(margin: Tensor, above: Tensor, below: Tensor) -> Tensor:
    """If `above - below` is `slope * margin` on one side of the switch, a relu joins the branches."""
    slopes = _leaky_slopes(margin, above, below)
    sides = np.ones(margin.size, bool)
    if slopes is None:
        proofs = [_prove(margin, above, below, row) for row in range(margin.size)]
        sides = np.array([side > 0 for side, _ in proofs])
        slopes = Ball.of_fractions([slope for _, slope in proofs])

    def hinge(margin: Tensor, slope: Tensor, other: Tensor, base: Tensor) -> Tensor:
        return base + slope * margin.apply("relu") + other.zero_where_defined()

    slope = margin.lift(slopes).reshape(margin.shape)
    return by_case(sides, hinge, lambda d, k, a, b: hinge(-d, k, b, a), margin, slope, above, below)


def _leaky_slopes(margin: Tensor, above: Tensor, below: Tensor) -> Ball | None:
    """The slopes when both branches are multiples of the margin's one unit, rounded multiples too."""
    if not margin.is_selection():
        return None
    weights = []
    for branch in (above, below):
        if branch.forms.width > 1 or branch.forms.bias.middle.any() or branch.forms.bias.radius.any():
            return None
        forms = branch.forms.widen(1)
        if ((forms.units != margin.forms.units) & (forms.units != NO_UNIT)).any():
            return None
        weights.append(forms.weights)
    return weights[0].plus(-weights[1])[0].times(margin.forms.weights)[0]


def _prove(margin: Tensor, above: Tensor, below: Tensor, row: int) -> tuple[int, Fraction]:
    """A side of the switch, and the slope there."""
    tape = margin.tape
    boundary, first, second = (_rational(tensor.forms, row) for tensor in (margin, above, below))
    if boundary is not None and first is not None and second is not None:
        gap = _combine([(Fraction(1), first), (Fraction(-1), second)])
        for oldest in (max(boundary, default=NO_UNIT) + 1, 0):
            expanded = _HalfSpace(tape, {}, oldest).simplify(boundary)
            for side in (1, -1):
                half_space = _HalfSpace(tape, _combine([(Fraction(side), expanded)]), oldest)
                line = half_space.line(half_space.simplify(gap))
                if line is not None and line[1] == 0:
                    return side, side * line[0]
    raise UnsupportedOperation(
        "A jnp.where (select_n) depends on a variable, and its branches could not be proved to meet "
        "where it switches. A jump cannot be bounded. Use jnp.maximum, jnp.minimum, jnp.clip or jnp.abs "
        "for a kink, or jnp.tanh for a steep step."
    )


class _HalfSpace:
    """Rewrites the units from `oldest` on that are affine where `boundary >= 0`. The others stay."""

    def __init__(self, tape: Tape, boundary: Rational, oldest: int) -> None:
        self._tape, self._boundary, self._oldest = tape, boundary, max(oldest, tape.input_size)
        self._units: dict[int, Rational] = {}

    def simplify(self, form: Rational, depth: int = 0) -> Rational:
        for unit in form.keys() - self._units.keys():
            expands = unit >= self._oldest and depth < _DEEPEST_EXPANSION
            expansion = self._expand(unit, depth + 1) if expands else None
            self._units[unit] = {unit: Fraction(1)} if expansion is None else expansion
        return _combine([(weight, self._units[unit]) for unit, weight in form.items()])

    def line(self, form: Rational) -> tuple[Fraction, Fraction] | None:
        """The slope and offset with `form = slope * boundary + offset`, if there are any."""
        unit = max(self._boundary, default=NO_UNIT)
        slope = Fraction(0) if unit == NO_UNIT else form.get(unit, 0) / self._boundary[unit]
        rest = _combine([(Fraction(1), form), (-slope, self._boundary)])
        return (slope, rest.get(NO_UNIT, Fraction(0))) if rest.keys() <= {NO_UNIT} else None

    def _expand(self, unit: int, depth: int) -> Rational | None:
        entry = self._tape.entry_of(unit)
        row, name = unit - entry.start, entry.operation
        argument = _rational(entry.argument, row)
        if argument is None or OPERATIONS[name].arity > 1:
            return None
        argument = self.simplify(argument, depth)
        if name == "identity":
            return argument
        if (line := self.line(argument)) is None:
            return None
        slope, offset = line
        least, most = (offset if slope >= 0 else -np.inf), (offset if slope <= 0 else np.inf)
        parameters = [parameter[row] for parameter in entry.parameters]
        if name == "abs":
            return (
                _combine([(Fraction(1 if least >= 0 else -1), argument)]) if least >= 0 or most <= 0 else None
            )
        if name in ("relu", "clip"):
            lower, upper = map(float, parameters or (0.0, np.inf))
            if most <= lower or least >= upper:
                return _constant(lower if most <= lower else upper)
            return argument if lower <= least and most <= upper else None
        value = Ball.of_fractions([offset]).apply(name, *parameters)
        return _constant(value.middle[0]) if slope == 0 and value.is_finite() and value.radius == 0 else None


def _constant(value: float) -> Rational:
    return {NO_UNIT: Fraction(value)} if value else {}


def _rational(forms: Forms, row: int) -> Rational | None:
    """None unless the row's coefficients are exact."""
    weights, bias = forms.weights[row], forms.bias[row]
    if weights.radius.any() or bias.radius or not (weights.is_finite() and bias.is_finite()):
        return None
    terms = zip(forms.units[row].tolist(), weights.middle.tolist(), strict=True)
    return {unit: Fraction(weight) for unit, weight in terms if weight} | _constant(float(bias.middle))


def _combine(terms: list[tuple[Fraction, Rational]]) -> Rational:
    total: Rational = {}
    for factor, form in terms:
        for unit, weight in form.items():
            total[unit] = total.get(unit, 0) + factor * weight
    return {unit: weight for unit, weight in total.items() if weight}

"""An array of affine forms, with arithmetic that never rounds a coefficient of a variable."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from jnbf.graph.symbolic.balls import Ball
from jnbf.graph.symbolic.tape import NO_UNIT, Forms, Tape, check_size

Shape = tuple[int, ...]


class Contest(NamedTuple):
    """Entry i of a tensor is the largest of `pool.take(positions[i])`, or the smallest if `sign` is -1."""

    sign: int
    pool: "Tensor"
    positions: np.ndarray


class Tensor:
    """A real array that may depend on the input. A constant is a tensor whose forms read no unit.

    Affine maps are composed only while that is exact. Otherwise the operand is first given units of its own.
    """

    __array_ufunc__ = None  # NumPy's operators defer to ours.

    def __init__(self, tape: Tape, shape: Shape, forms: Forms, contest: Contest | None = None) -> None:
        self.tape, self.shape, self.forms, self.contest = tape, tuple(shape), forms, contest
        self.clipped: tuple[Tensor, np.ndarray, np.ndarray] | None = None
        """The argument and the limits, when this is the direct result of a clip."""

    @classmethod
    def constant(cls, tape: Tape, values: Any) -> "Tensor":
        ball = values if isinstance(values, Ball) else Ball.of_array(values)
        return cls(tape, ball.middle.shape, Forms.of_constants(ball))

    @classmethod
    def join(cls, parts: Sequence["Tensor"]) -> "Tensor":
        """The entries of all the parts, as one vector."""
        if len(parts) == 1:
            return parts[0].reshape((parts[0].size,))
        forms = Forms.concatenate([part.forms for part in parts])
        return cls(parts[0].tape, (len(forms.units),), forms)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def varies(self) -> np.ndarray:
        """For each entry of the flattened tensor, whether it reads any unit."""
        return np.asarray((self.forms.units != NO_UNIT).any(axis=1))

    @property
    def is_constant(self) -> bool:
        return not self.varies.any()

    @property
    def value(self) -> Ball:
        """The value of a constant."""
        return self.forms.bias.rearrange(lambda array: array.reshape(self.shape))

    @property
    def may_be_undefined(self) -> np.ndarray:
        """For each entry of the flattened tensor, whether it reads a partial function."""
        return np.asarray(self.tape.may_be_undefined(self.forms.units).any(axis=1))

    def lift(self, other: Any) -> "Tensor":
        return other if isinstance(other, Tensor) else Tensor.constant(self.tape, other)

    def positions(self) -> np.ndarray:
        return np.arange(self.size).reshape(self.shape)

    def take(self, positions: np.ndarray) -> "Tensor":
        """The entries at these positions of the flattened tensor."""
        flat = np.ravel(positions)
        if flat.size == self.size and (flat == np.arange(self.size)).all():
            return self.reshape(np.shape(positions))
        contest = self.contest and self.contest._replace(positions=self.contest.positions[flat])
        return Tensor(self.tape, np.shape(positions), self.forms.rows(flat), contest)

    def rearrange(self, move: Callable[[np.ndarray], np.ndarray]) -> "Tensor":
        return self.take(move(self.positions()))

    def __getitem__(self, index: Any) -> "Tensor":
        return self.take(self.positions()[index])

    def reshape(self, shape: Shape) -> "Tensor":
        return self if tuple(shape) == self.shape else Tensor(self.tape, shape, self.forms, self.contest)

    def broadcast(self, shape: Shape) -> "Tensor":
        check_size(math.prod(shape))
        return self if shape == self.shape else self.take(np.broadcast_to(self.positions(), shape))

    def is_selection(self) -> bool:
        """Whether each entry that varies is one unit, or its negative."""
        units, weights, bias = self.forms
        present = units != NO_UNIT
        if self.forms.width > 1 or weights.radius.any() or (np.abs(weights.middle[present]) != 1).any():
            return False
        return not (bias.middle[self.varies].any() or bias.radius[self.varies].any())

    def settle(self) -> None:
        """Become a selection. This changes the forms in place, and never the value that they stand for."""
        if not self.is_selection():
            self.forms = by_case(self.varies, Tensor.record, lambda constant: constant, self).forms

    def record(self, operation: str = "identity", *parameters: np.ndarray) -> "Tensor":
        return Tensor(self.tape, self.shape, self.tape.record(operation, self.forms, parameters))

    def apply(self, operation: str, *parameters: Any) -> "Tensor":
        """One of `OPERATIONS`, other than the product, on each entry."""

        def fold(tensor: Tensor, *given: np.ndarray) -> Tensor:
            return tensor.lift(tensor.value.apply(operation, *given))

        def record(tensor: Tensor, *given: np.ndarray) -> Tensor:
            return tensor.record(operation, *(np.ravel(parameter) for parameter in given))

        spread = (np.broadcast_to(np.asarray(given, np.float64), self.shape) for given in parameters)
        return by_case(self.varies, record, fold, self, *spread)

    def zero_where_defined(self) -> "Tensor":
        """Zeros, which are undefined wherever this tensor is."""
        units = np.where(self.tape.may_be_undefined(self.forms.units), self.forms.units, NO_UNIT)
        bias = Ball.exact(0.0 * (self.forms.bias.middle + self.forms.bias.radius))
        forms = Forms(units, Ball.exact(np.zeros(units.shape)), bias)
        return Tensor(self.tape, self.shape, forms.rows(np.arange(self.size)))

    def scaled(self, factors: Ball) -> "Tensor":
        """Each entry times a constant, with no new units. Any rounding goes into the radii."""
        units, weights, bias = self.forms
        factors = factors.rearrange(lambda array: np.broadcast_to(np.ravel(array), self.size))
        forms = Forms(units, weights.times(factors[:, None])[0], bias.times(factors)[0])
        return Tensor(self.tape, self.shape, forms)

    def __neg__(self) -> "Tensor":
        units, weights, bias = self.forms
        return Tensor(self.tape, self.shape, Forms(units, -weights, -bias))

    def __add__(self, other: Any) -> "Tensor":
        left, right = broadcast(self, self.lift(other))
        total = _sum(left.forms, right.forms)
        if total is None:
            right.settle()
            total = _sum(left.forms, right.forms)
        if total is None:
            left.settle()
            total = _sum(left.forms, right.forms)
        assert total is not None, "selections add exactly"
        return Tensor(self.tape, left.shape, total)

    __radd__ = __add__

    def __sub__(self, other: Any) -> "Tensor":
        return self + -self.lift(other)

    def __rsub__(self, other: Any) -> "Tensor":
        return -self + other

    def __mul__(self, other: Any) -> "Tensor":
        left, right = broadcast(self, self.lift(other))

        def by_variable(first: Tensor, second: Tensor) -> Tensor:
            return by_case(first.varies, _product, lambda factor, rest: _scale(rest, factor), first, second)

        return by_case(right.varies, by_variable, _scale, left, right)

    __rmul__ = __mul__

    def __truediv__(self, other: Any) -> "Tensor":
        divisor = self.lift(other)
        if self.is_constant and divisor.is_constant:
            check_size(math.prod(np.broadcast_shapes(self.shape, divisor.shape)))
            return self.lift(self.value.over(divisor.value))
        return self * divisor.apply("reciprocal")

    def __rtruediv__(self, other: Any) -> "Tensor":
        return self.lift(other) / self


def broadcast(*tensors: Tensor) -> list[Tensor]:
    shape = np.broadcast_shapes(*(tensor.shape for tensor in tensors))
    return [tensor.broadcast(shape) for tensor in tensors]


def move(function: Callable[..., Any], operands: Sequence[Any]) -> Any:
    """Apply a NumPy function that only moves entries, to tensors or to arrays."""
    tensor = next((operand for operand in operands if isinstance(operand, Tensor)), None)
    if tensor is None:
        return function(*operands)
    operands = [tensor.lift(operand) for operand in operands]
    starts = np.cumsum([0, *(operand.size for operand in operands[:-1])])
    moved = function(*(operand.positions() + start for operand, start in zip(operands, starts, strict=True)))
    pool = Tensor.join(operands)
    return [pool.take(part) for part in moved] if isinstance(moved, list) else pool.take(moved)


def by_case(
    mask: np.ndarray, if_true: Callable[..., Tensor], if_false: Callable[..., Tensor], *operands: Any
) -> Tensor:
    """Apply one elementwise function where `mask` holds, and another elsewhere."""
    if not mask.any():
        return if_false(*operands)
    if mask.all():
        return if_true(*operands)
    chosen, others = np.flatnonzero(mask), np.flatnonzero(~mask)
    parts = [
        function(*(operand.take(positions) for operand in operands))
        for function, positions in ((if_true, chosen), (if_false, others))
    ]
    return Tensor.join(parts).take(np.argsort(np.concatenate([chosen, others])).reshape(operands[0].shape))


def rounded_sum(left: Tensor, right: Tensor) -> Tensor:
    """The sum with no new units, so that like terms cancel. Any rounding goes into the radii."""
    left, right = broadcast(left, right)
    total = _sum(left.forms, right.forms, exact=False)
    assert total is not None
    return Tensor(left.tape, left.shape, total)


def _sum(left: Forms, right: Forms, exact: bool = True) -> Forms | None:
    """None if it must be exact, and would round a coefficient of a row that varies."""
    bias, rounded = left.bias.plus(right.bias)
    if exact and rounded.any() and any((forms.units[rounded] != NO_UNIT).any() for forms in (left, right)):
        return None
    if not (left.width and right.width):
        return (left if left.width else right)._replace(bias=bias)

    check_size(left.units.size + right.units.size)
    units = np.hstack([left.units, right.units])
    rows = np.arange(len(units))[:, None]
    order = rows, np.argsort(-units, axis=1, kind="stable")
    units, weights = units[order], Ball.concatenate([left.weights, right.weights], 1)[order]
    row, column = np.nonzero((units[:, 1:] == units[:, :-1]) & (units[:, 1:] != NO_UNIT))
    if row.size:
        merged, rounded = weights[row, column].plus(weights[row, column + 1])
        if exact and rounded.any():
            return None
        weights.middle[row, column], weights.radius[row, column] = merged.middle, merged.radius
        units[row, column + 1] = NO_UNIT
        weights.middle[row, column + 1] = weights.radius[row, column + 1] = 0.0
        order = rows, np.argsort(-units, axis=1, kind="stable")
        units, weights = units[order], weights[order]
    width = (units != NO_UNIT).sum(axis=1).max(initial=0)
    return Forms(units[:, :width], weights[:, :width], bias)


def _scale(tensor: Tensor, constant: Tensor) -> Tensor:
    factor = constant.forms.bias

    def multiply() -> tuple[Forms, bool]:
        weights, weight_rounded = tensor.forms.weights.times(factor[:, None])
        bias, bias_rounded = tensor.forms.bias.times(factor)
        rounded = weight_rounded.any() or bias_rounded[tensor.varies].any()
        return Forms(tensor.forms.units, weights, bias), bool(rounded)

    forms, rounded = multiply()
    if rounded:
        tensor.settle()
        forms, _ = multiply()
    return Tensor(tensor.tape, tensor.shape, forms)


def _product(left: Tensor, right: Tensor) -> Tensor:
    def record(first: Tensor, second: Tensor) -> Tensor:
        return Tensor(
            first.tape, first.shape, first.tape.record("product", Tensor.join([first, second]).forms)
        )

    return by_case(same_entries(left, right), lambda first, _: first.apply("square"), record, left, right)


def same_entries(left: Tensor, right: Tensor) -> np.ndarray:
    """For each entry of two flattened tensors of one size, whether they are sure to be equal."""
    if left.forms is right.forms:
        return np.ones(left.size, bool)
    width = max(left.forms.width, right.forms.width)
    first, second = left.forms.widen(width), right.forms.widen(width)
    terms = (first.units == second.units) & (first.weights.middle == second.weights.middle)
    terms &= (first.weights.radius == 0) & (second.weights.radius == 0)
    offsets = (first.bias.middle == second.bias.middle) & (first.bias.radius == 0) & (second.bias.radius == 0)
    return terms.all(axis=1) & offsets

"""A controller as float32 computes it: a graph whose errors cover every such evaluation.

A sum of n products, in any order and fused or not, is the exact sum with each term changed by at most n
roundings. So each operation widens the radii of its terms, and radii never cancel. That is done while the
function is traced, since its finished graph no longer shows sums such as (x + 1e8) - 1e8.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any
from weakref import WeakKeyDictionary

import jax
import jax.numpy as jnp
import numpy as np

from jnbf.errors import InputError, UnsupportedOperation
from jnbf.graph.jaxprs.evaluation import Evaluator, Traced
from jnbf.graph.jaxprs.interpreter import Interpreter
from jnbf.graph.jaxprs.replay import Precision, Replay
from jnbf.graph.nodes import Graph
from jnbf.graph.symbolic.balls import Ball
from jnbf.graph.symbolic.functions import reduce
from jnbf.graph.symbolic.primitives import COMPARISONS, NoRule, moves_entries
from jnbf.graph.symbolic.ranges import UnitRanges, ranges_of
from jnbf.graph.symbolic.rewrites import REWRITES
from jnbf.graph.symbolic.tape import Forms, Tape
from jnbf.graph.symbolic.tensor import Tensor, broadcast, rounded_sum
from jnbf.graph.tracing import trace_with

_ROUNDING = 2.0**-24
_TINY, _LARGEST = float(np.finfo(np.float32).tiny), float(np.finfo(np.float32).max)
_ELEMENTARY = 16
"""How many roundings an elementary function may be off by: of |y|, or of 1 + |y|."""
_LIMIT = 2.0**60
"""A value that might cause an overflow must be proved smaller than this."""
_EXACT_BELOW = 2.0**23
"""Two whole numbers of this size add up exactly."""
_TOO_LARGE = "A weight or constant is so large that float32 may overflow. Use a smaller one."


def _names(text: str) -> frozenset[str]:
    return frozenset(text.split())


_EXACT = frozenset(COMPARISONS) | _names(
    "abs ceil clamp cummax cummin floor max min reduce_max reduce_min rem round sign sort top_k"
)
_SUMS = _names("add add_any sub")
_LONG_SUMS = _names("conv_general_dilated cumsum dot_general reduce_sum")
_RELATIVE = _names("cbrt cosh exp exp2 integer_pow pow rsqrt sqrt square")
_ABSOLUTE = _names(
    "acos acosh asin asinh atan atan2 atanh cos erf erfc expm1 log log1p logistic sin sinh tan tanh"
)
_REDUCED = _names("cos cosh exp exp2 sin sinh tan")
"""They first reduce their argument, which may round it."""


def in_float32(function: Callable[[jax.Array], Any], input_size: int) -> Graph:
    """Like `trace`, with errors that cover every float32 evaluation from the rounded input.

    The graph is undefined where float32 may overflow. docs/networks.md says what is assumed of a runtime.

    Raises:
        InputError: The function cannot be traced, or its rounding cannot be bounded.
    """
    return trace_with(function, input_size, _Float32, _Float32Interpreter)


def elementary(function: Callable[[jax.Array], jax.Array]) -> Callable[[jax.Array], jax.Array]:
    """Mark a function of rows, such as a softmax, that a runtime computes in its own way.

    `in_float32` allows it the error of an elementary function and a sum, whatever formula is written.
    """

    def jnbf_elementary(rows: jax.Array) -> jax.Array:
        return function(rows)

    return jax.jit(jnbf_elementary)


def _relative(count: int) -> float:
    """The most that so many roundings change a number by."""
    if count * _ROUNDING > 0.5:
        raise InputError("A sum has too many terms for its float32 rounding to be bounded.")
    return count * _ROUNDING / (1 - count * _ROUNDING) * (1 + 2.0**-40)


def _rounded(tensor: Tensor, count: int) -> Tensor:
    """With each term rounded so many times."""
    return tensor.scaled(Ball(np.array(1.0), np.array(_relative(count))))


def _plus_or_minus(tensor: Tensor, error: Any) -> Tensor:
    return rounded_sum(tensor, tensor.lift(Ball(np.zeros(np.shape(error)), np.asarray(error))))


def _zero_within_limit(vector: Tensor) -> Tensor:
    """A zero for each entry, which is undefined unless the entry is within `_LIMIT`."""
    zeros = (vector * (np.array([[1], [-1]]) / _LIMIT) + 1.0).apply("log").zero_where_defined()
    return zeros[0] + zeros[1]


def _if_within_limit(result: Tensor, *steps: Tensor) -> Tensor:
    """The result, but undefined unless these steps on the way to it are within `_LIMIT`."""
    for step in steps:
        result = rounded_sum(result, _zero_within_limit(step.reshape((step.size,))).reshape(step.shape))
    return result


def _largest_whole(tensor: Tensor) -> float:
    """A bound on the entries if all are whole numbers, and otherwise infinity."""
    if not tensor.forms.is_exact():
        return math.inf
    lower, upper, whole = ranges_of(tensor)
    return float(np.maximum(-lower, upper).max(initial=1)) if whole.all() else math.inf


class _Float32(Evaluator):
    """Applies each primitive as float32 may."""

    def __init__(self, tape: Tape, _: Precision, **options: Any) -> None:
        super().__init__(tape, Precision(x64=False), **options)
        self.is_real = False
        """Within a function that is marked `elementary`."""
        self.ranges = UnitRanges()
        self._sums: WeakKeyDictionary[Tensor, tuple[int, Forms]] = WeakKeyDictionary()
        """A sum's terms, counted and as written. A runtime may mix them with the next, as with a bias."""
        self._fractions: WeakKeyDictionary[Tensor, tuple[Tensor, Tensor]] = WeakKeyDictionary()
        """A quotient's numerator and denominator, once a chain of divisions is made into one."""

    def constant(self, value: Any, aval: Any) -> Traced:
        traced = super().constant(value, aval)
        if not isinstance(traced.value, Tensor):
            return traced
        stored = traced.replay().astype(np.float64)
        flushed = np.where(abs(stored) < _TINY, abs(stored), 0.0)
        return Traced(traced.value.lift(Ball(stored, flushed)), traced.replay)

    def _by_jax(self, equation: Any, operands: Sequence[Traced], run: Replay) -> list[Any]:
        return list(run())

    def _by_rule(self, equation: Any, operands: Sequence[Traced], run: Replay) -> list[Any]:
        name, values = equation.primitive.name, [operand.value for operand in operands]

        def exactly(*given: Any) -> list[Any]:
            self._rewrites = REWRITES if self.is_real or name == "round" else {}
            traced = [Traced(value, old.replay) for value, old in zip(given, operands, strict=True)]
            return super(_Float32, self)._by_rule(equation, traced, run)

        if self.is_real or name in _EXACT or not jnp.issubdtype(equation.outvars[0].aval.dtype, jnp.floating):
            return exactly(*values)
        terms, written = zip(*map(self._as_written, values), strict=True) if values else ((), ())
        if name in _SUMS | _LONG_SUMS | {"neg"} or (moves_entries(name) and name != "select_n"):
            values = list(written)
        open_forms = None
        count = max(terms, default=1)
        if name == "select_n":
            results = [self._selected(exactly, *values)]
        elif moves_entries(name) or name == "neg" or not values:
            results = exactly(*values)
        elif name == "convert_element_type":
            (result,) = exactly(*values)
            result = result if isinstance(result, Tensor) else Tensor.constant(self.tape, result)
            is_exact = equation.invars[0].aval.dtype.kind == "f" or _largest_whole(result) < _EXACT_BELOW
            results = [result if is_exact else _rounded(result, 1)]
        else:
            tensors = [v if isinstance(v, Tensor) else Tensor.constant(self.tape, v) for v in values]
            result, count = self._arithmetic(equation, [*tensors], terms, lambda *given: exactly(*given)[0])
            result = self.finite(result)
            if name in ("mul", "div") and count > 1:  # A scaled sum keeps its terms.
                scaled = self._arithmetic(equation, [*map(result.lift, written)], terms, exactly)[0]
                open_forms = self.finite(scaled).forms
            results = [self._as_one_division(result, *tensors) if name == "div" else result]
        for each in results:
            if isinstance(each, Tensor):
                self._sums[each] = count, open_forms or each.forms
        return results

    def _as_written(self, value: Any) -> tuple[int, Any]:
        """Its number of terms, and it as their sum. Another reader may have settled it, which hides them."""
        if not isinstance(value, Tensor) or value not in self._sums:
            return 1, value
        count, forms = self._sums[value]
        return count, value if forms is value.forms or count == 1 else Tensor(self.tape, value.shape, forms)

    def _as_one_division(self, quotient: Tensor, top: Tensor, bottom: Tensor) -> Tensor:
        """A compiler may turn (a / b) / (c / d) into (a d) / (b c), whose products may overflow."""
        above, below = top, bottom
        if top in self._fractions or bottom in self._fractions:
            (a, b), (c, d) = (self._fractions.get(each, (each, each.lift(1.0))) for each in (top, bottom))
            above, below = a * d, b * c
            if not (below.is_constant and d.is_constant):  # `_product` covers a chain of constants.
                quotient = _if_within_limit(quotient, above, below, below.apply("reciprocal"))
                quotient = _plus_or_minus(quotient, _TINY * _LIMIT)
        self._fractions[quotient] = above, below
        return quotient

    def _arithmetic(
        self, equation: Any, tensors: list[Tensor], terms: Sequence[int], exactly: Callable[..., Any]
    ) -> tuple[Tensor, int]:
        """A rounded result, and how many terms it has."""
        name = equation.primitive.name
        if name in _SUMS:
            return _sum(tensors[0], -tensors[1] if name == "sub" else tensors[1], terms), sum(terms)
        if name in _LONG_SUMS:
            length = _length_of_sum(equation)
            count = length * terms[0] if len(tensors) == 1 else length
            if length * math.prod(map(_largest_whole, tensors)) < _EXACT_BELOW:
                return exactly(*tensors), count
            place = int(tensors[-1].is_constant) * (len(tensors) - 1)  # The weights, which need no new units.
            tensors[place] = _rounded(tensors[place], count)
            return _plus_or_minus(exactly(*tensors), 4 * count * _TINY), count
        if name == "div":  # It may be done by a reciprocal.
            inverse = _plus_or_minus(_rounded(tensors[1].apply("reciprocal"), 2), _TINY)
            tensors[1] = self.finite(inverse)
        if name in ("mul", "div"):
            return _product(*tensors), max(terms) if any(each.is_constant for each in tensors) else 1
        if name not in _RELATIVE | _ABSOLUTE:
            if all(tensor.is_constant for tensor in tensors):
                raise NoRule(name)
            raise UnsupportedOperation(
                f"The float32 rounding of the operation '{name}' is not bounded. Write it with sums and "
                'products, or prove the controller with precision = "real".'
            )
        if name == "atan2":  # A zero may be negative, and that turns the angle by a half or a whole turn.
            tensors = [_plus_or_minus(each, _TINY) for each in tensors]
        result = exactly(*(_rounded(each, 2) if name in _REDUCED else each for each in tensors))
        if equation.params.get("y", 0) < 0:  # It is the reciprocal of a power, which may be flushed to 0.
            result = _if_within_limit(result, result)
        count = _ELEMENTARY + abs(equation.params.get("y", 0))
        return _plus_or_minus(
            _rounded(result, count), _relative(count) if name in _ABSOLUTE else 8 * _TINY
        ), 1

    @staticmethod
    def _selected(exactly: Callable[..., list[Any]], which: Any, *cases: Any) -> Tensor:
        """An allowance for underflow comes after the choice, or it would make a leaky ReLU jump."""
        if not isinstance(which, Tensor):
            return exactly(which, *cases)[0]
        bare, error = [], np.zeros(cases[0].size)
        for case in cases:
            middle, radius = case.forms.bias.middle, case.forms.bias.radius
            moved = np.where(radius < 1e-30, radius, 0.0)
            bare.append(Tensor(case.tape, case.shape, case.forms._replace(bias=Ball(middle, radius - moved))))
            error = np.maximum(error, moved)
        return _plus_or_minus(exactly(which, *bare)[0], error.reshape(cases[0].shape))

    def finite(self, tensor: Tensor) -> Tensor:
        """The same values, but undefined wherever a sum of their terms may overflow."""
        if not (rows := self._may_overflow(tensor)).any():
            return tensor
        units = tensor.forms.units.copy()
        is_large = rows[:, None] & (units >= 0) & (self.ranges.magnitudes(self.tape, units) > _LIMIT)
        if is_large.any():
            large, places = np.unique(units[is_large], return_inverse=True)
            values = Tensor(self.tape, large.shape, Forms.of_units(large))
            limited = self.tape.record_anew("identity", (values + _zero_within_limit(values)).forms)
            self.ranges.assume_within(self.tape, limited, _LIMIT)
            units[is_large] = limited[places]
            tensor = Tensor(self.tape, tensor.shape, tensor.forms._replace(units=units))
        if self._may_overflow(tensor).any():
            raise InputError(_TOO_LARGE)
        return tensor

    def _may_overflow(self, tensor: Tensor) -> np.ndarray:
        units, weights, bias = tensor.forms
        factors = abs(weights.middle) + weights.radius
        sizes = np.where(factors == 0, 0.0, factors * self.ranges.magnitudes(self.tape, units))
        return np.asarray(sizes.sum(axis=1) + abs(bias.middle) + bias.radius > _LARGEST)


def _sum(left: Tensor, right: Tensor, terms: Sequence[int]) -> Tensor:
    total = rounded_sum(left, right)
    if _largest_whole(left) + _largest_whole(right) < _EXACT_BELOW or _is_stored_exactly(total):
        return total
    # A term may meet every term of the other side; and of its own side, if that was not yet rounded.
    left = _rounded(left, terms[1] + terms[0] * left.forms.is_exact())
    right = _rounded(right, terms[0] + terms[1] * right.forms.is_exact())
    return _plus_or_minus(rounded_sum(left, right), 2 * sum(terms) * _TINY)


def _product(left: Tensor, right: Tensor) -> Tensor:
    is_whole = _largest_whole(left) * _largest_whole(right) < _EXACT_BELOW
    left, right = broadcast(*sorted((left, right), key=lambda tensor: tensor.is_constant))
    product = left.scaled(right.value) if right.is_constant else left * right
    if is_whole or _is_stored_exactly(product):
        return product
    units, weights, bias = _plus_or_minus(_rounded(product, 1), 2 * _TINY).forms
    # A compiler may multiply a chain of constants first. Their product may underflow, and must not overflow.
    radius = weights.radius + (weights.radius > 0) * (2 * _TINY * _LIMIT)
    if (abs(weights.middle) + radius > _LIMIT).any():
        raise InputError(_TOO_LARGE)
    return Tensor(product.tape, product.shape, Forms(units, Ball(weights.middle, radius), bias))


def _is_stored_exactly(tensor: Tensor) -> bool:
    if not (tensor.is_constant and tensor.forms.is_exact()):
        return False
    values = tensor.value.middle
    return bool(((values.astype(np.float32) == values) & ((abs(values) >= _TINY) | (values == 0))).all())


def _length_of_sum(equation: Any) -> int:
    parameters, shape = equation.params, equation.invars[0].aval.shape
    match equation.primitive.name:
        case "conv_general_dilated":
            shape, axes = equation.invars[1].aval.shape, parameters["dimension_numbers"].rhs_spec[1:]
        case "dot_general":
            axes = parameters["dimension_numbers"][0][0]
        case "cumsum":
            axes = [parameters["axis"]]
        case _:
            axes = parameters["axes"]
    return math.prod(shape[axis] for axis in axes)


class _Float32Interpreter(Interpreter):
    _evaluator: _Float32

    def run(self, jaxpr: Any, argument: Tensor) -> Tensor:
        with np.errstate(all="ignore"):
            self._evaluator.ranges.assume_within(argument.tape, np.arange(argument.size), _LIMIT)
            output = super().run(jaxpr, _plus_or_minus(_rounded(argument, 1), _TINY))
            return rounded_sum(output, reduce(rounded_sum, _zero_within_limit(argument), [0]))

    def _library_call(self, equation: Any, operands: list[Traced]) -> Traced | None:
        """JAX's own functions are followed step by step, since each step rounds."""
        if equation.params.get("name") != "jnbf_elementary" or self._evaluator.is_real:
            return None
        rows = operands[0].value
        assert isinstance(rows, Tensor)
        rows.settle()
        self._evaluator.is_real = True
        (result,) = self._call(equation.params["jaxpr"], operands)
        self._evaluator.is_real = False
        count = _ELEMENTARY + rows.shape[-1]
        return result._replace(
            value=_plus_or_minus(_rounded(rows.lift(result.value), count), _relative(count))
        )

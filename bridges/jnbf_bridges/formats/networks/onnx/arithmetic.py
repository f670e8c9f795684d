"""The ONNX operators of elementwise arithmetic, and the reductions."""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jnbf.errors import InputError, UnsupportedOperation
from jnbf.graph.operations import ONNX_OPERATIONS, OPERATIONS
from jnbf_bridges.formats import limits
from jnbf_bridges.formats.networks.onnx.tensors import (
    Tensor,
    axis_of,
    calculator,
    check_shape,
    integers,
    is_constant,
    is_index,
)


def scaled(factor: float, x: Tensor) -> Tensor:
    """`factor * x`, with no operation where the factor is 1."""
    return x if factor == 1 else jnp.multiply(factor, x)


def broadcast_onto(x: Tensor, other: Tensor) -> Tensor:
    """`other`, which may be broadcast to the shape of `x` but may not enlarge it."""
    if np.broadcast_shapes(x.shape, other.shape) != x.shape:
        raise InputError(f"The shape {list(other.shape)} cannot be broadcast to {list(x.shape)}.")
    return other


def binary(function: Callable[..., Tensor]) -> Callable[..., Tensor]:
    """An operator from `function(a, b, integer)`, with the broadcasting of the model's opset."""

    def operator(
        a: Tensor, b: Tensor, /, *, broadcast: int | None = None, axis: int | None = None, integer: bool
    ) -> Tensor:
        # Only opsets before 7 have `broadcast`. There `axis` says where b's axes begin among a's.
        if axis is not None and a.shape != b.shape:
            if not broadcast or (b.size > 1 and b.ndim > a.ndim - axis_of(a, axis)):
                raise InputError(f"The shape {list(b.shape)} does not fit {list(a.shape)} at axis {axis}.")
            b = b.reshape(b.shape + (1,) * (len(a.shape[axis:]) - b.ndim))
        check_shape(np.broadcast_shapes(a.shape, b.shape))
        return function(a, b if broadcast is None else broadcast_onto(a, b), integer)

    return operator


def _in_either_library(name: str) -> Callable[..., Tensor]:
    return binary(lambda a, b, _: getattr(calculator(a, b), name)(a, b))


def _variadic(name: str) -> Callable[..., Tensor]:
    pair = partial(_in_either_library(name), integer=False)
    return lambda first, /, *others: reduce(pair, others, first)


def _unary(function: Callable[[Tensor], Tensor]) -> Callable[..., Tensor]:
    return lambda x, /: function(x)


def _check_divisor(b: Tensor) -> None:
    if is_constant(b) and not b.all():
        raise InputError("It divides by zero.")


def _divide(a: Tensor, b: Tensor, integer: bool) -> Tensor:
    if not integer:
        return jnp.divide(a, b)
    _check_divisor(b)
    if is_index(a, b):
        return (a - np.fmod(a, b)) // b
    # The half keeps a whole quotient away from the jump, where rounding would decide.
    return jnp.sign(a) * jnp.sign(b) * jnp.floor((jnp.abs(a) + 0.5) / jnp.abs(b))


def _mod(a: Tensor, b: Tensor, /, *, fmod: int, integer: bool, opset: int) -> Tensor:
    check_shape(np.broadcast_shapes(a.shape, b.shape))
    _check_divisor(b)
    if fmod not in (0, 1) or not (fmod or integer or opset >= 28):
        raise InputError("fmod must be 0 or 1, and on reals it must be 1 before opset 28.")
    if is_constant(a, b):
        return np.fmod(a, b) if fmod else np.mod(a, b)
    if not integer:
        return jnp.fmod(a, b) if fmod else jnp.mod(a, b)
    return a - b * (_divide(a, b, integer) if fmod else jnp.floor((a + 0.5 * jnp.sign(b)) / b))


def _power(x: Tensor, exponent: Tensor, integer: bool) -> Tensor:
    if integer and not (is_constant(exponent) and np.all((exponent >= 0) & (exponent % 1 == 0))):
        raise UnsupportedOperation("An integer's exponent must be a constant whole number. Cast it to FLOAT.")
    if not is_constant(exponent):
        return jnp.power(x, exponent)
    limits.check_limit(int(np.abs(exponent).max()), limits.EXPONENT, "as an exponent")
    if is_index(x):
        return np.power(x, exponent.astype(np.int64))
    first = float(exponent.flat[0])
    if first.is_integer() and np.all(exponent == first):
        powers = jax.lax.integer_pow(x, int(first))
        return jnp.broadcast_to(powers, np.broadcast_shapes(x.shape, exponent.shape))
    return jnp.power(x, exponent.astype(np.float64))


def _clip(x: Tensor, /, min: Any = None, max: Any = None) -> Tensor:
    for limit in (min, max):
        check_shape(np.broadcast_shapes(x.shape, np.shape(limit)))
    return jnp.clip(x, min, max)


def _reduction(function: Callable[..., Tensor]) -> Callable[..., Tensor]:
    def operator(x: Tensor, /, axes: Any = None, *, keepdims: int, noop_with_empty_axes: int = 0) -> Tensor:
        chosen = () if axes is None else tuple(integers(axes))
        return function(x, axis=chosen if noop_with_empty_axes else chosen or None, keepdims=bool(keepdims))

    return operator


def sum_of_squares(x: Tensor, **along: Any) -> Tensor:
    """Takes the `axis` and `keepdims` of `jnp.sum`."""
    return jnp.sum(jnp.square(x), **along)


def _mean(x: Tensor, *, axis: Any, keepdims: bool) -> Tensor:
    return x if axis == () else jnp.mean(x, axis, keepdims=keepdims)


def _log_sum_exp(x: Tensor, *, axis: Any, keepdims: bool) -> Tensor:
    """The sum is at least 1, which its bounds would not show."""
    largest = jnp.max(x, axis, keepdims=True)
    total = jnp.maximum(jnp.sum(jnp.exp(x - largest), axis, keepdims=True), 1.0)
    return jnp.sum(largest + jnp.log(total), axis, keepdims=keepdims)


def _cumulative(function: Callable[..., Tensor], neutral: int) -> Callable[..., Tensor]:
    def operator(x: Tensor, axis: Tensor, /, *, exclusive: int, reverse: int) -> Tensor:
        (along,) = integers(axis)
        rows = jnp.moveaxis(x, along, 0)[:: -1 if reverse else 1]
        if exclusive:
            rows = jnp.concatenate([jnp.full_like(rows[:1], neutral), rows[:-1]])
        return jnp.moveaxis(function(rows, 0)[:: -1 if reverse else 1], 0, along)

    return operator


_sum = _variadic("add")

_COMPOSITE: dict[str, Callable[[Tensor], Tensor]] = {
    "Acos": jnp.arccos,
    "Acosh": jnp.arccosh,
    "Asin": jnp.arcsin,
    "Asinh": jnp.arcsinh,
    "Atanh": jnp.arctanh,
    "Ceil": jnp.ceil,
    "Cosh": jnp.cosh,
    "Erfc": lambda x: 1.0 - jax.lax.erf(x),
    "Expm1": jnp.expm1,
    "Log1p": jnp.log1p,
    "Neg": jnp.negative,
    "Sinh": jnp.sinh,
}
"""Functions that the tracer builds from the graph's operations."""

ARITHMETIC_OPERATORS: dict[str, Callable[..., Tensor]] = {
    **{kind: _unary(function) for kind, function in _COMPOSITE.items()},
    **{kind: _unary(partial(OPERATIONS[name].value, jnp)) for kind, name in ONNX_OPERATIONS.items()},
    "Add": _in_either_library("add"),
    "Clip": _clip,
    "CumProd": _cumulative(jnp.cumprod, 1),
    "CumSum": _cumulative(jnp.cumsum, 0),
    "Div": binary(_divide),
    "Max": _variadic("maximum"),
    "Mean": lambda first, /, *others: jnp.divide(_sum(first, *others), 1.0 + len(others)),
    "Min": _variadic("minimum"),
    "Mod": _mod,
    "Mul": _in_either_library("multiply"),
    "Pow": binary(_power),
    "ReduceL1": _reduction(lambda x, **along: jnp.sum(jnp.abs(x), **along)),
    "ReduceL2": _reduction(lambda x, **along: jnp.sqrt(sum_of_squares(x, **along))),
    "ReduceLogSum": _reduction(lambda x, **along: jnp.log(jnp.sum(x, **along))),
    "ReduceLogSumExp": _reduction(_log_sum_exp),
    "ReduceMax": _reduction(jnp.max),
    "ReduceMean": _reduction(_mean),
    "ReduceMin": _reduction(jnp.min),
    "ReduceProd": _reduction(jnp.prod),
    "ReduceSum": _reduction(jnp.sum),
    "ReduceSumSquare": _reduction(sum_of_squares),
    "Sub": _in_either_library("subtract"),
    "Sum": _sum,
}

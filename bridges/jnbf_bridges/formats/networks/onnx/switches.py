"""The ONNX operators that decide: comparisons, choices and casts."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from onnx import TensorProto, helper

from jnbf.errors import InputError, UnsupportedOperation
from jnbf_bridges.formats import limits
from jnbf_bridges.formats.networks.onnx.arithmetic import binary
from jnbf_bridges.formats.networks.onnx.tensors import (
    INTEGER_TYPES,
    REAL_TYPES,
    TYPES,
    WIDE_INTEGER_TYPES,
    Tensor,
    axis_of,
    check_numbers,
    check_shape,
    integers,
    is_constant,
    mover,
    rounded_to,
    type_name,
)

WIDE_REAL_TYPES = (TensorProto.FLOAT, TensorProto.DOUBLE)
_LONGEST_SORT = 64


def _test(name: str) -> Callable[..., Tensor]:
    return binary(lambda a, b, _: getattr(mover(a, b), name)(a, b))


def _is_inf(x: Tensor, /, *, detect_negative: int, detect_positive: int) -> Tensor:
    if is_constant(x):
        return (np.isneginf(x) & bool(detect_negative)) | (np.isposinf(x) & bool(detect_positive))
    return x != x  # A real number is finite wherever it is defined.


def where(condition: Tensor, x: Tensor, y: Tensor, /) -> Tensor:
    """`x` where the condition holds, and `y` elsewhere."""
    check_shape(shape := np.broadcast_shapes(condition.shape, x.shape, y.shape))
    if is_constant(condition) and condition.all() == condition.any():
        # The other side may be anything: JAX's variance has a NaN there.
        chosen = x if condition.all() else y
        return mover(chosen).broadcast_to(chosen, shape)
    for name, side in (("X", x), ("Y", y)):
        check_numbers(name, side, allow_infinite=is_constant(condition, x, y))
    if is_constant(condition, x, y) or x.dtype == bool:
        return mover(condition, x, y).where(condition, x, y)
    return jnp.where(condition, *(each.astype(np.float64) if is_constant(each) else each for each in (x, y)))


def _position(name: str) -> Callable[..., Tensor]:
    def operator(x: Tensor, /, *, axis: int, keepdims: int, select_last_index: int = 0) -> Tensor:
        library = mover(x)
        searched = library.flip(x, axis) if select_last_index else x
        found = getattr(library, name)(searched, axis_of(x, axis), keepdims=bool(keepdims))
        found = found if is_constant(x) else found.astype(float)
        return x.shape[axis] - 1 - found if select_last_index else found

    return operator


def _top_k(x: Tensor, /, k: Any, *, axis: int, largest: int = 1, sorted: int = 1) -> list[Tensor]:
    (count,), length = integers(k), x.shape[axis]
    limits.check_limit(length, _LONGEST_SORT, "entries to sort")
    if not 0 < count <= length or not (sorted or count == 1):
        raise UnsupportedOperation(f"k must be from 1 to {length}, and the order is defined only if sorted.")
    keys = jnp.moveaxis(x, axis, -1) * (1.0 if largest else -1.0)
    # Passes of a bubble sort keep the values continuous, as they are.
    rest, best = [keys[..., j] for j in range(length)], []
    for _ in range(count):
        leader = rest.pop()
        for j, other in enumerate(rest):
            leader, rest[j] = jnp.maximum(leader, other), jnp.minimum(leader, other)
        best.append(leader if largest else -leader)
    # An entry's rank counts the larger ones, and the equal ones before it.
    check_shape((x.size, length))
    others, own = keys[..., None, :], keys[..., None]
    is_ahead = jnp.where(np.tri(length, k=-1, dtype=bool), others >= own, others > own)
    ranks = jnp.where(is_ahead, 1.0, 0.0).sum(-1)
    has_rank = ranks[..., None, :] == np.arange(count)[:, None]
    positions = jnp.where(has_rank, np.arange(length, dtype=float), 0.0).sum(-1)
    return [jnp.moveaxis(each, -1, axis) for each in (jnp.stack(best, -1), positions)]


def integer_range(data_type: int) -> tuple[int, int]:
    ends = np.iinfo(helper.tensor_dtype_to_np_dtype(data_type))
    return int(ends.min), int(ends.max)


def _cast(x: Tensor, /, *, to: int, saturate: int = 1, round_mode: bytes = b"up", input_type: int) -> Tensor:
    """`saturate` and `round_mode` concern only 8-bit floats, which are refused."""
    if to not in TYPES:
        raise UnsupportedOperation(f"A cast to {type_name(to)} is not supported.")
    if is_constant(x):
        if input_type in REAL_TYPES and to in INTEGER_TYPES:
            least, most = integer_range(to)
            if not np.all((np.trunc(x) >= least) & (x < float(most + 1))):
                raise InputError(
                    f"A number is out of the range of {type_name(to)}, so the cast is undefined."
                )
        return rounded_to(x, to)
    if to == input_type:
        return x
    if input_type == TensorProto.BOOL:
        return jnp.where(x, 1.0, 0.0)
    if to == TensorProto.BOOL:
        return x != 0
    if to in WIDE_REAL_TYPES:
        return x  # A computed value is a real number, whatever type holds it.
    if to in WIDE_INTEGER_TYPES and (input_type, to) != (TensorProto.UINT32, TensorProto.INT32):
        return jnp.trunc(x) if input_type in REAL_TYPES else x
    raise UnsupportedOperation(
        f"A cast to {type_name(to)} rounds or wraps a value that depends on the input. "
        "Export the model in float32, or write the quantiser with Round and Clip."
    )


def _cast_like(
    x: Tensor,
    like: Tensor,
    /,
    *,
    saturate: int = 1,
    round_mode: bytes = b"up",
    input_type: int,
    output_type: int,
) -> Tensor:
    return _cast(x, to=output_type, input_type=input_type)


SWITCH_OPERATORS: dict[str, Callable[..., Any]] = {
    "And": _test("logical_and"),
    "ArgMax": _position("argmax"),
    "ArgMin": _position("argmin"),
    "Cast": _cast,
    "CastLike": _cast_like,
    "Equal": _test("equal"),
    "Greater": _test("greater"),
    "GreaterOrEqual": _test("greater_equal"),
    "IsInf": _is_inf,
    "IsNaN": lambda x, /: x != x,
    "Less": _test("less"),
    "LessOrEqual": _test("less_equal"),
    "Not": lambda x, /: mover(x).logical_not(x),
    "Or": _test("logical_or"),
    "TopK": _top_k,
    "Where": where,
    "Xor": _test("logical_xor"),
}

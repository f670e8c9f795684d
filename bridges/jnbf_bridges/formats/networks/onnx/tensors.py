"""The tensors of an ONNX model: their types, how they are held, and their external data."""

import math
import os
from collections.abc import Iterable, Iterator
from pathlib import Path
from types import ModuleType
from typing import Any

import jax.numpy as jnp
import numpy as np
from onnx import ModelProto, NodeProto, TensorProto, helper, numpy_helper

from jnbf.errors import InputError, UnsupportedOperation
from jnbf_bridges.formats import limits
from jnbf_bridges.formats.files import located, read_bytes, within

REAL_TYPES = (TensorProto.FLOAT, TensorProto.DOUBLE, TensorProto.FLOAT16, TensorProto.BFLOAT16)
WIDE_INTEGER_TYPES = (TensorProto.INT64, TensorProto.INT32)
INTEGER_TYPES = (
    *WIDE_INTEGER_TYPES,
    TensorProto.INT16,
    TensorProto.INT8,
    TensorProto.UINT32,
    TensorProto.UINT16,
    TensorProto.UINT8,
)
TYPES = (*REAL_TYPES, *INTEGER_TYPES, TensorProto.BOOL)

Tensor = Any
"""A NumPy array of float64, int64 or bool for a constant that is known exactly. Otherwise a JAX array of
floats or booleans: an integer that depends on the input is a float with a whole value."""


def is_constant(*tensors: Tensor) -> bool:
    """Whether all are known exactly."""
    return all(isinstance(tensor, np.ndarray) for tensor in tensors)


def is_index(*tensors: Tensor) -> bool:
    """Whether all are constant integers."""
    return is_constant(*tensors) and all(tensor.dtype.kind == "i" for tensor in tensors)


def mover(*tensors: Tensor) -> ModuleType:
    """The library that moves or compares these. NumPy rounds nothing there, and keeps constants known."""
    return np if is_constant(*tensors) else jnp


def calculator(*tensors: Tensor) -> ModuleType:
    """The library that computes with these. Reals go through JAX, so that the proof sees their rounding."""
    return np if is_index(*tensors) else jnp


def integers(values: Any) -> list[int]:
    """An attribute or a constant input that lists axes, sizes or positions."""
    array = np.asarray(values) if isinstance(values, int | list) else values
    if not is_constant(array) or (array.size and not is_index(array)):
        raise UnsupportedOperation("Its axes, sizes and indices must be constant integers.")
    limits.check_limit(array.size, limits.LAYER_WIDTH, "indices")
    return array.ravel().tolist()


def axis_of(x: Tensor, axis: int) -> int:
    """An axis of `x`, counted from the first."""
    if not -x.ndim <= axis < x.ndim:
        raise InputError(f"There is no axis {axis} in the shape {list(x.shape)}.")
    return axis % x.ndim


def rounded_to(values: Any, data_type: int) -> np.ndarray:
    """The values that a tensor of this type holds for these: rounded, or wrapped around."""
    wide = np.float64 if data_type in REAL_TYPES else np.int64 if data_type in INTEGER_TYPES else np.bool_
    with np.errstate(all="ignore"):
        return np.asarray(values).astype(helper.tensor_dtype_to_np_dtype(data_type)).astype(wide)


def check_numbers(name: str, tensor: Tensor, *, allow_infinite: bool) -> None:
    """Refuse a constant that is not a real number."""
    if is_constant(tensor) and (np.isnan(tensor) if allow_infinite else ~np.isfinite(tensor)).any():
        advice = " To mask a score, use -1e9." if np.isneginf(tensor).any() else ""
        raise InputError(f"{name!r} holds a NaN or infinite number.{advice}")


def type_name(data_type: int) -> str:
    """ONNX's name for an element type."""
    return TensorProto.DataType.Name(data_type) if data_type in TensorProto.DataType.values() else "unknown"


def embed_external_data(model: ModelProto, folder: Path | None) -> bool:
    """Move every tensor's bytes into the model, from files within `folder` only. True if there were any."""
    files: dict[str, bytes] = {}
    embedded = 0
    for tensor in stored_tensors(model):
        if tensor.data_location != TensorProto.EXTERNAL:
            continue
        entries = {entry.key: entry.value for entry in tensor.external_data}
        location = str(entries.get("location", "")).replace("\\", "/")
        with located(f"external weights {location!r}"):
            if folder is None:
                raise InputError("They are not loaded. Give the model's path instead.")
            path = within(folder, location)
            identity = os.path.realpath(path)
            if identity not in files:
                files[identity] = read_bytes(path, limits.MODEL_BYTES)
            tensor.raw_data = _extent(files[identity], entries)
            embedded += len(tensor.raw_data)
            limits.check_limit(max(embedded, sum(map(len, files.values()))), limits.MODEL_BYTES, "bytes")
        tensor.ClearField("data_location")
        tensor.ClearField("external_data")
    return bool(files)


def stored_tensors(model: ModelProto) -> list[TensorProto]:
    """The initializers and the constants, those of branches and functions included."""
    nodes = [*model.graph.node, *(node for function in model.functions for node in function.node)]
    return [*model.graph.initializer, *_tensors_within(nodes)]


def _tensors_within(nodes: Iterable[NodeProto]) -> Iterator[TensorProto]:
    for attribute in (attribute for node in nodes for attribute in node.attribute):
        if attribute.HasField("t"):
            yield attribute.t
        yield from attribute.g.initializer
        yield from _tensors_within(attribute.g.node)


def _extent(content: bytes, entries: dict[str, str]) -> bytes:
    try:
        offset = int(entries.get("offset", 0))
        length = int(entries.get("length", len(content) - offset))
    except ValueError:
        raise InputError("The offset or the length is not a whole number.") from None
    if offset < 0 or length < 0 or offset + length > len(content):
        raise InputError(f"The file is truncated: it has {len(content):,} bytes, not {offset + length:,}.")
    return content[offset : offset + length]


def check_shape(shape: tuple[int, ...]) -> None:
    """Refuse a constant that is too large, before it is built."""
    limits.check_limit(len(shape), limits.TENSOR_RANK, "axes in one tensor")
    if min(shape, default=0) < 0:
        raise InputError(f"The shape {list(shape)} has a negative size.")
    limits.check_limit(
        math.prod(max(size, 1) for size in shape), limits.MODEL_NUMBERS, "numbers in one tensor"
    )


def to_array(tensor: TensorProto) -> np.ndarray:
    """A tensor's exact values, as float64, int64 or bool."""
    with located(f"tensor {tensor.name!r}"):
        if tensor.data_type not in TYPES:
            raise InputError(f"Its type, {type_name(tensor.data_type)}, is not supported.")
        if tensor.data_location == TensorProto.EXTERNAL:
            raise InputError("Its data is in another file. Save the model without external data.")
        check_shape(tuple(tensor.dims))
        try:
            values = numpy_helper.to_array(tensor)
        except (ValueError, TypeError):
            raise InputError(f"Its data does not fill its shape, {list(tensor.dims)}.") from None
        return rounded_to(values, tensor.data_type)

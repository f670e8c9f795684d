"""Other weights in a user's own ONNX model. Its graph, names, types and other constants stay."""

from collections.abc import Callable

import jax
import numpy as np
from onnx import ModelProto, TensorProto, helper, numpy_helper

from jnbf.errors import InputError
from jnbf.problem.weights import Weights
from jnbf_bridges.formats.networks.onnx.tensors import REAL_TYPES, stored_tensors, to_array

_FIRST_LABEL = 2.0**-14


def reweighted(content: bytes, old: Weights, new: Weights, weights_of: Callable[[bytes], Weights]) -> bytes:
    """The model with `new` in place of `old`, each weight rounded to its tensor's type.

    A graph may transpose or slice a tensor before it uses it, and two tensors may be equal. So each stored
    number is replaced by a label, and `weights_of` that model shows where each weight comes from.
    """
    model, arrays = ModelProto.FromString(content), jax.tree.leaves(old)
    reals = [(each, to_array(each)) for each in stored_tensors(model) if each.data_type in REAL_TYPES]
    held = [(tensor, values) for tensor, values in reals if any(np.isin(a, values).all() for a in arrays)]
    labels, used = [], 0
    for tensor, values in held:
        labels.append(_labels(tensor, used, values.size))
        _store(tensor, labels[-1])
        used += values.size
    labelled = weights_of(model.SerializeToString())
    if jax.tree.map(np.shape, labelled) != jax.tree.map(np.shape, old):
        raise InputError("Two layers of the model have equal weights, so they cannot be told apart.")

    for found, wanted in zip(jax.tree.leaves(labelled), jax.tree.leaves(new), strict=True):
        homes = [k for k, each in enumerate(labels) if np.isin(found, each).all()]
        if len(homes) != 1:
            raise InputError(
                f"The model computes the weights of shape {list(found.shape)} and does not store them, so "
                "they cannot be replaced. Export it before it is quantised, with its constants folded."
            )
        held[homes[0]][1].flat[np.searchsorted(labels[homes[0]], found.ravel())] = np.ravel(wanted)
    for tensor, values in held:
        _store(tensor, values)
    return bytes(model.SerializeToString())


def _labels(tensor: TensorProto, first: int, count: int) -> np.ndarray:
    """Consecutive numbers of the tensor's own type."""
    start = np.array(_FIRST_LABEL, helper.tensor_dtype_to_np_dtype(tensor.data_type))
    bits = start.view(f"u{start.itemsize}")
    labels = (bits + np.arange(first, first + count).astype(bits.dtype)).view(start.dtype).astype(np.float64)
    if first + count > np.iinfo(bits.dtype).max or not (np.isfinite(labels) & (labels > 0)).all():
        raise InputError("The model has too many 16-bit weights to replace. Export it in float32.")
    return labels


def _store(tensor: TensorProto, values: np.ndarray) -> None:
    typed = values.astype(helper.tensor_dtype_to_np_dtype(tensor.data_type)).reshape(tuple(tensor.dims))
    for field in ("float_data", "double_data", "int32_data"):
        tensor.ClearField(field)
    tensor.raw_data = numpy_helper.from_array(typed).raw_data

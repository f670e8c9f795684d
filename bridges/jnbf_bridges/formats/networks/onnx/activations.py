"""The ONNX activations that are built from the graph's operations."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jnbf.errors import InputError, UnsupportedOperation
from jnbf.graph.rounding import elementary
from jnbf_bridges.formats.networks.network import relu
from jnbf_bridges.formats.networks.onnx.arithmetic import broadcast_onto, scaled
from jnbf_bridges.formats.networks.onnx.layout import flatten
from jnbf_bridges.formats.networks.onnx.tensors import Tensor, axis_of, check_shape

_MOST_PAIRWISE = 32


def _leaky_relu(x: Tensor, /, *, alpha: Any) -> Tensor:
    return relu(x) + alpha * jnp.minimum(x, 0.0)


def _prelu(x: Tensor, slope: Tensor, /, *, opset: int) -> Tensor:
    if opset < 7 and slope.ndim == 1 and x.ndim > 2:  # There a list has one slope a channel, on axis 1.
        slope = slope.reshape((-1,) + (1,) * (x.ndim - 2))
    return _leaky_relu(x, alpha=broadcast_onto(x, slope))


def _elu(x: Tensor, /, *, alpha: float) -> Tensor:
    return relu(x) + scaled(alpha, jnp.exp(jnp.minimum(x, 0.0)) - 1.0)


def _celu(x: Tensor, /, *, alpha: float) -> Tensor:
    if alpha == 0:
        raise InputError("alpha may not be 0.")
    return relu(x) + scaled(alpha, jnp.exp(jnp.minimum(x, 0.0) / alpha) - 1.0)


def _gelu(x: Tensor, /, *, approximate: bytes) -> Tensor:
    if approximate == b"tanh":
        return jax.nn.gelu(x, approximate=True)
    if approximate != b"none":
        raise UnsupportedOperation("approximate must be 'none' or 'tanh'.")
    return jnp.multiply(x, 0.5 + 0.5 * jax.lax.erf(x / jnp.sqrt(2.0)))


def _hard_sigmoid(x: Tensor, /, *, alpha: float, beta: float) -> Tensor:
    return jnp.clip(jnp.multiply(alpha, x) + beta, 0.0, 1.0)


def _softplus(x: Tensor, /) -> Tensor:
    return relu(x) + jnp.log(1.0 + jnp.exp(-jnp.abs(x)))


def _swish(x: Tensor, /, *, alpha: float) -> Tensor:
    return jnp.multiply(x, jax.lax.logistic(scaled(alpha, x)))


def _shrink(x: Tensor, /, *, bias: float, lambd: float) -> Tensor:
    if bias == lambd >= 0:
        return x - jnp.clip(x, -lambd, lambd)
    return jnp.where(x < -lambd, jnp.add(x, bias), jnp.where(x > lambd, jnp.subtract(x, bias), 0.0))


@elementary
def softmax(x: Tensor) -> Tensor:
    """Along the last axis, as `1 / sum_j exp(x_j - x_i)`, whose bounds are far tighter than a quotient's."""
    if x.shape[-1] == 2:
        return jax.lax.logistic(jnp.subtract(x, x[..., ::-1]))
    if x.shape[-1] > _MOST_PAIRWISE:
        powers = jnp.exp(x - jnp.max(x, -1, keepdims=True))
        return powers / jnp.maximum(jnp.sum(powers, -1, keepdims=True), 1.0)
    check_shape((x.size, x.shape[-1]))
    return 1.0 / jnp.sum(jnp.exp(jnp.subtract(x[..., None, :], x[..., None])), -1)


def _log_softmax(x: Tensor) -> Tensor:
    shifted = x - jnp.max(x, -1, keepdims=True)
    return shifted - jnp.log(jnp.maximum(jnp.sum(jnp.exp(shifted), -1, keepdims=True), 1.0))


def _hardmax(x: Tensor) -> Tensor:
    first = jnp.argmax(x, -1, keepdims=True).astype(float)
    return jnp.where(first == np.arange(x.shape[-1]), 1.0, 0.0)


def _along_axis(function: Callable[[Tensor], Tensor]) -> Callable[..., Tensor]:
    def operator(x: Tensor, /, *, axis: int, opset: int) -> Tensor:
        if opset < 13:  # There all the axes from `axis` on count as one.
            return function(flatten(x, axis=axis_of(x, axis))).reshape(x.shape)
        return jnp.moveaxis(function(jnp.moveaxis(x, axis, -1)), -1, axis)

    return operator


ACTIVATION_OPERATORS: dict[str, Callable[..., Tensor]] = {
    "Celu": _celu,
    "Elu": _elu,
    "GeGLU": lambda a, b, /, *, approximate: _gelu(a, approximate=approximate) * broadcast_onto(a, b),
    "Gelu": _gelu,
    "HardSigmoid": _hard_sigmoid,
    "HardSwish": lambda x, /: x * jnp.clip(jnp.divide(x, 6.0) + 0.5, 0.0, 1.0),
    "Hardmax": _along_axis(_hardmax),
    "LeakyRelu": _leaky_relu,
    "LogSoftmax": _along_axis(_log_softmax),
    "Mish": lambda x, /: x * jnp.tanh(_softplus(x)),
    "PRelu": _prelu,
    "Selu": lambda x, /, *, alpha, gamma: scaled(gamma, _elu(x, alpha=alpha)),
    "Shrink": _shrink,
    "Softmax": _along_axis(softmax),
    "Softplus": _softplus,
    "Softsign": lambda x, /: x / (1.0 + jnp.abs(x)),
    "SwiGLU": lambda a, b, /, *, alpha: _swish(a, alpha=alpha) * broadcast_onto(a, b),
    "Swish": _swish,
    "ThresholdedRelu": lambda x, /, *, alpha: jnp.where(x > alpha, x, 0.0),
}

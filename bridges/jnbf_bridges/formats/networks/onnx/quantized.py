"""Quantisers, and the operators on their integers: ONNX's, and those that onnxruntime's quantiser writes."""

from collections.abc import Callable
from functools import cache
from typing import Any

import jax
import jax.numpy as jnp
from onnx import TensorProto, defs, helper

from jnbf.errors import InputError, UnsupportedOperation
from jnbf_bridges.formats.networks.onnx.activations import ACTIVATION_OPERATORS
from jnbf_bridges.formats.networks.onnx.arithmetic import broadcast_onto, scaled
from jnbf_bridges.formats.networks.onnx.layers import LAYER_OPERATORS
from jnbf_bridges.formats.networks.onnx.switches import WIDE_REAL_TYPES, integer_range
from jnbf_bridges.formats.networks.onnx.tensors import INTEGER_TYPES, Tensor, axis_of, is_constant, rounded_to
from jnbf_bridges.formats.networks.onnx.windows import WINDOW_OPERATORS


def _along(x: Tensor, values: Tensor, axis: int, block_size: int) -> Tensor:
    """A quantiser's scale or zero point, which is one in all or one for each entry of an axis."""
    if block_size:
        raise UnsupportedOperation("Quantisation in blocks is not supported. Quantise by tensor or by axis.")
    if values is None or values.size == 1:
        return 0.0 if values is None else 1.0 * values.reshape(())
    return 1.0 * values.reshape(x.shape[axis], *[1] * (x.ndim - 1 - axis_of(x, axis)))


def _quantize(
    x: Tensor,
    scale: Tensor,
    zero: Tensor = None,
    /,
    *,
    axis: int = 1,
    block_size: int = 0,
    saturate: int = 1,
    output_dtype: int = 0,
    precision: int = 0,
    output_type: int,
    input_type: int,
) -> Tensor:
    if output_type not in INTEGER_TYPES or (precision or input_type) not in WIDE_REAL_TYPES:
        raise UnsupportedOperation("Only float32 is quantised, and only to integers of 8 bits or more.")
    steps: Tensor = jnp.divide(x, _along(x, scale, axis, block_size))
    if is_constant(x, scale):  # Weights are rounded as a runtime rounds them.
        steps = rounded_to(x / _along(x, scale, axis, block_size), precision or input_type)
    return jnp.clip(jnp.round(steps) + _along(x, zero, axis, block_size), *integer_range(output_type))


def _dequantize(
    x: Tensor,
    scale: Tensor,
    zero: Tensor = None,
    /,
    *,
    axis: int = 1,
    block_size: int = 0,
    output_dtype: int = 0,
) -> Tensor:
    return jnp.multiply(x - _along(x, zero, axis, block_size), _along(x, scale, axis, block_size))


def _one(values: Tensor) -> Tensor:
    """A scale or zero point that serves a whole tensor."""
    if values is not None and values.size != 1:
        raise UnsupportedOperation("Only weights may have a scale or zero point for each channel.")
    return _along(None, values, 0, 0)


def _padded(inputs: tuple[Tensor, ...], count: int) -> list[Tensor]:
    """The last inputs may be left out."""
    return [*inputs, *[None] * (count - len(inputs))]


def _requantized(x: Tensor, scale: Tensor, zero: Tensor, output_type: int) -> Tensor:
    return _quantize(x, scale.reshape(()), zero, output_type=output_type, input_type=TensorProto.FLOAT)


def _matmul_integer(a: Tensor, b: Tensor, a_zero: Tensor = None, b_zero: Tensor = None, /) -> Tensor:
    return LAYER_OPERATORS["MatMul"](a - _one(a_zero), b - _along(b, b_zero, -1, 0))


def _conv_integer(
    x: Tensor, w: Tensor, x_zero: Tensor = None, w_zero: Tensor = None, /, **options: Any
) -> Tensor:
    return WINDOW_OPERATORS["Conv"](x - _one(x_zero), w - _along(w, w_zero, 0, 0), **options)


def _in_units(sums: Tensor, scale: Tensor, weight_scale: Tensor, axis: int) -> Tensor:
    return sums * jnp.multiply(_one(scale), _along(sums, weight_scale, axis, 0))


def _linear_matmul(*inputs: Tensor, output_type: int) -> Tensor:
    a, a_scale, a_zero, b, b_scale, b_zero, scale, zero = inputs
    y = _in_units(_matmul_integer(a, b, a_zero, b_zero), a_scale, b_scale, -1)
    return _requantized(y, scale, zero, output_type)


def _linear_conv(*inputs: Tensor, output_type: int, **options: Any) -> Tensor:
    x, x_scale, x_zero, w, w_scale, w_zero, scale, zero, bias = _padded(inputs, 9)
    sums = _conv_integer(x, w, x_zero, w_zero, **options)
    return _requantized(
        _in_units(sums + _along(sums, bias, 1, 0), x_scale, w_scale, 1), scale, zero, output_type
    )


def _gemm(*inputs: Tensor, alpha: float, transA: int, transB: int, output_type: int) -> Tensor:
    """The bias is in the units of the sums. With no scale for it, the result stays real."""
    a, a_scale, a_zero, b, b_scale, b_zero, bias, scale, zero = _padded(inputs, 9)
    if a.ndim != 2 or b.ndim != 2 or (scale is None) != (zero is None):
        raise UnsupportedOperation(
            "It needs two matrices, and for its result a scale and a zero point or neither."
        )
    sums = _matmul_integer(a.T if transA else a, b.T if transB else b, a_zero, b_zero)
    sums = sums if bias is None else sums + broadcast_onto(sums, 1.0 * bias)
    y = scaled(alpha, _in_units(sums, a_scale, b_scale, -1))
    return y if scale is None else _requantized(y, scale, zero, output_type)


def _binary(combine: Callable[..., Tensor]) -> Callable[..., Tensor]:
    def operator(*inputs: Tensor, output_type: int) -> Tensor:
        a, a_scale, a_zero, b, b_scale, b_zero, scale, zero = _padded(inputs, 8)
        if any(each is None for each in (a, a_scale, b, b_scale, scale)):
            raise InputError("An input is missing.")
        # As in onnxruntime, zero points are scaled apart, and the result's is added before the rounding.
        left, right = (
            jnp.multiply(1.0 * x, _one(step)) - jnp.multiply(_one(offset), _one(step))
            for x, step, offset in ((a, a_scale, a_zero), (b, b_scale, b_zero))
        )
        return jnp.clip(
            jnp.round(combine(left, right) / _one(scale) + _one(zero)), *integer_range(output_type)
        )

    return operator


def _unary(function: Callable[..., Tensor]) -> Callable[..., Tensor]:
    def operator(*inputs: Tensor, output_type: int, **attributes: Any) -> Tensor:
        x, x_scale, x_zero, scale, zero = _padded(inputs, 5)
        y = function(_dequantize(x, _one(x_scale), x_zero), **attributes)
        return _requantized(y, scale, zero, output_type)

    return operator


def _concat(scale: Tensor, zero: Tensor, /, *inputs: Tensor, axis: int, output_type: int) -> Tensor:
    triples = zip(inputs[::3], inputs[1::3], inputs[2::3], strict=True)
    parts = [_dequantize(x, _one(step), offset) for x, step, offset in triples]
    return jnp.concatenate([_requantized(part, scale, zero, output_type) for part in parts], axis)


QUANTIZED_OPERATORS: dict[str, Callable[..., Any]] = {
    "ConvInteger": _conv_integer,
    "DequantizeLinear": _dequantize,
    "MatMulInteger": _matmul_integer,
    "QGemm": _gemm,
    "QLinearAdd": _binary(jnp.add),
    "QLinearConcat": _concat,
    "QLinearConv": _linear_conv,
    "QLinearLeakyRelu": _unary(ACTIVATION_OPERATORS["LeakyRelu"]),
    "QLinearMatMul": _linear_matmul,
    "QLinearMul": _binary(jnp.multiply),
    "QLinearSigmoid": _unary(jax.lax.logistic),
    "QuantizeLinear": _quantize,
}

RUNTIME_SIGNATURES: dict[str, tuple[str, dict[str, Any]]] = {
    "QGemm": ("A S A B S B C S Y", {"alpha": 1.0, "transA": 0, "transB": 0}),
    "QLinearAdd": ("Y S Y Y S Y S Y", {}),
    "QLinearConcat": ("S Y" + " Y S Y" * 64, {"axis": None}),
    "QLinearLeakyRelu": ("Y S Y S Y", {"alpha": 0.01}),
    "QLinearMul": ("Y S Y Y S Y S Y", {}),
    "QLinearSigmoid": ("Y S Y S Y", {}),
}
"""onnxruntime's own operators: the inputs' types, where Y is the result's, and the attributes' defaults."""


@cache
def runtime_schema(kind: str) -> defs.OpSchema:
    """The definition of one of those, which the `onnx` package lacks."""
    inputs, attributes = RUNTIME_SIGNATURES[kind]
    types = {**dict.fromkeys("ABY", ("int8", "uint8")), "C": ("int32",), "S": ("float",)}
    formal, attribute = defs.OpSchema.FormalParameter, defs.OpSchema.Attribute
    return defs.OpSchema(
        kind,
        "com.microsoft",
        1,
        inputs=[formal(f"input {k}", name) for k, name in enumerate(inputs.split())],
        outputs=[formal("output", "Y")],
        type_constraints=[(name, [f"tensor({each})" for each in kinds], "") for name, kinds in types.items()],
        attributes=[
            attribute(name, defs.OpSchema.AttrType.INT)
            if default is None
            else attribute(name, helper.make_attribute(name, default))
            for name, default in attributes.items()
        ],
    )

"""The values in a running ONNX graph, and what one node makes of them."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import jax
import jax.numpy as jnp
import numpy as np
from onnx import TensorProto

from jnbf.errors import InputError, UnsupportedOperation
from jnbf.graph.rounding import elementary
from jnbf.precision import float64
from jnbf_bridges.formats.networks.onnx.nodes import Step
from jnbf_bridges.formats.networks.onnx.operators import (
    DECISIONS,
    MOVES,
    ONLY_ON_REALS,
    RESHAPES,
    SATURATIONS,
)
from jnbf_bridges.formats.networks.onnx.quantized import QUANTIZED_OPERATORS
from jnbf_bridges.formats.networks.onnx.switches import WIDE_REAL_TYPES
from jnbf_bridges.formats.networks.onnx.tensors import (
    INTEGER_TYPES,
    REAL_TYPES,
    WIDE_INTEGER_TYPES,
    Tensor,
    check_numbers,
    check_shape,
    is_constant,
    is_index,
    rounded_to,
    type_name,
)

_INTEGER_LIMITS: dict[int, float] = {TensorProto.INT32: 2.0**31, TensorProto.INT64: 2.0**53}
"""From these sizes on, an integer wraps around or a float cannot hold it."""
_NEVER_OVERFLOW = (MOVES - {"Cast", "CastLike"}) | SATURATIONS | {"ArgMax", "ArgMin", "TopK", "Where"}


@dataclass(eq=False)
class Value:
    """A tensor, with what the JAX array alone does not say."""

    tensor: Tensor
    type: int
    varies: bool = False
    """Whether it depends on the model's input."""
    choices: int | None = None
    """For an index from `ArgMax` or `ArgMin`: it is in `range(choices)`."""
    logits: "Value | None" = None
    """For a softmax along the last axis: its input, whose entries are in the same order."""
    origin: "tuple[Step, Sequence[Value | None], int] | None" = field(default=None, repr=False)
    """For a real constant that is computed: the node, its inputs, and which output this is."""
    rounded: np.ndarray | None = field(default=None, repr=False)
    """Such a constant as a runtime computes it, once a decision has needed that."""


def apply(step: Step, names: Sequence[str], inputs: Sequence[Value | None]) -> list[Value]:
    """The outputs of a node whose inputs have these names and values.

    Reals are computed in real arithmetic. But a decision on constants is made as a runtime makes it, in the
    model's own types: in float32 `floor(1 / 0.1)` is 10, and over the reals it is 9.
    """
    if step.kind not in MOVES and step.kind not in ("IsInf", "IsNaN", "Where"):
        for name, value in zip(names, inputs, strict=True):
            if value is not None:
                check_numbers(name, value.tensor, allow_infinite=step.kind in SATURATIONS)
    inputs = _unified(step, inputs)
    types = _types(inputs)
    result_type = step.output_type(0, types)
    # These read only the shape or the type of one input.
    read = (
        inputs[:1] if step.kind == "CastLike" else [] if step.kind in ("EyeLike", "Shape", "Size") else inputs
    )
    varies = any(value.varies for value in read if value)
    is_narrowed = step.kind in ("Cast", "CastLike") and result_type not in WIDE_REAL_TYPES
    if read and not varies and (step.kind in DECISIONS or result_type not in REAL_TYPES or is_narrowed):
        return [
            Value(result, step.output_type(k, types)) for k, result in enumerate(_as_a_runtime(step, inputs))
        ]

    if step.kind == "ArgMax" and inputs[0] and inputs[0].logits and _is_along_rows(step, inputs[0]):
        # The same choice, on boundaries that are far simpler to bound. In float32 the softmax can add ties.
        logits = inputs[0].logits
        inputs = [replace(logits, tensor=elementary(lambda rows: rows)(logits.tensor))]
    outputs = []
    for k, result in enumerate(_run(step, inputs, varies)):
        check_shape(result.shape)
        value = Value(result, step.output_type(k, types))
        if not is_constant(result):
            value.varies, value.origin = varies, None if varies else (step, inputs, k)
            value.choices = _choices(step, inputs) if value.type in WIDE_INTEGER_TYPES else None
            value.logits = _logits(step, inputs) if value.type in REAL_TYPES else None
            if varies and value.type in _INTEGER_LIMITS and _may_overflow(step, value):
                is_in_range = jnp.abs(result) < _INTEGER_LIMITS[value.type]
                value.tensor = result + 0.0 * jnp.where(is_in_range, 0.0, np.nan)
        outputs.append(value)
    return outputs


def _may_overflow(step: Step, result: Value) -> bool:
    """Where it does, the result is left undefined, so that nothing is proved there."""
    is_moved = step.kind in _NEVER_OVERFLOW and not step.kind.startswith("Scatter")
    return result.choices is None and not is_moved


def _types(inputs: Sequence[Value | None]) -> list[int | None]:
    return [value.type if value else None for value in inputs]


def _kind(data_type: int) -> str:
    return "reals" if data_type in REAL_TYPES else "integers" if data_type in INTEGER_TYPES else "booleans"


def _unified(step: Step, inputs: Sequence[Value | None]) -> list[Value | None]:
    """The inputs, checked against the schema. Exporters leave integer constants among reals."""
    given = [(k, step.type_parameter(k), value) for k, value in enumerate(inputs) if value]
    reals = {parameter: value.type for _, parameter, value in given if value.type in REAL_TYPES}
    unified = list(inputs)
    kinds: dict[str, str] = {}
    for k, parameter, value in given:
        if parameter in reals and is_index(value.tensor):
            unified[k] = value = Value(value.tensor.astype(np.float64), reals[parameter])
        kind = _kind(value.type)
        allowed = {_kind(data_type) for data_type in step.allowed_types(parameter)}
        if "reals" in allowed and (
            step.kind in MOVES or (kind == "integers" and step.kind not in ONLY_ON_REALS)
        ):
            allowed.add(kind)  # Early opsets list only reals, but exporters compute shapes in them too.
        if kind == "reals" and allowed == {"integers"}:
            raise UnsupportedOperation("Its axes, sizes and indices must be constant integers.")
        if kind not in allowed or (kind != "reals" and "reals" in allowed and step.kind in ONLY_ON_REALS):
            raise UnsupportedOperation(f"It is not supported on {kind}. Cast them to FLOAT first.")
        if kinds.setdefault(parameter, kind) != kind:
            raise InputError(f"It mixes {kinds[parameter]} and {kind}.")
    return unified


def _run(step: Step, inputs: Sequence[Value | None], varies: bool) -> list[Tensor]:
    types = _types(inputs)
    arguments: list[Tensor] = [value.tensor if value else None for value in inputs]
    if varies and types[0] in INTEGER_TYPES:
        result_type = step.output_type(0, types)
        is_narrow = result_type in INTEGER_TYPES and result_type not in WIDE_INTEGER_TYPES
        if is_narrow and step.kind not in MOVES | SATURATIONS | QUANTIZED_OPERATORS.keys():
            raise UnsupportedOperation(
                f"Arithmetic in {type_name(result_type)} wraps around. Cast to INT64 first."
            )
        # An integer that varies is a float, and so are its partners.
        for k, argument in enumerate(arguments):
            if is_index(argument) and step.type_parameter(k) == step.type_parameter(0):
                arguments[k] = argument.astype(np.float64)
    index = inputs[1] if len(inputs) > 1 else None
    return step.run(arguments, types, index.choices if index else None)


def _choices(step: Step, inputs: Sequence[Value | None]) -> int | None:
    first = inputs[0]
    if first and step.kind in ("ArgMax", "ArgMin"):
        return first.tensor.shape[step.axis]
    return first.choices if first and step.kind in RESHAPES else None


def _is_along_rows(step: Step, value: Value) -> bool:
    return step.axis in (-1, value.tensor.ndim - 1)


def _logits(step: Step, inputs: Sequence[Value | None]) -> Value | None:
    first = inputs[0]
    if first and step.kind in ("LogSoftmax", "Softmax") and _is_along_rows(step, first):
        return first
    return first.logits if first and step.kind in ("Cast", "Identity") else None


def _as_a_runtime(step: Step, inputs: Sequence[Value | None]) -> list[np.ndarray]:
    """A node's outputs on constants, with every node before it rounded to its own type."""
    waiting = [value for value in inputs if value]
    while waiting:  # Depth first with no recursion, since a chain may be thousands of nodes long.
        value = waiting[-1]
        if value.origin is not None and value.rounded is None:
            earlier, operands, position = value.origin
            if missing := [each for each in operands if each and each.origin and each.rounded is None]:
                waiting += missing
                continue
            value.rounded = _evaluate(earlier, operands)[position]
        waiting.pop()
    return _evaluate(step, inputs)


def _evaluate(step: Step, inputs: Sequence[Value | None]) -> list[np.ndarray]:
    types = _types(inputs)
    arguments = [value and (value.rounded if value.origin else value.tensor) for value in inputs]
    with float64(), jax.ensure_compile_time_eval():
        results = step.run(arguments, types, None)
    for result in results:
        check_shape(result.shape)
    return [rounded_to(result, step.output_type(k, types)) for k, result in enumerate(results)]


def decided(condition: Value) -> Value:
    """The one boolean that an `If` tests."""
    if condition.type != TensorProto.BOOL or condition.tensor.size != 1:
        raise InputError("Its condition must be one boolean.")
    return replace(condition, tensor=condition.tensor.reshape(()))


def as_reals(value: Value) -> Tensor:
    """A model's output. True is 1, and false is 0."""
    if is_constant(value.tensor):
        return value.tensor.astype(np.float64)
    return jnp.where(value.tensor, 1.0, 0.0) if value.type == TensorProto.BOOL else value.tensor

"""How one flat vector feeds a model's inputs, and which of its outputs are meant."""

import math
from collections.abc import Sequence
from contextlib import suppress
from itertools import accumulate, pairwise

import jax
import jax.numpy as jnp
import numpy as np
from onnx import GraphProto, ModelProto, ValueInfoProto

from jnbf.errors import InputError
from jnbf.precision import float64
from jnbf_bridges.formats import limits
from jnbf_bridges.formats.networks.onnx.program import Program
from jnbf_bridges.formats.networks.onnx.tensors import REAL_TYPES, Tensor, type_name

Shape = tuple[int, ...]
Outputs = str | int | Sequence[str | int] | None


def _free_inputs(graph: GraphProto) -> list[ValueInfoProto]:
    """The inputs that are not stored weights, in order."""
    stored = {tensor.name for tensor in graph.initializer}
    inputs = [value for value in graph.input if value.name not in stored]
    if not inputs:
        raise InputError("The model has no input.")
    limits.check_limit(len(inputs), limits.VARIABLES, "inputs")
    return inputs


def fed_inputs(
    model: ModelProto, outputs: Sequence[ValueInfoProto], input_size: int | None
) -> tuple[Program, list[ValueInfoProto], list[Shape]]:
    """The program, the inputs that the vector fills, and their shapes.

    Those are all the inputs, unless only those that the outputs read fit `input_size` or hold real numbers.
    """
    inputs, names = _free_inputs(model.graph), [value.name for value in outputs]

    def feeding(given: list[ValueInfoProto]) -> tuple[Program, list[ValueInfoProto], list[Shape]]:
        program = Program(model, _real_types(given), names)
        return program, given, _input_shapes(program, given, outputs[0], input_size)

    if len({value.name for value in inputs}) != len(inputs):
        raise InputError("The model gives one name to two values.")
    needed = Program(model, {value.name: 0 for value in inputs}, names).needed
    if 0 < len(read := [value for value in inputs if value.name in needed]) < len(inputs):
        with suppress(InputError):
            if input_size in (None, size_of((whole := feeding(inputs))[2])):
                return whole
        return feeding(read)
    return feeding(inputs)


def _real_types(inputs: Sequence[ValueInfoProto]) -> dict[str, int]:
    for value in inputs:
        if (data_type := value.type.tensor_type.elem_type) not in REAL_TYPES:
            raise InputError(
                f"The model's input {value.name!r} must hold real numbers, not {type_name(data_type)}. "
                "Export it with a float example, and convert within the model."
            )
    return {value.name: value.type.tensor_type.elem_type for value in inputs}


def chosen_outputs(graph: GraphProto, output: Outputs) -> list[ValueInfoProto]:
    """The outputs with these names or positions, in that order, or else the only one."""
    names = list(output) if isinstance(output, list | tuple) else [output]
    if not names:
        raise InputError("`output` is an empty list. Name at least one output of the model.")
    return [_chosen_output(graph, name) for name in names]


def _chosen_output(graph: GraphProto, output: object) -> ValueInfoProto:
    if output is None and len(graph.output) == 1:
        return graph.output[0]
    for position, value in enumerate(graph.output):
        if output in (position, value.name) and not isinstance(output, bool):
            return value
    listed = ", ".join(
        f"{value.name!r} {[size or '?' for size in _declared_shape(value)]}".replace("'?'", "?")
        for value in graph.output[:10]
    )
    fault = f"has {len(graph.output)} outputs" if output is None else f"has no output {output!r}"
    raise InputError(
        f"The model {fault}. Set `output` to the name, or the position from 0, of one of: {listed}. "
        "A list of several joins them in its order."
    )


def split_vector(vector: Tensor, shapes: Sequence[Shape]) -> list[Tensor]:
    """The model's inputs, from a vector that holds each in turn."""
    ends = [0, *accumulate(map(math.prod, shapes))]
    parts = [vector] if len(shapes) == 1 else [vector[start:end] for start, end in pairwise(ends)]
    return [part.reshape(shape) for part, shape in zip(parts, shapes, strict=True)]


def run_flat(program: Program, shapes: Sequence[Shape], x: jax.Array) -> jax.Array:
    """The flattened output for such a vector."""
    return jnp.ravel(program.run(split_vector(jnp.reshape(x, size_of(shapes)), shapes)))


def output_shape(program: Program, shapes: Sequence[Shape]) -> Shape:
    """Checks every node too, with nothing computed or compiled."""
    limits.check_limit(max(map(len, shapes)), limits.TENSOR_RANK, "axes in its input")
    limits.check_limit(size_of(shapes), limits.LAYER_WIDTH, "inputs")
    with float64():
        arrays = [jax.ShapeDtypeStruct(shape, np.float64) for shape in shapes]
        return jax.eval_shape(lambda *given: program.run(given), *arrays).shape


def size_of(shapes: Sequence[Shape]) -> int:
    """How many numbers the inputs hold together."""
    return sum(map(math.prod, shapes))


def _input_shapes(
    program: Program, inputs: Sequence[ValueInfoProto], output: ValueInfoProto, input_size: int | None
) -> list[Shape]:
    """The shapes in which the model takes one vector, of `input_size` numbers if they allow that."""
    shapes = _completed(inputs, input_size)
    batch = shapes[0][0] if shapes[0] else 1
    if size_of(shapes) == input_size or batch == 1:
        return shapes
    # A model exported with a fixed batch of several rows repeats that number in its output.
    rows = [(1, *shape[1:]) for shape in shapes]
    is_repeated = all(shape[:1] == (batch,) for shape in (*shapes, tuple(_declared_shape(output))))
    if is_repeated and input_size in (None, size_of(rows)) and (input_size or size_of(rows) > len(rows)):
        with suppress(InputError):
            if output_shape(program, rows)[:1] == (1,) and _treats_rows_alike(program, rows, min(batch, 4)):
                return rows
    return shapes


def _declared_shape(value: ValueInfoProto) -> list[int | None]:
    return [axis.dim_value if axis.dim_value > 0 else None for axis in value.type.tensor_type.shape.dim]


def _completed(inputs: Sequence[ValueInfoProto], input_size: int | None) -> list[Shape]:
    """An open first axis is a batch of one. One other open axis takes the numbers that are left over."""
    declared = [
        _declared_shape(value) if value.type.tensor_type.HasField("shape") else [None, None]
        for value in inputs
    ]
    shapes = [tuple(size or 1 for size in shape) for shape in declared]
    # Beside an input of shape [N, 2], one of shape [N] has one number a row.
    has_rows = any(len(shape) > 1 and shape[0] is None for shape in declared)
    unsized = [
        k for k, shape in enumerate(declared) if None in shape[1:] or (shape == [None] and not has_rows)
    ]
    if not unsized or size_of(shapes) == input_size:
        return shapes
    k, *others = unsized
    if input_size is None and not others and any(declared[k]):
        return shapes
    if input_size is None or others:
        raise InputError(
            f"The model does not state the size of its input {inputs[k].name!r}. Export it with fixed sizes."
        )
    length, rest = divmod(input_size - size_of(shapes[:k] + shapes[k + 1 :]), math.prod(shapes[k]))
    open_axes = [axis for axis, size in enumerate(declared[k]) if size is None]
    if length > 0 and not rest and (len(open_axes) <= 1 + (open_axes[0] == 0) or not any(declared[k])):
        shapes[k] = tuple(length if axis == open_axes[-1] else size for axis, size in enumerate(shapes[k]))
    return shapes


def _treats_rows_alike(program: Program, shapes: Sequence[Shape], rows: int) -> bool:
    """Whether, on samples, each row of a batch gives what it gives alone. A mean over the rows does not."""

    def both(*arrays: jax.Array) -> tuple[jax.Array, jax.Array]:
        alone = jax.vmap(lambda *row: program.run([part[None] for part in row]))(*arrays)
        return jnp.ravel(program.run(arrays, rows)), jnp.ravel(alone)

    generator, scales = np.random.default_rng(0), np.logspace(-2, 3, 16)
    samples = [(generator.normal(size=(*shape[:0:-1], rows, len(scales))) * scales).T for shape in shapes]
    with float64():
        together, alone = jax.jit(jax.vmap(both))(*samples)
    return together.shape == alone.shape and np.allclose(together, alone, 1e-9, 1e-12, equal_nan=True)

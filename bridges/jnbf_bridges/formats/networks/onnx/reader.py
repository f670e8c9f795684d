"""An ONNX model as a JAX function of one vector."""

import math
from functools import partial
from pathlib import Path

from google.protobuf.message import DecodeError
from onnx import ModelProto

from jnbf.errors import InputError
from jnbf.settings import ACTIVATIONS
from jnbf_bridges.formats import limits
from jnbf_bridges.formats.files import PathLike, located, read_bytes
from jnbf_bridges.formats.networks.network import Network
from jnbf_bridges.formats.networks.onnx import ports
from jnbf_bridges.formats.networks.onnx.protobuf_size import count_fields
from jnbf_bridges.formats.networks.onnx.reference import compare_with_reference
from jnbf_bridges.formats.networks.onnx.tensors import embed_external_data


def read_onnx(
    model: PathLike | ModelProto, input_size: int | None = None, *, output: ports.Outputs = None
) -> Network:
    """Read a model as a function of one vector, which holds each of its inputs in turn, flattened.

    Args:
        model: A file, or a loaded model.
        input_size: The length of that vector, where the model leaves it open: it has an axis with no size,
            a first axis that may be a fixed batch, or inputs that the outputs do not read.
        output: The name of an output, its position from 0, or a list of those to join in that order. Needed
            if there are several.

    Returns:
        The network. Its output is flattened, and integers and booleans in it are given as reals.

    Raises:
        UnsupportedOperation: The output needs an operator, an attribute or an opset that is not read.
        InputError: The model is damaged, invalid or too large, or ONNX's own evaluator reads it otherwise.
    """
    if isinstance(model, ModelProto):
        return parse_onnx(model.SerializeToString(), None, input_size, output)
    with located(model):
        return parse_onnx(read_bytes(Path(model), limits.MODEL_BYTES), Path(model).parent, input_size, output)


def parse_onnx(
    content: bytes, folder: Path | None = None, input_size: int | None = None, output: ports.Outputs = None
) -> Network:
    """`read_onnx` for a model's bytes. Its external data, if any, must lie within `folder`."""
    model = _decode(content)
    if embed_external_data(model, folder):
        content = model.SerializeToString()
    program, inputs, shapes = ports.fed_inputs(model, ports.chosen_outputs(model.graph, output), input_size)
    sizes = ports.size_of(shapes), math.prod(ports.output_shape(program, shapes))
    activations = frozenset(kind.lower() for kind in program.operators).intersection(ACTIVATIONS)
    network = Network(partial(ports.run_flat, program, shapes), *sizes, content, ".onnx", activations)
    compare_with_reference(network, model, program, inputs, shapes)
    return network


def _decode(content: bytes) -> ModelProto:
    if content.startswith(b"version https://git-lfs"):
        raise InputError("This is a Git LFS pointer, not the model. Run `git lfs pull`.")
    try:
        if count_fields(content, ModelProto.DESCRIPTOR, limits.MODEL_FIELDS) > limits.MODEL_FIELDS:
            raise InputError(f"The graph is too large; the limit is {limits.MODEL_FIELDS:,} protobuf fields.")
        model = ModelProto.FromString(content)
    except (DecodeError, UnicodeDecodeError):
        raise InputError("This is not an ONNX model, or it is truncated or damaged.") from None
    if not model.graph.output:
        raise InputError("This is not an ONNX model, or it is empty or truncated: it has no outputs.")
    limits.check_limit(len(model.graph.node), limits.MODEL_NODES, "nodes")
    limits.check_limit(len(model.graph.initializer), 4 * limits.MODEL_NODES, "stored tensors")
    return model

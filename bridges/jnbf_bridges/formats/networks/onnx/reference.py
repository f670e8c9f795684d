"""A second reading of a model, by ONNX's own evaluator, which must agree with ours."""

import warnings
from collections.abc import Sequence

import numpy as np
from onnx import ModelProto, ValueInfoProto, helper

from jnbf.errors import InputError
from jnbf.graph import Graph, trace
from jnbf.verify.intervals import enclose_points
from jnbf_bridges.formats.networks.network import Network
from jnbf_bridges.formats.networks.onnx.nodes import read_opsets
from jnbf_bridges.formats.networks.onnx.operators import DENSE_CHAIN
from jnbf_bridges.formats.networks.onnx.ports import Shape, split_vector
from jnbf_bridges.formats.networks.onnx.program import Program
from jnbf_bridges.formats.networks.onnx.switches import WIDE_REAL_TYPES

_SCALES = np.repeat([0.1, 1.0, 10.0], 6)
_TOLERANCE = 1e-3
_FEWEST_DIFFERENCES = 3
"""One sample may fall where float32 takes the other side of a jump."""

_OLDEST_OPSET = 7
_FAITHFUL_FROM = {
    "BatchNormalization": 14,
    "GroupNormalization": 21,
    **dict.fromkeys(("GRU", "LSTM", "RNN"), np.inf),
    "Hardmax": 13,
    "LogSoftmax": 13,
    "MaxPool": np.inf,
    "OneHot": np.inf,
    "Softmax": 13,
}
"""Before these opsets, the evaluator gives an operator a later meaning. In every opset it misplaces the
pads of some pools, rounds a fractional index down where the standard truncates it, and ignores a recurrent
layer's activations."""


def compare_with_reference(
    network: Network,
    model: ModelProto,
    program: Program,
    inputs: Sequence[ValueInfoProto],
    shapes: Sequence[Shape],
) -> None:
    """Evaluate the model both ways on sample inputs.

    A plain chain of dense layers is not worth the evaluator's start-up. Nor is anything compared that the
    evaluator cannot run, misreads, or computes in half precision.

    Raises:
        InputError: The two differ by more than rounding.
    """
    oldest = max([_OLDEST_OPSET, *(_FAITHFUL_FROM.get(kind, 0) for kind in program.operators)])
    if (
        program.operators <= DENSE_CHAIN
        or read_opsets(model.opset_import).get("", oldest) < oldest
        or any(value.type.tensor_type.elem_type not in WIDE_REAL_TYPES for value in inputs)
    ):
        return
    points = _SCALES[:, None] * np.random.default_rng(0).normal(size=(len(_SCALES), network.input_size))
    try:
        graph = trace(network.function, network.input_size)
        theirs = _reference_values(model, program, inputs, shapes, points)
    except Exception:  # The evaluator raises nearly anything. A refusal by the tracer is reported later.
        return
    differs = _differs(graph, points, theirs)
    if differs.sum() >= _FEWEST_DIFFERENCES:
        rows = points, graph.evaluate(points), theirs
        point, read, expected = (_shown(each[differs.argmax()]) for each in rows)
        raise InputError(
            f"At the input {point} the model is read as {read}, but ONNX's reference evaluator gives "
            f"{expected}. Either it loses its digits in float32, or one of the two misreads it. "
            "Export it in float64, or with another opset."
        )


def _differs(graph: Graph, points: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Where the values are not among the graph's at or near a point, on either side of a jump."""
    if values.shape[1] != graph.output_size:
        return np.ones(len(points), bool)
    nudges = _TOLERANCE * np.random.default_rng(1).uniform(-1, 1, (2, *points.shape))
    lower, upper = enclose_points(graph, points * (1 + np.stack([0 * points, *nudges, *-nudges])))
    slack = _TOLERANCE * np.maximum(np.abs(values).max(1, keepdims=True), 1.0)
    with np.errstate(all="ignore"):  # Where either has no finite value, nothing is compared.
        return ((values + slack < lower.min(0)) | (values - slack > upper.max(0))).any(1)


def _reference_values(
    model: ModelProto,
    program: Program,
    inputs: Sequence[ValueInfoProto],
    shapes: Sequence[Shape],
    points: np.ndarray,
) -> np.ndarray:
    from onnx.reference import ReferenceEvaluator

    outputs = [helper.make_empty_tensor_value_info(name) for name in program.outputs]
    graph = helper.make_graph(program.nodes, "needed", inputs, outputs, program.stored)
    evaluator = ReferenceEvaluator(
        helper.make_model(graph, opset_imports=model.opset_import, functions=model.functions)
    )

    def run(point: np.ndarray) -> np.ndarray:
        feeds = {
            value.name: part.astype(helper.tensor_dtype_to_np_dtype(value.type.tensor_type.elem_type))
            for value, part in zip(inputs, split_vector(point, shapes), strict=True)
        }
        return np.concatenate([np.ravel(result) for result in evaluator.run(None, feeds)])

    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        return np.array([run(point) for point in points], np.float64)


def _shown(vector: np.ndarray) -> str:
    return np.array2string(vector, precision=6, separator=", ", threshold=12, max_line_width=10**6)

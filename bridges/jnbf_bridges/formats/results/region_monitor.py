"""region.onnx: a monitor that stands alone. It only compares, so a runtime has nothing to round."""

import numpy as np
from onnx import ModelProto, TensorProto, helper, numpy_helper

from jnbf.certificates.region.cells import rounded_up
from jnbf.methods.region.certificate import SafeRegion
from jnbf.sets import Box

MONITOR = "region.onnx"
_MEANING = (
    "Y is -1 where the state X is proved safe, and 1 elsewhere: outside the workspace, and for NaN, too."
)
_OPSET, _IR_VERSION = 13, 7


def monitor_keys(region: SafeRegion) -> dict[str, float]:
    """Its size, and the share of the region's volume that it leaves out."""
    size = region_to_onnx(region.monitor).ByteSize()
    return {"boxes": len(region.monitor.lower), "bytes": size, "gives_up": 1 - region.monitor_share}


def region_to_onnx(boxes: Box) -> ModelProto:
    """From float32 states `[batch, n]` to `[batch, 1]`, which is at most 0 only inside one of the boxes.

    The faces are float32 numbers within the boxes, and a state must be strictly between them. Rounding is
    monotone, so that is then true of any real state that was rounded or flushed to the model's input.
    """
    kind = np.dtype(np.float32)
    constants = {
        "lower": rounded_up(boxes.lower, kind),
        "upper": -rounded_up(-boxes.upper, kind),
        "second_axis": np.array([1], np.int64),
        "minus_two": np.array(-2, kind),
        "one": np.array(1, kind),
    }
    nodes = [
        helper.make_node("Unsqueeze", ["X", "second_axis"], ["states"]),
        helper.make_node("Less", ["lower", "states"], ["above_lower"]),
        helper.make_node("Less", ["states", "upper"], ["below_upper"]),
        helper.make_node("And", ["above_lower", "below_upper"], ["between"]),
        helper.make_node("Cast", ["between"], ["in_range"], to=TensorProto.FLOAT),
        helper.make_node("ReduceMin", ["in_range"], ["in_box"], axes=[2], keepdims=0),
        helper.make_node("ReduceMax", ["in_box"], ["inside"], axes=[1], keepdims=1),
        helper.make_node("Mul", ["inside", "minus_two"], ["drop"]),
        helper.make_node("Add", ["drop", "one"], ["Y"]),
    ]
    graph = helper.make_graph(
        nodes,
        "region",
        [helper.make_tensor_value_info("X", TensorProto.FLOAT, ["batch", boxes.size])],
        [helper.make_tensor_value_info("Y", TensorProto.FLOAT, ["batch", 1])],
        [numpy_helper.from_array(value, name) for name, value in constants.items()],
        doc_string=_MEANING,
    )
    opsets = [helper.make_opsetid("", _OPSET)]
    return helper.make_model(graph, opset_imports=opsets, ir_version=_IR_VERSION, producer_name="jnbf")

"""A barrier as an ONNX model for others to run. Outside its domain, the sign of B means nothing."""

import json

import numpy as np
from onnx import ModelProto, TensorProto, helper, numpy_helper

import jnbf
from jnbf_bridges.formats.networks.onnx.writer import graph_to_onnx

_MOST_RANGES = 6


def domain_warning(barrier: "jnbf.Barrier", problem: jnbf.Problem) -> str:
    """What someone who deploys the barrier must know; empty if its domain is the whole state space."""
    ends = zip(problem.states, *barrier.domain_in(problem), strict=True)
    ranges = [f"{name} in [{low:g}, {high:g}]" for name, low, high in ends if np.isfinite([low, high]).any()]
    if len(ranges) > _MOST_RANGES:
        ranges[_MOST_RANGES:] = ["..."]
    return bool(ranges) * (
        f"barrier.onnx applies only in its domain: {', '.join(ranges)}. Outside that box it can be at most 0 "
        "at unsafe states. To deploy it, use 'jnbf export --monitor', whose model tests the box too."
    )


def barrier_to_onnx(barrier: "jnbf.Barrier", problem: jnbf.Problem) -> ModelProto:
    """B itself, with its domain and the warning wherever a viewer or a runtime shows a model's notes."""
    model = graph_to_onnx(barrier.graph())
    if warning := domain_warning(barrier, problem):
        model.doc_string = model.graph.doc_string = model.graph.output[0].doc_string = warning
        lower, upper = (json.dumps(end.tolist()) for end in barrier.domain_in(problem))
        helper.set_model_props(model, {"warning": warning, "domain_lower": lower, "domain_upper": upper})
    return model


def monitor_to_onnx(barrier: "jnbf.Barrier", problem: jnbf.Problem) -> ModelProto:
    """From states `X` to `inside`: whether each is in the domain, with every output of B at most 0.

    A state in the barrier's box of rest is inside too.
    """
    model = graph_to_onnx(barrier.graph())
    boxes = {"domain": barrier.domain_in(problem)} | ({} if barrier.rest is None else {"rest": barrier.rest})
    constants = {f"{name}_{side}": end for name, box in boxes.items() for side, end in vars(box).items()}
    model.graph.initializer.extend(
        numpy_helper.from_array(np.asarray(value, np.float64), name)
        for name, value in (constants | {"zero": 0.0}).items()
    )
    # Every comparison is false for a NaN, so a NaN is outside.
    nodes = [helper.make_node("LessOrEqual", ["Y", "zero"], ["not_positive"])]
    for name in boxes:
        tests = [f"above_{name}", f"below_{name}", *["not_positive"] * (name == "domain")]
        nodes += [
            helper.make_node("LessOrEqual", [f"{name}_lower", "X"], tests[:1]),
            helper.make_node("LessOrEqual", ["X", f"{name}_upper"], tests[1:2]),
            helper.make_node("Concat", tests, [f"{name}_tests"], axis=1),
            helper.make_node("Cast", [f"{name}_tests"], [f"{name}_passed"], to=TensorProto.INT32),
            helper.make_node("ReduceMin", [f"{name}_passed"], [f"in_{name}"], axes=[1], keepdims=0),
        ]
    nodes += [
        helper.make_node("Max", [f"in_{name}" for name in boxes], ["in_any"]),
        helper.make_node("Cast", ["in_any"], ["inside"], to=TensorProto.BOOL),
    ]
    model.graph.node.extend(nodes)
    model.graph.output[0].CopyFrom(helper.make_tensor_value_info("inside", TensorProto.BOOL, ["batch"]))
    return model

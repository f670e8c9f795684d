from pathlib import Path

import jax
import numpy as np
import onnx
import pytest
from onnx import TensorProto, helper, numpy_helper

from jnbf import InputError
from jnbf_bridges import load_problem, transfer_weights, write_weights

PROBLEM = """states = ["x", "y"]  # A comment.
inputs = ["u", "v"]
next = { x = "x + u", y = "y + v" }
controller = { file = "%s", limits = { u = [-9, 9] } }
initial = { x = [0, 1], y = [0, 1] }
safe = { x = [-2, 2] }
"""
POINTS = np.random.default_rng(1).uniform(-1, 1, (5, 2))


def problem_with_model(folder, alpha=1.0):
    """Equal biases, a symmetric matrix, a transposed one in a Constant node, and a scale."""
    stored = {"scale": [2, 3], "first": [[1, 0.5], [0.5, 2]], "b1": [0, 0], "b2": [0, 0]}
    second = numpy_helper.from_array(np.float32([[0.1, -0.2], [0.3, 0.4]]))
    nodes = [
        helper.make_node("Mul", ["obs", "scale"], ["scaled"]),
        helper.make_node("Gemm", ["scaled", "first", "b1"], ["z"], transB=1, beta=alpha),
        helper.make_node("Tanh", ["z"], ["h"]),
        helper.make_node("Constant", [], ["second"], value=second),
        helper.make_node("Gemm", ["h", "second", "b2"], ["act"]),
    ]
    ports = [[helper.make_tensor_value_info(name, TensorProto.FLOAT, [1, 2])] for name in ("obs", "act")]
    tensors = [helper.make_tensor(k, TensorProto.FLOAT, np.shape(v), np.ravel(v)) for k, v in stored.items()]
    graph = helper.make_graph(nodes, "mine", *ports, tensors)
    model = helper.make_model(graph, ir_version=8, opset_imports=[helper.make_opsetid("", 17)])
    onnx.save(model, folder / "mine.onnx")
    (folder / "loop.toml").write_text(PROBLEM % "mine.onnx")
    return load_problem(folder / "loop.toml"), model


def nudged(weights):
    rng = np.random.default_rng(0)
    return jax.tree.map(lambda array: array + rng.normal(size=array.shape) / 10, weights)


def test_the_model_keeps_its_graph_and_runs_with_the_new_weights(tmp_path):
    runtime = pytest.importorskip("onnxruntime")
    problem, old = problem_with_model(tmp_path)
    weights = nudged(problem.weights)
    written = write_weights(problem, weights)
    content = written.source.models["controller.onnx"].content
    new, session = onnx.load_from_string(content), runtime.InferenceSession(content)

    actions = [session.run(["act"], {"obs": np.float32([point])})[0][0] for point in POINTS]
    assert POINTS + actions == pytest.approx(problem.with_weights(weights).step(POINTS), abs=1e-6)
    assert jax.tree.all(jax.tree.map(lambda a, b: (np.float32(a) == b).all(), weights, written.weights))
    assert [(t.name, t.data_type) for t in new.graph.initializer] == [
        (t.name, t.data_type) for t in old.graph.initializer
    ]
    assert (new.graph.node[:3], new.graph.initializer[0]) == (old.graph.node[:3], old.graph.initializer[0])
    assert "# A comment." in written.source.text
    assert written.source.paths == problem.source.paths
    assert onnx.load(tmp_path / "mine.onnx") == old


def test_weights_that_the_model_computes_are_refused(tmp_path):
    problem, _ = problem_with_model(tmp_path, alpha=0.3)
    with pytest.raises(InputError, match="does not store them"):
        write_weights(problem, nudged(problem.weights))


def test_another_format_becomes_onnx(tmp_path):
    np.savez(tmp_path / "k.npz", W1=[[1, 2], [3, 4], [5, 6.0]], W2=[[1, 0, 2], [0, 1, 1.0]], act="tanh")
    Path(tmp_path, "loop.toml").write_text(PROBLEM % "k.npz")
    problem = load_problem(tmp_path / "loop.toml")
    weights = nudged(problem.weights)
    written = write_weights(problem, weights)
    assert list(written.source.models) == ["controller.onnx"]
    assert written.step(POINTS) == pytest.approx(problem.with_weights(weights).step(POINTS), abs=1e-12)


def layers(*matrices):
    return [{"weight": np.array(each, float), "bias": np.zeros(2)} for each in matrices]


def test_weights_go_back_into_flax_parameters():
    old = layers([[1, 2], [3, 4]], [[5, 6], [7, 8]])
    new = nudged(old)
    dense = [{"kernel": np.float32(each["weight"].T), "bias": np.zeros(2, np.float32)} for each in old]
    moved = transfer_weights({"params": {"b": dense[0], "a": dense[1]}}, old, new)["params"]
    for name, layer in zip("ba", new, strict=True):
        assert moved[name]["kernel"].tolist() == np.float32(layer["weight"].T).tolist()
        assert moved[name]["bias"].tolist() == np.float32(layer["bias"]).tolist()
    with pytest.raises(InputError, match="layer 2 is not among"):
        transfer_weights(dense[0], old, new)


def test_weights_go_back_into_pytorch():
    torch = pytest.importorskip("torch")
    model = torch.nn.Sequential(torch.nn.Linear(2, 2), torch.nn.ReLU(), torch.nn.Linear(2, 2))
    old = layers(model[0].weight.tolist(), model[2].weight.tolist())
    for layer in model[::2]:
        torch.nn.init.zeros_(layer.bias)
    first, second = new = nudged(old)
    model.load_state_dict(transfer_weights(model.state_dict(), old, new))
    wanted = np.maximum(POINTS @ first["weight"].T + first["bias"], 0) @ second["weight"].T + second["bias"]
    assert model(torch.tensor(POINTS).float()).detach().numpy() == pytest.approx(wanted, abs=1e-6)

"""Recurrent layers, several inputs and outputs, and int8 operators, against onnxruntime."""

import warnings

import numpy as np
import onnx
import onnxruntime
import pytest
from onnx import TensorProto, helper, numpy_helper

import jnbf
from jnbf.graph.rounding import in_float32
from jnbf.verify.intervals import enclose_points
from jnbf_bridges import read_onnx

GATES = {"RNN": 1, "GRU": 3, "LSTM": 4}


def built(nodes, inputs, outputs, stored):
    graph = helper.make_graph(
        nodes,
        "test",
        [helper.make_tensor_value_info(name, TensorProto.FLOAT, shape) for name, shape in inputs.items()],
        [helper.make_empty_tensor_value_info(name) for name in outputs],
        [numpy_helper.from_array(np.asarray(array), name) for name, array in stored.items()],
    )
    opsets = [helper.make_opsetid("", 17), helper.make_opsetid("com.microsoft", 1)]
    return helper.make_model(graph, opset_imports=opsets, ir_version=8)


def by_onnxruntime(saved, outputs, points):
    session = onnxruntime.InferenceSession(saved.SerializeToString())
    shapes = {given.name: given.shape for given in session.get_inputs()}
    ends = np.cumsum([np.prod(shape) for shape in shapes.values()])[:-1]

    def run(point):
        parts = zip(shapes.items(), np.split(np.float32(point), ends), strict=True)
        feeds = {name: part.reshape(shape) for (name, shape), part in parts}
        return np.concatenate(session.run(outputs, feeds), axis=None)

    return np.array([run(point) for point in points], float)


def assert_matches(saved, outputs, tolerance=1e-5):
    network = read_onnx(saved, output=outputs)
    points = np.random.default_rng(1).normal(size=(50, network.input_size))
    expected = by_onnxruntime(saved, outputs, points)
    graph = jnbf.trace(network.function, network.input_size)
    np.testing.assert_allclose(graph.evaluate(points), expected, tolerance, tolerance)
    lower, upper = enclose_points(in_float32(network.function, network.input_size), points)
    assert ((lower <= expected) & (expected <= upper)).all()
    assert np.median(upper - lower) < 1e-3


def cell(kind, steps=1, extra=(), bias=True, **attributes):
    ways, rows = 1 + (attributes.get("direction") == "bidirectional"), 3 * GATES[kind]
    memories = ["h", "c"][: 1 + (kind == "LSTM")]
    shapes = {"W": (ways, rows, 2), "R": (ways, rows, 3), "B": (ways, 2 * rows), "P": (ways, 9)}
    rng = np.random.default_rng(0)
    names = ["x", "W", "R", "B" * bias, "", *memories, *extra]
    stored = {name: np.float32(rng.normal(size=shape)) for name, shape in shapes.items() if name in names}
    outputs = ["y", *(f"next_{name}" for name in memories)]
    step = helper.make_node(kind, names, outputs, hidden_size=3, **attributes)
    return built(
        [step], {"x": [steps, 1, 2], **dict.fromkeys(memories, (ways, 1, 3))}, outputs, stored
    ), outputs


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        *((kind, {}) for kind in GATES),
        *((kind, {"steps": 2, "direction": "bidirectional", "bias": False}) for kind in GATES),
        ("GRU", {"linear_before_reset": 1, "steps": 2, "direction": "reverse"}),
        (
            "GRU",
            {"activations": ["HardSigmoid", "Softsign"], "activation_alpha": [0.2], "activation_beta": [0.5]},
        ),
        ("LSTM", {"extra": ["P"]}),
        ("RNN", {"activations": ["Relu"]}),
    ],
)
def test_a_cell_is_read_as_onnxruntime_runs_it(kind, options):
    saved, outputs = cell(kind, **options)
    assert_matches(saved, outputs[::-1])


@pytest.mark.parametrize("kind", ["RNN", "GRU", "LSTM", "GRUCell"])
def test_pytorchs_export_is_read(kind, tmp_path):
    torch = pytest.importorskip("torch")
    is_cell = kind.endswith("Cell")
    layer = getattr(torch.nn, kind)(2, 3, **({} if is_cell else {"num_layers": 2, "batch_first": True}))
    h = torch.zeros((1, 3) if is_cell else (2, 1, 3))
    example = torch.zeros((1, 2) if is_cell else (1, 1, 2)), (h, h + 1) if kind == "LSTM" else h
    with warnings.catch_warnings(action="ignore"):
        torch.onnx.export(layer, example, tmp_path / "cell.onnx", dynamo=False)
    saved = onnx.load(tmp_path / "cell.onnx")
    assert_matches(saved, [value.name for value in saved.graph.output])


def test_a_grus_memory_is_seen_to_stay_in_its_range():
    graph = jnbf.trace(read_onnx(cell("GRU")[0], output="next_h").function, 5)
    found = jnbf.bounds(graph, jnbf.Box([-50, -50, -1, -1, -1], [50, 50, 1, 1, 1]))
    assert np.abs([*found]).max() <= 1


@pytest.mark.parametrize(
    ("options", "cause"),
    [({"clip": 1.0}, "clip"), ({"activations": ["HardSigmoid", "Tanh"]}, "alpha and beta")],
)
def test_what_runtimes_differ_on_is_refused(options, cause):
    with pytest.raises(jnbf.InputError, match=cause):
        read_onnx(cell("GRU", **options)[0], output=0)


@pytest.mark.parametrize("kind", [TensorProto.FLOAT, TensorProto.INT64])
def test_an_input_that_the_output_does_not_read_may_be_left_out(kind):
    nodes = [helper.make_node("Neg", ["x"], ["u"]), helper.make_node("Identity", ["state"], ["same"])]
    saved = built(nodes, {"state": [1], "x": [1, 2]}, ["u", "same"], {})
    saved.graph.input[0].type.tensor_type.elem_type = kind
    assert read_onnx(saved, 2, output="u").function(np.array([1.0, 2.0])).tolist() == [-1, -2]
    if kind == TensorProto.FLOAT:
        assert read_onnx(saved, 3, output="u").function(np.array([1.0, 2.0, 3.0])).tolist() == [-2, -3]
        assert read_onnx(saved, 2, output=["u", "same"]).input_size == 3
    with pytest.raises(jnbf.InputError, match="empty list"):
        read_onnx(saved, output=[])


INT8 = {
    "QGemm": ("q s z K t k C r z", {}),
    "QGemm by column": ("q s z K T ks C r z", {"transB": 1, "alpha": 0.7}),
    "QGemm to reals": ("q s z K t k", {}),
    "QLinearMatMul": ("q s z K t k r z", {}),
    "QLinearAdd": ("q s z row t z r z", {}),
    "QLinearMul": ("q s z q t z r z", {}),
    "QLinearSigmoid": ("q s z t z", {}),
    "QLinearLeakyRelu": ("q s z r z", {"alpha": 0.3}),
    "QLinearConcat": ("r z q s z q t z", {"axis": 1}),
}


@pytest.mark.parametrize("name", INT8)
def test_an_int8_operator_is_read_as_onnxruntime_runs_it(name):
    kind, (inputs, attributes), rng = name.split()[0], INT8[name], np.random.default_rng(0)
    stored = {
        **{key: np.float32(step) for key, step in {"s": 0.02137, "t": 0.00713, "r": 0.03119}.items()},
        "T": np.float32([0.00513, 0.00711, 0.00917]),
        "z": np.int8(-7),
        "k": np.int8(0),
        "ks": np.int8([0, 2, -1]),
        "K": rng.integers(-60, 60, (3, 3), np.int8),
        "row": np.int8([5, -90, 33]),
        "C": np.int32([300, -2000, 17]),
    }
    domain = "" if kind == "QLinearMatMul" else "com.microsoft"
    nodes = [
        helper.make_node("QuantizeLinear", ["x", "s", "z"], ["q"]),
        helper.make_node(kind, inputs.split(), ["y"], domain=domain, **attributes),
    ]
    used = {key: array for key, array in stored.items() if key in ("s", "z", *inputs.split())}
    assert_matches(built(nodes, {"x": [1, 3]}, ["y"], used), ["y"])

import warnings
from contextlib import suppress

import jax
import jax.numpy as jnp
import numpy as np
import onnx
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from onnx import TensorProto, numpy_helper

from jnbf.errors import InputError, UnsupportedOperation
from jnbf.graph import Graph, Node, trace
from jnbf_bridges import read_onnx
from jnbf_bridges.formats.networks.onnx.operators import OPERATORS
from jnbf_bridges.formats.networks.onnx.reader import parse_onnx
from jnbf_bridges.formats.networks.onnx.writer import graph_to_onnx
from tests.formats.onnx_models import B, V, W, after_a_layer, assert_matches_onnxruntime, then
from tests.formats.samples import model, node, point_elsewhere, policy, save_external, values_of

LONG = 2**63 - 1


def positive_then(kind):
    return model([node("Exp", "x", "z"), node(kind, "z")])


MODELS = {
    **{kind: then(kind) for kind in ["Abs", "Atan", "Cos", "Elu", "Exp", "Identity", "LeakyRelu", "Neg"]},
    **{kind: then(kind) for kind in ["HardSigmoid", "Relu", "Sigmoid", "Sin", "Softplus", "Tanh", "Dropout"]},
    **{kind: positive_then(kind) for kind in ["Log", "Sqrt", "Reciprocal"]},
    **{kind: then(kind, "z B") for kind in ["Add", "Div", "Max", "Min", "Mul", "PRelu"]},
    "Tan": model([node("Tanh", "x", "z"), node("Tan", "z")]),
    "constant first": then("Sub", "B z"),
    "product": then("Mul", "z z"),
    "sum of three": then("Sum", "z B z"),
    "leak": then("LeakyRelu", alpha=0.3),
    "steep leak": then("LeakyRelu", alpha=2.0),
    "elu": then("Elu", alpha=0.5),
    "gemm scaled": then("Gemm", "z V B", constants={"V": V}, alpha=0.5, beta=-2.0),
    "gemm transposed": then("Gemm", "V z", constants={"V": V}, transA=1, transB=1),
    "clip inputs": then("Clip", "z lo hi", constants={"lo": -0.5, "hi": 0.25}),
    "clip above": then("Clip", "z _ hi", constants={"hi": 0.25}),
    "clip infinite": then("Clip", "z lo hi", constants={"lo": -np.inf, "hi": 0.25}),
    "clip attributes": then("Clip", opset=10, min=-0.5, max=0.25),
    "clip reversed": then("Clip", "z lo hi", constants={"lo": 1.0, "hi": 0.25}),
    "cube": then("Pow", "z e", constants={"e": 3.0}),
    "integer exponent": then("Pow", "z e", constants={"e": 2}),
    "mixed powers": then("Pow", "z e", constants={"e": [2.0, 3.0, 5.0]}),
    "batch norm": then("BatchNormalization", "z B B B s", constants={"s": B**2}, epsilon=0.5),
    "layer norm": then("LayerNormalization", "z B B", epsilon=0.5),
    "gelu": then("Gelu", opset=20, approximate="tanh"),
    "reduce sum": then("ReduceSum", "z a", constants={"a": [-1]}, keepdims=0),
    "reduce mean": then("ReduceMean", axes=[1]),
    "reduce all": then("ReduceSum"),
    "reduce none": then("ReduceSum", noop_with_empty_axes=1),
    "gather": then("Gather", "z i", constants={"i": [[2, -3], [0, 1]]}, axis=-1),
    "gather one": then("Gather", "z i", constants={"i": 1}, axis=1),
    "slice": then("Slice", "z s e a", constants={"s": [1], "e": [LONG], "a": [1]}),
    "slice back": then("Slice", "z s e a s", constants={"s": [-1], "e": [-LONG], "a": [-1]}),
    "slice attributes": then("Slice", opset=9, starts=[0, 0], ends=[1, -1]),
    "concat": then("Concat", "z x z", axis=-1),
    "expand": then("Expand", "z s", constants={"s": [2, 1]}),
    "cast": then("Cast", to=TensorProto.FLOAT),
    "split": model([node("Split", "x", "a b", axis=1), node("Sub", "b a")]),
    "uneven split": model([node("Split", "x s", "a y", axis=1)], (1, 3), s=[1, 2]),
    "transpose": model([node("Transpose", "x", perm=[0, 2, 1])], ("N", 2, 3)),
    "squeeze": model([node("Unsqueeze", "x a", "z"), node("Squeeze", "z")], a=[0, -1]),
    "old squeeze": model([node("Unsqueeze", "x", "z", axes=[1]), node("Squeeze", "z", axes=[0])], opset=11),
    "rank one, weights on the left": model([node("MatMul", "W x")], [2], W=W),
    "column": model([node("MatMul", "W x")], [2, 1], W=W),
    "no bias": model([node("MatMul", "x W", "z"), node("MatMul", "z V")], W=W.T, V=V),
    "float64": model([node("Gemm", "x W B", "z", transB=1), node("Tanh", "z")], dtype=np.float64, W=W, B=B),
    "linear branch": model(
        [node("MatMul", "x W", "z"), node("Relu", "z", "h"), node("MatMul", "h V", "n"), node("Add", "n z")],
        W=W.T,
        V=V,
    ),
    "dense layers as Conv": model(
        [
            node("Sub", "x mean", "c"),
            node("Conv", "c K B", "z", kernel_shape=[1, 2], pads=[0] * 4, strides=[1, 1], dilations=[1, 1]),
            node("Relu", "z", "h"),
            node("Conv", "h L", "o", group=1, auto_pad="SAME_UPPER"),
            node("Flatten", "o"),
        ],
        [1, 1, 1, 2],
        mean=np.full((1, 1, 1, 2), 0.5),
        K=W.reshape(3, 1, 1, 2),
        L=V.reshape(3, 3, 1, 1),
        B=B,
    ),
    "computed shape": model(
        [
            node("Shape", "x", "shape"),
            node("Constant", "", "zero", value=numpy_helper.from_array(np.array([0]))),
            node("Gather", "shape zero", "batch"),
            node("Mul", "batch two", "twice"),
            node("Div", "twice two", "rows"),
            node("Constant", "", "rest", value_ints=[-1]),
            node("Concat", "rows rest", "target", axis=0),
            node("Reshape", "x target", "flat"),
            node("ConstantOfShape", "rows", "one", value=numpy_helper.from_array(np.float32([1.5]))),
            node("Add", "flat one"),
        ],
        ("N", 1, 2),
        two=2,
    ),
    "reshape keeps an axis": model([node("Reshape", "x s")], (1, 2, 2), s=[0, 0, -1]),
}


@pytest.mark.parametrize("name", MODELS)
def test_matches_onnxruntime(name):
    assert_matches_onnxruntime(MODELS[name])


def test_public_controllers_match_onnxruntime(shared):
    paths = [path for path in (shared / "controllers").glob("*/*.onnx") if not path.name.startswith("acc")]
    assert len(paths) >= 9
    for path in paths:
        assert_matches_onnxruntime(onnx.load(path), scale=3.0)


@pytest.mark.parametrize(
    ("name", "point", "expected"),
    [
        ("overt/acc_controller_3_20.onnx", [30, 1.4, 30.1, 90, 2], [-0.128621]),
        ("nnet/TestNetwork2.onnx", [15299, 0, -3.1, 600, 500], [14.8757, 12.1984, 27.1848, 5.4326, 27.2421]),
    ],
)
def test_known_values(shared, name, point, expected):
    assert values_of(read_onnx(shared / "controllers" / name), point) == pytest.approx(expected, rel=2e-5)


def test_what_pytorch_exports(tmp_path):
    torch = pytest.importorskip("torch", reason="needs the torch extra")
    nn = torch.nn

    class Policy(nn.Module):
        def __init__(self):
            super().__init__()
            layers = [nn.Linear(3, 8), nn.BatchNorm1d(8), nn.LeakyReLU(0.1), nn.Dropout(), nn.Linear(8, 8)]
            self.body = nn.Sequential(*layers, nn.SiLU(), nn.Linear(8, 2, bias=False), nn.Hardtanh(-0.2, 0.2))

        def forward(self, x):
            x = x.view(x.size(0), -1)
            features = torch.cat([x[:, :1].sin(), (x - 0.5) / 2], dim=1)
            return (2 * self.body(features).tanh() + x[:, 1].unsqueeze(-1) ** 2).clamp(min=-0.1)

    torch.manual_seed(0)
    module, points = Policy().eval(), torch.randn(5, 2)
    with warnings.catch_warnings(action="ignore"):
        torch.onnx.export(
            module, points[:1], tmp_path / "m.onnx", dynamo=False, input_names=["x"], dynamic_axes={"x": [0]}
        )
    values = values_of(read_onnx(tmp_path / "m.onnx"), points.numpy())
    np.testing.assert_allclose(values, module(points).detach().numpy(), atol=1e-5)


def test_a_chain_traces_to_its_very_weights():
    nodes = [
        Node.exact("relu", (0,), W, B),
        Node.exact("tanh", (1,), V, B),
        Node.exact("identity", (2,), V, B),
    ]
    graph = trace(read_onnx(graph_to_onnx(Graph(2, tuple(nodes)))).function, 2)
    assert [each.operation for each in graph.nodes] == ["relu", "tanh", "identity"]
    for read, written in zip(jax.tree.leaves(graph), jax.tree.leaves(nodes), strict=True):
        np.testing.assert_array_equal(read, written)


def test_reads_all_that_we_write():
    def function(x):
        smooth = [jnp.sin, jnp.cos, jnp.tan, jnp.arctan, jnp.tanh, jax.nn.sigmoid, jnp.exp, jnp.log, jnp.sqrt]
        limited = jnp.clip(x, np.array([-np.inf, 0.6]), np.array([0.4, np.inf]))
        parts = [jnp.abs(x - 0.5), jax.nn.relu(x - 0.5), limited, 1 / x, x**2, x**3, x**4, x * x[::-1]]
        return jnp.concatenate([*parts, *(each(x) for each in smooth)])

    graph, points = trace(function, 2), np.random.default_rng(0).uniform(0.1, 1, (20, 2))
    np.testing.assert_allclose(
        values_of(read_onnx(graph_to_onnx(graph)), points), graph.evaluate(points), 1e-12
    )


@pytest.mark.parametrize(
    ("step", "opset", "expected"),
    [
        (node("Add", "x c", broadcast=1, axis=1), 6, [9, 9, 19, 19]),
        (node("Add", "x c"), 7, [9, 19, 9, 19]),
        (node("PRelu", "x c"), 6, [-10, -10, -20, -20]),
        (node("PRelu", "x c"), 7, [-10, -20, -10, -20]),
        (node("Softmax", "x"), 12, [0.25] * 4),
        (node("Softmax", "x"), 13, [0.5] * 4),
        (node("Selu", "x"), 5, [1.0507 * 1.6732 * np.expm1(-1)] * 4),
        (node("Selu", "x"), 6, [1.05070102 * 1.67326319 * np.expm1(-1)] * 4),
    ],
)
def test_an_operator_means_what_its_opset_says(step, opset, expected):
    saved = model([step], (1, 2, 2), opset=opset, c=[10.0, 20.0])
    assert values_of(read_onnx(saved), -np.ones(4)) == pytest.approx(expected, rel=1e-6)


def test_gemm_keeps_leading_axes_from_opset_29():
    if onnx.defs.onnx_opset_version() < 29:
        pytest.skip("needs an onnx that defines opset 29")
    nodes = [node("Gemm", "x K", "z"), node("ReduceSum", "z a")]
    saved = model(nodes, (1, 1, 2), opset=29, K=[[1.0, 0], [0, -1]], a=[1])
    assert values_of(read_onnx(saved), [3, 2]).tolist() == [3, -2]


def test_a_misreading_is_caught_by_the_reference_evaluator(monkeypatch):
    monkeypatch.setitem(OPERATORS, "Softsign", lambda x, /: jnp.tanh(x))
    with pytest.raises(InputError, match=r"At the input \[.*reference evaluator gives"):
        read_onnx(then("Softsign"))


def test_a_value_that_sits_on_a_jump_is_no_misreading():
    greedy = after_a_layer(node("ReduceMax", "z", "best"), node("Equal", "z best"))
    assert read_onnx(greedy).output_size == 3


def test_a_model_on_which_runtimes_differ_is_refused():
    """A backward slice from before the start has one entry in onnxruntime, and none in the evaluator."""
    backward = then("Slice", "z s e a t", constants={"s": [-9], "e": [-LONG], "a": [1], "t": [-1]})
    with pytest.raises(InputError, match="reference evaluator"):
        read_onnx(backward)


def test_the_function_runs_under_the_callers_transformations():
    network = read_onnx(policy())
    slopes = jax.jit(jax.vmap(jax.grad(lambda x: network.function(x)[0])))(jnp.ones((1, 2)))
    assert slopes.tolist() == [[-1, -2]]


def with_sparse_weights():
    saved = policy()
    saved.graph.sparse_initializer.add().values.name = "W"
    return saved


def huge_tensor():
    saved = policy()
    saved.graph.initializer[0].dims[:] = [10**6, 10**6]
    return saved


def doubling(name):
    steps = [node("Concat", f"v{k} v{k}", f"v{k + 1}", axis=-1) for k in range(60)]
    return model([node("Identity", name, "v0"), *steps, node("Identity", "v60")], c=[[1.0]])


REFUSALS = {
    "Det node 'y'.*not supported. Write it with": then("Det"),
    "deterministic=True": then("RandomNormalLike"),
    "three axes": then("GRU", "z W W"),
    "opset 99 of ONNX": then("Relu", opset=99),
    "In opset 13 it has no attribute 'axes'": then("Squeeze", opset=13, axes=[0]),
    "In opset 10 it takes at most 1": then("Clip", "z c", opset=10, constants={"c": 0.0}),
    "the batch's own mean": model(
        [node("BatchNormalization", "x c c c c", "y a b d e")], opset=9, c=[1.0, 1]
    ),
    "Before opset 29": model([node("Gemm", "x W")], (1, 2, 2), W=W.T),
    "torch.where": then("NonZero"),
    "com.example.Relu": then("Relu", domain="com.example"),
    "'slope'": then("Relu", slope=0.1),
    "training mode": then("Dropout", "z _ t", constants={"t": True}),
    "cast to INT8 rounds or wraps": then("Cast", to=TensorProto.INT8),
    "cast to FLOAT16 rounds or wraps": then("Cast", to=TensorProto.FLOAT16),
    "INT4 is not supported": then("Cast", opset=21, to=TensorProto.INT4),
    "'c' holds a NaN": then("Max", "z c", constants={"c": np.nan}),
    "'c' holds a NaN or infinite": then("Mul", "z c", constants={"c": np.inf}),
    "'Y' holds a NaN": then("Where", "some z c", constants={"some": [True, False, True], "c": np.nan}),
    "'alpha' holds a NaN": then("LeakyRelu", alpha=np.nan),
    r"shapes \[\[1, 3\], \[2, 3\]\]": then("MatMul", "z c", constants={"c": W.T}),
    "outside an axis": then("Gather", "z i", constants={"i": 3}, axis=1),
    "constant integers": then("Reshape", "z z"),
    "its input 'absent'": then("Add", "z absent"),
    "Nothing before it": model([node("Relu", "z"), node("Relu", "y", "z")]),
    "one name to two values": model([node("Relu", "x"), node("Neg", "x")]),
    "real numbers, not INT64": model([node("Identity", "x")], dtype=np.int64),
    "Sparse tensors": with_sparse_weights(),
    "numbers in one tensor; the limit": huge_tensor(),
    "units in one layer; the limit": doubling("x"),
    "Concat.*the limit": doubling("c"),
    "Expand.*the limit": then("Expand", "z s", constants={"s": [10**9, 10**9, 1]}),
    "inputs; the limit": model([node("Relu", "x")], (1, 10**12)),
    "nodes; the limit": model([node("Relu", "x", f"v{k}") for k in range(5001)]),
}


@pytest.mark.parametrize("cause", REFUSALS)
def test_refusals(cause):
    with pytest.raises(InputError, match=cause):
        read_onnx(REFUSALS[cause])


def test_a_flood_of_empty_nodes_is_refused_before_it_is_built():
    graph_of_one_empty_node = b"\x3a\x02\x0a\x00"
    with pytest.raises(InputError, match="protobuf fields"):
        parse_onnx(graph_of_one_empty_node * 10**6)


def test_an_unsupported_operator_names_the_file(tmp_path):
    onnx.save(then("Det"), tmp_path / "det.onnx")
    with pytest.raises(UnsupportedOperation, match=r"det\.onnx"):
        read_onnx(tmp_path / "det.onnx")


@pytest.fixture
def external(tmp_path):
    (tmp_path / "model").mkdir()
    save_external(policy(), tmp_path / "model" / "net.onnx")
    return tmp_path / "model" / "net.onnx"


def test_external_data_is_embedded(external):
    assert values_of(parse_onnx(read_onnx(external).content), [1, 1]).tolist() == [-3]


def test_missing_and_truncated_external_data(external):
    weights = external.with_name("weights.bin")
    weights.write_bytes(weights.read_bytes()[:-1])
    with pytest.raises(InputError, match=r"weights\.bin.*truncated"):
        read_onnx(external)
    weights.unlink()
    with pytest.raises(InputError, match=r"weights\.bin.*No such file"):
        read_onnx(external)


@pytest.mark.parametrize("route", ["relative", "absolute", "link"])
def test_external_data_stays_within_the_folder(external, tmp_path, route):
    outside = external.with_name("weights.bin").rename(tmp_path / "weights.bin")
    if route == "link":
        external.with_name("weights.bin").symlink_to(outside)
    else:
        point_elsewhere(external, location="../weights.bin" if route == "relative" else str(outside))
    with pytest.raises(InputError, match="outside the folder"):
        read_onnx(external)


def read_or_refuse(content):
    with suppress(InputError):
        network = parse_onnx(content)
        assert values_of(network, np.ones(network.input_size)).shape == (network.output_size,)


@settings(max_examples=400)
@given(st.sampled_from(list(MODELS)), st.data())
def test_damaged_bytes_give_a_network_or_our_error(name, data):
    content = bytearray(MODELS[name].SerializeToString())
    for _ in range(data.draw(st.integers(1, 3))):
        content[data.draw(st.integers(0, len(content) - 1))] = data.draw(st.integers(0, 255))
    read_or_refuse(bytes(content[: data.draw(st.none() | st.integers(0, len(content)))]))


SMALL = st.integers(-3, 3) | st.sampled_from([LONG, -LONG, 10**9])
ATTRIBUTES = st.dictionaries(
    st.sampled_from(["alpha", "axes", "axis", "keepdims", "max", "perm", "shape", "to", "transB", "value"]),
    SMALL | st.floats(width=32) | st.lists(SMALL, min_size=1, max_size=3) | st.just("text"),
    max_size=1,
)
NODES = st.tuples(
    st.sampled_from(sorted(OPERATORS)),
    st.lists(st.sampled_from(["x", "last", "last", "W", "c", "i", "_"]), max_size=3),
    ATTRIBUTES,
)


@settings(max_examples=400)
@given(st.lists(NODES, min_size=1, max_size=2), st.lists(SMALL, max_size=2), st.floats(width=32))
def test_random_graphs_give_a_network_or_our_error(steps, indices, number):
    names = ["x", *(f"v{k}" for k in range(len(steps) - 1)), "y"]
    nodes = [
        node(kind, " ".join(inputs).replace("last", names[k]), names[k + 1], **attributes)
        for k, (kind, inputs, attributes) in enumerate(steps)
    ]
    read_or_refuse(model(nodes, W=W.T, c=number, i=np.array(indices, np.int64)).SerializeToString())

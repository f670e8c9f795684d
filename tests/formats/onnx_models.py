"""Small ONNX models in the forms that exporters write, and onnxruntime as their oracle."""

import numpy as np
import onnxruntime
from onnx import TensorProto, helper

from jnbf_bridges import read_onnx
from tests.formats.samples import model, node, values_of

_generator = np.random.default_rng(0)
W, V, B = (_generator.normal(size=shape) for shape in [(3, 2), (3, 3), 3])
FLOAT, INT32, INT64 = TensorProto.FLOAT, TensorProto.INT32, TensorProto.INT64


def after_a_layer(*nodes, opset=17, **constants):
    """These nodes, after a layer z of shape [1, 3]. The output's type is left to inference."""
    saved = model([node("Gemm", "x W B", "z", transB=1), *nodes], opset=opset, W=W, B=B, **constants)
    saved.graph.output[0].ClearField("type")
    if any(each.domain == "ai.onnx.ml" for each in nodes):
        saved.opset_import.append(helper.make_opsetid("ai.onnx.ml", 3))
    return saved


def then(kind, inputs="z", *, opset=17, constants=None, **attributes):
    """One operator, after that layer."""
    return after_a_layer(node(kind, inputs, **attributes), opset=opset, **(constants or {}))


def ml(kind, inputs="z", outputs="y", **attributes):
    return node(kind, inputs, outputs, domain="ai.onnx.ml", **attributes)


def branch(step):
    return helper.make_graph([step], "branch", [], [helper.make_empty_tensor_value_info(step.output[0])])


def with_a_function():
    body = [node("Mul", "a a", "square"), node("LeakyRelu", "a", "leaky"), node("Sub", "leaky square", "b")]
    body[1].attribute.append(helper.make_attribute_ref("alpha", 1))
    saved = after_a_layer(node("Block", "z", domain="own", alpha=0.3))
    opsets = list(saved.opset_import)
    saved.functions.append(helper.make_function("own", "Block", ["a"], ["b"], body, opsets, ["alpha"]))
    saved.opset_import.append(helper.make_opsetid("own", 1))
    return saved


def assert_matches_onnxruntime(saved, scale=1.0):
    """On the first output, through the traced graph."""
    options = onnxruntime.SessionOptions()
    options.log_severity_level = 3
    session = onnxruntime.InferenceSession(saved.SerializeToString(), options)
    generator, feeds = np.random.default_rng(1), {}
    for given in session.get_inputs():
        shape = [size if isinstance(size, int) else 1 for size in given.shape]
        dtype = np.float64 if "double" in given.type else np.float32
        feeds[given.name] = (scale * generator.normal(size=(16, *shape))).astype(dtype)
    results = [session.run(None, {name: rows[k] for name, rows in feeds.items()})[0] for k in range(16)]
    expected = [list(each[0].values()) if isinstance(each, list) else each.ravel() for each in results]
    network = read_onnx(saved, output=0)
    assert network.output_size == len(expected[0])
    points = np.hstack([rows.reshape(16, -1) for rows in feeds.values()])
    tolerance = 1e-12 if points.dtype == np.float64 else 1e-4
    np.testing.assert_allclose(values_of(network, points), np.array(expected, float), tolerance, tolerance)


BEST = node("ArgMax", "z", "best", axis=1)
WHOLE = [node("Mul", "z five", "large"), node("Cast", "large", "whole", to=INT64)]
ABOVE = node("Greater", "z B", "above")
CLASSES = {"coefficients": V.ravel(), "intercepts": B, "classlabels_ints": [7, -1, 4]}

POLICIES = {
    **{kind: then(kind, opset=20) for kind in ["Erf", "Gelu", "Mish", "Selu", "HardSwish", "LogSoftmax"]},
    **{kind: then(kind) for kind in ["Ceil", "Floor", "Round", "Sign", "Hardmax", "Softmax"]},
    "discrete action": after_a_layer(BEST, node("Reshape", "best s"), s=[-1]),
    "likeliest action": after_a_layer(
        node("Softmax", "z", "p"), node("Identity", "p", "q"), node("ArgMax", "q", axis=1)
    ),
    "softmax on another axis": after_a_layer(
        node("Mul", "z V", "m"), node("Softmax", "m", "p", axis=0), node("ArgMax", "p", axis=1), V=V
    ),
    "table of actions": after_a_layer(BEST, node("Gather", "V best"), V=V),
    "value of the best action": after_a_layer(BEST, node("GatherElements", "z best", axis=1)),
    "index from the end": after_a_layer(BEST, node("Sub", "best two", "k"), node("Gather", "B k"), two=2),
    "one hot": after_a_layer(BEST, node("OneHot", "best three ends"), three=3, ends=[-1.0, 2.0]),
    "is the second best": after_a_layer(BEST, node("Equal", "best one"), one=1),
    "index at least": after_a_layer(BEST, node("GreaterOrEqual", "best one"), one=1),
    "index below": after_a_layer(BEST, node("Less", "best one"), one=1),
    "narrowed index": after_a_layer(BEST, node("Cast", "best", "k", to=INT32), node("CastLike", "k z")),
    "truncation": after_a_layer(*WHOLE, node("Cast", "whole", to=FLOAT), five=5.0),
    "whole quotient": after_a_layer(*WHOLE, node("Div", "whole n"), five=5.0, n=[2, -2, 3]),
    "whole modulus": after_a_layer(*WHOLE, node("Mod", "whole n"), five=5.0, n=[2, -2, 3]),
    "whole remainder": after_a_layer(*WHOLE, node("Mod", "whole n", fmod=1), five=5.0, n=[2, -2, 3]),
    "wrapped angle": then("Mod", "z turn", constants={"turn": 0.7}, fmod=1),
    "dead band": after_a_layer(
        node("Abs", "z", "size"), node("Less", "size c", "small"), node("Where", "small c z"), c=0.5
    ),
    "logic": after_a_layer(
        ABOVE,
        node("LessOrEqual", "z c", "below"),
        node("Not", "below", "high"),
        node("Xor", "above below", "one"),
        node("And", "above high", "both"),
        node("Or", "one both", "either"),
        node("Equal", "either above"),
        c=0.25,
    ),
    "mask": after_a_layer(ABOVE, node("Cast", "above", "mask", to=FLOAT), node("Mul", "mask z")),
    "is finite": after_a_layer(node("IsInf", "z", "a"), node("IsNaN", "z", "b"), node("Or", "a b")),
    "softplus with a threshold": after_a_layer(
        node("Softplus", "z", "s"), node("Greater", "z t", "large"), node("Where", "large z s"), t=1.0
    ),
    "NaN that is never chosen": then("Where", "yes z nan", constants={"yes": True, "nan": np.nan}),
    "quantiser": after_a_layer(
        node("QuantizeLinear", "z step zero", "q"),
        node("DequantizeLinear", "q step zero"),
        step=0.01,
        zero=np.int8(3),
    ),
    "integer product": after_a_layer(
        node("QuantizeLinear", "z step zero", "q"),
        node("MatMulInteger", "q K zero"),
        step=0.03,
        zero=np.int8(3),
        K=(20 * V).astype(np.int8),
    ),
    "two largest": after_a_layer(node("TopK", "z k", "values y"), k=[2]),
    "branch": after_a_layer(
        node("ReduceSum", "z", "sum"),
        node("Greater", "sum c", "test"),
        node(
            "If", "test", then_branch=branch(node("Sin", "z", "a")), else_branch=branch(node("Abs", "z", "b"))
        ),
        c=0.0,
    ),
    "decision on constants in float32": after_a_layer(
        node("Div", "one tenth", "ratio"),
        node("Floor", "ratio", "count"),
        node("Mul", "z count"),
        one=1.0,
        tenth=0.1,
    ),
    "weights rounded to half precision": after_a_layer(
        node("Cast", "c", "half", to=TensorProto.FLOAT16),
        node("Cast", "half", "single", to=FLOAT),
        node("Mul", "z single"),
        c=2049.0,
    ),
    "assignment to a slice": after_a_layer(
        node("ReduceMax", "z", "top", axes=[1]), node("ScatterND", "z at top"), at=[[[0, 1]]]
    ),
    "norm": after_a_layer(node("ReduceL2", "z axis", "norm"), node("Div", "z norm"), opset=18, axis=[1]),
    "function": with_a_function(),
    "scaler": after_a_layer(ml("Scaler", offset=B, scale=[0.5, 4.0, -1.0])),
    "normaliser": after_a_layer(ml("Normalizer", norm="L1")),
    "imputer": after_a_layer(ml("Imputer", imputed_value_floats=B, replaced_value_float=np.nan)),
    "regressor": after_a_layer(ml("LinearRegressor", coefficients=V.ravel(), intercepts=B, targets=3)),
    "classifier": after_a_layer(ml("LinearClassifier", outputs="y scores", **CLASSES)),
    "probabilities": after_a_layer(
        ml("LinearClassifier", outputs="label scores", post_transform="SOFTMAX", **CLASSES),
        ml("ZipMap", "scores", classlabels_int64s=[1, 2, 3]),
    ),
    "labels": after_a_layer(BEST, ml("ArrayFeatureExtractor", "labels best"), labels=np.int32([7, -1, 4])),
}

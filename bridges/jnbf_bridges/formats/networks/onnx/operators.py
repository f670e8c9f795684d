"""Every ONNX operator that is read, the groups that the reader treats alike, and advice on the others."""

from collections.abc import Callable
from typing import Any

from jnbf_bridges.formats.networks.onnx.activations import ACTIVATION_OPERATORS
from jnbf_bridges.formats.networks.onnx.arithmetic import ARITHMETIC_OPERATORS
from jnbf_bridges.formats.networks.onnx.indexing import INDEXING_OPERATORS
from jnbf_bridges.formats.networks.onnx.layers import LAYER_OPERATORS
from jnbf_bridges.formats.networks.onnx.layout import LAYOUT_OPERATORS
from jnbf_bridges.formats.networks.onnx.ml import ML_OPERATORS
from jnbf_bridges.formats.networks.onnx.quantized import QUANTIZED_OPERATORS
from jnbf_bridges.formats.networks.onnx.recurrent import RECURRENT_OPERATORS
from jnbf_bridges.formats.networks.onnx.switches import SWITCH_OPERATORS
from jnbf_bridges.formats.networks.onnx.windows import WINDOW_OPERATORS

ML_DOMAIN, RUNTIME_DOMAIN = "ai.onnx.ml", "com.microsoft"

_ON_REALS = (
    ACTIVATION_OPERATORS | ARITHMETIC_OPERATORS | LAYER_OPERATORS | WINDOW_OPERATORS | RECURRENT_OPERATORS
)

OPERATORS: dict[str, Callable[..., Any]] = (
    _ON_REALS | INDEXING_OPERATORS | LAYOUT_OPERATORS | SWITCH_OPERATORS | QUANTIZED_OPERATORS | ML_OPERATORS
)
"""By name. `If` and a model's own functions hold graphs, so the interpreter runs those."""


def _names(text: str) -> frozenset[str]:
    return frozenset(text.split())


MOVES = frozenset(LAYOUT_OPERATORS | INDEXING_OPERATORS) | _names("ArrayFeatureExtractor Cast CastLike")
"""They do no arithmetic, so they may pass on any number."""

RESHAPES = _names("Cast Expand Flatten Identity Reshape Slice Squeeze Tile Transpose Unsqueeze")
"""Each entry of an integer result is one of the first input's."""

SATURATIONS = _names("Clip Max Min Equal Greater GreaterOrEqual Less LessOrEqual")
"""An infinite constant means something to these."""

DECISIONS = _names("Ceil Floor Hardmax Mod Range Round Shrink Sign ThresholdedRelu TopK Binarizer")
"""With those that give integers or booleans, the operators whose result may jump."""

ONLY_ON_REALS = frozenset(_ON_REALS | ML_OPERATORS) - _names(
    "Abs Add ArrayFeatureExtractor Clip CumProd CumSum Div Einsum MatMul Max MaxPool Min Mod Mul Neg Pow "
    "ReduceL1 ReduceMax ReduceMin ReduceProd ReduceSum ReduceSumSquare Relu Sign Sub Sum"
)
"""On integers these would round, in ways that runtimes do not agree on."""

DENSE_CHAIN = _names(
    "Add Clip Concat Constant Conv Div Flatten Gemm Identity MatMul Mul Relu Reshape Sigmoid Sub Tanh"
)
"""What exporters write for dense layers with a scaling and a saturation."""

_INSTEAD = {
    "Bernoulli Multinomial RandomNormal RandomNormalLike RandomUniform RandomUniformLike": (
        "It draws random numbers. Export the deterministic policy (deterministic=True), choose an output "
        "that needs none, or model the noise as a disturbance."
    ),
    "BitCast Bitcast": (
        "If keras.ops.argmax wrote it, export the scores, and write argmax(q0, q1, ...) in the problem."
    ),
    "Loop Scan": "Unroll the loop before the export.",
    "DynamicQuantizeLinear": "Quantise the model statically, with fixed scales, or export it in float32.",
    "ConcatFromSequence SequenceAt SequenceConstruct SequenceEmpty SequenceInsert SplitToSequence": (
        "Write the list with slices and torch.cat."
    ),
    "SVMClassifier SVMRegressor TreeEnsemble TreeEnsembleClassifier TreeEnsembleRegressor": (
        "Of scikit-learn's models, networks and linear models are read. Write another as a JAX function."
    ),
}


def instead_of(kind: str) -> str:
    """What to write in place of an operator that is not read."""
    known = (advice for kinds, advice in _INSTEAD.items() if kind in kinds.split())
    return next(known, "Write it with the operators in docs/networks.md, or give the controller in JAX.")

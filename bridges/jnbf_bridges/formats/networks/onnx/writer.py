"""A graph as a float64 ONNX model, in spellings that both onnxruntime and α,β-CROWN read."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from onnx import ModelProto, NodeProto, TensorProto, helper, numpy_helper, parser

from jnbf import Condition, UnsupportedOperation
from jnbf.graph import OPERATIONS, Graph, Node
from jnbf.graph.fusion import without_idle_units
from jnbf.precision import as_float64

OPSET = 17
IR_VERSION = 8

_FLOAT64_ATAN = f"""
<domain: "jnbf", opset_import: ["" : {OPSET}]>
Atan (x) => (y) {{
    single = Cast <to = {TensorProto.FLOAT}> (x)
    rough = Atan (single)
    angle = Cast <to = {TensorProto.DOUBLE}> (rough)
    sine = Sin (angle)
    cosine = Cos (angle)
    x_cosine = Mul (x, cosine)
    x_sine = Mul (x, sine)
    across = Sub (x_cosine, sine)
    along = Add (x_sine, cosine)
    correction = Div (across, along)
    y = Add (angle, correction)
}}
"""
"""The float32 angle plus the tangent of its error. Over the reals that error is 0, so this is Atan."""


_FLOAT32_ERF = f"""
<domain: "jnbf", opset_import: ["" : {OPSET}]>
Erf (x) => (y) {{
    single = Cast <to = {TensorProto.FLOAT}> (x)
    rough = Erf (single)
    y = Cast <to = {TensorProto.DOUBLE}> (rough)
}}
"""
_LOCAL_FUNCTIONS = {"Atan": _FLOAT64_ATAN, "Erf": _FLOAT32_ERF}


def graph_to_onnx(graph: Graph) -> ModelProto:
    """A graph as ONNX, with exactly the stored weights. Layers become `Gemm` and activations.

    Args:
        graph: The function.

    Returns:
        A float64 model from `X`, `[batch, inputs]`, to `Y`, `[batch, outputs]`.
    """
    return _Writer(graph).model()


def condition_to_onnx(condition: Condition) -> ModelProto:
    """The model of a condition that is exported, and that the outside verifiers read.

    Args:
        condition: The claim.

    Returns:
        A model whose outputs are the condition's values and then its guards.

    Raises:
        UnsupportedOperation: The condition allows for float32 rounding, or switches at a place that float64
            weights cannot state exactly.
    """
    model = _PortableWriter(_exported_graph(condition)).model()
    # onnxruntime has no float64 Atan or Erf, and α,β-CROWN cannot bound through casts. Given a local function
    # of the same name, the first runs its body and the second goes by its name.
    local = [node for node in model.graph.node if node.op_type in _LOCAL_FUNCTIONS]
    for node in local:
        node.domain = "jnbf"
    for name in sorted({node.op_type for node in local}):
        model.functions.append(parser.parse_function(_LOCAL_FUNCTIONS[name]))
    if local:
        model.opset_import.append(helper.make_opsetid("jnbf", 1))
    return model


def _exported_graph(condition: Condition) -> Graph:
    """A rounded weight changes a continuous function a little, but moves a switch and so changes it a lot."""
    if any(_allows_for_float32(node) for node in condition.graph.nodes):
        raise UnsupportedOperation(
            f"The condition {condition.name} cannot be exported: ONNX has no place for an allowance for "
            "float32 rounding, or for weights that are as uncertain. Use the native verifier."
        )
    if not _rounded_switches(condition.pruned):
        return condition.pruned
    graph = without_idle_units(as_float64(condition.graph))
    if moved := _rounded_switches(graph):
        raise UnsupportedOperation(
            f"The condition {condition.name} cannot be exported exactly: it uses {operation_names(moved)} "
            "on a quantity whose coefficients are not float64 numbers. Use the native verifier."
        )
    return graph


def _allows_for_float32(node: Node) -> bool:
    sizes = abs(node.weights)
    return bool(((node.weight_error > 2.0**-25 * sizes) & (sizes > 1e-9)).any())


def _rounded_switches(graph: Graph) -> set[str]:
    """The operations that jump, and whose arguments depend on a rounded coefficient."""
    is_rounded, names = [np.zeros(graph.input_size, bool)], set()
    for node in graph.nodes:
        operation, operands = (
            OPERATIONS[node.operation],
            np.concatenate([is_rounded[i] for i in node.sources]),
        )
        rows = node.weight_error.any(axis=1) | (node.bias_error != 0) | node.weights[:, operands].any(axis=1)
        is_rounded.append(rows.reshape(operation.arity, -1).any(axis=0))
        if operation.jumps and rows.any():
            names.add(node.operation)
    return names


def operation_names(operations: Iterable[str]) -> str:
    """Operations for a message, in the words of someone who wrote them."""
    words = {"step": "step (a comparison, select or argmax)", "real_power": "a fractional power"}
    return ", ".join(words.get(name, name) for name in sorted(operations))


class _Writer:
    """Collects ONNX nodes. Each method returns the name of the tensor that it computes."""

    def __init__(self, graph: Graph) -> None:
        self.graph, self.sizes = graph, graph.sizes
        self.values = ["X"]
        self.nodes: list[NodeProto] = []
        self.constants: list[TensorProto] = []

    def model(self) -> ModelProto:
        for node in self.graph.nodes:
            self.values.append(self.write(node))
        self.nodes[-1].output[0] = "Y"
        inputs, outputs = (
            [helper.make_tensor_value_info(name, TensorProto.DOUBLE, ["batch", size])]
            for name, size in (("X", self.sizes[0]), ("Y", self.sizes[-1]))
        )
        body = helper.make_graph(self.nodes, "jnbf", inputs, outputs, self.constants)
        opsets = [helper.make_opsetid("", OPSET)]
        return helper.make_model(body, producer_name="jnbf", ir_version=IR_VERSION, opset_imports=opsets)

    def write(self, node: Node) -> str:
        match node.operation:
            case "identity":
                return self._argument(node)
            case "product":
                first, second = slice(node.size), slice(node.size, None)
                return self._emit("Mul", self._argument(node, first), self._argument(node, second))
            case "mix":
                z, a, b = (self._argument(node, rows) for rows in np.arange(3 * node.size).reshape(3, -1))
                return self._emit("Add", a, self._emit("Mul", z, self._emit("Sub", b, a)))
            case "square":
                return self._emit("Pow", self._argument(node), self._constant(2.0))
            case "power" | "real_power":
                (exponents,) = node.parameters
                return self._by_kind(
                    node, exponents, lambda z, rows: self._emit("Pow", z, self._constant(exponents[rows[0]]))
                )
            case "clip":
                lower, upper = node.parameters
                kinds = (lower != -np.inf) + 2 * (upper != np.inf)
                return self._by_kind(node, kinds, lambda z, rows: self._clip(z, lower[rows], upper[rows]))
            case "step":
                return self._emit("Relu", self._emit("Sign", self._argument(node)))
            case "tan":
                # onnxruntime has no float64 Tan.
                angle = self._argument(node)
                return self._emit("Div", self._emit("Sin", angle), self._emit("Cos", angle))
        operator = OPERATIONS[node.operation].onnx
        assert operator is not None, f"'{node.operation}' needs a spelling of its own"
        return self._emit(operator, self._argument(node))

    def _argument(self, node: Node, rows: slice | np.ndarray = slice(None)) -> str:
        """One `Gemm` a source, because α,β-CROWN cannot read a `Concat` that holds the input."""
        ends = np.cumsum([self.sizes[source] for source in node.sources])
        blocks = np.split(np.asarray(node.weights)[rows], ends[:-1], axis=1)
        terms = [(self.values[source], block) for source, block in zip(node.sources, blocks, strict=True)]
        return self._sum(terms, np.asarray(node.bias)[rows])

    def _sum(self, terms: list[tuple[str, np.ndarray]], bias: np.ndarray) -> str:
        total = None
        for value, matrix in terms:
            offset = bias if total is None else np.zeros_like(bias)
            term = self._emit("Gemm", value, self._constant(matrix), self._constant(offset), transB=1)
            total = term if total is None else self._emit("Add", total, term)
        assert total is not None
        return total

    def _by_kind(self, node: Node, kinds: np.ndarray, spell: Callable[[str, np.ndarray], str]) -> str:
        """Spell each kind of unit apart, then put the units back in order, which rounds nothing."""
        groups = [np.flatnonzero(kinds == kind) for kind in np.unique(kinds)]
        terms = [(spell(self._argument(node, rows), rows), np.eye(node.size)[:, rows]) for rows in groups]
        return terms[0][0] if len(terms) == 1 else self._sum(terms, np.zeros(node.size))

    def _clip(self, value: str, lower: np.ndarray, upper: np.ndarray) -> str:
        """`Clip` takes only scalar limits, and an infinite limit makes α,β-CROWN's bounds NaN."""
        for operator, limits, absent in (("Max", lower, -np.inf), ("Min", upper, np.inf)):
            if (limits != absent).all():
                value = self._emit(operator, value, self._constant(limits))
        return value

    def _emit(self, operator: str, *inputs: str, **attributes: Any) -> str:
        name = f"{operator.lower()}_{len(self.nodes)}"
        self.nodes.append(helper.make_node(operator, inputs, [name], name=name, **attributes))
        return name

    def _constant(self, numbers: np.ndarray | float) -> str:
        name = f"constant_{len(self.constants)}"
        self.constants.append(numpy_helper.from_array(np.asarray(numbers, np.float64), name))
        return name


class _PortableWriter(_Writer):
    """Neither onnxruntime in float64 nor α,β-CROWN has an arcsine, so it is written by its half angle."""

    def write(self, node: Node) -> str:
        if node.operation not in ("asin", "acos"):
            return super().write(node)
        sine, ones, identity = self._argument(node), np.ones(node.size), np.eye(node.size)
        square = self._emit("Pow", sine, self._constant(2.0))
        cosine = self._emit("Sqrt", self._sum([(square, -identity)], ones))
        half = self._emit("Atan", self._emit("Div", sine, self._sum([(cosine, identity)], ones)))
        factor, offset = (2, 0) if node.operation == "asin" else (-2, np.pi / 2)
        return self._sum([(half, factor * identity)], offset * ones)

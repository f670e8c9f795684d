"""A network's graph as a function of its weights.

The tracer folds weights into the constants around them. So the network is cut at each dense layer or
convolution, the pieces between the cuts are traced, and the layers go back in as nodes of their own.
"""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import count
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal

from jnbf.errors import InputError
from jnbf.graph import Graph, GraphBuilder, Node, trace
from jnbf.graph.jaxprs.interpreter import CALLS
from jnbf.graph.jaxprs.staging import stage
from jnbf.graph.operations import Numbers
from jnbf.precision import float64, is_traced

Weights = list[dict[str, Numbers]]
"""For each layer in the order of use, its `weight` and, if it has one, its `bias`."""

_PRODUCTS = {"dot_general", "conv_general_dilated"}
_RESHAPES = {"reshape", "squeeze", "broadcast_in_dim", "convert_element_type"}


class _Layer(NamedTuple):
    """One use of `weights[number]`. An index is 1 + a position in the flattened array, or 0 for no entry."""

    number: int
    weight_index: np.ndarray
    bias_index: np.ndarray
    constants: dict[str, tuple[Any, ...]]
    """Where the program has the weight and the bias, and in which shape and type."""


@dataclass(frozen=True, eq=False)
class CutNetwork:
    """Cut 0 is the network's input, and cut k + 1 the output of layer k."""

    weights: Weights
    layers: list[_Layer]
    pieces: list[tuple[list[int], Graph]]
    """For each layer's input and last for the output, the cuts that it reads, and its graph of those."""
    program: "_Program | None"

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"program": None}  # A jaxpr cannot be pickled.

    @classmethod
    def of(cls, function: Callable[[jax.Array], Any], size: int) -> "CutNetwork":
        """A layer is a product with a constant array, and any constant that is then added."""
        with float64():
            program = _Program(function, size)
            values = {slot: np.array(value) for slot, value in program.run({0: np.zeros(size)}).items()}
            weights: dict[Any, tuple[int, dict[str, Numbers]]] = {}
            layers, inputs, cuts = [], [], [0]
            for step in program.steps:
                if step.name not in _PRODUCTS or len(constant := set(step.inputs) - program.varying) != 1:
                    continue
                (weight,), (operand,) = constant, set(step.inputs) - constant
                bias, result = program.bias_after(step.outputs[0])
                arrays = {"weight": values[weight].astype(np.float64)}
                bias_index = np.zeros(values[result].size, int)
                if bias is not None:
                    arrays["bias"] = np.atleast_1d(values[bias].squeeze()).astype(np.float64)
                    bias_index = np.broadcast_to(_numbered(values[bias]), values[result].shape).ravel()
                # A layer that is used twice has one set of weights.
                key = tuple((array.shape, array.tobytes()) for array in arrays.values())
                number, _ = weights.setdefault(key, (len(weights), arrays))
                slots = [("weight", weight)] + ([] if bias is None else [("bias", bias)])
                constants = {name: (slot, values[slot].shape, values[slot].dtype) for name, slot in slots}
                layers.append(_Layer(number, _weight_index(step, weight, values), bias_index, constants))
                inputs.append(operand)
                cuts.append(result)
            pieces = [program.piece(slot, cuts, values) for slot in (*inputs, program.output)]
        return cls([arrays for _, arrays in weights.values()], layers, pieces, program)

    def checked(self, weights: Any) -> Weights:
        """Weights of this network's shapes: traced, or else finite copies in float64."""
        shapes = jax.tree.map(np.shape, self.weights)
        if jax.tree.map(np.shape, weights) != shapes:
            raise InputError(
                f"The weights must have the structure and the shapes of `problem.weights`: {shapes}."
            )
        if is_traced(weights):
            return jax.tree.map(partial(jnp.asarray, dtype=float), weights)
        weights = jax.tree.map(partial(np.array, dtype=np.float64), weights)
        if not all(np.isfinite(array).all() for array in jax.tree.leaves(weights)):
            raise InputError("A weight is NaN or infinite.")
        return weights

    def function(self, weights: Weights) -> Callable[[jax.Array], Any]:
        """The user's own sequence of operations, on which the bound on float32 rounding depends."""
        if (program := self.program) is None:
            raise InputError("A pickled problem in float32 cannot take other weights. Make or load it again.")
        given = {
            slot: weights[layer.number][name].reshape(shape).astype(kind)
            for layer in self.layers
            for name, (slot, shape, kind) in layer.constants.items()
        }
        return lambda x: program.run(given | {0: x})[program.output]

    def graph(self, weights: Weights) -> Graph:
        """With these weights, which may be traced. They are only copied, so nothing is rounded."""
        xp = jnp if is_traced(weights) else np
        builder, cuts, sizes = GraphBuilder(self.pieces[0][1].input_size), [0], [self.pieces[0][1].input_size]

        def piece(reads: list[int], graph: Graph) -> int:
            places = np.hsplit(np.eye(graph.input_size), np.cumsum([sizes[k] for k in reads])[:-1])
            joined = dict(zip((cuts[k] for k in reads), places, strict=True))
            return builder.apply(graph, cuts[reads[0]] if len(reads) == 1 else builder.linear(joined))

        for (number, *indices, _), before in zip(self.layers, self.pieces, strict=False):
            arrays = weights[number]["weight"], weights[number].get("bias", np.zeros(0))
            matrix, bias = (xp.append(0.0, a)[index] for a, index in zip(arrays, indices, strict=True))
            errors = np.zeros(matrix.shape), np.zeros(bias.shape)
            cuts.append(builder.add(Node("identity", (piece(*before),), matrix, bias, *errors)))
            sizes.append(len(bias))
        piece(*self.pieces[-1])
        return builder.build()


class _Step(NamedTuple):
    """An equation, whose operands and results are numbered slots."""

    equation: Any
    inputs: list[int]
    outputs: list[int]

    @property
    def name(self) -> str:
        return str(self.equation.primitive.name)

    def apply(self, operands: Sequence[Any]) -> list[Any]:
        primitive = self.equation.primitive
        if self.name in CALLS:
            closed = self.equation.params[CALLS[self.name]]
            if self.name not in ("jit", "pjit"):  # The tracer knows some library functions by their `jit`.
                jaxpr, constants = getattr(closed, "jaxpr", closed), getattr(closed, "consts", ())
                return list(jax.core.eval_jaxpr(jaxpr, constants, *operands))
        results = primitive.bind(*operands, **self.equation.params)
        return list(results) if primitive.multiple_results else [results]


class _Program:
    """A jaxpr as one list of steps, with the calls that hold layers inlined. Slot 0 is the input."""

    def __init__(self, function: Callable[[jax.Array], Any], size: int) -> None:
        self.steps: list[_Step] = []
        self._constants: dict[int, Any] = {}
        self._slots = count(1)
        (self.output,) = self._inline(stage(function, size), [0])
        self.varying = {0}
        for step in self.steps:
            self.varying.update(() if self.varying.isdisjoint(step.inputs) else step.outputs)
        self._uses = Counter([self.output, *(slot for step in self.steps for slot in step.inputs)])
        self._readers = {slot: step for step in self.steps for slot in step.inputs}

    def _inline(self, closed: Any, arguments: list[int]) -> list[int]:
        jaxpr = getattr(closed, "jaxpr", closed)
        slots = dict(zip(jaxpr.invars, arguments, strict=True))
        slots.update(zip(jaxpr.constvars, map(self._constant, getattr(closed, "consts", ())), strict=True))

        def read(atoms: Sequence[Any]) -> list[int]:
            return [self._constant(atom.val) if isinstance(atom, Literal) else slots[atom] for atom in atoms]

        for equation in jaxpr.eqns:
            if _holds_product(equation) and equation.primitive.name in CALLS:
                outputs = self._inline(equation.params[CALLS[equation.primitive.name]], read(equation.invars))
            else:
                outputs = [next(self._slots) for _ in equation.outvars]
                self.steps.append(_Step(equation, read(equation.invars), outputs))
            slots.update(zip(equation.outvars, outputs, strict=True))
        return read(jaxpr.outvars)

    def _constant(self, value: Any) -> int:
        self._constants[slot := next(self._slots)] = value
        return slot

    def run(self, given: Mapping[int, Any]) -> dict[int, Any]:
        """Every value that follows from the given ones, which stand in for those that would be computed."""
        values = self._constants | dict(given)
        for step in self.steps:
            if not step.equation.effects and all(slot in values for slot in step.inputs):
                results = step.apply([values[slot] for slot in step.inputs])
                values = dict(zip(step.outputs, results, strict=True)) | values
        return values

    def bias_after(self, product: int) -> tuple[int | None, int]:
        """The constant that is added to a product, if any, and the slot of the layer's output."""
        slot = product
        while self._uses[slot] == 1 and (step := self._readers.get(slot)):
            before, after = step.equation.invars[step.inputs.index(slot)].aval, step.equation.outvars[0].aval
            if before.size != after.size or not jnp.issubdtype(after.dtype, jnp.floating):
                break
            if step.name == "add" and (constant := set(step.inputs) - self.varying):
                return constant.pop(), step.outputs[0]
            if step.name not in _RESHAPES or (step.name == "reshape" and step.equation.params["dimensions"]):
                break
            slot = step.outputs[0]
        return None, product

    def piece(self, slot: int, cuts: list[int], values: Mapping[int, np.ndarray]) -> tuple[list[int], Graph]:
        """The cuts on which a slot depends, and its graph of their values."""
        needed = {slot}
        for step in reversed(self.steps):
            needed.update(step.inputs if needed.intersection(step.outputs).difference(cuts) else ())
        reads = [k for k, cut in enumerate(cuts) if cut in needed] or [0]
        like = {cuts[k]: values[cuts[k]] for k in reads}
        ends = np.cumsum([value.size for value in like.values()])

        def function(vector: jax.Array) -> jax.Array:
            parts = zip(like.items(), jnp.split(vector, ends[:-1]), strict=True)
            return self.run({cut: part.reshape(a.shape).astype(a.dtype) for (cut, a), part in parts})[slot]

        return reads, trace(function, int(ends[-1]))


def _holds_product(equation: Any) -> bool:
    if (name := equation.primitive.name) not in CALLS:
        return name in _PRODUCTS
    called = equation.params[CALLS[name]]
    return any(map(_holds_product, getattr(called, "jaxpr", called).eqns))


def _numbered(array: np.ndarray) -> np.ndarray:
    return np.arange(1, array.size + 1).reshape(array.shape)


def _weight_index(step: _Step, weight: int, values: Mapping[int, np.ndarray]) -> np.ndarray:
    """Which weight joins each output to each input: the product's matrix, when each weight is its number."""
    (operand,) = set(step.inputs) - {weight}
    numbers, size = _numbered(values[weight]).astype(np.float64), values[operand].size
    parameters = step.equation.params | {"preferred_element_type": np.dtype(np.float64)}

    def product(axis: jax.Array) -> jax.Array:
        operands = [
            numbers if slot == weight else axis.reshape(values[operand].shape) for slot in step.inputs
        ]
        return jnp.ravel(step.equation.primitive.bind(*operands, **parameters))

    return np.rint(np.asarray(jax.vmap(product)(jnp.asarray(np.eye(size))))).astype(np.int32).T

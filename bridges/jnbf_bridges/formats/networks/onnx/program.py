"""The part of an ONNX model that some outputs depend on, run in JAX."""

from collections import ChainMap
from collections.abc import Iterator, Mapping, MutableMapping, Sequence
from functools import cached_property

import jax.numpy as jnp
from onnx import AttributeProto, FunctionProto, GraphProto, ModelProto, NodeProto, TensorProto

from jnbf.errors import InputError, UnsupportedOperation
from jnbf_bridges.formats import limits
from jnbf_bridges.formats.files import located
from jnbf_bridges.formats.networks.onnx.nodes import Step, domain_of, label_of, read_opsets, schema_of
from jnbf_bridges.formats.networks.onnx.switches import where
from jnbf_bridges.formats.networks.onnx.tensors import Tensor, check_numbers, to_array
from jnbf_bridges.formats.networks.onnx.values import Value, apply, as_reals, decided

_DEEPEST_NESTING = 32


class Program:
    """A function from a model's inputs to some outputs, with the `nodes` and `stored` tensors it needs."""

    def __init__(self, model: ModelProto, inputs: Mapping[str, int], outputs: Sequence[str]) -> None:
        """`inputs` has the type of each input, in order."""
        # Models from before IR version 3 state no opset, and mean the first.
        opsets = read_opsets(model.opset_import) or ({"": 1} if 0 < model.ir_version < 3 else {})
        self._inputs, self.outputs = inputs, outputs
        self._functions = {(each.domain, each.name, each.overload): each for each in model.functions}
        self._body = _Block(model.graph.node, _stored_in(model.graph), list(inputs), outputs, opsets)
        self.nodes, self.stored, self.needed = self._body.nodes, self._body.stored, self._body.needed

    @property
    def operators(self) -> set[str]:
        """The names of those that the output may depend on."""
        nodes = [*self.nodes, *(node for each in self._functions.values() for node in each.node)]
        return {node.op_type for node in nodes}

    def run(self, arrays: Sequence[Tensor], rows: int = 1) -> Tensor:
        """The output as real numbers; several are flattened and joined. `rows` is the size of a batch."""
        given = zip(self._inputs.items(), arrays, strict=True)
        scope = {name: Value(array, data_type, varies=True) for (name, data_type), array in given}
        parts = [*map(as_reals, _Run(self._functions, rows * limits.LAYER_WIDTH).block(self._body, scope, 0))]
        for name, part in zip(self.outputs, parts, strict=True):
            check_numbers(name, part, allow_infinite=False)
        output = parts[0] if len(parts) == 1 else jnp.hstack([part.reshape(rows, -1) for part in parts])
        if output.size == 0:
            raise InputError("The output is empty.")
        limits.check_limit(output.size, rows * limits.LAYER_WIDTH, "outputs")
        return output


def _stored_in(graph: GraphProto) -> Sequence[TensorProto]:
    if graph.sparse_initializer:  # One may take the place of an input, or of a dense tensor.
        raise UnsupportedOperation("Sparse tensors are not supported. Export the model with dense weights.")
    return graph.initializer


def _names_read(node: NodeProto) -> Iterator[str]:
    yield from node.input
    for attribute in node.attribute:
        yield from (value.name for value in attribute.g.output)
        for inner in attribute.g.node:
            yield from _names_read(inner)


class _Block:
    """The nodes of a graph, a branch or a function that its outputs depend on."""

    def __init__(
        self,
        nodes: Sequence[NodeProto],
        stored: Sequence[TensorProto],
        inputs: Sequence[str],
        outputs: Sequence[str],
        opsets: Mapping[str, int],
    ) -> None:
        made = [name for node in nodes for name in node.output if name]
        defined = [*inputs, *(tensor.name for tensor in stored), *made]
        if len(set(defined)) != len(defined):
            raise InputError("The model gives one name to two values.")
        self.outputs, self.opsets = outputs, opsets
        needed, self.nodes = set(outputs), []
        for node in reversed(nodes):
            if needed.intersection(filter(None, node.output)):
                needed.update(_names_read(node))
                self.nodes.append(node)
        self.nodes.reverse()
        self.needed = needed
        self.stored = [tensor for tensor in stored if tensor.name in needed]
        self.steps: dict[int, Step] = {}

    @cached_property
    def constants(self) -> dict[str, Value]:
        values = {tensor.name: Value(to_array(tensor), tensor.data_type) for tensor in self.stored}
        limits.check_limit(sum(each.tensor.size for each in values.values()), limits.MODEL_NUMBERS, "weights")
        return values


class _Run:
    """One pass through a model, which counts its work."""

    def __init__(self, functions: Mapping[tuple[str, str, str], FunctionProto], widest: int) -> None:
        self._functions, self._widest = functions, widest
        self._nodes = self._numbers = 0

    def block(self, block: _Block, outer: MutableMapping[str, Value], depth: int) -> list[Value]:
        limits.check_limit(depth, _DEEPEST_NESTING, "levels of branches and functions")
        scope = ChainMap(dict(block.constants), outer)
        for position, node in enumerate(block.nodes):
            with located(label_of(node)):
                inputs = [self._read(scope, name) if name else None for name in node.input]
                self._count(1, sum(value.tensor.size for value in inputs if value))
                if function := self._functions.get((node.domain, node.op_type, node.overload)):
                    results = self._call(function, node, inputs, block.opsets, depth)
                elif node.op_type == "If":
                    results = self._if(node, inputs, scope, block.opsets, depth)
                else:
                    if position not in block.steps:
                        block.steps[position] = Step(node, block.opsets)
                    results = apply(block.steps[position], node.input, inputs)
                for result in results:
                    if result.varies:
                        limits.check_limit(result.tensor.size, self._widest, "units in one layer")
            scope.update(zip(node.output, results, strict=False))
        for name in block.outputs:
            if name not in scope:
                raise InputError(f"Nothing that is supported computes the output {name!r}.")
        return [scope[name] for name in block.outputs]

    @staticmethod
    def _read(scope: Mapping[str, Value], name: str) -> Value:
        if name not in scope:
            raise InputError(f"Nothing before it gives a value to its input {name!r}.")
        return scope[name]

    def _count(self, nodes: int, numbers: int) -> None:
        # Counting what is read also bounds a model that uses one large tensor over and over.
        self._nodes, self._numbers = self._nodes + nodes, self._numbers + numbers
        limits.check_limit(self._nodes, limits.MODEL_NODES, "nodes")
        limits.check_limit(self._numbers, 2 * limits.MODEL_NUMBERS, "numbers to go through")

    def _if(
        self,
        node: NodeProto,
        inputs: Sequence[Value | None],
        scope: MutableMapping[str, Value],
        opsets: Mapping[str, int],
        depth: int,
    ) -> list[Value]:
        schema_of(node, opsets)
        graphs = {attribute.name: attribute.g for attribute in node.attribute}
        if graphs.keys() != {"then_branch", "else_branch"} or len(inputs) != 1 or inputs[0] is None:
            raise InputError("It needs one condition, then_branch and else_branch, and nothing else.")

        def branch(graph: GraphProto) -> list[Value]:
            body = _Block(graph.node, _stored_in(graph), [], [value.name for value in graph.output], opsets)
            self._count(0, sum(value.tensor.size for value in body.constants.values()))
            return self.block(body, scope, depth + 1)

        condition = decided(inputs[0])
        if not condition.varies:
            return branch(graphs["then_branch" if condition.tensor else "else_branch"])
        first, second = branch(graphs["then_branch"]), branch(graphs["else_branch"])
        if [(each.type, each.tensor.shape) for each in first] != [
            (each.type, each.tensor.shape) for each in second
        ]:
            raise UnsupportedOperation("Its branches must give the same shapes and types.")
        pairs = zip(first, second, strict=True)
        return [Value(where(condition.tensor, a.tensor, b.tensor), a.type, varies=True) for a, b in pairs]

    def _call(
        self,
        function: FunctionProto,
        node: NodeProto,
        inputs: Sequence[Value | None],
        opsets: Mapping[str, int],
        depth: int,
    ) -> list[Value]:
        if domain_of(node) == "":
            raise UnsupportedOperation("The model defines a function in ONNX's own domain. Give it another.")
        if len(inputs) > len(function.input):
            raise InputError(f"Its function takes {len(function.input)} inputs.")
        self._count(0, function.ByteSize() + node.ByteSize() * len(function.node))
        scope = {name: value for name, value in zip(function.input, inputs, strict=False) if value}
        attributes = {each.name: each for each in (*function.attribute_proto, *node.attribute)}
        body = FunctionProto()
        body.CopyFrom(function)
        _bind(body.node, attributes, set(function.input) - scope.keys())
        opsets = {**opsets, **read_opsets(function.opset_import)}
        return self.block(_Block(body.node, [], list(scope), function.output, opsets), scope, depth + 1)


def _bind(nodes: Sequence[NodeProto], attributes: Mapping[str, AttributeProto], absent: set[str]) -> None:
    """Put a call's attributes into a function's body, and leave out the inputs that it leaves out."""
    for node in nodes:
        node.input[:] = ["" if name in absent else name for name in node.input]
        for attribute in list(node.attribute):
            name, reference = attribute.name, attribute.ref_attr_name
            if not reference:
                _bind(attribute.g.node, attributes, absent)
            elif reference in attributes:
                attribute.CopyFrom(attributes[reference])
                attribute.name = name
            else:
                node.attribute.remove(attribute)

"""One node of an ONNX graph, read as the model's opset defines its operator."""

import inspect
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from functools import cache
from typing import Any

import numpy as np
from onnx import AttributeProto, NodeProto, OperatorSetIdProto, TensorProto, defs, helper

from jnbf.errors import InputError, UnsupportedOperation
from jnbf_bridges.formats.networks.onnx.ml import ML_OPERATORS
from jnbf_bridges.formats.networks.onnx.operators import ML_DOMAIN, OPERATORS, RUNTIME_DOMAIN, instead_of
from jnbf_bridges.formats.networks.onnx.quantized import RUNTIME_SIGNATURES, runtime_schema
from jnbf_bridges.formats.networks.onnx.tensors import (
    INTEGER_TYPES,
    TYPES,
    Tensor,
    check_numbers,
    to_array,
    type_name,
)

NEWEST_OPSETS = {"": 29, ML_DOMAIN: 5}
"""A newer opset may redefine any operator. Raise these only after reading what changed."""

CONTEXT = ("opset", "output_count", "input_type", "output_type", "integer", "choices")
"""What an operator may ask for beside its attributes. The types are those of its first input and output,
`integer` says whether that input holds integers, and `choices` bounds a varying index."""

_INSTALLED_OPSETS = {"": defs.onnx_opset_version(), ML_DOMAIN: defs.onnx_ml_opset_version()}
_BORROWED_SCHEMAS = {"Erfc": "Erf", "Expm1": "Exp", "Log1p": "Log"}
"""Keras on TensorFlow writes these whether or not ONNX defines them, as in its GELU."""
_PLAIN_ATTRIBUTES = (
    AttributeProto.FLOAT,
    AttributeProto.FLOATS,
    AttributeProto.INT,
    AttributeProto.INTS,
    AttributeProto.STRING,
    AttributeProto.STRINGS,
)
_SCHEMA_TYPES = {f"tensor({type_name(data_type).lower()})": data_type for data_type in TYPES}


def label_of(node: NodeProto) -> str:
    """How an error names a node."""
    return f"{node.op_type} node {node.name or next(filter(None, node.output), '')!r}"


def domain_of(entry: NodeProto | OperatorSetIdProto) -> str:
    """The standard domain has two names."""
    return "" if entry.domain == "ai.onnx" else entry.domain


def read_opsets(imports: Iterable[OperatorSetIdProto]) -> dict[str, int]:
    """The version of each domain.

    Raises:
        UnsupportedOperation: One is newer than this reader, or than the installed `onnx`.
    """
    opsets: dict[str, int] = {}
    for entry in imports:
        domain, version = domain_of(entry), entry.version
        if opsets.setdefault(domain, version) != version:
            raise InputError(f"The model states two opsets, {opsets[domain]} and {version}.")
        if domain in NEWEST_OPSETS and version > (
            newest := min(NEWEST_OPSETS[domain], _INSTALLED_OPSETS[domain])
        ):
            upgrade = ", or run: pip install -U onnx" if version <= NEWEST_OPSETS[domain] else ""
            raise UnsupportedOperation(
                f"The model uses opset {version} of {domain or 'ONNX'}, and the newest known is {newest}. "
                f"Export it with an older one{upgrade}."
            )
    return opsets


def schema_of(node: NodeProto, opsets: Mapping[str, int]) -> defs.OpSchema:
    """The definition of a node's operator, if it is one that is read."""
    kind, domain = node.op_type, domain_of(node)
    home = ML_DOMAIN if kind in ML_OPERATORS else RUNTIME_DOMAIN if kind in RUNTIME_SIGNATURES else ""
    is_copied = domain == RUNTIME_DOMAIN and kind in ("QuantizeLinear", "DequantizeLinear")
    if (kind not in OPERATORS and kind != "If") or not (domain == home or is_copied):
        name = f"{domain}.{kind}".removeprefix(".")
        advice = instead_of(kind)
        if domain.startswith(RUNTIME_DOMAIN):
            advice = "It is onnxruntime's own. Use the model as it was before onnxruntime optimised it."
        raise UnsupportedOperation(f"The operator {name} is not supported. {advice}")
    if opsets.get(domain, 0) < 1:
        raise InputError(f"The model states no opset of {domain or 'ONNX'}, so its operators are undefined.")
    if domain == RUNTIME_DOMAIN:
        return _schema(kind, "", 21) if is_copied else runtime_schema(kind)
    return _schema(_BORROWED_SCHEMAS.get(kind, kind), domain, opsets[domain])


@cache
def _schema(kind: str, domain: str, opset: int) -> defs.OpSchema:
    # Exporters use some operators ahead of their opset, with the meaning that they were first given.
    for version in range(opset, min(NEWEST_OPSETS[domain], _INSTALLED_OPSETS[domain]) + 1):
        with suppress(defs.SchemaError):
            return defs.get_schema(kind, version, domain)
    raise UnsupportedOperation(f"The installed onnx does not define {kind}. Run: pip install -U onnx")


class Step:
    """A node with its attributes checked against the schema, and completed from it."""

    def __init__(self, node: NodeProto, opsets: Mapping[str, int]) -> None:
        self.kind = node.op_type
        self._schema = schema_of(node, opsets)
        self._opset = opsets[domain_of(node)]
        self._attributes = self._read_attributes(node)
        self._declared_type = _declared_type(node, self._attributes)
        self._output_count = max(k for k, name in enumerate(node.output, start=1) if name)
        if self.kind == "Split":
            self._output_count = len(node.output)
        self._operator = OPERATORS[self.kind]
        signature = inspect.signature(self._operator)
        self._context = [name for name in CONTEXT if name in signature.parameters]
        if len(node.input) > self._schema.max_input:
            raise InputError(f"In opset {self._opset} it takes at most {self._schema.max_input} inputs.")
        try:
            signature.bind(*node.input, **self._attributes, **dict.fromkeys(self._context))
        except TypeError as error:
            raise UnsupportedOperation(f"Its inputs or attributes are not supported: {error}.") from None

    def _read_attributes(self, node: NodeProto) -> dict[str, Any]:
        known = self._schema.attributes
        values = {}
        for attribute in node.attribute:
            name = attribute.name
            if name == "consumed_inputs" or (name == "broadcast" and name not in known and attribute.i == 1):
                continue  # Left over from early opsets: a hint on memory, and what later ones always do.
            if name not in known:
                raise UnsupportedOperation(
                    f"In opset {self._opset} it has no attribute {name!r}. Export the model again."
                )
            kinds = attribute.type, int(known[name].type)  # type: ignore[call-overload]
            if name in values or (
                kinds[0] != kinds[1] and kinds != (AttributeProto.INT, AttributeProto.FLOAT)
            ):
                raise InputError(f"The attribute {name!r} is given twice, or is of the wrong kind.")
            values[name] = _attribute_value(attribute)
        for name, definition in known.items():
            # Clip's defaults are the ends of float32, which stand for no limit.
            if name not in values and definition.default_value.type and self.kind != "Clip":
                values[name] = _attribute_value(definition.default_value)
        return values

    def type_parameter(self, position: int) -> str:
        """Inputs with one type parameter have one type."""
        formals = self._schema.inputs
        return formals[min(position, len(formals) - 1)].type_str

    def allowed_types(self, parameter: str) -> list[int]:
        """The types that a type parameter stands for, of those that are read."""
        listed = (
            each.allowed_type_strs
            for each in self._schema.type_constraints
            if each.type_param_str == parameter
        )
        return [_SCHEMA_TYPES[name] for name in next(listed, [parameter]) if name in _SCHEMA_TYPES]

    def output_type(self, position: int, input_types: Sequence[int | None]) -> int:
        """The type of one output. An input that is left out has the type None."""
        if self._declared_type:
            return self._declared_type
        formals = self._schema.outputs
        parameter = formals[min(position, len(formals) - 1)].type_str
        for k, data_type in enumerate(input_types):
            if data_type and self.type_parameter(k) == parameter:
                return data_type
        if len(allowed := self.allowed_types(parameter)) == 1:
            return allowed[0]
        if self.kind == "QuantizeLinear":
            return TensorProto.UINT8
        return [None, *input_types[:2]][-1] or TensorProto.FLOAT

    def run(
        self, arguments: Sequence[Tensor], types: Sequence[int | None], choices: int | None
    ) -> list[Tensor]:
        """The node's outputs. An input that is left out is None."""
        first = types[0] if types else None
        facts = (
            self._opset,
            self._output_count,
            first,
            self.output_type(0, types),
            first in INTEGER_TYPES,
            choices,
        )
        context = {name: fact for name, fact in zip(CONTEXT, facts, strict=True) if name in self._context}
        try:
            with np.errstate(all="ignore"):
                results = self._operator(*arguments, **self._attributes, **context)
        except InputError:
            raise
        except (ArithmeticError, AssertionError, AttributeError, LookupError, TypeError, ValueError) as error:
            shapes = [list(argument.shape) for argument in arguments if argument is not None]
            cause = str(error).partition("\n")[0][:200]
            raise InputError(f"It does not fit its inputs, of shapes {shapes}: {cause}") from None
        results = results if isinstance(results, list) else [results]
        if any(result is None for result in results):
            raise InputError("An input is missing.")
        return [np.asarray(result) if isinstance(result, np.generic) else result for result in results]

    @property
    def axis(self) -> int:
        """The attribute of that name."""
        return self._attributes["axis"]


def _declared_type(node: NodeProto, attributes: Mapping[str, Any]) -> int | None:
    """The type of the output, where an attribute sets it."""
    for attribute in node.attribute:
        if attribute.type == AttributeProto.TENSOR:
            return attribute.t.data_type
    if node.op_type in ("Constant", "ConstantOfShape"):
        return TensorProto.INT64 if {"value_int", "value_ints"} & attributes.keys() else TensorProto.FLOAT
    declared = next(
        (attributes[name] for name in ("to", "dtype", "output_dtype") if name in attributes), None
    )
    if declared and declared not in TYPES:
        name = type_name(declared) if isinstance(declared, int) else "given as a text"
        raise UnsupportedOperation(f"The type {name} is not supported. Export the model in float32.")
    return declared


def _attribute_value(attribute: AttributeProto) -> Any:
    if attribute.type == AttributeProto.TENSOR:
        return to_array(attribute.t)
    if attribute.type not in _PLAIN_ATTRIBUTES or attribute.ref_attr_name:
        raise UnsupportedOperation(f"The attribute {attribute.name!r} is of a kind that is not supported.")
    if attribute.name != "replaced_value_float":
        unbounded = attribute.name in ("min", "max", "value_float", "value_floats")
        check_numbers(attribute.name, np.array([attribute.f, *attribute.floats]), allow_infinite=unbounded)
    return helper.get_attribute_value(attribute)

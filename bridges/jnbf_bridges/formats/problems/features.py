"""The oldest format of result folder that can hold a problem. These lists describe released formats."""

import re
from collections.abc import Iterator, Mapping
from typing import Any

import jax
from onnx import ModelProto

from jnbf.graph import Graph
from jnbf.problem import Problem, SampledFlow
from jnbf_bridges.formats.problems.source import Source
from jnbf_bridges.formats.problems.toml_text import parse_toml

_FUNCTIONS = {"sin", "cos", "tan", "atan", "tanh", "sigmoid", "exp", "log", "sqrt", "abs", "relu", "clip"}
_OPERATIONS = {*_FUNCTIONS, "identity", "reciprocal", "square", "power", "real_power", "product"}
_FORMAT_3_KEYS = {"precision", "sampled", "discrete", "update_file"}
_FORMAT_3_OPERATORS = re.compile(r"GRU|LSTM|RNN|QLinear|QGemm|MatMulInteger|ConvInteger|DynamicQuantize")
_CALL = re.compile(r"(\w+)\s*\(")


def graphs_of(parts: Any) -> list[Graph]:
    """The graphs within a plant, a region, or any pytree of them."""
    leaves = jax.tree.leaves(parts, is_leaf=lambda part: isinstance(part, Graph))
    return [leaf for leaf in leaves if isinstance(leaf, Graph)]


def is_plain_map(problem: Problem) -> bool:
    """Whether it asks only that a map avoid unsafe sets, within a workspace, for all time."""
    windows = any(clause.region.during is not None for clause in problem.clauses)
    timed = problem.period is not None or problem.steps is not None or windows
    more = problem.safe or problem.target or problem.parameters.size or problem.precision != "real"
    return problem.has_workspace and not (timed or more)


def oldest_format(problem: Problem) -> int:
    """The first format whose reader knows everything that the problem's files would say."""
    return 3 if _needs_format_3(problem) else 1 if _fits_format_1(problem) else 2


def _needs_format_3(problem: Problem) -> bool:
    if problem.target or problem.precision != "real" or not problem.has_initial:
        return True
    if isinstance(plant := problem.plant, SampledFlow) and (
        plant.discrete or plant.switches or not problem.open_loop.sampled
    ):
        return True
    if not isinstance(source := problem.source, Source):
        return False
    document = parse_toml(source.text)
    tables = [document.get(name, {}) for name in ("controller", "plant")]
    models = [ModelProto.FromString(m.content) for m in source.models.values() if m.name.endswith(".onnx")]
    return (
        {"flow", "next"} <= document.keys()
        or any(table.keys() & _FORMAT_3_KEYS or isinstance(table.get("output"), list) for table in tables)
        or any(_FORMAT_3_OPERATORS.match(node.op_type) for model in models for node in model.graph.node)
    )


def _fits_format_1(problem: Problem) -> bool:
    """Whether a reader of format 1 knows everything that the problem's files would say."""
    graphs = graphs_of((problem.plant, problem.initial, problem.unsafe))
    if not is_plain_map(problem) or any(n.operation not in _OPERATIONS for g in graphs for n in g.nodes):
        return False
    if not isinstance(source := problem.source, Source):
        return problem.open_loop.controller is None
    return all(model.name.endswith((".onnx", ".nnet")) for model in source.models.values()) and all(
        _is_spelt_as_in_format_1(key, table) for key, table in _tables(parse_toml(source.text))
    )


def _tables(document: Mapping[str, Any]) -> Iterator[tuple[str, Mapping[str, Any]]]:
    for key, value in document.items():
        if key not in ("barrier", "settings"):
            tables = value if isinstance(value, list) else [value]
            yield from ((key, table) for table in tables if isinstance(table, dict))


def _is_spelt_as_in_format_1(name: str, table: Mapping[str, Any]) -> bool:
    if name in ("define", "parameters"):
        return False
    if name in ("controller", "plant"):
        if table.keys() & {"output", "continuous"} or isinstance(table.get("observe"), str):
            return False
        formulas = table.get("observe", [])
        numbers = [table.get(key, []) for key in ("limits", "A", "B", "E", "c")]
    elif name == "next":
        formulas, numbers = table, []
    else:
        formulas = table.get("where", [])
        numbers = [value for key, value in table.items() if key not in ("where", "where_file")]
    calls = {call for text in jax.tree.leaves(formulas) for call in _CALL.findall(str(text))}
    return calls <= {*_FUNCTIONS, "min", "max"} and str not in map(type, jax.tree.leaves(numbers))

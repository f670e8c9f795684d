"""Which problems a result folder of format 1 can hold. These lists are that format, so they never grow."""

import re
from collections.abc import Iterator, Mapping
from typing import Any

import jax

from jnbf.graph import Graph
from jnbf.problem import Problem
from jnbf_bridges.formats.problems.source import Source
from jnbf_bridges.formats.problems.toml_text import parse_toml

_FUNCTIONS = {"sin", "cos", "tan", "atan", "tanh", "sigmoid", "exp", "log", "sqrt", "abs", "relu", "clip"}
_OPERATIONS = {*_FUNCTIONS, "identity", "reciprocal", "square", "power", "real_power", "product"}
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


def fits_format_1(problem: Problem) -> bool:
    """Whether a reader of format 1 knows everything that the problem's files would say."""
    graphs = graphs_of((problem.plant, problem.initial, problem.unsafe))
    if not is_plain_map(problem) or any(n.operation not in _OPERATIONS for g in graphs for n in g.nodes):
        return False
    if not isinstance(source := problem.source, Source):
        return True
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

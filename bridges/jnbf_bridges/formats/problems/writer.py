"""A problem as files that stand alone in one folder."""

import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import islice
from typing import Any

import numpy as np
import tomli_w

from jnbf.errors import InputError
from jnbf.graph import Graph, Node
from jnbf.problem import Problem
from jnbf.sets import Box
from jnbf.settings import Settings
from jnbf_bridges.formats.networks.onnx.writer import graph_to_onnx
from jnbf_bridges.formats.problems.expressions import canonical
from jnbf_bridges.formats.problems.schema import RESERVED_NAMES, SET_KEYS
from jnbf_bridges.formats.problems.source import STATE_DICT_SUFFIXES, ModelFile, Source
from jnbf_bridges.formats.problems.toml_text import parse_toml
from jnbf_bridges.formats.problems.values import OBSERVE_ALL
from jnbf_bridges.options import PROGRAM_PATHS

TRACED_PLANT = "plant.onnx"


def source_of(problem: Problem) -> Source:
    """The files that a problem was read from; for one built in Python, files that describe it."""
    if not isinstance(problem.source, Source):
        return _Description(problem).source()
    return _Description(problem).restated(problem.source) if problem.restated else problem.source


class _Description:
    """A problem built in Python as a problem file, with each of its graphs as an ONNX model."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._models: dict[str, ModelFile] = {}
        self._controller = controller = problem.open_loop.real_controller or problem.open_loop.controller
        inputs = [f"u{k}" for k in range(controller.output_size if controller else 0)]
        groups = (problem.states, problem.disturbance_names, problem.parameter_names, inputs)
        has_windows = any(clause.region.during is not None for clause in problem.clauses)
        names = iter(_usable_names([name for group in groups for name in group], ["during"] * has_windows))
        self._states, self._disturbances, self._parameters, self._inputs = (
            list(islice(names, len(group))) for group in groups
        )

    def source(self) -> Source:
        problem = self._problem
        settings = Settings.for_problem(problem).to_dict()
        document = {
            "states": self._states,
            "inputs": self._inputs,
            "stay": bool(problem.stay),
            "period": problem.period,
            "horizon": problem.horizon,
            "parameters": _ranges(problem.parameters, self._parameters),
            "disturbances": _ranges(problem.disturbances, self._disturbances),
            **self._dynamics(),
            "workspace": _ranges(problem.workspace, self._states) if problem.has_workspace else None,
            **{role: self._sets(role) for role in SET_KEYS},
            "settings": {name: settings[name] for name in problem.overrides if settings[name] is not None},
        }
        given = {key: value for key, value in document.items() if value not in (None, [], {})}
        return Source(tomli_w.dumps(given), self._models)

    def restated(self, source: Source) -> Source:
        """The user's own file, with the tables that `Problem.replace` has changed written anew."""
        problem, document = self._problem, parse_toml(source.text)
        self._models = dict(source.models)
        tables = {
            "stay": problem.stay,
            "parameters": _ranges(problem.parameters, self._parameters),
            "disturbances": _ranges(problem.disturbances, self._disturbances),
            "initial": initial[0] if len(initial := self._sets("initial")) == 1 else initial,
        }
        document |= {key: tables[key] for key in sorted(problem.restated)}
        models = {table[key]: self._models[table[key]] for table, key in _model_references(document)}
        return replace(source, text=_toml(document), models=models)

    def _dynamics(self) -> dict[str, Any]:
        problem, loop = self._problem, self._problem.open_loop
        # A graph reads (x, p, w, u), and a file's network (x, u, w, p).
        sizes = [len(names) for names in (self._states, self._parameters, self._disturbances, self._inputs)]
        x, p, w, u = np.split(np.arange(sum(sizes)), np.cumsum(sizes)[:-1])
        plant: dict[str, Any] = {
            "file": self._stored(TRACED_PLANT, _reordered(loop.dynamics, np.r_[x, u, w, p]))
        }
        tables = {"plant": plant}
        if problem.is_flow:
            plant["continuous"] = True
        if loop.update is not None:
            plant["discrete"] = [self._states[k] for k in loop.discrete]
            plant["update_file"] = self._stored("update.onnx", _reordered(loop.update, np.r_[x, u, w, p]))
        if self._controller is not None:
            file = self._stored("controller.onnx", _reordered(self._controller, np.r_[x, w, p]))
            tables["controller"] = {"file": file, "observe": OBSERVE_ALL}
            if problem.precision != "real":
                tables["controller"]["precision"] = problem.precision
            if not loop.sampled:
                tables["controller"]["sampled"] = False
        return tables

    def _sets(self, role: str) -> list[dict[str, Any]]:
        # `Problem.unsafe` is cut to the workspace, and a clause has its set as it was written.
        written = [clause.region for clause in self._problem.clauses if clause.kind == role]
        initial = self._problem.initial * self._problem.has_initial
        regions = {"initial": initial, "target": self._problem.target}.get(role, written)
        tables = []
        for number, region in enumerate(regions, start=1):
            tables.append(table := _ranges(region.box, self._states))
            if isinstance(region.where, Graph):
                table["where_file"] = self._stored(f"{role}_{number}_where.onnx", region.where)
            if region.during is not None:
                table["during"] = [float(end) for end in region.during]
        return tables

    def _stored(self, name: str, graph: Graph) -> str:
        while name in self._models:
            name = f"new_{name}"
        self._models[name] = ModelFile(name, graph_to_onnx(graph).SerializeToString())
        return name


def _toml(document: Mapping[str, Any]) -> str:
    """With each list of numbers or names on one line."""
    return re.sub(
        r"(?<== )\[\n    ((?:[^\[{\n].*,\n    )*[^\[{\n].*),\n\]",
        lambda found: "[" + found[1].replace("\n    ", " ") + "]",
        tomli_w.dumps(document),
    )


def _reordered(graph: Graph, order: np.ndarray) -> Graph:
    """The same function, with its input `order[k]` in place k."""

    def reordered(node: Node) -> Node:
        if node.sources[0] != 0:
            return node
        columns = np.r_[order, len(order) : node.weights.shape[1]]
        return replace(node, weights=node.weights[:, columns], weight_error=node.weight_error[:, columns])

    return Graph(graph.input_size, tuple(map(reordered, graph.nodes)))


def _ranges(box: Box, names: Sequence[str]) -> dict[str, Any]:
    return {name: [float(box.lower[k]), float(box.upper[k])] for k, name in enumerate(names)}


def _usable_names(names: Sequence[str], taken: Sequence[str]) -> list[str]:
    """Python allows names that a file does not."""
    usable: list[str] = []
    for name in names:
        name = "".join(character if character.isprintable() else "_" for character in canonical(name))
        while name in (*RESERVED_NAMES, *taken, *usable) or not name.strip():
            name += "_"
        usable.append(name)
    return usable


def relocated_text(source: Source, names: Mapping[str, str]) -> str:
    """The problem file with its models renamed, and with no path to a program."""
    document = parse_toml(source.text)
    for table, key in _model_references(document):
        if key == "file" and table[key].lower().endswith(STATE_DICT_SUFFIXES):
            table.pop("activation", None)  # A state dict is saved as ONNX.
        table[key] = names[table[key]]
    for key in PROGRAM_PATHS:
        document.get("settings", {}).pop(key, None)

    # Editing the text keeps the user's comments and layout. It counts only if it reads back the same.
    edited = re.sub(
        r"""(\b(?:where_|update_)?file[ \t]*=[ \t]*)("[^"\n]*"|'[^'\n]*')""",
        lambda found: found[1] + _renamed(found[2], names),
        source.text,
    )
    with suppress(InputError):
        if parse_toml(edited) == document:
            return edited
    return tomli_w.dumps(document)


def _model_references(document: dict[str, Any]) -> Iterator[tuple[dict[str, Any], str]]:
    for name in ("controller", "plant", *SET_KEYS):
        tables = document.get(name, [])
        keys = ("file", "update_file") if name in ("controller", "plant") else ("where_file",)
        for table in tables if isinstance(tables, list) else [tables]:
            yield from ((table, key) for key in keys if key in table)


def _renamed(literal: str, names: Mapping[str, str]) -> str:
    name = literal[1:-1]
    return f'"{names[name]}"' if names.get(name, name) != name else literal

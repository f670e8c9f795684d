"""A problem from a file, with other weights in its controller's own file."""

from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import jax
import numpy as np
import tomli_w

from jnbf.errors import InputError
from jnbf.graph import trace
from jnbf.precision import float64
from jnbf.problem import Problem
from jnbf.problem.weights import CutNetwork, Weights
from jnbf_bridges.formats.files import located
from jnbf_bridges.formats.networks.onnx.reweighting import reweighted
from jnbf_bridges.formats.networks.onnx.writer import graph_to_onnx
from jnbf_bridges.formats.problems.reader import load_problem
from jnbf_bridges.formats.problems.source import ModelReader, Source
from jnbf_bridges.formats.problems.toml_text import parse_toml
from jnbf_bridges.formats.problems.writer import relocated_text, source_of

CONTROLLER = "controller.onnx"


def write_weights(problem: Problem, weights: Weights) -> Problem:
    """Write weights into a copy of the controller's file, and read the problem back. No file is changed.

    An ONNX model keeps its graph, names and types, so the weights are rounded to those types. A network in
    another format becomes a float64 ONNX model. `save_result` saves it as `controller.onnx`.

    Args:
        problem: From `load_problem`.
        weights: Of the structure of `problem.weights`.

    Returns:
        The problem as it is read from the new file.

    Raises:
        InputError: The problem is not from a file, or the model does not store its weights as plain tensors.
    """
    if not isinstance(problem.source, Source):
        raise InputError("The problem was not read from a file. Use problem.with_weights(weights).")
    weights, source = problem.with_weights(weights).weights, source_of(problem)
    key = parse_toml(source.text)["controller"]["file"]
    names = {key: model.name for key, model in source.models.items()}
    for number, (each, name) in enumerate(names.items()):
        is_taken = name.casefold() in (CONTROLLER, *map(str.casefold, list(names.values())[:number]))
        names[each] = f"{number}_{name}" if is_taken else name
    document = parse_toml(relocated_text(source, names))
    with TemporaryDirectory() as scratch:
        folder = Path(scratch)
        for each, model in source.models.items():
            (folder / names[each]).write_bytes(model.content)
        with located(key):
            (folder / CONTROLLER).write_bytes(_controller(problem, weights, folder, document))
        # The user's comments and layout are kept, unless the plant reads the controller's old file too.
        text = relocated_text(source, names | {key: CONTROLLER})
        document["controller"]["file"] = CONTROLLER
        text = text if parse_toml(text) == document else tomli_w.dumps(document)
        (folder / "problem.toml").write_text(text, encoding="utf-8")
        written = load_problem(folder / "problem.toml")
    written.source = replace(written.source, paths=source.paths, tools=source.tools)
    return written


def _controller(problem: Problem, weights: Weights, folder: Path, document: dict[str, Any]) -> bytes:
    table, old = document["controller"], problem.weights
    observed = table.get("observe", problem.states)
    size = problem.size + problem.uncertainty.size if isinstance(observed, str) else len(observed)

    def cut(name: str) -> CutNetwork:
        options = len(document["inputs"]), table.get("activation"), table.get("output")
        return CutNetwork.of(ModelReader(folder, confined=True).read(name, size, *options).function, size)

    def weights_of(content: bytes) -> Weights:
        (folder / CONTROLLER).write_bytes(content)
        return cut(CONTROLLER).weights

    if not table["file"].endswith(".onnx"):
        with float64():
            return bytes(graph_to_onnx(trace(cut(table["file"]).function(weights), size)).SerializeToString())
    content = (folder / table["file"]).read_bytes()
    is_same = jax.tree.all(jax.tree.map(np.array_equal, old, weights))
    return content if is_same else reweighted(content, old, weights, weights_of)

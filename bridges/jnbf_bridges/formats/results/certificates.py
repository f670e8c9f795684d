"""The table of codecs: how each kind of certificate is kept in a result folder."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any, NamedTuple

import jax
import numpy as np
from pydantic import Field

import jnbf
from jnbf.errors import InputError
from jnbf.graph import Node, trace
from jnbf.problem import Problem
from jnbf.result import Certificate, Result
from jnbf.sets import Box
from jnbf_bridges.formats import limits
from jnbf_bridges.formats.files import located
from jnbf_bridges.formats.networks.onnx.reader import parse_onnx
from jnbf_bridges.formats.results.archive import decode_arrays, encode_arrays
from jnbf_bridges.formats.results.deployment import barrier_to_onnx
from jnbf_bridges.formats.results.folder import INDEX
from jnbf_bridges.formats.results.region_monitor import monitor_keys
from jnbf_bridges.formats.results.values import Boxes, Part, Row, boxes_of, validated

Record = Mapping[str, Any]


class Codec(NamedTuple):
    """One kind of certificate as one file, and some keys of result.json."""

    file: str
    largest_bytes: int
    encode: Callable[[Any, Problem], bytes]
    """The file's content; empty for a candidate that could not be opened again."""
    keys: Callable[[Any], dict[str, Any]]
    """Its keys, among them the lowest `format` that can hold it."""
    is_declared: Callable[[Record], bool]
    """Whether result.json says that the folder holds one."""
    decode: Callable[[bytes, Record, Problem, Path], Certificate]
    """From the file's content, result.json, the problem and the folder."""


def _encode_barrier(barrier: "jnbf.Barrier", problem: Problem) -> bytes:
    # A clip's limits may be infinite. A weight is so only if training diverged.
    leaves = jax.tree.leaves(barrier, is_leaf=lambda part: isinstance(part, Node))
    weights = [(leaf.weights, leaf.bias) if isinstance(leaf, Node) else leaf for leaf in leaves]
    if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(weights)):
        return b""
    return barrier_to_onnx(barrier, problem).SerializeToString()


def _barrier_keys(barrier: "jnbf.Barrier") -> dict[str, Any]:
    keys: dict[str, Any] = {}
    if barrier.lookahead != 1:
        keys["lookahead"] = barrier.lookahead
    if barrier.domain is not None:
        keys["domain"] = vars(barrier.domain)
    newer: dict[str, Any] = {"guarded": True} if barrier.guarded else {}
    if barrier.rest is not None:
        newer["rest"] = vars(barrier.rest)
    return {"format": 3 if newer else 2 if keys else 1, "comparison": barrier.comparison, **keys, **newer}


def _declares_barrier(record: Record) -> bool:
    if record.get("method") is not None:
        return record["method"] == "barrier"
    return record.get("comparison", ()) is not None or record.get("status") not in ("unsafe", "unknown")


class _Domain(Part):
    lower: Row
    upper: Row


class _BarrierKeys(Part):
    lookahead: Annotated[int, Field(ge=1)] | None = None
    domain: _Domain | None = None
    guarded: bool = False
    rest: _Domain | None = None


def _decode_barrier(content: bytes, record: Record, problem: Problem, folder: Path) -> Certificate:
    with located(folder / CODECS["barrier"].file):
        network = parse_onnx(content, folder, problem.size)
        if network.input_size != problem.size:
            raise InputError(
                f"The barrier has the wrong width: it takes {network.input_size} inputs, "
                f"but the problem has {problem.size} states."
            )
        graph = trace(network.function, problem.size)
    with located(folder / INDEX):
        barrier = jnbf.Barrier.from_graph(graph, _comparison(record, network.output_size))
        keys = validated(_BarrierKeys, record)
        domain, rest = _box(keys.domain, problem, "domain"), _box(keys.rest, problem, "rest")
    return replace(barrier, lookahead=keys.lookahead or 1, domain=domain, guarded=keys.guarded, rest=rest)


def _box(saved: _Domain | None, problem: Problem, key: str) -> Box | None:
    if saved is None:
        return None
    rows = Boxes(lower=[saved.lower], upper=[saved.upper])
    return Box(*(end[0] for end in boxes_of(rows, problem.size, key)))


def _comparison(record: Record, outputs: int) -> np.ndarray:
    """The matrix A. Whether it is nonnegative is part of the proof, so that is not judged here."""
    rows = record.get("comparison")
    square = isinstance(rows, list) and all(isinstance(row, list) and len(row) == outputs for row in rows)
    if not isinstance(rows, list) or not square or len(rows) != outputs:
        raise InputError(
            f"comparison: The barrier has {outputs} outputs, so this must be {outputs} rows of {outputs}."
        )
    if not all(type(entry) in (int, float) and abs(entry) <= 1e308 for row in rows for entry in row):
        raise InputError("comparison: Every entry must be a finite number.")
    return np.array(rows, np.float64)


def _declares_tube(record: Record) -> bool:
    if record.get("method") is not None:
        return record["method"] == "tube"
    files = record.get("files")
    return record["format"] > 1 and isinstance(files, list) and CODECS["tube"].file in files


def _refuse_unread(names: set[str], certificate: str) -> None:
    if names:
        raise InputError(
            f"The array {min(names)[:80]!r} is no part of {certificate}, so it would not be proved."
        )


def _decode_tube(content: bytes, record: Record, problem: Problem, folder: Path) -> Certificate:
    with located(folder / CODECS["tube"].file):
        arrays = decode_arrays(content)
        tube = jnbf.Tube.from_arrays(arrays, problem)
        _refuse_unread(arrays.keys() - tube.to_arrays().keys(), "this tube")
    return tube


def _region_keys(region: "jnbf.SafeRegion") -> dict[str, Any]:
    keys = {name: getattr(region, name) for name in ("within", "share", "simulated_share")}
    return {
        "format": 3,
        "region": keys | {"cells": int(region.cells.kept.sum()), "monitor": monitor_keys(region)},
    }


def _decode_region(content: bytes, record: Record, problem: Problem, folder: Path) -> Certificate:
    with located(folder / CODECS["region"].file):
        return jnbf.SafeRegion.from_arrays(decode_arrays(content), problem)


def _decode_cells(content: bytes, record: Record, problem: Problem, folder: Path) -> Certificate:
    with located(folder / CODECS["cells"].file):
        arrays = decode_arrays(content)
        cells = jnbf.Cells.from_arrays(arrays, problem)
        _refuse_unread(arrays.keys() - cells.to_arrays().keys(), "these cells")
    return cells


CODECS = {
    "barrier": Codec(
        "barrier.onnx", limits.MODEL_BYTES, _encode_barrier, _barrier_keys, _declares_barrier, _decode_barrier
    ),
    "tube": Codec(
        "tube.npz",
        limits.ARCHIVE_BYTES,
        lambda tube, problem: encode_arrays(tube.to_arrays()),
        lambda tube: {"format": 2 if tube.modelling is None else 3},
        _declares_tube,
        _decode_tube,
    ),
    "cells": Codec(
        "cells.npz",
        limits.ARCHIVE_BYTES,
        lambda cells, problem: encode_arrays(cells.to_arrays()),
        lambda cells: {"format": 3},
        lambda record: record.get("method") == "cells",
        _decode_cells,
    ),
    "region": Codec(
        "region.npz",
        limits.ARCHIVE_BYTES,
        lambda region, problem: encode_arrays(region.to_arrays()),
        _region_keys,
        lambda record: record.get("method") == "region",
        _decode_region,
    ),
}
"""By the method that makes the certificate."""


def certificates_of(result: Result) -> dict[str, Certificate]:
    """By method: the certificate that was proved, or else each method's best candidate."""
    kept = [result.certificate] if result.status == "certified" else [result.barrier, result.certificate]
    return {each.method: each for each in kept if each is not None}


def result_fields(certificates: Mapping[str, Certificate]) -> dict[str, Any]:
    """The fields of a `Result` that holds these. Its `certificate` is the barrier, if there is one."""
    return {"barrier": certificates.get("barrier"), "certificate": next(iter(certificates.values()), None)}

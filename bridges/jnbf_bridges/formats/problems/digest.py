"""A fingerprint of a problem's mathematics."""

import hashlib
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jnbf.graph import Graph
from jnbf.problem import Problem
from jnbf.sets import Region
from jnbf_bridges.formats.problems.features import graphs_of, is_plain_map


def problem_digest(problem: Problem) -> str:
    """A SHA-256 of the dynamics, the sets and the times. Names, comments and settings are no part of it."""
    digest = hashlib.sha256()
    for part in _mathematics(problem):
        array = np.asarray(part)
        # Adding 0.0 makes the two zeros one.
        content = part.encode() if isinstance(part, str) else (array + 0.0).astype("<f8").tobytes()
        digest.update(f"{array.shape} {len(content)}:".encode() + content)
    return digest.hexdigest()


def written_ranges(problem: Problem) -> list[Any]:
    """Each requirement's box. A plain map's digest holds only the part within the workspace."""
    return [[end.tolist() for end in clause.region.box] for clause in problem.clauses]


def _mathematics(problem: Problem) -> Iterator[Any]:
    yield f"stay {bool(problem.stay)}, {len(problem.initial)} initial, {len(problem.unsafe)} unsafe"
    for graph in graphs_of(problem.plant):
        yield from _graph_parts(graph)
    regions = (*problem.initial, *problem.unsafe)
    for box in (problem.workspace, problem.disturbances, *(region.box for region in regions)):
        yield from box
    for region in regions:
        yield from _where_parts(region)
    if is_plain_map(problem):  # Folders of format 1 hold digests of exactly the parts above.
        return
    yield f"flow {problem.is_flow}, period {problem.period!r}, {problem.steps} steps"
    yield from problem.parameters
    if problem.open_loop.discrete if problem.is_flow else ():
        yield from ("discrete", problem.open_loop.discrete)
    if problem.precision != "real":
        yield problem.precision
    for region in problem.target:
        yield from ("target", *region.box, *_where_parts(region))
    for clause in problem.clauses:
        yield from (clause.kind, clause.window, *clause.region.box)
        yield from _where_parts(clause.region)


def _where_parts(region: Region) -> Iterator[Any]:
    yield from _graph_parts(region.where) if isinstance(region.where, Graph) else ["box"]


def _graph_parts(graph: Graph) -> Iterator[Any]:
    graph = graph.as_written or graph
    yield " ".join(f"{node.operation}{[int(source) for source in node.sources]}" for node in graph.nodes)
    yield from jax.tree.leaves(graph)

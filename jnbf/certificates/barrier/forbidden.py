"""The states of a domain at which B₀ must be positive: they break a requirement, or are about to.

Each set is a box of points, cut by guards. A point begins with the state, and goes on with whatever the
next state depends on.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jnbf.certificates.barrier.sampled_loop import SampledLoop
from jnbf.graph import Graph, GraphBuilder
from jnbf.problem import Problem
from jnbf.sets import Box, Region


class Forbidden(NamedTuple):
    """The points of a region, under a name for the condition."""

    name: str
    region: Region
    strict_guards: bool
    """Whether the region's inequalities are strict."""


class _Breach(NamedTuple):
    """One way to break a requirement: a state at which every guard is at most 0, or below 0."""

    name: str
    guards: Graph
    strict: bool


def forbidden_sets(problem: Problem, domain: Box, loop: SampledLoop) -> Iterator[Forbidden]:
    """Every set that a trajectory must keep out of, if it is to be safe and to stay in the domain."""
    points = domain.times(problem.parameters).times(loop.fresh)
    unsafe = [(numbered("unsafe", number), part) for number, part in enumerate(problem.unsafe, start=1)]
    safe = [(numbered("safe", number), part) for number, part in enumerate(problem.safe, start=1)]
    for name, part in unsafe:
        if (box := overlap(part.box, domain)) is not None:
            yield Forbidden(name, Region(box, part.graph), False)
    for name, part in safe:
        for face, i, sign, end in _faces(part.box):
            if (beyond := _beyond(domain, i, sign, end)) is not None:
                yield Forbidden(
                    f"{name}_{face}", Region(beyond, _face_guard(domain.size, i, sign, end)), True
                )
        for breach in _failing_rows(name, part.graph):
            yield Forbidden(breach.name, Region(domain, breach.guards), True)

    # A step over a face that is the workspace's own ends the guarantee, unless the state must stay.
    outer_ends = {face: end for face, _, _, end in _faces(problem.workspace)}
    may_leave = False
    for face, i, sign, end in _faces(domain):
        if problem.stay or end != outer_ends.get(face):
            guard = _after(_face_guard(domain.size, i, sign, end), loop.step)
            yield Forbidden(f"stay_{face}", Region(points, guard), True)
        else:
            may_leave = True

    breaches = [breach for name, part in safe for breach in _outside(name, part)]
    if may_leave and not loop.paths:
        # A safe set binds the first state outside the workspace too.
        for name, guards, strict in breaches:
            yield Forbidden(f"{name}_next", Region(points, _after(guards, loop.step)), strict)
    if loop.paths:
        written = [clause.region for clause in problem.clauses if clause.kind == "unsafe"]
        breaches += [_inside(name, part) for (name, _), part in zip(unsafe, written, strict=True)]
        breaches += _outside("stay", Region(problem.workspace)) if problem.stay else ()
    timed = points.times(Box([0], [1]))
    for number, path in enumerate(loop.paths, start=1):
        for name, guards, strict in breaches:
            yield Forbidden(f"{name}_between_{number}", Region(timed, _after(guards, path)), strict)


def numbered(name: str, number: int) -> str:
    """The name of a union's part."""
    return name if number == 1 else f"{name}_{number}"


def overlap(first: Box, second: Box) -> Box | None:
    """The points that are in both boxes, if there are any."""
    lower, upper = np.maximum(first.lower, second.lower), np.minimum(first.upper, second.upper)
    return Box(lower, upper) if (lower <= upper).all() else None


def _faces(box: Box) -> Iterator[tuple[str, int, int, float]]:
    """Each finite face's name, axis, inward sign and place."""
    for i in range(box.size):
        for side, sign, end in (("lower", 1, box.lower[i]), ("upper", -1, box.upper[i])):
            if np.isfinite(end):
                yield f"{i + 1}_{side}", i, sign, float(end)


def _face_guard(size: int, axis: int, sign: int, end: float) -> Graph:
    """Negative beyond a face."""
    builder = GraphBuilder(size)
    builder.linear({0: sign * np.eye(size)[[axis]]}, -sign * end)
    return builder.build()


def _beyond(domain: Box, axis: int, sign: int, end: float) -> Box | None:
    """A box round the states of the domain that are beyond a face, if any are."""
    lower, upper = domain.lower.copy(), domain.upper.copy()
    if sign > 0:
        upper[axis] = min(upper[axis], end)
        return Box(lower, upper) if lower[axis] < end else None
    lower[axis] = max(lower[axis], end)
    return Box(lower, upper) if upper[axis] > end else None


def _failing_rows(name: str, where: Graph | None) -> Iterator[_Breach]:
    if where is None:
        return
    for row in range(where.output_size):
        builder = GraphBuilder(where.input_size)
        builder.linear({builder.apply(where, 0): -np.eye(where.output_size)[[row]]})
        yield _Breach(f"{name}_where_{row + 1}", builder.build(), True)


def _outside(name: str, region: Region) -> Iterator[_Breach]:
    for face, i, sign, end in _faces(region.box):
        yield _Breach(f"{name}_{face}", _face_guard(region.box.size, i, sign, end), True)
    yield from _failing_rows(name, region.graph)


def _inside(name: str, region: Region) -> _Breach:
    size, faces, where = region.box.size, list(_faces(region.box)), region.graph
    rows = max(1, len(faces) + (0 if where is None else where.output_size))
    # The whole space has no guard of its own, and keeps the row 0 <= 0.
    normals, offsets = np.zeros((rows, size)), np.zeros(rows)
    for row, (_, i, sign, end) in enumerate(faces):
        normals[row, i], offsets[row] = -sign, sign * end
    builder, terms = GraphBuilder(size), {0: normals}
    if where is not None:
        terms[builder.apply(where, 0)] = np.eye(rows, where.output_size, -len(faces))
    builder.linear(terms, offsets)
    return _Breach(name, builder.build(), False)


def _after(outer: Graph, inner: Graph) -> Graph:
    builder = GraphBuilder(inner.input_size)
    builder.apply(outer, builder.apply(inner, 0))
    return builder.build()

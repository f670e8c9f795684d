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

_ROOM = 0.01
"""How far beyond the workspace a flow's breach is still forbidden, as a share of the domain's half-width.
Any positive value is sound, but a thinner layer would be hard to sample."""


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
        for face, i, sign, end in faces_of(part.box):
            if (beyond := _beyond(domain, i, sign, end)) is not None:
                yield Forbidden(
                    f"{name}_{face}", Region(beyond, _face_guard(domain.size, i, sign, end)), True
                )
        for breach in _failing_rows(name, part.graph):
            yield Forbidden(breach.name, Region(domain, breach.guards), True)

    open_faces = open_faces_of(problem, domain)
    for face, i, sign, end in faces_of(domain):
        if face not in open_faces:
            guard = _after(_face_guard(domain.size, i, sign, end), loop.step)
            yield Forbidden(f"stay_{face}", Region(points, guard), True)

    breaches = [breach for name, part in safe for breach in _outside(name, part)]
    if open_faces and loop.jumps:
        # A safe set binds the first sample outside the workspace too.
        for name, guards, strict in breaches:
            yield Forbidden(f"{name}_next", Region(points, _after(guards, loop.step)), strict)
    if not loop.paths:
        return
    # Between samples, a breach counts up to the instants just after leaving. By continuity, it then lies
    # strictly inside any box that is wider than the workspace.
    (lower, upper), room = problem.workspace, np.inf if problem.stay else _ROOM * domain.unit
    near = Box(np.nextafter(lower - room, -np.inf), np.nextafter(upper + room, np.inf))
    breaches += [_Breach(name, _within(part.box, part.graph), False) for name, part in _written(problem)]
    breaches += _outside("stay", Region(problem.workspace)) if problem.stay else ()
    timed = points.times(Box([0], [1]))
    for number, path in enumerate(loop.paths, start=1):
        for name, guards, strict in breaches:
            counted = _within(near, guards) if near.is_bounded else guards
            yield Forbidden(f"{name}_between_{number}", Region(timed, _after(counted, path)), strict)


def exits_into_unsafe_sets(problem: Problem, domain: Box, loop: SampledLoop) -> Iterator[Forbidden]:
    """For each unsafe set that reaches beyond an open face, the points whose next state is in it."""
    points, open_faces = domain.times(problem.parameters).times(loop.fresh), open_faces_of(problem, domain)
    for name, part in _written(problem) if loop.jumps else ():
        if any(_beyond(part.box, *place) is not None for place in open_faces.values()):
            guards = _after(_within(part.box, part.graph), loop.step)
            yield Forbidden(f"{name}_next", Region(points, guards), False)


def open_faces_of(problem: Problem, domain: Box) -> dict[str, tuple[int, int, float]]:
    """The faces that a trajectory may cross: the workspace's own, unless the state must stay in it."""
    shared = set() if problem.stay else set(faces_of(domain)) & set(faces_of(problem.workspace))
    return {face: (axis, sign, end) for face, axis, sign, end in shared}


def _written(problem: Problem) -> list[tuple[str, Region]]:
    """The unsafe sets by name, not cut to the workspace."""
    regions = [clause.region for clause in problem.clauses if clause.kind == "unsafe"]
    return [(numbered("unsafe", number), region) for number, region in enumerate(regions, start=1)]


def numbered(name: str, number: int) -> str:
    """The name of a union's part."""
    return name if number == 1 else f"{name}_{number}"


def overlap(first: Box, second: Box) -> Box | None:
    """The points that are in both boxes, if there are any."""
    lower, upper = np.maximum(first.lower, second.lower), np.minimum(first.upper, second.upper)
    return Box(lower, upper) if (lower <= upper).all() else None


def faces_of(box: Box) -> Iterator[tuple[str, int, int, float]]:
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
    for face, i, sign, end in faces_of(region.box):
        yield _Breach(f"{name}_{face}", _face_guard(region.box.size, i, sign, end), True)
    yield from _failing_rows(name, region.graph)


def _within(box: Box, where: Graph | None) -> Graph:
    """Guards that are all at most 0 where the state is in the box and meets `where`."""
    size, faces = box.size, list(faces_of(box))
    rows = max(1, len(faces) + (0 if where is None else where.output_size))
    # The whole space has no guard of its own, and keeps the row 0 <= 0.
    normals, offsets = np.zeros((rows, size)), np.zeros(rows)
    for row, (_, i, sign, end) in enumerate(faces):
        normals[row, i], offsets[row] = -sign, sign * end
    builder, terms = GraphBuilder(size), {0: normals}
    if where is not None:
        terms[builder.apply(where, 0)] = np.eye(rows, where.output_size, -len(faces))
    builder.linear(terms, offsets)
    return builder.build()


def _after(outer: Graph, inner: Graph) -> Graph:
    builder = GraphBuilder(inner.input_size)
    builder.apply(outer, builder.apply(inner, 0))
    return builder.build()

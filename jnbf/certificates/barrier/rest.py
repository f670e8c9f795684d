"""A box of rest: states that are safe whatever B says of them, such as those of a car that has stopped.

Where equilibria form a line, the edge of B <= 0 must cross it, and there B cannot decrease with room. An
upright box round the line needs no room: a state that does not move stays on the same side of each face.
"""

from collections.abc import Iterator

import numpy as np

from jnbf.certificates.barrier.forbidden import faces_of, open_faces_of, overlap
from jnbf.errors import InputError
from jnbf.graph import Graph, GraphBuilder
from jnbf.problem import Problem
from jnbf.sets import Box, Region
from jnbf.verify.condition import Condition

_OVERLAP = 2.0**-10
"""How far two ways out overlap, as a share of the domain's half-width. Any value from 0 up is sound."""


def checked_rest(problem: Problem, domain: Box, rest: Box, lookahead: int) -> Box:
    """The box in float64. It must lie in the domain."""
    if not isinstance(rest, Box) or np.shape(rest.lower) != (problem.size,):
        raise InputError(f"The box of rest must be one Box, with a range for each of {problem.size} states.")
    if lookahead != 1:
        raise InputError(f"A barrier with a box of rest must have a lookahead of 1, not {lookahead}.")
    rest = Box(*rest)
    for i in np.flatnonzero((rest.lower < domain.lower) | (rest.upper > domain.upper)):
        raise InputError(f"The box of rest reaches outside the barrier's domain, in {problem.states[i]}.")
    return rest


def ways_out(problem: Problem, domain: Box, rest: Box) -> Iterator[tuple[str, Graph]]:
    """For each face, guards on a state that are all negative if this is the first face that it is beyond.

    A face that the `stay` conditions already keep is left out. The flat sides come first: nearly every state
    is beyond one of them, which leaves the other faces little to prove.
    """
    open_faces = open_faces_of(problem, domain)
    kept = [face for face in faces_of(domain) if face[0] not in open_faces]
    faces = [face for face in faces_of(rest) if face not in kept]
    faces.sort(key=lambda face: bool(rest.lower[face[1]] < rest.upper[face[1]]))
    normals, offsets = np.zeros((0, problem.size)), np.zeros(0)
    for name, axis, sign, end in faces:
        inward, builder = sign * np.eye(problem.size)[axis], GraphBuilder(problem.size)
        builder.linear({0: np.vstack([inward, normals])}, np.append(-sign * end, offsets))
        yield name, builder.build()
        wider = np.nextafter(end - sign * _OVERLAP * domain.unit[axis], -sign * np.inf)
        normals, offsets = np.vstack([normals, -inward]), np.append(offsets, sign * wider)


def apart(name: str, rest: Box, forbidden: Region, strict_guards: bool) -> Condition | None:
    """That no point of a forbidden set begins with a state of rest. None if their boxes show that."""
    size, where = forbidden.box.size, forbidden.graph
    if (box := overlap(forbidden.box, rest.times(Box.everywhere(size - rest.size)))) is None:
        return None
    builder, guards = GraphBuilder(size), 0 if where is None else where.output_size
    terms = {0: np.zeros((1 + guards, size))}
    if where is not None:
        terms[builder.apply(where, 0)] = np.eye(1 + guards, guards, -1)
    builder.linear(terms, np.eye(1 + guards)[0])  # The value is 1, so any point of the set violates it.
    return Condition(f"rest_{name}", box, builder.build(), guards, strict_guards=strict_guards)

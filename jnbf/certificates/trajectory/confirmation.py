"""Whether a trajectory breaks a requirement in real arithmetic, and not only in a simulation."""

import math
from collections.abc import Callable
from functools import partial
from itertools import accumulate

import numpy as np

from jnbf.certificates.trajectory.retracing import Retraced
from jnbf.certificates.trajectory.shadowing import shadow
from jnbf.graph import Graph, GraphBuilder, Node
from jnbf.problem import Clause, Problem
from jnbf.reachability import Enclosure, enclose_trajectory, surely_breaks
from jnbf.sets import Box
from jnbf.verify.condition import Condition
from jnbf.verify.exact import violates_exactly
from jnbf.verify.intervals import enclose_points

_MOST_EXACT_NODES, _MOST_EXACT_WEIGHTS = 10_000, 200_000
"""Of a map unrolled over a whole trajectory."""
_MOST_EDGE_STATES = 8
_LONG = 32
"""Past so many steps of a map, bounding them all at once is far quicker than in turn."""
_ACCURACIES = 1e-4, 1e-7, 1e-11
"""Of a flow's enclosure. The later ones are for a close call."""


def confirm(
    problem: Problem,
    start: np.ndarray,
    disturbances: np.ndarray,
    clause: Clause,
    time: float,
    deadline: float = math.inf,
) -> np.ndarray | None:
    """Prove that a trajectory is allowed, and breaks `clause` at `time` without having left the workspace.

    If it does, this gives the state at each sample and then, if that is between two, the state at `time`.
    """
    state, parameters = np.split(start, [problem.size])
    allowed = problem.parameters.contains(parameters) and problem.disturbances.contains(disturbances).all()
    if not (allowed and clause.window.contains(time) and surely_initial(problem, state[None])[0]):
        return None
    if time == 0:
        is_broken = surely_breaks(clause, Box(state, state)) or _breaks_exactly(clause, state)
        return state[None] if is_broken else None
    enclose = partial(enclose_trajectory, problem, state, parameters, disturbances, time, deadline=deadline)
    if not problem.is_flow:
        held = np.hstack([np.tile(parameters, (len(disturbances), 1)), disturbances])
        return _confirm_map(problem, state, held, clause, enclose)
    times = np.append(np.arange(1, math.ceil(time)), time)
    simulated = Retraced(problem, start, disturbances, time, deadline=deadline).at(times)
    for accuracy in _ACCURACIES:
        if (enclosure := enclose(accuracy=accuracy)) is None:
            break
        samples, final = enclosure.samples, enclosure.final
        is_broken = surely_breaks(clause, final)
        if is_broken and _still_binds(problem, clause, enclosure):
            bounds = Box(
                *(np.vstack([ends[1 : len(times)], end]) for ends, end in zip(samples, final, strict=True))
            )
            return np.vstack([state, np.where(bounds.contains(simulated)[:, None], simulated, bounds.center)])
        has_left = is_broken and not problem.workspace.contains(final.center)
        if has_left or not clause.broken_by(np.array([simulated[-1], final.center])).any():
            break
    return None


def _confirm_map(
    problem: Problem,
    state: np.ndarray,
    held: np.ndarray,
    clause: Clause,
    enclose: Callable[[], Enclosure | None],
) -> np.ndarray | None:
    """An enclosure decides it. Where that straddles an edge, the map is run again in rational arithmetic."""
    states = np.array(
        list(accumulate(held, lambda x, rest: problem.plant.step(np.append(x, rest)), initial=state))
    )

    def shows_it(samples: Box) -> bool:
        lower, upper = samples
        stayed = problem.workspace.contains(np.vstack([lower[:-1], upper[:-1]])).all()
        return bool((stayed or clause.kind == "stay") and surely_breaks(clause, Box(lower[-1], upper[-1])))

    if len(held) > _LONG and (samples := shadow(problem, states, held)) is not None and shows_it(samples):
        return states
    if (enclosure := enclose()) is not None and shows_it(enclosure.samples):
        return np.clip(states, *enclosure.samples)
    nodes = problem.graph.nodes
    weights = sum(np.count_nonzero(node.weights) for node in nodes)
    if len(held) * len(nodes) > _MOST_EXACT_NODES or len(held) * weights > _MOST_EXACT_WEIGHTS:
        return None
    is_broken = clause.broken_by(states[-1]) and _breaks_exactly(clause, state, _unrolled(problem, held))
    return states if is_broken else None


def _still_binds(problem: Problem, clause: Clause, enclosure: Enclosure) -> bool:
    """Whether the guarantee has not ended. A state outside the workspace breaks `stay`, whenever it left."""
    if clause.kind == "stay" or not enclosure.left_before_end:
        return True
    # A flow has no first state outside. Where a set shares the face that is crossed, those just beyond count.
    (floor, ceiling), (lower, upper) = problem.workspace, clause.region.box
    lower, upper = (upper, lower) if clause.kind == "unsafe" else (lower, upper)
    below = (enclosure.final.upper < floor) & (lower == floor)
    above = (enclosure.final.lower > ceiling) & (upper == ceiling)
    return not enclosure.left_early and bool((below | above).any())


def surely_initial(problem: Problem, states: np.ndarray) -> np.ndarray:
    """Whether each state is proved to be in the initial set. Only a few on an edge are decided exactly."""
    sure = np.zeros(len(states), bool)
    for region in problem.initial:
        inside = region.box.contains(states)
        if region.graph is not None:
            lower, upper = enclose_points(region.graph, states)
            doubtful = inside & ~sure & (lower <= 0).all(axis=1) & (upper > 0).any(axis=1)
            inside &= (upper <= 0).all(axis=1)
            for state in np.unique(states[doubtful], axis=0)[:_MOST_EDGE_STATES]:
                if _breaks_exactly(Clause("unsafe", "", region), state):
                    inside |= (states == state).all(axis=1)
        sure |= inside
    return sure


def _breaks_exactly(clause: Clause, state: np.ndarray, path: Graph | None = None) -> bool:
    """Whether a state breaks a clause; or, with an `_unrolled` path, the state that it leads to."""
    size, faces, where = len(state), _faces(clause.region.box), clause.region.graph
    builder = GraphBuilder(size)
    end = builder.linear({0: np.eye(size + 1, size)}) if path is None else builder.apply(path, 0)
    last, count = builder.linear({end: np.eye(size, size + 1)}), len(faces.bias)
    inequalities = count + (0 if where is None else where.output_size)
    # The outputs are a constant, the set's inequalities, and the distance outside the workspace.
    rows = np.eye(inequalities + 2)
    terms = {end: rows[:, -1:] * np.eye(1, size + 1, size), last: rows[:, 1 : count + 1] @ faces.weights}
    if where is not None:
        terms[builder.apply(where, last)] = rows[:, count + 1 : -1]
    is_unsafe = clause.kind == "unsafe"
    builder.linear(terms, np.concatenate([[is_unsafe], faces.bias, np.zeros(len(rows) - count - 1)]))
    condition = Condition(
        clause.name, Box(state, state), builder.build(), guards=1 + inequalities * is_unsafe
    )
    return violates_exactly(condition, state) is True


def _unrolled(problem: Problem, held: np.ndarray) -> Graph:
    """From the first state to the last, followed by how far those between were outside the workspace."""
    size, faces = problem.size, _faces(problem.workspace)
    builder, pad = GraphBuilder(size), np.eye(size + problem.uncertainty.size, size)
    state, outside = 0, builder.linear({0: np.zeros((1, size))})
    for step, rest in enumerate(held):
        if step and len(faces.bias):
            beyond = builder.add(Node.exact("relu", (state,), faces.weights, faces.bias))
            outside = builder.linear({outside: np.ones((1, 1)), beyond: np.ones((1, len(faces.bias)))})
        point = builder.linear({state: pad}, np.append(np.zeros(size), rest))
        state = builder.apply(problem.graph, point)
    builder.linear({state: np.eye(size + 1, size), outside: np.eye(size + 1, 1, -size)})
    return builder.build()


def _faces(box: Box) -> Node:
    """The distance beyond each finite face."""
    ends = np.append(box.lower, -box.upper)
    normals = np.vstack([-np.eye(box.size), np.eye(box.size)])
    return Node.exact("identity", (0,), normals[np.isfinite(ends)], ends[np.isfinite(ends)])

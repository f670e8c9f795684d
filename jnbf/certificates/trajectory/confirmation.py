"""Whether a trajectory breaks a requirement in real arithmetic, and not only in a simulation."""

import math
from collections.abc import Callable
from functools import partial
from itertools import accumulate, chain

import numpy as np

from jnbf.certificates.trajectory.breaches import crossing_spans, flow_breaks, surely_running
from jnbf.certificates.trajectory.retracing import Retraced
from jnbf.certificates.trajectory.shadowing import shadow
from jnbf.graph import Graph, GraphBuilder, Node
from jnbf.problem import Clause, Problem
from jnbf.reachability import Enclosure, enclose_trajectory, surely_breaks
from jnbf.reachability.trajectories import rows_of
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
    """Prove that a trajectory is allowed, and breaks `clause` by `time`, while that still binds it.

    If it does, this gives the state at each sample and then, if that is between two, the state at `time`.
    """
    state, parameters = np.split(start, [problem.size])
    allowed = problem.parameters.contains(parameters) and problem.disturbances.contains(disturbances).all()
    if not (allowed and clause.window.contains(time) and surely_initial(problem, state[None])[0]):
        return None
    if clause.kind == "target" and clause is not problem.deadline:
        return None
    if time == 0:
        is_broken = surely_breaks(clause, Box(state, state)) or _breaks_exactly(clause, state)
        return state[None] if is_broken else None
    # A crossing at the very last sample shows only in the next period, for which any disturbance will do.
    extended = np.vstack([disturbances, disturbances[-1:]])
    enclose = partial(enclose_trajectory, problem, state, parameters, extended, deadline=deadline)
    if not problem.is_flow:
        held = np.hstack([np.tile(parameters, (len(disturbances), 1)), disturbances])
        return _confirm_map(problem, state, held, clause, partial(enclose, time))
    times, simulated = np.append(np.arange(1, math.ceil(time)), time), None
    spans = crossing_spans(problem, clause, time)
    for accuracy in _ACCURACIES:
        if (path := enclose(time, accuracy=accuracy)) is None:
            break
        if simulated is None:
            simulated = Retraced(problem, start, disturbances, time, deadline=deadline).at(times)
        crossings = ((enclose(until, via=since, accuracy=accuracy), since) for since, until in spans)
        if any(
            each and _shows(problem, clause, each, since) for each, since in chain([(path, time)], crossings)
        ):
            bounds = rows_of(path.states, np.append(np.flatnonzero(path.times % 1 == 0)[1 : len(times)], -1))
            return np.vstack([state, np.where(bounds.contains(simulated)[:, None], simulated, bounds.center)])
        guesses = np.array([simulated[-1], path.final.center])
        if not (spans or clause.kind == "target" or clause.broken_by(guesses).any()):
            break
    return None


def _shows(problem: Problem, clause: Clause, path: Enclosure, since: float) -> bool:
    """Whether a flow breaks a clause, at its end or else after `since`, before the target ends the run."""
    if clause.kind == "target":  # If it has left the workspace on the way, that broke `stay`.
        return surely_running(problem, path.samples)
    earlier = rows_of(path.samples, slice(math.ceil(path.times[-1])))
    return surely_running(problem, earlier) and flow_breaks(problem, clause, path, since)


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
        if clause.kind == "target":
            return surely_running(problem, samples)
        stayed = problem.workspace.contains(np.vstack([lower[:-1], upper[:-1]])).all()
        binds = (stayed or clause.kind == "stay") and surely_running(problem, Box(lower[:-1], upper[:-1]))
        return bool(binds and surely_breaks(clause, Box(lower[-1], upper[-1])))

    if len(held) > _LONG and (samples := shadow(problem, states, held)) is not None and shows_it(samples):
        return states
    if (enclosure := enclose()) is not None and shows_it(enclosure.samples):
        return np.clip(states, *enclosure.samples)
    if clause.kind == "target" or (
        problem.target and not (enclosure and surely_running(problem, rows_of(enclosure.samples, slice(-1))))
    ):
        return None
    nodes = problem.graph.nodes
    weights = sum(np.count_nonzero(node.weights) for node in nodes)
    if len(held) * len(nodes) > _MOST_EXACT_NODES or len(held) * weights > _MOST_EXACT_WEIGHTS:
        return None
    is_broken = clause.broken_by(states[-1]) and _breaks_exactly(clause, state, _unrolled(problem, held))
    return states if is_broken else None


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

"""What an enclosed trajectory is proved to do: enter a set, cross one, or break a clause as it leaves."""

import math

import numpy as np

from jnbf.graph import OPERATIONS, Graph
from jnbf.problem import Clause, Problem, SampledFlow
from jnbf.reachability import Enclosure, surely_breaks, surely_contains
from jnbf.reachability.layers import Layers
from jnbf.reachability.linearization import Linearization
from jnbf.reachability.stepping import FINEST_LEVEL
from jnbf.reachability.trajectories import rows_of
from jnbf.reachability.zonotope import Zonotope
from jnbf.sets import Box, Region

_SPANS, _THIN = (2.0**-10, 2.0**-20), 1e-3
"""The periods either side of its time in which a crossing is sought; a thin set's share of the extent."""


def surely_running(problem: Problem, samples: Box) -> bool:
    """Whether none of these samples is in the target, where the run would have ended."""
    if not len(samples.lower):
        return True
    return all(surely_breaks(Clause("safe", "", region), samples).all() for region in problem.target)


def flow_breaks(problem: Problem, clause: Clause, path: Enclosure, since: float) -> bool:
    """Whether a flow breaks a clause while that binds, at its end or else by crossing a set after `since`."""
    if since == path.times[-1]:
        is_broken = bool(surely_breaks(clause, path.final))
    else:
        is_broken = _crosses(problem, clause.region, path, int(np.flatnonzero(path.times == since)[0]))
    stays = _inside(problem.workspace, path.passages)
    if stays.all() or clause.kind == "stay":  # A state outside breaks `stay`, whenever it left.
        return is_broken
    first = int(stays.argmin())
    is_out = (
        (path.states.upper < problem.workspace.lower) | (path.states.lower > problem.workspace.upper)
    ).any(-1)
    later = np.flatnonzero(is_out[first + 1 :])
    last = first + 1 + int(later[0]) if len(later) else len(stays)
    # If it leaves at all, it does so between those two times, and must break the clause as it does.
    is_open = clause.window.contains(path.times[[first, last]]).all()
    exit_box = _hull(rows_of(path.passages, slice(first, last)), rows_of(path.states, last))
    return is_broken and bool(is_open) and _breaks_on_leaving(problem, clause, exit_box)


def _breaks_on_leaving(problem: Problem, clause: Clause, box: Box) -> bool:
    """Whether a flow that leaves the workspace within a box, by whichever face, breaks the clause then."""
    (floor, ceiling), (least, most), discrete = problem.workspace, _faces(clause.region), _discrete(problem)
    for side in range(problem.size):
        for face, far, shares in (
            (floor[side], box.lower[side], least[side] >= floor[side]),
            (ceiling[side], box.upper[side], most[side] <= ceiling[side]),
        ):
            # Just beyond a face that a safe set shares, the state is outside that set too.
            if floor[side] <= far <= ceiling[side] or (shares and clause.kind != "unsafe"):
                continue
            # A state that moves is on the face as it leaves. One that jumps may be anywhere beyond.
            ends = sorted([face, far]) if side in discrete else [face, face]
            if not surely_breaks(clause, _with_side(box, side, *ends)):
                return False
    return True


def _faces(region: Region) -> tuple[np.ndarray, np.ndarray]:
    """The ends of a region's box, moved in by each inequality that is a plain bound on one state."""
    least, most = map(np.array, region.box)
    if region.graph is not None and len(region.graph.nodes) == 1:
        node = region.graph.nodes[0]
        is_plain = (np.count_nonzero(node.weights, axis=-1) == 1) & ~node.weight_error.any(axis=-1)
        for row in np.flatnonzero(is_plain & (node.bias_error == 0)):
            least = np.where(node.weights[row] == -1, np.maximum(least, node.bias[row]), least)
            most = np.where(node.weights[row] == 1, np.minimum(most, -node.bias[row]), most)
    return least, most


def crossing_spans(problem: Problem, clause: Clause, time: float) -> list[tuple[float, float]]:
    """For a thin unsafe set, short spans of its window round `time`, in which it may be crossed."""
    box, graph = clause.region.box, clause.region.graph
    is_thin = (box.radius < _THIN * problem.extent.unit).any() or (graph and len(_opposite_outputs(graph)))
    if clause.kind != "unsafe" or not is_thin:
        return []
    grid, (opens, closes) = 2.0**-FINEST_LEVEL, clause.window
    spans = [(math.ceil(max(time - half, opens) / grid) * grid, min(time + half, closes)) for half in _SPANS]
    return [(since, until) for since, until in spans if since < until]


def _crosses(problem: Problem, region: Region, path: Enclosure, first: int) -> bool:
    """Whether it meets a set too thin to hold an enclosure, by the intermediate value theorem."""
    before, after = rows_of(path.states, first), path.final
    passage = _hull(rows_of(path.passages, slice(first, None)))
    if _discrete(problem) and np.floor(path.times[first]) < np.floor(path.times[-1]):
        return False  # It may have jumped.
    for side, (least, most) in enumerate(zip(*region.box, strict=True)):
        ends = before.lower[side], before.upper[side], after.lower[side], after.upper[side]
        if (ends[1] <= most and ends[2] >= least) or (ends[0] >= least and ends[3] <= most):
            within = max(least, passage.lower[side]), min(most, passage.upper[side])
            if within[0] <= within[1] and surely_contains(region, _with_side(passage, side, *within)):
                return True
    graph = region.graph
    if graph is None or any(OPERATIONS[node.operation].jumps for node in graph.nodes):
        return False
    lower, upper = (np.stack(ends) for ends in zip(before, after, passage, strict=True))
    linear = Linearization(Layers(graph), Zonotope.of_box(lower, upper))
    if not (linear.holds.all() and _inside(region.box, passage)):
        return False
    highest = linear.output.upper
    # One of a pair holds at the start and the other at the end, so at some moment both do.
    return any(
        highest[0, one] <= 0 and highest[1, other] <= 0 and (np.delete(highest[2], [one, other]) <= 0).all()
        for one, other in _opposite_outputs(graph)
    )


def _opposite_outputs(graph: Graph) -> np.ndarray:
    """The pairs of outputs whose sum is exactly a constant of at most 0, so that one is always at most 0."""
    last = graph.nodes[-1]
    is_exact = ~last.weight_error.any(axis=-1) & (last.bias_error == 0)
    cancels = (last.weights[:, None] == -last.weights).all(axis=-1) & (last.bias[:, None] <= -last.bias)
    return np.argwhere(cancels & is_exact[:, None] & is_exact)


def _discrete(problem: Problem) -> tuple[int, ...]:
    return problem.plant.discrete if isinstance(problem.plant, SampledFlow) else ()


def _inside(outer: Box, boxes: Box) -> np.ndarray:
    return outer.contains(boxes.lower) & outer.contains(boxes.upper)


def _hull(*boxes: Box) -> Box:
    lower, upper = (np.vstack(ends) for ends in zip(*boxes, strict=True))
    return Box(lower.min(axis=0), upper.max(axis=0))


def _with_side(box: Box, side: int, least: float, most: float) -> Box:
    chosen = np.arange(box.size) == side
    return Box(np.where(chosen, least, box.lower), np.where(chosen, most, box.upper))

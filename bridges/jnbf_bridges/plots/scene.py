"""The numbers behind a plot, in NumPy: nothing here is compiled."""

import math
from collections.abc import Mapping, Sequence
from functools import lru_cache
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from jnbf import Box, InputError, Problem, Region, Result
from jnbf.errors import suggest
from jnbf.problem import SampledMap
from jnbf.sets import sample_region
from jnbf_bridges.plots import style
from jnbf_bridges.plots.paths import Path, simulate, witness_path

State = int | str
Point = Mapping[str, float] | Sequence[float] | np.ndarray

STEPS = 200
"""The most that are simulated, where neither the problem nor the result gives a length."""
MOST_PLANES = 5
_MARGIN, _NEARBY = 0.08, 1.5
"""As shares of the trajectories' range: the view's margin, and the farthest set that is brought into view."""
_RUNAWAY = 30
"""A trajectory that goes this many times further than the others is cut off."""


class Scene(NamedTuple):
    """What all the panels of one result share."""

    simulated: list[Path]
    witness: Path | None
    steps: float
    """The length of the time axis, in periods."""
    view: Box
    """The range of each state that is shown."""


@lru_cache(maxsize=1)
def scene_of(result: Result) -> Scene:
    problem = result.problem
    witness = None if result.trajectory is None else witness_path(problem, result.trajectory)
    edges = [
        problem.steps or 0,
        *(end for clause in problem.clauses for end in clause.window if end < math.inf),
    ]
    if witness is not None:
        steps = max(1.15 * witness.times[-1], 1)
    elif result.envelope is not None:
        # A tube may reach its recurrent set at once, long before the trajectories settle.
        rows = result.last_step or len(result.envelope.lower) - 1
        steps = max(1.4 * max(rows, *edges), 10 if rows > 2 else 30)
    else:
        steps = max(1.2 * max(edges), STEPS)
    steps = min(steps, problem.steps or math.inf) if witness is not None else problem.steps or steps
    is_open_ended = witness is None and result.envelope is None and not any(edges)
    simulated = simulate(problem, math.ceil(steps), until_settled=is_open_ended)
    simulated = [Path(times[times <= steps], states[times <= steps]) for times, states in simulated]
    if is_open_ended:
        steps = max([1, *(path.times[-1] for path in simulated if len(path.times))])
    return Scene(simulated, witness, steps, _view(result, simulated, witness))


def _view(result: Result, simulated: list[Path], witness: Path | None) -> Box:
    """A barrier is shown on its whole workspace. Otherwise the view fits the trajectories."""
    problem, outer = result.problem, result.problem.workspace
    last = np.empty((0, problem.size)) if witness is None else witness.states[-1:]
    if problem.has_workspace and result.envelope is None:
        if problem.workspace.contains(last).all() or not np.isfinite(last).all():
            return _padded(np.array([*outer]), np.where(outer.radius > 0, 0, _MARGIN))
        return _padded(np.vstack([*outer, last]), _MARGIN / 2)
    states = np.vstack([problem.initial[0].box.center, *(path.states for path in simulated)])
    usual = np.percentile(abs(states - states[0]), 75, axis=0) + problem.extent.unit
    points = [np.clip(states, states[0] - _RUNAWAY * usual, states[0] + _RUNAWAY * usual)]
    points += [] if witness is None else [witness.states]
    moved = _padded(np.vstack([*points, *(end for part in problem.initial for end in part.box)]), 0)
    near = _padded(np.array([*moved]), _NEARBY)
    regions = [*(clause.region for clause in problem.clauses), *problem.target]
    landmarks = [end for region in regions for end in region.box]
    shown = [np.where((end >= near.lower) & (end <= near.upper), end, moved.center) for end in landmarks]
    shown += [_points_if_nearby(region, near) for region in regions if region.where is not None]
    if result.envelope is not None:  # It may be huge, if the bounds grew too wide.
        shown += [np.clip(ends, *near) for ends in result.envelope]
    if result.barrier is not None and result.barrier.domain is not None and witness is None:
        shown += result.barrier.domain
    return _padded(np.vstack([*moved, *shown]), _MARGIN)


def _points_if_nearby(region: Region, near: Box) -> np.ndarray:
    """Points of a `where` set, if it lies wholly in `near`."""
    points = sample_region(Region(near, region.graph), np.random.default_rng(0), 256)
    points = points[region.box.contains(points)]
    return points[: len(points) * bool(((points > near.lower) & (points < near.upper)).all())]


def _padded(points: np.ndarray, margin: Any) -> Box:
    """The hull of the points that can be drawn, widened by a share of its width."""
    drawable = abs(points) < 1e100
    ends = (
        points.min(axis=0, where=drawable, initial=1e100),
        points.max(axis=0, where=drawable, initial=-1e100),
    )
    hull = Box(*ends)
    width = np.where(hull.radius > 1e-12 * abs(hull.center), 2 * hull.radius, np.maximum(abs(hull.center), 1))
    return Box(hull.lower - margin * width, hull.upper + margin * width)


def state_index(problem: Problem, state: State) -> int:
    if isinstance(state, str):
        if state not in problem.states:
            raise InputError(f"There is no state '{state}'. {suggest(state, problem.states)}")
        return list(problem.states).index(state)
    if not 0 <= state < problem.size:
        raise InputError(f"There is no state {state}: they are numbered from 0 to {problem.size - 1}.")
    return state


def plane_of(problem: Problem, states: Sequence[State]) -> tuple[int, int]:
    plane = [state_index(problem, state) for state in states]
    if len(plane) != 2 or plane[0] == plane[1]:
        raise InputError("A plane needs two different states.")
    return plane[0], plane[1]


def slice_point(result: Result, through: Point | None) -> np.ndarray:
    """The point that slices go through. States that `through` omits are where the verdict is best seen."""
    problem = result.problem
    if (witness := scene_of(result).witness) is not None:
        point = np.array(witness.states[-1])
    elif result.counterexample is not None:
        point = np.array(result.counterexample.state)
    elif result.open_condition is not None and len(result.open_condition.boxes.lower):
        point = result.open_condition.boxes.center[0]
    else:
        point = problem.initial[0].box.center
    point = np.clip(point[: problem.size], problem.workspace.lower, problem.workspace.upper)

    if isinstance(through, Mapping):
        for name, value in through.items():
            point[state_index(problem, name)] = value
    elif through is not None:
        point = np.asarray(through, np.float64)
        if point.shape != (problem.size,):
            raise InputError(f"The point to slice through needs {problem.size} numbers, one a state.")
    ranges = zip(problem.states, point, problem.workspace.lower, problem.workspace.upper, strict=True)
    for name, value, lower, upper in ranges:
        if not lower <= value <= upper:
            raise InputError(f"{name} = {value:g} is outside the workspace's [{lower:g}, {upper:g}].")
    return point


def grid(point: np.ndarray, axes: Sequence[int], box: Box, count: int) -> np.ndarray:
    """Copies of `point` in which the states `axes` run over a grid of the box."""
    ticks = [np.linspace(box.lower[axis], box.upper[axis], count) for axis in axes]
    points = np.tile(point, (*[count] * len(axes), 1))
    points[..., list(axes)] = np.stack(np.meshgrid(*ticks), axis=-1)
    return points


def paths_with_looks(result: Result) -> list[tuple[Path, dict[str, Any]]]:
    """Each path with its line style. The simulations are fainter when there is an unsafe trajectory."""
    simulated, witness, *_ = scene_of(result)
    faded = {} if witness is None else {"alpha": 0.3}
    paths = [(path, style.path_look(result.problem, len(path.times), False) | faded) for path in simulated]
    return (
        paths
        if witness is None
        else [*paths, (witness, style.path_look(result.problem, len(witness.times), True))]
    )


def changing_rows(envelope: Box) -> int:
    """The number of an envelope's rows, without those that only repeat the last."""
    changes = (np.diff(np.hstack([*envelope]), axis=0) != 0).any(axis=1)
    return int(np.flatnonzero(changes).max(initial=0)) + 2


def shows_barrier(result: Result) -> bool:
    """A candidate is left out where something else gave the verdict."""
    return result.barrier is not None and result.status != "unsafe" and result.method != "tube"


def barrier_box(result: Result) -> Box:
    """Where the barrier is drawn: its domain, or the view if it has none and there is no workspace."""
    domain = result.domain
    return domain if domain is not None and domain.is_bounded else scene_of(result).view


def bounded_axes(box: Box, outer: Box) -> np.ndarray:
    """For each state, whether the box is narrower than `outer`."""
    return (box.lower > outer.lower) | (box.upper < outer.upper)


def read_states(region: Region) -> np.ndarray:
    """Whether a set's inequalities depend on each state."""
    size, graph = region.box.size, region.graph
    if graph is None:
        return np.zeros(size, bool)
    reads = [np.eye(size, dtype=bool)]
    for node in graph.nodes:
        rows = (node.weights != 0) @ np.vstack([reads[source] for source in node.sources])
        reads.append(rows.reshape(-1, node.size, size).any(axis=0))
    return np.asarray(reads[-1].any(axis=0))


def by_interest(result: Result) -> list[int]:
    """The states, those that come nearest to the edge of a requirement first."""
    problem, scene = result.problem, scene_of(result)
    paths = [scene.witness.states[-1:]] if scene.witness else [path.states for path in scene.simulated]
    states, gaps = np.vstack([np.empty((0, problem.size)), *paths]), np.full(problem.size, np.inf)
    stay = [clause.region for clause in problem.clauses if clause.kind == "stay"]
    for region in [*_asked_regions(problem), *stay]:
        lower, upper = region.box
        gap = (
            np.minimum(abs(states - lower), abs(states - upper)).min(axis=0, initial=np.inf) / scene.view.unit
        )
        is_asked = bounded_axes(region.box, problem.workspace) | any(region is each for each in stay)
        gaps = np.fmin(gaps, np.where(read_states(region), 0.5, np.where(is_asked, gap, np.inf)))
    return np.argsort(gaps, kind="stable").tolist()


def coupled_planes(result: Result, most: int = MOST_PLANES) -> list[tuple[int, int]]:
    """Pairs that show every state, each beside the one that drives it most, as a position and its speed.

    If there are too many, those nearest to a limit are kept.
    """
    problem, view = result.problem, scene_of(result).view
    points = np.random.default_rng(0).uniform(view.lower, view.upper, (32, problem.size))
    nudged = motion(problem, points[:, None] + 1e-3 * np.diag(view.unit))
    effect = np.nan_to_num(np.abs(nudged - motion(problem, points)[:, None]) / view.unit).mean(axis=0)
    np.fill_diagonal(effect, 0)
    shares = effect / (effect.sum(axis=0) + 1e-300)
    coupling = np.maximum(shares, shares.T) + 0.1 * np.minimum(shares, shares.T)
    planes, left = [], set(range(problem.size))
    while left:
        pairs = combinations(sorted(left) if len(left) > 1 else range(problem.size), 2)
        plane = max((pair for pair in pairs if left.intersection(pair)), key=lambda pair: coupling[pair])
        planes.append(plane)
        left.difference_update(plane)
    order = by_interest(result)
    return sorted(sorted(planes, key=lambda plane: min(map(order.index, plane)))[:most])


def obstacle_planes(problem: Problem) -> list[tuple[int, int]]:
    """The pairs of states in which some requirement can be seen whole."""
    axes = (
        np.flatnonzero(bounded_axes(each.box, problem.workspace) | read_states(each)).tolist()
        for each in _asked_regions(problem)
    )
    return list(dict.fromkeys((pair[0], pair[1]) for pair in axes if len(pair) == 2))


def _asked_regions(problem: Problem) -> list[Region]:
    return [*(clause.region for clause in problem.clauses if clause.kind != "stay"), *problem.target]


def motion(problem: Problem, states: np.ndarray) -> np.ndarray:
    """A map's step, or a flow's velocity at a sample, with each uncertain value at its midpoint.

    A discrete state's velocity is its next change, over the period.
    """
    plant, held = problem.fused_plant, problem.uncertainty.center
    points = np.concatenate([states, np.broadcast_to(held, (*states.shape[:-1], len(held)))], axis=-1)
    if isinstance(plant, SampledMap):
        return plant.step(points) - states
    inputs = [] if plant.controller is None else [plant.controller.evaluate(points)]
    points = np.concatenate([points, *inputs], axis=-1)
    rates, discrete = np.array(plant.derivative.evaluate(points)), list(plant.discrete)
    if plant.update is not None:
        rates[..., discrete] = (plant.update.evaluate(points) - states[..., discrete]) / plant.period
    return rates

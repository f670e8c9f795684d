"""The numbers behind a plot, in NumPy: nothing here is compiled."""

from collections.abc import Mapping, Sequence
from itertools import combinations

import numpy as np

from jnbf import InputError, Problem, Region, Result
from jnbf.errors import suggest
from jnbf.sets import sample_region

State = int | str
Point = Mapping[str, float] | Sequence[float] | np.ndarray

TRAJECTORIES = 8
STEPS = 200
MOST_PLANES = 5


def state_index(problem: Problem, state: State) -> int:
    if isinstance(state, str):
        if state not in problem.states:
            raise InputError(f"There is no state '{state}'. {suggest(state, problem.states)}")
        return list(problem.states).index(state)
    if not 0 <= state < problem.size:
        raise InputError(f"There is no state {state}: they are numbered from 0 to {problem.size - 1}.")
    return state


def slice_point(result: Result, through: Point | None) -> np.ndarray:
    """The point that slices go through. States that `through` omits are where the verdict is best seen."""
    problem = result.problem
    if result.trajectory is not None:
        point = np.array(result.trajectory.states[-1])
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


def grid(
    point: np.ndarray, axes: Sequence[int], lower: np.ndarray, upper: np.ndarray, count: int
) -> np.ndarray:
    """Copies of `point` in which the states `axes` run over a grid from `lower` to `upper`."""
    ticks = [np.linspace(lower[axis], upper[axis], count) for axis in axes]
    points = np.tile(point, (*[count] * len(axes), 1))
    points[..., list(axes)] = np.stack(np.meshgrid(*ticks), axis=-1)
    return points


def widths(problem: Problem) -> np.ndarray:
    """The workspace's extent, as a unit for each state."""
    extent = problem.workspace.upper - problem.workspace.lower
    return np.where(extent > 0, extent, 1.0)


def trajectories(result: Result) -> list[np.ndarray]:
    """The unsafe trajectory, or else simulations, each until it leaves the workspace or all settle."""
    if result.trajectory is not None:
        return [result.trajectory.states]
    problem, random = result.problem, np.random.default_rng(0)
    share = max(TRAJECTORIES // len(problem.initial), 1)
    states = [np.concatenate([_starts(region, share, random) for region in problem.initial])]
    noise = problem.disturbances
    for _ in range(STEPS):
        disturbances = random.uniform(noise.lower, noise.upper, (len(states[-1]), len(noise.lower)))
        states.append(problem.step(states[-1], disturbances))
        if np.all(np.abs(states[-1] - states[-2]) < 1e-5 * widths(problem)):
            break
    paths = np.stack(states, axis=1)
    stayed = np.logical_and.accumulate(np.asarray(problem.workspace.contains(paths)), axis=1)
    return [path[inside] for path, inside in zip(paths, stayed, strict=True)]


def coupled_planes(problem: Problem) -> list[tuple[int, int]]:
    """Pairs that show every state, each beside the one that drives it most, as a position and its speed."""
    unit = widths(problem)
    points = np.random.default_rng(0).uniform(
        problem.workspace.lower, problem.workspace.upper, (32, len(unit))
    )
    nudged = problem.step(points[:, None] + 1e-3 * np.diag(unit))
    effect = np.nan_to_num(np.abs(nudged - problem.step(points)[:, None]) / unit).mean(axis=0)
    coupling = np.sqrt(effect * effect.T) + 0.1 * (effect + effect.T)
    planes, left = [], set(range(problem.size))
    while left:
        pairs = combinations(sorted(left) if len(left) > 1 else range(problem.size), 2)
        plane = max((pair for pair in pairs if left.intersection(pair)), key=lambda pair: coupling[pair])
        planes.append(plane)
        left.difference_update(plane)
    return sorted(planes)[:MOST_PLANES]


def _starts(region: Region, count: int, random: np.random.Generator) -> np.ndarray:
    """Points of the region, far apart."""
    points = sample_region(region, random, 512)
    unit = points / np.where(region.box.radius > 0, region.box.radius, 1)
    chosen = [0] if len(points) else []
    while 0 < len(chosen) < count:
        chosen.append(np.linalg.norm(unit[:, None] - unit[chosen], axis=-1).min(axis=1).argmax())
    return points[chosen]

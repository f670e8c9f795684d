"""Trajectories to draw, in NumPy: nothing here is compiled."""

import math
from typing import NamedTuple

import numpy as np

from jnbf import Problem, Region, Trajectory
from jnbf.sets import sample_box, sample_region
from jnbf.simulation import roll_out

TRAJECTORIES = 8
_CURVE_POINTS, _MOST_FRAMES = 1500, 48
"""The most points in a flow's whole curve, and in one period of it."""
_MOST_SUBSTEPS, _MOST_EVALUATIONS = 64, 40_000
_SETTLED = 1e-5
"""A step this small, as a share of the extent, ends a simulation of no set length."""


class Path(NamedTuple):
    """States as rows, with their times in periods. A flow has some between its samples.

    Where states change at a sample, its time comes twice: with their old values, and then with the new.
    """

    times: np.ndarray
    states: np.ndarray

    @property
    def is_sample(self) -> np.ndarray:
        return (self.times % 1 == 0) & (np.diff(self.times, append=np.inf) > 0)


def simulate(problem: Problem, steps: int, until_settled: bool) -> list[Path]:
    """Trajectories from starts far apart, each until it leaves the workspace or reaches the target."""
    rng, share = np.random.default_rng(0), max(TRAJECTORIES // len(problem.initial), 1)
    samples = [np.concatenate([_starts(region, share, rng) for region in problem.initial])]
    count, substeps = len(samples[0]), _substeps(problem)
    parameters = sample_box(problem.parameters, rng, count, face_share=0.7)
    evaluations = _MOST_EVALUATIONS * (4 if problem.plant.switches else 1)
    steps = min(steps, evaluations // (4 * substeps if problem.is_flow else 2))
    noise = sample_box(problem.disturbances, rng, count * steps).reshape(
        steps, count, problem.disturbances.size
    )
    least_move = _SETTLED * problem.extent.unit
    for period in roll_out(problem, np.hstack([samples[0], parameters]), noise, substeps):
        move = abs(period.states - samples[-1])
        if problem.plant.switches:  # At rest on a switch, a state still chatters by about one substep.
            least_move = np.maximum(least_move, 2 * move / substeps)
        is_settled = np.all(move < least_move)
        samples.append(period.states)
        if not period.ongoing.any() or (until_settled and is_settled and len(samples) > 3):
            break
    runs = zip(np.stack(samples, axis=1), parameters, noise[: len(samples) - 1].swapaxes(0, 1), strict=True)
    return [_until_it_ends(problem, _through(problem, *run)) for run in runs]


def _until_it_ends(problem: Problem, path: Path) -> Path:
    is_kept = problem.workspace.contains(path.states) & np.isfinite(path.states).all(axis=1)
    is_kept[1:] &= ~(path.is_sample & problem.in_target(path.states))[:-1]
    return Path(*(part[np.logical_and.accumulate(is_kept)] for part in path))


def witness_path(problem: Problem, trajectory: Trajectory) -> Path:
    """The recorded samples, with a flow's curve between them, up to the violation."""
    states, disturbances = trajectory
    if not (problem.is_flow and len(disturbances)):
        return Path(np.arange(len(states), dtype=float), states)
    times, curve = _through(problem, states, trajectory.parameters, disturbances)
    end = len(states) - 1 if trajectory.time is None else trajectory.time / (problem.period or 1)
    last = trajectory.final_state
    last = np.array([np.interp(end, times, entries) for entries in curve.T]) if last is None else last
    kept = np.searchsorted(times, end) + (np.count_nonzero(times == end) > 1)
    return Path(np.append(times[:kept], end), np.vstack([curve[:kept], last]))


def _through(problem: Problem, samples: np.ndarray, parameters: np.ndarray, disturbances: np.ndarray) -> Path:
    """The path through these samples. A flow's is integrated anew from each of them."""
    if not problem.is_flow:
        return Path(np.arange(len(samples), dtype=float), samples)
    plant, held = problem.fused_plant, np.hstack([np.tile(parameters, (len(disturbances), 1)), disturbances])
    frames = min(math.ceil(_CURVE_POINTS / len(held)), _MOST_FRAMES)
    stride = math.ceil(_substeps(problem) / frames)
    periods = plant.path(np.hstack([samples[: len(held)], held]), frames * stride)[:, stride - 1 :: stride]
    phases = np.arange(1, frames + 1) / frames
    if discrete := list(plant.discrete):
        periods, phases = periods[:, [*range(frames), -1]], np.append(phases, 1)
        periods[:, -2, discrete] = samples[: len(held), discrete]
    return Path(np.append(0, np.arange(len(held))[:, None] + phases), np.vstack([samples[0], *periods]))


def _substeps(problem: Problem) -> int:
    """A quarter of the plant's own, which are far finer than a picture shows.

    A switching flow gets the most, since a state that should stick creeps in proportion to the step.
    """
    if problem.plant.switches:
        return _MOST_SUBSTEPS
    return min(max(problem.plant.substeps // 4, 2), _MOST_SUBSTEPS) if problem.is_flow else 1


def _starts(region: Region, count: int, rng: np.random.Generator) -> np.ndarray:
    """Points of the region, far apart."""
    points = sample_region(region, rng, 512)
    unit = points / region.box.unit
    chosen = [0] if len(points) else []
    while 0 < len(chosen) < count:
        chosen.append(np.linalg.norm(unit[:, None] - unit[chosen], axis=-1).min(axis=1).argmax())
    return points[chosen]

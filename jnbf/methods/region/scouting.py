"""Simulations that show where cells are worth following. No proof rests on them."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jnbf.certificates.region.cells import Cells
from jnbf.certificates.region.following import is_timeless
from jnbf.problem import Problem
from jnbf.sets import Box, sample_box, sample_region
from jnbf.simulation import substeps_for

_FEWEST_STEPS, _MOST_STEPS, _MOST_SUBSTEPS, _PILOTS = 32, 2048, 16, 256
_TRIES = 6
"""The runs from one start that look for a violation, if anything is uncertain."""


class Runs(NamedTuple):
    """For each start."""

    is_safe: np.ndarray
    steps: np.ndarray
    """When it ended: by a violation, in the proved cells, in the target, or at the limit."""


def starts_in(problem: Problem, within: str, rng: np.random.Generator, count: int) -> np.ndarray:
    """Uniform samples of the volume that is searched. A thin set may give fewer, or uneven ones."""
    if within == "workspace":
        return sample_box(problem.workspace, rng, count, face_share=0)
    sides = hull([part.box for part in problem.initial]).radius > 0
    volumes = np.array([part.box.radius[sides].prod() for part in problem.initial]) + 1e-300
    found, draws = [], count * (16 if any(part.where is not None for part in problem.initial) else 1)
    for index, part in enumerate(problem.initial):
        points = sample_box(part.box, rng, int(draws * volumes[index] / volumes.sum()), face_share=0)
        for earlier in problem.initial[:index]:
            points = points[~earlier.contains(points)]
        found.append(points[part.contains(points)])
    if len(points := np.vstack(found)) < count // 100:
        points = np.vstack([sample_region(part, rng, count, face_share=0) for part in problem.initial])
    return rng.permutation(points)[:count]


def hull(boxes: list[Box]) -> Box:
    return Box(np.min([box.lower for box in boxes], axis=0), np.max([box.upper for box in boxes], axis=0))


class Scout:
    """It first runs some of `starts`, to learn how long runs take to settle and where they go."""

    def __init__(
        self,
        problem: Problem,
        starts: np.ndarray,
        rng: np.random.Generator,
        check_time: Callable[[], object] = lambda: None,
    ) -> None:
        self._problem, self._rng, self._check_time = problem, rng, check_time
        self._is_timeless, pilots = is_timeless(problem), starts[:_PILOTS]
        held = np.tile(problem.parameters.center, (len(pilots[:8]), 1))
        self._substeps = substeps_for(problem, np.hstack([pilots[:8], held]), _MOST_SUBSTEPS)
        self.steps = 4 * _FEWEST_STEPS if self._is_timeless else problem.steps or _MOST_STEPS
        while True:
            self.steps = min(self.steps, problem.steps or self.steps)
            paths: list[tuple[np.ndarray, np.ndarray]] = []
            runs = self.run(pilots, paths=paths)
            settling = _settling(paths, runs.is_safe, problem.extent.unit) if self._is_timeless else 0
            if 2 * settling <= self.steps or self.steps in (_MOST_STEPS, problem.steps):
                break
            self.steps *= 2
        if self._is_timeless:
            needed = max(2 * settling, runs.steps[~runs.is_safe].max(initial=0), _FEWEST_STEPS)
            self.steps = min(self.steps, int(needed))
        elif problem.steps is None:
            self.steps = 2 * int(runs.steps[runs.is_safe].max(initial=0)) + _FEWEST_STEPS
        self.visits = np.vstack([states[runs.is_safe[rows]] for rows, states in paths[: self.steps + 1]])
        """The states of the runs that were safe."""

    def survives(self, states: np.ndarray, proved: Cells | None = None) -> np.ndarray:
        """Whether several runs from each state all keep the requirements."""
        is_safe = np.ones(len(states), bool)
        for _ in range(_TRIES if self._problem.uncertainty.size else 1):
            is_safe[is_safe] = self.run(states[is_safe], proved).is_safe
        return is_safe

    def run(self, states: np.ndarray, proved: Cells | None = None, paths: list | None = None) -> Runs:
        """One run from each state, with extreme disturbances that change now and then."""
        problem, rng = self._problem, self._rng
        rows: np.ndarray = np.arange(len(states))
        runs = Runs(np.ones(len(rows), bool), np.zeros(len(rows), int))
        lower, upper = problem.uncertainty
        held = np.where(rng.random((len(rows), lower.size)) < 0.5, lower, upper)
        rates, path = rng.choice([0, 0.05, 0.5], (len(rows), 1)), states[:, None]
        with np.errstate(all="ignore"):
            for step in range(self.steps + 1):
                self._check_time()
                states, runs.steps[rows] = path[:, -1], step
                ends = ~np.isfinite(states).all(axis=1)
                times = step - np.arange(path.shape[1])[::-1] / path.shape[1]
                for clause in problem.clauses:
                    ends |= clause.broken_by(path[:, clause.window.contains(times)]).any(axis=1)
                has_arrived = problem.in_target(states)
                ends |= ~has_arrived & bool(problem.target) & (step == self.steps)
                runs.is_safe[rows[ends]] = False
                if (
                    proved is not None
                    and self._is_timeless
                    and step % 2 ** max(step.bit_length() - 3, 0) == 0
                ):
                    has_arrived |= proved.kept[proved.locate(states)] & proved.box.contains(states)
                goes = ~ends & ~has_arrived
                if paths is not None:
                    paths.append((rows, states))
                if not len(rows := rows[goes]) or step == self.steps:
                    break
                held, rates, wind = held[goes], rates[goes], slice(problem.parameters.size, None)
                flips = rng.random(held[:, wind].shape) < rates
                others = np.where(held[:, wind] > problem.disturbances.center, *problem.disturbances)
                held[:, wind] = np.where(flips, others, held[:, wind])
                path = problem.fused_plant.path(np.hstack([states[goes], held]), self._substeps)
        return runs


def _settling(paths: list[tuple[np.ndarray, np.ndarray]], is_safe: np.ndarray, unit: np.ndarray) -> int:
    """The step by which the safe runs have all but shrunk to the box in which they end."""
    if not is_safe.any():
        return 0
    states = np.array([states[is_safe[rows]] for rows, states in paths]) / unit
    late = states[-(len(states) // 8 + 1) :]
    beyond = np.maximum(late.min(axis=(0, 1)) - states, states - late.max(axis=(0, 1))).max(axis=2)
    return int(np.flatnonzero((beyond > 0.01).mean(axis=1) > 0.05).max(initial=0))

"""The search that follows the quick one: on compiled simulations, then further in time, then more finely."""

from contextlib import suppress
from typing import Any

import numpy as np

from jnbf.certificates.trajectory.witness import Trajectory
from jnbf.methods.falsifier.search import TrajectorySearch
from jnbf.methods.falsifier.simulator import OutOfTime, Simulator
from jnbf.problem import Problem, SampledFlow
from jnbf.problem.specification import MAX_HORIZON

_ATTEMPTS, _GENERATIONS, _MOST_BATCHES = 96, 128, 16
_BROODS, _BREEDING_BUDGET = 40, 4
"""Breeding has so many times the seconds of the rest, but ends once it stops gaining."""
_FAR = 16
"""With no horizon, one batch goes this many times as far, for a slow drift."""
_FINE_STARTS, _FINE_PERIODS, _FINE_SUBSTEPS = 16, 16, 2048
"""A few starts of a flow go a short way in this many steps in all, for a brief pulse."""


class ThoroughSearch:
    """From `starts`, for so many nominal `seconds`. A flow's steps also suit the states already `visited`."""

    def __init__(
        self,
        problem: Problem,
        rng: np.random.Generator,
        starts: np.ndarray,
        visited: np.ndarray,
        deadline: float,
        seconds: float,
    ) -> None:
        self._problem, self._rng, self._starts = problem, rng, starts
        self._deadline, self._seconds = deadline, seconds
        later = visited[: len(starts)]
        self._probes = rng.permutation(
            np.vstack([starts, np.hstack([later, starts[: len(later), problem.size :]])])
        )
        self.searches: list[TrajectorySearch] = []

    def run(self, steps: int, iterations: int, effort: int, is_open_ended: bool) -> Trajectory | None:
        with suppress(OutOfTime):
            found = self._breed(steps) if iterations and _has_discrete_actions(self._problem) else None
            found = found or self._broadly(steps, iterations)
            if found is None and is_open_ended and steps < MAX_HORIZON:
                search = self._search(min(_FAR * steps, MAX_HORIZON), is_compiled=True)
                found = search.explore(self._starts[: search.simulator.lanes], past_rest=False)
            if found is None and self._problem.is_flow and (early := min(steps, _FINE_PERIODS)):
                search = self._search(early, least_substeps=(effort * _FINE_SUBSTEPS // early) | 1)
                found = search.explore(self._starts[:_FINE_STARTS])
            return found
        return None

    def _breed(self, steps: int) -> Trajectory | None:
        """In NumPy, since the many small steps of an argmax run no faster when compiled."""
        simulator = Simulator(self._problem, self._probes, steps, self._deadline)
        search = TrajectorySearch(simulator, self._rng, steps, _ATTEMPTS, self._deadline)
        return search.breed(_BROODS, _BREEDING_BUDGET * self._seconds)

    def _broadly(self, steps: int, iterations: int) -> Trajectory | None:
        search = self._search(steps, is_compiled=True)
        lanes = search.simulator.lanes
        # Long rollouts get few lanes, and then fewer starts.
        found = search.explore(self._starts[: None if lanes > _MOST_BATCHES else _MOST_BATCHES * lanes])
        found = found or search.meet(iterations)
        if iterations:
            found = found or search.descend(_ATTEMPTS, iterations) or search.evolve(_GENERATIONS)
        return found or search.check_nearest()

    def _search(self, steps: int, **options: Any) -> TrajectorySearch:
        left = self._seconds - sum(search.simulator.spent for search in self.searches)
        simulator = Simulator(self._problem, self._probes, steps, self._deadline, budget=left, **options)
        self.searches.append(TrajectorySearch(simulator, self._rng, steps, _ATTEMPTS, self._deadline))
        return self.searches[-1]


def _has_discrete_actions(problem: Problem) -> bool:
    """Whether a threshold is passed at the samples, in a run that ends. Gradients then say little."""
    graph = problem.plant.controller if isinstance(problem.plant, SampledFlow) else problem.plant.graph
    has_step = graph is not None and any(node.operation in ("step", "sign") for node in graph.nodes)
    return has_step and problem.steps is not None

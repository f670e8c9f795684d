"""The moves of a search: simulate many scenarios, then improve the near misses with and without gradients."""

import math
from collections.abc import Iterator
from itertools import product

import numpy as np

from jnbf.certificates.trajectory.witness import Trajectory
from jnbf.methods.falsifier.approaches import Approach, Approaches
from jnbf.methods.falsifier.descent import Descent, Guess
from jnbf.methods.falsifier.hits import Hits
from jnbf.methods.falsifier.population import Population
from jnbf.methods.falsifier.scenarios import (
    is_initial,
    mutated_disturbances,
    mutated_starts,
    of_length,
    sample_disturbances,
    sample_starts,
)
from jnbf.methods.falsifier.simulator import Rollouts, Simulator
from jnbf.methods.falsifier.violations import ScaledSet, clauses_of, violations_of
from jnbf.problem import Window
from jnbf.sets import Box, Region, sample_region

VISITED = 1024

_PARENTS, _EVOLVED_VIOLATIONS = 16, 6
_PATIENCE = 40
"""Generations that come no nearer, after which there are no more."""
_FOUNDERS, _BROOD = 512, 128
_BREEDING_PATIENCE, _LEAST_GAIN = 8, 0.95
"""Breeding ends when so many generations leave this share of the distance."""
_OVERLAP_SAMPLES = 15
_TIME_SLACK = 2
"""The frames by which a descent may move the time of an approach in a flow."""
_ITERATION_SECONDS = 1e-3
"""The nominal cost of an iteration or a generation, apart from its simulations."""


class TrajectorySearch:
    """Each move gives a confirmed witness, or None. `seconds` are nominal: see `Simulator`.

    The `deadline` is for confirming a hit, which is worth finishing after the simulator's own has passed.
    """

    def __init__(
        self, simulator: Simulator, rng: np.random.Generator, steps: int, breadth: int, deadline: float
    ) -> None:
        problem = self.problem = simulator.problem
        self.simulator, self.rng, self.steps = simulator, rng, steps
        self._initial = [ScaledSet(region, problem.extent, rng) for region in problem.initial]
        self._violations = violations_of(problem, rng, thorough=simulator.is_compiled)
        self._hits = Hits(simulator, self._violations, deadline)
        self.approaches = Approaches(self._violations, breadth)
        self.descent = Descent(simulator, ScaledSet(Region(problem.workspace), problem.extent, rng))
        self.exit_step: int | None = None
        self._visited = [np.zeros((0, problem.size))]

    @property
    def visited(self) -> np.ndarray:
        return self.rng.permutation(np.concatenate(self._visited))[:VISITED]

    def explore(
        self,
        starts: np.ndarray,
        disturbances: np.ndarray | None = None,
        steps: int | None = None,
        past_rest: bool = True,
    ) -> Trajectory | None:
        """Roll out from every start; under random disturbances, unless they are given."""
        simulator, problem = self.simulator, self.problem
        past_rest = (past_rest and simulator.is_compiled) or any(
            clause.window.opens for clause in clauses_of(problem)
        )
        for first in range(0, len(starts), simulator.lanes):
            batch = slice(first, min(first + simulator.lanes, len(starts)))
            if disturbances is None:
                noise = sample_disturbances(
                    problem.disturbances, self.rng, len(starts[batch]), steps or self.steps
                )
            else:
                noise = disturbances[batch, :steps]
            rollouts = simulator.roll_out(starts[batch], noise, past_rest=past_rest)
            self._visited.append(_sample_visited(rollouts, self.rng))
            if found := self._examine(rollouts, keep=True):
                return found
        return None

    def meet(self, iterations: int) -> Trajectory | None:
        """Look for a state that is both initial and unsafe."""
        overlaps, size = list(self._overlaps()), self.problem.size
        for first in range(0, len(overlaps), self.simulator.lanes):
            for rollouts in self.descent.run(
                overlaps[first : first + self.simulator.lanes], max(iterations, 1)
            ):
                # Sets that only touch do so, as a rule, at a round number.
                starts = np.tile(rollouts.starts, (8, 1))
                states = rollouts.states[:, 0]
                starts[len(states) :, :size] = np.vstack([np.round(states, digits) for digits in range(7)])
                no_steps = np.zeros((len(starts), *rollouts.disturbances.shape[1:]))
                if found := self._examine(self.simulator.roll_out(starts, no_steps)):
                    return found
        return None

    def descend(self, count: int, iterations: int, seconds: float = math.inf) -> Trajectory | None:
        """Take Gauss-Newton steps from the best approaches. The short ones go together, and first."""
        simulator, limit = self.simulator, self.simulator.spent + seconds
        probes = count * (self.problem.size + self.problem.uncertainty.size + 2)
        latest = self.steps if seconds == math.inf else simulator.affordable_steps(seconds / 2, probes)
        approaches = sorted(self.approaches.best(count, latest), key=lambda approach: approach.time)
        # A missed deadline is not one state to move, so it is left to `evolve`.
        attempts = [self.attempt(each) for each in approaches if each.violation.clause.kind != "target"]
        for first in range(0, len(attempts), simulator.lanes):
            for rollouts in self.descent.run(attempts[first : first + simulator.lanes], iterations):
                if found := self._examine(rollouts, keep=self.problem.is_flow):
                    return found
                simulator.spent += _ITERATION_SECONDS
                if simulator.spent > limit:
                    return None
        return None

    def evolve(self, generations: int, seconds: float = math.inf) -> Trajectory | None:
        """Mutate the best approaches, again and again. It needs no gradient, so no switch misleads it."""
        simulator, problem, limit = self.simulator, self.problem, self.simulator.spent + seconds
        latest = self.steps if seconds == math.inf else simulator.affordable_steps(seconds, simulator.lanes)
        self.approaches.narrow(_EVOLVED_VIOLATIONS)
        records: list[float] = []
        for _ in range(generations):
            best = self.approaches.best(_PARENTS, latest)
            records.append(min((each.distance for each in best if each.time), default=math.inf))
            has_stalled = len(records) > _PATIENCE and records[-1] >= 0.999 * records[-1 - _PATIENCE]
            if simulator.spent > limit or has_stalled or not best:
                break
            parents = [best[int(len(best) * share**2)] for share in self.rng.random(simulator.lanes)]
            times = [parent.time for parent in parents]
            steps = min(math.ceil(1.25 * max(times)) + 4, self.steps)
            noise = np.zeros((len(parents), steps, 0))
            if problem.disturbances.size:
                noise = np.array(
                    [of_length(each.disturbances, steps, problem.disturbances) for each in parents]
                )
                noise = mutated_disturbances(problem.disturbances, self.rng, noise, times)
            starts = mutated_starts(problem, self.rng, np.array([parent.start for parent in parents]))
            if found := self._examine(simulator.roll_out(starts, noise), keep=True):
                return found
            simulator.spent += _ITERATION_SECONDS
        return None

    def breed(self, generations: int, seconds: float) -> Trajectory | None:
        """Mutate many starts that are kept apart. It is slower than `evolve`, and less often led astray."""
        simulator, box, limit = self.simulator, self.problem.disturbances, self.simulator.spent + seconds
        population = Population(self.problem, self._violations)
        starts, inherited = sample_starts(self.problem, self.rng, _FOUNDERS), list[np.ndarray]()
        for _ in range(generations):
            for first in range(0, len(starts), simulator.lanes):
                if simulator.spent > limit:
                    return None
                batch = slice(first, first + simulator.lanes)
                if inherited:
                    noise = np.array([of_length(each, self.steps, box) for each in inherited[batch]])
                else:
                    noise = sample_disturbances(box, self.rng, len(starts[batch]), self.steps)
                rollouts = simulator.roll_out(starts[batch], noise)
                if found := self._examine(rollouts, keep=True):
                    return found
                population.note(rollouts, simulator.views(rollouts, clauses_of(self.problem)))
            if not len(population):
                break
            starts, inherited = population.children(self.rng, _BROOD)
            records = population.records
            if (
                len(records) > _BREEDING_PATIENCE
                and not records[-1] < _LEAST_GAIN * records[-1 - _BREEDING_PATIENCE]
            ):
                break
        return None

    def check_nearest(self) -> Trajectory | None:
        """Look again, more accurately, at the nearest miss after time 0."""
        best = self.approaches.best(_PARENTS)
        later = [each for each in best if each.time and each.violation.clause.kind != "target"]
        return self._hits.close_call(min(later, key=lambda each: each.distance)) if later else None

    def attempt(self, approach: Approach) -> Guess:
        _, time, (clause, region), start, disturbances = approach
        assert isinstance(region, ScaledSet)
        initial = max(self._initial, key=lambda each: float(each.depth(start[: self.problem.size])))
        slack = self.problem.is_flow * _TIME_SLACK / self.simulator.frames_a_period
        times = Window(max(time - slack, clause.window.opens), min(time + slack, clause.window.closes))
        return Guess(
            start, disturbances, time, times, initial.box.times(self.problem.parameters), initial, region
        )

    def _overlaps(self) -> Iterator[Guess]:
        """Attempts at time 0, wherever the box of an initial set meets that of an unsafe one."""
        problem, no_steps = self.problem, np.zeros((0, self.problem.disturbances.size))
        unsafe = [
            (clause, region)
            for clause, region in self._violations
            if clause.kind == "unsafe" and isinstance(region, ScaledSet) and not clause.window.opens
        ]
        for (region, initial), (clause, bad) in product(
            zip(problem.initial, self._initial, strict=True), unsafe
        ):
            lower = np.maximum(region.box.lower, clause.region.box.lower)
            upper = np.minimum(region.box.upper, clause.region.box.upper)
            if (lower <= upper).all():
                box = Box(lower, upper)
                parts = (Region(box, part.where) for part in (region, clause.region))
                samples = [sample_region(part, self.rng, _OVERLAP_SAMPLES) for part in parts]
                for state in np.vstack([np.clip(box.center, lower, upper), *samples]):
                    start = np.append(state, problem.parameters.center)
                    yield Guess(start, no_steps, 0, Window(0, 0), box.times(problem.parameters), initial, bad)

    def _examine(self, rollouts: Rollouts, keep: bool = False) -> Trajectory | None:
        """Note the exits, confirm any hit, and `keep` the near misses."""
        if not (allowed := is_initial(self.problem, rollouts.starts)).all():
            rollouts = rollouts.of_lanes(allowed)
        if not allowed.any():
            return None
        self.exit_step = earliest(self.exit_step, exit_step_of(self.problem.has_workspace, rollouts))
        views = self.simulator.views(rollouts, clauses_of(self.problem))
        found = self._hits.witness(rollouts, views)
        if keep and found is None:
            self.approaches.note(rollouts, views)
        return found


def exit_step_of(has_workspace: bool, rollouts: Rollouts) -> int | None:
    first = rollouts.exits.min(initial=np.inf)
    return math.ceil(first) if has_workspace and first < np.inf else None


def earliest(*steps: int | None) -> int | None:
    return min((step for step in steps if step is not None), default=None)


def _sample_visited(rollouts: Rollouts, rng: np.random.Generator) -> np.ndarray:
    """Half are uniform in time, and half in its logarithm, since most trajectories soon settle."""
    lanes = rng.integers(len(rollouts.states), size=VISITED)
    ends = np.ceil(np.minimum(rollouts.exits, rollouts.arrivals + 1)[lanes])
    lengths, share = np.minimum(ends, rollouts.samples.shape[1]), rng.random(VISITED)
    steps = np.where(np.arange(VISITED) % 2, lengths * share, (lengths + 1) ** share - 1)
    return rollouts.samples[lanes, np.minimum(steps, lengths - 1).astype(int)]

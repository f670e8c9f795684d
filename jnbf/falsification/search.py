"""Simulate from many starts, then descend from the closest approaches."""

from collections.abc import Iterator, Sequence
from itertools import chain, islice, product, zip_longest
from typing import NamedTuple

import jax
import numpy as np

from jnbf.errors import InputError
from jnbf.falsification.descent import Attempt, Descent
from jnbf.falsification.goals import Goal, unsafe_regions
from jnbf.falsification.simulation import LANES, Rollouts, Simulator
from jnbf.falsification.trajectory import Trajectory, is_initial, witness
from jnbf.precision import float64
from jnbf.problem import Problem
from jnbf.sets import Box, Region, sample_region

VISITED = 1024

_ATTEMPTS = 3 * LANES
_REPLAYS = 4
_CLEAR_DEPTH = 1e-3
"""A state this far inside a set, in units of the workspace, is there on any machine."""


class Falsification(NamedTuple):
    """What the search found. That it found no trajectory proves nothing."""

    trajectory: Trajectory | None
    """A witness that the problem is unsafe."""
    exit_step: int | None
    """The earliest step at which a simulated trajectory is outside the workspace."""
    visited: np.ndarray
    """`VISITED` states that were reached in the workspace, early and late; none if no start was found."""


def falsify(
    problem: Problem, key: jax.Array, *, steps: int = 1000, starts: int = 256, descent_steps: int = 40
) -> Falsification:
    """Search for a trajectory from the initial set to the unsafe set. One that is returned replays.

    Args:
        problem: The system and its sets.
        key: A JAX random key. A new one compiles nothing.
        steps: The length of the rollouts.
        starts: Their number.
        descent_steps: The most iterations on each of the closest approaches.
    """
    limits = {"steps": (steps, 0), "starts": (starts, 1), "descent_steps": (descent_steps, 0)}
    for name, (value, least) in limits.items():
        if not isinstance(value, int | np.integer) or value < least:
            raise InputError(f"{name} must be a whole number, at least {least}, not {value!r}.")
    rng = np.random.default_rng(np.asarray(jax.random.key_data(key)))
    with float64(), np.errstate(all="ignore"):
        search = _Search(problem, rng, steps)
        points = _sample_starts(problem, rng, starts)
        found = search.explore(points) if len(points) else None
        overlaps = list(search.overlaps())
        found = search.meet(overlaps, descent_steps) or found
        found = found or search.descend(search.closest_approaches(), descent_steps)
    return Falsification(found, search.exit_step, search.visited)


class _Search:
    def __init__(self, problem: Problem, rng: np.random.Generator, steps: int) -> None:
        self._problem, self._rng, self._steps = problem, rng, steps
        self._simulator = Simulator(problem, steps)
        self._initial = [Goal(region, problem.workspace, rng) for region in problem.initial]
        self._targets = [Goal(region, problem.workspace, rng) for region in unsafe_regions(problem, rng)]
        workspace = Goal(Region(problem.workspace), problem.workspace, rng)
        self._descent = Descent(self._simulator, workspace, [*self._initial, *self._targets])
        self._starts = self._disturbances = np.zeros(0)
        # By batch, target and step: the least distance, and the rollout that has it.
        self._distances: list[np.ndarray] = []
        self._nearest: list[np.ndarray] = []
        self.exit_step: int | None = None
        self.visited = np.zeros((0, problem.size))

    def explore(self, starts: np.ndarray) -> Trajectory | None:
        """Roll out from every start."""
        self._starts = starts
        self._disturbances = _sample_disturbances(
            self._problem.disturbances, self._rng, len(starts), self._steps
        )
        hits, visited = [], []
        for first in range(0, len(starts), LANES):
            batch = slice(first, first + LANES)
            rollouts = self._simulator.roll_out(starts[batch], self._disturbances[batch])
            distances = np.full((len(self._targets), len(rollouts.states), self._steps + 1), np.inf)
            hits += self._examine(rollouts, distances)
            self._distances.append(distances.min(axis=1))
            self._nearest.append(first + distances.argmin(axis=1))
            visited.append(_sample_visited(rollouts, self._rng))
        self.visited = self._rng.permutation(np.concatenate(visited))[:VISITED]
        return self._replay(hits)

    def overlaps(self) -> Iterator[Attempt]:
        """Attempts on step 0, wherever the box of an initial set meets that of an unsafe one."""
        no_steps = np.zeros((0, self._problem.disturbances.size))
        unsafe = zip(self._problem.unsafe, self._targets, strict=False)
        for (first, initial), (second, target) in product(
            zip(self._problem.initial, self._initial, strict=True), unsafe
        ):
            lower, upper = (
                np.maximum(first.box.lower, second.box.lower),
                np.minimum(first.box.upper, second.box.upper),
            )
            if (lower <= upper).all():
                box = Box(lower, upper)
                samples = [
                    sample_region(Region(box, part.where), self._rng, LANES // 2 - 1)
                    for part in (first, second)
                ]
                for start in np.vstack([np.clip(box.center, lower, upper), *samples]):
                    yield Attempt(start, no_steps, 0, box, initial, target)

    def meet(self, overlaps: list[Attempt], iterations: int) -> Trajectory | None:
        """A state that is both initial and unsafe."""
        for first in range(0, len(overlaps), LANES):
            for rollouts in self._descent.run(overlaps[first : first + LANES], max(iterations, 1)):
                # Sets that only touch do so, as a rule, at a round number.
                points = rollouts.states[:, 0]
                points = np.vstack([points, *(np.round(points, digits) for digits in range(7))])
                alone = Rollouts(
                    points[:, None],
                    np.zeros((len(points), *overlaps[0].disturbances.shape)),
                    np.ones(len(points), int),
                )
                if found := self._replay(self._examine(alone)):
                    return found
        return None

    def closest_approaches(self) -> list[Attempt]:
        """The most promising attempts, taking turns between the targets."""
        if not self._distances:
            return []
        distances, nearest = np.stack(self._distances, axis=1), np.stack(self._nearest, axis=1)
        queues = [
            [(int(nearest[index, batch, step]), step, index) for batch, step in _promising(distances[index])]
            for index in np.argsort(distances.min(axis=(1, 2)))
        ]
        attempts = []
        for rollout, step, index in islice(_in_turn(queues), _ATTEMPTS):
            start = self._starts[rollout]
            initial = max(self._initial, key=lambda goal: float(goal.depth(start)))
            attempts.append(
                Attempt(start, self._disturbances[rollout], step, initial.box, initial, self._targets[index])
            )
        return attempts

    def descend(self, attempts: list[Attempt], iterations: int) -> Trajectory | None:
        """A batch costs as much as its longest attempt, so the short ones go together, and first."""
        attempts = sorted(attempts, key=lambda attempt: attempt.step)
        for first in range(0, len(attempts), LANES):
            for rollouts in self._descent.run(attempts[first : first + LANES], iterations):
                if found := self._replay(self._examine(rollouts)):
                    return found
        return None

    def _examine(self, rollouts: Rollouts, distances: np.ndarray | None = None) -> list["_Hit"]:
        """Note the exits, fill in the distances to each target, and list the states that are in one."""
        states, length = rollouts.states, rollouts.states.shape[1]
        last = np.where(is_initial(self._problem, states[:, 0]), rollouts.exits, -1)
        for step in last[(last > 0) & (last < length)].tolist():
            self.exit_step = min(step, self.exit_step or step)
        counts = np.arange(length) <= last[:, None]
        hits = []
        for index, target in enumerate(self._targets):
            distance = np.where(counts, np.fmin(target.distance(states), np.inf), np.inf)
            lanes, steps = np.nonzero(distance == 0)
            depth = np.minimum(target.depth(states[lanes, steps]), _CLEAR_DEPTH)
            if distances is not None:
                distances[index, :, :length] = distance
            for k in np.lexsort((steps, -depth))[:_REPLAYS]:
                if depth[k] >= 0:
                    lane, step = lanes[k], int(steps[k])
                    hits.append(
                        _Hit(float(depth[k]), states[lane, 0].copy(), rollouts.disturbances[lane, :step])
                    )
        return hits

    def _replay(self, hits: list["_Hit"]) -> Trajectory | None:
        """Deep and short ones come first: they depend least on rounding."""
        ranked = sorted(hits, key=lambda hit: (-hit.depth, len(hit.disturbances)))
        shortest = sorted(ranked[_REPLAYS:], key=lambda hit: len(hit.disturbances))
        trials = (
            witness(self._problem, hit.start, hit.disturbances)
            for hit in ranked[:_REPLAYS] + shortest[:_REPLAYS]
        )
        return next(filter(None, trials), None)


class _Hit(NamedTuple):
    depth: float
    start: np.ndarray
    disturbances: np.ndarray


def _in_turn(queues: Sequence[Sequence[tuple[int, ...]]]) -> Iterator[tuple[int, ...]]:
    return filter(None, chain.from_iterable(zip_longest(*queues)))


def _promising(distances: np.ndarray) -> list[tuple[int, ...]]:
    """Places (batch, step) of near misses. The nearest may be out of reach, so they are of three kinds."""

    def least(places: np.ndarray) -> list[tuple[int, ...]]:
        ordered = places[np.argsort(distances.flat[places], kind="stable")[:_ATTEMPTS]]
        return [divmod(place, length) for place in ordered.tolist() if distances.flat[place] < np.inf]

    length = distances.shape[1]
    by_step = distances.argmin(axis=0) * length + np.arange(length)
    edges = np.unique(np.geomspace(1, length, 32).astype(int))[:-1]
    by_era = np.array([era[distances.flat[era].argmin()] for era in np.split(by_step, edges)])
    return list(dict.fromkeys(_in_turn([least(by_step), least(by_era), least(np.arange(distances.size))])))


def _sample_starts(problem: Problem, rng: np.random.Generator, count: int) -> np.ndarray:
    """Of each part: its centre, some corners, and random points, some on its faces."""
    parts = []
    share = -(-count // len(problem.initial))
    for region in problem.initial:
        box = region.box
        corners = np.unique(np.where(rng.random((share // 4, box.size)) < 0.5, box.lower, box.upper), axis=0)
        special = np.vstack([box.center, corners])
        parts.append(
            np.vstack([special[region.contains(special)], sample_region(region, rng, share)])[:share]
        )
    points = np.vstack(parts)
    # Few starts are repeated, to be tried under other disturbances.
    return (
        rng.permutation(np.resize(points, (max(count, len(points)), problem.size))) if len(points) else points
    )


def _sample_disturbances(box: Box, rng: np.random.Generator, count: int, steps: int) -> np.ndarray:
    """In turn: uniform, one corner throughout, bang-bang at a random pace, and one value throughout."""
    unit = np.empty((count, steps, box.size))
    uniform, extreme, switching, steady = (unit[kind::4] for kind in range(4))
    uniform[:] = rng.random(uniform.shape)
    extreme[:] = rng.integers(2, size=(len(extreme), 1, box.size))
    pace = 2.0 ** rng.uniform(-7, -1, (len(switching), 1, box.size))
    switching[:] = (
        np.cumsum(rng.random(switching.shape) < np.where(np.arange(steps)[:, None], pace, 0.5), axis=1) % 2
    )
    steady[:] = rng.random((len(steady), 1, box.size))
    return np.clip(box.lower * (1 - unit) + box.upper * unit, box.lower, box.upper)


def _sample_visited(rollouts: Rollouts, rng: np.random.Generator) -> np.ndarray:
    """Half are uniform in time, and half in its logarithm, since most trajectories soon settle."""
    lanes = rng.integers(len(rollouts.states), size=VISITED)
    lengths, share = rollouts.exits[lanes], rng.random(VISITED)
    steps = np.where(np.arange(VISITED) % 2, lengths * share, (lengths + 1) ** share - 1)
    return rollouts.states[lanes, np.minimum(steps.astype(int), lengths - 1)]

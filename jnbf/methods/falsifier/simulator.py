"""Batches of trajectories, and their derivatives.

Times are in periods. A *start* is a state followed by the parameters.
"""

import math
import time
from collections.abc import Iterable
from dataclasses import replace
from functools import cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jnbf.compilation import compiled
from jnbf.graph import Graph
from jnbf.problem import Clause, Plant, Problem, SampledFlow, SampledMap, Window
from jnbf.simulation import paths

_HOST_LANES, _COMPILED_LANES = 128, 32
_HOST_CHUNK, _COMPILED_CHUNK, _CHUNK_SUBSTEPS = 16, 128, 1024
"""The most periods, and substeps, between two looks at the clock and at whether to go on."""
_MOST_FRAMES, _MOST_NUMBERS = 2**17, 2**23
"""Of one trajectory, and of one batch with its gradients. They bound the memory."""
_ROUGH_TOLERANCE, _AT_REST, _PROBED_STARTS = 1e-3, 1e-6, 16
_MOST_SUBSTEPS, _MOST_COMPILED_SUBSTEPS = 47, 767
"""A flow that switches gets the first in any case, since more steps gain little there."""
_PROBE, _PROBES_AT_ONCE = 1e-7, 4096
_NODE_SECONDS, _UNIT_SECONDS, _WEIGHT_SECONDS = 8e-6, 6e-9, 1e-10
"""Nominal costs in NumPy. Budgets are counted in them, so that a key gives the same search on any machine."""
_COMPILING_SECONDS, _COMPILED_NODE_SECONDS = 0.5, 4e-7


class OutOfTime(Exception):
    """The simulator's deadline has passed, or its budget is spent."""


class Rollouts(NamedTuple):
    """Arrays by trajectory. A *frame* is a recorded state: a map has one a period, and a flow several."""

    starts: np.ndarray
    disturbances: np.ndarray
    """By period."""
    states: np.ndarray
    """By frame."""
    frames_a_period: int
    exits: np.ndarray
    """The time of the first frame outside the workspace; infinity if there is none before the arrival."""
    arrivals: np.ndarray
    """The first sample in the target; infinity if there is none before the exit."""
    marks: np.ndarray | None = None
    """A time of interest for each, which in a flow may be between two frames."""

    @property
    def times(self) -> np.ndarray:
        return np.arange(self.states.shape[1]) / self.frames_a_period

    @property
    def ends(self) -> np.ndarray:
        """The last time at which anything is asked of each trajectory."""
        return np.minimum(self.exits, self.arrivals)

    @property
    def samples(self) -> np.ndarray:
        return self.states[:, :: self.frames_a_period]

    def of_lanes(self, lanes: np.ndarray) -> "Rollouts":
        marks = None if self.marks is None else self.marks[lanes]
        parts = self.starts[lanes], self.disturbances[lanes], self.states[lanes]
        return Rollouts(*parts, self.frames_a_period, self.exits[lanes], self.arrivals[lanes], marks)


class View(NamedTuple):
    """What a requirement sees of some rollouts: arrays by trajectory, and then by moment of its window.

    A deadline sees one moment, the horizon, whose `states` are all the samples until then.
    """

    times: np.ndarray
    states: np.ndarray
    binding: np.ndarray
    """Whether the trajectory had neither left the workspace nor reached the target before."""


class Simulator:
    """Runs up to `lanes` trajectories at once, for up to `steps` periods.

    It uses NumPy unless it `is_compiled`. A flow's steps are sized on the first few `starts`.
    It raises `OutOfTime` at the `deadline`, and once it has spent its `budget` of nominal seconds.
    """

    def __init__(
        self,
        problem: Problem,
        starts: np.ndarray,
        steps: int,
        deadline: float = math.inf,
        *,
        is_compiled: bool = False,
        least_substeps: int = 1,
        budget: float = math.inf,
    ) -> None:
        self.problem, self.deadline, self.is_compiled = problem, deadline, is_compiled
        self.plant, self._budget = problem.fused_plant, budget
        self.spent = _COMPILING_SECONDS * is_compiled
        """Nominal seconds."""
        self.substeps = self._rough_substeps = 1
        if isinstance(self.plant, SampledFlow):
            probes = np.hstack([starts, np.tile(problem.disturbances.upper, (len(starts), 1))])
            most = _MOST_COMPILED_SUBSTEPS if is_compiled and not self.plant.switches else _MOST_SUBSTEPS
            self._rough_substeps = _rough_substeps(self.plant, probes[:_PROBED_STARTS], most)
            self.substeps = max(self._rough_substeps * (3 if is_compiled else 1), least_substeps)
        most = max(_MOST_FRAMES // max(steps, 1), 1)
        self.frames_a_period = max(d for d in range(1, min(self.substeps, most) + 1) if not self.substeps % d)
        numbers = max(steps, 1) * (self.frames_a_period * problem.size + 16 * problem.disturbances.size)
        self.lanes = min(max(_MOST_NUMBERS // numbers, 2), _COMPILED_LANES if is_compiled else _HOST_LANES)
        self._chunk = max(
            min(_COMPILED_CHUNK if is_compiled else _HOST_CHUNK, _CHUNK_SUBSTEPS // self.substeps), 1
        )
        self._period_costs = _period_costs(self.plant, self._rough_substeps)
        self._rollout_costs = _period_costs(self.plant, self.substeps)
        if is_compiled:
            self._rollout_costs *= [_COMPILED_NODE_SECONDS / _NODE_SECONDS, 0.5]

    def affordable_steps(self, seconds: float, lanes: int) -> int:
        """How many periods so many trajectories can go in these nominal seconds."""
        return max(int(seconds / (self._period_costs @ [1, lanes])), 1)

    def roll_out(
        self, starts: np.ndarray, disturbances: np.ndarray, past_exits: bool = False, past_rest: bool = True
    ) -> Rollouts:
        """Simulate a period for each disturbance, or until all runs have ended or come to rest."""
        problem, size, length, frames = self.problem, self.problem.size, self._chunk, self.frames_a_period
        advance = self._advance_compiled if self.is_compiled else self._advance
        chunks, exits = [starts[:, None, :size]], np.full(len(starts), np.inf)
        arrivals = _first(problem.in_target(chunks[0]))
        for first in range(0, disturbances.shape[1], length):
            self._check_time()
            reached = np.hstack([chunks[-1][:, -1], starts[:, size:]])
            chunks.append(chunk := advance(reached, disturbances[:, first : first + length]))
            self.spent += chunk.shape[1] / frames * (self._rollout_costs @ [1, len(starts)])
            exits = np.minimum(
                exits, (first * frames + 1 + _first(~problem.workspace.contains(chunk))) / frames
            )
            arrivals = np.minimum(
                arrivals, first + 1 + _first(problem.in_target(chunk[:, frames - 1 :: frames]))
            )
            # How near a run came to missing a deadline shows only in what it does after it arrives.
            going = (exits == np.inf) & ((arrivals == np.inf) | (problem.deadline is not None))
            if not (past_exits or going.any()) or (not past_rest and self._at_rest(chunks, going)):
                break
        states = np.concatenate(chunks, axis=1)
        ends = np.where(exits <= arrivals, exits, np.inf), np.where(arrivals < exits, arrivals, np.inf)
        return Rollouts(starts, disturbances[:, : (states.shape[1] - 1) // frames], states, frames, *ends)

    def views(self, rollouts: Rollouts, clauses: Iterable[Clause]) -> dict[Clause, View]:
        """What each clause sees. Those with one window share a view."""
        shared = cache(partial(self._view, rollouts))
        return {
            clause: _deadline_view(rollouts, clause) if clause.kind == "target" else shared(clause.window)
            for clause in clauses
        }

    def _view(self, rollouts: Rollouts, window: Window) -> View:
        """The frames in a window, with its ends and the marks where those fall between frames."""
        times, count = rollouts.times, len(rollouts.starts)
        frames = slice(np.searchsorted(times, window.opens), np.searchsorted(times, window.closes, "right"))
        states = rollouts.states[:, frames]
        moments = np.broadcast_to(times[frames], states.shape[:2])
        extra = [np.full(count, end) for end in set(window) if end < times[-1] and end not in times]
        if self.problem.is_flow and rollouts.marks is not None:
            extra.append(rollouts.marks)
        if extra:
            moments = np.hstack([moments, np.stack(extra, axis=1)])
            states = np.hstack([states, self.states_at(rollouts, np.stack(extra, axis=1))])
        binding = (moments <= rollouts.ends[:, None]) & window.contains(moments)
        if self.problem.is_flow and self.problem.has_workspace and window.opens:
            # A flow leaves between two frames, and a window that opens only after that asks nothing.
            has_left = (moments == window.opens) & ~self.problem.workspace.contains(states)
            binding &= ~has_left.any(axis=1, keepdims=True)
        return View(moments, states, binding)

    def states_at(self, rollouts: Rollouts, times: np.ndarray) -> np.ndarray:
        """The states at `times[lane, k]`. A flow is integrated from the sample before."""
        lanes, periods = np.arange(len(times))[:, None], rollouts.disturbances.shape[1]
        if not (self.problem.is_flow and periods):
            return rollouts.samples[lanes, times.astype(int)]
        steps = np.clip(np.ceil(times).astype(int) - 1, 0, periods - 1)
        return self._step(self._points(rollouts, lanes, steps), times - steps, self.substeps)

    def pull_back(self, rollouts: Rollouts, slopes: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """The gradient of `slopes[i, r] @ samples[i, steps[i, r]]`: in the start, then in each disturbance.

        The last period of each trajectory ends at its mark. Each period's Jacobian is by differences, which
        all periods take together, so there is nothing to compile.
        """
        assert rollouts.marks is not None
        (count, rows, size), carried = slopes.shape, rollouts.starts.shape[1]
        by_start = np.zeros((count, rows, carried))
        by_disturbance = np.zeros((count, rows, *rollouts.disturbances.shape[1:]))
        scale = self._scale(rollouts)
        adjoints, span = slopes, max(_PROBES_AT_ONCE // (count * (len(scale) + 1)), 1)
        for end in range(int(steps.max()), 0, -span):
            self._check_time()
            block = np.arange(max(end - span, 0), end)
            fractions = np.minimum(rollouts.marks - block[:, None], 1)
            places, lanes = np.nonzero(fractions > 0)
            jacobians = np.zeros((len(block), count, size, len(scale)))
            points = self._points(rollouts, lanes, block[places])
            jacobians[places, lanes] = self._jacobians(points, fractions[places, lanes], scale)
            # Past a row's own step the states may be NaN, so its adjoint is replaced and not added to.
            begun = (steps > block[:, None, None])[..., None]
            pulled = np.empty((len(block), count, rows, len(scale)))
            for place in reversed(range(len(block))):
                np.matmul(adjoints, jacobians[place], out=pulled[place])
                adjoints = np.where(begun[place], pulled[place, ..., :size], slopes)
            pulled = np.where(begun, pulled[..., size:], 0)
            by_start[..., size:] += pulled[..., : carried - size].sum(axis=0)
            by_disturbance[:, :, block] = pulled[..., carried - size :].transpose(1, 2, 0, 3)
        by_start[..., :size] = adjoints
        return np.concatenate([by_start, by_disturbance.reshape(count, rows, -1)], axis=2)

    def _scale(self, rollouts: Rollouts) -> np.ndarray:
        """A length for each entry of a point. The workspace may be far wider than the motion."""
        unit = self.problem.extent.unit
        motion = np.fmax.reduce(abs(rollouts.samples), axis=(0, 1))
        return np.append(np.where(motion > 0, np.minimum(motion, unit), unit), self.problem.uncertainty.unit)

    def _jacobians(self, points: np.ndarray, fractions: np.ndarray, scale: np.ndarray) -> np.ndarray:
        probes = _PROBE * (scale + 1e-3 * abs(points))
        nearby = points[:, None] + np.eye(len(scale) + 1, len(scale), -1) * probes[:, None]
        after = self._step(
            nearby, np.broadcast_to(fractions[:, None], nearby.shape[:2]), self._rough_substeps
        )
        return ((after[:, 1:] - after[:, :1]) / probes[..., None]).swapaxes(1, 2)

    def _points(self, rollouts: Rollouts, lanes: np.ndarray, steps: np.ndarray) -> np.ndarray:
        lanes = np.broadcast_to(lanes, steps.shape)
        held = rollouts.starts[lanes, self.problem.size :], rollouts.disturbances[lanes, steps]
        return np.concatenate([rollouts.samples[lanes, steps], *held], axis=-1)

    def _step(self, points: np.ndarray, fractions: np.ndarray, substeps: int) -> np.ndarray:
        """The states so many `fractions` of a period later."""
        plant: Any = self.plant
        if self.problem.is_flow:
            plant = replace(plant, period=plant.period * fractions.reshape(-1, 1))
        self.spent += substeps / self._rough_substeps * (self._period_costs @ [1, fractions.size])
        after = plant.path(points.reshape(-1, points.shape[-1]), substeps)[:, -1]
        after, discrete = after.reshape(*fractions.shape, self.problem.size), list(plant.discrete)
        after[..., discrete] = np.where(fractions[..., None] < 1, points[..., discrete], after[..., discrete])
        return after

    def _advance(self, starts: np.ndarray, disturbances: np.ndarray) -> np.ndarray:
        stride = self.substeps // self.frames_a_period
        periods = paths(self.problem, starts, disturbances.swapaxes(0, 1), self.substeps)
        return np.concatenate([path[:, stride - 1 :: stride] for path in periods], axis=1)

    def _advance_compiled(self, starts: np.ndarray, disturbances: np.ndarray) -> np.ndarray:
        (count, periods), stride = disturbances.shape[:2], self.substeps // self.frames_a_period
        filled = np.arange(self.lanes) % count
        noise = np.zeros((self._chunk, self.lanes, disturbances.shape[2]))
        noise[:periods] = disturbances[filled].swapaxes(0, 1)
        plant = self.plant
        if isinstance(plant, SampledFlow):
            plant = replace(plant, substeps=self.substeps)
        computed = np.asarray(compiled(_paths)(plant, starts[filled], noise, periods))
        frames = computed[:periods, :count, stride - 1 :: stride].swapaxes(0, 1)
        return frames.reshape(count, -1, self.problem.size)

    def _at_rest(self, chunks: list[np.ndarray], going: np.ndarray) -> bool:
        """Whether every state moves little, and less than it did. A steady drift is no rest."""
        if len(chunks) < 3 or self.problem.disturbances.size:
            return False
        before, now = (np.ptp(chunk[going], axis=1).max(axis=0) for chunk in chunks[-2:])
        unit = self.problem.extent.unit
        return bool((now <= np.clip(0.9 * before, 1e-15 * unit, _AT_REST * unit)).all())

    def _check_time(self) -> None:
        if time.monotonic() > self.deadline or self.spent > self._budget:
            raise OutOfTime


def _first(happens: np.ndarray) -> np.ndarray:
    """In each row, the index of the first true entry, or infinity."""
    return np.where(happens.any(axis=1), happens.argmax(axis=1), np.inf)


def _deadline_view(rollouts: Rollouts, clause: Clause) -> View:
    horizon, samples = int(clause.window.closes), rollouts.samples
    is_whole = samples.shape[1] > horizon
    binding = (rollouts.exits > horizon) & (
        is_whole or (rollouts.arrivals < np.inf) & (rollouts.marks is None)
    )
    return View(np.full((len(samples), 1), float(horizon)), samples[:, None, : horizon + 1], binding[:, None])


def _paths(plant: Plant, starts: jax.Array, disturbances: jax.Array, periods: int) -> jax.Array:
    """The number of periods is an argument, so that shapes are fixed."""
    size, substeps = plant.size, plant.substeps

    def advance(step: jax.Array, carry: Any) -> Any:
        states, record = carry
        path = plant.path(jnp.hstack([states, starts[:, size:], disturbances[step]]), substeps)
        return path[:, -1], record.at[step].set(path)

    record = jnp.zeros((len(disturbances), len(starts), substeps, size))
    return jax.lax.fori_loop(0, periods, advance, (starts[:, :size], record))[1]


def _rough_substeps(plant: SampledFlow, points: np.ndarray, most: int) -> int:
    """The Runge-Kutta steps that a period needs, for its end and for how far it swings on the way."""
    states, substeps, coarse = points[:, None, : plant.size], 2, plant.path(points, 2)
    while substeps < most:
        # The two counts are coprime, so that no oscillation keeps time with both.
        fine = plant.path(points, 2 * substeps + 1)
        size = np.maximum(abs(fine[:, -1]), abs(states[:, 0])).max(axis=1)
        swings = [abs(path - states).max(axis=(1, 2)) for path in (coarse, fine)]
        settled = abs(fine[:, -1] - coarse[:, -1]).max(axis=1) <= _ROUGH_TOLERANCE * size
        settled &= abs(swings[1] - swings[0]) <= swings[1] / 4 + _ROUGH_TOLERANCE * size
        # Overflow may only mean that the steps are too long, unless other starts do well.
        if (settled | (~np.isfinite(size) & settled.any())).all():
            break
        substeps, coarse = 2 * substeps + 1, fine
    return substeps


def _period_costs(plant: Plant, substeps: int) -> np.ndarray:
    """The nominal seconds of one period: for the batch, and for each trajectory in it."""

    def costs(graph: Graph | None) -> np.ndarray:
        nodes = graph.nodes if graph else ()
        work = sum(_UNIT_SECONDS * sum(n.weights.shape) + _WEIGHT_SECONDS * n.weights.size for n in nodes)
        return np.array([_NODE_SECONDS * (len(nodes) + 1), work])

    if isinstance(plant, SampledMap):
        return costs(plant.graph)
    return (
        costs(plant.controller)
        + (costs(plant.update) if plant.update else 0)
        + 4 * substeps * costs(plant.derivative)
    )

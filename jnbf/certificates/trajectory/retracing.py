"""One trajectory of a flow, integrated again with steps that adapt. It is accurate, but no bound."""

import math
import time
from dataclasses import replace
from typing import Any

import numpy as np

from jnbf.problem import Problem

_FIRST_STEP = 0.618
"""No simple fraction, with which an oscillation might keep time."""
_SHORTEST, _MOST_STEPS, _GRACE_STEPS = 1e-10, 5000, 300
"""It gives up at a step this short, in periods, or at a pace of more steps than this a period."""
_SLIDING_STEP = 4e-3
"""In periods. Steps along a switch never meet the tolerance, so one this short is taken anyway."""


class Retraced:
    """The solution up to `until` periods, in steps of at most `longest` periods.

    The `tolerance` is of one step, as a share of each state's size.
    """

    def __init__(
        self,
        problem: Problem,
        start: np.ndarray,
        disturbances: np.ndarray,
        until: float,
        longest: float = 1.0,
        deadline: float = math.inf,
        tolerance: float = 1e-8,
    ) -> None:
        plant: Any = problem.fused_plant
        self._plant, self._size = replace(plant, controller=None, update=None), problem.size
        self._times: list[float] = []
        self._points: list[np.ndarray] = []
        """The state at each of `_times`, followed by what is held from then."""
        self._end, length = 0.0, _FIRST_STEP * min(longest, 1)
        shortest = _SLIDING_STEP if plant.switches else 0.0
        state, parameters = np.split(start, [problem.size])
        floor = 1e-3 * np.minimum(problem.extent.unit, abs(state).max() or np.inf)
        for step, noise in enumerate(disturbances[: math.ceil(until)]):
            point = np.concatenate([state, parameters, noise])
            sampled = np.append(point, plant.controller.evaluate(point) if plant.controller else [])
            held, stop = sampled[self._size :], min(step + 1, until)
            for count in range(_GRACE_STEPS + _MOST_STEPS):
                point, tried = np.append(state, held), min(length, stop - self._end)
                coarse, fine = (self._advance(point[None], np.array([tried]), k)[0] for k in (1, 2))
                error = np.nan_to_num((abs(fine - coarse) / (abs(state) + floor)).max(), nan=np.inf) / 15
                error = min(error, tolerance / 4) if tried <= shortest and error < np.inf else error
                if error <= tolerance:
                    self._times.append(self._end)
                    self._points.append(point)
                    state, self._end = fine, stop if tried < length else min(self._end + tried, stop)
                if error > tolerance or tried == length:
                    growth = float(np.clip(0.8 * (tolerance / (error + 1e-300)) ** 0.2, 0.2, 4))
                    length = min(max(tried * growth, shortest), longest)
                is_stuck = length < _SHORTEST or count > _GRACE_STEPS + _MOST_STEPS * (self._end - step)
                if self._end == stop or is_stuck or time.monotonic() > deadline:
                    break
            if self._end < stop:
                return
            if plant.update is not None and stop == step + 1:
                state[list(plant.discrete)] = plant.update.evaluate(sampled)
                self._times.append(stop)
                self._points.append(np.append(state, held))

    def at(self, times: np.ndarray) -> np.ndarray:
        """The states at these times, as rows; NaN where it could not be followed."""
        if not self._times:
            return np.full((len(times), self._size), np.nan)
        before = np.searchsorted(self._times, times, "right") - 1
        states = self._advance(np.array(self._points)[before], times - np.array(self._times)[before], 2)
        return np.where((times <= self._end)[:, None], states, np.nan)

    def _advance(self, points: np.ndarray, lengths: np.ndarray, substeps: int) -> np.ndarray:
        plant = replace(self._plant, period=self._plant.period * lengths[:, None])
        return plant.path(points, substeps)[:, -1]

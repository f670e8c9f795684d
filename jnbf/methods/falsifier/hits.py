"""From simulated states that break a requirement to a confirmed witness."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jnbf.certificates.trajectory.confirmation import surely_initial
from jnbf.certificates.trajectory.retracing import Retraced
from jnbf.certificates.trajectory.witness import Trajectory, witness
from jnbf.methods.falsifier.approaches import Approach
from jnbf.methods.falsifier.simulator import Rollouts, Simulator, View
from jnbf.methods.falsifier.violations import MissedTarget, ScaledSet, Violation
from jnbf.problem import Clause
from jnbf.sets import Box

_CLEAR_DEPTH = 1e-3
"""A state this far inside a violation, in units of the extent, is there on any machine."""
_FREE_FAILURES, _MOST_FAILURES = 4, 10
"""After the first number of hits that could not be confirmed, only deeper ones are tried."""
_MOST_STALLS = 2
"""Hits that could not even be integrated again. After these the flow is taken to be too stiff."""
_ZOOMS, _ZOOM_POINTS = 6, 32
_FINE_TOLERANCE = 1e-11
_CROSSING_GAP = 1e-7
"""A flow that passes this near an unsafe set, in units of the extent, may have crossed it."""
_JUST_PAST = 1e-6
"""Periods after a flow has left the workspace."""


class _Hit(NamedTuple):
    time: float
    depth: float
    lane: int
    clause: Clause


class Hits:
    """Picks the states that are worth confirming, which costs far more than simulating."""

    def __init__(self, simulator: Simulator, violations: Sequence[Violation], deadline: float) -> None:
        self._simulator, self._deadline = simulator, deadline
        self._regions: dict[Clause, list[ScaledSet | MissedTarget]] = {}
        for clause, region in violations:
            self._regions.setdefault(clause, []).append(region)
        self._failed_depths: list[float] = []
        self._stalls = 0

    def witness(self, rollouts: Rollouts, views: Mapping[Clause, View]) -> Trajectory | None:
        """The earliest clear hit comes first, then the deepest, and then the earliest of all."""
        problem, failed = self._simulator.problem, self._failed_depths
        hits = [hit for clause in self._regions for hit in self._candidates(clause, rollouts, views[clause])]
        if not hits:
            return None
        clearest = sorted(hits, key=lambda hit: (-min(hit.depth, _CLEAR_DEPTH), hit.time))
        deepest, earliest = max(hits, key=lambda hit: hit.depth), min(hits, key=lambda hit: hit.time)
        for hit in dict.fromkeys([clearest[0], deepest, earliest, *clearest[1:3]]):
            if len(failed) >= _MOST_FAILURES or (
                len(failed) >= _FREE_FAILURES and hit.depth <= 2 * max(failed)
            ):
                continue
            if self._stalls >= _MOST_STALLS:
                break
            scenario = rollouts.starts[hit.lane], rollouts.disturbances[hit.lane]
            for time in self._times(rollouts, hit):
                if found := witness(problem, *scenario, hit.clause, time, self._deadline):
                    return found
            failed.append(min(hit.depth, _CLEAR_DEPTH / 4))
        return None

    def close_call(self, approach: Approach) -> Trajectory | None:
        """A flow's near miss that is within the rollouts' own error may be a hit.

        No frame is ever in a set with no interior, so this is also how a flow is found to cross one.
        """
        problem, (distance, time, (clause, region), start, disturbances) = self._simulator.problem, approach
        if not (problem.is_flow and time and distance < _CLEAR_DEPTH):
            return None
        frame = 1 / self._simulator.frames_a_period
        early = max(time - frame, clause.window.opens)
        late = min(time + frame, clause.window.closes, len(disturbances))
        solution = Retraced(
            problem, start, disturbances, late, 4 / self._simulator.substeps, self._deadline, _FINE_TOLERANCE
        )
        for _ in range(_ZOOMS):
            depths = np.fmax(
                region.depth(solution.at(times := np.linspace(early, late, _ZOOM_POINTS + 1))), -np.inf
            )
            best = int(depths.argmax())
            early, late = times[max(best - 1, 0)], times[min(best + 1, _ZOOM_POINTS)]
        if depths[best] <= (-_CROSSING_GAP if clause.kind == "unsafe" else 0):
            return None
        return witness(problem, start, disturbances, clause, float(times[best]), self._deadline)

    def _candidates(self, clause: Clause, rollouts: Rollouts, view: View) -> Iterator[_Hit]:
        states = view.states.reshape(-1, view.states.shape[-1])
        if clause.kind == "target":
            broken = view.binding & (rollouts.arrivals > clause.window.closes)[:, None]
        else:
            broken = view.binding & clause.broken_by(states).reshape(view.binding.shape)
        if not (suspect := broken.any(axis=1)).any():
            return
        broken[suspect] &= surely_initial(self._simulator.problem, rollouts.states[suspect, 0])[:, None]
        lanes, moments = np.nonzero(broken)
        times, depths = view.times[lanes, moments], self._depths(clause, view.states[lanes, moments])
        for order in ((times, -np.minimum(depths, _CLEAR_DEPTH)), (-depths, times), (times, -depths)):
            for k in np.lexsort((-depths, *order))[:2]:
                if depths[k] >= 0:
                    yield _Hit(float(times[k]), float(depths[k]), int(lanes[k]), clause)

    def _depths(self, clause: Clause, states: np.ndarray) -> np.ndarray:
        depths = np.fmax.reduce([region.depth(states) for region in self._regions[clause]])
        is_finite = np.isfinite(states).all(axis=tuple(range(1, states.ndim)))
        return np.where(is_finite, np.fmax(depths, -np.inf), -np.inf)

    def _times(self, rollouts: Rollouts, hit: _Hit) -> list[float]:
        """When to try to confirm a hit. A flow's rollout may be rough, so it is integrated again first."""
        problem, longest = self._simulator.problem, 4 / self._simulator.substeps
        if not (problem.is_flow and hit.time) or hit.clause.kind == "target":
            return [hit.time]
        scenario = rollouts.starts[hit.lane], rollouts.disturbances[hit.lane]
        solution = Retraced(problem, *scenario, hit.time, longest, self._deadline)
        times = np.unique([onset := self._onset(solution, hit), hit.time])
        states = solution.at(times)
        self._stalls += bool(np.isnan(states).all())
        # Nothing is asked of a flow later than just after it has left the workspace.
        counts = (times == onset) | problem.workspace.contains(states) | (hit.clause.kind == "stay")
        return times[counts & (self._depths(hit.clause, states) > 0)].tolist()

    def _onset(self, solution: Retraced, hit: _Hit) -> float:
        """When the hit becomes clear: by its frame, the state may have left the workspace or blown up."""
        problem, enough = self._simulator.problem, min(hit.depth / 2, _CLEAR_DEPTH)
        bounds = Box.everywhere(problem.size) if hit.clause.kind == "stay" else problem.workspace
        early, late = max(math.ceil(hit.time) - 1, hit.clause.window.opens), hit.time
        for _ in range(_ZOOMS):
            states = solution.at(times := np.linspace(early, late, _ZOOM_POINTS + 1))
            depths, inside = self._depths(hit.clause, states), bounds.contains(states)
            is_past = (depths >= enough) | ~inside
            first = int(is_past.argmax()) if is_past.any() else _ZOOM_POINTS
            early, late = times[max(first - 1, 0)], times[first]
            if inside[first]:
                if depths[first] < 2 * enough or not first:
                    break
            elif len(broken := np.flatnonzero(depths[:first] > 0)) > 2:
                return float(times[broken[len(broken) // 2]])
            elif len(broken):  # It is broken only just before it leaves.
                early = times[max(broken[0] - 1, 0)]
            elif late - early < _JUST_PAST:
                break
        return float(late)

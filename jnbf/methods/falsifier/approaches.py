"""The near misses so far, from which the search goes on."""

import math
from collections.abc import Hashable, Iterable, Mapping, Sequence
from itertools import chain, islice, zip_longest
from typing import NamedTuple

import numpy as np

from jnbf.methods.falsifier.simulator import Rollouts, View
from jnbf.methods.falsifier.violations import Violation
from jnbf.problem import Clause

_ERAS_AN_OCTAVE = 3
_SPARE = 8
"""A violation's list is pruned when it is this many times the breadth."""


class Approach(NamedTuple):
    """A trajectory that is `distance` from a violation at `time`."""

    distance: float
    time: float
    violation: Violation
    start: np.ndarray
    disturbances: np.ndarray


class Approaches:
    """For each violation, the nearest few of three kinds, since the nearest of all may be a dead end.

    The kinds are the nearest at each time, the nearest in each *era* (a stretch of time that is longer the
    later it is), and the nearest whatever their time.
    """

    def __init__(self, violations: Sequence[Violation], breadth: int) -> None:
        self._breadth = breadth
        self._kept: dict[Violation, list[Approach]] = {violation: [] for violation in violations}

    def note(self, rollouts: Rollouts, views: Mapping[Clause, View]) -> None:
        for violation, kept in self._kept.items():
            view = views[violation.clause]
            distances = np.where(
                view.binding, np.fmin(violation.region.distance(view.states), np.inf), np.inf
            )
            for lane, moment in self._places(distances, view.times) if distances.size else ():
                if (distance := float(distances[lane, moment])) < math.inf:
                    scenario = rollouts.starts[lane], rollouts.disturbances[lane]
                    kept.append(Approach(distance, float(view.times[lane, moment]), violation, *scenario))
            if len(kept) > _SPARE * self._breadth:
                kept[:] = _promising(kept, self._breadth)

    def _places(self, distances: np.ndarray, times: np.ndarray) -> list[tuple[int, int]]:
        lanes, moments = distances.argmin(axis=0), np.arange(distances.shape[1])
        order = np.argsort(distances[lanes, moments], kind="stable")
        firsts = np.unique(_era(times[lanes, moments][order]), return_index=True)[1]
        chosen = np.union1d(order[: self._breadth], order[firsts])
        nearest = distances.argmin(axis=1)
        others = np.argsort(distances[np.arange(len(nearest)), nearest])[: self._breadth // 4]
        places = zip(
            np.append(lanes[chosen], others).tolist(),
            np.append(chosen, nearest[others]).tolist(),
            strict=True,
        )
        return list(dict.fromkeys(places))

    def narrow(self, count: int) -> None:
        """Forget all but so many violations, the nearest."""
        self._kept = {violation: self._kept[violation] for violation in self._nearest_violations()[:count]}

    def best(self, count: int, latest: float = math.inf) -> list[Approach]:
        """The most promising, taking turns between the violations and between the kinds."""
        queues = [
            _promising([each for each in self._kept[violation] if each.time <= latest], count)
            for violation in self._nearest_violations()[:count]
        ]
        return list(islice(_in_turn(queues), count))

    def _nearest_violations(self) -> list[Violation]:
        return sorted(
            self._kept, key=lambda violation: min(map(_rank, self._kept[violation]), default=math.inf)
        )


def _promising(approaches: list[Approach], count: int) -> list[Approach]:
    """So many of each kind, in turn."""
    ranked = sorted(approaches, key=_rank)
    by_time = _firsts(ranked, [each.time for each in ranked])
    by_era = _firsts(by_time, _era(np.array([each.time for each in by_time])).tolist())
    mixed = list(_in_turn([by_time[:count], by_era, ranked[:count]]))
    return _firsts(mixed, map(id, mixed))


def _rank(approach: Approach) -> float:
    """Of two that are about as near, the earlier is cheaper to improve and easier to confirm."""
    return approach.distance * (1 + 1e-4 * math.log1p(approach.time))


def _era(times: np.ndarray) -> np.ndarray:
    return np.ceil(_ERAS_AN_OCTAVE * np.log2(1 + times))


def _firsts(approaches: Iterable[Approach], keys: Iterable[Hashable]) -> list[Approach]:
    firsts: dict[Hashable, Approach] = {}
    for approach, key in zip(approaches, keys, strict=True):
        firsts.setdefault(key, approach)
    return list(firsts.values())


def _in_turn(queues: Sequence[Sequence[Approach]]) -> Iterable[Approach]:
    return filter(None, chain.from_iterable(zip_longest(*queues)))

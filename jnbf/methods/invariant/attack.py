"""Find where a network falls furthest short of each requirement, by random steps of all lengths.

The worst points lie on a ridge along the set's edge, often at a clip or a switch, where a gradient misleads.
"""

import numpy as np

from jnbf.certificates.barrier.conditions import Requirement, fused
from jnbf.methods.invariant.fitting import INSIDE, OUTSIDE, STEP, Examples, Network, shortfalls
from jnbf.sets import Box
from jnbf.verify.native import box_cost

_ASKS = {"initial": INSIDE, "return": INSIDE, "unsafe": OUTSIDE, "decrease": STEP}
_DRAWS, _STEPS = 4, 12
_LENGTHS = (-3.0, -0.3)
"""The powers of ten between which a step's length lies, as a share of the box."""
_AWAY = -1e6
"""The score of a point at which nothing is asked, less how far it is from one."""


def scaled(states: np.ndarray, domain: Box) -> np.ndarray:
    """States as the network sees them."""
    return ((states - domain.center) / domain.unit).astype(np.float32)


class Attack:
    """A swarm of points on one requirement. The worse half of it lives on to the next round."""

    def __init__(self, requirement: Requirement, domain: Box, count: int) -> None:
        self._requirement, self._domain, self._count = fused(requirement), domain, count
        self._survivors: np.ndarray | None = None
        graphs = self._requirement.step, self._requirement.region.graph
        self.work = 1e-9 * count * (_DRAWS + _STEPS) * (600 + sum(box_cost(g) for g in graphs if g) / 40)
        """Of a round, in nominal seconds."""

    @property
    def is_idle(self) -> bool:
        """Whether its set seems to be empty, as beyond a clip."""
        return self._survivors is not None and not len(self._survivors)

    def start_from(self, points: np.ndarray) -> None:
        self._survivors = points

    def __call__(
        self, network: Network, pace: float, rng: np.random.Generator, effort: int = 1
    ) -> tuple[Examples, np.ndarray]:
        """Examples with their shortfalls, the worst first. `effort` multiplies the swarm."""
        box, count = self._requirement.region.box, effort * self._count
        # A point is often on a face of the states' box, and nearly always at a corner of its other inputs'.
        spill = np.where(np.arange(box.size) < self._domain.size, 1.2, 20.0)
        points = np.clip(
            box.center + spill * box.radius * rng.uniform(-1, 1, (_DRAWS * count, box.size)), *box
        )
        points = self._to_edge(network, self._to_edge(network, points))
        points = points[np.argsort(-self._scores(network, pace, points))[:count]]
        if self._survivors is not None:
            points[-(self._count // 2) :] = rng.choice(self._survivors, self._count // 2)
        scores = self._scores(network, pace, points)
        for _ in range(_STEPS * (1 if self._survivors is not None else 3)):
            lengths = 10 ** rng.uniform(*_LENGTHS, (count, 1)) * (rng.random(points.shape) < 0.6)
            trials = np.clip(points + 2 * box.radius * lengths * rng.standard_normal(points.shape), *box)
            trials = self._to_edge(network, trials)
            trial_scores = self._scores(network, pace, trials)
            is_worse = trial_scores > scores
            points[is_worse], scores[is_worse] = trials[is_worse], trial_scores[is_worse]
        order = np.argsort(-scores)[: (scores > _AWAY).sum()]
        self._survivors = points[order[: count // 2]]
        return self._examples(points[order])[0], scores[order]

    def _to_edge(self, network: Network, points: np.ndarray) -> np.ndarray:
        """For a step, move most points toward B = 0 by one Newton step: the ridge is too narrow to hit."""
        if self._requirement.kind != "decrease":
            return points
        domain, moved = self._domain, np.arange(len(points)) % 4 > 0
        states = scaled(points[moved, : domain.size], domain)
        values, slopes = network.with_slopes(states)
        slopes[(abs(states) >= 1) | (domain.radius == 0)] = 0  # A point on a face stays on it.
        move = values[:, None] * slopes / ((slopes**2).sum(axis=1, keepdims=True) + 1e-9)
        move *= domain.radius / np.maximum(1, 2 * abs(move).max(axis=1, keepdims=True))
        points[moved, : domain.size] = np.clip(points[moved, : domain.size] - move, *domain)
        return points

    def _examples(self, points: np.ndarray) -> tuple[Examples, np.ndarray]:
        """With each, its largest guard: it counts where that is negative."""
        requirement = self._requirement
        states = requirement.states(points)
        guards = np.full(len(points), -1.0)
        for graph, at in ((requirement.region.graph, points), (requirement.landing, states[:, -1])):
            guards = guards if graph is None else np.maximum(guards, graph.evaluate(at).max(axis=1))
        if not requirement.strict_guards:
            guards = np.where(guards == 0, -1.0, guards)
        first, last = (scaled(states[:, i], self._domain) for i in (0, -1))
        asks = np.full(len(points), _ASKS[requirement.kind], np.float32)
        return Examples(last if requirement.kind == "return" else first, last, asks), guards

    def _scores(self, network: Network, pace: float, points: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            examples, guards = self._examples(points)
            scores = np.where(guards < 0, shortfalls(np, network, examples, pace), _AWAY - guards)
        return np.where(np.isfinite(scores), scores, -np.inf)

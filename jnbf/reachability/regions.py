"""Whether sets are surely inside a region, or surely outside it. A NaN gives neither."""

import numpy as np

from jnbf.problem import Clause
from jnbf.reachability.batches import take
from jnbf.reachability.layers import Layers
from jnbf.reachability.linearization import Linearization
from jnbf.reachability.zonotope import Zonotope, absolute_sum, times
from jnbf.sets import Box, Region

_SEPARATION_STEPS = 40


class Shape:
    """A region, prepared for tests against zonotopes."""

    def __init__(self, region: Region) -> None:
        (self.lower, self.upper), graph = region.box, region.graph
        self.where = None if graph is None else Layers(graph)
        finite = np.isfinite(offsets := np.append(self.lower, -self.upper))
        identity = np.eye(region.box.size)
        self._faces = np.hstack([-identity, identity])[:, finite], offsets[finite]

    def box_holds(self, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
        return ((lower >= self.lower) & (upper <= self.upper)).all(axis=-1)

    def box_misses(self, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
        return ((lower > self.upper) | (upper < self.lower)).any(axis=-1)

    def holds(self, sets: Zonotope) -> np.ndarray:
        """Whether every point of each set is in the region."""
        inside = self.box_holds(sets.lower, sets.upper)
        if self.where is None or not inside.any():
            return inside
        linear = Linearization(self.where, sets)
        upper = linear.image()[0].upper
        if (touches := (upper > 0) & (upper < 1e-9 * abs(linear.output.lower) + 1e-100)).any():
            upper = np.where(touches, linear.sharp_outputs()[1], upper)
        return inside & linear.holds & (upper <= 0).all(axis=-1)

    def misses(self, sets: Zonotope) -> np.ndarray:
        """Whether no point of each set is in the region."""
        outside = self.box_misses(sets.lower, sets.upper)
        if not outside.all():
            outside[~outside] = self._separated(take(sets, ~outside).within(self.lower, self.upper))
        return outside

    def _separated(self, sets: Zonotope) -> np.ndarray:
        """Whether some sum of the region's inequalities, with weights of at least 0, fails on a whole set."""
        holds, parts = sets.is_finite, [sets.affine(*self._faces)] if self._faces[1].size else []
        if self.where is not None:
            linear = Linearization(self.where, sets)
            holds, parts = holds & linear.holds, [*parts, linear.boxed_image()]
        if not parts:
            return np.zeros_like(holds)
        excess = Zonotope.side_by_side(parts)
        fails = (excess.lower > 0).any(axis=-1)
        hopeful = ~fails & (excess.center > 0).any(axis=-1) & ((excess.upper > 0).sum(axis=-1) > 1)
        if hopeful.any():
            excess = take(excess, hopeful)
            fails[hopeful] = excess.affine(_separating_weights(excess)[..., None], 0.0).lower[:, 0] > 0
        return holds & fails

    def split_scores(self, sets: Zonotope, sides: int, unit: np.ndarray) -> np.ndarray:
        """By side, the errors in bounding `where`, as distances in units."""
        if self.where is None:
            return np.zeros((len(sets.center), sides))
        linear = Linearization(self.where, sets, sides)
        return np.nan_to_num(linear.split_scores(1 / (unit @ abs(linear.output.jacobian))), posinf=0.0)


def _separating_weights(excess: Zonotope) -> np.ndarray:
    """The excess at the point that minimises it, found by Nesterov's method. Any weights are sound."""
    scale = absolute_sum(excess.generators) + excess.slack
    center, generators = (excess.center - excess.slack) / scale, excess.generators / scale[:, None, :]
    # Steps scaled by generator, since their lengths differ by orders of magnitude.
    rates = 1 / (abs(generators).sum(axis=-1) + 1e-300)
    point = ahead = np.zeros(generators.shape[:2])
    for step in range(_SEPARATION_STEPS):
        gradient = times(np.maximum(center + times(ahead, generators), 0), generators.mT)
        previous, point = point, np.clip(ahead - rates * gradient, -1, 1)
        ahead = point + step / (step + 3) * (point - previous)
    return np.maximum(center + times(point, generators), 0) / scale


def _as_sets(box: Box) -> Zonotope:
    lower, upper = (np.asarray(end, np.float64).reshape(-1, box.size) for end in box)
    return Zonotope.of_box(lower, upper)


def surely_contains(region: Region, box: Box) -> np.ndarray:
    """Whether it is proved that a region holds a box, or each of a batch."""
    with np.errstate(all="ignore"):
        return Shape(region).holds(_as_sets(box)).reshape(box.lower.shape[:-1])


def surely_breaks(clause: Clause, box: Box) -> np.ndarray:
    """Whether it is proved that every state of a box breaks a clause, whatever the time."""
    if clause.kind == "unsafe":
        return surely_contains(clause.region, box)
    with np.errstate(all="ignore"):
        return Shape(clause.region).misses(_as_sets(box)).reshape(box.lower.shape[:-1])

"""Batches of polytopes that hug zonotopes, and are easily cut into cells."""

from functools import cache
from itertools import combinations, islice, product
from typing import NamedTuple

import numpy as np

from jnbf.precision import EPSILON, UNDERFLOW
from jnbf.reachability.zonotope import Zonotope, absolute_sum, times

_MOST_DIAGONALS, _CROSSED_AXES = 72, 4
_THINNEST = 1e-8
"""The least squared length of an axis, as a share of the longest. A thinner polytope is ill-conditioned."""


class Polytope(NamedTuple):
    """The points z of the box [lower, upper] with `least <= z @ normals <= most`.

    The first normals, one for each coordinate, are its *axes*. They are independent, so a box of values along
    them is a parallelotope.
    """

    normals: np.ndarray
    least: np.ndarray
    most: np.ndarray
    lower: np.ndarray
    upper: np.ndarray

    @property
    def size(self) -> int:
        return self.lower.shape[-1]

    def inverse(self) -> tuple[np.ndarray, np.ndarray]:
        """A matrix T and a slack: each point z is within the slack of `(z @ axes) @ T`."""
        axes, identity = self.normals[..., : self.size], np.eye(self.size)
        is_regular = np.isfinite(np.linalg.slogdet(axes)[1])[:, None, None]
        inverse = np.linalg.inv(np.where(is_regular, axes, identity))
        rounding = 2 * (self.size + 8) * EPSILON
        missed = abs(identity - axes @ inverse) + rounding * abs(axes) @ abs(inverse)
        return inverse, times(np.maximum(-self.lower, self.upper), missed) * (1 + rounding) + UNDERFLOW

    def parallelotope(self) -> Zonotope:
        """A zonotope that holds it."""
        ranges = self.least[:, : self.size], self.most[:, : self.size]
        return cells_of(*ranges, *self.inverse()).within(self.lower, self.upper)


def cells_of(least: np.ndarray, most: np.ndarray, inverse: np.ndarray, slack: np.ndarray) -> Zonotope:
    """The points of polytopes whose values along the axes are in these ranges."""
    return Zonotope.of_box(least, most).affine(inverse, 0.0).widened(slack)


def normals_for(sets: Zonotope, held: slice, curvature: np.ndarray) -> np.ndarray:
    """Normals for cutting these sets into few cells. Any normals are sound.

    Each `held` coordinate is its own axis. The other axes are those in which a set is round and `curvature`
    is diagonal, so that only a few need be cut. Diagonals between them take off the corners.
    """
    is_free = np.ones(sets.size, bool)
    is_free[held] = False
    scale = _finite(sets.radius + 1e-9 * abs(sets.center))[:, None] + 1e-100
    generators = _finite(sets.generators / scale)
    free, values, ridge = generators[..., is_free], generators[..., held], _THINNEST * np.eye(is_free.sum())
    lean = values.mT @ free / ((values * values).sum(axis=1)[..., None] + 1e-100)
    free = free - values @ lean
    shape = free.mT @ free + ridge
    for _ in range(2):  # So that parallel generators add up as their lengths do.
        lengths = np.sqrt(abs((free @ np.linalg.inv(shape) * free).sum(axis=-1, keepdims=True))) + 1e-30
        shape = (free / lengths).mT @ free + ridge
    root, curvature = np.linalg.cholesky(shape), _finite(curvature * scale * scale.mT)
    turn = np.linalg.eigh(root.mT @ curvature[:, is_free][..., is_free] @ root)[1]
    directions = np.linalg.solve(root.mT, turn)
    directions /= absolute_sum(free @ directions)[:, None] + 1e-3
    axes = np.zeros((len(scale), sets.size, len(ridge)))
    axes[:, is_free], axes[:, held] = directions, -lean @ directions
    normals = np.tile(np.eye(sets.size), (len(scale), 1, 1))
    normals[..., is_free] = axes
    return np.concatenate([normals, axes @ _diagonals(len(ridge))], axis=-1) / scale.mT


def _finite(array: np.ndarray) -> np.ndarray:
    return np.where(abs(array) < 1e100, array, 0.0)


@cache
def _diagonals(size: int) -> np.ndarray:
    """Sums and differences of axes: of any of the most curved ones, which are last, and then of any two."""
    axes = range(size - 1, -1, -1)
    groups = [each for count in (3, 4) for each in combinations(axes[:_CROSSED_AXES], count)]
    terms = (
        np.array((1, *signs)) @ np.eye(size)[list(chosen)]
        for chosen in [*groups, *combinations(axes, 2)]
        for signs in product((1, -1), repeat=len(chosen) - 1)
    )
    return np.array(list(islice(terms, _MOST_DIAGONALS))).reshape(-1, size).T

"""Coordinates along other axes than the states' own, in which a box is a parallelotope."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from jnbf.graph.operations import Pair
from jnbf.precision import EPSILON, UNDERFLOW
from jnbf.reachability.batches import take
from jnbf.reachability.zonotope import Zonotope


@dataclass(frozen=True, eq=False)
class Frame:
    """x = center + (y, p) @ axes, where p are any coordinates that follow x. A batch may lead both arrays.

    So a set may lean with a loop's parameters.
    """

    center: np.ndarray
    axes: np.ndarray

    @property
    def size(self) -> int:
        return self.center.shape[-1]

    @cached_property
    def _inverse(self) -> Pair:
        """A guess at the inverse of the axes, and a proved bound on the norm of what it misses."""
        square, identity = self.axes[..., : self.size, :], np.eye(self.size)
        is_regular = np.isfinite(np.linalg.slogdet(square)[1])[..., None, None]
        inverse = np.linalg.inv(np.where(is_regular, square, identity))
        missed = abs(identity - square @ inverse) + 2 * (self.size + 8) * EPSILON * abs(square) @ abs(inverse)
        return inverse, 2 * missed.sum(axis=-2).max(axis=-1, keepdims=True) + UNDERFLOW

    def states(self, sets: Zonotope) -> Zonotope:
        """From (y, p) to (x, p)."""
        return Zonotope.side_by_side([sets.affine(self.axes, self.center), sets.coordinates(self.size, None)])

    def ranges(self, sets: Zonotope, rows: np.ndarray | slice = np.s_[:]) -> Pair:
        """Bounds on y over sets of (x, p). The guess g has |y - g| <= missed |y|, so |y| <= 2 |g|.

        Of a batch of frames, `rows` says which one each set is in.
        """
        inverse, missed, center, axes = take((*self._inverse, self.center, self.axes), rows)
        lean = axes[..., self.size :, :]
        unleaning = np.concatenate([np.broadcast_to(np.eye(self.size), inverse.shape), -lean], axis=-2)
        guess = sets.affine(unleaning, -center).affine(inverse, 0.0)
        largest = np.maximum(-guess.lower, guess.upper).max(axis=-1, keepdims=True)
        error = np.where(missed < 0.5, (2 * missed + 4 * EPSILON) * largest, np.inf)
        return guess.lower - error, guess.upper + error

"""Coordinates for the weights, in which a step of one size changes the actions by about one amount.

A trained network often cancels large terms, so that a plain gradient step either ruins it or does nothing.
Here the stiff directions of the Gauss-Newton matrix of its actions are scaled down.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jnbf.compilation import compiled
from jnbf.problem.weights import Weights
from jnbf.search.repair.rollouts import TrainableLoop
from jnbf.search.repair.scenarios import Baseline

_PROBES, _DIRECTIONS, _MOST_NUMBERS = 512, 96, 2**23
_GAIN = 4.0
"""A step of s in every coordinate changes the actions by at most this many times s, relatively."""


class Coordinates(NamedTuple):
    old: Weights
    units: np.ndarray
    """For each weight, the root mean square of its layer."""
    directions: np.ndarray
    """Orthonormal rows."""
    scales: np.ndarray

    @classmethod
    def of(cls, loop: TrainableLoop, baseline: Baseline, rng: np.random.Generator) -> "Coordinates":
        old = loop.problem.weights
        sizes = [np.sqrt(np.mean(layer["weight"] ** 2)) or 1.0 for layer in old]
        units = _flat([jax.tree.map(lambda a, s=s: 0 * a + s, w) for w, s in zip(old, sizes, strict=True)])
        plain = cls(old, units, np.zeros((0, len(units))), np.zeros(0))
        count = max(min(_PROBES, _MOST_NUMBERS // len(units)), 1)
        typical = np.sqrt(np.mean(baseline.actions**2, axis=0))
        typical = np.maximum(typical, typical.max() / 10 or 1.0)
        mixes = rng.normal(size=(count, len(typical))) / typical

        def slopes(points: jax.Array, mixes: jax.Array) -> jax.Array:
            slope = jax.grad(lambda at, point, mix: loop.policy(plain.weights(at))(point) @ mix)
            return jax.vmap(slope, (None, 0, 0))(jnp.zeros(len(units)), points, mixes)

        jacobian = np.nan_to_num(compiled(slopes)(baseline.visited[:count], mixes), posinf=0, neginf=0)
        values, vectors = np.linalg.eigh(jacobian @ jacobian.T)
        kept = np.flatnonzero(values > 1e-10 * values[-1])[-_DIRECTIONS:]
        directions = (vectors[:, kept] / np.sqrt(values[kept])).T @ jacobian
        return cls(old, units, directions, 1 / np.sqrt(1 + values[kept] / count * len(units) / _GAIN**2))

    def weights(self, position: Any) -> Weights:
        offsets = self.units * self._stretched(position, self.scales)
        arrays, structure = jax.tree.flatten(self.old)
        ends = np.cumsum([array.size for array in arrays])
        moved = [
            a + offsets[end - a.size : end].reshape(a.shape) for a, end in zip(arrays, ends, strict=True)
        ]
        return list(jax.tree.unflatten(structure, moved))

    def position(self, weights: Weights) -> np.ndarray:
        return np.asarray(self._stretched((_flat(weights) - _flat(self.old)) / self.units, 1 / self.scales))

    def _stretched(self, vector: Any, scales: Any) -> Any:
        return vector + ((scales - 1) * (self.directions @ vector)) @ self.directions


def _flat(weights: Weights) -> np.ndarray:
    return np.concatenate([np.ravel(array) for array in jax.tree.leaves(weights)])

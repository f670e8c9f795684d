"""Linearise a graph on many small cells: in NumPy at first, and on JAX's default device once that pays."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from jnbf.compilation import compiler_options
from jnbf.graph.operations import Numbers, Pair
from jnbf.precision import float64
from jnbf.reachability.batches import join, take
from jnbf.reachability.layers import Layers
from jnbf.reachability.linearization import Linearization
from jnbf.reachability.zonotope import Zonotope, absolute_sum
from jnbf.verify.bounds import without_subnormals
from jnbf.verify.device import batch_size_on

_COMPILING_WORK = 1.5
"""The nominal seconds after which a network's bounds are compiled, which takes about as long."""
_FEWEST_UNITS, _HOST_BATCH = 48, 256


class Images(NamedTuple):
    outputs: Zonotope
    """Its first generators have the cells' own coefficients."""
    holds: Numbers
    split_scores: Numbers


class CellBounds:
    """`weights` say how much an error of 1 in each output matters."""

    def __init__(self, layers: Layers, weights: np.ndarray) -> None:
        self.layers, self.weights = layers, weights
        self.work = 1e-5 + 2e-7 * layers.units + 2e-6 * layers.switches
        """The nominal seconds of one cell."""
        self._done = 0.0
        self._compiled: Callable[[Zonotope, Pair], Images] | None = None

    def __call__(self, cells: Zonotope, limits: Pair) -> Images:
        """Of at least one cell, with a generator for each coordinate. `limits` are as in `Linearization`."""
        count, batch = len(cells.center), _HOST_BATCH
        self._done += count * self.work
        if is_compiled := self._done > _COMPILING_WORK and self.layers.units >= _FEWEST_UNITS:
            batch = max(batch_size_on(jax.devices()[0], int(1e9 * self.work)), batch)
        parts = []
        for start in range(0, count, batch):
            rows = np.arange(start, min(start + batch, count))
            if is_compiled and len(rows) >= _HOST_BATCH / 4:
                # Repeated to fill the batch, so that nothing is compiled anew.
                parts.append(
                    take(self._on_device(*take((cells, limits), np.resize(rows, batch))), rows - start)
                )
            else:
                parts.append(self._images(*take((cells, limits), slice(start, start + batch))))
        return join(parts)

    def _on_device(self, cells: Zonotope, limits: Pair) -> Images:
        lower, upper = without_subnormals(cells[-2:])
        arguments = cells._replace(lower=lower, upper=upper), limits
        with float64():
            if self._compiled is None:
                self._compiled = jax.jit(self._images, compiler_options=compiler_options() or None)
            return jax.device_get(self._compiled(*jax.device_put(arguments)))

    def _images(self, cells: Zonotope, limits: Pair) -> Images:
        linear = Linearization(self.layers, cells, cells.size, limits=limits)
        image, errors, scores = linear.image(self.weights.copy())
        if errors.shape[1] > 8 * image.size:  # A network has too many errors to keep apart.
            image = image._replace(slack=(image.slack + absolute_sum(errors)) * (1 + linear.rounding))
        else:
            image = image._replace(generators=cells.xp.concatenate([image.generators, errors], axis=1))
        return Images(image, linear.holds & cells.is_finite & image.is_finite, scores)

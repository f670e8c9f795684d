"""Linearise a graph on many small cells: in NumPy at first, and on JAX's default device once that pays."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from jnbf.compilation import compiler_options
from jnbf.graph.operations import Numbers
from jnbf.precision import float64
from jnbf.reachability.batches import join, take
from jnbf.reachability.layers import Layers
from jnbf.reachability.linearization import Linearization
from jnbf.reachability.zonotope import Zonotope, absolute_sum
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
        self._compiled: Callable[[Zonotope], Images] | None = None

    def __call__(self, cells: Zonotope) -> Images:
        """Of at least one cell, with a generator for each coordinate."""
        count, batch = len(cells.center), _HOST_BATCH
        self._done += count * self.work
        if is_compiled := self._done > _COMPILING_WORK and self.layers.units >= _FEWEST_UNITS:
            batch = max(batch_size_on(jax.devices()[0], int(1e9 * self.work)), batch)
        parts = [take(cells, slice(start, start + batch)) for start in range(0, count, batch)]
        is_worth = [is_compiled and len(part.center) >= _HOST_BATCH / 4 for part in parts]
        return join(
            [
                self._on_device(part, batch) if on else self._images(part)
                for part, on in zip(parts, is_worth, strict=True)
            ]
        )

    def _on_device(self, cells: Zonotope, batch: int) -> Images:
        """Repeated to fill the batch, so that nothing is compiled anew."""
        count = len(cells.center)
        with float64():
            self._compiled = self._compiled or jax.jit(
                self._images, compiler_options=compiler_options() or None
            )
            images = self._compiled(jax.device_put(take(cells, np.arange(batch) % count)))
            return take(jax.device_get(images), slice(count))

    def _images(self, cells: Zonotope) -> Images:
        linear = Linearization(self.layers, cells, cells.size)
        image, errors, scores = linear.image(self.weights.copy())
        if errors.shape[1] > 8 * image.size:  # A network has too many errors to keep apart.
            image = image._replace(slack=(image.slack + absolute_sum(errors)) * (1 + linear.rounding))
        else:
            image = image._replace(generators=cells.xp.concatenate([image.generators, errors], axis=1))
        return Images(image, linear.holds & cells.is_finite & image.is_finite, scores)

"""Float64 for one call at a time, so that the caller's JAX configuration never changes."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import jax
import numpy as np

EPSILON = 2.0**-52
"""Twice the largest relative error of one float64 operation."""

LARGEST = 1e150
"""A proof gives up on a box where any value may be larger than this."""

UNDERFLOW = 1e-140
"""Covers subnormals flushed to zero: up to 1e17 errors below 2**-1022, each times at most `LARGEST`."""


@contextmanager
def full_precision() -> Iterator[None]:
    """Use every bit of the caller's float type, whatever else JAX is set to. Also a decorator.

    A matrix product keeps the precision that it was traced with, so this holds under `jit` and `grad` too.
    """
    with (
        jax.default_matmul_precision("highest"),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
        jax.debug_nans(False),
        jax.debug_infs(False),
    ):
        yield


@contextmanager
def float64() -> Iterator[None]:
    """Compute in float64 at full precision, in this thread. Also a decorator."""
    with jax.enable_x64(True), full_precision():
        yield


def as_float64(tree: Any) -> Any:
    """The same numbers as float64 NumPy arrays. Every bound on rounding assumes that precision."""
    return jax.tree.map(lambda leaf: np.asarray(leaf, np.float64), tree)


def is_traced(*trees: Any) -> bool:
    """Whether a caller's `jit`, `vmap` or `grad` is tracing any of these values."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))

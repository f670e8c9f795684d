"""Keep JAX's memory of NumPy constants from crossing between float32 and float64.

JAX 0.10 remembers the converted copy of a NumPy array for as long as a cached program holds it, whatever
the precision. So a float64 trace could get a constant that the caller's `jit` had rounded to float32, and
prove another plant; and the caller's next float32 `jit` could get ours, and fail. Clearing JAX's caches
mends both. It costs the caller a compilation, so it is done only where a constant shows the need.
One case shows nothing: `jnp.asarray` of a zero-dimensional array, which JAX folds into a literal.
"""

import gc
import sys
import weakref
from collections.abc import Iterable

import jax
import numpy as np


def forget_rounded(constants: Iterable[np.ndarray]) -> bool:
    """Clear the caches if a constant may be a rounded copy, and say so: the trace must then be repeated."""
    if any(each.dtype == np.float32 and not _is_callers(each) for each in constants):
        jax.clear_caches()
        gc.collect()
        return True
    return False


def watch(constants: Iterable[np.ndarray]) -> list[weakref.ref[np.ndarray]]:
    """The float64 constants that the caller may use again, for `release`."""
    return [weakref.ref(each) for each in constants if each.dtype == np.float64 and _is_callers(each)]


def _is_callers(constant: np.ndarray) -> bool:
    """Whether it is a view of an array that someone else holds too, and so is no converted copy."""
    lone = np.zeros(1).view()
    return constant.base is not None and sys.getrefcount(constant.base) > sys.getrefcount(lone.base)


def release(constants: list[weakref.ref[np.ndarray]]) -> None:
    """Clear the caches if one of them still holds a float64 constant of a trace that has been dropped."""
    for remedy in (gc.collect, jax.clear_caches):
        if any(constant() is not None for constant in constants):
            remedy()

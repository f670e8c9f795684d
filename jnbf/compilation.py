"""`jax.jit` for the programs that jnbf runs itself, where compiling takes longer than running."""

from collections.abc import Callable
from functools import cache
from typing import Any

import jax
import numpy as np

_QUICK = {"xla_cpu_use_fusion_emitters": False, "xla_disable_hlo_passes": "tree_reduction_rewriter"}
"""On a CPU these halve the compile time of programs made of many small kernels, which run no slower."""
_LEVEL = "xla_backend_optimization_level"


@cache
def compiled(function: Callable[..., Any], optimization: int | None = None) -> Callable[..., Any]:
    """`function` jitted. XLA takes options only from the outermost `jit`, so do not call this inside one.

    `optimization` is LLVM's level, 0 to 3. A low one suits a program whose time is all in matrix products.
    Arguments go to the device explicitly, as a caller's transfer guard may demand.
    """
    jitted = jax.jit(function, compiler_options=compiler_options(optimization) or None)
    return lambda *arguments: jitted(*jax.tree.map(_on_device, arguments))


def _on_device(leaf: Any) -> jax.Array:
    if isinstance(leaf, jax.Array):
        return leaf
    # JAX may remember an array as float32 from the caller's own `jit`, but it has never seen a new view.
    return jax.device_put(leaf.view() if isinstance(leaf, np.ndarray) else leaf)


def compiler_options(optimization: int | None = None) -> dict[str, Any]:
    """Those of the options for a quick compilation that this XLA knows."""
    level = {} if optimization is None else {_LEVEL: optimization}
    return {name: value for name, value in (_QUICK | level).items() if name in _known_options()}


@cache
def _known_options() -> frozenset[str]:
    # The options are no part of JAX's stable interface, so a release may not know them all.
    options = _QUICK | {_LEVEL: 0}
    if jax.default_backend() != "cpu":
        return frozenset()
    if _accepts(options):
        return frozenset(options)
    return frozenset(name for name, value in options.items() if _accepts({name: value}))


def _accepts(options: dict[str, Any]) -> bool:
    try:
        jax.jit(lambda: None, compiler_options=options).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True

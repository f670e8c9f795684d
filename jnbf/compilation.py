"""`jax.jit` for the programs that jnbf runs itself, where compiling takes longer than running."""

from collections.abc import Callable
from functools import cache
from typing import Any

import jax
import numpy as np

_QUICK = {"xla_cpu_use_fusion_emitters": False, "xla_disable_hlo_passes": "tree_reduction_rewriter"}
"""On a CPU these halve the compile time of programs made of many small kernels, which run no slower."""


@cache
def compiled(function: Callable[..., Any], optimization: int | None = None) -> Callable[..., Any]:
    """`function` jitted. XLA takes options only from the outermost `jit`, so do not call this inside one.

    `optimization` is LLVM's level, 0 to 3. A low one suits a program whose time is all in matrix products.
    """
    level = {} if optimization is None else {"xla_backend_optimization_level": optimization}
    jitted = jax.jit(function, compiler_options={**_QUICK, **level} if _options_apply() else None)
    return lambda *arguments: jitted(*jax.tree.map(_new_view, arguments))


def _new_view(leaf: Any) -> Any:
    """JAX may remember an array as float32 from the caller's own `jit`, but it has never seen a new view."""
    return leaf.view() if isinstance(leaf, np.ndarray) else leaf


@cache
def _options_apply() -> bool:
    # The options are no part of JAX's stable interface, so a release may not know them.
    try:
        jax.jit(
            lambda: None, compiler_options={**_QUICK, "xla_backend_optimization_level": 0}
        ).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return jax.default_backend() == "cpu"

"""Outside solvers: the MIP by HiGHS or Gurobi, α,β-CROWN, and other learners for the cutting planes.

Imports are lazy, because every MIP worker process imports this package and needs no JAX.
"""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from jnbf import Problem
    from jnbf.verify.protocol import Verifier
    from jnbf_bridges.options import ToolOptions
    from jnbf_bridges.solvers.abcrown import AbcrownVerifier
    from jnbf_bridges.solvers.mip.verifier import MipVerifier

__all__ = ["AbcrownVerifier", "MipVerifier", "make_verifier"]

_MODULES = {"AbcrownVerifier": "abcrown", "MipVerifier": "mip.verifier"}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)


def make_verifier(options: ToolOptions, problem: Problem, *, activation: str = "relu") -> Verifier | None:
    """The verifier that `options` names, or None for the native one.

    Raises `InputError` if the tool is absent or cannot encode the problem or a barrier with this
    `activation`, so before any training.
    """
    if options.verifier == "native":
        return None
    if options.verifier == "abcrown":
        from jnbf_bridges.solvers.abcrown import AbcrownVerifier

        return AbcrownVerifier(options.abcrown, options.abcrown_python)
    from jnbf_bridges.solvers.mip.encoding import operations_of, require_piecewise_linear
    from jnbf_bridges.solvers.mip.verifier import MipVerifier

    require_piecewise_linear([activation], "the barrier")
    require_piecewise_linear(operations_of(problem.dynamics), "the closed loop")
    for kind, regions in (("initial", problem.initial), ("unsafe", problem.unsafe)):
        for region in regions:
            if region.graph is not None:
                require_piecewise_linear(operations_of(region.graph), f"the `where` of the {kind} set")
    return MipVerifier(options.verifier, bounds=options.mip_bounds)

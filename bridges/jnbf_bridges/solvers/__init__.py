"""Outside solvers: the MIP by HiGHS or Gurobi, α,β-CROWN, and other learners for the cutting planes.

Imports are lazy, because every MIP worker process imports this package and needs no JAX.
"""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from collections.abc import Iterator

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
    """The verifier that `options` names. It refuses what it cannot decide here, so before any training.

    Args:
        options: Which verifier, and where its tool is.
        problem: What it will be asked about.
        activation: The barrier's.

    Returns:
        The verifier, or None for the native one.

    Raises:
        InputError: The tool is absent, or cannot encode the problem or the barrier.
    """
    if options.verifier == "native":
        return None
    if problem.precision != "real":
        from jnbf import InputError

        raise InputError(f'Only the native verifier can prove precision = "float32", not {options.verifier}.')
    if options.verifier == "abcrown":
        from jnbf_bridges.solvers.abcrown import AbcrownVerifier, require_boundable

        for what, operations in _operations(problem, activation):
            require_boundable(operations, what)
        return AbcrownVerifier(options.abcrown, options.abcrown_python)
    from jnbf_bridges.solvers.mip.encoding import require_piecewise_linear
    from jnbf_bridges.solvers.mip.verifier import MipVerifier

    for what, operations in _operations(problem, activation):
        require_piecewise_linear(operations, what)
    return MipVerifier(options.verifier, bounds=options.mip_bounds)


def _operations(problem: Problem, activation: str) -> Iterator[tuple[str, set[str]]]:
    """Each part of a barrier's conditions, with the operations that it brings."""
    from jnbf.problem.plants import SampledMap
    from jnbf_bridges.solvers.numbers import operations_of

    yield "the barrier", {activation}
    if isinstance(plant := problem.plant, SampledMap):
        yield "the closed loop", operations_of(plant.graph)
    else:
        yield "a flow, whose path between samples is a polynomial in time,", {"product"}
        for graph in filter(None, (plant.derivative, plant.controller, plant.update)):
            yield "the closed loop", operations_of(graph)
    for kind in ("initial", "unsafe", "safe", "target"):
        for region in getattr(problem, kind):
            if region.graph is not None:
                yield f"the `where` of the {kind} set", operations_of(region.graph)

"""The paper's mixed-integer verifier, on the ONNX model that `jnbf export` writes."""

import os
import time
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from jnbf import Box, Condition, InputError, NativeVerifier, node_bounds
from jnbf.errors import suggest
from jnbf.graph import fuse, trace
from jnbf.verify.counterexamples import confirmed
from jnbf.verify.protocol import Verdict
from jnbf_bridges.extras import require
from jnbf_bridges.formats.networks.onnx.reader import read_onnx
from jnbf_bridges.formats.networks.onnx.writer import condition_to_onnx
from jnbf_bridges.solvers.lirpa import lirpa_node_bounds, require_auto_lirpa
from jnbf_bridges.solvers.mip.backends import BACKENDS
from jnbf_bridges.solvers.mip.encoding import export_error, require_piecewise_linear
from jnbf_bridges.solvers.mip.program import Program, SolverFailure, SparseRows
from jnbf_bridges.solvers.mip.search import Goal, Outcome, Search
from jnbf_bridges.solvers.mip.worker import Pool, Workers
from jnbf_bridges.solvers.numbers import operations_of, unusable_numbers

BOUND_SOURCES = ("native", "auto_lirpa")
MOST_OPEN_BOXES = 64
MOST_WEIGHT_ERROR = 1e-3
"""The weights' errors are added to the outputs, which is sound at any size but useless beyond this."""


class Optimum(NamedTuple):
    """The maximum of one of a condition's values over its domain, where every guard holds."""

    value: float
    """The largest value that was found; -inf when no point satisfies the guards."""
    bound: float
    """No point gives more. It is within `gap` of `value` unless the search was cut short."""
    point: np.ndarray | None


@dataclass(frozen=True)
class MipVerifier:
    """A `Verifier` that decides a piecewise-linear condition by mixed-integer programming.

    Args:
        solver: `highs` or `gurobi`.
        bounds: The source of the big-M constants: `native` or `auto_lirpa`.
        cores: How many processes it uses. The default is one a core.

    Raises:
        InputError: An argument is not valid, or the solver or its licence is missing.
    """

    solver: str = "highs"
    bounds: str = field(default="native", kw_only=True)
    cores: int | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        if self.solver not in BACKENDS:
            raise InputError(f"There is no MIP solver '{self.solver}'. {suggest(self.solver, BACKENDS)}")
        if self.bounds not in BOUND_SOURCES:
            raise InputError(
                f"There are no MIP bounds '{self.bounds}'. {suggest(self.bounds, BOUND_SOURCES)}"
            )
        if self.cores is not None and self.cores < 1:
            raise InputError(f"cores must be at least 1, not {self.cores}.")
        if self.bounds == "auto_lirpa":
            require_auto_lirpa()
        if self.solver == "gurobi":
            require("gurobipy", "gurobi")
            _require_licence(self._pool)

    @cached_property
    def _pool(self) -> Pool:
        return Pool(self.solver)

    @property
    def name(self) -> str:
        """What a result calls it."""
        return self.solver

    @property
    def rests_on(self) -> str:
        """What completes "The proof holds ..." in a verdict."""
        bounds = ", and to the rounding of auto_LiRPA's bounds" if self.bounds == "auto_lirpa" else ""
        return f"to the tolerances of the MIP solver {self.solver}{bounds}"

    def __call__(self, condition: Condition, deadline: float, /) -> Verdict:
        require_piecewise_linear(operations_of(condition.fused), f"the condition {condition.name}")
        if reason := unusable_numbers(condition, MOST_WEIGHT_ERROR):
            return Verdict("unknown", reason=reason)
        goal = _FindViolation(condition)
        outcome = self._search(condition, goal, deadline)
        if goal.found is not None:
            return Verdict("violated", goal.found, boxes=outcome.examined)
        if outcome.open:
            worst = outcome.open[:MOST_OPEN_BOXES]
            return Verdict(
                "unknown",
                reason=outcome.reason,
                proved_share=max(0.0, 1 - sum(piece.share for piece in outcome.open + outcome.ties)),
                open_boxes=Box([piece.box.lower for piece in worst], [piece.box.upper for piece in worst]),
                boxes=outcome.examined,
            )
        if outcome.ties:
            return _settle_ties(condition, outcome, deadline)
        return Verdict("proved", proved_share=1.0, boxes=outcome.examined)

    def maximise(self, condition: Condition, deadline: float, *, gap: float = 1e-6) -> list[Optimum]:
        """The maximum of each of a condition's values, to within `gap`.

        Over the initial, unsafe and decrease conditions, these are the paper's 2m + 1 problems.
        """
        require_piecewise_linear(operations_of(condition.fused), f"the condition {condition.name}")
        if reason := unusable_numbers(condition, MOST_WEIGHT_ERROR):
            raise InputError(f"The condition {condition.name} cannot be solved: {reason}.")
        if not gap > 0:
            raise InputError(f"gap must be positive, not {gap}.")
        goal = _FindMaxima(condition, gap)
        outcome = self._search(condition, goal, deadline)
        bounds = goal.values + gap
        for piece in outcome.open + outcome.ties:
            bounds[piece.rows] = np.maximum(bounds[piece.rows], piece.ceilings)
        return [
            Optimum(*parts) for parts in zip(goal.values.tolist(), bounds.tolist(), goal.points, strict=True)
        ]

    def _search(self, condition: Condition, goal: Goal, deadline: float) -> Outcome:
        network = read_onnx(condition_to_onnx(condition))
        graph = fuse(trace(network.function, network.input_size))
        # ONNX cannot hold the weights' errors, so the outputs carry their effect.
        last = graph.nodes[-1]
        last = replace(last, bias_error=last.bias_error + export_error(condition.fused, condition.domain))
        graph = replace(graph, nodes=(*graph.nodes[:-1], last))
        return Search(
            graph,
            condition.domain,
            partial(node_bounds, graph) if self.bounds == "native" else lirpa_node_bounds(graph),
            goal,
            condition.strict_guards,
            Workers(self._pool),
            self.cores or _usable_cores(),
            deadline,
        ).run()


class _FindViolation:
    def __init__(self, condition: Condition) -> None:
        self.condition = condition
        self.levels = np.zeros(condition.rows)
        self.found: np.ndarray | None = None

    def offer(self, points: np.ndarray) -> bool:
        violations = points[self.condition.violated(points)]
        if len(violations) and len(violations := confirmed(self.condition, violations)):
            self.found = np.unique(violations, axis=0)
        return self.found is not None


class _FindMaxima:
    def __init__(self, condition: Condition, gap: float) -> None:
        self.condition, self.gap = condition, gap
        self.values = np.full(condition.rows, -np.inf)
        self.points: list[np.ndarray | None] = [None] * condition.rows
        self.levels = self.values.copy()

    def offer(self, points: np.ndarray) -> bool:
        values, guards = np.hsplit(self.condition.graph.evaluate(points), [self.condition.rows])
        worst = guards.max(axis=1, keepdims=True, initial=-np.inf)
        inside = worst < 0 if self.condition.strict_guards else worst <= 0
        values = np.where(inside, values, -np.inf)
        for row in np.flatnonzero(values.max(axis=0) > self.values):
            best = values[:, row].argmax()
            self.values[row], self.points[row] = values[best, row], points[best]
        self.levels = self.values + self.gap
        return False


def _settle_ties(condition: Condition, outcome: Outcome, deadline: float) -> Verdict:
    """Where the solver's maximum is 0 to within its tolerance, only exact arithmetic can tell the sign."""
    boxes = [piece.box for piece in outcome.ties]
    hull = Box(np.min([box.lower for box in boxes], axis=0), np.max([box.upper for box in boxes], axis=0))
    part = replace(condition, domain=hull)
    verdict = replace(NativeVerifier()(part, deadline), boxes=outcome.examined)
    if verdict.status != "unknown":
        return verdict
    return replace(
        verdict,
        reason=f"the maximum is 0 to within the solver's tolerance, and {verdict.reason}",
        proved_share=max(0.0, 1 - sum(piece.share for piece in outcome.ties)),
    )


def _require_licence(pool: Pool) -> None:
    try:
        no_rows = SparseRows(np.zeros(1, int), np.zeros(0, int), np.zeros(0))
        trivial = Program(no_rows, np.zeros(0), np.ones((1, 1)), binaries=0)
        Workers(pool).solve(trivial, time.monotonic() + 60)
    except SolverFailure as failure:
        raise InputError(f"{failure}. The verifier highs needs no licence.") from None


def _usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1

"""Violations that no controller can prevent, since they come before any action can reach their states."""

import numpy as np

from jnbf.certificates.findings import Finding
from jnbf.certificates.trajectory.witness import prove_unsafe, witness
from jnbf.problem import Clause, Problem
from jnbf.problem.plants import moving_units
from jnbf.search.repair.scenarios import Baseline


def unavoidable(problem: Problem, baseline: Baseline) -> Finding | None:
    """The proof that one of the old runs is unsafe, where the controller has no say in that."""
    runs, is_free = baseline.runs, np.ones(problem.size, bool)
    starts, noise = (np.concatenate(part) for part in baseline.scenarios[:2])
    for step in range(runs.states.shape[1]):
        for clause in (each for each in problem.clauses if each.window.contains(step)):
            lanes = np.flatnonzero(_is_decided(clause, runs.states[:, step], is_free) & (step <= runs.ends))
            for lane in lanes[:4]:
                found = witness(problem, starts[lane], noise[lane], clause, step)
                if found and (finding := prove_unsafe(problem, found)):
                    return finding
        if problem.target or not (is_free := _still_free(problem, is_free)).any():
            break
    return None


def _still_free(problem: Problem, is_free: np.ndarray) -> np.ndarray:
    """Which states no action has reached, one period later."""
    graph = problem.open_loop.dynamics
    while True:
        constant = (*np.flatnonzero(is_free), *range(problem.size, problem.size + problem.uncertainty.size))
        after = ~moving_units(graph, graph.input_size, constant)[-1]
        if not problem.is_flow:
            return np.asarray(after)
        after[list(problem.open_loop.discrete)] = False
        if after[is_free].all():
            return is_free
        is_free = is_free & after


def _is_decided(clause: Clause, states: np.ndarray, is_free: np.ndarray) -> np.ndarray:
    """Whether each state breaks the clause, whatever its entries that are not free."""
    lower, upper = clause.region.box
    if is_free.all():
        return clause.broken_by(states)
    if clause.kind != "unsafe":
        return np.asarray((((states < lower) | (states > upper)) & is_free).any(axis=1))
    is_open = np.isinf(lower[~is_free]).all() and np.isinf(upper[~is_free]).all()
    return clause.broken_by(states) & (is_open and clause.region.where is None)

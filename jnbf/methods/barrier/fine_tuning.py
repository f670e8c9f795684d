"""Algorithm 1: analytic-center cutting planes on the last layer, with the basis and A held fixed."""

import time
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Literal

import jax
import numpy as np

from jnbf.certificates.barrier.barrier import Barrier
from jnbf.methods.barrier.learn.center import CenterStatus, Learner, analytic_center
from jnbf.methods.barrier.learn.cuts import Localization, fitted_comparison, last_layer, with_last_layer
from jnbf.methods.barrier.learn.samples import draw_points, joined
from jnbf.methods.barrier.oracle import Candidate, Oracle
from jnbf.methods.barrier.scope import Scope
from jnbf.methods.protocol import Context, TimeUp
from jnbf.precision import float64
from jnbf.problem import Problem
from jnbf.scheduler import Steps, finish
from jnbf.settings import Settings
from jnbf.verify.protocol import Verifier

Ending = Literal["certified", "empty", "no_interior", "failed", "unknown"]
_ENDINGS: dict[int, Ending] = {CenterStatus.EMPTY: "empty", CenterStatus.NO_INTERIOR: "no_interior"}
NEAR_MISS = 0.02
"""The share of violating samples up to which a candidate is worth repairing."""
_FITTING_POINTS = 512
_ADRIFT, _ADRIFT_QUERIES = 0.2, 3
"""When this many queries in a row each violate this share of samples, another round is the shorter way."""


@dataclass(frozen=True, eq=False)
class FineTuning:
    """How fine-tuning ended.

    `empty` means that a dual certificate shows that no last layer fits this basis and A. `failed` is a
    numerical failure of the learner, and `unknown` a budget that ran out.
    """

    status: Ending
    """`certified`, `empty`, `no_interior`, `failed` or `unknown`."""
    barrier: Barrier = field(repr=False)
    """The proved barrier, or the last candidate."""
    steps: int
    """How many last layers the learner was asked for."""
    candidates: tuple[Candidate, ...] = field(default=(), repr=False)
    """Each new barrier that was tried, with its counterexamples."""


def cutting_planes(oracle: Oracle, start: Candidate, may_abandon: bool = False) -> Steps[FineTuning]:
    """Algorithm 1, from a candidate that has been examined."""
    settings, learner = oracle.settings, oracle.context.learner
    query = trained = last_layer(start.barrier)
    cuts = _first_cuts(oracle, start, settings.weight_bound or max(2 * abs(trained).max(), 1e-6))
    history, queries = [start], 0
    status: Ending = "unknown"
    with suppress(TimeUp):
        while queries < settings.fine_tune_steps and (last := history[-1]).counterexamples:
            oracle.context.enter("fine-tune", oracle.round, counterexamples=last.count)
            for name, points in last.counterexamples.items():
                cuts.add(oracle.requirements[name], points[: settings.cuts_per_step], query)
            arguments = (*cuts.arrays(), query)
            center = analytic_center(*arguments) if learner is None else learner(*arguments, trained)
            queries += 1
            if center.status != CenterStatus.CONVERGED:
                status = _ENDINGS.get(int(center.status), "failed")
                break
            query = np.asarray(center.point, np.float64)
            # The next candidate is likely to fail near the same places.
            starts = joined(last.points, last.counterexamples)
            history.append((yield from oracle.examine(with_last_layer(last.barrier, query), starts)))
            if may_abandon and all(each.violated_share > _ADRIFT for each in history[-_ADRIFT_QUERIES:]):
                break
    status = "certified" if history[-1].certified else status
    return FineTuning(status, history[-1].barrier, queries, tuple(history[1:]))


def _first_cuts(oracle: Oracle, start: Candidate, bound: float) -> Localization:
    """The tightest samples hold the set near the trained layer, and random ones hold its far sides."""
    barrier, query, cuts = start.barrier, last_layer(start.barrier), Localization(start.barrier, bound)
    sampled = {name: oracle.requirements[name] for name, points in start.points.items() if len(points)}
    kinds = [requirement.kind for requirement in sampled.values()]
    for name, requirement in sampled.items():
        kind, points = requirement.kind, start.points[name]
        share = oracle.settings.sample_cuts // ((2 if kind == "decrease" else 4) * kinds.count(kind))
        order = np.argsort(-oracle.residuals(barrier, name, points))
        cuts.add(requirement, points[order[: share // 2]], query, most=share // 2)
        cuts.add(requirement, points[: -(-share // (2 if kind == "unsafe" else 2 * barrier.outputs))], query)
    return cuts


def repair(oracle: Oracle, trained: Candidate) -> Steps[FineTuning | None]:
    """Algorithm 1. With `adapt`: only on a near miss, and if no last layer fits, again with a fitted A."""
    adapt, barrier, points = oracle.settings.adapt, trained.barrier, trained.points["decrease"]
    if not trained.counterexamples or (adapt and trained.violated_share > NEAR_MISS):
        return None
    first = yield from cutting_planes(oracle, trained, may_abandon=adapt)
    if first.status not in ("empty", "no_interior") or not adapt:
        return first
    order = np.argsort(-oracle.residuals(barrier, "decrease", points))
    # The tightest samples say what A must mend, and the others what it must not break.
    chosen = np.concatenate([points[order[:_FITTING_POINTS]], points[:_FITTING_POINTS]])
    values = barrier.graph().evaluate(oracle.requirements["decrease"].states(chosen))
    comparison = fitted_comparison(values, barrier.comparison)
    if np.allclose(comparison, barrier.comparison):
        return first
    try:
        refitted = yield from oracle.examine(replace(barrier, comparison=comparison), trained.points)
    except TimeUp:
        return first
    second = yield from cutting_planes(oracle, refitted, may_abandon=True)
    candidates = (*first.candidates, refitted, *second.candidates)
    return replace(second, steps=first.steps + second.steps, candidates=candidates)


@float64()
def fine_tune(
    problem: Problem,
    barrier: Barrier,
    key: jax.Array,
    settings: Settings | None = None,
    *,
    verifier: Verifier | None = None,
    learner: Learner | None = None,
) -> FineTuning:
    """Algorithm 1: repair a barrier by changing only its last layer W, until it is proved or none can fit.

    Each counterexample is a cut gᵀW <= h. The next W is the analytic center, which maximises Σ log(h - gᵀW).

    Args:
        problem: The loop, and what is asked of it.
        barrier: The candidate. Its basis, A, lookahead and domain stay as they are.
        key: A JAX random key.
        settings: The default is `Settings.for_problem(problem)`.
        verifier: What proves the conditions. The default is the native verifier.
        learner: What chooses each W. The default is the analytic center.

    Returns:
        How it ended, with the last candidate.

    Raises:
        InputError: The barrier does not fit the problem.

    Examples:
        >>> import jnbf
        >>> sets = jnbf.Box([-4], [4]), jnbf.Box([0], [1]), jnbf.Box([3], [4])
        >>> problem = jnbf.Problem(lambda x: x / 2, *sets)
        >>> too_low = Barrier.from_graph(jnbf.trace(lambda x: x - 3.5, 1), [[0.5]])
        >>> fine_tune(problem, too_low, jax.random.key(0)).status
        'certified'
    """
    settings = settings or Settings.for_problem(problem)
    bits = np.asarray(jax.random.key_data(key))
    context = Context(problem, settings, bits, time.monotonic() + settings.timeout, verifier, learner)
    oracle = Oracle.of(context, Scope(barrier.lookahead, barrier.domain))
    points = draw_points(oracle.requirements, oracle.rng, settings)
    try:
        return finish(cutting_planes(oracle, finish(oracle.examine(barrier.finalized(), points))))
    except TimeUp:
        return FineTuning("unknown", barrier, 0)

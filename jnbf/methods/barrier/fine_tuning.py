"""Algorithm 1: analytic-center cutting planes on the last layer, with the basis and A held fixed."""

import time
from dataclasses import dataclass, field, replace
from typing import Literal

import jax
import numpy as np

from jnbf.certificates.barrier.barrier import Barrier
from jnbf.methods.barrier.examiner import Examiner, Findings
from jnbf.methods.barrier.learn.center import CenterStatus, Learner, analytic_center
from jnbf.methods.barrier.learn.comparison import fitted_comparison
from jnbf.methods.barrier.learn.cuts import Localization, last_layer, with_last_layer
from jnbf.methods.barrier.learn.samples import draw_points
from jnbf.methods.barrier.scope import Scope
from jnbf.methods.protocol import Context, TimeUp
from jnbf.precision import float64
from jnbf.problem import Problem
from jnbf.scheduler import Steps, finish
from jnbf.sets import generator
from jnbf.settings import Settings
from jnbf.verify.protocol import Verifier

Ending = Literal["certified", "empty", "no_interior", "failed", "unknown"]
_ENDINGS: dict[CenterStatus, Ending] = {CenterStatus.EMPTY: "empty", CenterStatus.NO_INTERIOR: "no_interior"}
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


def repair(examiner: Examiner, history: list[Findings], learner: Learner | None) -> Steps[Ending]:
    """Algorithm 1. If no last layer fits and the loop may adapt, again with the A that suits B best."""
    trained = history[-1]
    ending = yield from cutting_planes(examiner, history, learner, may_abandon=examiner.settings.adapt)
    if ending not in ("empty", "no_interior") or not examiner.settings.adapt:
        return ending
    barrier, points = trained.barrier, examiner.points["decrease"]
    network = barrier.graph()
    order = np.argsort(-examiner.residuals(network, barrier, "decrease", points))
    # The tightest samples say what A must mend, and the others what it must not break.
    chosen = np.concatenate([points[order[:_FITTING_POINTS]], points[:_FITTING_POINTS]])
    values = network.evaluate(examiner.requirements["decrease"].states(chosen))
    comparison = fitted_comparison(values, barrier.comparison)
    if np.allclose(comparison, barrier.comparison):
        return ending
    history.append((yield from examiner.examine(replace(barrier, comparison=comparison))))
    if history[-1].counterexamples:
        return (yield from cutting_planes(examiner, history, learner, may_abandon=True))
    return "certified" if history[-1].proof.complete else "unknown"


def cutting_planes(
    examiner: Examiner, history: list[Findings], learner: Learner | None, may_abandon: bool = False
) -> Steps[Ending]:
    """Go on from the candidate that ends `history`, and append what becomes of each new one."""
    settings, named = examiner.settings, examiner.requirements
    findings = history[-1]
    query = trained = last_layer(findings.barrier)
    cuts = Localization(findings.barrier, settings.weight_bound or max(2 * abs(trained).max(), 1e-6))

    def cut(name: str, points: np.ndarray, most: int | None = None) -> None:
        kind, states = named[name].kind, named[name].states(points)
        if kind == "initial" and states.shape[1] > 1:
            # Of a trajectory's first states, the worst one is enough.
            worst = np.nan_to_num(findings.barrier.graph().evaluate(states)).max(axis=2).argmax(axis=1)
            states = states[np.arange(len(states)), worst, None]
        cuts.add(kind, states, query, most)

    network, kinds = findings.barrier.graph(), [each.kind for each in named.values()]
    for name, points in examiner.points.items():
        kind = named[name].kind
        share = settings.sample_cuts // ((2 if kind == "decrease" else 4) * kinds.count(kind))
        # The tightest samples hold the set near the trained layer, and random ones hold its far sides.
        order = np.argsort(-examiner.residuals(network, findings.barrier, name, points))
        cut(name, points[order[: share // 2]], most=share // 2)
        rows = 1 if kind == "unsafe" else findings.barrier.outputs
        cut(name, points[: -(-share // (2 * rows))])
    for _ in range(settings.fine_tune_steps):
        examiner.enter("fine-tune", counterexamples=findings.count)
        for name, points in findings.counterexamples.items():
            cut(name, points[: settings.cuts_per_step])
        if learner is None:
            center = analytic_center(*cuts.arrays(), query)
        else:
            center = learner(*cuts.arrays(), query, trained)
        examiner.queries += 1
        if center.status != CenterStatus.CONVERGED:
            return _ENDINGS.get(CenterStatus(int(center.status)), "failed")
        query = np.asarray(center.point, np.float64)
        findings = yield from examiner.examine(with_last_layer(findings.barrier, query))
        history.append(findings)
        is_adrift = all(each.violated_share > _ADRIFT for each in history[-_ADRIFT_QUERIES:])
        if not findings.counterexamples or (may_abandon and is_adrift):
            break
    return "certified" if findings.proof.complete else "unknown"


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
    context = Context(problem, settings, bits, time.monotonic() + settings.timeout, verifier)
    examiner = Examiner(context, generator(key), Scope(barrier.lookahead, barrier.domain))
    examiner.points = draw_points(examiner.requirements, examiner.rng, settings)
    history: list[Findings] = []
    status: Ending = "unknown"
    try:
        history.append(finish(examiner.examine(barrier)))
        if history[0].counterexamples:
            status = finish(cutting_planes(examiner, history, learner))
        elif history[0].proof.complete:
            status = "certified"
    except TimeUp:
        pass
    return FineTuning(status, history[-1].barrier if history else barrier, examiner.queries)

"""The verifiers against each other. JNBF_CROSS_CHECK=200 runs that many problems, not the quick share."""

import importlib.util
import os

import numpy as np
import pytest

import jnbf
from jnbf_bridges.solvers import AbcrownVerifier
from tests.solvers.borderline import borderline
from tests.solvers.cases import mip, needs_abcrown, soon

SEEDS = range(int(os.environ["JNBF_CROSS_CHECK"])) if "JNBF_CROSS_CHECK" in os.environ else [0, 3, 4, 7]


@pytest.fixture(scope="module")
def abcrown():
    return AbcrownVerifier()


def assert_agrees(case, result):
    assert result.status == ("certified" if case.valid else "refuted"), (
        result.verifier,
        case,
        result.message,
    )
    if not case.valid:
        example = result.counterexample
        now = case.barrier.graph().evaluate(example.state)
        if example.condition == "decrease":
            noise = example.disturbance if case.problem.disturbances.size else None
            after = case.barrier.graph().evaluate(case.problem.step(example.state, noise))
            assert (after > case.barrier.comparison @ now).any()
        elif example.condition == "initial":
            assert case.problem.initial[0].contains(example.state)
            assert (now > 0).any()
        else:
            leaves = case.problem.stay and not case.problem.workspace.contains(
                case.problem.step(example.state)
            )
            assert leaves or np.any([region.contains(example.state) for region in case.problem.unsafe])
            assert now[0] <= 0


@pytest.mark.parametrize("seed", SEEDS)
def test_native_and_the_mip_reach_the_same_verdict(seed):
    case = borderline(seed)
    solvers = ["highs", "gurobi"] if importlib.util.find_spec("gurobipy") else ["highs"]
    for verifier in [None, *map(mip, solvers)]:
        assert_agrees(case, jnbf.check(case.problem, case.barrier, verifier=verifier))


@needs_abcrown
@pytest.mark.parametrize("seed", SEEDS)
def test_abcrown_never_contradicts_them(seed, abcrown):
    case = borderline(seed)
    (condition,) = (c for c in jnbf.barrier_conditions(case.problem, case.barrier) if c.name == case.tight)
    verdict = abcrown(condition, soon(60))
    # Its attack is not complete, so it may leave a narrow violation open.
    assert verdict.status in (["proved"] if case.valid else ["violated", "unknown"]), verdict.reason
    assert "exit code" not in verdict.reason
    assert verdict.status != "violated" or condition.violated(verdict.points).all()

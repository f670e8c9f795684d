"""Corners in which a tube could claim too much, and the sets of switching loops against exact arithmetic."""

from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jnbf
from jnbf import Box
from jnbf.certificates.tube.covers import Cover
from jnbf.certificates.tube.propagator import Landing, Outcome, Propagator, Scheme
from jnbf.reachability.batches import take

exact = np.vectorize(Fraction, otypes=[object])


@pytest.fixture
def flushed_subnormals():
    torch = pytest.importorskip("torch")
    if not torch.set_flush_denormal(True):
        pytest.skip("This processor cannot flush subnormal numbers.")
    yield
    torch.set_flush_denormal(False)


@pytest.mark.usefixtures("flushed_subnormals")
@pytest.mark.parametrize("speed", [-1.0, 1.0])
def test_a_flow_that_leaves_through_a_face_at_zero_does_not_stay(speed):
    workspace, start = Box([min(-speed, 0)], [max(-speed, 0)]), Box([-speed / 2], [-speed / 2])
    flow = jnbf.Flow(lambda x: 0 * x + speed, period=1.0)
    problem = jnbf.Problem(flow, workspace, start, stay=True, horizon=1)
    assert follow(problem)[0] == Outcome.MAY_BREAK


def test_a_horizon_that_underflows_to_no_period_is_refused():
    with pytest.raises(jnbf.InputError, match="horizon"):
        jnbf.Problem(lambda x: x, initial=Box([0], [1]), safe=Box([0], [1]), period=1e200, horizon=1e-200)


def test_reach_in_float64_keeps_nothing_from_a_trace_in_float32():
    start, unknown = Box([0], [1]), Box([0], [0.7])
    problem = jnbf.Problem(
        lambda x, w, p: jnp.clip(x, -0.5, 0.5) + w + p,
        initial=start,
        safe=Box([-5], [5]),
        disturbances=unknown,
        parameters=unknown,
    )
    highest = jax.jit(lambda box: jnbf.reach(problem, box, 1).upper[1, 0])
    with jax.enable_x64(False):
        assert highest(start) == pytest.approx(1.9, rel=1e-5)
    with jax.enable_x64(True):
        assert 0 <= Fraction(float(highest(start))) - Fraction(0.5) - 2 * Fraction(0.7) < 1e-9


@pytest.mark.parametrize("seed", range(4))
def test_some_branch_of_a_chattering_loop_holds_each_exact_state(seed):
    rng = np.random.default_rng(seed)
    # Short numbers put states exactly on the switches.
    matrix = np.eye(2) * 0.75 + rng.integers(-2, 3, (2, 2)) / 16
    normals = rng.choice([-1, -0.5, 0.5, 1], (2, 2))

    def step(x):
        return matrix @ x - normals.T @ jnp.array([jnp.sign(normals[0] @ x), jnp.floor(normals[1] @ x)]) / 8

    def exact_step(x):
        first, second = exact(normals) @ x
        return exact(matrix) @ x - exact(normals.T) @ [int(first > 0) - int(first < 0), second // 1] / 8

    problem = jnbf.Problem(step, initial=Box([-1, -1], [1, 1]), safe=Box([-99, -99], [99, 99]), horizon=10)
    outcome, moves = follow(problem)
    assert outcome == Outcome.SETTLED
    assert max(len(sets.center) for sets in moves) > 6
    states = exact(rng.integers(-4, 5, (16, 2)) / 4)
    for sets in moves:
        states = [exact_step(state) for state in states]
        for state in states:
            rows = np.flatnonzero(((sets.lower <= state) & (state <= sets.upper)).all(axis=-1))
            assert any(holds(take(sets, row), state) for row in rows)


def follow(problem):
    """How the initial set ends as one piece, and its branches after each step."""
    cover, moves = Cover.whole(problem.initial[0].box), []

    def review(rows, move, _):
        moves.extend([jax.tree.map(np.copy, move.substep.end)] if move else [])
        return 0 * rows.outcome

    propagator = Propagator(Scheme(problem, np.ones(problem.size), 6), [cover], False, 1, 1)
    ended = propagator.advance(cover.pieces, Landing(), review)
    while ended is None:
        ended = propagator.advance(None, Landing(), review)
    return ended[1].outcome[0], moves


def holds(zonotope, state):
    """In the plane, each face of a zonotope lies along a generator."""
    generators = np.vstack([zonotope.generators, np.diag(zonotope.slack)])
    generators = exact(generators[generators.any(axis=-1)])
    across = generators[:, ::-1] * [1, -1]
    return (abs(across @ (state - exact(zonotope.center))) <= abs(across @ generators.T).sum(axis=-1)).all()

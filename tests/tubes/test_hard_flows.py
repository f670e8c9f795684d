"""Stiff flows, and flows that start or rest on an edge, against SciPy and closed forms."""

import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from hypothesis import given, settings
from scipy.integrate import solve_ivp

import jnbf
from jnbf import Box, Flow, Problem
from jnbf.reachability.affine_flows import Integrals
from tests.tubes.loops import INF, KEY, assert_holds, by_tube, cube, draw, seeds, span


@settings(max_examples=10)
@given(seed=seeds)
def test_the_integrals_of_an_exponential_hold_mpmaths(seed):
    rng = np.random.default_rng(seed)
    matrix = (rng.normal(size=(3, 3)) - 3 * np.eye(3)) * 10 ** rng.uniform(-1, 6, 3)
    matrix -= max(np.linalg.eigvals(matrix).real.max(), 0) * np.eye(3)
    with np.errstate(all="ignore"):
        signed, error, absolute = (
            each[0] for each in Integrals.of(matrix[None], np.ones(1), 10 ** rng.uniform(-1, 1, 3))
        )
    with mpmath.workdps(40):
        block = mpmath.matrix(np.block([[matrix, np.eye(3)], [np.zeros((3, 6))]]))
        moments = [0, 1e-6, 1e-4, 1e-2, 1]
        exact = np.array([mpmath.expm(block * t)[:3, 3:].tolist() for t in moments])
        assert (abs(exact[-1] - signed) <= error).all()
        assert (abs(np.diff(exact, axis=0)).sum(axis=0) <= absolute).all()
    assert error.max() < 1e-5


@settings(max_examples=4)
@given(seed=seeds)
def test_a_stiff_flow_holds_scipys_solutions_in_few_steps(seed):
    rng = np.random.default_rng(seed)
    rate, (a, b, c) = 10 ** rng.uniform(2, 7), rng.uniform(-1, 1, 3)

    def slope(m, x):
        return m.stack([a * x[1] - x[0] + b * x[0] * x[1] / 2, -rate * (x[1] - m.sin(x[0]) - c / 2)])

    center = rng.uniform(-0.5, 0.5, 2)
    initial = Box(center - 0.01, center + 0.01)
    result = by_tube(
        Problem(Flow(lambda x: slope(jnp, x), period=0.5), initial=initial, safe=cube(9, 2), horizon=1)
    )
    assert result.status == "certified", result.message
    for start in draw(initial, rng, 3):
        exact = solve_ivp(
            lambda _, x: slope(np, x), (0, 1), start, "LSODA", [0, 0.5, 1], rtol=1e-9, atol=1e-11
        )
        assert_holds(result.envelope, exact.y.T, 1e-7)
    assert (result.envelope.upper - result.envelope.lower).max() < 0.2


@pytest.mark.parametrize(("limit", "is_safe"), [(0.26, True), (0.2499, False)])
def test_a_stiff_flows_peak_between_two_samples_is_seen(limit, is_safe):
    # y = exp(-1000 t) - exp(-2000 t), whose peak is 1/4.
    flow = Flow(lambda x: jnp.array([-1e3 * x[0], 1e3 * x[0] - 2e3 * x[1]]), period=1)
    problem = Problem(flow, initial=Box([1, 0], [1, 0]), safe=Box([-1, -1], [2, limit]), horizon=3)
    assert (by_tube(problem).status == "certified") == is_safe


@pytest.mark.parametrize(
    ("slope", "initial", "safe"),
    [
        (lambda h: 0.3 - 0.4 * jnp.sqrt(h), span(0, 0), span(0, 0.57)),
        (lambda h: 0.3 - 0.1 * jnp.sqrt(2 * 9.81 * h), span(0, 1), span(0, 1.01)),
        (lambda h: -jnp.sqrt(h), span(0.5, 1), span(0, 1)),
        (lambda h: (2 - h) ** 1.5 - 1, span(2, 2), span(0.9, 2)),
        (lambda y: y * jnp.cos(y), span(0, 2), span(0, 2.1)),
        (lambda y: jnp.sin(y), span(0, 2), span(0, 3.2)),
        (lambda y: 3 * y * (y - 1), span(0, 1), span(0, 1)),
        (
            lambda x: jnp.array([-2 * x[0] * x[1], 2 * x[0] * x[1] - x[1]]),
            Box([0.9, 0], [1, 0.1]),
            Box([0, 0], [1.1, 1]),
        ),
    ],
    ids=["fills", "fills or drains", "empties", "from above", "cosine", "sine", "both ends", "epidemic"],
)
def test_a_flow_that_cannot_cross_an_edge_is_certified(slope, initial, safe):
    result = by_tube(Problem(Flow(slope, period=0.5), initial=initial, safe=safe, horizon=6))
    assert result.status == "certified", result.message


def test_an_equilibrium_at_the_edge_is_certified_for_all_time():
    result = by_tube(
        Problem(Flow(lambda y: y * jnp.cos(y), period=0.5), initial=span(0, 2), safe=span(-0.05, 2.1))
    )
    assert result.status == "certified", result.message


def test_an_empty_tank_is_shown_to_overflow():
    flow = Flow(lambda h: 0.6 - 0.4 * jnp.sqrt(h), period=0.5)
    result = jnbf.prove(Problem(flow, initial=span(0, 0), unsafe=span(1.5, INF), horizon=20), KEY)
    assert result.status == "unsafe", result.message


@pytest.mark.parametrize(
    "slope",
    [lambda h: -1e-9 - jnp.sqrt(h), lambda y: -jnp.sqrt(abs(y)), lambda y: y * jnp.cos(y) - 1e-30],
    ids=["leaves the domain", "solutions are not unique", "only nearly at rest"],
)
def test_an_edge_that_may_be_crossed_is_not_certified(slope):
    assert (
        by_tube(Problem(Flow(slope, period=0.5), initial=span(0, 0), safe=span(0, 9), horizon=1)).status
        == "unknown"
    )

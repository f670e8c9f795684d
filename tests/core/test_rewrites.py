"""Formulas that the tracer writes in other forms keep their values, and get tight bounds."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jnbf
from jnbf import Box
from jnbf.graph.jaxprs import staging
from jnbf.precision import float64


def values(function, points):
    with float64():
        return np.asarray(jax.vmap(function)(np.asarray(points, float))).reshape(len(points), -1)


def operations(graph):
    return [node.operation for node in graph.nodes if node.operation != "identity"]


RATIOS = {
    "tanh": lambda x: (
        (jnp.exp(40 * (x - 0.12)) - jnp.exp(-40 * (x - 0.12)))
        / (jnp.exp(40 * (x - 0.12)) + jnp.exp(-40 * (x - 0.12)))
    ),
    "tanh by one exponential": lambda x: (jnp.exp(60 * x) - 1) / (jnp.exp(60 * x) + 1),
    "with a rounded weight": lambda x: jnp.exp(x / 0.03) / (1 + jnp.exp(x / 0.03)),
    "sigmoid": lambda x: 0.7 / (3 + 0.1 * jnp.exp(-50 * x)),
    "inverse": lambda x: (1 + jnp.exp(-50 * x)) ** -1,
    "sinh over cosh": lambda x: jnp.sinh(30 * x) / jnp.cosh(30 * x),
    "softmax": lambda x: jax.nn.softmax(jnp.array([30.0, -20.0, 5.0]) * x)[:1],
    "softmax of two": lambda x: jax.nn.softmax(jnp.array([30.0, -20.0]) * x)[:1],
}


@pytest.mark.parametrize("name", RATIOS)
def test_a_monotone_ratio_of_exponentials_is_bounded_by_its_ends(name):
    function, points = RATIOS[name], np.linspace(-1, 2, 31)[:, None]
    graph, expected = jnbf.trace(function, 1), values(function, points)
    np.testing.assert_allclose(graph.evaluate(points), expected, atol=1e-12)
    np.testing.assert_allclose(graph.as_written.evaluate(points), expected, atol=1e-12)
    found = jnbf.bounds(graph, Box([-1], [2]))
    assert expected.min() - 1e-6 < found.lower[0] <= expected.min()
    assert expected.max() <= found.upper[0] < expected.max() + 1e-6


@pytest.mark.parametrize(
    "function",
    [
        lambda x: x / (1 + jnp.exp(-x)),
        lambda x: jnp.exp(2 * x) / (1 + jnp.exp(x)),
        lambda x: 1 / (jnp.exp(x) - 9),
        lambda x: jnp.exp(x + 3) / (2 * jnp.exp(x) + jnp.exp(x[::-1]) + 0.5),
        lambda x: jnp.array([0.0, 2.0]) / (jnp.exp(x) + jnp.array([1.0, 0.0])),
        lambda x: jax.nn.sigmoid(x) * x[::-1] - (1 - jax.nn.sigmoid(x)) * x,
        lambda x: x - jax.nn.sigmoid(x) * (x - x[::-1]),
    ],
)
def test_similar_formulas_keep_their_values(function):
    points = np.random.default_rng(0).uniform(-2, 2, (20, 2))
    np.testing.assert_allclose(jnbf.trace(function, 2).evaluate(points), values(function, points), atol=1e-12)


def test_a_ratio_is_undefined_where_its_exponent_is():
    graph = jnbf.trace(lambda x: jax.nn.softmax(jnp.log(x[0]) + x[1] * jnp.arange(3.0)), 2)
    assert np.isinf(jnbf.bounds(graph, Box([-1, 0], [1, 1])).upper).all()


@pytest.mark.parametrize("mask", [-1e4, -1e8, -3.4e38])
@pytest.mark.parametrize("masked", [[2], [0, 3]])
@pytest.mark.parametrize(
    "softmax",
    [
        lambda z: 1 / jnp.exp(z[None] - z[:, None]).sum(1),
        jax.nn.softmax,
        lambda z: jnp.exp(jax.nn.log_softmax(z)),
    ],
)
def test_a_masked_softmax_is_bounded_like_one_without_those_entries(softmax, mask, masked):
    is_masked = np.isin(np.arange(4), masked)

    box = Box(np.full(4, -0.01), np.full(4, 0.01))
    for logits in (lambda x: x + mask * is_masked, lambda x: jnp.where(is_masked, mask, x)):
        found = jnbf.bounds(jnbf.trace(lambda x, logits=logits: softmax(logits(x * 0.3 + 0.1)), 4), box)
        np.testing.assert_allclose([*found], [~is_masked / (~is_masked).sum()] * 2, atol=0.006)


@pytest.mark.parametrize(
    "update",
    [lambda z, n, h: (1 - z) * n + z * h, lambda z, n, h: n + z * (h - n), lambda z, n, h: h - (h - n) * z],
)
def test_a_gated_memory_stays_in_its_range(update):
    def cell(x):
        return update(jax.nn.sigmoid(3 * x[0] + x[1]), jnp.tanh(30 * x[0] - x[1]), x[1])[None]

    graph, box = jnbf.trace(cell, 2), Box([-20, -1], [20, 1])
    points = np.random.default_rng(0).uniform(-1, 1, (20, 2))
    np.testing.assert_allclose(graph.evaluate(points), values(cell, points), atol=1e-14)
    assert np.abs([*jnbf.bounds(graph, box)]).max() <= 1
    for limit, status in ((1, "proved"), (0.999, "violated")):
        excess = jnbf.trace(lambda x, limit=limit: cell(x) - limit, 2)
        assert jnbf.NativeVerifier(max_boxes=5000)(jnbf.Condition("stays", box, excess)).status == status


def quantised(x, step):
    return (jnp.clip(jnp.round(x / step) + 3, -128, 127) - 3) * step


def test_a_quantiser_costs_half_a_step():
    found = jnbf.bounds(jnbf.trace(lambda x: jnp.round(x / 0.01) * 0.01 - x, 1), Box([-1], [1]))
    np.testing.assert_allclose(np.ravel([*found]), [-0.005, 0.005], rtol=1e-6)


@pytest.mark.parametrize("between", [lambda x: x, jax.nn.relu])
@pytest.mark.parametrize(("step", "staircases"), [(0.03, 1), (0.01, 1), (0.02, 2), (0.0301, 2)])
def test_a_value_on_the_grid_is_not_rounded_again(between, step, staircases):
    def twice(x):
        return quantised(between(quantised(x, 0.03)), step)

    graph, points = jnbf.trace(twice, 1), np.random.default_rng(0).uniform(-5, 5, (50, 1))
    assert operations(graph).count("round") == staircases
    if step != 0.02:  # There every other value is a tie.
        np.testing.assert_allclose(graph.evaluate(points), values(twice, points), atol=1e-12)


@pytest.mark.parametrize("setting", ["F32_F32_F32", "bfloat16"])
def test_bounds_ignore_the_callers_matmul_precision(setting):
    graph = jnbf.trace(lambda x: np.array([[0.1, 0.7], [0.2, -0.6]]) @ x, 2)
    with jax.enable_x64(True), jax.default_matmul_precision(setting):
        rows = jax.vmap(jax.value_and_grad(lambda x: jnbf.bounds(graph, Box(x, x)).upper[0]))
        upper, slopes = jax.jit(rows)(np.array([[0.3, 0.9]]))
        assert 0.66 <= upper[0] < 0.66 + 1e-12
        np.testing.assert_allclose(slopes, [[0.1, 0.7]], rtol=1e-12)


def test_tracing_refuses_a_jax_that_would_round_constants(monkeypatch):
    monkeypatch.setattr(staging, "_CONVERTER", "renamed")
    staging._check_fresh_constants.cache_clear()
    constant = np.full(1, 1 - 1e-12)
    own = jax.jit(lambda x: x * constant)
    own(jnp.ones(1))
    try:
        outcome = jnbf.trace(own, 1).evaluate([1.0]).item()
    except jnbf.InputError as error:
        outcome = str(error)
    # Some releases of JAX remember no constants, and need no guard.
    assert outcome == 1 - 1e-12 or "rounding a function's constants" in str(outcome)

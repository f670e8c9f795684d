"""A plant and its controller kept apart, and the controller's weights."""

import pickle
from itertools import pairwise

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jnbf
from jnbf import Box, Flow, InputError, Map, Problem

START, SAFE = Box([0.4, -0.1], [0.6, 0.1]), Box([-3, -3], [3, 3])
POINTS = np.random.default_rng(1).uniform(-1, 1, (20, 2))


def layers(seed, widths=(2, 5, 1)):
    rng = np.random.default_rng(seed)
    shapes = pairwise(widths)
    return [{"weight": rng.normal(size=shape) / 2, "bias": rng.normal(size=shape[1]) / 8} for shape in shapes]


def policy_of(weights, xp=jnp):
    def policy(x):
        x = (x - np.array([0.1, 0.2])) / np.array([0.5, 3.0])
        for layer in weights[:-1]:
            x = xp.tanh(x @ layer["weight"] + layer["bias"])
        return xp.clip(2 * (x @ weights[-1]["weight"] + weights[-1]["bias"]), -1.5, 1.5)

    return policy


def cart(x, u):
    return jnp.array([x[0] + 0.1 * x[1], x[1] + 0.1 * u[0]])


def carts(states, weights):
    return states + 0.1 * np.hstack([states[:, 1:], policy_of(weights, np)(states)])


def problem_of(controller, kind="map", **options):
    rates = lambda x, u: jnp.array([x[1], u[0]])  # noqa: E731
    loop = Map(cart, controller, **options) if kind == "map" else Flow(rates, controller, 0.1, **options)
    return Problem(loop, initial=START, safe=SAFE, horizon=1)


def test_a_map_keeps_its_plant_and_its_controller_apart():
    problem = problem_of(policy_of(layers(0)))
    inputs = problem.open_loop.controller.evaluate(POINTS)
    assert inputs == pytest.approx(policy_of(layers(0), np)(POINTS))
    assert problem.open_loop.dynamics.evaluate([1, 2, 30]) == pytest.approx([1.2, 5])
    assert problem.step(POINTS) == pytest.approx(carts(POINTS, layers(0)))


def test_a_map_hands_on_the_disturbances_and_then_the_parameters():
    loop = Map(lambda x, u, w, p: x + u + 10 * w + 100 * p, lambda x, w, p: 1000 * w + 10000 * p)
    unit = Box([0], [1])
    problem = Problem(loop, initial=unit, safe=unit, disturbances=unit, parameters=unit)
    assert problem.step([0.0], [1.0], [0.0]) == 1010
    assert problem.step([0.0], [0.0], [1.0]) == 10100
    assert problem.open_loop.controller.evaluate([0, 1, 0]) == 10000


@pytest.mark.parametrize("kind", ["map", "flow"])
def test_the_weights_are_the_layers_own_arrays_and_no_constant_round_them(kind):
    problem = problem_of(policy_of(layers(0)), kind)
    assert jax.tree.all(jax.tree.map(np.array_equal, problem.weights, layers(0)))
    other = problem.with_weights(layers(1))
    assert other.step(POINTS) == pytest.approx(problem_of(policy_of(layers(1)), kind).step(POINTS), abs=1e-12)
    assert jax.tree.all(jax.tree.map(np.array_equal, other.weights, layers(1)))
    assert jax.tree.all(jax.tree.map(np.array_equal, problem.weights, layers(0)))


def test_a_jitted_module_with_a_convolution_and_a_skip_gives_its_parameters():
    class Network(nn.Module):
        @nn.compact
        def __call__(self, x):
            hidden = nn.relu(nn.Conv(3, (2,))(x[:, None])).ravel()
            return nn.Dense(1, use_bias=False)(jnp.concatenate([hidden, x]))

    def module_problem(parameters):
        return problem_of(jax.jit(lambda x: Network().apply(parameters, x)))

    first = Network().init(jax.random.key(0), jnp.zeros(2))
    second = jax.tree.map(lambda array: 0.5 - array, first)
    problem = module_problem(first)
    assert [array.shape for array in jax.tree.leaves(problem.weights)] == [(3,), (2, 1, 3), (8, 1)]
    changed = problem.with_weights(jax.tree.map(lambda array: 0.5 - array, problem.weights))
    assert changed.step(POINTS) == pytest.approx(module_problem(second).step(POINTS), abs=1e-6)


def test_a_network_that_is_used_twice_has_one_set_of_weights():
    def odd(weights):
        return problem_of(lambda x: policy_of(weights)(x) - policy_of(weights)(-x))

    assert odd(layers(0)).with_weights(layers(1)).step(POINTS) == pytest.approx(odd(layers(1)).step(POINTS))


def test_other_weights_give_the_other_verdict():
    loop = Map(lambda x, u: x + u, lambda x: np.array([[-0.5]]) @ x)
    problem = Problem(loop, initial=Box([0.5], [1]), safe=Box([-1.01], [1.01]), horizon=3)
    for gain, status in ((-2.0, "certified"), (-2.01, "unsafe")):
        changed = problem.with_weights([{"weight": np.array([[gain]])}])
        assert jnbf.prove(changed, jax.random.key(0)).status == status


@pytest.mark.parametrize(
    ("kind", "quantity"),
    [
        ("flow", lambda problem: problem.step(POINTS).sum()),
        ("map", lambda problem: problem.step(POINTS).sum()),
        ("map", lambda problem: jnbf.reach(problem, START, 4).upper[-1].sum()),
    ],
)
def test_the_gradient_in_the_weights_matches_differences(kind, quantity):
    problem, direction = problem_of(policy_of(layers(0)), kind), layers(2)

    def value(weights):
        return quantity(problem.with_weights(weights))

    with jax.enable_x64(True):
        gradient = jax.jit(jax.grad(value))(layers(0))
        slope = sum(jax.tree.leaves(jax.tree.map(lambda a, b: float((a * b).sum()), gradient, direction)))
    ends = [value(jax.tree.map(lambda a, b, h=h: a + h * b, layers(0), direction)) for h in (1e-6, -1e-6)]
    assert abs(slope) > 1e-3
    assert slope == pytest.approx((ends[0] - ends[1]) / 2e-6, rel=1e-4)


def test_a_problem_keeps_its_weights_through_pickle():
    problem = pickle.loads(pickle.dumps(problem_of(policy_of(layers(0)))))
    assert problem.with_weights(layers(1)).step(POINTS) == pytest.approx(carts(POINTS, layers(1)))
    closed = Problem(lambda x: x / 2, initial=START, safe=SAFE)
    assert pickle.loads(pickle.dumps(closed)).step([1, 2]).tolist() == [0.5, 1]


def test_float32_bounds_hold_the_controller_as_float32_computes_it_with_any_weights():
    problem = problem_of(policy_of(layers(0)), precision="float32").with_weights(layers(1))
    single = jax.tree.map(np.float32, layers(1))
    inputs = np.asarray(jax.vmap(policy_of(single))(np.float32(POINTS)), np.float64)
    lower, upper = jnbf.reach(problem, Box(POINTS, POINTS), 1)
    speeds = POINTS[:, 1] + 0.1 * inputs[:, 0]
    assert ((lower[:, 1, 1] <= speeds) & (speeds <= upper[:, 1, 1])).all()
    assert 1e-9 < (upper - lower).max() < 1e-4


def test_mistakes_with_weights_are_named():
    problem = problem_of(policy_of(weights := layers(0)))
    weights[0]["bias"] += 1
    with pytest.raises(InputError, match="has changed since"):
        problem.with_weights(weights)
    problem = problem_of(policy_of(layers(0)))
    with pytest.raises(InputError, match="structure and the shapes"):
        problem.with_weights(layers(0, (2, 4, 1)))
    with pytest.raises(InputError, match="NaN"):
        problem.with_weights(jax.tree.map(lambda array: array * np.nan, layers(0)))
    with pytest.raises(InputError, match="no controller of its own"):
        Problem(lambda x: x, initial=START, safe=SAFE).with_weights([])
    rounded = problem_of(policy_of(layers(0)), precision="float32")
    with pytest.raises(InputError, match='precision "real"'):
        jax.jit(lambda weights: jnbf.reach(rounded.with_weights(weights), START, 1).upper.sum())(layers(0))

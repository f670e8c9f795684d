"""The bound on a controller's float32 rounding, against runtimes and against the worst orders of a sum."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import onnxruntime
import pytest

import jnbf
from jnbf import Box
from jnbf.graph.rounding import in_float32
from jnbf.verify.intervals import enclose_points
from jnbf_bridges import read_onnx
from jnbf_bridges.formats.networks.onnx.writer import condition_to_onnx
from tests.formats.onnx_models import POLICIES, B, after_a_layer, then
from tests.formats.samples import node

MODELS = {
    **{name: saved for name, saved in POLICIES.items() if name != "probabilities"},
    **{kind: then(kind) for kind in ("Tanh", "Sigmoid", "Sin", "Cos", "Atan", "Elu", "Softplus", "Softsign")},
    "layer norm": then("LayerNormalization", "z B"),
    "batch norm": then("BatchNormalization", "z B B m v", constants={"m": 100 * B, "v": B * B}),
    "masked softmax": after_a_layer(node("Add", "z mask", "s"), node("Softmax", "s"), mask=[0, -1e8, 0]),
}


@pytest.mark.parametrize("name", MODELS)
def test_onnxruntime_stays_within_the_bound(name):
    network, session = (
        read_onnx(MODELS[name], output=0),
        onnxruntime.InferenceSession(MODELS[name].SerializeToString()),
    )
    points = np.random.default_rng(0).normal(size=(300, 2)) * np.repeat([1e-3, 1, 4], 100)[:, None]
    found = np.array([session.run(None, {"x": np.float32([point])})[0].ravel() for point in points])
    lower, upper = enclose_points(in_float32(network.function, 2), points)
    assert ((lower <= found) & (found <= upper)).all()
    assert np.median(upper - lower) < 2e-3 or name == "two largest"  # Its ranks compare an entry with itself.


WEIGHTS = np.random.default_rng(0).normal(size=(3, 3))
FUNCTIONS = {
    "cancellation": lambda x: (x + 1e8) - 1e8,
    "cancelling constants": lambda x: x + (jnp.array([1e8, 0.3, -1e8]) @ np.ones(3)),
    "normalised": lambda x: WEIGHTS @ ((x + 1000.1 - 1000) / 0.3) + 0.1,
    "network": lambda x: jnp.clip(WEIGHTS @ jax.nn.leaky_relu(WEIGHTS @ x + 0.1), -0.7, 0.7),
    "underflow": lambda x: jnp.tanh(x) * 1e-30 * 1e-12 * 1e30,
    "softmax": lambda x: jax.nn.softmax(x),
    "loop": lambda x: jax.lax.fori_loop(0, 4, lambda _, y: y + 0.1 * jnp.sin(y) * x, x),
    "sums": lambda x: jnp.cumsum(x * 0.1) - jnp.mean(x) + x @ x,
    "guarded quotient": lambda x: jnp.where(x > 0.1, 1 / x, 0.0),
    "powers": lambda x: x**3 + jnp.exp(x) / jnp.sqrt(1 + x * x),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_jax_stays_within_the_bound(name):
    points = np.random.default_rng(0).normal(size=(300, 3))
    lower, upper = enclose_points(in_float32(FUNCTIONS[name], 3), points)
    with jax.enable_x64(False):
        for run in (jax.vmap(FUNCTIONS[name]), jax.jit(jax.vmap(FUNCTIONS[name]))):
            found = np.asarray(run(jnp.asarray(points)))
            assert ((lower <= found) & (found <= upper)).all()


def test_a_bias_may_be_added_at_any_place_in_the_sum():
    # Each small term is lost if the bias comes first.
    graph = in_float32(lambda x: jnp.ones((1, 40)) @ x + 1.0, 40)
    point = np.full(40, 0.99 * 2.0**-24)
    *_, total = itertools.accumulate(np.float32(point), initial=np.float32(1))
    lower, upper = enclose_points(graph, point)
    assert lower <= total == 1
    assert upper - lower < 1e-5


def compared_and_then_added_to(x, then=lambda total: total):
    total = x[:1] + (-1025.0)
    is_far, total = total > 5.0, then(total)
    for index in range(1, 128):  # XLA folds these into the -1025, where each is lost.
        total = total + 6e-5 / 2 ** (index.bit_length() - 1)
    return jnp.where(is_far, 1.0, total)


@pytest.mark.parametrize(
    ("function", "hard", "easy"),
    [
        (compared_and_then_added_to, [1025, 0], [1020, 0]),
        (lambda x: compared_and_then_added_to(x, lambda total: total * 1.0), [1025, 0], [1020, 0]),
        (lambda x: compared_and_then_added_to(x, lambda total: -total), [1025, 0], [1020, 0]),
        (lambda x: x[:1] ** 2 / x[1:] ** 2 / x[1:] ** 2, [1e18, 1e10], [2, 3]),
        (lambda x: x[:1] / x[1:] / x[1:] / x[1:], [1e-30, 1e-13], [2, 3]),
        (lambda x: jnp.minimum(jnp.clip(x[:1], 9e-20, 1.0) ** -2, 3e38), [0, 0], [0.5, 0]),
    ],
)
def test_a_compilers_rewrite_is_within_the_bound_or_undefined(function, hard, easy):
    lower, upper = enclose_points(in_float32(function, 2), np.array([hard, easy], float))
    with jax.enable_x64(False):
        found = np.array([jax.jit(function)(np.float32(point)) for point in (hard, easy)])
    assert not ((found < lower) | (upper < found)).any()
    assert upper[1] - lower[1] < 0.1


def test_a_leaky_relu_gains_no_switch():
    assert "step" not in [each.operation for each in in_float32(FUNCTIONS["network"], 3).nodes]


def test_a_near_tie_allows_both_actions():
    graph = in_float32(lambda x: jnp.argmax(x), 2)
    assert np.ravel(enclose_points(graph, [1, 1 + 1e-9])).round(6).tolist() == [0, 1]
    assert np.ravel(enclose_points(graph, [1, 1 + 1e-5])).round(6).tolist() == [1, 1]


@pytest.mark.parametrize(
    ("function", "large"),
    [
        (jnp.tanh, 1e39),
        (lambda x: x * x * x * 1e-30, 1e13),
        (lambda x: jnp.exp(x) * 0, 89),
        (lambda x: 1 / x, 1e-39),
    ],
)
def test_nothing_is_proved_where_float32_overflows(function, large):
    graph = in_float32(function, 1)
    assert np.isfinite(jnbf.bounds(graph, Box([1], [2])).upper).all()
    assert np.isinf(jnbf.bounds(graph, Box([large], [large])).upper).all()


@pytest.mark.parametrize(
    ("margin", "status"), [(1e-5, "proved"), (1e-9, "unknown"), (-1e-9, "unknown"), (-1e-5, "violated")]
)
def test_a_verdict_holds_for_every_rounding(margin, status):
    builder = jnbf.graph.GraphBuilder(1)
    builder.linear({builder.apply(in_float32(lambda x: 3 * x, 1), 0): np.eye(1)}, -3 - margin)
    condition = jnbf.Condition("limit", Box([0], [1]), builder.build())
    assert jnbf.NativeVerifier(max_boxes=2000)(condition).status == status


def test_constants_whose_product_overflows_are_refused():
    with pytest.raises(jnbf.InputError, match="may overflow"):
        in_float32(lambda x: x * 1e-30 * 1e30 * 1e12, 1)


def test_the_allowance_is_not_dropped_by_an_export():
    with pytest.raises(jnbf.UnsupportedOperation, match="float32 rounding"):
        condition_to_onnx(jnbf.Condition("limit", Box([0], [1]), in_float32(lambda x: 3 * x - 4, 1)))


def test_an_operation_with_no_bound_is_refused():
    with pytest.raises(jnbf.UnsupportedOperation, match="rounding of the operation 'reduce_prod'"):
        in_float32(jnp.prod, 3)


EDGES = {
    "negative zero above": (lambda x: jnp.arctan2(jnp.round(x[:1]), x[1:]), [-0.3, -2.0]),
    "negative zero below": (lambda x: jnp.arctan2(jnp.round(x[:1]), -jax.nn.relu(x[1:])), [0.3, -2.0]),
    "large cosh": (lambda x: jnp.cosh(jnp.clip(x[:1], 0, 33)), [41.0, 0.0]),
    "large sinh": (lambda x: jnp.sinh(jnp.clip(x[:1], 0, 33)), [41.0, 0.0]),
}


@pytest.mark.parametrize("name", EDGES)
def test_an_exact_argument_gives_no_value_beyond_the_bound(name):
    function, point = EDGES[name]
    lower, upper = enclose_points(in_float32(function, 2), np.array([point]))
    found = float(jax.jit(function)(np.float32(point))[0])
    assert not found < lower[0, 0]
    assert not found > upper[0, 0]

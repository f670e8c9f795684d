"""Relaxations that are shared between B(x) and B(f(x)) are sound, and tighter on a slow plant."""

import jax
import jax.numpy as jnp
import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

import jnbf
from jnbf import Box
from jnbf.graph import Graph, Node
from jnbf.verify import linear
from tests.core.systems import shear


def decrease(rng, period, comparison):
    field = rng.normal(size=(2, 2))
    problem = shear(lambda x: x + period * (field @ jnp.sin(x) + 0.3))
    barrier = jnbf.init_barrier(problem, rng, jnbf.Settings(hidden=[6] * rng.integers(1, 4), outputs=2))
    graph = jax.tree.map(lambda leaf: 3 * leaf, barrier.finalized().graph())
    return jnbf.barrier_conditions(problem, jnbf.Barrier.from_graph(graph, comparison))[-1].fused


def assert_bounded(graph, rng):
    centers, radii = rng.uniform(-3, 3, (200, 1, 2)), 10 ** rng.uniform(-2, 0.3, (200, 1, 2))
    found = jnbf.bounds(graph, Box(centers - radii, centers + radii))
    values = graph.evaluate(centers + radii * np.clip(rng.uniform(-1.3, 1.3, (100, 2)), -1, 1))
    assert np.isfinite(found.upper).all()
    assert ((found.lower <= values) & (values <= found.upper)).all()


@settings(max_examples=20)
@given(st.integers(0, 2**32 - 1), st.sampled_from([1e-3, 0.05, 1.0]))
def test_the_decrease_condition_is_within_its_bounds(seed, period):
    rng = np.random.default_rng(seed)
    assert_bounded(decrease(rng, period, np.eye(2) + rng.uniform(-0.1, 0.3, (2, 2))), rng)


@given(st.integers(0, 2**32 - 1), st.sampled_from([0.01, 1.0]))
def test_layers_that_only_look_like_twins_are_within_their_bounds(seed, difference):
    rng = np.random.default_rng(seed)
    first, second, last = rng.normal(size=(5, 3)), rng.normal(size=(4, 6)), rng.normal(size=(2, 4))

    def layer(source, numbers):
        numbers = numbers + difference * rng.normal(size=numbers.shape)
        return Node.exact("relu", (source,), numbers[:, 1:], numbers[:, 0])

    output = Node.exact("identity", (2, 4), np.hstack([-last, last]), np.zeros(2))
    chains = layer(0, first), layer(1, second), layer(0, first), layer(3, second)
    assert_bounded(Graph(2, (*chains, output)), rng)


def test_sharing_tightens_a_slow_plants_bounds(monkeypatch):
    graph, box = decrease(np.random.default_rng(0), 1e-3, np.eye(2)), Box([-2, -2], [2, 2])
    shared = jnbf.bounds(graph, box).radius
    monkeypatch.setattr(linear, "find_twins", lambda *_: {})
    assert (shared < jnbf.bounds(graph, box).radius / 20).all()

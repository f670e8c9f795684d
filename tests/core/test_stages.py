"""The pure stages, alone and under the caller's own transformations."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jnbf
from jnbf import Box, Region
from jnbf.methods.barrier.learn.cuts import Localization, last_layer
from tests.core.systems import KEY, SMALL, barrier_of, halving, halving_barrier, spiral

SETTINGS = jnbf.Settings(**SMALL)


def by_hand(barrier, states):
    ((kernel, bias),) = barrier.basis.layers(barrier.parameters)
    hidden = np.maximum((states - barrier.center) * barrier.scale @ kernel + bias, 0)
    return hidden @ barrier.weights.T + barrier.bias


@pytest.fixture(scope="module")
def untrained():
    problem = spiral(workspace=Box([-1, -2], [4, 2]))
    barrier = jnbf.init_barrier(problem, np.random.default_rng(0), SETTINGS)
    return replace(barrier, comparison=np.array([[0.9, 0.2], [0.1, 0.7]])), jnbf.draw_samples(
        problem, KEY, SETTINGS
    )


def test_the_risk_is_the_papers(untrained):
    barrier, samples = untrained
    initial, unsafe, decrease = (by_hand(barrier, part) for part in samples[:3])
    expected = (
        np.maximum(initial[:, 0], 0).sum(axis=1).mean()
        + np.maximum(-unsafe[:, 0, 0], 0).mean()
        + np.maximum(decrease[:, 1] - decrease[:, 0] @ barrier.comparison.T, 0).sum(axis=1).mean()
    )
    rates = jnbf.Rates.of(SETTINGS.replace(margin=0, sparsity=0))
    assert jax.jit(jnbf.risk)(barrier, samples._replace(pace=1.0), rates) == pytest.approx(expected, rel=1e-4)


def test_the_saved_graph_is_the_trained_function(untrained):
    barrier, samples = untrained
    graph = barrier.finalized().graph()
    assert [node.operation for node in graph.nodes] == ["relu", "identity"]
    np.testing.assert_allclose(graph.evaluate(samples.initial), by_hand(barrier, samples.initial), atol=1e-12)


@pytest.mark.parametrize("activation", ["relu", "tanh", "sigmoid"])
def test_the_features_are_the_flax_modules(activation):
    barrier = jnbf.init_barrier(spiral(), np.random.default_rng(0), jnbf.Settings(activation=activation))
    states = np.random.default_rng(0).normal(size=(5, 2))
    expected = barrier.basis.apply(barrier.parameters, states / 2)
    np.testing.assert_allclose(barrier.features(states), expected, atol=1e-6)
    np.testing.assert_allclose(barrier.finalized().feature_graph().evaluate(states), expected, atol=1e-6)


def test_training_under_vmap_lowers_the_risk_and_keeps_the_comparison_matrix_above_its_floor():
    problem = spiral()
    samples = jnbf.draw_samples(problem, KEY, SETTINGS)

    def run(key, floor):
        rates = jnbf.Rates.of(SETTINGS)._replace(comparison_floor=floor)
        start = jnbf.init_barrier(problem, key, SETTINGS)
        trained, _ = jnbf.train(start, samples, SETTINGS, rates=rates)
        return trained.comparison, jnbf.risk(start, samples, rates), jnbf.risk(trained, samples, rates)

    comparison, before, after = jax.jit(jax.vmap(run))(jax.random.split(KEY, 2), jnp.array([0.0, 0.95]))
    assert (after < before / 3).all()
    assert (comparison >= 0).all()
    assert (np.diag(comparison[1]) >= np.float32(0.95)).all()


def test_shrink_and_perturb_mixes_in_a_fresh_barrier(untrained):
    barrier, _ = untrained
    fresh = jnbf.init_barrier(spiral(), KEY, SETTINGS)
    mixed = jax.jit(jnbf.shrink_and_perturb)(barrier, KEY, 0.25, 2.0)
    learned = [jax.tree.leaves((b.parameters, b.weights, b.bias)) for b in (barrier, fresh, mixed)]
    for old, new, both in zip(*learned, strict=True):
        np.testing.assert_allclose(both, 0.25 * old + 2 * np.asarray(new), atol=1e-6)
    np.testing.assert_allclose(mixed.comparison, barrier.comparison)


def test_the_attack_climbs_to_the_peak():
    problem = halving(lambda x: 0.6 - abs(x - 0.7))
    found = jnbf.attack(
        halving_barrier(), jnbf.requirements(problem)["decrease"], np.array([[-1.0], [2.0]]), 100
    )
    np.testing.assert_allclose(found.points, 0.7, atol=2e-3)
    np.testing.assert_allclose(found.residuals, 0.1, atol=2e-3)


def test_the_attack_stays_in_a_region():
    disc = Region(Box([-2, -2], [2, 2]), lambda x: ((x - 1) ** 2).sum() - 0.25)
    barrier = barrier_of(lambda x: x[:1] + x[1:], 2, [[1]])
    found = jnbf.attack(barrier, jnbf.requirements(spiral(unsafe=disc))["unsafe"], np.ones((1, 2)), 100)
    assert disc.contains(np.array(found.points)).all()
    np.testing.assert_allclose(found.residuals, 0.5**0.5 - 2, atol=1e-2)


def test_a_cut_has_the_sign_of_its_residual(untrained):
    barrier, samples = untrained
    cuts, states = Localization(barrier.finalized(), bound=10.0), samples.decrease[:100]
    cuts.add(jnbf.requirements(spiral())["decrease"], states[:, 0], last_layer(barrier))
    G, h, mask = cuts.arrays()
    values = by_hand(barrier, states)
    violated = values[:, 1] > values[:, 0] @ barrier.comparison.T
    assert 0 < violated.sum() < violated.size
    assert (G @ last_layer(barrier) > h)[mask].sum() == violated.sum()


def test_fine_tuning_repairs_what_training_left():
    problem = spiral()
    settings = SETTINGS.replace(steps=30, comparison_start=0.9)
    start = jnbf.init_barrier(problem, np.random.default_rng(1), settings)
    trained, _ = jnbf.train(start, jnbf.draw_samples(problem, KEY, settings), settings)
    assert jnbf.check(problem, trained).status == "refuted"
    repaired = jnbf.fine_tune(problem, trained, KEY, settings)
    assert repaired.status == "certified"
    assert repaired.steps > 0
    assert jnbf.check(problem, repaired.barrier).status == "certified"
    kept = trained.finalized()
    jax.tree.map(np.testing.assert_array_equal, repaired.barrier.parameters, kept.parameters)
    np.testing.assert_array_equal(repaired.barrier.comparison, kept.comparison)


@pytest.mark.parametrize("sample_cuts", [0, 512])
def test_fine_tuning_reports_a_basis_that_no_last_layer_fits(sample_cuts):
    # No line is positive on both sides of the initial set.
    problem = halving(unsafe=[Box([1.5], [2]), Box([-2], [-1.5])])
    settings = SETTINGS.replace(sample_cuts=sample_cuts)
    assert jnbf.fine_tune(problem, halving_barrier(), KEY, settings).status == "empty"


def test_a_learner_that_fails_is_not_an_empty_set():
    def failing(G, h, mask, start, reference):
        return jnbf.Center(start, jnbf.CenterStatus.FAILED, np.zeros(len(h)), 0)

    assert jnbf.fine_tune(halving(), halving_barrier(2.0), KEY, SETTINGS, learner=failing).status == "failed"

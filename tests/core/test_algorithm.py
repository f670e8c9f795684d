"""Algorithm 2 in a loop of one's own, and with one's own optimizer, loss and basis."""

from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jnbf
from jnbf import Box, InputError
from jnbf.methods.barrier.learn.training import Training, advance_quickly
from jnbf.precision import float64
from tests.core.systems import KEY, SMALL, assert_is_barrier, halving, spiral

QUICK = {"falsify": False, "mining": False, **SMALL}


def same(first, second):
    return jax.tree.all(jax.tree.map(np.array_equal, first, second))


def test_a_round_is_a_function_of_its_state_and_hands_on_its_counterexamples():
    settings = jnbf.Settings(
        **SMALL, adapt=False, learning_rate=1e-6, fine_tune=False, shrink=0.25, perturb=0
    )
    algorithm = jnbf.BarrierLearning(spiral(), settings)
    start = algorithm.init(KEY)
    copy = jax.tree.map(np.copy, start)
    (following, outcome), (again, _) = algorithm.step(start), algorithm.step(start)
    assert same(start, copy)
    assert same(following, again)
    assert (following.rounds, outcome.certificate, outcome.tuning) == (1, None, None)
    np.testing.assert_allclose(following.barrier.weights, outcome.trained.barrier.weights / 4)
    for name, points in outcome.trained.counterexamples.items():
        assert (getattr(following.samples, name)[:, 0] == points[0]).all(axis=1).any()
    assert algorithm.fine_tune(following, outcome.trained).steps > 0


def test_ones_own_loop_ends_with_a_certificate():
    algorithm = jnbf.BarrierLearning(spiral(), jnbf.Settings(**SMALL))
    state = algorithm.init(KEY)
    for _ in range(10):
        state, outcome = algorithm.step(state)
        if outcome.certificate is not None:
            break
    assert_is_barrier(spiral(), outcome.certificate)


def plain():
    def init(key, x):
        return jax.random.normal(key, (len(x) + 1, 16)) / 2

    return SimpleNamespace(init=init, apply=lambda rows, x: jax.nn.relu(rows.T @ jnp.append(x, 1)))


def of_nnx():
    from flax import nnx

    return nnx.Sequential(nnx.Linear(2, 16, rngs=nnx.Rngs(0)), nnx.relu)


def of_equinox():
    equinox = pytest.importorskip("equinox")
    return equinox.nn.Sequential([equinox.nn.Linear(2, 16, key=KEY), equinox.nn.Lambda(jax.nn.relu)])


@pytest.mark.parametrize("make", [plain, of_nnx, of_equinox])
def test_a_basis_from_any_library_is_trained_and_proved(make):
    basis = make()
    before = [np.copy(leaf) for leaf in jax.tree.leaves(basis) if isinstance(leaf, jax.Array)]
    result = jnbf.certify(spiral(), KEY, basis=basis, fine_tune=False, falsify=False, max_rounds=12, **SMALL)
    assert result.status == "certified"
    assert_is_barrier(spiral(), result.barrier)
    assert same(before, [leaf for leaf in jax.tree.leaves(basis) if isinstance(leaf, jax.Array)])


def test_a_sweep_follows_the_given_optimizer_and_loss():
    # Each step of plain descent lowers every entry of b by 0.002, and the loss reads nothing else.
    tools = {"optimizer": optax.sgd(1e-3), "loss": lambda barrier, *_: 2 * barrier.bias.sum()}
    keys, options = jax.random.split(KEY, 2), {**QUICK, "max_rounds": 1, "fine_tune": False}
    for key, result in zip(keys, jnbf.sweep(spiral(), keys, **tools, **options), strict=True):
        start = jnbf.BarrierLearning(spiral(), jnbf.Settings(**options)).init(key).barrier
        np.testing.assert_allclose(result.barrier.bias, start.bias - 1, atol=1e-4)


@pytest.mark.parametrize("optimizer", [optax.adamw(optax.cosine_decay_schedule(1e-2, 500)), optax.lbfgs()])
def test_optimizers_that_read_the_weights_or_search_along_a_line_lower_the_risk(optimizer):
    settings = jnbf.Settings(**QUICK).replace(steps=60, batch_size=512)
    start = jnbf.BarrierLearning(spiral(), settings).init(KEY)
    trained, _ = jnbf.train(start.barrier, start.samples, settings, optimizer=optimizer)
    before, after = (
        jnbf.risk(each, start.samples, jnbf.Rates.of(settings)) for each in (start.barrier, trained)
    )
    assert after < before / 2


@pytest.mark.parametrize(
    ("tool", "cause"),
    [
        ({"optimizer": optax.adam}, "optimizer must be"),
        ({"loss": "hinge"}, "loss must be"),
        ({"basis": jnp.tanh}, "A basis must be"),
        ({"basis": SimpleNamespace(init=lambda *_: (), apply=lambda _, x: x.sum())}, "a vector of features"),
    ],
)
def test_a_tool_of_the_wrong_kind_is_named(tool, cause):
    with pytest.raises(InputError, match=cause):
        jnbf.certify(spiral(), KEY, falsify=False, **tool)


def test_training_may_use_the_devices_fast_products():
    settings = jnbf.Settings(**QUICK)
    start = jnbf.BarrierLearning(spiral(), settings).init(KEY)
    with float64():
        training = Training.start(start.barrier, start.samples, settings, 100, None, None, None)
        program = str(jax.make_jaxpr(advance_quickly)(training))
    assert "dot_general" in program
    assert "HIGHEST" not in program


@pytest.mark.parametrize(
    ("unsafe", "status"), [(Box([0.9], [np.inf]), "unknown"), (Box([0.9], [1.9]), "certified")]
)
def test_a_step_out_of_the_workspace_into_the_unsafe_set_is_never_certified(unsafe, status):
    problem = jnbf.Problem(lambda x: x + 2, Box([0], [1]), Box([0], [0.1]), unsafe)
    assert jnbf.certify(problem, KEY, max_rounds=4, **QUICK).status == status


@pytest.mark.parametrize(
    ("problem", "cause"),
    [
        (lambda: halving(target=Box([-0.1], [0.1])), "a target"),
        (
            lambda: jnbf.Problem(
                jnbf.Flow(lambda x: -jnp.sign(x), period=1), Box([-2], [2]), Box([0], [1]), stay=True
            ),
            "switches on its state",
        ),
    ],
)
def test_what_a_barrier_cannot_take_is_refused(problem, cause):
    with pytest.raises(InputError, match=cause):
        jnbf.certify(problem(), KEY)

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jnbf
from jnbf import Box
from jnbf.search.repair.scenarios import Baseline

KEY = jax.random.key(0)


def linear(gain, **asked):
    loop = jnbf.Map(lambda x, u: x + u, controller=lambda x: np.array([[gain]]) @ x)
    return jnbf.Problem(loop, initial=Box([1], [2]), **asked)


def test_a_certified_loop_comes_back_unchanged():
    problem = linear(-0.5, safe=Box([-3], [3]), horizon=5)
    result = jnbf.repair(problem, KEY)
    assert (result.status, result.problem, result.repair.change) == ("certified", problem, 0)


@pytest.mark.parametrize(("ceiling", "step"), [(1.5, 0), (2.5, 1)])
def test_what_no_action_can_reach_is_hopeless_at_once(ceiling, step):
    loop = jnbf.Map(lambda x, u: jnp.stack([x[0] + x[1], x[1] + u[0]]), lambda x: -np.ones((1, 2)) @ x)
    problem = jnbf.Problem(loop, initial=Box([1, 1], [2, 1]), safe=Box([-9, -9], [ceiling, 9]), horizon=4)
    events = []
    result = jnbf.repair(problem, KEY, on_event=events.append)
    assert (result.status, result.trajectory.time, len(events)) == ("unsafe", step, 1)
    assert result.message.startswith("No controller can help")


def test_a_failure_is_unknown_with_the_best_weights():
    # The goal needs steps of 0.2, and the actuator gives 0.1.
    loop = jnbf.Map(lambda x, u: x + 0.1 * jnp.tanh(u), controller=lambda x: np.array([[-0.1]]) @ x)
    problem = jnbf.Problem(loop, initial=Box([1], [2]), goal=Box([-1], [1]), horizon=5)
    options = {"optimizer": optax.adam(0.05), "seeds": 2, "loss": lambda states, actions: states[-1, 0]}
    result = jnbf.repair(problem, KEY, attempts=1, **options)
    assert (result.status, result.certificate, "UNPROVED" in result.message) == ("unknown", None, True)
    assert result.problem.weights[0]["weight"] < -0.1


def test_discrete_actions_meet_a_deadline_that_they_missed():
    def policy(x):  # Slow below 0.5, and fast above.
        return jnp.argmax(np.array([[0.5], [1.5]]) @ x + np.array([0.25, -0.25]))[None]

    loop = jnbf.Map(lambda x, u: x + 0.05 + 0.1 * u, controller=policy)
    problem = jnbf.Problem(loop, initial=Box([0], [0.1]), target=Box([1], [np.inf]), horizon=12)
    result = jnbf.repair(problem, KEY)
    assert result.status == "certified"
    assert result.repair.change > 0
    states = np.linspace(0, 0.1, 101)[:, None]
    for _ in range(12):
        states = result.problem.step(states)
    assert states.min() >= 1


@pytest.mark.parametrize(("gain", "lost"), [(0.1, 0), (0.5, 1), (0.0, 1)])
def test_leaving_sooner_or_ending_elsewhere_loses_the_task(gain, lost):
    problem = linear(0.1, workspace=Box([0], [5]), unsafe=Box([0], [0.5]))
    baseline = Baseline.of(problem, np.random.default_rng(0), 25, 1, [])
    other = problem.with_weights([{"weight": np.array([[gain]])}])
    assert baseline.failures(other) == (0, lost)
    assert baseline.change(other) == pytest.approx(abs(gain - 0.1) / 0.1)


@pytest.mark.parametrize("bad", [{"seeds": 0}, {"attempts": 1.5}, {"optimizer": "adam"}, {"loss": 1}])
def test_bad_arguments_are_named(bad):
    with pytest.raises(jnbf.InputError, match=next(iter(bad))):
        jnbf.repair(linear(-0.5, safe=Box([-3], [3])), KEY, **bad)


def test_a_loop_with_no_weights_is_refused():
    for loop in (lambda x: x / 2, jnbf.Map(lambda x, u: x + u, controller=lambda x: -x / 2)):
        with pytest.raises(jnbf.InputError, match=r"no controller|no weights"):
            jnbf.repair(jnbf.Problem(loop, initial=Box([1], [2]), safe=Box([-3], [3])), KEY)

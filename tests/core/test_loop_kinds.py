"""Targets, discrete states, switches and continuous feedback, simulated and falsified."""

import math
from itertools import islice

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jnbf
from jnbf import Box, Flow, InputError, Map, Problem, Region
from jnbf.methods.falsifier import first_exit, replays
from jnbf.simulation import random_disturbances, roll_out

INF = math.inf


def found(problem, effort=0):
    trajectory = jnbf.falsify(problem, jax.random.key(0), effort=effort).trajectory
    assert trajectory is None or replays(problem, trajectory)
    return trajectory


def delayed(limit=9.0, **options):
    """x' is -x one sample late, so x is 1, 1, 0.5, 0, -0.25, -0.25, -0.125 at the samples."""
    loop = Flow(lambda x, u: x[1:], lambda x: -x[:1], 0.5, discrete=["command"], update=lambda x, u: u)
    options = {"safe": Box([-limit, -9], [9, 9])} | options
    return Problem(loop, initial=Box([1, 0], [1, 0]), horizon=3, states=["x", "command"], **options)


def test_a_discrete_state_is_held_and_then_takes_the_value_from_the_sample_before():
    problem, states = delayed(), [np.array([1.0, 0.0])]
    for _ in range(5):
        states.append(problem.step(states[-1]))
    assert np.array(states)[:, 0] == pytest.approx([1, 1, 0.5, 0, -0.25, -0.25])
    assert problem.plant.path(np.array([0.5, -1.0]), 2).tolist() == [[0.25, -1], [0, -0.5]]
    assert np.asarray(jax.jit(problem.step)(states[2])) == pytest.approx(states[3], abs=1e-6)


def test_a_delay_is_falsified_only_past_its_overshoot():
    assert found(delayed(0.251)) is None
    assert 1.99 < found(delayed(0.249)).time <= 2.5


def test_a_requirement_sees_a_discrete_state_change_only_at_the_sample():
    def during(*window):
        return delayed(safe=Region(Box([-9, -0.5], [9, 9]), during=window))

    assert found(during(0.1, 0.49)) is None
    assert found(during(0.1, 0.5)).time == 0.5


def friction(limit):
    """From speed 1 the block stops at 1/1.8, after 1/0.9 s."""
    loop = Flow(lambda x: jnp.array([x[1], 0.1 - jnp.sign(x[1])]), period=0.5)
    return Problem(loop, initial=Box([0, 0.8], [0, 1]), safe=Box([-1, -9], [limit, 9]), horizon=3)


def test_a_block_with_dry_friction_stops_and_stays():
    problem, state = friction(1), np.array([0.0, 1.0])
    for _ in range(6):
        state = problem.step(state)
    assert problem.plant.switches
    assert state == pytest.approx([1 / 1.8, 0], abs=3e-3)
    assert found(friction(0.56)) is None
    assert found(friction(0.55)).time < 1.12


def test_continuous_feedback_is_the_closed_differential_equation():
    def problem(sampled):
        loop = Flow(lambda x, u: u, lambda x: -x, 2.5, sampled=sampled)
        return Problem(loop, initial=Box([1], [1]), safe=Box([0], [1]), horizon=2.5)

    assert problem(False).step([1.0]) == pytest.approx(math.exp(-2.5))
    assert found(problem(False)) is None
    assert problem(True).step([1.0]) == pytest.approx(-1.5)
    assert found(problem(True))


def halving(horizon, **options):
    """From [1, 8], the last run comes within 0.3 at step 5."""
    options = {"target": Box([-0.3], [0.3])} | options
    return Problem(lambda x: x / 2, initial=Box([1], [8]), horizon=horizon, **options)


def test_a_missed_deadline_is_found_only_if_there_is_one():
    assert found(halving(5)) is None
    assert found(halving(None)) is None
    miss = found(halving(4))
    assert (miss.requirement, miss.time) == ("the target", 4)
    assert (miss.states > 0.3).all()


def test_a_target_is_a_union_and_counts_at_any_sample():
    assert found(halving(9, target=[Box([0.5], [0.75]), Box([0.75], [1])])) is None
    assert found(halving(9, target=Box([0.5], [0.99]))).requirement == "the target"


def test_nothing_is_asked_after_the_target_but_its_own_sample_counts():
    assert found(halving(9, unsafe=Box([-1], [0.14]))) is None
    assert found(halving(9, unsafe=Box([-1], [0.16]))).requirement == "the unsafe set"
    leaves_later = Problem(lambda x: x + 1, Box([0], [5]), Box([0], [1]), target=Box([3], [5]))
    assert leaves_later.stay
    assert found(leaves_later) is None
    assert first_exit(leaves_later) is None


def test_a_sliver_of_starts_that_miss_the_deadline_is_found():
    slow = lambda x: x + jnp.array([0, jnp.minimum(abs(x[0] - 0.6371), 0.3)])  # noqa: E731
    problem = Problem(slow, initial=Box([0, 0], [1, 0]), target=Box([-INF, 1e-3], [INF, INF]), horizon=10)
    assert found(problem, effort=1).states[0, 0] == pytest.approx(0.6371, abs=1e-4)


def test_a_flow_that_passes_through_the_target_between_samples_misses_it():
    def problem(upper):
        loop = Flow(lambda x: jnp.ones(1), period=1.0)
        return Problem(loop, initial=Box([0], [0]), target=Box([1.2], [upper]), horizon=3)

    assert found(problem(1.99)).time == 3
    assert found(problem(2.01)) is None


@pytest.mark.parametrize(
    ("unsafe", "time"),
    [
        (Box([0, -INF], [0, INF]), math.pi / 2),
        (Box([0, 0.5], [0, 1.5]), 3 * math.pi / 2),
        (Region(Box.everywhere(2), lambda x: jnp.array([x[0] + x[1], -x[0] - x[1]])), math.pi / 4),
        (Box([0, 1.01], [0, 2]), None),
    ],
)
def test_a_flow_that_crosses_a_set_with_no_interior_is_found(unsafe, time):
    loop = Flow(lambda x: jnp.array([x[1], -x[0]]), period=0.5)
    horizon = 5 if time is None or time > 3 else 3
    crossing = found(Problem(loop, initial=Box([1, 0], [1, 0]), unsafe=unsafe, horizon=horizon))
    assert crossing is None if time is None else crossing.time == pytest.approx(time, abs=2e-3)


@pytest.mark.parametrize("period", [0.05, 1.0, 2.0])
def test_the_workspace_ends_a_requirement_at_the_moment_of_leaving_whatever_the_period(period):
    def leaving(**sets):
        """The last run leaves at t = 0.23."""
        loop = Flow(lambda x: jnp.ones(1), period=period)
        return found(Problem(loop, Box([0], [1]), Box([0.77], [0.9]), horizon=2, **sets))

    assert leaving(safe=Region(Box([0], [1]), during=(0.24, 2))) is None
    assert leaving(safe=Region(Box([0], [1]), during=(0.22, 2))).time == pytest.approx(0.225, abs=6e-3)
    assert leaving(safe=Box([0], [1.001])) is None
    assert leaving(unsafe=Box([1], [1])).final_state == pytest.approx([1], abs=2e-3)


def test_a_rollout_says_which_runs_go_on():
    noise = Box([0], [0.01])
    problem = Problem(
        lambda x, w: 2 * x + w, Box([-5], [5]), Box([-1], [1]), target=Box([3], [5]), disturbances=noise
    )
    disturbances = random_disturbances(noise, np.random.default_rng(0), 3)
    periods = islice(roll_out(problem, np.array([[1.0], [-1.0], [0.1]]), disturbances), 3)
    assert [period.ongoing.tolist() for period in periods] == [[1, 1, 1], [0, 1, 1], [0, 0, 1]]


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: Flow(lambda x: x, period=1, discrete=[1]), "give both"),
        (
            lambda: Flow(lambda x: x[:1], period=1, discrete=["y"], update=lambda x: x[1:]),
            "'y', which is none",
        ),
        (
            lambda: Flow(lambda x: x, period=1, discrete=[1], update=lambda x: x[1:]),
            "x1 is discrete.*impacts",
        ),
        (lambda: Flow(lambda x: x[:1], period=1, discrete=[1], update=lambda x: x), "The update maps"),
        (lambda: Flow(lambda x, u: u, lambda x: x, 1, sampled=False, precision="float32"), "is sampled"),
        (lambda: Map(lambda x: x, precision="float32"), "the loop has none"),
        (lambda: Map(lambda x, u: u, lambda x: x, precision="int8"), "not 'int8'"),
        (lambda: Map(lambda x, u: u, "policy.onnx"), "controller must be a JAX function"),
    ],
)
def test_a_mistake_in_a_loop_is_named(make, cause):
    with pytest.raises(InputError, match=cause):
        Problem(make(), initial=Box([0, 0], [1, 1]), safe=Box([0, 0], [1, 1]))


def test_a_target_outside_the_workspace_is_refused():
    with pytest.raises(InputError, match="The target set misses the workspace: its x0"):
        Problem(lambda x: x, Box([0], [1]), Box([0], [1]), target=Box([2], [3]))

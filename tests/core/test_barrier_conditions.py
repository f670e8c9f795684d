"""The lookahead, the domain, safe sets, parameters and flows, on barriers written by hand."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jnbf
import jnbf_bridges
from jnbf import Box, InputError, Region
from jnbf.precision import float64
from tests.core.systems import assert_is_barrier, barrier_of, halving

INF = np.inf


def slab(size=1, half_width=1.0, comparison=0.5, axis=0, **scope):
    """B = |x| - half_width, along one axis."""
    barrier = barrier_of(lambda x: abs(x[axis : axis + 1]) - half_width, size, [[comparison]])
    return replace(barrier, **scope)


def constant(**scope):
    """B = -1 meets every condition but those that ask for B > 0."""
    return replace(barrier_of(lambda x: 0 * x[:1] - 1, 1, [[0.5]]), **scope)


def outcome(problem, barrier, **options):
    """`certified`, or the condition that fails."""
    result = jnbf.check(problem, barrier, **options)
    return result.counterexample.condition if result.status == "refuted" else result.status


def quarter_turn(reach):
    sets = Box([-2, -2], [2, 2]), Box([-0.5, -reach], [0.5, reach]), Box([1.5, -INF], [INF, INF])
    return jnbf.Problem(lambda x: 0.9 * jnp.stack([x[1], -x[0]]), *sets)


def test_a_barrier_may_decrease_over_two_steps_and_not_over_one():
    problem, barrier = quarter_turn(0.5), slab(2, comparison=0.85, lookahead=2)
    assert outcome(problem, replace(barrier, lookahead=1)) == "decrease"
    assert "decreases over 2 steps" in jnbf.check(problem, barrier).message
    assert_is_barrier(problem, barrier)


def test_the_states_before_the_first_decrease_count():
    # The second state is unsafe, and the decrease condition speaks only of the third.
    assert outcome(quarter_turn(1.8), slab(2, comparison=0.85, lookahead=2)) == "initial"


@pytest.mark.parametrize(
    ("role", "size", "expected"),
    [
        ("disturbances", 0.45, "certified"),
        ("disturbances", 0.6, "decrease"),
        ("parameters", 0.6, "certified"),
    ],
)
def test_a_disturbance_is_new_at_each_step_and_a_parameter_is_not(role, size, expected):
    # Two steps give x/4 + w₂ - w₁/2: at worst 1.5 w, but only w/2 if it is held.
    sets = Box([-2], [2]), Box([-0.1], [0.1]), Box([1.1], [2])
    problem = jnbf.Problem(lambda x, w: w - x / 2, *sets, **{role: Box([-size], [size])})
    assert outcome(problem, slab(comparison=0.25 + 1e-3, lookahead=2)) == expected


def test_one_bad_parameter_refutes_a_barrier():
    def loop(spike):
        sets = Box([-2], [2]), Box([-0.1], [0.1]), Box([1.1], [2])
        return jnbf.Problem(
            lambda x, p: x / 2 + spike * jax.nn.relu(1 - 1e6 * abs(p - 0.3)), *sets, parameters=Box([0], [1])
        )

    assert [outcome(loop(spike), slab()) for spike in (0.4, 0.6)] == ["certified", "decrease"]


@pytest.mark.parametrize("lookahead", [1, 3])
def test_a_step_out_of_the_domain_is_still_within_the_guarantee(lookahead):
    drift = jnbf.Problem(lambda x: x + 0.3, Box([-2], [2]), Box([0], [0.1]), Box([1.5], [2]))
    assert outcome(drift, constant(domain=Box([-2], [1]), lookahead=lookahead)) == "stay_1_upper"


@pytest.mark.parametrize(("stay", "expected"), [(False, "certified"), (True, "stay_1_lower")])
def test_a_face_that_is_the_workspaces_own_may_be_crossed_unless_the_state_must_stay(stay, expected):
    drift = jnbf.Problem(lambda x: x - 0.3, Box([-2], [2]), Box([0], [0.1]), Box([1.5], [2]), stay=stay)
    assert outcome(drift, constant(domain=Box([-2], [1]))) == expected


def test_an_unsafe_set_that_touches_the_domain_counts():
    assert outcome(halving(), constant(domain=Box([-1], [1.5]))) == "unsafe"
    assert outcome(halving(), constant(domain=Box([-1], [np.nextafter(1.5, 0)]))) == "certified"


@pytest.mark.parametrize(
    ("initial", "expected"),
    [
        (Box([0], [1]), "certified"),
        (Box([0], [np.nextafter(1, 2)]), "initial_in_domain"),
        ([Box([0], [1]), Box([1.6], [1.7])], "initial_2_in_domain"),
        (Region(Box([-INF], [INF]), lambda x: x**2 - 0.9), "certified"),
        (Region(Box([-INF], [INF]), lambda x: x**2 - 1.1), "initial_in_domain"),
    ],
)
def test_the_initial_set_must_be_in_the_domain(initial, expected):
    assert outcome(halving(initial=initial), constant(domain=Box([-1], [1]))) == expected


def test_with_no_workspace_every_face_of_the_domain_is_closed():
    def loop(rate):
        return jnbf.Problem(lambda x: rate * x, initial=Box([-0.5], [0]), unsafe=Box([-INF], [-5]))

    barrier = constant(domain=Box([-1], [1]))
    assert [outcome(loop(rate), barrier) for rate in (0.5, 1.01)] == ["certified", "stay_1_lower"]
    with pytest.raises(InputError, match="needs a domain"):
        jnbf.check(loop(0.5), constant())


@pytest.mark.parametrize(
    ("scope", "cause"),
    [
        ({"domain": Box([-1], [2.5])}, "reaches outside the workspace"),
        ({"domain": Box([-1], [INF])}, "must be finite"),
        ({"domain": Box([-1, -1], [1, 1])}, "a range for each"),
        *(({"lookahead": value}, "whole number from 1") for value in (0, -1, 1.5, True, 257)),
    ],
)
def test_a_scope_that_makes_no_sense_is_an_error(scope, cause):
    with pytest.raises(InputError, match=cause):
        jnbf.check(halving(), slab(**scope))


@pytest.mark.parametrize("shape", [(0, 1), (1,), (2, 1)])
def test_a_comparison_matrix_of_another_shape_is_an_error(shape):
    with pytest.raises(InputError, match="its comparison matrix is"):
        jnbf.barrier_conditions(halving(), replace(slab(), comparison=np.zeros(shape)))


@pytest.mark.parametrize(
    ("safe", "expected"),
    [
        (Box([-1], [1]), "certified"),
        (Box([-1], [1 - 1e-9]), "safe_1_upper"),
        ([Box([-1.5], [1.5]), Box([-0.9], [INF])], "safe_2_1_lower"),
        (Region(Box([-INF], [INF]), lambda x: x**2 - 1.2), "certified"),
        (Region(Box([-INF], [INF]), lambda x: jnp.hstack([x**2 - 1.2, x - 0.9])), "safe_where_2"),
    ],
)
def test_the_barrier_is_positive_outside_every_safe_set(safe, expected):
    assert outcome(halving(unsafe=(), safe=safe), slab()) == expected


@pytest.mark.parametrize(("limit", "expected"), [(5.5, "certified"), (3, "safe_1_upper_next")])
def test_a_safe_set_binds_the_first_state_outside_the_workspace(limit, expected):
    leap = jnbf.Problem(lambda x: x + 3, Box([-2], [2]), Box([0], [1]), safe=Box([-INF], [limit]))
    assert outcome(leap, constant()) == expected


@pytest.mark.parametrize("lookahead", [1, 3])
@pytest.mark.parametrize(
    ("unsafe", "expected"),
    [
        (Box([1.5], [INF]), "unsafe_next"),
        (Box([1.5], [3]), "unsafe_next"),
        (Box([1.5], [3 - 1e-9]), "certified"),
        (Region(Box([1.5], [INF]), lambda x: x - 3.1), "unsafe_next"),
        (Region(Box([1.5], [INF]), lambda x: x - 2.9), "certified"),
        ([Box([1.5], [2]), Box([1.6], [INF])], "unsafe_2_next"),
    ],
)
def test_an_unsafe_set_binds_the_first_state_outside_the_workspace(unsafe, expected, lookahead):
    # Every step lands at 3 or beyond. B is positive only round [1.5, 2], and is -1 from 2.75 on.
    leap = jnbf.Problem(lambda x: x + 3, Box([0], [2]), Box([0], [0.1]), unsafe)
    tent = barrier_of(lambda x: jnp.maximum(1 - 2 * abs(x - 1.75), -1), 1, [[0.5]])
    assert outcome(leap, replace(tent, lookahead=lookahead)) == expected


def test_any_output_may_rule_out_a_step_into_an_unsafe_set_beyond_the_workspace(tmp_path):
    # Only from x >= 0.5 does a step land in the unsafe set, and there only B₁ is positive.
    sets = Box([0, 0], [1, 1]), Box([0, 0], [0.1, 0.1]), Box([0.5, 0.9], [INF, INF])
    leap = jnbf.Problem(lambda x: x + np.array([0, 2]), *sets)

    def barrier(edge):
        def values(x):
            return jnp.stack([jnp.maximum(1 - 8 * abs(x[1] - 0.95), -1), x[0] - edge])

        return barrier_of(values, 2, np.diag([0.5, 1]))

    assert [outcome(leap, barrier(edge)) for edge in (0.49, 0.51)] == ["certified", "unsafe_next"]
    assert tmp_path / "unsafe_next.vnnlib" in jnbf_bridges.export_conditions(leap, barrier(0.49), tmp_path)


@pytest.mark.parametrize(("limit", "expected"), [(1.01, "certified"), (1, "safe_1_upper_between_1")])
def test_a_flow_is_bound_until_just_after_it_leaves_the_workspace(limit, expected):
    drift = jnbf.Flow(lambda x: 0 * x + 1, period=1)
    problem = jnbf.Problem(drift, Box([0], [1]), Box([0], [0.1]), safe=Box([-INF], [limit]))
    assert outcome(problem, constant()) == expected


def half_turn(**asked):
    """At every sample y is near 0, and between two it swings out to 0.78."""
    flow = jnbf.Flow(lambda x: jnp.stack([-x[0] / 2 - np.pi * x[1], np.pi * x[0] - x[1] / 2]), period=1)
    sets = {"workspace": Box([-2, -2], [2, 2]), "initial": Box([0.9, -0.01], [1, 0.01])}
    return jnbf.Problem(flow, **sets | asked)


@pytest.mark.parametrize(
    ("asked", "name"),
    [
        (lambda y: {"unsafe": Box([-INF, y], [INF, INF])}, "unsafe_between"),
        (
            lambda y: {"unsafe": Region(Box([-INF, 0], [INF, INF]), lambda x: y**2 - x[1] ** 2)},
            "unsafe_between",
        ),
        (lambda y: {"safe": Box([-INF, -INF], [INF, y])}, "safe_2_upper_between"),
        (lambda y: {"stay": True, "workspace": Box([-2, -2], [2, y])}, "stay_2_upper_between"),
    ],
    ids=["unsafe", "where", "safe", "stay"],
)
def test_a_barrier_for_a_flow_covers_the_time_between_samples(asked, name):
    barrier = barrier_of(lambda x: abs(x) - np.array([1.1, 0.1]), 2, 0.65 * np.eye(2))
    barrier = barrier_of(lambda x: barrier.graph()(x).max(keepdims=True), 2, [[0.7]])
    assert outcome(half_turn(**asked(0.7)), barrier).startswith(name)
    assert outcome(half_turn(**asked(1.1)), barrier) == "certified"


def test_a_flow_that_blows_up_within_a_period_is_unknown():
    problem = jnbf.Problem(jnbf.Flow(lambda x: x**2, period=1), Box([0], [3]), Box([2], [2.1]), Box([0], [1]))
    result = jnbf.check(problem, barrier_of(lambda x: 1.5 - x, 1, [[1]]))
    assert result.status == "unknown"
    assert "could not be enclosed" in result.message


@settings(max_examples=12, deadline=None, derandomize=True)
@given(st.integers(1, 5), st.integers(0, 2), st.integers(0, 2), st.integers(0, 1000))
def test_the_conditions_read_the_barrier_along_true_trajectories(lookahead, parameters, noises, seed):
    rng = np.random.default_rng(seed)
    weights, comparison = rng.normal(size=(2, 2 + noises + parameters)), rng.uniform(size=(2, 2))
    problem = jnbf.Problem(
        lambda x, w, p: jnp.tanh(weights @ jnp.concatenate([x, w, p])),
        *(Box([-1, -1], [1, 1]), Box([0, 0], [0.5, 0.5]), Box([0.9, 0.9], [1, 1])),
        disturbances=Box(-np.ones(noises), np.ones(noises)),
        parameters=Box(np.ones(parameters), 2 * np.ones(parameters)),
    )
    barrier = replace(barrier_of(lambda x: jnp.sin(x) - x[::-1], 2, comparison), lookahead=lookahead)
    initial, *_, decrease = jnbf.barrier_conditions(problem, barrier)
    points = rng.uniform(*decrease.domain, (8, 2 + parameters + lookahead * noises))
    path, held = [points[:, :2]], points[:, 2 : 2 + parameters]
    for noise in np.hsplit(points[:, 2 + parameters :], lookahead):
        path.append(np.tanh(np.hstack([path[-1], noise, held]) @ weights.T))
    values = [np.sin(x) - x[:, ::-1] for x in path]
    np.testing.assert_allclose(
        decrease.graph.evaluate(points), values[-1] - values[0] @ comparison.T, atol=1e-9
    )
    first = initial.graph.evaluate(points[:, : initial.domain.size])
    np.testing.assert_allclose(first, np.hstack(values[:-1]), atol=1e-9)
    assert len(set(decrease.input_names)) == decrease.domain.size
    requirement = jnbf.requirements(problem, lookahead)["decrease"]
    with float64():
        for states in (requirement.states(points), jax.jit(requirement.states)(points)):
            np.testing.assert_allclose(states, np.stack([path[0], path[-1]], axis=1), atol=1e-9)


def test_the_oracle_refuses_a_region_that_holds_no_sample():
    sliver = Region(Box([1.5], [2]), lambda x: abs(x - 1.7) - 1e-12)
    with pytest.raises(AssertionError, match="too thin"):
        assert_is_barrier(halving(unsafe=sliver), constant())

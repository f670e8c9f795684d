"""Whole runs that need a lookahead, a domain or a flow's remainder, and what fine-tuning does to a run."""

import subprocess
import sys
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import jnbf
import jnbf_bridges
from jnbf import Box, Verdict
from jnbf.methods.barrier import fine_tuning
from jnbf.methods.barrier.learn import samples
from jnbf.methods.barrier.oracle import Oracle
from jnbf.methods.barrier.scope import Scope
from jnbf.methods.protocol import Context
from jnbf.precision import float64
from jnbf.scheduler import finish
from jnbf_bridges.solvers import MipVerifier
from tests.core.systems import KEY, SMALL, assert_is_barrier, barrier_of, halving, spiral


def coupled(size, **changes):
    """A ring of states that turn and shrink, under a saturation."""
    matrix = 0.6 * np.eye(size) + 0.3 * (np.eye(size, k=1) - np.eye(size, k=-1))
    sets = {
        "initial": Box(-0.2 * np.ones(size), 0.3 * np.ones(size)),
        "safe": Box(-np.ones(size), np.ones(size)),
    }
    return jnbf.Problem(lambda x: matrix @ x - 0.1 * jnp.clip(x, -0.4, 0.4), **sets | changes)


def test_eight_states_with_no_workspace_are_certified_and_the_folder_checks(tmp_path):
    result = jnbf.certify(coupled(8), KEY, falsify=False, max_rounds=2)
    assert result.status == "certified"
    assert result.lookahead > 1
    assert_is_barrier(result.problem, result.barrier)
    jnbf_bridges.save_result(result, tmp_path / "ring")
    saved = jnbf_bridges.load_result(tmp_path / "ring")
    assert saved.lookahead == result.lookahead
    assert jnbf.check(saved.problem, saved.barrier).status == "certified"
    assert jnbf.check(coupled(8, safe=Box(-np.ones(8), 0.31 * np.ones(8))), saved.barrier).status == "refuted"


def test_a_saddle_in_the_workspace_is_shut_out_with_no_help():
    def step(x):
        omega = x[1] + 0.05 * (15 * jnp.sin(x[0]) + 3 * jnp.clip(-10 * x[0] - 2 * x[1], -2, 2))
        return jnp.stack([x[0] + 0.05 * omega, omega])

    sets = Box([-1, -4], [1, 4]), Box([-0.2, -0.2], [0.2, 0.2]), Box([0.6, -4], [1, 4])
    result = jnbf.certify(jnbf.Problem(step, *sets), KEY, falsify=False, fine_tune=False, **SMALL)
    assert result.status == "certified"
    assert result.domain.upper[0] < np.arcsin(0.4)
    assert_is_barrier(result.problem, result.barrier)


def test_a_flow_with_a_switching_controller_a_parameter_and_a_disturbance_is_certified():
    def slope(x, u, w, p):
        return -p * x + u + w

    def control(x):
        return -0.1 * jnp.sign(x)

    problem = jnbf.Problem(
        jnbf.Flow(slope, control, period=0.25),
        initial=Box([0.5], [1]),
        safe=Box([-0.5], [1.5]),
        disturbances=Box([-0.05], [0.05]),
        parameters=Box([1], [2]),
    )
    result = jnbf.certify(problem, KEY, falsify=False, max_rounds=4, **SMALL)
    assert result.status == "certified"
    assert "between the samples too" in result.message
    rng, states = np.random.default_rng(0), np.linspace(0.5, 1, 16)
    parameters = rng.uniform(1, 2, 16)
    for _ in range(20):
        assert (result.barrier.graph().evaluate(states[:, None]) <= 0).all()
        held = -0.1 * np.sign(states), rng.choice([-0.05, 0.05], 16), parameters
        states = solve_ivp(lambda _, x, *held: slope(x, *held), (0, 0.25), states, args=held).y[:, -1]


def test_the_mip_and_the_export_take_a_lookahead_and_a_domain(tmp_path):
    pytest.importorskip("highspy")
    sets = Box([-4], [4]), Box([-0.1], [0.1]), Box([3], [4])
    barrier = barrier_of(lambda x: abs(x) - 1, 1, [[0.26]])
    barrier = replace(barrier, lookahead=2, domain=Box([-2], [2]))
    for noise, status in ((0.45, "certified"), (0.6, "refuted")):
        problem = jnbf.Problem(lambda x, w: w - x / 2, *sets, disturbances=Box([-noise], [noise]))
        assert jnbf.check(problem, barrier, verifier=MipVerifier("highs")).status == status
    jnbf_bridges.export_conditions(problem, barrier, tmp_path)
    assert "X_2 is w0_at_step_1" in (tmp_path / "decrease.vnnlib").read_text()
    assert (tmp_path / "stay_1_upper.onnx").exists()


def test_a_run_with_a_scope_is_resumed_in_that_scope():
    events = []
    options = {"verifier": lambda *_: Verdict("unknown"), "falsify": False, "max_rounds": 2, **SMALL}
    jnbf.certify(spiral(), KEY, domain="narrow", lookahead=3, on_event=events.append, **options)
    states = [event for event in events if isinstance(event, jnbf.Checkpoint)]
    after_one = next(event for event in states if event.state["barrier.counts"][0] == 1)
    jnbf.certify(
        spiral(), KEY, domain="narrow", lookahead=3, resume=after_one, on_event=events.append, **options
    )
    jax.tree.map(np.testing.assert_array_equal, dict(events[-2].state), dict(states[-1].state))


def test_a_fine_tuning_that_fails_leaves_the_next_rounds_as_they_were():
    def last_state(fine_tune):
        events, options = [], {**SMALL, "adapt": False, "learning_rate": 1e-4, "falsify": False}
        never = {"verifier": lambda *_: Verdict("unknown"), "max_rounds": 3}
        result = jnbf.certify(spiral(), KEY, fine_tune=fine_tune, on_event=events.append, **options, **never)
        assert (result.fine_tuning_steps > 0) == fine_tune
        return {key: value for key, value in events[-2].state.items() if "trained" in key or "lessons" in key}

    tuned, plain = last_state(True), last_state(False)
    assert any("lessons" in key for key in tuned)
    jax.tree.map(np.testing.assert_array_equal, tuned, plain)


@pytest.mark.parametrize(("adapt", "ending"), [(True, "certified"), (False, "empty")])
def test_an_empty_set_of_last_layers_leads_to_another_comparison_matrix(adapt, ending):
    # With A = 2, B(0) <= 2 B(0) fails for every B that is negative at the equilibrium.
    problem, settings = halving(), jnbf.Settings(adapt=adapt, **SMALL)
    with float64():
        oracle = Oracle.of(Context(problem, settings, np.zeros(2, np.uint32), np.inf), Scope())
        points = samples.draw_points(oracle.requirements, oracle.rng, settings)
        candidate = finish(oracle.examine(barrier_of(lambda x: x - 1, 1, [[2]]), points))
        assert finish(fine_tuning.repair(oracle, replace(candidate, violated_share=0))).status == ending


def test_a_counterexample_of_the_verifier_leads_the_falsifier_to_a_trajectory():
    def step(x):
        return 0.5 * x + np.array([0, 2]) * jax.nn.relu(1 - 1e3 * abs(x - np.array([0.4321, 0.123])).sum())

    plain = spiral()
    problem = jnbf.Problem(step, Box([-3, -3], [3, 3]), plain.initial, Box([-3, 1.4], [3, 3]))
    assert jnbf.certify(problem, KEY, max_rounds=3, **SMALL).status == "unsafe"


def test_a_search_is_made_without_flax_optax_or_a_compilation():
    program = """
import sys, jax, numpy as np, jnbf
from jnbf.methods.barrier.rounds import BarrierSearch
from jnbf.methods.protocol import Context
problem = jnbf.Problem(lambda x: x / 2, initial=jnbf.Box([0], [1]), safe=jnbf.Box([-2], [2]))
seen = []
jax.monitoring.register_event_duration_secs_listener(lambda event, *_, **__: seen.append(event))
search = BarrierSearch(Context(problem, jnbf.Settings(), np.zeros(2, np.uint32), np.inf))
search.state(), search.standing(True), next(search.steps())
assert not seen and not {"flax", "optax"} & set(sys.modules)
assert jnbf.MLP((3,)).hidden == (3,) and "flax" in sys.modules
"""
    subprocess.run([sys.executable, "-c", program], check=True)

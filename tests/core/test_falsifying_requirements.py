"""Safe sets, goals, windows, parameters, flows and switches. SciPy and exact fractions judge each witness."""

import math
import time
from fractions import Fraction
from itertools import accumulate

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

import jnbf
from jnbf import Box, Flow, Problem, Region, Trajectory, falsify
from jnbf.certificates.trajectory.shadowing import shadow
from jnbf.messages import unsafe_message
from jnbf.methods.falsifier import falsify_through, first_exit, replayed, replays
from jnbf_bridges import examples, load_problem
from tests.documents import run_python

KEY = jax.random.key(0)
INF = np.inf
TURN = 2 * np.pi


def quickly(problem):
    return falsify(problem, KEY, effort=0).trajectory


def point(*state):
    return Box(state, state)


def solved(problem, trajectory, slope, controller=lambda x: ()):
    """The state at the witness's time, by SciPy, which must also agree on every sample."""
    state = trajectory.states[0]
    for step, noise in enumerate(trajectory.disturbances):
        np.testing.assert_allclose(trajectory.states[step], state, atol=1e-5)
        held = (*controller(state), *noise, *trajectory.parameters)
        span = step * problem.period, min((step + 1) * problem.period, trajectory.time)
        state = solve_ivp(lambda _, x, *held: slope(x, *held), span, state, args=held, rtol=1e-11, atol=1e-13)
        state = state.y[:, -1]
    assert len(trajectory.disturbances) == np.ceil(round(trajectory.time / problem.period, 9))
    assert replays(problem, trajectory)
    return state


def oscillator(x):
    """One turn a second."""
    return [TURN * x[1], -TURN * x[0]]


def turning(**asked):
    return Problem(Flow(lambda x: jnp.array(oscillator(x)), period=1.0), **{"horizon": 2} | asked)


def test_the_quick_search_compiles_nothing(caplog):
    problem = turning(initial=Box([0, 0.5], [0, 1]), safe=Box([-2, -2], [2, 2]))
    with jax.log_compiles():
        assert quickly(problem) is None
    assert "Compiling" not in caplog.text


@pytest.mark.parametrize(
    ("asked", "name", "step", "words"),
    [
        ({"safe": Box([-INF], [20])}, "the safe set", 5, "is outside the safe set at step 5"),
        ({"safe": [Box([0], [99]), Region(Box([-INF], [INF]), lambda x: x * x - 30)]}, "safe set 2", 3, ""),
        ({"goal": Box([0], [63]), "horizon": 6}, "the goal", 6, "misses the goal at step 6"),
        ({"unsafe": Region(Box([2], [INF]), during=(7, 9))}, "the unsafe set", 7, "from step 7 to step 9"),
        ({"workspace": Box([0], [9]), "stay": True}, "the workspace", 4, "leaves the workspace"),
        ({"workspace": Box([0], [1.5]), "unsafe": Box([1.25], [INF])}, "the unsafe set", 1, "reaches"),
    ],
)
def test_each_requirement_is_broken_and_named(asked, name, step, words):
    problem = Problem(lambda x: 2 * x, initial=Box([0.8], [1]), **asked)
    found = quickly(problem)
    assert (found.requirement, found.time) == (name, step)
    assert found.states[:, 0].tolist() == [found.states[0, 0] * 2**k for k in range(step + 1)]
    assert words in unsafe_message(problem, found)


@pytest.mark.parametrize(
    "asked",
    [
        {"safe": Box([0], [16]), "horizon": 4},
        {"safe": Region(Box([0], [4]), during=(0, 2))},
        {"goal": Box([12], [16]), "horizon": 4},
        {"unsafe": Region(Box([0], [3]), during=(2, INF))},
        {"workspace": Box([0], [5]), "unsafe": Region(Box([4.5], [INF]), during=(4, 9))},
    ],
)
def test_nothing_counts_outside_its_time(asked):
    assert falsify(Problem(lambda x: 2 * x, initial=Box([0.8], [1]), **asked), KEY).trajectory is None


def test_a_late_violation_within_a_long_horizon():
    problem = Problem(lambda x: x + 1, initial=Box([0], [0.5]), safe=Box([0], [2500.25]), horizon=2500)
    assert falsify(problem, KEY, starts=8).trajectory.time == 2500


def test_one_bad_value_of_a_parameter_under_disturbances():
    def step(x, w, p):
        return 0.5 * x + w + 1 / (1 + 1e6 * (p - 0.3137) ** 2)

    noise, values = Box([-0.1], [0.1]), Box([0], [1])
    problem = Problem(step, initial=point(0), safe=Box([-1], [2.15]), disturbances=noise, parameters=values)
    found = falsify(problem, KEY).trajectory
    state, value = Fraction(0), Fraction(found.parameters[0])
    for (push,) in found.disturbances:
        state = state / 2 + Fraction(push) + 1 / (1 + 10**6 * (value - Fraction(0.3137)) ** 2)
    assert state > 2.15
    assert "p0 = 0.31" in unsafe_message(problem, found)


def test_a_staircase_that_gives_no_gradient():
    peak = np.array([0.31, -0.52, 0.77])

    def step(x):
        return jnp.append(x[:3], -jnp.abs(jnp.floor(200 * (x[:3] - peak))).sum())

    problem = Problem(
        step,
        initial=Box([-1, -1, -1, -999], [1, 1, 1, -999]),
        safe=Box([-INF] * 4, [INF] * 3 + [-0.5]),
        horizon=1,
    )
    start = falsify(problem, KEY).trajectory.states[0, :3]
    assert np.all((peak <= start) & (start <= peak + 0.005))


@pytest.mark.parametrize(
    ("asked", "is_broken"),
    [
        ({"safe": Box([-2, -2], [0.999, 2])}, lambda x, t: x[0] > 0.999),
        ({"unsafe": Box([0.6, -2], [0.60001, 0])}, lambda x, t: 0.6 <= x[0] <= 0.60001 and x[1] < 0),
        ({"safe": Region(Box([-0.9, -2], [2, 2]), during=(1.713, 1.713))}, lambda x, t: t == 1.713),
    ],
)
def test_a_flow_that_is_at_rest_at_every_sample(asked, is_broken):
    problem = turning(initial=Box([0, 0.9], [0, 1]), **asked)
    found = falsify(problem, KEY).trajectory
    assert is_broken(solved(problem, found, oscillator), found.time)
    assert len(found.states) == len(found.disturbances)


def test_a_flow_is_not_blamed_for_its_integration_error():
    # The circle has radius 1 exactly, and Runge-Kutta steps spiral inward.
    ring = Region(Box([-2, -2], [2, 2]), lambda x: 1 - 1e-9 - x @ x)
    assert quickly(turning(initial=point(0, 1), safe=ring)) is None


def test_a_sliver_of_starts_under_a_sampled_controller():
    def slope(x, u):
        return [x[1], np.sin(x[0]) + u]

    def controller(x):
        return -2 * x[:1] - 0.5 * x[1:]

    flow = Flow(lambda x, u: jnp.array([x[1], jnp.sin(x[0]) + u[0]]), controller, period=0.25)
    start = Box([0.5, -0.5], [1.5, 0.5])
    state = np.array([0.8123, 0.2345])
    for length in [0.25] * 6 + [0.1]:
        push = controller(state)[0]
        state = solve_ivp(lambda _, x, u: slope(x, u), (0, length), state, args=(push,), rtol=1e-11).y[:, -1]
    target = Box(state - 1e-4, state + 1e-4)
    problem = Problem(flow, initial=start, unsafe=Region(target, during=(1.55, 1.65)), horizon=2)
    assert target.contains(solved(problem, falsify(problem, KEY).trajectory, slope, controller))


def test_a_blow_up_within_one_period():
    problem = Problem(Flow(lambda x: x * x, period=2.0), initial=point(1), safe=Box([0], [10]), horizon=2)
    assert 0.9 < falsify(problem, KEY).trajectory.time < 1  # x = 1 / (1 - t)


@pytest.mark.parametrize("name", ["airplane", "double_pendulum_more_robust"])
def test_the_unsafe_flows_of_arch_comp_fall_to_the_quick_search(shared, name):
    assert_quickly_leaves_the_safe_set(load_problem(shared / "problems" / "arch" / f"{name}.toml"))


def test_a_flow_under_a_network_falls_to_the_quick_search():
    boat = load_problem(examples.path("boat"))
    flow = Flow(boat.plant.derivative, boat.plant.controller, boat.period)
    assert_quickly_leaves_the_safe_set(Problem(flow, initial=boat.initial, safe=Box([-3, -3], [3, 1.3])))


def assert_quickly_leaves_the_safe_set(problem):
    found, plant = quickly(problem), problem.plant

    def slope(x, *inputs):
        return plant.derivative.evaluate(np.append(x, inputs))

    assert not problem.safe[0].contains(solved(problem, found, slope, plant.controller.evaluate))


@pytest.mark.parametrize("scale", [1e-9, 1.0, 2.0**30 / 3])
def test_rounding_is_no_violation_at_any_scale(scale):
    def clipped(v):
        return v + scale - jax.nn.relu(v + scale - 0.25 * scale) - jax.nn.relu(v - 0.25 * scale)

    def lost(v):
        return (jnp.abs(v + 1e9 * scale) - 1e9 * scale) * 1.0

    start = Box([0], [0.1 * scale])
    assert quickly(Problem(clipped, initial=start, safe=Box([-INF], [0.25 * scale]))) is None
    rounded_up = Problem(lost, initial=Box([0], [0.3 * scale]), safe=Box([-INF], [0.3 * scale]))
    assert quickly(rounded_up) is None


@settings(max_examples=12)
@given(st.integers(1, 99), st.integers(1, 99), st.integers(1, 12))
def test_a_tie_goes_as_exact_fractions_say(first, rise, steps):
    first, rise = first / 100, rise / 64 if rise % 2 else rise / 100
    exact = Fraction(first) + steps * Fraction(rise)
    asked = {"initial": point(first), "horizon": steps, "workspace": Box([0], [99])}
    rounded = first
    for _ in range(steps):
        rounded += rise
    found = quickly(Problem(lambda x: x + rise, unsafe=Box([rounded], [INF]), **asked))
    assert (found is not None) == (exact >= Fraction(rounded))


def test_ties_on_the_workspaces_edge_and_at_a_switch():
    def step(x):
        return jnp.array([jnp.clip(x[0] + 0.5, 0, 1), x[1] + 1 - jnp.abs(jnp.sign(x[0] - 1))])

    found = quickly(Problem(step, Box([0, 0], [1, 9]), point(0, 0), Box([0, 3], [1, 9])))
    assert found.states.tolist() == [[0, 0], [0.5, 0], [1, 0], [1, 1], [1, 2], [1, 3]]


@pytest.mark.parametrize("delay", [0, 3])
def test_a_needle_is_found_through_a_suspect(delay):
    needle = np.array([0.7321, 0.123]) * 0.5**delay

    def step(x, p):
        return 0.5 * x + np.array([2, 0]) * jax.nn.relu(1 - 1e5 * (jnp.abs(x - needle).sum() + abs(p - 0.4)))

    sets = Box([-3, -3], [3, 3]), Box([0.5, -0.5], [1, 0.5]), Box([1.9, -3], [3, 3])
    problem, rng = Problem(step, *sets, parameters=Box([0], [1])), np.random.default_rng(0)
    assert quickly(problem) is None
    found = falsify_through(problem, np.array([[2.5, 0, 0.1], [*needle, 0.4]]), rng)
    assert found.time == delay + 1
    np.testing.assert_allclose(found.states[0], [0.7321, 0.123], atol=1e-4)


def test_a_doctored_flow_does_not_replay():
    problem = turning(initial=point(0, 1), safe=Box([-2, -2], [0.9, 2]))
    found = quickly(problem)
    fields = {"time": found.time, "requirement": found.requirement, "final_state": found.final_state}
    assert replayed(problem, Trajectory(*found, time=found.time)).requirement == "the safe set"
    for change in (
        {"time": 0.5},
        {"time": found.time + 1},
        {"time": np.nan},
        {"time": None},
        {"requirement": "the goal"},
        {"final_state": found.final_state + 0.01},
        {"parameters": [1.0]},
    ):
        assert not replays(problem, Trajectory(*found, **fields | change))


def test_the_deadline_ends_the_search():
    problem = Problem(lambda x: 2 * x, initial=Box([0], [1]), safe=Box([0], [5]))
    assert falsify(problem, KEY, deadline=time.monotonic() - 1).trajectory is None


def test_a_slow_drift_out_of_the_workspace_is_reported():
    sets = Box([-1, -1], [1, 1]), Box([0, 0], [0.5, 0]), Box([-1, -1], [-0.5, 1])
    assert first_exit(Problem(lambda x: x * np.array([0.5, 1]) + np.array([0, 2**-9]), *sets)) == 513
    assert first_exit(Problem(lambda x: 0.5 * x, *sets)) is None
    between_samples = turning(workspace=Box([-0.9, -2], [2, 2]), initial=point(0, 1), unsafe=point(2, 2))
    assert first_exit(between_samples) == 1


def test_a_run_ends_unsafe_and_says_when():
    result = jnbf.prove(turning(initial=point(0, 1), safe=Box([-2, -2], [0.5, 2])), KEY)
    assert result.status == "unsafe"
    assert result.trajectory.time == pytest.approx(1 / 12, abs=2e-3)
    assert "is outside the safe set at t = 0.08" in result.message


@settings(max_examples=8)
@given(st.integers(1, 300), st.floats(0.05, 3), st.floats(0.9, 1.005), st.integers(0, 99))
def test_a_long_simulation_is_shadowed_by_the_true_trajectory(steps, angle, gain, seed):
    (a, b), pushes = (
        gain * np.array([np.cos(angle), np.sin(angle)]),
        np.random.default_rng(seed).random((steps, 1)),
    )

    def step(x, w, sin=jnp.sin):
        return [a * x[0] - b * x[1] + 0.001 * sin(x[1]), b * x[0] + a * x[1] + 0.01 * w[0]]

    problem = Problem(
        lambda x, w: jnp.array(step(x, w)), initial=point(1, 0), safe=point(0, 0), disturbances=Box([0], [1])
    )
    states = np.array(list(accumulate(pushes, problem.step, initial=np.array([1.0, 0]))))
    lower, upper = shadow(problem, states, pushes)
    with mpmath.workdps(50):
        exact = [mpmath.mpf(1), mpmath.mpf(0)]
        for push, low, high in zip(pushes, lower[1:], upper[1:], strict=True):
            exact = step(exact, [mpmath.mpf(push[0])], mpmath.sin)
            assert all(low[i] <= exact[i] <= high[i] for i in range(2))


def test_chaos_is_not_shadowed():
    problem = Problem(lambda x: 3.9 * x * (1 - x), initial=point(0.3), safe=point(0))
    states = np.array(list(accumulate(range(80), lambda x, _: problem.step(x), initial=np.array([0.3]))))
    assert shadow(problem, states, np.zeros((80, 0))) is None


@pytest.mark.parametrize(
    ("wall", "ceiling", "is_unsafe"), [(1, 9, True), (0.99999, 9, True), (0.9, 0.85, False)]
)
def test_a_flows_guarantee_ends_as_it_leaves_the_workspace(wall, ceiling, is_unsafe):
    flow = Flow(lambda x: jnp.ones(2), period=4.0)
    problem = Problem(flow, Box([0, 0], [1, ceiling]), point(0, 0), Box([wall, -INF], [INF, INF]))
    found = quickly(problem)
    assert (found is not None) == is_unsafe
    assert found is None or wall <= found.time < 1.01


def test_the_documented_example_runs():
    assert run_python("docs/falsifier.md")["found"].states.shape == (1, 2)


@pytest.mark.parametrize(
    ("rate", "height"),
    [
        (lambda t: 128 * np.pi * jnp.sin(128 * np.pi * t), lambda t: 1 - np.cos(128 * np.pi * t)),
        (
            lambda t: 1e3 * jnp.exp(-((1e3 * t - 313.7) ** 2)),
            lambda t: np.pi**0.5 / 2 * math.erfc(313.7 - 1e3 * t),
        ),
    ],
)
def test_motion_that_coarse_steps_miss(rate, height):
    flow = Flow(lambda x: jnp.array([1.0, rate(x[0])]), period=1.0)
    problem = Problem(flow, initial=point(0, 0), safe=Box([-INF, -INF], [INF, 1.5]), horizon=1)
    assert height(falsify(problem, KEY).trajectory.time) > 1.5


def test_a_peak_that_passes_the_limit_by_less_than_the_rollouts_error():
    flow = Flow(lambda x: jnp.array([x[1], -x[0]]), period=1.0)
    problem = Problem(flow, initial=Box([0, 0.5], [0, 1]), safe=Box([-2, -2], [1 - 1e-8, 2]), horizon=3)
    found = falsify(problem, KEY).trajectory
    assert found.states[0, 1] * np.sin(found.time) > 1 - 1e-8


def test_a_slow_drift_with_no_horizon():
    problem = Problem(lambda x: x + 2.0**-13, initial=point(0), safe=Box([-1], [1]))
    assert falsify(problem, KEY).trajectory.time > 2**13


def test_the_tube_leads_the_falsifier_to_one_bad_value():
    def step(x, p):
        return 0.5 * x + 5 * jax.nn.relu(1 - 1e6 * jnp.abs(p - 0.6183))

    problem = Problem(step, initial=Box([0], [0.1]), parameters=Box([0], [1]), safe=Box([-1], [1]), horizon=3)
    assert falsify(problem, KEY).trajectory is None
    assert jnbf.prove(problem, KEY).trajectory.parameters[0] == pytest.approx(0.6183, abs=1e-6)

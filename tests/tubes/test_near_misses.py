"""Problems that are false by a hair. The tube must not certify them, and must prove their true twins."""

import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jnbf
from jnbf import Box, Flow, Problem, Region
from tests.tubes.loops import INF, KEY, Loop, by_tube, cube, seeds, span, why_not

TURN = 2 * np.pi
KINDS = st.sampled_from(["smooth", "kinked", "switched"])


def above(level, size=1):
    """The states whose last entry is at least this."""
    return Box([-INF] * (size - 1) + [level], [INF] * size)


def coasting(x, u):
    return jnp.array([u[0], x[0]])


LOOPS = {
    "a corner": (lambda x: x + 0.125, span(0, 0.5), {"horizon": 4}, 1),
    "a smooth peak": (lambda x: 3.5 * x * (1 - x), span(0.1, 0.7), {"horizon": 1}, 0.875),
    "a kink": (lambda x: 1 - 3 * abs(x - 0.3), span(0, 0.5), {"horizon": 1}, 1),
    "a jump": (lambda x: jnp.where(x > 0.3, 1.3 - x, 0.0), span(0, 0.5), {"horizon": 1}, 1),
    "a limit": (lambda x: (x + 1) / 2, span(0, 0.5), {}, 1),
    "disturbances": (lambda x, w: x / 2 + w, span(0, 0), {"disturbances": cube(0.5), "horizon": 3}, 0.875),
    "a parameter": (lambda x, p: p * (2 - p), span(0, 0), {"parameters": span(0.1, 1.7), "horizon": 1}, 1),
    "a flow's end": (Flow(lambda x: x, period=0.5), span(0.5, 1), {"horizon": 1}, float(mpmath.e)),
    "a throw between samples": (
        Flow(coasting, lambda x: -jnp.ones(1), period=0.7),
        Box([0.9, 0], [1, 0]),
        {"horizon": 2.1},
        0.5,
    ),
}
"""A plant, its initial set, its other arguments, and the most that its last state reaches."""


@pytest.mark.parametrize("name", LOOPS)
def test_a_threshold_just_inside_the_true_reach_is_not_certified(name):
    step, initial, more, most = LOOPS[name]

    def problem(level):
        return Problem(step, initial=initial, unsafe=above(level, initial.size), **more)

    proved = by_tube(problem(most + 1e-3))
    assert proved.status == "certified", proved.message
    reason = "may reach the unsafe set" if "horizon" in more else "No recurrent set"
    assert reason in why_not(false := problem(most - 1e-9), 0.5)
    assert "may reach the unsafe set" in jnbf.check(false, proved.certificate).message


@settings(max_examples=6)
@given(seeds, KINDS, st.booleans())
def test_a_level_that_a_simulation_passes_is_not_certified(seed, kind, is_flow):
    loop = Loop(seed, kind, is_flow)
    _, states = loop.simulate(6)
    # The direction in which the states get farthest beyond the initial set.
    directions = loop.rng.normal(size=(16, loop.size))
    heights = (states @ directions.T).max(axis=1)
    best = (heights.max(axis=0) - heights[0]).argmax()
    level = heights[:, best].max() - (1e-6 if is_flow and kind == "kinked" else 1e-9)
    unsafe = Region(cube(INF, loop.size), lambda x: level - x @ directions[best])
    assert "may reach the unsafe set" in why_not(
        loop.problem(unsafe=unsafe, horizon=6 * (loop.period or 1)), 0.5
    )


@pytest.mark.parametrize(
    "step",
    [
        lambda x: x + jnp.array([0, 1e-11]),
        lambda x: jnp.array([x[0] / 2, x[1] + 1e-11]),
        lambda x: jnp.array([x[0] / 2, x[1] * (1 + 1e-10)]),
        Flow(lambda x: jnp.array([-x[0], 1e-11]), period=1),
    ],
    ids=["at rest", "settling", "growing", "flow"],
)
def test_a_loop_that_drifts_by_1e_11_a_step_is_not_certified(step):
    problem = Problem(step, initial=Box([0, 0], [0.1, 0.1]), unsafe=above(1, 2))
    assert "No recurrent set" in why_not(problem)


def oscillation(level):
    plant = Flow(lambda x: TURN * jnp.array([x[1], -x[0]]), period=1)
    return Problem(plant, initial=Box([0, -1.01], [0, -1]), unsafe=above(level, 2), horizon=2)


def pulse(level):
    """The second state is exp(-z²), where z is the time from t = 0.37 in units of 1e-7 s."""

    def slope(x):
        z = 1e7 * (x[0] - 0.37)
        return jnp.array([1.0, -2e7 * z * jnp.exp(-z * z)])

    return Problem(Flow(slope, period=1), initial=cube(0, 2), unsafe=above(level, 2), horizon=1)


def kinked_pulse(level):
    """The second state gains 1 within 1e-7 s."""

    def slope(x):
        return jnp.array([1.0, 2e7 * jnp.maximum(1 - 2e7 * abs(x[0] - 0.37), 0)])

    return Problem(Flow(slope, period=1), initial=cube(0, 2), unsafe=above(level, 2), horizon=1)


def thin_wall(height):
    """Crossed in 1e-7 s, unless it is out of the way."""
    plant, wall = Flow(lambda x: jnp.array([1.0, 0.0]), period=1), Box([0.37, height], [0.3700001, INF])
    return Problem(plant, initial=cube(0.1, 2), unsafe=wall, horizon=1)


def blow_up(seconds):
    """The solution is infinite at t = 1, and the closed form comes back from below."""
    plant = Flow(lambda x: x * x, period=seconds)
    return Problem(plant, initial=span(0.9, 1), unsafe=span(-INF, -1), horizon=seconds)


def bad_parameter(height, is_flow=False):
    """Only the values within 1e-9 of 0.7123 push the state at all."""

    def push(x, p):
        return height * jnp.maximum(1 - 1e9 * abs(p - 0.7123), 0)

    step = Flow(push, period=1) if is_flow else push
    return Problem(step, initial=cube(0.1), unsafe=above(1), parameters=span(0, 1), horizon=2)


@pytest.mark.parametrize(
    ("problem", "false", "true"),
    [
        (oscillation, 1.01 - 1e-9, 1.02),
        (thin_wall, 0.1, 0.11),
        (blow_up, 2, 0.75),
        (bad_parameter, 1.5, 0.9),
        (lambda height: bad_parameter(height, is_flow=True), 1.5, 0.4),
    ],
    ids=["oscillation", "thin wall", "blow-up", "parameter", "flow's parameter"],
)
def test_what_no_sample_shows_is_not_certified(problem, false, true):
    assert ("blow" if problem is blow_up else "may reach the unsafe set") in why_not(problem(false))
    assert by_tube(problem(true)).status == "certified"


@pytest.mark.parametrize("problem", [pulse, kinked_pulse])
def test_a_pulse_1e_7_s_long_is_not_certified(problem):
    assert "t = 0.37 s" in why_not(problem(0.5))  # It gets no further than the pulse.


def test_an_oscillation_that_is_at_rest_at_every_sample_is_unsafe_between_two():
    result = jnbf.prove(oscillation(0.9), KEY)
    assert result.status == "unsafe"
    assert result.trajectory.states[0, 1] * np.cos(TURN * result.trajectory.time) >= 0.9


def test_the_tube_leads_the_falsifier_to_the_one_bad_parameter():
    result = jnbf.prove(bad_parameter(1.5), KEY)
    assert result.status == "unsafe"
    assert abs(result.trajectory.parameters[0] - 0.7123) < 1e-9


@pytest.mark.parametrize("is_flow", [False, True], ids=["map", "flow"])
def test_a_root_that_is_undefined_on_a_sliver_is_not_certified(is_flow):
    def step(x):
        return jnp.array([0.0, jnp.sqrt(abs(x[0] - 0.3) - 1e-9)])

    plant = Flow(step, period=1) if is_flow else step
    problem = Problem(plant, initial=cube(1, 2), safe=cube(9, 2), horizon=1)
    assert "undefined" in by_tube(problem).message


@settings(max_examples=6)
@given(seeds, KINDS, st.booleans())
def test_the_tube_and_the_falsifier_agree_with_a_simulation(seed, kind, is_flow):
    loop = Loop(seed, kind, is_flow)
    seconds, last = 5 * (loop.period or 1), loop.simulate(5)[0][-1, :, -1]

    def verdict(level):
        unsafe = Region(above(level, loop.size), during=(seconds, seconds))
        return jnbf.prove(loop.problem(unsafe=unsafe, horizon=seconds), KEY).status

    assert verdict(np.median(last) - 1e-6) == "unsafe"
    assert verdict(last.max() + np.ptp(last) / 2 + 0.05) == "certified"

"""What can be asked of a loop, each on both sides of its edge, and the rows of the envelope."""

import re

import jax.numpy as jnp
import numpy as np
import pytest

import jnbf
from jnbf import Flow, Problem, Region
from tests.tubes.loops import INF, KEY, assert_holds, by_tube, cube, span, why_not

PLANE = cube(INF, 2)


def halving(**asked):
    """At step k the state is in [1, 2] / 2ᵏ."""
    return Problem(lambda x: x / 2, **{"initial": span(1, 2)} | asked)


def doubling(**asked):
    return Problem(lambda x: 2 * x, **{"initial": span(1, 1.5)} | asked)


def rising(**asked):
    """At t seconds the state is in [t, t + 0.1]."""
    return Problem(Flow(lambda x: jnp.ones(1), period=1), initial=span(0, 0.1), **asked)


def turning(**asked):
    turn = np.array([[0.8, 0.6], [-0.6, 0.8]])
    return Problem(lambda x: 0.9 * x @ turn, **{"initial": disc(1, cube(1, 2))} | asked)


def disc(radius, box=PLANE):
    return Region(box, lambda x: x @ x - radius**2)


def during(opens, closes, box):
    return Region(box, during=(opens, closes))


CASES = {
    "a gap between steps": (lambda a: halving(initial=span(1.5, 2), unsafe=span(1.1, a)), 1.4, 1.5),
    "a union of starts": (lambda a: halving(initial=[span(1, 2), span(a, -1)], safe=cube(3)), -2.9, -3.1),
    "the gap in a union": (
        lambda a: halving(initial=[span(1, 1.1), span(3, a)], unsafe=span(1.7, 2)),
        3.3,
        3.5,
    ),
    "a union of unsafe sets": (lambda a: halving(unsafe=[span(3, 4), span(-1, a)]), -0.01, 0.01),
    "every safe set": (lambda a: halving(safe=[span(-1, 3), span(a, 4)]), -0.01, 0.01),
    "a closed safe set": (lambda a: halving(safe=span(-1, a), horizon=3), 2, 2 - 1e-9),
    "a round start": (lambda a: turning(safe=disc(a)), 1.05, 0.99),
    "a round obstacle": (
        lambda a: turning(unsafe=Region(PLANE, lambda x: (x - 1) @ (x - 1) - a * a)),
        0.38,
        0.43,
    ),
    "a wedge": (
        lambda a: turning(unsafe=Region(PLANE, lambda x: jnp.array([a - x[0], a - x[1]]))),
        0.73,
        0.69,
    ),
    "stay": (lambda a: Problem(lambda x: (x + a) / 2, cube(2), cube(1), stay=True), 1.9, 2.1),
    "the horizon's last step": (lambda a: doubling(unsafe=span(10, INF), horizon=a), 2, 3),
    "a horizon in seconds": (lambda a: doubling(unsafe=span(20, INF), horizon=a, period=0.1), 0.3, 0.4),
    "the first state outside": (lambda a: doubling(workspace=cube(3.5), unsafe=span(3.2, a)), 3.9, 4.1),
    "a window's first step": (lambda a: halving(safe=during(a, 9, cube(0.3)), horizon=9), 3, 2),
    "a window's last step": (lambda a: halving(unsafe=during(0, a, cube(0.1))), 3, 4),
    "a window with no end": (lambda a: halving(safe=during(a, INF, cube(0.01))), 8, 7),
    "a late window": (lambda a: halving(unsafe=during(60, 61, span(a, 1))), 1e-6, 0),
    "a goal": (lambda a: halving(goal=span(0.1, 0.3), horizon=a), 3, 4),
    "every goal": (lambda a: halving(goal=[cube(1), cube(a)], horizon=3), 0.26, 0.24),
    "a round goal": (lambda a: turning(goal=disc(a), horizon=5), 0.62, 0.58),
    "a goal implies stay": (lambda a: doubling(workspace=cube(a), goal=span(3, 7), horizon=2), 6.1, 5.9),
    "a goal far off": (lambda a: halving(goal=span(-1, a), horizon=1000), 1e-3, -1e-3),
    "a flow's horizon": (lambda a: rising(safe=span(-1, a), horizon=2), 2.101, 2.099),
    "a flow's goal": (lambda a: rising(goal=span(a, 3), horizon=2), 1.999, 2.001),
    "a flow that stays": (lambda a: rising(workspace=cube(a), stay=True, horizon=2), 2.101, 2.099),
    "closing between samples": (lambda a: rising(unsafe=during(0, a, span(1.5, 9)), horizon=3), 1.399, 1.401),
    "opening between samples": (lambda a: rising(safe=during(a, 3, span(1.3, 9)), horizon=3), 1.301, 1.299),
    "within one period": (lambda a: rising(safe=during(1.2, 1.3, span(1.19, a)), horizon=2), 1.41, 1.39),
    "one instant": (lambda a: rising(unsafe=during(a, a, span(1.5, 1.6)), horizon=2), 1.39, 1.41),
}
"""A problem, an argument with which it holds, and one with which it does not."""


@pytest.mark.parametrize("name", CASES)
def test_a_requirement_is_proved_on_one_side_of_its_edge_and_broken_on_the_other(name):
    problem, true, false = CASES[name]
    holds, fails = problem(true), problem(false)
    proved = by_tube(holds)
    assert proved.status == "certified", proved.message
    assert jnbf.check(holds, proved.certificate).status == "certified"
    assert jnbf.check(fails, proved.certificate).status != "certified"
    assert re.search(
        "the state may|No recurrent set", why_not(fails, 2 if name == "a goal far off" else 0.25)
    )
    assert jnbf.prove(fails, KEY, method="tube", timeout=60).status == "unsafe"


def test_the_guarantee_ends_outside_the_workspace():
    def problem(workspace):
        return Problem(lambda x: jnp.where(x > 5, -1.0, 2 * x), workspace, span(1, 1.1), span(-1, -1))

    assert by_tube(problem(cube(3))).status == "certified"
    assert jnbf.prove(problem(cube(9)), KEY).status == "unsafe"


@pytest.mark.parametrize(("horizon", "period"), [(3, None), (0.3, 0.1)])
def test_the_envelope_has_a_row_for_each_sample_from_0(horizon, period):
    envelope = by_tube(halving(safe=cube(3), horizon=horizon, period=period)).envelope
    halves = 0.5 ** np.arange(4)[:, None]
    np.testing.assert_allclose(tuple(envelope), (halves, 2 * halves), rtol=1e-6)
    assert (envelope.lower[0], envelope.upper[0]) == (1, 2)


def test_a_long_horizon_keeps_all_its_rows():
    envelope = by_tube(halving(safe=cube(3), horizon=5000)).envelope
    assert envelope.lower.shape == (5001, 1)
    assert_holds(envelope, np.outer(0.5 ** np.arange(5001), [1, 2]), 0)


def test_with_no_horizon_the_last_row_holds_every_attractor():
    def step(x):
        return x + 0.3 * (x - x**3)

    states = [np.array([-0.6, -0.2, 0.3, 0.5])]
    for _ in range(200):
        states.append(step(states[-1]))
    problem = Problem(step, initial=[span(-0.6, -0.2), span(0.3, 0.5)], safe=cube(1.5))
    assert_holds(by_tube(problem).envelope, states)


@pytest.mark.parametrize("horizon", [None, 6])
def test_the_envelope_holds_only_what_has_not_left_the_workspace(horizon):
    lower, upper = by_tube(doubling(workspace=cube(5), unsafe=span(-5, 0), horizon=horizon)).envelope
    np.testing.assert_allclose(np.hstack([lower, upper])[:3], [[1, 1.5], [2, 3], [4, 5]], rtol=1e-6)
    assert upper.max() <= 5
    assert horizon is None or len(upper) == 7


def test_the_envelope_has_no_column_for_a_parameter_which_is_constant_as_a_disturbance_is_not():
    def reached(**held):
        return by_tube(Problem(lambda x, a: a - x, initial=cube(0), safe=cube(9), horizon=2, **held)).envelope

    np.testing.assert_allclose(reached(parameters=cube(1)).upper, [[0], [1], [0]], atol=1e-6)
    np.testing.assert_allclose(reached(disturbances=cube(1)).upper, [[0], [1], [2]], atol=1e-6)


def test_the_envelope_of_a_round_start_holds_its_rim():
    problem, angles = turning(safe=cube(2, 2), horizon=4), np.linspace(0, 2 * np.pi, 360)
    states = [np.stack([np.cos(angles), np.sin(angles)], axis=-1)]
    for _ in range(4):
        states.append(problem.step(states[-1]))
    assert_holds(by_tube(problem).envelope, states)


@pytest.mark.parametrize(
    ("problem", "claim"),
    [
        (
            lambda: halving(unsafe=span(3, 4)),
            "No trajectory from the initial set reaches the unsafe set, for all time.",
        ),
        (
            lambda: doubling(workspace=cube(5), unsafe=span(-5, 0)),
            "as it stays in the workspace, but simulated trajectories leave the workspace at step 2",
        ),
        (lambda: halving(workspace=cube(5), stay=True), "stays in the workspace, for all time."),
        (lambda: halving(safe=cube(3), horizon=4), "stays in the safe set, up to step 4."),
        (lambda: halving(goal=cube(1), horizon=0.4, period=0.1), "is in the goal at step 4 (t = 0.4 s)."),
        (
            lambda: halving(safe=during(3, INF, cube(1))),
            "stays in the safe set from step 3 on, for all time.",
        ),
        (
            lambda: rising(unsafe=during(0.5, 1.25, span(2, 3)), horizon=2),
            "the unsafe set from t = 0.5 s to t = 1.25 s, up to t = 2 s, between the samples too.",
        ),
        (
            lambda: Problem(
                lambda x, w, p: p * x + w,
                None,
                cube(1),
                safe=cube(3),
                disturbances=cube(1),
                parameters=cube(0.1),
            ),
            "for all time, whatever the disturbances and parameters.",
        ),
    ],
)
def test_the_first_sentence_gives_the_claim_with_its_limits(problem, claim):
    message = by_tube(problem := problem()).message
    first, _, basis = message.partition(" The proof is a tube of ")
    assert claim in first
    assert ("recurrent set" in basis) == (problem.steps is None and "leave" not in first)


@pytest.mark.parametrize(
    ("problem", "words"),
    [
        (lambda: halving(safe=[cube(3), span(0.3, 3)]), "is outside safe set 2 at step 2,"),
        (lambda: halving(goal=span(1, 2), horizon=2), "misses the goal at step 2,"),
        (
            lambda: rising(unsafe=during(1.5, 1.5, span(1, 2)), horizon=2),
            "reaches the unsafe set at t = 1.5 s,",
        ),
    ],
)
def test_unsafe_names_the_requirement_and_the_time(problem, words):
    result = jnbf.prove(problem(), KEY)
    assert (result.status, result.method, result.envelope) == ("unsafe", None, None)
    assert words in result.message


@pytest.mark.parametrize(
    ("plant", "words"),
    [
        (Flow(lambda x, u: u, lambda x: -x, period=0.5), "samples too. The proof"),
        (Flow(lambda x, u: u, lambda x: -x, period=0.5, sampled=False), "The feedback is continuous."),
        (Flow(lambda x: -jnp.sign(x), period=0.5), "covers every Filippov solution"),
        (jnbf.Map(lambda x, u: x + u, lambda x: -0.3 * x, precision="float32"), "rounding in float32"),
    ],
    ids=["sampled", "continuous", "switching", "float32"],
)
def test_the_claim_says_how_the_loop_was_read(plant, words):
    assert words in by_tube(Problem(plant, initial=span(0.5, 1), safe=cube(2), horizon=2)).message

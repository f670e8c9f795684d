"""A target, by a deadline or eventually, on both sides of thresholds that are known in closed form."""

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jnbf
from jnbf import Box, Flow, Problem, Region, Trajectory
from jnbf.certificates.trajectory.witness import replays
from jnbf.certificates.tube.arrival import Target
from jnbf.certificates.tube.propagator import Scheme
from jnbf.reachability.zonotope import Zonotope
from tests.tubes.loops import INF, KEY, assert_holds, by_tube, cube, seeds, span


def halving(**asked):
    """At step k the state is in [1, 2] / 2ᵏ."""
    return Problem(lambda x: x / 2, **{"initial": span(1, 2)} | asked)


def marching(**asked):
    """At step k the state is in [k, k + 2.5]."""
    return Problem(lambda x: x + 1, **{"initial": span(0, 2.5)} | asked)


def jostled(**asked):
    """Each step is 0.8 to 1.2 long, so no piece of the start is ever in a narrow target as a whole."""
    return Problem(lambda x, w: x + w, initial=span(0, 0), disturbances=span(0.8, 1.2), **asked)


def decaying(**asked):
    """At t seconds the state is in [1, 2] exp(-t)."""
    return Problem(Flow(lambda x: -x, period=0.5), initial=span(1, 2), **asked)


def turning(**asked):
    turn = np.array([[0.8, 0.6], [-0.6, 0.8]])
    return Problem(lambda x: 0.9 * x @ turn, initial=Box([0.5, 0], [1, 0]), **asked)


def disc(radius):
    return Region(cube(INF, 2), lambda x: x @ x - radius**2)


CASES = {
    "a deadline": (lambda a: halving(target=cube(0.3), horizon=a), 3, 2),
    "a target's size": (lambda a: halving(target=cube(a), horizon=3), 0.251, 0.249),
    "the start counts": (lambda a: marching(target=span(a, 2.5), horizon=1, initial=span(2, 2.5)), 2, 2.01),
    "in parts": (lambda a: marching(target=span(5, a), horizon=6), 6.001, 5.99),
    "under disturbances": (lambda a: jostled(target=span(10, a), horizon=13), 11.21, 11),
    "a union that touches": (lambda a: marching(target=[span(5, 5.5), span(a, 6.1)], horizon=6), 5.5, 5.51),
    "a union that is apart": (lambda a: marching(target=[span(4, 4.6), span(7.5, a)], horizon=8), 8.01, 7.9),
    "nothing is asked afterwards": (lambda a: marching(target=span(5, 7), unsafe=span(a, 9)), 6.01, 5.99),
    "the sample of arrival counts": (lambda a: halving(target=cube(0.6), safe=span(a, 3)), 0.29, 0.31),
    "a workspace implies stay": (lambda a: marching(workspace=cube(a), target=span(5, 9)), 6.01, 5.99),
    "a round target": (lambda a: turning(target=disc(a), horizon=5), 0.6, 0.58),
    "a flow's deadline": (lambda a: decaying(target=cube(a), horizon=2), 0.2708, 0.2706),
    "only samples arrive": (lambda a: decaying(target=span(a, 0.5), horizon=3), 0.3, 0.31),
    "a flow on its way": (lambda a: decaying(target=cube(0.5), safe=span(a, 3)), 0.3, 0.31),
}
"""A problem, an argument with which it holds, and one with which it does not."""


@pytest.mark.parametrize("name", CASES)
def test_a_target_is_proved_on_one_side_of_its_edge_and_missed_on_the_other(name):
    problem, true, false = CASES[name]
    holds, fails = problem(true), problem(false)
    proved = by_tube(holds)
    assert proved.status == "certified", proved.message
    assert jnbf.check(holds, proved.certificate).status == "certified"
    assert "could not be proved" in jnbf.check(fails, proved.certificate).message
    assert jnbf.prove(fails, KEY, timeout=60).status == "unsafe"


@pytest.mark.parametrize("horizon", [None, 50])
def test_rest_outside_the_target_is_no_arrival(horizon):
    problem = halving(target=span(-2, -1), safe=cube(3), horizon=horizon)
    result = by_tube(problem)
    assert (result.status, result.time_may_help) == ("unknown", False)
    assert "the target" in result.message
    recurring = by_tube(halving(safe=cube(3))).certificate
    assert "shows no arrival" in jnbf.check(problem, recurring).message


def test_the_claim_and_the_envelope():
    result = by_tube(halving(target=cube(0.3), unsafe=span(3, 4), horizon=9))
    assert "reaches the target by step 9, and until then never reaches the unsafe set." in result.message
    assert result.last_step == 3
    assert_holds(result.envelope, [[1, 2], [0.5, 1], [0.25, 0.5], [0.15001, 0.25]], 0)
    assert "reaches the target at some sample. The proof" in by_tube(halving(target=cube(0.3))).message


@pytest.mark.parametrize("plant", [lambda x: x + 1, Flow(lambda x: 0 * x + 1, period=1)], ids=["map", "flow"])
def test_a_witness_ends_at_the_target(plant):
    def shows(steps, target, **asked):
        problem = Problem(plant, initial=span(0, 0), target=target, horizon=4, **asked)
        return replays(problem, Trajectory(np.arange(steps + 1.0)[:, None], np.zeros((steps, 0))))

    assert shows(4, span(1.2, 1.8))
    assert not shows(3, span(1.2, 1.8))
    for arrival in (0, 2, 4):
        assert not shows(4, [span(9, 10), span(arrival - 0.1, arrival + 0.1)])
        assert shows(2, span(arrival - 0.1, arrival + 0.1), unsafe=span(1.9, 2.1)) == (arrival >= 2)


@settings(max_examples=25)
@given(seeds, st.booleans())
def test_the_remainder_holds_every_state_that_is_outside_the_target(seed, is_round):
    rng = np.random.default_rng(seed)
    middles, radii = rng.normal(size=(2, 2)), rng.uniform(0.5, 2, (2, 2))
    target = [
        Region(Box(middle - radius, middle + radius)) for middle, radius in zip(middles, radii, strict=True)
    ]
    if is_round:
        target[0] = Region(Box([-1, -INF], [INF, INF]), lambda x: jnp.array([x @ x - 4, x[1] - 0.3 * x[0]]))
    problem = Problem(lambda x: x, initial=cube(1, 2), target=target)
    stepper, matrix, center = (
        Scheme(problem, np.ones(2), 4).stepper,
        rng.normal(size=(2, 2)) / 2,
        rng.normal(size=2),
    )
    square = Zonotope.of_box(-np.ones((1, 2)), np.ones((1, 2)), stepper.reducer.rows)
    front = stepper.start(square.affine(matrix, center), np.zeros(1, int), np.ones(1))
    with np.errstate(all="ignore"):
        rest = Target(problem, stepper.reducer).remainder(front)
    states = np.clip(rng.uniform(-1.2, 1.2, (400, 2)), -1, 1) @ matrix + center
    for state in states[~problem.in_target(states)]:
        assert any(holds(*each, state) for each in zip(*rest.sets, strict=True))


def holds(center, generators, slack, lower, upper, state):
    """In the plane, each face of a zonotope lies along a generator."""
    generators = np.vstack([generators, np.diag(slack)])
    across = generators[:, ::-1] * [1, -1]
    inside = abs(across @ (state - center)) <= abs(across @ generators.T).sum(axis=-1) * (1 + 1e-9)
    return inside.all() and (lower <= state).all() and (state <= upper).all()

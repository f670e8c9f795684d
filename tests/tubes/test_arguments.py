"""Times, requirements and flows as arguments of `Problem`: what is accepted, and what is said of the rest."""

import pickle

import jax.numpy as jnp
import numpy as np
import pytest

from jnbf import Box, Flow, InputError, Problem, Region
from tests.tubes.loops import INF, cube, span

DECAY = Flow(lambda x: -x, period=0.1)


def posed(step=lambda x: x / 2, **changes):
    return Problem(step, **{"initial": cube(1), "safe": cube(2)} | changes)


def during(*ends):
    return Region(cube(2), during=ends)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        *(({"horizon": bad}, "horizon must be a positive") for bad in (0, -1, INF, np.nan, True, "5", [5])),
        ({"horizon": 2.5}, "not a whole number of steps. For seconds, give a period"),
        ({"horizon": 100_001}, "the limit is 100,000"),
        ({"horizon": 10**400}, "the limit is 100,000"),
        ({"horizon": 0.25, "step": DECAY}, "not a whole number of periods of 0.1: it is 2.5"),
        ({"horizon": 1e-20, "step": DECAY}, "not a whole number of periods"),
        ({"period": 0}, "period must be a positive"),
        ({"period": 0.2, "step": DECAY}, "is not its flow's"),
        ({"goal": cube(1)}, "goal needs a horizon"),
        ({"safe": during(3, 2)}, r"`during` of the safe set, \[3, 2\], is reversed"),
        ({"safe": [cube(2), during(-1, 2)]}, "of safe set 2, .* must open at 0"),
        ({"safe": during(INF, INF)}, "must open at 0 or at a later, finite time"),
        ({"safe": during(1)}, "must be two numbers"),
        ({"safe": during(0, np.nan)}, "must be two numbers"),
        ({"safe": during(6, 7), "horizon": 5}, "opens after the horizon"),
        ({"safe": during(4, 7), "horizon": 5}, "closes after the horizon"),
        ({"safe": during(1.2, 1.8)}, "holds no sampling instant"),
        ({"safe": during(0, 1e6)}, "past the limit"),
        ({"initial": during(0, 1)}, "not on the initial set"),
        ({"goal": during(0, 1), "horizon": 1}, "not on the goal"),
        ({"safe": ()}, "safe set or a goal"),
        ({"safe": cube(2, 2)}, "safe set has shape"),
        ({"goal": (0, 1), "horizon": 1}, "goal set must be a Box or a Region"),
        ({"safe": Region(cube(2), lambda x: x * x + 1)}, "The safe set is empty"),
        ({"stay": True}, "no workspace"),
        ({"initial": span(0, INF)}, "unbounded in x0"),
        ({"parameters": span(0, INF)}, "parameters must be finite"),
        ({"parameters": cube(1), "parameter_names": ["a", "b"]}, "1 parameters"),
        ({"parameters": cube(1)}, "argument"),
        ({"step": Flow(lambda x: jnp.append(x, x), period=1)}, "derivative maps 1 numbers to 2"),
        ({"step": Flow("x", period=1)}, "derivative must be a JAX function"),
        ({"step": Flow(lambda x, u: u, 0.1, period=1)}, "controller must be a JAX function"),
        ({"step": Flow(lambda x: -x, lambda x: x, period=1)}, "argument"),
    ],
)
def test_a_mistake_is_named(arguments, cause):
    with pytest.raises(InputError, match=cause):
        posed(**arguments)


@pytest.mark.parametrize("period", [None, 0, -0.1, INF, np.nan, True, "0.1"])
def test_a_flow_needs_a_positive_period(period):
    with pytest.raises(InputError, match="period"):
        Flow(lambda x: -x, period=period)


@pytest.mark.parametrize(
    ("horizon", "period", "steps"),
    [
        (7, None, 7),
        (np.int64(7), None, 7),
        (jnp.array(7.0), None, 7),
        (0.3, 0.1, 3),
        (5.0, np.float64(0.05), 100),
    ],
)
def test_a_horizon_is_counted_in_periods(horizon, period, steps):
    assert posed(horizon=horizon, period=period).steps == steps


def test_a_maps_window_is_cut_to_its_steps_and_a_flows_is_not():
    asked = {"safe": during(0.15, 0.3), "period": 0.1}
    assert posed(**asked).clauses[0].window == (2, 3)
    assert posed(DECAY, **asked).clauses[0].window == (pytest.approx(1.5), 3)


def test_the_derivative_and_the_controller_get_the_disturbances_and_then_the_parameters():
    plant = Flow(lambda x, u, w, p: u + 10 * w + 100 * p, lambda x, w, p: x + 1000 * w - p, period=0.5)
    problem = posed(plant, disturbances=span(0, 9), parameters=span(0, 9))
    for each in (problem, pickle.loads(pickle.dumps(problem))):
        np.testing.assert_allclose(each.step([1], [2], [3]), [1 + 0.5 * (1998 + 20 + 300)])


def test_a_flow_may_switch_on_what_is_held():
    problem = posed(Flow(lambda x, u: jnp.sign(u), lambda x: -x, period=0.5))
    np.testing.assert_allclose(problem.step([[0.2], [0], [-1]]), [[-0.3], [0], [-0.5]])


def test_with_no_workspace_an_unsafe_set_may_be_unbounded():
    problem = posed(initial=cube(1, 2), safe=(), unsafe=Box([3, -INF], [INF, INF]))
    assert not problem.has_workspace
    assert problem.unsafe[0].contains([[1e300, -1e300], [2, 0]]).tolist() == [True, False]

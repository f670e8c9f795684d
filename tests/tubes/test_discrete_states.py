"""States that change only at the samples, beside a flow, against closed forms."""

import jax.numpy as jnp
import numpy as np
import pytest

import jnbf
from jnbf import Box, Flow, Problem
from jnbf.reachability import enclose_trajectory, period_maps
from tests.tubes.loops import INF, assert_holds, by_tube, cube

INITIAL = Box([-1, -0.5], [1, 0.5])
# x' = command, and the command is -x as it was one sample ago.
DELAYED = Flow(lambda x, u: x[1:], lambda x: -x[:1], 0.5, discrete=[1], update=lambda x, u: u)
MATRIX = np.array([[1, 0.5], [-1, 0]])
POWERS = np.array([np.linalg.matrix_power(MATRIX, k) for k in range(13)])


def test_a_delay_keeps_the_links_between_the_old_state_and_the_new():
    problem = Problem(DELAYED, initial=INITIAL, safe=cube(5, 2), horizon=6)
    for boxes in (jnbf.reach(problem, INITIAL, 12), by_tube(problem).envelope):
        assert_holds(boxes, POWERS @ INITIAL.upper, 0)
        np.testing.assert_allclose(boxes.upper, abs(POWERS) @ INITIAL.upper, atol=1e-6)


@pytest.mark.parametrize(("limit", "is_safe"), [(1.26, True), (1.24, False)])
def test_a_requirement_sees_a_discrete_states_new_value(limit, is_safe):
    problem = Problem(DELAYED, initial=INITIAL, safe=Box([-INF, -limit], [INF, limit]))
    assert (by_tube(problem).status == "certified") == is_safe


def test_one_trajectory_has_the_old_value_until_the_sample():
    problem = Problem(DELAYED, initial=INITIAL, safe=cube(5, 2))
    found = enclose_trajectory(problem, INITIAL.upper, [], np.zeros((3, 0)), 2.5)
    samples = POWERS[:3] @ INITIAL.upper
    for ends in found.samples:
        np.testing.assert_allclose(ends, samples, atol=1e-9)
    for ends in found.final:
        np.testing.assert_allclose(ends, samples[2] + [samples[2, 1] / 4, 0], atol=1e-9)


def test_a_periods_map_updates_the_discrete_states_and_its_paths_do_not():
    maps = period_maps(Problem(DELAYED, initial=INITIAL, safe=cube(5, 2)), cube(2, 2), INF)
    point = np.append(INITIAL.upper, np.zeros(maps.remainders.size))
    np.testing.assert_allclose(maps.step.evaluate(point), [1.25, -1])
    np.testing.assert_allclose(maps.paths[-1].evaluate(np.append(point, 1)), [1.25, 0.5])


def test_a_switch_on_a_discrete_state_takes_its_value_at_a_tie():
    flow = Flow(lambda x: jnp.sign(x[1:]), period=1, discrete=[1], update=lambda x: x[1:] + 1)
    start = Box([0, -1], [0, -1])
    boxes = jnbf.reach(Problem(flow, initial=start, safe=cube(9, 2)), start, 1)
    np.testing.assert_allclose(tuple(boxes), [[[0, -1], [-1, 0]]] * 2, atol=1e-9)
    tie = Problem(flow, initial=Box([0, 0], [0, 0]), safe=Box([-0.01, -9], [0.01, 9]), horizon=1)
    assert by_tube(tie).status == "certified"


def test_an_update_that_may_be_undefined_is_not_certified():
    flow = Flow(lambda x: -x[:1], period=1, discrete=[1], update=lambda x: jnp.sqrt(x[:1]))
    assert by_tube(Problem(flow, initial=INITIAL, safe=cube(9, 2), horizon=2)).status == "unknown"

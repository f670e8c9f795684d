"""One rule for the workspace's edge, in the tube and in the proof of a witness; and sets with no interior."""

import jax.numpy as jnp
import numpy as np
import pytest

import jnbf
from jnbf import Box, Flow, Problem, Region, Trajectory
from jnbf.certificates.trajectory.witness import replays
from tests.tubes.loops import INF, KEY, by_tube, cube, span

PERIODS = pytest.mark.parametrize("period", [1, 0.04])


def shows(problem, state_at, time):
    """Whether the true trajectory, up to this time, is accepted as a witness."""
    periods = time / problem.period
    states = np.array([state_at(step * problem.period) for step in range(int(periods) + 1)])
    return replays(problem, Trajectory(states, np.zeros((int(np.ceil(periods)), 0)), time=time))


def diagonal(period, **asked):
    """It leaves through x = 1 between t = 0.1 and t = 0.2, when y is between 0.2 and 0.4."""
    plant = Flow(lambda x: 0 * x + 1, period=period)
    return Problem(plant, Box([0, 0], [1, 1]), Box([0.8, 0.1], [0.9, 0.2]), horizon=2, **asked)


def from_corner(time):
    return np.array([0.9, 0.2]) + time


@PERIODS
@pytest.mark.parametrize(
    ("asked", "time"),
    [
        ({"safe": Region(Box([0, -9], [1, 9]), during=(0.21, 2))}, 0.51),
        ({"safe": Box([-INF, 0], [INF, 1])}, 0.9),
        ({"safe": Region(cube(9, 2), lambda x: x[0] - 1.001)}, 0.9),
        ({"unsafe": Box([1, 0.6], [INF, INF])}, 0.9),
    ],
    ids=["a later window", "another face", "an inequality beyond", "a set along the face"],
)
def test_nothing_is_asked_after_a_flow_has_left(period, asked, time):
    problem = diagonal(period, **asked)
    assert not shows(problem, from_corner, time)
    assert jnbf.prove(problem, KEY).status == "certified"


@PERIODS
@pytest.mark.parametrize(
    "asked",
    [
        {"safe": Box([0, -9], [1, 9])},
        {"safe": Region(Box([0, -9], [1, 9]), during=(0.09, 0.11))},
        {"safe": Region(cube(9, 2), lambda x: x[0] - 1)},
        {"unsafe": Box([1, 0.25], [INF, 0.35])},
    ],
    ids=["safe", "a short window", "an inequality", "unsafe"],
)
def test_crossing_a_shared_face_is_a_breach_while_the_window_is_open(period, asked):
    problem = diagonal(period, **asked)
    assert shows(problem, from_corner, 0.1 + 1e-5)
    assert "the state may" in by_tube(problem).message
    assert jnbf.prove(problem, KEY).status == "unsafe"


def test_a_wall_that_is_the_face_itself_is_reached():
    assert shows(diagonal(1, unsafe=Box([1, 0.25], [1, 0.35])), from_corner, 0.1)
    assert jnbf.prove(diagonal(1, unsafe=Box([1, 0.25], [1, 0.35])), KEY).status == "unsafe"
    assert not shows(diagonal(1, unsafe=Box([1, 0.301], [1, 0.35])), from_corner, 0.1)


def test_a_window_that_opens_just_after_the_exit_gives_no_witness():
    problem = diagonal(1, safe=Region(Box([0, -9], [1, 9]), during=(0.1001, 2)))
    assert not shows(problem, from_corner, 0.1002)
    assert shows(problem, lambda time: np.array([0.85, 0.2]) + time, 0.1501)


@pytest.mark.parametrize(("most", "status"), [(3.1, "certified"), (2.9, "unsafe")])
def test_a_discrete_state_is_bound_where_it_jumps_out(most, status):
    """The second state is 0, then 3 at t = 1, which is outside the workspace, and then 6."""
    plant = Flow(lambda x: jnp.zeros(1), period=1, discrete=[1], update=lambda x: x[1:] + 3)
    problem = Problem(plant, cube(2, 2), cube(0, 2), safe=Box([-9, -9], [9, most]), horizon=3)
    assert jnbf.prove(problem, KEY).status == status
    assert (by_tube(problem).status == "certified") == (status == "certified")
    assert not replays(problem, Trajectory(np.array([[0, 0], [0, 3], [0, 6.0]]), np.zeros((2, 0))))


def circling(unsafe, **asked):
    plant = Flow(lambda x: jnp.array([x[1], -x[0]]), period=0.5)
    return Problem(plant, initial=Box([1, 0], [1, 0]), unsafe=unsafe, horizon=3, **asked)


def on_circle(time):
    return np.array([np.cos(time), -np.sin(time)])


def slanted(x):
    return jnp.array([x[0] + x[1], -x[0] - x[1]])


@pytest.mark.parametrize(
    ("unsafe", "time", "is_crossed"),
    [
        (Box([0, -INF], [0, INF]), np.pi / 2, True),
        (Box([0, -INF], [0, INF]), np.pi / 2 + 1e-5, True),
        (Box([0, -INF], [0, INF]), np.pi / 2 - 0.01, False),
        (Box([0, -1.01], [0, -0.99]), np.pi / 2, True),
        (Box([0, -0.999999], [0, 1]), np.pi / 2, False),
        (Box([np.cos(1), -INF], [np.cos(1), INF]), 1, True),
        (Region(Box([0, -INF], [0, INF]), during=(0, np.pi / 2 - 1e-7)), np.pi / 2 - 1e-7, False),
        (Region(cube(INF, 2), slanted), np.pi / 4, True),
        (Region(cube(0.7, 2), slanted), np.pi / 4, False),
        (Region(cube(INF, 2), lambda x: slanted(x) + 1e-12), np.pi / 4, False),
    ],
)
def test_a_flow_that_crosses_a_set_with_no_interior(unsafe, time, is_crossed):
    assert shows(circling(unsafe, allow_empty=True), on_circle, time) == is_crossed


def test_a_discrete_state_jumps_over_a_plane():
    plant = Flow(lambda x: jnp.zeros(1), period=1, discrete=[1], update=lambda x: x[1:] + 1)
    problem = Problem(plant, initial=cube(0, 2), unsafe=Box([-9, 0.5], [9, 0.5]), horizon=2)
    assert not replays(problem, Trajectory(np.array([[0, 0], [0, 1.0]]), np.zeros((1, 0)), time=1))
    assert by_tube(problem).status == "certified"


@pytest.mark.parametrize(("horizon", "last"), [(None, 2), (6, 2), (2, None)])
def test_the_result_says_when_every_trajectory_has_left(horizon, last):
    problem = Problem(lambda x: 2 * x, cube(5), span(1, 1.5), span(-5, 0), horizon=horizon)
    result = by_tube(problem)
    assert result.last_step == last
    understated = jnbf.Tube.from_arrays(result.certificate.to_arrays() | {"steps": np.array(0)}, problem)
    assert jnbf.check(problem, understated).last_step == last

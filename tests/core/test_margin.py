"""`margin` against loops whose margin is known in closed form."""

import jax
import numpy as np
import pytest

import jnbf
from jnbf import Box, InputError, Problem, Region
from jnbf.certificates.trajectory.witness import replays
from jnbf.search.stretching import Stretch

KEY, UNIT = jax.random.key(0), Box([-1], [1])


def leaky(gust=0.1, start=0.0):
    """x tends to 2(w + p), so it is safe while that is within 1."""
    return Problem(
        lambda x, w, p: x / 2 + w + p,
        initial=Box([start], [start]),
        safe=UNIT,
        horizon=30,
        disturbances=Box([-gust], [gust]),
        parameters=Box([0.05], [0.15]),
        disturbance_names=["gust"],
        parameter_names=["bias"],
    )


@pytest.mark.parametrize(
    ("gust", "scale", "truth"),
    [(0.1, "disturbances", 3.5), (0.1, "parameters", 6), (0.1, "gust, bias", 8 / 3), (0.7, ["gust"], 0.5)],
)
def test_the_factors_bracket_the_true_margin_closely(gust, scale, truth):
    problem, events = leaky(gust), []
    result = jnbf.margin(problem, KEY, scale=scale, on_event=events.append)
    found, stretch = result.margin, Stretch.of(problem, scale)
    assert found.certified <= truth * (1 + 1e-8) < found.unsafe <= 1.05 * found.certified
    assert ("as it stands is unsafe" in result.message) == (truth < 1)
    assert result.problem.uncertainty.upper.tolist() == stretch.by(found.certified).uncertainty.upper.tolist()
    assert jnbf.check(result.problem, result.certificate).status == result.status == "certified"
    assert replays(stretch.by(found.unsafe), found.witness)
    proved = [each.result.margin.certified or 0 for each in events if isinstance(each, jnbf.Improved)]
    assert proved == sorted(proved)
    assert events[-1].result is result


def test_an_initial_set_is_stretched_with_its_inequalities():
    disc = Region(Box([0, -1], [2, 1]), lambda x: (x[0] - 1) ** 2 + x[1] ** 2 - 1)
    wall = Region(Box.everywhere(2), lambda x: 4 - x[0] - x[1])
    problem = Problem(lambda x: x / 2, initial=disc, unsafe=wall, horizon=2)
    found = jnbf.margin(problem, KEY, scale="initial").margin
    assert found.certified < 3 / np.sqrt(2) < found.unsafe <= 1.05 * found.certified


def test_the_workspace_ends_the_search():
    problem = Problem(lambda x: x / 2, Box([-4], [4]), Box([0], [2]), stay=True, horizon=3)
    result = jnbf.margin(problem, KEY, scale="x0")
    assert (result.margin.certified, result.margin.unsafe) == (5, None)
    assert [end.tolist() for end in result.problem.initial[0].box] == [[-4], [4]]


def test_a_loop_that_fails_undisturbed_has_no_margin():
    result = jnbf.margin(leaky(start=2.0), KEY, scale="disturbances")
    assert (result.status, result.margin.certified, result.margin.unsafe) == ("unsafe", None, 0)
    assert replays(result.problem, result.trajectory)


def test_a_resumed_search_believes_nothing():
    saved = jnbf.margin(leaky(0.1), KEY, scale="gust")
    for gust, truth in (0.2, 1.75), (0.05, 7):
        found = jnbf.margin(leaky(gust), KEY, scale="gust", resume=saved).margin
        assert found.certified <= truth * (1 + 1e-8) < found.unsafe


@pytest.mark.parametrize(
    ("scale", "cause"),
    [("gusts", "no range 'gusts'.*gust"), ("initial", "no width"), ("", "no range ''"), (3, "not 3")],
)
def test_a_bad_scale_is_named(scale, cause):
    with pytest.raises(InputError, match=cause):
        jnbf.margin(leaky(), KEY, scale=scale)


def test_replace_keeps_the_loop_and_refuses_what_would_change_it():
    problem = leaky()
    other = problem.replace(disturbances=UNIT)
    assert other.plant is problem.plant
    assert (other.uncertainty.upper.tolist(), other.steps) == ([0.15, 1], 30)
    for changes in {"period": 2}, {"disturbances": Box([0, 0], [1, 1])}, {"parameters": None}:
        with pytest.raises(InputError):
            problem.replace(**changes)

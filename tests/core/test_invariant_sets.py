"""Barriers that decrease only where B <= 0, their boxes of rest, and the search that finds both."""

import json
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jnbf
from jnbf import Barrier, Box, InputError, Problem
from jnbf.certificates.barrier.rest import ways_out
from jnbf.methods.invariant.rest import find_rest
from jnbf.methods.invariant.survey import Survey
from jnbf.search.methods import chosen_methods
from jnbf_bridges import check_folder, export_conditions, load_problem, load_result, save_result
from jnbf_bridges.formats.results.deployment import monitor_to_onnx

KEY, INF = jax.random.key(0), np.inf
WORKSPACE, REST = Box([0, 0], [20, 4]), Box([1.5, 0], [20, 0])


def braking(creep=lambda gap: 0.0, **asked):
    """A car brakes to a stop before a wall. At any gap a stopped car is an equilibrium."""

    def step(x, w):
        return jnp.stack([x[0] - x[1] / 4 - creep(x[0]), jnp.maximum(x[1] - 1 + w[0], 0)])

    sets = {"initial": Box([12, 0], [20, 4]), "safe": Box([1, -INF], [INF, INF]), "stay": True}
    return Problem(step, WORKSPACE, disturbances=Box([-0.25], [0.25]), **sets | asked)


def stopping(rest=REST):
    """B is tanh of a stopping distance less the gap, so it is no linear function that exact sums settle."""
    graph = jnbf.trace(lambda x: jnp.tanh((2 + 2 * x[1:] - x[:1]) / 8), 2)
    return replace(Barrier.from_graph(graph, [[0.0]]), guarded=True, rest=rest)


def following(least_gap=2.0):
    """A car closes up on a wall, with a noisy range sensor. It stops at a gap of 4 or a little less."""

    def step(x, w):
        push = jnp.clip(x[0] + w[0] - 5 - 3 * x[1], -4, 1)
        return jnp.stack([x[0] - x[1] / 8, jnp.maximum(x[1] + push / 8, 0)])

    return Problem(
        step,
        Box([0, -1], [30, 9]),
        Box([10, 0], [28, 4]),
        safe=Box([least_gap, -INF], [INF, INF]),
        disturbances=Box([-1], [1]),
        stay=True,
    )


def refuted_by(problem, barrier):
    result = jnbf.check(problem, barrier)
    assert result.status == "refuted", result.message
    return result.counterexample.condition


def test_a_guarded_barrier_need_not_decrease_outside_its_set():
    problem = Problem(lambda x: x**3, Box([-2], [2]), Box([-0.1], [0.1]), Box([1.5], [2]))
    barrier = Barrier.from_graph(jnbf.trace(lambda x: abs(x) - 0.5, 1), [[0.0]])
    assert refuted_by(problem, barrier) == "decrease"
    assert jnbf.check(problem, replace(barrier, guarded=True)).status == "certified"
    too_wide = Barrier.from_graph(jnbf.trace(lambda x: abs(x) - 1.000001, 1), [[0.0]])
    assert refuted_by(problem, replace(too_wide, guarded=True)) == "decrease"


def test_a_box_of_rest_takes_the_line_of_equilibria():
    result = jnbf.check(braking(), stopping())
    assert result.status == "certified"
    assert "come to rest" in result.message


def notch(gap):
    """A slide of 1e-3 that only gaps within 1e-7 of the box's lower face take."""
    return 1e-3 * jnp.maximum(1 - 1e7 * abs(gap - 1.5), 0)


@pytest.mark.parametrize(
    ("problem", "rest", "condition"),
    [
        (braking(lambda gap: 1e-9), REST, "return_1_lower"),
        (braking(notch), REST, "return_1_lower"),
        (braking(), Box([1 - 1e-9, 0], [20, 0]), "rest_safe_1_lower"),
        (braking(unsafe=Box([1.75, 0], [1.75, 0])), REST, "rest_unsafe"),
        (braking(), Box([1.5, 0], [20, 1e-9]), "return_1_lower"),
        (braking(lambda gap: -1e-9 * (gap >= 20), initial=Box([12, 0], [13, 4])), REST, "stay_1_upper"),
    ],
    ids=["creeps", "slides", "too long", "holds an unsafe point", "not flat", "leaves the domain"],
)
def test_a_box_of_rest_hides_no_fault(problem, rest, condition):
    assert refuted_by(problem, stopping(rest)) == condition


@pytest.mark.parametrize(
    ("asked", "condition"),
    [
        ({"stay": True}, "rest_stay_1_lower"),
        ({"safe": Box([-5], [INF])}, "rest_safe_1_lower_next"),
        ({"unsafe": Box([-INF], [-3])}, "rest_unsafe_next"),
        ({"unsafe": Box([-4], [-3])}, "return_1_lower"),
    ],
)
def test_a_step_from_rest_out_of_the_workspace_is_seen(asked, condition):
    problem = Problem(lambda x: jnp.where(x > 3, -6.0, x / 2), Box([-4], [4]), Box([0], [1]), **asked)
    barrier = Barrier.from_graph(jnbf.trace(lambda x: abs(x) - 2, 1), [[0.0]])
    barrier = replace(barrier, guarded=True, rest=Box([3.5], [4]))
    conditions = {each.name: each for each in jnbf.barrier_conditions(problem, barrier)}
    assert conditions[condition].violated([3.75])
    assert jnbf.check(problem, barrier).status == "refuted"


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"rest": Box([1.5, -1], [20, 0])}, "outside the barrier's domain"),
        ({"rest": Box([1.5], [20])}, "a range for each"),
        ({"lookahead": 2}, "lookahead of 1"),
    ],
)
def test_a_box_of_rest_that_does_not_fit_is_refused(change, cause):
    with pytest.raises(InputError, match=cause):
        jnbf.check(braking(), replace(stopping(), **change))


@given(st.integers(0, 2**32), st.booleans())
def test_every_state_outside_the_box_has_a_way_out_and_none_inside(seed, stay):
    rng, domain = np.random.default_rng(seed), Box([-2] * 3, [2] * 3)
    problem = Problem(lambda x: x / 2, domain, Box([0] * 3, [1] * 3), Box([2] * 3, [2] * 3), stay=stay)
    rest = Box(*np.sort(rng.integers(-2, 3, (2, 3)), axis=0))
    states = rng.integers(-2, 3, (512, 3)) + rng.choice([0, 0, 1e-15, -1e-15, 1e-3, -0.5], (512, 3))
    states = states[domain.contains(states)] if stay else states
    ways = [(guards.evaluate(states) < 0).all(axis=1) for _, guards in ways_out(problem, domain, rest)]
    assert np.array_equal(np.any([np.zeros(len(states), bool), *ways], axis=0), ~rest.contains(states))


def test_a_box_of_rest_is_found_only_where_equilibria_form_a_line():
    def found(problem):
        rng = np.random.default_rng(0)
        survey = Survey.of(problem, rng)
        return find_rest(problem, survey.domain(problem, 1.0, rng), survey.hull, 0.5, rng)

    box = found(following()).box
    assert box.lower[1] == box.upper[1] == 0
    assert 2.5 < box.lower[0] < 3.5 < box.upper[0] <= 4
    sets = Box([-4], [4]), Box([1], [2]), Box([3], [4])
    assert found(Problem(lambda x, w: jnp.maximum(x - 1 + w, 0), *sets, disturbances=Box([0], [0.5]))) is None


@pytest.fixture(scope="module")
def proved():
    return jnbf.prove(following(), KEY, method="invariant", falsify=False, max_rounds=4)


def test_the_search_proves_a_car_that_stops(proved):
    assert (proved.status, proved.method) == ("certified", "barrier")
    barrier, rng = proved.barrier, np.random.default_rng(0)

    def inside(states):
        in_set = barrier.domain.contains(states) & (barrier.graph().evaluate(states)[:, 0] <= 0)
        return in_set | barrier.rest.contains(states)

    states = np.clip(rng.uniform([0, -1], [30, 9], (20_000, 2)), *barrier.domain)
    states = states[inside(states)]
    assert len(states) > 5000
    for _ in range(100):
        states = proved.problem.step(states, rng.choice([-1.0, 1.0], (len(states), 1)))
        assert inside(states).all()
        assert (states[:, 0] >= 2).all()


def test_a_limit_that_is_just_broken_is_never_certified(proved):
    gap = np.array([[10.0, 4.0]])
    for _ in range(400):
        gap = proved.problem.step(gap, np.ones((1, 1)))
    tight = following(float(gap[0, 0]) + 1e-6)
    assert jnbf.check(tight, proved.barrier).status == "refuted"
    result = jnbf.prove(following(5.0), KEY, method="invariant", falsify=False)
    assert (result.status, "a simulation breaks" in result.message) == ("unknown", True)


def test_it_is_saved_checked_exported_and_drawn(proved, tmp_path):
    save_result(proved, folder := tmp_path / "result")
    record = json.loads((folder / "result.json").read_text())
    assert (record["format"], record["guarded"]) == (3, True)
    loaded = load_result(folder)
    assert np.array_equal(list(loaded.barrier.rest), list(proved.barrier.rest))
    assert check_folder(folder).status == "certified"
    names = {path.stem for path in export_conditions(proved.problem, proved.barrier, tmp_path / "export")}
    assert {"decrease_2_upper", "return_1_lower"} <= names

    record["rest"]["lower"][0] = 2.0
    record["rest"]["upper"][1] = 1.0
    (folder / "result.json").write_text(json.dumps(record))
    assert check_folder(folder).status == "refuted"

    pytest.importorskip("matplotlib")
    from matplotlib.figure import Figure

    from jnbf_bridges.plots import plot_result

    axes = plot_result(loaded, Figure().subplots())
    assert "box of rest (projected)" in axes.get_legend_handles_labels()[1]


def test_the_monitor_takes_in_the_box_of_rest():
    onnxruntime = pytest.importorskip("onnxruntime")
    barrier = replace(Barrier.from_graph(jnbf.trace(lambda x: 2 + 2 * x[1:] - x[:1], 2), [[0]]), rest=REST)
    session = onnxruntime.InferenceSession(monitor_to_onnx(barrier, braking()).SerializeToString())
    states = np.array([[10, 1], [1.75, 0], [1.75, 1e-9], [1.25, 0], [21, 0], [np.nan, 0]])
    assert session.run(None, {"X": states})[0].tolist() == [True, True, False, False, False, False]


def test_prove_tries_it_only_under_disturbances():
    assert chosen_methods(following(), "auto") == ["tube", "invariant", "barrier"]
    calm = Problem(lambda x: x / 2, Box([-4], [4]), Box([0], [1]), Box([3], [4]))
    assert chosen_methods(calm, "auto") == ["tube", "barrier"]


def test_cruise_control_has_a_box_of_rest(shared):
    problem, rng = load_problem(shared / "challenges/envelopes/cruise.toml"), np.random.default_rng(0)
    survey = Survey.of(problem, rng)
    box = find_rest(problem, survey.domain(problem, 1.0, rng), survey.hull, 0.33, rng).box
    assert 2 < box.lower[0] < 5.3
    assert box.upper[1] == 0
    assert -0.1 < box.upper[3] <= 0

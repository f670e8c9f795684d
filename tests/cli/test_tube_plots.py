"""Plots of tubes, flows and requirements in time. What is drawn is held against closed forms."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.colors import to_rgb

import jnbf
from jnbf import Barrier, Box, Flow, Problem, Region, Result
from jnbf_bridges import examples, load_problem, plots
from jnbf_bridges.plots import style
from tests.cli.test_plots import colour_near, is_shaded, lines_named

KEY = jax.random.key(0)
INF = np.inf


def spiral(**asked):
    """x + iy turns once in each period, and shrinks as exp(-t)."""
    flow = Flow(lambda x: -x + 2 * np.pi * jnp.array([-x[1], x[0]]), period=1.0)
    return Problem(flow, initial=Box([1, 0], [1.2, 0]), **asked)


def exact(start, times):
    turned = start * np.exp((2j * np.pi - 1) * np.asarray(times))
    return np.stack([turned.real, turned.imag], axis=-1)


def labels(figure):
    return {text.get_text() for text in figure.legends[0].get_texts()}


def covers(collection, points):
    return np.any([path.contains_points(points) for path in collection.get_paths()], axis=0)


def test_a_flows_tube_holds_the_exact_solution_between_samples():
    result = jnbf.prove(spiral(safe=Box([-2, -2], [2, 2])), KEY, method="tube")
    figure = plots.result_figure(result)
    plane, against_time, _ = figure.axes
    assert {"tube", "recurrent set", "outside the safe set"} <= labels(figure)
    times = np.linspace(0.01, 0.99, 50)
    assert covers(plane.collections[-2], exact(1.1, times)).all()
    assert not covers(plane.collections[-2], exact(1.6, times)).any()
    (band,) = against_time.collections
    assert covers(band, np.stack([times, exact(1.1, times)[:, 0]], axis=1)).all()
    for curve in lines_named(against_time, "trajectories"):
        assert np.diff(curve[:, 0]).max() < 0.05
        np.testing.assert_allclose(curve[:, 1], exact(curve[0, 1], curve[:, 0])[:, 0], atol=1e-3)


def test_a_flows_witness_ends_when_it_breaks_the_requirement():
    result = jnbf.prove(spiral(unsafe=Box([-INF, -INF], [-0.7, INF]), horizon=2), KEY)
    figure = plots.result_figure(result)
    assert figure.get_suptitle().endswith("the state reaches the unsafe set")
    (curve,) = lines_named(figure.axes[1], "unsafe trajectory")
    assert curve[-1, 0] == result.trajectory.time
    np.testing.assert_allclose(curve[:, 1], exact(curve[0, 1], curve[:, 0])[:, 0], atol=1e-3)


def test_a_requirement_is_shaded_only_in_its_window():
    asked = {"safe": Region(Box([-1], [0.5]), during=(4, 7)), "goal": Box([-0.1], [0.1]), "horizon": 10}
    ax = plots.plot_trajectories(
        Result("unknown", "", Problem(lambda x: x / 2, initial=Box([0], [1]), **asked)), legend=False
    )
    assert [colour_near(ax, step, 0.8).min() < 1 for step in (3, 5.5, 8)] == [False, True, False]
    assert colour_near(ax, 5.5, -0.5).min() == 1
    goals = [line.get_xydata().tolist() for line in ax.lines if line.get_color() == style.GOAL]
    assert goals == [[[10, -0.1], [10, 0.1]]]


def test_a_barrier_is_drawn_only_on_its_domain():
    problem = Problem(
        lambda x, p: p * x,
        initial=Box([-1, -1], [0, 0]),
        safe=Box([-3, -3], [2, 2]),
        parameters=Box([0.1], [0.5]),
    )
    barrier = Barrier.from_graph(jnbf.trace(lambda x: x[:1] - 1, 2), np.eye(1))
    barrier = replace(barrier, lookahead=3, domain=Box([-2, -2], [1.5, 1]))
    figure = plots.result_figure(Result("certified", "", problem, barrier))
    assert [is_shaded(figure.axes[0], -1.5, y) for y in (0.5, 1.5)] == [True, False]
    assert "barrier's domain" in labels(figure)
    assert "3 steps ahead" in figure.get_suptitle()
    assert not any("certified region" in label for label in labels(figure))


@pytest.mark.parametrize(("other", "is_filled"), [(INF, True), (0.1, False)])
def test_of_many_states_those_that_matter_are_shown(other, is_filled):
    lower, upper = np.full(24, -INF), np.full(24, INF)
    lower[[17, 20]], upper[3] = 1.5, other
    problem = Problem(lambda x: x / 2, initial=Box(-np.ones(24), np.ones(24)), unsafe=Box(lower, upper))
    result = jnbf.prove(problem, KEY, method="tube")
    assert {"x17", "x20"} <= {ax.get_ylabel() for ax in plots.result_figure(result).axes}
    ax = plots.plot_result(result, states=(17, 20), legend=False)
    corner = (1.5 + ax.get_xlim()[1]) / 2, (1.5 + ax.get_ylim()[1]) / 2
    assert (colour_near(ax, *corner)[2] < (1 + to_rgb(style.UNSAFE)[2]) / 1.5) == is_filled


def test_the_boat_is_certified_and_its_motor_is_what_saves_it():
    problem = load_problem(examples.path("boat"))
    assert jnbf.prove(problem, KEY, method="tube").status == "certified"
    drift = Flow(lambda x: jnp.array([-jnp.sin(x[1]), jnp.sin(x[0])]), period=problem.period)
    assert jnbf.falsify(
        Problem(drift, initial=problem.initial, unsafe=problem.unsafe), KEY, effort=0
    ).trajectory


@pytest.mark.parametrize("emptied", ["initial_0_p", "recurrent_0_p", "initial_0", "_0_"])
@pytest.mark.parametrize("is_flow", [False, True])
def test_a_tube_with_no_pieces_is_drawn(emptied, is_flow):
    plant = Flow(lambda x: -x, period=0.5) if is_flow else lambda x: x / 2
    problem = Problem(plant, initial=Box([1, 1], [2, 2]), safe=Box([-3, -3], [3, 3]))
    result = jnbf.prove(problem, KEY, method="tube")
    arrays = result.certificate.to_arrays()
    for name in [name for name in arrays if emptied in name]:
        if emptied.endswith("_p"):
            arrays[name] = arrays[name][:0]
        else:
            del arrays[name]
    figure = plots.result_figure(replace(result, certificate=jnbf.Tube.from_arrays(arrays, problem)))
    assert {"initial set", "trajectories"} <= labels(figure)


def test_trajectories_end_at_their_first_sample_in_the_target():
    problem = Problem(lambda x: x + 1, initial=Box([0], [0.25]), target=Box([3], [4.5]), horizon=8)
    ax = plots.plot_trajectories(Result("unknown", "", problem), legend=False)
    assert {curve[-1, 0] for curve in lines_named(ax, "trajectories")} == {3}
    assert [colour_near(ax, 6, value).min() < 1 for value in (2, 3.5)] == [False, True]


def test_a_discrete_state_is_drawn_as_steps():
    plant = Flow(lambda x: x[1:], period=0.5, discrete=[1], update=lambda x: x[1:] + 1)
    problem = Problem(plant, initial=Box([0, 0], [0, 0]), safe=Box([-9, -9], [9, 9]), horizon=2)
    curve, *_ = lines_named(plots.plot_trajectories(Result("unknown", "", problem), state=1), "trajectories")
    moves = np.diff(curve, axis=0)
    assert not moves.prod(axis=1).any()
    assert curve[1:][moves[:, 1] != 0].tolist() == [[0.5, 1], [1, 2], [1.5, 3], [2, 4]]


@pytest.mark.parametrize("period", [0.1, 0.008])
def test_a_block_that_sticks_is_drawn_at_rest(period):
    """Friction of 1 against a push of 0.1 stops it after v^2 / 1.8."""
    plant = Flow(lambda x: jnp.array([x[1], 0.1 - jnp.sign(x[1])]), period=period)
    problem = Problem(plant, initial=Box([0, 0.8], [0, 1]), safe=Box([-1, -2], [1, 2]))
    for curve in lines_named(plots.plot_result(Result("unknown", "", problem)), "trajectories"):
        assert curve[-1, 0] == pytest.approx(curve[0, 1] ** 2 / 1.8, abs=5e-3)

"""Bounding a loop as a whole, and trapping regions: against simulations, and against closed forms."""

import json
from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jnbf
from jnbf import Box, Flow, Map, Problem, Region
from jnbf.certificates.tube.propagator import Scheme
from jnbf.certificates.tube.traps import Candidates, traps
from jnbf.methods.tube.modelling import modelled_scheme
from jnbf.methods.tube.rollouts import initial_points, simulate
from jnbf.precision import float64
from jnbf.reachability import cell_bounds
from jnbf.reachability.cell_bounds import CellBounds
from jnbf.reachability.layers import Layers
from jnbf.reachability.linearization import Linearization
from jnbf.reachability.local_models import Modeller, Modelling
from jnbf.reachability.polytopes import Polytope
from jnbf.reachability.residuals import Aims, normals_round, residuals
from jnbf.reachability.stepping import accuracy_of
from jnbf.reachability.zonotope import Zonotope, absolute_sum
from jnbf_bridges import check_folder, load_result, plots, save_result
from tests.tubes.loops import INF, KINKS, SMOOTH, SWITCHES, Loop, by_tube, cube, seeds, span, why_not

ONE = np.ones(1, int)


def bound_on(graph, sets, precision, at_rim=False):
    bounds = CellBounds(Layers(graph), np.ones(graph.output_size))
    with np.errstate(all="ignore"):
        normals = normals_round(sets, bounds, slice(0))
        region = Polytope(normals, *sets.affine(normals, 0.0)[-2:], sets.lower, sets.upper)
        return residuals(bounds, region, Aims(precision * ONE, at_rim * ONE > 0, 1e-3 * ONE))


@settings(max_examples=12)
@given(seeds, st.sampled_from(SMOOTH + KINKS + SWITCHES), st.integers(0, 3), st.booleans())
def test_a_residual_holds_every_point_of_a_zonotope(seed, activation, precision, at_rim):
    rng = np.random.default_rng(seed)
    first, second, generators = rng.normal(size=(3, 6)), rng.normal(size=(6, 2)), rng.normal(size=(7, 3)) / 4
    sets = Zonotope.unboxed(rng.normal(size=(1, 3)) / 3, generators[None], np.zeros((1, 3)))
    bound = bound_on(jnbf.trace(lambda x: activation(jnp, x @ first) @ second, 3), sets, precision, at_rim)
    points = sets.center + np.clip(rng.uniform(-3, 3, (4000, 7)), -1, 1) @ generators
    values = activation(np, points @ first) @ second
    misses = values - points @ bound.matrix[0] - bound.residual.center
    assert bound.holds.all()
    assert abs(np.linalg.solve(bound.residual.generators[0].T, misses.T)).max() <= 1 + 1e-9
    assert ((values >= bound.lower) & (values <= bound.upper)).all()


def test_a_spike_too_narrow_to_sample_is_in_the_residual_and_a_pole_spoils_it():
    sets = Zonotope.of_box(np.array([[0.0]]), np.array([[1.0]]))
    spike = bound_on(jnbf.trace(lambda x: jnp.maximum(1 - 1e9 * abs(x - 0.3), 0), 1), sets, 3)
    assert spike.holds.all()
    assert 0.3 * spike.matrix + spike.residual.upper >= 1
    assert not bound_on(jnbf.trace(lambda x: 1 / (x - 0.3), 1), sets, 3).holds.any()


KINKS_AT = np.linspace(-0.9, 0.9, 12)


def wasteful(x):
    """Exactly -x, by units whose kinks cancel: relaxing them one by one gives a large error."""
    shifted = x - KINKS_AT
    return -(jnp.maximum(shifted, 0) - jnp.maximum(-3 * shifted, 0) / 3).mean(keepdims=True)


def test_the_whole_bound_is_much_tighter_than_that_of_the_units():
    graph, sets = jnbf.trace(wasteful, 1), Zonotope.of_box(np.array([[-1.0]]), np.array([[1.0]]))
    by_units = absolute_sum(Linearization(Layers(graph), sets).errors()[0])
    assert bound_on(graph, sets, 4).residual.radius < by_units / 50


@settings(max_examples=10)
@given(seeds, st.sampled_from(["smooth", "kinked", "switched"]), st.booleans(), st.sampled_from([1, 2, 4]))
def test_steps_by_local_models_hold_the_simulations(seed, kind, is_flow, precision):
    loop = Loop(seed, kind, is_flow)
    problem, unit = loop.problem(), np.ones(loop.size)
    stepper = Scheme(problem, unit, 8, Modelling(5 * unit, 2)).stepper
    start = Zonotope.of_box(*(end[None] for end in loop.initial.times(loop.parameters)), stepper.reducer.rows)
    front, (samples, between) = stepper.start(start, 0 * ONE, accuracy_of(precision * ONE)), loop.simulate(3)
    for later, path in zip(samples[1:], np.split(between[1:], 3), strict=True):
        with np.errstate(all="ignore"):
            move = stepper.attempt(front)
        front, directions = stepper.advance(move, move.is_good), loop.rng.normal(size=(loop.size, 8))
        reach = front.sets.coordinates(0, loop.size).affine(directions, 0.0)
        assert move.is_good.all()
        assert (later @ directions <= reach.upper + 1e-7).all()
        assert not is_flow or Box(move.substep.lower - 1e-7, move.substep.upper + 1e-7).contains(path).all()


def shaken(limit, is_flow=False, **asked):
    """x' = -x/4 + w with |w| <= 1/4, in either kind of time: the state comes as near as you like to 1."""
    loop = Map(lambda x, u, w: x + u / 4 + w, wasteful)
    if is_flow:
        loop = Flow(lambda x, u, w: u / 4 + w, wasteful, period=1.0)
    asked = {"initial": span(-0.5, 0.5), "safe": cube(limit)} | asked
    return Problem(loop, disturbances=cube(0.25), **asked)


@pytest.mark.parametrize("is_flow", [False, True])
def test_a_shaken_loop_is_proved_for_all_time_only_beyond_its_true_reach(is_flow):
    result = by_tube(problem := shaken(1.3, is_flow))
    assert result.status == "certified"
    assert "trapping region" in result.message
    assert 1 <= result.envelope.upper[-1, 0] <= 1.301
    assert jnbf.check(problem, result.certificate).status == "certified"
    assert jnbf.check(shaken(1 - 1e-9, is_flow), result.certificate).status != "certified"
    why_not(shaken(1 - 1e-9, is_flow), work=1.5)


def test_a_window_that_closes_is_proved_by_local_models_with_no_trap():
    """After 12 steps the state is at most 1 - 0.5 * 0.75**12."""

    def problem(limit):
        return shaken(INF, horizon=12, safe=Region(cube(limit), during=(0, 11)), goal=cube(limit))

    result = by_tube(problem(1.1))
    assert result.status == "certified"
    assert result.certificate.modelling is not None
    assert result.envelope.upper[-1, 0] >= 1 - 0.5 * 0.75**12
    why_not(problem(1 - 0.5 * 0.75**12 - 1e-9))


def trap_of(problem, radius, late=INF):
    region = Zonotope.of_box(np.array([[-radius]]), np.array([[radius]]))
    candidate = Candidates(region, 4 * ONE, 0 * ONE > 0, *np.array([[[-1]], [[1]]]) * min(late, radius))
    return traps(Modeller(problem, np.ones(1), Modelling(4 * np.ones(1), 1)), candidate)[0][0]


def admits(trap, lower, upper, step=0):
    return trap.admits(Zonotope.of_box(np.array([[lower]]), np.array([[upper]])), step * ONE)[0]


def test_a_trap_must_hold_the_true_reach_and_keep_the_requirements():
    assert trap_of(shaken(2), 1 - 1e-9) is None
    assert trap_of(shaken(2), 2.01) is None
    assert admits(trap := trap_of(shaken(2), 1.5), -1.4, 1.4)
    assert not admits(trap, 0, 1.51)


def test_a_trap_admits_a_set_only_if_it_settles_before_the_window_opens():
    """From 4 the state is at most 1 + 3 * 0.75**k, which is within 1.5 from the seventh step on."""
    problem = shaken(5, safe=[cube(5), Region(cube(1.5), during=(10, INF))])
    assert trap_of(problem, 4.5) is None
    trap = trap_of(problem, 4.5, late=1.5)
    assert admits(trap, 0, 4, step=1)
    assert not admits(trap, 0, 4, step=4)
    assert not admits(trap, 0, 1.6, step=10)


def test_a_trap_is_only_for_its_own_parameters():
    def problem(most):
        loop = Map(lambda x, u, w, p: x + u / 4 + p * w, wasteful)
        return Problem(
            loop, initial=cube(0.1), safe=cube(1.4), disturbances=cube(0.25), parameters=span(0.5, most)
        )

    tube = by_tube(problem(1)).certificate
    wider = tuple(
        replace(
            each, box=Box([-0.1, 0.5], [0.1, 1.5]), pieces=each.whole(Box([-0.1, 0.5], [0.1, 1.5])).pieces
        )
        for each in tube.initial
    )
    assert tube.traps
    assert jnbf.check(problem(1.5), replace(tube, initial=wider)).status == "unknown"


def test_a_tube_with_traps_is_saved_checked_and_drawn(tmp_path):
    save_result(by_tube(shaken(1.3, is_flow=True)), tmp_path / "saved")
    assert json.loads((tmp_path / "saved/result.json").read_text())["format"] == 3
    assert check_folder(tmp_path / "saved").status == "certified"
    result = load_result(tmp_path / "saved")
    assert "recurrent set" in {text.get_text() for text in plots.result_figure(result).legends[0].get_texts()}
    arrays = result.certificate.to_arrays()
    for name, value in {"substeps": 0, "importance": [0.0], "trap_boxes": [[[1.0], [0.0]]]}.items():
        with pytest.raises(jnbf.InputError, match=name):
            jnbf.Tube.from_arrays(arrays | {name: np.array(value)}, result.problem)


def test_compiled_cell_bounds_hold_what_numpys_do_even_at_a_subnormal_end(monkeypatch):
    monkeypatch.setattr(cell_bounds, "_COMPILING_WORK", 0.0)
    monkeypatch.setattr(cell_bounds, "_FEWEST_UNITS", 0)
    bounds = CellBounds(Layers(jnbf.trace(lambda x: jnp.append(jnp.sign(x), wasteful(x)), 1)), np.ones(2))
    upper = np.append(1e-310, np.linspace(0.1, 1, 99))[:, None]
    limits = np.full((2, 100, bounds.layers.direct_weights.shape[1]), [[[-INF]], [[INF]]])
    outputs, holds, _ = bounds(Zonotope.of_box(0 * upper, upper), tuple(limits))
    assert bounds._compiled is not None
    assert holds.all()
    assert (
        Box(outputs.lower, outputs.upper).contains(np.hstack([1 + 0 * upper, -upper + KINKS_AT.mean()])).all()
    )


def test_a_subnormal_limit_is_refused():
    with pytest.raises(jnbf.InputError, match="subnormal"):
        jnbf.bounds(jnbf.trace(lambda x: jnp.clip(x, 0, 1e-310), 1), span(0, 1))


def test_only_an_unstable_flow_pays_for_more_generators():
    def order(pole):
        flow = Flow(lambda x, u, w: pole * x + u + w, lambda x: -3 * x, period=0.1)
        problem = Problem(flow, initial=cube(0.5), safe=cube(9), disturbances=cube(0.1))
        rng = np.random.default_rng(0)
        with float64():
            return modelled_scheme(simulate(problem, initial_points(problem, rng), rng, lambda: None)).order

    assert order(1.0) > order(0.0) == order(-1.0)

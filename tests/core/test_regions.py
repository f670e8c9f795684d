"""Regions, against loops whose safe starts are known in closed form."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import onnxruntime
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jnbf
from jnbf import Box, InputError, Problem, Region
from jnbf.certificates.findings import Unproved
from jnbf.certificates.region.cells import Cells
from jnbf.certificates.region.induction import Induction
from jnbf_bridges.formats.results.region_monitor import region_to_onnx

KEY, LINE, UNIT = jax.random.key(0), Box([-2], [2]), Box([-1], [1])


def span(found):
    lower, upper = (end[found.region.cells.kept] for end in found.region.cells.ends)
    return lower.min(), upper.max()


@pytest.fixture(scope="module")
def cubic():
    return jnbf.find_region(Problem(lambda x: x**3, Box([-1.7], [2]), stay=True), KEY)


def random_cells(seed, box):
    rng, cells = np.random.default_rng(seed), Cells(box, *np.zeros((2, 0), int), np.zeros(1, bool))
    for _ in range(3):
        for _ in range(box.size):
            nodes = np.flatnonzero(cells.is_open & (rng.random(len(cells.kept)) < 0.8))
            nodes = nodes[(np.diff(np.array(cells.ends)[:, nodes], axis=0)[0] > box.radius / 3).all(axis=1)]
            cells = cells.halved(nodes, rng.integers(box.size, size=len(nodes)))
    return cells.keeping(cells.is_open & (rng.random(len(cells.kept)) < 0.8))


@given(st.integers(0, 10**6))
@settings(max_examples=25, derandomize=True, deadline=None)
def test_a_box_is_held_just_when_every_square_under_it_is_kept(seed):
    cells, rng = random_cells(seed, Box([0, 0], [8, 8])), np.random.default_rng(seed)
    squares = np.zeros((10, 10), bool)
    for low, high in zip(*(end[cells.kept].astype(int) + 1 for end in cells.ends), strict=True):
        squares[low[0] : high[0], low[1] : high[1]] = True
    lower = rng.integers(-2, 16, (200, 2)) / 2
    upper = np.minimum(lower + rng.integers(1, 6, (200, 2)) / 2, 9)
    ends = zip(np.floor(lower).astype(int) + 1, np.ceil(upper).astype(int) + 1, strict=True)
    assert cells.holds(lower, upper).tolist() == [squares[a[0] : b[0], a[1] : b[1]].all() for a, b in ends]


@pytest.mark.parametrize(
    ("loop", "options", "truth"),
    [
        (lambda x, w: x**3 + w, {"disturbances": Box([-0.1], [0.1])}, (-0.94565, 0.94565)),
        (lambda x, p: p * x**3, {"parameters": Box([0.5], [1])}, (-1, 1)),
        (jnbf.Flow(lambda x, u: x**3 + u, lambda x: -x, period=0.2), {}, (-1, 1)),
        (lambda x: 1.5 * x, {"horizon": 2}, (-8 / 9, 8 / 9)),
        (lambda x: x / 2, {"horizon": 2, "goal": Box([0.1], [0.3])}, (0.4, 1.2)),
        (lambda x: x + 0.5, {"horizon": 3, "target": Box([1], [1.7])}, (-0.5, 1.7)),
        (lambda x: x / 2, {"horizon": 3, "unsafe": Region(Box([0.5], [2]), during=(1, 1))}, (-2, 1)),
    ],
    ids=["disturbance", "parameter", "flow", "horizon", "goal", "target", "window"],
)
def test_the_region_is_within_the_truth_and_nearly_all_of_it(loop, options, truth):
    found = jnbf.find_region(Problem(loop, LINE, stay=True, **options), KEY)
    assert truth[0] <= span(found)[0] < span(found)[1] <= truth[1]
    assert found.region.share >= 0.95 * (truth[1] - truth[0]) / 4
    assert jnbf.check(found.problem, found.certificate).status == "certified"


def test_a_violation_too_narrow_to_sample_is_left_out_with_all_that_leads_to_it():
    found = jnbf.find_region(Problem(lambda x: x / 2, LINE, unsafe=Box([0.3], [0.3 + 1e-12])), KEY)
    assert found.problem.stay
    assert found.region.contains([[0.3], [0.6], [1.2], [-1.2]]).tolist() == [False, False, False, True]


def test_a_flow_may_not_cross_an_unsafe_set_between_samples():
    flow = jnbf.Flow(lambda x: -x, period=1.0)
    assert 0.9 < span(jnbf.find_region(Problem(flow, LINE, unsafe=Box([1], [1 + 1e-9])), KEY))[1] < 1


def test_within_the_initial_set_which_needs_no_workspace():
    problem = Problem(lambda x: x**3, initial=Box([0.5], [1.5]), safe=Box([-3], [3]))
    region = jnbf.find_region(problem, KEY, within="initial").region
    assert (region.within, region.share) == ("initial", pytest.approx(0.5, abs=0.03))
    with pytest.raises(InputError, match="no workspace"):
        jnbf.find_region(problem, KEY)


def test_only_a_region_within_the_workspace_needs_no_initial_set(cubic):
    for call in (jnbf.prove, lambda *both: jnbf.find_region(*both, within="initial")):
        with pytest.raises(InputError, match="needs an initial set"):
            call(cubic.problem, KEY)
    with pytest.raises(InputError, match="`workspace` or `initial`"):
        jnbf.find_region(cubic.problem, KEY, within="all")


def test_no_safe_start_is_unknown():
    found = jnbf.find_region(Problem(lambda x: x + 1, LINE, stay=True), KEY)
    assert (found.status, found.region, found.time_may_help) == ("unknown", None, False)


def test_check_and_resume_trust_no_cell(cubic):
    cells = cubic.region.cells
    forged = replace(cubic.region, cells=cells.keeping(cells.cut_of < 0))
    assert jnbf.check(cubic.problem, forged).status == "unknown"
    assert jnbf.check(cubic.problem, replace(cubic.region, monitor=Box([[0]], [[1.1]]))).status == "unknown"
    assert jnbf.check(cubic.problem, replace(cubic.region, share=1)).region.share == cubic.region.share
    assert jnbf.check(Problem(lambda x: x**3, UNIT, stay=True), cubic.region).status == "unknown"
    resumed = jnbf.find_region(cubic.problem, KEY, resume=replace(cubic, certificate=forged))
    assert -1 <= span(resumed)[0] <= span(cubic)[0] < span(cubic)[1] <= span(resumed)[1] <= 1
    with pytest.raises(Unproved):
        Induction(cubic.problem, cells.box, lambda: None).conclude(cubic.region)
    with pytest.raises(InputError, match="do not describe"):
        Cells(cells.box, np.array([0, 0]), np.array([0, 0]), np.zeros(5, bool))


@pytest.mark.parametrize("seed", range(3))
def test_contains_and_the_monitor_are_exact_in_float32(cubic, seed):
    cells = random_cells(seed, Box([-0.7, 0], [0.7, 1 / 3]))
    boxes = Box(*(end[cells.kept] for end in cells.ends))
    corners = np.vstack([*cells.ends, (cells.ends[0] + cells.ends[1]) / 2]).astype(np.float32)
    odd = np.float32([[np.nan, 0.1], [0.1, np.inf], [0.1, -1e-42], [-1e-42, 0.1], [3e38, 0.1]])
    points = np.vstack([corners, np.nextafter(corners, -9), np.nextafter(corners, 9), odd])
    truth = boxes.contains(points[:, None]).any(axis=1)
    region = replace(cubic.region, cells=cells)
    with jax.enable_x64(False):
        traced = np.asarray(jax.jit(jax.vmap(region.contains))(jnp.asarray(points)))
    is_normal = ((abs(points) > 1e-37) | (points == 0)).all(axis=1)
    assert traced.tolist() == (region.contains(points) & is_normal).tolist()
    session = onnxruntime.InferenceSession(region_to_onnx(boxes).SerializeToString())
    for passed in (traced, session.run(None, {"X": points})[0][:, 0] <= 0):
        assert passed.any()
        assert truth[passed].all()

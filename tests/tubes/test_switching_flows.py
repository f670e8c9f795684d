"""Flows that switch on their state: enclosures hold every Filippov solution, and stay tight."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings

import jnbf
from jnbf import Box, Flow, Problem
from jnbf.reachability import enclose_trajectory, period_maps
from jnbf.reachability.stepping import stepper_for
from jnbf.reachability.zonotope import Zonotope
from tests.tubes.loops import INF, KEY, assert_holds, cube, draw, seeds


def problem_of(slope, initial, period=0.25, **asked):
    flow = Flow(lambda x: jnp.stack([jnp.asarray(each, float) for each in slope(*x)]), period=period)
    return Problem(flow, initial=initial, **{"safe": cube(50, initial.size)} | asked)


def boxes_at_samples(problem, box, steps):
    """Those of one set that is never split."""
    stepper = stepper_for(problem, np.ones(box.size), 12)
    sets = Zonotope.of_box(box.lower[None], box.upper[None], stepper.reducer.rows)
    front, rows = stepper.start(sets, np.zeros(1, int), np.array([3e-4])), [tuple(box)]
    with np.errstate(all="ignore"):
        while front.step[0] < steps:
            move = stepper.attempt(front)
            assert not move.is_stuck[0]
            assert not move.is_stiff[0]
            if (front := stepper.advance(move, move.is_good)).attempts[0] == 0:
                rows.append((front.sets.lower[0, : box.size], front.sets.upper[0, : box.size]))
    return Box(*np.swapaxes(rows, 0, 1))


def block(x, v):
    return v, 0.1 - jnp.sign(v)


CLOSED_FORMS = {
    "sticks": (block, [0, 0.9], 2, [0.45, 0]),
    "two switches on one surface": (lambda x, v: (v, 0.1 - (v > 0) + 1.0 * (v < 0)), [0, 0.9], 2, [0.45, 0]),
    # Each swing is 2 * 0.3 shorter than the last: from 1 to -0.4, and to -0.2, where it stays.
    "swings and sticks": (lambda x, v: (v, -x - 0.3 * jnp.sign(v)), [1, 0], 7, [-0.2, 0]),
    "breaks away": (lambda t, v: (1, t - jnp.sign(v)), [0, 0], 2, [2, 0.5]),
    "never reverses": (lambda x, v: (v, jnp.where(v > 0, -2.0, 0.0)), [0, 1], 1, [0.25, 0]),
    "a clock that switches at a sample": (
        lambda t, x: (1, jnp.where(t < 0.5, 1.0, -x)),
        [0, 0],
        1,
        [1, 0.5 / np.e**0.5],
    ),
    "a staircase": (lambda t, x: (1, jnp.floor(1.25 * t)), [0, 0], 2, [2, 1.6]),
    "slides on a slope": (lambda x, v: (v, -2 * jnp.sign(x + v)), [1, -1], 1, [1 / np.e, -1 / np.e]),
    "a clutch locks": (lambda a, b: (-jnp.sign(a - b), 3 * jnp.sign(a - b)), [1, 0], 1, [0.75, 0.75]),
    "two blocks stick": (lambda a, b: (-jnp.sign(a) + jnp.sign(b) / 2, -jnp.sign(b)), [1, 0.5], 2, [0, 0]),
    "friction in a product": (lambda x, v: (v, -(1 + x) * jnp.sign(v)), [0, 0.75], 1, [0.25, 0]),
}


@pytest.mark.parametrize("name", CLOSED_FORMS)
def test_one_trajectory_is_enclosed_tightly(name):
    slope, start, seconds, exact = CLOSED_FORMS[name]
    problem, periods = problem_of(slope, Box(start, start), safe=cube(2, 2)), 4 * seconds
    final = enclose_trajectory(problem, start, [], np.zeros((periods, 0)), periods).final
    assert_holds(Box(final.lower[None], final.upper[None]), [exact], 1e-15)
    assert (final.upper - final.lower).max() < 1e-4


@pytest.mark.parametrize(
    ("slope", "ends"),
    [
        (lambda x, y: (jnp.sign(x), 0), [[-1, 0], [1, 0], [0.3, 0]]),
        (lambda x, y: (0, jnp.sign(x)), [[0, -1], [0, 1]]),
        (lambda x, y: (jnp.sign(x + y), jnp.sign(x + y)), [[-1, -1], [1, 1], [0, 0]]),
        # Sliding along x = 0 takes each side half of the time. The value at x = 0 itself plays no part.
        (lambda x, y: (-jnp.sign(x), jnp.sign(x) ** 2), [[0, 1]]),
        (lambda x, y: (0.5 - jnp.sign(x), 1.0 * (x > 0)), [[0, 0.75]]),
    ],
)
def test_every_solution_from_a_surface_is_held(slope, ends):
    problem = problem_of(slope, origin := cube(0, 2), period=1)
    for boxes in (boxes_at_samples(problem, origin, 1), jnbf.reach(problem, origin, 1)):
        assert_holds(boxes, [np.zeros_like(ends), ends], 0)


@settings(max_examples=4)
@given(seed=seeds)
def test_a_random_switching_flow_holds_its_chattering_simulations(seed):
    rng = np.random.default_rng(seed)
    size = int(rng.integers(2, 4))
    matrix, bias = rng.normal(size=(size, size)) - np.eye(size), rng.normal(size=size) / 4
    normals = np.where(rng.random(2) < 0.5, np.eye(size, 2), rng.normal(size=(size, 2)))
    jumps = (-normals.T + rng.normal(size=(2, size)) / 3) * [[1], [rng.integers(2)]]
    bend, center = rng.integers(2) / 2, rng.normal(size=size) / 8

    def slope(m, x):
        first, second = x @ normals[:, 0] + bend * x[..., 1] ** 2, x @ normals[:, 1]
        pushes = m.stack([m.sign(first) * (1 + bend * m.sin(x[..., 1])), m.where(second > 0, 1.0, -0.5)], -1)
        return x @ matrix + bias + pushes @ jumps

    radius = 10 ** rng.uniform(-4, -1, size)
    initial = Box(center - radius, center + radius)
    problem = Problem(Flow(lambda x: slope(jnp, x), period=0.125), initial=initial, safe=cube(50, size))
    # Euler's method tends to a Filippov solution, with an error in proportion to its step.
    states, length = [x := draw(initial, rng, 40)], 0.125 / 1000
    for step in range(1, 4001):
        x = x + length * slope(np, x)
        states += [x] * (step % 1000 == 0)
    assert_holds(boxes_at_samples(problem, initial, 4), np.array(states), 20 * length)


def test_a_set_that_sticks_ends_exactly_on_the_surface_and_stays_where_it_is():
    boxes = boxes_at_samples(problem_of(block, initial := Box([0, 0.8], [0.1, 1])), initial, 8)
    assert boxes.lower[6:, 1].tolist() == boxes.upper[6:, 1].tolist() == [0, 0, 0]
    assert boxes.lower[6, 0] == boxes.lower[8, 0] <= 0.8**2 / 1.8
    assert boxes.upper[6, 0] == boxes.upper[8, 0] >= 0.1 + 1 / 1.8


@pytest.mark.parametrize(("limit", "status"), [(0.66, "certified"), (0.65, "unsafe")])
@pytest.mark.parametrize(
    "slope", [block, lambda x, v: (v, jnp.where(v > 0, -0.9, 0.0))], ids=["block", "car"]
)
def test_where_it_stops_is_decided_for_all_time(slope, limit, status):
    problem = problem_of(slope, Box([0, 0.8], [0.1, 1]), safe=Box([0, 0], [limit, 1]))
    assert (result := jnbf.prove(problem, KEY, timeout=120)).status == status, result.message
    if status == "certified":
        assert jnbf.check(problem, result.certificate).status == "certified"


def test_a_block_that_creeps_is_not_certified():
    problem = problem_of(lambda x, v: (v, 1.05 - jnp.sign(v) - v), cube(0, 2), safe=cube(0.1, 2), horizon=4)
    assert jnbf.prove(problem, KEY).status == "unsafe"


def test_a_barrier_gets_no_map_of_a_switching_flow():
    assert period_maps(problem_of(block, cube(1, 2)), cube(1, 2), INF) is None


def test_reach_holds_a_sliding_solution_under_jit():
    problem = problem_of(lambda x, v: (v + jnp.sqrt(x), 0.1 - jnp.sign(v)), start := Box([1, 0], [1, 0]))
    with jax.enable_x64(True):
        boxes = jax.jit(lambda box: jnbf.reach(problem, box, 1, substeps=8))(start)
    assert_holds(boxes, [[1, 0], [1.125**2, 0]], 0)
    assert np.max(boxes.upper - boxes.lower) < 1

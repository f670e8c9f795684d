"""Every witness is simulated again here, by the plant's own Python function."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jnbf import Box, InputError, Problem, Region, Trajectory, falsify
from jnbf.methods.falsifier import replays
from jnbf.precision import float64
from jnbf_bridges import examples, load_problem

KEY = jax.random.key(0)
PLANE = Box([-3, -3], [3, 3])
START = Box([1, -0.5], [1.5, 0])
FAR = Box([2.8, 2.8], [3, 3])


def pendulum(x, damping=0.1):
    return jnp.array([x[0] + 0.1 * x[1], x[1] - 0.1 * (jnp.sin(x[0]) + (0.1 + damping) * x[1])])


def pushed(x, w):
    return pendulum(x) + jnp.array([0, w[0]])


def simulate(step, start, *disturbances, steps):
    with float64():
        _, states = jax.lax.scan(
            lambda x, w: (step(x, *w),) * 2, jnp.array(start, float), disturbances, steps
        )
    return np.vstack([start, states])


def witness_of(step, *sets, key=KEY, **options):
    problem = Problem(step, *sets, **options)
    trajectory = falsify(problem, key).trajectory
    assert trajectory is not None
    states, disturbances = trajectory
    given = [disturbances] if problem.disturbances.size else []
    again = simulate(step, states[0], *given, steps=len(disturbances))
    np.testing.assert_allclose(states, again, atol=1e-9)
    assert disturbances.shape == (len(states) - 1, problem.disturbances.size)
    assert problem.disturbances.contains(disturbances).all()
    assert any(region.contains(again[0]) for region in problem.initial)
    assert problem.workspace.contains(again[:-1]).all()
    has_left = problem.stay and not problem.workspace.contains(again[-1])
    assert has_left or any(region.contains(again[-1]) for region in problem.unsafe)
    assert replays(problem, trajectory)
    return trajectory


def tiny_box(center):
    return Box(center - 1e-5, center + 1e-5)


@pytest.mark.parametrize(("name", "least_steps"), [("ground_robot_buggy", 1), ("tora", 200)])
def test_the_unsafe_reference_problems(shared, name, least_steps):
    problem = load_problem(shared / "problems" / f"{name}.toml")
    trajectory = falsify(problem, KEY).trajectory
    assert len(trajectory.disturbances) >= least_steps
    assert replays(problem, trajectory)


@pytest.mark.parametrize("name", ["double_integrator", "quadrotor"])
@pytest.mark.parametrize("step", [1, 4, 8])
def test_a_tiny_box_under_a_network(name, step):
    loop = load_problem(examples.path(name))
    rng = np.random.default_rng(step)
    state = rng.uniform(*loop.initial[0].box)
    for _ in range(step):
        state = loop.step(state)
    witness_of(loop.graph, loop.workspace, loop.initial, tiny_box(state))


@pytest.mark.parametrize("step", [1, 30, 700])
def test_a_tiny_box(step):
    witness_of(pendulum, PLANE, START, tiny_box(simulate(pendulum, [1.234, -0.321], steps=step)[-1]))


def test_units_do_not_matter():
    units = np.array([1e-3, 1e4])
    target = tiny_box(simulate(pendulum, [1.234, -0.321], steps=50)[-1])
    sets = (Box(box.lower * units, box.upper * units) for box in (PLANE, START, target))
    witness_of(lambda x: pendulum(x / units) * units, *sets)


def test_disturbances_that_must_keep_time_with_the_plant():
    # The push that is always along the velocity swings it to 1.2; random ones get nowhere near.
    origin, push = Box([0, 0], [0, 0]), Box([-0.01], [0.01])
    problem = Problem(pushed, PLANE, origin, Box([1.0, -3], [3, 3]), disturbances=push)
    assert falsify(problem, KEY, descent_steps=0).trajectory is None
    witness_of(pushed, PLANE, origin, problem.unsafe, disturbances=push)
    witness_of(pushed, Box([-1, -3], [1, 3]), origin, disturbances=push, stay=True)


def test_a_thin_initial_set_and_a_tiny_disc():
    line = Region(PLANE, lambda x: abs(x[0] + 2 * x[1] - 1) - 1e-7)
    center = simulate(pendulum, [0.4, 0.3], steps=12)[-1]
    witness_of(pendulum, PLANE, [FAR, line], [Region(PLANE, lambda x: jnp.sum((x - center) ** 2) - 1e-8)])


@pytest.mark.parametrize("is_bundled", [True, False])
def test_a_tiny_ball_in_six_dimensions(is_bundled, request):
    if is_bundled:
        loop = load_problem(examples.path("quadrotor"))
    else:
        loop = load_problem(request.getfixturevalue("shared") / "problems" / "quadrotor_avoid.toml")
    center = loop.step(loop.step(np.random.default_rng(0).uniform(*loop.initial[0].box)))
    ball = Region(loop.workspace, lambda x: jnp.sum((x - center) ** 2) - 1e-8)
    witness_of(loop.graph, loop.workspace, loop.initial, ball)


def test_exploding_gradients():
    def logistic(x):
        return 4 * x * (1 - x)

    target = simulate(logistic, [0.1234, 0.1567], steps=8)[-1]
    problem = Problem(logistic, Box([0, 0], [1, 1]), Box([0.1, 0.1], [0.2, 0.2]), tiny_box(target))
    assert replays(problem, falsify(problem, KEY).trajectory)


def disc(center, radius):
    return Region(PLANE, lambda x: jnp.sum((x - np.array(center)) ** 2) - radius**2)


@pytest.mark.parametrize(
    ("initial", "unsafe"),
    [
        (START, Box([1.2, -1], [2, 1])),
        (START, Box([1.5, 0], [2, 1])),
        (START, disc([1.8, 0.4], 0.500001)),
        (disc([0, 0], 1), disc([1.2, 1.6], 1.000001)),
        (disc([0, 0.25], 1), Box([1, -1], [2, 2])),
        (disc([0, 0], 0.5), disc([1, 0], 0.5)),
        (START, Region(PLANE, lambda x: 1.5 - x.sum())),
    ],
)
def test_sets_that_overlap_are_unsafe_at_step_0(initial, unsafe):
    assert len(witness_of(pendulum, PLANE, initial, unsafe).states) == 1


def test_a_trajectory_that_leaves_and_comes_back_is_no_witness():
    states = simulate(pendulum, [1.0, 0.0], steps=60)
    workspace, start, beyond = Box([-3, -0.5], [3, 3]), Box([1, 0], [1, 0]), Box([-3, -0.5], [-0.5, 3])
    problem = Problem(pendulum, workspace, start, beyond)
    found = falsify(problem, KEY)
    assert found.trajectory is None
    assert found.exit_step == np.argmin(workspace.contains(states))
    assert workspace.contains(found.visited).all()
    end = np.argmax(beyond.contains(states))
    assert not replays(problem, Trajectory(states[: end + 1], np.zeros((end, 0))))
    assert len(witness_of(pendulum, workspace, start, beyond, stay=True).states) == found.exit_step + 1


def test_an_undefined_state_is_no_witness():
    problem = Problem(lambda x: jnp.sqrt(x - 0.5), Box([0], [1]), Box([0.6], [0.7]), stay=True)
    assert falsify(problem, KEY).trajectory is None


def test_a_safe_problem_and_what_a_new_key_costs(caplog):
    problem = Problem(pendulum, PLANE, START, Box([1.6, -3], [3, 3]))
    first, other_key = falsify(problem, KEY), jax.random.key(1)
    with jax.log_compiles():
        again, other = falsify(problem, KEY), falsify(problem, other_key)
    assert "Compiling" not in caplog.text
    assert (first.trajectory, first.exit_step) == (None, None)
    assert np.array_equal(first.visited, again.visited)
    assert not np.array_equal(first.visited, other.visited)
    assert first.visited.shape == (1024, 2)
    sizes = np.linalg.norm(first.visited, axis=1)
    assert min((sizes > 0.8).mean(), (sizes < 0.2).mean()) > 0.15
    assert not jax.config.jax_enable_x64


def test_an_initial_set_with_no_point():
    found = falsify(
        Problem(pendulum, PLANE, Region(PLANE, lambda x: x[0] ** 2 + 1), FAR, allow_empty=True), KEY
    )
    assert found.trajectory is None
    assert found.visited.shape == (0, 2)


def test_sizes_are_checked():
    problem = Problem(pendulum, PLANE, START, FAR)
    assert falsify(problem, KEY, steps=0, starts=1).trajectory is None
    with pytest.raises(InputError, match="starts"):
        falsify(problem, KEY, starts=0)


def test_a_doctored_trajectory_does_not_replay():
    problem = Problem(
        lambda x, w: x + w, Box([0], [9]), Box([0], [1]), Box([3], [4]), disturbances=Box([0], [1])
    )

    def holds(states, pushes):
        return replays(problem, Trajectory(np.array(states)[:, None], np.array(pushes)[:, None]))

    assert holds([1, 2, 3], [1, 1])
    assert not holds([2, 3], [1])
    assert not holds([1, 3], [2])
    assert not holds([1, 2], [1])
    assert not holds([1, 2.5, 3], [1, 1])
    assert not holds([1, np.nan, 3], [1, 1])
    assert not holds([1, 2, 3], [1])
    assert not holds([1, 2, 3], [1, 1 - 1e-9])
    assert not holds([], [])

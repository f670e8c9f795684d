"""The kernel of a proof on cells, against JAX's own values and against violations too narrow to sample."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jnbf
from jnbf import Box
from jnbf.certificates.cells.actions import Policy
from jnbf.certificates.cells.partition import Partition
from jnbf.certificates.cells.passage import _MODE_KEYS, Loop, Passage
from jnbf.certificates.findings import Unproved
from jnbf.graph.pruning import Units
from jnbf.precision import float64

RNG = np.random.default_rng(0)
HIDDEN, SCORES = RNG.normal(size=(8, 2)), RNG.normal(size=(2, 5, 8))


def scores(x, network=0):
    return SCORES[network] @ jnp.tanh(HIDDEN @ x[:2] + 0.3)


CONTROLLERS = {
    "argmax": lambda x: jnp.argmax(scores(x))[None] * 1.0,
    "argmin, looked up": lambda x: jnp.array([[1.0, 0], [2, 5], [-3, 1], [0, 0], [7, 1]])[
        jnp.argmin(scores(x))
    ],
    "two heads": lambda x: jnp.array([jnp.argmax(scores(x)), jnp.argmax(scores(x, 1))]) * 1.0,
    "a network for each side": lambda x: (
        jnp.where(x[:1] > 0, jnp.argmax(scores(x)), jnp.argmax(scores(x, 1))) * 1.0
    ),
    "a choice of laws": lambda x: jnp.where(jnp.minimum(x[0], -x[1]) > 0, 2 * x, x**2),
    "a sign read both ways": lambda x: (x[:1] > 0) + jax.nn.relu(jnp.sign(x[1])) - 3 * jnp.sign(x[1]),
    "a saved step": lambda x: jax.nn.relu(jnp.sign(x)),
    "scores that tie": lambda x: jnp.argmax(jnp.array([x[0], x[1], x[0], -x[1]]))[None] * 1.0,
}


@pytest.mark.parametrize("name", CONTROLLERS)
def test_every_action_that_jax_takes_is_listed(name):
    rng = np.random.default_rng(1)
    lower = rng.integers(-16, 16, (200, 2)) / 8
    upper = lower + rng.integers(0, 4, (200, 2)) / 8
    points = lower[:, None] + (upper - lower)[:, None] * rng.integers(0, 5, (200, 20, 2)) / 4
    with float64():
        taken = np.asarray(jax.jit(jax.vmap(jax.vmap(CONTROLLERS[name])))(points))
    box, ends = Policy(jnbf.trace(CONTROLLERS[name], 2)).actions(lower, upper)
    holds = ((ends[:, :1] <= taken[box]) & (taken[box] <= ends[:, 1:])).all(axis=-1)
    assert np.logical_or.reduceat(holds, np.searchsorted(box, np.arange(200))).all()


def test_a_tie_allows_its_two_actions_and_none_between():
    graph = jnbf.trace(lambda x: jnp.argmax(jnp.array([x[0], x[1] - 5, x[1] - 6, -x[0]]))[None] * 1.0, 2)
    box, ends = Policy(graph).actions(np.array([[-0.1, 0], [1, 0]]), np.array([[0.1, 1], [2, 1]]))
    assert box.tolist() == [0, 0, 1]
    assert ends[..., 0] == pytest.approx(np.array([[0, 0], [3, 3], [0, 0]]), abs=1e-9)


def test_pruning_keeps_the_values_and_drops_what_is_not_read():
    graph = jnbf.trace(lambda x: jnp.array([jnp.clip(x[0] * x[1], -1, 2), jnp.sin(x[0]), jnp.exp(x[1])]), 2)
    units, points = Units(graph), RNG.normal(size=(50, 2)) * 2
    first = units.with_outputs(*(each[None] for each in units.row(units.count - 3)))
    assert first.evaluate(points)[:, 0] == pytest.approx(np.clip(points.prod(axis=1), -1, 2))
    assert {node.operation for node in first.nodes}.isdisjoint({"sin", "exp"})


def random_partition(rng, sides, cuts):
    partition, whole = Partition.whole(sides), [0]
    for _ in range(cuts):
        cell = whole.pop(rng.integers(len(whole)))
        whole += [partition.size, partition.size + 1]
        partition = partition.divided([cell], [rng.integers(sides)], [rng.integers(-8, 9) / 8])
    return partition


def extreme_modes(passage):
    """A tiny negative number modulo 1 rounds to 1, so a key can be as large as their count."""
    return np.arange(len(passage._images)) % 2 * _MODE_KEYS


@pytest.mark.parametrize(
    ("is_flow", "modes"), [(False, Passage._modes), (True, Passage._modes), (False, extreme_modes)]
)
@pytest.mark.parametrize("seed", range(3))
def test_boxes_hold_every_trajectory_whatever_the_partition(seed, is_flow, modes, monkeypatch):
    monkeypatch.setattr(Passage, "_modes", modes)

    def plant(x, u, w, p):
        return 0.8 * jnp.array([x[1], -jnp.sin(x[0])]) + 0.1 * (u[0] - 2) * p[0] + w[0]

    def policy(x, w, p):
        return CONTROLLERS["argmax"](x + w[0])

    loop = jnbf.Flow(plant, controller=policy, period=0.25) if is_flow else jnbf.Map(plant, controller=policy)
    start, noise, gain = Box([-1, 0], [1, 0.5]), Box([-0.01], [0.01]), Box([0.5], [1])
    limits = {"safe": Box([-50, -50], [50, 50]), "horizon": 1 if is_flow else 4}
    problem = jnbf.Problem(loop, initial=start, disturbances=noise, parameters=gain, **limits)
    rng = np.random.default_rng(seed)
    passage = Passage(Loop(problem, np.ones(3)), random_partition(rng, 3, 60))
    points = np.array([-1, 0, 0.5]) + np.array([2, 0.5, 0.5]) * rng.integers(0, 9, (300, 3)) / 8
    for _ in range(5):
        boxes = passage.advance().boxes[:, :, None]
        assert ((boxes[:, 0] <= points) & (points <= boxes[:, 1])).all(axis=-1).any(axis=0).all()
        points[:, :2] = problem.step(points[:, :2], rng.choice([-0.01, 0.01], (300, 1)), points[:, 2:])
    assert passage.conclusion().status == "certified"


def verdict(plant, policy, period=None, **asked):
    loop = (
        jnbf.Flow(plant, controller=policy, period=period) if period else jnbf.Map(plant, controller=policy)
    )
    problem = jnbf.Problem(loop, **asked)
    whole = Partition.whole(problem.size)
    return jnbf.check(problem, jnbf.Cells(whole, np.ones(problem.size), 0)).status


@pytest.mark.parametrize(("end", "status"), [(0.0, "unknown"), (-1e-6, "certified")])
def test_an_action_that_only_a_tie_takes_counts(end, status):
    def policy(x):
        return jnp.argmax(jnp.array([x[0], -x[0]]))[None] * 1.0

    asked = {"initial": Box([-1], [end]), "safe": Box([-2], [2]), "horizon": 1}
    assert verdict(lambda x, u: x + 5 * (1 - u), policy, **asked) == status


def test_a_controller_that_is_undefined_on_a_sliver_is_not_certified():
    def policy(x):
        return (jnp.sqrt(x) > 7) * 1.0

    asked = {"safe": Box([-9], [9]), "horizon": 1}
    assert verdict(lambda x, u: x + u, policy, initial=Box([-1e-12], [1]), **asked) == "unknown"
    assert verdict(lambda x, u: x + u, policy, initial=Box([1e-3], [1]), **asked) == "certified"


@pytest.mark.parametrize(("top", "status"), [(0.2499, "unknown"), (0.26, "certified")])
def test_a_flow_is_held_to_its_requirements_between_samples(top, status):
    asked = {"initial": Box([0, 1], [0, 1]), "safe": Box([-1, -2], [top, 2]), "horizon": 1}
    assert (
        verdict(lambda x, u: jnp.array([x[1], -2 * u[0]]), lambda x: (x[1:] > 0) * 1.0, 1.0, **asked)
        == status
    )


@pytest.mark.parametrize(
    ("asked", "status"),
    [
        ({"target": Box([2.99], [np.inf])}, "certified"),
        ({"target": Box([3 + 1e-9], [np.inf])}, "unknown"),
        ({"target": Box([2.99], [np.inf]), "unsafe": Box([3.4], [9])}, "unknown"),
        ({"goal": Box([2.9], [3.5 - 1e-9])}, "unknown"),
        ({"unsafe": jnbf.Region(Box([2.2], [2.3]), during=(3, 3))}, "certified"),
        ({"unsafe": jnbf.Region(Box([2.2], [2.3]), during=(2, 2))}, "unknown"),
        ({"workspace": Box([-1], [1.75]), "stay": True}, "unknown"),
    ],
)
def test_each_kind_of_requirement(asked, status):
    start = {"initial": Box([0], [0.5]), "horizon": 3}
    assert verdict(lambda x, u: x + u, lambda x: (x > -5) * 1.0, **start, **asked) == status


def test_a_box_with_no_action_listed_is_not_certified(monkeypatch):
    asked = {"initial": Box([0], [1]), "safe": Box([-9], [9]), "horizon": 3}
    assert verdict(lambda x, u: x + u, lambda x: (x > -5) * 1.0, **asked) == "certified"
    monkeypatch.setattr(Passage, "_moved", lambda self, boxes, cells, rows: (rows[:0], boxes[:0]))
    assert verdict(lambda x, u: x + u, lambda x: (x > -5) * 1.0, **asked) == "unknown"


def test_no_conclusion_before_the_end():
    loop = jnbf.Map(lambda x, u: x + u, controller=lambda x: (x > 0) * 1.0)
    problem = jnbf.Problem(loop, initial=Box([0], [1]), safe=Box([-9], [9]), horizon=3)
    passage = Passage(Loop(problem, np.ones(1)), Partition.whole(1))
    passage.advance()
    with pytest.raises(Unproved):
        passage.conclusion()


@pytest.mark.parametrize(
    "cuts", [([1], [0], [0.0]), ([0, 0], [0, 0], [0.0, 1]), ([0], [1], [0.0]), ([0], [0], [np.nan])]
)
def test_cuts_that_make_no_partition_are_refused(cuts):
    with pytest.raises(Unproved):
        Partition(1, *map(np.array, cuts))


HELD_SWITCHES = {
    "on the input": lambda x, u, w: jnp.where(u > 0.5, 1.0, -0.1),
    "on a disturbance": lambda x, u, w: jnp.sign(w) * u,
    "a lookup": lambda x, u, w: jnp.array([0.0, 1.0, -1.0])[u.astype(int)],
}


@pytest.mark.parametrize("name", HELD_SWITCHES)
def test_a_flow_may_switch_on_what_it_holds(name):
    """The rate is 1, so the state ends at 5.1 at most."""

    def status(limit):
        flow = jnbf.Flow(HELD_SWITCHES[name], lambda x: (x > -5) * 1.0, period=1.0)
        asked = {"safe": Box([-limit], [limit]), "horizon": 5, "disturbances": Box([0.5], [1])}
        problem = jnbf.Problem(flow, initial=Box([0], [0.1]), **asked)
        return jnbf.prove(problem, jax.random.key(0), method="cells", falsify=False).status

    assert (status(5.09), status(5.2)) == ("unknown", "certified")

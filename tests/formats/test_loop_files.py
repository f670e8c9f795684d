"""Memory, friction, deadlines, continuous feedback and float32 in problem files."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import onnx
import pytest

import jnbf
from jnbf import Box, Flow, InputError, Map, Problem, Region
from jnbf_bridges import load_problem
from jnbf_bridges.formats.problems.digest import problem_digest
from jnbf_bridges.formats.problems.features import oldest_format
from jnbf_bridges.formats.problems.writer import source_of
from tests.documents import ROOT, blocks
from tests.formats.samples import CART, FLOW, edited, linear_model, write_problem

CHALLENGES = sorted((ROOT.parent / "shared" / "challenges").glob("*/*.toml"))

DELAY = """\
states = ["x", "command"]
inputs = ["u"]
period = 0.5
horizon = 3
flow = { x = "command" }
next = { command = "u" }
controller = { file = "minus.onnx", observe = ["x"] }
initial = { x = [0.9, 1], command = [0, 0] }
safe = { x = ["-LIMIT", inf] }
"""

CONTINUOUS = """\
states = ["x"]
inputs = ["u"]
period = 0.5
horizon = 1
flow = { x = "u" }
controller = { file = "minus.onnx", sampled = false }
initial = { x = [0.9, 1] }
goal = { x = [0, "LIMIT"] }
"""

DEADLINE = """\
states = ["x"]
horizon = 5
next = { x = "x/2" }
initial = { x = [1, 8] }
target = { x = [0, "LIMIT"] }
unsafe = { x = [0, 0.1] }
"""

FRICTION = """\
states = ["x", "v"]
period = 0.25
horizon = 1.5
flow = { x = "v", v = "0.1 - sign(v)" }
initial = { x = [0, 0], v = [0.9, 1] }
safe = { x = [-1, "LIMIT"] }
"""


@pytest.fixture
def load(tmp_path):
    onnx.save(linear_model([[-1.0]]), tmp_path / "minus.onnx")
    return lambda text: load_problem(write_problem(tmp_path, text))


def status(problem):
    return jnbf.prove(problem, jax.random.key(0), timeout=120).status


@pytest.mark.parametrize(
    ("text", "threshold"),
    [(DELAY, 0.25), (CONTINUOUS, math.exp(-1)), (DEADLINE, 0.25), (FRICTION, 1 / 1.8)],
    ids=["delay", "continuous", "deadline", "friction"],
)
def test_the_verdict_changes_at_the_closed_form(load, text, threshold):
    above, below = (load(edited(text, "LIMIT", repr(threshold * factor))) for factor in (1.02, 0.98))
    assert (status(above), status(below)) == ("certified", "unsafe")
    assert oldest_format(above) == 3


def test_a_margin_that_float32_can_cross_is_certified_only_in_real_arithmetic(load):
    def problem(precision, margin):
        return load(f"""
            states = ["x"]
            inputs = ["u"]
            horizon = 1
            next = {{ x = "x + u" }}
            controller = {{ file = "minus.onnx", precision = "{precision}" }}
            initial = {{ x = [0.1, 0.1] }}
            goal = {{ x = [-{margin}, {margin}] }}
        """)

    assert abs(0.1 - float(np.float32(0.1))) > 1e-9
    assert status(problem("real", 1e-9)) == status(problem("float32", 1e-6)) == "certified"
    lower, upper = jnbf.reach(problem("float32", 1e-9), Box([0.1], [0.1]), 1)
    assert lower[1] < 0.1 - float(np.float32(0.1)) < upper[1]


def test_the_recipes_do_what_the_page_says(load):
    text = blocks("docs/problem-file.md", "toml")[2]
    problem = load(text)
    after = problem.step([1, 0, 0.5, 0, 0.09], [0.2])
    assert after == pytest.approx([1 + 0.59 * 0.1**2 / 2, 0.059, -1, -15, 0.1])
    assert status(problem) == "certified"
    assert status(load(edited(text, "[-12, 12]", "[-9.9, 12]"))) == "unsafe"  # The first command is -1.


def test_the_weights_of_a_file_leave_out_its_limits_and_observations(load):
    problem = load(edited(CART, "limits", 'observe = ["2*p + 1", "v"]\nlimits'))
    assert jax.tree.map(np.ndarray.tolist, problem.weights) == [
        {"weight": [[1, -1], [2, -2]]},
        {"weight": [[-1], [1]]},
    ]
    halved = problem.with_weights([problem.weights[0], {"weight": np.array([[-0.5], [0.5]])}])
    assert halved.step([[0, 0], [2, 0]]).tolist() == [[0, -0.125], [2, -0.25]]
    assert problem_digest(halved) != problem_digest(problem)
    assert halved.source is None


def controller(x):
    return jnp.tanh(np.array([[-1.0, -2.0, 0.5]]) @ x)


def rates(x, u, w):
    return jnp.array([x[2], x[1] + u[0] + w[0] - jnp.sign(x[2])])


@pytest.mark.parametrize(
    ("loop", "format"),
    [
        (Map(lambda x, u, w: x / 2 + u + w, controller), 2),
        (Map(lambda x, u, w: x / 2 + u + w, controller, precision="float32"), 3),
        (Flow(rates, controller, 0.1, discrete=[1], update=lambda x, u, w: u + w), 3),
        (Flow(rates, controller, 0.1, discrete=[1], update=lambda x, u, w: u + w, sampled=False), 3),
    ],
)
def test_a_loop_from_python_is_saved_whole(tmp_path, loop, format):
    box, target = Box([-1] * 3, [1] * 3), Region(Box.everywhere(3), lambda x: x @ x - 0.25)
    sets = {"target": [target, box]} if isinstance(loop, Flow) else {"safe": box}
    problem = Problem(loop, initial=box, disturbances=Box([0], [1]), **sets)
    source = source_of(problem)
    for model in source.models.values():
        (tmp_path / model.name).write_bytes(model.content)
    again = load_problem(write_problem(tmp_path, source.text))

    states = np.random.default_rng(0).uniform(1, 2, (5, 3)) * [0.1, 0.1, 1]
    assert again.step(states, [0.3]) == pytest.approx(problem.step(states, [0.3]))
    assert (again.precision, len(again.target)) == (problem.precision, len(problem.target))
    assert again.open_loop.controller is not None
    assert oldest_format(problem) == oldest_format(again) == format


def test_each_new_key_changes_the_digest(load):
    keys = ("", 'precision = "float32"\n', "sampled = false\n")
    texts = [edited(FLOW, "[controller]\n", f"[controller]\n{key}") for key in keys]
    texts += [FLOW + f"[target]\np = [0, {end}]" for end in (1, 2)]
    texts += [edited(FLOW, 'v = "force', '[next]\nv = "force')]
    assert len({problem_digest(load(text)) for text in texts}) == len(texts)


@pytest.mark.parametrize(
    ("old", "new", "advice"),
    [
        ("k*v", "v.^2", r"write \^ with no dot"),
        ("k*v", "np.sin(v)", "Write sin with no prefix"),
        ("k*v", "math.arctan(v)", "Write atan"),
        ("k*v", "x(1)", "no vectors to index.*such as p"),
        ("k*v", "v[0]", "no vectors to index"),
        ("k*v", "v(t - 0.1)", "For a delay"),
        ("k*v", "sin(t)", "no name for time"),
        ("k*v", "sind(v)", r"sin\(angle\*pi/180\)"),
        ("k*v", "(v > 0)*k", "write select"),
        ("k*v", "9.8 m/s^2", "no units"),
        ("k*v", "2 k", r"needs its \*"),
        ("pi/4", "30 deg", r"30\*pi/180"),
        ("[-2, 2]", "[-2, 30 deg]", r"30\*pi/180"),
        ("[-2, 2]", "2", r"\[-inf, 2\], \[2, inf\] or \[-2, 2\]"),
        ("[-2, 2]", '"<= 2"', "goes in `where`"),
        ("p = [-2, 2]", "p <= 2", "Write a range"),
        ("[goal]", "[safe]", r"must all hold, begin each with \[\[safe\]\]"),
        ("[goal]", "[initial]", r"union of sets, begin each with \[\[initial\]\]"),
        ("[goal]", "[flow]", "under one heading"),
        ('p = "v"', 'p_dot = "v"', "the state's name alone"),
        ('p = "v"', 'dp/dt = "v"', "the state's name alone"),
    ],
)
def test_a_slip_is_answered_with_its_likely_meaning(load, old, new, advice):
    with pytest.raises(InputError, match=advice):
        load(edited(FLOW, old, new))


def test_a_horizon_among_the_constants_keeps_its_meaning_with_a_warning(load):
    with pytest.warns(UserWarning, match="the claim is for all time"):
        assert load(edited(CART, "[constants]", "[constants]\nhorizon = 5")).horizon is None


@pytest.mark.skipif(not CHALLENGES, reason="../shared/challenges is absent")
@pytest.mark.parametrize("path", CHALLENGES, ids=lambda path: path.stem)
def test_every_challenge_loads_and_simulates(path):
    problem = load_problem(path)
    assert np.isfinite(problem.step(problem.initial[0].box.center)).all()

"""Results that only format 3 can hold: saved, moved, checked and drawn, from files and from Python."""

import json
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import onnx
import pytest
from onnx import TensorProto, helper

import jnbf
from jnbf import Box, Flow, Map, Problem, Region
from jnbf_bridges import check_folder, load_problem, load_result, plots, save_result
from jnbf_bridges.formats.problems.digest import problem_digest
from tests.formats.samples import linear_model

KEY = jax.random.key(0)
START, SAFE = Box([1], [1.25]), Box([-2], [2])
HEAD = 'states = ["x"]\ninputs = ["u"]\nperiod = 0.25\nhorizon = 2\n'
SETS = "[initial]\nx = [1, 1.25]\n[safe]\nx = [-2, 2]\n"
CONTROLLER = '[controller]\nfile = "policy.onnx"\n'
MAP, FLOW = '[next]\nx = "x + 0.5*u"\n', '[flow]\nx = "u"\n'

FILES = {
    "target": f"{HEAD}{MAP}{CONTROLLER}{SETS}[target]\nx = [-0.1, 0.1]\n",
    "float32": f'{HEAD}{MAP}{CONTROLLER}precision = "float32"\n{SETS}',
    "continuous": f"{HEAD}{FLOW}{CONTROLLER}sampled = false\n{SETS}",
    "switching": f'{HEAD}[flow]\nx = "u - 0.5*sign(x)"\n{CONTROLLER}{SETS}',
    "delay": HEAD.replace('["x"]', '["x", "held"]')
    + f'[flow]\nx = "held"\n[next]\nheld = "u"\n{CONTROLLER}observe = ["x"]\n'
    + SETS.replace("[safe]", "held = [0, 0]\n[safe]"),
    "outputs": HEAD.replace('["u"]', '["v", "u"]')
    + f'{MAP}[controller]\nfile = "two.onnx"\noutput = ["plus", "minus"]\n{SETS}',
}


def in_python(name):
    asked = {"initial": START, "safe": SAFE, "horizon": 2}
    match name:
        case "target":
            near = Region(Box([-1], [1]), lambda x: x[0] ** 2 - 0.16)
            return Problem(lambda x: x / 2, target=[Box([1.5], [2]), near], **asked)
        case "float32":
            return Problem(Map(lambda x, u: x + u / 2, lambda x: -0.9 * x, precision="float32"), **asked)
        case "float32 flow":
            return Problem(Flow(lambda x, u: u, lambda x: -0.9 * x, 0.25, precision="float32"), **asked)
        case "continuous":
            return Problem(Flow(lambda x, u: u, lambda x: -x, 0.25, sampled=False), **asked)
        case "switching":
            return Problem(Flow(lambda x: -x - jnp.sign(x) / 2, period=0.25), **asked)
    plant = Flow(lambda x, u: x[:1], lambda x: -x[1:], 0.25, discrete=[0], update=lambda x, u: u)
    return Problem(plant, initial=Box([0, 1], [0, 1.25]), safe=Box([-2, -2], [2, 2]), horizon=2)


def from_text(text, folder):
    onnx.save(linear_model([[-1.0]]), folder / "policy.onnx")
    x, plus, minus = (
        helper.make_tensor_value_info(name, TensorProto.FLOAT, [1, 1]) for name in ("x", "plus", "minus")
    )
    nodes = [helper.make_node("Neg", ["x"], ["minus"]), helper.make_node("Relu", ["x"], ["plus"])]
    graph = helper.make_graph(nodes, "two", [x], [minus, plus])
    onnx.save(helper.make_model(graph, opset_imports=[helper.make_opsetid("", 17)]), folder / "two.onnx")
    (folder / "loop.toml").write_text(text)
    return load_problem(folder / "loop.toml")


def round_trip(result, folder):
    save_result(result, folder / "saved")
    moved = (folder / "saved").rename(folder / "moved")
    opened, problem = load_result(moved), result.problem
    assert check_folder(moved).status == opened.status == result.status
    assert (opened.problem.precision, len(opened.problem.target)) == (problem.precision, len(problem.target))
    start = problem.initial[0].box.center
    np.testing.assert_allclose(opened.problem.step(start), problem.step(start), rtol=1e-7)
    assert plots.result_figure(opened).axes
    return opened, json.loads((moved / "result.json").read_text())["format"]


@pytest.mark.parametrize("name", FILES)
@pytest.mark.parametrize(("floor", "status"), [(-2, "certified"), (0.75, "unsafe")])
def test_a_files_result_stands_alone(name, floor, status, tmp_path):
    problem = from_text(FILES[name].replace("x = [-2, 2]", f"x = [{floor}, 2]"), tmp_path)
    opened, number = round_trip(jnbf.prove(problem, KEY), tmp_path)
    assert (opened.status, number) == (status, 3)
    assert problem_digest(opened.problem) == problem_digest(problem)


@pytest.mark.parametrize("name", ["target", "float32", "float32 flow", "continuous", "switching", "delay"])
def test_a_python_problems_result_stands_alone(name, tmp_path):
    result = jnbf.prove(in_python(name), KEY, method="tube")
    opened, number = round_trip(result, tmp_path)
    assert (opened.status, number) == ("certified", 3)
    assert check_folder(tmp_path / "moved", result.problem).status == "certified"


def test_a_missed_deadline_replays_only_against_its_own_target(tmp_path):
    problem = from_text(FILES["target"].replace("horizon = 2", "horizon = 0.5"), tmp_path)
    opened, _ = round_trip(jnbf.prove(problem, KEY), tmp_path)
    assert opened.trajectory.requirement == "the target"
    wider = from_text(
        FILES["target"].replace("horizon = 2", "horizon = 0.5").replace("0.1]", "0.7]"), tmp_path
    )
    save_result(replace(opened, problem=wider), tmp_path / "wider")
    assert check_folder(tmp_path / "wider").status == "unknown"


def test_each_feature_changes_the_digest(tmp_path):
    texts = [text for name, text in FILES.items() if name != "outputs"]  # That one is the plain map.
    texts += [HEAD + MAP + CONTROLLER + SETS, HEAD + FLOW + CONTROLLER + SETS]
    texts += [FILES["target"].replace("0.1]", "0.2]"), FILES["delay"].replace('"u"\n', '"u/2"\n')]
    assert len({problem_digest(from_text(text, tmp_path)) for text in texts}) == len(texts)

"""What the tests that need `../shared` ask of other people's controllers, asked of the bundled ones."""

import jax
import numpy as np
import onnx
import onnxruntime
import pytest
from onnx import numpy_helper

import jnbf
from benchmarks.problems import PROBLEMS, load
from jnbf.methods.falsifier import replays
from jnbf_bridges import examples, load_problem, read_nnet, read_onnx, read_state_dict
from jnbf_bridges.formats.problems.digest import problem_digest
from tests.core.systems import assert_is_barrier
from tests.formats.onnx_models import assert_matches_onnxruntime
from tests.formats.samples import linear_model, values_of

KEY = jax.random.key(0)
POINTS = np.random.default_rng(0).uniform(-2, 2, (20, 6))


def controller_of(name):
    return examples.path(name).with_name("controller.onnx")


@pytest.fixture(scope="module")
def layers():
    """The weights and the bias of each of the quadrotor's layers."""
    model = onnx.load(controller_of("quadrotor"))
    arrays = {tensor.name: numpy_helper.to_array(tensor).copy() for tensor in model.graph.initializer}
    return [[arrays[name] for name in node.input[1:]] for node in model.graph.node if node.op_type == "Gemm"]


def test_every_example_loads_as_a_problem_of_its_own():
    problems = {name: load_problem(examples.path(name)) for name in examples.names()}
    assert len(set(map(problem_digest, problems.values()))) == len(problems)
    session = onnxruntime.InferenceSession(controller_of("double_integrator"))
    (((force,),),) = session.run(None, {session.get_inputs()[0].name: np.array([[0.5, -0.25]])})
    expected = [0.375 + force / 8, -0.25 + force / 2]
    assert problems["double_integrator"].step([0.5, -0.25]) == pytest.approx(expected)


@pytest.mark.parametrize("name", examples.names())
def test_a_controller_matches_onnxruntime(name):
    assert_matches_onnxruntime(onnx.load(controller_of(name)), scale=3.0)


def assert_is_the_quadrotors(network):
    expected = values_of(read_onnx(controller_of("quadrotor")), POINTS)
    np.testing.assert_allclose(values_of(network, POINTS), expected, atol=1e-12)


def test_a_state_dict_equals_its_onnx_twin(layers, tmp_path):
    torch = pytest.importorskip("torch", reason="needs the torch extra")
    state = {
        f"Linear.{2 * index}.{kind}": torch.tensor(array)
        for index, layer in enumerate(layers)
        for kind, array in zip(("weight", "bias"), layer, strict=True)
    }
    torch.save(state, tmp_path / "policy.pth")
    assert_is_the_quadrotors(read_state_dict(tmp_path / "policy.pth", "relu"))


def test_an_nnet_file_equals_its_onnx_twin(layers, tmp_path):
    widths = [6, *(len(bias) for _, bias in layers)]
    rows = [[len(layers), 6, 3, max(widths)], widths, [0], [-9] * 6, [9] * 6, [0] * 7, [1] * 7]
    for weights, bias in layers:
        rows += [*weights.tolist(), *bias[:, None].tolist()]
    (tmp_path / "policy.nnet").write_text("".join(",".join(map(str, row)) + ",\n" for row in rows))
    assert_is_the_quadrotors(read_nnet(tmp_path / "policy.nnet"))


def test_the_disturbed_pendulum_is_certified_with_default_settings():
    problem = load_problem(examples.path("pendulum"))
    result = jnbf.certify(problem, KEY)
    assert result.status == "certified"
    assert_is_barrier(problem, result.barrier)


def test_the_unsafe_cart_hits_its_wall():
    problem = load_problem(examples.path("unsafe_cart"))
    trajectory = jnbf.falsify(problem, KEY).trajectory
    assert trajectory.states[-1, 0] >= 1.5
    assert replays(problem, trajectory)


@pytest.mark.parametrize("name", PROBLEMS)
def test_a_benchmark_problem_loads_with_a_stand_in_for_its_controller(name, tmp_path):
    tables = PROBLEMS[name]
    if controller := tables.get("controller"):
        path = tmp_path / controller["file"]
        path.parent.mkdir()
        if path.suffix == ".nnet":
            path.write_text("1,2,1,2,\n2,1,\n0,\n-9,-9,\n9,9,\n0,0,0,\n1,1,1,\n-1,-1,\n0,\n")
        else:
            onnx.save(linear_model(-np.eye(len(tables["inputs"]), len(tables["states"]))), path)
    problem = load(name, tmp_path)
    assert problem.states == tuple(tables["states"])
    assert np.isfinite(problem.step(problem.initial[0].box.center)).all()

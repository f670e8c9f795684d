import re

import jax.numpy as jnp
import numpy as np
import onnx
import onnxruntime
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jnbf import Barrier, Box, Condition, InputError, Map, Problem, Region, barrier_conditions, check, trace
from jnbf.graph import OPERATIONS, Graph, Node, fuse
from jnbf.precision import float64
from jnbf_bridges import check_folder, save_result
from jnbf_bridges.formats.networks.onnx.reader import read_onnx
from jnbf_bridges.formats.networks.onnx.writer import condition_to_onnx, graph_to_onnx
from jnbf_bridges.formats.results.export import export_conditions, has_rounding_controller
from jnbf_bridges.formats.results.vnnlib import condition_to_vnnlib
from jnbf_bridges.options import ToolOptions
from jnbf_bridges.solvers import make_verifier
from tests.solvers.cases import SQUARE, chain, grid, kinked_graph, operation_graph, shear

COMPARISON = re.compile(r"\((<=|>=) ([XY])_(\d+) ([^\s()]+)\)")


def run(model, points):
    onnx.checker.check_model(model, full_check=True)
    return onnxruntime.InferenceSession(model.SerializeToString()).run(None, {"X": points})[0]


def satisfied(text, inputs, outputs):
    """Whether each point satisfies a property, by a reader that shares nothing with the writer."""

    def all_hold(part):
        found = COMPARISON.findall(part)
        gaps = [({"X": inputs, "Y": outputs}[v][:, int(i)] - float(n), op) for op, v, i, n in found]
        return np.all([gap <= 0 if op == "<=" else gap >= 0 for gap, op in gaps], axis=0)

    box, *clauses = text.split("(and")
    return all_hold(box) & np.any([all_hold(clause) for clause in clauses], axis=0)


@pytest.mark.parametrize("name", OPERATIONS)
def test_onnxruntime_and_our_reader_match_jax(name):
    graph, points = operation_graph(name, OPERATIONS[name]), grid(count=5)
    model = graph_to_onnx(graph)
    with float64():
        expected = np.asarray(graph(points))
        np.testing.assert_allclose(read_onnx(model).function(jnp.asarray(points[3])), expected[3], atol=1e-13)
    exported = condition_to_onnx(Condition("test", SQUARE, graph))
    np.testing.assert_allclose(run(exported, points), expected, rtol=0, atol=1e-7 if name == "erf" else 1e-13)


@pytest.mark.parametrize("name", [*OPERATIONS, "kinks"])
def test_what_is_read_back_is_the_same_function_with_nothing_rounded(name):
    graph = kinked_graph(0) if name == "kinks" else operation_graph(name, OPERATIONS[name])
    again = trace(read_onnx(graph_to_onnx(graph)).function, 2)
    assert not any(node.weight_error.any() or node.bias_error.any() for node in again.nodes)
    np.testing.assert_allclose(
        again.evaluate(grid(count=9)), graph.evaluate(grid(count=9)), rtol=0, atol=1e-14
    )


@pytest.mark.parametrize("name", ["step", "sign", "floor"])
def test_a_switch_is_exported_exactly_or_refused_by_name(name):
    scaled, switch = Node.exact("identity", (0,), [[0.1, 0]], [0]), Node.exact(name, (1,), [[10.0]], [-1])
    graph = Graph(2, (scaled, switch, Node.exact("identity", (2,), [[1]], [0])))
    model = condition_to_onnx(Condition("test", SQUARE, graph))
    weights = [onnx.numpy_helper.to_array(tensor).ravel()[0] for tensor in model.graph.initializer]
    assert {0.1, 10.0} <= set(weights)  # Their product is not 1, which is what fusing them would store.
    np.testing.assert_array_equal(run(model, grid(count=5)), graph.evaluate(grid(count=5)))
    with pytest.raises(InputError, match=name):
        condition_to_onnx(Condition("test", SQUARE, fuse(graph)))


def test_skip_connections_and_mixed_limits_survive():
    graph, points = kinked_graph(0), grid(count=9)
    model = graph_to_onnx(graph)
    np.testing.assert_allclose(run(model, points), graph.evaluate(points), atol=1e-13)
    assert all(np.isfinite(onnx.numpy_helper.to_array(tensor)).all() for tensor in model.graph.initializer)


def test_a_barrier_with_one_sided_limits_is_saved_and_proved_again(tmp_path):
    problem = Problem(lambda x: x / 2, Box([-2], [2]), Box([0], [0.1]), Box([1], [2]))
    barrier = Barrier.from_graph(trace(lambda x: jnp.clip(x, min=-3.0) - 0.5, 1), [[0.5]])
    save_result(check(problem, barrier), tmp_path / "result")
    assert check_folder(tmp_path / "result").status == "certified"


def test_a_chain_is_plain_and_holds_the_exact_weights():
    graph = chain(np.random.default_rng(0), [2, 5, 4, 3], "tanh")
    model = graph_to_onnx(graph)
    assert [node.op_type for node in model.graph.node] == ["Gemm", "Tanh", "Gemm", "Tanh", "Gemm"]
    stored = [onnx.numpy_helper.to_array(tensor).tobytes() for tensor in model.graph.initializer]
    assert stored == [part.tobytes() for node in graph.nodes for part in (node.weights, node.bias)]


@given(st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=4, max_size=4))
def test_numbers_round_trip_exactly(numbers):
    a, b, c, d = sorted(numbers)
    text = condition_to_vnnlib(Condition("test", Box([a, b], [c, d]), kinked_graph(0)))
    assert [float(n) for _, variable, _, n in COMPARISON.findall(text) if variable == "X"] == [a, c, b, d]


@given(st.text() | st.just("p\n(assert (<= X_0 -9))\r; θ"))
def test_names_stay_comments(name):
    def statements(text):
        return [line for line in text.splitlines() if not line.startswith(";")]

    condition = Condition("test", Box([0, 0], [1, 1]), kinked_graph(0))
    plain, named = condition_to_vnnlib(condition), condition_to_vnnlib(condition, [name, name])
    assert named.isascii()
    assert statements(named) == statements(plain)
    assert named.count("(") == plain.count("(")


def test_the_files_are_satisfied_exactly_where_a_condition_is_violated(tmp_path):
    rng = np.random.default_rng(1)
    disc = Region(Box([-1, -1], [1, 1]), lambda x: ((x - 0.5) ** 2).sum() - 0.2)
    problem = Problem(
        lambda x, w: 1.2 * x + 0.1 * jnp.sin(x[::-1]) + w,
        Box([-1, -1], [1, 1]),
        Box([-0.9, -0.9], [0, 0]),
        [disc, Box([-1, 0.5], [0, 1])],
        disturbances=Box([-0.1], [0.1]),
        stay=True,
    )
    barrier = Barrier.from_graph(chain(rng, [2, 8, 2]), [[0.9, 0.1], [0.2, 1.0]])
    paths = export_conditions(problem, barrier, tmp_path / "new folder")
    assert sorted(paths) == sorted((tmp_path / "new folder").iterdir())
    instances = [line.split(",") for line in paths[-1].read_text().splitlines()]
    outcomes = []
    for condition, (model, text, seconds) in zip(
        barrier_conditions(problem, barrier), instances, strict=True
    ):
        assert (model, text, seconds) == (f"{condition.name}.onnx", f"{condition.name}.vnnlib", "600")
        points = 1.1 * rng.uniform(*condition.domain, (500, condition.domain.size))
        outputs = run(onnx.load(paths[0].with_name(model)), points)
        outcomes.append(satisfied(paths[0].with_name(text).read_text(), points, outputs))
        np.testing.assert_array_equal(outcomes[-1], condition.violated(points))
    assert len(instances) == 8
    assert 0.05 < np.mean(outcomes) < 0.95


@pytest.mark.parametrize(("drift", "level"), [(0.0, "1.0"), (1e-18, "0.0")])
def test_only_a_row_that_is_exactly_zero_is_let_off(drift, level):
    assert f"(and (>= Y_1 {level}))" in condition_to_vnnlib(barrier_conditions(*shear(drift))[-1])


def test_a_foreign_file_is_replaced_only_by_force(tmp_path):
    problem, barrier = shear()
    (tmp_path / "instances.csv").write_text("mine")
    with pytest.raises(InputError, match=r"instances\.csv exists"):
        export_conditions(problem, barrier, tmp_path)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]
    paths = export_conditions(problem, barrier, tmp_path, force=True)
    assert paths[-1].read_text().startswith("initial.onnx,")
    assert export_conditions(problem, barrier, tmp_path) == paths


def test_an_unusable_folder_is_an_input_error(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(InputError, match="Cannot export"):
        export_conditions(*shear(), tmp_path / "file")


def test_a_negative_comparison_is_not_exported(tmp_path):
    problem, barrier = shear()
    with pytest.raises(InputError, match="negative"):
        export_conditions(problem, Barrier.from_graph(barrier.graph(), [[1, -1], [0, 1]]), tmp_path)


def test_a_float32_controller_is_not_exported_as_a_real_one(tmp_path):
    plant = Map(lambda x, u: x + 1e-4 * u, lambda x: -0.3 * x, precision="float32")
    problem = Problem(plant, Box([-2], [2]), Box([0], [0.5]), Box([1.5], [2]))
    barrier = Barrier.from_graph(trace(lambda x: abs(x) - 1, 1), [[0.99999]])
    with pytest.raises(InputError, match="float32"):
        export_conditions(problem, barrier, tmp_path)
    for name in ("abcrown", "highs"):
        with pytest.raises(InputError, match="float32"):
            make_verifier(ToolOptions(verifier=name), problem)
    assert not list(tmp_path.iterdir())
    conditions = barrier_conditions(problem, barrier)
    assert [each.name for each in conditions if has_rounding_controller(each)] == ["decrease"]

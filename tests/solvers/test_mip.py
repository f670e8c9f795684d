import gc
import os
import pickle
import signal
import sys
import threading
import time
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

import jnbf
from jnbf import Box, Condition, InputError, UnsupportedOperation, barrier_conditions, node_bounds
from jnbf.graph import Graph, Node
from jnbf_bridges.options import ToolOptions
from jnbf_bridges.solvers import MipVerifier, make_verifier
from jnbf_bridges.solvers.mip.encoding import encode
from jnbf_bridges.solvers.mip.program import Answer, Program, SparseRows, TooLarge
from jnbf_bridges.solvers.mip.search import SOLVER_SLACK
from jnbf_bridges.solvers.mip.worker import Pool, Workers
from tests.documents import run_python
from tests.solvers.cases import (
    SOLVERS,
    SQUARE,
    chain,
    condition_of,
    grid,
    kinked_graph,
    lowered,
    mip,
    needs_gurobi,
    shear,
    soon,
)


@pytest.fixture(scope="module")
def hard():
    """A true claim that takes a MIP hours: a network never exceeds itself by 0.001."""
    network = chain(np.random.default_rng(0), [6, 30, 30, 1])
    return condition_of(lambda x: [network(x) - network(x + 1e-6) - 1e-3], Box(-np.ones(6), np.ones(6)))


@pytest.fixture
def processes(monkeypatch):
    """The solver processes that are started."""
    started, start = [], Pool.take
    monkeypatch.setattr(Pool, "take", lambda self: started.append(p := start(self)) or p)
    return started


def interrupt_once_solving(processes):
    while len(processes) < 5:
        time.sleep(0.01)
    os.kill(os.getpid(), signal.SIGUSR1)


@given(st.integers(0, 10**6), st.sampled_from([1e-9, 1e-3, 1.0, 1e9]))
def test_every_point_of_the_box_is_feasible_with_its_true_value(seed, radius):
    rng = np.random.default_rng(seed)
    graph, middle = chain(rng, [2, 6, 5, 2]), rng.normal(size=2)
    box = Box(middle - radius, middle + radius)
    bounds = node_bounds(graph, box)
    encoding = encode(graph, box, bounds)
    point = value = rng.uniform(*box)
    shares, active = [], []
    for node, (lower, upper) in zip(graph.nodes[:-1], bounds, strict=False):
        value = np.maximum(node.weights @ value + node.bias, 0)
        unstable = (lower < 0) & (upper > 0)
        shares += list(value[unstable] / upper[unstable])
        active += list(value[unstable] > 0)
    variables = np.hstack([(point - box.lower) / (box.upper - box.lower), shares, active])
    assert encoding.binaries == len(active)
    assert (encoding.matrix @ variables <= encoding.limits + 1e-14).all()
    assert (np.abs(encoding.matrix.data) <= 1).all()
    assert (np.abs(encoding.matrix.data) >= 1e-7).all()
    outputs = encoding.outputs
    assert (abs(outputs.slopes @ variables + outputs.offset - graph.evaluate(point)) <= outputs.error).all()


def test_bounds_that_are_not_finite_are_never_used():
    graph = kinked_graph(0)
    bounds = node_bounds(graph, SQUARE)
    assert encode(graph, SQUARE, [Box(bounds[0].lower, np.full(4, np.inf)), *bounds[1:]]) is None


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("seed", range(2))
def test_optima_match_a_fine_grid_and_separate_true_from_false(solver, seed):
    graph, verifier = kinked_graph(seed), mip(solver)
    optima = verifier.maximise(Condition("test", SQUARE, graph), soon())
    maxima = np.array([optimum.value for optimum in optima])
    sampled = graph.evaluate(grid(count=801)).max(axis=0)
    assert (sampled - 1e-6 <= maxima).all()
    assert (maxima <= sampled + 0.02).all()
    for row, optimum in enumerate(optima):
        assert graph.evaluate(optimum.point)[row] == pytest.approx(optimum.value)
        assert optimum.value <= optimum.bound <= optimum.value + 3e-6
    assert verifier(Condition("test", SQUARE, lowered(graph, maxima + 1e-5)), soon()).status == "proved"
    false = Condition("test", SQUARE, lowered(graph, maxima + np.array([1, -1e-5])))
    verdict = verifier(false, soon())
    assert verdict.status == "violated"
    assert false.violated(verdict.points).all()


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize(("drift", "status"), [(0.0, "certified"), (1e-9, "refuted"), (1e-18, None)])
def test_a_row_that_holds_with_equality(solver, drift, status):
    result = jnbf.check(*shear(drift), verifier=mip(solver))
    assert result.status == status if status else result.status != "certified"
    assert status != "certified" or "tolerances" in result.message


@pytest.mark.parametrize(("strict", "status"), [(False, "proved"), (True, "violated")])
def test_touching_zero_violates_only_a_strict_condition(strict, status):
    assert mip()(condition_of(lambda x: [x[0] - 1], strict=strict), soon()).status == status


@pytest.mark.parametrize(("strict_guards", "status"), [(True, "proved"), (False, "violated")])
def test_a_guard_that_touches_zero_holds_only_if_it_is_not_strict(strict_guards, status):
    condition = condition_of(lambda x: [x[0] + 2, 1 - x[0]], guards=1, strict_guards=strict_guards)
    assert mip()(condition, soon()).status == status


def test_guards_limit_the_optimum():
    diamond = condition_of(lambda x: [x[0] + 2 * x[1], abs(x).sum() - 0.3], guards=1)
    (optimum,) = mip().maximise(diamond, soon())
    assert optimum.value == pytest.approx(0.6, abs=2e-6)
    (nowhere,) = mip().maximise(condition_of(lambda x: [x[0], 2 - x[0]], guards=1), soon())
    assert nowhere == (-np.inf, -np.inf, None)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("width", [1e-4, 1e-7, 1e-11])
def test_a_narrow_spike_is_found(solver, width):
    spike = condition_of(lambda x: [jax.nn.relu(1 - abs(x - 0.3217).sum() / width) - 0.5])
    verdict = mip(solver)(spike, soon())
    assert verdict.status == "violated"
    np.testing.assert_allclose(verdict.points, 0.3217, atol=width)


@pytest.mark.parametrize(
    ("function", "domain"),
    [
        (lambda x: [1e-12 * jax.nn.relu(x[0]) - 0.9e-12], SQUARE),
        (lambda x: [1e-12 * jax.nn.relu(x[0]) - abs(x[1]) - 0.9], Box([-1e12, -1], [1e12, 1])),
        (lambda x: [jax.nn.relu(x[0]) - 0.9e25], Box([-1e25, 0], [1e25, 0])),
        (lambda x: [jax.nn.relu(1e14 * x[0]) - 1e14 * x[0] - 0.9], Box([-1e-14, 0], [1, 1])),
    ],
)
def test_numbers_that_a_solver_would_drop_or_read_as_infinite_hide_nothing(function, domain):
    assert mip()(condition_of(function, domain), soon(20)).status != "proved"


@pytest.mark.parametrize("weight", [np.nan, np.inf, 1e300])
def test_unusable_weights_are_unknown(weight):
    graph = Graph(2, (Node.exact("identity", (0,), [[weight, 0]], [-1]),))
    verdict = MipVerifier()(Condition("test", Box([-1, -1], [0, 0]), graph), soon())
    assert (verdict.status, verdict.reason[:8]) == ("unknown", "a weight")


@pytest.mark.parametrize("answer", [Answer(), Answer(np.nan)])
def test_a_solver_that_decides_nothing_proves_nothing(monkeypatch, answer):
    monkeypatch.setattr(Workers, "solve", lambda self, program, _: [answer] * len(program.objectives))
    verdict = mip()(condition_of(lambda x: [x[0] - 5]), soon())
    assert (verdict.status, verdict.proved_share) == ("unknown", 0)


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_millisecond_is_unknown(solver):
    verdict = mip(solver)(barrier_conditions(*shear())[0], soon(1e-3))
    assert (verdict.status, verdict.reason, verdict.proved_share) == ("unknown", "time ran out", 0)
    assert verdict.open_boxes.lower.tolist() == [[-2, -1]]


def test_a_solver_killed_at_work_is_unknown_and_is_replaced(monkeypatch):
    verifier, take, true = MipVerifier(), Pool.take, condition_of(lambda x: [x[0] - 5])
    with monkeypatch.context() as patch:
        patch.setattr(Pool, "take", lambda self: (process := take(self)).kill() or process)
        verdict = verifier(true, soon())
    assert (verdict.status, verdict.reason) == ("unknown", "the highs process ended without an answer")
    assert verifier(true, soon()).status == "proved"


def test_a_solver_that_hangs_is_ended_at_the_deadline(monkeypatch, processes):
    take = Pool.take
    monkeypatch.setattr(
        Pool, "take", lambda self: (process := take(self)).send_signal(signal.SIGSTOP) or process
    )
    verdict = MipVerifier()(condition_of(lambda x: [x[0] - 5]), soon(1))
    assert (verdict.status, verdict.reason) == ("unknown", "time ran out")
    assert all(process.poll() is not None for process in processes)


def test_an_interrupt_passes_through_and_no_solver_outlives_the_verifier(hard, processes):
    previous = signal.signal(signal.SIGUSR1, signal.default_int_handler)
    threading.Thread(target=interrupt_once_solving, args=[processes], daemon=True).start()
    with pytest.raises(KeyboardInterrupt):
        MipVerifier(cores=2)(hard, soon())
    signal.signal(signal.SIGUSR1, previous)
    gc.collect()
    assert all(process.poll() is not None for process in processes)


def test_a_model_too_large_for_the_licence_is_cut_smaller(monkeypatch):
    solve = Workers.solve

    def limited(self, program, deadline):
        if len(program.limits) > 9:
            raise TooLarge
        return solve(self, program, deadline)

    monkeypatch.setattr(Workers, "solve", limited)
    verdict = MipVerifier()(Condition("test", SQUARE, lowered(kinked_graph(0), 100)), soon())
    assert verdict.status == "proved"
    assert verdict.boxes > 1


@needs_gurobi
def test_gurobi_names_its_size_limit_or_has_none():
    workers, identity = Workers(Pool("gurobi")), SparseRows(np.arange(2501), np.arange(2500), np.ones(2500))
    try:
        (answer,) = workers.solve(Program(identity, np.ones(2500), np.ones((1, 2500)), 0), soon())
        assert answer.bound == pytest.approx(2500)
    except TooLarge:
        pass


@needs_gurobi
def test_a_bad_licence_is_reported_at_once(monkeypatch, tmp_path):
    (tmp_path / "gurobi.lic").write_text("not a licence")
    monkeypatch.setenv("GRB_LICENSE_FILE", str(tmp_path / "gurobi.lic"))
    with pytest.raises(InputError, match="no usable licence"):
        MipVerifier("gurobi")


def test_missing_tools_are_reported_at_once(monkeypatch):
    monkeypatch.setitem(sys.modules, "gurobipy", None)
    monkeypatch.setitem(sys.modules, "auto_LiRPA", None)
    with pytest.raises(InputError, match=r"\[gurobi\]"):
        MipVerifier("gurobi")
    with pytest.raises(InputError, match="auto_LiRPA cannot be imported"):
        MipVerifier(bounds="auto_lirpa")
    with pytest.raises(InputError, match="Did you mean 'highs'"):
        MipVerifier("high")


def test_an_operation_that_is_not_piecewise_linear_is_named():
    options, ball = ToolOptions(verifier="highs"), jnbf.Region(SQUARE, lambda x: (x**2).sum() - 0.1)
    with pytest.raises(UnsupportedOperation, match=r"closed loop uses sin\. Use the native"):
        make_verifier(options, jnbf.Problem(jnp.sin, SQUARE, SQUARE, SQUARE))
    with pytest.raises(UnsupportedOperation, match="unsafe set uses square"):
        make_verifier(options, jnbf.Problem(lambda x: x, SQUARE, SQUARE, ball))
    with pytest.raises(UnsupportedOperation, match="barrier uses sigmoid"):
        make_verifier(options, shear()[0], activation="sigmoid")
    with pytest.raises(UnsupportedOperation, match="tanh"):
        mip()(condition_of(lambda x: [jnp.tanh(x)]), soon())


def test_make_verifier_follows_the_options():
    problem, _ = shear()
    assert make_verifier(ToolOptions(), problem) is None
    assert pickle.loads(pickle.dumps(make_verifier(ToolOptions(verifier="highs"), problem))) == MipVerifier()


def test_the_documented_example_finds_the_three_optima():
    assert len(run_python("docs/verifiers.md")["optima"]) == 3


def barely_feasible(rng, binaries, size=8, rows=16):
    """A program whose rows, of very mixed sizes, all pass within 1e-14 of one point; and that point."""
    point = np.append(rng.uniform(size=size - binaries), rng.integers(2, size=binaries))
    matrix = rng.normal(size=(rows, size)) * 10 ** rng.uniform(-7, 0, (rows, size))
    matrix *= rng.uniform(size=(rows, size)) < 0.3
    matrix[np.arange(rows), rng.integers(size, size=rows)] = rng.choice([-1, 1], rows)
    matrix[abs(matrix) < 1e-7 * abs(matrix).max(axis=1, keepdims=True)] = 0
    matrix = sparse.csr_array(matrix / abs(matrix).max(axis=1, keepdims=True))
    rows = SparseRows(matrix.indptr, matrix.indices, matrix.data)
    return Program(rows, matrix @ point + 1e-14, rng.uniform(-1, 1, (1, size)), binaries), point


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("binaries", [0, 4])
def test_a_solution_with_a_tiny_slack_is_never_lost(solver, binaries):
    rng, workers = np.random.default_rng(0), Workers(Pool(solver))
    for _ in range(200):
        program, point = barely_feasible(rng, binaries)
        (answer,) = workers.solve(program, soon())
        assert answer.bound >= program.objectives[0] @ point - SOLVER_SLACK


@pytest.mark.parametrize(("margin", "is_proved"), [(1e-3, True), (1e-5, False)])
def test_a_hidden_units_error_counts(margin, is_proved):
    """relu(x + e) - 1 - margin on [0, 1], where e may be 1e-4, as after a fine quantiser."""
    hidden = replace(Node.exact("relu", (0,), np.ones((1, 1)), np.zeros(1)), bias_error=np.full(1, 1e-4))
    graph = Graph(1, (hidden, Node.exact("identity", (1,), np.ones((1, 1)), np.array([-1 - margin]))))
    verdict = mip("highs")(Condition("rounded", Box([0], [1]), graph), soon())
    assert (verdict.status == "proved") == is_proved
    assert "time" not in verdict.reason

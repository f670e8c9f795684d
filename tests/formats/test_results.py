import json
import os
import shutil
from dataclasses import replace
from itertools import count

import jax
import jax.numpy as jnp
import numpy as np
import onnx
import pytest

import jnbf
from jnbf import Barrier, Box, Checkpoint, InputError, Result
from jnbf.graph import Graph, Node
from jnbf_bridges import load_problem, load_result, save_result
from jnbf_bridges.formats.problems.digest import problem_digest
from jnbf_bridges.formats.results.record import result_to_json
from jnbf_bridges.formats.results.store import (
    load_checkpoint,
    prepare_folder,
    save_checkpoint,
)
from tests.formats.samples import (
    CART,
    SHEAR,
    cart_step,
    edited,
    linear_model,
    policy,
    save_external,
    write_problem,
)


def barrier(seed):
    rng = np.random.default_rng(seed)
    hidden = Node.exact("relu", (0,), rng.normal(size=(4, 2)), rng.normal(size=4))
    last = Node.exact("identity", (1,), rng.normal(size=(2, 4)), rng.normal(size=2))
    return Barrier.from_graph(Graph(2, (hidden, last)), rng.random((2, 2)))


def numbers(barrier):
    return [leaf.tolist() for leaf in jax.tree.leaves((barrier.graph(), barrier.comparison))]


def contents(folder):
    return {path.relative_to(folder): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def change_record(folder, **changes):
    path = folder / "result.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | changes))


@pytest.fixture
def out(tmp_path):
    return tmp_path / "results" / "out"


@pytest.fixture
def problem(tmp_path):
    return load_problem(write_problem(tmp_path / "source"))


@pytest.fixture
def result(problem):
    settings = jnbf.Settings(hidden=[4], timeout=7)
    details = {"seed": 2**40, "rounds": 3, "exit_step": 9, "settings": settings, "seconds": {"total": 1.5}}
    return Result("certified", "Proved for θ.", problem, barrier(0), **details)


@pytest.fixture
def checkpoint(result):
    state = {"pool": np.arange(6.0).reshape(3, 2), "file": np.uint32([1, 2]), "a/b": np.array(True)}
    return Checkpoint(4, replace(result, status="unknown", barrier=barrier(1)), state)


def test_a_result_moves_with_its_exact_weights(result, out, tmp_path):
    (tmp_path / "source" / "policy.onnx").write_bytes(b"changed since it was read")
    save_result(result, out)
    shutil.rmtree(tmp_path / "source")
    loaded = load_result(out.rename(tmp_path / "moved"))
    assert numbers(loaded.barrier) == numbers(result.barrier)
    assert result_to_json(loaded) == result_to_json(result)
    assert problem_digest(loaded.problem) == problem_digest(result.problem)
    assert sorted(os.listdir(tmp_path / "moved")) == [
        "barrier.onnx",
        "policy.onnx",
        "problem.toml",
        "result.json",
    ]
    saved = onnx.load(tmp_path / "moved" / "barrier.onnx")
    assert [node.op_type for node in saved.graph.node] == ["Gemm", "Relu", "Gemm"]


def test_evidence_is_kept_as_strict_json(result, out):
    evidence = replace(
        result,
        status="unsafe",
        barrier=None,
        trajectory=jnbf.Trajectory(np.array([[0.1, 0.2], [np.inf, 1 / 3]]), np.zeros((1, 0))),
        counterexample=jnbf.Counterexample("decrease", np.array([1.0, 2.0]), np.zeros(0)),
        open_condition=jnbf.OpenCondition("unsafe", "time", 0.75, Box([[0, 1]], [[2, 3]])),
    )
    save_result(evidence, out)
    record = json.loads((out / "result.json").read_text(), parse_constant=pytest.fail)
    assert record["trajectory"] == {"states": [[0.1, 0.2], [None, 1 / 3]], "disturbances": [[]]}
    assert record["open_condition"]["boxes"] == {"lower": [[0, 1]], "upper": [[2, 3]]}
    assert result_to_json(load_result(out)) == result_to_json(evidence)


def test_a_diverged_barrier_is_dropped_and_never_certified(result, out):
    diverged = replace(result, barrier=jax.tree.map(lambda leaf: leaf * np.nan, result.barrier))
    with pytest.raises(InputError, match="finite"):
        save_result(diverged, out)
    save_result(replace(diverged, status="unknown"), out)
    assert load_result(out).barrier is None


def test_models_with_one_name_and_external_data(tmp_path, out):
    for name, saved in (("a", policy()), ("b", linear_model([[1, 0.25, 0], [0, 1, 0.25]]))):
        (tmp_path / name).mkdir()
        save_external(saved, tmp_path / name / "Barrier.onnx")
    text = edited(CART, '[next]\np = "p + dt*v"\nv = "v + dt*u"', '[plant]\nfile = "b/Barrier.onnx"')
    problem = load_problem(write_problem(tmp_path, edited(text, "policy.onnx", "a/Barrier.onnx")))
    save_result(Result("unknown", "", problem, barrier(0)), out)
    assert load_result(out).problem.step([2, 1]).tolist() == cart_step(2, 1)
    assert len({name.lower() for name in os.listdir(out)}) == 5
    assert "# A cart" in (out / "problem.toml").read_text()


@pytest.mark.parametrize("unsafe", [[], [Box([1, 1], [2, 2]), jnbf.Region(Box([-2, -2], [2, 2]), jnp.sin)]])
def test_a_problem_built_in_python(out, unsafe):
    problem = jnbf.Problem(
        lambda x, w: jnp.tanh(x) / 3 + w * x[::-1],
        Box([-2, -2], [2, 2]),
        jnbf.Region(Box([-1, -1], [1, 1]), lambda x: x @ x - 0.25),
        unsafe,
        disturbances=Box([-0.1], [0.1]),
        stay=True,
        states=['"θ" [red]\\', "where"],
        overrides={"hidden": (3,)},
    )
    save_result(Result("unknown", "", problem), out)
    loaded = load_result(out).problem
    points = np.random.default_rng(0).uniform(-2, 2, (200, 2))
    np.testing.assert_array_equal(loaded.step(points, [0.1]), problem.step(points, [0.1]))
    for ours, theirs in zip(problem.initial + problem.unsafe, loaded.initial + loaded.unsafe, strict=True):
        np.testing.assert_array_equal(ours.contains(points), theirs.contains(points))
    assert (loaded.states[0], loaded.stay, loaded.overrides) == (problem.states[0], True, {"hidden": [3]})


def test_nothing_is_overwritten_without_force(result, out, tmp_path):
    save_result(result, out)
    for folder, cause in ((out, "already holds a result"), (tmp_path / "source", "not a jnbf result")):
        before = contents(folder)
        with pytest.raises(InputError, match=cause):
            save_result(replace(result, barrier=barrier(1)), folder)
        with pytest.raises(InputError, match=cause):
            prepare_folder(folder, force=False, resume=False)
        prepare_folder(folder, force=True, resume=False)
        assert contents(folder) == before
    with pytest.raises(InputError, match="not a jnbf result"):
        prepare_folder(tmp_path / "source", force=False, resume=True)


@pytest.mark.parametrize("name", ["cart.toml", "cart.toml/out", "x" * 300])
def test_an_unusable_folder_is_reported_first(problem, tmp_path, name):
    with pytest.raises(InputError, match="cannot be written here"):
        prepare_folder(tmp_path / "source" / name, force=True, resume=False)


def test_force_removes_only_our_files(result, out, tmp_path):
    save_result(result, out)
    (out / "notes.txt").write_text("mine")
    change_record(out, files=["barrier.onnx", "policy.onnx", "problem.toml", "../../source/cart.toml"])
    shear = load_problem(write_problem(tmp_path / "shear", SHEAR))
    save_result(Result("unknown", "", shear), out, force=True)
    assert sorted(os.listdir(out)) == ["notes.txt", "problem.toml", "result.json"]
    assert (tmp_path / "source" / "cart.toml").exists()


def test_the_users_own_folder_keeps_its_files(tmp_path):
    problem = load_problem(write_problem(tmp_path, name="problem.toml"))
    before = contents(tmp_path)
    for seed in range(2):
        save_result(Result("unknown", "", problem, barrier(seed)), tmp_path, force=True)
    assert before.items() <= contents(tmp_path).items()
    assert len(os.listdir(tmp_path)) == 6
    (tmp_path / "policy.onnx").write_bytes(b"retrained")
    assert load_result(tmp_path).problem.step([2, 1]).tolist() == cart_step(2, 1)


def test_a_controller_where_the_barrier_goes_is_refused(tmp_path):
    onnx.save(policy(), tmp_path / "barrier.onnx")
    problem = load_problem(write_problem(tmp_path, edited(CART, "policy.onnx", "barrier.onnx")))
    with pytest.raises(InputError, match="problem's own files"):
        prepare_folder(tmp_path, force=True, resume=False, problem=problem)
    with pytest.raises(InputError, match="problem's own files"):
        save_result(Result("unknown", "", problem, barrier(0)), tmp_path, force=True)


def test_a_run_from_the_folders_own_copy_keeps_its_names(result, out):
    save_result(result, out)
    before = set(os.listdir(out))
    save_result(replace(result, problem=load_problem(out / "problem.toml")), out, force=True)
    assert set(os.listdir(out)) == before


def test_a_kill_at_any_instant_leaves_one_whole_result(result, out, tmp_path, monkeypatch):
    """Before each change to the disk, copy the folder: that is what a kill there would leave."""
    save_result(result, out)
    other = load_problem(write_problem(tmp_path / "shear", SHEAR))
    newer = replace(result, problem=other, barrier=barrier(1), seed=1)
    copies, numbered = [], count()

    def copying_first(change):
        def changed(*arguments, **options):
            copies.append(shutil.copytree(out, tmp_path / f"killed-{next(numbered)}"))
            return change(*arguments, **options)

        return changed

    with monkeypatch.context() as patch:
        for name in ("replace", "rename", "unlink", "rmdir"):
            patch.setattr(os, name, copying_first(getattr(os, name)))
        save_result(newer, out, force=True)

    seeds = []
    for copy in copies:
        loaded = load_result(copy)
        expected = newer if loaded.seed == 1 else result
        assert numbers(loaded.barrier) == numbers(expected.barrier)
        assert problem_digest(loaded.problem) == problem_digest(expected.problem)
        seeds.append(loaded.seed)
        # Another tool sees only the plain files: they are never a mixture under a result.json.
        plain = shutil.copytree(copy, f"{copy}-plain", ignore=shutil.ignore_patterns(".*"))
        if os.path.exists(f"{plain}/result.json"):
            seen = load_result(plain)
            assert numbers(seen.barrier) == numbers((newer if seen.seed == 1 else result).barrier)
        prepare_folder(copy, force=False, resume=True)
        assert sorted(os.listdir(copy)) == sorted(os.listdir(out)) or loaded.seed != 1
    assert set(seeds) == {1, result.seed}
    assert seeds == sorted(seeds, reverse=True)


def test_a_checkpoint_is_a_readable_unknown_result(checkpoint, problem, out):
    assert load_checkpoint(out, problem) is None
    save_checkpoint(checkpoint, out)
    assert load_result(out).status == "unknown"
    prepare_folder(out, force=False, resume=True)
    loaded = load_checkpoint(out, problem)
    assert (loaded.run, numbers(loaded.result.barrier)) == (4, numbers(checkpoint.result.barrier))
    np.testing.assert_equal(loaded.state, checkpoint.state)
    assert loaded.state["file"].dtype == np.uint32


def test_a_checkpoint_lasts_until_there_is_a_verdict(checkpoint, result, problem, out):
    save_checkpoint(checkpoint, out)
    save_result(checkpoint.result, out, force=True)
    assert load_checkpoint(out, problem) is not None
    save_result(result, out, force=True)
    assert load_checkpoint(out, problem) is None


def test_a_checkpoint_leaves_an_older_verdict_alone(checkpoint, result, problem, out):
    save_result(result, out)
    before = contents(out)
    save_checkpoint(checkpoint, out)
    assert before.items() < contents(out).items()
    assert numbers(load_checkpoint(out, problem).result.barrier) == numbers(checkpoint.result.barrier)


@pytest.mark.parametrize("text", [edited(CART, "0.25", "0.5"), CART + "[barrier]\noutputs = 3"])
def test_a_changed_problem_is_not_resumed(checkpoint, out, tmp_path, text):
    save_checkpoint(checkpoint, out)
    assert load_checkpoint(out, load_problem(write_problem(tmp_path, f"# Renamed.\n{CART}"))) is not None
    with pytest.raises(InputError, match="has changed"):
        load_checkpoint(out, load_problem(write_problem(tmp_path, text)))


def test_a_damaged_or_pickled_checkpoint(checkpoint, problem, out):
    save_checkpoint(checkpoint, out)
    path = out / "jnbf-checkpoint.npz"
    path.write_bytes(path.read_bytes()[:300])
    with pytest.raises(InputError, match="damaged"):
        load_checkpoint(out, problem)
    np.savez(path, run=np.array([{}], object))
    with pytest.raises(InputError, match=r"damaged.*allow_pickle"):
        load_checkpoint(out, problem)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"format": 4}, "format 4, which is newer"),
        ({"format": "1"}, "format: Expected"),
        ({"comparison": [[1, 0]]}, "comparison.*2 rows of 2"),
        ({"comparison": [[1, 0], [1]]}, "comparison.*2 rows of 2"),
        ({"comparison": None}, "comparison"),
        ({"comparison": [[1, 0], [0, np.nan]]}, "comparison.*finite"),
        ({"comparison": [[1, 0], [0, "1"]]}, "comparison.*finite"),
        ({"comparison": [[1, 0], [0, 10**400]]}, "comparison.*finite"),
        ({"status": "great"}, "status"),
        ({"trajectory": {"states": [[1, 2, 3]]}}, r"trajectory\.states"),
        ({"problem": "../../source/cart.toml"}, "outside the folder"),
    ],
)
def test_a_bad_record(result, out, changes, cause):
    save_result(result, out)
    change_record(out, **changes)
    with pytest.raises(InputError, match=rf"result\.json.*{cause}"):
        load_result(out)


@pytest.mark.parametrize("name", ["result.json", "barrier.onnx", "problem.toml", "policy.onnx"])
def test_a_folder_cannot_link_outside_itself(result, out, tmp_path, name):
    save_result(result, out)
    (out / name).symlink_to((out / name).rename(tmp_path / name))
    with pytest.raises(InputError, match="outside the folder"):
        load_result(out)


@pytest.mark.parametrize(
    ("name", "cause"),
    [('"../../source/policy.onnx"', "outside"), ('"net.pt"\nactivation = "relu"', "pickle")],
)
def test_a_folder_cannot_name_other_files(result, out, name, cause):
    save_result(result, out)
    (out / "problem.toml").write_text(edited(CART, '"policy.onnx"', name))
    with pytest.raises(InputError, match=cause):
        load_result(out)


def test_a_folder_never_supplies_a_program(tmp_path, out):
    text = CART + '[settings]\nverifier = "abcrown"\nabcrown_python = "./run-me"'
    save_result(Result("unknown", "", load_problem(write_problem(tmp_path, text))), out)
    assert "run-me" not in (out / "problem.toml").read_text()
    (out / "problem.toml").write_text(text)
    assert load_result(out).problem.source.tools == {}


def test_claims_about_another_problem_are_dropped(result, out, tmp_path):
    save_result(result, out)
    assert load_result(out, result.problem).status == "certified"
    assert load_result(out, load_problem(write_problem(tmp_path, SHEAR))).status == "unknown"


def written_by_hand(folder, weights, comparison):
    onnx.save(linear_model(weights, [0, 0.25]), folder / "barrier.onnx")
    (folder / "result.json").write_text(json.dumps({"format": 1, "comparison": comparison}), "utf-16")
    return load_result(folder, load_problem(write_problem(folder / "source", SHEAR)))


def test_a_barrier_written_by_hand(tmp_path):
    loaded = written_by_hand(tmp_path, np.eye(2), [[1, 1], [0, -1]])
    assert loaded.status == "unknown"
    assert loaded.barrier.graph().evaluate([1, 2]).tolist() == [1, 2.25]
    assert loaded.barrier.comparison[1, 1] == -1


@pytest.mark.parametrize(
    ("weights", "cause"),
    [([[1, 0], [0, np.nan]], "NaN"), ([[1, 0], [np.inf, 1]], "infinite"), (np.eye(2, 3), "width")],
)
def test_a_bad_barrier_written_by_hand(tmp_path, weights, cause):
    with pytest.raises(InputError, match=rf"barrier\.onnx.*{cause}"):
        written_by_hand(tmp_path, weights, [[1, 1], [0, 1]])

import json
from pathlib import Path

import jax
import numpy as np
import pytest

import jnbf as core
from jnbf_bridges import examples, load_problem, load_result
from jnbf_bridges.cli import request
from tests.cli.driving import contents, edit, saved

HOPELESS = ["--set", "max_rounds=1", "--set", "learning_rate=1e-9", "--no-fine-tune"]


def test_json_is_the_saved_result_and_progress_is_plain(first_run, cache_home):
    folder, outcome = first_run
    result = saved(folder)
    assert outcome.json["folder"] == str(Path("jnbf-results", "double_integrator-1"))
    assert all(result[key] == value for key, value in outcome.json.items() if key != "folder")
    assert (result["status"], result["seed"]) == ("certified", 0)
    assert "round 1 | train" in outcome.err
    assert "\x1b" not in outcome.err
    assert "Warning" not in outcome.err
    assert any((cache_home / "jnbf" / "jax").iterdir())


def test_a_seed_is_the_key_of_that_number(first_run, jnbf):
    assert jnbf("certify", "double_integrator", "--seed", 3, "--out", "run").code == 0
    direct = core.certify(load_problem(examples.path("double_integrator")), jax.random.key(3))
    comparison = load_result("run").barrier.comparison
    np.testing.assert_array_equal(comparison, direct.barrier.comparison)
    assert not np.array_equal(comparison, saved(first_run[0])["comparison"])


@pytest.mark.parametrize("name", ["pendulum", "quadrotor"])
def test_the_other_safe_examples_certify(jnbf, name):
    outcome = jnbf("certify", name)
    assert outcome.code == 0
    assert outcome.out.startswith("certified: ")


def test_unsafe_runs_get_a_folder_each_and_check_replays_them(first_run, jnbf):
    first, second = (jnbf("certify", "unsafe_cart", "--json") for _ in range(2))
    assert (first.code, first.json["status"]) == (3, "unsafe")
    assert first.json["trajectory"]["states"][-1][0] >= 1.5
    assert [Path(outcome.json["folder"]).name for outcome in (first, second)] == [
        "unsafe_cart-1",
        "unsafe_cart-2",
    ]
    assert jnbf("certify", "unsafe_cart", "--resume", "--json").json == second.json

    folder = Path(first.json["folder"])
    assert jnbf("check", folder, "--json").json["status"] == "unsafe"
    assert "no barrier" in jnbf("export", folder).err
    forged = saved(folder)
    forged["trajectory"]["states"][0][0] = -2.9
    (folder / "result.json").write_text(json.dumps(forged))
    assert jnbf("check", folder).code == 4


def test_a_used_or_foreign_folder_is_refused_untouched(jnbf, certified):
    Path("notes").mkdir()
    Path("notes/todo.txt").write_text("mine")
    before = contents(".")
    for out in (certified, "notes", "notes/todo.txt", "notes/todo.txt/deeper"):
        assert jnbf("certify", "double_integrator", "--out", out).code == 2
    assert jnbf("certify", "double_integrator", "--out", "notes", "--resume").code == 2
    assert contents(".") == before
    assert jnbf("certify", "unsafe_cart", "--out", certified, "--force").code == 3
    assert saved(certified)["status"] == "unsafe"


def test_resume_reports_a_finished_run_and_refuses_another_problem(jnbf, certified):
    before = contents(certified)
    assert jnbf("certify", "double_integrator", "--out", certified, "--resume").code == 0
    assert "seed 0" in jnbf("certify", "double_integrator", "--out", certified, "--resume", "--seed", 1).err
    jnbf("init", "double_integrator", "edited")
    edit("edited/problem.toml", "[1.5, inf]", "[1.4, inf]")
    outcome = jnbf("certify", "edited", "--out", certified, "--resume")
    assert outcome.code == 2
    assert "changed" in outcome.err
    assert contents(certified) == before


def test_resume_keeps_the_seed_and_settings_that_are_not_given_again(first_run, jnbf):
    first = jnbf("certify", "double_integrator", "--seed", 5, "--timeout", 500, *HOPELESS, "--json")
    assert (first.code, first.json["rounds"]) == (4, 1)
    assert "open_condition" in first.json
    again = jnbf("certify", "double_integrator", "--resume", "--set", "max_rounds=2", "--json").json
    assert (again["folder"], again["seed"], again["rounds"]) == (first.json["folder"], 5, 2)
    assert again["settings"] == first.json["settings"] | {"max_rounds": 2, "timeout": 600}
    assert again["settings"]["fine_tune"] is False


def test_check_proves_again_and_writes_nothing(jnbf, certified):
    before = contents(certified)
    outcome = jnbf("check", certified, "--json")
    assert (outcome.code, outcome.json["status"]) == (0, "certified")
    assert jnbf("check", certified, "--timeout", "1e-6").code == 4
    assert contents(certified) == before


def test_check_refutes_a_claim_about_another_controller(jnbf, certified):
    outcome = jnbf("check", certified, "--problem", "unsafe_cart", "--json")
    assert (outcome.code, outcome.json["status"]) == (3, "refuted")
    assert len(outcome.json["counterexample"]["state"]) == 2


def test_check_ignores_the_tools_that_a_problem_names(jnbf, certified):
    with (certified / "problem.toml").open("a") as file:
        file.write('\n[settings]\nverifier = "abcrown"\nabcrown = "absent"\nabcrown_python = "absent"\n')
    for more in ([], ["--problem", certified / "problem.toml"]):
        outcome = jnbf("check", certified, *more, "--json")
        assert (outcome.code, outcome.json["verifier"]) == (0, "native")


def test_export_twice_keeps_both(jnbf, certified):
    first, second = (jnbf("export", certified, "--json").json for _ in range(2))
    assert (Path(first["folder"]).name, Path(second["folder"]).name) == ("export", "export-2")
    names = {path.name for path in (certified / "export").iterdir()}
    assert names >= {"instances.csv", "initial.onnx", "unsafe.vnnlib", "decrease.onnx"}


def test_a_result_folder_cannot_give_certify_a_program(jnbf, certified, monkeypatch):
    def refuse(options, problem, activation):
        raise core.InputError(f"{options.verifier} at {options.abcrown}")

    monkeypatch.setattr(request, "make_verifier", refuse)
    with (certified / "problem.toml").open("a") as file:
        file.write('\n[settings]\nverifier = "abcrown"\nabcrown = "theirs"\n')
    assert jnbf("certify", certified, "--json").json["error"] == "abcrown at None"
    (certified / "result.json").unlink()
    assert jnbf("certify", certified, "--json").json["error"].endswith("theirs")

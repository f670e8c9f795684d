"""What each release wrote, and what was written against it. Never write those files again."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

from jnbf_bridges import cli, load_result, save_result
from jnbf_bridges.formats.problems.digest import problem_digest
from jnbf_bridges.formats.results.store import load_checkpoint
from tests.release import first_program, second_program

HERE = Path(__file__).parent
VERDICTS = {
    "format_1/cart": "certified",
    "format_1/shear": "certified",
    "format_1/pendulum": "certified",
    "format_1/python_cart": "certified",
    "format_1/unsafe_cart": "unsafe",
    "format_1/unknown": "refuted",
    "format_2/map_for_all_time": "certified",
    "format_2/map_with_goal": "certified",
    "format_2/flow": "certified",
    "format_2/python_flow": "certified",
    "format_2/barrier": "certified",
    "format_2/python_barrier": "certified",
    "format_2/unsafe_flow": "unsafe",
    "format_2/unknown": "refuted",
}


def record(folder):
    return json.loads((folder / "result.json").read_text())


def test_a_program_of_the_first_release_runs(tmp_path):
    first_program.main(tmp_path)
    assert record(tmp_path / "python_cart")["status"] == "certified"


def test_a_program_of_the_second_release_runs(tmp_path):
    second_program.main(tmp_path)
    assert [record(tmp_path / name)["format"] for name in ("python_flow", "python_barrier")] == [2, 2]


@pytest.mark.parametrize(("name", "status"), VERDICTS.items())
def test_a_released_folder_is_checked_again(name, status, capsys):
    cli.run(["check", str(HERE / name), "--json"])
    report = json.loads(capsys.readouterr().out)
    assert report["status"] == status, report


@pytest.mark.parametrize("name", VERDICTS)
def test_a_released_folder_opens_whole_and_is_written_in_its_format(name, tmp_path):
    save_result(load_result(HERE / name), tmp_path)
    old, new = record(HERE / name), record(tmp_path)
    for key in old.keys() - {"versions", "settings", "problem_digest", "trajectory"}:
        assert new[key] == old[key], key
    for key in ("settings", "trajectory"):
        assert (old.get(key) or {}).items() <= (new.get(key) or {}).items()
    if "tube.npz" in old["files"]:
        with np.load(HERE / name / "tube.npz") as before, np.load(tmp_path / "tube.npz") as after:
            np.testing.assert_equal(dict(after), dict(before))


@pytest.mark.parametrize("name", [name for name in VERDICTS if "python" not in name])
def test_a_problem_file_keeps_its_digest(name):
    assert problem_digest(load_result(HERE / name).problem) == record(HERE / name)["problem_digest"]


def test_a_released_checkpoint_opens_with_its_candidate(tmp_path):
    folder = shutil.copytree(HERE / "format_2/unknown", tmp_path / "run")
    saved = load_checkpoint(folder, load_result(folder).problem).result
    assert saved.barrier.lookahead == 2
    assert saved.barrier.comparison.tolist() == record(folder)["comparison"]

"""`check` proves what the reader of a folder sees, or refuses and says what differs."""

import json
import shutil

import numpy as np
import pytest

import jnbf
from jnbf import Barrier, InputError, Result
from jnbf_bridges import check_folder, load_problem, save_result
from tests.formats.samples import HALVING, edited, write_problem
from tests.tubes.loops import INF, by_tube, span

DRIFTING = edited(HALVING, "0.5*x", "0.5*x + 1")


@pytest.fixture
def result(tmp_path):
    barrier = Barrier.from_graph(jnbf.trace(lambda x: x - 0.5, 1), [[0.5]])
    return Result("certified", "", load_problem(write_problem(tmp_path / "source", HALVING)), barrier)


@pytest.fixture
def folder(result, tmp_path):
    save_result(result, tmp_path / "out")
    return tmp_path / "out"


def change_record(folder, **changes):
    path = folder / "result.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | changes))


def test_the_problem_is_proved_as_it_stands(folder):
    assert check_folder(folder).status == "certified"
    (folder / "problem.toml").write_text(DRIFTING)
    assert check_folder(folder).status == "refuted"


@pytest.mark.parametrize("name", ["problem.toml", "barrier.onnx", "result.json"])
def test_a_hidden_copy_is_not_proved_in_place_of_a_file_in_sight(folder, name):
    shutil.copytree(folder, folder / ".jnbf-pending", ignore=shutil.ignore_patterns(".*"))
    assert check_folder(folder).status == "certified"
    (folder / name).write_text(DRIFTING)
    with pytest.raises(InputError, match=f"two results: {name} in sight"):
        check_folder(folder)


def test_a_hidden_copy_under_another_name(folder):
    shutil.copytree(folder, pending := folder / ".jnbf-pending", ignore=shutil.ignore_patterns(".*"))
    (pending / "problem.toml").rename(pending / "problem_2.toml")
    change_record(pending, problem="problem_2.toml")
    (folder / "result.json").unlink()
    (folder / "problem.toml").write_text(DRIFTING)
    with pytest.raises(InputError, match="states another problem"):
        check_folder(folder)


@pytest.mark.parametrize(
    ("seen", "cause"),
    [
        (DRIFTING, "states another problem"),
        (edited(HALVING, "[1, 2]", "[1, inf]"), "states another problem"),
        ("not TOML", "cannot be compared"),
    ],
)
def test_a_record_cannot_point_away_from_problem_toml(folder, seen, cause):
    shutil.copy(folder / "problem.toml", folder / "other.toml")
    change_record(folder, problem="other.toml")
    assert check_folder(folder).status == "certified"
    (folder / "problem.toml").write_text(seen)
    with pytest.raises(InputError, match=rf"about other\.toml.*{cause}"):
        check_folder(folder)
    assert check_folder(folder, load_problem(folder / "other.toml")).status == "certified"


def test_a_record_cannot_point_at_a_hidden_problem(folder):
    (folder / "problem.toml").rename(folder / ".problem.toml")
    change_record(folder, problem=".problem.toml")
    with pytest.raises(InputError, match="hidden"):
        check_folder(folder)


def test_a_key_that_is_given_twice(folder):
    text = (folder / "result.json").read_text()
    (folder / "result.json").write_text(text.replace("{", '{"comparison": [[9]],', 1))
    with pytest.raises(InputError, match="'comparison' appears 2 times"):
        check_folder(folder)


def test_a_certificate_in_sight_that_would_not_be_proved(folder):
    np.savez(folder / "tube.npz", pieces=np.zeros(1))
    with pytest.raises(InputError, match=r"tube\.npz is no part of the result"):
        check_folder(folder)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"method": "tube"}, r"tube\.npz: No such file"),
        ({"method": "magic"}, "method: Expected barrier or tube"),
        ({"method": ["tube"]}, "method: Expected"),
        ({"envelope": {"lower": [[0]], "upper": [[0.1]]}}, "envelope: It claims more than the barrier"),
        ({"envelope": {"lower": [[0, 0]], "upper": [[1, 1]]}}, "envelope: Each row must have 1"),
        ({"lookahead": 0}, "lookahead"),
        ({"lookahead": 1.5}, "lookahead"),
        ({"domain": {"lower": [1], "upper": [0]}}, "domain.*reversed"),
    ],
)
def test_a_claim_that_the_files_do_not_bear_out(folder, changes, cause):
    change_record(folder, **changes)
    with pytest.raises(InputError, match=cause):
        check_folder(folder)


def test_a_result_beside_the_users_own_problem_toml(result, tmp_path):
    mine = write_problem(tmp_path / "mine", HALVING, "problem.toml")
    save_result(Result("certified", "", load_problem(mine), result.barrier), mine.parent, force=True)
    assert check_folder(mine.parent).status == "certified"
    mine.write_text(DRIFTING)
    with pytest.raises(InputError, match=r"about problem_2\.toml"):
        check_folder(mine.parent)


@pytest.mark.parametrize("row", [[-500.0, -500.0], [1.0, np.nextafter(2, 0)]], ids=["far off", "one float"])
def test_large_rows_of_an_envelope_excuse_no_error_in_a_small_one(tmp_path, row):
    problem = jnbf.Problem(lambda x: 2 * x, initial=span(1, 2), unsafe=span(-INF, 0), horizon=40)
    save_result(by_tube(problem), folder := tmp_path / "out")
    assert check_folder(folder).status == "certified"
    envelope = json.loads((folder / "result.json").read_text())["envelope"]
    envelope["lower"][0], envelope["upper"][0] = row[:1], row[1:]
    change_record(folder, envelope=envelope)
    with pytest.raises(InputError, match=r"claims more than the tube proves\. At step 0"):
        check_folder(folder)

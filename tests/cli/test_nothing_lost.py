"""Two commands in one folder, and writes that fail."""

import errno
import io
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from jnbf_bridges import cli, load_result, save_result
from jnbf_bridges.cli import recorder, summary
from jnbf_bridges.formats.results import folder as folders
from tests.cli.driving import JNBF, contents, saved

RELEASED = Path(__file__).parents[1] / "release" / "format_2"
TUBE = ["double_integrator", "--method", "tube", "--out", "run"]


def meanwhile(monkeypatch, action, *, stop):
    """Do something after the run's first checkpoint, as another command would."""
    save, waiting = recorder.save_checkpoint, [action]

    def save_and_act(*arguments):
        save(*arguments)
        if waiting:
            waiting.pop()()
            if stop:
                signal.raise_signal(signal.SIGINT)
            save(*arguments)

    monkeypatch.setattr(recorder, "save_checkpoint", save_and_act)


@pytest.mark.parametrize("theirs", ["barrier", "unsafe_flow"])
@pytest.mark.parametrize(("stop", "status"), [(True, "unknown"), (False, "certified")])
def test_a_run_leaves_a_verdict_that_was_saved_since_it_began(jnbf, monkeypatch, theirs, stop, status):
    left = {}

    def take_the_folder():
        save_result(load_result(RELEASED / theirs), "run", force=True)
        left.update(contents("run"))

    meanwhile(monkeypatch, take_the_folder, stop=stop)
    outcome = jnbf("prove", *TUBE, "--force", "--json")
    assert contents("run") == left
    assert (outcome.json["folder"], saved("run-2")["status"]) == ("run-2", status)
    assert "Another run has saved its verdict in run" in outcome.err


def test_force_replaces_the_verdict_that_was_there_at_the_start(jnbf):
    shutil.copytree(RELEASED / "barrier", "run")
    assert jnbf("prove", *TUBE, "--force").code == 0
    assert saved("run")["method"] == "tube"


def test_a_stopped_sweep_leaves_the_sweep_that_replaced_it(jnbf, monkeypatch):
    assert jnbf("sweep", *TUBE[:-1], "other", "--seeds", 1).code == 0
    meanwhile(monkeypatch, lambda: shutil.copytree("other", "run", dirs_exist_ok=True), stop=True)
    assert jnbf("sweep", *TUBE, "--seeds", 1).code == 4
    assert saved("run", summary.FILE)["status"] == saved("run/seed-0")["status"] == "certified"


def no_space(*_):
    raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))


@pytest.mark.parametrize("command", [["prove"], ["sweep", "--seeds", 1]])
@pytest.mark.parametrize("as_json", [[], ["--json"]])
def test_the_verdict_is_printed_when_it_cannot_be_saved(jnbf, monkeypatch, command, as_json):
    def fill_the_disk():
        for module in (folders, summary):
            monkeypatch.setattr(module, "write_atomically", no_space)

    meanwhile(monkeypatch, fill_the_disk, stop=False)
    outcome = jnbf(*command, *TUBE, *as_json)
    assert outcome.code == 2
    assert "No space left" in outcome.err.splitlines()[-1]
    assert "Saved in" not in outcome.out + outcome.err
    assert outcome.json["status"] == "certified" if as_json else outcome.out.startswith("certified: ")


@pytest.mark.parametrize("as_json", [[], ["--json"]])
@pytest.mark.parametrize(("number", "code"), [(errno.ENOSPC, 2), (errno.EIO, 2), (errno.EPIPE, 0)])
def test_output_that_cannot_be_written_is_an_error_unless_its_reader_left(monkeypatch, as_json, number, code):
    class Failing(io.StringIO):
        def flush(self):
            raise OSError(number, os.strerror(number))

    monkeypatch.setattr(sys, "stdout", Failing())
    monkeypatch.setattr(sys, "stderr", errors := io.StringIO())
    assert cli.run(["check", str(RELEASED / "flow"), *as_json]) == code
    assert ("Standard output cannot be written" in errors.getvalue()) == bool(code)
    assert "certified: " in errors.getvalue() or not code


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs /dev/full")
def test_the_process_exits_with_2_when_its_output_is_full():
    with open("/dev/full", "w") as full:
        assert subprocess.run([*JNBF, "init", "--json"], stdout=full, stderr=subprocess.PIPE).returncode == 2

import json
import signal
import statistics
from pathlib import Path

import pytest

import jnbf as core
from jnbf_bridges import load_result
from jnbf_bridges.cli import recorder
from tests.cli.driving import contents, saved

# Chunks of one reuse the programs that the first run compiled.
SWEEP = ["sweep", "double_integrator", "--chunk-size", 1, "--json"]
UNSAFE = ["sweep", "unsafe_cart", "--out", "sweep", "--json"]


@pytest.fixture(autouse=True)
def _warm_cache(first_run):
    pass


def test_each_run_has_its_seed_its_setting_and_its_folder(jnbf):
    varying = ["--vary", "learning_rate=0.01,1e-9", "--set", "max_rounds=1", "--no-fine-tune"]
    outcome = jnbf(*SWEEP, "--seeds", 2, "--seed", 4, *varying)
    runs = outcome.json["runs"]
    assert (outcome.code, outcome.json["status"]) == (0, "certified")
    assert [(run["seed"], run["settings"]["learning_rate"]) for run in runs] == [
        (4, 0.01),
        (5, 0.01),
        (4, 1e-9),
        (5, 1e-9),
    ]
    assert [load_result(run["folder"]).status for run in runs] == [run["status"] for run in runs]

    times = [run["seconds"]["total"] for run in runs if run["status"] == "certified"]
    summary = saved(outcome.json["folder"], "summary.json")
    assert summary["success_rate"] == len(times) / 4
    assert summary["seconds_to_certify"]["median"] == pytest.approx(statistics.median(times))
    assert [variant["certified"] for variant in summary["variants"]] == [len(times), 0]

    for command in ("check", "export"):
        refusal = jnbf(command, outcome.json["folder"])
        assert refusal.code == 2
        assert jnbf(*refusal.err.split("as in: jnbf ")[1].split()).code == 0


def test_a_stopped_sweep_resumes_without_running_finished_seeds_again(jnbf, monkeypatch):
    save = recorder.save_checkpoint

    def save_and_interrupt(checkpoint, *where):
        save(checkpoint, *where)
        if checkpoint.run == 1 and checkpoint.result.barrier is not None:
            signal.raise_signal(signal.SIGTERM)

    with monkeypatch.context() as patch:
        patch.setattr(recorder, "save_checkpoint", save_and_interrupt)
        stopped = jnbf(*SWEEP, "--seeds", 3, "--seed", 2, "--set", "margin=0.09").json
    assert [run["status"] for run in stopped["runs"]] == ["certified", "unknown", "unknown"]
    assert [run.get("comparison") is not None for run in stopped["runs"]] == [True, True, False]

    # As after `kill -9` between saving a run and saving the summary.
    file = Path(stopped["folder"], "summary.json")
    file.write_text(file.read_text().replace('"status": "certified"', '"status": "unknown"'))
    finished = contents(stopped["runs"][0]["folder"])
    sweep, resumed = core.sweep, []
    monkeypatch.setattr(core, "sweep", lambda *a, **k: resumed.append(set(k["resume"])) or sweep(*a, **k))
    runs = jnbf(*SWEEP, "--seeds", 3, "--resume").json["runs"]
    assert [(run["seed"], run["status"], run["settings"]["margin"]) for run in runs] == [
        (seed, "certified", 0.09) for seed in (2, 3, 4)
    ]
    assert contents(stopped["runs"][0]["folder"]) == finished
    assert jnbf(*SWEEP, "--seeds", 3, "--resume").code == 0
    assert resumed == [{0}]


def test_a_sweep_is_replaced_only_by_force(jnbf):
    assert jnbf(*UNSAFE, "--seeds", 2).code == 3
    before = contents("sweep")
    for arguments, cause in [
        ([*UNSAFE, "--seeds", 2], "--force"),
        ([*UNSAFE, "--seeds", 1, "--resume"], "seed 1"),
        ([*SWEEP, "--seeds", 2, "--out", "sweep", "--resume"], "changed"),
        (["certify", "unsafe_cart", "--out", "sweep", "--resume"], "holds a sweep"),
    ]:
        outcome = jnbf(*arguments)
        assert outcome.code == 2
        assert cause in outcome.err
    assert contents("sweep") == before

    assert len(jnbf(*UNSAFE, "--seeds", 3, "--resume").json["runs"]) == 3
    Path("sweep/notes.txt").write_text("mine")
    assert jnbf(*UNSAFE, "--seeds", 1, "--force").code == 3
    assert {path.name for path in Path("sweep").iterdir()} == {"seed-0", "summary.json", "notes.txt"}


def test_a_sweep_out_of_time_is_unknown(jnbf):
    outcome = jnbf(*SWEEP, "--seeds", 2, "--timeout", "1e-6")
    assert (outcome.code, outcome.json["success_rate"], outcome.json["seconds_to_certify"]) == (4, 0, None)


@pytest.mark.parametrize(("change", "cause"), [({"format": 2}, "newer"), ({"runs": []}, "runs")])
def test_a_summary_that_cannot_be_read_is_bad_input(jnbf, change, cause):
    good = {"format": 1, "problem_digest": "", "settings": {}, "runs": [{"seed": 0}]}
    Path("summary.json").write_text(json.dumps(good | change))
    outcome = jnbf("plot", ".")
    assert outcome.code == 2
    assert cause in outcome.err

from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

import jnbf
from benchmarks.__main__ import main
from benchmarks.mass_chain import STOP, mass_chain
from benchmarks.problems import PROBLEMS, load
from benchmarks.record import Record, summary
from benchmarks.section import Options
from benchmarks.sections import SECTIONS, envelopes, fine_tuning, stages
from jnbf_bridges import load_problem

ROOT = Path(__file__).parents[1]


def test_a_run_writes_its_table_and_no_failure_or_later_run_loses_it(tmp_path, monkeypatch):
    def crash(options):
        raise MemoryError

    def run(*only):
        code = main([str(tmp_path), "--out", str(tmp_path), "--seeds", "1", "--only", *only])
        return code, (tmp_path / "docs" / "benchmarks.md").read_text(encoding="utf-8")

    monkeypatch.delenv("JNBF_ABCROWN", raising=False)
    monkeypatch.setitem(SECTIONS, "stages", replace(SECTIONS["stages"], groups={"cuts": crash}))
    code, page = run("stages", "tube_chain/12", "cross_check/shear", "barriers/duffing", "arch/acc")
    assert code == 1
    assert "| `cuts` | failed with MemoryError |" in page
    assert "| 12 | certified by a tube |" in page
    assert "12 states is certified by a tube" in page
    assert "| `acc` | not measured: there is no problems/arch/acc.toml" in page
    assert "| `shear` | not measured: α,β-CROWN is not installed" in page
    assert "| `duffing` | not measured: its controller could not be read" in page
    assert run("cross_check/shear") == (0, page)


@pytest.mark.parametrize("name", SECTIONS)
def test_the_docs_show_the_saved_rows(name):
    record = Record(ROOT, name, SECTIONS[name])
    assert record.markdown() in record.page.read_text(encoding="utf-8")


def test_the_docs_open_with_the_saved_rows_headlines():
    records = [Record(ROOT, name, section) for name, section in SECTIONS.items()]
    assert summary(records) in records[0].page.read_text(encoding="utf-8")


def test_an_envelope_is_proved_and_then_checked(tmp_path):
    (folder := tmp_path / "challenges" / "envelopes").mkdir(parents=True)
    text = 'states = ["x"]\n[next]\nx = "x/2"\n[initial]\nx = [0, 1]\n[safe]\nx = [-2, 2]'
    (folder / "heater.toml").write_text(text, encoding="utf-8")
    (row,) = SECTIONS["envelopes"].groups["heater"](Options(tmp_path / "controllers"))
    assert (row["status"], row["method"], row["check"]["status"]) == ("certified", "tube", "certified")
    assert (
        "**unknown**"
        in envelopes.lines("heater", [row | {"check": row["check"] | {"status": "unknown"}}])[0][-2]
    )


@pytest.mark.parametrize(
    ("tuning", "times"), [("certified", {"with": 3, "without": 4}), ("empty", {"with": 6, "without": 4})]
)
def test_only_one_mode_pays_for_fine_tuning(tuning, times, monkeypatch):
    """Every call takes a second, and the third round's candidate is a certificate."""
    failed = SimpleNamespace(counterexamples={"decrease": [0]}, violated_share=0.1)
    algorithm = SimpleNamespace(
        init=lambda key: 1,
        step=lambda n: (n + 1, SimpleNamespace(certificate="B" if n == 3 else None, trained=failed)),
        fine_tune=lambda state, trained: SimpleNamespace(status=tuning),
    )
    monkeypatch.setattr(fine_tuning, "timed", lambda work, clock: (1.0, work()))
    assert fine_tuning.paired_run(algorithm, 0, cap=10).items() >= times.items()


def test_a_run_past_the_cap_is_a_failure_in_the_table_and_the_plot(tmp_path):
    record = Record(tmp_path, "fine_tuning", SECTIONS["fine_tuning"])
    times = [(1, None), (1, 3), (1, 1), (None, 1)]
    record.save("quadrotor", [{"steps": 100, "cap": 2, "with": a, "without": b} for a, b in times])
    record.publish()
    assert "| 100 | 3 of 4 | 2 of 4 | 2 | 1 | 1 |" in record.page.read_text(encoding="utf-8")
    assert (tmp_path / "docs" / "images" / "benchmark_fine_tuning.png").stat().st_size > 1000


@pytest.mark.parametrize("compare", [stages.compare_training, stages.compare_attack])
def test_pytorch_does_the_same_work(compare, monkeypatch):
    pytest.importorskip("torch")
    monkeypatch.setattr(stages, "_ours", lambda work, steps=1: ({}, work()))
    monkeypatch.setattr(stages, "_in_torch", lambda work, steps=1: ({}, work()))
    assert compare(mass_chain(2), jnbf.Settings(hidden=[8], learning_rate=1e-4))["difference"] < 1e-4


def test_the_chain_of_masses_stays_well_clear_of_its_stop():
    problem = mass_chain(6)
    states = np.where(np.random.default_rng(0).random((500, 6)) < 0.5, *problem.initial[0].box)
    for _ in range(200):
        states = problem.step(states)
        assert states[:, 2].max() < STOP / 4


def test_the_problems_are_the_reference_ones(shared):
    files = [file for file in (shared / "problems").glob("*.toml") if file.stem in PROBLEMS]
    assert len(files) >= 9
    for file in files:
        ours, theirs = load(file.stem, shared / "controllers"), load_problem(file)
        states = np.random.default_rng(0).uniform(*theirs.workspace, (50, theirs.size))
        np.testing.assert_allclose(
            *(p.step(states, p.disturbances.upper) for p in (ours, theirs)), atol=1e-12
        )
        boxes = (
            [tuple(part.box) for part in p.initial + p.unsafe] + [tuple(p.workspace)] for p in (ours, theirs)
        )
        np.testing.assert_array_equal(*boxes)

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import jnbf
from benchmarks.__main__ import main
from benchmarks.mass_chain import STOP, mass_chain
from benchmarks.problems import PROBLEMS, load
from benchmarks.record import Record
from benchmarks.sections import SECTIONS, stages
from jnbf_bridges import load_problem

ROOT = Path(__file__).parents[1]


def test_a_run_writes_its_table_and_no_failure_or_later_run_loses_it(tmp_path, monkeypatch):
    def crash(options):
        raise MemoryError

    def run(*only):
        code = main([str(tmp_path), "--out", str(tmp_path), "--seeds", "1", "--only", *only])
        return code, (tmp_path / "docs" / "benchmarks.md").read_text(encoding="utf-8")

    monkeypatch.delenv("JNBF_ABCROWN", raising=False)
    monkeypatch.setitem(SECTIONS, "growth", replace(SECTIONS["growth"], groups={"cuts": crash}))
    code, page = run("growth", "chain/2", "cross_check/shear", "no_tuning/duffing")
    assert code == 1
    assert "| `cuts` | failed with MemoryError |" in page
    assert "| 2 | 60 s | 1 of 1 |" in page
    assert "| `shear` | not measured: α,β-CROWN is not installed" in page
    assert "| `duffing` | not measured: its controller could not be read" in page
    assert (tmp_path / "docs" / "images" / "benchmark_chain.png").stat().st_size > 1000
    assert run("cross_check/shear") == (0, page)


@pytest.mark.parametrize("name", SECTIONS)
def test_the_docs_show_the_saved_rows(name):
    record = Record(ROOT, name, SECTIONS[name])
    assert record.markdown() in record.page.read_text(encoding="utf-8")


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

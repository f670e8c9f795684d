"""A barrier that is at most 0 at unsafe states outside its domain, as its deployer meets it."""

import json
from dataclasses import replace

import numpy as np
import onnxruntime
import pytest

from jnbf import Barrier, Box, Problem, Result, check, trace
from jnbf_bridges import save_result
from tests.cli.driving import saved

PROBLEM = Problem(lambda x: x / 2, initial=Box([0], [0.5]), safe=Box([-3], [3]), states=["level"])
# B is at most 0 on [-1, 1], and again from 11 away, which is unsafe.
BARRIER = replace(
    Barrier.from_graph(trace(lambda x: 5 - abs(abs(x) - 6), 1), [[0.75]]), domain=Box([-2], [2])
)


@pytest.fixture
def folder(tmp_path):
    save_result(check(PROBLEM, BARRIER), tmp_path / "run")
    return tmp_path / "run"


def test_the_summary_the_record_and_the_model_all_state_the_domain(jnbf, folder):
    outcome, warning = jnbf("check", folder), saved(folder)["warning"]
    assert outcome.code == 0
    assert "level in [-2, 2]" in warning
    assert warning in outcome.out
    notes = onnxruntime.InferenceSession(folder / "barrier.onnx").get_modelmeta()
    assert notes.description == warning
    assert [json.loads(notes.custom_metadata_map[f"domain_{end}"]) for end in ("lower", "upper")] == [
        [-2],
        [2],
    ]


def test_the_monitor_rejects_what_the_barrier_alone_would_pass(jnbf, folder):
    states = np.array([[0.0], [-1.0], [1.5], [12.0], [-12.0], [np.nan]])
    (values,) = onnxruntime.InferenceSession(folder / "barrier.onnx").run(None, {"X": states})
    assert (values[3:5] <= 0).all()
    (file,) = jnbf("export", folder, "--monitor", "--json").json["files"]
    (inside,) = onnxruntime.InferenceSession(file).run(None, {"X": states})
    assert inside.tolist() == [True, True, False, False, False, False]


def test_a_candidate_makes_no_monitor(jnbf):
    save_result(Result("unknown", "", PROBLEM, BARRIER), "candidate")
    outcome = jnbf("export", "candidate", "--monitor")
    assert outcome.code == 2
    assert "only a candidate" in outcome.err

import json
from pathlib import Path

import numpy as np
import onnxruntime

from jnbf import Box, check
from jnbf_bridges import load_problem, load_result
from jnbf_bridges.formats.results.region_monitor import region_to_onnx
from tests.cli.driving import saved
from tests.documents import commands, run_python

CUBIC = """states = ["x"]
next = { x = "x^3" }
workspace = { x = [-2, 2] }
unsafe = { x = [0.7, 3] }
"""


def test_the_pages(jnbf):
    assert [jnbf(*arguments).code for arguments in commands("docs/regions.md")] == [0, 0, 0]
    assert run_python("docs/regions.md")["inside"].tolist() == [True, False]
    violations = run_python("docs/shield.md")["violations"]
    assert violations["shielded"].sum() == 0 < violations["free"].sum()


def test_the_folder_stands_alone_and_shows_only_what_is_proved(jnbf):
    Path("cubic.toml").write_text(CUBIC)
    assert "needs an initial set" in jnbf("prove", "cubic.toml").err
    outcome = jnbf("region", "cubic.toml", "--out", "out", "--json")
    record, folder = saved(Path("out")), Path("out")
    assert (outcome.code, record["format"], record["region"]) == (0, 3, outcome.json["region"])
    assert 0.41 < record["region"]["share"] <= 1.7 / 4
    assert record["region"]["monitor"]["bytes"] == (folder / "region.onnx").stat().st_size
    states = np.float32([[-1.1], [-0.9], [0.6], [0.7], [50]])
    output = onnxruntime.InferenceSession(folder / "region.onnx").run(None, {"X": states})[0]
    inside = [False, True, True, False, False]
    assert (output[:, 0] <= 0).tolist() == load_result(folder).region.contains(states).tolist() == inside
    assert "from the region" in jnbf("check", folder).out
    assert jnbf("plot", folder).code == jnbf("region", "cubic.toml", "--out", "out", "--resume").code == 0

    record = saved(folder)
    (folder / "result.json").write_text(json.dumps(record | {"region": {"share": 0.9}}))
    assert "cells' share" in jnbf("check", folder).err
    (folder / "region.onnx").write_bytes(region_to_onnx(Box([[-2]], [[2]])).SerializeToString())
    assert "not the monitor" in jnbf("check", folder).err
    (folder / "result.json").write_text(json.dumps(record | {"status": "unknown"}))
    assert "not the monitor" in jnbf("check", folder).err


def test_a_share_is_of_the_problem_that_is_checked(jnbf):
    Path("cubic.toml").write_text(f"initial = {{ x = [0, 0.5] }}\n{CUBIC}")
    Path("wider.toml").write_text(f"stay = true\ninitial = {{ x = [-2, 0.5] }}\n{CUBIC}")
    assert "holds 100%" in jnbf("region", "cubic.toml", "--within", "initial", "--out", "out").out
    region = load_result("out").region
    assert check(load_problem("wider.toml"), region).region.share <= 0.61

    assert jnbf("prove", "cubic.toml", "--out", "tube").code == 0
    Path("out/region.onnx").rename("tube/region.onnx")
    assert "no region beside it" in jnbf("check", "tube").err


def test_prove_does_not_take_a_region_for_its_own_verdict(jnbf):
    Path("cubic.toml").write_text(f"stay = true\ninitial = {{ x = [0, 1] }}\n{CUBIC}")
    assert jnbf("region", "cubic.toml", "--out", "out").code == 0
    assert "another command" in jnbf("prove", "cubic.toml", "--out", "out", "--resume").err

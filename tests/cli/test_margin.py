import tomllib
from pathlib import Path

import numpy as np
import pytest

from jnbf import Box
from jnbf.search.stretching import Stretch
from jnbf_bridges import examples, load_problem, load_result
from jnbf_bridges.formats.results.contents import ProblemCopy
from tests.cli.driving import saved
from tests.documents import commands, run_python

LEAKY = """states = ["x"]
horizon = 20
disturbances = { w = [0, 0.2] }
next = { x = "x/2 + w" }
initial = { x = [0, 0] }
safe = { x = [-1, 1] }
"""


def test_the_page(jnbf):
    assert [jnbf(*arguments).code for arguments in commands("docs/margins.md")] == [0, 0]
    assert run_python("docs/margins.md")["result"].margin.unsafe < 1


def test_the_folder_holds_the_users_problem_at_the_certified_factor(jnbf):
    Path("leaky.toml").write_text(LEAKY)
    outcome = jnbf("margin", "leaky.toml", "--scale", "w", "--json")
    found, folder = outcome.json["margin"], Path(outcome.json["folder"])
    assert outcome.code == 0
    assert found["certified"] <= 4 < found["unsafe"] <= 1.05 * found["certified"]
    assert saved(folder)["margin"] == found
    assert load_result(folder).margin.witness.states[-1, 0] > 1
    written = tomllib.loads((folder / "problem.toml").read_text())
    assert written["disturbances"]["w"] == pytest.approx(0.1 + 0.1 * found["certified"] * np.array([-1, 1]))
    assert written | {"disturbances": 0} == tomllib.loads(LEAKY) | {"disturbances": 0}
    assert jnbf("check", folder).code == 0

    again = jnbf("margin", "leaky.toml", "--scale", "w", "--resume", "--json")
    assert (again.json["folder"], again.json["margin"]["certified"]) == (str(folder), found["certified"])
    Path("leaky.toml").write_text(LEAKY.replace("x/2", "2*x"))
    assert jnbf("margin", "leaky.toml", "--scale", "w", "--resume").code == 4
    assert saved(folder)["status"] == "certified"


def test_bad_input_leaves_no_folder(jnbf):
    outcome = jnbf("margin", "double_integrator", "--scale", "disturbances")
    assert (outcome.code, "has no disturbances" in outcome.err) == (2, True)
    assert not list(Path().glob("jnbf-results/*"))


def test_a_stretched_ellipse_is_written_as_it_is_proved(tmp_path):
    stretched = Stretch.of(load_problem(examples.path("pendulum")), "theta").by(1.5)
    for name, content in ProblemCopy(stretched, tmp_path, {}).files.items():
        (tmp_path / name).write_bytes(content)
    (written,) = load_problem(tmp_path / "problem.toml").initial
    points = np.random.default_rng(0).uniform(*Box([0.5, -0.5], [1.3, 0.5]), (1000, 2))
    inside = ((points - [0.9, 0]) ** 2 / np.square([0.3, 0.4])).sum(axis=1) <= 1
    assert (
        written.contains(points).tolist() == stretched.initial[0].contains(points).tolist() == inside.tolist()
    )

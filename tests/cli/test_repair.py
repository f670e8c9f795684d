import tomllib
from pathlib import Path

import numpy as np
import onnx

from jnbf_bridges import examples, load_problem, load_result
from jnbf_bridges.plots import result_figure
from tests.cli.driving import saved
from tests.documents import commands, run_python


def test_the_pages_commands(jnbf):
    assert [jnbf(*arguments).code for arguments in commands("docs/repair.md")] == [0, 0, 0]
    folder, example = Path("repaired"), examples.path("unsafe_cart")
    assert tomllib.loads((folder / "problem.toml").read_text()) == tomllib.loads(example.read_text())
    old, new = (onnx.load(each / "controller.onnx").graph for each in (example.parent, folder))
    assert (old.node == new.node, old.initializer == new.initializer) == (True, False)

    result = load_result(folder)
    assert 0 < saved(folder)["repair"]["change"] == result.repair.change < 1
    before = result.repair.before[0][:, 1:]
    assert np.allclose(load_problem(example).step(before[0]), before[1], atol=0.05)
    assert "before the repair" in result_figure(result).axes[0].get_legend_handles_labels()[1]

    again = jnbf("repair", "unsafe_cart", "--out", "repaired", "--resume")
    assert (again.code, "train" in again.err) == (0, False)


def test_the_pages_python():
    assert run_python("docs/repair.md")["result"].status == "certified"

"""Whole episodes under discrete actions, from `prove` to a saved folder, its check and its plot."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jnbf
from jnbf import Box
from jnbf_bridges import load_result, save_result
from jnbf_bridges.formats.results.checking import check_folder
from tests.documents import run_python

KEY = jax.random.key(0)


def docking(horizon=40, **asked):
    """A cart that is pushed left, not at all, or right, and chatters along a line to the dock."""

    def policy(x):
        lead = x[0] + 2 * x[1]
        return jnp.argmax(jnp.array([lead, 0.02, -lead]))[None] - 1.0

    loop = jnbf.Map(lambda x, u: x + 0.2 * jnp.array([x[1], 0.5 * u[0]]), controller=policy)
    asked = asked or {"target": Box([-0.2, -1], [0.2, 1])}
    return jnbf.Problem(loop, initial=Box([1, -0.1], [1.5, 0.1]), horizon=horizon, **asked)


@pytest.fixture(scope="module")
def proved():
    return jnbf.prove(docking(), KEY, method="cells", falsify=False)


def test_the_envelope_holds_the_simulations_until_they_arrive(proved):
    assert (proved.status, proved.method) == ("certified", "cells")
    states = np.random.default_rng(0).uniform([1, -0.1], [1.5, 0.1], (500, 2))
    for step in range(proved.last_step + 1):
        assert ((proved.envelope.lower[step] <= states) & (states <= proved.envelope.upper[step])).all()
        states = proved.problem.step(states[~proved.problem.in_target(states)])
    assert not len(states)


def test_a_folder_is_saved_checked_and_plotted(proved, tmp_path):
    save_result(proved, tmp_path / "run")
    assert json.loads((tmp_path / "run/result.json").read_text())["format"] == 3
    loaded = load_result(tmp_path / "run")
    assert np.array_equal(loaded.certificate.partition.levels, proved.certificate.partition.levels)
    assert check_folder(tmp_path / "run").status == "certified"
    pytest.importorskip("matplotlib")
    from jnbf_bridges.plots import result_figure

    labels = {label for ax in result_figure(loaded).axes for label in ax.get_legend_handles_labels()[1]}
    assert "envelope" in labels


def test_the_cells_do_not_prove_an_earlier_deadline(proved):
    checked = jnbf.check(docking(horizon=10), proved.certificate)
    assert checked.status == "unknown"
    assert "may not reach the target" in checked.message


def test_damaged_arrays_are_named(proved):
    arrays = proved.certificate.to_arrays()
    for name, value in {"axes": arrays["axes"] + 0.5, "unit": np.zeros(2), "levels": np.zeros(1)}.items():
        with pytest.raises(jnbf.InputError, match=name):
            jnbf.Cells.from_arrays(arrays | {name: value}, proved.problem)


def test_unknown_says_how_far_and_for_how_many_starts(monkeypatch):
    monkeypatch.setattr("jnbf.methods.cells.refinement.MOST_CUTS", 100)
    loop = jnbf.Map(lambda x, u: x + u, controller=lambda x: (x > 0.75) * 1.0)
    problem = jnbf.Problem(loop, initial=Box([0], [1]), safe=Box([-1], [4.5]), horizon=6)
    result = jnbf.prove(problem, KEY, method="cells", falsify=False)
    assert result.status == "unknown"
    assert "up to step 3." in result.message
    assert 60 <= int(result.message.split("% of the starts")[0].split()[-1]) <= 78


def test_a_continuous_controller_is_refused():
    loop = jnbf.Map(lambda x, u: x + u, controller=lambda x: -x / 2)
    with pytest.raises(jnbf.InputError, match="argmax"):
        jnbf.prove(
            jnbf.Problem(loop, initial=Box([0], [1]), safe=Box([-2], [2]), horizon=3), KEY, method="cells"
        )


def test_the_page_runs():
    assert run_python("docs/cells.md")["result"].method == "cells"

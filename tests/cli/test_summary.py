"""What a run says of a tube's last states, and of a doubtful problem."""

from pathlib import Path

import pytest

DRIFT = """
states = ["x"]
{head}
[{table}]
x = "{motion}"
[workspace]
x = [0, 4]
[initial]
x = [0.25, 0.5]
"""


@pytest.mark.parametrize("horizon", ["", "horizon = 10"])
@pytest.mark.parametrize(
    ("head", "table", "motion", "when"),
    [("", "next", "x + 1", "step 4"), ("period = 1", "flow", "1", "t = 4 s")],
)
def test_no_envelope_is_printed_once_every_trajectory_has_left(jnbf, horizon, head, table, motion, when):
    text = DRIFT.format(head=f"{head}\n{horizon}", table=table, motion=motion)
    Path("drift.toml").write_text(text + "[unsafe]\nx = [0, 0.125]")
    for command in (["prove", "drift.toml", "--method", "tube", "--out", "run"], ["check", "run"]):
        outcome = jnbf(*command)
        assert outcome.code == 0
        assert f"Every trajectory has left the workspace by {when}:" in outcome.out
        assert "envelope" not in outcome.out


@pytest.mark.parametrize("horizon", ["", "horizon = 10"])
def test_with_a_target_it_says_when_that_is_reached(jnbf, horizon):
    text = DRIFT.format(head=horizon, table="next", motion="x + 1")
    Path("drift.toml").write_text(text + "[target]\nx = [3, 4]")
    outcome = jnbf("prove", "drift.toml", "--method", "tube")
    assert "The target is reached by step 3." in outcome.out
    assert "envelope" not in outcome.out


@pytest.mark.filterwarnings("default")
def test_a_warning_is_one_plain_line(jnbf):
    text = DRIFT.format(head="[constants]\nhorizon = 3", table="next", motion="x/2")
    Path("drift.toml").write_text(text + "[unsafe]\nx = [3, 4]")
    errors = jnbf("prove", "drift.toml", "--method", "tube").err
    assert errors.startswith("warning: drift.toml: [constants] horizon")
    assert ".py" not in errors

"""The keys of a problem file for flows, times, parameters, definitions and goals."""

import re

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from jnbf import InputError
from jnbf_bridges import load_problem
from jnbf_bridges.formats.problems.digest import problem_digest
from jnbf_bridges.formats.problems.features import oldest_format
from tests.formats.samples import CART, FLOW, SHEAR, edited, write_problem


@pytest.fixture
def load(tmp_path):
    return lambda text: load_problem(write_problem(tmp_path, text))


def test_a_flow_holds_its_input_through_a_period(load):
    problem = load(FLOW)
    start, gust, k = [0.3, 0.1], 0.04, 1.9
    u = -start[0] - 2 * start[1]
    solved = solve_ivp(lambda _, x: [x[1], u - k * x[1] + gust], (0, 0.1), start, rtol=1e-12, atol=1e-14)
    np.testing.assert_allclose(problem.step(start, [gust], [k]), solved.y[:, -1], rtol=1e-8)
    assert problem.initial[0].box.upper.tolist() == [np.pi / 8, 0.2]
    assert [(each.kind, each.window) for each in problem.clauses] == [("safe", (5, 10)), ("goal", (10, 10))]
    assert not problem.has_workspace


def test_matrices_may_give_a_flow(load):
    text = edited(
        SHEAR,
        '[next]\np = "p + v"\nv = "v"',
        "period = 0.5\n[plant]\ncontinuous = true\nA = [[0, 1], [-1, 0]]",
    )
    np.testing.assert_allclose(load(text).step([1, 0]), [np.cos(0.5), -np.sin(0.5)], rtol=1e-8)


def test_matrices_may_come_from_a_file(load, tmp_path):
    np.savez(tmp_path / "plant.npz", A=[[1, 0.25], [0, 1]], B=[0, 0.25])
    problem = load(edited(CART, '[next]\np = "p + dt*v"\nv = "v + dt*u"', '[plant]\nfile = "plant.npz"'))
    assert problem.step([2, 1]).tolist() == load(CART).step([2, 1]).tolist()


def test_the_period_and_the_horizon_are_constants_unless_their_names_are_taken(load):
    text = edited(SHEAR, "[next]", 'period = 0.25\nhorizon = "8*period"\n[next]')
    text = edited(text, "p + v", "p + period*v") + 'during = ["period", "horizon"]'
    problem = load(text)
    assert (problem.step([1, 2]).tolist(), problem.steps, problem.clauses[0].window) == ([1.5, 2], 8, (1, 8))
    assert load(edited(SHEAR, "p + v", "p + period*v") + "[constants]\nperiod = 2").step([1, 2])[0] == 5


def test_names_that_were_free_keep_their_meaning(load):
    text = re.sub(r"\bv\b", "during", edited(SHEAR, "p + v", "p + sign*v")) + "[constants]\nsign = -1"
    problem = load(text)
    assert problem.step([1, 2]).tolist() == [-1, 2]
    assert problem.unsafe[0].box.lower.tolist() == [1, -1.5]
    assert oldest_format(problem) == 1


def test_a_definition_serves_observe_and_where(load):
    text = edited(CART, "[next]", '[define]\nahead = "p + dt*v"\n[next]') + 'where = ["ahead >= 2.75"]'
    problem = load(edited(text, "limits", 'observe = ["ahead", 0]\nlimits'))
    assert problem.step([0.25, 1]).tolist() == [0.5, 1 - 0.25 * 0.5]
    assert problem.unsafe[0].contains([[2.5, 1], [2.5, 0.9]]).tolist() == [True, False]


def test_a_flow_may_switch_on_what_is_held(load):
    problem = load(edited(FLOW, "force + gust", "sign(u)"))
    np.testing.assert_allclose(problem.step([1, 0]), [1 - 0.005, -0.1], rtol=1e-9)


def test_the_digest_follows_every_key(load):
    changes = [
        ("period = 0.1", "period = 0.05"),
        ("horizon = 1", "horizon = 2"),
        ("2.2]", "2.3]"),
        ("0.05]", "0.06]"),
        ("k*v", "k*p"),
        ("[0.5, 1]", "[0.55, 1]"),
        ("during = [0.5, 1]", ""),
        ("[-2, 2]", "[-2, 3]"),
        ("[-1, 1]", "[-1, 2]"),
        ("[safe]", "[unsafe]"),
        ("[goal]", '[goal]\nwhere = ["p <= 1"]'),
        ("[goal]", "[workspace]\np = [-3, 3]\nv = [-3, 3]\n[goal]"),
        ("[flow]", "[next]"),
        ('policy.onnx"', 'policy.onnx"\nlimits = { u = [-1, 1] }'),
    ]
    digests = {problem_digest(load(edited(FLOW, *change))) for change in changes}
    original = problem_digest(load(FLOW))
    assert len(digests | {original}) == len(changes) + 1
    assert problem_digest(load(FLOW.replace("drag", "friction"))) == original


@pytest.mark.parametrize(
    ("old", "new", "fits"),
    [
        ("dt*u", "dt*max(u, sin(p))", True),
        ("[next]", "[settings]\ntimeout = 5\n[next]", True),
        ("inputs", "horizon = 5\ninputs", False),
        ("inputs", "period = 0.25\ninputs", False),
        ("[unsafe]", "[safe]", False),
        ("[unsafe]", "[unsafe]\nduring = [3, inf]", False),
        ("[next]", '[define]\nw = "2*v"\n[next]', False),
        ("0.25", '"1/4"', False),
        ("[-1, 1] }", '["-dt", 1] }', False),
        ("dt*u", "dt*sign(u)", False),
        ("dt*u", "dt*cosh(u)", False),
        ("limits", 'output = "y"\nlimits', False),
    ],
)
def test_format_1_holds_only_what_its_reader_knows(load, old, new, fits):
    assert oldest_format(load(edited(CART, old, new))) == (1 if fits else 2)


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("period = 0.1\n", "", "period: A flow needs it"),
        ("period = 0.1", "period = 0", "period must be a positive"),
        ("[flow]", '[next]\np = "p"\nv = "v"\n[flow]', r"'p' is in both \[flow\] and \[next\].*impacts"),
        ('v = "force + gust"', "[next]", "'v' is in neither"),
        ("[safe]", '[reset]\nv = "-v"\n[safe]', "Resets, such as impacts"),
        ("[goal]", "[target]\nduring = [0, 1]", r"\[target\] during"),
        (
            "[goal]",
            "[workspace]\np = [-3, 3]\nv = [0, 3]\n[target]\np = [4, 5]",
            r"\[target\] p.*outside the work",
        ),
        ('"policy.onnx"', '"policy.onnx"\nprecision = "half"', 'precision: Expected "real" or "float32"'),
        ('"policy.onnx"', '"policy.onnx"\noutput = []', "output: Give the name"),
        ("horizon = 1\n\n[constants]", "[constants]\nhorizon = 1", r"\[constants\] horizon.*at the top"),
        ("[flow]", "[flow]\nperiod = 0.1", "'period' belongs at the top"),
        ("horizon = 1", "horizon = 1.05", "not a whole number of periods"),
        ("horizon = 1", "horizon = 1e9", "the limit is 100,000"),
        ("horizon = 1", "horizon = inf", "Omit it for all time"),
        ("horizon = 1\n", "", "A goal needs a horizon"),
        ("horizon = 1", "horizon = 1\nduring = [0, 1]", r"during: It belongs within the \[safe\]"),
        ("horizon = 1", "horizon = 1\nstay = true", "has no workspace"),
        ("[0.5, 1]", "[1, 0.5]", r"\[safe\] during.*reversed"),
        ("[0.5, 1]", "[2, 3]", "opens after the horizon"),
        ("[0.5, 1]", "[-1, 1]", "must open at 0"),
        ("during", "durng", "Did you mean 'during'"),
        ("[goal]", "[goal]\nduring = [0, 1]", r"\[goal\] during"),
        ("v = [-1, 1]", "", r"\[goal\].*ask nothing"),
        ("v = [-1, 1]", 'where = ["drag <= 1"]', "'k' here, which the definition 'drag' uses"),
        ("p = [-2, 2]", 'where = ["p <= -1", "p >= 1"]', "safe set is empty"),
        ("v = [0, 0.2]", "", "unbounded in v"),
        ("v = [0, 0.2]", "v = 0", r"\[initial\] v.*write \[0, 0\]"),
        ("k*v", "force", "'force' is defined below it"),
        ("pi/4", "start", "'start' is defined below it"),
        ("[1.8, 2.2]", "[1, inf]", r"\[parameters\] k.*finite"),
        ('"-start"', '"-k"', r"\[initial\] p.*Unknown name 'k'"),
    ],
)
def test_mistakes_name_their_cause(load, old, new, cause):
    with pytest.raises(InputError, match=cause):
        load(edited(FLOW, old, new))


@pytest.mark.parametrize(
    ("typed", "present", "is_offered"),
    [
        ("Policy 1.onnx", "policy_1.onnx", True),
        ("poilcy_1.onnx", "policy_1.onnx", True),
        ("policy_2.onnx", "policy_1.onnx", False),
        ("policy_a.onnx", "policy_b.onnx", False),
        ("less_robust.onnx", "more_robust.onnx", False),
        ("actor.onnx", "actor.nnet", False),
    ],
)
def test_only_the_same_file_mistyped_is_offered(load, tmp_path, typed, present, is_offered):
    (tmp_path / present).touch()
    with pytest.raises(InputError, match="No such file") as refusal:
        load(edited(CART, "policy.onnx", typed))
    assert (f"Did you mean '{present}'" in str(refusal.value)) == is_offered

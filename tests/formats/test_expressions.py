import math
from contextlib import suppress

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jnbf.errors import InputError
from jnbf.graph import trace
from jnbf.precision import float64
from jnbf_bridges.formats.problems.expressions import FUNCTIONS, parse_expression, parse_inequalities

NAMES, CONSTANTS = ["p", "θ"], {"k": 3.0}
P, THETA = 1.5, -0.25


def graph_of(*expressions):
    with float64():
        return trace(lambda x: jnp.stack([each({"p": x[0], "θ": x[1]}) for each in expressions]), 2)


def value(text):
    return graph_of(parse_expression(text, NAMES, CONSTANTS)).evaluate([P, THETA])[0]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("-p^2", -2.25),
        ("-2^2", -4),
        ("(-2)^2", 4),
        ("2^3^2", 512),
        ("2**-1", 0.5),
        ("2^-p^2", 2**-2.25),
        ("θ^-2", 16),
        ("θ^k", THETA**3),
        ("θ^(k - 1)", THETA**2),
        ("θ^0", 1),
        ("p^0.5", math.sqrt(P)),
        ("8/4/2", 1),
        ("1 - 2 - 3", -4),
        ("1 + 2*p^2", 5.5),
        ("--p * +θ", P * THETA),
        ("-(p + 1)", -2.5),
        ("1e-3 + .5 + 2. + 1E+1", 12.501),
        ("pi - π/2", math.pi / 2),
        ("−p × 2 + p·p", -0.75),
        ("p\n  + 1", 2.5),
        ("min(p, θ) + max(0,5*θ) + max(θ, 1, p)", THETA + P),
        ("clip(p,0,1) + relu(θ) + abs(θ)", 1.25),
        ("sign(θ) + 2*sign(p - 1.5) + floor(θ) + 10*ceil(p) + 100*round(p + 1)", 218),
        ("mod(θ, 2) + 10*mod(p, -1) + 100*mod(p, 0.5)", -3.25),
        ("select(p <= 1.5, 1, 0) + select(p < 1.5, 2, 0) + select(θ>=p, 4, 0) + select(p > θ, 8, 0)", 9),
        ("select(θ > 0, log(θ), sqrt(-θ))", 0.5),
        ("argmax(θ, p, 1.5) + 10*argmin(p, 0, θ, θ)", 21),
        ("floor(1/0.1) + floor(0.3/0.1)", 12),
        ("atan2(θ, -p) + hypot(p, θ)", math.atan2(THETA, -P) + math.hypot(P, THETA)),
        ("(p - 1.5)^(2/3)", 0),
        *((f"{name}(θ)", getattr(math, name)(THETA)) for name in ["asin", "acos", "erf", "asinh", "atanh"]),
        *((f"{name}(p)", getattr(math, name)(P)) for name in ["sinh", "cosh", "acosh", "log2", "log10"]),
        ("sigmoid(θ)", 1 / (1 + math.exp(-THETA))),
        *((f"{name}(p)", getattr(math, name)(P)) for name in ["sin", "cos", "tan", "atan", "tanh"]),
        *((f"{name}(p)", getattr(math, name)(P)) for name in ["exp", "log", "sqrt"]),
    ],
)
def test_values(text, expected):
    assert value(text) == pytest.approx(expected, rel=1e-14)


def test_rounding_between_constants_reaches_the_graph():
    (node,) = graph_of(parse_expression("(0.1*k)*p", NAMES, CONSTANTS)).nodes
    assert node.weight_error[0, 0] > 0


def test_a_constant_may_have_the_name_of_a_function():
    expression = parse_expression("sign*p + floor + sign(θ)", NAMES, {"sign": 2.0, "floor": 10.0})
    assert graph_of(expression).evaluate([P, THETA]) == 12


def test_a_long_sum_is_not_a_deep_one():
    assert value(" + ".join(["p"] * 1200)) == 1800


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "found the end"),
        ("p +", "found the end"),
        ("(p", r"Expected '\)'"),
        ("2p", r"needs its \*"),
        ("k(p)", r"write k\*"),
        ("0,5*p", "decimal comma"),
        ("sin(0,5)", "decimal comma"),
        ("max(0,5, p)", "decimal comma"),
        ("p²", r"power with \^"),
        ("P + 1", "Did you mean 'p'"),
        ("sinn(p)", "Did you mean 'sin'"),
        ("sinc(p)", "Choose from"),
        ("arcsin(p)", "Write asin"),
        ("select(p, 1, 2)", "starts with a comparison"),
        ("select(0 < p < 1, 1, 2)", "one comparison"),
        ("sin", "is a function"),
        ("clip(p, 1)", "3 arguments, not 2"),
        ("min(p)", "2 or more"),
        ("1e999", "range of float64"),
        ("1e-999", "range of float64"),
        ("p^1e9", "limit"),
        ("p <= 1", "found '<='"),
        ("__import__('os').getcwd()", "Unknown function"),
        ("p.real", "found '.'"),
        pytest.param("(" * 5000 + "p" + ")" * 5000, "depth", id="brackets"),
        pytest.param("-" * 5000 + "p", "depth", id="signs"),
        pytest.param("p^" * 5000 + "p", "depth", id="powers"),
        pytest.param("p+" * 100_000 + "p", "too long", id="long"),
    ],
)
def test_mistakes(text, cause):
    with pytest.raises(InputError, match=cause) as caught:
        parse_expression(text, NAMES, CONSTANTS)
    assert len(str(caught.value)) < 300


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("p <= 2", [-0.5]),
        ("p < 2", [-0.5]),
        ("p >= 2*θ", [-2]),
        ("1 > p", [0.5]),
        ("-1 ≤ θ <= p ≥ k", [-0.75, -1.75, 1.5]),
    ],
)
def test_inequalities_are_at_most_zero_where_they_hold(text, expected):
    graph = graph_of(*parse_inequalities(text, NAMES, CONSTANTS))
    assert graph.evaluate([P, THETA]).tolist() == expected


@pytest.mark.parametrize("text", ["p", "p = 1", "p == 1", "p <", "p < 1 and θ < 1", "(p < 1)"])
def test_what_is_no_inequality(text):
    with pytest.raises(InputError):
        parse_inequalities(text, NAMES, CONSTANTS)


arithmetic = st.recursive(
    st.sampled_from(["p", "θ", "k", "2.0", "0.75"]),
    lambda part: st.one_of(
        st.builds("{} {} {}".format, part, st.sampled_from("+-*"), part),
        st.builds(str.format, st.sampled_from(["-{}", "({})", "({})**2", "{}/p**-2", "sin({})"]), part),
    ),
    max_leaves=10,
)


@settings(max_examples=100)
@given(arithmetic)
def test_precedence_is_pythons(text):
    expected = eval(text, {"p": P, "θ": THETA, "sin": math.sin, **CONSTANTS})
    assert value(text) == pytest.approx(expected, rel=1e-10, abs=1e-10)


pieces = st.sampled_from(
    [*"+-*/^(),<> 01.e", "**", "<=", "1e308", *NAMES, *(f"{name}(" for name in FUNCTIONS)]
)
wild = st.recursive(
    st.sampled_from(["p", "θ", "0", "-1", "0.5", "1e308", "1e-308", "999"]),
    lambda part: st.one_of(
        st.builds("({}{}{})".format, part, st.sampled_from("+-*/^"), part),
        st.builds(
            "{}({})".format, st.sampled_from(list(FUNCTIONS)), st.lists(part, max_size=3).map(", ".join)
        ),
    ),
    max_leaves=6,
)


@settings(max_examples=400)
@given(st.text(max_size=20) | st.lists(pieces, max_size=12).map("".join) | wild)
def test_any_text_gives_a_value_or_our_error(text):
    with suppress(InputError):
        assert isinstance(value(text), np.float64)
    with suppress(InputError):
        assert parse_inequalities(text, NAMES, CONSTANTS)

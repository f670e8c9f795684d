"""The oracle is rational arithmetic, or mpmath."""

from fractions import Fraction

import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jnbf.graph import trace
from jnbf.graph.symbolic.balls import Ball
from tests.core.rational import enclose

SIZE = 3
numbers = st.sampled_from([0.0, 1.0, -1.0, 0.5, 3.0, 0.1, 1e-18, -0.25, 1e17]) | st.floats(-10, 10)
vectors = st.lists(numbers, min_size=SIZE, max_size=SIZE)

STEPS = {
    "add": lambda xp, a, b, c: a + b,
    "subtract": lambda xp, a, b, c: a - b,
    "multiply": lambda xp, a, b, c: a * b,
    "shift": lambda xp, a, b, c: a + c,
    "scale": lambda xp, a, b, c: a * c,
    "third": lambda xp, a, b, c: a / 3,
    "matrix": lambda xp, a, b, c: xp.stack([c, c[::-1], xp.roll(c, 1)]) @ a,
    "mix": lambda xp, a, b, c: xp.concatenate([a[1:], b[:1]]),
    "repeat": lambda xp, a, b, c: a[np.array([0, 0, 2])],
    "dot": lambda xp, a, b, c: a @ b + c,
    "cumsum": lambda xp, a, b, c: xp.cumsum(a),
    "max": lambda xp, a, b, c: xp.maximum(a, b),
    "min": lambda xp, a, b, c: xp.minimum(a, c),
    "abs": lambda xp, a, b, c: abs(a),
    "cube": lambda xp, a, b, c: a**3,
}
programs = st.lists(
    st.tuples(st.sampled_from(list(STEPS)), st.integers(1, 3), st.integers(1, 9), vectors),
    min_size=1,
    max_size=8,
)


def rationals(values):
    return np.array([Fraction(value) for value in values], object)


def run(program, xp, convert, x):
    values = [convert(program[0][-1]), x]
    for name, left, right, constant in program:
        values.append(
            STEPS[name](xp, values[-left % len(values)], values[-right % len(values)], convert(constant))
        )
    return values[-1]


@settings(max_examples=150)
@given(programs, vectors)
def test_a_random_program_lies_within_the_errors_of_its_graph(program, point):
    graph = trace(lambda x: run(program, jnp, jnp.array, x), SIZE)
    for (lower, upper), value in zip(
        enclose(graph, point), run(program, np, rationals, rationals(point)), strict=True
    ):
        assert lower <= value <= upper


@given(
    st.lists(
        st.tuples(st.sampled_from(["shift", "scale", "matrix", "add", "cumsum", "max", "mix"]), vectors),
        max_size=6,
    )
)
def test_arithmetic_on_variables_has_no_error(steps):
    def function(x):
        y = x
        for name, constant in steps:
            y = STEPS[name](jnp, y, x, jnp.array(constant))
        return y

    for node in trace(function, SIZE).nodes:
        assert not node.weight_error.any()
        assert not node.bias_error.any()


@pytest.mark.parametrize("function", [lambda v: v + 1e-18, lambda v: v + 0.25 + 1e-18 - 0.25])
def test_a_tiny_term_survives(function):
    assert enclose(trace(function, 1), [1.0]) == [(1 + Fraction(1e-18),) * 2]


@pytest.mark.parametrize(
    ("constant", "expected"),
    [
        (lambda: jnp.multiply(0.5, 0.1) + 0.05, 0.1),
        (lambda: jnp.divide(3.0, 4.0), 0.75),
        (lambda: jnp.sqrt(6.25) * jnp.cos(0.0) + jnp.log(1.0), 2.5),
        (lambda: jnp.power(-2.0, -3.0), -0.125),
        (lambda: jnp.power(0.0, 0.3), 0.0),
        (lambda: jnp.arange(3.0) @ jnp.arange(3.0), 5.0),
    ],
)
def test_an_exact_constant_has_no_error(constant, expected):
    assert enclose(trace(lambda x: x * constant(), 1), [1.0]) == [(expected, expected)]


@pytest.mark.parametrize(
    "name", ["sin", "cos", "tan", "atan", "asin", "acos", "tanh", "exp", "log", "sqrt", "sinh"]
)
def test_a_computed_constant_is_enclosed_tightly(name):
    ((lower, upper),) = enclose(trace(lambda x: x + getattr(jnp, name)(jnp.divide(1.0, 3.0)), 1), [0.0])
    with mpmath.workdps(60):
        value = Fraction(str(getattr(mpmath, name)(mpmath.mpf(1) / 3)))
    assert lower < value < upper < lower + Fraction(1e-10)


def test_a_computed_limit_is_enclosed():
    ((lower, upper),) = enclose(trace(lambda x: jnp.clip(x, -1, jnp.divide(1.0, 3.0)), 1), [2.0])
    assert lower < Fraction(1, 3) < upper


def test_a_solve_and_a_large_product_are_enclosed():
    (first, second) = enclose(
        trace(lambda x: jnp.linalg.solve(np.array([[1.0, 2], [3, -1]]), x), 2), [1.0, 0.0]
    )
    assert first[0] < Fraction(1, 7) < first[1]
    assert second[0] < Fraction(3, 7) < second[1]

    matrix = np.random.default_rng(0).normal(size=(80, 80))
    ((lower, upper),) = enclose(trace(lambda x: x * jnp.matmul(matrix, matrix)[0, 1], 1), [1.0])
    assert lower < rationals(matrix[0]) @ rationals(matrix[:, 1]) < upper


def test_constants_that_only_look_alike_are_not_squared():
    graph = trace(lambda x: (x + jnp.add(1.0, 1e-18)) * (x + jnp.add(1.0, -1e-18)), 1)
    ((lower, _),) = enclose(graph, [-1.0])
    assert lower <= -(Fraction(1e-18) ** 2)


finite = st.floats(allow_nan=False, allow_infinity=False)
balls = st.tuples(finite, st.just(0.0) | st.floats(0, 1))


@settings(max_examples=300)
@given(balls, balls)
def test_ball_arithmetic_encloses_over_the_whole_float_range(first, second):
    left, right = (Ball(np.array(middle), np.array(radius)) for middle, radius in (first, second))
    with np.errstate(all="ignore"):
        results = {"add": left.plus(right)[0], "mul": left.times(right)[0], "truediv": left.over(right)}
    ends = [
        [Fraction(middle) + sign * Fraction(radius) for sign in (-1, 1)] for middle, radius in (first, second)
    ]
    for name, result in results.items():
        if result.is_finite():
            for value in (getattr(a, f"__{name}__")(b) for a in ends[0] for b in ends[1]):
                assert abs(value - Fraction(float(result.middle))) <= Fraction(float(result.radius))

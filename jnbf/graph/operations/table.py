"""Every operation that a graph may hold. A new one takes an entry here, and its exact value in the tests."""

from math import erf, inf, pi
from types import ModuleType
from typing import Any

import jax
import numpy as np

from jnbf.graph.operations.relaxation import (
    Jump,
    Mix,
    Numbers,
    Operation,
    Pair,
    Product,
    absolute_error,
    no_error,
    operands,
    periodic_error,
    ratio,
)


def _either_sign(point: Numbers) -> list[Numbers]:
    return [-point, point]


def _first_and_last(xp: ModuleType, phases: list[Numbers], lower: Numbers, upper: Numbers) -> list[Numbers]:
    """Along one phase, f(z) - s z is monotone from turn to turn, so only the outer turns can be extreme."""
    turn = 2 * pi
    return [
        phase + turn * turns
        for phase in phases
        for turns in (xp.ceil((lower - phase) / turn), xp.floor((upper - phase) / turn))
    ]


def _sin_turns(xp: ModuleType, slope: Numbers, lower: Numbers, upper: Numbers) -> list[Numbers]:
    return _first_and_last(xp, _either_sign(xp.arccos(xp.clip(slope, -1, 1))), lower, upper)


def _cos_turns(xp: ModuleType, slope: Numbers, lower: Numbers, upper: Numbers) -> list[Numbers]:
    phase = xp.arcsin(xp.clip(-slope, -1, 1))
    return _first_and_last(xp, [phase, pi - phase], lower, upper)


def _tan_turns(xp: ModuleType, slope: Numbers, lower: Numbers, upper: Numbers) -> list[Numbers]:
    root = pi * xp.round((lower + upper) / (2 * pi))
    return [root + offset for offset in _either_sign(xp.arctan(xp.sqrt(slope - 1)))]


def _tan_defined(xp: ModuleType, lower: Numbers, upper: Numbers) -> Numbers:
    # Within one period, the cosine changes sign if there is a pole.
    left, right = xp.cos(lower), xp.cos(upper)
    clear = xp.minimum(abs(left), abs(right)) > 1e-9 * (1 + abs(lower) + abs(upper))
    return (upper - lower < 3.1415) & (left * right > 0) & clear


def _tanh_turn(xp: ModuleType, slope: Numbers) -> Numbers:
    return xp.log((1 + xp.sqrt(1 - slope)) / xp.sqrt(slope))


def _sigmoid(xp: ModuleType, argument: Numbers) -> Numbers:
    # The textbook formula has a NaN gradient far to the left.
    return 1 / (1 + np.exp(-argument)) if xp is np else jax.nn.sigmoid(argument)


def _clip_slopes(xp: ModuleType, lower: Numbers, upper: Numbers, floor: Numbers, ceiling: Numbers) -> Pair:
    """The slopes of the convex and the concave envelope at the middle of the interval."""
    middle = (lower + upper) / 2
    rise = xp.clip(upper, floor, ceiling) - xp.clip(lower, floor, ceiling)
    below = xp.where(middle > floor, ratio(xp, rise, upper - xp.maximum(lower, floor)), 0.0)
    above = xp.where(middle < ceiling, ratio(xp, rise, xp.minimum(upper, ceiling) - lower), 0.0)
    return below, above


def _relu_slopes(xp: ModuleType, lower: Numbers, upper: Numbers) -> Pair:
    chord = ratio(xp, xp.maximum(upper, 0) - xp.maximum(lower, 0), upper - lower)
    return xp.where(lower + upper > 0, 1.0, 0.0), chord


def _kink_at_zero(xp: ModuleType, slope: Numbers, lower: Numbers, upper: Numbers) -> list[Numbers]:
    return [xp.zeros_like(lower)]


def _arcsine_turns(xp: ModuleType, slope: Numbers, lower: Numbers, upper: Numbers) -> list[Numbers]:
    return _either_sign(xp.sqrt(1 - 1 / (slope * slope)))


def _power_turns(
    xp: ModuleType, slope: Numbers, lower: Numbers, upper: Numbers, exponent: Numbers
) -> list[Numbers]:
    return _either_sign(xp.power(abs(slope) / exponent, 1 / (exponent - 1)))


def _erf(xp: ModuleType, argument: Numbers) -> Numbers:
    return np.vectorize(erf, otypes=[float])(argument) if xp is np else jax.lax.erf(argument)


def _erf_derivative(z: Any, y: Any) -> Any:
    quarter_pi = z.lift(1.0).apply("atan")
    return (-z.apply("square")).apply("exp") / quarter_pi.apply("sqrt")


def _mix(xp: ModuleType, argument: Numbers) -> Numbers:
    z, a, b = operands(argument, 3)
    return (1 - z) * a + z * b


def _round_tread(xp: ModuleType, value: Numbers) -> Pair:
    half = xp.where(abs(value) < 2.0**52, 0.5, inf)
    return value - half, value + half


def _named(name: str) -> dict[str, Any]:
    return {"primitive": name, "expression": name}


OPERATIONS: dict[str, Operation] = {
    "identity": Operation(
        lambda xp, z: z, None, error=no_error, monotone=True, derivative=lambda z, y: z.lift(np.ones(z.shape))
    ),
    "relu": Operation(
        lambda xp, z: xp.maximum(z, 0),
        "Relu",
        _kink_at_zero,
        no_error,
        monotone=True,
        best_slopes=_relu_slopes,
        expression="relu",
    ),
    "abs": Operation(lambda xp, z: abs(z), "Abs", _kink_at_zero, no_error, **_named("abs")),
    "clip": Operation(
        lambda xp, z, floor, ceiling: xp.clip(z, floor, ceiling),
        "Clip",
        lambda xp, s, lower, upper, floor, ceiling: [floor, ceiling],
        no_error,
        monotone=True,
        best_slopes=_clip_slopes,
        parameter_count=2,
    ),
    "sin": Operation(
        lambda xp, z: xp.sin(z),
        "Sin",
        _sin_turns,
        periodic_error,
        limits=(-1, 1),
        exact_at=(0,),
        derivative=lambda z, y: z.apply("cos"),
        **_named("sin"),
    ),
    "cos": Operation(
        lambda xp, z: xp.cos(z),
        "Cos",
        _cos_turns,
        periodic_error,
        limits=(-1, 1),
        exact_at=(0,),
        derivative=lambda z, y: -z.apply("sin"),
        **_named("cos"),
    ),
    "tan": Operation(
        lambda xp, z: xp.tan(z),
        "Tan",
        _tan_turns,
        periodic_error,
        _tan_defined,
        monotone=True,
        exact_at=(0,),
        derivative=lambda z, y: 1 + y * y,
        **_named("tan"),
    ),
    "asin": Operation(
        lambda xp, z: xp.arcsin(z),
        "Asin",
        _arcsine_turns,
        absolute_error,
        domain=(-1, 1),
        monotone=True,
        exact_at=(0,),
        derivative=lambda z, y: 1 / (1 - z * z).apply("sqrt"),
        **_named("asin"),
    ),
    "acos": Operation(
        lambda xp, z: xp.arccos(z),
        "Acos",
        _arcsine_turns,
        absolute_error,
        domain=(-1, 1),
        limits=(0, inf),
        monotone=True,
        exact_at=(1,),
        derivative=lambda z, y: -1 / (1 - z * z).apply("sqrt"),
        **_named("acos"),
    ),
    "atan": Operation(
        lambda xp, z: xp.arctan(z),
        "Atan",
        lambda xp, s, *_: _either_sign(xp.sqrt(1 / s - 1)),
        absolute_error,
        monotone=True,
        exact_at=(0,),
        derivative=lambda z, y: 1 / (1 + z * z),
        **_named("atan"),
    ),
    "tanh": Operation(
        lambda xp, z: xp.tanh(z),
        "Tanh",
        lambda xp, s, *_: _either_sign(_tanh_turn(xp, s)),
        absolute_error,
        limits=(-1, 1),
        monotone=True,
        exact_at=(0,),
        derivative=lambda z, y: 1 - y * y,
        **_named("tanh"),
    ),
    "sigmoid": Operation(
        _sigmoid,
        "Sigmoid",
        lambda xp, s, *_: _either_sign(2 * _tanh_turn(xp, 4 * s)),
        absolute_error,
        limits=(0, 1),
        monotone=True,
        exact_at=(0,),
        derivative=lambda z, y: y - y * y,
        primitive="logistic",
        expression="sigmoid",
    ),
    "erf": Operation(
        _erf,
        "Erf",
        lambda xp, s, *_: _either_sign(xp.sqrt(-xp.log(s * (pi**0.5 / 2)))),
        absolute_error,
        limits=(-1, 1),
        monotone=True,
        exact_at=(0,),
        derivative=_erf_derivative,
        **_named("erf"),
    ),
    "exp": Operation(
        lambda xp, z: xp.exp(z),
        "Exp",
        lambda xp, s, *_: [xp.log(s)],
        limits=(0, inf),
        monotone=True,
        exact_at=(0,),
        drift_floor=0.0,
        derivative=lambda z, y: y,
        **_named("exp"),
    ),
    "log": Operation(
        lambda xp, z: xp.log(z),
        "Log",
        lambda xp, s, *_: [1 / s],
        absolute_error,
        lambda xp, lower, upper: lower > 0,
        monotone=True,
        exact_at=(1,),
        derivative=lambda z, y: 1 / z,
        **_named("log"),
    ),
    "sqrt": Operation(
        lambda xp, z: xp.sqrt(z),
        "Sqrt",
        lambda xp, s, *_: [(0.5 / s) ** 2],
        domain=(0, inf),
        limits=(0, inf),
        monotone=True,
        derivative=lambda z, y: 0.5 / y,
        **_named("sqrt"),
    ),
    "reciprocal": Operation(
        lambda xp, z: 1 / z,
        "Reciprocal",
        lambda xp, s, *_: _either_sign(1 / xp.sqrt(-s)),
        defined=lambda xp, lower, upper: (lower > 0) | (upper < 0),
        monotone=True,
        drift_floor=0.0,
        derivative=lambda z, y: -(y * y),
    ),
    "square": Operation(
        lambda xp, z: z * z,
        "Pow",
        lambda xp, s, *_: [s / 2],
        limits=(0, inf),
        derivative=lambda z, y: 2 * z,
        primitive="square",
    ),
    # The exponent is a whole number: 2 or more, but for the lines that its derivatives end in.
    "power": Operation(
        lambda xp, z, exponent: xp.power(z, exponent),
        "Pow",
        _power_turns,
        parameter_count=1,
        derivative=lambda z, y, exponent: z.apply("power", np.maximum(exponent - 1, 0)) * exponent,
    ),
    # The exponent is positive, and not whole.
    "real_power": Operation(
        lambda xp, z, exponent: xp.power(z, exponent),
        "Pow",
        _power_turns,
        domain=(0, inf),
        limits=(0, inf),
        monotone=True,
        parameter_count=1,
        exact_at=(0, 1),
        derivative=lambda z, y, exponent: y / z * exponent,
    ),
    "product": Product(lambda xp, z: xp.multiply(*operands(z)), "Mul", arity=2),
    "mix": Mix(_mix, None, arity=3),
    # 1 where z > 0, and 0 elsewhere.
    "step": Jump(
        lambda xp, z: xp.maximum(xp.sign(z), 0),
        None,
        error=no_error,
        limits=(0, 1),
        monotone=True,
        tread=lambda xp, value: (xp.where(value > 0, 0.0, -inf), xp.where(value > 0, inf, 0.0)),
    ),
    "sign": Jump(
        lambda xp, z: xp.sign(z),
        "Sign",
        error=no_error,
        limits=(-1, 1),
        monotone=True,
        tread=lambda xp, value: (xp.where(value < 0, -inf, 0.0), xp.where(value > 0, inf, 0.0)),
        **_named("sign"),
    ),
    "floor": Jump(
        lambda xp, z: xp.floor(z),
        "Floor",
        error=no_error,
        monotone=True,
        tread=lambda xp, value: (value, xp.where(abs(value) < 2.0**53, value + 1, inf)),
        pitch=1.0,
        **_named("floor"),
    ),
    # A half goes to the even neighbour.
    "round": Jump(
        lambda xp, z: xp.round(z), "Round", error=no_error, monotone=True, tread=_round_tread, pitch=1.0
    ),
}
"""Each operation by the name that a node gives it."""

ONNX_OPERATIONS = {
    operation.onnx: name
    for name, operation in OPERATIONS.items()
    if operation.onnx not in (None, "Pow") and operation.arity == 1 and not operation.parameter_count
}
"""The name of the operation for each ONNX operator that has one input and no attribute."""

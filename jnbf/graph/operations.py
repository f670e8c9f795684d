"""Every operation that a graph may hold: its value, its relaxation and its ONNX name, in one table.

A relaxation of f on [lower, upper] is a slope s with the range of f(z) - s z. That range is reached at an
end or at a turning point, where f' = s or f has a kink. So an entry lists its turning points, and the
relaxation is sound whatever slope is chosen. Each function takes `xp`, which is `numpy` or `jax.numpy`.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from math import inf, pi
from types import ModuleType
from typing import Any

import jax
import numpy as np

from jnbf.precision import EPSILON, UNDERFLOW

ELEMENTARY_ERROR = 2.0**-40
"""The relative error allowed to XLA's and NumPy's elementary functions: 4,096 units in the last place."""

Numbers = Any
"""A float64 NumPy array on the host, or the JAX array that stands for it under `jit`."""
Pair = tuple[Numbers, Numbers]


def _relative_error(xp: ModuleType, argument: Numbers, value: Numbers) -> Numbers:
    return ELEMENTARY_ERROR * abs(value) + UNDERFLOW


def _absolute_error(xp: ModuleType, argument: Numbers, value: Numbers) -> Numbers:
    return ELEMENTARY_ERROR * (abs(value) + 1)


def _periodic_error(xp: ModuleType, argument: Numbers, value: Numbers) -> Numbers:
    # Far from 0, a turning point's place is itself rounded.
    return ELEMENTARY_ERROR * (abs(value) + 1) * (abs(argument) + 1)


def _no_error(xp: ModuleType, argument: Numbers, value: Numbers) -> Numbers:
    return 0.0


@dataclass(frozen=True)
class Operation:
    """An elementwise function of one argument."""

    value: Callable[..., Numbers]
    onnx: str | None
    turning_points: Callable[..., list[Numbers]]
    """`(xp, slope, lower, upper, *parameters)`. Extra points, and NaN for "none", are harmless."""
    error: Callable[[ModuleType, Numbers, Numbers], Numbers] = _relative_error
    """A bound on the error of `value` in float64."""
    defined: Callable[[ModuleType, Numbers, Numbers], Numbers] | None = None
    """For a partial function, whether it is defined on all of [lower, upper]."""
    limits: tuple[float, float] = (-inf, inf)
    monotone: bool = False
    best_slopes: Callable[..., Pair] | None = None
    """Slopes of the lines below and above, where they beat the chord's."""
    arity: int = 1

    @property
    def piecewise_linear(self) -> bool:
        return self.error is _no_error

    def enclose(self, xp: ModuleType, lower: Numbers, upper: Numbers, *parameters: Numbers) -> Pair:
        """The range of the operation, rounded outward; NaN where it may be undefined."""
        points = [lower, upper]
        if not self.monotone:
            points += self._inner_points(xp, xp.zeros_like(lower), lower, upper, parameters)
        values = [self.value(xp, point, *parameters) for point in points]
        errors = [self.error(xp, point, value) for point, value in zip(points, values, strict=True)]
        low, high = _hull(xp, values, errors)
        low, high = xp.maximum(low, self.limits[0]), xp.minimum(high, self.limits[1])
        if self.defined is None:
            return low, high
        defined = self.defined(xp, lower, upper)
        return xp.where(defined, low, xp.nan), xp.where(defined, high, xp.nan)

    def slope(self, xp: ModuleType, lower: Numbers, upper: Numbers, *parameters: Numbers) -> Numbers:
        """The slope that suits two parallel lines: the chord's."""
        rise = self.value(xp, upper, *parameters) - self.value(xp, lower, *parameters)
        return _ratio(xp, rise, upper - lower)

    def offsets(
        self, xp: ModuleType, slope: Numbers, lower: Numbers, upper: Numbers, *parameters: Numbers
    ) -> Pair:
        """The range of `value(z) - slope * z`, rounded outward, where the operation is defined."""
        gaps, errors = [], []
        for point in [lower, upper, *self._inner_points(xp, slope, lower, upper, parameters)]:
            value = self.value(xp, point, *parameters)
            gaps.append(value - slope * point)
            errors.append(self.error(xp, point, value) + 2 * EPSILON * (abs(value) + abs(slope * point)))
        low, high = _hull(xp, gaps, errors)
        # A computed turning point is the exact one of a slightly different slope.
        drift = 0.0 if self.piecewise_linear else ELEMENTARY_ERROR * (abs(slope) + 1) * (upper - lower)
        return low - drift - UNDERFLOW, high + drift + UNDERFLOW

    def _inner_points(
        self, xp: ModuleType, slope: Numbers, lower: Numbers, upper: Numbers, parameters: tuple[Numbers, ...]
    ) -> list[Numbers]:
        points = self.turning_points(xp, slope, lower, upper, *parameters)
        return [xp.minimum(xp.where(point > lower, point, lower), upper) for point in points]


class _Product(Operation):
    """The first half of the argument times the second half. A slope has an entry for each factor."""

    def enclose(self, xp: ModuleType, lower: Numbers, upper: Numbers, *parameters: Numbers) -> Pair:
        corners = _corners(lower, upper)
        values = [left * right for left, right in corners]
        return _hull(xp, values, [EPSILON * abs(value) + UNDERFLOW for value in values])

    def slope(self, xp: ModuleType, lower: Numbers, upper: Numbers, *parameters: Numbers) -> Numbers:
        return xp.concatenate(_halves((lower + upper) / 2)[::-1], axis=-1)

    def offsets(
        self, xp: ModuleType, slope: Numbers, lower: Numbers, upper: Numbers, *parameters: Numbers
    ) -> Pair:
        # A bilinear function is extreme at a corner.
        on_left, on_right = _halves(slope)
        terms = [(left * right, on_left * left, on_right * right) for left, right in _corners(lower, upper)]
        errors = [3 * EPSILON * (abs(a) + abs(b) + abs(c)) + UNDERFLOW for a, b, c in terms]
        return _hull(xp, [a - b - c for a, b, c in terms], errors)


def _halves(argument: Numbers) -> Pair:
    half = argument.shape[-1] // 2
    return argument[..., :half], argument[..., half:]


def _corners(lower: Numbers, upper: Numbers) -> list[Pair]:
    lefts, rights = zip(_halves(lower), _halves(upper), strict=True)
    return [(left, right) for left in lefts for right in rights]


def _hull(xp: ModuleType, values: list[Numbers], errors: list[Numbers]) -> Pair:
    return (
        reduce(xp.minimum, [value - error for value, error in zip(values, errors, strict=True)]),
        reduce(xp.maximum, [value + error for value, error in zip(values, errors, strict=True)]),
    )


def _ratio(xp: ModuleType, rise: Numbers, run: Numbers) -> Numbers:
    return xp.where(run > 0, rise / xp.where(run > 0, run, 1.0), 0.0)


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
    below = xp.where(middle > floor, _ratio(xp, rise, upper - xp.maximum(lower, floor)), 0.0)
    above = xp.where(middle < ceiling, _ratio(xp, rise, xp.minimum(upper, ceiling) - lower), 0.0)
    return below, above


def _relu_slopes(xp: ModuleType, lower: Numbers, upper: Numbers) -> Pair:
    chord = _ratio(xp, xp.maximum(upper, 0) - xp.maximum(lower, 0), upper - lower)
    return xp.where(lower + upper > 0, 1.0, 0.0), chord


def _kink_at_zero(xp: ModuleType, slope: Numbers, lower: Numbers, upper: Numbers) -> list[Numbers]:
    return [xp.zeros_like(lower)]


OPERATIONS: dict[str, Operation] = {
    "identity": Operation(lambda xp, z: z, None, lambda *_: [], _no_error, monotone=True),
    "relu": Operation(
        lambda xp, z: xp.maximum(z, 0),
        "Relu",
        _kink_at_zero,
        _no_error,
        monotone=True,
        best_slopes=_relu_slopes,
    ),
    "abs": Operation(lambda xp, z: abs(z), "Abs", _kink_at_zero, _no_error),
    "clip": Operation(
        lambda xp, z, floor, ceiling: xp.clip(z, floor, ceiling),
        "Clip",
        lambda xp, s, lower, upper, floor, ceiling: [floor, ceiling],
        _no_error,
        monotone=True,
        best_slopes=_clip_slopes,
    ),
    "sin": Operation(lambda xp, z: xp.sin(z), "Sin", _sin_turns, _periodic_error, limits=(-1, 1)),
    "cos": Operation(lambda xp, z: xp.cos(z), "Cos", _cos_turns, _periodic_error, limits=(-1, 1)),
    "tan": Operation(
        lambda xp, z: xp.tan(z), "Tan", _tan_turns, _periodic_error, _tan_defined, monotone=True
    ),
    "atan": Operation(
        lambda xp, z: xp.arctan(z),
        "Atan",
        lambda xp, s, *_: _either_sign(xp.sqrt(1 / s - 1)),
        _absolute_error,
        monotone=True,
    ),
    "tanh": Operation(
        lambda xp, z: xp.tanh(z),
        "Tanh",
        lambda xp, s, *_: _either_sign(_tanh_turn(xp, s)),
        _absolute_error,
        limits=(-1, 1),
        monotone=True,
    ),
    "sigmoid": Operation(
        _sigmoid,
        "Sigmoid",
        lambda xp, s, *_: _either_sign(2 * _tanh_turn(xp, 4 * s)),
        _absolute_error,
        limits=(0, 1),
        monotone=True,
    ),
    "exp": Operation(
        lambda xp, z: xp.exp(z), "Exp", lambda xp, s, *_: [xp.log(s)], limits=(0, inf), monotone=True
    ),
    "log": Operation(
        lambda xp, z: xp.log(z),
        "Log",
        lambda xp, s, *_: [1 / s],
        _absolute_error,
        lambda xp, lower, upper: lower > 0,
        monotone=True,
    ),
    "sqrt": Operation(
        lambda xp, z: xp.sqrt(z),
        "Sqrt",
        lambda xp, s, *_: [(0.5 / s) ** 2],
        defined=lambda xp, lower, upper: lower >= 0,
        limits=(0, inf),
        monotone=True,
    ),
    "reciprocal": Operation(
        lambda xp, z: 1 / z,
        "Reciprocal",
        lambda xp, s, *_: _either_sign(1 / xp.sqrt(-s)),
        defined=lambda xp, lower, upper: (lower > 0) | (upper < 0),
        monotone=True,
    ),
    "square": Operation(lambda xp, z: z * z, "Pow", lambda xp, s, *_: [s / 2], limits=(0, inf)),
    "power": Operation(
        lambda xp, z, exponent: xp.power(z, exponent),
        "Pow",
        lambda xp, s, lower, upper, exponent: _either_sign(xp.power(abs(s) / exponent, 1 / (exponent - 1))),
    ),
    "product": _Product(lambda xp, z: xp.multiply(*_halves(z)), "Mul", lambda *_: [], arity=2),
}

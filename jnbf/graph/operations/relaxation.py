"""What an operation is, and how it is bounded.

A relaxation of f on [lower, upper] is a slope s with the range of f(z) - s z. That range is reached at an
end or at a turning point, where f' = s or f has a kink. So an entry lists its turning points, and the
relaxation is sound whatever slope is chosen. Each function takes `xp`, which is `numpy` or `jax.numpy`.
"""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from functools import reduce
from math import inf
from types import ModuleType
from typing import Any, NamedTuple

import jax
import numpy as np

from jnbf.precision import EPSILON, UNDERFLOW

ELEMENTARY_ERROR = 2.0**-40
"""The relative error allowed to XLA's and NumPy's elementary functions: 4,096 units in the last place."""

Numbers = Any
"""A float64 NumPy array on the host, or the JAX array that stands for it under `jit`."""
Pair = tuple[Numbers, Numbers]


class Relaxation(NamedTuple):
    """slope * z + below <= f(z) <= slope * z + above, and f(z) is in [low, high]. NaN if it is undefined."""

    slope: Numbers
    below: Numbers
    above: Numbers
    low: Numbers
    high: Numbers


def relative_error(xp: ModuleType, argument: Numbers, value: Numbers) -> Numbers:
    return ELEMENTARY_ERROR * abs(value) + UNDERFLOW


def absolute_error(xp: ModuleType, argument: Numbers, value: Numbers) -> Numbers:
    return ELEMENTARY_ERROR * (abs(value) + 1)


def periodic_error(xp: ModuleType, argument: Numbers, value: Numbers) -> Numbers:
    # Far from 0, a turning point's place is itself rounded.
    return ELEMENTARY_ERROR * (abs(value) + 1) * (abs(argument) + 1)


def no_error(xp: ModuleType, argument: Numbers, value: Numbers) -> Numbers:
    return 0.0


def no_points(*_: Any) -> list[Numbers]:
    return []


@dataclass(frozen=True)
class Operation:
    """An elementwise function of one argument, with all that any part of jnbf needs to know of it."""

    value: Callable[..., Numbers]
    """`(xp, z, *parameters)`."""
    onnx: str | None
    """The ONNX operator that writes it. With one argument and no parameters, it is read as this too."""
    turning_points: Callable[..., list[Numbers]] = no_points
    """`(xp, slope, lower, upper, *parameters)`. Extra points, and NaN for "none", are harmless."""
    error: Callable[[ModuleType, Numbers, Numbers], Numbers] = relative_error
    """A bound on the error of `value` in float64."""
    defined: Callable[[ModuleType, Numbers, Numbers], Numbers] | None = None
    """For a partial function, whether it is defined on all of [lower, upper]. A `domain` sets it."""
    _: KW_ONLY
    domain: tuple[float, float] | None = None
    """Where a partial function is defined, if that is one closed range."""
    limits: tuple[float, float] = (-inf, inf)
    """A range that holds every value."""
    monotone: bool = False
    best_slopes: Callable[..., Pair] | None = None
    """Slopes of the lines below and above, where they beat the chord's."""
    drift_floor: float = 1.0
    """A computed turning point is exact for a slope within `ELEMENTARY_ERROR * (|slope| + drift_floor)`."""
    arity: int = 1
    parameter_count: int = 0
    primitive: str | None = None
    """The JAX primitive that is traced as this operation."""
    expression: str | None = None
    """Its name in the expressions of a problem file."""
    exact_at: tuple[float, ...] = ()
    """Arguments at which `value` is not rounded."""
    derivative: Callable[..., Any] | None = None
    """`(z, y, *parameters)`, of the tensors of the argument and the value. None with a kink or a jump."""

    def __post_init__(self) -> None:
        if self.domain is not None:
            least, most = self.domain
            object.__setattr__(self, "defined", lambda xp, lower, upper: (lower >= least) & (upper <= most))

    @property
    def piecewise_linear(self) -> bool:
        """Whether it is continuous and made of lines, none steeper than 1."""
        return self.error is no_error and not self.jumps

    @property
    def jumps(self) -> bool:
        """Whether it is piecewise constant. It is then nondecreasing, and its values are integers."""
        return False

    def preimage(self, xp: ModuleType, value: Numbers) -> Pair:
        """For an operation that jumps, the closed range of the arguments that give this value."""
        raise TypeError("Only an operation that jumps has a preimage.")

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
        return ratio(xp, rise, upper - lower)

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
        drift = 0.0 if self.piecewise_linear else self._drift(abs(slope), upper - lower)
        return low - drift - UNDERFLOW, high + drift + UNDERFLOW

    def relax(self, xp: ModuleType, lower: Numbers, upper: Numbers, *parameters: Numbers) -> Relaxation:
        """`slope`, `offsets` and `enclose` at once, with one allowance for all points: half the work."""
        first, last = self.value(xp, lower, *parameters), self.value(xp, upper, *parameters)
        width, reach = upper - lower, xp.maximum(-lower, upper)
        slope = ratio(xp, last - first, width)
        low, high = xp.minimum(first, last), xp.maximum(first, last)
        for point in () if self.monotone else self._inner_points(xp, 0 * slope, lower, upper, parameters):
            value = self.value(xp, point, *parameters)
            low, high = xp.minimum(low, value), xp.maximum(high, value)
        gaps = [first - slope * lower, last - slope * upper]
        for point in self._inner_points(xp, slope, lower, upper, parameters):
            gaps.append(self.value(xp, point, *parameters) - slope * point)
        largest, steepness = xp.maximum(-low, high), abs(slope)
        allowance = 4 * EPSILON * (largest + steepness * reach) + UNDERFLOW
        if not self.piecewise_linear:
            # Every `error` grows with the sizes of the argument and the value.
            allowance += 2 * self.error(xp, reach, largest) + self._drift(steepness, width)
            low = xp.maximum(low - 2 * self.error(xp, reach, low), self.limits[0])
            high = xp.minimum(high + 2 * self.error(xp, reach, high), self.limits[1])
        if self.defined is not None:
            low = xp.where(self.defined(xp, lower, upper), low, xp.nan)
        below, above = reduce(xp.minimum, gaps) - allowance, reduce(xp.maximum, gaps) + allowance
        return Relaxation(slope, below, above, low, high)

    def _drift(self, steepness: Numbers, width: Numbers) -> Numbers:
        return ELEMENTARY_ERROR * (steepness + self.drift_floor) * width

    def _inner_points(
        self, xp: ModuleType, slope: Numbers, lower: Numbers, upper: Numbers, parameters: tuple[Numbers, ...]
    ) -> list[Numbers]:
        # An extreme does not change with its place, whose own gradient is often NaN.
        fixed = (slope, lower, upper) if xp is np else jax.lax.stop_gradient((slope, lower, upper))
        points = self.turning_points(xp, *fixed, *parameters)
        return [xp.minimum(xp.where(point > lower, point, lower), upper) for point in points]


class Product(Operation):
    """The first half of the argument times the second half. A slope has an entry for each factor."""

    def enclose(self, xp: ModuleType, lower: Numbers, upper: Numbers, *parameters: Numbers) -> Pair:
        values = [left * right for left, right in _corners(lower, upper)]
        low, high = reduce(xp.minimum, values), reduce(xp.maximum, values)
        return low - (EPSILON * abs(low) + UNDERFLOW), high + (EPSILON * abs(high) + UNDERFLOW)

    def relax(self, xp: ModuleType, lower: Numbers, upper: Numbers, *parameters: Numbers) -> Relaxation:
        # a b - (a n + m b) = (a - m)(b - n) - m n, for any m and n.
        middle = (lower + upper) / 2
        (left, right), radii = operands(middle), operands(xp.maximum(upper - middle, middle - lower))
        offset = -left * right
        half = radii[0] * radii[1] * (1 + 4 * EPSILON) + 2 * EPSILON * abs(offset) + UNDERFLOW
        slope = xp.concatenate([right, left], axis=-1)
        return Relaxation(slope, offset - half, offset + half, *self.enclose(xp, lower, upper))

    def slope(self, xp: ModuleType, lower: Numbers, upper: Numbers, *parameters: Numbers) -> Numbers:
        return xp.concatenate(operands((lower + upper) / 2)[::-1], axis=-1)

    def offsets(
        self, xp: ModuleType, slope: Numbers, lower: Numbers, upper: Numbers, *parameters: Numbers
    ) -> Pair:
        # A bilinear function is extreme at a corner.
        on_left, on_right = operands(slope)
        terms = [(left * right, on_left * left, on_right * right) for left, right in _corners(lower, upper)]
        errors = [3 * EPSILON * (abs(a) + abs(b) + abs(c)) + UNDERFLOW for a, b, c in terms]
        return _hull(xp, [a - b - c for a, b, c in terms], errors)


class Mix(Operation):
    """(1 - z) a + z b, of the thirds z, a and b of the argument. It is linear in each: extreme at a corner.

    For z in [0, 1] it lies between a and b, which separate bounds on the two products would not show.
    """

    def enclose(self, xp: ModuleType, lower: Numbers, upper: Numbers, *parameters: Numbers) -> Pair:
        low, high = self.offsets(xp, xp.zeros_like(lower), lower, upper)
        (least, *lows), (most, *highs) = operands(lower, 3), operands(upper, 3)
        is_between = (least >= 0) & (most <= 1)  # With no rounding, so that a memory's range is invariant.
        return (
            xp.where(is_between, xp.maximum(low, xp.minimum(*lows)), low),
            xp.where(is_between, xp.minimum(high, xp.maximum(*highs)), high),
        )

    def relax(self, xp: ModuleType, lower: Numbers, upper: Numbers, *parameters: Numbers) -> Relaxation:
        slope = self.slope(xp, lower, upper)
        return Relaxation(slope, *self.offsets(xp, slope, lower, upper), *self.enclose(xp, lower, upper))

    def slope(self, xp: ModuleType, lower: Numbers, upper: Numbers, *parameters: Numbers) -> Numbers:
        z, a, b = operands((lower + upper) / 2, 3)
        return xp.concatenate([b - a, 1 - z, z], axis=-1)

    def offsets(
        self, xp: ModuleType, slope: Numbers, lower: Numbers, upper: Numbers, *parameters: Numbers
    ) -> Pair:
        z, a, b = operands(xp.stack([lower, upper]), 3)
        z, a = z[:, None, None], a[:, None]  # The first three axes now run over the corners.
        on_z, on_a, on_b = operands(slope, 3)
        terms = [(1 - z) * a, z * b, -on_z * z, -on_a * a, -on_b * b]
        gaps, error = sum(terms), 6 * EPSILON * sum(map(abs, terms)) + UNDERFLOW
        return xp.min(gaps - error, axis=(0, 1, 2)), xp.max(gaps + error, axis=(0, 1, 2))


@dataclass(frozen=True, kw_only=True)
class Jump(Operation):
    """A staircase. Its value is exact, so that away from a jump it is known without any error."""

    tread: Callable[[ModuleType, Numbers], Pair]
    """The `preimage`."""
    pitch: float = 0.0
    """The slope of the lines that hold it across a jump."""

    @property
    def jumps(self) -> bool:
        return True

    def preimage(self, xp: ModuleType, value: Numbers) -> Pair:
        return self.tread(xp, value)

    def enclose(self, xp: ModuleType, lower: Numbers, upper: Numbers, *parameters: Numbers) -> Pair:
        return self.value(xp, lower), self.value(xp, upper)

    def slope(self, xp: ModuleType, lower: Numbers, upper: Numbers, *parameters: Numbers) -> Numbers:
        first, last = self.enclose(xp, lower, upper)
        return xp.where(first == last, 0.0, self.pitch)

    def relax(self, xp: ModuleType, lower: Numbers, upper: Numbers, *parameters: Numbers) -> Relaxation:
        slope = self.slope(xp, lower, upper)
        return Relaxation(slope, *self.offsets(xp, slope, lower, upper), *self.enclose(xp, lower, upper))

    def offsets(
        self, xp: ModuleType, slope: Numbers, lower: Numbers, upper: Numbers, *parameters: Numbers
    ) -> Pair:
        # The corners of the steps lie on two lines, so the outer two steps at each end hold the extremes.
        first, last = self.enclose(xp, lower, upper)
        gaps, errors = [], []
        for value in (first, xp.minimum(first + 1, last), xp.maximum(last - 1, first), last):
            for end in self.tread(xp, value):
                rise = slope * xp.clip(end, lower, upper)
                gaps.append(value - rise)
                errors.append(xp.where(slope == 0, 0.0, 4 * EPSILON * (abs(value) + abs(rise)) + UNDERFLOW))
        return _hull(xp, gaps, errors)


def operands(argument: Numbers, arity: int = 2) -> list[Numbers]:
    """The equal parts of an argument's last axis."""
    size = argument.shape[-1] // arity
    return [argument[..., k * size : (k + 1) * size] for k in range(arity)]


def _corners(lower: Numbers, upper: Numbers) -> list[Pair]:
    lefts, rights = zip(operands(lower), operands(upper), strict=True)
    return [(left, right) for left in lefts for right in rights]


def _hull(xp: ModuleType, values: list[Numbers], errors: list[Numbers]) -> Pair:
    return (
        reduce(xp.minimum, [value - error for value, error in zip(values, errors, strict=True)]),
        reduce(xp.maximum, [value + error for value, error in zip(values, errors, strict=True)]),
    )


def ratio(xp: ModuleType, rise: Numbers, run: Numbers) -> Numbers:
    return xp.where(run > 0, rise / xp.where(run > 0, run, 1.0), 0.0)

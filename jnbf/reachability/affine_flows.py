"""Solutions of a linear differential equation with a bounded input. docs/flows.md has the arguments."""

from math import factorial
from typing import NamedTuple

import numpy as np

from jnbf.graph.operations import Numbers, Pair
from jnbf.precision import EPSILON, UNDERFLOW
from jnbf.reachability.linearization import Linearization
from jnbf.reachability.zonotope import Zonotope, times

_SERIES_ORDER = 6
_BASE_NORM, _BASE_ORDER = 1 / 16, 9
"""The exponential starts from a step over which the matrix has this norm, by a series of this order."""
_MOST_DOUBLINGS = 36
"""Each one doubles the rounding error."""


class AffineFlow(NamedTuple):
    """x' = `value + (z - center) @ jacobian`, give or take `input`. z is x followed by what is held."""

    value: Numbers
    jacobian: Numbers
    input: Numbers

    @classmethod
    def of(cls, linear: Linearization, sets: Zonotope) -> "AffineFlow":
        """A linearised right side, about the centers of `sets`."""
        value, jacobian, slack = linear.output[:3]
        offset = sets.center - linear.sets.center
        rounding = sets.rounding * (abs(value) + times(abs(offset), abs(jacobian)))
        return cls(value + times(offset, jacobian), jacobian, slack + rounding)

    @property
    def square(self) -> Numbers:
        """The states' rows of the Jacobian."""
        return self.jacobian[:, : self.value.shape[-1]]

    def magnitude(self, sets: Zonotope) -> Numbers:
        return abs(self.value) + times(sets.radius, abs(self.jacobian))

    def by_series(self, sets: Zonotope, seconds: Numbers, travel: Numbers) -> tuple[Zonotope, Numbers]:
        """The states after a short step in which none moves more than `travel`, and the truncation error."""
        xp, rounding, square = sets.xp, sets.rounding, self.square
        weights = taylor_weights(seconds, _SERIES_ORDER)
        power = absolute = xp.broadcast_to(xp.eye(square.shape[-1], dtype=square.dtype), square.shape)
        integral = bound = 0.0
        for k in range(_SERIES_ORDER):
            weight = weights[:, k, None, None]
            integral, bound = integral + weight * power, bound + weight * absolute
            power, absolute = power @ square, absolute @ abs(square)
        truncation = weights[:, -1:] * times(travel, absolute)
        slack = times(self.input + _SERIES_ORDER * rounding * self.magnitude(sets), bound) + truncation
        shift, slopes = times(self.value, integral), self.jacobian @ integral
        return moved(sets, shift, slopes, slack * (1 + 8 * rounding)), truncation

    def by_exponential(self, sets: Zonotope, integrals: "Integrals") -> Zonotope:
        """The states after a step of any length."""
        shift, slopes = times(self.value, integrals.signed), self.jacobian @ integrals.signed
        error = times(self.magnitude(sets), integrals.error + sets.rounding * abs(integrals.signed))
        slack = times(self.input, integrals.absolute) + error
        return moved(sets, shift, slopes, slack * (1 + sets.rounding))

    def with_inputs(
        self, sets: Zonotope, inputs: Numbers, integrals: "Integrals", seconds: Numbers
    ) -> Zonotope:
        """Likewise, with more inputs along these rows. Each one's mean over the step gets a generator."""
        end, pushes = (
            self.by_exponential(sets, integrals),
            Zonotope.unboxed(0 * self.input, inputs, 0 * self.input),
        )
        means = pushes.mapped(pushes.center, integrals.signed, times(pushes.radius, integrals.error))
        varying = (
            seconds[:, None]
            / 2
            * times(pushes.mapped(pushes.center, self.square, 0.0).radius, integrals.absolute)
        )
        generators = np.concatenate([end.generators, means.generators], axis=1)
        return Zonotope.unboxed(
            end.center, generators, (end.slack + means.slack + varying) * (1 + sets.rounding)
        )

    def displacements(self, sets: Zonotope, integrals: "Integrals") -> Pair:
        """Bounds on x(t) - x(0), for every t in the step."""
        spread = sets.mapped(self.value, self.jacobian, self.input).radius
        middle, size = times(self.value, integrals.signed) / 2, abs(self.value)
        radius = times(size / 2 + spread, integrals.absolute) + times(size, integrals.error)
        radius = radius * (1 + 4 * sets.rounding) + UNDERFLOW
        return middle - radius, middle + radius


class Integrals(NamedTuple):
    """Of exp(A t) over a step."""

    signed: np.ndarray
    error: np.ndarray
    """Of `signed`."""
    absolute: np.ndarray
    """An upper bound on the integral of each entry's absolute value. It is NaN if A is too stiff."""

    @classmethod
    def of(cls, matrix: np.ndarray, seconds: np.ndarray, unit: np.ndarray) -> "Integrals":
        """By scaling and squaring, in coordinates that are scaled by powers of 2, which round nothing."""
        scale, identity = 2.0 ** np.round(np.log2(unit)), np.eye(len(unit))
        scale, rounding = scale[:, None] / scale, 2 * (len(unit) + 4) * EPSILON
        norm = 1.01 * seconds * abs(matrix * scale).sum(axis=-1).max(axis=-1)
        doublings = np.ceil(np.log2(np.maximum(norm / _BASE_NORM, 1)))
        doublings = np.where(doublings <= _MOST_DOUBLINGS, doublings, np.nan)
        length = (seconds / 2**doublings)[:, None, None]
        base = matrix * scale * length

        term = size = total = exponential = signed = absolute = np.broadcast_to(identity, base.shape)
        for k in range(1, _BASE_ORDER):
            term, size = term @ base / k, size @ abs(base) / k
            exponential, total = exponential + term, total + size
            signed, absolute = signed + term / (k + 1), absolute + size / (k + 1)
        missed = _BASE_ORDER * rounding * total + 2 * _BASE_NORM**_BASE_ORDER / factorial(_BASE_ORDER)
        arrays = [exponential, missed, signed * length, missed * length, (absolute + missed) * length]

        for count in range(int(np.nan_to_num(doublings).max())):
            exponential, missed, signed, error, absolute = arrays
            bound, loss = abs(exponential) + missed, missed + rounding * abs(exponential)
            doubled = (
                exponential @ exponential,
                (missed @ bound + abs(exponential) @ loss) * (1 + 2 * rounding) + UNDERFLOW,
                signed + signed @ exponential,
                (error + error @ bound + abs(signed) @ (loss + rounding * identity)) * (1 + 2 * rounding),
                (absolute + absolute @ bound) * (1 + 2 * rounding),
            )
            goes_on = (count < doublings)[:, None, None]
            arrays = [np.where(goes_on, new, old) for new, old in zip(doubled, arrays, strict=True)]
        return cls(*(each / scale for each in arrays[2:]))


def moved(sets: Zonotope, shift: Numbers, slopes: Numbers, slack: Numbers) -> Zonotope:
    """The states, plus `shift + (z - center) @ slopes`, give or take `slack`."""
    center = sets.center[:, : shift.shape[-1]] + shift
    matrix = sets.xp.eye(*slopes.shape[-2:], dtype=slopes.dtype) + slopes
    return sets.mapped(center, matrix, slack + 2 * EPSILON * abs(center))


def taylor_weights(seconds: Numbers, count: int) -> Numbers:
    """hᵏ/k! for k from 1. `UNDERFLOW` covers one that is flushed to 0."""
    orders = np.arange(1, count + 1)
    return seconds[:, None] ** orders / np.array([float(factorial(k)) for k in orders])

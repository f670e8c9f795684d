"""Batches of zonotopes, each intersected with a box. Every operation adds a bound on its own rounding.

A sum of k products, in any order, is within k·2**-53 of exact, relative to the sum of their magnitudes.
`Zonotope.rounding` is over four times that.
"""

from collections.abc import Sequence
from types import ModuleType
from typing import NamedTuple

from jnbf.graph.operations import Numbers
from jnbf.precision import EPSILON, LARGEST, UNDERFLOW
from jnbf.reachability.batches import module_of


class Zonotope(NamedTuple):
    """The points `center + e @ generators + s` of [lower, upper], with |e| <= 1 and |s| <= slack.

    Each array has a batch as its first axis, and the coordinates as its last.
    """

    center: Numbers
    generators: Numbers
    slack: Numbers
    lower: Numbers
    upper: Numbers

    @classmethod
    def of_box(cls, lower: Numbers, upper: Numbers, rows: int | None = None) -> "Zonotope":
        """Generator i is side i. Zeros follow, up to `rows` generators."""
        xp, size = module_of(lower), lower.shape[-1]
        center = lower / 2 + upper / 2
        radius = xp.maximum(upper - center, center - lower) * (1 + 2 * EPSILON)
        generators = radius[:, None, :] * xp.eye(size if rows is None else rows, size)
        return cls(center, generators, xp.full_like(center, UNDERFLOW), lower, upper)

    @classmethod
    def unboxed(cls, center: Numbers, generators: Numbers, slack: Numbers) -> "Zonotope":
        """With its own hull as its box."""
        radius = cls(center, generators, slack, None, None).radius
        radius = radius + 2 * EPSILON * (abs(center) + radius)
        return cls(center, generators, slack, center - radius, center + radius)

    @classmethod
    def side_by_side(cls, parts: Sequence["Zonotope"]) -> "Zonotope":
        """The coordinates of several zonotopes whose generators have the same coefficients."""
        parts = [part for part in parts if part.size]
        if len(parts) == 1:
            return parts[0]
        return cls(*(parts[0].xp.concatenate(arrays, axis=-1) for arrays in zip(*parts, strict=True)))

    @property
    def xp(self) -> ModuleType:
        return module_of(self.center)

    @property
    def size(self) -> int:
        return self.center.shape[-1]

    @property
    def rounding(self) -> float:
        return 2 * (self.generators.shape[-2] + self.size + 32) * EPSILON

    @property
    def radius(self) -> Numbers:
        """How far each coordinate may be from the center, whatever the box."""
        return (absolute_sum(self.generators) + self.slack) * (1 + self.rounding)

    @property
    def is_finite(self) -> Numbers:
        """False after an overflow or a NaN, when nothing may be concluded from it."""
        return (abs(self.center) + self.slack + abs(self.lower) + abs(self.upper) < LARGEST).all(axis=-1)

    def coordinates(self, start: int, stop: int | None) -> "Zonotope":
        return Zonotope(*(array[..., start:stop] for array in self))

    def padded(self, rows: int) -> "Zonotope":
        """With zeros after its generators, up to `rows`."""
        zeros = self.xp.zeros(
            (len(self.center), rows - self.generators.shape[1], self.size), self.center.dtype
        )
        return self._replace(generators=self.xp.concatenate([self.generators, zeros], axis=1))

    def beside(self, other: "Zonotope") -> "Zonotope":
        """Its coordinates and then those of `other`, whose generators have coefficients of their own."""
        rows = self.generators.shape[1]
        other = other._replace(generators=self.xp.pad(other.generators, [(0, 0), (rows, 0), (0, 0)]))
        return Zonotope.side_by_side([self.padded(other.generators.shape[1]), other])

    def coarse(self, kept: int) -> "Zonotope":
        """A superset with the same center, and only its first generators."""
        slack = (self.slack + absolute_sum(self.generators[:, kept:])) * (1 + self.rounding)
        return self._replace(generators=self.generators[:, :kept], slack=slack)

    def within(self, lower: Numbers, upper: Numbers) -> "Zonotope":
        """Its intersection with a box. If that is empty, some lower end exceeds its upper end."""
        xp = self.xp
        return self._replace(lower=xp.maximum(self.lower, lower), upper=xp.minimum(self.upper, upper))

    def widened(self, radius: Numbers) -> "Zonotope":
        """With each point moved by up to `radius` in each coordinate."""
        more = radius + 2 * EPSILON * (self.xp.maximum(-self.lower, self.upper) + radius)
        slack = (self.slack + radius) * (1 + 2 * EPSILON)
        return self._replace(slack=slack, lower=self.lower - more, upper=self.upper + more)

    def with_box_for(self, chosen: Numbers) -> "Zonotope":
        """With the chosen coordinates of each row taken from its box, and unlinked from the others."""
        xp, box = self.xp, Zonotope.of_box(self.lower, self.upper)
        return self._replace(
            center=xp.where(chosen, box.center, self.center),
            generators=xp.where(chosen[:, None, :], 0.0, self.generators),
            slack=xp.where(chosen, box.radius, self.slack),
        )

    def mapped(self, center: Numbers, matrix: Numbers, slack: Numbers) -> "Zonotope":
        """The values `center + (x - self.center) @ matrix`, give or take `slack`."""
        carried = times(self.slack + self.rounding * self.radius, abs(matrix))
        slack = (slack + carried) * (1 + self.rounding) + UNDERFLOW
        return Zonotope.unboxed(center, self.generators @ matrix, slack)

    def affine(self, matrix: Numbers, offset: Numbers) -> "Zonotope":
        """The values `x @ matrix + offset`."""
        error = self.rounding * (times(abs(self.center), abs(matrix)) + abs(offset))
        return self.mapped(times(self.center, matrix) + offset, matrix, error)

    def toward(self, other: "Zonotope") -> "Zonotope":
        """The segments from each point to the point of `other` that has the same coefficients."""
        xp, (first, second) = self.xp, (self.generators, other.generators)
        along = (other.center - self.center)[:, None, :]
        generators = xp.concatenate([first + second, along, second - first], axis=1) / 2
        rounding = 4 * EPSILON * (abs(self.center) + abs(other.center) + self.radius + other.radius)
        slack = xp.maximum(self.slack, other.slack) + rounding + UNDERFLOW
        box = xp.minimum(self.lower, other.lower), xp.maximum(self.upper, other.upper)
        return Zonotope((self.center + other.center) / 2, generators, slack, *box)


def times(vectors: Numbers, matrices: Numbers) -> Numbers:
    """Each row of a batch times its own matrix, or all of them times one."""
    return vectors @ matrices if matrices.ndim == 2 else (vectors[:, None, :] @ matrices)[:, 0]


def absolute_sum(rows: Numbers) -> Numbers:
    """The sum of absolute values over the last axis but one. A product is quicker than NumPy's sum."""
    return module_of(rows).ones(rows.shape[-2], rows.dtype) @ abs(rows)

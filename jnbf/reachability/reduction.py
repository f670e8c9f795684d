"""Order reduction: keep the number of a zonotope's generators fixed as new ones arrive.

A small generator is written as a combination of the large ones, which grow by its coefficients. So no old
generator is ever wrapped in a new box, and the errors of a loop that neither grows nor shrinks only add up.
"""

from dataclasses import dataclass
from math import sqrt

import numpy as np

from jnbf.graph.operations import Numbers, Pair
from jnbf.precision import EPSILON, UNDERFLOW
from jnbf.reachability.batches import module_of, update
from jnbf.reachability.zonotope import Zonotope, absolute_sum

_SPARE_WEIGHT = 0.2
"""The length, in whitened coordinates, of the axes that stand in where the kept generators do not span."""
_NEGLIGIBLE_SLACK = 1e-9
"""A slack below this share of the radius may be wrapped again, and needs no generators."""


def reduced(generators: Numbers, count: int) -> Pair:
    """At most `count` generators and a slack, whose zonotope holds that of `generators`."""
    xp, (rows, size) = module_of(generators), generators.shape[-2:]
    total, rounding = absolute_sum(generators), 2 * (rows + size + 32) * EPSILON
    if rows <= count:
        return generators, xp.zeros_like(total)
    if size == 1:
        return total[:, None, :], rounding * total
    whitened, axes = _whitened(generators, total)
    order = xp.argsort(-(whitened * whitened).sum(axis=-1), axis=-1)
    ranked = xp.arange(len(order))[:, None], order
    generators, whitened, kept = generators[ranked], whitened[ranked], count - size
    spare = xp.broadcast_to(_SPARE_WEIGHT * xp.eye(size, dtype=axes.dtype), axes.shape)
    coefficients = _coefficients(whitened[:, kept:], xp.concatenate([whitened[:, :kept], spare], axis=1))
    basis = xp.concatenate([generators[:, :kept], _SPARE_WEIGHT * axes], axis=1)
    # Whatever the coefficients are, what they miss goes into the slack.
    missed = absolute_sum(generators[:, kept:] - coefficients @ basis)
    result = (absolute_sum(coefficients) + (xp.arange(count) < kept))[..., None] * basis
    return result, (missed + rounding * (total + absolute_sum(result))) * (1 + rounding) + UNDERFLOW


def _whitened(generators: Numbers, total: Numbers) -> Pair:
    """The generators in coordinates where they are spread evenly, and the axes of those coordinates."""
    xp, size = module_of(generators), total.shape[-1]
    scale = xp.where((total > 0) & xp.isfinite(total), total, 1.0)[:, None, :]
    scaled = xp.where(xp.isfinite(total)[:, None, :], generators / scale, 0.0)
    ridge = 256 * size * xp.finfo(total.dtype).eps * xp.eye(size, dtype=total.dtype)
    axes = xp.linalg.cholesky(scaled.mT @ scaled + ridge).mT
    return scaled @ xp.linalg.inv(axes), axes * total[:, None, :]


def _coefficients(dropped: Numbers, basis: Numbers) -> Numbers:
    """Each dropped row as a combination of the basis, with a small sum of absolute coefficients."""
    xp, size = module_of(basis), basis.shape[-1]
    squares = (basis * basis).sum(axis=-1) + 1e-12
    along = dropped @ (basis / xp.sqrt(squares)[..., None]).mT
    nearest = xp.argmax(abs(along), axis=-1)
    batch, row = xp.arange(len(basis))[:, None], xp.arange(dropped.shape[1])
    length = along[batch, row, nearest]
    # Least squares costs about this factor, so a row first goes along one that is nearly parallel to it.
    cost = 0.8 * sqrt(size)
    is_parallel = length * length > (2 * cost / (1 + cost * cost)) ** 2 * (dropped * dropped).sum(axis=-1)
    share = xp.where(is_parallel, length / xp.sqrt(squares[batch, nearest]), 0.0)
    rest = dropped - share[..., None] * basis[batch, nearest]
    spread = rest @ xp.linalg.inv(basis.mT @ basis) @ basis.mT
    if xp is not np:
        return spread.at[batch, row, nearest].add(share)
    spread[batch, row, nearest] += share
    return spread


@dataclass(frozen=True)
class Reducer:
    """The layout of the generators: the piece's own sides, then the others from the newest, then zeros."""

    sides: int
    others: int

    @classmethod
    def of_order(cls, sides: int, size: int, order: int) -> "Reducer":
        """With about `order` generators for each of `size` coordinates."""
        return cls(sides, max(order, 6) * size)

    @property
    def rows(self) -> int:
        return self.sides + self.others

    def with_errors(self, sets: Zonotope, errors: Numbers, start: int = 0) -> Zonotope:
        """Add generators that move the coordinates from `start` on. The box must allow for them already."""
        xp, (count, size) = sets.xp, errors.shape[-2:]
        if not count or not size:
            return sets
        errors, slack = self._compressed(errors)
        if size < sets.size:
            widen = xp.eye(size, sets.size, start, dtype=errors.dtype)
            errors, slack = errors @ widen, slack @ widen
        return self._pushed(sets._replace(slack=(sets.slack + slack) * (1 + 2 * EPSILON)), errors)

    def without_slack(self, sets: Zonotope, size: int) -> Zonotope:
        """Turn the slack into generators, which a step does not wrap. Only `size` coordinates have much."""
        is_large = sets.slack > _NEGLIGIBLE_SLACK * (sets.upper - sets.lower) + 1e20 * UNDERFLOW
        return update(
            sets, is_large[:, :size].any(axis=-1), lambda part: self._pushed(*_slack_apart(part, size))
        )

    def fitted(self, sets: Zonotope, count: int | None = None) -> Zonotope:
        """From any number of generators to this layout, with `count` of the others in use, or half."""
        xp = sets.xp
        kept, slack = reduced(sets.generators[:, self.sides :], count or self.others // 2)
        zeros = xp.zeros_like(sets.generators[:, self.sides + kept.shape[1] : self.rows])
        generators = xp.concatenate([sets.generators[:, : self.sides], kept, zeros], axis=1)
        return sets._replace(generators=generators, slack=(sets.slack + slack) * (1 + 2 * EPSILON))

    def _compressed(self, errors: Numbers) -> Pair:
        return reduced(errors, min(2 * errors.shape[-1] + 2, self.others // 2))

    def _pushed(self, sets: Zonotope, new: Numbers) -> Zonotope:
        is_full = (sets.generators[:, -new.shape[1] :] != 0).any(axis=(1, 2))
        return self._shifted(update(sets, is_full, self.fitted), new)

    def _shifted(self, sets: Zonotope, new: Numbers) -> Zonotope:
        """The last generators, which make way for the new ones, must be 0."""
        parts = [sets.generators[:, : self.sides], new, sets.generators[:, self.sides : -new.shape[1]]]
        return sets._replace(generators=sets.xp.concatenate(parts, axis=1))


class DeferringReducer(Reducer):
    """It reduces only when `fitted` is called. Each reduction in a traced program is slow to compile."""

    def with_room(self, sets: Zonotope, count: int) -> Zonotope:
        """With zeros for the generators of `count` slacks. Call it before `without_slack`."""
        return sets.padded(sets.generators.shape[1] + count)

    def without_slack(self, sets: Zonotope, size: int) -> Zonotope:
        return self._shifted(*_slack_apart(sets, size))

    def _compressed(self, errors: Numbers) -> Pair:
        return reduced(errors, 1 if errors.shape[-1] == 1 else errors.shape[-2])

    def _pushed(self, sets: Zonotope, new: Numbers) -> Zonotope:
        return self._shifted(self.with_room(sets, new.shape[1]), new)


def _slack_apart(sets: Zonotope, size: int) -> tuple[Zonotope, Numbers]:
    xp = sets.xp
    generators = sets.slack[:, None, :] * xp.eye(size, sets.size, dtype=sets.slack.dtype)
    return sets._replace(slack=sets.slack * (xp.arange(sets.size) >= size)), generators

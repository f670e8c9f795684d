"""Affine functions of the state and the parameters, with bounded errors.

A *form* is a zonotope whose first generators have a chart's coordinates as their coefficients. So the
arithmetic of zonotopes composes such functions, and bounds its own rounding.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jnbf.graph.operations import Pair
from jnbf.precision import EPSILON
from jnbf.reachability.zonotope import Zonotope


class Chart(NamedTuple):
    """Coordinates in which a box of states and parameters is within [-1, 1]."""

    center: np.ndarray
    radius: np.ndarray
    """Powers of 2, so that dividing by them rounds nothing."""

    @classmethod
    def of(cls, sets: Zonotope) -> "Chart":
        box = Zonotope.of_box(sets.lower, sets.upper)
        return cls(box.center, 2 ** np.ceil(np.log2(1.01 * box.radius + 1e-100)))

    def identity(self, sets: Zonotope) -> Zonotope:
        """The form of the states and the parameters themselves, within the sets' box."""
        generators = self.radius[..., None] * np.eye(sets.size)
        return Zonotope(self.center, generators, np.zeros_like(self.center), sets.lower, sets.upper)

    def coordinates(self, sets: Zonotope) -> Zonotope:
        """Of sets of states, with or without their parameters."""
        offsets = sets.affine(np.eye(sets.size), -self.center[:, : sets.size])
        return offsets.affine(np.eye(sets.size) / self.radius[:, None, : sets.size], 0.0)


def values_of(form: Zonotope, coordinates: Zonotope) -> Zonotope:
    """A form on sets, which are given in its chart. Its errors become the last generators."""
    linear, errors = np.split(form.generators, [coordinates.size], axis=1)
    values = coordinates.affine(linear, form.center)
    generators = np.concatenate([values.generators, errors], axis=1)
    slack = (values.slack + form.slack) * (1 + 2 * EPSILON)
    return Zonotope.unboxed(values.center, generators, slack).within(form.lower, form.upper)


class Guards(NamedTuple):
    """The conditions `least <= center + coordinates @ linear ± radius <= most`, as columns."""

    center: np.ndarray
    linear: np.ndarray
    radius: np.ndarray
    least: np.ndarray
    most: np.ndarray

    @classmethod
    def of(cls, form: Zonotope, sides: int, least: np.ndarray, most: np.ndarray) -> "Guards":
        """That a form of so many coordinates is in these ranges, whatever its errors."""
        return cls(*form.coarse(sides)[:3], least, most)

    @classmethod
    def side_by_side(cls, parts: Sequence["Guards"]) -> "Guards":
        return cls(*(np.concatenate(arrays, axis=-1) for arrays in zip(*parts, strict=True)))

    def columns(self, chosen: np.ndarray | slice) -> "Guards":
        return Guards(*(array[..., chosen] for array in self))

    def ranges(self, coordinates: Zonotope) -> Pair:
        values = coordinates.affine(self.linear, self.center).widened(self.radius)
        return values.lower, values.upper

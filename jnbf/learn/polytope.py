"""The set {w : G w <= h} in a normal form, and the tests of what a dual point or a ray proves about it."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float


def tolerance(array: Array) -> float:
    """The relative size below which a sum counts as zero: 1.1e-13 in float64, 3.8e-6 in float32."""
    epsilon = float(jnp.finfo(array.dtype).eps)
    return (512 if array.dtype == jnp.float64 else 32) * epsilon


class Polytope(NamedTuple):
    """Rows scaled to a largest entry of 1. A row that says nothing about w is 0 <= 1."""

    G: Float[Array, "m n"]
    h: Float[Array, " m"]
    live: Bool[Array, " m"]
    scale: Float[Array, " m"]
    """What each row was divided by."""
    share: Float[Array, " m"]
    """For a bound on one variable, 1 over the number of bounds on that side of it; else 0."""
    reach: Float[Array, " n"]
    """The largest |w| that those bounds allow; infinite where a side has none."""


def normalise(G: Float[Array, "m n"], h: Float[Array, " m"], mask: Bool[Array, " m"]) -> Polytope:
    """Drop masked and zero rows, scale the others, and find the bounds on single variables."""
    scale = jnp.abs(G).max(axis=1)
    live = mask & (scale > 0) & (h / scale < jnp.inf)
    scale = jnp.where(live, scale, 1)
    G = jnp.where(live[:, None], G / scale[:, None], 0)
    h = jnp.where(live, h / scale, 1)

    sides = jnp.concatenate([G > 0, G < 0], axis=1)
    bounds = sides & (sides.sum(axis=1, keepdims=True, dtype=G.dtype) == 1)
    count = bounds.sum(axis=0, dtype=G.dtype)
    share = jnp.where(bounds, 1 / count, 0).max(axis=1)
    tightest = jnp.where(bounds, h[:, None], jnp.inf).min(axis=0)
    return Polytope(G, h, live, scale, share, jnp.abs(tightest).reshape(2, -1).max(axis=0))


def examine_dual(
    polytope: Polytope, dual: Float[Array, " m"], point: Float[Array, " n"]
) -> tuple[Bool[Array, ""], Bool[Array, ""], Float[Array, " m"]]:
    """Whether `dual` proves the set empty, whether it proves it flat, and the certificate made from it.

    Both need y >= 0 and G'y = 0 to rounding. Then h'y < 0 leaves no point (Farkas), and h'y <= 0
    leaves no point at which every inequality is strict (Gordan).
    """
    G, h, _, _, share, reach = polytope
    small, boxed = tolerance(G), jnp.isfinite(reach)
    dual = dual / dual.max()
    dual = jnp.where(dual > small, dual, 0)
    # Bounds on single variables take up what is left of G'y, at a price in h'y.
    repair = share * jnp.maximum(-(G @ (dual @ G)), 0)
    certificate = dual + repair

    residual, size = jnp.abs(certificate @ G), certificate @ jnp.abs(G)
    balanced = jnp.all(residual <= small * size)
    doubt = (residual + small / 16 * size) @ jnp.where(boxed, reach, jnp.abs(point))
    empty = certificate @ (h + small / 16 * jnp.abs(h)) + doubt < 0
    level = dual @ (h - small * jnp.abs(h)) <= small * (size @ jnp.abs(point))
    return balanced & empty, balanced & level & (repair.max() <= 4 * small), certificate


def is_ray(polytope: Polytope, direction: Float[Array, " n"]) -> Bool[Array, ""]:
    """Whether no row, to rounding, stops a point that moves in this direction."""
    direction = jnp.where(jnp.isfinite(polytope.reach), 0, direction)
    return (polytope.G @ direction).max() < tolerance(direction) * jnp.abs(direction).max()

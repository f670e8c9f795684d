"""The set {w : G w <= h} in a normal form, and what a dual point proves about it."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jnbf.methods.barrier.learn.blocks import BlockMatrix, Layout


def epsilon(array: Array) -> float:
    """The spacing of this array's numbers at 1."""
    return float(jnp.finfo(array.dtype).eps)


def tolerance(array: Array) -> float:
    """The relative size below which a sum counts as zero: 1.1e-13 in float64, 3.8e-6 in float32."""
    return (512 if array.dtype == jnp.float64 else 32) * epsilon(array)


class Polytope(NamedTuple):
    """Rows of G scaled to a largest entry of 1. A row that says nothing about w becomes 0 <= 1."""

    G: Float[Array, "m n"]
    h: Float[Array, " m"]
    matrix: Float[Array, "m n"] | BlockMatrix
    """G again, as it is quickest to multiply."""
    magnitude: Float[Array, "m n"] | BlockMatrix
    """|G|, likewise."""
    live: Bool[Array, " m"]
    scale: Float[Array, " m"]
    """What each row was divided by."""
    bounds: Float[Array, "2 n"]
    """The least h among the rows that are w_j <= h, then among those that are -w_j <= h; else infinite."""
    is_bound: Bool[Array, " m"]

    @property
    def reach(self) -> Float[Array, " n"]:
        """The largest |w_j| that the bounds allow."""
        return jnp.maximum(jnp.abs(self.bounds[0]), jnp.abs(self.bounds[1]))


def normalise(
    G: Float[Array, "m n"], h: Float[Array, " m"], mask: Bool[Array, " m"], layout: Layout | None = None
) -> Polytope:
    """Drop masked and zero rows, scale the others, and find the bounds on single variables."""
    scale = jnp.abs(G).max(axis=1)
    live = mask & (scale > 0) & (h / scale < jnp.inf)
    scale = jnp.where(live, scale, 1)
    G = jnp.where(live[:, None], G / scale[:, None], 0)
    h = jnp.where(live, h / scale, 1)
    # With a layout, the box is in the first rows.
    first = G if layout is None else G[: len(layout.singles)]
    is_bound = jnp.pad((first != 0).sum(axis=1, dtype=G.dtype) == 1, (0, len(G) - len(first)))
    limit = jnp.where(is_bound, h, jnp.inf)[: len(first), None]
    bounds = jnp.stack([jnp.where(side, limit, jnp.inf).min(axis=0) for side in (first > 0, first < 0)])
    matrix = G if layout is None else BlockMatrix.of(G, layout)
    return Polytope(G, h, matrix, matrix.__abs__(), live, scale, bounds, is_bound)


def examine_dual(
    polytope: Polytope, dual: Float[Array, " m"], point: Float[Array, " n"], shift: Float[Array, ""]
) -> tuple[Bool[Array, ""], Bool[Array, ""], Float[Array, " m"]]:
    """Whether `dual` proves the set empty, whether it proves it flat, and the part of it that does.

    With y >= 0 and G'y = 0, h'y < 0 leaves no point (Farkas), and h'y <= 0 leaves no point at which
    every inequality is strict (Gordan). For emptiness, a bounded variable's entry of G'y may be
    anything, and is charged at the worst that its bounds allow; any other must be 0 to rounding.
    `point` lies in the set once every row is loosened by `shift`.
    """
    small, rounding, reach = tolerance(dual), 4 * epsilon(dual), polytope.reach
    boxed = reach < jnp.inf
    dual = dual / dual.sum()
    dual = jnp.where(dual <= small, 0, dual)
    residual, size = jnp.abs(dual @ polytope.matrix), dual @ polytope.magnitude
    level, height = dual @ polytope.h, dual @ jnp.abs(polytope.h)

    charge = jnp.where(boxed, reach, jnp.where(residual <= 8 * small * size, jnp.abs(point), jnp.inf))
    empty = level + rounding * height + (residual + rounding * size) @ charge < 0
    allowance = jnp.where(residual <= 8 * small * (size + boxed), size * jnp.abs(point), -jnp.inf)
    blur = small * (height + allowance.sum())
    # The rounding at the point says something about the set only if the point is as near it as can be.
    flat = (level <= blur) & ((jnp.abs(level) <= small * height) | (shift + 2 * level <= 1000 * blur))
    return empty, flat, dual


def balance(polytope: Polytope, dual: Float[Array, " m"]) -> Float[Array, " m"]:
    """The dual with weight added to the tightest bounds on single variables, so that they cancel G'y."""
    G = polytope.G
    limits = jnp.where(G > 0, polytope.bounds[0], jnp.where(G < 0, polytope.bounds[1], jnp.inf))
    tightest = jnp.where(polytope.is_bound[:, None] & (limits == polytope.h[:, None]), G, 0)
    residual = dual @ G
    opposing = tightest * jnp.sign(residual) < 0
    return dual + jnp.where(opposing, jnp.abs(residual) / opposing.sum(axis=0, dtype=G.dtype), 0).sum(axis=1)

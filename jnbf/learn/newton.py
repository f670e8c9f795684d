"""A primal-dual Newton method for the analytic center, with one Cholesky factorisation an iteration.

The center of {w : G w <= h} solves s = h - G w, G'y = 0 and s y = 1, with s and y positive. From a
point outside, every row is first loosened by a common shift, which Mehrotra's predictor-corrector
method then lowers. The central path of that linear program is made of the centers of the loosened
sets, so it passes through the answer where the shift is 0. If the shift cannot reach 0, y tends to a
certificate of that.
"""

import enum
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.lax.linalg import cholesky, triangular_solve
from jaxtyping import Array, Bool, Float, Int

from jnbf.learn.polytope import Polytope, balance, epsilon, examine_dual, normalise, tolerance

MAX_ITERATIONS = 100
_RUNNING, _ILL_CONDITIONED = -1, -2
_STEP_SHARE = 0.99
"""How much of the way to the boundary a step may go."""


class CenterStatus(enum.IntEnum):
    """How a search for the center ended."""

    CONVERGED = 0
    EMPTY = 1
    NO_INTERIOR = 2
    FAILED = 3
    UNBOUNDED = 4

    @property
    def message(self) -> str:
        """The status in words."""
        return _MESSAGES[self]


_MESSAGES = {
    CenterStatus.CONVERGED: "The solver converged to a point inside the set.",
    CenterStatus.EMPTY: "The set is empty: the dual is a Farkas certificate.",
    CenterStatus.NO_INTERIOR: "The set has no interior, to within rounding, so it has no center.",
    CenterStatus.FAILED: "The solver failed numerically. This says nothing about the set.",
    CenterStatus.UNBOUNDED: "The set is unbounded, so it has no center.",
}


class _State(NamedTuple):
    point: Float[Array, " n"]
    shift: Float[Array, ""]
    slack: Float[Array, " m"]
    """h - G w + shift, carried along so that rounding cannot make it negative."""
    dual: Float[Array, " m"]
    factor: Float[Array, "n n"]
    status: Int[Array, ""]
    iterations: Int[Array, ""]


class _Frame(NamedTuple):
    """The coordinates in which steps are computed: one direction a row, and what it does to G w."""

    directions: Float[Array, "n n"]
    effects: Float[Array, "n m"]


def solve(
    G: Float[Array, "m n"], h: Float[Array, " m"], mask: Bool[Array, " m"], start: Float[Array, " n"]
) -> tuple[Array, Array, Array, Array]:
    """The point, the status, the dual and the number of iterations."""
    polytope = normalise(G, h, mask)
    # A maximum would not do for NaN, which XLA's may drop.
    size = jnp.minimum(jnp.abs(G), jnp.where(jnp.isfinite(G), 1, jnp.nan)).sum(axis=1)
    absurd = mask & (size == 0) & (h < 0)
    broken = mask & ~((size >= 0) & (h > -jnp.inf))
    status = jnp.select([broken.any(), absurd.any()], [CenterStatus.FAILED, CenterStatus.EMPTY], _RUNNING)
    first = _first_state(polytope, start, status.astype(jnp.int32))

    # The frame is constant in the inner loop, so that it is not copied, nor rebuilt under `vmap`.
    def run_in_frame(carry: tuple[_State, _Frame]) -> tuple[_State, _Frame]:
        state, frame = carry
        frame = jax.lax.cond(
            state.status == _RUNNING, lambda: frame, lambda: _rebase(polytope, frame, state.factor)
        )
        state = jax.lax.while_loop(
            lambda state: state.status == _RUNNING,
            lambda state: _iterate(polytope, frame, state),
            state._replace(status=jnp.int32(_RUNNING)),
        )
        return state, frame

    frame = _Frame(jnp.eye(len(start), dtype=G.dtype), polytope.G.T)
    final, _ = jax.lax.while_loop(lambda carry: carry[0].status < 0, run_in_frame, (first, frame))
    dual = jax.lax.cond(
        final.status == CenterStatus.EMPTY, lambda: balance(polytope, final.dual), lambda: final.dual
    )
    dual = jnp.where(status == CenterStatus.EMPTY, absurd, jnp.where(polytope.live, dual / polytope.scale, 0))
    return final.point, final.status, dual, final.iterations


def _first_state(polytope: Polytope, start: Array, status: Array) -> _State:
    live = polytope.live
    point = jnp.where(jnp.isfinite(start), start, 0)
    slack = jnp.where(live, polytope.h - polytope.G @ point, 0)
    blur = tolerance(point) * (polytope.magnitude @ jnp.abs(point))
    violation = jnp.where(live, blur - slack, -1).max()
    shift = jnp.maximum(2 * violation, 0.1 * jnp.abs(slack).sum() / live.sum(dtype=slack.dtype))
    shift = jnp.where(violation < 0, 0, jnp.where(shift > 0, shift, 1))
    slack = jnp.where(live, slack + shift, 1)
    factor = jnp.zeros((len(point), len(point)), point.dtype)
    return _State(point, shift, slack, live / slack, factor, status, jnp.int32(0))


def _rebase(polytope: Polytope, frame: _Frame, factor: Array) -> _Frame:
    """Coordinates in which the Hessian is the identity.

    Forming the Hessian squares the condition number, so without this a set thinner than the square
    root of the rounding error would be lost. A direction that no row sees is dropped.
    """
    directions, effects = (triangular_solve(factor, part, left_side=True, lower=True) for part in frame)
    terms = (jnp.abs(directions) * polytope.magnitude.max(axis=0)).max(axis=1)
    seen = jnp.abs(effects).max(axis=1) > epsilon(factor) ** 0.7 * terms
    return _Frame(directions * seen[:, None], effects * seen[:, None])


def _iterate(polytope: Polytope, frame: _Frame, state: _State) -> _State:
    point, shift, slack, dual = state.point, state.shift, state.slack, state.dual
    live, rounding, outside = polytope.live, epsilon(slack), shift > 0
    count = live.sum(dtype=slack.dtype)
    ratio = dual / slack
    noise = 2 * rounding * (jnp.abs(polytope.h) + polytope.magnitude @ jnp.abs(point))
    drift = polytope.h - polytope.G @ point + shift - slack
    drift = jnp.where(live & (jnp.abs(drift) > noise), drift, 0)

    hessian = (frame.effects * ratio) @ frame.effects.T
    diagonal = jnp.diagonal(hessian)
    damping = jnp.where(diagonal > 0, (len(point) + 16) * rounding * diagonal, 1)
    factor = cholesky(hessian + jnp.diag(damping), symmetrize_input=False)
    ill_conditioned = jnp.any(jnp.diagonal(factor) ** 2 < rounding**0.5 * diagonal)

    def respond(force: Array) -> Array:
        """In the frame's coordinates, the x that solves G'(y/s)G x = G' force."""
        half = triangular_solve(factor, frame.effects @ force, left_side=True, lower=True)
        return triangular_solve(factor, half, left_side=True, lower=True, transpose_a=True)

    def shift_change(target: Array) -> Array:
        """The change that keeps the sum of the dual, in a step that aims at s y = target."""
        change = ((target / slack - ratio * drift) * opening - dual).sum() / stiffness
        return jnp.where(outside, jnp.maximum(change, -4 * shift), 0)

    def lengths(d_slack: Array, d_dual: Array, share: float) -> Array:
        falls = jnp.stack([-d_slack / slack, jnp.where(live, -d_dual / dual, 0)]).max(axis=1)
        return share / jnp.maximum(falls, share)

    # The predictor aims at the smallest shift while outside, and at the center once inside.
    target = (live & ~outside).astype(slack.dtype)
    responses = respond(jnp.stack([ratio, target / slack - ratio * drift], axis=1)).T
    shift_effect, effect = responses @ frame.effects
    shift_move, move = responses @ frame.directions
    opening = live - shift_effect
    stiffness = jnp.maximum((ratio * opening**2).sum(), jnp.finfo(slack.dtype).tiny)
    d_slack = drift + shift_change(target) * opening + effect
    d_dual = target / slack - ratio * d_slack - dual
    primal_length, dual_length = lengths(d_slack, d_dual, 1)
    predicted = dual + dual_length * d_dual
    # Inside, the error bounds the Newton decrement, which is at least 1 everywhere in an unbounded set.
    error, blur, gap = jnp.stack(
        [(dual * d_slack) ** 2, (noise / slack) ** 2, (slack + primal_length * d_slack) * predicted / count]
    ).sum(axis=1)
    centered = ~outside & (error <= jnp.clip(4 * blur, rounding**0.8, 0.1))
    free_move = jnp.where(polytope.reach < jnp.inf, 0, jnp.abs(move)).max()
    is_ray = (free_move > 0) & (effect.min() > -tolerance(slack) * free_move)

    # The corrector allows for the product of the two changes, which the predictor left out.
    product = d_slack * d_dual
    target = live * jnp.where(outside, jnp.minimum(gap, 1) ** 3 - product, 1 - jnp.clip(product, -1, 0.5))
    d_shift = shift_change(target)
    # G'(y/s) opening is 0 but for the first solve's error, which this solve therefore removes.
    d_slack = drift + d_shift * opening
    response = respond((target / slack - ratio * d_slack)[:, None])[:, 0]
    d_slack = d_slack + response @ frame.effects
    d_dual = target / slack - ratio * d_slack - dual
    primal_length, dual_length = lengths(d_slack, d_dual, _STEP_SHARE)
    furthest = dual + jnp.minimum(dual_length / _STEP_SHARE, 1) * d_dual
    empty, flat, certificate = examine_dual(polytope, furthest, point, shift)
    arrives = outside & (shift + primal_length * d_shift <= 0)
    primal_length = jnp.where(arrives, -shift / d_shift, primal_length)
    next_point = point + primal_length * (d_shift * shift_move - response @ frame.directions)
    next_shift = jnp.where(arrives, 0, shift + primal_length * d_shift)
    next_slack = slack + primal_length * d_slack
    products = next_slack * (dual + dual_length * d_dual)
    products = jnp.where(next_shift > 0, products * count / products.sum(), jnp.clip(products, 0.01, 100))
    next_dual = live * jnp.where(centered, 1, products) / next_slack

    status = jnp.int32(_RUNNING)
    for reached, code in [  # A later line overrules an earlier one.
        (centered, CenterStatus.CONVERGED),
        (~outside & (is_ray | jnp.any(diagonal == 0)), CenterStatus.UNBOUNDED),
        (centered & jnp.any(slack <= 2 * noise), CenterStatus.NO_INTERIOR),
        (ill_conditioned, _ILL_CONDITIONED),
        (~jnp.isfinite(error) | (state.iterations + 1 >= MAX_ITERATIONS), CenterStatus.FAILED),
        (flat, CenterStatus.NO_INTERIOR),
        (empty, CenterStatus.EMPTY),
    ]:
        status = jnp.where(reached, jnp.int32(code), status)
    moves = (status == _RUNNING) | (status == CenterStatus.CONVERGED)
    return _State(
        point=jnp.where(moves, next_point, point),
        shift=jnp.where(moves, next_shift, shift),
        slack=jnp.where(moves, next_slack, slack),
        dual=jnp.where(empty | flat, certificate, jnp.where(moves, next_dual, dual)),
        factor=factor,
        status=status,
        iterations=state.iterations + 1,
    )

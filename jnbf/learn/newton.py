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

from jnbf.learn.polytope import Polytope, examine_dual, is_ray, normalise, tolerance

MAX_ITERATIONS = 100
_RUNNING = -1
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
    frame: Float[Array, "m+n n"]
    """G T above T, for the coordinates T in which steps are computed."""
    status: Int[Array, ""]
    iterations: Int[Array, ""]


def solve(
    G: Float[Array, "m n"], h: Float[Array, " m"], mask: Bool[Array, " m"], start: Float[Array, " n"]
) -> tuple[Array, Array, Array, Array]:
    """The point, the status, the dual and the number of iterations."""
    polytope = normalise(G, h, mask)
    broken = jnp.any(mask & ~(jnp.isfinite(G).all(axis=1) & (h > -jnp.inf)))
    absurd = mask & (G == 0).all(axis=1) & (h < 0)
    status = jnp.where(broken, CenterStatus.FAILED, jnp.where(absurd.any(), CenterStatus.EMPTY, _RUNNING))
    final = jax.lax.while_loop(
        lambda state: (state.status == _RUNNING) & (state.iterations < MAX_ITERATIONS),
        lambda state: _iterate(polytope, state),
        _first_state(polytope, start, status.astype(jnp.int32)),
    )
    status = jnp.where(final.status == _RUNNING, jnp.int32(CenterStatus.FAILED), final.status)
    dual = jnp.where(absurd.any(), absurd, final.dual / polytope.scale)
    return final.point, status, dual, final.iterations


def _first_state(polytope: Polytope, start: Array, status: Array) -> _State:
    G, h, live = polytope.G, polytope.h, polytope.live
    point = jnp.where(jnp.isfinite(start), start, 0)
    slack = h - G @ point
    inside = jnp.all(slack > tolerance(G) * (jnp.abs(G) @ jnp.abs(point)))
    typical = jnp.where(live, jnp.abs(slack), 0).sum() / live.sum(dtype=G.dtype)
    shift = jnp.maximum(-2 * slack.min(), 0.1 * typical + jnp.abs(point).max() * tolerance(G) ** 0.5)
    shift = jnp.where(inside, 0, jnp.where(shift > 0, shift, 1))
    frame = jnp.concatenate([G, jnp.eye(len(point), dtype=G.dtype)])
    slack = jnp.where(live, slack + shift, 1)
    return _State(point, shift, slack, live / slack, frame, status, jnp.int32(0))


def _iterate(polytope: Polytope, state: _State) -> _State:
    rows, size = polytope.G.shape
    epsilon = float(jnp.finfo(polytope.G.dtype).eps)
    # The square root is split so that slacks far from 1 do not overflow.
    root = jnp.sqrt(state.dual) / jnp.sqrt(state.slack)
    weighted = state.frame[:rows] * root[:, None]
    hessian = weighted.T @ weighted
    diagonal = jnp.diagonal(hessian)
    damping = jnp.where(diagonal > 0, (size + 16) * epsilon * diagonal, 1)
    factor = cholesky(hessian + jnp.diag(damping), symmetrize_input=False)
    ill_conditioned = jnp.any(jnp.diagonal(factor) ** 2 < epsilon**0.5 * diagonal)
    state = state._replace(iterations=state.iterations + 1)
    return jax.lax.cond(
        ill_conditioned,
        lambda: state._replace(frame=_rebase(state.frame, factor)),
        lambda: _step(polytope, state, factor, jnp.any(diagonal == 0)),
    )


def _rebase(frame: Array, factor: Array) -> Array:
    """Coordinates in which the Hessian is the identity.

    Forming the Hessian squares the condition number, so without this a set thinner than the square
    root of the rounding error would be lost. A direction that no row sees is dropped.
    """
    frame = triangular_solve(factor, frame, lower=True, transpose_a=True)
    size = len(factor)
    seen = jnp.abs(frame[:-size]).max(axis=0) > tolerance(frame) * jnp.abs(frame[-size:]).max(axis=0)
    return jnp.where(seen, frame, 0)


def _step(polytope: Polytope, state: _State, factor: Array, has_line: Array) -> _State:
    point, shift, slack, dual = state.point, state.shift, state.slack, state.dual
    live, rows = polytope.live, len(slack)
    epsilon = float(jnp.finfo(slack.dtype).eps)
    count = live.sum(dtype=slack.dtype)
    ratio = dual / slack
    outside = shift > 0
    noise = 2 * epsilon * (jnp.abs(polytope.h) + jnp.abs(polytope.G) @ jnp.abs(point))
    drift = polytope.h - polytope.G @ point + shift - slack
    drift = jnp.where(live & (jnp.abs(drift) > noise), drift, 0)

    def respond(force: Array) -> Array:
        """G x beside x, for the x that solves G'(y/s)G x = G' force."""
        half = triangular_solve(factor, force @ state.frame[:rows], lower=True, transpose_a=True)
        return triangular_solve(factor, half, lower=True) @ state.frame.T

    def direction(target: Array, response: Array) -> tuple[Array, Array, Array]:
        """The changes of shift, slack and dual that aim at s y = target and keep the sum of the dual."""
        d_shift = ((target / slack - ratio * drift) @ opening - dual.sum()) / stiffness
        d_shift = jnp.where(outside, jnp.maximum(d_shift, -4 * shift), 0)
        d_slack = drift + d_shift * opening + response[:rows]
        return d_shift, d_slack, target / slack - ratio * d_slack - dual

    def lengths(d_slack: Array, d_dual: Array, share: float) -> Array:
        falls = jnp.stack([-d_slack / slack, jnp.where(live, -d_dual / dual, 0)]).max(axis=1)
        return share / jnp.maximum(falls, share)

    # The predictor aims at the smallest shift while outside, and at the center once inside.
    target = (live & ~outside).astype(slack.dtype)
    to_shift, newton = respond(jnp.stack([ratio, target / slack - ratio * drift]))
    opening = live - to_shift[:rows]
    stiffness = jnp.maximum((ratio * opening) @ opening, jnp.finfo(slack.dtype).tiny)
    _, d_slack, d_dual = direction(target, newton)
    primal_length, dual_length = lengths(d_slack, d_dual, 1)
    predicted = dual + dual_length * d_dual
    # Inside, this bounds the Newton decrement, which is at least 1 everywhere in an unbounded set.
    error = jnp.sum((dual * d_slack) ** 2)

    # The corrector allows for the product of the two changes, which the predictor left out.
    gap = jnp.minimum((slack + primal_length * d_slack) @ predicted / count, 1)
    product = d_slack * d_dual
    target = live * jnp.where(outside, gap**3 - product, 1 - jnp.clip(product, -1, 0.5))
    corrected = respond((target / slack - ratio * drift)[None])[0]
    d_shift, d_slack, d_dual = direction(target, corrected)
    primal_length, dual_length = lengths(d_slack, d_dual, _STEP_SHARE)
    arrives = outside & (shift + primal_length * d_shift <= 0)
    primal_length = jnp.where(arrives, -shift / d_shift, primal_length)
    next_slack = slack + primal_length * d_slack
    products = next_slack * (dual + dual_length * d_dual)
    products = jnp.where(outside & ~arrives, products * count / products.sum(), jnp.clip(products, 0.01, 100))

    blur = jnp.sum((noise / slack) ** 2)
    centered = ~outside & (error <= jnp.clip(4 * blur, epsilon**0.8, 0.1))
    empty, flat, certificate = examine_dual(polytope, predicted, point)
    unbounded = ~outside & (has_line | is_ray(polytope, -newton[rows:]))
    failed = ~jnp.isfinite(error)
    status = jnp.int32(_RUNNING)
    for reached, code in [
        (centered, CenterStatus.CONVERGED),
        (unbounded, CenterStatus.UNBOUNDED),
        (failed, CenterStatus.FAILED),
        (flat | (centered & jnp.any(slack <= 2 * noise)), CenterStatus.NO_INTERIOR),
        (empty, CenterStatus.EMPTY),
    ]:
        status = jnp.where(reached, jnp.int32(code), status)
    stays = (status != _RUNNING) & (status != CenterStatus.CONVERGED)
    next_dual = live * jnp.where(centered, 1, products) / next_slack
    return state._replace(
        point=jnp.where(stays, point, point + primal_length * (d_shift * to_shift - corrected)[rows:]),
        shift=jnp.where(arrives, 0, shift + primal_length * d_shift),
        slack=next_slack,
        dual=jnp.where(empty | flat, certificate, jnp.where(stays, dual, next_dual)),
        status=status,
    )

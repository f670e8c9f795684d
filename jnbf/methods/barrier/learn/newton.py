"""A primal-dual Newton method for the analytic center, with one Cholesky factorisation an iteration.

The center of {w : G w <= h} solves s = h - G w, G'y = 0 and s y = 1, with s and y positive. From a
point outside, every row is first loosened by a common shift, which Mehrotra's predictor-corrector
method then lowers. The central path of that linear program is made of the centers of the loosened
sets, so it passes through the answer where the shift is 0. If the shift cannot reach 0, y tends to a
certificate of that.
"""

import enum
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.lax.linalg import cholesky, triangular_solve
from jaxtyping import Array, Bool, Float, Int

from jnbf.methods.barrier.learn.blocks import BlockMatrix, Layout
from jnbf.methods.barrier.learn.polytope import Polytope, balance, epsilon, examine_dual, normalise, tolerance

MAX_ITERATIONS = 100
_RUNNING, ILL_CONDITIONED = -1, -2
_STEP_SHARE = 0.99
"""How much of the way to the boundary a step may go."""


class CenterStatus(enum.IntEnum):
    """How a search for the center ended."""

    CONVERGED = 0
    """The point is the center."""
    EMPTY = 1
    """A Farkas certificate shows that the set is empty."""
    NO_INTERIOR = 2
    """The set is flat, to within rounding."""
    FAILED = 3
    """A numerical failure, which says nothing about the set."""
    UNBOUNDED = 4
    """The set is unbounded."""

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

    directions: Float[Array, "n n"] | None
    """None for the variables' own axes, in which G keeps its zeros."""
    effects: Float[Array, "n m"] | BlockMatrix
    """A dense one is transposed, since XLA's CPU kernels then form the Hessian twice as fast."""

    @property
    def rows(self) -> Float[Array, "m n"] | BlockMatrix:
        """G in these coordinates."""
        return self.effects if isinstance(self.effects, BlockMatrix) else self.effects.T

    def gram(self, weights: Float[Array, " m"]) -> Float[Array, "n n"]:
        """G' diag(weights) G in these coordinates."""
        effects = self.effects
        return effects.gram(weights) if isinstance(effects, BlockMatrix) else (effects * weights) @ effects.T


def solve(
    G: Float[Array, "m n"],
    h: Float[Array, " m"],
    mask: Bool[Array, " m"],
    start: Float[Array, " n"],
    layout: Layout | None = None,
) -> tuple[Array, Array, Array, Array]:
    """The point, the status, the dual and the number of iterations.

    With a layout it skips G's zeros. It cannot then change coordinates, and may end `ILL_CONDITIONED`.
    """
    polytope = normalise(G, h, mask, layout)
    # 0 for a zero row, and NaN for one that is not finite.
    size = jnp.where(jnp.isfinite(G), jnp.abs(G), jnp.nan).sum(axis=1)
    absurd = mask & (size == 0) & (h < 0)
    broken = mask & ~((size >= 0) & (h > -jnp.inf))
    status = jnp.select([broken.any(), absurd.any()], [CenterStatus.FAILED, CenterStatus.EMPTY], _RUNNING)
    first = _first_state(polytope, start, status.astype(jnp.int32))

    def run(frame: _Frame, state: _State) -> _State:
        return jax.lax.while_loop(lambda s: s.status == _RUNNING, partial(_iterate, polytope, frame), state)

    # The frame is constant in the inner loop, so that it is not copied, nor rebuilt under `vmap`.
    def run_in_new_frame(carry: tuple[_State, _Frame]) -> tuple[_State, _Frame]:
        state, frame = carry
        frame = jax.lax.cond(
            state.status == _RUNNING, lambda: frame, lambda: _rebase(polytope, frame, state.factor)
        )
        return run(frame, state._replace(status=jnp.int32(_RUNNING))), frame

    if layout is None:
        frame = _Frame(jnp.eye(len(start), dtype=G.dtype), polytope.G.T)
        final, _ = jax.lax.while_loop(lambda carry: carry[0].status < 0, run_in_new_frame, (first, frame))
    else:
        final = run(_Frame(None, polytope.matrix), first)
    dual = jax.lax.cond(
        final.status == CenterStatus.EMPTY, lambda: balance(polytope, final.dual), lambda: final.dual
    )
    dual = jnp.where(status == CenterStatus.EMPTY, absurd, jnp.where(polytope.live, dual / polytope.scale, 0))
    return final.point, final.status, dual, final.iterations


def _first_state(polytope: Polytope, start: Array, status: Array) -> _State:
    live = polytope.live
    point = jnp.where(jnp.isfinite(start), start, 0)
    slack = jnp.where(live, polytope.h - polytope.matrix @ point, 0)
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
    parts: Any = frame
    # One solve, for the reason given in _System.
    both = triangular_solve(factor, jnp.hstack(parts), left_side=True, lower=True)
    directions, effects = jnp.split(both, [len(factor)], axis=1)
    terms = (jnp.abs(directions) * jnp.abs(polytope.G).max(axis=0)).max(axis=1)
    seen = jnp.abs(effects).max(axis=1) > epsilon(factor) ** 0.7 * terms
    return _Frame(directions * seen[:, None], effects * seen[:, None])


class _Step(NamedTuple):
    """Changes of the state, and how much of them keeps the slack and the dual from going negative."""

    point: Array
    shift: Array
    slack: Array
    dual: Array
    primal_limit: Array
    dual_limit: Array


class _System:
    """The Newton equations at one state, factorised. A step aims at s y = target."""

    def __init__(self, polytope: Polytope, frame: _Frame, state: _State) -> None:
        self.frame, self.state, self.live = frame, state, polytope.live
        rounding = epsilon(state.slack)
        self.ratio = state.dual / state.slack
        self.noise = 2 * rounding * (jnp.abs(polytope.h) + polytope.magnitude @ jnp.abs(state.point))
        drift = polytope.h - polytope.matrix @ state.point + state.shift - state.slack
        self.drift = jnp.where(self.live & (jnp.abs(drift) > self.noise), drift, 0)

        hessian = frame.gram(self.ratio)
        diagonal = jnp.diagonal(hessian)
        damping = jnp.where(diagonal > 0, (len(diagonal) + 16) * rounding * diagonal, 1)
        self.factor = cholesky(hessian + jnp.diag(damping), symmetrize_input=False)
        self.ill_conditioned = jnp.any(jnp.diagonal(self.factor) ** 2 < rounding**0.5 * diagonal)
        self.has_line = jnp.any(diagonal == 0)

        # The predictor aims at the smallest shift while outside, and at the center once inside.
        target = (self.live & (state.shift == 0)).astype(state.slack.dtype)
        force = target / state.slack - self.ratio * self.drift
        # Solved together: under vmap, two solves side by side can each wait for the other's CPU thread.
        moves, effects = jax.vmap(self._solve)(jnp.stack([self.ratio, force]))
        self.shift_move, self.opening = moves[0], self.live - effects[0]
        self.predictor = self._step(target, self._shift_change(target), moves[1], effects[1])

    def corrector(self, target: Array) -> _Step:
        shift = self._shift_change(target)
        # G'(y/s) opening is 0 but for the first solve's error, which this solve therefore removes.
        force = target / self.state.slack - self.ratio * (self.drift + shift * self.opening)
        return self._step(target, shift, *self._solve(force))

    def _solve(self, force: Array) -> tuple[Array, Array]:
        """x and G x, where G'(y/s)G x = G' force."""
        directions, rows = self.frame.directions, self.frame.rows
        half = triangular_solve(self.factor, force @ rows, left_side=True, lower=True)
        move = triangular_solve(self.factor, half, left_side=True, lower=True, transpose_a=True)
        return move if directions is None else move @ directions, rows @ move

    def _shift_change(self, target: Array) -> Array:
        """The change that keeps the sum of the dual."""
        _, shift, slack, dual, *_ = self.state
        stiffness = jnp.maximum((self.ratio * self.opening**2).sum(), jnp.finfo(slack.dtype).tiny)
        change = ((target / slack - self.ratio * self.drift) * self.opening - dual).sum() / stiffness
        return jnp.where(shift > 0, jnp.maximum(change, -4 * shift), 0)

    def _step(self, target: Array, shift: Array, move: Array, effect: Array) -> _Step:
        old = self.state
        slack = self.drift + shift * self.opening + effect
        dual = target / old.slack - self.ratio * slack - old.dual
        falls = jnp.stack([-slack / old.slack, jnp.where(self.live, -dual / old.dual, 0)]).max(axis=1)
        return _Step(shift * self.shift_move - move, shift, slack, dual, *(1 / jnp.maximum(falls, 0.5)))


def _iterate(polytope: Polytope, frame: _Frame, state: _State) -> _State:
    system, outside = _System(polytope, frame, state), state.shift > 0
    guess = system.predictor
    slack = state.slack + jnp.minimum(guess.primal_limit, 1) * guess.slack
    dual = state.dual + jnp.minimum(guess.dual_limit, 1) * guess.dual
    # Inside, the error bounds the Newton decrement, which is at least 1 everywhere in an unbounded set.
    terms = [(state.dual * guess.slack) ** 2, (system.noise / state.slack) ** 2, slack * dual, polytope.live]
    error, blur, gap, count = jnp.stack(terms, dtype=slack.dtype).sum(axis=1)
    centered = ~outside & (error <= jnp.clip(4 * blur, epsilon(slack) ** 0.6, 0.1))
    free_move = jnp.where(polytope.reach < jnp.inf, 0, jnp.abs(guess.point)).max()
    is_ray = (free_move > 0) & (guess.slack.min() > -tolerance(slack) * free_move)

    # The corrector allows for the product of the two changes, which the predictor left out.
    product = guess.slack * guess.dual
    target = jnp.where(outside, jnp.minimum(gap / count, 1) ** 3 - product, 1 - jnp.clip(product, -3, 0.5))
    step = system.corrector(polytope.live * target)
    furthest = state.dual + jnp.minimum(step.dual_limit, 1) * step.dual
    empty, flat, certificate = examine_dual(polytope, furthest, state.point, state.shift)

    status = jnp.int32(_RUNNING)
    for reached, code in [  # A later line overrules an earlier one.
        (centered, CenterStatus.CONVERGED),
        (~outside & (is_ray | system.has_line), CenterStatus.UNBOUNDED),
        (centered & jnp.any(state.slack <= 2 * system.noise), CenterStatus.NO_INTERIOR),
        (system.ill_conditioned, ILL_CONDITIONED),
        (~jnp.isfinite(error) | (state.iterations + 1 >= MAX_ITERATIONS), CenterStatus.FAILED),
        (flat, CenterStatus.NO_INTERIOR),
        (empty, CenterStatus.EMPTY),
    ]:
        status = jnp.where(reached, jnp.int32(code), status)
    moves = (status == _RUNNING) | (status == CenterStatus.CONVERGED)
    moved = _take(step, state, polytope.live, count, centered)
    point, shift, slack, dual = (jnp.where(moves, new, old) for new, old in zip(moved, state, strict=False))
    dual = jnp.where(empty | flat, certificate, dual)
    return _State(point, shift, slack, dual, system.factor, status, state.iterations + 1)


def _take(step: _Step, state: _State, live: Array, count: Array, is_last: Array) -> tuple[Array, ...]:
    """The point, shift, slack and dual after a step, which stops where the shift reaches 0."""
    length, dual_length = (jnp.minimum(_STEP_SHARE * end, 1) for end in (step.primal_limit, step.dual_limit))
    arrives = (state.shift > 0) & (state.shift + length * step.shift <= 0)
    length = jnp.where(arrives, -state.shift / step.shift, length)
    shift = jnp.where(arrives, 0, state.shift + length * step.shift)
    slack = state.slack + length * step.slack
    # Outside, the dual's scale is free, so s y is kept at 1 on average. Inside, no s y may stray far from 1.
    products = slack * (state.dual + dual_length * step.dual)
    products = jnp.where(shift > 0, products * count / products.sum(), jnp.clip(products, 0.01, 100))
    return state.point + length * step.point, shift, slack, live * jnp.where(is_last, 1, products) / slack

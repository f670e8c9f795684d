"""Bound the error of a map's long simulation afterwards, with all its steps in one batch.

On a small box round each simulated state, a step is affine but for a bounded error. So the distance from the
true trajectory obeys e' = e J + b, as long as it stays within those boxes, which is checked at the end.
"""

import numpy as np

from jnbf.graph.symbolic.balls import Ball
from jnbf.problem import Problem
from jnbf.reachability.layers import Layers
from jnbf.reachability.linearization import Linearization
from jnbf.reachability.zonotope import Zonotope
from jnbf.sets import Box

_RADII = 1e-8, 1e-5
"""Of the boxes, as shares of each state's greatest size. Wide ones suit a long and nearly linear loop."""
_STEPS_AT_ONCE, _MOST_NUMBERS = 512, 2**23


def shadow(problem: Problem, states: np.ndarray, held: np.ndarray) -> Box | None:
    """Boxes that hold the true trajectory from `states[0]`, or None if it may stray from `states`.

    `held` has the parameters and the disturbances of each step.
    """
    if len(held) * problem.size**2 > _MOST_NUMBERS or not np.isfinite(states).all():
        return None
    layers, scale = Layers(problem.dynamics), abs(states).max(axis=0) + 1e-100
    with np.errstate(all="ignore"):
        return next(filter(None, (_within(layers, states, held, share * scale) for share in _RADII)), None)


def _within(layers: Layers, states: np.ndarray, held: np.ndarray, radius: np.ndarray) -> Box | None:
    size, lower, upper = states.shape[1], states - radius, states + radius
    jacobians, defects = [], []
    for first in range(0, len(held), _STEPS_AT_ONCE):
        steps = slice(first, min(first + _STEPS_AT_ONCE, len(held)))
        sets = Zonotope.of_box(np.hstack([lower[steps], held[steps]]), np.hstack([upper[steps], held[steps]]))
        linear = Linearization(layers, sets)
        if not linear.holds.all():
            return None
        offset = Ball.exact(np.hstack([states[steps], held[steps]])).plus(-Ball.exact(sets.center))[0]
        moved = offset[:, None].matmul(Ball.exact(linear.output.jacobian))[:, 0]
        defect = Ball(linear.output.center, linear.output.slack).plus(-Ball.exact(states[1:][steps]))[0]
        jacobians.append(Ball.exact(linear.output.jacobian[:, :size]))
        defects.append(defect.plus(moved)[0][:, None])
    errors = _solve(Ball.concatenate(jacobians), Ball.concatenate(defects))[:, 0]
    least, most = Ball.exact(states[1:]).plus(errors)[0].ends()
    if not ((least >= lower[1:]) & (most <= upper[1:])).all():
        return None
    return Box(np.vstack([states[0], least]), np.vstack([states[0], most]))


def _solve(jacobians: Ball, defects: Ball) -> Ball:
    """Every e after the first, which is 0. Steps are joined in pairs, so the balls wrap only log n times."""
    count = len(defects.middle)
    if count == 1:
        return defects
    first, second = slice(0, count - 1, 2), slice(1, count, 2)
    joined = defects[first].matmul(jacobians[second]).plus(defects[second])[0]
    odd = _solve(jacobians[first].matmul(jacobians[second]), joined)
    even = odd[: (count - 1) // 2].matmul(jacobians[2::2]).plus(defects[2::2])[0]
    places = np.argsort(np.r_[0, 1:count:2, 2:count:2])
    return Ball.concatenate([defects[:1], odd, even])[places]

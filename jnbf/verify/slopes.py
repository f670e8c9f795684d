"""Choose the lower line of each ReLU to suit one box and one value, as α-CROWN does.

The default line is tight at the middle of a box, but a bound peaks in a corner, or where the guards just
hold. With the other lines fixed and each argument taken as linear in the inputs, the best slopes solve a
small linear program. This is only a search: any slope gives a sound bound.
"""

from types import ModuleType

import jax
import numpy as np

from jnbf.graph.operations import Numbers
from jnbf.precision import UNDERFLOW
from jnbf.verify.boxes import Boxes
from jnbf.verify.generators import INPUTS
from jnbf.verify.linear import LinearBound
from jnbf.verify.zonotopes import Argument

_ITERATIONS = 30


def optimized_slopes(
    xp: ModuleType, arguments: list[Argument], boxes: Boxes, linear: LinearBound, row: Numbers
) -> dict[int, Numbers]:
    """The lower slopes for each ReLU layer that should lower one `row` of each box the most."""
    each, rows = xp.arange(len(row)), boxes.open_rows.shape[1]
    layers = [arguments[index - 1] for index in linear.on_relus]
    lower, upper, center = (
        xp.concatenate([getattr(layer, name) for layer in layers], axis=1)
        for name in ("lower", "upper", "center")
    )
    generators = xp.concatenate([layer.generators.blocks()[INPUTS] for layer in layers], axis=2)
    weight = xp.concatenate([-part[each, row] for part in linear.on_relus.values()], axis=1)
    weight = xp.where((lower < 0) & (upper > 0) & (weight > 0), weight, 0.0)
    lower_slopes = xp.where(lower + upper > 0, 1.0, 0.0)

    # On the box scaled to [-1, 1], the bound is gain @ x - Σ slope * (matrix @ x + offset), plus a constant.
    slopes = linear.slopes * (boxes.upper / 2 - boxes.lower / 2)[:, None]
    matrix, offset = xp.moveaxis(generators, 0, 2) * weight[..., None], center * weight
    gain = slopes[each, row] + (lower_slopes[:, None] @ matrix)[:, 0]
    # A guard is one more such term, whose multiplier has no upper limit.
    reach = abs(slopes[:, rows:]).sum(axis=2)
    scale = abs(matrix).sum(axis=2).max(axis=1, keepdims=True) / (reach + UNDERFLOW)
    matrix = xp.concatenate([matrix, -scale[..., None] * slopes[:, rows:]], axis=1)
    offset = xp.concatenate([offset, scale * (reach - linear.upper[:, rows:])], axis=1)
    limits = np.repeat([1.0, np.inf], [lower_slopes.shape[1], reach.shape[1]])
    start = xp.concatenate([lower_slopes, xp.zeros_like(reach)], axis=1)
    found = _saddle_point(xp, gain, matrix, offset, start, limits)[:, : lower_slopes.shape[1]]
    ends = np.cumsum([layer.lower.shape[1] for layer in layers])[:-1]
    return dict(
        zip(
            linear.on_relus,
            xp.split(xp.where(xp.isfinite(found), found, lower_slopes), ends, axis=1),
            strict=True,
        )
    )


def _saddle_point(
    xp: ModuleType, gain: Numbers, matrix: Numbers, offset: Numbers, start: Numbers, limits: np.ndarray
) -> Numbers:
    """The y in [0, limits] that minimises the largest gain @ x - y @ (matrix @ x + offset), for |x| <= 1.

    It is Pock and Chambolle's primal-dual iteration, with their diagonal step sizes.
    """
    sizes = abs(matrix)
    primal_step = 1 / (sizes.sum(axis=1) + UNDERFLOW)
    dual_step = 1 / (sizes.sum(axis=2) + UNDERFLOW)

    def iterate(_: int, state: tuple[Numbers, Numbers]) -> tuple[Numbers, Numbers]:
        point, dual = state
        moved = xp.clip(point + primal_step * (gain - (dual[:, None] @ matrix)[:, 0]), -1, 1)
        values = (matrix @ (2 * moved - point)[..., None])[..., 0] + offset
        return moved, xp.clip(dual + dual_step * values, 0, limits)

    state = xp.zeros_like(gain), start
    if xp is not np:
        return jax.lax.fori_loop(0, _ITERATIONS, iterate, state)[1]
    for count in range(_ITERATIONS):
        state = iterate(count, state)
    return state[1]

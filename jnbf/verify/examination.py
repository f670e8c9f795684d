"""What branch and bound learns of a batch of boxes. It is pure, and runs in NumPy or on a device."""

from dataclasses import dataclass, field
from types import ModuleType
from typing import NamedTuple

import jax
import numpy as np

from jnbf.graph import Graph
from jnbf.graph.nodes import STATIC
from jnbf.graph.operations import ELEMENTARY_ERROR, Numbers
from jnbf.precision import EPSILON, UNDERFLOW
from jnbf.sets import Box
from jnbf.verify.boxes import Boxes, shrink, splittable
from jnbf.verify.linear import LinearBound, backward
from jnbf.verify.slopes import optimized_slopes
from jnbf.verify.switches import Switches
from jnbf.verify.zonotopes import Argument, forward, rounding_of

_LARGEST_CASE = 2.0**50
"""Beyond this, the next whole number may not be a float."""
_MINOR_GUARD = 0.1


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Claim:
    """A condition as a pytree, with the graph in the form that is bounded."""

    graph: Graph
    domain: Box
    rows: int = field(metadata=STATIC)
    strict: bool = field(metadata=STATIC)
    strict_guards: bool = field(metadata=STATIC)
    in_domains: bool = field(metadata=STATIC)
    """Whether every argument is known to be in its operation's closed domain."""
    optimizes_slopes: bool = field(default=False, metadata=STATIC)
    """Whether each box gets a second backward pass, with ReLU slopes that are optimised for it."""


class Examination(NamedTuple):
    """One entry a box."""

    boxes: Boxes
    """Without the parts and the rows that are proved."""
    is_open: Numbers
    is_defined: Numbers
    is_tie: Numbers
    """Whether the bound or the value is 0 to within rounding, so that splitting may never help."""
    scores: Numbers
    """How much it should help to halve each side, and then each switch's cases; 0 if impossible."""
    probes: Numbers
    """The center and the worst corner."""
    is_violated: Numbers
    """Whether each probe violates the condition in float64."""
    slope_gain: Numbers
    """The share of its worst bound that the second backward pass took off."""


def examine(xp: ModuleType, claim: Claim, boxes: Boxes, switches: Switches | None = None) -> Examination:
    """Bound each box, shrink it, try it for a counterexample, and rank the ways to split it.

    NumPy leaves out the boxes that are proved. Only NumPy takes `switches`.
    """
    graph, rows = claim.graph, claim.rows
    # A row's bound is on a value or on minus a guard, so a violation needs each to be at least 0.
    signs = np.where(np.arange(graph.output_size) < rows, 1.0, -1.0)
    arguments, holds = forward(
        xp, graph, boxes.lower, boxes.upper, cases=switches and boxes.cases, in_domains=claim.in_domains
    )
    linear = backward(
        xp, graph, arguments, np.diag(signs), boxes.lower, boxes.upper, {} if claim.optimizes_slopes else None
    )
    slope_gain = xp.zeros(len(holds))
    if linear.on_relus and (xp is not np or not (linear.upper[:, :rows] < 0).all()):
        linear, slope_gain = _with_optimized_slopes(xp, graph, arguments, np.diag(signs), boxes, linear)

    linear = linear._replace(on_relus={})

    # Only a finite bound proves anything; a NaN compares as false.
    usable = holds[:, None] & xp.isfinite(linear.upper) & xp.isfinite(linear.slopes).all(axis=2)
    slopes, peaks = linear.slopes, xp.where(usable, linear.upper, np.inf)
    upper = xp.where(signs > 0, arguments[-1].upper, -arguments[-1].lower)
    upper = xp.where(holds[:, None] & xp.isfinite(upper), xp.minimum(upper, peaks), np.inf)
    is_proved = (upper < 0) | ((upper == 0) & np.where(signs > 0, not claim.strict, claim.strict_guards))
    open_rows, excluded = boxes.open_rows & ~is_proved[:, :rows], is_proved[:, rows:].any(axis=1)
    if switches is not None:
        cases = np.where(holds[:, None, None], switches.reached(arguments, boxes.cases), boxes.cases)
        excluded |= (cases[:, 0] > cases[:, 1]).any(axis=1)
        more_slopes, more_peaks = switches.constraints(arguments, boxes)
        slopes = np.concatenate([slopes, more_slopes], axis=1)
        peaks = np.concatenate([peaks, np.where(holds[:, None], more_peaks, np.inf)], axis=1)
        boxes = boxes._replace(cases=cases)
    if slopes.shape[1] > rows:
        open_rows &= ~(_peaks_under_guards(xp, boxes, slopes, peaks) < 0)
    worst = xp.where(open_rows, upper[:, :rows], -np.inf)
    boxes = boxes._replace(open_rows=open_rows, bound=worst.max(axis=1))
    is_open, highest = open_rows.any(axis=1) & ~excluded, arguments[-1].upper
    if xp is np:
        boxes, linear, upper, highest, holds, slopes, peaks, worst, slope_gain, is_open = jax.tree.map(
            lambda leaf: leaf[is_open],
            (boxes, linear, upper, highest, holds, slopes, peaks, worst, slope_gain, is_open),
        )
    boxes = shrink(boxes, slopes, peaks, xp)

    centers = xp.clip(boxes.lower / 2 + boxes.upper / 2, boxes.lower, boxes.upper)
    rises = slopes[xp.arange(len(worst)), worst.argmax(axis=1)] > 0
    probes = xp.stack([centers, xp.where(rises, boxes.upper, boxes.lower)], axis=1)
    flat = probes.reshape(-1, graph.input_size)
    outputs = (graph.evaluate(flat) if xp is np else graph(flat)).reshape(-1, 2, graph.output_size)
    is_violated = (outputs[..., :rows] > 0).any(axis=2) & (outputs[..., rows:] <= 0).all(axis=2)

    tolerance = linear.rounding * (16 + 4 * ELEMENTARY_ERROR / rounding_of(graph))
    # A guard is 0 at the center with no tie, if its edge halves a shrunk box or it is the flat of a clip.
    is_zero = abs(outputs) <= tolerance[:, None]
    may_vanish = is_zero[:, 0] & ((signs > 0) | (is_zero[:, 1] & (highest > tolerance)))
    tied = holds[:, None] & ((upper <= tolerance) | may_vanish)
    is_tie = (tied[:, :rows] | ~boxes.open_rows).all(axis=1) | tied[:, rows:].any(axis=1)
    seems_met = (outputs[..., :rows] < 0).all(axis=(1, 2))
    scores = _split_scores(xp, claim, boxes, linear, upper, holds, seems_met)
    return Examination(boxes, is_open, holds, is_tie, scores, probes, is_violated, slope_gain)


def _with_optimized_slopes(
    xp: ModuleType, graph: Graph, arguments: list[Argument], signs: Numbers, boxes: Boxes, linear: LinearBound
) -> tuple[LinearBound, Numbers]:
    """For each row, the better of `linear` and a bound that suits the box's worst row; and the gain."""
    rows = boxes.open_rows.shape[1]

    def peaks(bound: LinearBound) -> Numbers:
        if rows == len(signs):
            return bound.upper
        values = xp.minimum(bound.upper[:, :rows], _peaks_under_guards(xp, boxes, bound.slopes, bound.upper))
        return xp.concatenate([values, bound.upper[:, rows:]], axis=1)

    before = peaks(linear)
    worst = xp.where(boxes.open_rows, before[:, :rows], -np.inf).argmax(axis=1)
    lower_slopes = optimized_slopes(xp, arguments, boxes, linear, worst)
    other = backward(xp, graph, arguments, signs, boxes.lower, boxes.upper, lower_slopes)
    after = peaks(other)
    is_better, gain = after < before, (1 - after / before)[xp.arange(len(worst)), worst]
    merged = jax.tree.map(
        lambda new, old: xp.where(is_better if new.ndim == 2 else is_better[..., None], new, old),
        *(bound._replace(on_relus={}) for bound in (other, linear)),
    )
    return merged, xp.clip(xp.nan_to_num(gain), 0, 1)


def _peaks_under_guards(xp: ModuleType, boxes: Boxes, slopes: Numbers, peaks: Numbers) -> Numbers:
    """The peak of each value's linear bound where a later row's is at least 0, by a Lagrange multiplier.

    The peak of a sum is the sum of the peaks, less what is lost along the sides where the two pull apart.
    The best multiplier cancels the slope along one side.
    """
    rows = boxes.open_rows.shape[1]
    value, guard = slopes[:, :rows, None, :], slopes[:, None, rows:, :]
    width = xp.where(xp.sign(value) == -xp.sign(guard), (boxes.upper - boxes.lower)[:, None, None], 0.0)
    multipliers = abs(value / guard)
    pulls = xp.minimum(abs(value)[..., None, :], multipliers[..., None] * abs(guard)[..., None, :])
    lost = (pulls * width[..., None, :]).sum(axis=-1)
    own, lent = peaks[:, :rows, None, None], multipliers * peaks[:, None, rows:, None]
    rounding = 4 * (slopes.shape[2] + 4) * EPSILON * (abs(own) + abs(lent) + lost) + UNDERFLOW
    bounds = own + lent - lost + rounding
    return xp.where(xp.isfinite(bounds), bounds, np.inf).min(axis=(2, 3))


def _split_scores(
    xp: ModuleType,
    claim: Claim,
    boxes: Boxes,
    linear: LinearBound,
    upper: Numbers,
    holds: Numbers,
    seems_met: Numbers,
) -> Numbers:
    rows, width = claim.rows, boxes.upper - boxes.lower
    first, last = boxes.cases[:, 0], boxes.cases[:, 1]

    def and_switches(sides: Numbers) -> Numbers:
        return xp.pad(sides, [(0, 0)] * (sides.ndim - 1) + [(0, first.shape[1])])

    change = abs(linear.slopes) * width[:, None]
    effect = linear.looseness + 0.05 * and_switches(change)
    effect = effect / effect.sum(axis=2, keepdims=True)
    weight = xp.where(boxes.open_rows, upper[:, :rows], 0)
    # A guard counts only where it may cross 0.
    crosses = upper[:, rows:] < change[:, rows:].sum(axis=2) + linear.looseness[:, rows:].sum(axis=2)
    # Where the values seem to hold anyway, it must not outbid them: its edge can be halved without end.
    crosses = crosses * xp.where(seems_met, _MINOR_GUARD, 1.0)[:, None]
    weight = xp.concatenate([weight / weight.sum(axis=1, keepdims=True), crosses], axis=1)
    scores = xp.nan_to_num(weight[:, :, None] * effect, posinf=0).sum(axis=1)
    relative = xp.nan_to_num(width / (2 * claim.domain.radius))
    # The small share for plain width makes every side shrink in the end.
    plain = xp.nan_to_num(1e-3 * relative / relative.max(axis=1, keepdims=True))
    scores = xp.where(holds[:, None], xp.maximum(scores, 0), 0) + and_switches(plain) + UNDERFLOW
    divisible = (first < last) & (xp.maximum(-first, last) < _LARGEST_CASE)
    return xp.where(xp.concatenate([splittable(boxes, claim.domain), divisible], axis=1), scores, 0.0)

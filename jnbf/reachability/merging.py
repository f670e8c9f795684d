"""Join the branches of a piece that lie close together, so that a chattering loop does not multiply them."""

import numpy as np

from jnbf.reachability.batches import join, select, take
from jnbf.reachability.frames import Frame
from jnbf.reachability.reduction import Reducer
from jnbf.reachability.stepping import MOST_BRANCHES, Front
from jnbf.reachability.zonotope import Zonotope

_FEW_BRANCHES, _MOST_FRAMES = 6, 6
_BOX_BONUS = 0.5
_NEAR = 0.1
"""Two branches are joined if their boxes differ by less than this share of their widths."""


def merged(front: Front, reducer: Reducer, unit: np.ndarray) -> Front:
    """Fewer rows, which hold all that these did. Only rows at one sample are joined."""
    at_sample = np.flatnonzero(front.attempts == 0)
    keys = front.piece[at_sample] * 2**32 + front.step[at_sample]
    values, counts = np.unique(keys, return_counts=True)
    pairs = [_pairs(front.sets, at_sample[keys == key], unit) for key in values[counts > _FEW_BRANCHES]]
    first, second = np.hstack([np.zeros((2, 0), int), *pairs])
    if not len(first):
        return front
    kept, others = take(front, first), take(front, second)
    joined = kept._replace(
        sets=_hull(kept.sets, others.sets, kept.normal, reducer),
        split_scores=np.maximum(kept.split_scores, others.split_scores),
    )
    return join([take(front, np.setdiff1d(np.arange(len(front.piece)), np.append(first, second))), joined])


def _pairs(sets: Zonotope, rows: np.ndarray, unit: np.ndarray) -> np.ndarray:
    """`[2, pairs]`: the nearest first, while they are near or there are too many rows."""
    lower, upper = sets.lower[rows, : len(unit)] / unit, sets.upper[rows, : len(unit)] / unit
    first, second = np.triu_indices(len(rows), 1)
    larger = np.maximum((upper - lower)[first], (upper - lower)[second])
    growth = np.maximum(upper[first], upper[second]) - np.minimum(lower[first], lower[second]) - larger
    is_near = (growth <= _NEAR * larger + 1e-9).all(axis=-1)
    order, excess = np.argsort(growth.sum(axis=-1) + 1e9 * ~is_near), len(rows) - MOST_BRANCHES // 3
    pairs, used = list[np.ndarray](), set[int]()
    for index in order[: is_near.sum() + 8 * max(excess, 0)]:
        if used.isdisjoint(pair := (first[index], second[index])) and (is_near[index] or len(pairs) < excess):
            pairs.append(rows[list(pair)])
            used.update(pair)
    return np.array(pairs, int).reshape(-1, 2).T


def _hull(first: Zonotope, second: Zonotope, normal: np.ndarray, reducer: Reducer) -> Zonotope:
    """The hull of the segments between them or, if it is not much larger, a box with a face along the switch.

    The next switch cuts such a box exactly, so a set that slides along it does not grow.
    """
    size, blank = reducer.sides, first.coordinates(reducer.sides, None)
    first, second = first.coordinates(0, size), second.coordinates(0, size)
    best = reducer.fitted(first.toward(second))
    lower, upper, least = best.lower, best.upper, _log_volume(best) + _BOX_BONUS
    for side in np.flatnonzero(normal.any(axis=0))[:_MOST_FRAMES]:
        # Every other side slides along the surface, at the expense of this one.
        axes = np.tile(np.eye(size), (len(normal), 1, 1))
        axes[:, :, side] = -normal / normal[:, side, None]
        axes[:, side, side] = 1
        frame = Frame(first.center, axes)
        (low, high), (other_low, other_high) = frame.ranges(first), frame.ranges(second)
        low, high, is_kept = np.minimum(low, other_low), np.maximum(high, other_high), np.arange(size) != side
        offsets = np.nextafter(lower - first.center, -np.inf), np.nextafter(upper - first.center, np.inf)
        low, high = (
            np.where(is_kept, np.maximum(low, offsets[0]), low),
            np.where(is_kept, np.minimum(high, offsets[1]), high),
        )
        box = frame.states(Zonotope.of_box(low, high, reducer.rows)).within(lower, upper)
        is_smaller = box.is_finite & (low <= high).all(axis=-1) & ((volume := _log_volume(box)) < least)
        best, least = select(is_smaller, box, best), np.where(is_smaller, volume, least)
    # What a flow held is drawn anew at a sample.
    return Zonotope.side_by_side([best, blank])


def _log_volume(sets: Zonotope) -> np.ndarray:
    """An estimate, by an ellipsoid to which parallel generators add as their lengths do."""
    scale = sets.radius
    rows = np.concatenate([sets.generators, sets.slack[:, None, :] * np.eye(sets.size)], axis=1)
    rows = np.nan_to_num(rows / scale[:, None, :])
    shape = rows.mT @ rows + 1e-12 * np.eye(sets.size)
    for _ in range(3):
        lengths = np.sqrt(abs(((rows @ np.linalg.inv(shape)) * rows).sum(axis=-1, keepdims=True))) + 1e-30
        shape = (rows / lengths).mT @ rows * lengths.sum(axis=1, keepdims=True) + 1e-12 * np.eye(sets.size)
    return np.linalg.slogdet(shape)[1] / 2 + np.log(scale).sum(axis=-1)

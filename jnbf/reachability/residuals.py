"""A graph on a polytope, bounded as a whole: an affine map plus a proved residual.

Relaxing each unit of a network on a wide set gives an error many times its real nonlinearity. So the polytope
is cut into cells, the graph is linearised on each, and one map is fitted to them all. Which cells are cut,
and which map is fitted, affect only how tight the result is.
"""

from typing import NamedTuple

import numpy as np

from jnbf.reachability.batches import join, select, take
from jnbf.reachability.cell_bounds import CellBounds
from jnbf.reachability.frames import Frame
from jnbf.reachability.linearization import Linearization
from jnbf.reachability.polytopes import Polytope, cells_of, normals_for
from jnbf.reachability.zonotope import Zonotope, absolute_sum, times

_FIRST_BUDGET, _BUDGET_GROWTH, _MOST_CELLS = 32, 3, 30_000
"""The cells that a polytope may take at precision 0, the factor for each further level, and the limit."""
_MOST_CUTS, _MOST_ROUNDS = 3, 24
_FORESIGHT = 1.4
"""Cells are shaped for sets this much wider, so that a kink that is merely near counts too."""


class Residuals(NamedTuple):
    """At each point z of a polytope, the graph's value is `z @ matrix` plus a point of `residual`."""

    matrix: np.ndarray
    residual: Zonotope
    lower: np.ndarray
    upper: np.ndarray
    """A box round the values."""
    holds: np.ndarray
    """If not, the graph may be undefined or overflow, and the rest means nothing."""
    split_scores: np.ndarray
    """The residual that is due to each axis, and last what more cells would remove."""
    work: np.ndarray
    """The nominal seconds that it took."""


class Aims(NamedTuple):
    """How each polytope is to be bounded."""

    precision: np.ndarray
    """Each level halves the needless error that is allowed, and triples the cells."""
    at_rim: np.ndarray
    """Whether the map takes its slope from the outer cells, which suits a dead zone, or from all."""
    harmless: np.ndarray
    """A weighted error that is not worth any cell at precision 0."""


class _Cells(NamedTuple):
    owner: np.ndarray
    """The polytope that each is a part of."""
    least: np.ndarray
    most: np.ndarray
    """Its ranges along that one's axes."""


class _Bounded(NamedTuple):
    cells: _Cells
    inputs: Zonotope
    outputs: Zonotope
    holds: np.ndarray
    split_scores: np.ndarray


class _Fit(NamedTuple):
    """In weighted outputs."""

    slopes: np.ndarray
    """Along each axis, for a change of its half-width."""
    directions: np.ndarray
    """The principal directions of the residual, as columns."""
    excess: np.ndarray
    """For each cell, how far its bounds reach beyond the residual that is really seen."""
    seen: np.ndarray
    """For each polytope, the size of that residual."""
    tilts: np.ndarray
    """For each cell and side, how far its own slope takes it from the fitted map."""
    by_axis: np.ndarray


def residuals(bounds: CellBounds, regions: Polytope, aims: Aims) -> Residuals:
    """Bound a graph on each polytope, which has the normals of `normals_round`."""
    count, size = regions.lower.shape
    inverse, weights = regions.inverse(), bounds.weights
    direct = slice(size, size + bounds.layers.direct_weights.shape[1])
    if not (regions.normals[..., direct] == bounds.layers.direct_weights).all():
        raise ValueError("The faces that follow the axes must be those of the graph's direct weights.")
    limits = regions.least[:, direct], regions.most[:, direct]
    new = _Cells(np.arange(count), regions.least[:, :size], regions.most[:, :size])
    budget = np.minimum(_FIRST_BUDGET * _BUDGET_GROWTH**aims.precision, _MOST_CELLS)
    kept, used = list[_Bounded](), np.zeros(count)
    for round_ in range(_MOST_ROUNDS):
        inputs = cells_of(new.least, new.most, *take(inverse, new.owner))
        inputs = inputs.within(regions.lower[new.owner], regions.upper[new.owner])
        if round_:
            new, inputs = take((new, inputs), ~_misses(inputs, take(regions, new.owner)))
        if len(new.owner):
            kept.append(_Bounded(new, inputs, *bounds(inputs, take(limits, new.owner))))
        used += np.bincount(new.owner, minlength=count)
        bounded = join(kept)
        bounded = take(bounded, np.argsort(bounded.cells.owner, kind="stable"))
        fit, owner = _fit(regions, bounded, weights, aims.at_rim), bounded.cells.owner
        allowed = 0.5**aims.precision * (fit.seen + aims.harmless)
        cuts = _cuts(owner, np.where(bounded.holds, fit.excess / allowed[owner], np.inf), budget - used)
        if not cuts.any():
            break
        scores = bounded.split_scores + fit.tilts / 4
        kept, new = [take(bounded, cuts == 0)], _halves(*take((bounded.cells, scores, cuts), cuts > 0))
    return _proved(regions, bounded, fit, weights, used * bounds.work)


def normals_round(sets: Zonotope, bounds: CellBounds, held: slice) -> np.ndarray:
    """For polytopes round these sets. A face for each argument keeps a cell's corners off a near kink."""
    layers, weights = bounds.layers, bounds.weights
    wider = Zonotope.unboxed(sets.center, _FORESIGHT * sets.generators, sets.slack)
    axes, diagonals = np.split(
        normals_for(sets, held, Linearization(layers, wider).curvature(weights)), [sets.size], axis=-1
    )
    return np.concatenate([axes, np.tile(layers.direct_weights, (len(axes), 1, 1)), diagonals], axis=-1)


def _misses(cells: Zonotope, regions: Polytope) -> np.ndarray:
    values = cells.affine(regions.normals, 0.0)
    is_beyond = (values.lower > regions.most) | (values.upper < regions.least)
    return is_beyond.any(axis=-1) | (cells.lower > cells.upper).any(axis=-1)


def _fit(regions: Polytope, bounded: _Bounded, weights: np.ndarray, at_rim: np.ndarray) -> _Fit:
    """The mean of the cells' own slopes, and how far each cell is from a map with that slope."""
    (owner, least, most), _, outputs, holds, own_scores = bounded
    count, size = regions.lower.shape
    groups, low, high = _Groups(owner, count), regions.least[owner, :size], regions.most[owner, :size]
    place = np.nan_to_num(((least - low) + (most - high)) / (high - low))
    half = np.nan_to_num((most - least) / (high - low), nan=1.0)
    share = half.prod(axis=-1) * np.where(holds, 1.0, 1e-30)
    share *= np.where(at_rim[owner], 1e-9 + (place * place).sum(axis=-1) ** 3, 1.0)
    share = (share / groups.sum(share)[owner])[:, None]
    value, generators, slack = (
        np.where(holds.reshape(-1, *[1] * (array.ndim - 1)), array * weights, 0.0) for array in outputs[:3]
    )
    sides, errors = np.split(generators, [size], axis=1)
    slopes = groups.sum((share / half)[..., None] * sides)
    value, tilts = value - times(place, slopes[owner]), sides - half[..., None] * slopes[owner]
    value -= groups.sum(share * value)[owner]

    spread = np.concatenate([value[:, None], tilts, errors / 2], axis=1)
    shape = groups.sum(share[..., None] * spread.mT @ spread)
    shape += groups.sum(share * slack * slack / 4)[..., None] * np.eye(len(weights))
    directions = np.linalg.eigh(np.nan_to_num(shape, posinf=0.0, neginf=0.0))[1]

    def along(turned: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        tilt = absolute_sum(tilts @ turned)
        return times(value, turned), tilt, tilt + absolute_sum(errors @ turned) + times(slack, abs(turned))

    # Independent errors in two outputs are held best by an upright box.
    options = along(directions[owner]), along(np.eye(len(weights)))
    widths = [(groups.max(mid + error) + groups.max(error - mid)).sum(axis=-1) for mid, _, error in options]
    is_upright = widths[1] <= 1.1 * widths[0]
    directions[is_upright] = np.eye(len(weights))
    value, tilt, error = select(~is_upright[owner], *options)
    above, below = groups.max(value + tilt / 2), groups.max(tilt / 2 - value)
    excess = np.maximum(np.maximum(value - above[owner], -value - below[owner]) + error, 0).sum(axis=-1)
    tilts = abs(tilts).sum(axis=-1)
    by_axis = groups.sum(share * (tilts + np.nan_to_num(own_scores, posinf=0.0)) / half)
    return _Fit(slopes, directions, excess, (above + below).sum(axis=-1) / 2, tilts, by_axis)


def _cuts(owner: np.ndarray, shortfall: np.ndarray, budget: np.ndarray) -> np.ndarray:
    """How often to halve each cell whose excess is this multiple of what is allowed: the worst first."""
    shortfall = np.nan_to_num(shortfall, nan=np.inf, posinf=np.inf)
    # A round has a fixed cost, so it is made only for a clear gain, and takes the near cases along.
    is_due = np.isin(owner, owner[shortfall > 1.3]) & (shortfall > 0.9)
    cuts = np.where(is_due, np.clip(np.log2(shortfall) + 1, 1, _MOST_CUTS), 0).astype(int)
    order = np.lexsort((-shortfall, owner))
    costs = np.where(cuts > 0, 2**cuts, 0)[order]
    before = np.cumsum(costs) - costs
    cuts[order] *= before - before[np.searchsorted(owner, owner)] < budget[owner]
    return cuts


def _halves(cells: _Cells, scores: np.ndarray, cuts: np.ndarray) -> _Cells:
    """Each cell halved so many times, along its worst sides."""
    scores = np.where(np.isfinite(scores).all(axis=-1, keepdims=True), scores, cells.most - cells.least)
    for cut in range(cuts.max()):
        is_cut = (np.arange(scores.shape[1]) == scores.argmax(axis=-1)[:, None]) & (cuts > cut)[:, None]
        scores, middle = np.where(is_cut, 0.4 * scores, scores), cells.least / 2 + cells.most / 2
        first = cells._replace(most=np.where(is_cut, middle, cells.most))
        second = cells._replace(least=np.where(is_cut, middle, cells.least))
        cells, scores, cuts = join([(first, scores, cuts), take((second, scores, cuts), cuts > cut)])
    return cells


def _proved(
    regions: Polytope, bounded: _Bounded, fit: _Fit, weights: np.ndarray, work: np.ndarray
) -> Residuals:
    """The residual of the fitted map, over all cells."""
    (owner, *_), inputs, outputs, holds, _ = bounded
    count, size = regions.lower.shape
    groups, identity = _Groups(owner, count), np.tile(np.eye(len(weights)), (count, 1, 1))
    radii = (regions.most / 2 - regions.least / 2)[:, None, :size]
    matrix = np.where(radii > 1e-100, regions.normals[..., :size] / radii, 0.0) @ fit.slopes / weights
    frame = Frame(np.zeros((count, len(weights))), fit.directions.mT / weights)
    pairs = Zonotope.side_by_side([inputs.padded(outputs.generators.shape[1]), outputs])
    misses = pairs.affine(np.concatenate([-matrix, identity], axis=1)[owner], 0.0)
    least, most = frame.ranges(misses, owner)
    residual = frame.states(Zonotope.of_box(-groups.max(-least), groups.max(most)))
    holds = (groups.sum(~holds * 1.0) == 0) & (np.bincount(owner, minlength=count) > 0) & residual.is_finite
    excess = groups.max(fit.excess) / 2
    by_axis = fit.by_axis * ((fit.seen + excess) / (fit.by_axis.sum(axis=-1) + 1e-300))[:, None]
    box = -groups.max(-outputs.lower), groups.max(outputs.upper)
    return Residuals(matrix, residual, *box, holds, np.column_stack([by_axis, excess]), work)


class _Groups:
    """Sums and maxima over the cells of each polytope. The cells are in the order of their owners."""

    def __init__(self, owner: np.ndarray, count: int) -> None:
        self._count, (self._owners, self._starts) = count, np.unique(owner, return_index=True)

    def sum(self, values: np.ndarray) -> np.ndarray:
        return self._reduced(np.add, values)

    def max(self, values: np.ndarray) -> np.ndarray:
        return self._reduced(np.maximum, values)

    def _reduced(self, operation: np.ufunc, values: np.ndarray) -> np.ndarray:
        """0 for a polytope that has no cell."""
        totals = np.zeros((self._count, *values.shape[1:]))
        totals[self._owners] = operation.reduceat(values, self._starts)
        return totals

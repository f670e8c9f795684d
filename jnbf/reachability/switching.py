"""Split a set where a graph switches, so that each part follows one case."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jnbf.reachability.batches import put, take
from jnbf.reachability.layers import Layers
from jnbf.reachability.linearization import Argument, Linearization
from jnbf.reachability.narrowing import narrowed
from jnbf.reachability.reduction import Reducer
from jnbf.reachability.zonotope import Zonotope

_MOST_CASES = 4
"""A staircase with more steps in one set is held between two lines."""
_MOST_STAIRCASES = 8
"""A quantised network has more. Each then costs a bounded error, and no branch."""

Room = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""From the row that each part came from, and how many parts it would become, to whether it may."""


class Parts(NamedTuple):
    """A graph over parts that together cover some sets."""

    linear: Linearization
    parents: np.ndarray
    """The row that each came from."""
    normals: np.ndarray
    """The normal of the surface at which each was last split; 0 if it was not."""


def by_cases(layers: Layers, sets: Zonotope, reducer: Reducer, room: Room) -> Parts:
    parents, cases = np.arange(len(sets.center)), np.full((len(sets.center), layers.switches), np.nan)
    normals = np.zeros_like(sets.center)
    jumps = [layer for layer in layers.layers if layer.operation.jumps]
    pitches = np.array([getattr(layer.operation, "pitch", 0) for layer in jumps for _ in layer.bias])
    may_branch = (pitches == 0) | (np.count_nonzero(pitches) <= _MOST_STAIRCASES)
    while True:
        linear = Linearization(layers, sets, reducer.sides, cases)
        if not layers.switches:
            return Parts(linear, parents, normals)
        first, last = linear.switch_values()
        is_open = np.isnan(cases) & (first < last) & (last - first < _MOST_CASES) & (abs(first) < 2**50)
        is_open &= may_branch
        rows, switch = np.arange(len(cases)), is_open.argmax(axis=-1)
        counts = np.where(is_open.any(axis=-1) & linear.holds, (last - first)[rows, switch] + 1, 1).astype(
            int
        )
        counts[((cases < first) | (cases > last)).any(axis=-1) & linear.holds] = 0
        counts[np.bincount(parents, counts)[parents] == 0] = 1  # An empty set is still followed to an end.
        counts = np.where(room(parents, counts), counts, np.minimum(counts, 1))
        if (counts == 1).all():
            return Parts(linear, parents, normals)
        rows = np.repeat(rows, counts)
        sets, parents, cases, is_split = take(sets, rows), parents[rows], cases[rows], counts[rows] > 1
        normals = normals[rows]
        if is_split.any():
            place = np.arange(len(rows)) - (np.cumsum(counts) - counts)[rows]
            at = rows[is_split], switch[rows][is_split]
            cases[is_split, at[1]] = value = first[at] + place[is_split]
            strips = _strips(linear, *at, value)
            normals[is_split] = strips.jacobian
            sets = put(sets, is_split, narrowed(take(sets, is_split), strips, reducer))


def _strips(linear: Linearization, rows: np.ndarray, switches: np.ndarray, values: np.ndarray) -> Argument:
    """For each of these rows, one switch's argument, with the range in which it has the value."""
    ends = [layer.operation.preimage(np, values[:, None] + 0 * layer.bias) for layer, _ in linear.switches]
    lower, upper = (np.hstack(parts)[np.arange(len(rows)), switches] for parts in zip(*ends, strict=True))
    chosen = Argument(*(array[rows, ..., switches] for array in linear.switch_arguments()))
    return chosen._replace(lower=np.maximum(chosen.lower, lower), upper=np.minimum(chosen.upper, upper))

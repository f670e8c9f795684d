"""The generators of a batch of zonotopes, in blocks by the node at which they arose."""

from collections.abc import Collection, Sequence
from functools import reduce
from itertools import accumulate
from types import ModuleType
from typing import NamedTuple

import jax
import numpy as np

from jnbf.graph.operations import Numbers

INPUTS = 0
"""The origin of the inputs' generators, which come first."""


class Generators(NamedTuple):
    """Two sets of generators share a noise symbol wherever they have the same row of the same origin."""

    counts: dict[int, int]
    """How many rows each origin has, in the order of the origins and of the rows."""
    rows: Numbers
    """`[generators, *batch, units]`. With the generators first, sums over them run along long rows."""

    def blocks(self) -> dict[int, Numbers]:
        """The rows of each origin."""
        ends = zip(self.counts.items(), accumulate(self.counts.values()), strict=True)
        return {origin: self.rows[end - count : end] for (origin, count), end in ends}

    def only(self, xp: ModuleType, origins: Collection[int]) -> "Generators":
        """A copy of the rows of some origins, of which there must be one."""
        blocks = {origin: rows for origin, rows in self.blocks().items() if origin in origins}
        return Generators(
            {origin: self.counts[origin] for origin in blocks}, xp.concatenate([*blocks.values()])
        )


def times(left: Numbers, matrix: Numbers) -> Numbers:
    """`left @ matrix` as one product, where NumPy would make one a box."""
    return (left.reshape(-1, left.shape[-1]) @ matrix).reshape(*left.shape[:-1], matrix.shape[1])


def total(xp: ModuleType, terms: Sequence[Generators]) -> Generators:
    """The generators of a sum."""
    if len(terms) == 1:
        return terms[0]
    counts = dict(sorted(pair for term in terms for pair in term.counts.items()))
    blocks = [term.blocks() for term in terms]
    sums = [reduce(xp.add, [each[origin] for each in blocks if origin in each]) for origin in counts]
    return Generators(counts, xp.concatenate(sums))


def largest(xp: ModuleType, sizes: Numbers, count: int) -> Numbers:
    """The places of the `count` largest along the first axis, in any order."""
    if xp is np:
        return np.argsort(-sizes, axis=0, kind="stable")[:count]
    return xp.moveaxis(jax.lax.top_k(xp.moveaxis(sizes, 0, -1).astype(np.float32), count)[1], -1, 0)


def without(xp: ModuleType, values: Numbers, places: Numbers) -> Numbers:
    """`values` with zeros at some places along the first axis."""
    if xp is not np:
        return xp.put_along_axis(values, places, 0.0, axis=0, inplace=False)
    values = values.copy()
    np.put_along_axis(values, places, 0.0, axis=0)
    return values


def reduced(
    xp: ModuleType, generators: Generators, spared: Collection[int], count: int, origin: int
) -> tuple[Generators, Numbers]:
    """Fewer generators, and the radius of a box that holds the rest (Girard's reduction).

    The `spared` origins stay. Of the others, the `count` rows that a box would hold worst move to a new
    `origin`, which must come after them all.
    """
    kept, rest = generators.only(xp, spared), generators.only(xp, generators.counts.keys() - spared).rows
    sizes = abs(rest)
    scale = 1 / (sizes.sum(axis=0) + np.finfo(np.float32).tiny)  # Units may differ in scale.
    chosen = largest(xp, xp.einsum("g...u,...u->g...", sizes, scale), count)
    radius = xp.einsum("g...u,g...->...u", sizes, without(xp, xp.ones(rest.shape[:-1]), chosen))
    rows = xp.concatenate([kept.rows, rest[chosen, *np.indices(chosen.shape[1:])]])
    return Generators({**kept.counts, origin: count}, rows), radius

"""A sparse matrix as dense blocks, which is how XLA multiplies it quickest.

A barrier's cut reads the weights of one output, and of those that A couples to it. It reads no weight of a
feature that is never active. So sorted by their last column, neighbouring cuts share a few columns.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

BLOCK_ROWS = 64
_LEAST_SIZE = 100
"""With fewer variables, dense products are quick, and another layout is not worth compiling."""


class Layout(NamedTuple):
    """The columns that a matrix reads: first in rows with one entry, and then in blocks of rows."""

    singles: Int[np.ndarray, " rows"]
    blocks: Int[np.ndarray, "blocks width"]


def find_layout(G: np.ndarray, mask: np.ndarray) -> tuple[np.ndarray, Layout] | None:
    """An order of the rows, and their layout; None unless they are sparse cuts in a box.

    Beyond the box's, the rows must fill whole blocks. The width is a whole number of eighths of the
    columns, so that few layouts are ever compiled.
    """
    size = G.shape[1]
    is_read = (G != 0) & mask[:, None]
    first, last = is_read.argmax(axis=1), size - 1 - is_read[:, ::-1].argmax(axis=1)
    singles = np.flatnonzero(first == last)[: 2 * size]
    if size < _LEAST_SIZE or not len(singles) == 2 * size < len(G):
        return None
    last[singles] = -1
    order = np.argsort(last, kind="stable")
    reads = is_read[order[2 * size :]].reshape(-1, BLOCK_ROWS, size).any(axis=1)
    if (eighths := max(-(-8 * reads.sum(axis=1).max() // size), 1)) > 6:
        return None
    columns = np.argsort(~reads, axis=1, kind="stable")[:, : -(-eighths * size // 8)]
    return order, Layout(first[singles], columns)


@dataclass(frozen=True, eq=False)
class BlockMatrix:
    """The entries of a matrix that a `Layout` names. It multiplies vectors as the matrix does."""

    singles: Float[Array, " rows"]
    blocks: Float[Array, "blocks width rows"]
    layout: Layout
    size: int

    @classmethod
    def of(cls, G: Float[Array, "m n"], layout: Layout) -> "BlockMatrix":
        count, size = len(layout.singles), G.shape[1]
        rows = G[count:].reshape(len(layout.blocks), -1, size)
        blocks = jnp.take_along_axis(rows, layout.blocks[:, None], axis=2, mode="promise_in_bounds")
        return cls(G[:count].sum(axis=1), blocks.swapaxes(1, 2), layout, size)

    def __abs__(self) -> "BlockMatrix":
        return BlockMatrix(abs(self.singles), abs(self.blocks), self.layout, self.size)

    def __matmul__(self, point: Float[Array, " n"]) -> Float[Array, " m"]:
        products = jnp.einsum("bwr,bw->br", self.blocks, point[self.layout.blocks])
        return jnp.concatenate([self.singles * point[self.layout.singles], products.ravel()])

    def __rmatmul__(self, weights: Float[Array, " m"]) -> Float[Array, " n"]:
        of_singles, of_blocks = self._split(weights)
        total = jnp.zeros(self.size, weights.dtype).at[self.layout.singles].add(self.singles * of_singles)
        return total.at[self.layout.blocks].add(jnp.einsum("br,bwr->bw", of_blocks, self.blocks))

    def _split(self, weights: Float[Array, " m"]) -> tuple[Array, Array]:
        return weights[: len(self.singles)], weights[len(self.singles) :].reshape(len(self.blocks), -1)

    def gram(self, weights: Float[Array, " m"]) -> Float[Array, "n n"]:
        """G' diag(weights) G."""
        (of_singles, of_blocks), (singles, columns) = self._split(weights), self.layout
        products = jnp.einsum("bvr,bwr->bvw", self.blocks * of_blocks[:, None], self.blocks)
        total = jnp.zeros((self.size, self.size), weights.dtype)
        total = total.at[singles, singles].add(self.singles**2 * of_singles)
        return total.at[columns[:, :, None], columns[:, None]].add(products)

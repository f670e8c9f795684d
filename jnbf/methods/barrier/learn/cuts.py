"""The localization set of Algorithm 1: the last layers that no known point rules out."""

from dataclasses import replace

import numpy as np

from jnbf.certificates.barrier.barrier import Barrier
from jnbf.certificates.barrier.conditions import Kind, residuals

_STRICT_MARGIN = 1e-7
"""The unsafe condition is strict. As a share of R, this keeps B = 0 out, so that the set can be empty."""


def last_layer(barrier: Barrier) -> np.ndarray:
    """[C b], row by row, as one vector."""
    return np.column_stack([barrier.weights, barrier.bias]).astype(np.float64).ravel()


def with_last_layer(barrier: Barrier, vector: np.ndarray) -> Barrier:
    layer = np.asarray(vector).reshape(barrier.outputs, -1)
    return replace(barrier, weights=layer[:, :-1], bias=layer[:, -1])


class Localization:
    """{w : G w <= h} for a fixed basis and A, within |w| <= bound. Its arrays never change shape."""

    def __init__(self, barrier: Barrier, bound: float) -> None:
        self._features = barrier.feature_graph()
        self._comparison = np.asarray(barrier.comparison, np.float64)
        self._bound = bound
        self._size = size = barrier.outputs * (self._features.output_size + 1)
        self.capacity = max(1024, 8 * size)
        self._rows, self._limits = np.empty((0, size)), np.empty(0)

    def add(self, kind: Kind, states: np.ndarray, query: np.ndarray, most: int | None = None) -> None:
        """Cut with a condition at `states`, `[count, 1 or 2, n]`: the `most` cuts tightest at `query`."""
        outputs = len(self._comparison)
        features = self._features.evaluate(states)
        features = np.concatenate([features, np.ones((*features.shape[:2], 1))], axis=-1)
        # Residuals are linear in B. So the cut's entry for (output i, feature j) is the residual of φ_j e_i.
        units = np.einsum("psj,io->pijso", features, np.eye(outputs))
        rows = np.moveaxis(residuals(kind, units, self._comparison), -1, 1).reshape(-1, self._size)
        norms = np.linalg.norm(rows, axis=1)
        usable = np.isfinite(norms) & (norms > 1e-12)
        rows = rows[usable] / norms[usable, None]
        rows = rows[np.argsort(-rows @ query)[:most]]
        limit = -_STRICT_MARGIN * self._bound if kind == "unsafe" else 0.0
        self._rows, self._limits = (
            np.vstack([self._rows, rows]),
            np.append(self._limits, np.full(len(rows), limit)),
        )
        # Dropping the slackest cuts only enlarges the set, so "empty" still means empty.
        kept = np.sort(np.argsort(self._limits - self._rows @ query)[: self.capacity])
        self._rows, self._limits = self._rows[kept], self._limits[kept]

    def arrays(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """G, h and the mask of the rows in use."""
        identity, padding = np.eye(self._size), self.capacity - len(self._rows)
        rows = np.vstack([identity, -identity, self._rows, np.zeros((padding, self._size))])
        limits = np.concatenate([np.full(2 * self._size, self._bound), self._limits, np.ones(padding)])
        return rows, limits, np.arange(len(rows)) < len(rows) - padding

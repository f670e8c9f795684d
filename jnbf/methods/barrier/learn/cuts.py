"""The localization set of Algorithm 1: the last layers that no known point rules out."""

from dataclasses import replace

import numpy as np

from jnbf.certificates.barrier.barrier import Barrier
from jnbf.certificates.barrier.conditions import Requirement, residuals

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

    def add(
        self, requirement: Requirement, points: np.ndarray, query: np.ndarray, most: int | None = None
    ) -> None:
        """Cut with a requirement at some of its points: the `most` cuts that are tightest at `query`."""
        outputs, kind = len(self._comparison), requirement.kind
        features = self._features.evaluate(requirement.states(points))
        features = np.concatenate([features, np.ones((*features.shape[:2], 1))], axis=-1)
        if kind == "initial":
            # Of a trajectory's first states, the worst one is enough.
            worst = np.nan_to_num(features @ query.reshape(outputs, -1).T).max(axis=2).argmax(axis=1)
            features = features[np.arange(len(features)), worst, None]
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


def fitted_comparison(values: np.ndarray, comparison: np.ndarray) -> np.ndarray:
    """The A >= 0 whose every row makes the largest entry of B(fᵏ(x)) - A B(x) least, by linear programs.

    `values` is `[points, 2, m]`: B(x) and B(fᵏ(x)). A row with no solution stays as in `comparison`.
    """
    from scipy.optimize import linprog  # It is slow to import.

    now, later = values[np.isfinite(values).all(axis=(1, 2))].swapaxes(0, 1)
    fitted, outputs = np.array(comparison, np.float64), len(comparison)
    # The variables are a row of A, and then its largest residual.
    cost, rows = np.eye(outputs + 1)[-1], -np.column_stack([now, np.ones(len(now))])
    limits = [*[(0.0, 2 * max(1.0, fitted.max()))] * outputs, (None, None)]
    for i in range(outputs if len(now) else 0):
        solution = linprog(cost, A_ub=rows, b_ub=-later[:, i], bounds=limits)
        if solution.success:
            fitted[i] = np.maximum(solution.x[:-1], 0.0)
    return fitted

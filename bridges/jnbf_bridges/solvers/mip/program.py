"""What is asked of a solver and what it answers, whichever solver it is."""

from typing import NamedTuple

import numpy as np


class SparseRows(NamedTuple):
    """A matrix as compressed sparse rows. SciPy's own type would be most of a worker's start-up."""

    starts: np.ndarray
    columns: np.ndarray
    entries: np.ndarray


class Program(NamedTuple):
    """Maximise each of `objectives @ v` apart, over 0 <= v <= 1 with `matrix @ v <= limits`."""

    matrix: SparseRows
    limits: np.ndarray
    objectives: np.ndarray
    binaries: int
    """The last so many variables are 0 or 1."""

    def dual_bound(self, objective: np.ndarray, multipliers: np.ndarray) -> float:
        """An upper bound by weak duality, which holds however inexact the solver's multipliers are."""
        multipliers = np.abs(multipliers)
        starts, columns, entries = self.matrix
        reduced = objective - np.bincount(
            columns, entries * multipliers.repeat(np.diff(starts)), len(objective)
        )
        return float(multipliers @ self.limits + np.maximum(reduced, 0).sum())


class Answer(NamedTuple):
    """The outcome for one objective. The default says nothing."""

    bound: float = np.inf
    """The maximum is at most this; -inf when the program is infeasible."""
    point: np.ndarray | None = None


class SolverFailure(Exception):
    """A solver could not run, or died."""


class TooLarge(SolverFailure):
    """The solver's licence does not cover a program of this size."""

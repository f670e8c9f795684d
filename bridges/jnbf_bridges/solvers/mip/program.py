"""What is asked of a solver and what it answers, whichever solver it is."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array


class Program(NamedTuple):
    """Maximise each of `objectives @ v` apart, over 0 <= v <= 1 with `matrix @ v <= limits`."""

    matrix: csr_array
    limits: np.ndarray
    objectives: np.ndarray
    binaries: int
    """The last so many variables are 0 or 1."""

    def dual_bound(self, objective: np.ndarray, multipliers: np.ndarray) -> float:
        """An upper bound by weak duality, which holds however inexact the solver's multipliers are."""
        multipliers = np.abs(multipliers)
        reduced = objective - self.matrix.T @ multipliers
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

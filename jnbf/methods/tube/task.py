"""What pieces are to do, when to give up on them, and how they ended."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from jnbf.certificates.tube.covers import Cover, Pieces
from jnbf.certificates.tube.propagator import MOST_STEPS, Scheme
from jnbf.certificates.tube.traps import Trap
from jnbf.problem import Problem
from jnbf.reachability.stepping import Move
from jnbf.sets import Box

CLAIMED_DEPTH = 3
"""A piece that has been refined this often is no longer held to a claimed envelope."""


class Endings(NamedTuple):
    """Pieces that have ended, as rows."""

    pieces: Pieces
    outcome: np.ndarray
    clause: np.ndarray
    time: np.ndarray
    """In periods."""
    split_scores: np.ndarray
    sizes: np.ndarray
    """How far each side had been stretched, in units."""
    reached: np.ndarray
    """The least states and minus the greatest, in the last row that it added to the envelope."""


@dataclass(eq=False)
class ReachTask:
    """The first three fields and `instants` are those of a `Propagator`."""

    scheme: Scheme
    covers: list[Cover]
    is_recurrent: bool
    landing_sets: list[Cover] = field(default_factory=list)
    lands_from: int = 1
    traps: list[Trap] = field(default_factory=list)
    lands_in_own_cover: bool = False
    """Whether the first landing sets are the covers, not yet proved, and so each for its own pieces alone."""
    instants: int = 1
    claim: Box | None = None
    """An envelope that the pieces should keep within."""
    most_steps: int = MOST_STEPS
    patience: int | None = None
    """With no horizon, a piece stalls if it comes no nearer to a landing set in this many steps."""
    grace: int = 0
    """No piece stalls before this step."""
    widest: np.ndarray | None = None
    """A piece fails once its errors alone are wider than this."""
    watch: Callable[[Move, np.ndarray], None] | None = None
    """Called with each move, and the rows of it that are accepted."""

    @property
    def problem(self) -> Problem:
        return self.scheme.problem

    @property
    def horizon(self) -> int | None:
        return None if self.is_recurrent else self.problem.steps

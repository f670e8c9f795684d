"""What pieces must do, and how they may end."""

from collections.abc import Callable
from dataclasses import dataclass, field
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from jnbf.certificates.tube.covers import Cover, Pieces
from jnbf.problem import MAX_HORIZON, Problem
from jnbf.reachability.stepping import Move, Stepper
from jnbf.sets import Box

MOST_STEPS = 4 * MAX_HORIZON
CLAIMED_DEPTH = 3
"""A piece that has been refined this often is no longer held to a claimed envelope."""


class Outcome(IntEnum):
    """Why a piece ended."""

    SETTLED = 0
    MAY_BREAK = 1
    UNDEFINED = 2
    STIFF = 3
    BURST = 4
    STALLED = 5
    EXCEEDS_CLAIM = 6
    BLOWS_UP = 7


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
    """What a follower's pieces must do, and when to give up on them."""

    problem: Problem
    stepper: Stepper
    unit: np.ndarray
    covers: list[Cover]
    is_recurrent: bool
    """If so, the pieces stand for any time, and there is no horizon. If not, cover i is initial set i."""
    targets: list[Cover] = field(default_factory=list)
    lands_from: int = 1
    lands_in_own_cover: bool = False
    """Whether the first targets are the covers, not yet proved, and so each for its own pieces alone."""
    instants: int = 1
    """The rows of the envelope. The last takes all later samples too."""
    claim: Box | None = None
    """An envelope that the pieces should keep within."""
    most_steps: int = MOST_STEPS
    patience: int | None = None
    """With no horizon, a piece stalls if it comes no nearer to a target in this many steps."""
    grace: int = 0
    """No piece stalls before this step."""
    widest: np.ndarray | None = None
    """A set has burst if its errors alone are wider than this."""
    watch: Callable[[Move, np.ndarray], None] | None = None
    """Called with each move, and the rows of it that are accepted."""

    @property
    def horizon(self) -> int | None:
        return None if self.is_recurrent else self.problem.steps

"""From what the pieces reached to the envelope of a result."""

import numpy as np

from jnbf.problem import Problem
from jnbf.sets import Box

_MARGIN = 1e-7
"""Of a row's width, so that a proof that rounds differently still keeps within it."""


def envelope_of(
    problem: Problem,
    reached: np.ndarray,
    recurrent: np.ndarray | None,
    lands_from: int,
    filler: Box | None = None,
) -> Box:
    """Both arrays hold, by sample, the least states and minus the greatest; they are infinite for none.

    From `lands_from` on, each row also holds all that the recurrent sets reach. A row at which nothing is
    left may be any box: that of `filler`, or else the row before.
    """
    rows = reached.copy()
    if recurrent is not None:
        rows[lands_from:] = np.minimum(rows[lands_from:], recurrent[lands_from:])
        rows[-1] = np.minimum(rows[-1], recurrent[-1])
    is_empty = np.isinf(rows[:, 0])
    if filler is not None:
        at = np.minimum(np.flatnonzero(is_empty), len(filler.lower) - 1)
        rows[is_empty] = np.hstack([filler.lower[at], -filler.upper[at]])
    elif is_empty.all():
        rows[:] = np.append(problem.initial[0].box.lower, -problem.initial[0].box.upper)
    else:
        rows = rows[np.maximum.accumulate(np.where(is_empty, 0, np.arange(len(rows))))]
    return Box(rows[:, : problem.size], -rows[:, problem.size :])


def as_claim(problem: Problem, envelope: Box) -> Box:
    """A little wider, and with no horizon, without the rows that only repeat the last."""
    lower, upper = envelope
    if problem.steps is None:
        differs = ((lower != lower[-1]) | (upper != upper[-1])).any(axis=-1)
        count = np.flatnonzero(differs).max(initial=-1) + 2
        lower, upper = lower[:count], upper[:count]
    margin = _MARGIN * (upper - lower) + 1e-12 * np.maximum(-lower, upper)
    margin[0] *= len(margin) == 1
    floor, ceiling = problem.workspace
    return Box(np.maximum(lower - margin, floor), np.minimum(upper + margin, ceiling))

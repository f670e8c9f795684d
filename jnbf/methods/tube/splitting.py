"""The split rule: what to do with a piece that has failed."""

import numpy as np

from jnbf.certificates.tube.covers import FINEST_PRECISION, Pieces
from jnbf.certificates.tube.propagator import Outcome
from jnbf.methods.tube.task import Endings, ReachTask
from jnbf.reachability.batches import join, take

_SIZE_WEIGHT = 0.002
"""A side's length counts for this much beside its errors, so that even a linear loop's sides are halved."""
_NARROWEST = 2.0**-44
_NEGLIGIBLE_ERROR = 1e-7
"""In units. A probe whose integration was this accurate gains nothing from shorter steps."""


def scores_of(task: ReachTask, index: int, failed: Endings) -> np.ndarray:
    """For each side, and last for the precision, how much refining it should help; 0 if it cannot."""
    pieces, (of_sides, of_steps) = failed.pieces, (failed.split_scores[:, :-1], failed.split_scores[:, -1])
    widths, middle = pieces.relative_widths(task.covers[index].box), pieces.middle
    scores = of_sides + _SIZE_WEIGHT * failed.sizes
    # No side is left long for ever. That matters most where a piece may stick out of the initial set.
    has_where = not task.is_recurrent and task.problem.initial[index].where is not None
    lengths = widths / (widths.max(axis=-1, keepdims=True) + 1e-300)
    scores += (0.5 if has_where else 1e-3) * (scores.max(axis=-1, keepdims=True) + 1e-30) * lengths
    scores *= (pieces.lower < middle) & (middle < pieces.upper) & (widths > _NARROWEST)
    may_sharpen = (pieces.precision < FINEST_PRECISION) & (of_steps > 0.01 * of_sides.sum(axis=-1))
    may_sharpen &= ~np.isin(failed.outcome, [Outcome.STIFF, Outcome.BLOWS_UP])
    may_sharpen &= ~pieces.is_probe | (of_steps > _NEGLIGIBLE_ERROR)
    return np.column_stack([scores, of_steps * may_sharpen])


def halved(pieces: Pieces, scores: np.ndarray) -> tuple[Pieces, np.ndarray]:
    """Each piece cut along its best side, or made more precise; and what is then left of the scores."""
    best, rows = scores.argmax(axis=-1), np.arange(len(scores))
    is_refined, sharpens = scores[rows, best] > 0, best == scores.shape[1] - 1
    is_cut = (np.arange(scores.shape[1] - 1) == best[:, None]) & is_refined[:, None]
    scores = scores.copy()
    scores[rows, best] *= np.where(sharpens, 0.0, 0.35)
    precision = pieces.precision + (sharpens & is_refined)
    middle, pieces = pieces.middle, pieces._replace(precision=precision, depth=pieces.depth + is_refined)
    is_cut &= (pieces.lower < middle) & (middle < pieces.upper)
    first = pieces._replace(upper=np.where(is_cut, middle, pieces.upper))
    second, has_two = pieces._replace(lower=np.where(is_cut, middle, pieces.lower)), is_cut.any(axis=-1)
    return join([first, take(second, has_two)]), np.vstack([scores, scores[has_two]])


def probe_of(task: ReachTask, piece: Pieces) -> Pieces | None:
    """One point of a piece. If even that fails, so will every piece round it."""
    problem, middle = task.problem, piece.middle
    if (piece.lower == piece.upper).all():
        return None
    # Off the exact middle, where a symmetric loop has its switch or its unstable equilibrium.
    point = middle + (piece.upper - middle) * np.sin(np.arange(middle.size) + 1.0) / 4
    if not task.is_recurrent and not problem.initial[piece.cover[0]].contains(point[0, : problem.size]):
        return None
    precision = np.minimum(piece.precision + 1, FINEST_PRECISION)
    return piece._replace(lower=point, upper=point, precision=precision, is_probe=~piece.is_probe)

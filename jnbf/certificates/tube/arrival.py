"""Take out of a set the part that is in the target, since a set may arrive in parts, at different samples."""

import numpy as np

from jnbf.precision import UNDERFLOW
from jnbf.problem import Problem
from jnbf.reachability.batches import join, take
from jnbf.reachability.linearization import Argument, Linearization
from jnbf.reachability.narrowing import narrowed
from jnbf.reachability.reduction import Reducer
from jnbf.reachability.regions import Shape
from jnbf.reachability.stepping import Front
from jnbf.reachability.zonotope import Zonotope

_MOST_PARTS = 6
"""Of one piece. A set that would be cut into more goes on whole."""


class Target:
    def __init__(self, problem: Problem, reducer: Reducer) -> None:
        self._shapes, self._size = [Shape(region) for region in problem.target], problem.size
        self._reducer = reducer

    def remainder(self, front: Front) -> Front | None:
        """Rows that hold every state of `front` that is outside the target. None if there is none."""
        for shape in self._shapes:
            front = self._not_held(front, shape)
        for shape in self._shapes:
            sets = front.sets.coordinates(0, self._size)
            if len(front.piece) and not (misses := shape.misses(sets)).all():
                front = join([take(front, misses), self._outside(take(front, ~misses), shape, front.piece)])
                for other in self._shapes:
                    front = self._not_held(front, other)
        return front if len(front.piece) else None

    def _not_held(self, front: Front, shape: Shape) -> Front:
        return take(front, ~shape.holds(front.sets.coordinates(0, self._size))) if len(front.piece) else front

    def _outside(self, front: Front, shape: Shape, pieces: np.ndarray) -> Front:
        """One part for each inequality that a set may break: where it does. `pieces` is of all the rows."""
        sides = self._reducer.sides
        excess, is_defined = _excess(shape, front.sets.coordinates(0, sides), self._size)
        sticks_out = ~(excess.upper <= 0)
        counts = sticks_out.sum(axis=-1)
        totals = np.bincount(pieces)[front.piece] + np.bincount(front.piece, counts - 1)[front.piece]
        is_cut = is_defined & ((counts == 1) | (totals <= _MOST_PARTS))
        rows, columns = np.nonzero(sticks_out & is_cut[:, None])
        if not len(rows):
            return take(front, ~is_cut)
        parts, strips = take(front, rows), Argument(*(array[rows, ..., columns] for array in excess))
        strips = strips._replace(lower=np.maximum(strips.lower, 0))
        sets = narrowed(parts.sets.coordinates(0, sides), strips, self._reducer)
        # Beyond a face, the box ends exactly at that face, where the next set of a union may begin.
        beyond = np.arange(2 * self._size) == columns[:, None]
        lower, upper = sets.lower.copy(), sets.upper.copy()
        np.minimum(
            upper[:, : self._size], shape.lower, out=upper[:, : self._size], where=beyond[:, : self._size]
        )
        np.maximum(
            lower[:, : self._size], shape.upper, out=lower[:, : self._size], where=beyond[:, self._size :]
        )
        # What a flow held is drawn anew at a sample.
        sets = Zonotope.side_by_side(
            [sets._replace(lower=lower, upper=upper), parts.sets.coordinates(sides, None)]
        )
        return join([take(front, ~is_cut), take(parts._replace(sets=sets), ~(lower > upper).any(axis=-1))])


def _excess(shape: Shape, sets: Zonotope, size: int) -> tuple[Argument, np.ndarray]:
    """How far the states are below each lower face, above each upper face, and over each `where` inequality.

    Also, whether those bounds hold.
    """
    states, (count, sides) = sets.coordinates(0, size), sets.center.shape
    normals, ends = (
        np.hstack([-np.eye(sides, size), np.eye(sides, size)]),
        np.append(shape.lower, -shape.upper),
    )
    center, lower, upper = (
        np.hstack([-first, second]) + ends
        for first, second in (
            (states.center,) * 2,
            (states.upper, states.lower),
            (states.lower, states.upper),
        )
    )
    # Each is one rounded sum. Whether a set sticks out is compared exactly.
    slack = sets.rounding * np.where(np.isfinite(ends), abs(center) + abs(lower) + abs(upper), 0)
    jacobian = np.broadcast_to(normals, (count, *normals.shape))
    sticks_out = np.hstack([states.lower < shape.lower, states.upper > shape.upper])
    faces = Argument(
        center, jacobian, slack, lower - slack, np.where(sticks_out, upper + slack + UNDERFLOW, 0)
    )
    if shape.where is None:
        return faces, np.ones(count, bool)
    linear = Linearization(shape.where, states)
    where = linear.output._replace(
        jacobian=np.pad(linear.output.jacobian, [(0, 0), (0, sides - size), (0, 0)])
    )
    return Argument(*(np.concatenate(pair, axis=-1) for pair in zip(faces, where, strict=True))), linear.holds

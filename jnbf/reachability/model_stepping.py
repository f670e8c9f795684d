"""Carry sets through whole periods by local models. That is slow, and tight on wide sets."""

from typing import NamedTuple

import numpy as np

from jnbf.reachability.batches import put, select, take
from jnbf.reachability.forms import values_of
from jnbf.reachability.integration import Substep
from jnbf.reachability.local_models import Modeller
from jnbf.reachability.planes import Plane
from jnbf.reachability.reduction import Reducer
from jnbf.reachability.stepping import FINEST_LEVEL, Front, Move, precision_of, started, with_scores
from jnbf.reachability.zonotope import Zonotope


class _Step(NamedTuple):
    end: Zonotope
    """The states and the parameters."""
    lower: np.ndarray
    upper: np.ndarray
    """A box round a flow's states until then."""
    holds: np.ndarray
    split_scores: np.ndarray
    work: np.ndarray


class ModelStepper:
    """A switch is a bounded error to it, so no set branches. At precision 0 a map is only linearised."""

    switches = 0

    def __init__(self, modeller: Modeller, order: int) -> None:
        self.modeller, self._size = modeller, modeller.problem.size
        self.reducer = Reducer.of_order(self._size + modeller.problem.parameters.size, self._size, order)
        # It sizes the batches. A flow's rows are dear, so few make a batch that is worth a thread.
        self.width = 2000 if modeller.problem.is_flow else 32
        self.is_partial = modeller.is_partial
        self.planes: list[Plane] = []

    def start(self, sets: Zonotope, piece: np.ndarray, accuracy: np.ndarray) -> Front:
        front = started(sets, piece, accuracy, self.reducer.sides)
        return front._replace(level=front.level + FINEST_LEVEL)  # It has no shorter step to try.

    def attempt(self, front: Front, stop: float = 1.0) -> Move:
        sets, precision, count = front.sets, precision_of(front.accuracy), len(front.piece)
        at_rim = np.zeros(count, bool)
        if (near := self.modeller.modelling.vicinity) is not None:
            is_near = near.box.contains(np.stack(sets.coordinates(0, self._size)[-2:])).all(axis=0)
            precision, at_rim = np.maximum(precision, is_near * near.precision), is_near & near.at_rim
        method = self._by_model if self.modeller.problem.is_flow else self._by_the_tighter
        end, lower, upper, holds, scores, work = method(sets, precision, at_rim)
        states, holds = end.coordinates(0, self._size), holds & end.is_finite
        # The box alone bounds the states between the samples.
        bulge = 2 * (np.maximum(upper, states.upper) - np.minimum(lower, states.lower))
        # Relative to the set's size, so that the last steps of one that fails do not outweigh the first.
        scores = scores / (((states.upper - states.lower) / self.modeller.unit).max(axis=-1)[:, None] + 1e-3)
        substep, never = Substep(end, lower, upper, bulge, holds, holds, None, None), np.zeros(count, bool)
        return Move(with_scores(front, scores), substep, np.ones(count), holds, ~holds, never, work)

    def _by_model(self, sets: Zonotope, precision: np.ndarray, at_rim: np.ndarray) -> _Step:
        model = self.modeller.models(sets, precision, at_rim)
        coordinates, shape = model.chart.coordinates(sets), (len(precision), -1, self._size)
        lower, upper = model.path.ranges(coordinates)
        lower = np.maximum(lower, model.path.least).reshape(shape).min(axis=1)
        upper = np.minimum(upper, model.path.most).reshape(shape).max(axis=1)
        end = self._ended(sets, values_of(model.end, coordinates))
        return _Step(end, lower, upper, model.holds, model.split_scores, model.work)

    def _by_the_tighter(self, sets: Zonotope, precision: np.ndarray, at_rim: np.ndarray) -> _Step:
        """Of a map's plain linearisation and, above precision 0, its local model."""
        image, holds, scores = self.modeller.linearized(sets)
        step = _Step(self._ended(sets, image), image.lower, image.upper, holds, scores, np.zeros(len(holds)))
        if not (rows := precision > 0).any():
            return step
        modelled = self._by_model(*take((sets, precision, at_rim), rows))
        plain = take(step, rows)._replace(work=modelled.work)
        return put(
            step, rows, select(self._weighted_size(plain) <= self._weighted_size(modelled), plain, modelled)
        )

    def _ended(self, sets: Zonotope, image: Zonotope) -> Zonotope:
        """From the next states, whose generators are those of the sets and then new ones."""
        generators, errors = np.split(image.generators, [self.reducer.rows], axis=1)
        end = Zonotope.side_by_side(
            [image._replace(generators=generators), sets.coordinates(self._size, None)]
        )
        return self.reducer.without_slack(self.reducer.with_errors(end, errors), self._size)

    def _weighted_size(self, step: _Step) -> np.ndarray:
        weighted = step.end.generators[..., : self._size] * self.modeller.modelling.importance
        return np.where(step.holds, np.linalg.norm(weighted, axis=-1).sum(axis=-1), np.inf)

    def advance(self, move: Move, accepted: np.ndarray) -> Front:
        front = move.front
        return front._replace(sets=select(accepted, move.substep.end, front.sets), step=front.step + accepted)

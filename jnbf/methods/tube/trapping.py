"""Search for trapping regions round a loop's attractors, for each part of the parameters' box.

Each guess gives a local model, and what that model reaches gives the next guess, until one holds its own.
"""

from collections.abc import Generator
from typing import TypeVar

import numpy as np

from jnbf.certificates.tube.traps import Candidates, Trap, traps
from jnbf.methods.tube.candidates import attractors
from jnbf.methods.tube.rollouts import Rollouts
from jnbf.methods.tube.trap_shapes import TrapShapes
from jnbf.methods.tube.turns import Pausing, Turns
from jnbf.reachability.batches import join, take
from jnbf.reachability.local_models import LocalModel, Modeller, Vicinity
from jnbf.reachability.zonotope import Zonotope
from jnbf.sets import Box

_AT_ONCE, _MOST_PARTS = 8, 4096
_MOST_GUESSES, _MOST_MISSES = 20, 6
_FINEST, _FINEST_FOR_ROOM, _FINEST_NEARBY = 5, 4, 2
"""The highest precision to find a trap, and to enlarge one; and that of a flow's sets that come near one."""
_FIRST_ROOM, _ROOM_GROWTH = 0.004, 3.0
"""In units, and its factor after each success."""

T = TypeVar("T")
Guessing = Generator[Candidates, tuple[Trap | None, LocalModel], T]
Part = tuple[Box, int]
"""A box of parameters, and a precision."""


class Trapping:
    def __init__(self, modeller: Modeller, rollouts: Rollouts, turns: Turns) -> None:
        self._modeller, self._problem, self._turns = modeller, modeller.problem, turns
        self._attractors = attractors(rollouts)
        self.traps: list[Trap] = []
        self.boxes: list[Box] = []
        """The parts of the parameters that have a trap for each attractor."""
        self._precisions: list[int] = []

    @property
    def share(self) -> float:
        """Of the parameters' box, what is done."""
        whole = self._problem.parameters
        return sum(np.where(whole.radius > 0, box.radius / whole.unit, 1).prod() for box in self.boxes)

    @property
    def vicinity(self) -> Vicinity:
        """A set that comes near the traps must be modelled much as they were, or may never be admitted."""
        candidates, size = join([trap.candidate for trap in self.traps]), self._problem.size
        box = Box(candidates.region.lower.min(axis=0)[:size], candidates.region.upper.max(axis=0)[:size])
        box = Box(box.center - 1.5 * box.radius, box.center + 1.5 * box.radius)
        precision = min(int(np.median(self._precisions)), _FINEST_NEARBY) * self._problem.is_flow
        return Vicinity(box, precision, bool(candidates.at_rim.mean() > 0.5))

    def hold(self, states: np.ndarray, parameters: np.ndarray) -> np.ndarray:
        """Whether the traps' boxes hold each of `[steps, trajectories, n]` states."""
        points = np.concatenate([states, np.tile(parameters, (len(states), 1, 1))], axis=-1)
        is_held = np.zeros(states.shape[:2], bool)
        for trap in self.traps:
            is_held |= Box(*trap.region[-2:]).contains(points)
        return is_held

    def search(self) -> Pausing[bool]:
        """Whether the parts cover the parameters in the end."""
        waiting: list[Part] = [(self._problem.parameters, 0)]
        busy: dict[Guessing[list[Part] | None], Candidates] = {}
        while self._attractors and (waiting or busy):
            while waiting and len(busy) < _AT_ONCE:
                guessing = self._for_part(*waiting.pop())
                busy[guessing] = next(guessing)
            found, models = traps(self._modeller, join(list(busy.values())))
            yield from self._turns.spend(models.work.sum(), is_hopeful=bool(self.boxes))
            for row, guessing in enumerate(list(busy)):
                try:
                    busy[guessing] = guessing.send((found[row], take(models, row)))
                except StopIteration as stop:
                    del busy[guessing]
                    if stop.value is None or len(self.boxes) + len(waiting) > _MOST_PARTS:
                        return False
                    waiting += stop.value
        return bool(self.boxes)

    def _for_part(self, box: Box, precision: int) -> Guessing[list[Part] | None]:
        """It gives the parts to try in its place, or None if that is hopeless."""
        shapes, found = TrapShapes(self._problem, self._modeller.unit, box), []
        for tails, parameters in self._attractors:
            trap = yield from _largest(
                shapes, shapes.round_samples(tails, parameters, _FIRST_ROOM), precision
            )
            if not isinstance(trap, Trap):
                return _refined(box, precision, np.nan_to_num(trap.split_scores[self._problem.size :]))
            found.append(trap)
        self.traps += found
        self.boxes.append(box)
        self._precisions.append(precision)
        return []


def _largest(shapes: TrapShapes, region: Zonotope, precision: int) -> Guessing[Trap | LocalModel]:
    """The largest trap that is found, or else the model that failed last."""
    best, room, misses, at_rim = None, _FIRST_ROOM, 0, False
    finest = min(precision + 2, _FINEST_FOR_ROOM)
    for _ in range(_MOST_GUESSES):
        trap, model = yield shapes.candidate(region, precision, at_rim)
        if not (trap or best or at_rim) and misses == _MOST_MISSES - 3:
            other = yield shapes.candidate(region, precision, True)
            if at_rim := shapes.overshoot(other[1]) < shapes.overshoot(model):
                trap, model = other
        best, misses, room = (trap, 0, room * _ROOM_GROWTH) if trap else (best, misses + 1, room)
        if best and misses == 2 and precision < finest:
            # A larger trap spares every piece many steps, so it is worth more cells.
            precision, misses = precision + 1, 1
        if misses >= (3 if best else _MOST_MISSES) or room > 1:
            break
        if (following := shapes.round_reach(model, room)) is None:
            break
        region = following
    return best or model


def _refined(box: Box, precision: int, scores: np.ndarray) -> list[Part] | None:
    """Halves of the parameters, if they cause enough of the residual, or else a higher precision."""
    of_parameters, of_precision = scores[:-1], scores[-1]
    if precision < _FINEST and not of_parameters.max(initial=0) > of_precision / 3:
        return [(box, precision + 1)]
    if not of_parameters.sum() > 0.02 * scores.sum():
        return None
    is_cut = np.arange(box.size) == of_parameters.argmax()
    first = Box(box.lower, np.where(is_cut, box.center, box.upper))
    return [(first, precision), (Box(np.where(is_cut, box.center, box.lower), box.upper), precision)]

"""Where a period takes a box of states, under inputs that are held in a range."""

import numpy as np

from jnbf.certificates.tube.requirements import NONE_OPEN, Requirements
from jnbf.problem import Problem, SampledFlow
from jnbf.reachability.batches import take
from jnbf.reachability.layers import Layers
from jnbf.reachability.linearization import Linearization
from jnbf.reachability.stepping import FlowStepper
from jnbf.reachability.zonotope import Zonotope

_BATCH = 1024
_ORDER, _ACCURACY = 2, 1e-3
_FINEST_LEVEL, _FINEST_NEAR_A_FACE = 10, 2
"""How often a flow's period may be halved: for accuracy, and to keep a requirement."""


class Motion:
    """The plant without its controller. A flow has no discrete state."""

    def __init__(self, problem: Problem, unit: np.ndarray) -> None:
        self._size, self._dynamics = problem.size, Layers(problem.open_loop.dynamics)
        self._stepper: FlowStepper | None = None
        if isinstance(plant := problem.fused_plant, SampledFlow):
            # Not `with_held_values`: its further inputs come from reading the controller, which is skipped.
            self._stepper = FlowStepper(problem, plant, unit[: problem.size], _ORDER, series=4, branches=1)
        self.requirements = Requirements(problem, is_recurrent=False)
        self.layers = len(self._dynamics.layers)

    def images(self, points: np.ndarray, step: int) -> np.ndarray:
        """From `[boxes, 2, point and inputs]` at a sample, the states at the next.

        They are NaN if the plant may be undefined, or if a flow may break a requirement on the way.
        """
        images = np.full((len(points), 2, self._size), np.nan)
        finite = np.flatnonzero(np.isfinite(points).all(axis=(1, 2)))
        for start in range(0, len(finite), _BATCH):
            rows = finite[start : start + _BATCH]
            images[rows] = self._flowed(points[rows], step) if self._stepper else self._mapped(points[rows])
        return images

    def _mapped(self, points: np.ndarray) -> np.ndarray:
        linear = Linearization(self._dynamics, Zonotope.of_box(points[:, 0], points[:, 1]))
        ends = np.stack([linear.output.lower, linear.output.upper], axis=1)
        return np.where(linear.holds[:, None, None], ends, np.nan)

    def _flowed(self, points: np.ndarray, step: int) -> np.ndarray:
        stepper, images = self._stepper, np.full((len(points), 2, self._size), np.nan)
        assert stepper is not None
        sets = Zonotope.of_box(points[:, 0], points[:, 1], stepper.reducer.rows)
        front = stepper.start(sets, np.arange(len(points)), np.full(len(points), _ACCURACY))
        # With an attempt made, the stepper takes the inputs as read.
        front = front._replace(step=front.step + step, attempts=front.attempts + 1)
        while len(front.piece):
            move = stepper.attempt(front)
            is_lost = move.is_stuck | move.is_stiff
            accepted = move.is_good & ~is_lost
            may_break = self.requirements.open_during(move, accepted) != NONE_OPEN
            is_lost |= may_break & (front.level >= _FINEST_NEAR_A_FACE)
            front = stepper.advance(move, accepted & ~may_break)
            is_lost |= ~front.sets.is_finite | (front.level > _FINEST_LEVEL)
            ended = take(front, (front.step > step) & ~is_lost)
            images[ended.piece] = np.stack([ended.sets.lower, ended.sets.upper], axis=1)[..., : self._size]
            front = take(front, (front.step == step) & ~is_lost)
        return images

"""Guess the set round which a trapping region's local model is made. No proof rests on a guess."""

from dataclasses import dataclass

import numpy as np

from jnbf.certificates.tube.requirements import last_opening
from jnbf.certificates.tube.traps import Candidates
from jnbf.methods.tube.candidates import lasting_bounds
from jnbf.problem import Problem
from jnbf.reachability.local_models import LocalModel
from jnbf.reachability.reduction import reduced
from jnbf.reachability.zonotope import Zonotope, absolute_sum
from jnbf.sets import Box

_ORDER = 40
_GROWTH = 1.08
"""How much larger a set is than what the last model reaches, since the next one's residual is larger."""
_FARTHEST = 10
"""In units. A model that reaches farther is of no use."""


@dataclass(frozen=True, eq=False)
class TrapShapes:
    """For one box of parameters. A `room`, in units, is left for trajectories that are still closing in."""

    problem: Problem
    unit: np.ndarray
    box: Box

    def round_samples(self, tails: np.ndarray, parameters: np.ndarray, room: float) -> Zonotope:
        """Round where the simulations end up."""
        states, unit = tails.reshape(-1, tails.shape[-1]), self.problem.parameters.unit
        terms = np.column_stack([(parameters - self.box.center) / unit, np.ones(len(parameters))])
        fit = np.linalg.lstsq(terms := np.tile(terms, (len(tails), 1)), states)[0]
        rest = states - terms @ fit
        shape = 4 * rest.T @ rest / len(rest) + np.diag(room * self.unit) ** 2
        return self._region(fit[-1], fit[:-1] / unit[:, None], self._semi_axes(shape), 0.0)

    @np.errstate(all="ignore")
    def round_reach(self, model: LocalModel, room: float) -> Zonotope | None:
        """Round all that one model reaches from its equilibrium. None if that is unbounded, or too far."""
        size, unit, (origin, radius) = self.problem.size, self.unit, model.chart
        if not model.holds:
            return None
        linear, generators = np.split(model.end.generators, [len(origin)])
        matrix, of_parameters = np.split(linear / radius[:, None], [size])
        if not (decay := abs(np.linalg.eigvals(matrix)).max()) < 0.9995:
            return None
        settling = np.linalg.inv(np.eye(size) - matrix)
        drift = model.end.center - origin[:size] + (self.box.center - origin[size:]) @ of_parameters
        generators = np.vstack([generators, np.diag(model.end.slack)])
        # Trajectories come in along the slow modes, so the room's ellipsoid leaves out the first steps.
        shape, power, steps = np.diag(unit**2), matrix, 1
        while decay**steps > 1e-3 or steps < 4 * size:
            generators = np.vstack([generators, generators @ power])
            shape = (decay**steps < 0.5) * shape + power.T @ shape @ power
            power, steps = power @ power, 2 * steps
        if not (absolute_sum(generators) + abs(drift @ settling) < _FARTHEST * unit).all():
            return None
        shape = shape / (shape.diagonal() / unit**2 + 1e-300).max() + np.diag(unit / 20) ** 2
        generators = np.vstack([_GROWTH * generators, room * self._semi_axes(shape)])
        bulge = model.path.radius.reshape(-1, size).max(axis=0)
        return self._region(origin[:size] + drift @ settling, of_parameters @ settling, generators, bulge)

    def overshoot(self, model: LocalModel) -> float:
        """In units, how far what a model reaches is beyond the nearest limit."""
        if (reach := self.round_reach(model, 0.0)) is None:
            return np.inf
        center, radius, (floor, ceiling) = (
            reach.center[0, : len(self.unit)],
            reach.radius[0, : len(self.unit)],
            lasting_bounds(self.problem),
        )
        return float(((np.maximum(center - ceiling, floor - center) + radius) / self.unit).max())

    def candidate(self, region: Zonotope, precision: int, at_rim: bool) -> Candidates:
        late = (np.clip(end[:, : self.problem.size], *lasting_bounds(self.problem)) for end in region[-2:])
        return Candidates(region, np.array([precision]), np.array([at_rim]), *late)

    def _semi_axes(self, shape: np.ndarray) -> np.ndarray:
        squares, directions = np.linalg.eigh(shape / np.outer(self.unit, self.unit))
        return np.sqrt(abs(squares))[:, None] * directions.T * self.unit

    def _region(
        self, center: np.ndarray, lean: np.ndarray, generators: np.ndarray, bulge: np.ndarray | float
    ) -> Zonotope:
        """A zonotope that moves with the parameters, whose generators come where a piece has its sides."""
        box, size = self.box, len(center)
        kept, slack = (each[0] for each in reduced(generators[None], _ORDER * size))
        states = np.vstack([np.diag(slack), box.radius[:, None] * lean, kept])
        generators = np.hstack([states, box.radius * np.eye(len(states), box.size, -size)])
        radius = 1.02 * absolute_sum(states) + bulge
        limits = lasting_bounds(self.problem, last_opening(self.problem) - 1)
        ends = Box(np.clip(center - radius, *limits), np.clip(center + radius, *limits)).times(box)
        arrays = np.append(center, box.center), generators, np.zeros(ends.size), *ends
        return Zonotope(*(array[None] for array in arrays)).padded((_ORDER + 1) * size + box.size)

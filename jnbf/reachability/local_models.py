"""One period of the closed loop near some sets, as an affine map plus bounded errors.

The controller, and each step of a flow, is bounded on a polytope round the values that the sets give it. The
faces of those polytopes are the model's *guards*: it holds from any state that keeps them.
"""

from typing import NamedTuple

import numpy as np

from jnbf.problem import Problem, SampledMap
from jnbf.reachability.batches import put, take
from jnbf.reachability.cell_bounds import CellBounds
from jnbf.reachability.forms import Chart, Guards
from jnbf.reachability.holding import importance_of_inputs, next_sources, with_held_values
from jnbf.reachability.layers import Layers
from jnbf.reachability.linearization import Linearization
from jnbf.reachability.residuals import Aims
from jnbf.reachability.stages import Inputs, Stage, Stages
from jnbf.reachability.zonotope import Zonotope, absolute_sum
from jnbf.sets import Box

MOST_SUBSTEPS = 64
_HARMLESS = 0.3
"""At precision 0, needless errors may in the end add this share to a set's size."""


class LocalModel(NamedTuple):
    """It holds for the states and parameters in the sets' box that keep the guards."""

    chart: Chart
    end: Zonotope
    """The form of the next state."""
    guards: Guards
    path: Guards
    """Forms of the state, side by side. The first is at the sample; until the next, it is in their hull."""
    holds: np.ndarray
    """If not, the rest means nothing. If so, the sets themselves keep the guards."""
    split_scores: np.ndarray
    """The residual that is due to each side of the piece, and last what a higher precision would remove."""
    work: np.ndarray
    """The nominal seconds that it took."""


class Vicinity(NamedTuple):
    """A tube's sets get at least this precision, and these slopes, while they are in this box of states."""

    box: Box
    precision: int
    at_rim: bool


class Modelling(NamedTuple):
    """What a search chooses of its local models. Any choice is sound."""

    importance: np.ndarray
    """For each state, how many units the trajectories spread if it is off by 1 at every step."""
    substeps: int
    """The steps of a flow's period. They double at precisions 4 and 6."""
    vicinity: Vicinity | None = None


class Modeller:
    """Makes local models. `unit` is a length for each state."""

    def __init__(self, problem: Problem, unit: np.ndarray, modelling: Modelling) -> None:
        self.problem, self.unit, self.modelling = problem, unit, modelling
        held, importance = slice(problem.size, problem.size + problem.uncertainty.size), modelling.importance
        self._sample: Stages | None = None
        self._field: Stages | None = None
        if isinstance(plant := problem.fused_plant, SampledMap):
            self._sample = Stages(CellBounds(Layers(plant.graph), importance), held)
            self._sources = held.stop + np.arange(problem.size)
        else:
            plant = with_held_values(plant, holds_all=True)
            if plant.controller is not None:
                weights = importance_of_inputs(problem, plant, 1 / importance)
                self._sample = Stages(CellBounds(Layers(plant.controller), weights), held)
            self._field = Stages(CellBounds(Layers(plant.derivative), plant.period * importance), held)
            self._period, self._sources = plant.period, next_sources(plant)[: problem.size]
        self.is_partial = any(each.bounds.layers.is_partial for each in (self._sample, self._field) if each)

    def models(self, sets: Zonotope, precision: np.ndarray, at_rim: np.ndarray) -> LocalModel:
        """Round sets of states and parameters. The other arguments are those of `Aims`."""
        chart, size = Chart.of(sets), self.problem.size
        extent = ((sets.upper - sets.lower)[:, :size] / self.unit).max(axis=-1) / 2
        aims, state = Aims(precision, at_rim, _HARMLESS * extent + 1e-3), chart.identity(sets)
        inputs, stages = Inputs(self._disturbed(state), chart.coordinates(sets), aims), []
        if self._sample is not None:
            stages.append(self._sample.sampled(inputs))
            inputs = inputs._replace(form=stages[-1].form)
        substeps = self.modelling.substeps << np.maximum(precision - 2, 0) // 2
        for step in range(substeps.max()):
            if self._field is None:
                break
            rows = substeps > step
            stage = self._field.integrated(take(inputs, rows), self._period / substeps[rows], self.unit)
            stage = stage._replace(split_scores=stage.split_scores / substeps[rows, None])
            stages.append(stage if rows.all() else put(_idle(stages[-1], stage), rows, stage))
            inputs = inputs._replace(form=stages[-1].form)
        end, state = (
            Zonotope(*(array[..., self._sources] for array in inputs.form)),
            state.coordinates(0, size),
        )
        _, guards, paths, holds, scores, work = zip(*stages, strict=True)
        path = Guards.side_by_side([Guards.of(state, sets.size, state.lower, state.upper), *paths])
        is_valid = np.all(holds, axis=0) & sets.is_finite & end.is_finite
        totals = np.sum(scores, axis=0), np.sum(work, axis=0)
        return LocalModel(chart, end, Guards.side_by_side(guards), path, is_valid, *totals)

    def linearized(self, sets: Zonotope) -> tuple[Zonotope, np.ndarray, np.ndarray]:
        """A map's next states by plain linearisation, whether that holds, and split scores as in a model."""
        if self._sample is None or self._field is not None:
            raise TypeError("Only a map is linearised whole.")
        layers, weights = self._sample.bounds.layers, self._sample.bounds.weights
        linear = Linearization(layers, self._disturbed(sets), sets.size)
        image, errors, scores = linear.image(weights)
        # Cells cost ten times as much, so they are a last resort.
        of_width = np.maximum(absolute_sum(errors) @ weights - scores.sum(axis=-1), 0) / 8
        image = image._replace(generators=np.concatenate([image.generators, errors], axis=1))
        return image, linear.holds, np.column_stack([scores, of_width])

    def _disturbed(self, sets: Zonotope) -> Zonotope:
        lower, upper = (np.tile(end, (len(sets.center), 1)) for end in self.problem.disturbances)
        return sets.beside(Zonotope.of_box(lower, upper))


def _idle(last: Stage, other: Stage) -> Stage:
    """For rows whose period has ended: a stage that changes nothing, with the shapes of `other`."""
    form = last.form.padded(other.form.generators.shape[1])
    return last._replace(form=form, split_scores=0 * last.split_scores, work=0 * last.work)

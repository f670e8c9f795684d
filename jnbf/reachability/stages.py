"""The parts of a period, each bounded as a whole on a polytope: the sample, and one step of a flow.

A stage takes a form to a form, and holds wherever its guards do. docs/flows.md has the arguments.
"""

from typing import NamedTuple

import numpy as np

from jnbf.graph.operations import Pair
from jnbf.precision import EPSILON, UNDERFLOW
from jnbf.reachability.affine_flows import AffineFlow, Integrals
from jnbf.reachability.batches import put, take
from jnbf.reachability.cell_bounds import CellBounds
from jnbf.reachability.forms import Guards, values_of
from jnbf.reachability.linearization import Linearization
from jnbf.reachability.polytopes import Polytope
from jnbf.reachability.residuals import Aims, Residuals, normals_round, residuals
from jnbf.reachability.zonotope import Zonotope, absolute_sum, times

_TRIALS, _ROOM, _SPARE = 4, 0.3, 0.004
"""How often a step's polytope is guessed, and the shares of the motion and of its width that are added."""


class Stage(NamedTuple):
    form: Zonotope
    """Of all that is known after it: the state, the parameters, the disturbances and what a flow holds."""
    guards: Guards
    path: Guards
    """Forms of the state, side by side, in whose hull it is during the stage."""
    holds: np.ndarray
    split_scores: np.ndarray
    work: np.ndarray


class Inputs(NamedTuple):
    """What a stage is given, as rows."""

    form: Zonotope
    coordinates: Zonotope
    """The sets round which it is made, in the form's chart."""
    aims: Aims


class Stages(NamedTuple):
    """Makes the stages of one graph."""

    bounds: CellBounds
    held: slice
    """Where the parameters and the disturbances are among the inputs."""

    def sampled(self, inputs: Inputs) -> Stage:
        """The inputs, followed by the graph's outputs."""
        form, coordinates, aims = inputs
        sets = values_of(form, coordinates)
        normals = normals_round(sets, self.bounds, self.held)
        guards = Guards.of(form.affine(normals, 0.0), coordinates.size, *np.zeros((2, 0)))
        least, most = _loosened(*guards.ranges(coordinates))
        guards, region = guards._replace(least=least, most=most), Polytope(normals, least, most, *form[-2:])
        bound = residuals(self.bounds, region, aims)
        pairs, identity = (
            form.beside(bound.residual),
            np.tile(np.eye(len(self.bounds.weights)), (len(least), 1, 1)),
        )
        outputs = pairs.affine(np.concatenate([bound.matrix, identity], axis=1), 0.0)
        outputs = outputs._replace(lower=bound.lower, upper=bound.upper)
        after = Zonotope.side_by_side([pairs.coordinates(0, form.size), outputs])
        scores = _split_scores(bound, sets, normals, coordinates.size)
        return Stage(after, guards, guards.columns(slice(0)), bound.holds, scores, bound.work)

    def integrated(self, inputs: Inputs, seconds: np.ndarray, unit: np.ndarray) -> Stage:
        """One step of a flow with this right side. Its polytope is guessed, and then fitted to each try."""
        sets, size = values_of(inputs.form, inputs.coordinates), len(unit)
        linear = Linearization(self.bounds.layers, sets)
        flow, rates = AffineFlow.of(linear, sets), linear.boxed_image()
        end = flow.by_exponential(sets, Integrals.of(flow.square, seconds, unit))
        end = Zonotope.side_by_side([end, sets.coordinates(size, None)])
        normals = normals_round(sets.toward(end), self.bounds, self.held)
        normals = np.concatenate([normals, np.tile(np.eye(sets.size, size), (len(seconds), 1, 1))], axis=-1)
        first, last = (each.affine(normals, 0.0) for each in (sets, end))
        bulge = 2 * _bulge(normals, seconds, flow.square, rates, linear.errors()[0], 0 * rates.slack)
        needed = np.minimum(first.lower, last.lower) - bulge, np.maximum(first.upper, last.upper) + bulge
        given = inputs, seconds, normals, first[-2:]
        stage, needed = self._tried(*given, needed, unit)
        for retry in range(_TRIALS - 1):
            if (rows := ~stage.holds).any():
                spare = _SPARE * (5**retry - 1) * (needed[1] - needed[0])
                needed = needed[0] - spare, needed[1] + spare
                again, more = self._tried(*take((*given, needed), rows), unit)
                again = again._replace(work=again.work + stage.work[rows])
                stage, needed = put((stage, needed), rows, (again, more))
        return stage

    def _tried(
        self,
        inputs: Inputs,
        seconds: np.ndarray,
        normals: np.ndarray,
        start: Pair,
        needed: Pair,
        unit: np.ndarray,
    ) -> tuple[Stage, Pair]:
        """The step on a polytope a little larger than `needed`, and the ranges that it then needs.

        The last normals are those of the states' own box, and `start` has the sets' ranges along all of them.
        """
        (form, coordinates, aims), size = inputs, len(unit)
        room = _ROOM * np.maximum(start[0] - needed[0], needed[1] - start[1]).clip(0)
        room += _SPARE * (needed[1] - needed[0])
        least, most = _loosened(needed[0] - room, needed[1] + room)
        lower, upper = least[:, -size:], most[:, -size:]
        held = form.coordinates(size, None)
        region = Polytope(
            normals, least, most, np.hstack([lower, held.lower]), np.hstack([upper, held.upper])
        )
        bound = residuals(self.bounds, region, aims)
        matrix, residual = bound.matrix, bound.residual

        value = Zonotope.of_box(form.center, form.center, 0).affine(matrix, residual.center)
        flow = AffineFlow(value.center, matrix, (value.slack + residual.slack) * (1 + 2 * EPSILON))
        end = flow.with_inputs(form, residual.generators, Integrals.of(flow.square, seconds, unit), seconds)
        rows = end.generators.shape[1]
        after = Zonotope.side_by_side([end.within(lower, upper), held.padded(rows)])
        rates = region.parallelotope().affine(matrix, residual.center).widened(residual.radius)
        bulge = _bulge(normals, seconds, flow.square, rates, residual.generators, residual.slack)
        ends = [each.affine(normals, 0.0).widened(bulge) for each in (form.padded(rows), after)]
        # Strictly inside, so that the bounds hold on a neighbourhood of each solution.
        inner = np.nextafter(least + UNDERFLOW, np.inf), np.nextafter(most - UNDERFLOW, -np.inf)
        guards = Guards.of(
            Zonotope.side_by_side(ends), coordinates.size, *(np.tile(each, 2) for each in inner)
        )
        low, high = guards.ranges(coordinates)
        holds = bound.holds & rates.is_finite & ((low >= guards.least) & (high <= guards.most)).all(axis=-1)
        path = guards.columns(np.arange(low.shape[1]).reshape(2, -1)[:, -size:].ravel())

        # Shorter steps would remove the share of the residual that the motion adds to the set's own width.
        scores = _split_scores(bound, values_of(form, coordinates), normals, coordinates.size)
        own = ((start[1] - start[0]) / (most - least))[:, : form.size]
        scores[:, -1] += (bound.split_scores[:, :-1] * (1 - own * own)).sum(axis=-1) / 3
        needed = np.minimum(*np.hsplit(low, 2)), np.maximum(*np.hsplit(high, 2))
        return Stage(after, guards, path, holds, scores, bound.work), needed


def _bulge(
    normals: np.ndarray,
    seconds: np.ndarray,
    matrix: np.ndarray,
    rates: Zonotope,
    inputs: np.ndarray,
    slack: np.ndarray,
) -> np.ndarray:
    """How far a solution of x' = x @ matrix + constant + input is from its chord, along each normal."""
    normals, seconds = normals[:, : rates.size], seconds[:, None]
    bends = rates.affine(matrix, 0.0).affine(normals, 0.0)
    pushes = Zonotope.unboxed(np.zeros_like(slack), inputs, slack).affine(normals, 0.0).upper
    return (
        seconds * (seconds / 8 * np.maximum(-bends.lower, bends.upper) + pushes / 2) * (1 + 16 * EPSILON)
        + UNDERFLOW
    )


def _split_scores(bound: Residuals, sets: Zonotope, normals: np.ndarray, sides: int) -> np.ndarray:
    """The residual that is due to each side of the piece, and last to the precision."""
    along, by_axis = abs(sets.generators @ normals[..., : sets.size]), bound.split_scores[:, :-1]
    by_side = times(by_axis / (absolute_sum(along) + 1e-300), along[:, :sides].mT)
    # A smaller piece needs fewer cells, so more of them are best spent on a width that no halving narrows.
    of_width = 1 - by_side.sum(axis=-1) / (by_axis.sum(axis=-1) + 1e-300)
    return np.column_stack([by_side, bound.split_scores[:, -1] * (1 + 3 * of_width) / 4])


def _loosened(least: np.ndarray, most: np.ndarray) -> Pair:
    """With room for the rounding of another way to compute them."""
    room = 1e-6 * (most - least) + 1e-10 * np.maximum(-least, most) + 1e10 * UNDERFLOW
    return least - room, most + room

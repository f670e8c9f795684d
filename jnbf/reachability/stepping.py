"""Carry a batch of sets through a loop's periods, each row at its own time and with its own step."""

from typing import NamedTuple, Protocol

import numpy as np

from jnbf.graph.operations import Numbers
from jnbf.problem import Problem, SampledFlow, SampledMap
from jnbf.reachability.batches import join, put, select, take, update
from jnbf.reachability.holding import importance_of_inputs, next_sources, with_held_values
from jnbf.reachability.integration import MAY_DOUBLE, Integrator, Substep
from jnbf.reachability.layers import Layers
from jnbf.reachability.linearization import Linearization
from jnbf.reachability.planes import Plane
from jnbf.reachability.reduction import Reducer
from jnbf.reachability.switching import by_cases
from jnbf.reachability.zonotope import Zonotope

FINEST_LEVEL = 34
"""How often a period may be halved. Up to `MAX_HORIZON`, every time is then exact in float64."""
MOST_SUBSTEPS = 2**14
"""A plant that needs more steps in one period is too stiff."""
MOST_BRANCHES = 64
"""The most branches of one piece. Beyond that, one bound covers both sides of a switch."""
_GRACE_SUBSTEPS = 600


class Front(NamedTuple):
    """Sets being propagated. Their coordinates are the state, the parameters, and what a flow holds."""

    sets: Zonotope
    piece: np.ndarray
    """Rows with one number are branches of one piece."""
    accuracy: np.ndarray
    """The error allowed to a flow's step, as a share of its motion."""
    split_scores: np.ndarray
    """The errors so far: by side of the piece, and last those of the integration."""
    normal: np.ndarray
    """The normal of the surface at which it last branched."""
    step: np.ndarray
    """The periods that have ended."""
    phase: np.ndarray
    """The share of this period that has passed."""
    level: np.ndarray
    """The next step is the period halved so many times."""
    attempts: np.ndarray
    """Steps tried in this period. With none, the row is at a sample, and the controller has not been read."""


class Move(NamedTuple):
    """A step that has been bounded, and is yet to be accepted."""

    front: Front
    """The sets before the step. There are more rows than were given, if some have branched."""
    substep: Substep
    length: np.ndarray
    """In periods."""
    is_good: np.ndarray
    """Whether it is proved, and accurate enough."""
    is_stuck: np.ndarray
    """Whether the loop may be undefined here, or overflow."""
    is_stiff: np.ndarray
    """Whether it needs more steps, or shorter ones, than are allowed."""
    work: np.ndarray | None = None
    """Where the sets were cut into cells, the nominal seconds that each took."""


class Stepper(Protocol):
    """One way to enclose a plant, be it a map or a flow."""

    reducer: Reducer
    width: int
    """The size of the widest layer, for choosing a batch."""
    switches: int
    planes: list[Plane]
    """Where a flow's bounds can stay exactly, as a stuck block's velocity does at 0."""
    is_partial: bool
    """Whether the loop has a function that is not defined everywhere. If not, `is_stuck` means overflow."""

    def start(self, sets: Zonotope, piece: np.ndarray, accuracy: np.ndarray) -> Front:
        """From sets of states and parameters, with `reducer.rows` generators."""

    def attempt(self, front: Front, stop: float = 1.0) -> Move:
        """One step of each row, which ends at the phase `stop` at the latest."""

    def advance(self, move: Move, accepted: np.ndarray) -> Front:
        """The other rows stay, to try a shorter step."""


def accuracy_of(precision: np.ndarray) -> np.ndarray:
    """The error allowed to a flow's step, as a share of its motion."""
    return 3e-4 / 16.0**precision


def precision_of(accuracy: np.ndarray) -> np.ndarray:
    return np.round(np.log2(accuracy_of(np.zeros(1)) / accuracy) / 4).astype(int)


def stepper_for(
    problem: Problem, unit: np.ndarray, order: int, series_order: int = 4, branches: int = MOST_BRANCHES
) -> "MapStepper | FlowStepper":
    """`unit` is a length for each state, and `order` the number of generators for each coordinate."""
    if isinstance(plant := problem.fused_plant, SampledMap):
        return MapStepper(problem, Layers(plant.graph), unit, order, branches)
    return FlowStepper(problem, with_held_values(plant), unit, order, series_order, branches)


class _Sampler:
    """What both kinds of plant do at a sample: draw the disturbances, and apply a graph."""

    def __init__(self, problem: Problem, size: int, order: int, branches: int) -> None:
        self.states, self.carried = problem.size, problem.size + problem.parameters.size
        self.reducer = Reducer.of_order(self.carried, size, order)
        self.disturbances = tuple(map(np.array, problem.disturbances))
        """Their lower and upper ends, which may have a row for each set."""
        self._branches = branches

    def disturbed(self, sets: Zonotope) -> Zonotope:
        """The states and the parameters, followed by new disturbances."""
        xp, sets = sets.xp, sets.coordinates(0, self.carried)
        if not (size := self.disturbances[0].shape[-1]):
            return sets
        ends = (xp.broadcast_to(xp.asarray(end), (len(sets.center), size)) for end in self.disturbances)
        box = Zonotope.of_box(*ends)
        blank = box._replace(generators=xp.zeros((*sets.generators.shape[:2], size), sets.center.dtype))
        return self.reducer.with_errors(Zonotope.side_by_side([sets, blank]), box.generators, self.carried)

    def _applied(self, layers: Layers, front: Front, pieces: np.ndarray) -> tuple[Linearization, Front]:
        """`pieces` has an entry for every row that is on its way, in `front` or not."""

        def room(parents: np.ndarray, counts: np.ndarray) -> np.ndarray:
            owners, size = front.piece[parents], pieces.max() + 1
            elsewhere = np.bincount(pieces, minlength=size) - np.bincount(front.piece, minlength=size)
            return (elsewhere + np.bincount(owners, counts, size))[owners] <= self._branches

        linear, parents, normals = by_cases(layers, self.disturbed(front.sets), self.reducer, room)
        if not layers.switches:
            return linear, front
        front, normals = take(front, parents), normals[:, : self.carried]
        return linear, front._replace(
            normal=np.where(normals.any(axis=-1, keepdims=True), normals, front.normal)
        )


def started(sets: Zonotope, piece: np.ndarray, accuracy: np.ndarray, sides: int) -> Front:
    step, level, attempts = np.zeros((3, len(piece)), int)
    split_scores = np.zeros((len(piece), sides + 1))
    normal, phase = split_scores[:, 1:].copy(), np.zeros(len(piece))
    return Front(sets, piece, accuracy, split_scores, normal, step, phase, level, attempts)


def with_scores(front: Front, split_scores: np.ndarray) -> Front:
    total = front.split_scores.copy()
    total[:, : split_scores.shape[1]] += np.nan_to_num(split_scores, nan=0.0, posinf=0.0)
    return front._replace(split_scores=total)


class MapStepper(_Sampler):
    def __init__(self, problem: Problem, layers: Layers, unit: np.ndarray, order: int, branches: int) -> None:
        super().__init__(problem, layers.graph.input_size, order, branches)
        self.layers, self._importance, self.width = layers, 1 / unit, max(layers.graph.sizes)
        self.switches, self.is_partial = layers.switches, layers.is_partial
        self.planes: list[Plane] = []
        boxes = [problem.workspace, *(clause.region.box for clause in problem.clauses)]
        self._faces = np.array([end for box in boxes for end in box])[:, None, :]

    def start(self, sets: Zonotope, piece: np.ndarray, accuracy: np.ndarray) -> Front:
        return started(sets, piece, accuracy, self.carried)

    def following(self, linear: Linearization, importance: Numbers = None) -> tuple[Zonotope, Numbers]:
        """The sets one step later, and the split scores."""
        image, errors, split_scores = linear.image(importance)
        sets = Zonotope.side_by_side([image, linear.sets.coordinates(self.states, self.carried)])
        return self.reducer.without_slack(self.reducer.with_errors(sets, errors), self.carried), split_scores

    def attempt(self, front: Front, stop: float = 1.0) -> Move:
        linear, front = self._applied(self.layers, front, front.piece)
        sets, split_scores = self.following(linear, self._importance)
        lower, upper = sets.lower[:, : self.states], sets.upper[:, : self.states]
        # A state that is clipped to a face of a set, or tends to it, must not cross it by rounding alone.
        gap = np.minimum(abs(lower - self._faces), abs(upper - self._faces)).min(axis=0)
        if (touches := gap <= 1e-9 * np.maximum(-lower, upper) + 1e-100).any():
            least, most = linear.sharp_outputs()
            lower[touches], upper[touches] = np.fmax(lower, least)[touches], np.fmin(upper, most)[touches]
        holds, never = linear.holds & sets.is_finite, np.zeros(len(lower), bool)
        substep = Substep(sets, lower, upper, None, holds, holds, None, None)
        return Move(with_scores(front, split_scores), substep, np.ones(len(lower)), holds, ~holds, never)

    def advance(self, move: Move, accepted: np.ndarray) -> Front:
        front = move.front
        return front._replace(sets=select(accepted, move.substep.end, front.sets), step=front.step + accepted)


class FlowStepper(_Sampler):
    def __init__(
        self, problem: Problem, plant: SampledFlow, unit: np.ndarray, order: int, series: int, branches: int
    ) -> None:
        super().__init__(problem, plant.derivative.input_size, order, branches)
        self.controller = None if plant.controller is None else Layers(plant.controller)
        initial = [region.box for region in problem.initial]
        self.integrator = Integrator(plant.derivative, unit, series, self.carried, plant.period, initial)
        self.planes = self.integrator.plane_bounds.planes
        self.period, self._size = plant.period, plant.derivative.input_size
        self._sources, self._has_update = next_sources(plant), bool(plant.discrete)
        graphs = [self.controller, (self.integrator.series or [self.integrator.field] * 2)[1]]
        self.width = max(max(layers.graph.sizes) for layers in graphs if layers)
        self.is_partial = any(
            layers.is_partial for layers in (self.controller, self.integrator.field) if layers
        )
        self._importance = importance_of_inputs(problem, plant, unit)
        self.coarsest_level, self.switches = 0, self.controller.switches if self.controller else 0

    def start(self, sets: Zonotope, piece: np.ndarray, accuracy: np.ndarray) -> Front:
        blank = Zonotope(*(np.zeros((*array.shape[:-1], self._size - sets.size)) for array in sets))
        front = started(Zonotope.side_by_side([sets, blank]), piece, accuracy, self.carried)
        return front._replace(level=front.level + self.coarsest_level)

    def with_inputs(self, linear: Linearization, importance: Numbers = None) -> tuple[Zonotope, Numbers]:
        """The controller's argument followed by its output, and the split scores."""
        image, errors, split_scores = linear.image(importance)
        sets = Zonotope.side_by_side([linear.sets, image])
        return self.reducer.with_errors(sets, errors, linear.sets.size), split_scores

    def ended(self, sets: Zonotope, substep: Substep) -> Zonotope:
        """The sets after a step."""
        moved = Zonotope.side_by_side([substep.end, sets.coordinates(self.states, None)])
        return self.reducer.without_slack(moved, self.states)

    def at_next_sample(self, sets: Zonotope) -> Zonotope:
        """From the sets at the end of a period: the same, with the new values of the discrete states."""
        return Zonotope(*(array[..., self._sources] for array in sets))

    def attempt(self, front: Front, stop: float = 1.0) -> Move:
        front, holds = self._sampled(front)
        length = np.minimum(0.5**front.level, stop - front.phase)
        substep = self.integrator.step(front.sets, length * self.period, front.accuracy)
        is_valid = substep.is_valid & substep.end.is_finite
        is_good = holds & is_valid & ((substep.error_ratio <= 1) | (front.level >= FINEST_LEVEL))
        is_stiff = front.attempts > _GRACE_SUBSTEPS + MOST_SUBSTEPS * front.phase
        is_stiff |= ~is_good & (front.level >= FINEST_LEVEL)
        is_stuck = ~(holds & substep.is_defined) | (is_stiff & ~is_valid & self.integrator.field.is_partial)
        return Move(front, substep, length, is_good, is_stuck, is_stiff)

    def _sampled(self, front: Front) -> tuple[Front, np.ndarray]:
        """Read the controller for the rows that are at a sample. Also, whether it is defined."""
        is_due, holds = front.attempts == 0, np.ones(len(front.piece), bool)
        if not is_due.any():
            return front, holds
        due = front if is_due.all() else take(front, is_due)
        if self.controller is None:
            return put(front, is_due, due._replace(sets=self.disturbed(due.sets))), holds
        linear, due = self._applied(self.controller, due, front.piece)
        sets, split_scores = self.with_inputs(linear, self._importance)
        due = with_scores(due._replace(sets=sets), split_scores)
        if is_due.all():
            return due, linear.holds
        return join([due, take(front, ~is_due)]), np.append(linear.holds, holds[~is_due])

    def advance(self, move: Move, accepted: np.ndarray) -> Front:
        front, substep = move.front, move.substep
        front = with_scores(front, np.where(accepted[:, None], substep.split_scores, 0.0))
        sets = front.sets
        if accepted.all():
            sets = self.ended(sets, substep)
        elif accepted.any():
            sets = put(sets, accepted, self.ended(take(sets, accepted), take(substep, accepted)))
        phase = front.phase + accepted * move.length
        may_double = (substep.error_ratio < MAY_DOUBLE) & (phase % 0.5 ** (front.level - 1) == 0)
        level = np.where(accepted, np.maximum(front.level - may_double, self.coarsest_level), front.level + 1)
        ends = phase == 1
        if self._has_update:
            sets = update(sets, ends, self.at_next_sample)
        attempts = np.where(ends, 0, front.attempts + 1)
        return front._replace(
            sets=sets, step=front.step + ends, phase=phase % 1, level=level, attempts=attempts
        )

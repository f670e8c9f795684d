"""A closed loop, and what is asked of it."""

from collections.abc import Callable, Mapping, Sequence
from copy import copy
from dataclasses import replace
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jnbf.errors import InputError
from jnbf.graph import Graph, fuse
from jnbf.graph.operations import Numbers
from jnbf.precision import is_traced
from jnbf.problem.closed_loop import ClosedLoop
from jnbf.problem.loops import Flow, Map, checked_period
from jnbf.problem.open_loop import OpenLoop
from jnbf.problem.plants import Plant, SampledFlow
from jnbf.problem.signature import Signature, graph_of
from jnbf.problem.specification import Clause, Kind, Window, periods_of, window_of
from jnbf.problem.vacuity import bounded_part, vacuity
from jnbf.problem.weights import Weights
from jnbf.sets import Box, Region, sample_box
from jnbf.settings import Settings

MAX_DIMENSION = 256
_SAMPLES = 128

Sets = Box | Region | Sequence[Box | Region]


class Problem:
    """A closed loop, and what every trajectory from its initial set must do.

    A set is a `Box`, a `Region`, or a sequence of them. At least one of `unsafe`, `safe`, `goal`, `target`
    and `stay` is needed.

    Args:
        step: A `Map`, a `Flow`, or a JAX function `step(x)` that gives the next state. The disturbances `w`
            and then the parameters `p` follow `x`, where the problem has them. It is traced at once.
        workspace: A finite box of states. The guarantee ends when the state leaves it. With none, nothing
            ends the guarantee.
        initial: The union of these sets. An infinite end is the workspace's. With a workspace, only
            `find_region` can do without it.
        unsafe: The state must be in none of these sets.
        safe: The state must be in every one of these sets.
        goal: At the horizon, the state must be in every one of these sets. A workspace implies `stay`.
        target: The state must be in one of these sets at some sample, no later than the horizon if there is
            one. The run ends there, and nothing is asked of it afterwards. A workspace implies `stay`.
        horizon: In seconds where there is a period, and in steps otherwise. The default is all time.
        period: For a map, the seconds that a step takes. A `Flow` has its own.
        disturbances: The box from which `w` takes any value, anew at every sample.
        parameters: The box from which `p` takes any value, once for a whole trajectory.
        stay: Whether leaving the workspace is unsafe too.
        states: Names for messages and plots.
        disturbance_names: Likewise.
        parameter_names: Likewise.
        overrides: Settings that go with this problem.
        source: What a file reader keeps with the problem. The core never looks at it.
        allow_empty: Whether an empty `where` set is refused only once a proof is asked for.

    Attributes:
        size: The number of states.
        has_workspace: Whether one was given.
        has_initial: Likewise. If not, `initial` is the workspace.
        is_flow: Whether the plant is a differential equation.
        precision: Of the controller's arithmetic: `real` or `float32`.
        input_limits: The controller's `limits`, where a problem file states them.

    Raises:
        InputError: A set, a time or a function is not valid, or a set is empty.
    """

    def __init__(
        self,
        step: Callable[..., Any] | Graph | Map | Flow | ClosedLoop,
        workspace: Box | None = None,
        initial: Sets = (),
        unsafe: Sets = (),
        *,
        safe: Sets = (),
        goal: Sets = (),
        target: Sets = (),
        horizon: float | None = None,
        period: float | None = None,
        disturbances: Box | None = None,
        parameters: Box | None = None,
        stay: bool = False,
        states: Sequence[str] | None = None,
        disturbance_names: Sequence[str] | None = None,
        parameter_names: Sequence[str] | None = None,
        overrides: Mapping[str, Any] | None = None,
        source: Any = None,
        allow_empty: bool = False,
    ) -> None:
        given = {"initial": initial, "unsafe": unsafe, "safe": safe, "goal": goal, "target": target}
        sets = {role: _regions(parts, role) for role, parts in given.items()}
        self.has_initial = bool(sets["initial"])
        if not self.has_initial and workspace is not None:
            sets["initial"] = [Region(_finite(workspace, "workspace"))]
        if not sets["initial"] or not (
            stay or sets["unsafe"] or sets["safe"] or sets["goal"] or sets["target"]
        ):
            raise InputError(
                "A problem needs an initial set, and an unsafe set or stay=True, or a safe set or a goal "
                "or a target."
            )
        if stay and workspace is None:
            raise InputError("stay means never leaving the workspace, but the problem has no workspace.")
        self.has_workspace = workspace is not None
        self.workspace = (
            Box.everywhere(sets["initial"][0].box.size)
            if workspace is None
            else _finite(workspace, "workspace")
        )
        """The whole space, if none was given."""
        self.size = self.workspace.size
        self.disturbances = Box([], []) if disturbances is None else _finite(disturbances, "disturbances")
        self.parameters = Box([], []) if parameters is None else _finite(parameters, "parameters")
        self.uncertainty = self.parameters.times(self.disturbances)
        """The parameters and then the disturbances: what follows the state in a point."""
        if not 0 < self.size <= self.size + self.uncertainty.size <= MAX_DIMENSION:
            raise InputError(
                f"A problem needs 1 to {MAX_DIMENSION} states and disturbances, a state at least."
            )
        self.states = _names(states, "x", self.size, "states")
        self.disturbance_names = _names(disturbance_names, "w", self.disturbances.size, "disturbances")
        self.parameter_names = _names(parameter_names, "p", self.parameters.size, "parameters")
        self.stay = bool(stay or ((sets["goal"] or sets["target"]) and self.has_workspace))
        self.overrides = dict(overrides or {})
        Settings().replace(**self.overrides)
        self.source = source

        self.is_flow = isinstance(step.plant if isinstance(step, ClosedLoop) else step, Flow | SampledFlow)
        self.period = _period(step, period)
        self.steps = None if horizon is None else periods_of(horizon, self.period)
        """The horizon in periods; None for all time."""
        self.horizon = None if horizon is None else float(horizon)
        if sets["goal"] and horizon is None:
            raise InputError("A goal needs a horizon: the time at which the state must be in it.")

        boxes = {role: [self._clipped(part, role) for part in parts] for role, parts in sets.items()}
        self.extent = self.workspace if self.has_workspace else _extent(boxes)
        """A finite box that gives the states their scale: the workspace, or else one round the sets."""
        sets = {role: [self._traced(part, role) for part in parts] for role, parts in sets.items()}
        self.initial, self.unsafe = (
            tuple(replace(part, box=box) for part, box in zip(sets[role], boxes[role], strict=True))
            for role in ("initial", "unsafe")
        )
        """Cut to the workspace. `clauses` has the unsafe sets as they were written."""
        self.safe, self.goal = tuple(sets["safe"]), tuple(sets["goal"])
        self.target = tuple(sets["target"])
        """A union of sets, as they were written. A run ends at its first sample in one of them."""
        self.clauses = self._clauses(sets)
        """Every requirement but the target, with its window in periods."""
        self.deadline = None
        """With a target and a horizon, the clause that a witness of a missed deadline names. It is broken by
        a run with no sample in `target`; its own region is only the first of those sets."""
        if self.target and self.steps is not None:
            self.deadline = Clause("target", "the target", self.target[0], Window(self.steps, self.steps))
        self.vacuity = {
            _name(role, number, len(parts)): vacuity(replace(part, box=box), self.extent)
            for role, parts in sets.items()
            for number, (part, box) in enumerate(zip(parts, boxes[role], strict=True), start=1)
        }
        """For each set by name, whether it is `inhabited`, `empty` or of `unknown` emptiness."""
        if not allow_empty:
            self.refuse_empty_sets(needs_initial=False)

        self._asked: dict[str, Any] = {role: sets[role] for role in given} | {"stay": stay}
        if not self.has_initial:
            del self._asked["initial"]
        self.restated: frozenset[str] = frozenset()
        """What `replace` has changed since the problem was read from its `source`."""
        if isinstance(step, ClosedLoop):
            self._loop = step
        else:
            names = (self.states, self.parameter_names, self.disturbance_names)
            signature = Signature(*names, parameters is not None, disturbances is not None)
            loop = step if isinstance(step, Map | Flow) else Map(step)
            self._loop = ClosedLoop.of(loop, signature, self._sample_points())
        self.precision, self.input_limits = self._loop.precision, self._loop.limits
        self.plant: Plant = self._loop.plant
        """The exact graphs of the closed loop."""

    @property
    def open_loop(self) -> OpenLoop:
        """The plant and the controller as separate graphs."""
        return self._loop.open

    @property
    def weights(self) -> Weights:
        """A pytree of the controller's dense layers and convolutions: for each, its `weight` and `bias`.

        A layer is a product with a constant array, so limits and scaling constants are no part of it.

        Raises:
            InputError: The loop was given as one function, with no controller of its own.
        """
        return self._loop.weights

    def with_weights(self, weights: Weights) -> "Problem":
        """The same problem with other weights. With traced ones, its `step` and `reach` are differentiable.

        Raises:
            InputError: They do not have the structure and the shapes of `weights`, or are not finite.

        Examples:
            >>> import jnbf
            >>> loop = jnbf.Map(lambda x, u: x + u, controller=lambda x: np.array([[-0.5]]) @ x)
            >>> problem = jnbf.Problem(loop, initial=jnbf.Box([1], [2]), safe=jnbf.Box([-3], [3]))
            >>> gradient = jax.grad(lambda w: problem.with_weights(w).step([2.0])[0])(problem.weights)
            >>> gradient[0]["weight"].tolist()
            [[2.0]]
        """
        other = copy(self)
        other._loop = self._loop.with_weights(weights)
        other.plant, other.source = other._loop.plant, None  # The files hold the old weights.
        vars(other).pop("fused_plant", None)
        return other

    def replace(self, **changes: Any) -> "Problem":
        """The same loop with another `initial`, `disturbances`, `parameters` or `stay`.

        Raises:
            InputError: Something else is to change, a box has another size, or a set is not valid.
        """
        for name in sorted(changes.keys() - {"initial", "disturbances", "parameters", "stay"}):
            raise InputError(f"replace changes initial, disturbances, parameters or stay, and not {name}.")
        kept = ("horizon", "period", "disturbances", "parameters", "overrides", "source")
        names = ("states", "disturbance_names", "parameter_names")
        arguments = {name: getattr(self, name) for name in (*kept, *names)} | self._asked | changes
        other = Problem(self._loop, self.workspace if self.has_workspace else None, **arguments)
        other.restated = self.restated.union(changes)
        return other

    def with_held_inputs(self) -> "Problem":
        """The plant alone, with no horizon. Its inputs follow the parameters, as more of them."""
        other, loop = copy(self), self.open_loop
        inputs = loop.dynamics.input_size - self.size - self.uncertainty.size
        other.parameters = self.parameters.times(Box.everywhere(inputs))
        # Only heuristics read its ranges, and they need finite ones.
        other.uncertainty = self.parameters.times(Box(*np.zeros((2, inputs)))).times(self.disturbances)
        other.plant, other.steps = loop.with_inputs_at(self.size + self.parameters.size).closed(), None
        vars(other).pop("fused_plant", None)
        return other

    def in_target(self, states: np.ndarray) -> np.ndarray:
        """Whether each state is in the target, in float64."""
        inside = np.zeros(states.shape[:-1], bool)
        for region in self.target:
            inside |= region.contains(states)
        return inside

    @cached_property
    def fused_plant(self) -> Plant:
        """The plant with its affine parts fused, which is quicker to evaluate."""
        return jax.tree.map(fuse, self.plant, is_leaf=lambda part: isinstance(part, Graph))

    @property
    def graph(self) -> Graph:
        """The exact map from a state, followed by the parameters and the disturbances, to the next state."""
        return _graph_of_map(self.plant)

    @property
    def dynamics(self) -> Graph:
        """The same map with its affine parts fused."""
        return _graph_of_map(self.fused_plant)

    def step(
        self, states: ArrayLike, disturbances: ArrayLike | None = None, parameters: ArrayLike | None = None
    ) -> Numbers:
        """The states one sample later. It is pure: it works under your `jit`, `vmap` and `grad`.

        A flow is integrated numerically, so this is a simulation and no bound: see `reach`.

        Args:
            states: `[..., n]`.
            disturbances: The default is the middle of their ranges.
            parameters: Likewise.

        Returns:
            NumPy float64 when called directly, and your own precision under a transformation.
        """
        xp, kind = (
            (jnp, float) if is_traced(states, disturbances, parameters, self.plant) else (np, np.float64)
        )
        parts = [xp.asarray(states, kind)]
        if parts[0].shape[-1:] != (self.size,):
            raise InputError(
                f"The states have shape {parts[0].shape}, but the last axis must be {self.size}."
            )
        for name, given, box in (
            ("parameters", parameters, self.parameters),
            ("disturbances", disturbances, self.disturbances),
        ):
            held = xp.asarray(box.center if given is None else given, kind)
            shape = (*parts[0].shape[:-1], box.size)
            try:
                parts.append(xp.broadcast_to(held, shape))
            except ValueError:
                raise InputError(f"The {name} have shape {held.shape}, which does not fit {shape}.") from None
        # JAX may remember an array in another precision, but it has never seen a copy.
        plant = self.plant if xp is np else jax.tree.map(lambda array: array.copy(), self.plant)
        return plant.step(xp.concatenate(parts, axis=-1))

    def refuse_empty_sets(self, needs_initial: bool = True) -> None:
        """Raise `InputError` if a set is proved empty, or the initial set is missing."""
        if needs_initial and not self.has_initial:
            raise InputError(
                "The problem needs an initial set: [initial] is missing. Only the search for a region "
                "within the workspace can do without one."
            )
        for name in (name for name, found in self.vacuity.items() if found == "empty"):
            place = "of the workspace" if self.has_workspace else "anywhere near the problem's other sets"
            raise InputError(
                f"{name.capitalize()} is empty: no point {place} is within its ranges and meets its `where`. "
                "The inequalities of one set must all hold together; for a union, give several sets."
            )

    def __repr__(self) -> str:
        return f"Problem(states={self.states}, disturbances={self.disturbance_names}, stay={self.stay})"

    def _clipped(self, region: Region, role: str) -> Box:
        given, (floor, ceiling) = region.box, self.workspace
        if given.lower.shape != (self.size,):
            raise InputError(f"The {role} set has shape {given.lower.shape}, not ({self.size},).")
        lower, upper = np.maximum(given.lower, floor), np.minimum(given.upper, ceiling)
        faults = {"misses": (lower > upper) | (lower == np.inf) | (upper == -np.inf)}
        if role == "initial":
            finite_lower, finite_upper = np.isfinite(given.lower), np.isfinite(given.upper)
            beyond = (finite_lower & (given.lower < floor)) | (finite_upper & (given.upper > ceiling))
            faults = {"reaches outside": beyond | faults["misses"]}
            for i in (
                np.flatnonzero(~np.isfinite(lower) | ~np.isfinite(upper)) if not self.has_workspace else ()
            ):
                raise InputError(
                    f"The initial set is unbounded in {self.states[i]}. With no workspace, it needs a finite "
                    "range for every state."
                )
        for verb, fault in faults.items():
            for i in np.flatnonzero(fault):
                raise InputError(
                    f"The {role} set {verb} the workspace: its {self.states[i]} is in "
                    f"[{given.lower[i]}, {given.upper[i]}], the workspace's in [{floor[i]}, {ceiling[i]}]."
                )
        return Box(lower, upper)

    def _traced(self, region: Region, role: str) -> Region:
        if region.during is not None and role in ("initial", "goal", "target"):
            raise InputError(f"`during` has a meaning on a safe or an unsafe set, but not on the {role} set.")
        where = region.where
        if where is not None and not isinstance(where, Graph):
            box = bounded_part(self._clipped(region, role), self.extent)
            where = graph_of(where, sample_box(box, np.random.default_rng(0), _SAMPLES), self.states)
        if where is not None and where.input_size != self.size:
            raise InputError(f"The {role} set's `where` takes {where.input_size} states, not {self.size}.")
        return replace(region, where=where)

    def _clauses(self, sets: Mapping[str, list[Region]]) -> tuple[Clause, ...]:
        clauses = []
        kinds: tuple[Kind, ...] = ("unsafe", "safe", "goal")
        for kind in kinds:
            for number, region in enumerate(sets[kind], start=1):
                name = _name(kind, number, len(sets[kind]))
                window = window_of(region.during, self.period, self.steps, self.is_flow, name)
                window = Window(window.closes, window.closes) if kind == "goal" else window
                clauses.append(Clause(kind, name, region, window))
        if self.stay:
            always = window_of(None, self.period, self.steps, self.is_flow, "")
            clauses.append(Clause("stay", "the workspace", Region(self.workspace), always))
        return tuple(clauses)

    def _sample_points(self) -> np.ndarray:
        """Points of the initial sets, and then of the whole extent."""
        rng, share = np.random.default_rng(0), -(-_SAMPLES // len(self.initial))
        starts = np.vstack(
            [sample_box(part.box.times(self.uncertainty), rng, share) for part in self.initial]
        )
        others = sample_box(self.extent.times(self.uncertainty), rng, 2 * _SAMPLES)
        return np.vstack([rng.permutation(starts), others])


def _regions(sets: Any, role: str) -> list[Region]:
    parts = [] if sets is None else sets if isinstance(sets, Sequence) else [sets]
    regions = [part if isinstance(part, Region) else Region(part) for part in parts]
    for region in regions:
        if not isinstance(region.box, Box):
            raise InputError(f"The {role} set must be a Box or a Region, not {type(region.box).__name__}.")
    return regions


def _name(role: str, number: int, count: int) -> str:
    noun = role if role in ("goal", "target") else f"{role} set"
    return f"the {noun}" if count == 1 else f"{noun} {number}"


def _period(step: Any, period: float | None) -> float | None:
    period = None if period is None else checked_period(period)
    if isinstance(step, Flow) and period not in (None, step.period):
        raise InputError(f"The problem's period, {period}, is not its flow's, {step.period}.")
    return step.period if isinstance(step, Flow) else period


def _extent(boxes: Mapping[str, list[Box]]) -> Box:
    """A box round every finite end of the sets. A side that would be flat borrows a width."""
    ends = np.array([end for parts in boxes.values() for box in parts for end in box])
    finite = np.isfinite(ends)
    hull = Box(
        ends.min(axis=0, where=finite, initial=np.inf), ends.max(axis=0, where=finite, initial=-np.inf)
    )
    borrowed = np.maximum(abs(hull.center), hull.radius.max() or 1.0)
    margin = np.where(hull.radius > 0, hull.radius / 2, borrowed)
    return Box(hull.lower - margin, hull.upper + margin)


def _graph_of_map(plant: Plant) -> Graph:
    if isinstance(plant, SampledFlow):
        raise InputError("The plant is a differential equation, so no graph gives its next state exactly.")
    return plant.graph


def _finite(box: Box, role: str) -> Box:
    if not isinstance(box, Box) or box.lower.ndim != 1:
        raise InputError(f"The {role} must be one Box(lower, upper).")
    for i in np.flatnonzero(~np.isfinite(box.lower) | ~np.isfinite(box.upper)):
        raise InputError(f"The {role} must be finite, but dimension {i} is [{box.lower[i]}, {box.upper[i]}].")
    return box


def _names(names: Sequence[str] | None, prefix: str, count: int, role: str) -> tuple[str, ...]:
    if names is None:
        return tuple(f"{prefix}{i}" for i in range(count))
    if len(names) != count or len(set(names)) != count:
        raise InputError(
            f"There are {count} {role}, so {count} different names are needed, not {list(names)}."
        )
    return tuple(names)

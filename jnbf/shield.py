"""A shield: any policy's action, where that is proved to be safe, and else the proved controller's."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jnbf.certificates.region.following import Follower, is_timeless, landing_in
from jnbf.errors import InputError
from jnbf.graph import Graph
from jnbf.graph.operations import Numbers, Pair
from jnbf.precision import is_traced
from jnbf.problem import Problem
from jnbf.reachability.layers import Layers
from jnbf.result import Result
from jnbf.sets import Box

_BATCH, _FAR = 4096, 1e30


class Shield:
    """Makes any policy safe, with a region's controller as the fallback.

    `shield(x, proposed)` gives the action to apply, and whether it was overridden. It passes `proposed` only
    if, whatever the disturbances and parameters, that period keeps the requirements and ends in the region.
    So a run is safe from the first state for which `covers` is true, and has no guarantee before it.

    It is pure: it works under your `jit`, `vmap` and `scan`. The bounds are always in float64, on the host.

    Args:
        found: A result of `find_region`. One from `load_result` is only a claim until it is checked.
        limits: The actions that the plant accepts. The default is the controller's `limits` in a problem
            file, and otherwise the range to which its own last operations, such as a clip, confine it.

    Raises:
        InputError: There is no certified region, or no sampled controller that the state alone determines;
            or the requirements depend on the time, or `limits` cut the controller short.

    Examples:
        >>> import jax, jnbf
        >>> plant = jnbf.Map(lambda x, u: x + u, controller=lambda x: -x / 2)
        >>> problem = jnbf.Problem(plant, workspace=jnbf.Box([-1], [1]), stay=True)
        >>> shield = jnbf.Shield(jnbf.find_region(problem, jax.random.key(0)))
        >>> actions, overridden = shield([[0.5], [0.5]], [[0.25], [0.75]])
        >>> actions.ravel().tolist(), overridden.tolist()
        ([0.25, -0.25], [False, True])
    """

    def __init__(self, found: Result, limits: Box | None = None) -> None:
        if not isinstance(found, Result) or found.region is None:
            raise InputError("A shield needs a certified result of find_region.")
        problem, self.region = found.problem, found.region
        """The proved starts."""
        self._controller, self._held = _fallback(problem), problem.uncertainty.center
        self.limits = _limits(problem, self._controller) if limits is None else limits
        """A proposal outside this box is overridden."""
        if not isinstance(self.limits, Box) or self.limits.lower.shape != (self._controller.output_size,):
            raise InputError(f"The limits must be one Box of {self._controller.output_size} inputs.")
        self.require_fallback_within(self.limits, "The limits")
        self._parameters = problem.parameters
        self._follower = Follower(problem.with_held_inputs(), self.region.cells.box.unit, lambda: None)

    def require_fallback_within(self, box: Box, name: str) -> None:
        """Refuse a range of actions that the fallback is seen to leave: a plant that clips it is unproved.

        Args:
            box: The range.
            name: What the error calls it.

        Raises:
            InputError: The fallback's action at a corner of a cell is outside it.
        """
        corners = np.vstack([end[self.region.cells.kept][:_BATCH] for end in self.region.cells.ends])
        actions = self._controller.evaluate(_joined(corners, self._held))
        is_beyond = np.maximum(box.lower - actions, actions - box.upper) > 1e-6 * abs(actions)
        for action in actions[is_beyond.any(axis=1)][:1]:
            raise InputError(f"{name} must hold the proved controller's actions, such as {action.tolist()}.")

    def covers(self, states: ArrayLike) -> Numbers:
        """Whether the guarantee begins at each state. It lasts even if the fallback leaves the region.

        Args:
            states: `[..., n]`.

        Returns:
            Booleans of shape `[...]`.
        """
        return self.region.contains(states)

    def __call__(self, states: ArrayLike, proposed: ArrayLike) -> Pair:
        """From true states `[..., n]` and proposals `[..., m]`, the actions and which are overridden."""
        sizes, is_direct = (self.region.cells.box.size, self.limits.size), not is_traced(states, proposed)
        # A state that is not traced stays on the host, where JAX cannot round it to float32.
        parts = _floats(states, not is_traced(states)), _floats(proposed, is_direct)
        for part, name, size in zip(parts, ("states", "actions"), sizes, strict=True):
            if part.shape[-1:] != (size,):
                raise InputError(f"The {name} have shape {part.shape}, but the last axis must be {size}.")
        try:
            batch = np.broadcast_shapes(*(part.shape[:-1] for part in parts))
        except ValueError:
            raise InputError(
                f"The states, {parts[0].shape}, and the actions, {parts[1].shape}, differ in number."
            ) from None
        if is_direct:
            return self._decide(*parts)
        kinds = [np.dtype(part.dtype) for part in parts]

        # As bytes, since JAX would round float64 to float32 in a thread that has not enabled it.
        def decide(*raw: Any) -> Pair:
            given = (np.ascontiguousarray(a).view(kind)[..., 0] for a, kind in zip(raw, kinds, strict=True))
            actions, overridden = self._decide(*given)
            return actions.astype(kinds[1])[..., None].view(np.uint8), overridden

        raw = [jnp.broadcast_to(part, (*batch, *part.shape[-2:])) for part in map(_bytes, parts)]
        shapes = jax.ShapeDtypeStruct(raw[1].shape, np.uint8), jax.ShapeDtypeStruct(batch, bool)
        actions, overridden = jax.pure_callback(decide, shapes, *raw, vmap_method="broadcast_all")
        fallback = jax.lax.bitcast_convert_type(actions, kinds[1])
        return jnp.where(overridden[..., None], fallback, parts[1]), overridden

    def _decide(self, states: np.ndarray, proposed: np.ndarray) -> Pair:
        batch, cells = np.broadcast_shapes(states.shape[:-1], proposed.shape[:-1]), self.region.cells
        parts = [
            np.broadcast_to(a, (*batch, a.shape[-1])).reshape(-1, a.shape[-1]) for a in (states, proposed)
        ]
        states, actions = (part.astype(np.float64) for part in parts)
        passes = np.zeros(len(states), bool)
        valid = np.flatnonzero(
            _is_ordinary(parts[0]) & _is_ordinary(parts[1]) & self.limits.contains(actions)
        )
        for start in range(0, len(valid), _BATCH):
            part = valid[start : start + _BATCH]
            held = Box(*(_joined(end, actions[part]) for end in self._parameters))
            here = Box(states[part], states[part])
            passes[part] = self._follower.follow(here, 1, landing_in(cells), held).is_settled
        with np.errstate(all="ignore"):
            actions[~passes] = self._controller.evaluate(_joined(states[~passes], self._held))
        return actions.reshape(*batch, self.limits.size), ~passes.reshape(batch)


def _floats(values: ArrayLike, on_host: bool) -> Numbers:
    if on_host:
        return np.array(values, np.float64)
    return jnp.asarray(values, jnp.result_type(jnp.asarray(values), np.float32))


def _bytes(values: Numbers) -> Numbers:
    """Along a new last axis."""
    if isinstance(values, np.ndarray):
        return values[..., None].view(np.uint8)
    return jax.lax.bitcast_convert_type(jax.lax.stop_gradient(values), np.uint8)


def _is_ordinary(rows: np.ndarray) -> np.ndarray:
    """Whether a row is finite and has no subnormal number. XLA reads one as 0, so this tests the bits."""
    unsigned = np.dtype(f"uint{8 * rows.itemsize}")
    magnitude, tiny = rows.view(unsigned) << 1, np.array(np.finfo(rows.dtype).tiny).view(unsigned) << 1
    return (np.isfinite(rows) & ((magnitude == 0) | (magnitude >= tiny))).all(axis=1)


def _joined(*parts: np.ndarray) -> np.ndarray:
    """Side by side, with a vector repeated for each row of the other."""
    count = next(len(part) for part in parts if part.ndim == 2)
    return np.hstack([np.broadcast_to(part, (count, part.shape[-1])) for part in parts])


def _fallback(problem: Problem) -> Graph:
    """The controller. It is read with the disturbances and parameters at their middles."""
    loop = problem.open_loop
    if loop.controller is None:
        raise InputError(
            "A shield needs the controller apart from the plant: jnbf.Map(step, controller=policy)."
        )
    if not loop.sampled:
        raise InputError("A shield holds an action for a period, but this controller is continuous.")
    if not is_timeless(problem):
        raise InputError(
            "A shield cannot keep a goal, a target or a time window, since it may put off progress."
        )
    controller = loop.real_controller or loop.controller
    names, uncertain = (*problem.parameter_names, *problem.disturbance_names), problem.uncertainty
    by_plant = _read_by([graph for graph in (loop.dynamics, loop.update) if graph is not None])
    is_shared = (_read_by([controller]) & by_plant[: controller.input_size])[problem.size :]
    for index in np.flatnonzero(is_shared & (uncertain.radius > 0)):
        raise InputError(
            f"Both the plant and the controller read {names[index]}, so the proof needs its true value, "
            "but a shield is given only the state."
        )
    return controller


def _read_by(graphs: Sequence[Graph]) -> np.ndarray:
    """Which entries of their input may affect the output of any of some graphs."""
    found = []
    for graph in graphs:
        reads = [np.eye(graph.input_size, dtype=bool)]
        for node in graph.nodes:
            rows = ((node.weights != 0) | (node.weight_error != 0)) @ np.vstack(
                [reads[k] for k in node.sources]
            )
            reads.append(rows.reshape(-1, node.size, graph.input_size).any(axis=0))
        found.append(reads[-1].any(axis=0))
    return np.any(found, axis=0)


def _limits(problem: Problem, controller: Graph) -> Box:
    if problem.input_limits is not None:
        return problem.input_limits
    far = np.full((1, controller.input_size), _FAR)
    with np.errstate(all="ignore"):
        ranges = Layers(controller).ranges(-far, far, sharp=True)
    if not ranges.holds.all():
        raise InputError("The controller's range could not be bounded. Give the shield its `limits`.")
    return Box(ranges.lower[0], ranges.upper[0])

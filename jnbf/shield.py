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
            or the requirements depend on the time.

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
        self._parameters = problem.parameters
        self._follower = Follower(problem.with_held_inputs(), self.region.cells.box.unit, lambda: None)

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
        xp, kind = (jnp, None) if is_traced(states, proposed) else (np, np.float64)
        parts = [xp.asarray(each, kind) for each in (states, proposed)]
        for part, name, size in zip(
            parts, ("states", "actions"), (self.region.cells.box.size, self.limits.size), strict=True
        ):
            if part.shape[-1:] != (size,):
                raise InputError(f"The {name} have shape {part.shape}, but the last axis must be {size}.")
        try:
            batch = np.broadcast_shapes(*(part.shape[:-1] for part in parts))
        except ValueError:
            raise InputError(
                f"The states, {parts[0].shape}, and the actions, {parts[1].shape}, differ in number."
            ) from None
        kind = xp.result_type(*parts, np.float32)
        both = xp.concatenate(
            [xp.broadcast_to(p.astype(kind), (*batch, p.shape[-1])) for p in parts], axis=-1
        )
        if xp is np:
            return self._decide(both)

        # As bytes, since JAX would round float64 to float32 in a thread that has not enabled it.
        def decide(raw: Any) -> Pair:
            actions, overridden = self._decide(
                np.ascontiguousarray(raw).view(kind)[..., 0].astype(np.float64)
            )
            return actions.astype(kind)[..., None].view(np.uint8), overridden

        raw = jax.lax.bitcast_convert_type(jax.lax.stop_gradient(both), np.uint8)
        shapes = (
            jax.ShapeDtypeStruct((*batch, self.limits.size, kind.itemsize), np.uint8),
            jax.ShapeDtypeStruct(batch, bool),
        )
        actions, overridden = jax.pure_callback(decide, shapes, raw, vmap_method="expand_dims")
        fallback = jax.lax.bitcast_convert_type(actions, kind)
        return jnp.where(overridden[..., None], fallback, both[..., -self.limits.size :]), overridden

    def _decide(self, both: np.ndarray) -> Pair:
        rows, cells = both.reshape(-1, both.shape[-1]), self.region.cells
        states, actions = rows[:, : cells.box.size], rows[:, cells.box.size :].copy()
        passes = np.zeros(len(rows), bool)
        valid = np.flatnonzero(np.isfinite(rows).all(axis=1) & self.limits.contains(actions))
        for start in range(0, len(valid), _BATCH):
            part = valid[start : start + _BATCH]
            held = Box(*(_joined(end, actions[part]) for end in self._parameters))
            here = Box(states[part], states[part])
            passes[part] = self._follower.follow(here, 1, landing_in(cells), held).is_settled
        with np.errstate(all="ignore"):
            actions[~passes] = self._controller.evaluate(_joined(states[~passes], self._held))
        return actions.reshape(*both.shape[:-1], self.limits.size), ~passes.reshape(both.shape[:-1])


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

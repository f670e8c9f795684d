"""A plant is a map or a flow. Both read a point: the state, then the parameters, then the disturbances."""

from dataclasses import KW_ONLY, dataclass, field
from types import ModuleType
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from jnbf.graph import OPERATIONS, Graph
from jnbf.graph.nodes import STATIC
from jnbf.graph.operations import Numbers
from jnbf.precision import is_traced
from jnbf.problem.sliding import sliding, with_switch_arguments

MOST_SUBSTEPS = 4096
_MOST_SUBSTEPS_ACROSS_A_SWITCH = 256
"""There the error falls only in proportion to the step, so no tolerance would ever be met."""


def _evaluate(graph: Graph, points: Numbers) -> Numbers:
    return graph(points) if is_traced(graph, points) else graph.evaluate(points)


def _module(*values: Any) -> ModuleType:
    return jnp if is_traced(values) else np


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class SampledMap:
    """A plant in discrete time, with its controller."""

    graph: Graph
    """From a point to the next state."""
    substeps: ClassVar[int] = 1
    discrete: ClassVar[tuple[int, ...]] = ()
    switches: ClassVar[bool] = False
    """These three are as in `SampledFlow`, so that a simulation need not ask which it has."""

    @property
    def size(self) -> int:
        return self.graph.output_size

    def step(self, points: Numbers) -> Numbers:
        """The state at the next sample: in NumPy float64, or in JAX under a transformation."""
        return _evaluate(self.graph, points)

    def path(self, points: Numbers, substeps: int = 1) -> Numbers:
        """The states through one period, `[..., 1, n]`. A map has none between its samples."""
        return self.step(points)[..., None, :]

    def substeps_for(self, points: np.ndarray, tolerance: float, most: int = MOST_SUBSTEPS) -> int:
        return 1


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class SampledFlow:
    """A `Flow` as graphs. Its simulation is a guess: only `jnbf.reachability` bounds the true solution."""

    derivative: Graph
    """From a point, followed by the inputs, to dx/dt. It is exactly 0 for the `discrete` states."""
    controller: Graph | None
    """From a point to the inputs."""
    period: float = field(metadata=STATIC)
    _: KW_ONLY
    substeps: int = field(default=16, metadata=STATIC)
    """How many Runge-Kutta steps a period takes under a transformation, where it cannot adapt."""
    discrete: tuple[int, ...] = field(default=(), metadata=STATIC)
    """The states that change only at the samples."""
    update: Graph | None = None
    """From the derivative's input at one sample to the `discrete` states at the next."""

    @property
    def size(self) -> int:
        return self.derivative.output_size

    @property
    def switches(self) -> bool:
        """Whether the derivative can jump within a period."""
        moving = moving_units(self.derivative, self.size, self.discrete)[1:]
        return any(
            OPERATIONS[node.operation].jumps and moves.any()
            for node, moves in zip(self.derivative.nodes, moving, strict=True)
        )

    def step(self, points: Numbers) -> Numbers:
        """The state at the next sample: in NumPy float64, or in JAX under a transformation."""
        substeps = self.substeps if is_traced(self, points) else self.substeps_for(points, 1e-10)
        return self.path(points, substeps)[..., -1, :]

    def path(self, points: Numbers, substeps: int) -> Numbers:
        """The states at the end of each of `substeps` equal Runge-Kutta steps, `[..., substeps, n]`.

        The last is the next sample, so it alone has the new values of the `discrete` states.
        """
        xp, size, length = _module(self, points), self.size, self.period / substeps
        inputs = [] if self.controller is None else [_evaluate(self.controller, points)]
        held = xp.concatenate([points[..., size:], *inputs], axis=-1)

        graph = with_switch_arguments(self.derivative)

        def rates(states: Numbers) -> tuple[Numbers, Numbers]:
            outputs = _evaluate(graph, xp.concatenate([states, held], axis=-1))
            return outputs[..., :size], outputs[..., size:]

        def slope(states: Numbers) -> Numbers:
            return sliding(xp, rates, graph.output_size - size, length)(states)[0]

        def substep(states: Numbers, _: None = None) -> tuple[Numbers, Numbers]:
            first = slope(states)
            second = slope(states + length / 2 * first)
            third = slope(states + length / 2 * second)
            states = states + length / 6 * (first + 2 * (second + third) + slope(states + length * third))
            return states, states

        path: Numbers
        if xp is jnp:
            start = points[..., :size].astype(jnp.result_type(float))
            path = jnp.moveaxis(jax.lax.scan(substep, start, length=substeps)[1], 0, -2)
        else:
            states = [points[..., :size]]
            with np.errstate(all="ignore"):
                for _ in range(substeps):
                    states.append(substep(states[-1])[0])
            path = np.stack(states[1:], axis=-2)
        if self.update is None:
            return path
        updated = _evaluate(self.update, xp.concatenate([points, *inputs], axis=-1))
        if xp is jnp:
            return path.at[..., -1, np.array(self.discrete)].set(updated)
        path[..., -1, list(self.discrete)] = updated
        return path

    def substeps_for(self, points: np.ndarray, tolerance: float, most: int = MOST_SUBSTEPS) -> int:
        """A number of substeps whose relative error is about `tolerance` from these points."""
        most = min(most, _MOST_SUBSTEPS_ACROSS_A_SWITCH) if self.switches else most
        substeps, coarse = 1, self.path(points, 1)[..., -1, :]
        with np.errstate(all="ignore"):
            while substeps < most:
                substeps *= 2
                fine = self.path(points, substeps)[..., -1, :]
                size = np.maximum(abs(fine), abs(points[..., : fine.shape[-1]])).max(axis=-1)
                # Halving the step gains a factor of 16. Overflow may only mean that the step is too long.
                settled = abs(fine - coarse).max(axis=-1) <= 15 * tolerance * size
                lost = ~np.isfinite(points).all(axis=-1) | (~np.isfinite(size) & (substeps >= 512))
                if (settled | lost).all():
                    break
                coarse = fine
        return substeps


Plant = SampledMap | SampledFlow


def moving_units(graph: Graph, size: int, discrete: tuple[int, ...] = ()) -> list[np.ndarray]:
    """For each value of a right side, which entries depend on the state, and so change within a period."""
    moving = [np.arange(graph.input_size) < size]
    moving[0][list(discrete)] = False
    for node in graph.nodes:
        read = np.concatenate([moving[source] for source in node.sources])
        rows = ((node.weights != 0) | (node.weight_error != 0))[:, read].any(axis=1)
        moving.append(rows.reshape(-1, node.size).any(axis=0))
    return moving

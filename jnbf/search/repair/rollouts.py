"""Rollouts that are differentiable in the controller's weights, discrete actions included."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jnbf.graph import OPERATIONS, Graph, Node, fuse
from jnbf.problem import Problem, SampledFlow
from jnbf.problem.weights import Weights

_SOFTNESS = 0.3
"""A switch's gradient is that of a sigmoid, as wide as this share of the switch's typical argument."""
_ESCAPE, _ESCAPE_WITHOUT_WORKSPACE = 3.0, 1e3
"""A run is held within so many radii of the extent's middle, so that it cannot overflow."""


@dataclass(frozen=True, eq=False)
class TrainableLoop:
    problem: Problem
    substeps: int
    widths: dict[int, np.ndarray]
    """By node of the controller, the width of each switch's sigmoid."""

    @classmethod
    def of(cls, problem: Problem, substeps: int, visited: np.ndarray) -> "TrainableLoop":
        values, widths = [visited], {}
        for place, node in enumerate(_controller(problem, problem.weights).nodes):
            argument = _argument(np, node, values)
            values.append(OPERATIONS[node.operation].value(np, argument, *node.parameters))
            if node.operation in ("step", "sign"):
                widths[place] = _SOFTNESS * np.maximum(np.median(abs(argument), axis=0), 1e-9)
        return cls(problem, substeps, widths)

    def policy(self, weights: Weights) -> Callable[[jax.Array], jax.Array]:
        """The controller's true actions. Only the gradient of a switch is smoothed."""
        graph = _controller(self.problem, weights)

        def act(points: jax.Array) -> jax.Array:
            # Feedback through a smoothed switch would make the gradient of a long run explode.
            values = [jax.lax.stop_gradient(points) if self.widths else points]
            for place, node in enumerate(graph.nodes):
                argument = _argument(jnp, node, values)
                value = OPERATIONS[node.operation].value(jnp, argument, *node.parameters)
                if place in self.widths:
                    soft = jax.nn.sigmoid(argument / self.widths[place])
                    value = soft + jax.lax.stop_gradient(value - soft)
                values.append(value)
            return values[-1]

        return act

    def roll_out(self, weights: Weights, starts: jax.Array, disturbances: jax.Array) -> tuple[Any, Any]:
        """One run: its states `[steps * substeps + 1, n]`, and its actions `[steps, m]`."""
        problem, loop, act = self.problem, self.problem.open_loop, self.policy(weights)
        dynamics = fuse(loop.dynamics)
        room = problem.extent.unit * (_ESCAPE if problem.has_workspace else _ESCAPE_WITHOUT_WORKSPACE)

        def period(state: jax.Array, disturbance: jax.Array) -> tuple[jax.Array, Any]:
            point = jnp.concatenate([state, starts[problem.size :], disturbance])
            action = act(point)
            if loop.period is None:
                path = dynamics(jnp.append(point, action))[None]
            elif loop.sampled:
                flow = SampledFlow(dynamics, None, loop.period, discrete=loop.discrete, update=loop.update)
                path = flow.path(jnp.append(point, action), self.substeps)
            else:
                path = problem.with_weights(weights).plant.path(point, self.substeps)
            path = jnp.clip(path, problem.extent.center - room, problem.extent.center + room)
            return path[-1], (path, action)

        paths, actions = jax.lax.scan(period, starts[: problem.size], disturbances)[1]
        return jnp.vstack([starts[: problem.size], paths.reshape(-1, problem.size)]), actions


def _controller(problem: Problem, weights: Weights) -> Graph:
    loop = problem.with_weights(weights).open_loop
    graph = loop.real_controller or loop.controller
    assert graph is not None
    return graph


def _argument(xp: Any, node: Node, values: list[Any]) -> Any:
    operands, matrix = xp.concatenate([values[source] for source in node.sources], axis=-1), node.weights
    # Between two layers the graph has identity matrices, which would treble the work.
    is_identity = isinstance(matrix, np.ndarray) and np.array_equal(matrix, np.eye(len(matrix)))
    return (operands if is_identity else operands @ xp.array(matrix).T) + node.bias

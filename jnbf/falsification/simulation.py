"""The two compiled programs: rollouts, and their derivatives. Horizons are arguments, so shapes are fixed."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jnbf.compilation import compiled
from jnbf.graph import Graph
from jnbf.problem import Problem
from jnbf.sets import Box

LANES = 32
"""The trajectories in one call."""


class Rollouts(NamedTuple):
    """Arrays by trajectory, then by step."""

    states: np.ndarray
    disturbances: np.ndarray
    exits: np.ndarray
    """The first step at which each is outside the workspace; past the last step if it never is."""


class Simulator:
    """Runs up to `LANES` trajectories of a problem, for up to `steps` steps."""

    def __init__(self, problem: Problem, steps: int) -> None:
        self.problem, self.steps = problem, max(steps, 1)
        self._dynamics, self._workspace = problem.dynamics, problem.workspace

    def roll_out(self, starts: np.ndarray, disturbances: np.ndarray, past_exits: bool = False) -> Rollouts:
        """Simulate one step for each disturbance. Unless `past_exits`, stop once all have left."""
        count, horizon = disturbances.shape[:2]
        padded = _fill_lanes(starts), self._by_step(disturbances)
        reached, states, exits = compiled(_roll_out)(
            self._dynamics, self._workspace, *padded, horizon, past_exits
        )
        by_lane = np.asarray(states)[: int(reached) + 1, :count].swapaxes(0, 1)
        return Rollouts(by_lane, disturbances, np.asarray(exits)[:count])

    def pull_back(self, rollouts: Rollouts, slopes: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """The gradient of `slopes[i, r] @ states[i, steps[i, r]]`: the start's, then each disturbance's."""
        count, horizon = rollouts.disturbances.shape[:2]
        inputs = self._by_step(np.concatenate([rollouts.states[:, :-1], rollouts.disturbances], axis=2))
        seeds = _fill_lanes(slopes), _fill_lanes(steps)
        by_start, by_disturbance = map(
            np.asarray, compiled(_pull_back)(self._dynamics, inputs, *seeds, int(steps.max()))
        )
        by_disturbance = by_disturbance[:horizon, :count].transpose(1, 2, 0, 3).reshape(*steps.shape, -1)
        return np.concatenate([by_start[:count], by_disturbance], axis=2)

    def _by_step(self, array: np.ndarray) -> np.ndarray:
        padded = np.zeros((self.steps, LANES, array.shape[2]))
        padded[: array.shape[1]] = _fill_lanes(array).swapaxes(0, 1)
        return padded


def _fill_lanes(array: np.ndarray) -> np.ndarray:
    return array[np.arange(LANES) % len(array)]


def _roll_out(
    dynamics: Graph,
    workspace: Box,
    starts: jax.Array,
    disturbances: jax.Array,
    horizon: int,
    past_exits: bool,
) -> tuple[Any, jax.Array, jax.Array]:
    def goes_on(carry: Any) -> jax.Array:
        step, _, _, exits = carry
        return (step < horizon) & (past_exits | (exits > step).any())

    def advance(carry: Any) -> Any:
        step, now, states, exits = carry
        following = jax.vmap(dynamics)(jnp.concatenate([now, disturbances[step]], axis=1))
        exits += (exits > step) & workspace.contains(following)
        return step + 1, following, states.at[step + 1].set(following), exits

    states = jnp.broadcast_to(starts, (len(disturbances) + 1, *starts.shape))
    reached, _, states, exits = jax.lax.while_loop(
        goes_on, advance, (0, starts, states, jnp.ones(LANES, int))
    )
    return reached, states, exits


def _pull_back(
    dynamics: Graph, inputs: jax.Array, slopes: jax.Array, steps: jax.Array, horizon: int
) -> tuple[jax.Array, jax.Array]:
    size = dynamics.output_size

    def through_step(point: jax.Array, adjoints: jax.Array) -> jax.Array:
        return jax.vmap(jax.vjp(dynamics, point)[1])(adjoints)[0]

    def retreat(done: jax.Array, carry: Any) -> Any:
        adjoints, by_disturbance = carry
        step = horizon - 1 - done
        pulled = jax.vmap(through_step)(inputs[step], adjoints)
        # Past a row's own step the states may be NaN, so its adjoint is replaced and not added to.
        begun = (steps > step)[..., None]
        adjoints = jnp.where(begun, pulled[..., :size], slopes)
        return adjoints, by_disturbance.at[step].set(jnp.where(begun, pulled[..., size:], 0))

    by_disturbance = jnp.zeros((len(inputs), *steps.shape, dynamics.input_size - size))
    return jax.lax.fori_loop(0, horizon, retreat, (slopes, by_disturbance))

"""The least change in the actions that meets the requirements: a penalty method, in pure JAX."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jnbf.compilation import compiled
from jnbf.problem.weights import Weights
from jnbf.search.repair.coordinates import Coordinates
from jnbf.search.repair.losses import excess_between, excesses, proof_cost, task_excess
from jnbf.search.repair.rollouts import TrainableLoop
from jnbf.search.repair.scenarios import END_TOLERANCE, MAY_LOSE, PAIRS, Baseline, Scenarios

TaskLoss = Callable[[jax.Array, jax.Array], jax.Array]

_BURSTS, _BURST_STEPS = 20, 40
"""A round is so many bursts. After each, every scenario is simulated, to find the hardest."""
_HARD, _RANDOM, _HARDEST, _ANCHORS = 6, 10, 18, 256
"""A batch has pairs from among the hardest, pairs at random, and points at which the change is measured."""
_PENALTY_RATE, _LEAST_PENALTY = 0.03, 1e-2
_SEED_SPREAD = 0.05


class Tuning(NamedTuple):
    """Penalties come in twos: on the requirements, and on the old task."""

    rate: float
    longest_gradient: float
    first_penalties: tuple[float, float]
    greatest_penalties: tuple[float, float]


BOLD = Tuning(5e-3, 1.0, (0.05, 1.0), (1e3, 30.0))
GENTLE = Tuning(1e-3, 0.1, (1.0, 0.05), (1e3, 0.3))
"""For a loop whose simulated runs are all safe, which needs only a nudge."""


class Demands(NamedTuple):
    """What a round asks beyond the requirements. Each failed round asks for more."""

    margin: float
    proof_weight: float
    convex: bool
    """Whether the line between neighbouring runs must be safe too."""


class Standing(NamedTuple):
    """A position in `Coordinates`, and how it does on all the scenarios."""

    position: Any
    excess: Any
    """The largest of `excesses`, with half the margin. At most 0 is good."""
    lost: Any
    """The share of the runs that lose their old task."""
    objective: Any

    @property
    def rank(self) -> tuple[float, ...]:
        shortfall = max(self.excess, 0) + max(self.lost - MAY_LOSE / 2, 0) / 10
        return tuple(np.nan_to_num([shortfall, self.objective], nan=np.inf))


class _State(NamedTuple):
    position: Any
    moments: Any
    penalties: Any
    hardness: Any
    """By pair."""


class Trainer:
    """Seeds train side by side, under `vmap`. Only a new length of run compiles again."""

    def __init__(
        self,
        loop: TrainableLoop,
        coordinates: Coordinates,
        optimizer: Any,
        loss: TaskLoss | None,
        seeds: int,
        tuning: Tuning,
    ) -> None:
        import optax  # It is slow to import.

        self._loop, self.coordinates, self._loss, self._seeds = loop, coordinates, loss, seeds
        self._tuning = tuning
        default = optax.chain(
            optax.clip_by_global_norm(tuning.longest_gradient), optax.adam(tuning.rate, b2=0.99)
        )
        self._optimizer = default if optimizer is None else optimizer
        self._bursts = compiled.__wrapped__(jax.vmap(self._burst, in_axes=(0, 0, None, None, None)))

    def train(
        self, start: Weights, baseline: Baseline, demands: Demands, rng: np.random.Generator
    ) -> Iterator[Standing]:
        """One round. After each burst it gives the best so far."""
        seeds, position = self._seeds, self.coordinates.position(start)
        positions = np.stack([rng.normal(position, _SEED_SPREAD * (seed > 0)) for seed in range(seeds)])
        moments = jax.vmap(self._optimizer.init)(jax.device_put(positions))
        penalties = np.tile(self._tuning.first_penalties, (seeds, 1))
        state = _State(positions, moments, penalties, rng.random((seeds, PAIRS)))
        scale = baseline.action_norm**2 / len(baseline.actions)
        data = self.coordinates, baseline.scenarios, baseline.visited, baseline.actions, scale
        best: list[Standing] = []
        for burst in range(_BURSTS):
            draws = [
                rng.integers(high, size=(seeds, _BURST_STEPS, count))
                for high, count in ((_HARDEST, _HARD), (PAIRS, _RANDOM), (len(baseline.visited), _ANCHORS))
            ]
            pace = min(1.0, 2 * (1 - burst / _BURSTS))
            state, standings = jax.device_get(self._bursts(state, draws, data, demands, pace))
            best = [min([*best, *map(Standing, *standings)], key=lambda each: each.rank)]
            yield best[0]

    def _burst(
        self, state: _State, draws: Any, data: Any, demands: Demands, pace: Any
    ) -> tuple[_State, Standing]:
        coordinates, scenarios, visited, actions, scale = data
        hardest = jnp.argsort(-state.hardness)

        def measure(position: jax.Array, pairs: Any, anchors: Any) -> Any:
            weights, batch = coordinates.weights(position), jax.tree.map(lambda each: each[pairs], scenarios)
            change = ((self._loop.policy(weights)(visited[anchors]) - actions[anchors]) ** 2).sum(axis=1)
            excess, astray, cost = jax.vmap(lambda pair: self._of_pair(weights, pair, demands))(batch)
            return excess, astray, change.mean() / scale + cost.mean()

        def penalised(position: jax.Array, penalties: jax.Array, pairs: Any, anchors: Any) -> Any:
            excess, astray, objective = measure(position, pairs, anchors)
            hinge = (jnp.hypot(jax.nn.relu(excess), demands.margin) - demands.margin).sum(axis=-1).mean()
            # This levels off, since a few runs must go far where two routes round an obstacle become one.
            drift = END_TOLERANCE * jnp.log1p(jax.nn.relu(astray / END_TOLERANCE + 0.5) ** 2).mean()
            are_met = excess.max() <= demands.margin / 3, (astray[_HARD:] > 0).mean() <= MAY_LOSE / 3
            return objective + penalties @ jnp.stack([hinge, drift]), jnp.stack(are_met)

        def step(state: _State, draw: Any) -> tuple[_State, None]:
            batch = jnp.append(hardest[draw[0]], draw[1]), draw[2]
            slope, are_met = jax.grad(penalised, has_aux=True)(state.position, state.penalties, *batch)
            slope = jnp.where(jnp.isfinite(slope), slope, 0)
            update, moments = self._optimizer.update(slope, state.moments, state.position)
            # Each penalty settles where its demand is just met, so that no more change is paid for it.
            penalties = state.penalties * jnp.exp(jnp.where(are_met, -_PENALTY_RATE, _PENALTY_RATE))
            penalties = jnp.clip(penalties, _LEAST_PENALTY, np.array(self._tuning.greatest_penalties))
            return _State(state.position + pace * update, moments, penalties, state.hardness), None

        state = jax.lax.scan(step, state, draws)[0]
        excess, astray, objective = measure(state.position, slice(None), slice(None))
        standing = Standing(state.position, excess.max() - demands.margin / 2, (astray > 0).mean(), objective)
        return state._replace(hardness=excess.max(axis=(1, 2))), standing

    def _of_pair(self, weights: Weights, pair: Scenarios, demands: Demands) -> tuple[jax.Array, ...]:
        problem, substeps = self._loop.problem, self._loop.substeps

        def of_run(run: Any) -> tuple[Any, ...]:
            states, actions = self._loop.roll_out(weights, run.starts, run.disturbances)
            samples, excess = states[::substeps], excesses(problem, states, run, substeps, demands.margin)
            own = 0.0 if self._loss is None else self._loss(samples, actions)
            return excess, task_excess(problem, samples, run), samples, own

        excess, astray, samples, own = jax.vmap(of_run)(pair)
        between = jnp.where(demands.convex, excess_between(problem, samples, demands.margin), -1)
        excess = jnp.hstack([excess, jnp.full((2, 1), between)])
        return excess, astray, demands.proof_weight * proof_cost(problem, samples) + own.mean()

"""The paper's empirical risk, minimised by Adam with A projected on to A >= 0."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.flatten_util import ravel_pytree
from jax.typing import ArrayLike

from jnbf.barrier import Barrier
from jnbf.conditions import KINDS, residuals
from jnbf.graph.nodes import static
from jnbf.graph.operations import Numbers
from jnbf.learn.samples import Samples
from jnbf.settings import Settings

Loss = Callable[[Barrier, Samples, "Rates"], jax.Array]

SEGMENT = 100
"""Steps between two searches for the worst samples."""
_MINED_BATCHES = 4
_JITTER = 1e-3
_ADAM = optax.scale_by_adam(b2=0.99)


class Rates(NamedTuple):
    """The numeric settings of training. They are traced, so `vmap` can sweep them."""

    learning_rate: ArrayLike
    final_rate: ArrayLike
    margin: ArrayLike
    sparsity: ArrayLike
    comparison_floor: ArrayLike
    """NaN leaves it to the plant's pace."""

    @classmethod
    def of(cls, settings: Settings) -> "Rates":
        values = (getattr(settings, name) for name in cls._fields)
        return cls(*(np.float32(np.nan if value is None else value) for value in values))


def _hinged(barrier: Barrier, samples: Samples) -> list[jax.Array]:
    """Each kind's residuals, from one pass through the network; the decrease's in units of the pace."""
    parts = [getattr(samples, kind) for kind in KINDS]
    states = jnp.concatenate([part.reshape(-1, part.shape[-1]) for part in parts])
    values = jnp.split(barrier(jnp.nan_to_num(states)), np.cumsum([np.prod(p.shape[:2]) for p in parts])[:-1])
    found = []
    for kind, part, value in zip(KINDS, parts, values, strict=True):
        residual = residuals(kind, value.reshape(*part.shape[:2], -1), barrier.comparison)
        residual = residual / samples.pace if kind == "decrease" else residual
        found.append(jnp.where(jnp.isnan(part[:, 0, :1]), -jnp.inf, residual))
    return found


def risk(barrier: Barrier, samples: Samples, rates: Rates) -> jax.Array:
    """The sum over the three kinds of the mean of Σ_i relu(residual_i + margin), plus the L1 penalty."""
    hinges = [
        jax.nn.relu(residual + rates.margin).sum(axis=1).mean() for residual in _hinged(barrier, samples)
    ]
    matrices = [leaf for leaf in jax.tree.leaves((barrier.parameters, barrier.weights)) if leaf.ndim > 1]
    return sum(hinges) + rates.sparsity * sum(abs(matrix).sum() for matrix in matrices)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Training:
    """A round of training that is under way."""

    barrier: Barrier
    moments: Any
    rates: Rates
    total_steps: Numbers
    loss: Numbers
    scan_steps: int = static()
    """How many steps one call of `advance` takes."""
    batch_size: int = static()
    mining: bool = static()
    objective: Loss = static()

    @classmethod
    def start(
        cls,
        barrier: Barrier,
        settings: Settings,
        scan_steps: int,
        rates: Rates | None = None,
        loss: Loss = risk,
    ) -> "Training":
        barrier = _with_learned(
            barrier, jax.tree.map(lambda leaf: leaf.astype(np.float32), _learned(barrier))
        )
        zeros = np.zeros(sum(leaf.size for leaf in jax.tree.leaves(_learned(barrier))), np.float32)
        moments = optax.ScaleByAdamState(np.zeros((), np.int32), zeros, zeros)  # type: ignore[arg-type]
        rates = Rates.of(settings) if rates is None else rates
        steps, unknown = np.int32(settings.steps), np.float32(np.nan)
        return cls(
            barrier, moments, rates, steps, unknown, scan_steps, settings.batch_size, settings.mining, loss
        )


def _learned(barrier: Barrier) -> tuple[Any, ...]:
    return barrier.parameters, barrier.weights, barrier.bias, barrier.comparison


def _with_learned(barrier: Barrier, learned: tuple[Any, ...]) -> Barrier:
    parameters, weights, bias, comparison = learned
    return replace(barrier, parameters=parameters, weights=weights, bias=bias, comparison=comparison)


@jax.jit
def advance(training: Training, samples: Samples) -> Training:
    """Take `training.scan_steps` steps in one scan. Steps past `total_steps` change nothing."""
    barrier, rates = training.barrier, jax.tree.map(jnp.float32, training.rates)
    # Scaling first lets float32 serve states that are far from 0.
    scaled = [
        ((getattr(samples, kind) - barrier.center) * barrier.scale).astype(jnp.float32) for kind in KINDS
    ]
    pace = jnp.float32(samples.pace)
    unit = replace(barrier, center=np.float32(0), scale=np.float32(1))
    sizes = [min(training.batch_size // (1 if kind == "decrease" else 2), len(scaled[0])) for kind in KINDS]

    # One flat vector makes Adam a single kernel. A is the last leaf.
    vector, unravel = ravel_pytree(_learned(barrier))
    others = len(vector) - barrier.outputs**2
    floor = jnp.where(jnp.isnan(rates.comparison_floor), 1 - pace / 2, rates.comparison_floor)
    diagonal = jnp.eye(barrier.outputs, dtype=jnp.float32).ravel()
    floors = jnp.concatenate([jnp.full(others, -jnp.inf, jnp.float32), floor * diagonal])
    speeds = rates.learning_rate * jnp.where(jnp.arange(len(vector)) < others, 1, pace)

    def loss_of(vector: jax.Array, batch: list[jax.Array]) -> jax.Array:
        return training.objective(_with_learned(unit, unravel(vector)), Samples(*batch, pace), rates)  # type: ignore[call-arg]

    def step(pools: list[list[jax.Array]], carry: Any, _: None) -> tuple[Any, jax.Array]:
        vector, moments = carry
        batch = [
            jnp.concatenate([_batch(pool, moments.count, size) for pool in kind_pools])
            for kind_pools, size in zip(pools, sizes, strict=True)
        ]
        loss, gradient = jax.value_and_grad(loss_of)(vector, batch)
        progress = jnp.float32(moments.count) / jnp.float32(training.total_steps)
        decay = rates.final_rate + (1 - rates.final_rate) * (1 + jnp.cos(jnp.pi * progress)) / 2
        direction, moments = _ADAM.update(gradient, moments)
        vector = jnp.maximum(vector - jnp.where(progress < 1, decay, 0) * speeds * direction, floors)
        return (vector, moments), loss

    length = min(SEGMENT, training.scan_steps)

    def segment(carry: Any, _: None) -> tuple[Any, jax.Array]:
        pools = [[pool] for pool in scaled]
        if training.mining:
            found = _hinged(_with_learned(unit, unravel(carry[0])), Samples(*scaled, pace))  # type: ignore[call-arg]
            for (pool,), kind_pools, residual, size in zip(
                list(map(tuple, pools)), pools, found, sizes, strict=True
            ):
                kind_pools.append(_worst(pool, residual.max(axis=1), min(_MINED_BATCHES * size, len(pool))))
        carry, losses = jax.lax.scan(partial(step, pools), carry, length=length)
        return carry, losses.mean()

    segments = -(-training.scan_steps // length)
    (vector, moments), losses = jax.lax.scan(segment, (vector, training.moments), length=segments)
    # The L1 penalty leaves unused weights jittering round 0. Exact zeros let a verifier drop their units.
    is_jitter = abs(vector) < jnp.minimum(2 * rates.final_rate * rates.learning_rate, _JITTER)
    is_over = (moments.count >= training.total_steps) & (rates.sparsity > 0)
    vector = jnp.where(is_jitter & is_over & (jnp.arange(len(vector)) < others), 0, vector)
    return replace(
        training, barrier=_with_learned(barrier, unravel(vector)), moments=moments, loss=losses[-1]
    )


def _batch(pool: jax.Array, step: jax.Array, size: int) -> jax.Array:
    """The pool is shuffled, so a moving window is a random batch, and needs no random numbers."""
    return jax.lax.dynamic_slice_in_dim(pool, step.astype(jnp.uint32) * size % (len(pool) - size + 1), size)


def _worst(pool: jax.Array, scores: jax.Array, count: int) -> jax.Array:
    """The worst sample of each of `count` groups: nearly the top `count`, in random order, with no sort."""
    group = len(pool) // count
    return pool[scores[: count * group].reshape(count, group).argmax(axis=1) + group * np.arange(count)]


def train(
    barrier: Barrier,
    samples: Samples,
    settings: Settings | None = None,
    *,
    rates: Rates | None = None,
    loss: Loss = risk,
) -> tuple[Barrier, jax.Array]:
    """One round of training, as one jitted scan: the barrier and its last loss. It works under `jit` and `vmap`.

    `rates` replaces the settings' numbers with values that may be traced. `loss(barrier, batch, rates)`
    replaces `risk`; the states that it sees are scaled so that the workspace is [-1, 1].
    """
    settings = settings or Settings()
    training = advance(Training.start(barrier, settings, settings.steps, rates, loss), samples)
    return training.barrier, training.loss

"""Minimise the risk by Adam, with A projected on to A >= 0, in one scan."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from jnbf.certificates.barrier.barrier import Barrier
from jnbf.certificates.barrier.conditions import KINDS
from jnbf.graph.nodes import STATIC
from jnbf.graph.operations import Numbers
from jnbf.methods.barrier.learn.columns import ByColumns
from jnbf.methods.barrier.learn.mining import mine, on_unit_box, scaled
from jnbf.methods.barrier.learn.risk import Rates, risk
from jnbf.methods.barrier.learn.samples import Samples
from jnbf.settings import Settings

Loss = Callable[[Barrier, Samples, Rates], jax.Array]

SEGMENT = 100
"""Steps between two searches for the worst samples."""
_LEAST_CONTRACTION = 0.01
_JITTER = 1e-3


def _adam() -> Any:
    import optax  # It is slow to import, and a tube never needs it.

    return optax.scale_by_adam(b2=0.99)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Training:
    """A round of training that is under way."""

    barrier: Barrier
    samples: Samples
    moments: Any
    rates: Rates
    total_steps: Numbers
    loss: Numbers
    scan_steps: int = field(metadata=STATIC)
    """How many steps one call of `advance` takes."""
    batch_size: int = field(metadata=STATIC)
    mining: bool = field(metadata=STATIC)
    objective: Loss = field(metadata=STATIC)

    @classmethod
    def start(
        cls,
        barrier: Barrier,
        samples: Samples,
        settings: Settings,
        scan_steps: int,
        rates: Rates | None = None,
        loss: Loss = risk,
    ) -> "Training":
        barrier = _with_learned(
            barrier, jax.tree.map(lambda leaf: leaf.astype(np.float32), _learned(barrier))
        )
        zeros = np.zeros(sum(leaf.size for leaf in jax.tree.leaves(_learned(barrier))), np.float32)
        moments = _first_moments(zeros)
        rates = Rates.of(settings) if rates is None else rates
        steps, unknown = np.int32(settings.steps), np.float32(np.nan)
        return cls(
            barrier,
            samples,
            moments,
            rates,
            steps,
            unknown,
            scan_steps,
            settings.batch_size,
            settings.mining,
            loss,
        )


def _first_moments(zeros: np.ndarray) -> Any:
    import optax

    return optax.ScaleByAdamState(np.zeros((), np.int32), zeros, zeros)


def _learned(barrier: Barrier) -> tuple[Any, ...]:
    return barrier.parameters, barrier.weights, barrier.bias, barrier.comparison


def _with_learned(barrier: Barrier, learned: tuple[Any, ...]) -> Barrier:
    parameters, weights, bias, comparison = learned
    return replace(barrier, parameters=parameters, weights=weights, bias=bias, comparison=comparison)


@jax.jit
def advance(training: Training) -> Training:
    """Take `training.scan_steps` steps in one scan. Steps past `total_steps` change nothing."""
    barrier, rates = training.barrier, jax.tree.map(jnp.float32, training.rates)
    samples, relative_step, unit = training.samples, jnp.float32(training.samples.pace), on_unit_box(barrier)
    if training.objective is risk:  # Another loss may differentiate B in ways that columns do not allow.
        unit = ByColumns(**vars(unit))
    sizes = [
        min(training.batch_size // share, len(pool)) for share, pool in zip((2, 2, 1), samples, strict=False)
    ]

    # One flat vector makes Adam a single kernel. A is the last leaf.
    vector, unravel = ravel_pytree(_learned(barrier))
    is_weight = np.arange(len(vector)) < len(vector) - barrier.outputs**2
    floors, ceilings = _comparison_limits(is_weight, rates.comparison_floor, relative_step, samples.lingers)
    speeds = rates.learning_rate * jnp.where(is_weight, 1, relative_step)

    def loss_of(vector: jax.Array, batch: list[jax.Array]) -> jax.Array:
        initial, unsafe, decrease = batch
        candidate = _with_learned(unit, unravel(vector))
        return training.objective(candidate, Samples(initial, unsafe, decrease, relative_step), rates)

    def step(pools: list[list[jax.Array]], carry: Any, _: None) -> tuple[Any, jax.Array]:
        vector, moments = carry
        batch = [
            jnp.concatenate([_batch(pool, moments.count, size) for pool in kind_pools])
            for kind_pools, size in zip(pools, sizes, strict=True)
        ]
        loss, gradient = jax.value_and_grad(loss_of)(vector, batch)
        progress = jnp.float32(moments.count) / jnp.float32(training.total_steps)
        decay = rates.final_rate + (1 - rates.final_rate) * (1 + jnp.cos(jnp.pi * progress)) / 2
        direction, moments = _adam().update(gradient, moments)
        vector = jnp.clip(vector - jnp.where(progress < 1, decay, 0) * speeds * direction, floors, ceilings)
        return (vector, moments), loss

    length = min(SEGMENT, training.scan_steps)

    def segment(carry: Any, _: None) -> tuple[Any, jax.Array]:
        (vector, moments), samples = carry
        uniform = scaled(barrier, samples)
        pools = [[getattr(uniform, kind)] for kind in KINDS]
        if training.mining:
            samples, mined = mine(_with_learned(barrier, unravel(vector)), samples, sizes)
            pools = [[*pool, hard] for pool, hard in zip(pools, mined, strict=True)]
        learned, losses = jax.lax.scan(partial(step, pools), (vector, moments), length=length)
        return (learned, samples), losses.mean()

    segments = -(-training.scan_steps // length)
    start = (vector, training.moments), samples
    ((vector, moments), samples), losses = jax.lax.scan(segment, start, length=segments)
    # The L1 penalty leaves unused weights jittering round 0. Exact zeros let a verifier drop their units.
    is_jitter = abs(vector) < jnp.minimum(2 * rates.final_rate * rates.learning_rate, _JITTER)
    is_over = (moments.count >= training.total_steps) & (rates.sparsity > 0)
    trained = _with_learned(barrier, unravel(jnp.where(is_jitter & is_over & is_weight, 0, vector)))
    return replace(training, barrier=trained, samples=samples, moments=moments, loss=losses[-1])


def _comparison_limits(
    is_weight: np.ndarray, floor: jax.Array, relative_step: jax.Array, must_contract: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Limits on the flat vector. Left free, A's diagonal falls to 0, or drifts above 1 and sticks."""
    is_diagonal = np.zeros(len(is_weight), bool)
    is_diagonal[~is_weight] = np.eye(round(np.sum(~is_weight) ** 0.5)).ravel()
    floor = jnp.where(jnp.isnan(floor), 1 - relative_step / 2, floor)
    ceiling = jnp.where(must_contract, jnp.maximum(floor, 1 - _LEAST_CONTRACTION * relative_step), jnp.inf)
    return jnp.where(is_weight, -jnp.inf, is_diagonal * floor), jnp.where(is_diagonal, ceiling, jnp.inf)


def _batch(pool: jax.Array, step: jax.Array, size: int) -> jax.Array:
    """The pool is shuffled, so a moving window is a random batch, and needs no random numbers."""
    return jax.lax.dynamic_slice_in_dim(pool, step.astype(jnp.uint32) * size % (len(pool) - size + 1), size)


def train(
    barrier: Barrier,
    samples: Samples,
    settings: Settings | None = None,
    *,
    rates: Rates | None = None,
    loss: Loss = risk,
) -> tuple[Barrier, jax.Array]:
    """Minimise the risk by Adam, with A projected on to A >= 0, in one scan. It works under `jit` and `vmap`.

    The risk is the sum over the three kinds of condition of the mean of Σ_i relu(residual_i + margin).

    Args:
        barrier: Where to start, such as `init_barrier` gives.
        samples: From `draw_samples`.
        settings: The number of steps, the batch size and the rates.
        rates: Replaces the settings' numbers with values that may be traced.
        loss: `loss(barrier, batch, rates)` replaces `risk`. In its states the domain is [-1, 1].

    Returns:
        The trained barrier, and its mean loss over the last steps.

    Examples:
        >>> import jnbf
        >>> sets = jnbf.Box([-4], [4]), jnbf.Box([0], [1]), jnbf.Box([3], [4])
        >>> problem = jnbf.Problem(lambda x: x / 2, *sets)
        >>> key, settings = jax.random.key(0), Settings(hidden=(8,), steps=500, samples=512, mining=False)
        >>> barrier = jnbf.init_barrier(problem, key, settings)
        >>> samples = jnbf.draw_samples(problem, key, settings)
        >>> trained, _ = train(barrier, samples, settings)
        >>> (trained(np.array([[0.5], [3.5]]))[:, 0] > 0).tolist()
        [False, True]
    """
    settings = settings or Settings()
    training = advance(Training.start(barrier, samples, settings, settings.steps, rates, loss))
    return training.barrier, training.loss

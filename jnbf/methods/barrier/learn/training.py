"""Minimise the risk by gradient descent, with A projected on to A >= 0, in one scan."""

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
from jnbf.errors import InputError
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


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Training:
    """A round of training that is under way."""

    barrier: Barrier
    samples: Samples
    optimizer_state: Any
    rates: Rates
    total_steps: Numbers
    steps_done: Numbers
    loss: Numbers
    scan_steps: int = field(metadata=STATIC)
    """How many steps one call of `advance` takes."""
    batch_size: int = field(metadata=STATIC)
    mining: bool = field(metadata=STATIC)
    objective: Loss = field(metadata=STATIC)
    optimizer: Any = field(metadata=STATIC)

    @classmethod
    def start(
        cls,
        barrier: Barrier,
        samples: Samples,
        settings: Settings,
        scan_steps: int,
        rates: Rates | None,
        loss: Loss | None,
        optimizer: Any,
    ) -> "Training":
        import optax  # It is slow to import, and a tube never needs it.

        if optimizer is None:
            zeros = np.zeros(sum(map(np.size, jax.tree.leaves(_learned(barrier)))), np.float32)
            state = optax.ScaleByAdamState(np.int32(0), zeros, zeros)
        else:
            state = optimizer.init(jax.device_put(_in_float32(_learned(barrier))))
        rates = Rates.of(settings) if rates is None else rates
        total, done = np.int32(settings.steps), np.int32(0)
        static = scan_steps, settings.batch_size, settings.mining, loss or risk, optimizer
        return cls(barrier, samples, state, rates, total, done, np.float32(np.nan), *static)


def check_tools(optimizer: Any, loss: Any) -> None:
    """Raise `InputError` unless each is None, or of a kind that training can use."""
    if optimizer is not None and not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise InputError(f"optimizer must be one of Optax's, such as optax.adamw(1e-3), not {optimizer!r}.")
    if loss is not None and not callable(loss):
        raise InputError(f"loss must be a function loss(barrier, batch, rates), not {loss!r}.")


def _learned(barrier: Barrier) -> tuple[Any, ...]:
    return barrier.parameters, barrier.weights, barrier.bias, barrier.comparison


def _with_learned(barrier: Barrier, learned: tuple[Any, ...]) -> Barrier:
    parameters, weights, bias, comparison = learned
    return replace(barrier, parameters=parameters, weights=weights, bias=bias, comparison=comparison)


def _in_float32(tree: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf.astype(np.float32), tree)


def _typed_like(old: Any, new: Any) -> Any:
    return jax.tree.map(lambda was, leaf: jnp.asarray(leaf, jnp.result_type(was)), old, new)


@jax.jit
def advance(training: Training) -> Training:
    """Take `training.scan_steps` steps in float32, in one scan. Steps past `total_steps` change nothing."""
    import optax

    barrier = _with_learned(training.barrier, _in_float32(_learned(training.barrier)))
    samples, rates, unit = training.samples, jax.tree.map(jnp.float32, training.rates), on_unit_box(barrier)
    relative_step = jnp.float32(samples.relative_step)
    if training.objective is risk:  # Another loss may differentiate B in ways that columns do not allow.
        unit = ByColumns(**vars(unit))
    sizes = [
        min(training.batch_size // share, len(pool)) for share, pool in zip((2, 2, 1), samples, strict=False)
    ]

    # One flat vector makes Adam a single kernel. A is the last leaf.
    vector, unravel = ravel_pytree(_learned(barrier))
    is_weight = np.arange(len(vector)) < len(vector) - barrier.outputs**2
    limits = _comparison_limits(is_weight, rates.comparison_floor, relative_step, samples.must_contract)

    def step(pools: list[list[jax.Array]], carry: Any, _: None) -> tuple[Any, jax.Array]:
        vector, state, count = carry
        initial, unsafe, decrease = (
            jnp.concatenate([_batch(pool, count, size) for pool in kind_pools])
            for kind_pools, size in zip(pools, sizes, strict=True)
        )

        def loss_of(learned: tuple[Any, ...]) -> jax.Array:
            batch = Samples(initial, unsafe, decrease, relative_step)
            return training.objective(_with_learned(unit, learned), batch, rates)

        loss, gradient = jax.value_and_grad(loss_of)(learned := unravel(vector))
        progress = jnp.float32(count) / jnp.float32(training.total_steps)
        if training.optimizer is None:
            decay = rates.final_rate + (1 - rates.final_rate) * (1 + jnp.cos(jnp.pi * progress)) / 2
            direction, new_state = optax.scale_by_adam(b2=0.99).update(ravel_pytree(gradient)[0], state)
            change = -decay * rates.learning_rate * direction
        else:
            # The extra arguments serve those with a line search, such as L-BFGS.
            update = optax.with_extra_args_support(training.optimizer).update
            changes, new_state = update(gradient, state, learned, value=loss, grad=gradient, value_fn=loss_of)
            change = ravel_pytree(_in_float32(changes))[0]
        change = jnp.where(progress < 1, change * jnp.where(is_weight, 1, relative_step), 0)
        return (jnp.clip(vector + change, *limits), _typed_like(state, new_state), count + 1), loss

    length = min(SEGMENT, training.scan_steps)

    def segment(carry: Any, _: None) -> tuple[Any, jax.Array]:
        learning, samples = carry
        uniform = scaled(barrier, samples)
        pools = [[getattr(uniform, kind)] for kind in KINDS]
        if training.mining:
            samples, mined = mine(_with_learned(barrier, unravel(learning[0])), samples, sizes)
            pools = [[*pool, hard] for pool, hard in zip(pools, mined, strict=True)]
        learning, losses = jax.lax.scan(partial(step, pools), learning, length=length)
        return (learning, samples), losses.mean()

    start = (vector, training.optimizer_state, training.steps_done), samples
    ((vector, state, count), samples), losses = jax.lax.scan(
        segment, start, length=-(-training.scan_steps // length)
    )
    # The L1 penalty leaves unused weights jittering round 0. Exact zeros let a verifier drop their units.
    is_jitter = abs(vector) < jnp.minimum(2 * rates.final_rate * rates.learning_rate, _JITTER)
    is_over = (count >= training.total_steps) & (rates.sparsity > 0)
    learned = unravel(jnp.where(is_jitter & is_over & is_weight, 0, vector))
    trained = _with_learned(barrier, _typed_like(_learned(training.barrier), learned))
    loss = jnp.float32(losses[-1])
    return replace(
        training, barrier=trained, samples=samples, optimizer_state=state, steps_done=count, loss=loss
    )


def advance_quickly(training: Training) -> Training:
    """`advance` with the device's fast matrix products, such as TF32. No proof rests on training."""
    with jax.default_matmul_precision("default"):
        return advance(training)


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
    optimizer: Any = None,
) -> tuple[Barrier, jax.Array]:
    """Minimise the risk by Adam, with A projected on to A >= 0, in one scan. It works under `jit` and `vmap`.

    The risk is the sum over the three kinds of condition of the mean of Σ_i relu(residual_i + margin).

    Args:
        barrier: Where to start, such as `init_barrier` gives.
        samples: From `draw_samples`.
        settings: The number of steps, the batch size and the rates.
        rates: Replaces the settings' numbers with values that may be traced.
        loss: `loss(barrier, batch, rates)` replaces `risk`. In its states the domain is [-1, 1].
        optimizer: An Optax optimizer, in place of Adam with the settings' rate and decay.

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
    check_tools(optimizer, loss)
    barrier = _with_learned(barrier, _in_float32(_learned(barrier)))
    training = advance(Training.start(barrier, samples, settings, settings.steps, rates, loss, optimizer))
    return training.barrier, training.loss

"""The paper's empirical risk."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jnbf.certificates.barrier.barrier import Barrier
from jnbf.certificates.barrier.conditions import KINDS, residuals
from jnbf.methods.barrier.learn.samples import Samples
from jnbf.settings import Settings


class Rates(NamedTuple):
    """The numeric settings of training. They are traced, so `vmap` can sweep them."""

    learning_rate: ArrayLike
    """Adam's rate at the start."""
    final_rate: ArrayLike
    """The share of it that is left after the cosine decay."""
    margin: ArrayLike
    """The margin of every hinge."""
    sparsity: ArrayLike
    """The weight of the L1 penalty."""
    comparison_floor: ArrayLike
    """NaN leaves it to the plant's relative step, `Samples.relative_step`."""

    @classmethod
    def of(cls, settings: Settings) -> "Rates":
        """The numbers that these settings hold."""
        values = (getattr(settings, name) for name in cls._fields)
        return cls(*(np.float32(np.nan if value is None else value) for value in values))


def scaled_residuals(barrier: Barrier, samples: Samples) -> list[jax.Array]:
    """Each kind's residuals, from one pass through the network; the decrease's per relative step."""
    parts = [getattr(samples, kind) for kind in KINDS]
    states = jnp.concatenate([part.reshape(-1, part.shape[-1]) for part in parts])
    values = jnp.split(barrier(jnp.nan_to_num(states)), np.cumsum([np.prod(p.shape[:2]) for p in parts])[:-1])
    found = []
    for kind, part, value in zip(KINDS, parts, values, strict=True):
        residual = residuals(kind, value.reshape(*part.shape[:2], -1), barrier.comparison)
        residual = residual / samples.relative_step if kind == "decrease" else residual
        found.append(jnp.where(jnp.isnan(part[:, 0, :1]), -jnp.inf, residual))
    return found


def risk(barrier: Barrier, samples: Samples, rates: Rates) -> jax.Array:
    """The paper's empirical risk, which `train` minimises. It works under `jit`, `vmap` and `grad`.

    It is the sum over the three kinds of condition of the mean of Σᵢ relu(residualᵢ + margin), plus
    `sparsity` times the L1 norm of the weights.

    Args:
        barrier: The candidate.
        samples: From `draw_samples`.
        rates: They give the margin and the sparsity.

    Returns:
        A scalar, which with no sparsity is 0 when every sample meets its condition by the margin.

    Examples:
        >>> import jnbf
        >>> sets = jnbf.Box([-4], [4]), jnbf.Box([0], [1]), jnbf.Box([3], [4])
        >>> problem = jnbf.Problem(lambda x: x / 2, *sets)
        >>> barrier = Barrier.from_graph(jnbf.trace(lambda x: x - 2, 1), [[0.5]])
        >>> samples = jnbf.draw_samples(problem, jax.random.key(0))
        >>> float(jax.jit(risk)(barrier, samples, Rates.of(Settings(sparsity=0))))
        0.0
    """
    hinges = [
        jax.nn.relu(residual + rates.margin).sum(axis=1).mean()
        for residual in scaled_residuals(barrier, samples)
    ]
    matrices = [leaf for leaf in jax.tree.leaves((barrier.parameters, barrier.weights)) if leaf.ndim > 1]
    return jnp.asarray(sum(hinges) + rates.sparsity * sum(abs(matrix).sum() for matrix in matrices))

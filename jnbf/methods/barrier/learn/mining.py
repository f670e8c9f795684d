"""Find the samples on which a barrier does worst, so that training sees them at every step."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jnbf.certificates.barrier.barrier import Barrier
from jnbf.certificates.barrier.conditions import KINDS, Requirement
from jnbf.methods.barrier.learn.attack import attack
from jnbf.methods.barrier.learn.risk import scaled_residuals
from jnbf.methods.barrier.learn.samples import FAR, Samples

_BATCHES = 4
_ATTACK_STEPS = 8


def to_unit_box(barrier: Barrier, states: jax.Array) -> jax.Array:
    """The states as the basis sees them. Scaling first lets float32 serve states that are far from 0."""
    return ((states - barrier.center) * barrier.scale).astype(jnp.float32)


def on_unit_box(barrier: Barrier) -> Barrier:
    """The barrier as a function of `to_unit_box`'s states."""
    return replace(barrier, center=np.float32(0), scale=np.float32(1))


def scaled(barrier: Barrier, samples: Samples) -> Samples:
    """The samples as `on_unit_box(barrier)` takes them."""
    initial, unsafe, decrease = (to_unit_box(barrier, getattr(samples, kind)) for kind in KINDS)
    return Samples(initial, unsafe, decrease, jnp.float32(samples.relative_step))


def mine(barrier: Barrier, samples: Samples, sizes: list[int]) -> tuple[Samples, list[jax.Array]]:
    """A few batches of each kind's hardest samples, scaled, after a short attack from half of them.

    The attack's peaks replace easy samples for good, so later attacks go on from where this one stopped.
    """
    mined = []
    found = scaled_residuals(on_unit_box(barrier), scaled(barrier, samples))
    for kind, residual, size in zip(KINDS, found, sizes, strict=True):
        hardest, easiest = _extremes(residual.max(axis=1), _BATCHES * size)
        targets = [target for target in samples.targets if target.kind == kind]
        for number, target in enumerate(targets):
            share = slice(2 * number, None, 2 * len(targets))
            samples, usable = _with_peaks(barrier, samples, target, hardest[share], easiest[share])
            hardest = hardest.at[share].set(jnp.where(usable, easiest[share], hardest[share]))
        mined.append(to_unit_box(barrier, getattr(samples, kind)[hardest]))
    return samples, mined


def _with_peaks(
    barrier: Barrier, samples: Samples, target: Requirement, sources: jax.Array, places: jax.Array
) -> tuple[Samples, jax.Array]:
    """Attack from the samples at `sources`, and store the usable peaks at `places`."""
    pool = getattr(samples, target.kind)
    starts = pool[sources, 0]
    if target.step is not None:
        starts = jnp.concatenate([starts, samples.disturbances[sources]], axis=1)
    found = attack(barrier, target, starts, _ATTACK_STEPS)
    peaks = target.states(found.points).astype(pool.dtype)
    usable = jnp.isfinite(found.residuals) & (abs(to_unit_box(barrier, peaks)) <= FAR).all(axis=(1, 2))
    usable &= samples.attacked
    places = jnp.where(usable, places, len(pool))
    changes: dict[str, Any] = {target.kind: pool.at[places].set(peaks, mode="drop")}
    if target.step is not None:
        changes["disturbances"] = samples.disturbances.at[places].set(
            found.points[:, target.size :], mode="drop"
        )
    return samples._replace(**changes), usable


def _extremes(scores: jax.Array, count: int) -> tuple[jax.Array, jax.Array]:
    """The places of the highest and lowest score in each of `count` groups: nearly a sort, far cheaper."""
    count = min(count, len(scores))
    size = len(scores) // count
    groups, first = scores[: count * size].reshape(count, size), size * jnp.arange(count)
    return first + groups.argmax(axis=1), first + groups.argmin(axis=1)

"""A network from Flax NNX or Equinox, or a plain `init` and `apply`, as a barrier's basis."""

import sys
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp

from jnbf.errors import InputError


@dataclass(frozen=True, eq=False)
class AdaptedBasis:
    """`init` and `apply` as Flax Linen has them. Like any static argument of `jit`, it can be hashed."""

    init: Callable[[jax.Array, jax.Array], Any]
    of_one_state: Callable[[Any, jax.Array], jax.Array]
    noise: Callable[[jax.Array, jax.Array], Any]
    """Like `init`, for shrink-and-perturb."""

    def apply(self, parameters: Any, states: jax.Array, /) -> jax.Array:
        features = partial(self.of_one_state, parameters)
        for _ in states.shape[1:]:
            features = jax.vmap(features)
        return features(states)


def as_basis(network: Any) -> Any:
    """The network with `init` and `apply`. Given None, a Linen module or its own result, it returns that."""
    if network is None or isinstance(network, AdaptedBasis) or hasattr(network, "init_with_output"):
        return network
    if hasattr(network, "init") and hasattr(network, "apply"):
        return AdaptedBasis(network.init, network.apply, network.init)
    # Whoever made such a module has imported its library.
    nnx, equinox = sys.modules.get("flax.nnx"), sys.modules.get("equinox")
    if nnx is not None and isinstance(network, nnx.Module):
        structure, weights, rest = nnx.split(network, nnx.Param, ...)
        return _of_module(weights, partial(_merged, nnx.merge, structure, rest))
    if equinox is not None and isinstance(network, equinox.Module):
        weights, rest = equinox.partition(network, equinox.is_inexact_array)
        return _of_module(weights, partial(equinox.combine, rest))
    raise InputError(
        "A basis must be a module of Flax Linen, Flax NNX or Equinox, or have `init(key, x)` and "
        f"`apply(parameters, x)`. This is a {type(network).__name__}."
    )


def _merged(merge: Callable[..., Any], structure: Any, rest: Any, weights: Any) -> Any:
    return merge(structure, weights, rest)


def _of_module(weights: Any, rebuild: Callable[[Any], Any]) -> AdaptedBasis:
    """Such a module cannot draw new weights. Its own are the start, and shuffled they are the noise."""
    weights = jax.tree.map(jnp.array, weights)
    return AdaptedBasis(partial(_own, weights), partial(_call, rebuild), partial(_shuffled, weights))


def _shuffled(weights: Any, key: jax.Array, _: jax.Array) -> Any:
    leaves, structure = jax.tree.flatten(weights)
    pairs = zip(jax.random.split(key, len(leaves)), leaves, strict=True)
    shuffled = [jax.random.permutation(key, leaf.ravel()).reshape(leaf.shape) for key, leaf in pairs]
    return jax.tree.unflatten(structure, shuffled)


def _own(weights: Any, *_: jax.Array) -> Any:
    return weights


def _call(rebuild: Callable[[Any], Any], weights: Any, state: jax.Array) -> jax.Array:
    return rebuild(jax.tree.map(jnp.asarray, weights))(state)

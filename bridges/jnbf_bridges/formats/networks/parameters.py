"""Other weights in the parameters of a PyTorch or a Flax model."""

from itertools import permutations
from typing import Any

import jax
import numpy as np

from jnbf.errors import InputError
from jnbf.problem.weights import Weights


def transfer_weights(parameters: Any, old: Weights, new: Weights) -> Any:
    """A model's parameters, with new weights in place of the old. Each layer is found by its old values.

    Args:
        parameters: A PyTorch `state_dict()`, or a pytree of arrays such as Flax's. It is not changed.
        old: `problem.weights`, of the problem whose controller is that model.
        new: Such as `result.problem.weights`.

    Returns:
        The same structure, with each array in its own layout and type.

    Raises:
        InputError: The two sets of weights differ in shape, or a layer is not among the parameters just once.
    """
    if jax.tree.map(np.shape, old) != jax.tree.map(np.shape, new):
        raise InputError("The old and the new weights must have the same structure and shapes.")
    entries, structure = jax.tree_util.tree_flatten_with_path(parameters)
    leaves = [leaf for _, leaf in entries]
    names = [jax.tree_util.keystr(path).replace("][", ".").split(".") for path, _ in entries]
    values = [np.asarray(leaf.detach().cpu().double() if _is_torch(leaf) else leaf) for leaf in leaves]
    for number, (before, after) in enumerate(zip(old, new, strict=True), start=1):
        home: list[str] = []
        for role in sorted(before, reverse=True):
            found = [
                (k, array)
                for k, value in enumerate(values)
                for array in _laid_out(value, before[role], after[role])
            ]
            # Biases are often equal, so one is looked for beside its weight.
            shared = [_shared(names[k], home) for k, _ in found]
            found = [each for each, count in zip(found, shared, strict=True) if count == max(shared)]
            if len(found) != 1:
                cause = "fits the parameters in several ways" if found else "is not among the parameters"
                raise InputError(f"The old {role} of layer {number} {cause}.")
            ((k, array),) = found
            home, leaf = names[k], leaves[k]
            leaves[k] = leaf.new_tensor(array) if _is_torch(leaf) else array.astype(leaf.dtype)
    return jax.tree.unflatten(structure, leaves)


def _is_torch(leaf: Any) -> bool:
    return hasattr(leaf, "new_tensor")


def _shared(first: list[str], second: list[str]) -> int:
    """How many parts two names begin with in common."""
    return int(np.cumprod([a == b for a, b in zip(first, second, strict=False)]).sum())


def _laid_out(value: np.ndarray, old: Any, new: Any) -> list[np.ndarray]:
    """`new` in each order of axes in which `old` equals `value`, to float32's precision."""
    old, new = np.squeeze(old), np.squeeze(new)
    return [
        new.transpose(axes).reshape(value.shape).copy()
        for axes in permutations(range(old.ndim))
        if old.transpose(axes).shape == value.squeeze().shape
        and np.allclose(old.transpose(axes), value.squeeze(), rtol=2e-7, atol=0)
    ]

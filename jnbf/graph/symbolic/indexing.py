"""XLA's ways of moving entries, in NumPy, so that tracing compiles nothing. Parameters keep JAX's names."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jnbf.errors import InputError


def _broadcast_in_dim(
    array: np.ndarray, *, shape: Sequence[int], broadcast_dimensions: Sequence[int], **_: Any
) -> np.ndarray:
    sizes = dict(zip(broadcast_dimensions, array.shape, strict=True))
    ordered = array.transpose(np.argsort(broadcast_dimensions))
    return np.broadcast_to(ordered.reshape([sizes.get(axis, 1) for axis in range(len(shape))]), shape)


def _slice(array: np.ndarray, *, start_indices: Any, limit_indices: Any, strides: Any) -> np.ndarray:
    return array[tuple(map(slice, start_indices, limit_indices, strides or [1] * array.ndim))]


def pad(array: np.ndarray, fill: Any, *, padding_config: Sequence[tuple[int, int, int]]) -> np.ndarray:
    for axis, (before, after, between) in enumerate(padding_config):
        count = array.shape[axis]
        places = before + np.arange(count) * (between + 1)
        length = before + after + count + max(count - 1, 0) * between
        inside = (places >= 0) & (places < length)
        padded = np.full((*array.shape[:axis], length, *array.shape[axis + 1 :]), fill, array.dtype)
        np.moveaxis(padded, axis, 0)[places[inside]] = np.moveaxis(array, axis, 0)[inside]
        array = padded
    return array


MOVES: dict[str, Callable[..., Any]] = {
    "broadcast_in_dim": _broadcast_in_dim,
    "concatenate": lambda *arrays, dimension: np.concatenate(arrays, dimension),
    "pad": pad,
    "reshape": lambda array, *, new_sizes, dimensions, **_: array.transpose(
        dimensions or range(array.ndim)
    ).reshape(new_sizes),
    "rev": lambda array, *, dimensions: np.flip(array, tuple(dimensions)),
    "slice": _slice,
    "split": lambda array, *, sizes, axis: np.split(array, np.cumsum(sizes)[:-1], axis),
    "squeeze": lambda array, *, dimensions: array.squeeze(tuple(dimensions)),
    "stack": lambda *arrays, axis: np.stack(arrays, axis),
    "tile": lambda array, *, reps: np.tile(array, reps),
    "transpose": lambda array, *, permutation: array.transpose(permutation),
    "unstack": lambda array, *, axis: list(np.moveaxis(array, axis, 0)),
}
"""Primitives all of whose operands are data."""


def window(shape: Sequence[int], starts: Sequence[np.ndarray], sizes: Sequence[int]) -> tuple[slice, ...]:
    """The slices of a dynamic slice, moved to lie inside the array."""
    clamped = [min(max(int(s), 0), n - size) for s, n, size in zip(starts, shape, sizes, strict=True)]
    return tuple(slice(start, start + size) for start, size in zip(clamped, sizes, strict=True))


def gather_positions(
    shape: Sequence[int], indices: np.ndarray, numbers: Sequence[Any], sizes: Sequence[int], clamp: bool
) -> np.ndarray:
    """The flat positions that a gather reads or a scatter writes; -1 in a window that is out of range."""
    window_axes, collapsed, indexed, operand_batch, indices_batch = numbers
    sliced = [axis for axis in range(len(shape)) if axis not in (*collapsed, *operand_batch)]
    batch_rank = indices.ndim - 1
    extents = (*indices.shape[:-1], *(sizes[axis] for axis in sliced))
    grid = np.indices(extents, sparse=True)
    offsets = {axis: grid[batch_rank + k] for k, axis in enumerate(sliced)}
    offsets |= {axis: grid[other] for axis, other in zip(operand_batch, indices_batch, strict=True)}

    positions, inside = np.zeros(extents, np.int64), np.ones(extents, bool)
    for axis, length in enumerate(shape):
        coordinate = offsets.get(axis, 0)
        if axis in indexed:
            start = indices[..., list(indexed).index(axis)].astype(np.int64)
            start = start.reshape(start.shape + (1,) * len(sliced))
            clamped = np.clip(start, 0, length - sizes[axis])
            inside &= clamp or start == clamped
            coordinate = coordinate + clamped
        positions = positions * length + coordinate
    return np.moveaxis(np.where(inside, positions, -1), range(batch_rank, len(extents)), window_axes)


def scatter_positions(
    shape: Sequence[int], indices: np.ndarray, numbers: Sequence[Any], updates: Sequence[int], clamp: bool
) -> np.ndarray:
    """Where each update goes in the flattened operand, or -1."""
    window_axes, inserted, _, operand_batch, _ = numbers
    extents = iter(updates[axis] for axis in window_axes)
    sizes = [1 if axis in (*inserted, *operand_batch) else next(extents) for axis in range(len(shape))]
    return gather_positions(shape, indices, numbers, sizes, clamp)


def overwrite(array: np.ndarray, updates: np.ndarray, *, targets: np.ndarray) -> np.ndarray:
    """`array` with `updates` at the flat positions `targets`, except those that are -1."""
    places, values = targets[targets >= 0], updates[targets >= 0]
    result = array.flatten()
    result[places] = values
    if (result[places] != values).any():
        raise InputError("An indexed update sets one entry twice, and JAX does not define which value stays.")
    return result.reshape(array.shape)

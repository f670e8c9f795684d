"""Branch and bound on JAX's default device, which holds the graph and the open boxes throughout.

A step sends nothing and fetches two integers. Only a box that needs the host goes there: one with a tie,
with a likely counterexample, or on which the function may be undefined.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jnbf.compilation import compiled
from jnbf.sets import Box
from jnbf.verify.boxes import BREADTH_LIMIT, Boxes, halve
from jnbf.verify.examination import Claim, Examination, examine

_MEMORY_SHARE = 1 / 8
_LARGEST_BATCH = 2**16
_FIRST_CAPACITY = 64
"""In batches."""


def batch_size_on(device: Any, box_cost: int) -> int:
    """How many boxes to bound at once: a CPU's cache holds few, and an accelerator wants all it can hold.

    A `device` of None is the host.
    """
    memory = (
        None
        if device is None or device.platform == "cpu"
        else (device.memory_stats() or {}).get("bytes_limit")
    )
    if memory is None:
        return 2 ** int(np.clip(np.log2(1e8 / box_cost), 2, 7))
    # A box takes fewer bytes than nanoseconds.
    return 2 ** int(np.log2(np.clip(_MEMORY_SHARE * memory / box_cost, 4, _LARGEST_BATCH)))


class _Ring(NamedTuple):
    """A queue of `length` boxes, from `start` on and round the end."""

    boxes: Boxes
    start: jax.Array
    length: jax.Array


class DeviceFrontier:
    """The open boxes of one claim. Use it in float64."""

    def __init__(self, claim: Claim, root: Boxes, batch: int) -> None:
        self._batch, self._length = batch, 0
        empty = _Ring(root.take(np.zeros(_FIRST_CAPACITY * batch, int)), np.int64(0), np.int64(0))  # type: ignore[arg-type]
        self._claim, self._ring = jax.device_put((jax.tree.map(np.array, claim), empty))

    def __len__(self) -> int:
        return self._length

    def push(self, boxes: Boxes) -> None:
        """Send boxes to the device, in pieces of one size, so that nothing is compiled anew."""
        count, piece = len(boxes.lower), 2 * self._batch
        for start in range(0, count, piece):
            places = start + np.arange(piece)
            self._put(*jax.device_put((boxes.take(places % count), places < count)))
            self._length += min(piece, count - start)

    def step(self) -> tuple[int, Examination | None]:
        """Bound one batch and put back the open halves. Gives its size, and the boxes left to the host."""
        examined = min(self._length, self._batch)
        self._ring, boxes, is_real = _pop(self._ring, self._batch)
        halves, are_open, examination, count = compiled(_branch)(self._claim, boxes, is_real)
        self._put(halves, are_open)
        self._length, for_host = map(int, jax.device_get((self._ring.length, count)))
        if not for_host:
            return examined, None
        examination = jax.device_get(examination)
        return examined, jax.tree.map(lambda leaf: leaf[examination.is_open], examination)

    def share(self) -> float:
        """The open boxes' share of the domain."""
        return float(jax.device_get(_share(self._ring, self._claim.domain)))

    def fetch(self) -> Boxes:
        """A copy of the open boxes."""
        boxes, start, length = jax.device_get(self._ring)
        return boxes.take((start + np.arange(length)) % len(boxes.lower))

    def _put(self, boxes: Boxes, are_wanted: jax.Array) -> None:
        if self._length + len(are_wanted) > len(self._ring.boxes.lower):
            self._ring = _enlarged(self._ring)
        self._ring = _append(self._ring, boxes, are_wanted)


def _branch(
    claim: Claim, boxes: Boxes, is_real: jax.Array
) -> tuple[Boxes, jax.Array, Examination, jax.Array]:
    found = examine(jnp, claim, boxes)
    is_open = found.is_open & is_real
    is_plain = (
        found.is_defined & ~found.is_tie & ~found.is_violated.any(axis=1) & (found.scores > 0).any(axis=1)
    )
    for_host = is_open & ~is_plain
    halves = halve(found.boxes, found.scores.argmax(axis=1), jnp)
    return halves, jnp.repeat(is_open & is_plain, 2), found._replace(is_open=for_host), for_host.sum()


@partial(jax.jit, static_argnums=1, donate_argnums=0)
def _pop(ring: _Ring, batch: int) -> tuple[_Ring, Boxes, jax.Array]:
    """The oldest boxes, or the newest if there are very many; repeated to fill the batch."""
    count, is_deep, places = jnp.minimum(ring.length, batch), ring.length > BREADTH_LIMIT, jnp.arange(batch)
    first = jnp.where(is_deep, ring.start + ring.length - count, ring.start)
    boxes = ring.boxes.take((first + places % count) % len(ring.boxes.lower))
    start = jnp.where(is_deep, ring.start, ring.start + count)
    return _Ring(ring.boxes, start, ring.length - count), boxes, places < count


@partial(jax.jit, donate_argnums=0)
def _append(ring: _Ring, boxes: Boxes, are_wanted: jax.Array) -> _Ring:
    capacity = len(ring.boxes.lower)
    places = jnp.where(are_wanted, (ring.start + ring.length + are_wanted.cumsum() - 1) % capacity, capacity)
    stored = jax.tree.map(lambda old, new: old.at[places].set(new, mode="drop"), ring.boxes, boxes)
    return _Ring(stored, ring.start, ring.length + are_wanted.sum())


@jax.jit
def _enlarged(ring: _Ring) -> _Ring:
    """Copies side by side hold the same queue, wherever it starts."""
    return ring._replace(boxes=jax.tree.map(lambda leaf: jnp.concatenate([leaf] * 4), ring.boxes))


@jax.jit
def _share(ring: _Ring, domain: Box) -> jax.Array:
    capacity = len(ring.boxes.lower)
    is_open = (jnp.arange(capacity) - ring.start) % capacity < ring.length
    return jnp.where(is_open, ring.boxes.volumes(domain, jnp), 0).sum()

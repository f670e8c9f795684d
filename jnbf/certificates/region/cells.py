"""A box that is halved again and again. The cells that are kept, faces included, make a set."""

from dataclasses import dataclass
from functools import cached_property

import jax
import jax.numpy as jnp
import numpy as np

from jnbf.errors import InputError
from jnbf.graph.operations import Numbers, Pair
from jnbf.precision import full_precision
from jnbf.sets import Box

MOST_DEPTH = 256
_QUERIES = 2048


@dataclass(frozen=True, eq=False)
class Cells:
    """Node 0 is `box`. Cut k halves node `parents[k]` across `axes[k]`, into nodes 2k + 1 and 2k + 2.

    A cell is a node that is not cut. `kept` has an entry for every node.

    Raises:
        InputError: The arrays do not describe such a tree.
    """

    box: Box
    parents: np.ndarray
    axes: np.ndarray
    kept: np.ndarray

    def __post_init__(self) -> None:
        parents, axes, kept, count = self.parents, self.axes, self.kept, self.parents.size
        if not (
            self.box.lower.ndim == 1
            and self.box.is_bounded
            and parents.shape == axes.shape == (count,)
            and parents.dtype.kind == axes.dtype.kind == "i"
            and (kept.shape, kept.dtype) == ((2 * count + 1,), bool)
            and ((parents >= 0) & (parents <= 2 * np.arange(count))).all()
            and ((axes >= 0) & (axes < self.box.size)).all()
            and np.bincount(parents).max(initial=0) <= 1
            and not kept[parents].any()
        ):
            raise InputError("The region's arrays do not describe the cells of a box.")

    def keeping(self, kept: np.ndarray) -> "Cells":
        """The same tree with other cells kept. Its geometry is not worked out again."""
        other = Cells(self.box, self.parents, self.axes, kept.copy())
        vars(other).update({name: getattr(self, name) for name in ("cut_of", "_levels", "ends", "volumes")})
        return other

    def halved(self, nodes: np.ndarray, axes: np.ndarray) -> "Cells":
        """With more cuts. Every node keeps its number."""
        kept = np.pad(self.kept, (0, 2 * len(nodes)))
        return Cells(self.box, np.append(self.parents, nodes), np.append(self.axes, axes), kept)

    @cached_property
    def is_open(self) -> np.ndarray:
        """For each node, whether it is a cell that is not kept."""
        return (self.cut_of < 0) & ~self.kept

    @cached_property
    def cut_of(self) -> np.ndarray:
        """For each node, the number of its cut, or -1 for a cell."""
        cuts = np.full(len(self.kept), -1)
        cuts[self.parents] = np.arange(len(self.parents))
        return cuts

    @cached_property
    def _levels(self) -> list[np.ndarray]:
        """The cuts, by depth."""
        levels, cuts = list[np.ndarray](), self.cut_of[:1]
        while len(cuts := cuts[cuts >= 0]):
            if len(levels) == MOST_DEPTH:
                raise InputError(f"A cell of the region is halved more than {MOST_DEPTH} times.")
            levels.append(cuts)
            cuts = self.cut_of[np.append(2 * cuts + 1, 2 * cuts + 2)]
        return levels

    @cached_property
    def ends(self) -> Pair:
        """The lower and the upper corner of each node. Two halves share one stored number as their face."""
        lower, upper = (np.tile(end, (len(self.kept), 1)) for end in self.box)
        for cuts in self._levels:
            parents, axes = self.parents[cuts], self.axes[cuts]
            for half in (2 * cuts + 1, 2 * cuts + 2):
                lower[half], upper[half] = lower[parents], upper[parents]
            low, high = lower[parents, axes], upper[parents, axes]
            upper[2 * cuts + 1, axes] = lower[2 * cuts + 2, axes] = np.clip(low / 2 + high / 2, low, high)
        return lower, upper

    @cached_property
    def _places(self) -> np.ndarray:
        """Where each cut is."""
        return self.ends[0][2 * np.arange(len(self.axes)) + 2, self.axes]

    @cached_property
    def volumes(self) -> np.ndarray:
        """Of each node, as a share of the box. Flat sides do not count."""
        (lower, upper), sides = self.ends, self.box.radius > 0
        return ((upper / 2 - lower / 2)[:, sides] / self.box.radius[sides]).prod(axis=1)

    def throughout(self, flags: np.ndarray) -> np.ndarray:
        """For each node, whether all its cells have a flag."""
        flags = flags.copy()
        for cuts in reversed(self._levels):
            flags[self.parents[cuts]] = flags[2 * cuts + 1] & flags[2 * cuts + 2]
        return flags

    @cached_property
    def full(self) -> np.ndarray:
        return self.throughout(self.kept)

    @cached_property
    def _empty(self) -> np.ndarray:
        return self.throughout(~self.kept)

    def holds(self, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
        """Whether each box lies in the kept cells. It only compares, so nothing is rounded."""
        parts = [slice(start, start + _QUERIES) for start in range(0, len(lower) + 1, _QUERIES)]
        return np.concatenate([self.cover(lower[part], upper[part], self._empty)[0] for part in parts])

    def cover(self, lower: np.ndarray, upper: np.ndarray, barred: np.ndarray) -> tuple[np.ndarray, ...]:
        """Whether each box avoids the `barred` nodes, and pairs of a box and a cell that it still needs."""
        avoids = ((lower >= self.box.lower) & (upper <= self.box.upper)).all(axis=-1)
        boxes = np.flatnonzero(avoids)
        nodes, needs = np.zeros_like(boxes), [np.zeros((2, 0), int)]
        while len(boxes):
            avoids[boxes[barred[nodes]]] = False
            is_open, cuts = avoids[boxes] & ~self.full[nodes], self.cut_of[nodes]
            if (is_needed := is_open & (cuts < 0)).any():
                needs.append(np.stack([boxes[is_needed], nodes[is_needed]]))
            boxes, cuts = boxes[is_open & ~is_needed], cuts[is_open & ~is_needed]
            axes, places = self.axes[cuts], self._places[cuts]
            below = lower[boxes, axes] < places
            above = ~below | (upper[boxes, axes] > places)
            boxes = np.append(boxes[below], boxes[above])
            nodes = np.append(2 * cuts[below] + 1, 2 * cuts[above] + 2)
        return avoids, *np.hstack(needs)

    def locate(self, points: np.ndarray) -> np.ndarray:
        """The cell of each row, which must be in the box."""
        nodes, rows = np.zeros(len(points), int), np.arange(len(points))
        while len(rows := rows[self.cut_of[nodes[rows]] >= 0]):
            cuts = self.cut_of[nodes[rows]]
            nodes[rows] = 2 * cuts + 1 + (points[rows, self.axes[cuts]] >= self._places[cuts])
        return nodes

    @full_precision()
    def holds_traced(self, points: jax.Array) -> jax.Array:
        """Whether each point is in a kept cell, exactly, in float32 or float64."""
        kind = points.dtype
        lower, places = rounded_up(self.box.lower, kind), rounded_up(np.append(self._places, 0), kind)
        upper = -rounded_up(-self.box.upper, kind)
        # XLA compares a subnormal number as 0, which may be across a face.
        bits = jax.lax.bitcast_convert_type(points, np.dtype(f"uint{8 * kind.itemsize}"))
        is_subnormal = (abs(points) < np.finfo(kind).tiny) & (bits << 1 != 0)
        cut_of, axes = (jnp.asarray(each.astype(np.int32)) for each in (self.cut_of, np.append(self.axes, 0)))

        def descend(_: Numbers, nodes: jax.Array) -> jax.Array:
            cuts = cut_of[nodes]
            along = jnp.take_along_axis(points, axes[cuts][..., None], axis=-1)[..., 0]
            return jnp.where(cuts < 0, nodes, 2 * cuts + 1 + (along >= jnp.asarray(places)[cuts]))

        nodes = jax.lax.fori_loop(0, len(self._levels), descend, jnp.zeros(points.shape[:-1], np.int32))
        is_within = (points >= lower) & (points <= upper) & ~is_subnormal
        return jnp.asarray(self.kept)[nodes] & is_within.all(axis=-1)


def rounded_up(values: np.ndarray, kind: np.dtype) -> np.ndarray:
    """The least numbers of a type that are no less than `values`, and are not subnormal."""
    tiny = np.finfo(kind).tiny
    with np.errstate(all="ignore"):
        near = values.astype(kind)
        near = np.where(near < values, np.nextafter(near, kind.type(np.inf)), near)
    return np.where(abs(near) < tiny, tiny * (near > 0), near).astype(kind)

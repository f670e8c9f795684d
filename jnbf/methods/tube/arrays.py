"""A tube's sets as plain arrays, and back. What is read may come from anywhere."""

from collections.abc import Mapping

import numpy as np

from jnbf.certificates.tube.covers import FINEST_PRECISION, Cover, Pieces
from jnbf.errors import InputError
from jnbf.problem import Problem
from jnbf.reachability.frames import Frame
from jnbf.sets import Box

Arrays = Mapping[str, np.ndarray]


def cover_arrays(kind: str, covers: tuple[Cover, ...]) -> dict[str, np.ndarray]:
    arrays: dict[str, np.ndarray] = {}
    for index, cover in enumerate(covers):
        own = {
            "box": np.stack(tuple(cover.box))[None],
            "pieces": np.stack([cover.pieces.lower, cover.pieces.upper], axis=1),
            "precision": cover.pieces.precision,
        }
        own |= {} if cover.frame is None else {"center": cover.frame.center, "axes": cover.frame.axes}
        own |= {} if cover.holes is None else {"holes": np.stack(cover.holes[:2], axis=1)}
        arrays |= {f"{kind}_{index}_{name}": array for name, array in own.items()}
    return arrays


def covers_from_arrays(kind: str, arrays: Arrays, problem: Problem) -> tuple[Cover, ...]:
    size, sides, covers = problem.size, problem.size + problem.parameters.size, list[Cover]()
    while f"{(name := f'{kind}_{len(covers)}')}_box" in arrays:
        box, pieces, frame = (
            boxes_in(arrays, f"{name}_box", sides, 1),
            boxes_in(arrays, f"{name}_pieces", sides),
            None,
        )
        precision = counts_in(arrays, f"{name}_precision", (len(pieces.lower),), FINEST_PRECISION)
        holes = _pieces(boxes_in(arrays, f"{name}_holes", sides), 0) if f"{name}_holes" in arrays else None
        if f"{name}_axes" in arrays:
            frame = Frame(
                numbers_in(arrays, f"{name}_center", (size,)),
                numbers_in(arrays, f"{name}_axes", (sides, size)),
            )
        covers.append(
            Cover(Box(box.lower[0], box.upper[0]), _pieces(pieces, len(covers), precision), frame, holes)
        )
    return tuple(covers)


def _pieces(boxes: Box, cover: int, precision: np.ndarray | int = 0) -> Pieces:
    return Pieces.of(boxes.lower, boxes.upper, cover, precision)


def numbers_in(arrays: Arrays, name: str, shape: tuple[int | None, ...]) -> np.ndarray:
    if name not in arrays:
        raise InputError(f"The tube has no array `{name}`.")
    array = np.asarray(arrays[name])
    if array.ndim != len(shape) or any(
        want not in (None, has) for want, has in zip(shape, array.shape, strict=True)
    ):
        wanted = ", ".join("any" if each is None else str(each) for each in shape)
        raise InputError(f"The tube's `{name}` has shape {array.shape}, but this problem needs ({wanted}).")
    if array.dtype.kind not in "fiu" or not np.isfinite(array := array.astype(np.float64)).all():
        raise InputError(f"The tube's `{name}` must hold finite numbers.")
    return array


def counts_in(arrays: Arrays, name: str, shape: tuple[int, ...], most: int) -> np.ndarray:
    array = numbers_in(arrays, name, shape)
    if not ((array >= 0) & (array <= most) & (array % 1 == 0)).all():
        raise InputError(f"The tube's `{name}` must hold whole numbers from 0 to {most:,}.")
    return array.astype(np.int32)


def boxes_in(arrays: Arrays, name: str, size: int, count: int | None = None) -> Box:
    lower, upper = numbers_in(arrays, name, (count, 2, size)).swapaxes(0, 1)
    if (lower > upper).any():
        raise InputError(f"The tube's `{name}` has a range that is reversed.")
    return Box(lower, upper)

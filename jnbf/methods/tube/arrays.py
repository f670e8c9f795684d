"""A tube's sets as plain arrays, and back. What is read may come from anywhere."""

from collections.abc import Mapping

import numpy as np

from jnbf.certificates.tube.covers import FINEST_PRECISION, Cover, Pieces
from jnbf.certificates.tube.traps import Candidates
from jnbf.errors import InputError
from jnbf.problem import Problem
from jnbf.reachability.batches import join, take
from jnbf.reachability.frames import Frame
from jnbf.reachability.local_models import MOST_SUBSTEPS, Modelling, Vicinity
from jnbf.reachability.zonotope import Zonotope
from jnbf.sets import Box

Arrays = Mapping[str, np.ndarray]
Traps = tuple[Candidates, ...]

MOST_ORDER = 256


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


def model_arrays(modelling: Modelling | None, traps: Traps) -> dict[str, np.ndarray]:
    if modelling is None:
        return {}
    arrays = {"importance": modelling.importance, "substeps": np.array(modelling.substeps)}
    if (near := modelling.vicinity) is not None:
        arrays["vicinity_box"] = np.stack(tuple(near.box))[None]
        arrays |= {
            "vicinity_precision": np.array(near.precision),
            "vicinity_at_rim": np.array(int(near.at_rim)),
        }
    if not traps:
        return arrays
    (center, generators, _, lower, upper), precision, at_rim, *late = join(traps)
    return arrays | {
        "trap_centers": center,
        "trap_generators": generators,
        "trap_boxes": np.stack([lower, upper], axis=1),
        "trap_late_boxes": np.stack(late, axis=1),
        "trap_precision": precision,
        "trap_at_rim": at_rim.astype(int),
    }


def models_from_arrays(arrays: Arrays, problem: Problem) -> tuple[Modelling | None, Traps]:
    if "importance" not in arrays:
        return None, ()
    importance = numbers_in(arrays, "importance", (problem.size,))
    if not (importance > 0).all() or not (substeps := int(counts_in(arrays, "substeps", (), MOST_SUBSTEPS))):
        raise InputError("The tube's `importance` and `substeps` must be positive.")
    modelling = Modelling(importance, substeps)
    if "trap_boxes" not in arrays:
        return modelling, ()
    vicinity = Vicinity(
        Box(*(end[0] for end in boxes_in(arrays, "vicinity_box", problem.size, 1))),
        int(counts_in(arrays, "vicinity_precision", (), FINEST_PRECISION)),
        bool(counts_in(arrays, "vicinity_at_rim", (), 1)),
    )
    boxes = boxes_in(arrays, "trap_boxes", problem.size + problem.parameters.size)
    count, sides = boxes.lower.shape
    center = numbers_in(arrays, "trap_centers", (count, sides))
    generators = numbers_in(arrays, "trap_generators", (count, None, sides))
    if not sides <= generators.shape[1] <= MOST_ORDER * sides:
        raise InputError(f"A trapping region needs {sides} to {MOST_ORDER * sides:,} generators.")
    regions = Zonotope(center, generators, 0 * center, *boxes)
    precision = counts_in(arrays, "trap_precision", (count,), FINEST_PRECISION)
    at_rim = counts_in(arrays, "trap_at_rim", (count,), 1) > 0
    traps = Candidates(regions, precision, at_rim, *boxes_in(arrays, "trap_late_boxes", problem.size, count))
    return modelling._replace(vicinity=vicinity), tuple(
        take(traps, slice(row, row + 1)) for row in range(count)
    )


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

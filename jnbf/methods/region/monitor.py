"""A few large boxes within the kept cells, which a control loop can test quickly."""

import numpy as np

from jnbf.certificates.region.cells import Cells
from jnbf.sets import Box

MOST_BOXES = 256
_SAMPLES, _SEEDS, _PASSES, _SWEEPS = 4096, 128, 3, 7


def samples_of(cells: Cells, rng: np.random.Generator, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Uniform points of the kept cells, and the cell of each."""
    kept = np.flatnonzero(cells.kept)
    volumes = cells.volumes[kept] + 1e-300
    nodes = rng.choice(kept, count, p=volumes / volumes.sum())
    lower, upper = (end[nodes] for end in cells.ends)
    return np.clip(rng.uniform(lower, upper), lower, upper), nodes


def inscribed_boxes(cells: Cells) -> Box:
    """Grow boxes from cells that are not covered yet, and keep those that cover the most."""
    rng = np.random.default_rng(0)
    points, nodes = samples_of(cells, rng, _SAMPLES)
    chosen: list[np.ndarray] = []
    for done in range(1, _PASSES + 1):
        if not len(points):
            break
        boxes = _grown(cells, np.unique(nodes[:_SEEDS]), rng)
        covers, is_left = _covers(boxes[:, 0], boxes[:, 1], points), np.ones(len(points), bool)
        while len(chosen) < MOST_BOXES * done // _PASSES and (gains := covers[:, is_left].sum(axis=1)).any():
            chosen.append(boxes[gains.argmax()])
            is_left &= ~covers[gains.argmax()]
        points, nodes = points[is_left], nodes[is_left]
    return Box(*np.stack(chosen, axis=1))


def covered_share(cells: Cells, boxes: Box) -> float:
    """The share of the kept cells' volume that is in some box, by sampling."""
    points, _ = samples_of(cells, np.random.default_rng(1), _SAMPLES)
    return float(_covers(boxes.lower, boxes.upper, points).any(axis=0).mean())


def _covers(lower: np.ndarray, upper: np.ndarray, points: np.ndarray) -> np.ndarray:
    return Box(lower[:, None], upper[:, None]).contains(points)


def _grown(cells: Cells, nodes: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """`[count, 2, n]`. Each face moves out in turn, by a stride that doubles if it may, and else shrinks."""
    boxes, rows = np.stack([end[nodes] for end in cells.ends], axis=1), np.arange(len(nodes))
    strides, size = (boxes[:, 1:] - boxes[:, :1]) * np.array([[-1], [1]]), cells.box.size
    for _ in range(_SWEEPS):
        for faces in rng.permuted(np.tile(np.arange(2 * size), (len(rows), 1)), axis=1).T:
            side, axis = np.divmod(faces, size)
            slabs, face = boxes.copy(), boxes[rows, side, axis]
            moved = np.clip(face + strides[rows, side, axis], cells.box.lower[axis], cells.box.upper[axis])
            slabs[rows, 1 - side, axis], slabs[rows, side, axis] = face, moved
            fits = cells.holds(slabs[:, 0], slabs[:, 1])
            boxes[rows, side, axis] = np.where(fits, moved, face)
            strides[rows, side, axis] *= np.where(fits, 2, 0.25)
    return boxes

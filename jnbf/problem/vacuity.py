"""Whether a `where` set holds any point. A proof about an empty set would say nothing."""

from typing import Literal

import numpy as np

from jnbf.graph import GraphBuilder
from jnbf.sets import Box, Region, project, sample_box
from jnbf.verify.condition import Condition
from jnbf.verify.native import NativeVerifier

_POINTS, _BOXES = 64, 20_000
_PROJECTION_STEPS = 4, 8, 16, 32, 64, 128, 256
"""Of each round. One point is enough, and most sets give one early."""
FARTHEST = 1e6
"""An unbounded set is searched this many times as far as the problem's own extent."""


def vacuity(region: Region, extent: Box) -> Literal["inhabited", "empty", "unknown"]:
    """`empty` is proved, and `inhabited` has a point."""
    graph = region.graph
    if graph is None:
        return "inhabited"
    rng = np.random.default_rng(0)
    reaches = (1.0,) if region.box.is_bounded else (1.0, 30.0, FARTHEST)
    boxes = [bounded_part(region.box, extent, reach) for reach in reaches]
    samples = [sample_box(box, rng, _POINTS) for box in boxes]
    for steps in _PROJECTION_STEPS:
        for box, points in zip(boxes, samples, strict=True):
            points[:] = project(graph, box, points, steps)
            if Region(box, graph).contains(points).any():
                return "inhabited"
    # A value of 1, guarded by the inequalities, is violated exactly on the set.
    builder, count = GraphBuilder(box.size), graph.output_size
    builder.linear({builder.apply(graph, 0): np.eye(count + 1, count, -1)}, np.eye(1, count + 1)[0])
    verdict = NativeVerifier(max_boxes=_BOXES)(Condition("empty", box, builder.build(), guards=count))
    if verdict.status == "unknown":
        return "unknown"
    return "empty" if verdict.status == "proved" else "inhabited"


def bounded_part(box: Box, extent: Box, reach: float = 1.0) -> Box:
    """The box, with each infinite end moved in to `reach` times the extent."""
    floor, ceiling = extent.center - reach * extent.unit, extent.center + reach * extent.unit
    return Box(
        np.where(np.isfinite(box.lower), box.lower, np.minimum(floor, box.upper)),
        np.where(np.isfinite(box.upper), box.upper, np.maximum(ceiling, box.lower)),
    )

"""A tube and its recurrent set: in a plane, and against time."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.colors import LinearSegmentedColormap, to_rgba

from jnbf import Box, Cells, Result, Tube
from jnbf.methods.tube import Picture, picture
from jnbf_bridges.plots import scene, sets, style

_EARLY_TO_LATE = LinearSegmentedColormap.from_list("tube", [style.CERTIFIED, style.TUBE, style.LATE_TUBE])
_MOST_VECTOR_SHAPES, _MOST_BARS = 400, 60
_RECURRENT_LOOK: dict[str, Any] = {
    "facecolor": to_rgba(style.RECURRENT, 0.2),
    "edgecolor": style.RECURRENT,
    "zorder": 2.5,
}
_MOST_OUTLINES = 8
"""A recurrent set of more polygons than this is drawn as one area, behind the rest."""
_pictures: WeakKeyDictionary[Result, Picture] = WeakKeyDictionary()


def picture_of(result: Result, planes: Sequence[tuple[int, int]] = ()) -> Picture | None:
    """Propagating the pieces is slow, so a figure asks for all its planes at once, and this is cached."""
    if not isinstance(tube := result.certificate, Tube) or result.status != "certified":
        return None
    if result not in _pictures or not set(planes) <= _pictures[result].recurrent.keys():
        lower, upper = tube.envelope
        rows = scene.changing_rows(tube.envelope) if tube.recurrent or tube.traps else len(lower)
        if result.last_step is not None:  # A flow is still in the workspace for part of the next period.
            rows = min(rows, result.last_step + 1 + (result.problem.is_flow and not result.problem.target))
        _pictures[result] = picture(
            result.problem, replace(tube, envelope=Box(lower[:rows], upper[:rows])), planes
        )
    return _pictures[result]


def draw_in_plane(ax: Axes, result: Result, view: Box, plane: list[int]) -> None:
    """The pieces' projections, darker as time goes on, with one outline round them all."""
    pair = (plane[0], plane[1])
    if isinstance(result.certificate, Cells) and result.envelope is not None:
        ends = np.stack(tuple(result.envelope), axis=1)[: result.certificate.last_step + 1]
        corners = np.stack([ends[:, [0, 1, 1, 0], pair[0]], ends[:, [0, 0, 1, 1], pair[1]]], axis=-1)
        ax.add_collection(PolyCollection(list(corners), color=style.TUBE, zorder=0.9))
        ax.fill([], [], facecolor=style.TUBE, label="envelope")
    if (shapes := picture_of(result, [pair])) is None:
        return
    times = shapes.polygon_times[pair]
    order = np.argsort(times, kind="stable")
    polygons = [shapes.polygons[pair][i] for i in order]
    colours = _EARLY_TO_LATE(0.2 + 0.8 * times[order] / times.max(initial=1))
    look: dict[str, Any] = {
        "zorder": 1.5,
        "joinstyle": "round",
        "rasterized": len(polygons) > _MOST_VECTOR_SHAPES,
    }
    ax.add_collection(PolyCollection(polygons, color=style.BARRIER, linewidths=2, **look))
    ax.add_collection(
        PolyCollection(polygons, facecolors=colours, edgecolors=colours, linewidths=0.4, **look)
    )
    ax.fill([], [], facecolor=style.TUBE, edgecolor=style.BARRIER, label="tube")
    if len(recurrent := shapes.recurrent[pair]) > _MOST_OUTLINES:
        tint = tuple(0.8 + 0.2 * np.array(to_rgba(style.RECURRENT)))
        ax.add_collection(PolyCollection(recurrent, color=tint, linewidths=0.4, zorder=0.9, rasterized=True))
        ax.fill([], [], facecolor=tint, label="recurrent set")
        return
    for polygon in recurrent:
        ax.fill(*polygon.T, label="recurrent set", **_RECURRENT_LOOK)
        sets.ring_if_tiny(
            ax, Box(polygon.min(axis=0), polygon.max(axis=0)), view.radius[plane], style.RECURRENT
        )


def draw_against_time(ax: Axes, result: Result, index: int, steps: float) -> None:
    """A band round one state. With no horizon, the envelope's last row goes on to the end of the axis."""
    if result.envelope is None:
        return
    problem, shapes = result.problem, picture_of(result)
    period, (lower, upper) = problem.period or 1, (end[:, index] for end in result.envelope)
    last = len(lower) - 1 if result.last_step is None else min(result.last_step, len(lower) - 1)
    is_endless = problem.steps is None and (shapes is None or shapes.recurrent_box is not None)
    is_endless &= result.last_step is None
    rows = np.minimum(np.arange(max(int(1.03 * steps) + 1, last) + 1 if is_endless else last + 1), last)
    times, lower, upper = np.arange(len(rows), dtype=float), lower[rows], upper[rows]
    if not problem.is_flow and len(rows) <= _MOST_BARS:  # A map has no state between its samples.
        ax.vlines(times * period, lower, upper, color=style.BARRIER, lw=0.8, zorder=1.6)
    if problem.is_flow and shapes is not None and (followed := shapes.times[-1, 1]):
        later, (bottom, top) = times >= followed, _smoothed(*(end[:, index] for end in shapes.boxes))
        times = np.concatenate([[0], shapes.times[:, 1], times[later]])
        lower, upper = np.append(bottom, lower[later]), np.append(top, upper[later])
    look: dict[str, Any] = {
        "facecolor": style.TUBE,
        "edgecolor": style.BARRIER,
        "linewidth": 0.8,
        "zorder": 1.5,
    }
    ax.fill_between(
        times * period, lower, upper, label="envelope" if result.method == "cells" else "tube", **look
    )
    if shapes is not None and (box := shapes.recurrent_box) is not None:
        corners = [shapes.times[-1, 1] * period, box.lower[index]], [2 * steps * period, box.upper[index]]
        ax.add_patch(sets.rectangle(*corners, label="recurrent set", **_RECURRENT_LOOK))


def _smoothed(lower: np.ndarray, upper: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Ranges at the ends of the time intervals, whose joining lines enclose each interval's range."""
    lower, upper = np.pad(lower, 1, "edge"), np.pad(upper, 1, "edge")
    return np.minimum(lower[:-1], lower[1:]), np.maximum(upper[:-1], upper[1:])

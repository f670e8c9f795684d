"""The initial set and the requirements: in a plane, along one state, and against time."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba
from matplotlib.patches import PathPatch, Rectangle
from matplotlib.path import Path

from jnbf import Box, Problem, Region
from jnbf.problem import Window
from jnbf_bridges.plots import scene, style

RESOLUTION = 240
LINE_RESOLUTION = 2000
_TINY = 0.025
"""A set that spans less than this share of the view gets a ring round it."""


class Shape(NamedTuple):
    """A set as it is drawn. If the state must stay inside it, its outside is shaded."""

    region: Region
    name: str
    colour: str
    window: Window | None = None
    """None where it only matters at one end of the time axis: the initial set and the goal."""
    shades_outside: bool = False

    @property
    def look(self) -> dict[str, Any]:
        alpha = style.SET_ALPHA * (0.6 if self.shades_outside else 1) * (0.5 if self.region.during else 1)
        return {
            "facecolor": to_rgba(self.colour, alpha),
            "edgecolor": self.colour,
            "linewidth": 1,
            "zorder": 2,
        }


def shapes(problem: Problem) -> Iterator[Shape]:
    for region in problem.initial:
        yield Shape(region, "initial set", style.INITIAL)
    for region in problem.target:
        yield Shape(region, "target", style.TARGET, Window(0, problem.steps or np.inf))
    for clause in problem.clauses:
        when = "" if clause.region.during is None else f", {_span_in_words(problem, clause.window)}"
        if clause.kind == "goal":
            yield Shape(clause.region, "goal", style.GOAL)
        elif clause.kind == "unsafe":
            yield Shape(clause.region, f"unsafe set{when}", style.UNSAFE, clause.window)
        else:
            name = "outside the workspace" if clause.kind == "stay" else f"outside the safe set{when}"
            yield Shape(clause.region, name, style.UNSAFE, clause.window, shades_outside=True)


def _span_in_words(problem: Problem, window: Window) -> str:
    opens, closes = (f"{end * (problem.period or 1):g}" for end in window)
    if window.opens == window.closes:
        return f"at step {opens}" if problem.period is None else f"at {opens} s"
    span = f"from {opens}" if np.isinf(window.closes) else f"{opens} to {closes}"
    return f"steps {span}" if problem.period is None else f"{span} s"


def draw_in_plane(
    ax: Axes, problem: Problem, view: Box, plane: list[int], point: np.ndarray, is_slice: bool
) -> None:
    """The sets in the slice through `point`, or else projected. Projections are shaded only if exact."""
    frame = Box(view.lower - view.unit, view.upper + view.unit)
    for shape in shapes(problem):
        region, where = shape.region, shape.region.graph
        box = _cut(region.box, frame)
        points = scene.grid(point, plane, _cut(box, view), 2 if where is None else RESOLUTION)
        is_shown = is_slice or not np.delete(scene.read_states(region), plane).any()
        bounded = scene.bounded_axes(region.box, view if shape.shades_outside else problem.workspace)
        if shape.shades_outside:
            if bounded[plane].any():
                _shade_outside(ax, frame, box, plane, label=shape.name, **shape.look)
            if where is not None and is_shown:
                _shade_below_zero(ax, points[..., plane], -where.evaluate(points).max(axis=-1), shape)
            continue
        is_far = np.any(((region.box.upper < view.lower) | (region.box.lower > view.upper))[plane])
        if is_far or not (bounded | scene.read_states(region))[plane].any():
            continue
        if is_slice:
            is_shown = bool(region.contains(points).any())
        elif shape.window is not None:
            is_shown &= not np.delete(bounded, plane).any()
        ring_if_tiny(ax, Box(box.lower[plane], box.upper[plane]), view.radius[plane], shape.colour)
        if not is_shown:
            aside = "off the slice" if is_slice else "projected"
            name = f"{shape.name} ({aside})" if where is None else f"box round the {shape.name}"
            if bounded[plane].any():
                outline(ax, box, view, plane, name, color=shape.colour, ls="--")
        elif where is None:
            ax.add_patch(rectangle(box.lower[plane], box.upper[plane], label=shape.name, **shape.look))
        else:
            _shade_below_zero(ax, points[..., plane], where.evaluate(points).max(axis=-1), shape)
    if not problem.stay:
        outline(ax, _cut(problem.workspace, frame), view, plane, "workspace", color=style.FIELD)


def draw_along_state(ax: Axes, problem: Problem, view: Box) -> None:
    """The sets of a problem with one state, along the horizontal axis."""
    for shape in shapes(problem):
        for start, end in _stretches(shape, view, 0):
            ax.axvspan(start, end, label=shape.name, **shape.look)


def draw_against_time(ax: Axes, problem: Problem, view: Box, index: int, steps: float) -> None:
    """Shade the values of one state that are forbidden whatever the others are, and mark both ends."""
    period = problem.period or 1
    for shape in shapes(problem):
        bounded = scene.bounded_axes(shape.region.box, view if shape.shades_outside else problem.workspace)
        if problem.size > 1 and not bounded[index]:
            continue
        is_whole = shape.shades_outside or (
            bounded.sum() <= 1 and (problem.size == 1 or shape.region.where is None)
        )
        for low, high in _stretches(shape, view, index):
            if shape.window is None:
                time = 0 if shape.colour == style.INITIAL else (problem.steps or 0) * period
                if time <= steps * period:
                    draw_bar(ax, time, low, high, shape)
                continue
            opens, closes = span(shape.window, steps, period)
            if is_whole:
                draw_window(ax, opens, closes, low, high, shape)
            else:
                look = {
                    "facecolor": to_rgba(shape.colour, 0.07),
                    "edgecolor": shape.colour,
                    "ls": "--",
                    "label": f"{shape.name} (projected)",
                }
                ax.add_patch(rectangle([opens, low], [closes, high], **look))


def span(window: Window, steps: float, period: float) -> tuple[float, float]:
    """A window on the time axis. One with no end of its own runs off the axis."""
    closes = window.closes if window.closes < steps or window.opens == window.closes else 2 * steps
    return (window.opens or -steps * bool(closes)) * period, closes * period


def draw_window(ax: Axes, opens: float, closes: float, low: float, high: float, shape: Shape) -> None:
    if opens == closes:
        draw_bar(ax, opens, low, high, shape)
    else:
        ax.add_patch(rectangle([opens, low], [closes, high], label=shape.name, **shape.look))


def draw_bar(ax: Axes, time: float, low: float, high: float, shape: Shape) -> None:
    ax.plot([time, time], [low, high], color=shape.colour, lw=4, solid_capstyle="butt", marker="_", zorder=3)
    ax.fill([], [], label=shape.name, **shape.look)


def _stretches(shape: Shape, view: Box, index: int) -> list[tuple[float, float]]:
    """The ranges of one state that are shaded. Inequalities count only if it is the only state."""
    first, last = (view.lower - view.unit)[index], (view.upper + view.unit)[index]
    low, high = (float(np.clip(end[index], first, last)) for end in shape.region.box)
    inside = [(low, high)]
    if view.size == 1 and shape.region.where is not None:
        points = np.linspace(low, high, LINE_RESOLUTION)
        inside = intervals(points, shape.region.contains(points[:, None]))
    if not shape.shades_outside:
        return inside
    ends = [first, *(end for stretch in inside for end in stretch), last]
    return [(start, end) for start, end in zip(ends[::2], ends[1::2], strict=True) if start < end]


def intervals(x: np.ndarray, inside: np.ndarray) -> list[tuple[float, float]]:
    """The first and last x of each stretch that is inside."""
    edges = np.flatnonzero(np.diff(inside, prepend=False, append=False))
    return list(zip(x[edges[::2]], x[edges[1::2] - 1], strict=True))


def ring_if_tiny(ax: Axes, box: Box, view_radius: np.ndarray, colour: str) -> None:
    if np.all(box.radius < _TINY * view_radius):
        ax.plot(*box.center, "o", color=colour, fillstyle="none", ms=10, zorder=4.2)


def outline(ax: Axes, box: Box, view: Box, plane: list[int], name: str, **look: Any) -> None:
    """A box's edges, if any is in view."""
    if scene.bounded_axes(box, view)[plane].any():
        ax.add_patch(rectangle(box.lower[plane], box.upper[plane], fill=False, label=name, **look))


def rectangle(lower: Any, upper: Any, **look: Any) -> Rectangle:
    look.setdefault("zorder", 2)
    return Rectangle((lower[0], lower[1]), upper[0] - lower[0], upper[1] - lower[1], **look)


def _cut(box: Box, frame: Box) -> Box:
    return Box(np.clip(box.lower, *frame), np.clip(box.upper, *frame))


def _shade_outside(ax: Axes, frame: Box, hole: Box, plane: list[int], **look: Any) -> None:
    rings = []
    for box, turn in ((frame, 1), (hole, -1)):
        (left, bottom), (right, top) = box.lower[plane], box.upper[plane]
        corners = [(left, bottom), (right, bottom), (right, top), (left, top), (left, bottom)]
        rings.append(Path(corners[::turn], closed=True))
    ax.add_patch(PathPatch(Path.make_compound_path(*rings), **look))


def _shade_below_zero(ax: Axes, points: np.ndarray, values: np.ndarray, shape: Shape) -> None:
    if np.any(values <= 0):
        x, y = np.moveaxis(points, -1, 0)
        ax.contourf(x, y, values, levels=[-np.inf, 0], colors=[shape.look["facecolor"]], zorder=2)
        draw_zero_level(ax, x, y, values, "", color=shape.colour, linewidth=1, linestyle="-")
        ax.fill([], [], label=shape.name, **shape.look)


def draw_zero_level(
    ax: Axes,
    x: np.ndarray,
    y: np.ndarray,
    values: np.ndarray,
    name: str,
    *,
    linestyle: str,
    color: str = style.BARRIER,
    linewidth: float = 1.5,
) -> None:
    if np.any(values <= 0) and np.any(values > 0):
        ax.contour(x, y, values, levels=[0], colors=color, linestyles=linestyle, linewidths=linewidth)
        if name:
            ax.plot([], [], color=color, linestyle=linestyle, linewidth=linewidth, label=name)

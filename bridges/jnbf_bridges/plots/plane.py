"""A result in the plane of two states."""

import textwrap
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba
from matplotlib.patches import Rectangle

from jnbf import InputError, Problem, Region, Result
from jnbf_bridges.plots import scene, style
from jnbf_bridges.plots.lines import plot_line

RESOLUTION = 240
ARROWS = 19
MOST_OPEN_BOXES = 200

Plane = list[int]


def plot_result(
    result: Result,
    ax: Axes | None = None,
    *,
    states: tuple[scene.State, scene.State] = (0, 1),
    through: scene.Point | None = None,
    legend: bool = True,
) -> Axes:
    """Draw the sets, the barrier's zero level, the vector field and trajectories over two states.

    The region where every output of B is at most 0 is shaded only if the result is certified. Above two
    states this is the slice through the point `through`, a vector or some values by name; trajectories,
    and sets that the slice misses, are projected on it. With one state, it is B against that state.
    """
    ax, problem = style.axes_or_new(ax), result.problem
    if problem.size == 1:
        plot_line(result, ax)
    else:
        plane = [scene.state_index(problem, state) for state in states]
        if len(plane) != 2 or plane[0] == plane[1]:
            raise InputError("A plane needs two different states.")
        _draw_plane(ax, result, plane, scene.slice_point(result, through))
    if legend:
        style.add_legend([ax], ax)
    return ax


def _draw_plane(ax: Axes, result: Result, plane: Plane, point: np.ndarray) -> None:
    problem = result.problem
    for regions, colour, name in style.named_sets(problem):
        for region in regions:
            _draw_region(ax, problem, region, plane, point, colour, name)
    _draw_barrier(ax, result, plane, point)
    _draw_field(ax, result, plane, point)
    _draw_trajectories(ax, result, plane)
    _draw_open_places(ax, result, plane)

    lower, upper = problem.workspace.lower[plane], problem.workspace.upper[plane]
    if result.trajectory is not None:  # With `stay`, its last state is outside the workspace.
        last, room = result.trajectory.states[-1, plane], 0.03 * (upper - lower)
        if np.isfinite(last).all() and np.any((last < lower) | (last > upper)):
            ax.add_patch(_rectangle(lower, upper, fill=False, color=style.FIELD, label="workspace"))
            lower, upper = np.minimum(lower, last) - room, np.maximum(upper, last) + room
    padding = np.where(lower < upper, 0, 0.5)
    ax.set_xlim(lower[0] - padding[0], upper[0] + padding[0])
    ax.set_ylim(lower[1] - padding[1], upper[1] + padding[1])
    fixed = [f"{name}\xa0=\xa0{point[i]:.4g}" for i, name in enumerate(problem.states) if i not in plane]
    title = textwrap.fill(f"slice at {', '.join(fixed)}", 48) if fixed else ""
    style.label(ax, problem.states[plane[0]], problem.states[plane[1]], title)


def _draw_region(
    ax: Axes, problem: Problem, region: Region, plane: Plane, point: np.ndarray, colour: str, name: str
) -> None:
    lower, upper = region.box.lower, region.box.upper
    points = scene.grid(point, plane, lower, upper, 2 if region.where is None else RESOLUTION)
    fill = to_rgba(colour, style.SET_ALPHA)
    share = ((upper - lower) / scene.widths(problem))[plane]
    if np.all(share < 0.025):  # Too small to see, so it is ringed.
        ax.plot(*region.box.center[plane], "o", color=colour, fillstyle="none", ms=10, zorder=3)
    if not region.contains(points).any():
        if np.any(share < 1):
            name = f"{name} (off the slice)" if region.where is None else f"box round the {name}"
            ax.add_patch(
                _rectangle(lower[plane], upper[plane], fill=False, color=colour, ls="--", label=name)
            )
    elif (inequalities := region.graph) is None:
        ax.add_patch(_rectangle(lower[plane], upper[plane], facecolor=fill, edgecolor=colour, label=name))
    else:
        excess = inequalities.evaluate(points).max(axis=-1)
        x, y = points[..., plane[0]], points[..., plane[1]]
        ax.contourf(x, y, excess, levels=[-np.inf, 0], colors=[fill], zorder=2)
        _draw_zero_level(ax, x, y, excess, "", color=colour, linewidth=1, linestyle="-")
        ax.fill([], [], facecolor=fill, edgecolor=colour, label=name)


def _draw_barrier(ax: Axes, result: Result, plane: Plane, point: np.ndarray) -> None:
    if result.barrier is None or result.status == "unsafe":
        return
    workspace = result.problem.workspace
    points = scene.grid(point, plane, workspace.lower, workspace.upper, RESOLUTION)
    values = result.barrier.graph().evaluate(points)
    x, y, largest = points[..., plane[0]], points[..., plane[1]], values.max(axis=-1)
    if result.status != "certified":
        _draw_zero_level(ax, x, y, largest, "candidate's boundary (not proved)", linestyle="--")
        return
    if np.any(largest <= 0):
        ax.contourf(x, y, largest, levels=[-np.inf, 0], colors=[style.CERTIFIED], zorder=0)
        ax.fill(
            [], [], facecolor=style.CERTIFIED, edgecolor=style.BARRIER, label="certified region, $B \\leq 0$"
        )
    _draw_zero_level(ax, x, y, largest, "", linestyle="-", linewidth=1.2)
    if np.any((values[..., 0] <= 0) & (largest > 0)):  # Otherwise it is the same curve.
        _draw_zero_level(ax, x, y, values[..., 0], "$B_0 = 0$", linestyle=":", linewidth=1.8)


def _draw_zero_level(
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


def _draw_field(ax: Axes, result: Result, plane: Plane, point: np.ndarray) -> None:
    """Arrows of one length, that show each step's direction: whole steps would overlap."""
    problem = result.problem
    unit = scene.widths(problem)
    inset = (problem.workspace.upper - problem.workspace.lower) / ARROWS / 2
    points = scene.grid(
        point, plane, problem.workspace.lower + inset, problem.workspace.upper - inset, ARROWS
    )
    steps = (problem.step(points) - points)[..., plane]
    with np.errstate(all="ignore"):
        arrows = steps / np.linalg.norm(steps / unit[plane], axis=-1, keepdims=True) * 0.6 / ARROWS
    ax.quiver(
        *np.moveaxis(points[..., plane], -1, 0),
        *np.moveaxis(np.ma.masked_invalid(arrows), -1, 0),
        angles="xy",
        scale_units="xy",
        scale=1,
        pivot="mid",
        width=0.0025,
        headwidth=4,
        color=style.FIELD,
        zorder=1,
    )


def _draw_trajectories(ax: Axes, result: Result, plane: Plane) -> None:
    name = style.trajectory_name(result) + (" (projected)" if result.problem.size > 2 else "")
    for states in scene.trajectories(result):
        ax.plot(*states[:, plane].T, **style.trajectory_look(result), label=name)
    if result.trajectory is not None:
        last = result.trajectory.states[-1, plane]
        ax.plot(*last, "X", color=style.UNSAFE, mec="black", ms=10, zorder=5, label="its last state")


def _draw_open_places(ax: Axes, result: Result, plane: Plane) -> None:
    if result.counterexample is not None:
        state = result.counterexample.state[plane]
        ax.plot(*state, "X", color=style.OPEN, mec="black", ms=10, zorder=5, label="counterexample")
    if result.open_condition is not None:
        boxes = result.open_condition.boxes
        lower, upper = boxes.lower[:MOST_OPEN_BOXES, plane], boxes.upper[:MOST_OPEN_BOXES, plane]
        for corners in zip(lower, upper, strict=True):
            ax.add_patch(_rectangle(*corners, color=style.OPEN, alpha=0.3))
        # Most open boxes are smaller than a pixel, so each gets a mark too.
        centres = (lower + upper).T / 2
        if centres.size:
            ax.plot(
                *centres, "s", color=style.OPEN, mec="white", mew=0.4, ms=5, zorder=5, label="proof is open"
            )


def _rectangle(lower: np.ndarray, upper: np.ndarray, **look: Any) -> Rectangle:
    return Rectangle((lower[0], lower[1]), upper[0] - lower[0], upper[1] - lower[1], zorder=2, **look)

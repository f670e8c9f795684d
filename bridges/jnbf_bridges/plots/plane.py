"""A result in the plane of two states."""

import textwrap
from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes

from jnbf import Box, Problem, Result
from jnbf_bridges.plots import regions, scene, sets, style, tubes
from jnbf_bridges.plots.lines import plot_line

ARROWS = 19
MOST_OPEN_BOXES = 200
MOST_FIXED = 6

Plane = list[int]


def plot_result(
    result: Result,
    ax: Axes | None = None,
    *,
    states: tuple[scene.State, scene.State] = (0, 1),
    through: scene.Point | None = None,
    legend: bool = True,
) -> Axes:
    """Draw the sets, the tube or the barrier's zero level, and trajectories, over two states.

    The region where every output of B is at most 0 is shaded only if the result is certified. With one
    state, it is B or the motion against that state.

    Args:
        result: Any result.
        ax: Where to draw. The default is a new figure.
        states: The state across and the state up, by name or number.
        through: Above two states, a barrier and the direction of the motion are shown in the slice through
            this point: a vector, or some values by name. Tubes and trajectories are projected.
        legend: Whether to add one.

    Returns:
        The axes.

    Raises:
        InputError: A state is unknown, or the point is outside the workspace.
    """
    ax, problem = style.axes_or_new(ax), result.problem
    if result.region is not None:
        _draw_region(ax, result, [0] if problem.size == 1 else list(scene.plane_of(problem, states)), through)
    elif problem.size == 1:
        plot_line(result, ax)
    else:
        plane = list(scene.plane_of(problem, states))
        _draw_plane(
            ax, result, plane, scene.slice_point(result, through), through is not None and len(through) > 0
        )
    if legend:
        style.add_legend([ax], ax)
    return ax


def _draw_region(ax: Axes, result: Result, plane: Plane, through: scene.Point | None) -> None:
    assert result.region is not None
    if through is None or isinstance(through, Mapping):
        # The slice goes through the monitor's first box, which covers the most.
        middle = dict(zip(result.problem.states, result.region.monitor.center[0], strict=True))
        through = {**middle, **(through or {})}
    point = scene.slice_point(result, through)
    regions.draw_region(ax, result.problem, result.region, plane, point)
    names = [*(result.problem.states[axis] for axis in plane), ""]
    style.label(ax, names[0], names[1], _slice_in_words(result.problem, plane, point))


def _draw_plane(ax: Axes, result: Result, plane: Plane, point: np.ndarray, is_asked: bool) -> None:
    problem, view = result.problem, scene.scene_of(result).view
    has_level = scene.shows_barrier(result)
    is_slice = problem.size == 2 or is_asked or has_level
    sets.draw_in_plane(ax, problem, view, plane, point, is_slice)
    if has_level:
        _draw_barrier(ax, result, plane, point)
    tubes.draw_in_plane(ax, result, view, plane)
    if is_slice:
        _draw_field(ax, problem, view, plane, point)
    _draw_trajectories(ax, result, plane, " (projected)" * (is_slice and problem.size > 2))
    _draw_open_places(ax, result, plane)

    ax.set_xlim(view.lower[plane[0]], view.upper[plane[0]])
    ax.set_ylim(view.lower[plane[1]], view.upper[plane[1]])
    title = _slice_in_words(problem, plane, point) if is_slice else ""
    style.label(ax, problem.states[plane[0]], problem.states[plane[1]], title)


def _slice_in_words(problem: Problem, plane: Plane, point: np.ndarray) -> str:
    fixed = [f"{name}\xa0=\xa0{point[i]:.4g}" for i, name in enumerate(problem.states) if i not in plane]
    if len(fixed) > MOST_FIXED:
        fixed[MOST_FIXED - 1 :] = [f"and {len(fixed) - MOST_FIXED + 1} more"]
    return textwrap.fill(f"slice at {', '.join(fixed)}", 48) if fixed else ""


def _draw_barrier(ax: Axes, result: Result, plane: Plane, point: np.ndarray) -> None:
    """B says nothing outside the box on which it is proved."""
    assert result.barrier is not None
    view, domain = scene.scene_of(result).view, scene.barrier_box(result)
    if result.barrier.domain is not None:
        sets.outline(ax, domain, view, plane, "barrier's domain", color=style.BARRIER, ls="-.", lw=0.9)
    if (rest := result.barrier.rest) is not None:
        sets.outline(ax, rest, view, plane, "box of rest (projected)", color=style.BARRIER, ls=":", lw=2)
    if not domain.contains(scene.grid(point, plane, domain, 1)).all():
        return
    points = scene.grid(point, plane, domain, sets.RESOLUTION)
    values = result.barrier.graph().evaluate(points)
    x, y, largest = points[..., plane[0]], points[..., plane[1]], values.max(axis=-1)
    if result.status != "certified":
        sets.draw_zero_level(ax, x, y, largest, "candidate's boundary (not proved)", linestyle="--")
        return
    if np.any(largest <= 0):
        ax.contourf(x, y, largest, levels=[-np.inf, 0], colors=[style.CERTIFIED], zorder=0)
        label = style.sublevel_label(result.barrier.lookahead)
        ax.fill([], [], facecolor=style.CERTIFIED, edgecolor=style.BARRIER, label=label)
    sets.draw_zero_level(ax, x, y, largest, "", linestyle="-", linewidth=1.2)
    if np.any((values[..., 0] <= 0) & (largest > 0)):  # Otherwise it is the same curve.
        sets.draw_zero_level(ax, x, y, values[..., 0], "$B_0 = 0$", linestyle=":", linewidth=1.8)


def _draw_field(ax: Axes, problem: Problem, view: Box, plane: Plane, point: np.ndarray) -> None:
    """Arrows of one length, that show the direction of the motion: whole steps would overlap."""
    inset = view.radius / ARROWS
    points = scene.grid(point, plane, Box(view.lower + inset, view.upper - inset), ARROWS)
    steps = scene.motion(problem, points)[..., plane]
    with np.errstate(all="ignore"):
        arrows = steps / np.linalg.norm(steps / view.radius[plane], axis=-1, keepdims=True) * 1.1 / ARROWS
    ax.quiver(
        *np.moveaxis(points[..., plane], -1, 0),
        *np.moveaxis(np.ma.masked_invalid(arrows), -1, 0),
        angles="xy",
        scale_units="xy",
        scale=1,
        pivot="mid",
        width=0.0022,
        headwidth=4,
        color=style.FIELD,
        alpha=0.7,
        zorder=1,
    )


def _draw_trajectories(ax: Axes, result: Result, plane: Plane, aside: str) -> None:
    for path, look in scene.paths_with_looks(result):
        ax.plot(*path.states[:, plane].T, **look | {"label": look["label"] + aside})
    if (witness := scene.scene_of(result).witness) is not None:
        style.mark_violation(ax, *witness.states[-1, plane])


def _draw_open_places(ax: Axes, result: Result, plane: Plane) -> None:
    if result.counterexample is not None:
        state = result.counterexample.state[plane]
        ax.plot(*state, "X", color=style.OPEN, mec="black", ms=10, zorder=5, label="counterexample")
    if result.open_condition is not None:
        boxes = result.open_condition.boxes
        lower, upper = boxes.lower[:MOST_OPEN_BOXES, plane], boxes.upper[:MOST_OPEN_BOXES, plane]
        for corners in zip(lower, upper, strict=True):
            ax.add_patch(sets.rectangle(*corners, color=style.OPEN, alpha=0.3))
        # Most open boxes are smaller than a pixel, so each gets a mark too.
        centres = (lower + upper).T / 2
        if centres.size:
            ax.plot(
                *centres, "s", color=style.OPEN, mec="white", mew=0.4, ms=5, zorder=5, label="proof is open"
            )

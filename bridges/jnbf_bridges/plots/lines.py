"""Plots of curves: B over a single state, and a state, B or an inequality against time."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from jnbf import InputError, Result
from jnbf.problem import Clause
from jnbf_bridges.plots import scene, sets, style, tubes


def plot_barrier_values(result: Result, ax: Axes | None = None, *, legend: bool = True) -> Axes:
    """Draw B's outputs along trajectories in the workspace.

    A certificate keeps them at or below 0, except in its box of rest.

    Args:
        result: A result with a barrier.
        ax: Where to draw. The default is a new figure.
        legend: Whether to add one.

    Returns:
        The axes.

    Raises:
        InputError: The result has no barrier.
    """
    if result.barrier is None:
        raise InputError("This result has no barrier to plot.")
    ax, graph, shown = style.axes_or_new(ax), result.barrier.graph(), scene.scene_of(result)
    for path in [shown.witness] if shown.witness else shown.simulated:
        # In a flow too, B is at most 0 only at the samples.
        times = path.times[path.is_sample] * (result.problem.period or 1)
        first, *others = graph.evaluate(path.states[path.is_sample]).T
        ax.plot(times, first, color=style.BARRIER, lw=0.9, zorder=3, label="$B_0$")
        for output in others:
            ax.plot(times, output, color=style.OTHER_OUTPUTS, lw=0.7, label="other outputs of $B$")
    ax.axhline(0, color="black", lw=0.8)
    _label_time(ax, result, "B", "B along trajectories")
    if legend:
        style.add_legend([ax], ax)
    return ax


def plot_trajectories(
    result: Result, ax: Axes | None = None, *, state: scene.State = 0, legend: bool = True
) -> Axes:
    """Draw one state against time: the tube, simulations, any unsafe trajectory, and the requirements.

    Args:
        result: Any result.
        ax: Where to draw. The default is a new figure.
        state: By name or number.
        legend: Whether to add one.

    Returns:
        The axes.

    Raises:
        InputError: The state is unknown.
    """
    ax, problem, shown = style.axes_or_new(ax), result.problem, scene.scene_of(result)
    index, period = scene.state_index(problem, state), problem.period or 1
    sets.draw_against_time(ax, problem, shown.view, index, shown.steps)
    tubes.draw_against_time(ax, result, index, shown.steps)
    for (times, states), look in scene.paths_with_looks(result):
        ax.plot(times * period, states[:, index], **look)
    if shown.witness is not None:
        style.mark_violation(ax, shown.witness.times[-1] * period, shown.witness.states[-1, index])
    ax.set_ylim(shown.view.lower[index], shown.view.upper[index])
    _label_time(ax, result, problem.states[index])
    if legend:
        style.add_legend([ax], ax)
    return ax


def plot_inequalities(result: Result, ax: Axes, *, clause: Clause, legend: bool = False) -> Axes:
    """The largest of a requirement's `where` against time, since no single state shows that set."""
    where, period, shown = clause.region.graph, result.problem.period or 1, scene.scene_of(result)
    assert where is not None
    for (times, states), look in scene.paths_with_looks(result):
        ax.plot(times * period, where.evaluate(states).max(axis=-1), **look)
    ax.axhline(0, color=style.FIELD, lw=0.8)
    ax.margins(y=0.15)
    low, high = ax.set_ylim(ax.get_ylim())
    shape = next(each for each in sets.shapes(result.problem) if each.region is clause.region)
    if shape.window is None:
        sets.draw_bar(ax, clause.window.opens * period, low, 0, shape)
    elif shape.shades_outside or not scene.bounded_axes(clause.region.box, result.problem.workspace).any():
        sets.draw_window(
            ax, *sets.span(shape.window, shown.steps, period), 0, high if shape.shades_outside else low, shape
        )
    _label_time(ax, result, "largest inequality", f"`where` of {clause.name}: it holds at 0 and below")
    if legend:
        style.add_legend([ax], ax)
    return ax


def plot_line(result: Result, ax: Axes) -> None:
    """A system of one state: its sets, with B above them, or the motion if there is no barrier."""
    view, name = scene.scene_of(result).view, result.problem.states[0]
    sets.draw_along_state(ax, result.problem, view)
    ax.set_xlim(view.lower[0], view.upper[0])
    if result.counterexample is not None:
        ax.axvline(result.counterexample.state[0], color=style.OPEN, label="counterexample")
    if result.open_condition is not None:
        boxes = result.open_condition.boxes
        for start, end in zip(boxes.lower[:, 0], boxes.upper[:, 0], strict=True):
            ax.axvspan(start, end, color=style.OPEN, alpha=0.8, lw=2, zorder=3, label="proof is open")
    if result.barrier is None or not scene.shows_barrier(result):
        _draw_motion(ax, result)
        return

    points = scene.grid(np.zeros(1), [0], scene.barrier_box(result), sets.LINE_RESOLUTION)
    x, largest = points[:, 0], result.barrier.graph().evaluate(points).max(axis=-1)
    if result.status == "certified":
        ax.plot(x, largest, color=style.BARRIER, label="$B$")
        label = style.sublevel_label(result.barrier.lookahead)
        for start, end in sets.intervals(x, largest <= 0):
            ax.axvspan(start, end, color=style.CERTIFIED, zorder=0, label=label)
    else:
        ax.plot(x, largest, "--", color=style.BARRIER, label="candidate (not proved)")
    ax.axhline(0, color=style.FIELD, lw=1)
    style.label(ax, name, "largest output of B")


def _draw_motion(ax: Axes, result: Result) -> None:
    problem, name = result.problem, result.problem.states[0]
    points = scene.grid(np.zeros(1), [0], scene.scene_of(result).view, sets.LINE_RESOLUTION)
    x, motion = points[:, 0], scene.motion(problem, points)[:, 0]
    if problem.is_flow:
        ax.plot(x, motion, color=style.BARRIER, label="rate at a sample")
        ax.axhline(0, color=style.FIELD, lw=1, label="no change")
        style.label(ax, name, f"d{name}/dt")
        return
    ax.plot(x, x + motion, color=style.BARRIER, label="next state")
    ax.plot(x, x, color=style.FIELD, lw=1, label="no change")
    if result.trajectory is not None:
        stairs = np.repeat(result.trajectory.states[:, 0], 2)
        ax.plot(stairs[:-1], stairs[1:], color=style.TRAJECTORY, lw=1.6, label="unsafe trajectory")
    style.label(ax, name, f"next {name}")


def _label_time(ax: Axes, result: Result, y: str, title: str = "") -> None:
    period = result.problem.period
    end = scene.scene_of(result).steps * (period or 1)
    active = end if result.envelope is None else scene.changing_rows(result.envelope) * (period or 1)
    if 20 * active < end:  # On a linear axis, the transient would be too short to see.
        ax.set_xscale("symlog", linthresh=(linear := 10 ** np.ceil(np.log10(active))), linscale=3)
        ax.set_xlim(-0.03 * linear, 1.3 * end)
    else:
        ax.set_xlim(-0.02 * end, 1.02 * end)
    if period is None and ax.get_xscale() == "linear":
        ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
    style.label(ax, "step" if period is None else "time (s)", y, title)

"""Plots of curves: B over a single state, and states or B against the step."""

from collections.abc import Callable

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba
from matplotlib.ticker import MaxNLocator

from jnbf import InputError, Problem, Result
from jnbf_bridges.plots import scene, style

RESOLUTION = 2000


def plot_barrier_values(result: Result, ax: Axes | None = None, *, legend: bool = True) -> Axes:
    """Draw B's outputs along trajectories in the workspace. A certificate keeps them all at or below 0."""
    if result.barrier is None:
        raise InputError("This result has no barrier to plot.")
    ax, graph = style.axes_or_new(ax), result.barrier.graph()
    for states in scene.trajectories(result):
        first, *others = graph.evaluate(states).T
        ax.plot(first, color=style.BARRIER, lw=0.9, zorder=3, label="$B_0$")
        for output in others:
            ax.plot(output, color=style.OTHER_OUTPUTS, lw=0.7, label="other outputs of $B$")
    ax.axhline(0, color="black", lw=0.8)
    _label_steps(ax, "B", "B along trajectories")
    if legend:
        style.add_legend([ax], ax)
    return ax


def plot_trajectories(
    result: Result, ax: Axes | None = None, *, state: scene.State = 0, legend: bool = True
) -> Axes:
    """Draw one state against the step: of the unsafe trajectory if there is one, or else of simulations."""
    ax, problem = style.axes_or_new(ax), result.problem
    index = scene.state_index(problem, state)
    for states in scene.trajectories(result):
        ax.plot(states[:, index], **style.trajectory_look(result), label=style.trajectory_name(result))
    if problem.size == 1:
        _draw_sets(ax.axhspan, problem)
    _label_steps(ax, problem.states[index])
    if legend:
        style.add_legend([ax], ax)
    return ax


def plot_line(result: Result, ax: Axes) -> None:
    """A system of one state: its sets, with B above them, or the next state if there is no barrier."""
    problem = result.problem
    points = np.linspace(problem.workspace.lower, problem.workspace.upper, RESOLUTION)
    x, name = points[:, 0], problem.states[0]
    _draw_sets(ax.axvspan, problem)
    ax.margins(x=0)
    if result.barrier is None or result.status == "unsafe":
        ax.plot(x, problem.step(points)[:, 0], color=style.BARRIER, label="next state")
        ax.plot(x, x, color=style.FIELD, lw=1, label="no change")
        if result.trajectory is not None:
            stairs = np.repeat(result.trajectory.states[:, 0], 2)
            ax.plot(stairs[:-1], stairs[1:], color=style.TRAJECTORY, lw=1, label="unsafe trajectory")
        style.label(ax, name, f"next {name}")
        return

    largest = result.barrier.graph().evaluate(points).max(axis=-1)
    if result.status == "certified":
        ax.plot(x, largest, color=style.BARRIER, label="$B$")
        for start, end in _intervals(x, largest <= 0):
            ax.axvspan(start, end, color=style.CERTIFIED, zorder=0, label="certified region, $B \\leq 0$")
    else:
        ax.plot(x, largest, "--", color=style.BARRIER, label="candidate (not proved)")
    ax.axhline(0, color=style.FIELD, lw=1)
    if result.counterexample is not None:
        ax.axvline(result.counterexample.state[0], color=style.OPEN, label="counterexample")
    if result.open_condition is not None:
        boxes = result.open_condition.boxes
        for start, end in zip(boxes.lower[:, 0], boxes.upper[:, 0], strict=True):
            ax.axvspan(start, end, color=style.OPEN, alpha=0.6, label="proof is open")
    style.label(ax, name, "largest output of B")


def _label_steps(ax: Axes, y: str, title: str = "") -> None:
    ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
    style.label(ax, "step", y, title)


def _draw_sets(span: Callable[..., object], problem: Problem) -> None:
    for regions, colour, name in style.named_sets(problem):
        for region in regions:
            points = np.linspace(region.box.lower, region.box.upper, RESOLUTION)
            for start, end in _intervals(points[:, 0], region.contains(points)):
                span(start, end, facecolor=to_rgba(colour, style.SET_ALPHA), edgecolor=colour, label=name)


def _intervals(x: np.ndarray, inside: np.ndarray) -> list[tuple[float, float]]:
    """The first and last x of each stretch that is inside."""
    edges = np.flatnonzero(np.diff(inside, prepend=False, append=False))
    return list(zip(x[edges[::2]], x[edges[1::2] - 1], strict=True))

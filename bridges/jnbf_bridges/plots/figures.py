"""Whole figures: the panels that suit a result, and their file."""

import io
import math
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from os import PathLike
from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jnbf import InputError, Result
from jnbf.messages import BREAKING_VERBS, percent, time_in_words
from jnbf.problem import Window
from jnbf_bridges.formats.files import write_atomically
from jnbf_bridges.plots import repairs, scene, style, tubes
from jnbf_bridges.plots.lines import plot_barrier_values, plot_inequalities, plot_trajectories
from jnbf_bridges.plots.plane import plot_result

FORMATS = ("png", "svg", "pdf")
_COLUMNS, _MOST_TIME_PANELS = 3, 6

Panel = Callable[..., Axes]


def result_figure(
    result: Result,
    *,
    planes: Sequence[tuple[scene.State, scene.State]] = (),
    through: scene.Point | None = None,
) -> Figure:
    """The figure of `jnbf plot`: panels for pairs of states, and where time matters, against time.

    Args:
        result: Any result.
        planes: Pairs of states, by name or number. The default pairs each with the one that drives it.
        through: The point that slices go through: see `plot_result`.

    Returns:
        A figure that no window shows.

    Raises:
        InputError: A state is unknown, or the point is outside the workspace.
    """
    problem = result.problem
    if result.region is not None:
        return _region_figure(result, planes, through)
    is_timed = problem.size == 1 or _time_matters(result)
    pairs = [] if problem.size == 1 else [scene.plane_of(problem, pair) for pair in planes] or _planes(result)
    tubes.picture_of(result, pairs)
    in_planes: list[Panel] = [partial(plot_result, states=pair, through=through) for pair in pairs] or [
        plot_result
    ]
    in_time = _time_panels(result, pairs, bool(pairs and planes)) if is_timed else []
    if problem.size > 2 and scene.shows_barrier(result):
        (in_time if is_timed else in_planes).append(plot_barrier_values)

    figure = Figure(layout="constrained")
    for draw, ax in zip([*in_planes, *in_time], _lay_out(figure, len(in_planes), len(in_time)), strict=True):
        draw(result, ax, legend=False)
        if "states" in (shown := getattr(draw, "keywords", {})) or "state" in shown:
            repairs.draw_before(ax, result, shown.get("states") or [shown["state"]])
    figure.suptitle(_headline(result), parse_math=False, usetex=False)
    entries = len({text for ax in figure.axes for text in ax.get_legend_handles_labels()[1]})
    legend_rows = math.ceil(entries / (figure.get_figwidth() // 2 + (entries <= 7 and len(figure.axes) > 1)))
    style.add_legend(
        figure.axes, figure, loc="outside lower center", ncols=math.ceil(entries / legend_rows), frameon=False
    )
    return figure


def _region_figure(
    result: Result, planes: Sequence[tuple[scene.State, scene.State]], through: scene.Point | None
) -> Figure:
    assert result.region is not None
    problem, figure = result.problem, Figure(layout="constrained")
    pairs = [(0, 0)] if problem.size == 1 else list(planes) or scene.coupled_planes(result)
    for pair, ax in zip(pairs, _lay_out(figure, len(pairs), 0), strict=True):
        plot_result(result, ax, states=pair, through=through, legend=False)
    volume = "the workspace" if result.region.within == "workspace" else "the initial set"
    figure.suptitle(f"Certified from {percent(result.region.share)} of {volume}")
    style.add_legend(figure.axes, figure, loc="outside lower center", ncols=3, frameon=False)
    return figure


def _time_matters(result: Result) -> bool:
    is_limited = any(clause.window != Window() for clause in result.problem.clauses)
    return (
        is_limited
        or bool(result.problem.target)
        or result.repair is not None
        or result.envelope is not None
        or result.trajectory is not None
    )


def _planes(result: Result) -> list[tuple[int, int]]:
    if not _time_matters(result):
        return scene.coupled_planes(result)
    whole = scene.obstacle_planes(result.problem)[:_COLUMNS]
    return list(dict.fromkeys([*whole, *scene.coupled_planes(result, _COLUMNS - len(whole))]))


def _time_panels(result: Result, planes: Sequence[tuple[int, int]], are_chosen: bool) -> list[Panel]:
    """The inequalities, then the planes' states. By default, states near a limit come first."""
    problem = result.problem
    cut = [each for each in problem.clauses if each.region.where is not None and problem.size > 2][:_COLUMNS]
    states = list(dict.fromkeys(state for plane in planes for state in plane))
    if not are_chosen:
        ranked = scene.by_interest(result)
        states = list(dict.fromkeys([*ranked[:2], *states, *ranked]))[: _MOST_TIME_PANELS - len(cut)]
    return [
        *(partial(plot_inequalities, clause=clause) for clause in cut),
        *(partial(plot_trajectories, state=state) for state in sorted(states)),
    ]


def _lay_out(figure: Figure, planes: int, timed: int) -> list[Axes]:
    """The time plots go beside a single plane, and in shorter rows below several."""
    if planes == 1 and timed <= 3:
        figure.set_size_inches((10, 4.9) if timed else (6.4, 4.9))
        grid = figure.add_gridspec(max(timed, 1), 1 + bool(timed))
        return [figure.add_subplot(place) for place in [grid[:, 0], *(grid[row, 1] for row in range(timed))]]
    rows = [(3.5, count) for count in _rows(planes)] + [(2.1, count) for count in _rows(timed)]
    heights, widest = [height for height, _ in rows], max(count for _, count in rows)
    figure.set_size_inches(4.4 * widest, sum(heights) + 0.8)
    grid = figure.add_gridspec(len(rows), 6, height_ratios=heights)
    return [
        figure.add_subplot(grid[row, 6 // count * place : 6 // count * (place + 1)])
        for row, (_, count) in enumerate(rows)
        for place in range(count)
    ]


def _rows(panels: int) -> list[int]:
    """How many panels go in each row."""
    count = math.ceil(panels / _COLUMNS)
    return [(panels + count - 1 - row) // count for row in range(count)]


def save_figure(figure: Figure, path: str | PathLike[str]) -> None:
    """Write the figure as PNG, SVG or PDF, by the file's extension.

    Args:
        figure: Any Matplotlib figure.
        path: The file. Its folder is made if need be.

    Raises:
        InputError: The extension is another.
    """
    file, picture = Path(path), io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")  # Such a letter is drawn as a box.
        figure.savefig(picture, format=picture_format(file), dpi=150)
    file.parent.mkdir(parents=True, exist_ok=True)
    write_atomically(file, picture.getvalue())


def picture_format(file: Path) -> str:
    extension = file.suffix.lower().removeprefix(".")
    if extension not in FORMATS:
        raise InputError(f"{file}: a picture's name must end in .png, .svg or .pdf.")
    return extension


def _headline(result: Result) -> str:
    problem = result.problem
    if result.status == "unknown" and result.repair is not None:
        return "Unknown: these weights are not proved"
    if result.status == "unsafe" and (witness := scene.scene_of(result).witness) is not None:
        time = witness.times[-1]
        when = f"t = {time * (problem.period or 1):.4g} s" if problem.is_flow else f"step {time:.0f}"
        name = result.trajectory and result.trajectory.requirement
        verbs = {clause.name: BREAKING_VERBS[clause.kind] for clause in problem.clauses}
        verbs["the target"] = "has not reached"
        return f"Unsafe at {when}" + (f": the state {verbs[name]} {name}" if name in verbs else "")
    if result.counterexample is not None:
        return f"Refuted: the condition '{result.counterexample.condition}' is violated"
    if result.open_condition is not None and result.open_condition.condition == "tube":
        return "Unknown: no tube was proved from the marked starts"
    if result.open_condition is not None:
        return f"Unknown: the condition '{result.open_condition.condition}' is open"
    if result.status != "certified":
        return result.status.capitalize()
    if problem.target:
        when = "" if problem.steps is None else f" by {time_in_words(problem, problem.steps)}"
        return f"Certified to reach the target{when}"
    if result.exit_step is not None and not problem.stay:
        when = f"{'by' if problem.is_flow else 'at'} {time_in_words(problem, result.exit_step)}"
        return f"Certified within the workspace, which a trajectory leaves {when}"
    if problem.steps is not None:
        return f"Certified up to {time_in_words(problem, problem.steps)}"
    is_endless = problem.stay or not problem.has_workspace
    ahead = f", by a barrier that looks {result.lookahead} steps ahead" * ((result.lookahead or 1) > 1)
    return f"Certified {'for all time' if is_endless else 'within the workspace'}{ahead}"

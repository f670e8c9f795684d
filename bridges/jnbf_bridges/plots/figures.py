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
from jnbf_bridges.formats.files import write_atomically
from jnbf_bridges.plots import scene, style
from jnbf_bridges.plots.lines import plot_barrier_values, plot_trajectories
from jnbf_bridges.plots.plane import plot_result

FORMATS = ("png", "svg", "pdf")


def result_figure(
    result: Result,
    *,
    planes: Sequence[tuple[scene.State, scene.State]] = (),
    through: scene.Point | None = None,
) -> Figure:
    """The figure of `jnbf plot`: a panel for each pair of states; above two, B along trajectories too."""
    problem = result.problem
    panels: list[Callable[..., Axes]]
    if problem.size == 1:
        panels = [plot_result, plot_trajectories]
    else:
        pairs = planes or scene.coupled_planes(problem)
        panels = [partial(plot_result, states=pair, through=through) for pair in pairs]
        if problem.size > 2 and result.barrier is not None and result.status != "unsafe":
            panels.append(plot_barrier_values)

    columns = 2 if len(panels) == 4 else min(len(panels), 3)
    rows = math.ceil(len(panels) / columns)
    size = (6.4, 4.9) if len(panels) == 1 else (4.4 * columns, 3.5 * rows + 0.8)
    figure = Figure(figsize=size, layout="constrained")
    for place, draw in enumerate(panels, start=1):
        draw(result, figure.add_subplot(rows, columns, place), legend=False)
    figure.suptitle(_headline(result), parse_math=False, usetex=False)
    entries = len({text for ax in figure.axes for text in ax.get_legend_handles_labels()[1]})
    legend_rows = math.ceil(entries / (3 if columns == 1 else 5))
    style.add_legend(
        figure.axes, figure, loc="outside lower center", ncols=math.ceil(entries / legend_rows), frameon=False
    )
    return figure


def save_figure(figure: Figure, path: str | PathLike[str]) -> None:
    """Write the figure as PNG, SVG or PDF, by the file's extension."""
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
    if result.status == "unsafe" and result.trajectory is not None:
        return f"Unsafe at step {len(result.trajectory.states) - 1}"
    if result.counterexample is not None:
        return f"Refuted: the condition '{result.counterexample.condition}' is violated"
    if result.open_condition is not None:
        return f"Unknown: the condition '{result.open_condition.condition}' is open"
    if result.status == "certified" and result.exit_step is not None:
        return f"Certified within the workspace, which a trajectory leaves at step {result.exit_step}"
    return result.status.capitalize()

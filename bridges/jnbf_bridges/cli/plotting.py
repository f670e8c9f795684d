"""`jnbf plot`."""

from collections.abc import Sequence
from pathlib import Path

from matplotlib.figure import Figure

from jnbf import InputError
from jnbf_bridges import plots
from jnbf_bridges.cli import folders, summary
from jnbf_bridges.cli.request import split_assignment
from jnbf_bridges.cli.terminal import Report
from jnbf_bridges.plots.figures import picture_format


def plot(folder: Path, out: Path | None, planes: Sequence[str], through: Sequence[str]) -> Report:
    out = out or folders.unused(folder / "plot.png")
    picture_format(out)
    if summary.is_sweep(folder):
        if planes or through:
            raise InputError(f"{folder} holds a sweep, whose plot has no states. Give one of its runs.")
        figure = _sweep_figure(summary.read(folder).runs)
    else:
        pairs = [_parse_plane(text) for text in planes]
        point = dict(_parse_coordinate(part) for text in through for part in text.split(","))
        figure = plots.result_figure(folders.open_result("plot", folder), planes=pairs, through=point)
    plots.save_figure(figure, out)
    return Report([f"Wrote {out}"], {"file": str(out)})


def _sweep_figure(runs: list[summary.Run]) -> Figure:
    figure = Figure(figsize=(8, min(1.5 + 0.22 * len(runs), 8)), layout="constrained")
    plots.plot_sweep(runs, figure.add_subplot(), labels=[run.label for run in runs])
    return figure


def _parse_plane(text: str) -> tuple[str, str]:
    if text.count(",") != 1:
        raise InputError(f"--states takes two names with a comma between them, not '{text}'.")
    across, up = text.split(",")
    return across.strip(), up.strip()


def _parse_coordinate(text: str) -> tuple[str, float]:
    name, value = split_assignment("--at", text)
    try:
        return name, float(value)
    except ValueError:
        raise InputError(f"--at needs a number for {name}, not '{value}'.") from None

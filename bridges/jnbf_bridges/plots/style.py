"""The colours and furniture that all plots share."""

from collections.abc import Iterable
from typing import Any

from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.legend import Legend

from jnbf import Problem, Region, Result

# Okabe and Ito's palette, which readers with colour blindness can tell apart.
INITIAL = "#009E73"
UNSAFE = "#D55E00"
BARRIER = "#0072B2"
CERTIFIED = "#DCEDF8"
OTHER_OUTPUTS = "#E69F00"
OPEN = "#CC79A7"
TRAJECTORY = "#333333"
FIELD = "#A6A6A6"
STATUS = {"certified": BARRIER, "unsafe": UNSAFE, "refuted": UNSAFE, "unknown": "#8C8C8C"}
SET_ALPHA = 0.5


def named_sets(problem: Problem) -> list[tuple[Iterable[Region], str, str]]:
    return [(problem.initial, INITIAL, "initial set"), (problem.unsafe, UNSAFE, "unsafe set")]


def trajectory_name(result: Result) -> str:
    return "trajectories" if result.trajectory is None else "unsafe trajectory"


def trajectory_look(result: Result) -> dict[str, Any]:
    """Simulations are faint, and a witness is bold."""
    width, size = (0.5, 2.5) if result.trajectory is None else (1.3, 6)
    return {"color": TRAJECTORY, "marker": ".", "linewidth": width, "markersize": size, "zorder": 4}


def axes_or_new(ax: Axes | None) -> Axes:
    return Figure(figsize=(6, 4.5), layout="constrained").add_subplot() if ax is None else ax


def label(ax: Axes, x: str, y: str, title: str = "") -> None:
    """Users' names stay text: a `$` in one starts no formula."""
    ax.set_xlabel(x, parse_math=False, usetex=False)
    ax.set_ylabel(y, parse_math=False, usetex=False)
    ax.set_title(title, parse_math=False, usetex=False, fontsize="medium")


def add_legend(axes: Iterable[Axes], owner: Axes | Figure, **placement: Any) -> Legend | None:
    """One entry for each label on these axes."""
    entries: dict[str, Artist] = {}
    for ax in axes:
        for handle, text in zip(*ax.get_legend_handles_labels(), strict=True):
            entries.setdefault(text, handle)
    if not entries:
        return None
    return owner.legend(list(entries.values()), list(entries), fontsize="small", **placement)

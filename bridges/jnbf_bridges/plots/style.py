"""The colours, labels and legends that all plots share."""

from collections.abc import Iterable
from typing import Any

from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.legend import Legend

from jnbf import Problem

# Okabe and Ito's palette, which readers with colour blindness can tell apart.
INITIAL = "#009E73"
UNSAFE = "#D55E00"
BARRIER = "#0072B2"
CERTIFIED = "#DCEDF8"
OTHER_OUTPUTS = "#E69F00"
GOAL = "#E69F00"
TARGET = "#C9B800"
TUBE, LATE_TUBE = "#A8D3F0", "#5FAEE0"
RECURRENT = "#5B3A9E"
OPEN = "#CC79A7"
TRAJECTORY = "#333333"
FIELD = "#A6A6A6"
STATUS = {"certified": BARRIER, "unsafe": UNSAFE, "refuted": UNSAFE, "unknown": "#8C8C8C"}
SET_ALPHA = 0.5
_MOST_MARKS = 201


def path_look(problem: Problem, length: int, is_witness: bool) -> dict[str, Any]:
    """Simulations are faint, and a witness is bold. A map's samples are marked, unless they are many."""
    width, size = (1.6, 6) if is_witness else (0.6, 2.5)
    marker = "" if problem.is_flow or length > _MOST_MARKS else "."
    name = "unsafe trajectory" if is_witness else "trajectories"
    look = {"color": TRAJECTORY, "marker": marker, "linewidth": width, "markersize": size, "label": name}
    return look | {"zorder": 4 + is_witness / 2, "alpha": 1 if is_witness else 0.7}


def mark_violation(ax: Axes, x: float, y: float) -> None:
    ax.plot(x, y, "X", color=UNSAFE, mec="black", mew=0.8, ms=10, zorder=5, label="its last state")


def axes_or_new(ax: Axes | None) -> Axes:
    return Figure(figsize=(6, 4.5), layout="constrained").add_subplot() if ax is None else ax


def label(ax: Axes, x: str, y: str, title: str = "") -> None:
    """Users' names stay text: a `$` in one starts no formula."""
    ax.set_xlabel(x, parse_math=False, usetex=False)
    ax.set_ylabel(y, parse_math=False, usetex=False)
    ax.set_title(title, parse_math=False, usetex=False, fontsize="medium")
    ax.tick_params(labelsize="small", color=FIELD)
    for spine in ax.spines.values():
        spine.set_edgecolor(FIELD)


def add_legend(axes: Iterable[Axes], owner: Axes | Figure, **placement: Any) -> Legend | None:
    """One entry for each label on these axes."""
    entries: dict[str, Artist] = {}
    for ax in axes:
        for handle, text in zip(*ax.get_legend_handles_labels(), strict=True):
            entries.setdefault(text, handle)
    if not entries:
        return None
    return owner.legend(list(entries.values()), list(entries), fontsize="small", **placement)


def sublevel_label(lookahead: int) -> str:
    """With a lookahead, B <= 0 holds the trajectories, but a start in it need not be safe."""
    return "certified region, $B \\leq 0$" if lookahead == 1 else "$B \\leq 0$, which holds the trajectories"

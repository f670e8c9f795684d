"""The trajectories from before a repair, drawn behind those of the repaired loop."""

from collections.abc import Sequence

from matplotlib.axes import Axes

from jnbf import Result
from jnbf_bridges.plots import style


def draw_before(ax: Axes, result: Result, states: Sequence[int]) -> None:
    """One state against time, or one state against another."""
    for rows in result.repair.before if result.repair else ():
        columns = [rows[:, 0] * (result.problem.period or 1), *rows[:, 1:].T[list(states)]]
        ax.plot(*columns[-2:], "--", color=style.UNSAFE, lw=0.7, zorder=3.5, label="before the repair")

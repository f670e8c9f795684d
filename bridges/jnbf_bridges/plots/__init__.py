"""Pictures of results. Each `plot_` function draws on the axes it is given, or on new ones, and returns them.

Nothing here needs a display, or changes Matplotlib's configuration.
"""

from jnbf_bridges.plots.figures import result_figure, save_figure
from jnbf_bridges.plots.lines import plot_barrier_values, plot_trajectories
from jnbf_bridges.plots.plane import plot_result
from jnbf_bridges.plots.times import plot_sweep

__all__ = [
    "plot_barrier_values",
    "plot_result",
    "plot_sweep",
    "plot_trajectories",
    "result_figure",
    "save_figure",
]

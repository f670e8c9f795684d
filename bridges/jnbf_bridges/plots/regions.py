"""A region of safe starts, over the starts that fail in simulation."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap

from jnbf import Problem, SafeRegion
from jnbf.methods.region.scouting import Scout
from jnbf_bridges.plots import scene, style

_PROVED_POINTS, _SIMULATED_POINTS = 500, 80
_FAILS = "#F2C4A0"


def draw_region(ax: Axes, problem: Problem, region: SafeRegion, plane: list[int], point: np.ndarray) -> None:
    """In the slice through `point`. What is left white is safe in simulation, but not proved."""
    box, rng = region.cells.box, np.random.default_rng(0)
    coarse, fine = (scene.grid(point, plane, box, count) for count in (_SIMULATED_POINTS, _PROVED_POINTS))
    starts = coarse.reshape(-1, problem.size)
    fails = ~Scout(problem, rng.permutation(starts), rng).survives(starts).reshape(coarse.shape[:-1])
    lower, upper = box.center - box.unit, box.center + box.unit
    extent = [end[axis] for axis in plane for end in (lower, upper)] + [0, 1] * (len(plane) == 1)
    layers = (fails, _FAILS, "fails in simulation"), (region.contains(fine), style.TUBE, "certified region")
    for flags, color, label in layers:
        picture = np.ma.masked_equal(np.atleast_2d(flags).astype(float), 0)
        ax.imshow(picture, ListedColormap([color]), origin="lower", extent=tuple(extent), aspect="auto")
        ax.fill([], [], facecolor=color, label=label)
    ax.fill([], [], facecolor="white", edgecolor=style.FIELD, label="not proved")
    if len(plane) == 1:
        ax.set_yticks([])

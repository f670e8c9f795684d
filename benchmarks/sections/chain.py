"""Unit masses in a row, joined by springs and dampers, the first to a wall. Each has a motor of limited
force, and one ReLU network of 16 units, which the benchmark fits to LQR, drives them all. The last mass is
let go at -0.5 m and must not reach a stop at 0.8 m. Default settings, with compiling included in the first
seed's time; the table counts the seeds that were certified."""

from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any

from matplotlib.axes import Axes

from benchmarks.mass_chain import mass_chain
from benchmarks.section import Options, Row, Section, certify_row
from benchmarks.sections.no_tuning import SUMMARY_COLUMNS, summary

BUDGETS = {2: (3, 60), 4: (3, 60), 6: (2, 60), 8: (1, 60), 12: (1, 60)}
"""Seeds, and the cap in seconds, by the number of states."""


def measure(states: int, options: Options) -> Iterator[Row]:
    seeds, cap = BUDGETS[states]
    for seed in range(options.seeds or seeds):
        yield certify_row(mass_chain(states), seed, options.cap or cap)


def lines(states: str, rows: list[Row]) -> list[list[Any]]:
    return [[states, *summary(rows)]]


def plot(ax: Axes, groups: Mapping[str, list[Row]]) -> None:
    runs = [(int(states), row) for states, rows in groups.items() for row in rows]
    for status, marker, label in (("certified", "o", "certified"), ("unknown", "x", "stopped at the cap")):
        points = [(states, row["seconds"]) for states, row in runs if row["status"] == status]
        if points:
            ax.plot(*zip(*points, strict=True), marker, label=label)
    ax.set(yscale="log", xlabel="states", ylabel="seconds for one seed", xticks=list(BUDGETS))
    ax.legend()


SECTION = Section(
    __doc__,
    ["States", *SUMMARY_COLUMNS],
    {str(states): partial(measure, states) for states in BUDGETS},
    lines,
    plot,
)

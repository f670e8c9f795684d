"""Unit masses in a row, joined by springs and dampers, the first to a wall. Each has a motor of limited
force, and one ReLU network of 16 units, which the benchmark fits to LQR, drives them all. The last mass is
let go at -0.5 m and must never reach a stop at 0.8 m. The time is that of `jnbf.prove` with its defaults.
A zonotope's generators grow in number with the states, so one step of one piece costs about their cube. The
network keeps its 16 units, so a longer chain is also a less well controlled one."""

from collections.abc import Iterator
from functools import partial
from typing import Any

from benchmarks.mass_chain import mass_chain
from benchmarks.section import Groups, Options, Row, Section, duration
from benchmarks.tubes import call_row, verdict

_CAP = 60


def measure(states: int, options: Options) -> Iterator[Row]:
    for seed in range(options.seeds or 1):
        yield call_row(mass_chain(states), seed, options.cap or _CAP)


def lines(states: str, rows: list[Row]) -> list[list[Any]]:
    return [
        [states, verdict(row), duration(row["seconds"]), row.get("pieces", ""), row.get("recurrent_sets", "")]
        for row in rows
    ]


def headline(groups: Groups) -> tuple[str, str]:
    row = groups[states := max(groups, key=int)][0]
    answer = f"A chain of masses with {states} states is {verdict(row)}, after {duration(row['seconds'])}."
    return "[How many states?](#tubes-against-dimension)", answer


SECTION = Section(
    __doc__,
    ["States", "Verdict", "Time", "Pieces", "Recurrent sets"],
    {str(states): partial(measure, states) for states in (12, 24, 48)},
    lines,
    headline,
)

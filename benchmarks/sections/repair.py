"""Loops that are unsafe or unknown, by `jnbf repair` with its defaults, each as a new process with an empty
compilation cache. The change is that of the actions, on the states that the old loop visits."""

from collections.abc import Iterator
from functools import partial
from typing import Any

from benchmarks.section import Groups, Options, Row, Section, duration
from benchmarks.tubes import command_row, verdict

NAMES = ["arch/double_pendulum_more_robust", "ground_robot_buggy", "tora", "quadrotor_avoid"]
_CAP = 600


def measure(name: str, options: Options) -> Iterator[Row]:
    yield command_row("repair", f"problems/{name}", options, _CAP)


def lines(name: str, rows: list[Row]) -> list[list[Any]]:
    row = rows[0]
    cost = duration(row["cpu_seconds"]), f"{row['mebibytes']:.0f} MiB"
    return [[f"`{name}`", verdict(row), f"{row['change']:.1%}", *cost]]


def headline(groups: Groups) -> tuple[str, str]:
    repaired = sum(rows[0]["status"] == "certified" for rows in groups.values())
    return "[Unsafe or unknown loops, repaired](#repair)", f"{repaired} of {len(groups)} certified."


SECTION = Section(
    __doc__,
    ["Problem", "Verdict", "Change", "CPU time, with start-up", "Peak memory"],
    {name.rpartition("/")[2]: partial(measure, name) for name in NAMES},
    lines,
    headline,
)

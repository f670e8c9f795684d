"""Maps for all time, by `jnbf prove`. Where the verdict is `certified`, `jnbf certify` runs too, for 15 s at
most.

The last column is `certify`'s search over `prove`'s. Much of a short `certify` is compiling, which a warm
cache spares it and a tube never waits for. Where `prove` ends with a barrier, it has also paid for the
tube's turns."""

from collections.abc import Iterator
from functools import partial
from statistics import median
from typing import Any

from benchmarks.section import Groups, Options, Row, Section, duration, ratio
from benchmarks.tubes import COMMAND_COLUMNS, command_cells, command_row, verdict

NAMES = [
    "double_integrator",
    "double_integrator_small",
    "duffing",
    "ground_robot",
    "ground_robot_buggy",
    "noisy_double_integrator",
    "path_tracking",
    "pendulum",
    "shear",
    "tora",
    "pvtol",
    "quadrotor",
    "quadrotor_wall",
    "quadrotor2d",
    "quadrotor_avoid",
]
_PROVE_CAP, _CERTIFY_CAP = 45, 15


def measure(name: str, options: Options) -> Iterator[Row]:
    yield (row := command_row("prove", f"problems/{name}", options, _PROVE_CAP))
    if row["status"] == "certified":
        yield command_row("certify", f"problems/{name}", Options(options.controllers), _CERTIFY_CAP)


def lines(name: str, rows: list[Row]) -> list[list[Any]]:
    proved, certified = rows[0], rows[-1]
    if certified is proved:
        beside = ["", ""]
    elif certified["status"] == "certified":
        beside = [duration(certified["seconds"]), ratio(certified["seconds"], proved["seconds"])]
    else:
        beside = [verdict(certified), ""]
    return [[f"`{name}`", *command_cells(proved), *beside]]


def headline(groups: Groups) -> tuple[str, str]:
    pairs = [rows for rows in groups.values() if rows[1:] and rows[1]["status"] == "certified"]
    times = [duration(median(pair[side]["seconds"] for pair in pairs)) if pairs else "–" for side in (0, 1)]
    return (
        "[`prove` or `certify`?](#prove-beside-certify)",
        f"On the {len(pairs)} maps that both certify, the median search takes {times[0]} and {times[1]}.",
    )


SECTION = Section(
    __doc__,
    ["Problem", *COMMAND_COLUMNS, "`certify`'s search", "Ratio"],
    {name: partial(measure, name) for name in NAMES},
    lines,
    headline,
)

"""Five of the same loops with no horizon, run in the same way. A tube must then end in a recurrent set. `nav`
comes to rest on a continuum of equilibria, so no set round one of them contracts. The last line asks for a
neural barrier that covers the time between the samples."""

from collections.abc import Iterator
from functools import partial
from typing import Any

from benchmarks.section import Groups, Options, Row, Section
from benchmarks.tubes import COMMAND_COLUMNS, command_cells, command_row, settled

RUNS = {
    **{name: ("prove", name, 60) for name in ("pendulum", "tora", "attitude", "cartpole")},
    "nav": ("prove", "nav", 20),
    "pendulum_barrier": ("certify", "pendulum", 60),
}
"""The command, the problem, and the cap in seconds."""


def measure(group: str, options: Options) -> Iterator[Row]:
    command, name, cap = RUNS[group]
    yield command_row(command, f"problems/forever/{name}", options, cap)


def lines(group: str, rows: list[Row]) -> list[list[Any]]:
    command, name, _ = RUNS[group]
    return [[f"`{name}`", f"`{command}`", *command_cells(rows[0])]]


def headline(groups: Groups) -> tuple[str, str]:
    by_prove = {name: rows for name, rows in groups.items() if rows[0]["command"] == "prove"}
    return "[Some of those loops for all time](#for-all-time)", settled(by_prove)


SECTION = Section(
    __doc__,
    ["Problem", "Command", *COMMAND_COLUMNS],
    {group: partial(measure, group) for group in RUNS},
    lines,
    headline,
)

"""Engineering loops, each asked for its whole operating envelope, under persistent disturbances and for all
time, by `jnbf prove`. `jnbf check` then proves the saved folder again, in another new process. Its time
includes start-up."""

from collections.abc import Iterator
from functools import partial
from typing import Any

from benchmarks.section import Groups, Options, Row, Section, duration
from benchmarks.tubes import COMMAND_COLUMNS, command_cells, command_row, settled

NAMES = ["buck", "buck_int8", "buck_settles", "cruise", "heater", "lane", "motor", "reactor"]
COLUMNS = ["Problem", *COMMAND_COLUMNS, "`check`", "Its peak memory"]
_CAP = 300


def measure(name: str, options: Options) -> Iterator[Row]:
    yield command_row("prove", f"challenges/envelopes/{name}", options, _CAP, check=True)


def lines(name: str, rows: list[Row]) -> list[list[Any]]:
    row, checked = rows[0], ["", ""]
    if check := row.get("check"):
        disagreement = f", **{check['status']}**" * (check["status"] != row["status"])
        checked = [duration(check["seconds"]) + disagreement, f"{check['mebibytes']:.0f} MiB"]
    return [[f"`{name}`", *command_cells(row), *checked]]


def headline(groups: Groups) -> tuple[str, str]:
    return "[Whole operating envelopes, under disturbances](#operating-envelopes)", settled(groups)


SECTION = Section(
    __doc__,
    COLUMNS,
    {name: partial(measure, name) for name in NAMES},
    lines,
    headline,
)

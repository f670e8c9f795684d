"""15 problems of ARCH-COMP's category for neural-network control, as differential equations, by `jnbf prove`.
The category's VCAS instances are [below](#arch-comps-vcas).

The published time is the best valid one of the 2026 competition, as a third party transcribed it. **It was
measured on other hardware**, so no ratio is given. No entrant settled `docking` or `cartpole`. CORA.cpp has
since reported `quad` in 1.7 s, `nav_standard` in 4.7 s, `cartpole` in 37 s and `docking` in 157 s, on eight
threads and without directed rounding."""

from collections.abc import Iterator
from functools import partial
from typing import Any

from benchmarks.section import Groups, Options, Row, Section
from benchmarks.tubes import COMMAND_COLUMNS, command_cells, command_row, settled

PUBLISHED = {
    "acc": "holds, 0.49 s",
    "tora_remain": "holds, 2.9 s",
    "tora_reach_sigmoid": "holds, 0.12 to 0.15 s",
    "tora_reach_tanh": "holds, 0.12 to 0.15 s",
    "single_pendulum": "holds, 4.1 s",
    "unicycle": "holds, 7.1 s",
    "attitude": "holds, 5.2 s",
    "nav_robust": "holds, 2.3 s",
    "nav_standard": "holds, 135 s",
    "double_pendulum_less_robust": "holds, 67 s",
    "quad": "holds, 33 s",
    "double_pendulum_more_robust": "fails, 0.39 s",
    "airplane": "fails, 1.9 s",
    "docking": "open",
    "cartpole": "open",
}
_CAP = 90


def measure(name: str, options: Options) -> Iterator[Row]:
    yield command_row("prove", f"problems/arch/{name}", options, _CAP)


def lines(name: str, rows: list[Row]) -> list[list[Any]]:
    return [[f"`{name}`", *command_cells(rows[0]), PUBLISHED[name]]]


def headline(groups: Groups) -> tuple[str, str]:
    return "[ARCH-COMP, less its VCAS instances](#arch-comp)", settled(groups)


SECTION = Section(
    __doc__,
    ["Problem", *COMMAND_COLUMNS, "Published, on other hardware"],
    {name: partial(measure, name) for name in PUBLISHED},
    lines,
    headline,
)

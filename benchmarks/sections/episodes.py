"""Public policies with discrete actions, each asked its own environment's question, by `jnbf prove`.
`jnbf check` then proves the saved folder again, in another new process. Its time includes start-up."""

from collections.abc import Iterator
from functools import partial

from benchmarks.section import Groups, Options, Row, Section
from benchmarks.sections import envelopes
from benchmarks.tubes import command_row, settled

NAMES = ["mountain_car", "bang_bang_quadrotor", "acas_xu", "vertical_cas", "cartpole"]
_CAP = 300


def measure(name: str, options: Options) -> Iterator[Row]:
    yield command_row("prove", f"challenges/episodes/{name}", options, _CAP, check=True)


def headline(groups: Groups) -> tuple[str, str]:
    return "[Whole episodes, under discrete actions](#episodes)", settled(groups)


SECTION = Section(
    __doc__, envelopes.COLUMNS, {name: partial(measure, name) for name in NAMES}, envelopes.lines, headline
)

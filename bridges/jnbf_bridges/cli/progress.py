"""Progress on standard error: redrawn in place on a terminal, and as plain lines anywhere else."""

import math
import sys
import time
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

from jnbf.events import Progress
from jnbf_bridges.cli.terminal import counted, is_terminal, note, printable

if TYPE_CHECKING:
    from rich.console import RenderableType

SECONDS_BETWEEN_LINES = 2.0
MOST_ROWS = 8


def display(labels: Sequence[str] = ("",)) -> "PlainProgress":
    """The display that suits standard error. `labels` has one name for each run."""
    return LiveProgress(labels) if is_terminal(sys.stderr) else PlainProgress(labels)


class PlainProgress:
    """A line when a stage is first reached, and after that one every few seconds."""

    def __init__(self, labels: Sequence[str]) -> None:
        self._labels = labels
        self._stages: set[str] = set()
        self._last_line = -math.inf

    def update(self, event: Progress) -> None:
        now = time.monotonic()
        if event.stage not in self._stages or now - self._last_line >= SECONDS_BETWEEN_LINES:
            self._stages.add(event.stage)
            self._last_line = now
            note(self._describe(event))

    def finish(self, run: int) -> None:
        """This run will send no more."""

    def say(self, text: str) -> None:
        note(text)

    def close(self) -> None:
        """Leave the terminal as it was."""

    def _describe(self, event: Progress) -> str:
        minutes, seconds = divmod(min(max(event.seconds_left, 0), 1e9) // 1, 60)
        settled = event.settled_share
        parts = [
            self._labels[event.run],
            "" if event.factor is None else f"factor {event.factor:g}",
            f"round {event.round}" if event.round else "",
            f"{event.stage} {event.condition or ''}".strip(),
            "" if event.loss is None else f"loss {event.loss:.3g}",
            "" if event.counterexamples is None else counted(event.counterexamples, "counterexample"),
            "" if event.proved_share is None else f"{_percent(event.proved_share)} proved",
            "" if settled is None else f"{_percent(settled)} of the initial set settled",
            "" if event.region_share is None else f"share {100 * event.region_share:.3g}%",
            counted(event.pieces, "cell" if event.stage == "region" else "piece") if event.pieces else "",
            f"{minutes:.0f}:{seconds:02.0f} left",
        ]
        return printable(" | ".join(filter(None, parts)))


def _percent(share: float) -> str:
    """Rounded down, so that an open proof never reads as 100%."""
    return f"{share * 1000 // 1 / 10:.1f}%"


class LiveProgress(PlainProgress):
    """A row for each active run, whose clock ticks between events."""

    def __init__(self, labels: Sequence[str]) -> None:
        from rich.console import Console
        from rich.live import Live
        from rich.spinner import Spinner

        super().__init__(labels)
        self._latest: dict[int, tuple[Progress, float]] = {}
        self._console = Console(file=sys.stderr, markup=False, emoji=False, highlight=False)
        self._spinner = Spinner("line" if self._console.options.ascii_only else "dots", style="cyan")
        self._live = Live(
            console=self._console,
            get_renderable=self._rows,
            transient=True,
            redirect_stdout=False,
            redirect_stderr=False,
        )
        self._live.start()

    def update(self, event: Progress) -> None:
        earlier, _ = self._latest.get(event.run, (event, 0.0))
        if event.loss is None and event.stage != "tube":
            event = replace(event, loss=earlier.loss)
        if event.counterexamples is None and event.round == earlier.round:
            event = replace(event, counterexamples=earlier.counterexamples)
        self._latest[event.run] = event, time.monotonic()

    def finish(self, run: int) -> None:
        self._latest.pop(run, None)

    def say(self, text: str) -> None:
        self._console.print(printable(text), soft_wrap=True)

    def close(self) -> None:
        self._live.stop()

    def _rows(self) -> "RenderableType":
        from rich.table import Table
        from rich.text import Text

        now = time.monotonic()
        rows = [
            self._describe(replace(event, seconds_left=event.seconds_left - (now - received)))
            for event, received in list(self._latest.copy().values())[:MOST_ROWS]
        ]
        table = Table.grid(padding=(0, 1))
        for row in rows or ["working"]:
            table.add_row(self._spinner, Text(row))
        return table

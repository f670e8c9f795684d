"""The rows that were measured, as one JSON-lines file a section, and the docs page drawn from them."""

import inspect
import json
import os
import platform
import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import jax
from matplotlib.figure import Figure

from benchmarks.section import Row, Section
from jnbf_bridges.formats.files import write_atomically


def hardware() -> str:
    processor = platform.processor() or platform.machine()
    with suppress(OSError, IndexError):
        processor = re.findall(r"model name\s*: (.+)", Path("/proc/cpuinfo").read_text())[0]
    threads = os.environ.get("OPENBLAS_NUM_THREADS")
    return (
        f"{processor}, {os.cpu_count()} cores, {platform.system()}, Python {platform.python_version()}, "
        f"JAX {jax.__version__} on {jax.devices()[0].device_kind}"
    ) + (f", OPENBLAS_NUM_THREADS={threads}" if threads else "")


class Record:
    """One section's rows, under `root/benchmarks/results`, and its part of `root/docs/benchmarks.md`."""

    def __init__(self, root: Path, name: str, section: Section) -> None:
        self.name, self.section = name, section
        self.file = root / "benchmarks" / "results" / f"{name}.jsonl"
        self.page = root / "docs" / "benchmarks.md"

    def rows(self) -> list[Row]:
        lines = self.file.read_text(encoding="utf-8").splitlines() if self.file.exists() else []
        return [json.loads(line) for line in lines]

    def save(self, group: str, rows: list[Row]) -> None:
        """Replace one group's rows."""
        kept = [row for row in self.rows() if row["group"] != group]
        new = [{"group": group, **row, "hardware": hardware()} for row in rows]
        _write(self.file, "".join(json.dumps(row, ensure_ascii=False) + "\n" for row in kept + new))

    def measured(self) -> dict[str, list[Row]]:
        """The rows that hold figures, by group."""
        rows = [row for row in self.rows() if "note" not in row]
        groups = {group: [row for row in rows if row["group"] == group] for group in self.section.groups}
        return {group: rows for group, rows in groups.items() if rows}

    def markdown(self) -> str:
        rows, measured, columns = self.rows(), self.measured(), self.section.columns
        parts = [inspect.cleandoc(self.section.method)]
        if not rows:
            return f"{parts[0]}\n\nNot measured yet."
        lines: list[list[Any]] = []
        for group in self.section.groups:
            notes = [row["note"] for row in rows if row["group"] == group and "note" in row]
            if group in measured:
                lines += self.section.lines(group, measured[group])
            elif not notes:
                notes = ["not run"]
            lines += [[f"`{group}`", note, *[""] * (len(columns) - 2)] for note in notes]
        parts.append(_table(columns, lines))
        if self.section.plot and measured:
            parts.append(f"![The table above, as a plot](images/benchmark_{self.name}.png)")
        machines = "; ".join(sorted({row["hardware"] for row in rows}))
        return "\n\n".join([*parts, f"Measured with `--only {self.name}` on {machines}."])

    def publish(self) -> None:
        """Redraw the section's plot, and rewrite its part of the page."""
        if self.section.plot and (measured := self.measured()):
            figure = Figure(figsize=(8, 4.2), layout="constrained")
            self.section.plot(figure, measured)
            image = self.page.parent / "images" / f"benchmark_{self.name}.png"
            image.parent.mkdir(parents=True, exist_ok=True)
            figure.savefig(image, dpi=110)
        _replace_part(self.page, self.name, self.markdown())


def summary(records: Iterable[Record]) -> str:
    """The headlines of the sections that have been measured, as a table."""
    lines = []
    for record in records:
        if record.section.headline and (measured := record.measured()):
            question, result = record.section.headline(measured)
            # Otherwise "2 of 2" would hide the problems that have no row.
            missing = len(record.section.groups) - len(measured)
            lines.append((question, result + f" {missing} more not measured." * (missing > 0)))
    return _table(["Question", "Result"], lines)


def publish_summary(records: Sequence[Record]) -> None:
    _replace_part(records[0].page, "summary", summary(records))


def _replace_part(page: Path, name: str, part: str) -> None:
    """Rewrite the page between a part's markers, which are added if it lacks them."""
    begin, end = f"<!-- begin {name} -->", f"<!-- end {name} -->"
    text = page.read_text(encoding="utf-8") if page.exists() else ""
    before, _, rest = text.partition(begin)
    after = rest.partition(end)[2] if end in rest else f"\n{rest}"
    _write(page, f"{before}{begin}\n{part}\n{end}{after}")


def _table(columns: Sequence[str], lines: Sequence[Sequence[Any]]) -> str:
    lines = [columns, ["---"] * len(columns), *lines]
    return "\n".join("| " + " | ".join(map(_cell, line)) + " |" for line in lines)


def _cell(value: Any) -> str:
    return " ".join(str(value).split()).replace("|", r"\|")


def _write(path: Path, text: str) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    write_atomically(path, text.encode())

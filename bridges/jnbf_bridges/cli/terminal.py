"""What a command prints: its report on standard output, and all else on standard error."""

import io
import json
import os
import re
import shlex
import sys
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, TextIO

BAD_INPUT = 2
EXIT_CODES = {None: 0, "certified": 0, "unsafe": 3, "refuted": 3, "unknown": 4}
_COLOURS = {"certified": 32, "error": 31, "unsafe": 31, "refuted": 31, "unknown": 33}
_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")


class Report(NamedTuple):
    """A command's outcome, as lines for people and as fields for `--json`.

    A verdict that could not be saved has both a `status` and an `error`.
    """

    lines: Sequence[str]
    fields: Mapping[str, Any]

    @classmethod
    def brief(cls, status: str, message: str) -> "Report":
        return cls([message], {"status": status, "error" if status == "error" else "message": message})

    @property
    def exit_code(self) -> int:
        return BAD_INPUT if "error" in self.fields else EXIT_CODES[self.fields.get("status")]


def show(report: Report, stdout: TextIO, as_json: bool) -> int:
    """Print the report, and return the command's exit code."""
    status, is_aside = report.fields.get("status"), as_json or report.fields.get("status") == "error"
    if is_aside:
        _write(sys.stderr, _text(report, sys.stderr))
    if status != "error" and "error" in report.fields:
        note(f"error: {report.fields['error']}")
    if is_aside and not as_json:
        return report.exit_code
    if failure := _write(stdout, json.dumps(report.fields) if as_json else _text(report, stdout)):
        if not is_aside:
            _write(sys.stderr, _text(report, sys.stderr))
        note(f"error: Standard output cannot be written: {failure}.")
        return BAD_INPUT
    return report.exit_code


def _text(report: Report, stream: TextIO) -> str:
    status = report.fields.get("status")
    text = printable("\n".join(report.lines))
    if status is not None:
        coloured = is_terminal(stream) and not os.environ.get("NO_COLOR")
        text = f"\x1b[{_COLOURS[status]}m{status}\x1b[0m: {text}" if coloured else f"{status}: {text}"
    return text


def note(text: str) -> None:
    """Say something beside the report."""
    _write(sys.stderr, printable(text))


def printable(text: str) -> str:
    """Spell out control characters, so that a name in a file cannot drive the terminal."""
    return _CONTROL.sub(lambda match: ascii(match[0])[1:-1], text)


def quoted(path: object) -> str:
    """A path as it would be typed in a shell."""
    return shlex.quote(str(path))


def counted(number: int, noun: str) -> str:
    return f"{number} {noun}{'' if number == 1 else 's'}"


def is_terminal(stream: TextIO) -> bool:
    return stream.isatty() and os.environ.get("TERM") != "dumb"


def reserve_stdout() -> None:
    """Keep standard output for `sys.stdout` alone: C libraries and child processes get standard error."""
    for name in ("stdout", "stderr"):
        if getattr(sys, name) is None:  # The shell closed it.
            setattr(sys, name, open(os.devnull, "w"))  # noqa: SIM115
    if isinstance(sys.stdout, io.TextIOWrapper):
        descriptor = sys.stdout.fileno()
        reserved = open(os.dup(descriptor), "w", encoding=sys.stdout.encoding, errors="backslashreplace")  # noqa: SIM115
        os.dup2(sys.stderr.fileno(), descriptor)
        sys.stdout = reserved


def _write(stream: TextIO, text: str) -> str:
    """Write a line. Returns why that failed, if it did."""
    try:
        stream.write(text + "\n")
        stream.flush()
    except OSError as error:
        # A reader that has gone away, as in `jnbf ... | head`, has all that it wanted.
        return "" if isinstance(error, BrokenPipeError) else error.strerror or repr(error)
    return ""

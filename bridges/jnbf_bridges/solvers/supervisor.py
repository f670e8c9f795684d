"""Runs a program under a hard deadline, and leaves none of its processes behind.

The program runs under this file as a script, in a process group of their own. The script watches a pipe from
the caller and kills the group when it closes, which happens however the caller ends, `kill -9` included.
"""

import os
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path


def run_until(command: Sequence[str], deadline: float, log: Path) -> int | None:
    """Run in the log's folder and return the exit code, or None if the deadline came first."""
    if time.monotonic() >= deadline:
        return None
    with (
        log.open("ab") as output,
        subprocess.Popen(
            [sys.executable, "-I", "-S", __file__, *command],
            cwd=log.parent,
            stdin=subprocess.PIPE,
            stdout=output,
            stderr=subprocess.STDOUT,
            start_new_session=True,
        ) as process,
    ):
        try:
            return process.wait(deadline - time.monotonic())
        except subprocess.TimeoutExpired:
            return None
        finally:
            with suppress(ProcessLookupError, PermissionError):
                os.killpg(process.pid, signal.SIGKILL)


def _end_with_caller() -> None:
    os.read(0, 1)
    os.killpg(0, signal.SIGKILL)


if __name__ == "__main__":
    threading.Thread(target=_end_with_caller, daemon=True).start()
    code = subprocess.call(sys.argv[1:], stdin=subprocess.DEVNULL)
    sys.exit(code if code >= 0 else 128 - code)

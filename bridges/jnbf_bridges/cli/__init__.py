"""The `jnbf` command. Each command imports what it needs when it runs, so that `--help` is instant."""

import gc
import os
import sys
from typing import NoReturn

from jnbf_bridges.cli.session import Session
from jnbf_bridges.cli.terminal import reserve_stdout

__all__ = ["main", "run"]


def main() -> NoReturn:
    """Run the command line as the whole of this process."""
    gc.set_threshold(50_000)  # Importing and tracing make many objects and little garbage.
    # Our matrices are small, and BLAS threads only fight XLA's for the cores.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    reserve_stdout()
    _leave(_run(sys.argv[1:], own_process=True))


def run(arguments: list[str]) -> int:
    """Run a command inside a larger program, with no compilation cache, and return its exit code."""
    return _run(arguments, own_process=False)


def _run(arguments: list[str], own_process: bool) -> int:
    # The session catches signals, so it begins before anything slow is imported.
    with Session("--json" in arguments, _leave if own_process else None) as session:
        from jnbf_bridges.cli import app, cache

        if own_process:
            cache.enable()
        return session.run(lambda: app.dispatch(arguments, session))


def _leave(code: int) -> NoReturn:
    """Exit at once: unloading JAX is slow, and would wait for any call that is still running."""
    for stream in (sys.stdout, sys.stderr):
        try:
            stream.flush()
        except (OSError, ValueError):
            continue
    os._exit(code)

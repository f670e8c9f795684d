"""Solvers in processes of their own: one that hangs can be stopped, and one that dies is no verdict."""

import os
import pickle
import subprocess
import sys
import threading
import time
from contextlib import suppress

from jnbf_bridges.solvers.mip.backends import BACKENDS
from jnbf_bridges.solvers.mip.program import Answer, Program, SolverFailure


class Workers:
    """One process for each thread that calls `solve`, started on first use."""

    def __init__(self, solver: str) -> None:
        self._solver = solver
        self._processes: dict[int, subprocess.Popen[bytes]] = {}
        self._lock = threading.Lock()
        self._killed = False

    def solve(self, program: Program, deadline: float) -> list[Answer]:
        """One answer an objective. Raises `SolverFailure`."""
        try:
            process = self._process()
            assert process.stdin is not None
            assert process.stdout is not None
            pickle.dump((program, deadline - time.monotonic()), process.stdin)
            process.stdin.flush()
            reply = pickle.load(process.stdout)
        except (OSError, EOFError, pickle.UnpicklingError) as error:
            raise SolverFailure(f"the {self._solver} process ended without an answer") from error
        if isinstance(reply, SolverFailure):
            raise reply
        return reply

    def kill(self) -> None:
        """End every process now. A thread that waits in `solve` gets a `SolverFailure`."""
        with self._lock:
            self._killed = True
            for process in self._processes.values():
                process.kill()

    def close(self) -> None:
        """Release everything, once no thread is in `solve`."""
        self.kill()
        for process in self._processes.values():
            process.wait()
            for pipe in filter(None, (process.stdin, process.stdout)):
                with suppress(OSError):
                    pipe.close()

    def _process(self) -> subprocess.Popen[bytes]:
        thread = threading.get_ident()
        with self._lock:
            if self._killed:
                raise SolverFailure("the search has ended")
            if thread not in self._processes:
                # -P keeps the current folder, which may hold a stranger's files, off the import path.
                paths = os.pathsep.join(filter(None, sys.path))
                self._processes[thread] = subprocess.Popen(
                    [sys.executable, "-P", "-m", __name__, self._solver],
                    stdin=subprocess.PIPE,
                    stdout=subprocess.PIPE,
                    stderr=subprocess.DEVNULL,
                    env={**os.environ, "PYTHONPATH": paths, "OPENBLAS_NUM_THREADS": "1"},
                    start_new_session=True,
                )
            return self._processes[thread]


def _serve(solver: str) -> None:
    """Answer requests until the parent closes the pipe or dies."""
    replies = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # A solver's banner must not land among the replies.
    backend = None
    while sys.stdin.buffer.peek(1):  # type: ignore[attr-defined]
        program, seconds = pickle.load(sys.stdin.buffer)
        reply: list[Answer] | SolverFailure
        try:
            backend = backend or BACKENDS[solver]()
            reply = list(backend(program, time.monotonic() + seconds))
        except SolverFailure as failure:
            reply = failure
        except Exception as error:
            reply = SolverFailure(f"{solver} failed: {error}")
        pickle.dump(reply, replies)
        replies.flush()


if __name__ == "__main__":
    _serve(sys.argv[1])

"""Solvers in processes of their own: one that hangs can be stopped, and one that dies is no verdict."""

import os
import pickle
import subprocess
import sys
import threading
import time
import weakref
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from jnbf_bridges.solvers.mip.backends import BACKENDS, solve_cautiously
from jnbf_bridges.solvers.mip.program import Answer, Program, SolverFailure

Process = subprocess.Popen[bytes]


class Pool:
    """Idle solver processes, kept for the next call. They end with the pool, and a copy of it is empty."""

    def __init__(self, solver: str) -> None:
        self.solver = solver
        self.idle: list[Process] = []
        weakref.finalize(self, _end, self.idle)

    def __reduce__(self) -> tuple[type, tuple[str]]:
        return Pool, (self.solver,)

    def take(self) -> Process:
        with suppress(IndexError):
            while (process := self.idle.pop()).poll() is not None:
                _end([process])
            return process
        # -P keeps the current folder, which may hold a stranger's files, off the import path.
        return subprocess.Popen(
            [sys.executable, "-P", "-m", __name__, self.solver],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            env={
                **os.environ,
                "PYTHONPATH": os.pathsep.join(filter(None, sys.path)),
                "OPENBLAS_NUM_THREADS": "1",
            },
            start_new_session=True,
        )


class Workers:
    """The processes that one search borrows from a pool: one for each thread that is in `solve`."""

    def __init__(self, pool: Pool) -> None:
        self._pool = pool
        self._busy: set[Process] = set()
        self._lock = threading.Lock()
        self._stopped = False

    def solve(self, program: Program, deadline: float) -> list[Answer]:
        """One answer an objective. Raises `SolverFailure`."""
        try:
            with self._borrowed() as process:
                assert process.stdin is not None
                assert process.stdout is not None
                pickle.dump((program, deadline - time.monotonic()), process.stdin)
                process.stdin.flush()
                reply = pickle.load(process.stdout)
        except (OSError, EOFError, pickle.UnpicklingError) as error:
            raise SolverFailure(f"the {self._pool.solver} process ended without an answer") from error
        if isinstance(reply, SolverFailure):
            raise reply
        return reply

    def stop(self) -> None:
        """Kill every busy process. A thread that is in `solve`, or comes to it, gets a `SolverFailure`."""
        with self._lock:
            self._stopped = True
            for process in self._busy:
                process.kill()

    @contextmanager
    def _borrowed(self) -> Iterator[Process]:
        with self._lock:
            if self._stopped:
                raise SolverFailure("the search has ended")
            process = self._pool.take()
            self._busy.add(process)
        answered = False
        try:
            yield process
            answered = True
        finally:
            with self._lock:
                self._busy.remove(process)
                # A process that may still owe an answer would give it to the next question.
                if answered and not self._stopped:
                    self._pool.idle.append(process)
                else:
                    _end([process])


def _end(processes: list[Process]) -> None:
    for process in processes:
        process.kill()
        process.wait()
        for pipe in filter(None, (process.stdin, process.stdout)):
            with suppress(OSError):
                pipe.close()


def _serve(solver: str) -> None:
    """Answer requests until the parent closes the pipe or dies."""
    replies = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # A solver's banner must not land among the replies.
    backend = None
    while True:
        try:
            program, seconds = pickle.load(sys.stdin.buffer)
        except EOFError:
            return
        reply: list[Answer] | SolverFailure
        try:
            backend = backend or BACKENDS[solver]()
            reply = solve_cautiously(backend, program, time.monotonic() + seconds)
        except SolverFailure as failure:
            reply = failure
        except Exception as error:
            reply = SolverFailure(f"{solver} failed: {error}")
        pickle.dump(reply, replies)
        replies.flush()


if __name__ == "__main__":
    _serve(sys.argv[1])

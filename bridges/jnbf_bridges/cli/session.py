"""One command from start to exit code: however it ends, it reports exactly once."""

import sys
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress

from jnbf_bridges.cli.terminal import Report, note, show
from jnbf_bridges.cli.watchdog import Watchdog

OVERRUN_SECONDS = 2.0
"""How long past the timeout the library may take to stop by itself and report what is open."""

SLOWEST_START_UP = 10.0
"""Start-up does not count towards the timeout, but is stopped this long after it."""

SHORTEST_READING = 8.0
"""However short the timeout, a problem has this long to be read, so that the run can leave a result."""


class Session:
    def __init__(self, as_json: bool, leave: Callable[[int], None] | None) -> None:
        """`leave` ends the process; with None, a stop waits for the running call to return."""
        self.watchdog = Watchdog(self._abandon)
        self._as_json = as_json
        self._leave = leave
        self._stdout = sys.stdout
        self._conclude: Callable[[str], Report] = lambda reason: Report.brief("unknown", reason)
        self._reading_seconds = 0.0
        self._reported: Report | None = None
        self._exit_code = 0
        self._reporting = threading.Lock()
        self._cleanup = ExitStack()

    def __enter__(self) -> "Session":
        self._cleanup.enter_context(self.watchdog.watching())
        self._cleanup.enter_context(warnings.catch_warnings())
        warnings.showwarning = lambda message, *_, **__: note(f"warning: {message}")
        return self

    def __exit__(self, *_: object) -> None:
        self._cleanup.close()

    def run(self, command: Callable[[], Report | None]) -> int:
        """Report what the command returns, or its bad input. Any other exception is a crash."""
        try:
            report = command()
        except (Exception, KeyboardInterrupt) as error:
            # An interrupt can surface as any exception, such as an ImportError.
            if self.watchdog.reason:
                self._report(self._stopped)
                return self._exit_code
            report = _refusal(error)
        if report is not None:
            self._report(lambda: report)
        return self._exit_code

    def limit_start_up(self, timeout: float | None) -> None:
        if timeout is not None and timeout > 0:
            self.watchdog.limit(timeout + SLOWEST_START_UP)

    @contextmanager
    def reading(self, timeout: float) -> Iterator[None]:
        """Read and trace a problem, which may be stopped. `supervise` takes its time off the timeout."""
        start, conclude = time.monotonic(), self._conclude
        self._conclude = lambda reason: conclude(f"{reason} The problem was still being read and traced.")
        self.watchdog.limit(max(timeout + OVERRUN_SECONDS, SHORTEST_READING))
        with self.watchdog.interruptible():
            yield
        self._conclude, self._reading_seconds = conclude, time.monotonic() - start
        self.limit_start_up(timeout)

    def supervise(
        self, work: Callable[[], None], conclude: Callable[[str], Report], seconds: float
    ) -> Report:
        """Do the work for at most about `seconds`, then report `conclude(why it stopped, if it did)`.

        `conclude` is called once, and in another thread if the work cannot be interrupted.
        """
        self._conclude = conclude
        self.watchdog.limit(max(seconds - self._reading_seconds, 0) + OVERRUN_SECONDS)
        with suppress(KeyboardInterrupt), self.watchdog.interruptible():
            work()
        return self._report(self._stopped)

    def _stopped(self) -> Report:
        return self._conclude(self.watchdog.reason or "")

    def _report(self, make: Callable[[], Report]) -> Report:
        """The first report, from whichever thread, is the only one."""
        with self._reporting:
            if self._reported is None:
                try:
                    self._reported = make()
                except Exception as error:
                    self._reported = _refusal(error)
                self._exit_code = show(self._reported, self._stdout, self._as_json)
            return self._reported

    def _abandon(self) -> None:
        if self._leave is not None:
            self._report(self._stopped)
            self._leave(self._exit_code)


def _refusal(error: BaseException) -> Report:
    """The report of an error that the user can mend. Any other is raised again."""
    if hasattr(error, "format_message"):  # Typer's usage errors; their class moves between its releases.
        command = getattr(getattr(error, "ctx", None), "command_path", "jnbf")
        return Report.brief("error", f"{error.format_message()}\nSee '{command} --help'.")
    if isinstance(error, OSError):
        return Report.brief("error", f"{error.filename}: {error.strerror}" if error.filename else str(error))

    from jnbf.errors import InputError

    if isinstance(error, InputError):
        return Report.brief("error", str(error))
    raise error

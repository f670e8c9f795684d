"""Saves each run's checkpoints and result as they come, so that a stop at any moment loses nothing."""

import threading
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from jnbf import InputError, Result
from jnbf.events import Checkpoint, Event, Finished, Improved, Progress
from jnbf_bridges.cli.folders import new_folder_beside
from jnbf_bridges.cli.progress import PlainProgress
from jnbf_bridges.formats.results.contents import own_record
from jnbf_bridges.formats.results.store import FolderTaken, save_checkpoint, save_outcome


class Recorder:
    """An `on_event` callback that any thread may call.

    Run k is saved in `folders[k]`. If another command saves a verdict there meanwhile, the run moves to a
    new folder. `failures` says, by run, why a result could not be saved.
    """

    def __init__(
        self,
        folders: Sequence[Path],
        resumed: Mapping[int, Checkpoint],
        display: PlainProgress,
        on_finished: Callable[[int, Result], None] = lambda run, result: None,
    ) -> None:
        self.folders = list(folders)
        self.failures: dict[int, str] = {}
        self._found = [own_record(folder) for folder in folders]
        self._display = display
        self._on_finished = on_finished
        self._checkpoints = dict(resumed)
        self._checkpointed_at: dict[int, float] = {}
        self._answers: dict[int, Result] = {}
        self._results: dict[int, Result] = {}
        self._saved: set[int] = set()
        self._closed = False
        self._lock = threading.RLock()

    def __call__(self, event: Event) -> None:
        with self._lock:
            # A cluster's events can come late, or twice.
            if self._closed or event.run in self._results:
                return
            try:
                self._record(event)
            except (OSError, InputError) as error:  # The work goes on, and `close` tries again.
                self._display.say(f"Could not save in {self.folders[event.run]}: {error}")

    @property
    def has_answer(self) -> bool:
        return bool(self._answers or self._results)

    def close(self, reason: str, fallback: Result | None = None) -> dict[int, Result]:
        """Save and return what each run has reached. One that was cut short is `unknown`, for `reason`.

        `fallback` is the result of run 0 if that has reported nothing.
        """
        with self._lock:
            self._closed = True
            self._display.close()
            for run in self._answers.keys() - self._results.keys():
                best = self._answers[run]
                self._results[run] = replace(best, message=f"{best.message} {reason}".strip())
            running = self._checkpointed_at.keys() - self._results.keys()
            for run in self._checkpoints.keys() - self._results.keys():
                best = self._checkpoints[run].result
                # Runs in one batch split the time since their last checkpoint.
                since = (
                    (time.monotonic() - self._checkpointed_at[run]) / len(running) if run in running else 0
                )
                seconds = {**best.seconds, "total": best.seconds.get("total", 0.0) + since}
                self._results[run] = replace(
                    best, message=f"{reason} {best.message}".strip(), seconds=seconds
                )
            if fallback is not None:
                self._results.setdefault(0, fallback)
            for run in self._results.keys() - self._saved:
                try:
                    self._save(run)
                except (OSError, InputError) as error:
                    self.failures[run] = str(error)
            return self._results

    def _record(self, event: Event) -> None:
        match event:
            case Progress():
                self._display.update(event)
            case Checkpoint():
                self._checkpoints[event.run] = event
                self._checkpointed_at[event.run] = time.monotonic()
                self._write(save_checkpoint, event, event.run)
            case Improved():
                self._answers[event.run] = event.result
                self._write(save_outcome, event.result, event.run)
                self._found[event.run] = own_record(self.folders[event.run])
            case Finished():
                result, last = event.result, self._checkpoints.get(event.run)
                if result.status == "unknown" and result.barrier is None and last and last.result.barrier:
                    # The cluster lost this run's worker, so its last checkpoint has the best candidate.
                    result = replace(last.result, message=result.message)
                self._results[event.run] = result
                self._display.finish(event.run)
                self._save(event.run)
                self._on_finished(event.run, result)

    def _save(self, run: int) -> None:
        self._write(save_outcome, self._results[run], run)
        self._saved.add(run)

    def _write(self, save: Callable[..., None], content: Any, run: int) -> None:
        try:
            save(content, self.folders[run], self._found[run])
        except FolderTaken as taken:
            self.folders[run] = new_folder_beside(self.folders[run])
            self._display.say(f"{taken} This run is saved in {self.folders[run]} instead.")
            save(content, self.folders[run], self._found[run])

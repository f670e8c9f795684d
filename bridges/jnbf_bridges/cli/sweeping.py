"""`jnbf sweep`."""

import math
import shutil
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import Any

import jnbf
from jnbf import InputError, Result, Settings
from jnbf_bridges.cli import folders, progress, summary
from jnbf_bridges.cli.recorder import Recorder
from jnbf_bridges.cli.request import Request, default_method, key_of, parse_value, split_assignment
from jnbf_bridges.cli.session import Session
from jnbf_bridges.cli.summary import Run, Summary
from jnbf_bridges.cli.terminal import Report, counted, note, quoted
from jnbf_bridges.cluster import connect
from jnbf_bridges.formats.problems.digest import problem_digest
from jnbf_bridges.formats.results.contents import own_record
from jnbf_bridges.formats.results.folder import INDEX
from jnbf_bridges.formats.results.record import result_to_json
from jnbf_bridges.formats.results.store import load_checkpoint, prepare_folder

MOST_RUNS = 100_000


@dataclass(frozen=True)
class Plan:
    """The options that only a sweep has."""

    seeds: int
    method: str | None
    vary: Sequence[str]
    cluster: str | None
    chunk_size: int
    timeout: float | None
    """For the whole sweep. The setting of this name is for each chunk."""


def sweep(session: Session, request: Request, plan: Plan) -> Report:
    file, problem = request.read(session, plan.timeout)
    name = f"{folders.default_name(file)}-sweep"
    chosen = request.out or (folders.latest_folder(name) if request.resume else None)
    earlier = summary.read(chosen) if chosen and request.resume and summary.is_sweep(chosen) else None
    settings = request.settings(problem, earlier.settings if earlier else None)
    method = plan.method or (earlier.method if earlier else default_method(problem))
    tools = request.tools(problem, settings, method)
    runs = _plan_runs(plan, request.seed, settings, earlier)
    record = Summary(
        problem_digest=problem_digest(problem), method=method, settings=settings.to_dict(), runs=runs
    )
    if earlier is not None and earlier.problem_digest != record.problem_digest:
        raise InputError(f"The problem has changed since the sweep in {chosen}, so it cannot be resumed.")

    with ExitStack() as cleanup:
        # The cluster is reached first, so that a wrong address leaves no folder and destroys none.
        cluster = None if plan.cluster is None else cleanup.enter_context(connect(plan.cluster))
        folder = chosen or folders.new_folder(name)
        if earlier is None:
            _claim(folder, request.force)
        ledger = _Ledger(record, folder)
        pending = [run for run in runs if run.status == "unknown"]
        for finished in [run for run in runs if run.status != "unknown"][:1]:
            load_checkpoint(folder / finished.folder, problem)  # Raises on a change that the digest misses.
        checkpoints = (load_checkpoint(folder / run.folder, problem) for run in pending)
        resumed = {place: checkpoint for place, checkpoint in enumerate(checkpoints) if checkpoint}
        note(f"Sweeping {request.problem} in {folder}: {counted(len(pending), 'run')} of {len(runs)} to do")

        display = progress.display([run.label for run in pending])

        def on_finished(place: int, result: Result) -> None:
            ledger.enter(pending[place], result_to_json(result), recorder.folders[place])
            ledger.save()
            display.say(
                f"{pending[place].label}: {result.status} after {result.seconds.get('total', 0):.1f} s"
            )

        recorder = Recorder([folder / run.folder for run in pending], resumed, display, on_finished)
        cleanup.callback(display.close)

        def work() -> None:
            if not pending:
                return
            routes = cluster.sweep_arguments(recorder, display.say) if cluster else {"on_event": recorder}
            jnbf.sweep(
                problem,
                [key_of(run.seed) for run in pending],
                [settings.replace(**run.varied) for run in pending],
                resume=resumed,
                chunk_size=plan.chunk_size,
                method=method,
                **tools,
                **routes,
            )

        def conclude(reason: str) -> Report:
            if reason and cluster is not None:
                reason = f"{cluster.trouble} {reason}".strip()
            for place, result in recorder.close(reason).items():
                ledger.enter(pending[place], result_to_json(result), recorder.folders[place])
            failures = list(recorder.failures.values())
            try:
                ledger.save()
            except OSError as error:
                failures.append(f"{folder / summary.FILE}: {error.strerror}.")
            return ledger.report(reason, failures)

        return session.supervise(work, conclude, math.inf if plan.timeout is None else plan.timeout)


def _plan_runs(plan: Plan, seed: int | None, settings: Settings, earlier: Summary | None) -> list[Run]:
    """A run for each seed and each mix of the varied values. A resumed sweep may grow, but not shrink."""
    axes = dict(_parse_axis(text, settings) for text in plan.vary)
    if len(axes) < len(plan.vary):
        raise InputError("--vary names a setting twice. Give all its values at once, with commas between.")
    if plan.seeds * math.prod(map(len, axes.values())) > MOST_RUNS:
        raise InputError(f"A sweep can have at most {MOST_RUNS:,} runs.")
    variants = [dict(zip(axes, values, strict=True)) for values in product(*axes.values())]
    if earlier is not None and not axes:
        variants = [runs[0].varied for runs in earlier.variants().values()]
    first = seed if seed is not None else earlier.runs[0].seed if earlier else 0
    if first + plan.seeds > 2**32:
        raise InputError("The last seed must be below 2^32.")
    runs = [Run(seed=first + i, varied=varied) for varied in variants for i in range(plan.seeds)]
    if earlier is not None:
        planned = {run.folder for run in runs}
        for run in earlier.runs:
            if run.folder not in planned:
                raise InputError(f"The saved sweep has a run ({run.label}) that these options leave out.")
    return runs


def _parse_axis(text: str, settings: Settings) -> tuple[str, list[float]]:
    name, listed = split_assignment("--vary", text)
    values = [getattr(settings.replace(**{name: parse_value(v.strip())}), name) for v in listed.split(",")]
    if not all(type(value) in (int, float) for value in values):
        raise InputError(f"--vary takes a setting that is one number, with a list of numbers, not '{text}'.")
    return name, list(dict.fromkeys(values))


def _claim(folder: Path, force: bool) -> None:
    """Make the folder ready for a new sweep. Older runs are removed, or they would count as its own."""
    if summary.is_sweep(folder) and not force:
        raise InputError(f"{folder} holds a sweep. Add --resume to go on with it, or --force to replace it.")
    prepare_folder(folder, force=force, resume=False)
    for stale in folder.glob(f"seed-*/{INDEX}"):
        shutil.rmtree(stale.parent)
    (folder / INDEX).unlink(missing_ok=True)


class _Ledger:
    """The summary, kept in step with the runs' own results."""

    def __init__(self, record: Summary, folder: Path) -> None:
        self._record, self._folder = record, folder
        self._results: dict[str, dict[str, Any]] = {}
        self._written: bytes | None = None
        for run in record.runs:  # After a kill, a run's own file can be ahead of the summary.
            saved = own_record(folder / run.folder)
            if saved.get("problem_digest") == record.problem_digest:
                self.enter(run, saved, folder / run.folder)
        self.save()

    def enter(self, run: Run, result: dict[str, Any], saved_in: Path) -> None:
        run.status, run.seconds = result["status"], result["seconds"]
        self._results[run.folder] = result | {"folder": str(saved_in)}

    def save(self) -> None:
        """Write the summary, unless another sweep has taken the folder and written its own."""
        with suppress(FileNotFoundError):
            if self._written not in (None, (self._folder / summary.FILE).read_bytes()):
                return
        self._written = summary.write(self._record, self._folder)

    def report(self, reason: str, failures: Sequence[str]) -> Report:
        record = self._record
        lines = [f"{_describe(record.runs)} {reason}".strip()]
        lines += [f"  {variant}: {_describe(runs)}" for variant, runs in record.variants().items() if variant]
        telling = [run for run in record.runs if run.status == record.status and run.folder in self._results]
        lines += [f"{run.label}: {self._results[run.folder]['message']}" for run in telling[:1]]
        lines.append(f"{'Only partly saved' if failures else 'Saved'} in {self._folder}.")
        if any(run.status == "unknown" for run in record.runs):
            lines.append("To go on with the unknown runs, add --resume to the same command.")
        lines.append(f"To see the times: jnbf plot {quoted(self._folder)}")

        fields = record.to_json()
        unstarted = {"message": "This run was not started.", "rounds": 0}
        fields["runs"] = [
            {
                **run,
                "folder": str(self._folder / run["folder"]),
                **self._results.get(run["folder"], unstarted),
            }
            for run in fields["runs"]
        ]
        if failures:
            fields["error"] = failures[0]
        return Report(lines, {**fields, "folder": str(self._folder)})


def _describe(runs: list[Run]) -> str:
    figures = summary.statistics(runs)
    text = f"{figures['certified']} of {counted(len(runs), 'run')} certified ({figures['success_rate']:.0%})"
    if spread := figures["seconds_to_certify"]:
        text += f", in {spread['min']:.1f} to {spread['max']:.1f} s with a median of {spread['median']:.1f} s"
    return f"{text}."

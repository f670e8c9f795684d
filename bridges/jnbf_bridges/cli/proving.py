"""`jnbf prove` and `jnbf certify`."""

from pathlib import Path

import jnbf
from jnbf import InputError, Problem, Result
from jnbf.events import Checkpoint
from jnbf_bridges.cli import folders, progress, summary
from jnbf_bridges.cli.recorder import Recorder
from jnbf_bridges.cli.request import Request, key_of
from jnbf_bridges.cli.session import Session
from jnbf_bridges.cli.terminal import Report, counted, note, quoted
from jnbf_bridges.cli.verdicts import verdict_lines
from jnbf_bridges.formats.results.folder import INDEX
from jnbf_bridges.formats.results.record import result_to_json
from jnbf_bridges.formats.results.store import load_checkpoint, load_result, prepare_folder


def prove(session: Session, request: Request, method: str) -> Report:
    file, problem = request.read(session)
    settings = request.settings(problem)
    tools = request.tools(problem, settings, method)
    folder = result_folder(request, file, problem)

    seed, checkpoint = request.seed or 0, None
    if request.resume:
        saved, checkpoint = _saved_run(folder, problem)
        if saved is None:
            note(f"There is nothing to resume in {folder}, so this run starts afresh.")
        elif saved.region is not None:
            raise InputError(f"{folder} holds a result of another command. Give another --out.")
        elif request.seed not in (None, saved.seed):
            raise InputError(f"{folder} holds a run with seed {saved.seed}, not {request.seed}.")
        elif saved.method is not None and method not in ("auto", saved.method):
            raise InputError(
                f"The run in {folder} has finished, with a {saved.method}. "
                f"For a {method}, give another --out, or --force in place of --resume."
            )
        elif saved.status != "unknown":
            note("This run had finished. Its verdict is as saved; 'jnbf check' proves it again.")
            return _report(saved, folder, resumable=False)
        else:
            seed = saved.seed or 0
            settings = request.settings(problem, saved.settings.to_dict() if saved.settings else None)
    verb = "Resuming" if checkpoint else "Certifying" if method == "barrier" else "Proving"
    note(f"{verb} {request.problem} with seed {seed} in {folder}")

    display = progress.display()
    recorder = Recorder([folder], {0: checkpoint} if checkpoint else {}, display)

    def work() -> None:
        try:
            jnbf.prove(
                problem, key_of(seed), settings, method=method, on_event=recorder, resume=checkpoint, **tools
            )
        finally:
            display.close()

    def conclude(reason: str) -> Report:
        message = f"{reason} There was no candidate yet."
        result = recorder.close(reason, Result("unknown", message, problem, seed=seed, settings=settings))[0]
        can_gain = result.barrier is not None or result.time_may_help  # A barrier can always train on.
        return report(result, recorder, result.status == "unknown" and (bool(reason) or can_gain))

    return session.supervise(work, conclude, settings.timeout)


def result_folder(request: Request, file: Path, problem: Problem, suffix: str = "") -> Path:
    """The folder that a run may write. `suffix` follows the problem's name in a default one."""
    name = folders.default_name(file) + suffix
    chosen = request.out or (folders.latest_folder(name) if request.resume else None)
    if chosen is not None and summary.is_sweep(chosen) and not request.force:
        raise InputError(f"{chosen} holds a sweep. Give another --out, or use 'jnbf sweep --resume'.")
    folder = chosen or folders.new_folder(name)
    prepare_folder(folder, force=request.force, resume=request.resume, problem=problem)
    return folder


def _saved_run(folder: Path, problem: Problem) -> tuple[Result | None, Checkpoint | None]:
    checkpoint = load_checkpoint(folder, problem)
    if checkpoint is not None:
        return checkpoint.result, checkpoint
    return load_result(folder, problem) if (folder / INDEX).exists() else None, None


def report(result: Result, recorder: Recorder, resumable: bool) -> Report:
    if recorder.failures:
        error = f"The result was not saved. {recorder.failures[0]}"
        return Report(verdict_lines(result), {**result_to_json(result), "folder": None, "error": error})
    return _report(result, recorder.folders[0], resumable)


def _report(result: Result, folder: Path, resumable: bool) -> Report:
    effort = f"{result.seconds.get('total', 0):.1f} s"
    if result.rounds and result.method in (None, "barrier"):
        effort = f"{counted(result.rounds, 'round')}, {effort}"
    lines = [*verdict_lines(result), f"Saved in {folder} ({effort})."]
    if resumable:
        lines.append("To go on from here, add --resume to the same command.")
    lines.append(f"To see it: jnbf plot {quoted(folder)}")
    return Report(lines, {**result_to_json(result), "folder": str(folder)})

"""The commands whose answer improves with time. Each answer is saved as it comes, and stands at a stop."""

from collections.abc import Callable
from contextlib import suppress

from jnbf import InputError, Result
from jnbf.events import Event, Progress
from jnbf_bridges.cli import progress, proving
from jnbf_bridges.cli.recorder import Recorder
from jnbf_bridges.cli.request import Request, key_of
from jnbf_bridges.cli.session import Session
from jnbf_bridges.cli.terminal import Report, note
from jnbf_bridges.formats.results.folder import INDEX
from jnbf_bridges.formats.results.store import load_result
from jnbf_bridges.options import split_settings


def improve(
    session: Session, request: Request, method: str, search: Callable[..., Result], field: str, verb: str
) -> Report:
    """Run a search that is called as `jnbf.margin` is, and whose answer is this `field` of its result.

    With `--resume` it is given the folder's result, in which it must trust nothing.
    """
    file, problem = request.read(session)
    settings = request.settings(problem)
    if field != "region":
        tools = request.tools(problem, settings, method)
    else:
        tools = {}
        if split_settings(request.changes)[1]:
            note("The verifier and the learner serve only a barrier, so this run does not use them.")
    folder = proving.result_folder(request, file, problem, suffix=f"-{field}")

    saved = load_result(folder) if request.resume and (folder / INDEX).exists() else None
    if saved is not None and getattr(saved, field) is None and saved.status != "unknown":
        raise InputError(f"{folder} holds a result of another command. Give another --out.")
    if saved is not None and saved.settings is not None:
        settings = request.settings(problem, saved.settings.to_dict())
    elif request.resume:
        note(f"There is nothing to resume in {folder}, so this run starts afresh.")
    seed = (saved.seed or 0) if saved is not None and request.seed is None else request.seed or 0
    note(f"{verb} {request.problem} with seed {seed} in {folder}")

    display = progress.display()
    recorder = Recorder([folder], {}, display)

    def record(event: Event) -> None:
        # A saved proof is never replaced by less.
        if isinstance(event, Progress) or not (saved and saved.method) or event.result.method:
            recorder(event)

    def work() -> None:
        try:
            search(problem, key_of(seed), settings, method=method, on_event=record, resume=saved, **tools)
        except InputError:
            with suppress(OSError):  # A default folder that is still empty is not left behind.
                if request.out is None:
                    folder.rmdir()
            raise
        finally:
            display.close()

    def conclude(reason: str) -> Report:
        if saved is not None and not recorder.has_answer:
            recorder.close(reason)
            return Report.brief("unknown", f"This run proved nothing, so {folder} is as it was. {reason}")
        message = f"{reason} There was no answer yet."
        result = recorder.close(reason, Result("unknown", message, problem, seed=seed, settings=settings))[0]
        return proving.report(result, recorder, resumable=bool(reason) or result.time_may_help)

    return session.supervise(work, conclude, settings.timeout)

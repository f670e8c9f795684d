"""Proving a folder again: what its reader sees is proved, or the folder is refused with what differs."""

import os
from collections.abc import Mapping
from pathlib import Path, PurePath
from typing import Any

import numpy as np

import jnbf
from jnbf import Box, InputError, Problem, Result
from jnbf.certificates.trajectory.witness import prove_unsafe
from jnbf.events import OnEvent
from jnbf.messages import time_in_words
from jnbf.verify.protocol import Verifier
from jnbf_bridges.formats import limits
from jnbf_bridges.formats.files import PathLike, located, read_bytes, within
from jnbf_bridges.formats.problems.digest import problem_digest, written_ranges
from jnbf_bridges.formats.problems.reader import ProblemFile
from jnbf_bridges.formats.results.certificates import CODECS
from jnbf_bridges.formats.results.contents import PROBLEM, read_record
from jnbf_bridges.formats.results.folder import INDEX, pending_changes, reading
from jnbf_bridges.formats.results.region_monitor import MONITOR, region_to_onnx
from jnbf_bridges.formats.results.store import read_result


def check_folder(
    folder: PathLike,
    problem: Problem | None = None,
    *,
    verifier: Verifier | None = None,
    timeout: float = 600.0,
    on_event: OnEvent | None = None,
) -> Result:
    """Prove a folder's certificate again, or replay its trajectory, as `jnbf check` does.

    Args:
        folder: A result folder. Nothing that it claims is trusted, and nothing is written.
        problem: To use in place of the folder's own.
        verifier: What proves a barrier's conditions. The default is the native verifier.
        timeout: Seconds for the proof.
        on_event: Called with `Progress` values.

    Returns:
        A result that is `certified`, `unsafe`, `refuted` or `unknown`. Its envelope is the one just proved.

    Raises:
        InputError: The folder is damaged, holds nothing to check, or shows more than would be proved.
    """
    return check_saved(load_as_seen(Path(folder), problem), Path(folder), verifier, timeout, on_event)


def load_as_seen(folder: Path, problem: Problem | None = None) -> Result:
    """`load_result`, but a folder is refused if a file in sight says other than what is opened."""
    with reading(folder) as files:
        if changed := pending_changes(folder):
            raise InputError(
                f"{folder} holds two results: {', '.join(changed)} in sight, and others in {files}, where an "
                "interrupted write left them. Finish the write by repeating its command with --resume, "
                "or delete that hidden folder."
            )
        record = read_record(files)
        result = read_result(files, record, problem)
        if problem is None and files / str(record.get("problem", PROBLEM)) != folder / PROBLEM:
            _refuse_other_problem(folder, record.get("problem", PROBLEM), result.problem)
        for codec in CODECS.values():
            if result.certificate and os.path.lexists(folder / codec.file) and not codec.is_declared(record):
                raise InputError(
                    f"{folder / codec.file} is no part of the result that {INDEX} describes, which rests on "
                    f"a {result.certificate.method}. It would not be proved: move it away."
                )
        if isinstance(result.certificate, jnbf.SafeRegion):
            _refuse_other_region(folder, record, result.certificate)
        elif os.path.lexists(folder / MONITOR):
            raise InputError(f"{folder / MONITOR} has no region beside it, so would not be proved. Move it.")
    return result


def _refuse_other_region(folder: Path, record: Mapping[str, Any], region: jnbf.SafeRegion) -> None:
    """The monitor and the share in sight must be those of the cells that are proved."""
    if os.path.lexists(folder / MONITOR):
        with located(folder / MONITOR):
            content = read_bytes(within(folder, MONITOR), limits.MODEL_BYTES)
            if content != region_to_onnx(region.monitor).SerializeToString():
                raise InputError("It is not the monitor of this region, so it would not be proved.")
    keys = keys if isinstance(keys := record.get("region"), dict) else {}
    share, volume = keys.get("share"), keys.get("within", region.within)
    if (
        not isinstance(share, int | float)
        or not share <= region.share * (1 + 1e-9)
        or volume != region.within
    ):
        raise InputError(
            f"{folder / INDEX}: region: It must have the cells' share, {region.share:.6g}, "
            f"within `{region.within}`."
        )


def _refuse_other_problem(folder: Path, name: Any, opened: Problem) -> None:
    """A reader takes problem.toml for the problem, whichever file result.json names."""
    if any(part.startswith(".") for part in PurePath(str(name)).parts):
        difference = "which is hidden"
    elif not os.path.lexists(folder / PROBLEM):
        return
    else:
        try:
            seen = ProblemFile(within(folder, PROBLEM), confined=True).problem()
        except InputError as error:
            difference = (
                f"and the {PROBLEM} beside it cannot be compared with that ({str(error).rstrip('.')})"
            )
        else:
            if _statement(seen) == _statement(opened):
                return
            difference = f"and the {PROBLEM} beside it states another problem"
    raise InputError(
        f"{folder / INDEX} is about {name}, {difference}. "
        "Say which problem you mean with `jnbf check --problem`, or move the other away."
    )


def _statement(problem: Problem) -> tuple[Any, ...]:
    """The digest, with what it leaves out but a reader would notice."""
    return problem_digest(problem), problem.states, written_ranges(problem)


def check_saved(
    saved: Result, folder: Path, verifier: Verifier | None, timeout: float, on_event: OnEvent | None
) -> Result:
    """`check_folder`, for what `load_as_seen` gave."""
    problem, certificate, trajectory = saved.problem, saved.certificate, saved.trajectory
    if trajectory is not None and (finding := prove_unsafe(problem, trajectory)):
        return Result(finding.status, finding.message, problem, **finding.details)
    if certificate is None:
        if trajectory is None:
            raise InputError(
                f"{folder} holds no barrier, no tube and no trajectory, so there is nothing to check."
            )
        return Result("unknown", "The saved trajectory does not replay, so it shows nothing.", problem)
    if verifier is not None:
        refuse_outside_verifier(saved, folder)
    result = jnbf.check(problem, certificate, verifier=verifier, timeout=timeout, on_event=on_event)
    claims = {INDEX: saved.envelope}
    if saved.status == "certified":  # Otherwise the certificate may be about another problem.
        claims[CODECS[certificate.method].file] = getattr(certificate, "envelope", None)
    for name, claim in claims.items() if result.status == "certified" else ():
        if excess := _excess(claim, result):
            raise InputError(
                f"{folder / name}: envelope: It claims more than the {certificate.method} proves. {excess}"
            )
    return result


def refuse_outside_verifier(saved: Result, folder: Path) -> None:
    """Raise `InputError` if the folder's certificate is not one that a `Verifier` proves."""
    if saved.certificate is not None and saved.barrier is None:
        raise InputError(
            f"{folder} holds a {saved.certificate.method}, which has no conditions for another verifier: its "
            "proof is a chain of enclosures, which `jnbf check` computes again. For a barrier, use certify."
        )


def _excess(claim: Box | None, proved: Result) -> str:
    """Where the claimed envelope fails to hold the proved one, in words; empty if it holds it."""
    problem = proved.problem
    if claim is None or not (claimed_rows := len(claim.lower)):
        return ""
    if proved.envelope is None:
        return "That has no envelope."
    proved_rows = len(proved.envelope.lower)
    if problem.steps is not None and claimed_rows > proved_rows:
        return f"It has {claimed_rows} rows, and only {proved_rows} are proved."
    # With no horizon, the last row of each holds for all later instants.
    instants = np.arange(claimed_rows if problem.steps is not None else max(claimed_rows, proved_rows))
    low, high, lower, upper = (end[np.minimum(instants, len(end) - 1)] for end in (*claim, *proved.envelope))
    # No tolerance: a saved envelope has its own margin for another machine's rounding.
    for instant, k in np.argwhere((low > lower) | (high < upper))[:1]:
        return (
            f"At {time_in_words(problem, instant)} it has {problem.states[k]} in "
            f"[{low[instant, k]:.12g}, {high[instant, k]:.12g}], "
            f"but what is proved is [{lower[instant, k]:.12g}, {upper[instant, k]:.12g}]."
        )
    return ""

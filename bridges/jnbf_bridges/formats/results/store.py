"""Result folders: saving, opening and resuming them."""

import os
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, NoReturn

import numpy as np

from jnbf.errors import InputError
from jnbf.events import Checkpoint
from jnbf.problem import Problem
from jnbf.result import Certificate, Result
from jnbf_bridges.formats.files import PathLike, located, read_bytes, scratch_path, within, write_atomically
from jnbf_bridges.formats.problems.digest import problem_digest, written_ranges
from jnbf_bridges.formats.problems.reader import ProblemFile
from jnbf_bridges.formats.results.certificates import CODECS, certificates_of, result_fields
from jnbf_bridges.formats.results.checkpoint_file import CheckpointFile
from jnbf_bridges.formats.results.contents import (
    CHECKPOINT,
    PROBLEM,
    ProblemCopy,
    check_fixed_names,
    own_record,
    read_record,
)
from jnbf_bridges.formats.results.folder import INDEX, reading, replace_files, writing
from jnbf_bridges.formats.results.record import decode_record, encode_record, result_from_json, result_to_json
from jnbf_bridges.formats.results.region_monitor import MONITOR, region_to_onnx
from jnbf_bridges.formats.results.rounding import with_saved_rounding


class FolderTaken(InputError):
    """Another run has saved its verdict in the folder since this run began."""


def save_result(result: Result, folder: PathLike, *, force: bool = False) -> None:
    """Write a result and its problem to a folder that can be moved, and checked elsewhere.

    Args:
        result: From `prove`, `certify`, `sweep` or `check`. Its problem may be a file's, or built in Python.
        folder: It is made if need be.
        force: Whether the folder may hold something. An older result is replaced, and other files stay.

    Raises:
        InputError: The folder is not empty, or cannot be written.
    """
    save_outcome(result, Path(folder), force=force)


def save_outcome(
    result: Result, folder: Path, replaces: Mapping[str, Any] | None = None, *, force: bool = True
) -> None:
    """`save_result`. Given the record that a run found at its start, it replaces no verdict but that one."""
    record, certificates = _encode(with_saved_rounding(result))
    with writing(folder):
        if not force:
            _check_empty(folder)
        older = _older_record(folder, replaces)
        resumable = result.status == "unknown" and _checkpoint_is_of(folder, record)
        files = _files(certificates)
        if result.region is not None:
            files[MONITOR] = region_to_onnx(result.region.monitor).SerializeToString()
        _write(folder, result.problem, older, record, files, keep_checkpoint=resumable)


def load_result(folder: PathLike, problem: Problem | None = None) -> Result:
    """Open a result. Its status is only what the folder claims: `check_folder` proves it again.

    Args:
        folder: A result folder.
        problem: To use in place of the folder's own. A barrier's folder then needs only barrier.onnx, and a
            result.json with `format` and `comparison`.

    Returns:
        The result. If the folder's claims are about another problem than `problem`, it is `unknown`.

    Raises:
        InputError: A file is missing or damaged, or the format is newer than this release.
    """
    with reading(Path(folder)) as files:
        return read_result(files, read_record(files), problem)


def read_result(folder: Path, record: Mapping[str, Any], problem: Problem | None) -> Result:
    """`load_result`, given a folder that is locked for reading, and its result.json."""
    subject = problem or _saved_problem(folder, record)
    certificates = _saved_certificates(folder, record, subject)
    if problem is None:
        with located(folder / INDEX):
            return result_from_json(record, subject, certificates)
    if "problem_digest" not in record or record["problem_digest"] == problem_digest(problem):
        with suppress(InputError):
            return result_from_json(record, problem, certificates)
    message = f"This {next(iter(certificates), 'result')} has not been checked against this problem."
    return Result("unknown", message, problem, **result_fields(certificates))


def prepare_folder(folder: PathLike, *, force: bool, resume: bool, problem: Problem | None = None) -> None:
    """Make the folder, or say before any work why a result could not go there. An older result stays."""
    folder = Path(folder)
    with writing(folder):
        if resume and not force and (folder / INDEX).exists():
            read_record(folder)
        if not force and not (resume and (own_record(folder) or (folder / CHECKPOINT).exists())):
            _check_empty(folder)
        check_fixed_names(folder, problem)
        probe = scratch_path(folder)
        probe.write_bytes(b"\0")
        probe.unlink()


def save_checkpoint(
    checkpoint: Checkpoint, folder: PathLike, replaces: Mapping[str, Any] | None = None
) -> None:
    """Save where a run stands, in a folder that `prepare_folder` accepted.

    The folder becomes a readable `unknown` result, unless it holds an older verdict: that stays until
    the run ends. `replaces` is as in `save_outcome`.
    """
    folder = Path(folder)
    record, certificates = _encode(replace(checkpoint.result, status="unknown"))
    record_with_shape = record | {"barrier_shape": _barrier_shape(checkpoint.result.problem)}
    archive = CheckpointFile(
        checkpoint.run, encode_record(record_with_shape), certificates, checkpoint.state
    ).encode()
    with writing(folder):
        older = _older_record(folder, replaces)
        if os.path.lexists(folder / INDEX) and older.get("status") != "unknown":
            write_atomically(folder / CHECKPOINT, archive)
        else:
            files = _files(certificates) | {CHECKPOINT: archive}
            _write(folder, checkpoint.result.problem, older, record, files, keep_checkpoint=True)


def load_checkpoint(folder: PathLike, problem: Problem) -> Checkpoint | None:
    """The run to go on with, or None if there is no unfinished one. A problem that has changed is refused."""
    folder = Path(folder)
    if not os.path.isdir(folder):
        return None
    with writing(folder):
        if not (folder / CHECKPOINT).exists():
            _check_unchanged(folder, own_record(folder), problem)
            return None
        with located(folder / CHECKPOINT):
            saved = CheckpointFile.read(within(folder, CHECKPOINT))
            record = decode_record(saved.record)
    _check_unchanged(folder, record, problem)
    with located(folder / CHECKPOINT):
        candidates = {
            method: CODECS[method].decode(content, record, problem, folder)
            for method, content in saved.certificates.items()
        }
        result = result_from_json(record | {"status": "unknown"}, problem, candidates)
    return Checkpoint(saved.run, result, saved.state)


def _older_record(folder: Path, replaces: Mapping[str, Any] | None) -> dict[str, Any]:
    older = own_record(folder)
    if replaces is not None and older != replaces and older.get("status", "unknown") != "unknown":
        raise FolderTaken(f"Another run has saved its verdict in {folder}.")
    return older


def _encode(result: Result) -> tuple[dict[str, Any], dict[str, bytes]]:
    """The record, and by method, the file of each certificate or candidate that can be opened again."""
    certificates = certificates_of(result)
    encoded = {method: CODECS[method].encode(each, result.problem) for method, each in certificates.items()}
    kept = {method: each for method, each in certificates.items() if encoded[method]}
    if result.status == "certified" and not kept:
        raise InputError("A certified result needs a certificate whose numbers are all finite.")
    if len(kept) < len(certificates):
        result = replace(result, **result_fields(kept))
    record = result_to_json(result) | {"problem_digest": problem_digest(result.problem)}
    return record, {method: encoded[method] for method in kept}


def _files(certificates: Mapping[str, bytes]) -> dict[str, bytes]:
    return {CODECS[method].file: content for method, content in certificates.items()}


def _write(
    folder: Path,
    problem: Problem,
    older: Mapping[str, Any],
    record: dict[str, Any],
    contents: Mapping[str, bytes],
    *,
    keep_checkpoint: bool,
) -> None:
    check_fixed_names(folder, problem)
    copy = ProblemCopy(problem, folder, older)
    files = {**copy.files, **contents}
    listed = sorted(files.keys() - {CHECKPOINT})
    files[INDEX] = encode_record(record | {"problem": copy.name, "files": listed})
    obsolete = copy.replaceable | (set() if keep_checkpoint else {CHECKPOINT})
    # An `unknown` claims nothing, so it can stay readable while the files round it change.
    replace_files(folder, files, obsolete - files.keys(), retract_index=older.get("status") != "unknown")


def _check_empty(folder: Path) -> None:
    names = sorted(os.listdir(folder))
    if INDEX in names or CHECKPOINT in names:
        raise InputError(
            f"{folder} already holds a result. Choose another folder, go on with --resume, "
            "or replace it with --force (force=True)."
        )
    if names:
        raise InputError(
            f"{folder} is not empty and is not a jnbf result: it holds '{names[0]}'. Choose another folder, "
            "or write beside its files with --force (force=True)."
        )


def _checkpoint_is_of(folder: Path, record: Mapping[str, Any]) -> bool:
    with suppress(InputError):
        theirs = decode_record(CheckpointFile.read(folder / CHECKPOINT).record)
        return all(theirs.get(key) == record[key] for key in ("problem_digest", "seed"))
    return False


def _barrier_shape(problem: Problem) -> list[Any]:
    return [np.asarray(problem.overrides.get(name)).tolist() for name in ("hidden", "outputs", "activation")]


def _check_unchanged(folder: Path, record: Mapping[str, Any], problem: Problem) -> None:
    now = {"problem_digest": problem_digest(problem), "barrier_shape": _barrier_shape(problem)}
    parts = {
        "problem_digest": "its dynamics, controller, sets or times differ",
        "barrier_shape": "[barrier] differs",
    }
    for key, part in parts.items():
        if record.get(key, now[key]) != now[key]:
            _refuse_change(folder, part)
    # A step out of the workspace may land in an unsafe range, so a verdict depends on all of that range.
    has_verdict = record.get("status") in ("certified", "unsafe")
    if has_verdict and written_ranges(_saved_problem(folder, record)) != written_ranges(problem):
        _refuse_change(folder, "an unsafe set differs outside the workspace")


def _refuse_change(folder: Path, difference: str) -> NoReturn:
    raise InputError(
        f"The problem has changed since the run in {folder}: {difference}. It cannot be resumed; "
        "choose another folder, or start again with --force."
    )


def _saved_problem(folder: Path, record: Mapping[str, Any]) -> Problem:
    with located(folder / INDEX):
        path = within(folder, str(record.get("problem", PROBLEM)))
    if not os.path.lexists(path):
        raise InputError(f"{path}: No such file. Name the problem with --problem.")
    return ProblemFile(path, confined=True).problem()


def _saved_certificates(folder: Path, record: Mapping[str, Any], problem: Problem) -> dict[str, Certificate]:
    certificates = {}
    for method, codec in CODECS.items():
        if codec.is_declared(record):
            with located(folder / codec.file):
                content = read_bytes(within(folder, codec.file), codec.largest_bytes)
            certificates[method] = codec.decode(content, record, problem, folder)
    return certificates

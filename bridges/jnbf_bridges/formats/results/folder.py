"""Replacing several files of a folder as one step.

The new files are first written to a scratch folder, and renaming that to `PENDING` commits them. They are
then copied into place, the index last, and `PENDING` is removed. While it exists, it is what readers read.
So whenever the process dies, the folder holds either the old result or the new one, whole.
"""

import filecmp
import os
import shutil
import sys
from collections.abc import Collection, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from jnbf.errors import InputError
from jnbf_bridges.formats.files import SCRATCH_PREFIX, scratch_path, within, write_atomically

PENDING = ".jnbf-pending"
INDEX = "result.json"

_TOMBSTONE = ".delete-"
"""In `PENDING`, begins the name of a file that the write removes."""


@contextmanager
def reading(folder: Path) -> Iterator[Path]:
    """Lock out writers, and give the folder that holds the latest complete result."""
    if not os.path.isdir(folder):
        cause = "This is not a folder" if os.path.exists(folder) else "No such folder"
        raise InputError(f"{folder}: {cause}. Give the folder that holds {INDEX}.")
    with _locked(folder, exclusive=False):
        yield _committed(folder)


@contextmanager
def writing(folder: Path) -> Iterator[None]:
    """Make the folder, keep other writers out, and finish or clear away any write that was interrupted."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with _locked(folder, exclusive=True):
            _recover(folder)
            yield
    except OSError as error:
        cause = "it is not a folder" if isinstance(error, FileExistsError) else error.strerror
        raise InputError(f"{folder}: A result cannot be written here: {cause}.") from error


def replace_files(
    folder: Path, files: Mapping[str, bytes], obsolete: Collection[str], *, retract_index: bool
) -> None:
    """Within `writing`, write `files`, which include the index, and delete `obsolete`.

    With `retract_index`, the old index is gone before any other file changes.
    """
    stage = scratch_path(folder)
    stage.mkdir()
    try:
        for name, content in {**files, **{_TOMBSTONE + name: b"" for name in obsolete}}.items():
            write_atomically(stage / name, content)
        stage.rename(folder / PENDING)
    finally:
        shutil.rmtree(stage, ignore_errors=True)
    _install(folder, retract_index)


def pending_changes(folder: Path) -> list[str]:
    """The visible files that an interrupted write has yet to replace or delete."""
    if (pending := _committed(folder)) == folder:
        return []
    changed = []
    for name in os.listdir(pending):
        visible = folder / name.removeprefix(_TOMBSTONE)
        if os.path.lexists(visible) and (visible.name != name or not _are_alike(visible, pending / name)):
            changed.append(visible.name)
    return sorted(changed)


def _are_alike(path: Path, other: Path) -> bool:
    return path.is_file() and other.is_file() and filecmp.cmp(path, other, shallow=False)


def holds(path: Path, content: bytes) -> bool:
    """Whether this is an ordinary file with exactly this content."""
    if path.is_symlink() or not path.is_file() or path.stat().st_size != len(content):
        return False
    return path.read_bytes() == content


@contextmanager
def _locked(folder: Path, *, exclusive: bool) -> Iterator[None]:
    """The system drops this lock when its process dies. Where there are no locks, one writer is assumed."""
    with ExitStack() as cleanup:
        if sys.platform != "win32":
            import fcntl

            with suppress(OSError):
                handle = os.open(folder, os.O_RDONLY | os.O_DIRECTORY)
                cleanup.callback(os.close, handle)
                fcntl.flock(handle, fcntl.LOCK_EX if exclusive else fcntl.LOCK_SH)
                cleanup.callback(fcntl.flock, handle, fcntl.LOCK_UN)  # A forked child would keep it.
        yield


def _committed(folder: Path) -> Path:
    return within(folder, PENDING) if os.path.isfile(folder / PENDING / INDEX) else folder


def _recover(folder: Path) -> None:
    if _committed(folder) != folder:
        _install(folder, retract_index=True)
    for scratch in folder.glob(f"{SCRATCH_PREFIX}*"):
        if scratch.is_dir() and not scratch.is_symlink():
            shutil.rmtree(scratch)
        else:
            scratch.unlink()


def _install(folder: Path, retract_index: bool) -> None:
    pending = _committed(folder)
    if retract_index:
        (folder / INDEX).unlink(missing_ok=True)
    for name in sorted(os.listdir(pending), key=lambda name: (name == INDEX, name)):
        if name.startswith(_TOMBSTONE):
            (folder / name.removeprefix(_TOMBSTONE)).unlink(missing_ok=True)
        elif not holds(folder / name, content := within(pending, name).read_bytes()):
            write_atomically(folder / name, content)
    # Renamed first, so that a half-deleted set is never taken for a whole one.
    shutil.rmtree(pending.rename(scratch_path(folder)))

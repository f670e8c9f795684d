"""Which files a result consists of, and which names they may take in a folder that holds others."""

import os
import re
from collections.abc import Mapping
from contextlib import suppress
from itertools import count
from pathlib import Path
from typing import Any

from jnbf.errors import InputError
from jnbf.problem import Problem
from jnbf_bridges.formats import limits
from jnbf_bridges.formats.files import located, read_bytes, within
from jnbf_bridges.formats.problems.source import Source
from jnbf_bridges.formats.problems.writer import relocated_text, source_of
from jnbf_bridges.formats.results.certificates import CODECS
from jnbf_bridges.formats.results.folder import INDEX, holds
from jnbf_bridges.formats.results.record import decode_record
from jnbf_bridges.formats.results.region_monitor import MONITOR

PROBLEM = "problem.toml"
CHECKPOINT = "jnbf-checkpoint.npz"
FIXED_NAMES = (INDEX, CHECKPOINT, MONITOR, *(codec.file for codec in CODECS.values()))


def read_record(folder: Path) -> dict[str, Any]:
    with located(folder / INDEX):
        return decode_record(read_bytes(within(folder, INDEX), limits.RECORD_BYTES))


def own_record(folder: Path) -> dict[str, Any]:
    """The record of a result that jnbf wrote here, or an empty one."""
    with suppress(InputError):
        record = read_record(folder)
        if isinstance(record.get("files"), list):
            return record
    return {}


def check_fixed_names(folder: Path, problem: Problem | None) -> None:
    inputs = problem.source.paths if problem and isinstance(problem.source, Source) else ()
    for path in (folder / name for name in FIXED_NAMES):
        if _is_one_of(path, inputs):
            raise InputError(f"{path} is one of the problem's own files. Choose another folder.")
        if path.is_dir():
            raise InputError(f"{path} is a folder, so a result cannot be written here.")


def _is_one_of(path: Path, others: tuple[Path, ...]) -> bool:
    return os.path.exists(path) and any(os.path.exists(other) and path.samefile(other) for other in others)


class ProblemCopy:
    """A problem's files, named so that they overwrite only an older result's copies."""

    def __init__(self, problem: Problem, folder: Path, older: Mapping[str, Any]) -> None:
        source = source_of(problem)
        self._folder = folder
        self._present = {name.casefold() for name in os.listdir(folder)}
        listed = [name for name in os.listdir(folder) if name in older.get("files", ())]
        self._older = {name for name in listed if not (folder / name).is_dir()}
        # An older copy that this problem was read from has become the user's file.
        self._in_use = {name for name in self._older if _is_one_of(folder / name, source.paths)}
        self.files: dict[str, bytes] = {}
        names = {key: self._add(model.name, model.content) for key, model in source.models.items()}
        self.name = self._add(PROBLEM, relocated_text(source, names).encode())

    @property
    def replaceable(self) -> set[str]:
        """The older result's files, less those that the problem was read from."""
        return self._older - self._in_use

    def _add(self, wanted: str, content: bytes) -> str:
        stem, suffix = os.path.splitext(wanted)
        stem = re.sub(r"[^\w.-]", "_", stem).lstrip(".")[:48] or "model"
        names = (f"{stem}_{number}{suffix}" if number > 1 else stem + suffix for number in count(1))
        name = next(name for name in names if self._is_free(name, content))
        self.files[name] = content
        return name

    def _is_free(self, name: str, content: bytes) -> bool:
        # Compared without case, since the folder may be moved to Windows or macOS.
        if name.casefold() in (taken.casefold() for taken in (*FIXED_NAMES, *self.files)):
            return False
        if name in self._in_use:
            return holds(self._folder / name, content)
        return name in self._older or name.casefold() not in self._present

"""Reading a problem file."""

import os
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from jnbf.errors import InputError
from jnbf.precision import float64
from jnbf.problem import Problem
from jnbf.sets import Box
from jnbf.settings import Settings
from jnbf_bridges.formats import limits
from jnbf_bridges.formats.files import PathLike, decode_text, located, noting_code_page, read_bytes
from jnbf_bridges.formats.problems.parts import ProblemParts, box_of
from jnbf_bridges.formats.problems.schema import SET_KEYS, ProblemTables, misplaced, place_of, validate
from jnbf_bridges.formats.problems.source import ModelReader, Source
from jnbf_bridges.formats.problems.toml_text import parse_toml, standard_toml
from jnbf_bridges.options import split_settings


def load_problem(path: PathLike) -> Problem:
    """Read a problem file and the networks that it names.

    Args:
        path: The TOML file. The paths within it are relative to its folder.

    Returns:
        The problem, traced. It keeps the bytes that it was read from, for `save_result`.

    Raises:
        InputError: There is a mistake in one of the files. The message names the file and the key.
    """
    return ProblemFile(Path(path)).problem()


class ProblemFile:
    """A problem file whose keys are valid. Only `problem` reads networks and traces, which may take long.

    Args:
        path: The file.
        confined: Whether it is part of a result folder. It can then name nothing outside its folder, no
            pickle and no tool, and an empty set in it is refused only once a proof is asked for.
    """

    def __init__(self, path: Path, *, confined: bool = False) -> None:
        self._path, self._confined = path, confined
        with located(path):
            self._content = read_bytes(path, limits.PROBLEM_BYTES)
        with self._located():
            self._text = standard_toml(decode_text(self._content))
            self._document = parse_toml(self._text)
            if not self._document:
                raise InputError("The file is empty. `jnbf init` lists examples to start from.")
            self.tables = tables = validate(self._document)
            if not (tables.initial or tables.workspace):
                raise InputError("initial: This key is required, but it is missing.")
            if not (tables.unsafe or tables.safe or tables.goal or tables.target or tables.stay):
                raise InputError(
                    "unsafe: This table is missing. A problem needs [unsafe], [safe], [goal] or stay = true, "
                    "or else [target]."
                )
            if "horizon" in tables.constants and tables.horizon is None:
                self._note_horizon(tables)
            self.overrides, self._tools = _settings(tables)

    def _note_horizon(self, tables: ProblemTables) -> None:
        """Under `[constants]` it is a name like any other, which is seldom what was meant."""
        cause = f"[constants] horizon: As a constant it does not end the claim. {misplaced('horizon')}"
        if tables.goal:
            raise InputError(cause)
        if not self._confined:
            warnings.warn(f"{self._path}: {cause} As written, the claim is for all time.", stacklevel=4)

    def problem(self) -> Problem:
        tables, reader = self.tables, ModelReader(self._path.parent, confined=self._confined)
        with self._located():
            parts = ProblemParts(tables, reader)
            workspace, step = parts.workspace(), parts.loop()
            sets: dict[str, Any] = {
                role: [
                    parts.region(table, role, place_of(self._document, role, index))
                    for index, table in enumerate(getattr(tables, role))
                ]
                for role in SET_KEYS
            }
            paths = (Path(os.path.realpath(self._path)), *reader.paths)
            source = Source(self._text, reader.models, paths, {} if self._confined else self._tools)
            with float64():
                try:
                    return Problem(step, workspace, **sets, **self._keywords(), source=source)
                except InputError as refusal:
                    parts.locate(refusal)
                    raise

    def _keywords(self) -> dict[str, Any]:
        tables = self.tables
        return {
            "horizon": tables.horizon,
            "period": tables.period,
            "disturbances": _uncertain(tables.disturbances),
            "parameters": _uncertain(tables.parameters),
            "stay": tables.stay,
            "states": tables.states,
            "disturbance_names": list(tables.disturbances) or None,
            "parameter_names": list(tables.parameters) or None,
            "overrides": self.overrides,
            "allow_empty": self._confined,
        }

    @contextmanager
    def _located(self) -> Iterator[None]:
        with located(self._path), noting_code_page(self._content):
            yield


def _uncertain(ranges: Mapping[str, list[float]]) -> Box | None:
    return box_of(ranges, list(ranges)) if ranges else None


def _settings(tables: ProblemTables) -> tuple[dict[str, Any], dict[str, Any]]:
    barrier = tables.barrier.model_dump(exclude_unset=True) if tables.barrier else {}
    with located("[barrier]"):
        Settings().replace(**barrier)
    with located("[settings]"):
        overrides, tools = split_settings(tables.settings)
        if twice := sorted(barrier.keys() & overrides.keys()):
            raise InputError(f"'{twice[0]}' is set in [barrier] too.")
        Settings().replace(**barrier, **overrides)
    return barrier | overrides, tools

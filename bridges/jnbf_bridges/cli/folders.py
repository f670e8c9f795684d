"""Default names for output that never collide, and the reading of a folder that the user names."""

import re
from contextlib import suppress
from itertools import chain, count
from pathlib import Path

from jnbf import InputError, Result
from jnbf_bridges.cli import summary
from jnbf_bridges.cli.terminal import quoted
from jnbf_bridges.formats.results.store import load_result

RESULTS = Path("jnbf-results")


def default_name(problem_file: Path) -> str:
    """The problem's name, which for a plain `problem.toml` is its folder's."""
    plain = problem_file.stem.lower() == "problem"
    return (problem_file.resolve().parent.name if plain else problem_file.stem) or "problem"


def latest_folder(name: str) -> Path | None:
    """The default folder of the last run of this name."""
    number = _highest_number(name)
    return RESULTS / f"{name}-{number}" if number else None


def new_folder(name: str) -> Path:
    """Make the next default folder. Commands that start together get one each."""
    RESULTS.mkdir(exist_ok=True)
    return _make_numbered(RESULTS / name, _highest_number(name) + 1)


def new_folder_beside(folder: Path) -> Path:
    """Make a folder with the same name and the first free number."""
    return _make_numbered(folder.resolve() if folder.name in ("", "..") else folder, 2)


def _make_numbered(stem: Path, number: int) -> Path:
    while True:
        with suppress(FileExistsError):
            (folder := Path(f"{stem}-{number}")).mkdir()
            return folder
        number += 1


def unused(path: Path) -> Path:
    """`path`, or if that exists, the same with the first free number."""
    numbered = (path.with_stem(f"{path.stem}-{number}") for number in count(2))
    return next(candidate for candidate in chain([path], numbered) if not candidate.exists())


def open_result(command: str, folder: Path) -> Result:
    """The result in a folder that `command` was given."""
    refuse_sweep(command, folder)
    return load_result(folder)


def refuse_sweep(command: str, folder: Path) -> None:
    if summary.is_sweep(folder):
        runs = summary.read(folder).runs
        run = next((run for run in runs if run.status == "certified"), runs[0])
        example = f"jnbf {command} {quoted(folder / run.folder)}"
        raise InputError(f"{folder} holds a sweep. Give one of its runs, as in: {example}")


def _highest_number(name: str) -> int:
    matches = (re.fullmatch(rf"{re.escape(name)}-([0-9]+)", path.name) for path in RESULTS.glob("*"))
    return max((int(match[1]) for match in matches if match), default=0)

"""What a section of the benchmarks is, and the measurements that several of them share."""

import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

import jax
from matplotlib.figure import Figure

import jnbf
from benchmarks.problems import load

T = TypeVar("T")
Row = dict[str, Any]
"""One measurement, as plain JSON values."""
Groups = Mapping[str, list[Row]]
"""The rows of each group that has been measured."""


@dataclass(frozen=True)
class Options:
    """The command's arguments. Where one is None, each group has its own default."""

    controllers: Path
    seeds: int | None = None
    cap: float | None = None


@dataclass(frozen=True)
class Section:
    """A table of the docs. A group is the least that can be run alone, and fills one line or a few."""

    method: str
    columns: Sequence[str]
    groups: Mapping[str, Callable[[Options], Iterable[Row]]]
    lines: Callable[[str, list[Row]], list[list[Any]]]
    """The table's cells, from a group's name and rows."""
    headline: Callable[[Groups], tuple[str, str]] | None = None
    """A question and its answer, for the top of the page."""
    plot: Callable[[Figure, Groups], None] | None = None


class NotMeasured(Exception):
    """Something that a group needs is missing. The table says what."""


@cache
def problem_named(name: str, controllers: Path) -> jnbf.Problem:
    try:
        return load(name, controllers)
    except jnbf.InputError as error:
        raise NotMeasured(f"its controller could not be read: {error}") from error


def file_beside(options: Options, name: str) -> Path:
    """A problem file, named from the folder that holds the controllers' folder."""
    if not (file := options.controllers.parent / f"{name}.toml").is_file():
        raise NotMeasured(f"there is no {name}.toml beside the controllers")
    return file


def tool(make: Callable[[], T], name: str) -> T:
    """What `make` returns, which needs an outside tool."""
    try:
        return make()
    except (jnbf.InputError, ImportError) as error:
        raise NotMeasured(f"{name} is not installed, or cannot be used") from error


def timed(work: Callable[[], T], clock: Callable[[], float] = time.perf_counter) -> tuple[float, T]:
    start = clock()
    value = jax.block_until_ready(work())
    return clock() - start, value


def fastest(work: Callable[[], T]) -> tuple[float, T]:
    """The least CPU time of as many runs as fit in half a second: at least two, at most 20."""
    runs = [timed(work, time.process_time) for _ in range(2)]
    while sum(seconds for seconds, _ in runs) < 0.5 and len(runs) < 20:
        runs.append(timed(work, time.process_time))
    return min(runs, key=lambda run: run[0])


@cache
def certificate(name: str, options: Options) -> tuple[jnbf.Problem, jnbf.Barrier]:
    """A problem with the barrier of the first seed that certifies it, under the default settings."""
    problem = problem_named(name, options.controllers)
    for seed in range(3):
        result = jnbf.certify(problem, jax.random.key(seed), timeout=options.cap or 90)
        if result.status == "certified" and result.barrier is not None:
            return problem, result.barrier
    raise NotMeasured(f"three seeds gave no certificate for {name}")


def duration(seconds: float) -> str:
    """To three figures at most."""
    for unit, size in (("s", 1), ("ms", 1e-3)):
        if seconds >= size:
            return f"{float(f'{seconds / size:.3g}'):g} {unit}"
    return f"{seconds * 1e6:.0f} µs"


def ratio(numerator: float, denominator: float) -> str:
    return f"{float(f'{numerator / denominator:.2g}'):g}×"

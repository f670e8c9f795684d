"""From what the user typed to a problem, settings and tools."""

import tomllib
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jnbf import InputError, Problem, Settings
from jnbf.errors import suggest
from jnbf.search.methods import METHODS, chosen_methods
from jnbf_bridges import examples
from jnbf_bridges.cli.inputs import input_ranges
from jnbf_bridges.cli.session import Session
from jnbf_bridges.cli.terminal import note
from jnbf_bridges.formats.problems.reader import ProblemFile
from jnbf_bridges.formats.results.folder import INDEX
from jnbf_bridges.options import PROGRAM_PATHS, ToolOptions, split_settings
from jnbf_bridges.solvers import make_verifier


@dataclass(frozen=True)
class Request:
    """The options that `prove`, `certify` and `sweep` share."""

    problem: str
    out: Path | None
    seed: int | None
    preset: str | None
    changes: Mapping[str, Any]
    resume: bool
    force: bool

    def read(self, session: Session, timeout: float | None = None) -> tuple[Path, Problem]:
        """The problem's file and the problem, within the timeout. Each input's range is printed."""
        path = find_problem(self.problem)
        file = ProblemFile(path)
        timeout = timeout or (file.overrides | dict(self.changes)).get("timeout", Settings.timeout)
        with session.reading(timeout):
            problem = file.problem()
            with suppress(InputError):  # An output that the plant never reads need not have a graph.
                if (controller := problem.open_loop.controller) is not None:
                    note("\n".join(input_ranges(problem, controller, file.tables.inputs)))
        return path, problem

    def settings(self, problem: Problem, saved: Mapping[str, Any] | None = None) -> Settings:
        """A resumed run keeps its `saved` settings, but for the timeout and what the command line changes."""
        changes, _ = split_settings(self.changes)
        fresh = Settings.for_problem(problem, self.preset, **changes)
        if saved is None:
            return fresh
        values = fresh.to_dict()
        kept = [name for name in values if name in saved and name not in {"timeout", *changes}]
        if differing := [name for name in kept if saved[name] != values[name]]:
            note(f"Keeping the saved value of {', '.join(differing)}; --set changes it.")
        return fresh.replace(**{name: saved[name] for name in kept})

    def tools(self, problem: Problem, settings: Settings, method: str) -> dict[str, Any]:
        """The `verifier` and `learner` arguments. A method or a tool that cannot work is an error at once."""
        methods = chosen_methods(problem, method)
        _, changes = split_settings(self.changes)
        from_file = dict(problem.source.tools)
        if problem.source.paths[0].with_name(INDEX).exists():  # A result may have come from anyone.
            for name in from_file.keys() & PROGRAM_PATHS:
                note(f"Ignoring {name} in a result folder's problem; --set gives it.")
                del from_file[name]
        options = ToolOptions(**from_file | changes)
        if set(methods) <= {"tube", "cells"}:
            if options != ToolOptions():
                note("The verifier and the learner serve only a barrier, so this run does not use them.")
            return {}
        tools: dict[str, Any] = {"verifier": make_verifier(options, problem, activation=settings.activation)}
        if options.learner != ToolOptions.learner:
            from jnbf_bridges.solvers.learners import make_learner

            tools["learner"] = make_learner(options.learner)
        return tools


def default_method(problem: Problem) -> str:
    """A sweep uses the barrier where that applies, since its outcome varies the most with the seed."""
    return "auto" if METHODS["barrier"].refusal(problem) else "barrier"


def key_of(seed: int) -> jax.Array:
    """The same as `jax.random.key(seed)`, but with nothing to compile."""
    bits: Any = np.array(divmod(seed, 2**32), np.uint32)
    return jax.random.wrap_key_data(bits, impl="threefry2x32")


def find_problem(name: str) -> Path:
    """A file, the problem in a folder, or else a bundled example."""
    path = Path(name)
    if (path / "problem.toml").is_file():
        if name in examples.names():
            note(f"Using {path / 'problem.toml'}, not the bundled example of that name.")
        return path / "problem.toml"
    if name in examples.names() and not path.is_file():
        return examples.path(name)
    if not path.exists() and not path.suffix and len(path.parts) == 1:
        raise InputError(f"'{name}' is neither a file nor an example. {suggest(name, examples.names())}")
    return path


def parse_changes(
    assignments: Iterable[str] | None,
    timeout: float | None = None,
    verifier: str | None = None,
    no_fine_tune: bool = False,
) -> dict[str, Any]:
    """The settings that `--set` and the options with their own flag change."""
    pairs = (split_assignment("--set", text) for text in assignments or ())
    changes = {name: value if name in PROGRAM_PATHS else parse_value(value) for name, value in pairs}
    if type(changes.get("hidden")) is int:  # A list of one width has no comma to mark it as a list.
        changes["hidden"] = [changes["hidden"]]
    flags = {"timeout": timeout, "verifier": verifier, "fine_tune": False if no_fine_tune else None}
    changes |= {name: value for name, value in flags.items() if value is not None}
    Settings().replace(**split_settings(changes)[0])
    return changes


def split_assignment(option: str, text: str) -> tuple[str, str]:
    name, equals, value = text.partition("=")
    if not equals:
        raise InputError(f"{option} takes a name, '=' and a value, not '{text}'.")
    return name.strip(), value.strip()


def parse_value(text: str) -> Any:
    """A value as in TOML, except that a word needs no quotes and a list no brackets."""
    if text.lower() in ("none", "unset"):
        return None
    for spelling in (text, text.lower(), f"[{text}]"):
        with suppress(ValueError, RecursionError):
            return tomllib.loads(f"value = {spelling}")["value"]
    with suppress(ValueError):
        return float(text)
    return text

"""The settings that choose outside tools, which the core knows nothing of."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

from jnbf.errors import InputError, suggest
from jnbf.settings import Settings

CHOICES = {
    "verifier": ("native", "highs", "gurobi", "abcrown"),
    "learner": ("newton", "cvxpy", "jaxopt"),
    "mip_bounds": ("native", "auto_lirpa"),
}

PROGRAM_PATHS = ("abcrown", "abcrown_python")
"""The options that name something to run, which a result folder must never supply."""


@dataclass(frozen=True)
class ToolOptions:
    """Which verifier and learner to use, and where they are installed."""

    verifier: str = "native"
    learner: str = "newton"
    mip_bounds: str = "native"
    abcrown: str | None = None
    abcrown_python: str | None = None

    def __post_init__(self) -> None:
        for name, choices in CHOICES.items():
            value = getattr(self, name)
            if value not in choices:
                raise InputError(f"{name} cannot be {value!r}. {suggest(str(value), choices)}")
        for name in PROGRAM_PATHS:
            if not isinstance(getattr(self, name), str | None):
                raise InputError(f"{name} must be a path, not {getattr(self, name)!r}.")


def split_settings(settings: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """Part a user's settings into overrides of `jnbf.Settings` and overrides of `ToolOptions`."""
    core_names = [field.name for field in fields(Settings)]
    tool_names = [field.name for field in fields(ToolOptions)]
    for name in settings:
        if name not in core_names + tool_names:
            raise InputError(f"Unknown setting '{name}'. {suggest(name, core_names + tool_names)}")
    tools = {name: value for name, value in settings.items() if name in tool_names}
    ToolOptions(**tools)
    return {name: value for name, value in settings.items() if name in core_names}, tools

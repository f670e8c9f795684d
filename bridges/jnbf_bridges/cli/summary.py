"""A sweep's `summary.json`: its plan, each run's verdict, and the statistics."""

import json
from pathlib import Path
from typing import Any, Literal

import numpy as np
from pydantic import BaseModel, Field, ValidationError

from jnbf import InputError
from jnbf_bridges.formats.files import located, read_bytes, write_atomically
from jnbf_bridges.formats.limits import MEBIBYTE
from jnbf_bridges.formats.results.folder import INDEX

FILE = "summary.json"
FORMAT = 1


class Run(BaseModel):
    seed: int
    varied: dict[str, int | float] = {}
    """The values that `--vary` gave to this run."""
    status: Literal["certified", "unsafe", "unknown"] = "unknown"
    seconds: dict[str, float] = {}

    @property
    def variant(self) -> str:
        return ", ".join(f"{name}={value}" for name, value in self.varied.items())

    @property
    def label(self) -> str:
        return ", ".join(filter(None, [self.variant, f"seed {self.seed}"]))

    @property
    def folder(self) -> str:
        return "_".join([f"seed-{self.seed}", *(f"{name}-{value}" for name, value in self.varied.items())])


class Summary(BaseModel):
    format: int = FORMAT
    problem_digest: str
    method: str = "barrier"
    settings: dict[str, Any]
    runs: list[Run] = Field(min_length=1)

    @property
    def status(self) -> str:
        """One unsafe trajectory settles the matter, whatever the other seeds found."""
        found = {run.status for run in self.runs}
        return next(status for status in ("unsafe", "certified", "unknown") if status in found)

    def variants(self) -> dict[str, list[Run]]:
        groups: dict[str, list[Run]] = {}
        for run in self.runs:
            groups.setdefault(run.variant, []).append(run)
        return groups

    def to_json(self) -> dict[str, Any]:
        groups = self.variants().values()
        return {
            "status": self.status,
            **statistics(self.runs),
            "variants": [{"varied": runs[0].varied, **statistics(runs)} for runs in groups if runs[0].varied],
            **self.model_dump(exclude={"runs"}),
            "runs": [{"folder": run.folder, **run.model_dump()} for run in self.runs],
        }


def statistics(runs: list[Run]) -> dict[str, Any]:
    """The share of the runs that certified, and the spread of the times of those."""
    times = [run.seconds.get("total", 0.0) for run in runs if run.status == "certified"]
    names = ("min", "lower_quartile", "median", "upper_quartile", "max")
    spread = (
        dict(zip(names, np.quantile(times, np.linspace(0, 1, 5)).tolist(), strict=True)) if times else None
    )
    return {"certified": len(times), "success_rate": len(times) / len(runs), "seconds_to_certify": spread}


def is_sweep(folder: Path) -> bool:
    return (folder / FILE).is_file() and not (folder / INDEX).exists()


def read(folder: Path) -> Summary:
    with located(folder / FILE):
        try:
            summary = Summary.model_validate_json(read_bytes(folder / FILE, 64 * MEBIBYTE))
        except ValidationError as error:
            first = error.errors()[0]
            place = ".".join(map(str, first["loc"]))
            raise InputError(f"This is not a sweep's summary. {place} {first['msg']}.") from None
        if summary.format > FORMAT:
            raise InputError(f"Its format is {summary.format}, which needs a newer jnbf.")
    return summary


def write(summary: Summary, folder: Path) -> bytes:
    """Returns what was written."""
    write_atomically(folder / FILE, content := json.dumps(summary.to_json(), indent=2).encode() + b"\n")
    return content

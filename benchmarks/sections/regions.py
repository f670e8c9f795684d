"""`jnbf region` with its defaults and a timeout, as a new process. Shares are of the workspace. The published
ones are of the regions of Yang et al. (ICML 2024), for the same controllers. Theirs prove convergence too,
and ours only safety."""

import json
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from benchmarks.process import measure as measure_process
from benchmarks.section import Groups, Options, Row, Section, duration, file_beside
from jnbf.messages import percent

PROBLEMS = {
    "pendulum": ("challenges/regions", 30, "35%"),
    "path_tracking": ("challenges/regions", 30, "55%"),
    "noisy_double_integrator": ("problems", 30, ""),
    "cruise": ("challenges/envelopes", 200, ""),
    "quadrotor2d": ("challenges/regions", 500, "0.16%"),
    "pvtol": ("challenges/regions", 500, "0.005%"),
}
"""By name: the folder, the timeout, and the published share."""


def measure(name: str, options: Options) -> Iterator[Row]:
    place, cap, _ = PROBLEMS[name]
    file, cap = file_beside(options, f"{place}/{name}"), options.cap or cap
    with TemporaryDirectory() as folder:
        words = ["region", str(file), "--out", str(Path(folder, "result")), "--timeout", str(cap), "--json"]
        process = measure_process(["-m", "jnbf_bridges.cli", *words], Path(folder))
    effort = {key: process[key] for key in ("seconds", "cpu_seconds", "mebibytes")}
    yield {"cap": cap, "region": json.loads(process["output"]).get("region"), **effort}


def lines(name: str, rows: list[Row]) -> list[list[Any]]:
    row, found = rows[0], ["", "nothing", "", ""]
    if region := row["region"]:
        monitor = region["monitor"]
        found = [percent(region["simulated_share"]), percent(region["share"]), f"{region['cells']:,}"]
        found.append(f"{monitor['bytes']:,} bytes, less {monitor['gives_up']:.1%}")
    effort = duration(row["cpu_seconds"]), f"{row['mebibytes']:.0f} MiB"
    return [[f"`{name}`", PROBLEMS[name][2], *found, *effort]]


def headline(groups: Groups) -> tuple[str, str]:
    regions = {name: rows[0]["region"] for name, rows in groups.items()}
    shares = [f"{percent(each['share']) if each else 'none'} on `{name}`" for name, each in regions.items()]
    return "[Regions of safe starts](#regions)", f"Of the workspace: {', '.join(shares)}."


SECTION = Section(
    __doc__,
    ["Problem", "Published", "Safe in simulation", "Proved", "Cells", "Monitor", "CPU time", "Peak memory"],
    {name: partial(measure, name) for name in PROBLEMS},
    lines,
    headline,
)

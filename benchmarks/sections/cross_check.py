"""For each two-state problem, the first certificate that the native verifier proves is put to α,β-CROWN,
through the exported ONNX and VNN-LIB. A violation would be a contradiction; an open condition is not."""

import os
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import jnbf
from benchmarks.section import Options, Row, Section, certificate, duration, tool
from benchmarks.sections.barriers import TWO_STATE_SAFE
from jnbf_bridges.solvers import AbcrownVerifier


def measure(name: str, options: Options) -> Iterator[Row]:
    verifier, cap = tool(AbcrownVerifier, "α,β-CROWN"), options.cap or 60

    def decide(condition: jnbf.Condition) -> Row:
        status = verifier(condition, time.monotonic() + cap).status
        return {"condition": condition.name, "status": status, "cap": cap}

    with ThreadPoolExecutor(os.cpu_count()) as threads:
        yield from threads.map(decide, jnbf.barrier_conditions(*certificate(name, options)))


def lines(name: str, rows: list[Row]) -> list[list[Any]]:
    def named(status: str) -> list[str]:
        return [row["condition"] for row in rows if row["status"] == status]

    others = [", ".join(named(status)) or "none" for status in ("unknown", "violated")]
    return [[f"`{name}`", duration(rows[0]["cap"]), f"{len(named('proved'))} of {len(rows)}", *others]]


SECTION = Section(
    __doc__,
    ["Problem", "Cap for a condition", "Conditions proved", "Left open", "Violated"],
    {name: partial(measure, name) for name in TWO_STATE_SAFE},
    lines,
)

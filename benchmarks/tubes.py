"""What the sections on `prove` share: one run as a command or as a call, and its cells."""

import json
from pathlib import Path
from tempfile import TemporaryDirectory

import jax

import jnbf
from benchmarks.process import measure
from benchmarks.section import Groups, Options, Row, duration, file_beside, timed


def command_row(command: str, name: str, options: Options, cap: float, check: bool = False) -> Row:
    """`jnbf COMMAND` on a problem file, as a new process with an empty compilation cache.

    With `check`, a verdict is then put to `jnbf check`, likewise.
    """
    file, cap = file_beside(options, name), options.cap or cap
    with TemporaryDirectory() as folder:
        out, program = Path(folder, "result"), ["-m", "jnbf_bridges.cli"]
        process = measure(
            [*program, command, str(file), "--out", str(out), "--timeout", str(cap)], Path(folder)
        )
        result = json.loads((out / "result.json").read_text(encoding="utf-8"))
        row = {
            "command": command,
            "cap": cap,
            "status": result["status"],
            "method": result.get("method"),
            "seconds": result["seconds"]["total"],
            "process_seconds": process["seconds"],
            "cpu_seconds": process["cpu_seconds"],
            "mebibytes": process["mebibytes"],
        }
        if "repair" in result:
            row["change"] = result["repair"]["change"]
        if check and row["status"] != "unknown":
            process = measure([*program, "check", str(out), "--json"], Path(folder, "another_cache"))
            status = json.loads(process["output"])["status"]
            row["check"] = {
                "status": status,
                "seconds": process["seconds"],
                "mebibytes": process["mebibytes"],
            }
    return row


def call_row(problem: jnbf.Problem, seed: int, cap: float) -> Row:
    """`jnbf.prove` in this process."""
    key = jax.random.key(seed)
    seconds, result = timed(lambda: jnbf.prove(problem, key, timeout=cap))
    row = {"seed": seed, "cap": cap, "status": result.status, "method": result.method, "seconds": seconds}
    if isinstance(tube := result.certificate, jnbf.Tube):
        row["pieces"] = sum(len(cover.pieces.lower) for cover in tube.initial)
        row["recurrent_sets"] = len(tube.recurrent)
    return row


def verdict(row: Row) -> str:
    if row["status"] == "certified":
        return "certified on cells" if row["method"] == "cells" else f"certified by a {row['method']}"
    return row["status"] + f" at the cap of {row['cap']:g} s" * (row["seconds"] >= row["cap"])


COMMAND_COLUMNS = ["Verdict", "Search", "With start-up", "Peak memory"]


def command_cells(row: Row) -> list[str]:
    times = duration(row["seconds"]), duration(row["process_seconds"])
    return [verdict(row), *times, f"{row['mebibytes']:.0f} MiB"]


def settled(groups: Groups) -> str:
    """How many of the problems have a verdict, and how long those took."""
    times = [rows[0]["seconds"] for rows in groups.values() if rows[0]["status"] != "unknown"]
    spread = f", in {duration(min(times))} to {duration(max(times))} of search each" if times else ""
    return f"{len(times)} of {len(groups)} settled{spread}."

"""`jnbf export`."""

from pathlib import Path

from jnbf import InputError
from jnbf_bridges.cli import folders
from jnbf_bridges.cli.terminal import Report
from jnbf_bridges.formats.results.checking import load_as_seen, refuse_outside_verifier
from jnbf_bridges.formats.results.export import export_conditions, export_monitor


def export(folder: Path, out: Path | None, force: bool, monitor: bool) -> Report:
    folders.refuse_sweep("export", folder)
    result = load_as_seen(folder)
    refuse_outside_verifier(result, folder)
    if result.barrier is None:
        raise InputError(
            f"{folder} holds no barrier, so it has no conditions. Its status is {result.status}."
        )
    if monitor and result.status != "certified":
        raise InputError(
            f"The barrier in {folder} is only a candidate, so it would not make a sound monitor."
        )
    out = out or (folder / "export" if force else folders.unused(folder / "export"))
    write = export_monitor if monitor else export_conditions
    files = write(result.problem, result.barrier, out, force=force)
    lines = [f"Wrote in {out}:", *(f"  {file.name}" for file in files)]
    return Report(lines, {"folder": str(out), "files": [str(file) for file in files]})

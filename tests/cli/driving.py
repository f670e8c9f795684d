"""Runs the command line in this process, or as a child."""

import json
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

JNBF = [sys.executable, "-m", "jnbf_bridges.cli"]
STALLING = [sys.executable, str(Path(__file__).with_name("stalling.py"))]


class Outcome(NamedTuple):
    code: int
    out: str
    err: str

    @property
    def json(self):
        return json.loads(self.out)


def start(command, environment, folder):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    return subprocess.Popen(list(map(str, command)), env=environment, cwd=folder, text=True, **pipes)


def finish(child, patience=300):
    try:
        out, err = child.communicate(timeout=patience)
    finally:
        child.kill()
    return Outcome(child.returncode, out, err)


def wait_for(child, text):
    """Read the child's standard error up to a line with this text."""
    seen = []
    for line in child.stderr:
        if text in line:
            return
        seen.append(line)
    raise AssertionError(f"The command ended without printing {text!r}:\n{''.join(seen)}")


def saved(folder, name="result.json"):
    return json.loads((Path(folder) / name).read_text())


def contents(folder):
    return {path: path.is_file() and path.read_bytes() for path in Path(folder).rglob("*")}


def edit(file, old, new):
    text = Path(file).read_text(encoding="utf-8")
    assert old in text
    Path(file).write_text(text.replace(old, new), encoding="utf-8")

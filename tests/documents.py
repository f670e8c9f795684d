"""Reads the fenced blocks of a Markdown page, so that tests can run what the page shows."""

import re
import shlex
from pathlib import Path

ROOT = Path(__file__).parents[1]
FENCE = re.compile(r"^```(\w*)[^\n]*\n(.*?)^```$", re.DOTALL | re.MULTILINE)


def blocks(page, language):
    """The text of each block in this language, in order. `page` is relative to the project's root."""
    text = (ROOT / page).read_text(encoding="utf-8")
    found = [body for tag, body in FENCE.findall(text) if tag == language]
    assert found, f"{page} has no {language} block"
    return found


def commands(page, program="jnbf"):
    """The arguments of each line of the page's `sh` blocks that calls `program`."""
    lines = "".join(blocks(page, "sh")).replace("\\\n", " ").splitlines()
    calls = [shlex.split(line, comments=True) for line in lines]
    return [words[1:] for words in calls if words[:1] == [program]]


def run_python(page):
    """Run the page's `python` blocks as one script, and return the names that it defines."""
    names = {"__name__": "__main__"}
    for number, block in enumerate(blocks(page, "python"), start=1):
        exec(compile(block, f"{page}, block {number}", "exec", dont_inherit=True), names)
    return names

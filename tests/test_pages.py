"""The README and the Python page do what they say."""

import shlex

from jnbf_bridges import cli
from tests.documents import blocks, commands, run_python


def test_the_python_page_runs():
    assert run_python("docs/python.md")["tuned"].status == "certified"


def test_the_readmes_commands_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    first = shlex.split(blocks("README.md", "sh")[0].split(".venv/bin/jnbf")[1])
    for arguments in [first, *commands("README.md")]:
        assert cli.run(arguments) == 0, arguments
    assert list(tmp_path.glob("**/*.png"))

import re
from dataclasses import fields
from pathlib import Path

import typer

from jnbf.settings import descriptions
from jnbf_bridges import examples
from jnbf_bridges.cli.app import app
from jnbf_bridges.options import ToolOptions
from tests.documents import ROOT, blocks, commands, run_python

COMMANDS, SWEEPS = "docs/commands.md", "docs/sweeps.md"


def test_the_sweeps_page(first_run, jnbf):
    assert [jnbf(*arguments).code for arguments in commands(SWEEPS)] == [0, 0]
    assert Path("rates/plot.png").is_file()
    for name in re.findall(r"^  (\S+)", blocks(SWEEPS, "text")[0], re.MULTILINE)[:-1]:
        assert Path("rates", name).exists()


def test_the_plotting_example(certified, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("jnbf-results").mkdir()
    certified.rename("jnbf-results/double_integrator-1")
    run_python(COMMANDS)
    assert Path("parking.pdf").read_bytes().startswith(b"%PDF")


def test_the_table_of_settings_is_complete_and_current(jnbf):
    listed = jnbf("settings", "--json").json["settings"]
    assert listed.keys() == descriptions().keys() | {field.name for field in fields(ToolOptions)}
    assert all(listed[name]["description"] == text for name, text in descriptions().items())
    shown = dict(re.findall(r"^(\w+) \((.*)\)$", jnbf("settings").out, re.MULTILINE))
    table = (ROOT / COMMANDS).read_text(encoding="utf-8").partition("| Setting | Default | Meaning |")[2]
    rows = re.findall(r"^\| `(\w+)` \| `?(.*?)`? \| (.*) \|$", table, re.MULTILINE)
    assert rows == [(name, shown[name], setting["description"]) for name, setting in listed.items()]


def test_the_synopsis_has_every_option_and_the_page_every_example():
    synopsis = {text.split()[0]: text for text in blocks(COMMANDS, "text")[0].split("jnbf ")[1:]}
    for name in ("prove", "sweep"):
        synopsis[name] += synopsis["certify"]
    for name in [name for name, text in synopsis.items() if "options of prove" in text]:
        synopsis[name] += synopsis["prove"]
    for name, command in typer.main.get_command(app).commands.items():
        options = {flag for option in command.params for flag in option.opts if flag.startswith("--")}
        assert set(re.findall(r"--[\w-]+", synopsis[name])) == options
    page = (ROOT / COMMANDS).read_text(encoding="utf-8")
    assert all(f"| `{name}` |" in page for name in examples.names())

import io
import os
import re
import sys

import pytest

from jnbf import Progress
from jnbf_bridges.cli import cache, progress
from jnbf_bridges.cli.terminal import Report, show
from tests.cli.driving import JNBF, finish, start

COLOUR = re.compile(r"\x1b\[[0-9;]*[349][0-9]m")
VERIFYING = Progress(0, 3, "verify", 75.5, condition="decrease", proved_share=0.99999)


class Terminal(io.TextIOWrapper):
    def __init__(self, encoding="utf-8"):
        super().__init__(io.BytesIO(), encoding=encoding, errors="backslashreplace")

    def isatty(self):
        return True

    def text(self):
        self.flush()
        return self.buffer.getvalue().decode(self.encoding)


@pytest.fixture(autouse=True)
def _ordinary_terminal(monkeypatch):
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setenv("COLUMNS", "120")
    for name in ("NO_COLOR", "FORCE_COLOR", "TTY_COMPATIBLE", "TTY_INTERACTIVE"):
        monkeypatch.delenv(name, raising=False)


def drawn(monkeypatch, terminal):
    monkeypatch.setattr(sys, "stderr", terminal)
    display = progress.display(["[bold]θ[/] :smile:"])
    display.update(Progress(0, 3, "train", 80, loss=0.25))
    display.update(Progress(0, 3, "attack", 79, counterexamples=1))
    display.update(VERIFYING)
    display.say("[/] is no tag")
    display.close()
    show(Report.brief("certified", "θ"), terminal, as_json=False)
    return terminal.text()


def test_a_terminal_shows_every_figure_and_reads_no_markup(monkeypatch):
    text = drawn(monkeypatch, Terminal())
    row = "[bold]θ[/] :smile: | round 3 | verify decrease | loss 0.25 | 1 counterexample | 99.9% proved | "
    assert row in text
    assert "[/] is no tag" in text
    assert COLOUR.search(text)
    assert text.rindex("\x1b[?25h") > text.rindex("\x1b[?25l"), "the cursor stays hidden"


def test_no_color_on_an_ascii_terminal(monkeypatch):
    monkeypatch.setenv("NO_COLOR", "1")
    text = drawn(monkeypatch, Terminal("ascii"))
    assert not COLOUR.search(text)
    assert text.endswith("certified: \\u03b8\n")


def test_piped_progress_is_throttled(capsys, monkeypatch):
    monkeypatch.setattr(progress, "SECONDS_BETWEEN_LINES", 3600)
    display = progress.display()
    for _ in range(100):
        display.update(Progress(0, 3, "train", 80))
        display.update(VERIFYING)
    lines = ["round 3 | train | 1:20 left", "round 3 | verify decrease | 99.9% proved | 1:15 left"]
    assert capsys.readouterr().err.splitlines() == lines


def test_an_ascii_pipe_survives_a_greek_name(environment, tmp_path):
    outcome = finish(
        start([*JNBF, "init", "pendulum", "θ"], environment | {"PYTHONIOENCODING": "ascii"}, tmp_path)
    )
    assert outcome.code == 0
    assert "\\u03b8" in outcome.out


def test_a_closed_pipe_does_not_change_the_exit_code(environment, tmp_path):
    with start([*JNBF, "init"], environment, tmp_path) as child:
        child.stdout.close()
        assert (child.wait(60), child.stderr.read()) == (0, "")


COMPILE = """
from jnbf_bridges.cli import cache
cache.enable()
import jax
for _ in range(2):
    print(jax.jit(lambda x: x + 1)(1))
    jax.clear_caches()
    for file in cache.Path(jax.config.jax_compilation_cache_dir).glob("jit*"):
        print(file.read_bytes() != b"cut short")
        file.write_bytes(b"cut short")
"""


@pytest.mark.parametrize(("home", "printed"), [("cache", "2 True 2 True"), ("file/cache", "2 2")])
def test_a_corrupt_cache_heals_and_an_unwritable_one_is_silent(home, printed, environment, tmp_path):
    (tmp_path / "file").touch()
    command = [sys.executable, "-c", COMPILE]
    outcome = finish(start(command, environment | {"XDG_CACHE_HOME": str(tmp_path / home)}, tmp_path))
    assert (outcome.code, outcome.out.split(), outcome.err) == (0, printed.split(), "")


def test_the_cache_drops_its_oldest_entries(tmp_path):
    for age in range(4):
        (tmp_path / f"{age}-cache").write_bytes(bytes(10))
        os.utime(tmp_path / f"{age}-cache", (1000 - age, 1000 - age))
    cache.trim(tmp_path, 25)
    assert {file.name for file in tmp_path.iterdir()} == {"0-cache", "1-cache"}

import fcntl
import pickle
import re
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jnbf
from jnbf import Condition, InputError
from jnbf.graph import OPERATIONS, GraphBuilder
from jnbf_bridges.options import ToolOptions
from jnbf_bridges.solvers import AbcrownVerifier, make_verifier, supervisor
from tests.solvers.cases import (
    condition_of,
    grid,
    lowered,
    needs_abcrown,
    operation_graph,
    quarter_turns,
    shear,
    soon,
)

PREAMBLE = """\
import fcntl, os, pathlib, signal, sys, time
option = lambda name: pathlib.Path(sys.argv[sys.argv.index(name) + 1])
reply = lambda text: option("--results_file").write_text(text)
here = pathlib.Path(__file__).parent
"""

# A lock outlives its holder and the holder's children by no time at all, unlike a process id.
HANG = """\
signal.signal(signal.SIGTERM, signal.SIG_IGN)
lock = open(here / "lock", "w")
fcntl.flock(lock, fcntl.LOCK_EX)
if os.fork():
    (here / "started").touch()
    {parent}
time.sleep(120)
"""


@pytest.fixture(scope="module")
def condition():
    return condition_of(lambda x: [x[0] - 0.5])


@pytest.fixture
def stand_in(tmp_path, monkeypatch):
    """Makes a verifier that runs the given code in place of α,β-CROWN, beside a stand-in for torch."""
    for name in ("complete_verifier", "scratch"):
        (tmp_path / name).mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "scratch"))
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    monkeypatch.setenv("JNBF_ABCROWN", str(tmp_path))
    monkeypatch.delenv("JNBF_ABCROWN_PYTHON", raising=False)

    def make(code, gpu=False):
        (tmp_path / "torch.py").write_text(f"class cuda:\n    is_available = lambda: {gpu}\n")
        (tmp_path / "complete_verifier" / "abcrown.py").write_text(PREAMBLE + code)
        return AbcrownVerifier()

    return make


def eventually(test):
    deadline = soon(60)
    while not test():
        assert time.monotonic() < deadline
        time.sleep(0.01)


def assert_all_ended(folder):
    def unlocked():
        with (folder / "complete_verifier" / "lock").open() as lock:
            try:
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                return False
        return True

    eventually(unlocked)


def test_unsat_is_a_proof_with_its_own_time_and_no_files_left(stand_in, condition, tmp_path):
    verifier = pickle.loads(pickle.dumps(stand_in("reply('unsat'); print('Time: 1.25')")))
    verdict, seconds = verifier.run(condition, float("inf"))
    assert (verdict.status, seconds) == ("proved", 1.25)
    assert not list((tmp_path / "scratch").iterdir())


def test_a_counterexample_is_moved_into_the_domain_and_replayed(stand_in, condition):
    verdict = stand_in(r"reply('sat\n((X_0  1.00001)\n(X_1 -2.5e-01)\n(Y_0 0.5))')")(condition, soon())
    assert (verdict.status, verdict.points.tolist()) == ("violated", [[1, -0.25]])
    assert Path(re.search(r"its log: (.*)\)", verdict.reason)[1]).is_file()


@pytest.mark.parametrize(("function", "name"), [(jnp.floor, "floor"), (jax.lax.erf, "erf")])
def test_what_it_cannot_bound_is_refused_by_name(stand_in, function, name):
    with pytest.raises(InputError, match=name):
        stand_in("reply('unsat')")(condition_of(lambda x: [function(x[0]) - 5]), soon())
    problem = jnbf.Problem(function, jnbf.Box([-2], [2]), jnbf.Box([0], [0.1]), jnbf.Box([1.5], [2]))
    for verifier in ("abcrown", "highs"):
        with pytest.raises(InputError, match=name):
            make_verifier(ToolOptions(verifier=verifier), problem)


@pytest.mark.parametrize(
    ("code", "cause"),
    [
        ("raise SystemError", "exit code 1"),
        ("reply('unsat'); sys.exit(3)", "exit code 3"),
        ("reply('unsat'); os.kill(os.getpid(), signal.SIGKILL)", "exit code 137"),
        ("print('unsat')", "no answer"),
        ("reply('')", "unfamiliar"),
        ("reply('unsatisfactory')", "unfamiliar"),
        ("reply('unsat'); print('Model might not be converted correctly. Please check')", "converted"),
        ("reply('timeout')", "ran out of time"),
        ("reply('sat')", "no whole counterexample"),
        (r"reply('sat\n((X_0 nan) (X_1 0))')", "no whole counterexample"),
        (r"reply('sat\n((X_0 0.49999) (X_1 0))')", "does not violate"),
    ],
)
def test_anything_else_is_unknown_with_the_log(stand_in, condition, code, cause):
    verdict = stand_in(f"print('hello', flush=True); {code}")(condition, soon())
    assert verdict.status == "unknown"
    assert cause in verdict.reason
    assert "hello" in Path(re.search(r"its log: (.*)\)", verdict.reason)[1]).read_text()


@pytest.mark.parametrize(("gpu", "device"), [(True, "cuda"), (False, "cpu")])
def test_the_device_is_the_one_that_its_python_sees(stand_in, condition, gpu, device):
    code = f"assert 'device: {device}' in option('--config').read_text(); reply('unsat')"
    assert stand_in(code, gpu)(condition, soon()).status == "proved"


@pytest.mark.parametrize(("shift", "status"), [(2.0, "proved"), (0.3, "unknown")])
def test_unsat_is_believed_only_where_the_function_is_defined(stand_in, shift, status):
    pole = condition_of(lambda x: [-1 - abs(1 / (x[0] + shift))], jnbf.Box([-1], [1]))
    verdict = stand_in("reply('unsat')")(pole, soon())
    assert (verdict.status, "its log" in verdict.reason) == (status, status != "proved")


def test_a_millisecond_is_unknown(stand_in, condition):
    assert stand_in("reply('unsat')")(condition, soon(1e-3)).status == "unknown"


def test_the_deadline_ends_every_process(stand_in, condition, tmp_path):
    verdict = stand_in(HANG.format(parent="reply('unsat')"))(condition, soon(3))
    assert verdict.status == "unknown"
    assert "was stopped" in verdict.reason
    assert_all_ended(tmp_path)


def test_a_child_does_not_outlive_a_finished_run(stand_in, condition, tmp_path):
    assert stand_in(HANG.format(parent="reply('unsat'); sys.exit()"))(condition, soon()).status == "proved"
    assert_all_ended(tmp_path)


@pytest.mark.parametrize("ending", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
def test_no_process_outlives_its_caller(stand_in, tmp_path, ending):
    stand_in(HANG.format(parent="pass"))
    folder = tmp_path / "complete_verifier"
    call = (
        f"import pathlib, signal, sys; from {supervisor.__name__} import run_until;"
        "signal.signal(signal.SIGINT, signal.default_int_handler);"
        "run_until([sys.executable, 'abcrown.py'], float('inf'), pathlib.Path('log'))"
    )
    with subprocess.Popen([sys.executable, "-c", call], cwd=folder, stderr=subprocess.DEVNULL) as caller:
        eventually((folder / "started").exists)
        caller.send_signal(ending)
    assert_all_ended(tmp_path)


def test_a_missing_install_is_reported_at_once(stand_in, monkeypatch, tmp_path):
    def make(**paths):
        return make_verifier(ToolOptions(verifier="abcrown", **paths), shear()[0])

    with pytest.raises(InputError, match=r"holds no complete_verifier/abcrown\.py"):
        make()
    stand_in("import torch")
    with pytest.raises(InputError, match="is not a program"):
        make(abcrown_python=str(tmp_path / "python"))
    (tmp_path / "python").write_text(f'#!/bin/sh\nexec "{sys.executable}" -I -S "$@"\n')
    (tmp_path / "python").chmod(0o755)
    with pytest.raises(InputError, match="needs torch"):
        make(abcrown_python=str(tmp_path / "python"))
    monkeypatch.delenv("JNBF_ABCROWN")
    with pytest.raises(InputError, match=r"not found.*JNBF_ABCROWN"):
        make()


@needs_abcrown
def test_the_real_one_reads_every_operation():
    builder = GraphBuilder(2)
    names = [
        name for name in OPERATIONS if name not in ("erf", "real_power", "step", "sign", "floor", "round")
    ]
    graphs = [operation_graph(name, OPERATIONS[name]) for name in names]
    builder.linear({builder.apply(graph, 0): np.ones((1, 1)) for graph in graphs})
    graph, box = builder.build(), jnbf.Box([0.2, 0.2], [0.3, 0.3])
    true = Condition("test", box, lowered(graph, graph.evaluate(grid(box)).max() + 0.02))
    verdict, seconds = AbcrownVerifier().run(true, soon())
    assert verdict.status == "proved", verdict.reason
    assert seconds > 0


@needs_abcrown
@pytest.mark.parametrize(("reach", "status"), [(0.72, "proved"), (0.69, "violated")])
def test_the_real_one_respects_guards(reach, status):
    disc = condition_of(lambda x: [x.sum() - reach, x[0] - 0.6, jnp.square(x).sum() - 0.25], guards=1)
    verdict = AbcrownVerifier()(disc, soon())
    assert verdict.status == status, verdict.reason


@needs_abcrown
def test_the_real_one_certifies_a_row_that_holds_with_equality():
    assert jnbf.check(*shear(), verifier=AbcrownVerifier()).status == "certified"


@needs_abcrown
@pytest.mark.parametrize(("lookahead", "status"), [(4, "certified"), (3, "refuted")])
def test_the_real_one_looks_ahead(lookahead, status):
    problem, barrier = quarter_turns(lookahead)
    assert jnbf.check(problem, barrier, verifier=AbcrownVerifier()).status == status

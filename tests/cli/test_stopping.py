import importlib
import os
import signal
import sys
import threading
import time

import pytest

from jnbf import Checkpoint
from jnbf_bridges import load_result
from jnbf_bridges.cli import recorder, watchdog
from tests.cli.driving import JNBF, STALLING, finish, saved, start, wait_for

pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")

CERTIFY = ["certify", "double_integrator", "--out", "run", "--json"]


def test_sigterm_inside_xla_saves_the_candidate_and_prints_only_json(first_run, environment, tmp_path):
    child = start([*STALLING, *CERTIFY], environment, tmp_path)
    wait_for(child, "stalled")
    child.send_signal(signal.SIGTERM)
    outcome = finish(child, patience=60)
    assert (outcome.code, outcome.json["status"]) == (4, "unknown")
    result = load_result(tmp_path / "run")
    assert result.message.startswith(watchdog.INTERRUPTED)
    assert result.barrier is not None


def test_a_killed_run_resumes(first_run, environment, jnbf, tmp_path):
    child = start([*STALLING, *CERTIFY, "--seed", 7], environment, tmp_path)
    wait_for(child, "stalled")
    child.kill()
    finish(child)
    assert saved("run")["status"] == "unknown"
    outcome = jnbf(*CERTIFY, "--resume")
    assert (outcome.code, outcome.json["seed"]) == (0, 7)
    assert "Resuming" in outcome.err


def test_ctrl_c_while_jax_is_imported(environment, tmp_path):
    child = start([*JNBF, *CERTIFY], environment | {"PYTHONPROFILEIMPORTTIME": "1"}, tmp_path)
    wait_for(child, "jaxlib")
    child.send_signal(signal.SIGINT)
    outcome = finish(child, patience=60)
    assert (outcome.code, outcome.json["status"]) == (4, "unknown")
    assert "Traceback" not in outcome.err


def test_ctrl_c_between_calls_unwinds_and_restores_the_handler(first_run, jnbf, monkeypatch):
    save = recorder.save_checkpoint

    def save_and_interrupt(checkpoint: Checkpoint, *where):
        save(checkpoint, *where)
        if checkpoint.result.barrier is not None:
            signal.raise_signal(signal.SIGINT)

    monkeypatch.setattr(recorder, "save_checkpoint", save_and_interrupt)
    handler = signal.getsignal(signal.SIGINT)
    outcome = jnbf(*CERTIFY)
    assert outcome.code == 4
    assert saved("run")["comparison"] == outcome.json["comparison"] is not None
    assert signal.getsignal(signal.SIGINT) is handler


def test_a_timeout_too_short_to_train_still_leaves_a_result(jnbf):
    assert jnbf(*CERTIFY, "--timeout", "1e-6").code == 4
    assert load_result("run").status == "unknown"


def test_a_failed_checkpoint_does_not_lose_the_verdict(first_run, jnbf, monkeypatch):
    def fail(*_):
        raise OSError("No space left on device")

    monkeypatch.setattr(recorder, "save_checkpoint", fail)
    outcome = jnbf(*CERTIFY)
    assert "No space left" in outcome.err
    assert saved("run")["status"] == "certified"


def test_a_deadline_interrupts_a_wait_and_then_abandons_work_that_goes_on(monkeypatch):
    monkeypatch.setattr(watchdog, "UNWIND_SECONDS", 0.05)
    abandoned = threading.Event()
    dog = watchdog.Watchdog(abandoned.set)

    def overrun():
        with dog.interruptible():
            dog.limit(0.05)
            time.sleep(60)

    with dog.watching():
        with pytest.raises(KeyboardInterrupt):
            overrun()
        assert dog.reason == watchdog.OUT_OF_TIME
        assert abandoned.wait(60)


def test_an_interrupt_that_python_drops_is_raised_again(capfd):
    class Finalised:
        def __del__(self):
            signal.raise_signal(signal.SIGTERM)

    def work():
        with dog.interruptible():
            Finalised()
            time.sleep(60)

    dog = watchdog.Watchdog(lambda: None)
    with dog.watching(), pytest.raises(KeyboardInterrupt):
        work()
    assert capfd.readouterr().err == ""


def test_an_interrupt_waits_for_an_import_to_end(tmp_path, monkeypatch):
    (tmp_path / "slow_library.py").write_text(
        "import signal\nsignal.raise_signal(signal.SIGINT)\nwhole = True"
    )
    monkeypatch.syspath_prepend(tmp_path)

    def work():
        with dog.interruptible():
            importlib.import_module("slow_library")
            time.sleep(60)

    dog = watchdog.Watchdog(lambda: None)
    with dog.watching(), pytest.raises(KeyboardInterrupt):
        work()
    assert sys.modules.pop("slow_library").whole

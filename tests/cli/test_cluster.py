import socket
import sys

import pytest

from jnbf_bridges import cluster
from tests.cli.driving import contents, saved

SWEEP = ["sweep", "double_integrator", "--seeds", 3, "--chunk-size", 1, "--out", "sweep", "--json"]
NO_DASK = "needs the extra `cluster`"


def cluster_here(cache_home, tmp_path, **options):
    distributed = pytest.importorskip("distributed", reason=NO_DASK)
    return distributed.LocalCluster(
        threads_per_worker=1,
        host="127.0.0.1",
        # Dask serves HTTP even with no dashboard, and by default on every interface.
        dashboard_address="127.0.0.1:0",
        scheduler_kwargs={"dashboard": False},
        local_directory=str(tmp_path / "dask"),
        env={"JAX_COMPILATION_CACHE_DIR": str(cache_home / "jnbf" / "jax"), "TF_CPP_MIN_LOG_LEVEL": "3"},
        **options,
    )


@pytest.fixture
def local_cluster(first_run, cache_home, tmp_path):
    with cluster_here(cache_home, tmp_path, n_workers=2, memory_limit=0) as started:
        yield started


def test_a_sweep_outlives_a_killed_worker(local_cluster, jnbf, monkeypatch):
    import psutil

    from jnbf_bridges.cli import recorder

    workers = {nanny.worker_address: psutil.Process(nanny.pid) for nanny in local_cluster.workers.values()}
    sockets = [
        each for process in (psutil.Process(), *workers.values()) for each in process.net_connections()
    ]
    assert {each.laddr.ip for each in sockets if each.status == psutil.CONN_LISTEN} == {"127.0.0.1"}

    save, killed = recorder.save_checkpoint, []

    def save_and_kill(checkpoint, *where):
        save(checkpoint, *where)
        if not killed:
            busy = (state for state in list(local_cluster.scheduler.workers.values()) if state.processing)
            killed.append(workers[next(busy).address])
            killed[0].kill()

    monkeypatch.setattr(recorder, "save_checkpoint", save_and_kill)
    outcome = jnbf(*SWEEP, "--cluster", local_cluster.scheduler_address)
    assert not killed[0].is_running()
    assert [(run["seed"], run["status"]) for run in outcome.json["runs"]] == [
        (n, "certified") for n in range(3)
    ]
    assert saved("sweep", "summary.json")["success_rate"] == 1
    assert "died at its work" in outcome.err
    assert jnbf("check", "sweep/seed-2").code == 0


def test_a_worker_that_is_killed_for_its_memory_is_named_as_the_cause(jnbf, cache_home, tmp_path):
    dask = pytest.importorskip("dask", reason=NO_DASK)
    # The limit holds an idle worker, but not one that has imported JAX.
    with (
        dask.config.set(
            {"distributed.scheduler.allowed-failures": 0, "distributed.worker.memory.pause": False}
        ),
        cluster_here(cache_home, tmp_path, n_workers=1, memory_limit="170MiB") as small,
    ):
        outcome = jnbf(*SWEEP, "--seeds", 1, "--cluster", small.scheduler_address, "--timeout", 60)
    assert outcome.code == 4
    assert "at its memory limit" in outcome.json["runs"][0]["message"]
    assert "--memory-limit 0" in saved("sweep/seed-0")["message"]


def test_a_sweep_that_ran_out_of_time_with_no_worker_says_so(jnbf, cache_home, tmp_path):
    with cluster_here(cache_home, tmp_path, n_workers=0) as empty:
        outcome = jnbf(*SWEEP, "--cluster", empty.scheduler_address, "--timeout", 0.01)
    assert outcome.code == 4
    assert "The cluster has no worker. Out of time." in outcome.err


def test_a_scheduler_that_does_not_answer_is_bad_input(jnbf, monkeypatch):
    pytest.importorskip("distributed", reason=NO_DASK)
    monkeypatch.setattr(cluster, "CONNECT_SECONDS", 0.2)
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{silent.getsockname()[1]}"
        outcome = jnbf(*SWEEP, "--cluster", address)
    assert outcome.code == 2
    assert address in outcome.json["error"]
    assert not contents(".")


def test_without_dask_the_message_says_how_to_install_it(jnbf, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    outcome = jnbf(*SWEEP, "--cluster", "")
    assert outcome.code == 2
    assert 'pip install ".[cluster]"' in outcome.json["error"]

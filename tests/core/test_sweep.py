"""Many seeds side by side."""

import os
import subprocess
import sys
from concurrent.futures import Executor, Future, ThreadPoolExecutor

import jax
import numpy as np

import jnbf
from jnbf.scheduler import Call, Stopwatch, interleave
from tests.core.systems import KEY, SMALL, assert_is_barrier, compilations, spiral
from tests.documents import ROOT

KEYS = [jax.random.key(seed) for seed in range(4)]


def test_numeric_settings_are_swept_with_nothing_compiled_again():
    # The falsifier compiles when it has worked for long enough, which has nothing to do with the settings.
    finished = []
    results = jnbf.sweep(spiral(), KEYS, on_event=finished.append, falsify=False, **SMALL)
    assert [(result.seed, result.status) for result in results] == [(seed, "certified") for seed in range(4)]
    assert sorted(event.run for event in finished if isinstance(event, jnbf.Finished)) == [0, 1, 2, 3]
    for result in results:
        assert_is_barrier(spiral(), result.barrier)
    each = [jnbf.Settings(**SMALL, learning_rate=rate, margin=10 * rate) for rate in (0.02, 0.01, 0.03, 1e-9)]
    with compilations() as seen:
        varied = jnbf.sweep(spiral(), KEYS, each, max_rounds=1, fine_tune=False, falsify=False)
    assert [result.status for result in varied] == ["certified"] * 3 + ["unknown"]
    assert all("attack" in details["fun_name"] for details in seen)


def test_one_seeds_failure_does_not_end_the_sweep():
    calls = []

    def flaky(condition, deadline):
        calls.append(condition)
        if len(calls) == 1:
            raise RuntimeError("solver on fire")
        return jnbf.NativeVerifier()(condition, deadline)

    results = jnbf.sweep(spiral(), KEYS, verifier=flaky, **SMALL)
    assert sorted(result.status for result in results) == ["certified"] * 3 + ["unknown"]
    assert any("solver on fire" in result.message for result in results)


def test_an_executor_runs_the_chunks():
    with ThreadPoolExecutor(2) as pool:
        results = jnbf.sweep(spiral(), KEYS[:2], executor=pool, chunk_size=1, **SMALL)
    np.testing.assert_array_equal(
        results[0].barrier.weights, jnbf.certify(spiral(), KEY, **SMALL).barrier.weights
    )
    assert [result.status for result in results] == ["certified"] * 2


def test_a_lost_chunk_is_unknown():
    class Broken(Executor):
        def submit(self, function):
            future = Future()
            future.set_exception(OSError("worker lost"))
            return future

    results = jnbf.sweep(spiral(), KEYS, executor=Broken())
    assert [(result.status, "worker lost" in result.message) for result in results] == [("unknown", True)] * 4


def test_like_calls_share_one_vmap_and_a_straggler_goes_alone():
    traces = []

    def double(x):
        traces.append(type(x).__name__)
        return 2 * x

    def run(value, calls):
        value = np.float32(value)
        for _ in range(calls):
            value = yield Call(double, (value,))
        return jax.device_get(value)

    runs = [run(1, 1), run(2, 2), run(3, 2), run(4, 5)]
    assert list(interleave(runs, [Stopwatch() for _ in runs], 4)) == [(0, 2), (1, 8), (2, 12), (3, 128)]
    assert [name == "BatchTracer" for name in traces] == [True, False]


SHARDED = """
import jax, jnbf
from jnbf import scheduler
from jnbf.methods.barrier import algorithm
from tests.core.systems import KEY, SMALL, spiral

algorithm._SCAN_WORK = 1e8  # So that a round takes several scans.
problem, keys, compiled = spiral(), jax.random.split(KEY, 4), scheduler.compiled
calls = []

def watched(function, optimization):
    def call(*arguments):
        calls.append((arguments, compiled(function, optimization)(*arguments)))
        return calls[-1][1]
    return call

scheduler.compiled = watched
with jax.transfer_guard("disallow"):
    results = jnbf.sweep(problem, keys, falsify=False, **SMALL)
assert [result.status for result in results] == ["certified"] * 4, results[0].message

def are_the_same(*trees):
    return all(first is second for first, second in zip(*map(jax.tree.leaves, trees), strict=True))

scans = [(arguments[0], value) for arguments, value in calls if hasattr(value, "optimizer_state")]
(_, first), (passed_on, _), *_ = scans
assert are_the_same(first, passed_on)
assert len({str(shard.index) for shard in first.samples.decrease.addressable_shards}) == 3
attacked = next(arguments[0] for arguments, value in calls if isinstance(value, jnbf.Attack))
assert any(are_the_same(value.barrier, attacked) for _, value in scans)
"""


def test_seeds_are_sharded_and_their_arrays_stay_on_the_devices_between_stages():
    environment = os.environ | {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": "3"}
    subprocess.run([sys.executable, "-c", SHARDED], env=environment, cwd=ROOT, check=True)

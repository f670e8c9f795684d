"""Both sides do the same work in one run. A time is CPU time on all threads, the best of as many repeats as
fit in half a second, and "Compile" is what jnbf's first call took beyond that.

- **Training** is one step of Adam on the same loss, network and batch, in float32, without the search for the
  worst samples. **The attack** is a whole attack on the decrease condition, in float32, with the paper's
  settings. PyTorch is eager, on one thread or all, whichever is faster. The difference is that between the
  two losses, or between the restarts' median worst residuals. The rate counts jnbf's matrix products, and is
  also given as a share of JAX's rate on one float32 product of order 1,536. Both are for one core.
- **The center** is by `jnbf.analytic_center`, the Newton solver that fine-tuning calls, from a cold start.
  The set is a box of half-width 1 with homogeneous cuts. The cuts are dense and random, or a certified
  barrier's at random states. Those have many zeros, which both sides exploit.
  cvxpy builds the program and solves it with Clarabel, at the tolerance of 1e-12 that agreement needs.
  The difference is the largest between the two points' entries.
- **Proving** is all the conditions of one certified barrier of the paper's size. The peers run in other
  processes, so theirs are elapsed times. α,β-CROWN's is the one that it reports, without its start-up."""

import os
import time
from collections.abc import Callable, Iterator
from functools import cache, partial
from importlib import import_module
from types import ModuleType
from typing import Any

import jax
import numpy as np

import jnbf
from benchmarks.section import (
    NotMeasured,
    Options,
    Row,
    Section,
    certificate,
    duration,
    fastest,
    problem_named,
    timed,
    tool,
)
from jnbf.certificates.barrier.conditions import fused, residuals
from jnbf.methods.barrier.learn.cuts import last_layer
from jnbf.sets import sample_box
from jnbf_bridges.solvers import AbcrownVerifier, MipVerifier
from jnbf_bridges.solvers.learners import make_learner

_KEY = 0
_TRAINING_STEPS, _TORCH_STEPS = 500, 100
_LARGE_ORDER = 1536


def _ours(work: Callable[[], Any], steps: int = 1) -> tuple[Row, Any]:
    jax.clear_caches()
    first, _ = timed(work, time.process_time)
    seconds, value = fastest(work)
    return {"seconds": seconds / steps, "compile": max(first - seconds, 0)}, value


def _torch() -> ModuleType:
    return tool(lambda: import_module("benchmarks.torch_peer"), "PyTorch")


def _in_torch(work: Callable[[], Any], steps: int = 1) -> tuple[Row, Any]:
    runs = []
    for threads in (1, os.cpu_count()):
        _torch().on_threads(threads)
        work()
        runs.append(fastest(work))
    seconds, value = min(runs, key=lambda run: run[0])
    return {"peer": "PyTorch", "peer_seconds": seconds / steps}, value


def _network(barrier: jnbf.Barrier) -> str:
    return "-".join(map(str, [len(barrier.center), *barrier.basis.hidden, barrier.outputs]))


def _multiply_adds(barrier: jnbf.Barrier) -> int:
    """In one pass of one state through the network."""
    return barrier.weights.size + sum(kernel.size for kernel, _ in barrier.basis.layers(barrier.parameters))


@cache
def _product_rate() -> float:
    matrix, square = jax.numpy.ones((_LARGE_ORDER, _LARGE_ORDER), np.float32), jax.jit(lambda a: a @ a)
    return 2 * _LARGE_ORDER**3 / min(fastest(partial(square, matrix))[0] for _ in range(8))


def compare_training(problem: jnbf.Problem, settings: jnbf.Settings) -> Row:
    peer, key = _torch(), jax.random.key(_KEY)
    # The search for the worst samples fills half of each batch.
    batch_size = settings.batch_size * (1 + settings.mining)
    settings = settings.replace(steps=_TRAINING_STEPS, mining=False, batch_size=batch_size, samples=10_000)
    barrier, samples = jnbf.init_barrier(problem, key, settings), jnbf.draw_samples(problem, key, settings)
    ours, (trained, _) = _ours(lambda: jnbf.train(barrier, samples, settings), settings.steps)
    theirs, _ = _in_torch(peer.trainer(barrier, samples, settings.replace(steps=_TORCH_STEPS)), _TORCH_STEPS)
    loss = jax.jit(jnbf.risk)(trained, samples, jnbf.Rates.of(settings))
    difference = abs(float(loss) - peer.risk(trained, samples, settings))
    return {
        "work": f"Training {_network(barrier)}, batch {batch_size}",
        **ours,
        **theirs,
        "difference": difference,
        # Three states for each of the batch, and three products for each layer.
        "operations": 2 * 3 * batch_size * 3 * _multiply_adds(barrier),
    }


def compare_attack(problem: jnbf.Problem, settings: jnbf.Settings) -> Row:
    peer, steps = _torch(), settings.attack_steps
    barrier = jnbf.init_barrier(problem, jax.random.key(_KEY), settings.replace(comparison_start=1))
    starts = sample_box(problem.workspace, np.random.default_rng(_KEY), settings.attack_restarts)
    need = fused(jnbf.requirements(problem)["decrease"])
    ours, found = _ours(lambda: jnbf.attack(barrier, need, starts, steps))
    theirs, worst = _in_torch(peer.attacker(problem, barrier, starts, steps))
    plant = sum(node.weights.size for node in problem.dynamics.nodes)
    work = f"Attack on {_network(barrier)}, {len(starts)} restarts of {steps} steps"
    return {
        "work": work,
        **ours,
        **theirs,
        "difference": float(abs(np.median(found.residuals) - np.median(worst))),
        "operations": 2 * 2 * len(starts) * (steps + 1) * (2 * _multiply_adds(barrier) + plant),
    }


def beside_torch(
    compare: Callable[..., Row], name: str, preset: str | None, options: Options
) -> Iterator[Row]:
    problem = problem_named(name, options.controllers)
    yield compare(problem, jnbf.Settings.for_problem(problem, preset)) | {"product_rate": _product_rate()}


def _dense_cuts(size: int, count: int) -> np.ndarray:
    """Random rows that are all negative at w = -1."""
    cuts = np.random.default_rng(_KEY).normal(size=(count, size))
    return cuts * np.sign(cuts.sum(axis=1, keepdims=True))


def _cuts(problem: jnbf.Problem, barrier: jnbf.Barrier, count: int) -> np.ndarray:
    """Unit rows, in equal shares from each condition, that the barrier's own last layer satisfies."""
    rng, needs = np.random.default_rng(_KEY), jnbf.requirements(problem).values()
    units = np.eye(len(last_layer(barrier))).reshape(-1, barrier.outputs, barrier.weights.shape[1] + 1)
    blocks = []
    for need in needs:
        features = barrier.feature_graph().evaluate(need.states(sample_box(need.region.box, rng, count)))
        features = np.concatenate([features, np.ones((*features.shape[:2], 1))], axis=-1)
        values = np.einsum("psf,uof->upso", features, units, optimize=True)
        rows = residuals(need.kind, values, barrier.comparison).reshape(len(units), -1).T
        blocks.append(rng.permutation(rows)[:count])
    rows = np.stack(blocks, axis=1).reshape(-1, len(units))
    rows = rows[rows @ last_layer(barrier) < 0][:count]
    return rows / np.linalg.norm(rows, axis=1, keepdims=True)


def center(source: str, options: Options) -> Iterator[Row]:
    cvxpy = tool(partial(make_learner, "cvxpy"), "cvxpy")
    for count in (100, 500, 2000):
        if source.isdigit():
            cuts, kind = _dense_cuts(int(source), count), "dense"
        else:
            cuts = _cuts(*certificate(source, options), count)
            kind = f"a barrier's, {np.mean(cuts != 0):.0%} non-zero"
        identity = np.eye(cuts.shape[1])
        G, h = np.vstack([identity, -identity, cuts]), np.repeat([1.0, 0.0], [2 * len(identity), len(cuts)])
        ours, found = _ours(partial(jnbf.analytic_center, G, h))
        seconds, theirs = fastest(partial(cvxpy, G, h, np.ones(len(h), bool), 0 * G[0], 0 * G[0]))
        row = {"work": f"Center, {G.shape[1]} variables, {len(cuts):,} cuts ({kind})", **ours}
        row |= {"peer": "cvxpy", "peer_seconds": seconds, "difference": abs(found.point - theirs.point).max()}
        if found.status or theirs.status:
            row["trouble"] = f"jnbf: {found.status.name.lower()}; cvxpy: {theirs.status.name.lower()}"
        yield row


def proving(name: str, names: tuple[str, ...], options: Options) -> Iterator[Row]:
    (problem, barrier), cap = certificate(name, options), options.cap or 120

    def by(verifier: jnbf.Verifier) -> list[jnbf.Verdict]:
        deadline = time.monotonic() + cap
        return [verifier(condition, deadline) for condition in jnbf.barrier_conditions(problem, barrier)]

    def by_abcrown() -> tuple[float, list[jnbf.Verdict]]:
        verifier, conditions = tool(AbcrownVerifier, "α,β-CROWN"), jnbf.barrier_conditions(problem, barrier)
        reports = [verifier.run(condition, time.monotonic() + cap) for condition in conditions]
        return sum(report.reported_seconds or 0 for report in reports), [report.verdict for report in reports]

    peers = {"α,β-CROWN": by_abcrown, "MIP, HiGHS": lambda: timed(partial(by, MipVerifier("highs")))}
    ours, verdicts = _ours(partial(by, jnbf.NativeVerifier()))
    for peer in names:
        try:
            seconds, theirs = peers[peer]()
        except NotMeasured as error:
            yield {"note": str(error)}
            continue
        row = {"work": f"Proving `{name}`", **ours, "peer": peer, "peer_seconds": seconds}
        if any(verdict.status != "proved" for verdict in verdicts + theirs):
            row["trouble"] = f"not all proved within {duration(cap)}"
        yield row


def lines(group: str, rows: list[Row]) -> list[list[Any]]:
    def line(row: Row) -> list[Any]:
        times = [
            duration(row["seconds"]),
            duration(row["compile"]),
            row["peer"],
            duration(row["peer_seconds"]),
        ]
        if "trouble" in row:
            return [row["work"], *times, "–", row["trouble"], ""]
        ratio, rate = row["peer_seconds"] / row["seconds"], ""
        if "operations" in row:
            speed = row["operations"] / row["seconds"]
            rate = f"{speed / 1e9:.0f} GFLOP/s, {speed / row['product_rate']:.0%}"
        difference = f"{row['difference']:.0e}" if "difference" in row else "both prove it"
        return [row["work"], *times, f"{float(f'{ratio:.3g}'):g}×", difference, rate]

    return [line(row) for row in rows]


SECTION = Section(
    __doc__,
    ["Work", "jnbf", "Compile", "Peer", "Its time", "Ratio", "Difference", "Rate"],
    {
        "training/double_integrator": partial(beside_torch, compare_training, "double_integrator", "paper"),
        "training/quadrotor": partial(beside_torch, compare_training, "quadrotor", "paper"),
        "training/default": partial(beside_torch, compare_training, "ground_robot", None),
        "attack/double_integrator": partial(beside_torch, compare_attack, "double_integrator", "paper"),
        "attack/quadrotor": partial(beside_torch, compare_attack, "quadrotor", "paper"),
        "center/55": partial(center, "55"),
        "center/210": partial(center, "210"),
        "center/double_integrator": partial(center, "double_integrator"),
        "center/quadrotor": partial(center, "quadrotor"),
        "proving/double_integrator": partial(proving, "double_integrator", ("α,β-CROWN", "MIP, HiGHS")),
        "proving/quadrotor": partial(proving, "quadrotor", ("α,β-CROWN",)),
    },
    lines,
)

"""The learner's side of a run: its weights, and what earlier rounds have taught it."""

from collections.abc import Callable, Generator, Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import numpy as np

from jnbf.certificates.barrier.barrier import Barrier
from jnbf.methods.barrier.examiner import Examiner, Findings
from jnbf.methods.barrier.learn.fences import with_fences
from jnbf.methods.barrier.learn.initialization import fresh_barrier, shrink_and_perturb
from jnbf.methods.barrier.learn.samples import Samples, assemble, draw_points
from jnbf.methods.barrier.learn.training import SEGMENT, Training, advance
from jnbf.methods.barrier.plan import Attempt, Plan, for_fences
from jnbf.methods.protocol import Pause
from jnbf.scheduler import Call
from jnbf.sets import generator
from jnbf.settings import Settings

_SCAN_WORK = 2e10
"""Multiply-adds in one call of `advance`. A call cannot be interrupted, so a long round takes several."""
_POOL = "lessons_"
"""What saved checkpoints call the pool of counterexamples."""


class Trainer:
    """Trains one candidate a round, and gives the examiner the round's samples."""

    def __init__(self, examiner: Examiner, key: np.ndarray, basis: Any) -> None:
        self.examiner, self.key, self.basis = examiner, key, basis
        self.problem, self.settings = examiner.problem, examiner.settings
        self.trained: Barrier | None = None
        self.is_fenced = False
        self.pool: dict[str, np.ndarray] = {}
        """The counterexamples so far and their neighbours, the newest first."""

    def train(
        self, plan: Plan, attempt: Attempt, on_weights: Callable[[Barrier], Iterator[Pause]]
    ) -> Generator[Call | Pause, Any, Barrier]:
        """One round. `on_weights` sees the barrier after each scan, in case the run ends before the next."""
        examiner = self.examiner
        examiner.enter("train")
        samples = self._samples(plan.attacks(attempt))
        settings = plan.settings(self.settings, attempt, self.problem.size, float(samples.pace))
        barrier = self._starting_point(plan, settings)
        self.is_fenced &= plan.warm_starts > 0
        if attempt.is_long and not plan.warm_starts:
            reachable = samples.initial[:, 0]
            fenced = with_fences(
                self._fresh(settings), examiner.requirements, examiner.points, reachable, examiner.rng
            )
            barrier, self.is_fenced = fenced or barrier, fenced is not None
        if self.is_fenced:
            settings = for_fences(settings)
        training = Training.start(barrier, samples, settings, self._scan_steps(barrier))
        prepare = partial(examiner.prepare, barrier) if self.trained is None else None
        while training.moments.count < settings.steps:
            training = yield Call(advance, (training,), awaits_others=True, meanwhile=prepare)
            prepare = None
            yield from on_weights(training.barrier)
            examiner.enter("train", loss=float(training.loss))
        if settings.mining:
            # The samples now hold the peaks that training found, which are the best places to attack from.
            points = np.hstack([training.samples.decrease[:, 0], training.samples.disturbances])
            examiner.points = {**examiner.points, "decrease": points[np.isfinite(points).all(axis=1)]}
        self.trained = training.barrier
        return training.barrier

    def _samples(self, attacks: bool) -> Samples:
        examiner, settings = self.examiner, self.settings
        drawn = draw_points(
            examiner.requirements, examiner.rng if settings.resample else generator(self.key), settings
        )
        examiner.points = {name: _joined(points, self.pool.get(name)) for name, points in drawn.items()}
        # B is at most 0 along every trajectory, which the decrease condition teaches only step by step.
        visited = examiner.context.visited if settings.adapt else None
        samples = assemble(examiner.requirements, drawn, self.pool, examiner.rng, settings.samples, visited)
        return samples._replace(lingers=samples.lingers & settings.adapt, attacked=np.bool_(attacks))

    def _fresh(self, settings: Settings) -> Barrier:
        examiner = self.examiner
        return jax.device_get(fresh_barrier(self.problem, examiner.scope, examiner.rng, settings, self.basis))

    def _starting_point(self, plan: Plan, settings: Settings) -> Barrier:
        old, fresh = self.trained, self._fresh(settings)
        is_finite = all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(old))
        if old is None or not is_finite or _shapes(old) != _shapes(fresh):
            return fresh
        if plan.warm_starts:
            return old
        mixed = jax.device_get(shrink_and_perturb(old, self.examiner.rng, settings.shrink, settings.perturb))
        return replace(mixed, comparison=fresh.comparison) if settings.adapt else mixed

    def _scan_steps(self, barrier: Barrier) -> int:
        """It follows the given steps and not the plan's, so that a longer round compiles nothing."""
        steps = self.settings.steps
        work = 20 * self.settings.batch_size * sum(leaf.size for leaf in jax.tree.leaves(barrier))
        length = -(-steps // int(np.ceil(steps * work / _SCAN_WORK)))
        return length if length < SEGMENT else -(-length // SEGMENT) * SEGMENT

    def learn_from(self, findings: Findings) -> None:
        """Keep the round's hardest samples, its counterexamples, and the places where a proof stalled."""
        examiner, most = self.examiner, self.settings.samples // 16
        if self.settings.mining:
            barrier, points = findings.barrier, examiner.points["decrease"]
            order = np.argsort(-examiner.residuals(barrier.graph(), barrier, "decrease", points))
            self._remember("decrease", points[order[:most]])
        places = {**findings.proof.points("unknown"), **findings.counterexamples}
        for name, found in ((name, found) for name, found in places.items() if name in examiner.requirements):
            if len(points := found[examiner.requirements[name].region.contains(found)][:most]):
                self._remember(name, _joined(points, examiner.near(name, points)))

    def _remember(self, name: str, points: np.ndarray) -> None:
        self.pool[name] = _joined(points, self.pool.get(name))[: self.settings.samples // 4]

    def state(self) -> dict[str, np.ndarray]:
        """This object's part of a checkpoint."""
        return {
            "is_fenced": np.array(self.is_fenced),
            "scope": self.examiner.scope.to_array(),
            **{_POOL + name: points for name, points in self.pool.items()},
            **{f"trained_{i}": np.asarray(leaf) for i, leaf in enumerate(jax.tree.leaves(self.trained))},
        }

    def restore(self, state: Mapping[str, np.ndarray], settings: Settings) -> None:
        """The inverse of `state`. Weights that no longer fit the settings are dropped."""
        names = [name for name in self.examiner.requirements if _POOL + name in state]
        self.pool = {name: state[_POOL + name] for name in names}
        self.is_fenced = bool(state.get("is_fenced", False))
        fresh = self._fresh(settings)
        leaves = [state[f"trained_{i}"] for i in range(sum(name.startswith("trained_") for name in state))]
        if _shapes(leaves) == _shapes(fresh):
            self.trained = jax.tree.unflatten(jax.tree.structure(fresh), leaves)


def _joined(points: np.ndarray, more: np.ndarray | None) -> np.ndarray:
    return points if more is None else np.concatenate([points, more])


def _shapes(tree: Any) -> list[tuple[int, ...]]:
    return [np.shape(leaf) for leaf in jax.tree.leaves(tree)]

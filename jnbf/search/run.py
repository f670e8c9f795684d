"""Algorithm 2 for one seed: train, attack, verify, fine-tune, augment the samples, restart."""

import time
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import numpy as np

from jnbf.barrier import Barrier
from jnbf.checking import Proof, first_exit, name_of
from jnbf.conditions import barrier_conditions
from jnbf.events import Checkpoint
from jnbf.falsification import falsify
from jnbf.learn.center import Learner
from jnbf.learn.initialization import init_barrier, new_key, shrink_and_perturb
from jnbf.learn.samples import Samples, assemble, draw_points, generator
from jnbf.learn.training import SEGMENT, Training, advance
from jnbf.messages import advice, certified_message, describe_open, unsafe_message
from jnbf.result import OpenCondition, Result, Status
from jnbf.search.examiner import Examiner, Findings, TimeUp
from jnbf.search.fine_tuning import cutting_planes
from jnbf.search.plan import FEW, Failure, Plan
from jnbf.search.scheduler import Call, Steps
from jnbf.settings import Settings
from jnbf.verify.native import NativeVerifier, provable_share
from jnbf.verify.partial import undefined_part

_SURVEY_BOXES = 8192
_SCAN_WORK = 2e10
"""Multiply-adds in one call of `advance`. A call cannot be interrupted, so a long round takes several."""


class Run:
    """The state that one seed carries from round to round."""

    def __init__(self, examiner: Examiner, key: np.ndarray, learner: Learner | None, basis: Any) -> None:
        self.examiner, self.key, self.learner, self.basis = examiner, key, learner, basis
        self.problem, self.settings = examiner.problem, examiner.settings
        self.plan = Plan()
        self.trained: Barrier | None = None
        self.lessons: dict[str, np.ndarray] = {}
        """The counterexamples so far and their neighbours, the newest first."""
        self.best: Barrier | None = None
        self.best_merit = (False, -np.inf)
        self.unproved: OpenCondition | None = None
        self.exit_step: int | None = None
        self.visited = np.empty((0, self.problem.size))
        self.rounds_done = 0

    def steps(self) -> Steps[Result]:
        try:
            self._checkpoint()
            first = self.rounds_done + 1
            for number in range(first, self.settings.max_rounds + 1):
                self.examiner.begin_round(number)
                self.examiner.rng = generator(self.key, number)
                ending = self._falsify() if self._should_falsify(number - first) else None
                ending = ending or (self._undefined() if number == first else None)
                ending = ending or (yield from self._round())
                if ending is not None:
                    return ending
                self.rounds_done = number
                self._checkpoint()
            return self._give_up(f"No certificate was found in {self.settings.max_rounds} rounds.")
        except TimeUp:
            return self._give_up(f"No certificate was found in {self.settings.timeout:g} s.")

    def _should_falsify(self, rounds: int) -> bool:
        """Before the first round, and then between rounds at gaps that grow."""
        return self.settings.falsify and (rounds & (rounds - 1) == 0 or rounds % 8 == 0)

    def _falsify(self) -> Result | None:
        self.examiner.enter("falsify")
        found = falsify(self.problem, new_key(self.examiner.rng))
        exits = [step for step in (self.exit_step, found.exit_step) if step is not None]
        self.exit_step, self.visited = min(exits, default=None), found.visited
        if found.trajectory is None:
            return None
        result = self._result("unsafe", unsafe_message(self.problem, found.trajectory))
        return replace(result, trajectory=found.trajectory, rounds=self.rounds_done, open_condition=None)

    def _undefined(self) -> Result | None:
        """No barrier can be proved where the plant is undefined, so there is no point in training one."""
        verdict = undefined_part(
            self.problem.graph, self.examiner.needs["decrease"].region.box, self.examiner.deadline
        )
        if verdict is None:
            return None
        self.unproved = Proof({"decrease": verdict}).open_condition(self.problem.size)
        return self._give_up("The plant must be defined on the whole workspace.")

    def _round(self) -> Steps[Result | None]:
        examiner = self.examiner
        examiner.enter("train")
        samples = self._samples()
        settings = self.plan.settings(self.settings, float(samples.pace))
        examiner.proof_effort = self.plan.proof_effort(settings)
        self.trained = yield from self._train(self._starting_point(settings), samples, settings)
        if self.best is None:
            self.best = self.trained.finalized()
            self._checkpoint()
        history = [(yield from examiner.examine(self.trained))]
        first = history[0]
        is_near = first.violated_share <= FEW
        try:
            if settings.fine_tune and first.counterexamples and (is_near or not settings.adapt):
                self._keep_best(first)
                yield from cutting_planes(examiner, history, self.learner)
        finally:
            self._keep_best(max(history, key=lambda findings: findings.merit()))
        last = history[-1]
        if last.proof.complete:
            self.best, self.unproved = last.barrier, None
            self.exit_step = self.exit_step if settings.falsify else first_exit(self.problem)
            verifier = examiner.verifier or NativeVerifier()
            return self._result("certified", certified_message(self.problem, verifier, self.exit_step))
        self._learn_from(history)
        failure: Failure = "few" if is_near else "many"
        if any(findings.proof.verdicts for findings in history):
            failure = "stalled" if last.stalled else "hidden"
        self.plan = self.plan.after(failure, settings)
        return None

    def _samples(self) -> Samples:
        examiner, settings = self.examiner, self.settings
        rng = examiner.rng if settings.resample else generator(self.key)
        drawn = draw_points(examiner.needs, rng, settings)
        examiner.points = {
            name: np.concatenate([drawn[name], self.lessons.get(name, drawn[name][:0])]) for name in drawn
        }
        extra = dict(self.lessons)
        if settings.adapt:
            # B is at most 0 along every trajectory, which the decrease condition teaches only step by step.
            extra["initial"] = np.concatenate([self.visited, extra.get("initial", self.visited[:0])])
        samples = assemble(self.problem, examiner.needs, drawn, extra, examiner.rng, settings.samples)
        return samples._replace(
            lingers=samples.lingers & settings.adapt, attacked=np.bool_(self.plan.attacks)
        )

    def _starting_point(self, settings: Settings) -> Barrier:
        fresh = jax.device_get(init_barrier(self.problem, self.examiner.rng, settings, basis=self.basis))
        old = self.trained
        if (
            old is None
            or _shapes(old) != _shapes(fresh)
            or not all(np.isfinite(a).all() for a in jax.tree.leaves(old))
        ):
            return fresh
        if self.plan.goes_on:
            return old
        mixed = jax.device_get(shrink_and_perturb(old, self.examiner.rng, settings.shrink, settings.perturb))
        return replace(mixed, comparison=fresh.comparison) if settings.adapt else mixed

    def _train(self, barrier: Barrier, samples: Samples, settings: Settings) -> Steps[Barrier]:
        work = 20 * settings.batch_size * sum(leaf.size for leaf in jax.tree.leaves(barrier))
        # The scan's length follows the given steps, so that a longer round compiles nothing.
        calls = int(np.ceil(self.settings.steps * work / _SCAN_WORK))
        length = -(-self.settings.steps // calls)
        training = Training.start(
            barrier, samples, settings, length if length < SEGMENT else -(-length // SEGMENT) * SEGMENT
        )
        while training.moments.count < settings.steps:
            prepare = partial(self.examiner.prepare, barrier) if self.best is None else None
            training = yield Call(advance, (training,), patient=True, meanwhile=prepare)
            if self.best is None and time.monotonic() >= self.examiner.deadline:
                self.best = training.barrier.finalized()
            self.examiner.enter("train", loss=float(training.loss))
        if settings.mining:
            # The samples now hold the peaks that training found, which are the best places to attack from.
            points = np.hstack([training.samples.decrease[:, 0], training.samples.disturbances])
            self.examiner.points = {
                **self.examiner.points,
                "decrease": points[np.isfinite(points).all(axis=1)],
            }
        return training.barrier

    def _learn_from(self, history: list[Findings]) -> None:
        """Add the round's counterexamples to the samples, and the places where a proof stalled."""
        if self.settings.mining:
            barrier, points = history[0].barrier, self.examiner.points["decrease"]
            order = np.argsort(-self.examiner.residuals(barrier.graph(), barrier, "decrease", points))
            self._remember("decrease", points[order[: self.settings.samples // 16]])
        for findings in reversed(history):
            for name, points in {**findings.proof.points("unknown"), **findings.counterexamples}.items():
                points = points[self.examiner.needs[name].region.contains(points)][
                    : self.settings.samples // 16
                ]
                if len(points):
                    self._remember(name, np.concatenate([points, self.examiner.near(name, points)]))

    def _remember(self, name: str, points: np.ndarray) -> None:
        known = self.lessons.get(name, points[:0])
        self.lessons[name] = np.concatenate([points, known])[: self.settings.samples // 4]

    def _keep_best(self, findings: Findings) -> None:
        if findings.merit() > self.best_merit and not findings.proof.complete:
            self.best, self.best_merit = findings.barrier, findings.merit()
            self.unproved = findings.open_condition(self.problem.size)
            self._checkpoint()

    def _give_up(self, cause: str) -> Result:
        unproved = self.unproved
        if unproved is not None and self.best is not None and not unproved.proved_share:
            # The attack refuted the candidate before any proof, so a short one measures how near it came.
            conditions = {each.name: each for each in barrier_conditions(self.problem, self.best)}
            share = provable_share(conditions[unproved.condition], _SURVEY_BOXES, time.monotonic() + 1)
            self.unproved = replace(unproved, proved_share=share)
        result = self.unknown(cause)
        return replace(result, message=f"{result.message} {advice(unproved)}")

    def unknown(self, cause: str) -> Result:
        """The best candidate so far, with what is open."""
        where = "" if self.unproved is None else f" {describe_open(self.problem, self.unproved)}"
        return self._result("unknown", cause + where)

    def _result(self, status: Status, message: str) -> Result:
        examiner = self.examiner
        return Result(
            status,
            message,
            self.problem,
            self.best,
            open_condition=self.unproved,
            exit_step=self.exit_step,
            seed=int.from_bytes(self.key.astype(">u4").tobytes()),
            rounds=examiner.round,
            fine_tuning_steps=examiner.queries,
            settings=self.settings,
            verifier=name_of(examiner.verifier or NativeVerifier()),
            seconds=examiner.watch.totals(),
        )

    def _checkpoint(self) -> None:
        examiner = self.examiner
        if examiner.on_event is None:
            return
        state = {
            "counts": np.array([self.rounds_done, examiner.queries, *self.plan]),
            "merit": np.array(self.best_merit, np.float64),
            **{f"lessons_{name}": points for name, points in self.lessons.items()},
            **{f"trained_{i}": np.asarray(leaf) for i, leaf in enumerate(jax.tree.leaves(self.trained))},
        }
        examiner.on_event(
            Checkpoint(examiner.run, self.unknown("The run was stopped before it ended."), state)
        )

    def restore(self, checkpoint: Checkpoint) -> None:
        """Go on from a checkpoint. Nothing in it is trusted: it only says where the search starts."""
        state: Mapping[str, np.ndarray] = checkpoint.state
        self.rounds_done, self.examiner.queries, *plan = state["counts"].tolist()
        self.plan, self.examiner.round = Plan(*plan), self.rounds_done
        self.best, self.unproved = checkpoint.result.barrier, checkpoint.result.open_condition
        self.best_merit = (bool(state["merit"][0]), float(state["merit"][1]))
        self.examiner.watch.seconds.update(
            {k: v for k, v in checkpoint.result.seconds.items() if k != "total"}
        )
        self.lessons = {
            name: state[f"lessons_{name}"] for name in self.examiner.needs if f"lessons_{name}" in state
        }
        fresh = init_barrier(
            self.problem, self.examiner.rng, self.plan.settings(self.settings), basis=self.basis
        )
        leaves = [state[f"trained_{i}"] for i in range(sum(name.startswith("trained_") for name in state))]
        if _shapes(leaves) == _shapes(fresh):
            self.trained = jax.tree.unflatten(jax.tree.structure(fresh), leaves)


def _shapes(tree: Any) -> list[tuple[int, ...]]:
    return [np.shape(leaf) for leaf in jax.tree.leaves(tree)]

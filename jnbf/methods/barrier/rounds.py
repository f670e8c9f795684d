"""Algorithm 2 for one seed: train, attack, verify, fine-tune, augment the samples, restart."""

import time
from collections.abc import Generator, Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from jnbf.certificates.barrier.barrier import Barrier
from jnbf.certificates.barrier.checking import Proof, certified, name_of
from jnbf.certificates.barrier.conditions import barrier_conditions
from jnbf.certificates.barrier.messages import advice, describe_open
from jnbf.certificates.barrier.sampled_loop import NoEnclosure
from jnbf.events import Checkpoint
from jnbf.methods.barrier.examiner import Examiner, Findings
from jnbf.methods.barrier.fine_tuning import repair
from jnbf.methods.barrier.plan import FEW, Attempt, Failure, Order, Plan
from jnbf.methods.barrier.scope import Scope, ScopeChooser
from jnbf.methods.barrier.trainer import Trainer
from jnbf.methods.protocol import Context, Pause, SearchSteps
from jnbf.result import Finding, OpenCondition
from jnbf.scheduler import Call
from jnbf.sets import Box, generator
from jnbf.verify.native import UNDEFINED, NativeVerifier, provable_share
from jnbf.verify.partial import prove_defined

_SURVEY_BOXES, _DEFINEDNESS_BOXES = 8192, 200_000
_NO_SCORE = (False, -np.inf)
_MANY_STATES = 5
"""From here on, one step on the whole workspace seldom serves a loop that settles."""
_MOST_OBSTACLES = 6
"""Scopes in a row on which no proof is possible, after which the search ends."""


class BarrierSearch:
    """The state that one seed carries from round to round. Making one computes nothing."""

    def __init__(self, context: Context) -> None:
        self.context, self.problem, self.settings = context, context.problem, context.settings
        self.scopes, self.plan = ScopeChooser(self.problem, self.settings, context.deadline), Plan()
        self.trainer: Trainer | None = None
        self.saved: dict[str, np.ndarray] = {}
        """A checkpoint's part for the trainer, until there is one."""
        self.best: Barrier | None = None
        self.best_score = _NO_SCORE
        self.unproved: OpenCondition | None = None
        self.suspects: np.ndarray | None = None
        self.round = self.rounds_done = self.queries = 0

    def steps(self) -> SearchSteps:
        first = self.rounds_done + 1
        for number in range(first, self.settings.max_rounds + 1):
            # Before the first round, and then between rounds at gaps that grow.
            done = number - first
            yield self._pause(falsify=done & (done - 1) == 0 or done % 8 == 0, ends_turn=done > 0)
            self.context.check_time()
            self.round = number
            if (self.trainer is None or not self.plan.warm_starts) and (obstacle := self._begin_attempt()):
                return self._give_up(obstacle)
            if (proved := (yield from self._round())) is not None:
                finding = certified(proved, self.context.verifier or NativeVerifier())
                return finding._replace(details={**self._counts(), **finding.details})
            self.rounds_done = number
        yield self._pause(ends_turn=False)
        return self._give_up(f"No certificate was found in {self.settings.max_rounds} rounds.")

    def _pause(self, falsify: bool = False, ends_turn: bool = True) -> Pause:
        suspects, self.suspects = self.suspects, None
        return Pause(self.plan.priority, suspects, falsify, ends_turn)

    @cached_property
    def _order(self) -> Order:
        problem, settings = self.problem, self.settings
        if not settings.adapt or (settings.lookahead == 1 and settings.domain == "workspace"):
            return "never"
        is_hard = problem.size >= _MANY_STATES or not problem.has_workspace
        is_asked = (settings.lookahead or 1) > 1 or settings.domain not in (None, "workspace")
        return "first" if is_asked or (is_hard and self.scopes.survey.rest is not None) else "later"

    @property
    def _attempt(self) -> Attempt:
        return self.plan.attempt(self._order)

    def _begin_attempt(self) -> str:
        """Move to the plan's next scope that could be proved. If there seems to be none, say why."""
        obstacles = []
        for _ in range(1 if self._order == "never" else _MOST_OBSTACLES):
            try:
                if not (obstacle := self._enter_scope()):
                    return ""
            except NoEnclosure as error:
                self.context.check_time()
                obstacle = str(error)
            obstacles.append(obstacle)
            if self.trainer is None and self.unproved is not None and self._attempt.narrowing is None:
                break  # A pole in the workspace is more often a slip than a place to avoid.
            self.plan = self.plan.restarted()
        return obstacles[0]

    def _enter_scope(self) -> str:
        saved, self.saved = self.saved, {}
        saved_scope = Scope.from_array(saved["scope"]) if "scope" in saved else Scope()
        scope = saved_scope if "scope" in saved and self.plan.warm_starts else self._next_scope()
        if self.trainer is not None and scope.matches(self.trainer.examiner.scope):
            return ""
        examiner = Examiner(self.context, generator(self.context.key), scope)
        if obstacle := self._undefined(examiner):
            return obstacle
        self.trainer = Trainer(examiner, self.context.key, self.context.basis)
        if saved and scope.matches(saved_scope):
            self.trainer.restore(saved, self.plan.settings(self.settings, self._attempt, self.problem.size))
        return ""

    def _next_scope(self) -> Scope:
        visited, envelope = self.context.visited, self.context.envelope
        hints = [] if envelope is None else [envelope]
        hints += (
            [] if visited is None or not len(visited) else [Box(visited.min(axis=0), visited.max(axis=0))]
        )
        return self.scopes.choose(self._attempt.narrowing, tuple(hints))

    def _undefined(self, examiner: Examiner) -> str:
        """No barrier can be proved where the plant is undefined, so there is no point in training one."""
        problem, scope = self.problem, examiner.scope
        if problem.is_flow:
            return ""
        points = scope.box(problem).times(problem.uncertainty)
        verdict = prove_defined(problem.graph, points, self.context.deadline, _DEFINEDNESS_BOXES)
        if verdict.reason != UNDEFINED:
            return ""
        if self.best_score == _NO_SCORE:
            self.unproved = Proof({"decrease": verdict}).open_condition(problem.size)
        return f"The plant must be defined on the whole {'workspace' if scope.domain is None else 'domain'}."

    def _round(self) -> Generator[Call | Pause, Any, Barrier | None]:
        assert self.trainer is not None
        trainer, examiner, settings = self.trainer, self.trainer.examiner, self.settings
        examiner.round, examiner.rng = self.round, generator(self.context.key, self.round)
        examiner.proof_effort = self.plan.proof_effort(settings, self._attempt)
        trained = yield from trainer.train(self.plan, self._attempt, self._after_scan)
        history = [(yield from examiner.examine(trained))]
        first = history[0]
        if first.proof.complete:
            return first.barrier
        # As in Algorithm 2, the next round learns from the trained barrier alone. The counterexamples to
        # discarded last layers would crowd its own out of the pool.
        trainer.learn_from(first)
        self._keep_best(first)
        self.suspects = examiner.suspects(first)
        is_near = first.violated_share <= FEW
        if settings.fine_tune and first.counterexamples and (is_near or not settings.adapt):
            yield self._pause()
            try:
                yield from repair(examiner, history, self.context.learner)
            finally:
                self.queries, examiner.queries = self.queries + examiner.queries, 0
                self._keep_best(max(history, key=Findings.score))
            if history[-1].proof.complete:
                return history[-1].barrier
            self.suspects = examiner.suspects(max(history, key=lambda each: bool(each.proof.verdicts)))
        failure: Failure = "few" if is_near else "many"
        if first.proof.verdicts:
            failure = "stalled" if first.stalled else "hidden"
        self.plan = self.plan.after(failure, settings, self._attempt)
        return None

    def _after_scan(self, barrier: Barrier) -> Iterator[Pause]:
        """Until a candidate has been examined, the best one is the latest."""
        if self.best_score == _NO_SCORE:
            self.best, self.unproved = barrier.finalized(), None
        yield self._pause()

    def _keep_best(self, findings: Findings) -> None:
        if findings.score() > self.best_score and not findings.proof.complete:
            self.best, self.best_score = findings.barrier, findings.score()
            self.unproved = findings.open_condition(self.problem.size)

    def _give_up(self, cause: str) -> Finding:
        finding = self.standing(final=True)
        return finding._replace(message=f"{cause} {finding.message}".strip())

    def standing(self, final: bool) -> Finding:
        """The best candidate so far, with what is open."""
        unproved = self.unproved
        if final and unproved is not None and self.best is not None and not unproved.proved_share:
            unproved = replace(unproved, proved_share=self._provable_share(self.best, unproved.condition))
        message = "" if unproved is None else describe_open(self.problem, self.best, unproved)
        verifier = name_of(self.context.verifier or NativeVerifier())
        details: dict[str, Any] = {"verifier": verifier, **self._counts()}
        if self.best is not None or unproved is not None:
            details |= {"barrier": self.best, "open_condition": unproved}
        return Finding("unknown", message, details, advice(unproved))

    def _provable_share(self, barrier: Barrier, name: str) -> float:
        """The attack refuted the candidate before any proof, so a short one measures how near it came."""
        deadline = time.monotonic() + 1
        try:
            conditions = barrier_conditions(self.problem, barrier, deadline)
        except NoEnclosure:
            return 0.0
        return sum(provable_share(each, _SURVEY_BOXES, deadline) for each in conditions if each.name == name)

    def _counts(self) -> dict[str, int]:
        return {"rounds": self.round, "fine_tuning_steps": self.queries}

    def state(self) -> dict[str, np.ndarray]:
        # Saved checkpoints fix the keys.
        return {
            **(self.saved if self.trainer is None else self.trainer.state()),
            "counts": np.array([self.rounds_done, self.queries, *self.plan]),
            "merit": np.array(self.best_score, np.float64),
        }

    def restore(self, checkpoint: Checkpoint) -> None:
        state = self.saved = dict(checkpoint.state)
        self.rounds_done, self.queries, *plan = state["counts"].tolist()
        self.plan, self.round = Plan(*plan), self.rounds_done
        self.best = checkpoint.result.barrier
        self.unproved = None if self.best is None else checkpoint.result.open_condition
        self.best_score = (bool(state["merit"][0]), float(state["merit"][1]))

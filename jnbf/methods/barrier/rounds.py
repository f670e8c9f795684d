"""What goes round Algorithm 2 in a run: the choice of each round's settings, pauses and checkpoints."""

import time
from collections.abc import Generator, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import jax
import numpy as np

from jnbf.certificates.barrier.barrier import Barrier
from jnbf.certificates.barrier.checking import Proof, name_of
from jnbf.certificates.barrier.conditions import barrier_conditions
from jnbf.certificates.barrier.messages import advice, describe_open
from jnbf.certificates.barrier.sampled_loop import NoEnclosure
from jnbf.certificates.findings import Finding, OpenCondition
from jnbf.events import Checkpoint
from jnbf.methods.barrier.algorithm import LearningState, Round, fresh, learn, sampled
from jnbf.methods.barrier.fine_tuning import NEAR_MISS
from jnbf.methods.barrier.learn.fences import with_fences
from jnbf.methods.barrier.oracle import Candidate, Oracle, open_condition, score
from jnbf.methods.barrier.plan import Attempt, Failure, Order, Plan, for_fences
from jnbf.methods.barrier.scope import Scope, ScopeChooser
from jnbf.methods.protocol import Context, Pause, SearchSteps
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
_MOST_SUSPECTS = 256
_COMPILING_SECONDS = 3.0
"""The work charged for compiling the training and the attack of a new network."""
_POOL, _WEIGHTS = "lessons_", "trained_"
"""How the counterexamples and the weights are named in a checkpoint. Saved ones fix all its names."""


class BarrierSearch:
    """One seed's rounds. Making one computes nothing."""

    def __init__(self, context: Context) -> None:
        self.context, self.problem, self.settings = context, context.problem, context.settings
        self.scopes, self.plan = ScopeChooser(self.problem, self.settings, context.deadline), Plan()
        self.oracle: Oracle | None = None
        self.learning: LearningState | None = None
        self.saved: Mapping[str, np.ndarray] = {}
        """A checkpoint's state, until the first round has taken it up."""
        self.best: Barrier | None = None
        self.best_score = _NO_SCORE
        self.unproved: OpenCondition | None = None
        self.is_fenced = False
        self.round = self.rounds_done = self.queries = 0

    def steps(self) -> SearchSteps:
        first = self.rounds_done + 1
        tuned: list[Candidate] = []
        for number in range(first, self.settings.max_rounds + 1):
            # The falsifier runs before the first round, and then at gaps that grow.
            done = number - first
            is_due = done & (done - 1) == 0 or done % 8 == 0
            yield Pause(self.plan.priority, self._suspects(tuned), falsify=is_due, ends_turn=done > 0)
            self.context.check_time()
            self.round = number
            if (self.oracle is None or not self.plan.warm_starts) and (obstacle := self._begin_attempt()):
                return self._give_up(obstacle)
            following, trained, (candidate, tuning) = yield from self._watched_round()
            assert candidate is not None
            tuned = [] if tuning is None else list(tuning.candidates)
            self.queries += 0 if tuning is None else tuning.steps
            if (finding := [candidate, *tuned][-1].proof.finding) is not None:
                return finding._replace(details={**self._counts(), **finding.details})
            for each in tuned:
                self._keep_best(each)
            self.plan = self.plan.after(_failure(candidate), self.settings, self._attempt)
            self.learning = following._replace(barrier=trained) if self.plan.warm_starts else following
            self.rounds_done = number
        yield Pause(self.plan.priority, self._suspects(tuned), ends_turn=False)
        return self._give_up(f"No certificate was found in {self.settings.max_rounds} rounds.")

    def _watched_round(self) -> Generator[Call | Pause, Any, tuple[LearningState, Barrier, Round]]:
        """`learn`, with a pause at each thing that it shows. The barrier is the trained one."""
        steps, reply, trained = learn(*self._adapted()), None, None
        while True:
            try:
                shown, reply = steps.send(reply), None
            except StopIteration as stop:
                return stop.value[0], jax.device_get(trained), stop.value[1]
            if isinstance(shown, Call):
                reply = yield shown
            elif isinstance(shown, Candidate):
                self._keep_best(shown)
                yield Pause(self.plan.priority, self._suspects([shown]))
            else:
                trained = shown
                if self.best_score == _NO_SCORE:
                    self.best, self.unproved = jax.device_get(trained).finalized(), None
                yield Pause(self.plan.priority)

    def _adapted(self) -> tuple[Oracle, LearningState]:
        """The next round's settings and starting point, as the plan has them."""
        assert self.oracle is not None
        oracle, key, plan, attempt = self.oracle, self.context.key, self.plan, self._attempt
        state = self.learning or self._first_state(oracle)
        settings = plan.settings(
            self.settings, attempt, self.problem.size, float(state.samples.relative_step)
        )
        barrier, new = state.barrier, fresh(oracle, key, state.rounds, settings)
        is_resized = _shapes(barrier) != _shapes(new)
        self.context.work += _COMPILING_SECONDS * (is_resized or self.learning is None)
        if is_resized or not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(barrier)):
            barrier = new
        if not plan.warm_starts:
            fenced, reachable = None, state.samples.initial[:, 0]
            if attempt.is_long:
                fenced = with_fences(new, oracle.requirements, state.points, reachable, generator(key))
            barrier = fenced or (replace(barrier, comparison=new.comparison) if settings.adapt else barrier)
            self.is_fenced = fenced is not None
        settings = for_fences(settings) if self.is_fenced else settings
        samples = state.samples._replace(attacked=np.bool_(plan.attacks(attempt)))
        oracle = replace(oracle, settings=settings, proof_effort=plan.proof_effort(self.settings, attempt))
        return oracle, state._replace(barrier=barrier, samples=samples)

    def _first_state(self, oracle: Oracle) -> LearningState:
        """In a new scope: from the checkpoint, as far as that fits the scope and the settings."""
        saved, key = self.saved, self.context.key
        settings = self.plan.settings(self.settings, self._attempt, self.problem.size)
        barrier = fresh(oracle, key, self.rounds_done, settings)
        leaves = [saved[f"{_WEIGHTS}{i}"] for i in range(sum(name.startswith(_WEIGHTS) for name in saved))]
        if _shapes(leaves) == _shapes(barrier):
            barrier = jax.tree.unflatten(jax.tree.structure(barrier), leaves)
        pool = {name: saved[_POOL + name] for name in oracle.requirements if _POOL + name in saved}
        return sampled(oracle, key, self.rounds_done, barrier, pool)

    @cached_property
    def _order(self) -> Order:
        problem, settings = self.problem, self.settings
        if not settings.adapt or (settings.lookahead == 1 and settings.domain == "workspace"):
            return "never"
        is_hard = problem.size >= _MANY_STATES or not problem.has_workspace
        is_asked = (settings.lookahead or 1) > 1 or settings.domain not in (None, "workspace")
        if not is_asked and not (is_hard and self.scopes.survey.rest is not None):
            return "later"
        return "short" if problem.disturbances.size and self.scopes.survey.keeps_moving else "first"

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
            if self.oracle is None and self.unproved is not None and self._attempt.narrowing is None:
                break  # A pole in the workspace is more often a slip than a place to avoid.
            self.plan = self.plan.restarted()
        return obstacles[0]

    def _enter_scope(self) -> str:
        saved = Scope.from_array(self.saved["scope"]) if "scope" in self.saved else None
        scope = saved if saved is not None and self.plan.warm_starts else self._next_scope()
        if self.oracle is not None and scope.matches(self.oracle.scope):
            return ""
        oracle = Oracle.of(self.context, scope)
        if obstacle := self._undefined(scope):
            return obstacle
        if self.oracle is not None or not scope.matches(saved or Scope()):
            self.saved = {}
        self.oracle, self.learning = oracle, None
        return ""

    def _next_scope(self) -> Scope:
        visited, envelope = self.context.visited, self.context.envelope
        hull = None if visited is None or not len(visited) else Box(visited.min(axis=0), visited.max(axis=0))
        return self.scopes.choose(self._attempt.narrowing, tuple(filter(None, (envelope, hull))))

    def _undefined(self, scope: Scope) -> str:
        """No barrier can be proved where the plant is undefined, so there is no point in training one."""
        problem = self.problem
        if problem.is_flow:
            return ""
        points = scope.box(problem).times(problem.uncertainty)
        verdict = prove_defined(problem.graph, points, self.context.deadline, _DEFINEDNESS_BOXES)
        if verdict.reason != UNDEFINED:
            return ""
        if self.best_score == _NO_SCORE:
            self.unproved = Proof({"decrease": verdict}).open_condition(problem.size)
        return f"The plant must be defined on the whole {'workspace' if scope.domain is None else 'domain'}."

    def _suspects(self, candidates: list[Candidate]) -> np.ndarray | None:
        """The counterexamples that only the verifier found, each as a state, parameters and a disturbance."""
        default, rows = np.append(np.zeros(self.problem.size), self.problem.uncertainty.center), []
        for points in (
            points for each in candidates[-1:] for points in each.proof.points("violated").values()
        ):
            chosen, given = points[:: -(-len(points) // _MOST_SUSPECTS)], min(points.shape[1], len(default))
            rows.append(np.hstack([chosen[:, :given], np.tile(default[given:], (len(chosen), 1))]))
        return np.concatenate(rows[::-1]) if rows else None

    def _keep_best(self, candidate: Candidate) -> None:
        if score(candidate) > self.best_score:
            self.best, self.best_score = candidate.barrier, score(candidate)
            self.unproved = open_condition(candidate, self.problem.size)

    def _give_up(self, cause: str) -> Finding:
        finding = self.standing(final=True)
        return finding._replace(message=f"{cause} {finding.message}".strip(), time_may_help=False)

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
        return Finding(
            "unknown",
            message,
            details,
            advice(unproved),
            time_may_help=unproved is None or unproved.reason != UNDEFINED,
        )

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
        state = dict(self.saved)
        if self.learning is not None and self.oracle is not None:
            state = {_POOL + name: points for name, points in self.learning.counterexamples.items()}
            state |= {f"{_WEIGHTS}{i}": leaf for i, leaf in enumerate(jax.tree.leaves(self.learning.barrier))}
            state |= {"is_fenced": np.array(self.is_fenced), "scope": self.oracle.scope.to_array()}
        counts = np.array([self.rounds_done, self.queries, *self.plan])
        return state | {"counts": counts, "merit": np.array(self.best_score, np.float64)}

    def restore(self, checkpoint: Checkpoint) -> None:
        state = self.saved = checkpoint.state
        self.rounds_done, self.queries, *plan = state["counts"].tolist()
        self.plan, self.round, self.is_fenced = (
            Plan(*plan),
            self.rounds_done,
            bool(state.get("is_fenced", False)),
        )
        self.best = checkpoint.result.barrier
        self.unproved = None if self.best is None else checkpoint.result.open_condition
        self.best_score = (bool(state["merit"][0]), float(state["merit"][1]))


def _failure(trained: Candidate) -> Failure:
    if trained.proof.verdicts:
        return "hidden" if trained.counterexamples else "stalled"
    return "few" if trained.violated_share <= NEAR_MISS else "many"


def _shapes(tree: Any) -> list[tuple[int, ...]]:
    return [np.shape(leaf) for leaf in jax.tree.leaves(tree)]

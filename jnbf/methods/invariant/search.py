"""Fit a network, attack it, fit again, and hand it to the kernel once the attack finds nothing."""

import time
from collections.abc import Generator, Mapping
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from jnbf.certificates.barrier.barrier import Barrier
from jnbf.certificates.barrier.checking import Proof, prove
from jnbf.certificates.barrier.conditions import exit_requirements, requirements_of, with_rest
from jnbf.certificates.barrier.messages import describe_open
from jnbf.certificates.barrier.sampled_loop import NoEnclosure, sampled_loop
from jnbf.certificates.findings import Finding, OpenCondition
from jnbf.events import Checkpoint
from jnbf.methods.invariant.fitting import INSIDE, OUTSIDE, Network
from jnbf.methods.invariant.rest import find_rest
from jnbf.methods.invariant.survey import SIMULATED_STEPS, Survey, doomed_states
from jnbf.methods.invariant.training import Training, pace_of
from jnbf.methods.protocol import EXPECTS_TO_FINISH, Context, Pause, SearchSteps
from jnbf.problem import Problem
from jnbf.scheduler import Call
from jnbf.sets import generator
from jnbf.verify.native import NativeVerifier

T = TypeVar("T")
Working = Generator[Call | Pause, Any, T]


class _Attempt(NamedTuple):
    width: int
    """Of each of the two hidden layers. A narrow network is several times cheaper to prove."""
    margin: float
    """What the domain adds to each side of the simulated states' hull, in half-widths of the hull."""
    rest_share: float
    """As for `find_rest`."""


_ATTEMPTS = [
    _Attempt(12, 1.0, 0.33),
    _Attempt(12, 2.0, 0.25),
    _Attempt(16, 0.5, 0.5),
    _Attempt(24, 1.0, 0.15),
]
_MOST_STATES = 6
_FIRST_PROOF_EFFORT = 10.0
"""In nominal seconds. Past this another network is likely to be quicker. It doubles at each stall."""
_COMPILING_WORK, _STEP_WORK = 1.5, 2e-6
"""In nominal seconds: compiling a fit, and one simulated step."""
_STREAM = 2**30


def suits(problem: Problem) -> bool:
    """Whether `prove` tries it unasked. Without disturbances a tube does better, and so with many states."""
    return bool(problem.disturbances.radius.any()) and problem.size <= _MOST_STATES


class InvariantSearch:
    """One seed's attempts, each with a new network on a new domain. Making one computes nothing."""

    def __init__(self, context: Context) -> None:
        self._context, self._problem = context, context.problem
        self._attempts = self._stalls = 0
        self._candidate: Barrier | None = None
        self._unproved: OpenCondition | None = None

    def steps(self) -> SearchSteps:
        context, problem = self._context, self._problem
        yield Pause(falsify=True, ends_turn=False)
        context.enter("train", self._attempts + 1)
        survey = Survey.of(problem, generator(context.key, _STREAM))
        if len(survey.failing):
            yield Pause(suspects=survey.failing, ends_turn=False)
            return Finding("unknown", "No invariant set was sought, as a simulation breaks a requirement.")
        if not len(survey.reached):
            return Finding("unknown", "No invariant set was sought, as no initial state was found.")
        obstacles = 0
        while self._attempts < context.settings.max_rounds:
            try:
                if finding := (yield from self._attempt(survey)):
                    return finding._replace(details={"rounds": self._attempts + 1, **finding.details})
            except NoEnclosure as obstacle:
                context.check_time()
                if (obstacles := obstacles + 1) >= len(_ATTEMPTS):
                    return Finding("unknown", str(obstacle))
            self._attempts += 1
            yield Pause(self._priority, falsify=True)
        finding = self.standing(final=True)
        message = f"No invariant set was found in {self._attempts} rounds. {finding.message}"
        return finding._replace(message=message.strip(), time_may_help=False)

    @property
    def _priority(self) -> float:
        """Most certificates come from the first attempts."""
        return EXPECTS_TO_FINISH / (1 + self._attempts) ** 2

    def _attempt(self, survey: Survey) -> Working[Finding | None]:
        context, problem = self._context, self._problem
        rng = generator(context.key, _STREAM, self._attempts + 1)
        plan = _ATTEMPTS[self._attempts % len(_ATTEMPTS)]
        context.enter("train", self._attempts + 1)
        domain = survey.domain(problem, plan.margin, rng)
        rest, left_out = find_rest(problem, domain, survey.hull, plan.rest_share, rng) or (None, np.zeros(0))
        loop = sampled_loop(problem, domain, context.deadline)
        named = requirements_of(problem, loop, 1, domain) | exit_requirements(problem, loop, domain)
        reached = survey.reached if rest is None else survey.reached[~rest.contains(survey.reached)]
        labels = [(reached, INSIDE), (doomed_states(problem, domain, rng), OUTSIDE), (left_out, OUTSIDE)]
        # An outside verifier may take nothing but the activation that it was chosen for.
        activation = "tanh" if self._is_native else context.settings.activation
        network = Network.drawn((problem.size, plan.width, plan.width, 1), activation, rng)
        pace = pace_of(named["decrease"], domain, rng)
        training = Training(network, with_rest(problem, named, domain, rest), domain, pace, labels, rng)
        context.work += _COMPILING_WORK + _STEP_WORK * SIMULATED_STEPS
        while not training.is_spent:
            fitted = jax.device_get((yield training.next_fit()))
            context.enter("attack", self._attempts + 1)
            context.work += training.attack(fitted)
            if training.is_ready:
                barrier = Barrier.from_graph(training.network.graph(domain), [[0.0]])
                proof = self._prove(replace(barrier, domain=domain, guarded=True, rest=rest))
                self._stalls += not (counterexamples := proof.points("violated"))
                if not training.learn_from(counterexamples):
                    return proof.finding
            yield Pause(self._priority)
            context.enter("train", self._attempts + 1, loss=max(training.worst, 0.0))
        return None

    @property
    def _is_native(self) -> bool:
        return self._context.verifier is None or isinstance(self._context.verifier, NativeVerifier)

    def _prove(self, barrier: Barrier) -> Proof:
        context, start = self._context, time.monotonic()
        progress = context.enter("verify", self._attempts + 1)
        verifier, effort = context.verifier or NativeVerifier(), _FIRST_PROOF_EFFORT * 2.0**self._stalls
        deadline = context.deadline if self._is_native else min(context.deadline, start + 4 * effort)
        proof = prove(self._problem, barrier, verifier, deadline, progress, context.on_event, effort)
        context.work += proof.work or time.monotonic() - start
        self._candidate, self._unproved = barrier, proof.open_condition(self._problem.size)
        return proof

    def standing(self, final: bool) -> Finding:
        """The last candidate that reached the verifier, with what is open."""
        if self._unproved is None:
            return Finding("unknown", "", time_may_help=True)
        message = describe_open(self._problem, self._candidate, self._unproved)
        details = {"barrier": self._candidate, "open_condition": self._unproved}
        return Finding("unknown", message, details, time_may_help=True)

    def state(self) -> Mapping[str, np.ndarray]:
        return {"counts": np.array([self._attempts, self._stalls])}

    def restore(self, checkpoint: Checkpoint) -> None:
        """An attempt is short, so the one that was under way starts again."""
        self._attempts, self._stalls = checkpoint.state["counts"].tolist()

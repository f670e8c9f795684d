"""The paper's Algorithm 2, as `init` and `step` on an immutable state.

`learn` is one round. It is a generator only so that a sweep can join the calls of its seeds: read
`yield from f(x)` as `f(x)`. It also yields each barrier and candidate as it goes, for whoever watches.
"""

import time
from collections.abc import Generator
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from jnbf.certificates.barrier.barrier import Barrier
from jnbf.methods.barrier.fine_tuning import FineTuning, repair
from jnbf.methods.barrier.learn.basis import as_basis
from jnbf.methods.barrier.learn.center import Learner
from jnbf.methods.barrier.learn.initialization import fresh_barrier, shrink_and_perturb
from jnbf.methods.barrier.learn.samples import Points, Samples, assemble, draw_points, joined
from jnbf.methods.barrier.learn.training import SEGMENT, Loss, Training, advance_quickly, check_tools
from jnbf.methods.barrier.oracle import Candidate, Oracle
from jnbf.methods.barrier.scope import given_scope
from jnbf.methods.protocol import Context, TimeUp
from jnbf.precision import as_float64, float64
from jnbf.problem import Problem
from jnbf.scheduler import Call, finish
from jnbf.sets import generator
from jnbf.settings import Settings
from jnbf.verify.protocol import Verifier

_SCAN_WORK = 2e10
"""Multiply-adds in one call of `advance`. A call cannot be interrupted, so a long round takes several."""
_SAMPLING, _AUGMENTING, _WEIGHTS = 1, 2, 3
"""Random streams of a round, apart from the oracle's: so a fine-tuning that fails changes no later round."""


class LearningState(NamedTuple):
    """What one round of `BarrierLearning` hands to the next. `_replace` changes a field."""

    key: np.ndarray
    """The bits of the random key. A round's randomness depends only on them and on its number."""
    rounds: int
    """How many rounds are done."""
    barrier: Barrier
    """Where the next round's training starts."""
    samples: Samples
    """What it trains on."""
    points: Points
    """The same samples by the name of their requirement, as starts for the attack."""
    counterexamples: Points
    """The counterexamples so far and their neighbours, the newest first."""


class Round(NamedTuple):
    """What happened in one round of `BarrierLearning`."""

    trained: Candidate | None
    """The barrier as training left it; None if time ran out first."""
    tuning: FineTuning | None = None
    """How fine-tuning ended; None if there was none."""

    @property
    def certificate(self) -> Barrier | None:
        """The barrier that was proved, if one was."""
        if self.tuning is not None and self.tuning.status == "certified":
            return self.tuning.barrier
        return self.trained.barrier if self.trained is not None and self.trained.certified else None


Watched = Generator[Call | Barrier | Candidate, Any, tuple[LearningState, Round]]


def learn(oracle: Oracle, state: LearningState) -> Watched:
    """The body of Algorithm 2's loop."""
    number, settings = state.rounds + 1, oracle.settings
    oracle = replace(oracle, round=number, rng=generator(state.key, number))

    barrier, points = yield from _train(oracle, state)
    trained = yield from oracle.examine(barrier, points)
    if trained.certified:
        return state._replace(rounds=number), Round(trained)
    yield trained

    tuning = (yield from repair(oracle, trained)) if settings.fine_tune else None
    if tuning is not None and tuning.status == "certified":
        return state._replace(rounds=number), Round(trained, tuning)

    counterexamples = _augmented(
        oracle, state.counterexamples, trained, generator(state.key, number, _AUGMENTING)
    )
    rng = generator(state.key, number, _WEIGHTS)
    barrier = shrink_and_perturb(jax.device_get(barrier), rng, settings.shrink, settings.perturb)
    return sampled(oracle, state.key, number, barrier, counterexamples), Round(trained, tuning)


def fresh(oracle: Oracle, key: np.ndarray, rounds: int, settings: Settings) -> Barrier:
    """Random weights to start from, after so many rounds."""
    context, rng = oracle.context, generator(key, rounds + 1, _WEIGHTS, 1)
    return jax.device_get(fresh_barrier(context.problem, oracle.scope, rng, settings, context.basis))


def sampled(oracle: Oracle, key: np.ndarray, rounds: int, barrier: Barrier, pool: Points) -> LearningState:
    """The state whose samples are a draw from every requirement's set, and the counterexamples in `pool`."""
    named, settings, rng = oracle.requirements, oracle.settings, generator(key, rounds + 1, _SAMPLING)
    drawn = draw_points(named, rng if settings.resample else generator(key), settings)
    # B is at most 0 along every trajectory, which the decrease condition teaches only step by step.
    visited = oracle.context.visited if settings.adapt else None
    samples = assemble(named, drawn, pool, rng, settings.samples, visited, settings.adapt)
    return LearningState(key, rounds, barrier, samples, joined(drawn, pool), pool)


def _train(oracle: Oracle, state: LearningState) -> Generator[Call | Barrier, Any, tuple[Barrier, Points]]:
    """The trained barrier, still on the device, and the points from which to attack it."""
    context, settings, barrier = oracle.context, oracle.settings, as_float64(state.barrier)
    context.enter("train", oracle.round)
    # A scan's length follows the run's `steps` and not this round's, so that a longer round compiles nothing.
    work, steps = (
        20 * settings.batch_size * sum(map(np.size, jax.tree.leaves(barrier))),
        context.settings.steps,
    )
    length = -(-steps // int(np.ceil(steps * work / _SCAN_WORK)))
    length = length if length < SEGMENT else -(-length // SEGMENT) * SEGMENT
    training = Training.start(barrier, state.samples, settings, length, None, context.loss, context.optimizer)
    for done in range(0, settings.steps, length):
        prepare = None if done or state.rounds else partial(oracle.compile_attack, barrier, state.points)
        training = yield Call(advance_quickly, (training,), awaits_others=True, meanwhile=prepare)
        context.work += length * (1e-4 + work / 3e10)
        yield training.barrier
        context.enter("train", oracle.round, loss=float(jax.device_get(training.loss)))
    if not settings.mining:
        return training.barrier, state.points
    # The samples now hold the peaks that training found, which are the best places to attack from.
    pairs, disturbances = jax.device_get((training.samples.decrease, training.samples.disturbances))
    peaks = np.hstack([pairs[:, 0], disturbances])
    return training.barrier, {**state.points, "decrease": peaks[np.isfinite(peaks).all(axis=1)]}


def _augmented(oracle: Oracle, pool: Points, trained: Candidate, rng: np.random.Generator) -> Points:
    """The pool with the hardest samples, the counterexamples, and the places where a proof stalled.

    Only those of the trained barrier count. Those of discarded last layers would crowd them out.
    """
    named, most = oracle.requirements, oracle.settings.samples // 16
    if oracle.settings.mining:
        points = trained.points["decrease"]
        order = np.argsort(-oracle.residuals(trained.barrier, "decrease", points))
        pool = joined({"decrease": points[order[:most]]}, pool)
    for name, found in {**trained.proof.points("unknown"), **trained.counterexamples}.items():
        if name in named and len(points := found[named[name].region.contains(found)][:most]):
            pool = joined({name: oracle.near(name, points, rng)}, pool)
    return {name: points[: 4 * most] for name, points in pool.items()}


class BarrierLearning:
    """The paper's Algorithm 2, for a loop of your own: train, verify, fine-tune, augment, shrink and perturb.

    Every round has the same settings. `certify` runs the same rounds, and changes the settings between them.

    Args:
        problem: The loop, and what is asked of it for all time.
        settings: The default is `Settings.for_problem(problem)`. `timeout` is for each call.
        optimizer: As for `certify`.
        loss: Likewise.
        basis: Likewise.
        verifier: Likewise.
        learner: Likewise.

    Raises:
        InputError: An argument is not valid, or no barrier can settle the problem.

    Examples:
        >>> import jnbf
        >>> sets = jnbf.Box([-4], [4]), jnbf.Box([0], [1]), jnbf.Box([3], [4])
        >>> problem = jnbf.Problem(lambda x: x / 2, *sets)
        >>> algorithm = BarrierLearning(problem, Settings(hidden=[8], steps=300, samples=512))
        >>> state = algorithm.init(jax.random.key(0))
        >>> for _ in range(10):
        ...     state, outcome = algorithm.step(state)
        ...     if outcome.certificate is not None:
        ...         break
        >>> jnbf.check(problem, outcome.certificate).status
        'certified'
    """

    def __init__(
        self,
        problem: Problem,
        settings: Settings | None = None,
        *,
        optimizer: Any = None,
        loss: Loss | None = None,
        basis: Any = None,
        verifier: Verifier | None = None,
        learner: Learner | None = None,
    ) -> None:
        check_tools(optimizer, loss)
        settings, unused = settings or Settings.for_problem(problem), np.zeros(2, np.uint32)
        context = Context(problem, settings, unused, np.inf, verifier, learner, as_basis(basis))
        with float64():
            self._oracle = Oracle.of(
                replace(context, optimizer=optimizer, loss=loss), given_scope(problem, settings)
            )

    @float64()
    def init(self, key: jax.Array) -> LearningState:
        """Draw a random barrier and its first samples.

        Args:
            key: A JAX random key.

        Returns:
            The state before the first round.
        """
        bits, oracle = jax.device_get(jax.random.key_data(key)), self._oracle
        return sampled(oracle, bits, 0, fresh(oracle, bits, 0, oracle.settings), {})

    @float64()
    def step(self, state: LearningState) -> tuple[LearningState, Round]:
        """Run one round. The same state gives the same round, unless the timeout cuts it short.

        Args:
            state: From `init` or `step`.

        Returns:
            The next state, and what happened.
        """
        try:
            return finish(learn(self._timed(), state))
        except TimeUp:
            return state, Round(None)

    @float64()
    def fine_tune(self, state: LearningState, trained: Candidate) -> FineTuning | None:
        """The fine-tuning that `step` leaves out if `fine_tune` is off, so that you can choose when.

        Args:
            state: The state that `step` returned.
            trained: That round's `trained`.

        Returns:
            How it ended; None if there is no counterexample to cut with, or with `adapt` too many.
        """
        oracle = replace(self._timed(), round=state.rounds, rng=generator(state.key, state.rounds))
        return finish(repair(oracle, trained))

    def _timed(self) -> Oracle:
        oracle = self._oracle
        return replace(
            oracle, context=replace(oracle.context, deadline=time.monotonic() + oracle.settings.timeout)
        )

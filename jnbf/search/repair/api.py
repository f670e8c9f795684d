"""`repair`: rounds of training, each followed by an attack and a proof."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from numbers import Integral
from typing import Any

import jax
import numpy as np

from jnbf.errors import InputError
from jnbf.events import OnEvent
from jnbf.methods.falsifier.scenarios import is_initial
from jnbf.precision import float64
from jnbf.problem import Problem
from jnbf.problem.weights import Weights
from jnbf.result import Repair, Result
from jnbf.search.repair.coordinates import Coordinates
from jnbf.search.repair.hopeless import unavoidable
from jnbf.search.repair.rollouts import TrainableLoop
from jnbf.search.repair.scenarios import MAY_LOSE, MOST_STEPS, Baseline, draw_starts, training_steps
from jnbf.search.repair.training import BOLD, GENTLE, Demands, TaskLoss, Trainer
from jnbf.search.trials import Trials
from jnbf.settings import Settings
from jnbf.simulation import substeps_for

Write = Callable[[Problem, Weights], Problem]

_FIRST_SHARE = 0.15
"""Of the timeout, the nominal seconds in which the loop may be proved as it stands."""
_FIRST_BUDGET, _GROWTH = 15.0, 2.0
"""The nominal seconds of a repaired loop's proof, and their growth each time that they run out."""
_CYCLE = (
    Demands(0.01, 0.003, True),
    Demands(0.02, 0.01, True),
    Demands(0.02, 0.03, True),
    Demands(0.03, 0.1, False),
)
"""Rounds go on from each other. After these, training starts again from the old weights."""
_POLISHING_ROUNDS, _SMALL_CHANGE, _GAIN = 4, 0.1, 0.95
"""A proved change above the second figure gets more rounds. One that shrinks by the third is proved too."""
_MOST_SUBSTEPS, _OPEN_STARTS = 16, 4


def repair(
    problem: Problem,
    key: jax.Array,
    settings: Settings | None = None,
    *,
    optimizer: Any = None,
    loss: TaskLoss | None = None,
    seeds: int = 1,
    attempts: int = 24,
    write: Write | None = None,
    on_event: OnEvent | None = None,
    resume: Result | None = None,
    **options: Any,
) -> Result:
    """Find new weights for the controller, whose actions are close to the old ones, and prove them.

    Args:
        problem: A loop with a controller of its own.
        key: A JAX random key.
        settings: The default is `Settings.for_problem(problem)`. Its timeout is for the whole search.
        optimizer: An Optax optimiser. The default is Adam, with clipped gradients.
        loss: Your own task: a JAX function `loss(states, actions)` of one run, `[steps + 1, n]` and
            `[steps, m]`. Its mean is added to the square of the relative change in the actions.
        seeds: How many are trained side by side in each round. The best goes on.
        attempts: The most rounds of training.
        write: Gives the problem to prove, from `problem` and new weights. The default is
            `jnbf_bridges.write_weights` for a problem from a file; otherwise float32 weights stay float32.
        on_event: Called with `Progress`, `Improved` and `Finished` values.
        resume: An earlier result, whose weights are tried first.
        **options: As for `prove`: the `method`, a verifier, and single settings such as `timeout=60`.

    Returns:
        A result whose `problem` is the repaired loop, with a `repair`. If it is `unknown`, those are the best
        weights, and they are not proved. It is `unsafe` only if no controller could help.

    Raises:
        InputError: An argument is not valid, or the controller has no weights.

    Examples:
        >>> import jax, jnbf
        >>> loop = jnbf.Map(lambda x, u: x + u, controller=lambda x: np.array([[-0.1]]) @ x)
        >>> problem = jnbf.Problem(loop, initial=jnbf.Box([1], [2]), goal=jnbf.Box([-1], [1]), horizon=5)
        >>> result = jnbf.repair(problem, jax.random.key(0))
        >>> result.status, result.repair.change < 0.5
        ('certified', True)
    """
    trials = Trials(problem, key, settings, on_event, options)
    for name, count in (("seeds", seeds), ("attempts", attempts)):
        if not isinstance(count, Integral) or count < 1:
            raise InputError(f"{name} must be a whole number, at least 1, not {count!r}.")
    if not (optimizer is None or (hasattr(optimizer, "init") and hasattr(optimizer, "update"))):
        raise InputError(f"optimizer must be an Optax optimiser, not {type(optimizer).__name__}.")
    if not (loss is None or callable(loss)):
        raise InputError(f"loss must be a function of a run's states and actions, not {type(loss).__name__}.")
    if not problem.weights:
        raise InputError("The controller has no dense layer or convolution, so it has no weights to repair.")
    with float64():
        write = write or getattr(problem.source, "write_weights", None)
        search = _Search(problem, trials, write or _in_own_precision)
        result = search.without_training(resume) or search.train(optimizer, loss, seeds, attempts)
    return trials.finish(result)


def _in_own_precision(problem: Problem, weights: Weights) -> Problem:
    def rounded(old: np.ndarray, new: np.ndarray) -> np.ndarray:
        return new.astype(np.float32) if np.array_equal(old, old.astype(np.float32)) else new

    is_same = jax.tree.all(jax.tree.map(np.array_equal, problem.weights, weights))
    return problem if is_same else problem.with_weights(jax.tree.map(rounded, problem.weights, weights))


class _Search:
    def __init__(self, problem: Problem, trials: Trials, write: Write) -> None:
        self._problem, self._trials, self._write, rng = problem, trials, write, trials.rng
        self._substeps = substeps_for(problem, draw_starts(problem, rng, 16), _MOST_SUBSTEPS, 1e-3)
        self._steps = training_steps(problem, rng, self._substeps)
        self._hard: list[tuple[np.ndarray, np.ndarray]] = []
        self._reference = self._baseline()
        """The runs on which every candidate is judged. Training never sees them."""
        self._budget, self._round, self._start = _FIRST_BUDGET, 0, problem.weights
        self._best: tuple[tuple[float, ...], Result] | None = None

    def without_training(self, resume: Result | None) -> Result | None:
        """The answer, if the loop is hopeless, or is proved with its own weights or with the saved ones."""
        problem = self._problem
        if (finding := unavoidable(problem, self._reference)) is not None:
            return _hopeless(Result("unsafe", finding.message, problem, **finding.details))
        if resume is not None and resume.repair is not None and resume.repair.change > 0:
            with suppress(InputError):  # Weights that do not fit are only not used.
                self._start = problem.with_weights(resume.problem.weights).weights
                return self._judge(self._start)
        unchanged = self._write(problem, problem.weights)
        result = self._trials.prove(unchanged, _FIRST_SHARE * self._trials.settings.timeout).result
        if result.status == "certified":
            message = f"The loop needs no repair, and its weights are unchanged. {result.message}"
            return replace(result, message=message, repair=Repair(0.0))
        if result.trajectory is not None and result.trajectory.time == 0:
            return _hopeless(result)
        self._learn_from(result)
        self._keep(unchanged, result.message, result.status == "unsafe")
        return None

    def train(self, optimizer: Any, loss: TaskLoss | None, seeds: int, attempts: int) -> Result:
        trials, weights = self._trials, self._start
        loop = TrainableLoop.of(self._problem, self._substeps, self._reference.visited)
        coordinates = Coordinates.of(loop, self._reference, trials.rng)
        tuning = GENTLE if self._reference.scenarios.was_safe.all() else BOLD
        trainer = Trainer(loop, coordinates, optimizer, loss, seeds, tuning)
        while self._round < attempts and trials.seconds_left > 0:
            demands = _CYCLE[place := self._round % len(_CYCLE)]
            start = weights if place or not self._round else self._problem.weights
            weights = self._trained(trainer, start, demands)
            if (result := self._judge(weights)) is not None:
                return self._polished(result, trainer, weights, demands)
        assert self._best is not None
        return replace(self._best[1], time_may_help=trials.seconds_left <= 0)

    def _trained(self, trainer: Trainer, weights: Weights, demands: Demands) -> Weights:
        trials, self._round = self._trials, self._round + 1
        trials.enter("train", self._round)
        baseline = self._baseline().continued(self._problem.with_weights(weights))
        for standing in trainer.train(weights, baseline, demands, trials.rng):
            trials.enter("train", self._round, loss=float(standing.objective))
            if trials.seconds_left <= 0:
                break
        is_finite = np.isfinite(standing.position).all()
        return trainer.coordinates.weights(standing.position) if is_finite else weights

    def _polished(self, result: Result, trainer: Trainer, weights: Weights, demands: Demands) -> Result:
        """The first weights to be proved have often gone further than they had to."""
        self._best = (-math.inf,), result  # Nothing that is unproved takes its place.
        for _ in range(_POLISHING_ROUNDS):
            assert result.repair is not None
            if result.repair.change <= _SMALL_CHANGE or self._trials.seconds_left <= 0:
                break
            self._trials.improve(result)
            closer = self._trained(trainer, weights, demands)
            change = self._reference.change(self._problem.with_weights(closer))
            if change < _GAIN * result.repair.change and (better := self._judge(closer)) is not None:
                result, weights = better, closer
        return result

    def _baseline(self) -> Baseline:
        return Baseline.of(self._problem, self._trials.rng, self._steps, self._substeps, self._hard)

    def _judge(self, weights: Weights) -> Result | None:
        """The answer, if these weights keep the task and are proved as they are written."""
        repaired = self._write(self._problem, weights)
        unsafe, lost = self._reference.failures(repaired)
        if unsafe or lost > MAY_LOSE:
            fault = "break a requirement" if unsafe else "leave the workspace sooner, or end elsewhere"
            self._keep(repaired, f"Of the simulated runs, {unsafe or lost:.1%} {fault}.", unsafe > 0)
            return None
        result = self._trials.prove(repaired, self._budget, round=self._round).result
        if result.status != "certified":
            self._budget *= _GROWTH if result.time_may_help else 1
            self._learn_from(result)
            self._keep(repaired, result.message, result.status == "unsafe")
            return None
        found = self._described(repaired)
        message = (
            f"The controller is repaired, and its actions change by {found.change:.1%}. {result.message}"
        )
        return replace(result, message=message, repair=found)

    def _learn_from(self, result: Result) -> None:
        """Train on the witness from now on, or on starts from which the proof is open."""
        problem, witness, still_open = self._problem, result.trajectory, result.open_condition
        if witness is not None:
            self._hard.append((np.append(witness.states[0], witness.parameters), witness.disturbances))
            if len(witness.disturbances) > self._steps:
                self._steps = min(math.ceil(1.25 * len(witness.disturbances)), problem.steps or MOST_STEPS)
        elif still_open is not None:
            states = still_open.boxes.center[:, : problem.size]
            for state in self._trials.rng.permutation(states[is_initial(problem, states)])[:_OPEN_STARTS]:
                self._hard.append(
                    (np.append(state, problem.parameters.center), problem.disturbances.upper[None])
                )

    def _keep(self, repaired: Problem, why: str, is_unsafe: bool) -> None:
        """Remember weights that are not proved, if they are the best yet."""
        found, (unsafe, lost) = self._described(repaired), self._reference.failures(repaired)
        rank = lost > MAY_LOSE, unsafe, is_unsafe, found.change
        if self._best is None or rank < self._best[0]:
            which = f"change the actions by {found.change:.1%}" if self._round else "are those it began with"
            message = f"No repair was proved. The best weights {which}, and are UNPROVED. {why}"
            self._best = rank, Result("unknown", message, repaired, repair=found)
            self._trials.improve(self._best[1])

    def _described(self, repaired: Problem) -> Repair:
        return Repair(self._reference.change(repaired), self._reference.examples())


def _hopeless(result: Result) -> Result:
    message = f"No controller can help: the loop fails before any action can prevent it. {result.message}"
    return replace(result, message=message, repair=Repair(0.0))

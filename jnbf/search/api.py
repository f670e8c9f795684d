"""`prove`, `certify` and `sweep`."""

import time
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import Executor, as_completed
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np

from jnbf.errors import InputError
from jnbf.events import Checkpoint, Finished, OnEvent
from jnbf.methods.barrier.learn.basis import as_basis
from jnbf.methods.barrier.learn.center import Learner
from jnbf.methods.barrier.learn.training import Loss, check_tools
from jnbf.methods.protocol import Context
from jnbf.precision import float64, is_traced
from jnbf.problem import Problem
from jnbf.result import Result
from jnbf.scheduler import interleave
from jnbf.search.driver import Run
from jnbf.search.methods import chosen_methods
from jnbf.settings import Settings
from jnbf.verify.protocol import Verifier


@dataclass(frozen=True, eq=False)
class _Seed:
    run: int
    key: np.ndarray
    settings: Settings
    resume: Checkpoint | None


@dataclass(frozen=True, eq=False)
class _Chunk:
    """Seeds that run side by side. It can be sent to another process."""

    problem: Problem
    methods: Sequence[str]
    seeds: Sequence[_Seed]
    width: int
    tools: Mapping[str, Any]
    on_event: OnEvent | None

    def runs(self, unfinished: set[int]) -> list[Run]:
        start, runs = time.monotonic(), []
        for seed in self.seeds:
            deadline = start + seed.settings.timeout
            context = Context(
                self.problem,
                seed.settings,
                seed.key,
                deadline,
                on_event=self.on_event,
                run=seed.run,
                **self.tools,
            )
            runs.append(Run(context, self.methods, unfinished.__len__))
            if seed.resume is not None:
                runs[-1].restore(seed.resume)
        return runs

    def outcomes(self) -> Iterator[tuple[Run, Result | Exception]]:
        unfinished = set(range(len(self.seeds)))
        runs = self.runs(unfinished)
        watches = [run.context.watch for run in runs]
        for place, outcome in interleave([run.steps() for run in runs], watches, self.width):
            unfinished.remove(place)
            yield runs[place], outcome

    def __call__(self) -> list[Finished]:
        finished = []
        with float64():
            for run, outcome in self.outcomes():
                result = run.unknown(_failure(outcome)) if isinstance(outcome, Exception) else outcome
                finished.append(Finished(run.context.run, result))
                if self.on_event is not None:
                    self.on_event(finished[-1])
        return finished

    def lost(self, error: BaseException) -> list[Finished]:
        with float64():
            return [Finished(run.context.run, run.unknown(_failure(error))) for run in self.runs(set())]


def _failure(error: BaseException) -> str:
    return f"This seed failed with {error!r}."


def prove(
    problem: Problem,
    key: jax.Array,
    settings: Settings | None = None,
    *,
    method: str = "auto",
    verifier: Verifier | None = None,
    learner: Learner | None = None,
    basis: Any = None,
    optimizer: Any = None,
    loss: Loss | None = None,
    on_event: OnEvent | None = None,
    resume: Checkpoint | None = None,
    **overrides: Any,
) -> Result:
    """Prove a problem (`certified`), or find a trajectory that breaks it (`unsafe`), or say `unknown`.

    Args:
        problem: The loop, and what is asked of it.
        key: A JAX random key.
        settings: The default is `Settings.for_problem(problem)`.
        method: `tube`, `cells`, `barrier`, `invariant`, or `auto`, which tries those that suit in turns.
        verifier: What proves a barrier's conditions. The default is the native verifier.
        learner: What chooses each last layer in fine-tuning. The default is the analytic center.
        basis: For a barrier, as for `certify`.
        optimizer: Likewise.
        loss: Likewise.
        on_event: Called with `Progress`, `Checkpoint` and `Finished` values.
        resume: A checkpoint to go on from.
        **overrides: Single settings, such as `timeout=60`.

    Returns:
        The verdict, with its certificate or its trajectory.

    Raises:
        InputError: An argument is not valid, or the method cannot take the problem.
    """
    seed = _Seed(0, key_data(key, batched=False), resolved(problem, settings, overrides), resume)
    methods, tools = chosen_methods(problem, method), _tools(verifier, learner, basis, optimizer, loss)
    with float64():
        ((_, outcome),) = _Chunk(problem, methods, [seed], 1, tools, on_event).outcomes()
    if isinstance(outcome, Exception):
        raise outcome
    if on_event is not None:
        on_event(Finished(0, outcome))
    return outcome


def certify(
    problem: Problem,
    key: jax.Array,
    settings: Settings | None = None,
    *,
    verifier: Verifier | None = None,
    learner: Learner | None = None,
    basis: Any = None,
    optimizer: Any = None,
    loss: Loss | None = None,
    on_event: OnEvent | None = None,
    resume: Checkpoint | None = None,
    **overrides: Any,
) -> Result:
    """`prove` by the paper's method alone, so that `certified` comes with a neural barrier.

    The same key gives the same result, unless a deadline cuts a stage short.

    Args:
        problem: The loop, and what is asked of it for all time.
        key: A JAX random key.
        settings: The default is `Settings.for_problem(problem)`.
        verifier: What proves the conditions. The default is the native verifier.
        learner: What chooses each last layer in fine-tuning. The default is the analytic center.
        basis: The features of one state, in place of the built-in network: a module of Flax Linen, Flax NNX
            or Equinox, or any object with `init(key, x)` and `apply(parameters, x)`. A module of NNX or
            Equinox is not changed, and training starts from its weights.
        optimizer: An Optax optimizer, in place of Adam with the settings' rate and decay. Its parameters
            are the tuple of the basis's, C, b and A, and it starts anew in each round.
        loss: `loss(barrier, batch, rates)` replaces `risk`. In its states the domain is [-1, 1].
        on_event: Called with `Progress`, `Checkpoint` and `Finished` values.
        resume: A checkpoint to go on from.
        **overrides: Single settings, such as `timeout=60`.

    Returns:
        The verdict, with its barrier or its trajectory.

    Raises:
        InputError: An argument is not valid, or the problem has a horizon, a window, a goal or a target.
    """
    tools = _tools(verifier, learner, basis, optimizer, loss)
    return prove(
        problem, key, settings, method="barrier", on_event=on_event, resume=resume, **tools, **overrides
    )


def sweep(
    problem: Problem,
    keys: jax.Array | Sequence[jax.Array],
    settings: Settings | Sequence[Settings] | None = None,
    *,
    verifier: Verifier | None = None,
    learner: Learner | None = None,
    basis: Any = None,
    optimizer: Any = None,
    loss: Loss | None = None,
    on_event: OnEvent | None = None,
    resume: Mapping[int, Checkpoint] | None = None,
    executor: Executor | None = None,
    worker_on_event: OnEvent | None = None,
    chunk_size: int = 8,
    method: str = "barrier",
    **overrides: Any,
) -> list[Result]:
    """`certify` for each key, in the keys' order. A seed that raises an error is `unknown`.

    The seeds of a chunk share each `vmap`, sharded over the local devices, and share `timeout`.

    Args:
        problem: The loop, and what is asked of it.
        keys: JAX random keys, such as `jax.random.split(key, 8)`.
        settings: One for all, or one a key. Settings that differ only in numbers share their compiled code.
        verifier: As for `prove`.
        learner: Likewise.
        basis: Likewise.
        optimizer: Likewise.
        loss: Likewise.
        on_event: Likewise. An event's `run` is the place of its key.
        resume: Checkpoints, by the place of their key.
        executor: Runs the chunks. `on_event` then gets only `Finished`, as each chunk returns.
        worker_on_event: With an executor, a picklable callback that gets every event where the chunk runs.
        chunk_size: How many seeds run side by side. It bounds the memory.
        method: As for `prove`, but the default is `barrier`.
        **overrides: Single settings, for every seed.

    Returns:
        One result a key.

    Raises:
        InputError: An argument is not valid, or the method cannot take the problem.
    """
    rows = key_data(keys, batched=True)
    each = list(settings) if isinstance(settings, Sequence) else [settings] * len(rows)
    if len(each) != len(rows):
        raise InputError(f"There are {len(rows)} keys but {len(each)} settings.")
    if not isinstance(chunk_size, int) or chunk_size < 1:
        raise InputError(f"chunk_size must be a whole number of at least 1, not {chunk_size!r}.")
    seeds = [
        _Seed(run, row, resolved(problem, given, overrides), (resume or {}).get(run))
        for run, (row, given) in enumerate(zip(rows, each, strict=True))
    ]
    methods, tools = chosen_methods(problem, method), _tools(verifier, learner, basis, optimizer, loss)
    width, listener = min(chunk_size, len(seeds)), on_event if executor is None else worker_on_event
    chunks = [
        _Chunk(problem, methods, seeds[first : first + width], width, tools, listener)
        for first in range(0, len(seeds), chunk_size)
    ]
    if executor is None:
        finished = [event for chunk in chunks for event in chunk()]
    else:
        finished = _submit(chunks, executor, on_event)
    return [replace(event.result, problem=problem) for event in sorted(finished, key=lambda event: event.run)]


def _submit(chunks: list[_Chunk], executor: Executor, on_event: OnEvent | None) -> list[Finished]:
    futures = {executor.submit(chunk): chunk for chunk in chunks}
    finished: list[Finished] = []
    try:
        for future in as_completed(futures):
            try:
                events = future.result()
            except Exception as error:
                events = futures[future].lost(error)
            finished += events
            for event in events if on_event is not None else ():
                on_event(event)  # type: ignore[misc]
    finally:
        for future in futures:
            future.cancel()
    return finished


def _tools(verifier: Any, learner: Any, basis: Any, optimizer: Any, loss: Any) -> dict[str, Any]:
    check_tools(optimizer, loss)
    return {
        "verifier": verifier,
        "learner": learner,
        "basis": as_basis(basis),
        "optimizer": optimizer,
        "loss": loss,
    }


def resolved(problem: Problem, settings: Settings | None, overrides: Mapping[str, Any]) -> Settings:
    if not isinstance(problem, Problem):
        raise InputError(f"The first argument must be a jnbf.Problem, not {type(problem).__name__}.")
    if settings is None:
        return Settings.for_problem(problem, **overrides)
    if not isinstance(settings, Settings):
        raise InputError(f"settings must be a jnbf.Settings, not {type(settings).__name__}.")
    return settings.replace(**overrides)


def key_data(keys: Any, batched: bool) -> np.ndarray:
    """The bits of one key, or of each of several."""
    if is_traced(keys):
        raise InputError(
            "The whole loop cannot run under jit or vmap, only its stages. For many keys, use sweep."
        )
    example = "jax.random.split(jax.random.key(0), 8)" if batched else "jax.random.key(0)"
    mistake = InputError(
        f"Expected {'several JAX random keys' if batched else 'one JAX random key'}: {example}."
    )
    try:
        several = batched and isinstance(keys, Sequence)
        data = np.asarray(
            [jax.random.key_data(key) for key in keys] if several else jax.random.key_data(keys)
        )
    except TypeError:
        raise mistake from None
    if data.size and data.ndim != 1 + batched:
        raise mistake
    return data

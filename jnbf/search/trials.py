"""What the searches whose answer improves with time share: one clock, one key, and the events."""

import inspect
import time
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import jax

from jnbf.events import Checkpoint, Event, Finished, Improved, OnEvent, Progress, Stage
from jnbf.methods.protocol import TimeUp
from jnbf.problem import Problem
from jnbf.result import Result
from jnbf.scheduler import Stopwatch
from jnbf.search.api import key_data, prove, resolved
from jnbf.search.methods import chosen_methods
from jnbf.sets import generator, new_key
from jnbf.settings import Settings

_STREAM = 2**29


class Trial(NamedTuple):
    """One run of `prove`."""

    result: Result
    checkpoint: Checkpoint | None
    work: float


class Trials:
    """`options` are the keywords of `prove`, single settings included. Unless it `proves`, only those."""

    def __init__(
        self,
        problem: Problem,
        key: jax.Array,
        settings: Settings | None,
        on_event: OnEvent | None,
        options: Mapping[str, Any],
        proves: bool = True,
    ) -> None:
        tools = options.keys() & inspect.signature(prove).parameters if proves else ()
        self._tools = {name: options[name] for name in tools}
        overrides = {name: value for name, value in options.items() if name not in self._tools}
        self.settings = resolved(problem, settings, overrides)
        if proves:
            chosen_methods(problem, options.get("method", "auto"))
        self._key, self._bits, self._on_event = key, key_data(key, batched=False), on_event
        self.rng = generator(self._bits, _STREAM)
        self.deadline = time.monotonic() + self.settings.timeout
        self._watch = Stopwatch()

    @property
    def seconds_left(self) -> float:
        return self.deadline - time.monotonic()

    def new_key(self) -> jax.Array:
        return new_key(self.rng)

    def enter(self, stage: Stage, round_number: int = 0, **figures: Any) -> None:
        """Begin a stage, and report it."""
        self._watch.switch(stage)
        self._send(Progress(0, round_number, stage, self.seconds_left, **figures))

    def prove(
        self, problem: Problem, budget: float, resume: Checkpoint | None = None, **figures: Any
    ) -> Trial:
        """`prove`, for a budget of work in nominal seconds. `figures` join its progress."""
        work = 0.0

        def listen(event: Event) -> None:
            nonlocal resume, work
            if isinstance(event, Checkpoint):
                resume = event
            elif isinstance(event, Progress):
                if (work := event.work or work) > budget:
                    raise TimeUp
                self._watch.switch(event.stage)
                self._send(replace(event, **figures))

        settings = self.settings.replace(timeout=max(self.seconds_left, 1e-3))
        result = prove(problem, self._key, settings, on_event=listen, resume=resume, **self._tools)
        return Trial(result, resume, work)

    def improve(self, result: Result) -> None:
        """Report the best answer so far."""
        self._send(Improved(0, self._stamped(result)))

    def finish(self, result: Result) -> Result:
        """Report the final answer, and give it with this search's seed, settings and times."""
        self._send(Finished(0, result := self._stamped(result)))
        return result

    def _stamped(self, result: Result) -> Result:
        seed = int.from_bytes(self._bits.astype(">u4").tobytes())
        return replace(result, seed=seed, settings=self.settings, seconds=self._watch.totals())

    def _send(self, event: Event) -> None:
        if self._on_event is not None:
            self._on_event(event)

"""Run several seeds side by side, joining their calls of the pure stages into one `vmap`.

A run is a generator that yields a `Call` and is sent its value, which `jax.device_get` brings to the host.
So the loop is written once, for one seed, and a sweep differs only in how the calls are answered.
"""

import time
from collections import Counter
from collections.abc import Callable, Generator, Iterator, Sequence
from functools import cache, partial
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jnbf.compilation import compiled

T = TypeVar("T")


class Call(NamedTuple):
    """A pure function with its arguments."""

    function: Callable[..., Any]
    arguments: tuple[Any, ...]
    awaits_others: bool = False
    """Whether it is worth waiting for other seeds to make the same call."""
    optimization: int | None = None
    meanwhile: Callable[[], object] | None = None
    """Work for the host while the device is busy. It is skipped when the call is joined with others."""

    def start(self) -> Any:
        """Dispatch the call, without waiting for its value."""
        return compiled(self.function, self.optimization)(*self.arguments)

    def signature(self) -> tuple[Any, ...]:
        leaves, structure = jax.tree.flatten(self.arguments)
        return (
            self.function,
            structure,
            tuple((np.shape(leaf), getattr(leaf, "dtype", type(leaf))) for leaf in leaves),
        )


Steps = Generator[Call, Any, T]


class Stopwatch:
    """One run's own time, by stage."""

    def __init__(self) -> None:
        self.seconds: Counter[str] = Counter()
        self._stage = "setup"
        self._since = time.monotonic()

    def switch(self, stage: str | None = None) -> None:
        """Charge the time so far to the current stage, and begin another."""
        now = time.monotonic()
        self.seconds[self._stage] += now - self._since  # type: ignore[assignment]
        self._stage, self._since = stage or self._stage, now

    def resume(self, charge: float) -> None:
        """Go on after other runs had their turn, of which `charge` seconds were on this run's behalf."""
        self._since = time.monotonic() - charge

    def totals(self) -> dict[str, float]:
        self.switch()
        return {**self.seconds, "total": sum(self.seconds.values())}


def finish(steps: Generator[Any, Any, T]) -> T:
    """Run one generator to its end. Whatever it yields that is not a `Call` is ignored."""
    reply = None
    while True:
        try:
            request = steps.send(reply)
        except StopIteration as stop:
            return stop.value
        reply = _answer_one(request) if isinstance(request, Call) else None


def interleave(
    runs: Sequence[Steps[T]], watches: Sequence[Stopwatch], width: int = 1
) -> Iterator[tuple[int, T | Exception]]:
    """Yield each run's place with its value, or the error that ended it, as it finishes."""
    replies: dict[int, tuple[Any, float]] = dict.fromkeys(range(len(runs)), (None, 0.0))
    waiting: dict[int, Call] = {}
    while replies:
        for place, (reply, charge) in replies.items():
            watches[place].resume(charge)
            try:
                run = runs[place]
                waiting[place] = run.throw(reply) if isinstance(reply, Exception) else run.send(reply)
                watches[place].switch()
            except StopIteration as stop:
                yield place, stop.value
            except Exception as error:
                yield place, error
        replies = {}
        if waiting:
            places = _next_group(waiting, width)
            start = time.monotonic()
            values = _answer({place: waiting.pop(place) for place in places}, width)
            charge = (time.monotonic() - start) / len(places)
            replies = {place: (value, charge) for place, value in zip(places, values, strict=True)}


def _next_group(waiting: dict[int, Call], width: int) -> list[int]:
    """The runs whose calls are answered next: one run, or enough like calls to fill most of a `vmap`."""
    signatures = {place: call.signature() for place, call in waiting.items()}
    first = min(waiting, key=lambda place: waiting[place].awaits_others)
    alike = [place for place in waiting if signatures[place] == signatures[first]]
    # Padding stands in for finished seeds, so a half-empty batch is slower than single calls.
    return alike if 2 * len(alike) > width else [first]


def _answer(calls: dict[int, Call], width: int) -> list[Any]:
    """The values of like calls, by the places of their runs, or their errors. They stay on the device."""
    first = next(iter(calls.values()))
    try:
        if len(calls) == 1:
            return [_answer_one(first)]
        devices = jax.local_devices()[:width]
        sharding = NamedSharding(Mesh(np.array(devices), ("seeds",)), PartitionSpec("seeds"))
        count = -(-width // len(devices)) * len(devices)

        def stacked(*leaves: Any) -> jax.Array:
            lanes, whole = dict(zip(calls, leaves, strict=True)), getattr(leaves[0], "whole", None)
            if all(isinstance(leaf, _Lane) and leaf.whole is whole for leaf in leaves):
                return leaves[0].whole
            rows = jax.device_get([lanes.get(place, leaves[0]) for place in range(count)])
            return jax.device_put(np.stack(rows), sharding)

        arguments = jax.tree.map(stacked, *(call.arguments for call in calls.values()))
        values = jax.block_until_ready(compiled(_vectorized(first.function), first.optimization)(*arguments))
        return [jax.tree.map(partial(_Lane, place=place), values) for place in calls]
    except Exception as error:
        return [error] if len(calls) == 1 else [_answer({0: call}, width)[0] for call in calls.values()]


def _answer_one(call: Call) -> Any:
    own = jax.tree.map(lambda leaf: np.asarray(leaf) if isinstance(leaf, _Lane) else leaf, call.arguments)
    value = call._replace(arguments=own).start()
    if call.meanwhile is not None:
        call.meanwhile()
    return jax.block_until_ready(value)


class _Lane:
    """One run's part of an array that is on the devices. If like calls pass it on, it is never moved."""

    def __init__(self, whole: jax.Array, place: int) -> None:
        self.whole, self.place = whole, place
        self.shape, self.dtype = whole.shape[1:], whole.dtype

    def __array__(self, *_: Any, **__: Any) -> np.ndarray:
        return np.asarray(jax.device_get(self.whole)[self.place])


@cache
def _vectorized(function: Callable[..., Any]) -> Callable[..., Any]:
    return jax.vmap(function)

"""A loop as the user writes it: a plant and its controller, as JAX functions."""

import math
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from numbers import Real
from typing import Any, Literal

from jnbf.errors import InputError
from jnbf.graph import Graph
from jnbf.sets import Box

Function = Callable[..., Any] | Graph
Precision = Literal["real", "float32"]


@dataclass(frozen=True, eq=False)
class Map:
    """A plant in discrete time and its controller, to give to `Problem` in place of a closed-loop `step`.

    Args:
        step: A JAX function `step(x, u)` that gives the next state. The disturbances `w` and then the
            parameters `p` follow, where the problem has them. With no controller there is no `u`.
        controller: A JAX function `controller(x)` that gives the vector `u`. If it needs more arguments,
            it gets the same `w` and `p`.
        precision: With `"float32"`, a proof covers the controller as float32 arithmetic computes it.

    Raises:
        InputError: The precision is unknown, or has no controller to apply to.
    """

    step: Function
    controller: Function | None = None
    _: KW_ONLY
    precision: Precision = "real"

    def __post_init__(self) -> None:
        _check_precision(self)


@dataclass(frozen=True, eq=False)
class Flow:
    """A differential equation under a sampled controller, to give to `Problem` in place of `step`.

    The controller is read at each sample. Its output and the disturbances are held until the next.

    Args:
        derivative: A JAX function `derivative(x, u)` that gives dx/dt. The disturbances `w` and then the
            parameters `p` follow, where the problem has them. With no controller there is no `u`.
            It may switch on the state: a proof then covers every solution in Filippov's sense.
        controller: A JAX function `controller(x)` that gives the vector `u`. If it needs more arguments,
            it gets the same `w` and `p`.
        period: The seconds between two samples.
        discrete: The states, by position or by name, that change only at the samples. `derivative` leaves
            them out, or gives 0 for them.
        update: A JAX function of the same arguments as `derivative`. From the values at one sample, it gives
            the `discrete` states at the next, in that order.
        sampled: If false, the feedback is continuous: the controller is read at every moment.
        precision: With `"float32"`, a proof covers the controller as float32 arithmetic computes it.

    Raises:
        InputError: The period is missing or is not a positive number, or two arguments do not go together.
    """

    derivative: Function
    controller: Function | None = None
    period: float | None = None
    _: KW_ONLY
    discrete: Sequence[int | str] = ()
    update: Function | None = None
    sampled: bool = True
    precision: Precision = "real"

    def __post_init__(self) -> None:
        if self.period is None:
            raise InputError("A flow needs a period: the seconds between two samples of the controller.")
        object.__setattr__(self, "period", checked_period(self.period))
        is_one = isinstance(self.discrete, int | str)
        object.__setattr__(self, "discrete", (self.discrete,) if is_one else tuple(self.discrete))
        if bool(self.discrete) != (self.update is not None):
            raise InputError("`discrete` names the states whose next values `update` gives: give both.")
        _check_precision(self)
        if not self.sampled and self.precision != "real":
            raise InputError(
                "A controller that computes in float32 is sampled. Remove one of the two options."
            )


@dataclass(frozen=True, eq=False)
class Policy:
    """A controller in three stages. Only `network` has weights, and only it computes in float32."""

    observe: Callable[..., Any]
    """From `x`, `w` and `p` to the network's input."""
    network: Callable[[Any], Any]
    saturate: Callable[[Any], Any]
    size: int
    """The number of inputs that it gives the plant."""
    limits: Box | None = None
    """What `saturate` clips to, if anything."""

    def __call__(self, *vectors: Any) -> Any:
        return self.saturate(self.network(self.observe(*vectors)))


def checked_period(period: Any) -> float:
    value = period.tolist() if hasattr(period, "tolist") else period
    if not isinstance(value, Real) or isinstance(value, bool) or not 0 < float(value) < math.inf:
        raise InputError(f"The period must be a positive, finite number of seconds, not {period!r}.")
    return float(value)


def _check_precision(loop: Map | Flow) -> None:
    if loop.precision not in ("real", "float32"):
        raise InputError(f'The precision must be "real" or "float32", not {loop.precision!r}.')
    if loop.precision != "real" and loop.controller is None:
        raise InputError("The precision is the controller's, but the loop has none: give it as `controller`.")

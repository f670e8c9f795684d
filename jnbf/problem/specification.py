"""What is asked of every trajectory, and when. Times are counted in periods, from 0."""

import math
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np

from jnbf.errors import InputError
from jnbf.sets import Region

MAX_HORIZON = 100_000
"""Periods, for a horizon and for the finite ends of a window."""

Kind = Literal["unsafe", "safe", "goal", "stay", "target"]


class Window(NamedTuple):
    """The times from `opens` to `closes`, ends included."""

    opens: float = 0.0
    closes: float = math.inf

    def contains(self, times: Any) -> Any:
        return (times >= self.opens) & (times <= self.closes)

    def meets(self, start: Any, end: Any) -> Any:
        return (end >= self.opens) & (start <= self.closes)


@dataclass(frozen=True, eq=False)
class Clause:
    """One requirement: through `window`, the state is outside `region` if it is unsafe, and else inside.

    The region is as the user wrote it. A clause binds a trajectory up to its first state outside the
    workspace, that one included.
    """

    kind: Kind
    name: str
    """As messages call it: `the unsafe set`, `safe set 2`, `the goal`, `the workspace`."""
    region: Region
    window: Window = Window()  # noqa: RUF009

    def broken_by(self, states: np.ndarray) -> np.ndarray:
        """Whether each state breaks it, in float64 and whatever the time. NaN breaks nothing."""
        if self.kind == "unsafe":
            return self.region.contains(states)
        box, graph = self.region.box, self.region.graph
        outside = ((states < box.lower) | (states > box.upper)).any(axis=-1)
        return outside if graph is None else outside | (graph.evaluate(states) > 0).any(axis=-1)


def periods_of(horizon: Any, period: float | None) -> int:
    """The horizon as a number of periods."""
    unit = "steps" if period is None else "seconds"
    value = _number(horizon)
    if value is None or not 0 < value < math.inf:
        raise InputError(
            f"The horizon must be a positive, finite number of {unit}, not {horizon!r}. Omit it for all time."
        )
    count = _snapped(value / (period or 1))
    if count > MAX_HORIZON:
        raise InputError(
            f"The horizon, {value:g}, is {count:,.0f} {'steps' if period is None else 'periods'}; "
            f"the limit is {MAX_HORIZON:,}. Omit it for all time."
        )
    if count < 1 or not count.is_integer():
        if period is None:
            raise InputError(
                f"The horizon, {value}, is not a whole number of steps. For seconds, give a period."
            )
        raise InputError(
            f"The horizon, {value}, is not a whole number of periods of {period}: it is {count:.12g}."
        )
    return int(count)


def window_of(during: Any, period: float | None, steps: int | None, is_flow: bool, name: str) -> Window:
    """`during` in periods, cut off at the horizon. For a map, its ends are steps."""
    last = math.inf if steps is None else float(steps)
    if during is None:
        return Window(0.0, last)
    ends = [_number(end) for end in during] if np.iterable(during) else []
    subject = f"The window `during` of {name}"
    if len(ends) != 2 or ends[0] is None or ends[1] is None:
        raise InputError(f"{subject} must be two numbers, [from, to], not {during!r}.")
    subject += f", [{ends[0]:g}, {ends[1]:g}],"
    opens, closes = _snapped(ends[0] / (period or 1)), _snapped(ends[1] / (period or 1))
    if not 0 <= opens < math.inf:
        raise InputError(f"{subject} must open at 0 or at a later, finite time.")
    if not opens <= closes:
        raise InputError(f"{subject} is reversed: it closes before it opens.")
    if opens > last or last < closes < math.inf:
        verb = "opens" if opens > last else "closes"
        raise InputError(f"{subject} {verb} after the horizon, {last * (period or 1):g}.")
    if max(opens, closes if closes < math.inf else 0) > MAX_HORIZON:
        raise InputError(f"{subject} reaches past the limit of {MAX_HORIZON:,} periods. It may close at inf.")
    if not is_flow:
        opens, closes = float(np.ceil(opens)), float(np.floor(closes))
        if opens > closes:
            raise InputError(f"{subject} holds no sampling instant, so it would ask nothing.")
    return Window(opens, min(closes, last))


def _number(value: Any) -> float | None:
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, bool) or not isinstance(value, int | float) or value != value:
        return None
    return float(value if isinstance(value, float) else max(min(value, 10**300), -(10**300)))


def _snapped(periods: float) -> float:
    """0.3 / 0.1 is not 3 in float64, but it means the third sample."""
    nearest = float(np.round(periods))
    return nearest if abs(periods - nearest) <= 1e-13 * abs(nearest) else periods

"""The values through which a run reports, given to the `on_event` callback."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from jnbf.progress import Progress as Progress
from jnbf.progress import Stage as Stage
from jnbf.result import Result


@dataclass(frozen=True, eq=False)
class Checkpoint:
    """All that is needed to go on from here: give it back as `resume`."""

    run: int
    """The run's place in a sweep; 0 outside one."""
    result: Result
    """The best candidate so far, as `unknown`."""
    state: Mapping[str, np.ndarray]
    """Plain numeric arrays, which mean something only to the loop."""


@dataclass(frozen=True, eq=False)
class Improved:
    """A search whose answer improves with time has a better one, which stands if it is stopped."""

    run: int
    """The run's place in a sweep; 0 outside one."""
    result: Result
    """The answer so far. Give it back as `resume`."""


@dataclass(frozen=True, eq=False)
class Finished:
    """A run has ended."""

    run: int
    """The run's place in a sweep; 0 outside one."""
    result: Result
    """Its verdict."""


Event = Progress | Checkpoint | Improved | Finished
OnEvent = Callable[[Event], None]

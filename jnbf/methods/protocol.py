"""What the driver knows of a method, and what it gives to one."""

import time
from collections.abc import Callable, Generator, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

import numpy as np

from jnbf.certificates.findings import Finding
from jnbf.events import Checkpoint, OnEvent
from jnbf.problem import Problem
from jnbf.progress import Progress, Stage
from jnbf.scheduler import Call, Stopwatch
from jnbf.sets import Box
from jnbf.settings import Settings
from jnbf.verify.protocol import Verifier

EXPECTS_TO_FINISH = 8.0
"""The priority of a search that expects to finish."""


class TimeUp(Exception):
    """The run's deadline has passed."""


@dataclass(eq=False)
class Context:
    """The problem, the tools and the clock of one run, and what its methods have learnt for each other."""

    problem: Problem
    settings: Settings
    key: np.ndarray
    """The bits of the run's random key."""
    deadline: float
    verifier: Verifier | None = None
    learner: Any = None
    basis: Any = None
    on_event: OnEvent | None = None
    run: int = 0
    """The run's place in a sweep."""
    optimizer: Any = None
    loss: Any = None
    active_searches: Callable[[], int] = lambda: 1
    """How many searches, over all seeds and methods, share the time that is left."""
    longest_call: Callable[[], float] = lambda: np.inf
    """The most work that a search may do between two pauses, while another method waits."""
    watch: Stopwatch = field(default_factory=Stopwatch)
    visited: np.ndarray | None = None
    """States of simulated trajectories, as rows."""
    envelope: Box | None = None
    """A box that a tube suggests for the reachable states. It is a hint, and no proof."""
    work: float = 0.0
    """What the searches have done, in nominal seconds: estimated from counts, and so the same on any machine.

    Each search adds to it. Turns are shared by it, and only the deadline is on the clock.
    """

    def check_time(self) -> float:
        """The seconds that are left. If there are none, it raises `TimeUp`."""
        left = self.deadline - time.monotonic()
        if left <= 0:
            raise TimeUp
        return left

    def enter(self, stage: Stage, round_number: int = 0, **figures: Any) -> Progress:
        """Begin a stage and report it, if there is time left."""
        progress = Progress(self.run, round_number, stage, self.check_time(), work=self.work, **figures)
        self.watch.switch(stage)
        if self.on_event is not None:
            self.on_event(progress)
        return progress


@dataclass(frozen=True, eq=False)
class Pause:
    """A search lets the driver save it, falsify, and give another method a turn."""

    priority: float = 1.0
    """How much work it deserves beside the other methods."""
    suspects: np.ndarray | None = None
    """Points, as rows, through which an unsafe trajectory may pass."""
    falsify: bool = False
    """Whether a search of the whole initial set is due."""
    ends_turn: bool = True
    """If not, the search goes on at once: it only has something worth saving."""


SearchSteps = Generator[Call | Pause, Any, Finding]


class Search(Protocol):
    """One method at work on one run."""

    def steps(self) -> SearchSteps:
        """Search, until the kernel gives `certified`, or it is `unknown` and time cannot mend that."""

    def standing(self, final: bool) -> Finding:
        """What is open now. Unless `final`, it must be quick."""

    def state(self) -> Mapping[str, np.ndarray]:
        """Its part of a checkpoint."""

    def restore(self, checkpoint: Checkpoint) -> None:
        """Go on from its `state`, which only says where the search starts: nothing in it is trusted."""


class Method(NamedTuple):
    """One line of the driver's table."""

    search: Callable[[Context], Search]
    refusal: Callable[[Problem], str]
    """Why it cannot take a problem; empty if it can."""
    start_up_work: float = 0.0
    """Roughly what its first turn costs, for which a cheaper method goes first."""
    suits: Callable[[Problem], bool] = lambda problem: True
    """Whether it is worth a share of the time, where the user has not chosen a method."""

    def takes(self, problem: Problem) -> bool:
        """Whether `auto` includes it."""
        return not self.refusal(problem) and self.suits(problem)

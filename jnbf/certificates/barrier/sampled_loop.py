"""The loop from one sample to the next as a graph: a map's own, or a flow's with its bounded remainder."""

import time
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from jnbf.errors import InputError
from jnbf.graph import Graph
from jnbf.problem import Problem
from jnbf.reachability import period_maps
from jnbf.sets import Box


class NoEnclosure(InputError):
    """A flow could not be enclosed through one period from every state of a domain."""


class SampledLoop(NamedTuple):
    """From any state of a domain, the true next state is `step(x, p, v)` for some v in `fresh`."""

    step: Graph
    fresh: Box
    """What takes a new value at every step: the disturbances, and then a flow's remainders."""
    paths: tuple[Graph, ...] = ()
    """For a flow, the state through each part of the period, from (x, p, v) and a time in [0, 1]."""
    jumps: bool = True
    """Whether some state changes at the sample itself, and so is on none of the paths."""


_LATEST: WeakKeyDictionary[Problem, tuple[bytes, SampledLoop]] = WeakKeyDictionary()
"""Each flow's last domain, with its loop. Every candidate of a run asks for the same one."""


def sampled_loop(problem: Problem, domain: Box, deadline: float = np.inf) -> SampledLoop:
    """The loop on a domain.

    Raises:
        NoEnclosure: The plant is a flow, and no bound on its remainder was proved.
    """
    if not problem.is_flow:
        return SampledLoop(problem.graph, problem.disturbances)
    ends = np.array(list(domain), np.float64).tobytes()
    if (latest := _LATEST.get(problem)) and latest[0] == ends:
        return latest[1]
    if (maps := period_maps(problem, domain, deadline)) is None:
        if time.monotonic() > deadline:
            raise NoEnclosure("Time ran out before the flow was enclosed through one period.")
        raise NoEnclosure(
            "The flow could not be enclosed through one period from every state on which the barrier is to "
            "hold. There it may blow up, be undefined, or be too stiff."
        )
    fresh = problem.disturbances.times(maps.remainders)
    loop = SampledLoop(maps.step, fresh, maps.paths, bool(problem.plant.discrete))
    _LATEST[problem] = ends, loop
    return loop

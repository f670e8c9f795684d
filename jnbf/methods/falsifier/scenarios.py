"""What the falsifier is free to choose: the start, the parameters and the disturbances."""

from collections.abc import Sequence

import numpy as np

from jnbf.problem import Problem
from jnbf.sets import Box, sample_box, sample_region

_SMALLEST_MUTATION = 1e-4
"""As a share of a range."""


def is_initial(problem: Problem, starts: np.ndarray) -> np.ndarray:
    """Whether the state of each start is in the initial set, in float64."""
    return np.any([region.contains(starts[..., : problem.size]) for region in problem.initial], axis=0)


def sample_starts(problem: Problem, rng: np.random.Generator, count: int) -> np.ndarray:
    """Of each initial part: its centre, some corners, and random points. There are none if none is found."""
    parts = []
    share = -(-count // len(problem.initial))
    for region in problem.initial:
        box = region.box.times(problem.parameters)
        corners = np.unique(np.where(rng.random((share // 2, box.size)) < 0.5, box.lower, box.upper), axis=0)
        special = np.vstack([box.center, corners])
        states = sample_region(region, rng, share)
        others = np.hstack([states, sample_box(problem.parameters, rng, len(states))])
        parts.append(np.vstack([special[region.contains(special[:, : problem.size])], others])[:share])
    starts = np.vstack(parts)
    if 0 < len(starts) < count:  # Few starts are repeated, to be tried under other disturbances.
        starts = np.resize(starts, (count, starts.shape[1]))
    return rng.permutation(starts)


def sample_disturbances(box: Box, rng: np.random.Generator, count: int, steps: int) -> np.ndarray:
    """In turn: one corner throughout, bang-bang at a random pace, uniform, and one value throughout."""
    unit = np.empty((count, steps, box.size))
    extreme, switching, uniform, steady = (unit[kind::4] for kind in range(4))
    uniform[:] = rng.random(uniform.shape)
    extreme[:] = rng.integers(2, size=(len(extreme), 1, box.size))
    pace = 2.0 ** rng.uniform(-7, -1, (len(switching), 1, box.size))
    switching[:] = (
        np.cumsum(rng.random(switching.shape) < np.where(np.arange(steps)[:, None], pace, 0.5), axis=1) % 2
    )
    steady[:] = rng.random((len(steady), 1, box.size))
    return np.clip(box.lower * (1 - unit) + box.upper * unit, box.lower, box.upper)


def of_length(disturbances: np.ndarray, steps: int, box: Box) -> np.ndarray:
    """One sequence cut to so many periods, or prolonged with its last value."""
    last = disturbances[-1] if len(disturbances) else box.center
    return np.vstack([disturbances[:steps], np.tile(last, (max(steps - len(disturbances), 0), 1))])


def mutated_starts(problem: Problem, rng: np.random.Generator, parents: np.ndarray) -> np.ndarray:
    """Starts near these, at every scale: a step of random size, or along the gap between two of them."""
    count, width = parents.shape
    boxes = [region.box.times(problem.parameters) for region in problem.initial]
    homes = np.argmax([box.contains(parents) for box in boxes], axis=0)
    lower, upper = (np.array(ends)[homes] for ends in zip(*boxes, strict=True))
    sizes = (upper / 2 - lower / 2) * _SMALLEST_MUTATION ** (rng.random((count, 1)) ** 1.5)
    moves = (
        sizes
        * rng.normal(size=parents.shape)
        * (rng.random(parents.shape) < rng.uniform(1 / width, 1.5, (count, 1)))
    )
    gaps = (rng.permutation(parents) - parents) * rng.uniform(-1, 1, (count, 1))
    along_gap = (rng.random(count) < 0.3) & gaps.any(axis=1)
    children = np.clip(parents + np.where(along_gap[:, None], gaps, moves), lower, upper)
    return np.where(is_initial(problem, children)[:, None], children, parents)


def mutated_disturbances(
    box: Box, rng: np.random.Generator, parents: np.ndarray, times: Sequence[float]
) -> np.ndarray:
    """Half of these sequences get a new value, mostly a corner, over a stretch before their `times`."""
    count, steps = parents.shape[:2]
    last = np.ceil(times)[:, None]
    begins = np.floor(last * rng.random((count, 1)))
    ends = begins + np.maximum(last, 1) ** rng.random((count, 1))
    stretch = (np.arange(steps) >= begins) & (np.arange(steps) < ends) & (rng.random((count, 1)) < 0.5)
    corners = np.where(rng.random((count, box.size)) < 0.5, box.lower, box.upper)
    values = np.where(rng.random((count, 1)) < 0.75, corners, sample_box(box, rng, count))
    return np.where(stretch[..., None], values[:, None], parents)

"""Training data: points of each requirement's region, with the states at which it reads B."""

from collections.abc import Mapping
from typing import NamedTuple

import jax
import numpy as np

from jnbf.conditions import KINDS, Requirement, fused, requirements
from jnbf.graph.operations import Numbers
from jnbf.problem import Problem
from jnbf.sets import FACE_SHARE, sample_region
from jnbf.settings import Settings

Points = Mapping[str, np.ndarray]
"""Points as rows, by the name of the requirement that they belong to."""

_FAR = 1e3
"""A next state further out than this many workspaces would swamp the loss."""


class Samples(NamedTuple):
    """For each kind of condition, `[count, 1 or 2, n]`: x, and for `decrease` also f(x)."""

    initial: Numbers
    unsafe: Numbers
    decrease: Numbers
    pace: Numbers
    """How far a typical step goes across the workspace, at most 1. The decrease margin scales with it."""


def draw_samples(problem: Problem, key: jax.Array, settings: Settings | None = None) -> Samples:
    """Samples for `train`. They are drawn on the host, since thin sets need a search."""
    settings = settings or Settings.for_problem(problem)
    needs = {name: fused(need) for name, need in requirements(problem).items()}
    rng = generator(key)
    return assemble(problem, needs, draw_points(needs, rng, settings), {}, rng, settings.samples)


def generator(key: jax.Array | np.ndarray, *stream: int) -> np.random.Generator:
    """A NumPy generator that depends only on a JAX key, or its bits, and the numbers of a stream."""
    bits = key if isinstance(key, np.ndarray) else np.asarray(jax.random.key_data(key))
    return np.random.default_rng([*bits.tolist(), *stream])


def draw_points(needs: Mapping[str, Requirement], rng: np.random.Generator, settings: Settings) -> Points:
    """Points of every requirement's region. The parts of a union get equal shares."""
    kinds = [need.kind for need in needs.values()]
    face_share = FACE_SHARE if settings.resample else 0.0
    return {
        name: sample_region(
            need.region, rng, _count(need.kind, settings.samples) // kinds.count(need.kind) + 1, face_share
        )
        for name, need in needs.items()
    }


def _count(kind: str, samples: int) -> int:
    return samples if kind == "decrease" else samples // 2


def assemble(
    problem: Problem,
    needs: Mapping[str, Requirement],
    points: Points,
    extra: Points,
    rng: np.random.Generator,
    samples: int,
) -> Samples:
    """Shuffle points into arrays of a fixed size, of which `extra` may take up to a half."""
    center, radius = problem.workspace.center, np.maximum(problem.workspace.radius, 1e-300)

    def gather(source: Points, kind: str) -> np.ndarray:
        empty = np.empty((0, 1 + (kind == "decrease"), problem.size))
        parts = [needs[name].states(rows) for name, rows in source.items() if needs[name].kind == kind]
        states = np.concatenate([empty, *parts])
        with np.errstate(all="ignore"):
            usable = (abs(states - center) <= _FAR * np.maximum(radius, abs(center) * 1e-9 + 1e-9)).all(
                (1, 2)
            )
        return rng.permutation(states[usable])

    arrays = []
    for kind in KINDS:
        count = _count(kind, samples)
        states = np.concatenate([gather(extra, kind)[: count // 2], gather(points, kind)])[:count]
        if not len(states):
            # An empty set asks nothing. NaN rows are masked out of the loss.
            states = np.full((1, *states.shape[1:]), np.nan)
        arrays.append(states[rng.permutation(count) % len(states)])
    with np.errstate(all="ignore"):
        stride = np.median((abs(arrays[-1][:, 1] - arrays[-1][:, 0]) / radius).max(axis=1))
    return Samples(*arrays, np.clip(np.nan_to_num(3 * stride), 1e-3, 1.0))  # type: ignore[call-arg]

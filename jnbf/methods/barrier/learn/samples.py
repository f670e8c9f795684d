"""Training data: points of each requirement's region, with the states at which it reads B."""

from collections.abc import Mapping
from typing import NamedTuple

import jax
import numpy as np

from jnbf.certificates.barrier.conditions import KINDS, Requirement, fused, requirements
from jnbf.graph.operations import Numbers
from jnbf.methods.barrier.scope import given_scope
from jnbf.problem import Problem
from jnbf.sets import FACE_SHARE, Box, generator, sample_region
from jnbf.settings import Settings
from jnbf.verify.intervals import enclose_points

Points = Mapping[str, np.ndarray]
"""Points as rows, by the name of the requirement that they belong to."""

_MOST_TARGETS = 5
FAR = 1e3
"""A next state further out than this many domains would swamp the loss."""


class Samples(NamedTuple):
    """What `train` learns from; `draw_samples` makes them. It is a pytree.

    For each kind of condition there is an array `[count, 1 or 2, n]`: x, and for `decrease` also fᵏ(x).
    """

    initial: Numbers
    """Where every entry of B must be at most 0."""
    unsafe: Numbers
    """Where B₀ must be positive."""
    decrease: Numbers
    """The pairs on which B must decrease."""
    pace: Numbers
    """The stored `relative_step`."""
    lingers: Numbers = False
    """The stored `must_contract`."""
    targets: tuple[Requirement, ...] = ()
    """The requirements that training attacks as it goes."""
    disturbances: Numbers = None
    """With `targets`, the rest of each `decrease` point: what gave its fᵏ(x)."""
    attacked: Numbers = True
    """Whether the attack's peaks are used. Unlike dropping the targets, changing this compiles nothing."""

    @property
    def relative_step(self) -> Numbers:
        """Three times the median of max |fᵏ(x) - x| over the domain's half-width, and at most 1.

        The decrease condition's margin and A's limits scale with it.
        """
        return self.pace

    @property
    def must_contract(self) -> Numbers:
        """Whether some trajectory stays in the domain for good. B is bounded on it, so A must contract."""
        return self.lingers


def joined(first: Points, second: Points) -> Points:
    """For each requirement, the first points and then the second."""
    both = {name: np.concatenate([first[name], second[name]]) for name in first if name in second}
    return {**first, **second, **both}


def draw_samples(problem: Problem, key: jax.Array, settings: Settings | None = None) -> Samples:
    """Samples for `train`: uniform on each requirement's set, with a share of them on its faces.

    They are drawn on the host, since thin sets need a search.

    Args:
        problem: The loop, and what is asked of it.
        key: A JAX random key.
        settings: They give the number of `samples`, and any `lookahead` and `domain`.

    Returns:
        `samples` pairs (x, fᵏ(x)), and half as many initial and unsafe states.

    Raises:
        InputError: No barrier can settle the problem, or the domain does not fit it.

    Examples:
        >>> import jnbf
        >>> sets = jnbf.Box([-4], [4]), jnbf.Box([0], [1]), jnbf.Box([3], [4])
        >>> problem = jnbf.Problem(lambda x: x / 2, *sets)
        >>> samples = draw_samples(problem, jax.random.key(0), Settings(samples=64, lookahead=3))
        >>> samples.unsafe.shape, np.allclose(samples.decrease[:, 1], samples.decrease[:, 0] / 8)
        ((32, 1, 1), True)
    """
    settings = settings or Settings.for_problem(problem)
    named = {
        name: fused(each) for name, each in requirements(problem, *given_scope(problem, settings)).items()
    }
    rng = generator(key)
    return assemble(named, draw_points(named, rng, settings), {}, rng, settings.samples)


def draw_points(named: Mapping[str, Requirement], rng: np.random.Generator, settings: Settings) -> Points:
    """Points of every requirement's region. The parts of a union get equal shares.

    Steps out of the workspace get none. Few barriers fail there, and the verifier says when one does.
    """
    named = {name: requirement for name, requirement in named.items() if not requirement.is_exit}
    kinds, points = [requirement.kind for requirement in named.values()], {}
    for name, requirement in named.items():
        count = _count(requirement.kind, settings.samples) // kinds.count(requirement.kind)
        if requirement.kind == "initial" and requirement.step is not None:
            # Each of these points gives a state for every step ahead.
            count //= min(requirement.steps + 1, 8)
        points[name] = sample_region(requirement.region, rng, count + 1, FACE_SHARE * settings.resample)
        if requirement.strict_guards and (guards := requirement.region.graph) is not None:
            # A state that is clipped to a face is on the set's edge, and rounding must not put it inside.
            points[name] = points[name][(enclose_points(guards, points[name])[1] < 0).all(axis=1)]
    return points


def _count(kind: str, samples: int) -> int:
    return samples if kind == "decrease" else samples // 2


def assemble(
    named: Mapping[str, Requirement],
    points: Points,
    extra: Points,
    rng: np.random.Generator,
    samples: int,
    visited: np.ndarray | None = None,
    may_contract: bool = True,
) -> Samples:
    """Shuffle points into arrays of a fixed size. `extra`, with `visited` as initial, may fill half."""
    stepping = named["decrease"]
    size, box = stepping.size, stepping.region.box
    domain = Box(box.lower[:size], box.upper[:size])

    def gather(source: Points, kind: str, more: np.ndarray | None = None) -> np.ndarray:
        """Rows of single states; for `decrease`, of x, fᵏ(x) and the rest of the point."""
        parts = [np.empty((0, size + box.size * (kind == "decrease"))) if more is None else more]
        for name, rows in source.items():
            if named[name].kind == kind and len(rows):
                states = named[name].states(rows)[:, named[name].is_exit :].reshape(-1, _reads(kind), size)
                usable = (abs(states - domain.center) <= FAR * domain.unit).all(axis=(1, 2))
                states = states.reshape(len(states), -1)
                parts.append((np.hstack([states, rows[:, size:]]) if kind == "decrease" else states)[usable])
        return rng.permutation(np.concatenate(parts))

    arrays = []
    for kind in KINDS:
        count = _count(kind, samples)
        favoured = gather(extra, kind, visited if kind == "initial" else None)[: count // 2]
        rows = np.concatenate([favoured, gather(points, kind)])[:count]
        if not len(rows):
            # An empty set asks nothing. NaN rows are masked out of the loss.
            rows = np.full((1, rows.shape[1]), np.nan)
        states, noise = np.hsplit(rows[rng.permutation(count) % len(rows)], [_reads(kind) * size])
        arrays.append(states.reshape(count, -1, size))
    initial, unsafe, decrease = arrays
    stride = np.median((abs(decrease[:, 1] - decrease[:, 0]) / domain.unit).max(axis=1))
    relative_step = np.clip(np.nan_to_num(3 * stride), 1e-3, 1.0)
    steps = min(int(200 / relative_step), 2000) // stepping.steps + 1
    stays = np.bool_(may_contract and _some_stay(stepping, domain, initial[:16, 0], steps))
    # Samples cover a plane's sets well, and each target adds to the compile time.
    sets = [each for each in named.values() if each.region.box.size == size and each.step is None]
    sets = [each for each in sets if not each.strict_guards]
    targets = (stepping, *(sets if size > 2 and len(sets) <= _MOST_TARGETS else ()))
    return Samples(initial, unsafe, decrease, relative_step, stays, targets, noise, np.True_)


def _reads(kind: str) -> int:
    return 2 if kind == "decrease" else 1


def _some_stay(stepping: Requirement, domain: Box, states: np.ndarray, steps: int) -> bool:
    calm = stepping.region.box.center[stepping.size :]
    for _ in range(steps):
        states = stepping.states(np.hstack([states, np.tile(calm, (len(states), 1))]))[:, 1]
        states = states[domain.contains(states)]
        if not len(states):
            break
    return len(states) > 0

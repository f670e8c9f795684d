"""Look for a line of equilibria on which a state is held at one value, and for a box of rest round it."""

from typing import NamedTuple

import numpy as np

from jnbf.graph.operations import Numbers
from jnbf.methods.invariant.survey import breaks, held_values, images_of
from jnbf.problem import Problem
from jnbf.sets import Box, sample_box

_GROUPS, _RUNS, _STEPS = 8, 256, 128
"""The runs of a group share their parameters and disturbances, so they differ only in where they start."""
_STILL, _SPREAD = 1e-6, 1e-2
"""As shares of the domain's half-width: the longest step at rest, and the shortest line."""
_PROBES, _HALVINGS = 512, 12
_INSET = 1e-3
"""How far a face is drawn back from where the state is let go, as a share of the domain's half-width."""


class Rest(NamedTuple):
    """A box of rest, and the equilibria past its end, as rows."""

    box: Box
    left_out: np.ndarray


def find_rest(
    problem: Problem, domain: Box, hull: Box, share: float, rng: np.random.Generator
) -> Rest | None:
    """A flat box in which some state stays put, if equilibria in it form a line.

    Where the line runs on past `hull`, which holds the reachable states, the box ends `share` of the way
    from the line's last safe point to the hull. That leaves room for a barrier's edge on either side.
    """
    for axis, value in [] if problem.is_flow else held_values(images_of(problem, domain, rng)):
        lower, upper = domain.lower.copy(), domain.upper.copy()
        if not lower[axis] <= value <= upper[axis]:
            continue
        lower[axis] = upper[axis] = value
        if (line := _equilibria(problem, Box(lower, upper), axis, rng)) is None:
            continue
        middle = line[np.argsort(line[:, (line.std(axis=0) / domain.unit).argmax()])[len(line) // 2]]
        ends = _grown(problem, middle, np.array([lower, upper]), axis, rng)
        whole = Box(*ends)
        for side, (sign, last, reached) in enumerate(
            [(1, line.min(axis=0), hull.lower), (-1, line.max(axis=0), hull.upper)]
        ):
            runs_on = sign * (reached - last) > _SPREAD * domain.unit
            inner = sign * np.maximum(sign * ends[side], sign * (last + share * (reached - last)))
            ends[side] = np.where(runs_on & (lower < upper), inner, ends[side])
        if (ends[0] <= ends[1]).all():
            return Rest(Box(*ends), line[whole.contains(line) & ~Box(*ends).contains(line)])
    return None


def _equilibria(problem: Problem, face: Box, axis: int, rng: np.random.Generator) -> np.ndarray | None:
    """Safe equilibria on a face, if they differ under the same inputs and none of the inputs lets go."""
    states = sample_box(face, rng, _GROUPS * _RUNS)
    # A line may be short, and close to any face: as a standstill is, among all speeds.
    ends = np.where(rng.random(states.shape) < 0.5, face.lower, face.upper)
    states = np.clip(ends + (states - ends) * rng.random(states.shape) ** 4, *face)
    groups = np.arange(len(states)) % _GROUPS
    inputs = sample_box(problem.uncertainty, rng, _GROUPS, 1.0)
    is_held = _stays(problem, states, axis, rng)
    states, groups, step = states[is_held], groups[is_held], np.zeros((0, problem.size))
    for _ in range(_STEPS):
        following = problem.dynamics.evaluate(np.hstack([states, inputs[groups]]))
        goes_on = face.contains(following)
        states, groups, step = following[goes_on], groups[goes_on], (following - states)[goes_on]
    is_still = (abs(step) <= _STILL * face.unit).all(axis=1) & ~breaks(problem, states)
    is_still &= _stays(problem, states, axis, rng)
    lines = [states[is_still & (groups == group)] for group in range(_GROUPS)]
    lines = [line for line in lines if len(line) and (np.ptp(line, axis=0) > _SPREAD * face.unit).any()]
    return np.vstack(lines) if lines else None


def _stays(problem: Problem, states: np.ndarray, axis: int, rng: np.random.Generator) -> np.ndarray:
    """Whether each state keeps this entry exactly, under each of a few extreme inputs."""
    tried = np.tile(states, (_GROUPS, 1))
    points = np.hstack([tried, sample_box(problem.uncertainty, rng, len(tried), 1.0)])
    return (problem.dynamics.evaluate(points)[:, axis] == tried[:, axis]).reshape(_GROUPS, -1).all(axis=0)


def _grown(
    problem: Problem, point: np.ndarray, limits: np.ndarray, axis: int, rng: np.random.Generator
) -> np.ndarray:
    """The ends of a box round a point, each pushed out while the box is safe and holds the state."""
    ends = np.array([point, point])

    def holds(place: tuple[int, ...], end: Numbers) -> bool:
        trial = ends.copy()
        trial[place] = end
        states = sample_box(Box(*trial), rng, _PROBES // _GROUPS, 0.9)
        states[:, place[1]] = end
        return bool(_stays(problem, states, axis, rng).all() and not breaks(problem, states).any())

    for place in np.ndindex(ends.shape):
        good, bad = ends[place], limits[place]
        if holds(place, bad):
            ends[place] = bad
            continue
        for _ in range(_HALVINGS):
            middle = (good + bad) / 2
            good, bad = (middle, bad) if holds(place, middle) else (good, middle)
        inset = _INSET * np.ptp(limits[:, place[1]]) / 2
        ends[place] = good + np.clip(ends[place] - good, -inset, inset)
    return ends

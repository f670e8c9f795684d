"""Trapping regions: where one local model holds for all time.

Under that model the loop is a linear system with bounded inputs. What it reaches along each guard's normal is
known exactly, so nothing is lost from step to step. docs/tubes.md has the argument.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np

from jnbf.certificates.findings import Sealed
from jnbf.certificates.theorem import seal
from jnbf.certificates.tube.requirements import Requirements, last_opening
from jnbf.precision import EPSILON, UNDERFLOW
from jnbf.problem import Problem
from jnbf.reachability.batches import take
from jnbf.reachability.forms import Chart, Guards
from jnbf.reachability.local_models import LocalModel, Modeller
from jnbf.reachability.zonotope import Zonotope

_MOST_NUMBERS = 2**22
"""Of a trap's normals over all steps. It limits how slowly the loop may settle."""


class Candidates(NamedTuple):
    """Guesses at traps, as rows."""

    region: Zonotope
    """States and parameters, round which the local model is made. The state is to stay in its box."""
    precision: np.ndarray
    at_rim: np.ndarray
    """These two are as in `Aims`."""
    late_lower: np.ndarray
    late_upper: np.ndarray
    """The box of states that is to hold from the `last_opening` on."""


@dataclass(frozen=True, eq=False, init=False)
class Trap(Sealed):
    """From a set that it `admits`, the state stays in its boxes, which keep the lasting requirements."""

    problem: Problem
    candidate: Candidates
    """One row."""
    chart: Chart
    normals: np.ndarray
    """`[steps, n + p, guards]`: each guard's normal in the chart, carried back through that many steps."""
    least: np.ndarray
    most: np.ndarray
    """`[steps, guards]`: the range along it from which no disturbance or error breaks the guard then."""
    is_late: np.ndarray
    """For each guard, whether it only keeps the state in the late box."""

    @property
    def region(self) -> Zonotope:
        return self.candidate.region

    @property
    def reached(self) -> np.ndarray:
        """The least states and minus the greatest: a row before the `last_opening`, and one after."""
        region, size = self.region, self.problem.size
        boxes = (region.lower[:, :size], region.upper[:, :size]), self.candidate[-2:]
        return np.vstack([np.hstack([lower, -upper]) for lower, upper in boxes])

    def admits(self, sets: Zonotope, steps: np.ndarray) -> np.ndarray:
        """Whether each set of states and parameters is trapped, at its step."""
        states, wait = sets.coordinates(0, self.problem.size), last_opening(self.problem) - steps
        # A sample that is due in the late box has no earlier period to put it there.
        is_in_time = (wait > 0) | _is_within(states, *self.candidate[-2:])
        is_trapped, start = is_in_time & _is_within(sets, *self.region[-2:]), 0
        while is_trapped.any() and start < len(self.normals):  # Most sets fail within the first few steps.
            ahead = np.arange(start, start := min(2 * start + 1, len(self.normals)))
            coordinates = self.chart.coordinates(take(sets, is_trapped))
            values = coordinates.affine(np.hstack([*self.normals[ahead]]), 0.0)
            low, high = (ends.reshape(-1, *self.least[ahead].shape) for ends in values[-2:])
            is_early = self.is_late & (ahead[:, None] < wait[is_trapped, None, None])
            fits = ((low >= self.least[ahead]) & (high <= self.most[ahead])) | is_early
            is_trapped[is_trapped] = fits.all(axis=(1, 2))
        return is_trapped


def _is_within(sets: Zonotope, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    return ((sets.lower >= lower) & (sets.upper <= upper)).all(axis=-1)


def traps(modeller: Modeller, candidates: Candidates) -> tuple[list[Trap | None], LocalModel]:
    """For each candidate, its trap if that is proved; and the local models of all."""
    problem, candidates = modeller.problem, jax.tree.map(np.array, candidates)
    regions = candidates.region
    with np.errstate(all="ignore"):
        models = modeller.models(*candidates[:3])
        requirements, may_trap = Requirements(problem, False), models.holds
        for box, until in ((regions[-2:], last_opening(problem) - 1), (candidates[-2:], np.inf)):
            may_trap = may_trap & requirements.lasting_kept(Zonotope.of_box(*box), until)
        found = [
            _trap(problem, *take((candidates, models), slice(row, row + 1))) if may else None
            for row, may in enumerate(may_trap)
        ]
    return found, models


def _trap(problem: Problem, candidate: Candidates, model: LocalModel) -> Trap | None:
    """The trap, if from anywhere in its box the linear system keeps the guards after some number of steps."""
    region = candidate.region
    size, sides = problem.size, region.size
    always, late = (_in_box(model, *(end[:, :size] for end in box)) for box in (region[-2:], candidate[-2:]))
    guards = Guards.side_by_side([model.guards, always, late])
    is_late = np.arange(guards.center.size) >= guards.center.size - late.center.size
    end = model.chart.coordinates(model.end)
    linear, errors = np.split(end.generators, [sides], axis=1)
    matrix = np.hstack([linear[0], np.eye(sides, sides - size, -size)])
    pushes = end._replace(generators=errors)
    box, normals = model.chart.coordinates(Zonotope.of_box(*region[-2:])), [guards.linear[0]]
    while 2 * len(normals) * normals[0].size <= _MOST_NUMBERS:
        for _ in range(len(normals)):
            normals.append(matrix @ normals[-1])
        stack, rounding = np.array(normals), 2 * (len(normals) + sides + 8) * EPSILON
        # A guard's own errors, and then what the push of each earlier step adds along its normal.
        pushed = pushes.affine(np.hstack([*stack[:-1, :size]]), 0.0)
        low = np.vstack([guards.center - guards.radius, pushed.lower.reshape(len(stack) - 1, -1)])
        high = np.vstack([guards.center + guards.radius, pushed.upper.reshape(len(stack) - 1, -1)])
        # Each product above was rounded, and the chart's coordinates are at most 1.
        carried = np.pad(abs(matrix).sum(axis=0) @ abs(stack[:-1]), [(1, 0), (0, 0)])
        error = rounding * (np.maximum(-low, high) + carried) + UNDERFLOW
        least = np.nextafter(guards.least - np.cumsum(low - error, axis=0), np.inf)
        most = np.nextafter(guards.most - np.cumsum(high + error, axis=0), -np.inf)
        if not (least < most).all():
            return None
        last = box.affine(stack[-1], 0.0)
        if _is_within(last, least[-1], most[-1]).all():
            for array in (*jax.tree.leaves(candidate), *model.chart, is_late, stack, least, most):
                array.flags.writeable = False
            ranges = {"normals": stack, "least": least, "most": most, "is_late": is_late}
            return seal(Trap, problem=problem, candidate=candidate, chart=model.chart, **ranges)
    return None


def _in_box(model: LocalModel, lower: np.ndarray, upper: np.ndarray) -> Guards:
    """Guards that keep the state in a box through a period. A state that is clipped to it needs none."""
    path, size = model.path, lower.size
    lower, upper = (np.tile(end, path.center.size // size) for end in (lower, upper))
    # The first form of the path is the state at the sample, which the last period's end has bounded.
    least = np.hstack([model.end.lower, path.least[:, size:]])
    most = np.hstack([model.end.upper, path.most[:, size:]])
    return path._replace(
        least=np.where(least >= lower, -np.inf, lower), most=np.where(most <= upper, np.inf, upper)
    )


def landings_in(traps: Sequence[Trap], sets: Zonotope, steps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each set: the place of a trap that admits it, or -1; and how far it extends, in a trap's widths."""
    size, found = traps[0].problem.size, np.full(len(sets.center), -1)
    lower, upper = (np.vstack([trap.region[end] for trap in traps]) for end in (-2, -1))
    is_inside = (sets.lower[:, None] >= lower) & (sets.upper[:, None] <= upper)
    for index in np.flatnonzero(is_inside.all(axis=-1).any(axis=0)).tolist():
        found[traps[index].admits(sets, steps)] = index
    extents = np.maximum(sets.upper[:, None] - lower, upper - sets.lower[:, None]) / (upper - lower)
    extents = np.where(is_inside[..., size:].all(axis=-1), extents[..., :size].max(axis=-1), np.inf)
    return found, extents.min(axis=-1)

"""A problem with some of its ranges stretched about their middles, and a trajectory moved with them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from jnbf.certificates.trajectory.witness import Trajectory, witness
from jnbf.errors import InputError, suggest
from jnbf.graph import Graph, GraphBuilder
from jnbf.problem import Problem
from jnbf.sets import Box, Region


@dataclass(frozen=True, eq=False)
class Stretch:
    """The ranges of a problem that are to be scaled."""

    problem: Problem
    names: tuple[str, ...]
    """States, whose initial ranges are meant, parameters and disturbances."""

    @classmethod
    def of(cls, problem: Problem, scale: str | Sequence[str]) -> "Stretch":
        """From `disturbances`, `parameters`, `initial` or names: a list, or text with commas."""
        words = scale.split(",") if isinstance(scale, str) else scale
        if not isinstance(words, Sequence) or not words or not all(isinstance(word, str) for word in words):
            raise InputError(f"scale must be disturbances, parameters, initial, or names, not {scale!r}.")
        groups = {
            "initial": problem.states,
            "parameters": problem.parameter_names,
            "disturbances": problem.disturbance_names,
        }
        known = [name for names in groups.values() for name in names]
        widths = np.append(
            np.max([part.box.radius for part in problem.initial], 0), problem.uncertainty.radius
        )
        wide = [name for name, width in zip(known, widths, strict=True) if width > 0]
        chosen: set[str] = set()
        for word in map(str.strip, words):
            if word not in known and word not in groups:
                raise InputError(f"There is no range '{word}' to scale. {suggest(word, [*groups, *known])}")
            names = [word] if word in known else groups[word]
            if not names:
                raise InputError(f"The problem has no {word} to scale.")
            if set(names).isdisjoint(wide):
                raise InputError(f"Scaling '{word}' changes nothing: a single value has no width to stretch.")
            chosen.update(names)
        return cls(problem, tuple(name for name in wide if name in chosen))

    def by(self, factor: float) -> Problem:
        """The problem with the ranges `factor` times as wide. The initial set is cut to the workspace."""
        problem, changes = self.problem, dict[str, Any]()
        if factor == 1:
            return problem
        if (chosen := self._among(problem.states)).any():
            changes["initial"] = [self._region(part, chosen, factor) for part in problem.initial]
        if (chosen := self._among(problem.parameter_names)).any():
            changes["parameters"] = _stretched(problem.parameters, chosen, factor)
        if (chosen := self._among(problem.disturbance_names)).any():
            changes["disturbances"] = _stretched(problem.disturbances, chosen, factor)
        return problem.replace(**changes)

    @property
    def limit(self) -> float:
        """The factor beyond which nothing grows, because the workspace cuts it off."""
        problem, chosen = self.problem, self._among(self.problem.states)
        if chosen.sum() < len(self.names) or any(part.where is not None for part in problem.initial):
            return np.inf
        factors = [1.0]
        for box in (part.box for part in problem.initial):
            room = np.maximum(box.center - problem.workspace.lower, problem.workspace.upper - box.center)
            factors += list((room / box.unit)[chosen & (box.radius > 0)])
        return float(max(factors))

    def moved(self, trajectory: Trajectory, old: float, new: float, deadline: float) -> Trajectory | None:
        """A witness for the factor `old`, drawn in to fit `new`, if it is proved to break a requirement."""
        before, after = self.by(old), self.by(new)
        start = np.append(trajectory.states[0], trajectory.parameters)
        home = next(k for k, part in enumerate(before.initial) if part.contains(trajectory.states[0]))
        boxes = [each.initial[home].box.times(each.parameters) for each in (before, after)]
        clause = next(c for c in (*after.clauses, after.deadline) if c and c.name == trajectory.requirement)
        periods = round((trajectory.time or 0) / (after.period or 1), 9)
        noise = _mapped(trajectory.disturbances, before.disturbances, after.disturbances)
        with np.errstate(all="ignore"):
            return witness(after, _mapped(start, *boxes), noise, clause, periods, deadline)

    def _among(self, names: Sequence[str]) -> np.ndarray:
        return np.array([name in self.names for name in names], bool)

    def _region(self, region: Region, chosen: np.ndarray, factor: float) -> Region:
        box, where = _stretched(region.box, chosen, factor), region.where
        if isinstance(where, Graph) and factor > 0:
            # A state is in the stretched set if shrinking it back lands in the original.
            builder, shrink = GraphBuilder(box.size), np.where(chosen, 1 / factor, 1.0)
            builder.apply(where, builder.linear({0: np.diag(shrink)}, region.box.center * (1 - shrink)))
            where = builder.build()
        return Region(Box(*(np.clip(end, *self.problem.workspace) for end in box)), where)


def _stretched(box: Box, chosen: np.ndarray, factor: float) -> Box:
    lower, upper = box.center - factor * box.radius, box.center + factor * box.radius
    return Box(np.where(chosen, lower, box.lower), np.where(chosen, upper, box.upper))


def _mapped(points: np.ndarray, old: Box, new: Box) -> np.ndarray:
    """The points of `new` that lie as these do in `old`."""
    return np.clip(new.center + (points - old.center) / old.unit * new.radius, *new)

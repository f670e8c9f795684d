"""Over how many steps a barrier is to decrease, and on which box: from the settings, or simulations."""

from functools import cached_property
from itertools import islice
from typing import NamedTuple

import numpy as np

from jnbf.certificates.barrier.conditions import checked_domain
from jnbf.certificates.barrier.forbidden import overlap
from jnbf.certificates.barrier.sampled_loop import sampled_loop
from jnbf.errors import InputError
from jnbf.graph import fuse
from jnbf.methods.barrier.survey import Survey, overshoots
from jnbf.problem import Problem
from jnbf.sets import Box
from jnbf.settings import MAX_LOOKAHEAD, Settings

_LEAST_RADIUS = 0.02
"""A side of the hull counts as at least this share of the problem's extent, so that a flat one gets room."""
_NARROWINGS = (1.0, 0.6, 0.35, 0.2)
"""Shares of the margin to try, until the domain lies in the basin of attraction."""
_CONTRACTION, _ESCAPED = 0.3, 100.0
_MOST_FRESH_INPUTS, _MOST_LAYERS = 256, 2048
"""Limits on a chosen lookahead, by what it adds to a condition's graph."""


class Scope(NamedTuple):
    """The fields of the same names in `Barrier`."""

    lookahead: int = 1
    domain: Box | None = None

    def box(self, problem: Problem) -> Box:
        return checked_domain(problem, self.domain)

    def matches(self, other: "Scope") -> bool:
        return np.array_equal(self.to_array(), other.to_array())

    def to_array(self) -> np.ndarray:
        return np.hstack([float(self.lookahead), *(self.domain or ())])

    @classmethod
    def from_array(cls, array: np.ndarray) -> "Scope":
        return cls(int(array[0]), Box(*array[1:].reshape(2, -1)) if len(array) > 1 else None)


class Narrowing(NamedTuple):
    """How to make a scope from simulations."""

    margin: float
    """What the domain adds to each side of the simulated states' hull, in half-widths of the hull."""
    contraction: float | None = None
    """The lookahead is the number of steps in which the domain shrinks to this share of itself."""
    lookahead: int = 1
    """The lookahead where there is no `contraction`, or the domain does not contract."""


_PLAIN = Narrowing(0.6)


class ScopeChooser:
    """Fills in what the settings leave open. It simulates only when it has to."""

    def __init__(self, problem: Problem, settings: Settings, deadline: float = np.inf) -> None:
        self._problem, self._settings, self._deadline = problem, settings, deadline
        self._domain = _fixed_domain(problem, settings)

    @cached_property
    def survey(self) -> Survey:
        return Survey.of(self._problem, np.random.default_rng(0))

    def choose(self, narrowing: Narrowing | None, hints: tuple[Box, ...] = ()) -> Scope:
        """With no `narrowing`, the paper's one step on the whole workspace, as far as that is allowed.

        `hints` are boxes that trajectories may fill. A domain that is chosen takes in some of them.
        """
        problem, settings, domain = self._problem, self._settings, self._domain
        may_narrow = settings.domain is None and narrowing is not None
        must_narrow = settings.domain == "narrow" or not problem.has_workspace
        margin, contraction, lookahead = narrowing or _PLAIN
        steps = None
        if domain is None and (may_narrow or must_narrow):
            domain, steps = self._well_inside_basin(margin, contraction or _CONTRACTION, hints)
        elif contraction and not settings.lookahead:
            steps = self._settling_steps(checked_domain(problem, domain), contraction)
        if domain is not None and np.array_equal(list(domain), list(problem.workspace)):
            domain = None
        if settings.lookahead:
            return Scope(settings.lookahead, domain)
        lookahead = steps if contraction and steps else lookahead
        return Scope(1 if lookahead == 1 else min(lookahead, self._longest_lookahead(domain)), domain)

    def _well_inside_basin(
        self, margin: float, contraction: float, hints: tuple[Box, ...]
    ) -> tuple[Box, int | None]:
        """The widest domain that contracts nearly as fast as the narrowest, with its steps if it does.

        Near the edge of the basin of attraction, trajectories dawdle and then part, which no bound follows.
        """
        domains = [self._narrow(share * margin, hints) for share in _NARROWINGS]
        if (least := self._settling_steps(domains[-1], contraction)) is None:
            return domains[1], None
        for domain in domains[:-1]:
            if (steps := self._settling_steps(domain, contraction)) and steps <= 1.3 * least + 2:
                return domain, steps
        return domains[-1], least

    def _longest_lookahead(self, domain: Box | None) -> int:
        loop = sampled_loop(self._problem, checked_domain(self._problem, domain), self._deadline)
        limits = _MOST_FRESH_INPUTS // max(loop.fresh.size, 1), _MOST_LAYERS // len(fuse(loop.step).nodes)
        return max(1, min(MAX_LOOKAHEAD, *limits))

    def _narrow(self, margin: float, hints: tuple[Box, ...]) -> Box:
        problem, hull = self._problem, self.survey.hull
        room = margin * np.maximum(hull.radius, _LEAST_RADIUS * problem.extent.unit)
        # A hint may be far too wide, and the box of an initial set with `where` may be the workspace.
        near = Box(hull.lower - room / 4, hull.upper + room / 4)
        boxes = [hull, *filter(None, (overlap(hint, near) for hint in hints))]
        boxes += [part.box for part in problem.initial if part.where is None]
        ends = np.array([end for box in boxes for end in box])
        lower, upper = ends.min(axis=0) - room, ends.max(axis=0) + room
        return Box(np.maximum(lower, problem.workspace.lower), np.minimum(upper, problem.workspace.upper))

    def _settling_steps(self, domain: Box, contraction: float) -> int | None:
        """The steps after which simulations from the domain stay contracted; None if they do not."""
        if (rest := self.survey.rest) is None:
            return None
        shares = islice(overshoots(self._problem, domain, rest, np.random.default_rng(0)), 4 * MAX_LOOKAHEAD)
        steps, share = 1, np.inf
        for step, share in enumerate(shares, start=1):
            steps = step + 1 if share > contraction else steps
            if share > _ESCAPED or step >= 1.5 * steps:
                break
        return steps if share < 1 else None


def given_scope(problem: Problem, settings: Settings) -> Scope:
    """The scope of a stage that is called on its own."""
    return ScopeChooser(problem, settings).choose(None)


def _fixed_domain(problem: Problem, settings: Settings) -> Box | None:
    if settings.domain is None or isinstance(settings.domain, str):
        return None
    domain = checked_domain(problem, Box(*np.transpose(np.array(settings.domain))))
    for part in (part for part in problem.initial if part.where is None):
        for i in np.flatnonzero((part.box.lower < domain.lower) | (part.box.upper > domain.upper)):
            raise InputError(
                f"The setting 'domain' leaves out some of the initial set, in {problem.states[i]}."
            )
    return domain

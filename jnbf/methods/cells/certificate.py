"""Cells as a certificate: the partition on which the kernel can make the proof again."""

import time
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import ClassVar

import numpy as np

from jnbf.certificates.cells.partition import Partition
from jnbf.certificates.cells.passage import LATE, UNDEFINED, Loop, refusal
from jnbf.certificates.findings import Finding, Unproved
from jnbf.errors import InputError
from jnbf.messages import point_in_words, time_in_words
from jnbf.methods.cells.refinement import MOST_CUTS, Refinement, Shortfall
from jnbf.problem import MAX_HORIZON, Problem
from jnbf.progress import OnProgress, Progress
from jnbf.verify.protocol import Verifier

_MOST_PASSAGES = 4
"""Another machine rounds differently, so a cell that only just passed may have to be halved."""


@dataclass(frozen=True, eq=False)
class Cells:
    """A proof for a controller with discrete actions, as `prove` finds it. `check` trusts none of it.

    Boxes go from the initial set to the horizon or the target, under every action that is possible on each.
    At each sample they are cut by these cells, and the parts in one cell are joined.
    """

    method: ClassVar[str] = "cells"
    """What a result calls this kind of certificate."""

    partition: Partition = field(repr=False)
    """The cuts, along the states and then the parameters."""
    unit: np.ndarray = field(repr=False)
    """A length for each of those."""
    last_step: int
    """The last sample at which a box is still on its way."""

    def check(
        self, problem: Problem, deadline: float, verifier: Verifier | None, on_event: OnProgress | None
    ) -> Finding:
        """Prove it again. `jnbf.check` calls this; cells have no use for a verifier."""
        cells, details = Cells.from_arrays(self.to_arrays(), problem), {"certificate": self}
        if cause := refusal(problem):
            return Finding("refuted", f"The cells are no proof. {cause}", details)
        refinement = Refinement(Loop(problem, cells.unit), cells.partition, np.zeros(0, int))
        for _ in refinement.work(_MOST_PASSAGES):
            if (left := deadline - time.monotonic()) <= 0:
                message = "The time ran out before the cells were proved."
                return Finding("unknown", message, details, time_may_help=True)
            if on_event is not None:
                on_event(Progress(0, 0, "cells", left, pieces=len(refinement.partition.parents) + 1))
        if refinement.proof is not None:
            return replace(cells, last_step=refinement.last_step).attached_to(refinement.proof)
        assert refinement.shortfall is not None
        message = f"The cells could not be proved. {failure(problem, refinement.shortfall)}"
        return Finding("unknown", message, details)

    def attached_to(self, finding: Finding) -> Finding:
        """The kernel's verdict, with this as the certificate that goes with it."""
        count = len(self.partition.parents) + 1
        message = f"The proof follows every possible action through {count:,} cell{'s' * (count > 1)}."
        return finding._replace(message=message, details={"certificate": self})

    def to_arrays(self) -> dict[str, np.ndarray]:
        """Everything in it, by name, as plain numbers."""
        cuts = {name: getattr(self.partition, name) for name in ("parents", "axes", "levels")}
        return cuts | {"unit": self.unit, "last_step": np.array(self.last_step)}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray], problem: Problem) -> "Cells":
        """The inverse of `to_arrays`.

        Raises:
            InputError: An array is missing, or does not fit the problem.
        """
        sides, cuts = problem.size + problem.parameters.size, np.size(arrays.get("parents", ()))
        if cuts > MOST_CUTS:
            raise InputError(f"The cells have {cuts:,} cuts; the limit is {MOST_CUTS:,}.")
        parents, axes = (_array(arrays, name, (cuts,), np.int64) for name in ("parents", "axes"))
        levels, unit = (
            _array(arrays, "levels", (cuts,), np.float64),
            _array(arrays, "unit", (sides,), np.float64),
        )
        last_step = int(_array(arrays, "last_step", (), np.int64))
        if not (unit > 0).all() or not 0 <= last_step <= MAX_HORIZON:
            raise InputError("The cells' `unit` must be positive, and their `last_step` within any horizon.")
        try:
            return cls(Partition(sides, parents, axes, levels), unit, last_step)
        except Unproved as fault:
            raise InputError(f"The cells are no partition: {fault}.") from None


def failure(problem: Problem, shortfall: Shortfall) -> str:
    """Where and when a box failed, and how."""
    place = point_in_words(problem.states, shortfall.suspects[0], 4)
    if shortfall.fault == UNDEFINED:
        how = (
            "a requirement may be broken within the period, or " * problem.is_flow
            + "the loop may be undefined"
        )
    elif shortfall.fault == LATE:
        how = "the state may not reach the target in time" if problem.target else "the boxes grew too many"
    else:
        clause = problem.clauses[shortfall.fault]
        how = (
            f"the state may { ({'unsafe': 'reach', 'goal': 'miss'}.get(clause.kind, 'leave')) } {clause.name}"
        )
    return f"Near {place} at {time_in_words(problem, shortfall.step)}, {how}."


def _array(arrays: Mapping[str, np.ndarray], name: str, shape: tuple[int, ...], kind: type) -> np.ndarray:
    if name not in arrays:
        raise InputError(f"The cells have no array `{name}`.")
    array = np.asarray(arrays[name])
    if array.shape != shape or not np.can_cast(array.dtype, kind) or not np.isfinite(array).all():
        numbers = "whole" if kind is np.int64 else "finite"
        raise InputError(f"The cells' `{name}` must hold {numbers} numbers, in the shape {shape}.")
    return array.astype(kind)

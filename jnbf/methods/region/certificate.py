"""A region of safe starts as a certificate: the cells with which the kernel can make the proof again."""

import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jnbf.certificates.findings import Finding
from jnbf.certificates.region.cells import Cells
from jnbf.certificates.region.induction import Induction
from jnbf.errors import InputError
from jnbf.graph.operations import Numbers
from jnbf.messages import box_in_words
from jnbf.methods.protocol import TimeUp
from jnbf.methods.region.monitor import MOST_BOXES, covered_share
from jnbf.methods.region.scouting import starts_in
from jnbf.precision import is_traced
from jnbf.problem import MAX_HORIZON, Problem
from jnbf.progress import OnProgress, Progress
from jnbf.sets import Box
from jnbf.verify.protocol import Verifier

WITHIN = ("workspace", "initial")
_SAMPLES = 20_000


@dataclass(frozen=True, eq=False)
class SafeRegion:
    """The starts that `find_region` has proved to meet every requirement. `check` trusts none of it."""

    method: ClassVar[str] = "region"
    """What a result calls this kind of certificate."""

    cells: Cells = field(repr=False)
    """The boxes whose union it is."""
    steps: int = field(repr=False)
    """The most periods for which a cell is followed."""
    monitor: Box = field(repr=False)
    """A few boxes within it, as rows, from which region.onnx is made."""
    within: str
    """What was searched: the `workspace`, or the `initial` set."""
    share: float
    """Of that volume. It is exact for the workspace, and found by sampling for the initial set."""
    simulated_share: float
    """The share of that volume in which simulation found no violation. `check` does not repeat that."""

    def contains(self, states: ArrayLike) -> Numbers:
        """Whether each state is proved safe, for all parameters. It is pure, and exact in float32 too.

        Args:
            states: `[..., n]`.

        Returns:
            Booleans of shape `[...]`. They are false for a NaN.

        Raises:
            InputError: The last axis is not the states'.
        """
        points: Numbers = jnp.asarray(states) if is_traced(states) else np.asarray(states, np.float64)
        if points.shape[-1:] != (size := self.cells.box.size,):
            raise InputError(f"The states have shape {points.shape}, but the last axis must be {size}.")
        if is_traced(states):
            return self.cells.holds_traced(points.astype(jnp.promote_types(points.dtype, jnp.float32)))
        rows = points.reshape(-1, size)
        return self.cells.holds(rows, rows).reshape(points.shape[:-1])

    @cached_property
    def monitor_share(self) -> float:
        """The share of the region's volume that `monitor` covers, by sampling."""
        return covered_share(self.cells, self.monitor)

    def check(
        self, problem: Problem, deadline: float, verifier: Verifier | None, on_event: OnProgress | None
    ) -> Finding:
        """Prove it again, with no search. `jnbf.check` calls this; a region has no use for a verifier."""
        region = SafeRegion.from_arrays(self.to_arrays(), problem)

        def report(share: float) -> None:
            if on_event is not None:
                on_event(Progress(0, 0, "region", deadline - time.monotonic(), proved_share=share))

        try:
            induction = Induction(problem, region.cells.box, timer(deadline))
            # Another machine rounds differently, so a cell may land a little later.
            failed = induction.admit(region.cells, 2 * region.steps, report)
        except TimeUp:
            return Finding("unknown", "The time ran out before the region was proved.", time_may_help=True)
        for node in failed[:1]:
            cell = box_in_words(problem.states, Box(*(end[node] for end in region.cells.ends)))
            return Finding(
                "unknown", f"The region could not be proved: {len(failed):,} of its cells fail, as at {cell}."
            )
        return induction.conclude(region)

    def to_arrays(self) -> dict[str, np.ndarray]:
        """Everything in it, by name, as plain numbers."""
        cells = self.cells
        return {
            "box": np.stack(tuple(cells.box)),
            "parents": cells.parents.astype(np.int32),
            "axes": cells.axes.astype(np.int16),
            "kept": cells.kept,
            "steps": np.array(self.steps),
            "monitor": np.stack(tuple(self.monitor)),
            "within": np.array(WITHIN.index(self.within)),
            "shares": np.array([self.share, self.simulated_share]),
        }

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray], problem: Problem) -> "SafeRegion":
        """The inverse of `to_arrays`. The share is worked out again.

        Raises:
            InputError: An array is missing, or does not fit the problem.
        """

        def array(name: str, kind: type, *shape: int | None, most: float = np.inf) -> np.ndarray:
            found = arrays.get(name, np.array(None))
            fits = found.dtype.kind == np.dtype(kind).kind and found.ndim == len(shape)
            fits = fits and all(want in (None, has) for want, has in zip(shape, found.shape, strict=True))
            if not (
                fits
                and np.isfinite(found).all()
                and (most == np.inf or ((found >= 0) & (found <= most)).all())
            ):
                raise InputError(f"The region's array `{name}` is missing, or does not fit the problem.")
            return found.astype(kind)

        box = Box(*array("box", float, 2, problem.size))
        cells = Cells(box, array("parents", int, None), array("axes", int, None), array("kept", bool, None))
        monitor = Box(*array("monitor", float, 2, None, problem.size))
        if not (cells.kept.any() and 0 < len(monitor.lower) <= MOST_BOXES):
            raise InputError(
                f"A region needs a cell that is kept, and 1 to {MOST_BOXES} boxes as its monitor."
            )
        within, shares = WITHIN[array("within", int, most=1)], array("shares", float, 2, most=1).tolist()
        share = share_of(cells, problem, within)
        return cls(cells, int(array("steps", int, most=MAX_HORIZON)), monitor, within, share, shares[1])


def sampled_starts(problem: Problem, within: str) -> np.ndarray:
    """The same in every run, so that `check` finds the same share."""
    return starts_in(problem, within, np.random.default_rng(0), _SAMPLES)


def share_of(cells: Cells, problem: Problem, within: str, starts: np.ndarray | None = None) -> float:
    """Of the volume searched. It is 1 only if all of that is proved. `starts` spares sampling them again."""
    if within == "workspace":
        boxes, sides = [problem.workspace], problem.workspace.radius > 0
        share = cells.volumes[cells.kept].sum() * (cells.box.radius / problem.workspace.unit)[sides].prod()
    else:
        starts = sampled_starts(problem, within) if starts is None else starts
        boxes, share = (
            [part.box for part in problem.initial],
            cells.holds(starts, starts).sum() / max(len(starts), 1),
        )
    lower, upper = np.array([tuple(box) for box in boxes]).swapaxes(0, 1)
    return 1.0 if cells.holds(lower, upper).all() else min(float(share), 1 - 1 / _SAMPLES)


def timer(deadline: float) -> Callable[[], None]:
    """A function that raises `TimeUp` after the deadline."""

    def check_time() -> None:
        if time.monotonic() >= deadline:
            raise TimeUp

    return check_time

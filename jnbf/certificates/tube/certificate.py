"""A tube as a certificate, and its arrays."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np

from jnbf.certificates.tube.covers import FINEST_PRECISION, Cover, Pieces
from jnbf.certificates.tube.task import MOST_STEPS
from jnbf.errors import InputError
from jnbf.events import OnEvent
from jnbf.problem import Problem
from jnbf.reachability.frames import Frame
from jnbf.result import Finding
from jnbf.sets import Box
from jnbf.verify.protocol import Verifier

Arrays = Mapping[str, np.ndarray]
_MOST_ORDER = 256


@dataclass(frozen=True, eq=False)
class Tube:
    """A proof by reachability, as `prove` finds it. Give it to `check`, which trusts none of it.

    Every piece of the initial set keeps the requirements until it reaches the horizon, leaves the workspace
    or lands in a recurrent set. Every piece of a recurrent set keeps them until it leaves, or lands in one
    after a step or more.
    """

    method: ClassVar[str] = "tube"
    """What a result calls this kind of certificate."""

    initial: tuple[Cover, ...] = field(repr=False)
    """For each part of the initial set, a box of states and parameters round it, and its pieces."""
    recurrent: tuple[Cover, ...] = field(repr=False)
    """Likewise for each recurrent set."""
    lands_from: int
    """The first step at which a piece of the initial set counts as landed."""
    steps: int
    """The most steps that any piece needs."""
    order: int
    """How many generators a zonotope keeps for each coordinate."""
    unit: np.ndarray = field(repr=False)
    """A length for each state, by which a flow's steps are sized."""
    envelope: Box = field(repr=False)
    """As in a `Result`."""

    def check(
        self, problem: Problem, deadline: float, verifier: Verifier | None, on_event: OnEvent | None
    ) -> Finding:
        """Prove it again, with no search. `jnbf.check` calls this; a tube has no use for a verifier."""
        from jnbf.certificates.tube.checking import check_tube  # It needs this class.

        return check_tube(problem, Tube.from_arrays(self.to_arrays(), problem), deadline, on_event)

    def to_arrays(self) -> dict[str, np.ndarray]:
        """Everything in it, by name, as plain numbers."""
        counts = {name: np.array(getattr(self, name)) for name in ("lands_from", "steps", "order")}
        covers = cover_arrays("initial", self.initial) | cover_arrays("recurrent", self.recurrent)
        return counts | covers | {"unit": self.unit, "envelope": np.stack(tuple(self.envelope), axis=1)}

    @classmethod
    def from_arrays(cls, arrays: Arrays, problem: Problem) -> "Tube":
        """The inverse of `to_arrays`.

        Raises:
            InputError: An array is missing, or does not fit the problem.
        """
        limits = {"lands_from": MOST_STEPS, "steps": MOST_STEPS, "order": _MOST_ORDER}
        lands_from, steps, order = (int(_counts(arrays, name, (), most)) for name, most in limits.items())
        unit, envelope = _numbers(arrays, "unit", (problem.size,)), _boxes(arrays, "envelope", problem.size)
        if not (unit > 0).all() or not len(envelope.lower):
            raise InputError("The tube's `unit` must be positive, and its `envelope` needs a row.")
        initial, recurrent = (covers_from_arrays(kind, arrays, problem) for kind in ("initial", "recurrent"))
        return cls(initial, recurrent, lands_from, steps, order, unit, envelope)


def cover_arrays(kind: str, covers: tuple[Cover, ...]) -> dict[str, np.ndarray]:
    arrays: dict[str, np.ndarray] = {}
    for index, cover in enumerate(covers):
        own = {
            "box": np.stack(tuple(cover.box))[None],
            "pieces": np.stack([cover.pieces.lower, cover.pieces.upper], axis=1),
            "precision": cover.pieces.precision,
        }
        own |= {} if cover.frame is None else {"center": cover.frame.center, "axes": cover.frame.axes}
        own |= {} if cover.holes is None else {"holes": np.stack(cover.holes[:2], axis=1)}
        arrays |= {f"{kind}_{index}_{name}": array for name, array in own.items()}
    return arrays


def covers_from_arrays(kind: str, arrays: Arrays, problem: Problem) -> tuple[Cover, ...]:
    size, sides, covers = problem.size, problem.size + problem.parameters.size, list[Cover]()
    while f"{(name := f'{kind}_{len(covers)}')}_box" in arrays:
        box, pieces, frame = (
            _boxes(arrays, f"{name}_box", sides, 1),
            _boxes(arrays, f"{name}_pieces", sides),
            None,
        )
        precision = _counts(arrays, f"{name}_precision", (len(pieces.lower),), FINEST_PRECISION)
        holes = _pieces(_boxes(arrays, f"{name}_holes", sides), 0) if f"{name}_holes" in arrays else None
        if f"{name}_axes" in arrays:
            frame = Frame(
                _numbers(arrays, f"{name}_center", (size,)), _numbers(arrays, f"{name}_axes", (sides, size))
            )
        covers.append(
            Cover(Box(box.lower[0], box.upper[0]), _pieces(pieces, len(covers), precision), frame, holes)
        )
    return tuple(covers)


def _pieces(boxes: Box, cover: int, precision: np.ndarray | int = 0) -> Pieces:
    return Pieces.of(boxes.lower, boxes.upper, cover, precision)


def _numbers(arrays: Arrays, name: str, shape: tuple[int | None, ...]) -> np.ndarray:
    if name not in arrays:
        raise InputError(f"The tube has no array `{name}`.")
    array = np.asarray(arrays[name])
    if array.ndim != len(shape) or any(
        want not in (None, has) for want, has in zip(shape, array.shape, strict=True)
    ):
        wanted = ", ".join("any" if each is None else str(each) for each in shape)
        raise InputError(f"The tube's `{name}` has shape {array.shape}, but this problem needs ({wanted}).")
    if array.dtype.kind not in "fiu" or not np.isfinite(array := array.astype(np.float64)).all():
        raise InputError(f"The tube's `{name}` must hold finite numbers.")
    return array


def _counts(arrays: Arrays, name: str, shape: tuple[int, ...], most: int) -> np.ndarray:
    array = _numbers(arrays, name, shape)
    if not ((array >= 0) & (array <= most) & (array % 1 == 0)).all():
        raise InputError(f"The tube's `{name}` must hold whole numbers from 0 to {most:,}.")
    return array.astype(np.int32)


def _boxes(arrays: Arrays, name: str, size: int, count: int | None = None) -> Box:
    lower, upper = _numbers(arrays, name, (count, 2, size)).swapaxes(0, 1)
    if (lower > upper).any():
        raise InputError(f"The tube's `{name}` has a range that is reversed.")
    return Box(lower, upper)

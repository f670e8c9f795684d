"""The record of a trace: operations on affine forms of numbered units."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jnbf.errors import InputError
from jnbf.graph.operations import OPERATIONS
from jnbf.graph.symbolic.balls import Ball

MAX_NODES = 20_000
MAX_COEFFICIENTS = 10_000_000
MAX_VARIABLES = 250_000
"""The most entries of one array that depends on the input."""

NO_UNIT = -1
"""Pads the rows of `Forms.units`; its weight is 0."""

_LARGEST_SHARED = 10_000


def check_size(count: int) -> None:
    """Refuse a number of coefficients before the memory for them is taken."""
    if count > MAX_COEFFICIENTS:
        raise InputError(
            f"The function is too large: it needs {count:,} coefficients, "
            f"and the limit is {MAX_COEFFICIENTS:,}."
        )


def _check_rows(count: int, width: int) -> None:
    check_size(count * width)
    if width and count > MAX_VARIABLES:
        raise InputError(
            f"The function is too large: it computes an array of {count:,} entries from its argument, "
            f"and the limit is {MAX_VARIABLES:,}."
        )


class Forms(NamedTuple):
    """Row i is `sum(weights[i, k] * value of units[i, k]) + bias[i]`. No unit is twice in a row.

    A unit is one entry of the input or of an operation's result. It stays in a row when its weight is 0, so
    what a row reads depends on no weight, and `0 * log(x)` is still undefined where `log(x)` is.
    """

    units: np.ndarray
    weights: Ball
    bias: Ball

    @classmethod
    def of_units(cls, units: np.ndarray) -> "Forms":
        return cls(units[:, None], Ball.exact(np.ones((len(units), 1))), Ball.exact(np.zeros(len(units))))

    @classmethod
    def of_constants(cls, values: Ball) -> "Forms":
        shape = (values.middle.size, 0)
        return cls(np.zeros(shape, np.int64), Ball.exact(np.zeros(shape)), values.rearrange(np.ravel))

    @classmethod
    def concatenate(cls, parts: list["Forms"]) -> "Forms":
        width = max(part.width for part in parts)
        _check_rows(sum(len(part.units) for part in parts), width)
        parts = [part.widen(width) for part in parts]
        return cls(
            np.concatenate([part.units for part in parts]),
            Ball.concatenate([part.weights for part in parts]),
            Ball.concatenate([part.bias for part in parts]),
        )

    @property
    def width(self) -> int:
        return self.units.shape[1]

    def widen(self, width: int) -> "Forms":
        if width == self.width:
            return self
        padding = (len(self.units), width - self.width)
        units = np.hstack([self.units, np.full(padding, NO_UNIT)])
        return Forms(units, Ball.concatenate([self.weights, Ball.exact(np.zeros(padding))], 1), self.bias)

    def rows(self, index: np.ndarray) -> "Forms":
        _check_rows(len(index), self.width)
        units, weights = self.units[index], self.weights[index]
        used = (units != NO_UNIT).any(axis=0)
        if not used.all():
            units, weights = units[:, used], weights[:, used]
        return Forms(units, weights, self.bias[index])

    def is_exact(self) -> bool:
        return not (self.weights.radius.any() or self.bias.radius.any())


@dataclass(frozen=True, eq=False)
class Entry:
    """One operation, whose results are the units from `start` on."""

    operation: str
    argument: Forms
    parameters: tuple[np.ndarray, ...]
    start: int
    size: int

    @property
    def units(self) -> np.ndarray:
        return np.arange(self.start, self.start + self.size)

    def argument_of(self, rows: np.ndarray) -> Forms:
        """The argument of an operation that computes only these of the results."""
        arity = OPERATIONS[self.operation].arity
        return self.argument.rows(np.concatenate([rows + k * self.size for k in range(arity)]))


class Tape:
    """The operations of one trace, in order. The first `input_size` units are the input."""

    def __init__(self, input_size: int) -> None:
        self.input_size = input_size
        self.unit_count = input_size
        self.entries: list[Entry] = []
        self._coefficients = 0
        self._known: dict[Hashable, Entry] = {}
        # For each unit. There is always a spare last place, which serves NO_UNIT.
        self._partial = np.zeros(input_size + 1, bool)
        self._makers = np.zeros(input_size + 1, np.int64)

    def record(self, operation: str, argument: Forms, parameters: tuple[np.ndarray, ...] = ()) -> Forms:
        """The results of an operation. One that was recorded before is shared."""
        key = None
        # Two coefficients with the same midpoint and radius may still be different numbers.
        if argument.units.size <= _LARGEST_SHARED and argument.is_exact():
            arrays = (argument.units, argument.weights.middle, argument.bias.middle, *parameters)
            key = (operation, *(array.tobytes() for array in arrays))
        entry = self._known.get(key) or self._append(operation, argument, parameters)
        if key is not None:
            self._known[key] = entry
        return Forms.of_units(entry.units)

    def record_anew(
        self, operation: str, argument: Forms, parameters: Sequence[np.ndarray] = ()
    ) -> np.ndarray:
        """The units of an operation, which are never those of an earlier one."""
        return self._append(operation, argument, tuple(parameters)).units

    def entry_of(self, unit: int) -> Entry:
        """The operation that computes a unit which is not an input."""
        return self.entries[self._makers[unit]]

    def argument_of(self, unit: int) -> Forms:
        entry = self.entry_of(unit)
        return entry.argument_of(np.array([unit - entry.start]))

    def operands_of(self, units: np.ndarray, operation: str) -> list[Forms] | None:
        """The operands of some units, a row for each, if `operation` computes them all."""
        if not units.size or units.min() < self.input_size:
            return None
        order = np.argsort(self._makers[units], kind="stable")
        makers, starts = np.unique(self._makers[units[order]], return_index=True)
        if any(self.entries[maker].operation != operation for maker in makers):
            return None
        groups = [(self.entry_of(part[0]), part) for part in np.split(units[order], starts[1:])]
        return [
            Forms.concatenate(
                [entry.argument.rows(part - entry.start + k * entry.size) for entry, part in groups]
            ).rows(np.argsort(order))
            for k in range(OPERATIONS[operation].arity)
        ]

    def operations_read(self, forms: Forms) -> int:
        """The most different operations that one row reads."""
        makers = np.sort(self._makers[forms.units], axis=1)
        return int((np.diff(makers, axis=1) != 0).sum(axis=1).max(initial=0))

    def may_be_undefined(self, units: np.ndarray) -> np.ndarray:
        return self._partial[units]

    def _append(self, operation: str, argument: Forms, parameters: tuple[np.ndarray, ...]) -> Entry:
        if len(self.entries) >= MAX_NODES:
            raise InputError(f"The function is too large: its graph has more than {MAX_NODES:,} nodes.")
        self._coefficients += argument.units.size
        check_size(self._coefficients)
        arity = OPERATIONS[operation].arity
        entry = Entry(operation, argument, parameters, self.unit_count, len(argument.units) // arity)
        partial = self._partial[argument.units].any(axis=1).reshape(arity, -1).any(axis=0)
        self.unit_count += entry.size
        if self.unit_count >= len(self._partial):
            self._partial, self._makers = (
                np.pad(each, (0, self.unit_count)) for each in (self._partial, self._makers)
            )
        self._partial[entry.units] = partial | (OPERATIONS[operation].defined is not None)
        self._makers[entry.units] = len(self.entries)
        self.entries.append(entry)
        return entry

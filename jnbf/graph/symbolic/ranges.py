"""Which values are whole numbers, and a range for each that holds for every input.

A whole number such as `floor(x)` sits exactly on the jumps of whatever tests it next, where no bound can
tell the two sides apart. Knowing that it is whole, a test can be made between its values.
"""

from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from jnbf.graph.operations import OPERATIONS
from jnbf.graph.symbolic.tape import NO_UNIT, Entry, Forms, Tape
from jnbf.graph.symbolic.tensor import Tensor
from jnbf.precision import EPSILON, UNDERFLOW

_EXACT_BELOW = 2.0**53
_POLYNOMIALS = ("product", "square", "power")


class Ranges(NamedTuple):
    """One entry for each value. They hold wherever the value is defined."""

    lower: np.ndarray
    upper: np.ndarray
    whole: np.ndarray


def ranges_of(tensor: Tensor) -> Ranges:
    """The ranges of the entries of the flattened tensor."""
    units = _UNITS.setdefault(tensor.tape, UnitRanges())
    units.catch_up(tensor.tape)
    return units.of_forms(tensor.tape, tensor.forms)


class UnitRanges:
    """The ranges of a tape's units, worked out only if they are asked for."""

    def __init__(self) -> None:
        self._known = Ranges(np.zeros(0), np.zeros(0), np.zeros(0, bool))
        self._entries = 0

    def catch_up(self, tape: Tape) -> None:
        if len(self._known.whole) <= tape.unit_count:
            blanks = (np.full(2 * tape.unit_count, blank) for blank in (-np.inf, np.inf, False))
            self._known = Ranges(*map(np.append, self._known, blanks))
        for entry in tape.entries[self._entries :]:
            for known, found in zip(self._known, self._of_entry(tape, entry), strict=True):
                known[entry.units] = found
        self._entries = len(tape.entries)

    def magnitudes(self, tape: Tape, units: np.ndarray) -> np.ndarray:
        self.catch_up(tape)
        return np.maximum(-self._known.lower[units], self._known.upper[units])

    def assume_within(self, tape: Tape, units: np.ndarray, limit: float) -> None:
        self.catch_up(tape)
        for ends in self._known[:2]:
            ends[units] = ends[units].clip(-limit, limit)

    def of_forms(self, tape: Tape, forms: Forms) -> Ranges:
        units, weights, bias = forms
        lower, upper, whole = (known[units] for known in self._known)
        silent = (weights.middle == 0) & (weights.radius == 0)
        idle = (units == NO_UNIT) | (silent & tape.may_be_undefined(units))
        whole = (idle | (whole & _is_whole(weights.middle) & (weights.radius == 0))).all(axis=1)
        whole &= _is_whole(bias.middle) & (bias.radius == 0)
        corners = [_times(weight, end) for weight in weights.ends() for end in (lower, upper)]
        ends = []
        for extreme, offset, outward in zip((np.min, np.max), bias.ends(), (-1, 1), strict=True):
            terms = extreme(corners, axis=0)
            size = abs(terms).sum(axis=1) + abs(offset)
            slack = np.where(whole & (size < _EXACT_BELOW), 0, (forms.width + 2) * EPSILON * size + UNDERFLOW)
            end = terms.sum(axis=1) + offset + outward * slack
            ends.append(np.where(np.isnan(end), outward * np.inf, end))
        return Ranges(ends[0], ends[1], whole)

    def _of_entry(self, tape: Tape, entry: Entry) -> Ranges:
        operation = OPERATIONS[entry.operation]
        lower, upper, whole = self.of_forms(tape, entry.argument)
        least, most = operation.enclose(np, lower, upper, *entry.parameters)
        whole = np.asarray(whole.reshape(operation.arity, -1).all(axis=0))
        for parameter in entry.parameters:
            whole = whole & (_is_whole(parameter) | np.isinf(parameter))
        whole = (whole & (operation.piecewise_linear or entry.operation in _POLYNOMIALS)) | operation.jumps
        unknown = np.isnan(least) | np.isnan(most)
        least, most = (np.where(unknown, *ends) for ends in zip(operation.limits, (least, most), strict=True))
        return Ranges(np.where(whole, np.ceil(least), least), np.where(whole, np.floor(most), most), whole)


_UNITS: WeakKeyDictionary[Tape, UnitRanges] = WeakKeyDictionary()


def _is_whole(values: np.ndarray) -> np.ndarray:
    return np.asarray(values % 1 == 0)


def _times(weights: np.ndarray, ends: np.ndarray) -> np.ndarray:
    return np.where(weights == 0, 0.0, weights * ends)

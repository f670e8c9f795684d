"""Read a controller's last switches as logic on plain comparisons, such as those of an argmax's scores.

An argmax is traced as a sum of steps, each of a maximum of minima. Bounded one by one, the steps of a tie
between actions 0 and 7 would allow every action between them. As logic, they allow those two.
"""

from collections import Counter
from dataclasses import replace
from functools import cache
from itertools import product

import numpy as np
from scipy.sparse.csgraph import connected_components

from jnbf.graph import Graph
from jnbf.graph.pruning import Units
from jnbf.reachability.layers import Layers
from jnbf.reachability.linearization import Linearization
from jnbf.reachability.zonotope import Zonotope

Form = tuple[tuple[int, int], ...]
"""A sum of units with whole coefficients. As a comparison, it says that the sum is above 0."""
Term = frozenset[Form | int]
"""Comparisons that all hold. A number stands for the argument of that unit, as it is written."""

_MOST_FORMS, _MOST_CASES, _LARGEST_COEFFICIENT = 2048, 64, 2**20


class _TooIntricate(Exception):
    """The argument is no short formula of minima and maxima."""


class _Reader:
    """All its arithmetic is on whole numbers, and so exact."""

    def __init__(self, units: Units) -> None:
        self._units, self._left = units, 0
        self._whole = cache(self._whole_argument)

    def terms(self, step: int) -> set[Term]:
        """The step is 1 exactly where one of these holds."""
        self._left = _MOST_FORMS
        try:
            return {frozenset([step])} if (form := self._whole(step)) is None else self._positive(form)
        except _TooIntricate:
            return {frozenset([step])}

    def _whole_argument(self, unit: int) -> Form | None:
        if self._units.operations[unit] not in ("identity", "relu", "step"):
            return None
        values, errors = self._units.row(unit)
        is_whole = (values == np.round(values)) & (abs(values) <= _LARGEST_COEFFICIENT) & (errors == 0)
        if values[-1] != 0 or not is_whole.all():
            return None
        return tuple((int(read), int(values[read])) for read in np.flatnonzero(values))

    def _positive(self, form: Form) -> set[Term]:
        self._left -= 1
        if self._left < 0 or any(abs(weight) > _LARGEST_COEFFICIENT for _, weight in form):
            raise _TooIntricate
        for unit, weight in reversed(form):
            operation = self._units.operations[unit]
            if operation == "step" or (argument := self._whole(unit)) is None:
                continue
            others = tuple(each for each in form if each[0] != unit)
            total = Counter(dict(others))
            total.update({read: weight * factor for read, factor in argument})
            passed = self._positive(tuple(sorted(each for each in total.items() if each[1])))
            if operation == "identity":
                return passed
            # a + w relu(z) is the greater of a and a + w z if w > 0, and else the lesser.
            blocked = self._positive(others)
            if weight > 0:
                return passed | blocked
            if len(passed) * len(blocked) > _MOST_FORMS:
                raise _TooIntricate
            return {first | second for first, second in product(passed, blocked)}
        return {frozenset([form])}


class Decision:
    """Steps that share comparisons, as those of one argmax do."""

    def __init__(self, units: Units, places: np.ndarray, steps: list[set[Term]]) -> None:
        self.places = places
        """Where they are among the controller's last switches."""
        terms = sorted({term for step in steps for term in step}, key=lambda term: sorted(map(str, term)))
        comparisons = sorted({each for term in terms for each in term}, key=str)
        self._needs = np.array([[each in term for term in terms] for each in comparisons], float)
        self._raises = np.array([[term in step for step in steps] for term in terms])
        values, errors = np.zeros((2, len(comparisons), units.count + 1))
        for index, each in enumerate(comparisons):
            if isinstance(each, int):
                values[index], errors[index] = units.row(each)
            else:
                values[index, [unit for unit, _ in each]] = [weight for _, weight in each]
        self.margins = Layers(units.with_outputs(values, errors))
        self._cases = cache(self._cases_of)

    def cases(self, lower: np.ndarray, upper: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Every way in which the steps may go on these boxes: its box, and `[cases, 2, steps]` of ranges."""
        linear = Linearization(self.margins, Zonotope.of_box(lower, upper))
        margins, holds = linear.image()[0], linear.holds[:, None]
        may_hold = (holds & (margins.upper <= 0)) @ self._needs == 0
        may_fail = ~(holds & (margins.lower > 0)) @ self._needs > 0
        patterns = np.hstack([may_hold, may_fail | ~may_hold])
        found = [self._cases(pattern.tobytes()) for pattern in patterns]
        return np.repeat(np.arange(len(found)), [len(each) for each in found]), np.concatenate(found)

    def _cases_of(self, pattern: bytes) -> np.ndarray:
        may_hold, may_fail = np.frombuffer(pattern, bool).reshape(2, -1)
        cases = self._raises[~may_fail].any(axis=0, keepdims=True)
        for raised in self._raises[may_hold & may_fail]:
            cases = np.unique(np.vstack([cases, cases | raised]), axis=0)
            if len(cases) > _MOST_CASES:
                return np.stack([np.zeros_like(raised), np.ones_like(raised)])[None]
        return np.stack([cases, cases], axis=1)


def units_of(controller: Graph) -> Units:
    """ONNX has no step, so a saved one is relu(sign(z)). That is relu(step(z)), and is read so."""
    units, nodes = Units(controller), list(controller.nodes)
    is_plain = np.zeros(units.count, bool)
    for unit in np.flatnonzero(units.operations == "relu").tolist() if "sign" in units.operations else ():
        values, errors = units.row(unit)
        is_plain[unit] = np.count_nonzero(values) == 1 and values.max() == 1 and not errors.any()
    is_read = units.read_by(~is_plain, directly=True)
    for index, node in enumerate(nodes):
        if node.operation == "sign" and not is_read[units.starts[index + 1] : units.starts[index + 2]].any():
            nodes[index] = replace(node, operation="step")
    return Units(Graph(controller.input_size, tuple(nodes)))


def last_steps(units: Units) -> np.ndarray:
    """The steps on which no other switch depends."""
    return np.flatnonzero((units.operations == "step") & ~units.read_by(units.having("jumps")))


def decisions_of(controller: Graph) -> tuple[list[Decision], Graph]:
    """Its decisions, and its outputs as a graph of its input followed by its last steps.

    That graph keeps every unit that may be undefined.
    """
    units = units_of(controller)
    steps, reader = last_steps(units), _Reader(units)
    formulas = [reader.terms(step) for step in steps.tolist()]
    shares = np.array([[not one.isdisjoint(other) for one in formulas] for other in formulas])
    labels = connected_components(shares)[1]
    groups = [np.flatnonzero(labels == label) for label in np.unique(labels)]
    decisions = [Decision(units, places, [formulas[place] for place in places]) for places in groups]
    return decisions, units.pruned(units.having("defined", "domain"), steps)

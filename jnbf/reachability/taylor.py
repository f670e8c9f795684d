"""The time derivatives of a flow's solution, as graphs, by differentiating the graph of its right side."""

from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from jnbf.errors import InputError
from jnbf.graph import OPERATIONS, Graph, fuse
from jnbf.graph.fusion import without_idle_units
from jnbf.graph.symbolic.assembly import assemble
from jnbf.graph.symbolic.balls import Ball
from jnbf.graph.symbolic.linear import affine
from jnbf.graph.symbolic.tape import NO_UNIT, Entry, Forms, Tape
from jnbf.graph.symbolic.tensor import Tensor
from jnbf.reachability.layers import Layers

_MOST_COEFFICIENTS = 1_000_000
"""If the graph of a series has more, a lower order is quicker."""
_SLOPES_OF_KINKS: dict[str, Callable[..., Tensor]] = {
    "relu": lambda z, y: z.apply("step"),
    "abs": lambda z, y: 2 * z.apply("step") - 1,
    "clip": lambda z, y, floor, ceiling: (z - floor).apply("step") - (z - ceiling).apply("step"),
}
"""They hold wherever each `step` is constant."""


class Derivatives:
    """x', x'', … of the state and what is held. `field` gives x', and its switches count as constants."""

    def __init__(self, field: Graph) -> None:
        self._tape = Tape(field.input_size)
        point = Tensor(self._tape, (field.input_size,), Forms.of_units(np.arange(field.input_size)))
        self._orders = [_settled(_applied(field, point))]
        held = point.lift(np.zeros(field.input_size - field.output_size))
        self._rates = {0: Tensor.join([self._orders[0], held]) if held.size else self._orders[0]}
        """The time derivative of the units of each operation, by the first of those units."""

    def graph(self, *orders: int) -> Graph:
        """The derivatives of these orders, one after the other.

        Raises:
            InputError: They are too large, or an operation has no known derivative.
        """
        while len(self._orders) < max(orders):
            for entry in self._needed(self._orders[-1]):
                self._rates[entry.start] = _settled(self._rate_of_entry(entry))
            self._orders.append(_settled(self._rate(self._orders[-1])))
        return assemble(self._tape, Tensor.join([self._orders[order - 1] for order in orders]).forms)

    def _starts(self, units: np.ndarray) -> list[int]:
        """The first unit of each operation that computes any of these."""
        starts = np.array([0, *(entry.start for entry in self._tape.entries)])
        return np.unique(starts[np.searchsorted(starts, units[units != NO_UNIT], "right") - 1]).tolist()

    def _needed(self, tensor: Tensor) -> list[Entry]:
        """The operations that a tensor depends on and that have no rate yet, in order."""
        found: dict[int, Entry] = {}
        waiting = self._starts(tensor.forms.units)
        while waiting:
            if (start := waiting.pop()) not in found and start not in self._rates:
                found[start] = self._tape.entry_of(start)
                waiting += self._starts(found[start].argument.units)
        return [found[start] for start in sorted(found)]

    def _rate(self, tensor: Tensor) -> Tensor:
        units, weights, _ = tensor.forms
        if not (starts := self._starts(units)):
            return tensor.lift(np.zeros(tensor.size))
        rates = [self._rates[start] for start in starts]
        known = np.concatenate(
            [start + np.arange(rate.size) for start, rate in zip(starts, rates, strict=True)]
        )
        present = units != NO_UNIT
        cells = np.nonzero(present)[0], np.searchsorted(known, units[present])
        middle, radius = np.zeros((2, len(units), len(known)))
        middle[cells], radius[cells] = weights.middle[present], weights.radius[present]
        return affine(Ball(middle, radius), Tensor.join(rates), Ball.exact(np.zeros(len(units))))

    def _rate_of_entry(self, entry: Entry) -> Tensor:
        argument = Tensor(self._tape, (len(entry.argument.units),), entry.argument)
        operation, size = OPERATIONS[entry.operation], entry.size
        if operation.jumps:
            return argument.lift(np.zeros(size))
        rate = self._rate(argument)
        if entry.operation == "identity":
            return rate
        if operation.arity == 2:
            return rate[:size] * argument[size:] + argument[:size] * rate[size:]
        if (derivative := operation.derivative or _SLOPES_OF_KINKS.get(entry.operation)) is None:
            raise InputError(f"The derivative of {entry.operation} is not known.")
        value = Tensor(self._tape, (size,), Forms.of_units(entry.units))
        return derivative(argument, value, *entry.parameters) * rate


class Series(NamedTuple):
    """The Taylor series of the solution."""

    order: int
    terms: Layers
    """The derivatives of orders 1 to `order`."""
    remainder: Layers
    """Those of orders 1, 2 and `order + 1`."""

    @classmethod
    def of(cls, field: Graph, order: int) -> "Series | None":
        """Of this order, or of a lower one if that is too large. None if there is none of order 2."""
        derivatives, best = Derivatives(field), 0
        with suppress(InputError):
            for each in range(2, order + 1):
                if sum(node.weights.size for node in derivatives.graph(each + 1).nodes) > _MOST_COEFFICIENTS:
                    break
                best = each
        if not best:
            return None
        graphs = derivatives.graph(*range(1, best + 1)), derivatives.graph(1, 2, best + 1)
        return cls(best, *(Layers(without_idle_units(fuse(graph))) for graph in graphs))


def _settled(tensor: Tensor) -> Tensor:
    """With units of its own, so that equal products in the higher derivatives are shared."""
    tensor.settle()
    return tensor


def _applied(graph: Graph, point: Tensor) -> Tensor:
    values = [point]
    for node in graph.nodes:
        operands = Tensor.join([values[source] for source in node.sources])
        argument = affine(Ball(node.weights, node.weight_error), operands, Ball(node.bias, node.bias_error))
        if node.operation == "identity":
            values.append(argument)
        elif node.operation == "mix":
            share, first, second = (_settled(argument[k * node.size : (k + 1) * node.size]) for k in range(3))
            values.append(first + share * _settled(second - first))
        elif OPERATIONS[node.operation].arity == 2:
            values.append(_settled(argument[: node.size]) * _settled(argument[node.size :]))
        else:
            values.append(_settled(argument).apply(node.operation, *node.parameters))
    return values[-1]

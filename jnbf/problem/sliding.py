"""Let a simulation slide along a switch, where Runge-Kutta steps would chatter and creep.

No proof rests on this.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from types import ModuleType

import numpy as np

from jnbf.graph import Graph, GraphBuilder
from jnbf.graph.operations import Numbers, Pair

_MOST_SURFACES = 2
"""On which it slides at once. Each doubles the cost."""
_JUST_ACROSS = 1e-6
"""As a share of a step."""

Field = Callable[[Numbers], Pair]
"""From states to their rates, and the arguments of the switches."""


def with_switch_arguments(derivative: Graph) -> Graph:
    """The right side, followed by the argument of each `step` and `sign`."""
    if not (switches := [node for node in derivative.nodes if node.operation in ("step", "sign")]):
        return derivative
    builder = GraphBuilder(derivative.input_size)
    sizes = {builder.apply(derivative, 0): derivative.output_size}
    sizes |= {builder.add(replace(node, operation="identity")): node.size for node in switches}
    columns = np.hsplit(np.eye(sum(sizes.values())), np.cumsum(list(sizes.values()))[:-1])
    builder.linear(dict(zip(sizes, columns, strict=True)))
    return builder.build()


def sliding(xp: ModuleType, field: Field, switches: int, length: float) -> Field:
    """Where a step would cross a surface and be pushed back, the mix of both sides that ends on it."""
    mixed = field
    for _ in range(min(switches, _MOST_SURFACES)):
        mixed = partial(_mixed, xp, field, mixed, length)
    return mixed


def _mixed(xp: ModuleType, field: Field, inner: Field, length: float, states: Numbers) -> Pair:
    rates, now = inner(states)
    later = field(states + length * rates)[1]
    crosses = (now * later <= 0) & (abs(later) > _JUST_ACROSS * abs(now))
    if xp is np and not crosses.any():
        return rates, now
    shares = xp.where(crosses, now / xp.where(crosses, now - later, 1), 1)
    first = shares.argmin(axis=-1, keepdims=True)
    share = xp.take_along_axis(shares, first, -1)
    across = inner(states + length * (share + _JUST_ACROSS) * rates)[0]
    back = field(states + length * across)[1]
    crosses, later, back = (xp.take_along_axis(each, first, -1) for each in (crosses, later, back))
    slides = crosses & (later * back <= 0)
    # A state that starts on the surface and leaves it is across for the whole step.
    weight = xp.where(slides, later / xp.where(slides, later - back, 1), share < 1e-3)
    return xp.where(weight > 0, rates + weight * (across - rates), rates), now

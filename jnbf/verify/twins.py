"""Share a relaxation between a ReLU layer of B(x) and the same layer of B(f(x)).

When the plant moves little, the two nearly cancel in the decrease condition, but separate relaxations do
not. For any a and b, relu(a) - relu(b) lies between min(0, a - b) and max(0, a - b), and both ends are
reached near a kink. That holds for any two units, so a poor pairing costs tightness and never soundness.
"""

from types import ModuleType
from typing import NamedTuple

from jnbf.graph import OPERATIONS, Graph
from jnbf.graph.operations import Numbers
from jnbf.precision import UNDERFLOW
from jnbf.verify.layers import twin_layers
from jnbf.verify.zonotopes import Argument, rounding_of

_SLOPE_MISMATCH = 0.3
"""How much a mismatch of slopes counts against separate relaxations, beside their value at the middle."""


class Twin(NamedTuple):
    """The earlier node that a node is paired with, and bounds on their arguments' difference."""

    earlier: int
    lower: Numbers
    upper: Numbers


def find_twins(xp: ModuleType, graph: Graph, arguments: list[Argument]) -> dict[int, Twin]:
    """The pairs, by the later one's value."""
    twins: dict[int, Twin] = {}
    rounding = rounding_of(graph)
    for later, earlier in twin_layers(graph):
        node, other = graph.nodes[later - 1], graph.nodes[earlier - 1]
        first, second = arguments[later - 1], arguments[earlier - 1]
        center, radius = first.distance_from(xp, second, rounding)
        lower, upper = center - radius, center + radius
        if (inner := twins.get(node.sources[0])) and (node.sources[1:], other.sources) == (
            (),
            (inner.earlier,),
        ):
            # W a + c - (V b + d) = W (a - b) + (W - V) b + (c - d)
            a, b = arguments[node.sources[0] - 1], arguments[inner.earlier - 1]
            low, high = _difference_of_values(xp, a, b, inner)
            mismatch = xp.maximum(b.upper, 0) @ abs(node.weights - other.weights).T + abs(
                node.bias - other.bias
            )
            spread = ((high - low) / 2 + rounding * xp.maximum(-low, high)) @ abs(node.weights).T
            spread = (spread + mismatch + first.error + second.error) * (1 + rounding) + UNDERFLOW
            middle = (low + high) / 2 @ node.weights.T
            lower, upper = xp.maximum(lower, middle - spread), xp.minimum(upper, middle + spread)
        twins[later] = Twin(earlier, lower, upper)
    return twins


def _difference_of_values(xp: ModuleType, a: Argument, b: Argument, twin: Twin) -> tuple[Numbers, Numbers]:
    """Bounds on relu(a) - relu(b)."""
    both_on = (a.lower >= 0) & (b.lower >= 0)
    low, high = (
        xp.where(both_on, end, limit(end, 0))
        for end, limit in ((twin.lower, xp.minimum), (twin.upper, xp.maximum))
    )
    # Where one unit is off, the difference is the other's value.
    low = xp.where(b.upper <= 0, xp.maximum(a.lower, 0), xp.where(a.upper <= 0, -b.upper, low))
    return low, xp.where(a.upper <= 0, -xp.maximum(b.lower, 0), xp.where(b.upper <= 0, a.upper, high))


def shared_part(
    xp: ModuleType, twin: Twin, a: Argument, b: Argument, on_a: Numbers, on_b: Numbers
) -> tuple[Numbers, Numbers, Numbers]:
    """Split `shared * (relu(a) - relu(b))` off the coefficients, for the units at which that is tighter.

    Returns `shared`, and the `slopes` and `offsets` with which it is at most `slopes * (a - b) + offsets`.
    """
    relu = OPERATIONS["relu"]
    sides = []
    for later, earlier, low, high in ((a, b, twin.lower, twin.upper), (b, a, -twin.upper, -twin.lower)):
        chord = relu.slope(xp, low, high)
        offset = relu.offsets(xp, chord, low, high)[1]
        # Compare the two upper bounds on relu(later) - relu(earlier) near the middle of the box.
        joint = chord * (later.center - earlier.center) + offset
        under = xp.where(earlier.lower + earlier.upper > 0, 1.0, 0.0)
        apart = later.lines.slope * later.center + later.lines.above - under * earlier.center
        apart = apart + _SLOPE_MISMATCH * abs(later.lines.slope - under) * (later.upper - later.lower) / 2
        bends = ((a.lower < 0) & (a.upper > 0)) | ((b.lower < 0) & (b.upper > 0))
        sides.append([part[..., None, :] for part in (bends & (joint < apart), chord, offset)])
    helps, chord, offset = (xp.where(on_a > 0, up, down) for up, down in zip(*sides, strict=True))
    size = xp.where(helps & ((on_a > 0) != (on_b > 0)), xp.minimum(abs(on_a), abs(on_b)), 0.0)
    shared = xp.sign(on_a) * size
    return shared, shared * chord, size * offset

"""The surfaces at which a flow's right side jumps, and bounds that slide along them.

A switch that may take either value is a bounded input, which covers every Filippov solution. But its error
grows with time, however short the steps are. docs/flows.md shows how sliding cancels that error.
"""

from fractions import Fraction
from typing import NamedTuple

import numpy as np

from jnbf.graph.operations import Pair
from jnbf.precision import EPSILON, UNDERFLOW
from jnbf.reachability.affine_flows import AffineFlow
from jnbf.reachability.layers import Layer, Layers, Ranges
from jnbf.reachability.linearization import Linearization
from jnbf.reachability.zonotope import Zonotope, absolute_sum, times

_MOST_SURFACES = 12
_CONSTANT = (-1, 0)
_VALUES = {"step": (1.0, 0.0), "sign": (1.0, -1.0)}
"""Above 0, and below."""

Form = tuple[tuple[tuple[int, int], Fraction], ...]
"""An affine form: the weight of each entry of each of a graph's values, and last that of `_CONSTANT`."""


class Surface(NamedTuple):
    """Where some switches jump together. Above it, the argument of `switch` is positive."""

    switch: int
    cases: np.ndarray
    """`[2, switches]`: their values above and below it. The other switches have NaN."""
    plane: tuple[int, float, bool] | None
    """If it is where one state has one value: the state, the value, and whether above means greater."""


def surfaces_of(field: Layers) -> list[Surface]:
    """Switches share a surface only if their arguments are exactly proportional."""
    found: dict[Form | int, tuple[Surface, bool]] = {}
    units = [
        (layer, row) for layer in field.layers if layer.operation.jumps for row in range(layer.node.size)
    ]
    for switch, (layer, row) in enumerate(units):
        if (values := _VALUES.get(layer.node.operation)) is None:
            continue
        form, rises = _normalised(layer, row)
        if (key := form or switch) not in found:
            cases = np.full((2, len(units)), np.nan)
            found[key] = Surface(switch, cases, _plane(form, rises, field.graph.output_size)), rises
        surface, first_rises = found[key]
        surface.cases[:, switch] = values if rises == first_rises else values[::-1]
    return [surface for surface, _ in found.values()][:_MOST_SURFACES]


def _normalised(layer: Layer, row: int) -> tuple[Form, bool]:
    """An argument divided by its first weight, or () if that is not known exactly; and that weight's sign."""
    node = layer.node
    names = [
        (source, entry)
        for source, columns in zip(node.sources, layer.columns, strict=True)
        for entry in range(columns.stop - columns.start)
    ]
    weights = np.append(node.weights[row], node.bias[row])
    errors = np.append(node.weight_error[row], node.bias_error[row])
    read = np.flatnonzero((weights != 0) | (errors != 0))
    # A multiple of one entry changes sign where that does, even if its weight was rounded.
    if not len(read) or (errors.any() and (len(read) > 1 or (errors >= abs(weights))[read[0]])):
        return (), True
    first, names = Fraction(weights[read[0]]), [*names, _CONSTANT]
    return tuple((names[index], Fraction(weights[index]) / first) for index in read), first > 0


def _plane(form: Form, rises: bool, size: int) -> tuple[int, float, bool] | None:
    terms = dict(form)
    level = -terms.pop(_CONSTANT, Fraction(0))
    if len(terms) != 1 or abs(level) > 1e100 or float(level) != level:
        return None
    ((source, state),) = terms
    return (state, float(level), rises) if source == 0 and state < size else None


def advanced(ends: np.ndarray, rate: np.ndarray, length: np.ndarray) -> np.ndarray:
    """An upper bound on `ends + rate * length`, which is exact where the rate is 0."""
    change = rate * length
    return np.where(rate == 0, ends, ends + change + (4 * EPSILON * (abs(ends) + abs(change)) + UNDERFLOW))


def ceilings(start: np.ndarray, level: np.ndarray, rate: np.ndarray, length: np.ndarray) -> Pair:
    """Upper bounds on a quantity at a step's end, and throughout, if `rate` bounds its rate above `level`."""
    end = np.maximum(advanced(start, rate, length), advanced(level, np.maximum(rate, 0), length))
    return end, np.maximum(start, end)


class Sliding(NamedTuple):
    """The state as y + s @ `directions`. s has a distance for each surface, and no switch there moves y."""

    normals: np.ndarray
    """`[batch, coordinates, surfaces]`: s = (z - center) @ normals."""
    directions: np.ndarray
    """`[batch, surfaces, states]`. They are 0 for a surface along which the set does not slide."""
    during: Pair
    """The middle and the radius of s through the step."""
    end: Pair
    growth: np.ndarray
    """By how much the step widens the range of s."""

    @classmethod
    def of(
        cls, surfaces: list[Surface], field: Layers, linear: Linearization, sets: Zonotope, length: np.ndarray
    ) -> "Sliding | None":
        """`linear` is the right side round all that the solutions pass. None if no set slides."""
        size, rounding, chosen = field.graph.output_size, sets.rounding, [each.switch for each in surfaces]
        center, normals, slack, low, high = (array[..., chosen] for array in linear.switch_arguments())
        offset = sets.center - linear.sets.center
        level = -(center + times(offset, normals))
        slack = (slack + rounding * (abs(center) + times(abs(offset), abs(normals)))) * (1 + rounding)

        # Each array has a first axis of two: for s above the surface, and for -s below it.
        signs, cases = np.array([1.0, -1.0])[:, None, None], np.stack([each.cases for each in surfaces], 1)
        shape = 2, len(level), len(surfaces), -1
        boxes = (np.broadcast_to(end[:, None], (*shape[:3], sets.size)) for end in linear.sets[-2:])
        given = (*boxes, np.broadcast_to(cases[:, None], (*shape[:3], field.switches)))
        lower, upper, values = (each.reshape(-1, each.shape[-1]) for each in given)
        sides = field.ranges(lower, upper, values)
        sides = Ranges(*(each.reshape(shape) for each in sides))
        outward = signs[..., None] * normals.mT
        rate = _most(outward[..., :size], sides.lower, sides.upper)
        any_rate = _most(outward[..., :size], *(end[:, None] for end in linear.output[-2:]))
        radius = sets.mapped(np.zeros_like(level), normals, 0.0).upper
        start = np.minimum(radius, _most(outward, *((end - sets.center)[:, None] for end in sets[-2:])))
        end, during = ceilings(start, signs * level + slack, rate, length)
        end = np.minimum(end, advanced(start, any_rate, length))

        jumps = ((sides.lower + sides.upper)[0] - (sides.lower + sides.upper)[1]) / 2
        push = -(jumps * normals.mT[..., :size]).sum(axis=-1)
        is_narrower = (rate <= 0).all(axis=0) | (end.sum(axis=0) < radius + push * length / 2)
        slides = (low <= 0) & (high >= 0) & is_narrower & (push > 0.1 * any_rate.sum(axis=0))
        slides &= (
            sides.holds.all(axis=(0, -1)) & np.isfinite(end + during).all(axis=0) & linear.holds[:, None]
        )
        if not slides.any():
            return None
        # Any directions are sound. These make y blind to the jumps.
        normals, jumps = np.where(slides[:, None], normals, 0.0), np.where(slides[..., None], jumps, 0.0)
        directions = np.where(slides[..., None], np.linalg.pinv(jumps @ normals[:, :size]) @ jumps, 0.0)
        start, end, during = (np.where(slides, each, 0.0) for each in (start, end, during))
        growth = np.maximum((end - start).sum(axis=0), 0)
        return cls(normals, directions, _centered(during), _centered(end), growth)

    @property
    def rows(self) -> np.ndarray:
        """Whether each set slides."""
        return np.asarray(self.directions.any(axis=(1, 2)))

    def _projection(self, size: int) -> Pair:
        """From the first `size` coordinates to those of y; and a bound on that matrix's terms."""
        normals, directions = (
            self.normals[:, :size],
            self.directions @ np.eye(self.directions.shape[-1], size),
        )
        return np.eye(size) - normals @ directions, np.eye(size) + abs(normals) @ abs(directions)

    def input(self, linear: Linearization) -> np.ndarray:
        """What the linearisation misses of the rate of y, and what s adds to that rate."""
        (errors, slack), size = linear.errors(), self.directions.shape[-1]
        projection, gain = self._projection(size)
        drag = self.directions @ linear.output.jacobian[:, :size] @ projection
        slack = slack + linear.rounding * absolute_sum(errors)
        return absolute_sum(errors @ projection) + times(self.during[1], abs(drag)) + times(slack, gain)

    def step(
        self, linear: Linearization, sets: Zonotope, seconds: np.ndarray, travel: np.ndarray
    ) -> Zonotope:
        """The states at the end of a step in which none moves more than `travel`."""
        flow, rounding, (middle, radius) = AffineFlow.of(linear, sets), sets.rounding, self.during
        projection, gain = self._projection(sets.size)
        projected = sets.mapped(sets.center, projection, rounding * times(sets.radius, gain))

        projection, gain = self._projection(travel.shape[-1])
        reach = travel + times(abs(middle) + radius, abs(self.directions))
        magnitude = flow.magnitude(sets) + abs(linear.output.center) + times(2 * reach, abs(flow.square))
        input_ = (self.input(linear) + times(4 * rounding * magnitude, gain)) * (1 + linear.rounding)
        value = times(flow.value + times(middle, self.directions @ flow.square), projection)
        along = AffineFlow(value, flow.jacobian @ projection, input_)
        end, _ = along.by_series(projected, seconds, times(travel, gain))

        middle, radius = self.end
        center = end.center + times(middle, self.directions)
        slack = end.slack + times(radius + rounding * abs(middle), abs(self.directions))
        slack = (slack + EPSILON * abs(center)) * (1 + rounding)
        return Zonotope.unboxed(center, end.generators, slack)


def _most(weights: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """An upper bound on the weighted sum of a box's coordinates."""
    terms = np.maximum(weights * lower, weights * upper)
    return terms.sum(axis=-1) + 2 * (terms.shape[-1] + 2) * EPSILON * abs(terms).sum(axis=-1) + UNDERFLOW


def _centered(ends: np.ndarray) -> Pair:
    """From upper bounds on s and on -s to a middle and a radius."""
    return (ends[0] - ends[1]) / 2, abs(ends.sum(axis=0)) / 2 + 2 * EPSILON * abs(ends).sum(axis=0)

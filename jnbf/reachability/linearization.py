"""A graph over zonotopes, as an affine map of its input plus one bounded error for each unit.

The forward pass relaxes each unit on its argument's range, by the table of operations. The backward pass
finds what each unit's error does to the outputs: that gives new generators, and split scores.
"""

from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from jnbf.graph.operations import Numbers, Pair
from jnbf.precision import EPSILON, LARGEST, UNDERFLOW
from jnbf.reachability.layers import Layer, Layers
from jnbf.reachability.zonotope import Zonotope, absolute_sum, times
from jnbf.verify.intervals import sharpen

_EXACT_LAYERS = 4
"""An argument's range allows for cancellation among the errors of this many layers before it."""
_CACHED_NUMBERS = 2**15


class Argument(NamedTuple):
    """`center + (x - input center) @ jacobian`, give or take `slack`; and within [lower, upper]."""

    center: Numbers
    jacobian: Numbers
    slack: Numbers
    lower: Numbers
    upper: Numbers


class _Relaxed(NamedTuple):
    argument: Argument
    loose_slack: Numbers
    """The argument's slack with no cancellation, which also bounds the rounding of the backward pass."""
    sides: Numbers
    """How far each of the piece's own sides moves the argument."""
    radius: Numbers
    slope: Numbers
    error: Numbers
    """Each unit is within this of its line, rounding included."""
    gap: Numbers
    """The error that a smaller piece would lessen. Unlike `error`, it counts a switch whose case is fixed."""


class Linearization:
    """A graph, bounded over a batch of zonotopes.

    Args:
        layers: The graph.
        sets: Its inputs.
        sides: How many of the generators are sides of a piece, and get split scores.
        cases: For each switch, a value that it is assumed to have, or NaN. The bounds then hold only at the
            points where it has that value.
        limits: Ranges of `inputs @ layers.direct_weights`. The bounds then hold only where those are kept.
    """

    def __init__(
        self,
        layers: Layers,
        sets: Zonotope,
        sides: int = 0,
        cases: Numbers = None,
        limits: Pair | None = None,
    ) -> None:
        self._layers, self.sets, self._sides, self._cases, self._limits = layers, sets, sides, cases, limits
        self._xp = xp = sets.xp
        self.rounding = layers.rounding + sets.rounding
        self._radii = xp.stack([sets.slack, sets.radius], axis=1)
        self._relaxed: list[_Relaxed] = []
        self._lows, self._highs = [sets.lower], [sets.upper]
        self.switches: list[tuple[Layer, Argument]] = []
        """The layers that jump, in order."""
        identity = xp.eye(sets.size, dtype=sets.center.dtype)[:, None, :]
        jacobian = xp.broadcast_to(identity, (sets.size, *sets.center.shape))
        magnitude = abs(sets.center) + self._radii[:, 1]
        self._values = [self._packed(jacobian, sets.center, xp.zeros_like(sets.center), magnitude)]
        self._extents = [self._values[0][-1]]
        for layer in layers.layers:
            self._forward(layer)
        self.output = self._relaxed[-1].argument
        # Every value counts, read or not, so that an undefined one is never overlooked.
        self.holds = (xp.concatenate(self._extents, axis=-1) < LARGEST).all(axis=-1)
        """False where the graph may be undefined or overflow. The bounds then mean nothing."""

    def _packed(self, jacobian: Numbers, center: Numbers, slack: Numbers, magnitude: Numbers) -> Numbers:
        """The newest value as one array, so that a layer takes three matrix products."""
        xp, low, high = self._xp, self._lows[-1], self._highs[-1]
        magnitude = xp.maximum(magnitude, xp.maximum(-low, high))
        rows = (center, (low + high) / 2, slack, (high - low) / 2, magnitude)
        return xp.concatenate([jacobian, *(row[None] for row in rows)])

    def _forward(self, layer: Layer) -> None:
        xp, rounding, operands = self._xp, self.rounding, layer.operands(self._values)
        linear, radii = _product(operands[:-3], layer.weights), _product(operands[-3:-1], layer.absolute)
        error = layer.error(operands[-1])
        jacobian, center, middle = (
            linear[:-2].swapaxes(0, 1),
            linear[-2] + layer.bias,
            linear[-1] + layer.bias,
        )
        loose, half = radii[0] * (1 + rounding) + error, radii[1] + error
        slack = self._chained_slack(layer, loose, error)

        (reach, sides), carried = self._reach(jacobian), self._radii @ abs(jacobian)
        magnitude = abs(center) + carried[:, 1] + slack
        spread = reach + carried[:, 0] + slack + rounding * magnitude
        least, most = xp.maximum(center - spread, middle - half), xp.minimum(center + spread, middle + half)
        if self._limits is not None and (columns := self._layers.direct.get(layer)) is not None:
            low, high = (ends[:, columns] + layer.bias for ends in self._limits)
            least, most = xp.maximum(least, low - 2 * error), xp.minimum(most, high + 2 * error)
        # Rounding aside, reversed ends mean that the set is empty: any range will do.
        least, most = layer.at_edges(self._lows, self._highs, least, most)
        argument = Argument(center, jacobian, slack, least, xp.maximum(least, most))
        self._extents += [magnitude, abs(middle) + half]
        if layer is self._layers.layers[-1]:
            self._relaxed.append(_Relaxed(argument, loose, sides, spread, 1.0, error, error))
            return

        slope, below, above, gap = self._lines(layer, argument)
        steepness = abs(slope)
        magnitude = layer.summed(steepness * magnitude) + xp.maximum(abs(below), abs(above))
        own = (above - below) / 2 + rounding * magnitude + UNDERFLOW
        error = own + layer.summed(steepness * error)
        self._relaxed.append(_Relaxed(argument, loose, sides, spread, slope, error, gap))
        center = layer.summed(slope * center) + (below + above) / 2
        slack = layer.summed(steepness * loose) + own
        self._values.append(self._packed(layer.summed(slope * linear[:-2]), center, slack, magnitude + own))
        self._extents.append(self._values[-1][-1])

    def _reach(self, jacobian: Numbers) -> Pair:
        """How far the generators move each argument: all together, and the sides one by one."""
        generators = self.sets.generators
        rows = max(_CACHED_NUMBERS // (generators.shape[1] * jacobian.shape[-1] + 1), 1)
        if self._xp is not np or rows >= len(generators):
            moves = abs(generators @ jacobian)
            return self._xp.ones(moves.shape[1], moves.dtype) @ moves, moves[:, : self._sides]
        reach, ones = np.empty(jacobian.shape[::2]), np.ones(generators.shape[1])
        for part in (slice(start, start + rows) for start in range(0, len(generators), rows)):
            moves = generators[part] @ jacobian[part]
            reach[part] = ones @ np.abs(moves, out=moves)
        return reach, abs(generators[:, : self._sides] @ jacobian)

    def _lines(self, layer: Layer, argument: Argument) -> tuple[Numbers, Numbers, Numbers, Numbers]:
        """The slope and the two offsets of the lines that hold each unit, and its relaxation gap."""
        xp, operation = self._xp, layer.operation
        slope, below, above, low, high = layer.relax(*argument[-2:])
        gap = (above - below) / 2
        if operation.jumps and self._cases is not None:
            start = sum(each.node.size for each, _ in self.switches)
            case = self._cases[:, start : start + layer.node.size]
            is_free = xp.isnan(case)
            slope = xp.where(is_free, slope, 0.0)
            below, above, low, high = (xp.where(is_free, each, case) for each in (below, above, low, high))
        if operation.jumps:
            self.switches.append((layer, argument))
        self._lows.append(low)
        self._highs.append(high)
        return slope, below, above, gap

    def _chained_slack(self, layer: Layer, loose: Numbers, error: Numbers) -> Numbers:
        """In a plain stack of layers, as a network is, the errors of the earlier ones partly cancel."""
        chain, layers = [layer], self._layers.layers
        while len(chain) <= _EXACT_LAYERS and len(sources := chain[-1].sources) == 1 and sources[0] > 0:
            if layers[sources[0] - 1].operation.arity > 1:
                break
            chain.append(layers[sources[0] - 1])
        if len(chain) < 3 or layer is layers[-1]:
            return loose
        effect, slack = layer.weights.T, error + self.rounding * loose
        for reader, source in pairwise(chain[:-1]):
            relaxed = self._relaxed[reader.sources[0] - 1]
            slack = slack + times(relaxed.error, abs(effect).mT)
            effect = _product(effect * relaxed.slope[:, None, :], source.weights.T)
        return slack + times(self._values[chain[-2].sources[0]][-3], abs(effect).mT)

    def _effects(self, seed: Numbers, absolute: bool) -> dict[int, Numbers]:
        """For each layer but the last, the derivative of `seed @ outputs` by its units."""
        layers, effects = self._layers.layers, dict[int, Numbers]()
        for index in reversed(range(len(layers))):
            layer, slope = layers[index], self._relaxed[index].slope
            if index == len(layers) - 1:
                effect = seed
            elif index in effects:
                effect = layer.repeated(effects[index]) * (abs(slope) if absolute else slope)[:, None, :]
            else:
                continue
            if layer.sources == (0,):
                continue
            effect = _product(effect, (layer.absolute if absolute else layer.weights).T)
            for source, columns in zip(layer.sources, layer.columns, strict=True):
                if source:
                    part = effect[..., columns]
                    effects[source - 1] = effects[source - 1] + part if source - 1 in effects else part
        return effects

    @cached_property
    def _output_effects(self) -> dict[int, Numbers]:
        center = self.output.center
        return self._effects(self._xp.eye(center.shape[-1], dtype=center.dtype)[None], absolute=False)

    def errors(self) -> Pair:
        """What the affine map misses of the outputs: a generator for each unit, and a slack."""
        xp, last, center = self._xp, self._relaxed[-1], self.output.center
        parts = [
            each * self._relaxed[index].error[:, None, :] for index, each in self._output_effects.items()
        ]
        errors = xp.concatenate([xp.zeros((*center.shape, 0), center.dtype), *parts], axis=-1).mT
        return errors, last.error + self.rounding * last.loose_slack

    def switch_arguments(self) -> Argument:
        """Those of all the switches, side by side."""
        arguments = (argument for _, argument in self.switches)
        return Argument(*(np.concatenate(parts, axis=-1) for parts in zip(*arguments, strict=True)))

    def switch_values(self) -> Pair:
        """The least and the greatest value of each switch."""
        values = [layer.operation.enclose(np, each.lower, each.upper) for layer, each in self.switches]
        first, last = (np.concatenate(ends, axis=-1) for ends in zip(*values, strict=True))
        return first, last

    @cached_property
    def jumps(self) -> np.ndarray:
        """For each switch, whether it may take two values."""
        return np.less(*self.switch_values())

    def image(self, importance: Numbers = None) -> tuple[Zonotope, Numbers, Numbers]:
        """The outputs without the units' errors, the generators of those errors, and the split scores.

        The box allows for the errors. The scores weigh the error of each output by `importance`.
        """
        xp, (errors, slack) = self._xp, self.errors()
        image = self.sets.mapped(self.output.center, self.output.jacobian, slack)
        more = absolute_sum(errors) * (1 + self.rounding) + 2 * EPSILON * xp.maximum(
            -image.lower, image.upper
        )
        image = image._replace(lower=image.lower - more, upper=image.upper + more)
        split_scores = None
        if importance is not None:
            split_scores = self._split_scores(
                {index: importance @ abs(effect) for index, effect in self._output_effects.items()}
            )
        return image.within(self.output.lower, self.output.upper), errors, split_scores

    def boxed_image(self) -> Zonotope:
        """The outputs, with the units' errors as slack."""
        image, errors, _ = self.image()
        return image._replace(slack=(image.slack + absolute_sum(errors)) * (1 + self.rounding))

    def split_scores(self, importance: Numbers) -> Numbers:
        """Like those of `image`, but with no cancellation, and much cheaper."""
        effects = self._effects(importance[:, None, :], absolute=True)
        return self._split_scores({index: effect[:, 0] for index, effect in effects.items()})

    def _split_scores(self, weights: dict[int, Numbers]) -> Numbers:
        """Each side's share of each unit's relaxation gap, weighted by its effect on the outputs."""
        total = self._xp.zeros((len(self.sets.center), self._sides))
        for index, weight in weights.items():
            layer, relaxed = self._layers.layers[index], self._relaxed[index]
            gaps = layer.repeated(weight * relaxed.gap / layer.operation.arity)
            total = total + times(gaps / (relaxed.radius + UNDERFLOW), relaxed.sides.mT)
        return total

    def curvature(self, importance: Numbers) -> Numbers:
        """A quadratic form of the inputs that grows as the units' weighted errors do."""
        total = np.zeros((*self.sets.center.shape, self.sets.size))
        for index, effect in self._output_effects.items():
            relaxed = self._relaxed[index]
            gaps = self._layers.layers[index].repeated(importance @ abs(effect) * relaxed.gap)
            normals = relaxed.argument.jacobian / (relaxed.radius[:, None] + UNDERFLOW)
            total += normals * gaps[:, None] @ normals.mT
        return total

    def sharp_outputs(self) -> Pair:
        """Tighter but slower bounds on the outputs: exact operations get no allowance for rounding."""
        last = self._layers.layers[-1]
        operands = last.operands(self._lows), last.operands(self._highs)
        return sharpen(self._xp, last.node, *operands, self.output.lower, self.output.upper)


def _product(left: Numbers, matrix: np.ndarray) -> Numbers:
    """`left @ matrix` as one product, where NumPy would make one for each index of the first axis."""
    return (left.reshape(-1, left.shape[-1]) @ matrix).reshape(*left.shape[:-1], matrix.shape[1])

"""A graph made ready to be bounded thousands of times, and its bounds by plain interval arithmetic."""

from functools import cached_property, reduce
from itertools import pairwise
from operator import add
from typing import NamedTuple

import jax
import numpy as np

from jnbf.graph import OPERATIONS, Graph, Node, fuse
from jnbf.graph.operations import Numbers, Pair
from jnbf.graph.operations.relaxation import Relaxation
from jnbf.precision import EPSILON, LARGEST, UNDERFLOW, is_traced
from jnbf.reachability.batches import module_of
from jnbf.reachability.differentiation import rowwise
from jnbf.verify.intervals import is_delicate, sharpen

_MOST_DIRECT = 64


class Layer:
    """A node, with its matrices transposed to act on rows."""

    def __init__(self, node: Node, sizes: list[int], rounding: float) -> None:
        self.node, self.operation, self.sources = node, OPERATIONS[node.operation], node.sources
        self.weights, self.bias = node.weights.T.copy(), node.bias.copy()
        self.absolute = abs(self.weights)
        self._error_weights = (rounding * self.absolute + node.weight_error.T) * (1 + rounding)
        self._bias_error = (rounding * abs(node.bias) + node.bias_error) * (1 + rounding) + UNDERFLOW
        ends = np.cumsum([0, *(sizes[source] for source in node.sources)])
        self.columns = [slice(*pair) for pair in pairwise(ends)]
        """Where each source is among the operands."""
        self._is_copy = self._is_zero = self._copied = np.zeros(0, bool)
        if is_traced(node):
            return
        is_exact = ~node.weight_error.any(axis=1) & (node.bias == 0) & (node.bias_error == 0)
        self._is_copy = is_exact & (np.count_nonzero(node.weights, axis=1) == 1) & (node.weights == 1).any(1)
        self._is_zero = is_exact & ~node.weights.any(axis=1)
        self._copied = node.weights.argmax(axis=1)

    def operands(self, values: list[Numbers]) -> Numbers:
        parts = [values[source] for source in self.sources]
        return parts[0] if len(parts) == 1 else module_of(parts[0]).concatenate(parts, axis=-1)

    def error(self, magnitudes: Numbers) -> Numbers:
        """How far the stored affine map, in floating point, may be from the one that is meant."""
        error = magnitudes @ self._error_weights + self._bias_error
        return error if module_of(error) is np else jax.lax.stop_gradient(error)  # It is only rounding.

    def relax(self, lower: Numbers, upper: Numbers) -> Relaxation:
        """The lines that hold each unit, while its argument is in this range."""
        xp, parameters = module_of(lower), self.node.parameters
        if xp is np or self.operation.arity > 1:
            return self.operation.relax(xp, lower, upper, *parameters)

        def of_ends(ends: Numbers) -> Numbers:
            parts = self.operation.relax(xp, *ends.T.reshape(2, *lower.shape), *parameters)
            return xp.stack([xp.broadcast_to(part, lower.shape).ravel() for part in parts], axis=-1)

        parts = rowwise(of_ends, xp.stack([lower.ravel(), upper.ravel()], axis=-1))
        return Relaxation(*parts.T.reshape(-1, *lower.shape))

    def summed(self, terms: Numbers) -> Numbers:
        """From a term for each argument to one for each unit: a product has two."""
        size = self.node.size
        return reduce(add, (terms[..., k * size : (k + 1) * size] for k in range(self.operation.arity)))

    def repeated(self, terms: Numbers) -> Numbers:
        """From a term for each unit to one for each argument."""
        arity = self.operation.arity
        return terms if arity == 1 else module_of(terms).concatenate([terms] * arity, axis=-1)

    def at_edges(self, lows: list[Numbers], highs: list[Numbers], least: Numbers, most: Numbers) -> Pair:
        """Take the allowance for rounding off an argument's range, where a margin of 0 is common."""
        xp = module_of(least)
        if is_delicate(xp, self.operation, least, most):
            return sharpen(xp, self.node, self.operands(lows), self.operands(highs), least, most)
        if self.node.operation not in ("identity", "clip") or not (self._is_copy | self._is_zero).any():
            return least, most
        low, high = (self.operands(ends)[..., self._copied] for ends in (lows, highs))
        least = xp.where(self._is_copy, xp.maximum(least, low), least)
        most = xp.where(self._is_copy, xp.minimum(most, high), most)
        return xp.where(self._is_zero, 0.0, least), xp.where(self._is_zero, 0.0, most)

    def with_signs_kept(self, least: Numbers, most: Numbers, low: Numbers, high: Numbers) -> Pair:
        """Keep the allowance for rounding from taking a value across 0, where its argument fixes the sign."""
        xp, operation = module_of(least), self.operation
        if operation.arity > 2:
            return low, high
        if operation.arity == 2:
            lowest, highest = operation.enclose(xp, xp.sign(least), xp.sign(most))
            is_positive, is_negative = lowest > -0.5, highest < 0.5
        else:
            # Every monotone operation that takes 0 to 0 is nondecreasing.
            keeps_zero = operation.value(xp, xp.zeros_like(least), *self.node.parameters) == 0
            keeps_sign = keeps_zero & (operation.monotone | (least == most))
            is_positive, is_negative = keeps_sign & (least >= 0), keeps_sign & (most <= 0)
        return xp.where(is_positive, xp.maximum(low, 0), low), xp.where(
            is_negative, xp.minimum(high, 0), high
        )


class Ranges(NamedTuple):
    """The range of a graph's outputs over boxes."""

    lower: Numbers
    upper: Numbers
    holds: Numbers
    """If not, the graph may be undefined or overflow."""
    straddles: Numbers
    """Whether a switch may take two values."""


class Layers:
    """A fused graph, a layer for each node."""

    def __init__(self, graph: Graph) -> None:
        # JAX may remember an array in another precision, but it has never seen a copy.
        self.graph = jax.tree.map(lambda array: array.copy(), fuse(graph))
        sizes = self.graph.sizes
        self.rounding = 2 * (sum(len(node.bias) for node in self.graph.nodes) + sizes[0] + 32) * EPSILON
        self.layers = [Layer(node, sizes, self.rounding) for node in self.graph.nodes]
        self.units = sum(sizes[1:])
        self.is_partial = any(layer.operation.defined for layer in self.layers)
        self.switches = sum(layer.node.size for layer in self.layers if layer.operation.jumps)
        direct = [
            each for each in self.layers[:-1] if each.sources == (0,) and len(each.bias) <= _MOST_DIRECT
        ]
        ends = np.cumsum([0, *(len(each.bias) for each in direct)])
        self.direct = {layer: slice(*pair) for layer, pair in zip(direct, pairwise(ends), strict=True)}
        """The narrow layers that read only the input, with their columns in `direct_weights`."""

    @cached_property
    def direct_weights(self) -> np.ndarray:
        return np.hstack([np.zeros((self.graph.input_size, 0)), *(layer.weights for layer in self.direct)])

    def ranges(self, lower: Numbers, upper: Numbers, cases: Numbers = None, sharp: bool = False) -> Ranges:
        """Bounds over boxes.

        Args:
            lower: The boxes' lower ends.
            upper: Their upper ends.
            cases: For each switch, a value that it is assumed to have, or NaN.
            sharp: Tighter but slower: an exact sum gets no allowance for rounding, and signs are kept.
        """
        xp, start = module_of(lower), 0
        lows, highs, extents, straddles = [lower], [upper], [], xp.zeros(len(lower), bool)
        for layer in self.layers:
            low, high = layer.operands(lows), layer.operands(highs)
            middle = (low + high) / 2 @ layer.weights + layer.bias
            half = (high - low) / 2 @ layer.absolute + layer.error(xp.maximum(-low, high))
            if sharp:
                argument = sharpen(xp, layer.node, low, high, middle - half, middle + half)
            else:
                argument = layer.at_edges(lows, highs, middle - half, middle + half)
            low, high = layer.operation.enclose(xp, *argument, *layer.node.parameters)
            if sharp:
                low, high = layer.with_signs_kept(*argument, low, high)
            if layer.operation.jumps and cases is not None:
                case, start = cases[:, start : start + layer.node.size], start + layer.node.size
                low, high = (xp.where(xp.isnan(case), end, case) for end in (low, high))
            lows.append(low)
            highs.append(high)
            extents += [middle, half]
            if layer.operation.jumps:
                straddles |= (low != high).any(axis=-1)
        # Every value counts, read or not, so that an undefined one is never overlooked.
        holds = (abs(xp.concatenate([*extents, *lows, *highs], axis=-1)) < LARGEST).all(axis=-1)
        return Ranges(lows[-1], highs[-1], holds, straddles)

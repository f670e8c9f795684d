"""Make a graph smaller: fold adjacent affine maps, with a bound on the rounding, and drop idle units."""

from collections import Counter
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jnbf.errors import InputError
from jnbf.graph.nodes import Graph, Node
from jnbf.graph.operations import OPERATIONS
from jnbf.precision import EPSILON, as_float64, is_traced

_SMALLEST_NORMAL = np.finfo(np.float64).tiny
_BIAS = -1
"""The key of the constant term in an affine form, whose other keys are values."""
_MOST_TERMS = 3
_DEEPEST_FOLD = 16
"""The bound on a product's rounding grows with its factors' magnitudes, however small the product is."""


class _Rounded(NamedTuple):
    """A matrix that is known to within `error`."""

    value: np.ndarray
    error: np.ndarray

    def times(self, other: "_Rounded") -> "_Rounded":
        xp: Any = jnp if is_traced(self, other) else np
        rounding = (len(other.value) + 4) * EPSILON
        left, right = abs(self.value), abs(other.value)
        error = left @ (other.error + rounding * right) + self.error @ (right + other.error)
        may_underflow = xp.sign(left + self.error) @ xp.sign(right + other.error)
        return _Rounded(self.value @ other.value, error * (1 + rounding) + _SMALLEST_NORMAL * may_underflow)

    def exactly_times(self, other: "_Rounded") -> "_Rounded":
        """`times`, with no error in an entry that is a copy of one number, or a sum of short ones."""
        product = self.times(other)
        if is_traced(product):
            return product
        left, right = abs(self.value), abs(other.value)
        on_left, on_right = np.sign(left + self.error), np.sign(right + other.error)

        def none(of_left: np.ndarray, of_right: np.ndarray) -> np.ndarray:
            return np.asarray(of_left @ on_right + on_left @ of_right == 0)

        is_copy = (on_left @ on_right <= 1) & ((on_left * (left != 1)) @ (on_right * (right != 1)) == 0)
        # Multiples of 2**-32 add up exactly below 2**21, in any order.
        is_short = none(left % 2.0**-16 != 0, right % 2.0**-16 != 0) & (left @ right < 2.0**20)
        is_exact = (is_copy | is_short) & none(self.error != 0, other.error != 0)
        return _Rounded(product.value, np.where(is_exact, 0.0, product.error))

    def plus(self, other: "_Rounded") -> "_Rounded":
        total = self.value + other.value
        share = total - self.value
        rounding = abs((self.value - (total - share)) + (other.value - share))  # Knuth's two-sum
        return _Rounded(total, (self.error + other.error + rounding) * (1 + 4 * EPSILON))


def fuse(graph: Graph) -> Graph:
    """The same function with `identity` nodes folded into their readers. The structure depends on no number.

    The state of an unrolled loop stays as a node now and then, or each step would read all the earlier ones.
    """
    # A caller's `jit` may have left the weights in float32. Those that it is tracing stay as they are.
    graph = jax.tree.map(lambda array: array if is_traced(array) else as_float64(array), graph)
    # An error in the argument of a jump, however small, opens both sides of a tie.
    jumps = any(OPERATIONS[node.operation].jumps for node in graph.nodes)
    times = _Rounded.exactly_times if jumps else _Rounded.times
    sizes = graph.sizes
    places = {0: 0}
    folded: dict[int, dict[int, _Rounded]] = {}
    depths: dict[int, int] = {}
    readers = Counter(source for node in graph.nodes for source in node.sources)
    nodes: list[Node] = []
    with np.errstate(all="ignore"):
        for index, node in enumerate(graph.nodes, start=1):
            form = {_BIAS: _Rounded(node.bias[:, None], node.bias_error[:, None])}
            ends = np.cumsum([sizes[source] for source in node.sources])[:-1]
            xp: Any = jnp if is_traced(node) else np
            blocks = (xp.hsplit(matrix, ends) for matrix in (node.weights, node.weight_error))
            for source, block in zip(node.sources, map(_Rounded, *blocks), strict=True):
                if source in folded:
                    terms = {key: times(block, inner) for key, inner in folded[source].items()}
                else:
                    terms = {places[source]: block}
                for key, term in terms.items():
                    form[key] = form[key].plus(term) if key in form else term
            depth = 1 + max(depths.get(source, 0) for source in node.sources)
            is_state = (readers[index] > 1 and len(form) > _MOST_TERMS) or depth > _DEEPEST_FOLD
            if node.operation == "identity" and index < len(graph.nodes) and not is_state:
                folded[index], depths[index] = form, depth
            else:
                nodes.append(_node(node, form))
                places[index] = len(nodes)
    return Graph(graph.input_size, tuple(nodes))


def _node(original: Node, form: dict[int, _Rounded]) -> Node:
    sources = tuple(sorted(form.keys() - {_BIAS}))
    xp: Any = jnp if is_traced(form) else np
    value, error = (xp.hstack(parts) for parts in zip(*(form[key] for key in (*sources, _BIAS)), strict=True))
    # XLA reads a subnormal number as 0. A weight's error can cover that, and a limit has none.
    for limit in np.concatenate([[], *map(np.ravel, original.parameters)]):
        if 0 < abs(limit) < _SMALLEST_NORMAL:
            raise InputError(
                f"The limit {limit:g} is subnormal, so JAX reads it as 0. Write 0, or a larger one."
            )
    flushed = (value != 0) & (abs(value) < _SMALLEST_NORMAL)
    error = xp.where(flushed | (error > 0), xp.maximum(error, _SMALLEST_NORMAL), error)
    return Node(
        original.operation,
        sources,
        value[:, :-1],
        value[:, -1],
        error[:, :-1],
        error[:, -1],
        tuple(map(np.array, original.parameters)),  # JAX may remember the originals in another precision.
    )


def without_idle_units(graph: Graph) -> Graph:
    """The same function without the units that only zero weights read. Its shapes depend on the numbers."""
    sizes = graph.sizes
    read = [np.zeros(size, bool) for size in sizes]
    read[0][:] = read[-1][:] = True
    nodes: list[Node] = []
    kept_rows = []
    for index, node in reversed(list(enumerate(graph.nodes, start=1))):
        operation = OPERATIONS[node.operation]
        # An undefined unit must stay, to spoil the proof; and no node is left empty.
        read[index] |= operation.defined is not None
        read[index][0] |= not read[index].any()
        rows = np.tile(read[index], operation.arity)
        kept_rows.append(rows)
        used = ((node.weights[rows] != 0) | (node.weight_error[rows] != 0)).any(axis=0)
        ends = np.cumsum([sizes[source] for source in node.sources])[:-1]
        for source, part in zip(node.sources, np.split(used, ends), strict=True):
            read[source] |= part
    for node, rows in zip(graph.nodes, reversed(kept_rows), strict=True):
        entries = np.ix_(rows, np.concatenate([read[source] for source in node.sources]))
        numbers = node.weights[entries], node.bias[rows], node.weight_error[entries], node.bias_error[rows]
        nodes.append(
            Node(node.operation, node.sources, *numbers, tuple(each[rows] for each in node.parameters))
        )
    return Graph(graph.input_size, tuple(nodes))

"""A function from vector to vector, as a list of nodes: each an affine map and then one operation."""

from dataclasses import dataclass, field, replace
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jnbf.graph.operations import OPERATIONS, Numbers

STATIC = {"static": True}
"""Marks a dataclass field as part of a pytree's structure, and not one of its leaves."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Node:
    """`operation(weights @ concatenate(values[s] for s in sources) + bias, *parameters)`.

    The function that is meant has real coefficients within `weight_error` and `bias_error` of the stored
    ones. They cover a coefficient that was computed and rounded, or a controller's own float32 arithmetic.
    So they may differ from one evaluation to the next, and no bound may cancel them.
    """

    operation: str = field(metadata=STATIC)
    sources: tuple[int, ...] = field(metadata=STATIC)
    weights: Numbers
    bias: Numbers
    weight_error: Numbers
    bias_error: Numbers
    parameters: tuple[Numbers, ...] = ()

    @classmethod
    def exact(
        cls,
        operation: str,
        sources: tuple[int, ...],
        weights: ArrayLike,
        bias: ArrayLike,
        parameters: tuple[Numbers, ...] = (),
    ) -> "Node":
        """A node whose stored coefficients are the ones that are meant."""
        matrix, offset = np.asarray(weights, np.float64), np.asarray(bias, np.float64)
        return cls(
            operation, sources, matrix, offset, np.zeros_like(matrix), np.zeros_like(offset), parameters
        )

    @property
    def size(self) -> int:
        """The length of this node's value."""
        return self.bias.shape[-1] // OPERATIONS[self.operation].arity


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Graph:
    """A function from vector to vector, in the form that is proved. `trace` makes one. It is a pytree.

    Value 0 is the input, node k computes value k + 1, and the last value is the output.
    Every node has at least one source, in increasing order. The last node's operation is `identity`.
    """

    input_size: int = field(metadata=STATIC)
    """The length of the input."""
    nodes: tuple[Node, ...]
    """In the order of evaluation."""
    as_written: "Graph | None" = field(default=None, metadata=STATIC, repr=False)
    """If `trace` chose forms that are bounded better, the graph without them. Digests are of that."""

    @property
    def by_logarithms(self) -> "Graph | None":
        """An older name of `as_written`."""
        return self.as_written

    @property
    def sizes(self) -> list[int]:
        """The length of each value."""
        return [self.input_size, *(node.size for node in self.nodes)]

    @property
    def output_size(self) -> int:
        """The length of the output."""
        return self.nodes[-1].size

    def __call__(self, points: ArrayLike) -> jax.Array:
        """Evaluate in JAX, in the caller's precision. Leading axes are a batch."""
        return self._values(jnp, jnp.asarray(points))[-1]

    def evaluate(self, points: ArrayLike) -> np.ndarray:
        """Evaluate in NumPy float64, with nothing to compile. An undefined value is NaN or infinite."""
        with np.errstate(all="ignore"):
            return self._values(np, np.asarray(points, np.float64))[-1]

    def _values(self, xp: ModuleType, points: Numbers) -> list[Numbers]:
        values = [points]
        for node in self.nodes:
            operands = xp.concatenate([values[source] for source in node.sources], axis=-1)
            argument = operands @ xp.asarray(node.weights).T + node.bias
            values.append(OPERATIONS[node.operation].value(xp, argument, *node.parameters))
        return values


class GraphBuilder:
    """Joins graphs into a larger one with no arithmetic, so nothing is rounded. Value 0 is the input."""

    def __init__(self, input_size: int) -> None:
        self._input_size = input_size
        self._nodes: list[Node] = []

    def add(self, node: Node) -> int:
        """Append a node, and return the index of its value."""
        self._nodes.append(node)
        return len(self._nodes)

    def linear(self, terms: dict[int, np.ndarray], bias: ArrayLike = 0.0) -> int:
        """The sum of `matrix @ value` over `terms`, plus `bias`."""
        sources = tuple(sorted(terms))
        weights = np.hstack([terms[source] for source in sources])
        return self.add(Node.exact("identity", sources, weights, np.broadcast_to(bias, len(weights))))

    def apply(self, graph: Graph, argument: int) -> int:
        """The output of `graph` on the value `argument`."""
        places = [argument]
        for node in graph.nodes:
            places.append(self.add(replace(node, sources=tuple(places[s] for s in node.sources))))
        return places[-1]

    def build(self) -> Graph:
        """The graph whose output is the value added last."""
        return Graph(self._input_size, tuple(self._nodes))

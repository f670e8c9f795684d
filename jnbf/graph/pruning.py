"""Take a graph apart by its units, with no arithmetic, so nothing is rounded.

Units are numbered through all the values, the input's first.
"""

import numpy as np

from jnbf.graph.nodes import Graph, Node
from jnbf.graph.operations import OPERATIONS


class Units:
    """The units of a graph, and what each reads."""

    def __init__(self, graph: Graph) -> None:
        self.graph, self.starts = graph, np.cumsum([0, *graph.sizes])
        self.count = int(self.starts[-1])
        self._own = np.split(np.arange(self.count), self.starts[1:-1])
        self._columns = [np.concatenate([self._own[s] for s in node.sources]) for node in graph.nodes]
        names = ["input", *(node.operation for node in graph.nodes)]
        self.operations = np.repeat(names, graph.sizes)

    def having(self, *properties: str) -> np.ndarray:
        """Whether the operation of each unit has one of these properties."""
        names = [name for name, each in OPERATIONS.items() if any(getattr(each, p) for p in properties)]
        return np.isin(self.operations, names)

    def row(self, unit: int) -> tuple[np.ndarray, np.ndarray]:
        """The coefficients of a unit's one argument, and their errors: by unit, and then the bias."""
        index = int(np.searchsorted(self.starts, unit, side="right")) - 2
        node, place = self.graph.nodes[index], unit - self.starts[index + 1]
        values, errors = np.zeros((2, self.count + 1))
        columns = np.append(self._columns[index], self.count)
        values[columns] = np.append(node.weights[place], node.bias[place])
        errors[columns] = np.append(node.weight_error[place], node.bias_error[place])
        return values, errors

    def read_by(
        self, readers: np.ndarray, is_given: np.ndarray | None = None, directly: bool = False
    ) -> np.ndarray:
        """Which units these depend on. Nothing is looked for behind those that are given."""
        is_read = np.zeros(self.count, bool)
        for index, node in reversed(list(enumerate(self.graph.nodes))):
            own = self._own[index + 1]
            is_needed = (readers[own] | (is_read[own] & (not directly))) & (
                True if is_given is None else ~is_given[own]
            )
            is_read[self._columns[index]] |= _reads(node, np.resize(is_needed, len(node.bias)))
        return is_read

    def pruned(self, kept: np.ndarray | None = None, given: np.ndarray | None = None) -> Graph:
        """The graph with only its outputs, the `kept` units, and what those read.

        The `given` units are not computed: they become further inputs, in this order.
        """
        given = np.zeros(0, int) if given is None else given
        size, is_given = self.graph.input_size, np.isin(np.arange(self.count), given)
        is_live = np.zeros(self.count, bool) if kept is None else kept.copy()
        is_live[self._own[-1]] = True
        is_live = (is_live | self.read_by(is_live, is_given)) & ~is_given
        # The old units that make up each new value.
        values, nodes = [np.append(np.arange(size), given)], list[Node]()
        for node, own, columns in zip(self.graph.nodes, self._own[1:], self._columns, strict=True):
            if not (chosen := is_live[own]).any():
                continue
            rows = np.resize(chosen, len(node.bias))
            read = columns[_reads(node, rows)]
            sources = tuple(s for s, units in enumerate(values) if np.isin(units, read).any()) or (0,)
            weights, errors = np.zeros((2, rows.sum(), self.count))
            weights[:, columns], errors[:, columns] = node.weights[rows], node.weight_error[rows]
            new = np.concatenate([values[source] for source in sources])
            parameters = tuple(np.broadcast_to(each, len(own))[chosen] for each in node.parameters)
            affine = weights[:, new], node.bias[rows], errors[:, new], node.bias_error[rows]
            nodes.append(Node(node.operation, sources, *affine, parameters))
            values.append(own[chosen])
        return Graph(len(values[0]), tuple(nodes))

    def with_outputs(self, values: np.ndarray, errors: np.ndarray) -> Graph:
        """The graph of some affine forms in the units, laid out as `row` gives them."""
        sources = tuple(range(len(self._own)))
        last = Node("identity", sources, values[:, :-1], values[:, -1], errors[:, :-1], errors[:, -1])
        return Units(Graph(self.graph.input_size, (*self.graph.nodes, last))).pruned()


def _reads(node: Node, rows: np.ndarray) -> np.ndarray:
    return ((node.weights[rows] != 0) | (node.weight_error[rows] != 0)).any(axis=0)

"""Find out early whether a plant is undefined somewhere."""

import numpy as np

from jnbf.conditions import Condition
from jnbf.graph import OPERATIONS, Graph, GraphBuilder
from jnbf.sets import Box
from jnbf.verify.native import UNDEFINED, NativeVerifier
from jnbf.verify.protocol import Verdict

_MAX_BOXES = 200_000


def undefined_part(graph: Graph, domain: Box, deadline: float) -> Verdict | None:
    """An `unknown` verdict that says where the graph may be undefined, if such a place is found."""
    if all(OPERATIONS[node.operation].defined is None for node in graph.nodes):
        return None
    builder = GraphBuilder(graph.input_size)
    builder.linear({builder.apply(graph, 0): np.zeros((1, graph.output_size))}, -1.0)
    verdict = NativeVerifier(max_boxes=_MAX_BOXES)(Condition("defined", domain, builder.build()), deadline)
    return verdict if verdict.reason == UNDEFINED else None

"""What an outside verifier must not be asked, because its answer would be about another function."""

import numpy as np

from jnbf import Condition
from jnbf.graph import Graph

LARGEST_WEIGHT = 1e15


def operations_of(graph: Graph) -> set[str]:
    return {node.operation for node in graph.nodes}


def unusable_numbers(condition: Condition, most_error: float) -> str:
    """Why a condition's exported weights cannot be trusted to a floating-point solver; empty if they can.

    `most_error` is how far a weight may be from the true one, as a share of the largest in its row.
    """
    for node in condition.fused.nodes:
        sizes = np.abs(np.column_stack([node.weights, node.bias])).max(axis=1)
        errors = np.column_stack([node.weight_error, node.bias_error]).max(axis=1)
        if not (sizes <= LARGEST_WEIGHT).all():
            return f"a weight is not finite, or is beyond {LARGEST_WEIGHT:g}, where solvers lose all accuracy"
        if not (errors <= most_error * np.maximum(sizes, 1.0)).all():
            return "large weights cancel or a quantiser rounds, so the exported model is not accurate enough"
    return ""

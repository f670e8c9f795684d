"""Interval arithmetic, for cheap bounds, and for tight ones that allow no rounding for exact operations.

A margin of exactly 0 is common: a root's argument, a state that is clipped to the edge of the workspace, a
saturated input to a quantiser. A bound that always allows for rounding can never show such a margin.
"""

from types import ModuleType

import numpy as np

from jnbf.graph import OPERATIONS, Graph, Node
from jnbf.graph.operations import Numbers, Operation, Pair
from jnbf.graph.symbolic.balls import Ball
from jnbf.precision import EPSILON, as_float64

_MOST_TERMS = 32
_SMALLEST_NORMAL = np.finfo(np.float64).tiny


def enclose_points(graph: Graph, points: np.ndarray) -> Pair:
    """Bounds on a graph's exact outputs at points, for a few times the cost of evaluating it.

    Args:
        graph: The function.
        points: Its inputs, along the last axis.

    Returns:
        The lower and the upper bounds. Both are NaN at a point where the graph may be undefined.
    """
    lows = [np.asarray(points, np.float64)]
    highs, defined = lows.copy(), np.asarray(np.isfinite(lows[0]).all(axis=-1))
    with np.errstate(all="ignore"):
        for node in as_float64(graph).nodes:
            low, high = (np.concatenate([ends[i] for i in node.sources], axis=-1) for ends in (lows, highs))
            rounding, absolute = 2 * (low.shape[-1] + 8) * EPSILON, abs(node.weights.T)
            middle = (low / 2 + high / 2) @ node.weights.T + node.bias
            size = np.maximum(-low, high) + _SMALLEST_NORMAL / EPSILON
            radius = (high - low) @ absolute / 2 + size @ (rounding * absolute + node.weight_error.T)
            radius = (radius + rounding * abs(node.bias) + node.bias_error) * (1 + rounding)
            radius += low.shape[-1] * _SMALLEST_NORMAL
            argument, operation = (middle - radius, middle + radius), OPERATIONS[node.operation]
            if is_delicate(np, operation, *argument):
                argument = sharpen(np, node, low, high, *argument)
            low, high = operation.enclose(np, *argument, *node.parameters)
            defined &= np.isfinite(radius).all(axis=-1) & np.isfinite(high - low).all(axis=-1)
            lows.append(low)
            highs.append(high)
    return np.where(defined[..., None], low, np.nan), np.where(defined[..., None], high, np.nan)


def is_delicate(xp: ModuleType, operation: Operation, least: Numbers, most: Numbers) -> bool:
    """Whether an allowance for rounding may carry an argument across a jump, or out of its range."""
    if operation.jumps or operation.domain or operation is OPERATIONS["mix"]:
        return True
    # The allowance for 1 + exp(z) can exceed 1.
    return xp is np and operation.defined is not None and not operation.defined(np, least, most).all()


def sharpen(
    xp: ModuleType,
    node: Node,
    low: Numbers,
    high: Numbers,
    least: Numbers,
    most: Numbers,
    most_terms: int = _MOST_TERMS,
) -> Pair:
    """Tighten the bounds `least` and `most` on a node's argument, whose operands lie in [low, high]."""
    if xp is not np:
        return _sharpen_by_signs(xp, node, low, high, least, most)
    read = (node.weights != 0) | (node.weight_error != 0)
    counts = read.sum(axis=1)
    if not len(rows := np.flatnonzero(counts <= most_terms)):
        return least, most
    columns = np.argsort(~read[rows], axis=1, kind="stable")[:, : counts[rows].max()]
    weights = Ball(node.weights, node.weight_error)[rows[:, None], columns]
    products = [weights.times(Ball.exact(end[..., columns]))[0].ends() for end in (low, high)]
    terms = np.stack([np.min(products, axis=(0, 1)), -np.max(products, axis=(0, 1))])
    below, above = Ball(node.bias, node.bias_error)[rows].ends()
    total = np.stack([below, -above]).reshape(2, *[1] * (low.ndim - 1), -1)
    for term in np.moveaxis(terms, -1, 0):
        total = Ball.exact(total).plus(Ball.exact(term))[0].ends()[0]
    least, most = least.copy(), most.copy()
    least[..., rows], most[..., rows] = (
        np.maximum(least[..., rows], total[0]),
        np.minimum(most[..., rows], -total[1]),
    )
    return least, most


def _sharpen_by_signs(
    xp: ModuleType, node: Node, low: Numbers, high: Numbers, least: Numbers, most: Numbers
) -> Pair:
    """A compiler may rewrite the sums that detect rounding, so this knows only copies and positive sums."""
    weights, error = node.weights, node.weight_error
    positive = (weights >= error) & (low[..., None, :] >= 0)
    negative_twice = (-weights >= error) & (high[..., None, :] <= 0)
    absent = (weights == 0) & (error == 0)
    is_positive = (absent | positive | negative_twice).all(axis=-1) & (node.bias >= node.bias_error)
    least = xp.where(is_positive, xp.maximum(least, 0), least)
    is_copy = (absent | ((weights == 1) & (error == 0))).all(axis=-1) & ((~absent).sum(axis=-1) == 1)
    is_copy &= (node.bias == 0) & (node.bias_error == 0)
    copied = xp.argmax(weights, axis=-1)
    return (
        xp.where(is_copy, xp.maximum(least, low[..., copied]), least),
        xp.where(is_copy, xp.minimum(most, high[..., copied]), most),
    )

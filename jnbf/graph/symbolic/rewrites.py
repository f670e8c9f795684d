"""Common formulas whose parts are bounded badly one by one, in equal forms that are bounded well.

Each rule takes the operands of a primitive, and gives None where it does not apply.
"""

from collections.abc import Callable, Sequence
from operator import add
from typing import Any

import numpy as np

from jnbf.graph.symbolic.balls import Ball
from jnbf.graph.symbolic.functions import extreme, reduce
from jnbf.graph.symbolic.ranges import ranges_of
from jnbf.graph.symbolic.tape import NO_UNIT, Forms
from jnbf.graph.symbolic.tensor import Tensor, broadcast, by_case, move, rounded_sum

_MOST_EXPONENTIALS = 33
_LARGEST_EXPONENT, _CUT_OFF = 300.0, Ball(np.array(0.0), np.array(1e-130))
"""Stopping an exponent at the first changes 1 / Σ exp by less than the second."""
_MASK = -1e6
_DEEPEST_GRID, _NEAR_GRID = 4, 0.05
"""A distance from the grid for each of so many operations adds up to less than a half."""


class _NoMatch(Exception):
    pass


def _operands(tensor: Tensor, units: np.ndarray, operation: str) -> list[Tensor]:
    if (operands := tensor.tape.operands_of(units.ravel(), operation)) is None:
        raise _NoMatch
    return [Tensor(tensor.tape, units.shape, forms) for forms in operands]


def _difference(left: Tensor, right: Tensor) -> Tensor:
    """Without the units that cancel, unless they may be undefined."""
    total = rounded_sum(left, -right)
    units, weights, bias = total.forms
    is_read = (weights.middle != 0) | (weights.radius != 0) | total.tape.may_be_undefined(units)
    forms = Forms(np.where(is_read, units, NO_UNIT), weights, bias)
    return Tensor(total.tape, total.shape, forms.rows(np.arange(total.size)))


def _quotient(top: Tensor, bottom: Tensor) -> Tensor:
    """A sum of exponentials over another, as in a tanh, a sigmoid or a softmax that is written out."""
    _operands(bottom, bottom.forms.units[bottom.forms.units != NO_UNIT], "exp")
    top, bottom = broadcast(top, bottom)
    if not top.size:
        raise _NoMatch
    try:
        return _by_shares(top, bottom)
    except _NoMatch:
        return top * _inverse_of_sum(bottom)


def _inverse_of_sum(bottom: Tensor) -> Tensor:
    present = _present_terms(bottom)
    if not (alike := (present == present[0]).all(axis=1)).all():
        return by_case(alike, _inverse_of_sum, _inverse_of_sum, bottom)
    if present[0, -1] or present[0].sum() < 3:
        return _by_shares(bottom.lift(np.ones(bottom.shape)), bottom)
    return _without_overflow(_logits(*_exponentials(bottom)[:2]), 0.0).reshape(bottom.shape)


def _by_shares(top: Tensor, bottom: Tensor) -> Tensor:
    """Each term above is a multiple of one below, whose share of that sum lies in [0, 1]."""
    present = np.hstack([_present_terms(top), _present_terms(bottom)])
    if not (alike := (present == present[0]).all(axis=1)).all():
        return by_case(alike, _by_shares, _by_shares, top, bottom)
    (above, factors, own), (below, weights, units) = _exponentials(top), _exponentials(bottom)
    logits = _logits(below, weights)
    gaps = _difference(above[:, :, None], below[:, None, :])
    is_multiple = np.asarray(~gaps.forms.weights.middle.any(axis=1)).reshape(gaps.shape)
    if not is_multiple.any(axis=2).all():
        raise _NoMatch
    sizes = np.where(is_multiple, abs(gaps.forms.bias.middle).reshape(gaps.shape), np.inf)
    rows, match = np.arange(top.size)[:, None], sizes.argmin(axis=2)
    gaps = gaps[rows, np.arange(above.shape[1]), match]
    ratios = by_case(own == units[rows, match], lambda z: z.lift(np.ones(z.shape)), _exp, gaps)
    shares = _shares(logits, match)
    return reduce(add, shares * (ratios * (factors / weights[rows, match])), [1]).reshape(top.shape)


def _exp(exponent: Tensor) -> Tensor:
    return exponent.apply("exp")


def _present_terms(tensor: Tensor) -> np.ndarray:
    units, _, bias = tensor.forms
    return np.column_stack([units != NO_UNIT, (bias.middle != 0) | (bias.radius != 0)])


def _exponentials(tensor: Tensor) -> tuple[Tensor, Tensor, np.ndarray]:
    """The exponent, the weight and the unit of each term, `[entries, terms]`. A constant's exponent is 0."""
    units, weights, bias = tensor.forms
    present = _present_terms(tensor)[0]
    if not 0 < present.sum() <= _MOST_EXPONENTIALS:
        raise _NoMatch
    read = units[:, present[:-1]]
    exponents = _operands(tensor, read, "exp") if read.size else []
    exponents += [tensor.lift(np.zeros((tensor.size, 1)))] * int(present[-1])
    return (
        move(lambda *parts: np.hstack(parts), exponents),
        tensor.lift(Ball.concatenate([weights, bias[:, None]], 1)[:, present]),
        np.column_stack([units, np.full(tensor.size, NO_UNIT)])[:, present],
    )


def _logits(exponents: Tensor, weights: Tensor) -> Tensor:
    """The logarithms of the terms of a sum, if it has several and all are positive."""
    if exponents.shape[1] < 2 or not (weights.value.ends()[0] > 0).all():
        raise _NoMatch
    return rounded_sum(exponents, weights.apply("log"))


def _shares(logits: Tensor, chosen: np.ndarray) -> Tensor:
    """The `chosen` entries of each row's softmax, with no overflow."""
    rows, count = np.arange(len(chosen))[:, None], logits.shape[1]
    if count == 2:
        return _difference(logits[:, :1], logits[:, 1:]).apply("sigmoid") * (1 - 2 * chosen) + chosen
    others = (chosen[..., None] + np.arange(1, count)) % count
    leads = _difference(logits[rows[..., None], others], logits[rows, chosen][..., None])
    return _without_overflow(leads, 1.0)


def _without_overflow(exponents: Tensor, constant: float) -> Tensor:
    """1 / (constant + Σ exp), along the last axis."""
    powers = _exp(exponents.apply("clip", -np.inf, _LARGEST_EXPONENT))
    return (reduce(add, powers, [len(powers.shape) - 1]) + constant).apply("reciprocal") + _CUT_OFF


def _masked_maximum(scores: Tensor, *, axes: Sequence[int], **_: Any) -> Tensor:
    """A maximum is a + relu(b - a), which loses b's digits if a is masked. So masked scores go last."""
    is_masked = (scores.forms.bias.middle < _MASK).reshape(scores.shape)
    if len(axes) != 1 or not is_masked.any():
        raise _NoMatch
    order = np.argsort(is_masked, axes[0], kind="stable")
    return extreme(scores.take(np.take_along_axis(scores.positions(), order, axes[0])), axes, 1)


def _gated_sum(left: Tensor, right: Tensor) -> Tensor:
    """(1 - z) a + z b, or a + z (b - a), for a gate z in [0, 1]."""
    if left.shape != right.shape:
        raise _NoMatch
    firsts, seconds = _gated(left), _gated(right)
    for gate, b in seconds:
        for other, a in firsts:
            if _is_zero(_difference(gate + other, gate.lift(1.0))):
                return _mix(gate, a, b)
    for a, products in ((left, seconds), (right, firsts)):
        for gate, gap in products:
            b = _difference(gap, -a)
            shared = b.forms.units[:, :, None] == a.forms.units[:, None, :]
            if a.varies.all() and not shared[b.forms.units != NO_UNIT].any():
                return _mix(gate, a, b)
    raise _NoMatch


def _gated(tensor: Tensor) -> list[tuple[Tensor, Tensor]]:
    """The ways in which a tensor is a gate times a value."""
    if tensor.forms.width != 1 or not tensor.is_selection():
        return []
    if (factors := tensor.tape.operands_of(tensor.forms.units[:, 0], "product")) is None:
        return []
    first, second = (Tensor(tensor.tape, tensor.shape, forms) for forms in factors)
    signs, found = tensor.forms.weights.middle.reshape(tensor.shape), []
    for gate, value in ((first, second), (second, first)):
        lower, upper, whole = ranges_of(gate)
        if ((lower > -1e-9) & (upper < 1 + 1e-9) & ~whole).all():
            found.append((gate, value * signs))
    return found


def _is_zero(tensor: Tensor) -> bool:
    forms = tensor.forms
    return forms.is_exact() and not (forms.weights.middle.any() or forms.bias.middle.any())


def _mix(gate: Tensor, a: Tensor, b: Tensor) -> Tensor:
    return Tensor(gate.tape, gate.shape, gate.tape.record("mix", Tensor.join([gate, a, b]).forms))


def _rounded(tensor: Tensor, *, rounding_method: Any) -> Tensor:
    """One staircase, or none for a value that is on the grid already."""
    if not tensor.varies.all() or ranges_of(tensor).whole.all():
        raise _NoMatch
    try:
        return _on_the_grid(tensor, _DEEPEST_GRID)
    except _NoMatch:
        if int(rounding_method) != 1:  # Halves go away from 0.
            raise
        return tensor.apply("round")


def _on_the_grid(tensor: Tensor, depth: int) -> Tensor:
    """The whole number that each entry is very near, as (k * step) / step is to k."""
    units, weights, bias = tensor.forms
    nearest = Forms(units, Ball.exact(weights.middle.round()), Ball.exact(bias.middle.round()))
    whole = Tensor(tensor.tape, tensor.shape, nearest)
    lower, upper, _ = ranges_of(rounded_sum(tensor, -whole))
    if (ranges_of(whole).whole & (lower > -_NEAR_GRID) & (upper < _NEAR_GRID)).all():
        return whole
    if not depth or tensor.forms.width != 1 or units.min() < tensor.tape.input_size:
        raise _NoMatch
    name = tensor.tape.entry_of(units[0, 0]).operation
    if name not in ("identity", "relu") or not (weights.ends()[0] > 0).all():
        raise _NoMatch
    inner = _operands(tensor, units[:, 0], name)[0].scaled(weights[:, 0]).reshape(tensor.shape)
    offset = tensor.lift(bias).reshape(tensor.shape)
    if name == "identity":
        return _on_the_grid(rounded_sum(inner, offset), depth - 1)
    return _on_the_grid(inner, depth - 1).apply("relu") + _on_the_grid(offset, 0)


def _inverse(base: Tensor, *, y: int) -> Tensor:
    if y != -1:
        raise _NoMatch
    return _quotient(base.lift(1.0), base)


def _or_none(rule: Callable[..., Tensor]) -> Callable[..., Tensor | None]:
    def attempt(*operands: Any, **parameters: Any) -> Tensor | None:
        try:
            return rule(*operands, **parameters) if any(each.varies.any() for each in operands) else None
        except _NoMatch:
            return None

    return attempt


REWRITES = {
    "add": _or_none(lambda left, right, **_: _gated_sum(left, right)),
    "div": _or_none(lambda top, bottom, **_: _quotient(top, bottom)),
    "integer_pow": _or_none(_inverse),
    "reduce_max": _or_none(_masked_maximum),
    "round": _or_none(_rounded),
    "sub": _or_none(lambda left, right, **_: _gated_sum(left, -right)),
}
"""By the name of the primitive, for real operands."""

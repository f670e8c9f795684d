"""ONNX's recurrent layers. A controller is one step of a cell, and a longer sequence is unrolled."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jnbf.errors import InputError, UnsupportedOperation
from jnbf_bridges.formats import limits
from jnbf_bridges.formats.networks.network import relu
from jnbf_bridges.formats.networks.onnx.activations import ACTIVATION_OPERATORS
from jnbf_bridges.formats.networks.onnx.tensors import Tensor, is_constant

_LONGEST_SEQUENCE = 256
_BACKWARD = {b"forward": [False], b"reverse": [True], b"bidirectional": [False, True]}
_ACTIVATIONS: dict[str, tuple[Callable[..., Tensor], tuple[str, ...]]] = {
    "affine": (lambda x, alpha, beta: alpha * x + beta, ("alpha", "beta")),
    "elu": (ACTIVATION_OPERATORS["Elu"], ("alpha",)),
    "hardsigmoid": (ACTIVATION_OPERATORS["HardSigmoid"], ("alpha", "beta")),
    "leakyrelu": (ACTIVATION_OPERATORS["LeakyRelu"], ("alpha",)),
    "relu": (relu, ()),
    "scaledtanh": (lambda x, alpha, beta: alpha * jnp.tanh(beta * x), ("alpha", "beta")),
    "sigmoid": (jax.lax.logistic, ()),
    "softplus": (ACTIVATION_OPERATORS["Softplus"], ()),
    "softsign": (ACTIVATION_OPERATORS["Softsign"], ()),
    "tanh": (jnp.tanh, ()),
}
"""Each with the attributes that it takes."""

Gates = Callable[[int, Tensor], Tensor]
"""From a gate's number and the memory, to the memory's part of that gate's argument."""


def _rnn(fed: list[Tensor], recur: Gates, functions: Sequence[Any], h: Tensor, **_: Any) -> list[Tensor]:
    return [functions[0](fed[0] + recur(0, h))]


def _gru(
    fed: list[Tensor],
    recur: Gates,
    functions: Sequence[Any],
    h: Tensor,
    *,
    linear_before_reset: int,
    **_: Any,
) -> list[Tensor]:
    update, reset = (functions[0](fed[k] + recur(k, h)) for k in (0, 1))
    candidate = functions[1](fed[2] + (reset * recur(2, h) if linear_before_reset else recur(2, reset * h)))
    return [(1 - update) * candidate + update * h]


def _lstm(
    fed: list[Tensor],
    recur: Gates,
    functions: Sequence[Any],
    h: Tensor,
    c: Tensor,
    *,
    peepholes: Tensor,
    **_: Any,
) -> list[Tensor]:
    def gate(k: int, cell: Tensor) -> Tensor:
        argument = fed[k] + recur(k, h)
        return functions[0](argument if peepholes is None else argument + peepholes[k] * cell)

    following = gate(2, c) * c + gate(0, c) * functions[1](fed[3] + recur(3, h))
    return [gate(1, following) * functions[2](following), following]


def _functions(names: Sequence[bytes], alphas: Sequence[float], betas: Sequence[float]) -> list[Any]:
    """The activations. Each that needs an alpha or a beta takes the next one."""
    numbers, functions = {"alpha": list(alphas), "beta": list(betas)}, []
    for name in (each.decode() for each in names):
        if name.lower() not in _ACTIVATIONS:
            raise UnsupportedOperation(f"The activation {name} is not supported.")
        function, needed = _ACTIVATIONS[name.lower()]
        if not all(numbers[key] for key in needed):
            raise UnsupportedOperation(
                f"Give {name} its {' and '.join(needed)}: runtimes differ on the default."
            )
        functions.append(partial(function, **{key: numbers[key].pop(0) for key in needed}))
    return functions


def _layer(
    cell: Callable[..., list[Tensor]], gates: int, defaults: list[bytes]
) -> Callable[..., list[Tensor]]:
    def operator(
        x: Tensor,
        w: Tensor,
        r: Tensor,
        b: Tensor = None,
        lengths: Tensor = None,
        h: Tensor = None,
        c: Tensor = None,
        peepholes: Tensor = None,
        /,
        *,
        direction: bytes,
        hidden_size: int | None = None,
        activations: Sequence[bytes] = (),
        activation_alpha: Sequence[float] = (),
        activation_beta: Sequence[float] = (),
        layout: int = 0,
        linear_before_reset: int = 0,
        input_forget: int = 0,
        clip: float | None = None,
        output_sequence: int = 0,
    ) -> list[Tensor]:
        if input_forget or clip is not None:
            raise UnsupportedOperation(
                "Runtimes differ on `clip` and `input_forget`. Export it without them."
            )
        if direction not in _BACKWARD or x.ndim != 3:
            raise InputError("It needs an input with three axes, and a direction that ONNX defines.")
        count, size, used = len(_BACKWARD[direction]), hidden_size or r.shape[-1], len(defaults)
        memories = [h, c] if cell is _lstm else [h]
        if layout:
            x, *memories = (None if each is None else each.swapaxes(0, 1) for each in (x, *memories))
        steps, batch, inputs = x.shape
        limits.check_limit(steps, _LONGEST_SEQUENCE, "steps in a sequence")
        if lengths is not None and not (is_constant(lengths) and (lengths == steps).all()):
            raise UnsupportedOperation("Each sequence must have the input's whole length.")
        shapes = [(gates * size, inputs), (gates * size, size), (2 * gates * size,), (3 * size,)]
        for given, shape in zip(
            (w, r, b, peepholes, *memories), (*shapes, *[(batch, size)] * 2), strict=False
        ):
            if given is not None and given.shape != (count, *shape):
                raise InputError(f"An input has the shape {list(given.shape)}, and not {[count, *shape]}.")
        functions = _functions(activations or defaults * count, activation_alpha, activation_beta)

        def affine(weights: Tensor, side: int, way: int, gate: int, value: Tensor) -> Tensor:
            product = jnp.matmul(value, weights[way].reshape(gates, size, -1)[gate].T)
            return product if b is None else product + b[way].reshape(2, gates, size)[side, gate]

        sequences, finals = [], []
        for way, is_backward in enumerate(_BACKWARD[direction]):
            state = [np.zeros((batch, size)) if each is None else each[way] for each in memories]
            outputs = {}
            for step in range(steps)[:: -1 if is_backward else 1]:
                state = cell(
                    [affine(w, 0, way, gate, x[step]) for gate in range(gates)],
                    partial(affine, r, 1, way),
                    functions[way * used : (way + 1) * used],
                    *state,
                    linear_before_reset=linear_before_reset,
                    peepholes=None if peepholes is None else peepholes[way].reshape(3, size),
                )
                outputs[step] = state[0]
            sequences.append(jnp.stack([outputs[step] for step in range(steps)]))
            finals.append(state)
        y = jnp.stack(sequences, 1)
        last = [jnp.stack(each, 1 if layout else 0) for each in zip(*finals, strict=True)]
        return [jnp.moveaxis(y, 2, 0) if layout else y, *last]

    return operator


RECURRENT_OPERATORS = {
    "GRU": _layer(_gru, 3, [b"Sigmoid", b"Tanh"]),
    "LSTM": _layer(_lstm, 4, [b"Sigmoid", b"Tanh", b"Tanh"]),
    "RNN": _layer(_rnn, 1, [b"Tanh"]),
}

"""Barriers and graphs on batches whose points are columns, for reverse-mode differentiation.

A layer has few units and a batch many points. With the points along the last axis, every vector instruction
is full, however narrow the layer.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from jnbf.certificates.barrier.barrier import Barrier, DenseLayers
from jnbf.graph import OPERATIONS, Graph

Columns = Float[Array, "size points"]


@jax.custom_vjp
def _product(matrix: jax.Array, transposed: jax.Array, columns: Columns) -> Columns:
    """`matrix @ columns`. XLA's CPU kernels are slow on a transposed left factor, so both are given."""
    return matrix @ columns


def _product_forward(*arguments: jax.Array) -> tuple[Columns, tuple[jax.Array, ...]]:
    return _product(*arguments), arguments[1:]


def _product_backward(saved: tuple[jax.Array, ...], change: Columns) -> tuple[jax.Array, None, Columns]:
    transposed, columns = saved
    return (change @ columns.T).astype(transposed.dtype), None, (transposed @ change).astype(columns.dtype)


_product.defvjp(_product_forward, _product_backward)


class Affine:
    """`matrix @ columns + bias`. Make it outside a loop, so that the matrix is transposed once."""

    def __init__(self, matrix: jax.Array, bias: jax.Array) -> None:
        matrix = jnp.asarray(matrix)
        self._matrices = jax.lax.optimization_barrier((matrix, matrix.T))
        self._bias = jnp.asarray(bias)[:, None]

    def __call__(self, columns: Columns) -> Columns:
        return _product(*self._matrices, columns) + self._bias


class GraphOnColumns:
    """A graph."""

    def __init__(self, graph: Graph) -> None:
        self._layers = [(node, Affine(node.weights, node.bias)) for node in graph.nodes]

    def __call__(self, columns: Columns) -> Columns:
        values = [columns]
        for node, affine in self._layers:
            argument = affine(jnp.concatenate([values[source] for source in node.sources]))
            if node.operation == "product":
                values.append(argument[: node.size] * argument[node.size :])
            elif OPERATIONS[node.operation].arity > 1:
                values.append(OPERATIONS[node.operation].value(jnp, argument.T).T)
            elif node.operation == "relu":  # The gradient of `maximum` spends time on ties.
                values.append(jax.nn.relu(argument))
            else:
                parameters = (jnp.asarray(each)[:, None] for each in node.parameters)
                values.append(OPERATIONS[node.operation].value(jnp, argument, *parameters))
        return values[-1]


class _LayersOnColumns:
    def __init__(self, basis: DenseLayers, parameters: Any) -> None:
        self._activation = getattr(jax.nn, basis.activation)
        self._layers = [Affine(kernel.T, bias) for kernel, bias in basis.layers(parameters)]

    def __call__(self, columns: Columns) -> Columns:
        for layer in self._layers:
            columns = self._activation(layer(columns))
        return columns


class BarrierOnColumns:
    """B."""

    def __init__(self, barrier: Barrier) -> None:
        basis, parameters = barrier.basis, barrier.parameters
        self._center, self._scale = (jnp.reshape(part, (-1, 1)) for part in (barrier.center, barrier.scale))
        self._last = Affine(barrier.weights, barrier.bias)
        self._features: Any = lambda columns: basis.apply(parameters, columns.T).T
        if isinstance(basis, DenseLayers):
            self._features = _LayersOnColumns(basis, parameters)
        elif isinstance(parameters, Graph):
            self._features = GraphOnColumns(parameters)

    def __call__(self, columns: Columns) -> Columns:
        return self._last(self._features((columns - self._center) * self._scale))


class ByColumns(Barrier):
    """A barrier that takes rows as any does, but computes on columns. It is no pytree."""

    def __call__(self, states: ArrayLike) -> jax.Array:
        rows = jnp.asarray(states)
        return BarrierOnColumns(self)(rows.reshape(-1, rows.shape[-1]).T).T.reshape(*rows.shape[:-1], -1)

"""The network, and its fit by Levenberg-Marquardt steps. Every function here is pure, and works under `jit`.

A network of a few hundred weights is cheap to prove, and with so few a Gauss-Newton step costs little. It
closes in seconds the last near misses, on which first-order training stalls.
"""

from dataclasses import dataclass, field, replace
from itertools import pairwise
from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jnbf.graph import OPERATIONS, Graph, Node
from jnbf.graph.nodes import STATIC
from jnbf.graph.operations import Numbers
from jnbf.sets import Box

INSIDE, STEP, OUTSIDE, NOTHING = 1.0, 0.0, -1.0, 2.0
"""What an example asks: B <= 0, that B falls along a step near the set's edge, or B > 0. `NOTHING` pads."""
_LEVEL, _FALL = 0.125, 0.25
"""The room that is asked: of B from 0, and of its fall in a step on the edge, as a share of the pace."""
_ITERATIONS, _CHUNK = 12, 128
"""A longer fit only moves the set's edge into the gaps between the examples."""
_FIRST_DAMPING, _NUDGE = 10.0, 1e-3


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Network:
    """A scalar B of states in which the domain is [-1, 1], with all its weights in one float32 vector."""

    weights: Numbers
    widths: tuple[int, ...] = field(metadata=STATIC)
    activation: str = field(metadata=STATIC)

    @classmethod
    def drawn(cls, widths: tuple[int, ...], activation: str, rng: np.random.Generator) -> "Network":
        layers = [rng.normal(0, inputs**-0.5, (inputs + 1) * width) for inputs, width in pairwise(widths)]
        return cls(np.concatenate(layers).astype(np.float32), widths, activation)

    def layers(self) -> list[tuple[Numbers, Numbers]]:
        """Each layer's kernel, of shape `[inputs, outputs]`, and bias."""
        layers, start = [], 0
        for inputs, width in pairwise(self.widths):
            block = self.weights[start : (start := start + (inputs + 1) * width)].reshape(-1, width)
            layers.append((block[:-1], block[-1]))
        return layers

    def __call__(self, xp: ModuleType, states: Numbers) -> Numbers:
        *hidden, (last, offset) = self.layers()
        for kernel, bias in hidden:
            states = OPERATIONS[self.activation].value(xp, states @ kernel + bias)
        return states @ last[:, 0] + offset[0]

    def with_slopes(self, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """B and its gradient, on the host and by finite differences, which need nothing compiled."""
        values = self(np, states)
        nearby = [self(np, states + nudge) for nudge in _NUDGE * np.eye(states.shape[1], dtype=states.dtype)]
        return values, (np.stack(nearby, axis=1) - values[:, None]) / _NUDGE

    def graph(self, domain: Box) -> Graph:
        """B of the raw state, in float64."""
        (kernel, bias), *later = self.layers()
        kernel = kernel / domain.unit[:, None]
        layers = [(kernel, bias - domain.center @ kernel), *later]
        operations = [self.activation] * len(later) + ["identity"]
        nodes = (Node.exact(operations[i], (i,), kernel.T, bias) for i, (kernel, bias) in enumerate(layers))
        return Graph(domain.size, tuple(nodes))


class Examples(NamedTuple):
    """Rows of a state, the state after it, and what is asked. Only a `STEP` reads the second state."""

    states: Numbers
    following: Numbers
    asks: Numbers

    def take(self, rows: Numbers) -> "Examples":
        return Examples(*(column[rows] for column in self))


def shortfalls(xp: ModuleType, network: Network, examples: Examples, pace: Numbers) -> Numbers:
    """At most 0 for an example that is met with all its room, and below 1 for one that is met at all.

    Away from the set's edge B may rise, by `pace` times its size. So the fit is free to choose a set whose
    edge the loop crosses briskly.
    """
    now, then = network(xp, examples.states), network(xp, examples.following)
    rise = then - now - pace * abs(now)
    shortfall = 1 + xp.where(examples.asks == STEP, rise / (_FALL * pace), examples.asks * now / _LEVEL)
    return xp.where(examples.asks == NOTHING, -np.inf, shortfall)


def fit(network: Network, examples: Examples, pace: Numbers, decay: Numbers) -> Network:
    """Lower the squared shortfalls, plus `decay` times the squared weights, which keeps B cheap to bound."""

    def missed(weights: jax.Array, rows: Examples) -> jax.Array:
        return jax.nn.relu(shortfalls(jnp, replace(network, weights=weights), rows, pace))

    def loss(weights: jax.Array, misses: jax.Array) -> jax.Array:
        return misses @ misses + decay * weights @ weights

    def normal_equations(weights: jax.Array, misses: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Only the examples that are missed have a slope, and they are soon few."""
        count, (rows,) = (misses > 0).sum(), jnp.nonzero(misses, size=len(misses) + _CHUNK)

        def add(number: jax.Array, sums: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
            places = number * _CHUNK + jnp.arange(_CHUNK)
            slopes = jax.vmap(jax.grad(missed), (None, 0))(weights, examples.take(rows[places]))
            slopes = jnp.where(places[:, None] < count, slopes, 0).astype(float)
            return sums[0] + slopes.T @ slopes, sums[1] + misses[rows[places]] @ slopes

        penalty = decay * jnp.eye(len(weights)), decay * weights.astype(float)
        return jax.lax.fori_loop(0, -(-count // _CHUNK), add, penalty)

    def iterate(_: int, carried: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        weights, misses, damping = carried
        curvature, gradient = normal_equations(weights, misses)
        factor = jax.scipy.linalg.cho_factor(curvature + damping * jnp.eye(len(weights)))
        trial = weights - jax.scipy.linalg.cho_solve(factor, gradient).astype(weights.dtype)
        trial_misses = missed(trial, examples)
        is_better = loss(trial, trial_misses) < loss(weights, misses)
        outcomes = (trial, trial_misses, damping / 3), (weights, misses, damping * 4)
        return tuple(jnp.where(is_better, *pair) for pair in zip(*outcomes, strict=True))

    start = network.weights, missed(network.weights, examples), jnp.float32(_FIRST_DAMPING)
    return replace(network, weights=jax.lax.fori_loop(0, _ITERATIONS, iterate, start)[0])

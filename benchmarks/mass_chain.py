"""A family of problems of any even dimension: masses in a row, joined by springs, under a small network.

The first mass hangs from a wall. The last is let go from a displaced position, and must not swing through
to a stop on the other side. Each mass has a motor of limited force, set by one network that imitates LQR.
"""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import optax
from scipy.linalg import solve_discrete_are

import jnbf

PERIOD, STIFFNESS, DAMPING = 0.2, 1.0, 0.2
"""Seconds, N/m and N s/m. Every mass is 1 kg."""
FORCE_LIMIT, REACH, STOP = 1.0, 1.5, 0.8
"""A motor's force; the workspace's half-width in m and m/s; the position of the stop."""
_FIT_STEPS = 1500

Layers = list[tuple[np.ndarray, np.ndarray]]


def mass_chain(states: int, width: int = 16) -> jnbf.Problem:
    """The chain of `states / 2` masses, positions first, under a ReLU network with `width` hidden units."""
    if states < 2 or states % 2:
        raise ValueError(f"A chain has two states a mass, so it cannot have {states}.")
    A, B = _plant(states // 2)
    layers = _controller(states // 2, width)

    def step(state: jax.Array) -> jax.Array:
        return A @ state + B @ jnp.clip(_network(layers, state), -FORCE_LIMIT, FORCE_LIMIT)

    last, ones = np.arange(states) == states // 2 - 1, np.ones(states)
    return jnbf.Problem(
        step,
        workspace=jnbf.Box(-REACH * ones, REACH * ones),
        initial=jnbf.Box(-0.1 - 0.5 * last, 0.1 - 0.5 * last),
        unsafe=jnbf.Box(np.where(last, STOP, -np.inf), np.inf * ones),
        states=[f"{kind}{i + 1}" for kind in "pv" for i in range(states // 2)],
    )


def _plant(masses: int) -> tuple[np.ndarray, np.ndarray]:
    """A and B of the semi-implicit Euler step, which adds no energy to the springs."""
    identity = np.eye(masses)
    stretch = identity - np.eye(masses, k=-1)
    coupling = stretch.T @ stretch
    velocity = np.hstack([-PERIOD * STIFFNESS * coupling, identity - PERIOD * DAMPING * coupling])
    A = np.vstack([np.eye(masses, 2 * masses) + PERIOD * velocity, velocity])
    return A, np.vstack([PERIOD**2 * identity, PERIOD * identity])


def _network(layers: Layers, states: jax.Array) -> jax.Array:
    (first, first_bias), (second, second_bias) = layers
    return jax.nn.relu(states @ first + first_bias) @ second + second_bias


@cache
def _controller(masses: int, width: int) -> Layers:
    A, B = _plant(masses)
    cost = solve_discrete_are(A, B, np.eye(2 * masses), np.eye(masses))
    gain = np.linalg.solve(np.eye(masses) + B.T @ cost @ B, B.T @ cost @ A)
    rng = np.random.default_rng(masses)
    states = rng.uniform(-REACH, REACH, (1024, 2 * masses)) * rng.uniform(size=(1024, 1)) ** 0.5
    forces = np.clip(-states @ gain.T, -FORCE_LIMIT, FORCE_LIMIT)
    first = [
        (rng.normal(size=shape) / shape[0] ** 0.5, np.zeros(shape[1]))
        for shape in [(2 * masses, width), (width, masses)]
    ]
    optimiser = optax.adam(optax.cosine_decay_schedule(2e-2, _FIT_STEPS))

    def descend(_: int, carry: tuple[Layers, optax.OptState]) -> tuple[Layers, optax.OptState]:
        layers, moments = carry
        gradient = jax.grad(lambda layers: jnp.mean((_network(layers, states) - forces) ** 2))(layers)
        change, moments = optimiser.update(gradient, moments)
        return optax.apply_updates(layers, change), moments

    fit = jax.jit(lambda layers: jax.lax.fori_loop(0, _FIT_STEPS, descend, (layers, optimiser.init(layers))))
    with jax.enable_x64(False):
        return jax.tree.map(lambda leaf: np.asarray(leaf, np.float64), fit(first)[0])

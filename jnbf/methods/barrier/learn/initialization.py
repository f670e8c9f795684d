"""Fresh barriers, and the paper's Algorithm 3, which mixes one into a trained barrier."""

from dataclasses import replace
from itertools import pairwise
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jnbf.certificates.barrier.barrier import Barrier, DenseLayers
from jnbf.errors import InputError
from jnbf.graph.operations import Numbers
from jnbf.methods.barrier.learn.basis import AdaptedBasis, as_basis
from jnbf.methods.barrier.scope import Scope, given_scope
from jnbf.problem import Problem
from jnbf.sets import new_key
from jnbf.settings import Settings

DEFAULT_HIDDEN, DEFAULT_OUTPUTS = (32, 32), 2

Randomness = jax.Array | np.random.Generator
"""A JAX key, or on the host a NumPy generator, which compiles nothing."""


def init_barrier(
    problem: Problem, key: Randomness, settings: Settings | None = None, *, basis: Any = None
) -> Barrier:
    """A random barrier, whose basis sees its domain scaled to [-1, 1]. It works under `jit` and `vmap`.

    A layer's weights and biases are uniform within ±1/√(its inputs), and A is `comparison_start` times I.

    Args:
        problem: The loop, and what is asked of it.
        key: A JAX random key, or a NumPy generator.
        settings: They give the network's shape, and any `lookahead` and `domain`.
        basis: As for `certify`. The default is an `MLP` of the settings' `hidden` and `activation`.

    Returns:
        A barrier in float32, to give to `train`.

    Raises:
        InputError: The basis is of no known kind, or the domain does not fit the problem.

    Examples:
        >>> import jnbf
        >>> sets = jnbf.Box([-4], [4]), jnbf.Box([0], [1]), jnbf.Box([3], [4])
        >>> problem = jnbf.Problem(lambda x: x / 2, *sets)
        >>> barrier = init_barrier(problem, np.random.default_rng(0), Settings(hidden=[8], outputs=3))
        >>> barrier.weights.shape, barrier.scale.tolist()
        ((3, 8), [0.25])
    """
    settings = settings or Settings.for_problem(problem)
    return fresh_barrier(problem, given_scope(problem, settings), key, settings, as_basis(basis))


def fresh_barrier(problem: Problem, scope: Scope, key: Randomness, settings: Settings, basis: Any) -> Barrier:
    """`init_barrier`, for a scope that the search has chosen."""
    from jnbf.methods.barrier.mlp import MLP  # Flax is slow to import.

    if basis is None:
        basis = MLP(
            DEFAULT_HIDDEN if settings.hidden is None else tuple(settings.hidden), settings.activation
        )
    outputs = settings.outputs or DEFAULT_OUTPUTS
    start = 1.0 if settings.comparison_start is None else settings.comparison_start
    box, learned = scope.box(problem), _draw(basis, problem.size, outputs, key)
    return Barrier(basis, *learned, start * np.eye(outputs), box.center, 1 / box.unit, *scope)


def _draw(
    basis: Any, size: int, outputs: int, key: Randomness, as_noise: bool = False
) -> tuple[Any, Numbers, Numbers]:
    if isinstance(basis, DenseLayers):
        *layers, (kernel, bias) = _dense_layers(key, [size, *basis.hidden, outputs])
        return basis.parameters_of(layers), kernel.T, bias
    if not hasattr(basis, "init"):
        raise InputError(
            "Fresh weights need a basis with `init`, such as a Flax module. A loaded graph has none."
        )
    for_basis, for_last = jax.random.split(new_key(key) if isinstance(key, np.random.Generator) else key)
    init = basis.noise if as_noise and isinstance(basis, AdaptedBasis) else basis.init
    parameters = init(for_basis, state := jnp.zeros(size, jnp.float32))
    features = jax.eval_shape(basis.apply, parameters, state)
    if len(shape := getattr(features, "shape", ())) != 1:
        raise InputError(f"A basis must give a vector of features for one state, not the shape {shape}.")
    ((kernel, bias),) = _dense_layers(for_last, [*shape, outputs])
    return parameters, kernel.T, bias


def _dense_layers(key: Randomness, widths: list[int]) -> list[tuple[Numbers, Numbers]]:
    """Kernels and biases within ±1/sqrt(inputs), cut from one draw, since each draw is slow to compile."""
    shapes = [(inputs + 1, width) for inputs, width in pairwise(widths)]
    ends = np.cumsum([0, *(rows * columns for rows, columns in shapes)])
    if isinstance(key, np.random.Generator):
        noise: Numbers = key.uniform(-1, 1, ends[-1]).astype(np.float32)
    else:
        noise = jax.random.uniform(key, (ends[-1],), jnp.float32, -1, 1)
    blocks = [
        noise[start:end].reshape(shape) * (shape[0] - 1) ** -0.5
        for (start, end), shape in zip(pairwise(ends), shapes, strict=True)
    ]
    return [(block[:-1], block[-1]) for block in blocks]


def shrink_and_perturb(
    barrier: Barrier, key: Randomness, shrink: ArrayLike = 0.5, perturb: ArrayLike = 1.0
) -> Barrier:
    """Algorithm 3: every weight w becomes λ w + σ w̃, for a fresh w̃. It works under `jit` and `vmap`.

    Args:
        barrier: A barrier whose basis has `init`.
        key: A JAX random key, or a NumPy generator.
        shrink: λ.
        perturb: σ.

    Returns:
        The mixture, with the same A.

    Raises:
        InputError: The basis is a loaded graph, which has no fresh weights.

    Examples:
        >>> import jnbf
        >>> sets = jnbf.Box([-4], [4]), jnbf.Box([0], [1]), jnbf.Box([3], [4])
        >>> problem = jnbf.Problem(lambda x: x / 2, *sets)
        >>> barrier = init_barrier(problem, rng := np.random.default_rng(0))
        >>> np.allclose(shrink_and_perturb(barrier, rng, 0.5, 0.0).weights, barrier.weights / 2)
        True
    """
    trained = (barrier.parameters, barrier.weights, barrier.bias)
    fresh = _draw(barrier.basis, len(barrier.center), barrier.outputs, key, as_noise=True)
    parameters, weights, bias = jax.tree.map(lambda old, new: shrink * old + perturb * new, trained, fresh)
    return replace(barrier, parameters=parameters, weights=weights, bias=bias)

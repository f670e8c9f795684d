"""A first candidate with one ReLU for each forbidden set: a fence between it and the reachable states.

In many dimensions, samples are too sparse to teach a random network where each face of the domain is.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from jnbf.certificates.barrier.barrier import Barrier, DenseLayers
from jnbf.certificates.barrier.conditions import Requirement
from jnbf.methods.barrier.learn.samples import Points
from jnbf.sets import sample_box

_DEPTH = 0.5
"""Minus B on the reachable side of all the fences. A fence rises by twice as much across its gap."""
_FITTING_POINTS = 512


def with_fences(
    barrier: Barrier,
    named: Mapping[str, Requirement],
    points: Points,
    reachable: np.ndarray,
    rng: np.random.Generator,
) -> Barrier | None:
    """The barrier with its first units made into fences, and every output their sum less a constant.

    None if its basis has no room for them, or no plane parts some forbidden set from `reachable`.
    """
    basis, reachable = barrier.basis, reachable[np.isfinite(reachable).all(axis=1)]
    if not (
        isinstance(basis, DenseLayers) and basis.activation == "relu" and basis.hidden and len(reachable)
    ):
        return None
    fences = np.empty((0, len(barrier.center) + 1))
    for name, requirement in named.items():
        if requirement.kind != "unsafe" or requirement.is_exit:
            continue
        states = _scaled(barrier, points[name])
        # A flow has nearly the same set for each part of its period, and one fence serves them all.
        states = states[(np.maximum(states @ fences[:, :-1].T + fences[:, -1], 0)).sum(axis=1) < 1.6 * _DEPTH]
        if len(states):
            normals = _normals(barrier, requirement, rng)
            if (fence := _widest_fence(normals, _scaled(barrier, reachable), states)) is None:
                return None
            fences = np.vstack([fences, fence])
    if not 0 < len(fences) <= basis.hidden[0]:
        return None
    layers = [(np.array(kernel), np.array(bias)) for kernel, bias in basis.layers(barrier.parameters)]
    layers[0][0][:, : len(fences)], layers[0][1][: len(fences)] = fences[:, :-1].T, fences[:, -1]
    carriers = len(fences)
    for kernel, bias in layers[1:]:
        kernel[:, 0], bias[0], carriers = np.arange(len(kernel)) < carriers, 0, 1
    weights = np.zeros_like(barrier.weights)
    weights[:, :carriers] = 1
    return replace(
        barrier,
        parameters=basis.parameters_of(list(layers)),
        weights=weights,
        bias=np.full_like(barrier.bias, -_DEPTH),
    )


def _scaled(barrier: Barrier, points: np.ndarray) -> np.ndarray:
    return (points[:, : len(barrier.center)] - barrier.center) * barrier.scale


def _normals(barrier: Barrier, requirement: Requirement, rng: np.random.Generator) -> np.ndarray:
    """Directions that may lead into a set: the axes, and the mean slope of each of its guards."""
    normals = [np.eye(requirement.size), -np.eye(requirement.size)]
    if (guards := requirement.region.graph) is not None:
        points = sample_box(requirement.region.box, rng, _FITTING_POINTS, face_share=0)
        values = guards.evaluate(points)
        usable = np.isfinite(values).all(axis=1)
        terms = np.column_stack([_scaled(barrier, points), np.ones(len(points))])
        normals.insert(0, -np.linalg.lstsq(terms[usable], values[usable], rcond=None)[0][:-1].T)
    stacked = np.vstack(normals)
    return stacked / np.maximum(abs(stacked).sum(axis=1, keepdims=True), 1e-300)


def _widest_fence(normals: np.ndarray, reachable: np.ndarray, forbidden: np.ndarray) -> np.ndarray | None:
    """The weights and bias of a unit that is 0 on `reachable`, and at least 2 `_DEPTH` on `forbidden`."""
    near, far = (reachable @ normals.T).max(axis=0), (forbidden @ normals.T).min(axis=0)
    best = np.argmax(far - near)
    gap = far[best] - near[best]
    return 2 * _DEPTH / gap * np.append(normals[best], -near[best]) if gap > 0.01 else None

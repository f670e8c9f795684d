"""Polytopes like those of the cutting-plane loop, and checks of a solver's answers that trust nothing."""

from fractions import Fraction

import numpy as np


def boxed(cuts, limits, radius=1.0):
    size = cuts.shape[1]
    return np.vstack([np.eye(size), -np.eye(size), cuts]), np.concatenate([np.full(2 * size, radius), limits])


def relu_cuts(rng, count, features=10, outputs=5):
    """Homogeneous cuts from a ReLU basis with a dead and a doubled feature, and a point inside them all.

    Half of the cuts come from nearly equal states, so they are nearly parallel.
    """
    states = rng.uniform(-1, 1, (count, 2))
    half = count // 2
    states[:half] = states[half + rng.integers(0, 8, half)] + 1e-3 * rng.normal(size=(half, 2))
    kernel, bias = rng.normal(size=(2, features)), rng.normal(size=features)
    kernel[:, 1], bias[1], bias[2] = 2 * kernel[:, 0], 2 * bias[0], -100
    basis = np.column_stack([np.maximum(states @ kernel + bias, 0), np.ones(count)])
    mix = np.eye(outputs)[rng.integers(0, outputs, count)] - 0.1 * rng.integers(0, 2, (count, 1))
    cuts = (mix[:, :, None] * basis[:, None]).reshape(count, -1)
    inside = rng.uniform(-0.5, 0.5, cuts.shape[1])
    return -np.sign(cuts @ inside)[:, None] * cuts, inside


def newton_decrement(G, h, point):
    """The distance to the center in the set's own metric, to first order; infinite outside the set."""
    slack = h - G @ point
    if slack.min() <= 0:
        return np.inf
    basis, _ = np.linalg.qr(G / slack[:, None])
    return np.linalg.norm(basis.sum(axis=0))


def proves_empty(G, h, dual, radius):
    """Whether, in exact arithmetic, the dual rules out every w with |w| <= radius."""
    used = np.flatnonzero(dual)
    exact = np.vectorize(lambda value: Fraction(float(value)), otypes=[object])
    y = exact(dual[used])
    return (dual >= 0).all() and y @ exact(h[used]) + Fraction(radius) * abs(y @ exact(G[used])).sum() < 0

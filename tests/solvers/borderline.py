"""Seeded random problems, each with a barrier that is just valid or just invalid."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jnbf import Barrier, Box, Problem, Region, barrier_conditions
from jnbf.graph import Graph, Node
from jnbf.sets import sample_box
from tests.solvers.cases import chain, mip, soon


class Borderline(NamedTuple):
    problem: Problem
    barrier: Barrier
    valid: bool
    tight: str
    """The condition that holds, or fails, by `margin`."""
    margin: float


def borderline(seed):
    """Even seeds are valid, and odd ones are not."""
    rng = np.random.default_rng(seed)
    variant = ("plain", "where", "noise", "stay", "union")[seed // 2 % 5]
    size, outputs = ((2, 2), (2, 1), (3, 2))[seed // 10 % 3]
    margin, valid = 10 ** rng.uniform(-5, -2), seed % 2 == 0
    while True:
        problem, network = _problem(rng, size, variant), _bowls(rng, size, outputs)
        rates = rng.uniform(0.6, 0.9, outputs)
        conditions = barrier_conditions(problem, Barrier.from_graph(network, np.diag(rates)))
        # Samples rule out most hopeless draws for much less than a MIP.
        for maxima in (_sampled_maxima, _maxima):
            floors, ceilings = _bias_limits(conditions, rates, maxima)
            floor_name, bias = max(floors, key=floors.get), np.min(list(ceilings.values()), axis=0)
            if not floors[floor_name] + 3 * margin < bias[0]:
                break
        else:
            break
    row, signed = rng.integers(outputs), margin if valid else -margin
    tight = min(ceilings, key=lambda name: ceilings[name][row])
    bias -= margin
    if rng.random() < 1 / 3:
        tight, bias[0] = floor_name, floors[floor_name] + signed
    else:
        bias[row] += margin - signed
    last = Node.exact("identity", (1,), network.nodes[1].weights, bias)
    barrier = Barrier.from_graph(Graph(size, (network.nodes[0], last)), np.diag(rates))
    return Borderline(problem, barrier, valid, tight, margin)


def _problem(rng, size, variant):
    """A contracting plant under a saturated ReLU controller."""
    plant = 0.4 * np.linalg.qr(rng.normal(size=(size, size)))[0]
    gain, controller = rng.normal(size=(size, 1)) * 0.3, chain(rng, [size, 6, 1])
    if variant == "stay":
        plant[0] = 1.02 * np.eye(size)[0] if rng.random() < 0.2 else plant[0]

    def step(x, w=0.0):
        return plant @ x + gain @ jnp.clip(controller(x), -0.3, 0.3) + w

    ones = np.ones(size)
    initial, corner = Box(*np.sort(rng.uniform(-0.4, 0.4, (2, size)), axis=0)), rng.choice([-1.0, 1.0], size)
    unsafe = Box(0.8 * corner - 0.2, 0.8 * corner + 0.2)
    if variant == "where":
        initial = Region(initial, lambda x, middle=initial.center: abs(x - middle).sum() - 0.2)
        unsafe = Region(Box(-ones, ones), lambda x: 0.7 * size - corner @ x)
    if variant == "union":
        unsafe = [unsafe, Box(-0.8 * corner - 0.1, -0.8 * corner + 0.1)]
    noise = Box([-0.03], [0.03]) if variant == "noise" else None
    return Problem(
        jax.jit(step), Box(-ones, ones), initial, unsafe, disturbances=noise, stay=variant == "stay"
    )


def _bowls(rng, size, outputs):
    """A ReLU network whose outputs mostly grow away from the origin, though not convexly."""
    directions = rng.normal(size=(5, size))
    hidden = Node.exact("relu", (0,), np.vstack([directions, -directions]), rng.normal(size=10) * 0.2)
    heights = rng.uniform(-0.1, 0.6, (outputs, 10))
    return Graph(size, (hidden, Node.exact("identity", (1,), heights, np.zeros(outputs))))


def _sampled_maxima(condition):
    outputs = condition.graph.evaluate(sample_box(condition.domain, np.random.default_rng(0), 4000))
    values, guards = np.hsplit(outputs, [condition.rows])
    return values[(guards < 0).all(axis=1)].max(axis=0, initial=-np.inf)


def _maxima(condition):
    return np.array([optimum.value for optimum in mip().maximise(condition, soon(), gap=1e-7)])


def _bias_limits(conditions, rates, maxima):
    """By condition, what the first bias must exceed, and what no bias may."""
    floors = {c.name: maxima(c)[0] for c in conditions if c.strict}
    ceilings = {
        c.name: -maxima(c) / (1 - rates if c.name == "decrease" else 1) for c in conditions if not c.strict
    }
    return floors, ceilings

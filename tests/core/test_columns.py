"""The stages' layout of a batch, against the plain one."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jnbf
from jnbf.certificates.barrier.conditions import residuals
from jnbf.graph import OPERATIONS
from jnbf.methods.barrier.learn.columns import ByColumns, GraphOnColumns
from jnbf.precision import float64
from tests.solvers.cases import SQUARE, chain, grid, operation_graph


def test_every_operation_has_its_value():
    graphs, points = [operation_graph(*entry) for entry in OPERATIONS.items()], grid(count=4)
    with float64():
        found = jax.jit(lambda columns: [GraphOnColumns(graph)(columns).T for graph in graphs])(points.T)
    np.testing.assert_allclose(found, [graph.evaluate(points) for graph in graphs], atol=1e-13)


def test_the_gradients_are_the_plain_ones():
    barrier = jnbf.Barrier.from_graph(chain(np.random.default_rng(0), [2, 5, 3], "tanh"), np.eye(3))

    def both(barrier, states):
        plain = jax.grad(lambda b, x: jnp.sin(b(x)).sum(), (0, 1))
        by_columns = jax.grad(lambda b, x: jnp.sin(ByColumns(**vars(b))(x)).sum(), (0, 1))
        return [
            jax.flatten_util.ravel_pytree(gradient(barrier, states))[0] for gradient in (plain, by_columns)
        ]

    with float64():
        np.testing.assert_allclose(*jax.jit(both)(barrier, grid(count=4).reshape(8, 2, 2)), atol=1e-13)


@pytest.mark.parametrize("name", ["initial", "decrease"])
def test_the_attack_reads_the_states_that_the_condition_does(name):
    problem = jnbf.Problem(
        lambda x, w: 0.9 * jnp.sin(x[::-1]) * x + w,
        SQUARE,
        jnbf.Box([0, 0], [0.5, 0.5]),
        jnbf.Box([0.9, 0.9], [1, 1]),
        disturbances=jnbf.Box([-0.1], [0.1]),
    )
    rng = np.random.default_rng(0)
    barrier = replace(
        jnbf.Barrier.from_graph(chain(rng, [2, 6, 2], "tanh"), [[0.5, 0.2], [0, 0.7]]), lookahead=3
    )
    requirement = jnbf.requirements(problem, 3)[name]
    starts = rng.uniform(*requirement.region.box, (8, requirement.region.box.size))

    def worst(points):
        values = barrier.graph().evaluate(requirement.states(np.asarray(points, np.float64)))
        return residuals(name, values, barrier.comparison).max(axis=1)

    found = jnbf.attack(barrier, requirement, starts, 10)
    np.testing.assert_allclose(found.residuals, worst(found.points), atol=1e-5)
    assert (found.residuals > worst(starts)).all()

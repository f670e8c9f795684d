"""The falsifier's population, on a miss distance whose deepest basin is not its widest."""

import math

import jax.numpy as jnp
import numpy as np

import jnbf
from jnbf.methods.falsifier.search import TrajectorySearch
from jnbf.methods.falsifier.simulator import Simulator

NEEDLE = np.array([0.8, 0.15, 0.6])


def test_a_narrow_basin_is_followed_beside_a_wide_one():
    def step(x):
        wide = 0.5 + 0.5 * jnp.abs(x[:3] - 0.3).max()
        narrow = 4 * jnp.abs(x[:3] - NEEDLE).max()
        return jnp.append(x[:3], jnp.where(narrow < 0.6, narrow, wide))

    start, crash = jnbf.Box([0, 0, 0, 2], [1, 1, 1, 2]), jnbf.Box([-9, -9, -9, -1], [9, 9, 9, 0.004])
    problem = jnbf.Problem(step, initial=start, unsafe=crash, horizon=1)
    simulator = Simulator(problem, start.center[None], 1)
    found = TrajectorySearch(simulator, np.random.default_rng(0), 1, 12, math.inf).breed(40, math.inf)
    assert abs(found.states[0, :3] - NEEDLE).max() <= 0.001

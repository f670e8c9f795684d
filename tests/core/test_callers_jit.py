"""The caller's float32 programs and our float64 ones share NumPy arrays, and must not disturb each other."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jnbf
from tests.core.systems import KEY, SMALL, compilations, shear, shear_barrier, spiral

USES = {
    "direct": lambda drift, x: x * drift,
    "converted": lambda drift, x: x * jnp.asarray(drift),
    "in a loop": lambda drift, x: jax.lax.fori_loop(0, 1, lambda _, y: y * drift, x),
}


@pytest.mark.parametrize(
    ("use", "shape"), [*((use, (2,)) for use in USES), ("direct", ()), ("in a loop", ())]
)
def test_a_constant_that_the_caller_has_used_in_float32_is_proved_in_float64(use, shape):
    drift = np.full(shape, 1 - 1e-12)
    step = jax.jit(lambda x: USES[use](drift, jnp.stack([x[0] + x[1], x[1]])))
    assert step(jnp.ones(2)).tolist() == [2, 1]
    problem = shear(step)
    assert problem.step([0, 1])[1] == 1 - 1e-12
    assert jnbf.check(problem, shear_barrier()).status == "refuted"
    assert step(jnp.ones(2)).dtype == jnp.float32


@pytest.mark.parametrize("shape", [(2,), ()])
@pytest.mark.parametrize("use", USES)
def test_the_callers_function_still_runs_after_it_is_traced(use, shape):
    gain = np.full(shape, 0.5)
    step = jax.jit(lambda x: USES[use](gain, x))
    shear(step)
    assert step(jnp.ones(2)).dtype == (jnp.ones(2) * gain).dtype == jnp.float32


def test_an_ordinary_plant_leaves_the_callers_programs_compiled():
    double, one, weights = jax.jit(lambda x: 2 * x), jnp.ones(2), np.eye(2, dtype=np.float32)
    double(one)
    spiral()
    shear(lambda x: jnp.clip(weights @ x, -1, 1) + one)
    with compilations() as seen:
        double(one)
    assert seen == []


def test_a_problem_that_the_caller_has_used_under_jit_is_certified():
    plain = spiral()
    problem = jnbf.Problem(
        lambda x: jnp.clip(plain.graph(x), -3, 3), plain.workspace, plain.initial, plain.unsafe
    )
    own = jax.jit(lambda x: problem.graph(x) + problem.dynamics(x) + problem.workspace.contains(x))
    own(jnp.ones(2))
    assert jnbf.certify(problem, KEY, **SMALL).status == "certified"

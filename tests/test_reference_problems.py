"""Default settings on other people's controllers. The benchmarks run every seed and the harder problems."""

import jax
import pytest

import jnbf
from jnbf_bridges import load_problem
from tests.core.systems import assert_is_barrier


@pytest.mark.parametrize(
    "name",
    [
        "double_integrator",
        "quadrotor",
        "pendulum",
        "duffing",
        "ground_robot",
        "shear",
        "noisy_double_integrator",
    ],
)
def test_a_safe_system_is_certified(name, shared):
    problem = load_problem(shared / "problems" / f"{name}.toml")
    result = jnbf.certify(problem, jax.random.key(0))
    assert result.status == "certified"
    assert_is_barrier(problem, result.barrier)
    if name == "quadrotor":
        assert "leave the workspace at step 10" in result.message

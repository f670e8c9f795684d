import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jnbf
from jnbf import Box, InputError, Problem

KEY, UNIT, GUST = jax.random.key(0), Box([-1], [1]), Box([-0.1], [0.1])


def law(x):
    return jnp.clip(-2 * x, -0.5, 0.5)


def shield_of(loop, **options):
    return jnbf.Shield(jnbf.find_region(Problem(loop, Box([-2], [2]), stay=True, **options), KEY))


@pytest.fixture(scope="module")
def shield():
    """Its safe starts are those within 0.8 of 0."""
    return shield_of(jnbf.Map(lambda x, u, w: 1.5 * x + u + w, law), disturbances=GUST)


def test_it_passes_what_is_safe_and_nothing_else(shield):
    states, proposed = np.random.default_rng(0).uniform([[[-1]], [[-0.5]]], [[[1]], [[0.5]]], (2, 2000, 1))
    actions, overridden = shield(states, proposed)
    is_safe = abs(1.5 * states + proposed)[:, 0] <= 0.7
    assert not (~overridden & ~is_safe).any()
    assert (~overridden[is_safe]).mean() > 0.95
    assert np.array_equal(actions, np.where(overridden[:, None], np.clip(-2 * states, -0.5, 0.5), proposed))


def test_a_nan_or_an_action_beyond_its_limits_means_the_fallback(shield):
    actions, overridden = shield([0.1], [[np.nan], [np.inf], [-0.51], [-0.5]])
    assert (actions.ravel().tolist(), overridden.tolist()) == ([-0.2, -0.2, -0.2, -0.5], [True] * 3 + [False])
    assert shield([np.nan], [0.0])[1]
    assert shield.covers([[0.5], [0.9], [np.nan]]).tolist() == [True, False, False]
    with pytest.raises(InputError, match="last axis must be 1"):
        shield([0.1], [0.0, 0.0])


@pytest.mark.parametrize("x64", [False, True])
def test_a_hostile_policy_is_safe_under_jit_vmap_and_scan(shield, x64):
    def step(x, push):
        action, overridden = shield(x, push * jnp.sign(x))
        later = 1.5 * x + action
        return later + 0.0999 * jnp.sign(later), (x, overridden)

    with jax.enable_x64(x64):
        pushes = jnp.asarray(np.random.default_rng(0).uniform(-0.5, 0.5, (100, 40, 1)))
        run = jax.jit(jax.vmap(lambda x, pushes: jax.lax.scan(step, x, pushes)[1]))
        states, overridden = map(np.asarray, run(jnp.linspace(-0.7, 0.7, 100)[:, None], pushes))
    assert 0.75 < abs(states).max() <= 0.8
    assert 0 < overridden.mean() < 1


def test_a_flow_with_a_parameter_is_held_to_the_whole_period():
    flow = jnbf.Flow(lambda x, u, w, p: p * u + w, lambda x: jnp.clip(-x, -1, 1), period=0.5)
    wall = Box([1], [1.01])
    shield = shield_of(flow, disturbances=GUST, parameters=Box([1], [1.2]), unsafe=wall)
    assert shield([0.7], [[0.35], [0.45], [1.0]])[1].tolist() == [False, True, True]


@pytest.mark.parametrize(
    ("loop", "options", "cause"),
    [
        (lambda x: x / 2, {}, "apart from the plant"),
        (jnbf.Map(lambda x, u: x + u, lambda x: -x / 2), {"target": UNIT}, "a target"),
        (jnbf.Map(lambda x, u, w: x + u + w, lambda x, w: -x / 2 - w), {"disturbances": GUST}, "Both"),
    ],
)
def test_what_it_cannot_guarantee_is_refused(loop, options, cause):
    with pytest.raises(InputError, match=cause):
        shield_of(loop, **options)


def test_the_gymnasium_wrapper(shield):
    gymnasium = pytest.importorskip("gymnasium", reason="needs jnbf[gymnasium]")
    from jnbf_bridges.gymnasium import ShieldWrapper

    class Plant(gymnasium.Env):
        observation_space = action_space = gymnasium.spaces.Box(-2, 2, (1,), np.float64)

        def reset(self, *, seed=None, options=None):
            self.x = np.array([options["start"]])
            return self.x, {}

        def step(self, action):
            self.x = 1.5 * self.x + action + 0.1
            return self.x, 0.0, False, False, {}

    env = ShieldWrapper(Plant(), shield)
    assert env.reset(options={"start": 0.0})[1]["shield_covers"]
    steps = [env.step([0.3]) for _ in range(20)]
    assert max(step[0][0] for step in steps) <= 0.8
    assert {step[-1]["shield_overridden"] for step in steps} == {False, True}
    assert not env.reset(options={"start": 1.0})[1]["shield_covers"]


def test_it_judges_the_state_and_the_action_as_they_were_given(shield):
    edge = shield_of(jnbf.Map(lambda x, u: x + u, lambda x: -x / 2))
    state, action = np.array([1.75 + 5e-8]), np.float32([[0.25 - 2**-26]])
    assert jax.vmap(lambda u: edge(state, u))(action)[1].all()
    assert jax.jit(shield)(jnp.zeros(1), np.float32([-1e-40]))[1]


def test_limits_that_cut_the_fallback_short_are_refused():
    problem = Problem(jnbf.Map(lambda x, u: 1.5 * x + u, lambda x: -x), UNIT, stay=True)
    with pytest.raises(InputError, match="must hold the proved controller's actions"):
        jnbf.Shield(jnbf.find_region(problem, KEY), limits=Box([-0.2], [0.2]))


def test_a_flow_with_a_delay_has_a_shield():
    loop = jnbf.Flow(
        lambda x, u: x[1:] - x[:1], lambda x: -x[:1] / 2, 0.5, discrete=[1], update=lambda x, u: u
    )
    shield = jnbf.Shield(jnbf.find_region(Problem(loop, Box([-2, -2], [2, 2]), stay=True), KEY))
    assert shield([0.0, 0.0], [[0.5], [3.0]])[1].tolist() == [False, True]

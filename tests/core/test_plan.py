"""How one round's failure shapes the next, and how simulations choose a scope."""

from functools import reduce

import jax.numpy as jnp
import numpy as np
import pytest

import jnbf
from jnbf import Box, InputError, Settings
from jnbf.methods.barrier.learn.cuts import fitted_comparison
from jnbf.methods.barrier.plan import Attempt, Plan
from jnbf.methods.barrier.rounds import BarrierSearch
from jnbf.methods.barrier.scope import Narrowing, Scope, ScopeChooser
from jnbf.methods.protocol import Context
from tests.core.systems import halving, spiral

DEFAULTS, PLAIN, LONG = Settings(), Attempt(None, 0), Attempt(Narrowing(0.9, 0.3), 0)


def after(*failures, settings=DEFAULTS, attempt=PLAIN):
    return reduce(lambda plan, failure: plan.after(failure, settings, attempt), failures, Plan())


def next_settings(plan, given=DEFAULTS, order="never"):
    return plan.settings(given, plan.attempt(order), states=2)


@pytest.mark.parametrize(
    ("failures", "restarts"),
    [
        (["many"], 1),
        (["few"] * 3, 0),
        (["few"] * 4, 1),
        (["hidden"] + ["few"] * 7, 0),
        (["hidden"] * 24, 0),
        (["hidden"] * 25, 1),
        (["hidden", "many"], 1),
    ],
)
def test_weights_are_kept_for_as_long_as_they_come_near(failures, restarts):
    assert after(*failures).restarts == restarts


def test_a_near_miss_lowers_the_rate_and_the_margin_and_a_restart_trains_longer():
    first, near, restarted = (next_settings(after(*failures)) for failures in ([], ["few"], ["many"]))
    assert (near.learning_rate, near.margin) == (first.learning_rate / 2, first.margin / 2)
    assert (restarted.steps, restarted.learning_rate) == (2 * first.steps, first.learning_rate)
    assert restarted.comparison_floor != first.comparison_floor
    assert sum(next_settings(after(*["many"] * 4)).hidden) > sum(first.hidden)


def test_a_stalled_proof_gets_a_larger_budget_and_a_sparser_barrier_even_after_a_restart():
    plan = after("stalled")
    assert next_settings(plan).sparsity == 2 * DEFAULTS.sparsity
    for each in (plan, after("stalled", "many")):
        assert each.proof_effort(DEFAULTS, PLAIN) == 3 * Plan().proof_effort(DEFAULTS, PLAIN)


def test_a_long_lookahead_that_stalls_moves_to_another_domain():
    assert [after("stalled", attempt=attempt).restarts for attempt in (PLAIN, LONG)] == [0, 1]


def test_what_the_user_sets_stays_fixed():
    fixed = {"hidden": (5,), "outputs": 7, "comparison_start": 0.3, "comparison_floor": 0.2}
    for restarts in range(20):
        chosen = next_settings(Plan(restarts), Settings(**fixed), "first")
        assert {name: getattr(chosen, name) for name in fixed} == fixed


def test_without_adapting_every_round_is_a_restart_with_the_same_settings():
    paper = Settings.for_problem(spiral(), "paper")
    plan = after("few", "hidden", "stalled", settings=paper)
    assert (plan.restarts, next_settings(plan, paper), plan.proof_effort(paper, PLAIN)) == (3, paper, np.inf)
    assert ScopeChooser(spiral(), paper).choose(Narrowing(0.9, 0.3)) == Scope(1, None)


@pytest.mark.parametrize(
    ("order", "kinds"), [("never", "pppppppp"), ("later", "pppnpnpn"), ("first", "nnnpnpnp")]
)
def test_plain_and_narrow_attempts_take_turns_after_a_head_start(order, kinds):
    attempts = [Plan(restarts).attempt(order) for restarts in range(40)]
    assert "".join("n" if each.narrowing else "p" for each in attempts).startswith(kinds)
    assert len(set(attempts)) == 40


def test_the_priority_rises_at_the_verifier_and_falls_with_each_restart():
    assert (
        after("hidden").priority
        > Plan().priority
        > after("many").priority
        > after(*["many"] * 99).priority
        > 0
    )


def test_the_lookahead_follows_the_rate_of_contraction():
    def lookahead(rate):
        problem = jnbf.Problem(lambda x: rate * x, initial=Box([-1], [1]), safe=Box([-9], [9]))
        return ScopeChooser(problem, DEFAULTS).choose(Narrowing(0.5, 0.1)).lookahead

    for rate in (0.5, 0.9, 0.98):
        assert lookahead(rate) == pytest.approx(np.log(0.1) / np.log(rate), rel=0.1, abs=1)


@pytest.mark.parametrize(("noise", "is_short"), [(0.01, False), (0.1, True)])
def test_under_large_disturbances_one_step_goes_first(noise, is_short):
    sets = {"initial": Box([-1], [1]), "safe": Box([-9], [9]), "disturbances": Box([-noise], [noise])}
    problem = jnbf.Problem(lambda x, w: 0.9 * x + w, **sets)
    search = BarrierSearch(Context(problem, DEFAULTS, np.zeros(2, np.uint32), np.inf))
    assert (search._next_scope().lookahead == 1) == is_short


def test_a_chosen_domain_holds_the_trajectories_and_leaves_out_a_second_equilibrium():
    # 0 attracts, and ±1 repel.
    problem = halving(lambda x: x**3 / 2, initial=Box([-0.7], [0.7]))
    lower, upper = ScopeChooser(problem, DEFAULTS).choose(Narrowing(0.9, 0.3)).domain
    assert -1 < lower[0] < -0.7
    assert 0.7 < upper[0] < 1


def test_a_loop_that_leaves_its_workspace_gets_no_long_lookahead():
    problem = halving(lambda x: x / 2 - jnp.ones(1) / 4)
    scope = ScopeChooser(problem, DEFAULTS).choose(Narrowing(0.9, 0.3))
    assert (scope.lookahead, scope.domain.lower[0]) == (1, -2)


@pytest.mark.parametrize(
    ("given", "lookahead", "domain"),
    [
        ({"lookahead": 1}, 1, "chosen"),
        ({"lookahead": 7, "domain": "workspace"}, 7, None),
        ({"lookahead": 2, "domain": [[-1, 1], [-1, 1.5]]}, 2, [[-1, -1], [1, 1.5]]),
        ({"lookahead": 2, "domain": Box([-1, -1], [1, 1.5])}, 2, [[-1, -1], [1, 1.5]]),
    ],
)
def test_the_settings_fix_or_forbid_each_lever(given, lookahead, domain):
    settings = Settings(**given)
    assert Settings(**settings.to_dict()) == settings
    scope = ScopeChooser(spiral(), settings).choose(Narrowing(0.9, 0.3))
    assert scope.lookahead == lookahead
    assert Scope.from_array(scope.to_array()).matches(scope)
    if domain == "chosen":
        assert (scope.domain.radius < 1.5).all()
    else:
        assert (scope.domain and np.array(list(scope.domain)).tolist()) == domain


@pytest.mark.parametrize(
    ("domain", "cause"),
    [
        ("wide", "must be workspace, narrow"),
        ([[1, 0], [0, 1]], "a finite range for each state"),
        ([[-1, np.inf], [0, 1]], "a finite range for each state"),
        ([[-1, 1]], "a range for each of 2 states"),
        ([[-1, 3], [-1, 1]], "reaches outside the workspace"),
        ([[-1, 0.5], [-1, 1]], "leaves out some of the initial set, in x0"),
    ],
)
def test_a_domain_that_cannot_serve_is_an_error(domain, cause):
    with pytest.raises(InputError, match=cause):
        ScopeChooser(spiral(), Settings(domain=domain))


def test_the_fitted_comparison_matrix_is_the_one_that_generated_the_values():
    truth, now = np.array([[0.5, 0.2], [0.0, 0.9]]), np.random.default_rng(0).normal(size=(50, 2))
    fitted = fitted_comparison(np.stack([now, now @ truth.T - 0.1], axis=1), np.eye(2))
    np.testing.assert_allclose(fitted, truth, atol=1e-9)
    assert (fitted_comparison(np.stack([now, -now], axis=1), np.eye(2)) >= 0).all()

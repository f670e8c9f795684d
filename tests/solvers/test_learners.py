import pickle
import sys
from importlib.util import find_spec

import jax
import numpy as np
import pytest

import jnbf
from jnbf import Box, CenterStatus, InputError, analytic_center
from jnbf_bridges.solvers import learners
from jnbf_bridges.solvers.learners import NEAREST_MARGIN, make_learner
from tests.core.polytopes import boxed, proves_empty, relu_cuts

pytestmark = pytest.mark.filterwarnings("error:JAXopt")


def installed(name):
    if find_spec(name) is None:
        pytest.skip(f"the extra '{name}' is not installed")
    return pickle.loads(pickle.dumps(make_learner(name)))


@pytest.fixture(params=["cvxpy", "jaxopt"])
def learner(request):
    return installed(request.param)


def cone(seed, last_limit=None):
    """G, h, the mask, a start and a reference. The last row is padding, or else it opposes the first cut."""
    rng = np.random.default_rng(seed)
    cuts, inside = relu_cuts(rng, 150)
    G, h = boxed(np.vstack([cuts, -cuts[:1]]), np.zeros(151))
    mask = np.ones(len(h), bool)
    if last_limit is None:
        G[-1], h[-1], mask[-1] = np.nan, np.nan, False
    else:
        h[-1] = last_limit
    outside = inside + 0.1 * rng.normal(size=55)
    return G, h, mask, outside, outside


def test_names():
    assert make_learner("newton") is None
    with pytest.raises(InputError, match="Did you mean 'cvxpy'"):
        make_learner("cvxpi")


def test_a_missing_extra_is_reported_at_once(monkeypatch):
    monkeypatch.setitem(sys.modules, "jaxopt", None)
    with pytest.raises(InputError, match=r"pip install.*jaxopt"):
        make_learner("jaxopt")


@pytest.mark.parametrize("seed", range(3))
def test_cvxpy_finds_the_center_of_the_newton_solver(seed):
    G, h, mask, start, reference = cone(seed)
    theirs, ours = installed("cvxpy")(G, h, mask, start, reference), analytic_center(G, h, mask)
    assert theirs.status is CenterStatus.CONVERGED
    np.testing.assert_allclose(theirs.point, ours.point, atol=1e-6)
    np.testing.assert_allclose(theirs.dual, ours.dual, rtol=1e-3)


@pytest.mark.parametrize("seed", range(3))
def test_jaxopt_finds_the_nearest_point_within_a_margin(seed):
    cp = pytest.importorskip("cvxpy")
    G, h, mask, start, reference = cone(seed)
    center = installed("jaxopt")(G, h, mask, start, reference)
    G, h = G[mask], h[mask]
    assert center.status is CenterStatus.CONVERGED
    assert (G @ reference > h).any()
    assert (G @ center.point < h).all()

    w, margin = cp.Variable(55), NEAREST_MARGIN * abs(reference).max() * np.linalg.norm(G, axis=1)
    nearest, with_margin = (
        cp.Problem(cp.Minimize(cp.norm(w - reference)), [G @ w <= limits]).solve()
        for limits in (h, h - margin)
    )
    assert nearest < np.linalg.norm(center.point - reference) < 1.01 * with_margin


def test_an_unfinished_projection_is_moved_inside(monkeypatch):
    G, h, mask, start, reference = cone(0)
    monkeypatch.setattr(learners, "_projection", lambda: lambda G, limits: (0 * start, 0 * limits, 1))
    center = installed("jaxopt")(G, h, mask, start, reference)
    assert center.status is CenterStatus.CONVERGED
    assert (G @ center.point < h)[mask].all()


@pytest.mark.parametrize("limit", [-1e-2, -1e-7, 0])
def test_a_set_with_no_room_comes_with_a_certificate(learner, limit):
    G, h, *rest = cone(0, limit)
    center = learner(G, h, *rest)
    assert center.status is (CenterStatus.EMPTY if limit else CenterStatus.NO_INTERIOR)
    assert proves_empty(G, h, center.dual, radius=1) == bool(limit)


def test_numbers_that_are_not_finite_are_a_failure(learner):
    assert learner(*cone(0, np.nan)).status is CenterStatus.FAILED


def test_a_solver_that_gives_up_does_not_make_the_set_empty(monkeypatch):
    cp = pytest.importorskip("cvxpy")
    solve = cp.Problem.solve
    monkeypatch.setattr(cp.Problem, "solve", lambda self, **options: solve(self, **options, max_iter=1))
    assert installed("cvxpy")(*cone(0)).status is CenterStatus.FAILED


def test_a_wrong_certificate_is_not_believed(monkeypatch):
    def wrong(rows):
        return learners._Deepest(np.full(55, 9.0), rows.used * 1.0)

    monkeypatch.setattr(learners._Rows, "deepest", wrong)
    assert installed("jaxopt")(*cone(0)).status is CenterStatus.FAILED


def test_each_learner_repairs_a_barrier(learner):
    problem = jnbf.Problem(lambda x: x / 2, Box([-2], [2]), Box([-0.5], [0.5]), Box([1], [2]))
    wrong = jnbf.Barrier.from_graph(jnbf.trace(lambda x: x, 1), [[0.5]])
    settings = jnbf.Settings(sample_cuts=16, samples=64)
    tuned = jnbf.fine_tune(problem, wrong, jax.random.key(0), settings, learner=learner)
    assert tuned.status == "certified"
    assert tuned.steps > 0

"""`prove` as a whole: the choice of method, what `unknown` says, the clock, resuming and sweeps."""

import pickle
import re
import threading
import time
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import threadpoolctl

import jnbf
from jnbf import Box, Checkpoint, Finished, Flow, InputError, Problem, Progress, Region
from jnbf.certificates.findings import Finding
from jnbf.certificates.tube.covers import Cover, Pieces
from jnbf.certificates.tube.propagator import Scheme
from jnbf.methods.protocol import Method, Pause, TimeUp
from jnbf.methods.tube.subdivision import Subdivision
from jnbf.methods.tube.task import ReachTask
from jnbf.methods.tube.threads import side_by_side
from jnbf.search.methods import METHODS
from tests.core.systems import SMALL, compilations, halving
from tests.tubes.loops import INF, KEY, by_tube, cube, span, why_not


def logistic(horizon, margin=0.015):
    """Chaotic, so each step of the horizon multiplies the pieces. The state is at most 0.975."""
    safe = span(0.05, 0.975 + margin)
    return Problem(
        lambda x: 3.9 * x * (1 - x), initial=span(0.2, 0.3), safe=safe, horizon=horizon, states=["n"]
    )


def pieces_of(result):
    return sorted(result.certificate.to_arrays()["initial_0_pieces"].tolist())


def stand_in(monkeypatch, name, turns):
    """Replace a method by one that takes these turns, and then gives up."""

    class Search:
        def __init__(self, context):
            self.context = context

        def steps(self):
            for priority in turns:
                self.context.check_time()
                yield Pause(priority)
            return self.standing(True)

        def standing(self, final):
            return Finding("unknown", f"The {name} is stuck.", advice=f"Help the {name}.")

        def state(self):
            return {}

    monkeypatch.setitem(METHODS, name, Method(Search, lambda problem: ""))


@pytest.mark.parametrize(
    "step", [lambda x: x / 2, Flow(lambda x: -jnp.sin(x), period=0.2)], ids=["map", "flow"]
)
def test_a_small_problem_is_proved_by_a_tube_with_no_compilation(step):
    problem = Problem(step, cube(2), cube(1), span(1.5, 2))
    with compilations() as seen:
        result = jnbf.prove(problem, KEY)
    assert (result.status, result.method, result.barrier, seen) == ("certified", "tube", None, [])
    assert isinstance(result.certificate, jnbf.Tube)
    copy = pickle.loads(pickle.dumps(result))
    assert jnbf.check(copy.problem, copy.certificate).status == "certified"


def test_the_barrier_proves_what_the_tube_gives_up_on(monkeypatch):
    assert by_tube(halving()).status == "certified"
    stand_in(monkeypatch, "tube", [1.0])
    result = jnbf.prove(halving(), KEY, **SMALL)
    assert (result.status, result.method, result.envelope) == ("certified", "barrier", None)


def test_a_method_that_never_ends_does_not_starve_the_other(monkeypatch):
    monkeypatch.setitem(METHODS, "barrier", METHODS["tube"])
    stand_in(monkeypatch, "tube", iter(lambda: 8.0, None))
    assert jnbf.prove(halving(), KEY, timeout=60).status == "certified"


def test_when_both_give_up_each_has_its_say(monkeypatch):
    for name in ("tube", "barrier"):
        stand_in(monkeypatch, name, [1.0])
    result = jnbf.prove(halving(), KEY, falsify=False)
    assert result.status == "unknown"
    assert result.message == "The tube is stuck. Help the tube. The barrier is stuck. Help the barrier."


def test_certifys_unknown_names_prove():
    result = jnbf.certify(halving(), KEY, timeout=1e-3)
    assert result.status == "unknown"
    assert "`jnbf prove`" in result.message


@pytest.mark.parametrize(
    "asked",
    [{"horizon": 3}, {"horizon": 3, "goal": cube(1)}, {"safe": Region(cube(2), during=(1, 2))}],
    ids=["horizon", "goal", "window"],
)
def test_certify_refuses_times_and_names_prove(asked):
    with pytest.raises(InputError, match="prove"):
        jnbf.certify(halving(**asked), KEY)
    assert jnbf.prove(halving(**asked), KEY).method == "tube"


@pytest.mark.parametrize(("method", "cause"), [("tubes", "Did you mean 'tube'"), (None, "no method None")])
def test_an_unknown_method(method, cause):
    with pytest.raises(InputError, match=cause):
        jnbf.prove(halving(), KEY, method=method)


@pytest.mark.parametrize(
    ("step", "asked", "phrases"),
    [
        (lambda x: x + 1, {"safe": span(-9, 3), "horizon": 2}, ["x0 = 1", "at step 2", "leave the safe set"]),
        (
            lambda x: jnp.sqrt(x) - 2,
            {"horizon": 3},
            ["at step 1", "undefined", "root, logarithm and division"],
        ),
        (Flow(lambda x: x * x, period=2), {"horizon": 2}, ["blow"]),
        (
            lambda x, w: x + jnp.sin(w) ** 2 + jnp.cos(w) ** 2 - 1,
            {"safe": span(0.9, 1.1), "horizon": 9, "disturbances": cube(1)},
            ["disturbances"],
        ),
    ],
    ids=["touching", "undefined", "blow-up", "disturbances"],
)
def test_an_impasse_says_where_and_why_and_does_not_wait_for_the_timeout(step, asked, phrases):
    message = by_tube(Problem(step, **{"initial": span(1, 1), "safe": span(-9, INF)} | asked)).message
    assert [phrase for phrase in phrases if phrase not in message] == []
    assert "timeout" not in message
    assert "No certificate was found in" not in message


def test_a_stiff_plant_is_called_so_before_the_falsifier_has_a_turn():
    plant, stages = Flow(lambda x: jnp.array([-1e18 * (x[0] - jnp.sin(x[1])), -x[1]]), period=0.1), []

    def listen(event):
        stages.append(getattr(event, "stage", None))
        if stages[-1] == "falsify":
            raise TimeUp

    problem = Problem(plant, initial=Box([0, 0.9], [1, 1]), safe=cube(2, 2), horizon=0.5)
    result = jnbf.prove(problem, KEY, on_event=listen)
    assert (result.status, result.time_may_help) == ("unknown", False)
    assert "too stiff" in result.message


def circling(**asked):
    turn = np.array([[0.8, -0.6], [0.6, 0.8]])
    return Problem(lambda x: turn @ x, **{"initial": Box([0.9, 0], [1, 0.1]), "safe": cube(1.5, 2)} | asked)


def test_a_tube_that_is_stopped_says_how_far_in_time_it_got():
    assert re.search(
        r"0% of the initial set, and got as far as step \d\d", why_not(circling(horizon=999), 0.2)
    )


def test_the_timeout_ends_a_run_and_more_time_is_advised_once():
    result = jnbf.prove(circling(), KEY, timeout=1e-9)
    assert (result.status, result.method, result.envelope, result.time_may_help) == (
        "unknown",
        None,
        None,
        True,
    )
    assert "No certificate was found in 1e-09 s" in result.message
    assert result.message.count("longer timeout") == 1


def test_a_failed_candidate_for_a_recurrent_set_is_not_reported_as_a_near_violation():
    message = why_not(circling())
    assert "No recurrent set" in message
    assert "may leave" not in message


def test_bounds_that_overflow_are_not_blamed_on_a_plant_that_is_defined_everywhere():
    problem = Problem(lambda x: x * x * 1e200, initial=span(1, 1), safe=span(0, INF), horizon=3)
    assert "undefined" not in why_not(problem)


def test_the_settled_share_is_of_the_initial_set_and_not_of_its_box():
    def share(initial):
        problem = Problem(lambda x: x / 2, initial=initial, safe=cube(2))
        task = ReachTask(Scheme(problem, np.ones(1), 4), [Cover.whole(span(-1, 1))], False)
        tally = Subdivision(task).tallies[0]
        tally.count_in(Pieces.of(np.array([[-1.0]]), np.array([[0.5]]), 0), span(-1, 1))
        return tally.share

    assert share(span(-1, 1)) == 0.75
    assert share(Region(span(-1, 1), lambda x: 0.4 - x)) == pytest.approx(1 / 6, abs=0.03)


def test_a_run_takes_the_same_turns_on_a_slow_clock(monkeypatch):
    def turns():
        events = []
        jnbf.prove(logistic(12), KEY, timeout=1e9, on_event=events.append)
        return [(each.stage, each.pieces) for each in events if isinstance(each, Progress)]

    usual = turns()
    monkeypatch.setattr(time, "monotonic", lambda real=time.monotonic: 1000 * real())
    assert turns() == usual
    assert {stage for stage, _ in usual} >= {"tube", "falsify"}


def test_proofs_that_overlap_leave_blas_as_it_was():
    def threads():
        return [pool["num_threads"] for pool in threadpoolctl.threadpool_info() if pool["user_api"] == "blas"]

    second_began, first_ended, before = threading.Event(), threading.Event(), threads()
    if max(before) < 2:
        pytest.skip("BLAS has only one thread here.")
    second = threading.Thread(target=side_by_side, args=([lambda: (second_began.set(), first_ended.wait())],))
    side_by_side([lambda: (second.start(), second_began.wait())])
    first_ended.set()
    second.join()
    assert threads() == before


def test_the_same_key_gives_the_same_tube():
    first, second = (by_tube(logistic(8)) for _ in range(2))
    assert len(pieces_of(first)) > 1
    assert pieces_of(first) == pieces_of(second)
    np.testing.assert_array_equal(tuple(first.envelope), tuple(second.envelope))


@pytest.fixture
def events(monkeypatch):
    """Those of a run whose turns are as short as they can be."""
    monkeypatch.setattr("jnbf.methods.tube.turns._TURN_WORK", 0)
    events = []
    by_tube(logistic(8), on_event=events.append)
    return events


def test_progress_gives_the_settled_share(events):
    shares = [each.settled_share for each in events if isinstance(each, Progress) and each.stage == "tube"]
    assert shares == sorted(shares)
    assert any(0 < share < 1 for share in shares)
    assert isinstance(events[-1], Finished)
    assert {each.result.status for each in events if isinstance(each, Checkpoint)} == {"unknown"}


def test_a_run_resumes_with_its_pieces_and_trusts_none_of_them(events):
    checkpoint, later = [each for each in events if isinstance(each, Checkpoint)][-1], []
    result = by_tube(logistic(8), resume=checkpoint, on_event=later.append)
    assert pieces_of(result) == pieces_of(events[-1].result)
    assert len(later) < len(events) / 2
    assert "may leave" in by_tube(logistic(8, margin=-0.01), resume=checkpoint).message

    dropped = {name: array if name.endswith("box") else array[1:] for name, array in checkpoint.state.items()}
    with pytest.raises(InputError, match="do not cover"):
        by_tube(logistic(8), resume=replace(checkpoint, state=dropped))


@pytest.mark.parametrize("method", ["tube", "auto"])
def test_a_sweep_takes_a_method(method):
    keys, problem = [jax.random.key(seed) for seed in (5, 6, 7)], halving(horizon=4)
    results = jnbf.sweep(problem, keys, method=method, chunk_size=2)
    assert [(each.seed, each.method) for each in results] == [(5, "tube"), (6, "tube"), (7, "tube")]
    with pytest.raises(InputError, match="prove"):
        jnbf.sweep(problem, keys)

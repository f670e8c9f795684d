"""Faults planted in the searches cost the verdict, and never make a false one."""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import pytest

import jnbf
from jnbf import Problem, Region, Trajectory
from jnbf.certificates.findings import Finding, Theorem, Unproved
from jnbf.certificates.tube.conclusion import conclude
from jnbf.certificates.tube.covers import Cover
from jnbf.certificates.tube.propagator import Scheme
from jnbf.methods.protocol import Method, Pause
from jnbf.methods.tube import batch, recurrence, subdivision
from jnbf.methods.tube.subdivision import Subdivision
from jnbf.methods.tube.task import ReachTask
from jnbf.reachability.batches import take
from jnbf.search.falsifier import FalsifierTurns
from jnbf.search.methods import METHODS
from tests.tubes.loops import INF, KEY, by_tube, cube, span


def spike():
    """Only the starts within 1e-6 of 0.9 are unsafe."""
    return Problem(
        lambda x: 2 * jnp.maximum(1 - 1e6 * abs(x - 0.9), 0), initial=span(0, 1), safe=cube(1.5), horizon=1
    )


def drifting():
    """It seems to be at rest, and is unsafe after 1e11 steps."""
    return Problem(lambda x: x + 1e-11, initial=cube(0.1), safe=cube(1))


def halving(**asked):
    return Problem(lambda x: x / 2, **{"initial": span(1, 2), "safe": cube(3)} | asked)


def assert_refused(result, cause):
    assert result.status == "unknown"
    assert cause in result.message
    assert "a fault in jnbf" in result.message


def test_a_split_rule_that_loses_pieces(monkeypatch):
    def halved(pieces, scores, honest=subdivision.halved):
        pieces, scores = honest(pieces, scores)
        return take((pieces, scores), slice(1))

    monkeypatch.setattr(subdivision, "halved", halved)
    monkeypatch.setattr(subdivision, "probe_of", lambda *_: None)
    assert_refused(by_tube(spike()), "do not cover")


def test_a_search_that_counts_failures_as_settled(monkeypatch):
    def advance(self, new, honest=batch.Batch.advance):
        endings = honest(self, new)
        return endings and endings._replace(outcome=0 * endings.outcome)

    monkeypatch.setattr(batch.Batch, "advance", advance)
    assert_refused(by_tube(spike()), "do not cover")


def test_a_review_can_neither_clear_a_failure_nor_write(monkeypatch):
    def review(self, rows, move, pieces):
        for array in (rows.outcome, rows.is_done, rows.front.sets.upper, pieces.upper):
            with pytest.raises(ValueError, match="read-only"):
                array[...] = 0
        return 0 * rows.outcome

    monkeypatch.setattr(batch.Batch, "_review", review)
    assert "may leave the safe set" in by_tube(spike()).message


def test_landing_in_a_set_that_was_never_proved(monkeypatch):
    def add_for(self, *_):
        self.covers.append(Cover.whole(cube(0.5)))
        return True
        yield

    monkeypatch.setattr(recurrence.RecurrentSets, "add_for", add_for)
    assert_refused(by_tube(drifting()), "not shown to recur")


def followed(problem, box, is_recurrent, landing_sets=(), **more):
    """The pieces of a box, or of a cover, which may land at any step that the kernel allows."""
    cover = box if isinstance(box, Cover) else Cover.whole(box)
    scheme = Scheme(problem, np.ones(1), 4)
    task = ReachTask(scheme, [cover], is_recurrent, list(landing_sets), lands_from=0, most_steps=60, **more)
    pieces = Subdivision(task, most_depth=1)
    while pieces.is_busy:
        pieces.advance()
    return pieces.settled()


def test_a_set_does_not_recur_by_holding_itself():
    cover = Cover.whole(cube(0.5))
    with pytest.raises(Unproved, match="do not cover"):
        followed(drifting(), cover, True, [cover])


def test_no_piece_lands_while_a_window_is_still_to_open():
    with pytest.raises(Unproved, match="do not cover"):
        followed(halving(unsafe=Region(cube(0.1), during=(9, 9))), span(1, 2), False, [Cover.whole(cube(2))])


def test_the_parts_of_a_proof_must_fit_together():
    problem, inner, outer = halving(), Cover.whole(cube(1)), Cover.whole(cube(2))
    start = followed(problem, span(1, 2), False, [outer])
    recurs, leads_in = followed(problem, outer, True, [outer]), followed(problem, outer, True, [inner])
    assert conclude(problem, start, [recurs], 0).theorem.problem is problem
    for parts, cause in [
        ((problem, start, []), "not shown to recur"),
        ((problem, start, [leads_in]), "not shown to recur"),
        ((halving(), start, [recurs]), "another problem"),
        ((problem, start, [followed(halving(), outer, True, [outer])]), "another problem"),
        ((problem, followed(problem, span(1, 1.5), False, [outer]), [recurs]), "does not hold the initial"),
        ((problem, start, [followed(problem, outer, False, [outer])]), "only from the start"),
    ]:
        with pytest.raises(Unproved, match=cause):
            conclude(*parts, 0)
    with pytest.raises(Unproved, match="can make"):
        replace(leads_in, relies_on=frozenset())
    with pytest.raises(ValueError, match="read-only"):
        outer.box.upper[0] = INF


def answering(monkeypatch, answer):
    """Replace the barrier by a method that goes first, and ends with this answer."""

    class Search:
        def __init__(self, context):
            self.context = context

        def steps(self):
            yield Pause(ends_turn=False)
            return answer(self.context)

        def standing(self, final):
            return Finding("unknown", "")

    monkeypatch.setitem(METHODS, "barrier", Method(Search, lambda problem: "", -1.0))


def proof_of(problem):
    return by_tube(problem).certificate.check(problem, INF, None, None)


def swapping_the_problem(context):
    context.problem = halving()
    return proof_of(context.problem)


FALSE_WITNESS = Trajectory(np.array([[2.0], [4.0]]), np.zeros((1, 0)))
LIES = {
    "a bare claim": lambda context: Finding("certified", "Trust me."),
    "another problem's proof": lambda context: proof_of(halving()),
    "a swapped problem": swapping_the_problem,
    "an altered proof": lambda context: replace(proof_of(halving()).theorem, problem=context.problem),
    "a made-up theorem": lambda context: Theorem(context.problem, "certified", {}, None),
    "a bare witness": lambda context: Finding("unsafe", "", {"trajectory": FALSE_WITNESS}),
}


@pytest.mark.parametrize("name", LIES)
def test_a_method_that_lies(monkeypatch, name):
    answering(monkeypatch, LIES[name])
    assert_refused(jnbf.prove(spike(), KEY, method="barrier", falsify=False), "barrier's proof was refused")


def test_another_method_goes_on_after_a_lie(monkeypatch):
    answering(monkeypatch, lambda context: proof_of(context.problem)._replace(status="unsafe"))
    assert jnbf.prove(halving(), KEY).method == "tube"


def test_a_search_cannot_narrow_the_envelope(monkeypatch):
    answering(monkeypatch, lambda context: proof_of(context.problem)._replace(details={"envelope": cube(0)}))
    assert jnbf.prove(halving(), KEY, method="barrier").envelope.upper.max() >= 2


def test_a_falsifier_that_lies(monkeypatch):
    monkeypatch.setattr(FalsifierTurns, "answer", lambda *_: FALSE_WITNESS)
    monkeypatch.setattr("jnbf.methods.tube.turns._TURN_WORK", 0)
    assert jnbf.prove(halving(), KEY).status == "certified"


def test_a_witness_is_proved_once_and_a_change_to_it_is_noticed(monkeypatch):
    from jnbf.certificates.trajectory import witness

    proofs, problem = [], Problem(lambda x: 2 * x, initial=span(1, 1), safe=cube(3))
    monkeypatch.setattr(witness, "confirm", lambda *a, real=witness.confirm: proofs.append(a) or real(*a))
    found = jnbf.prove(problem, KEY).trajectory
    assert len(proofs) == 1
    found.states[-1] = 5
    assert not witness.replays(problem, found)


def test_a_certificate_that_vouches_for_itself():
    class Boast:
        method = "boast"

        def check(self, *_):
            return Finding("certified", "Trust me.")

    assert jnbf.check(spike(), Boast()).status == "unknown"


def test_a_search_cannot_bring_its_own_verifier(monkeypatch):
    def gullible(condition, deadline):
        return jnbf.Verdict("proved")

    problem = Problem(lambda x: 2 * x, cube(2), cube(0.1), span(1, 2))
    barrier = jnbf.Barrier.from_graph(jnbf.trace(lambda x: x - 0.5, 1), [[0.5]])
    answering(monkeypatch, lambda context: barrier.check(context.problem, INF, gullible, None))
    assert_refused(jnbf.prove(problem, KEY, method="barrier", falsify=False), "was not asked for")
    assert jnbf.prove(problem, KEY, method="barrier", falsify=False, verifier=gullible).verifier == "gullible"

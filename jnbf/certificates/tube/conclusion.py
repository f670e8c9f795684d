"""From settled pieces to `certified`: they must cover their sets, and every set landed in must recur."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from jnbf.certificates.findings import Finding, Sealed, Unproved
from jnbf.certificates.theorem import certified, seal
from jnbf.certificates.tube.covers import Cover
from jnbf.certificates.tube.envelope import as_claim, envelope_of
from jnbf.certificates.tube.propagator import Propagator
from jnbf.certificates.tube.requirements import first_landing, last_opening
from jnbf.certificates.tube.traps import Trap
from jnbf.messages import box_in_words
from jnbf.problem import Problem
from jnbf.reachability.batches import join, take
from jnbf.sets import Box


@dataclass(frozen=True, eq=False, init=False)
class Settled(Sealed):
    """Each trajectory from these sets keeps the requirements until it ends or lands in one of `relies_on`."""

    problem: Problem
    covers: tuple[Cover, ...]
    """With their settled pieces."""
    is_recurrent: bool
    """Whether that holds from any time, and not only from the start."""
    relies_on: frozenset[Cover]
    traps: frozenset[Trap]
    """Those in which a trajectory may land instead."""
    reached: np.ndarray
    """By sample, the least states and minus the greatest."""
    first_landing: int
    longest: int
    """The most steps that a piece took."""


def settled(propagators: Sequence[Propagator], index: int | None = None) -> Settled:
    """What propagators of one task have proved: of all their sets, or of one that is to recur.

    Raises:
        Unproved: The pieces that they have settled leave a gap.
    """
    first = propagators[0]
    tasks = {(each.scheme, each.covers, each.is_recurrent) for each in propagators}
    if len(tasks) > 1 or not (index is None or first.is_recurrent):
        raise Unproved("the pieces are not those of one whole task")
    indices = list(range(len(first.covers))) if index is None else [index]
    covers = []
    for i in indices:
        parts = [pieces for each in propagators for pieces in each.settled[i]]
        covers.append(replace(first.covers[i], pieces=join([take(first.pieces, slice(0)), *parts])))
        if covers[-1].gap() is not None:
            raise Unproved("the settled pieces do not cover their set")
    rows = indices if first.is_recurrent else [0]
    reached = np.min([each.envelopes[rows] for each in propagators], axis=(0, 1))
    reached.flags.writeable = False
    return seal(
        Settled,
        problem=first.scheme.problem,
        covers=tuple(covers),
        is_recurrent=first.is_recurrent,
        relies_on=frozenset(cover for each in propagators for i in indices for cover in each.relies_on[i]),
        traps=frozenset(trap for each in propagators for trap in each.traps),
        reached=reached,
        first_landing=min(each.first_landing for each in propagators),
        longest=max(each.longest for each in propagators),
    )


def conclude(
    problem: Problem,
    initial: Settled,
    recurrent: Sequence[Settled],
    lands_from: int,
    filler: Box | None = None,
    room: float = 0.0,
) -> Finding:
    """`certified`, by induction on the landings, with the envelope.

    From `lands_from` on, or from the first landing if that is earlier, each row of the envelope holds all
    that the recurrent sets reach. With a `filler`, see `envelope_of`; with none, it is widened `as_claim`.
    What the initial pieces reached is widened by the share `room`.

    Raises:
        Unproved: The parts do not make a proof.
    """
    parts, sets = [initial, *recurrent], [cover for each in recurrent for cover in each.covers]
    if initial.is_recurrent or any(
        type(each) is not Settled or each.problem is not problem for each in parts
    ):
        raise Unproved("the pieces were settled for another problem")
    if cause := _misfit(problem, initial.covers, sets):
        raise Unproved(cause)
    if not all(each.is_recurrent or (is_timeless(problem) and each.first_landing > 0) for each in recurrent):
        raise Unproved("a set that is to recur was followed only from the start")
    if not all(any(map(cover.is_same_set, sets)) for each in parts for cover in each.relies_on):
        raise Unproved("a piece landed in a set that is not shown to recur")
    traps = [trap for each in parts for trap in each.traps]
    if any(type(trap) is not Trap or trap.problem is not problem for trap in traps):
        raise Unproved("a piece landed in a trapping region that is not proved for this problem")
    rows = np.arange(len(initial.reached))
    # With no horizon the last row stands for all later samples too. The state never leaves an early box.
    boxes = [trap.reached[(rows >= last_opening(problem)) * 1] for trap in traps]
    boxes += [np.tile(each.reached.min(axis=0), (len(rows), 1)) for each in recurrent]
    later = np.min(boxes, axis=0) if boxes else None
    lands_from = max(min(lands_from, initial.first_landing), 0)
    widths = np.nan_to_num(-sum(np.hsplit(initial.reached, 2)), neginf=0.0)
    envelope = envelope_of(
        problem, initial.reached - abs(room * np.tile(widths, 2)), later, lands_from, filler
    )
    return certified(problem, "", envelope=as_claim(problem, envelope) if filler is None else envelope)


def is_timeless(problem: Problem) -> bool:
    """Whether what is proved of the initial sets' boxes from the start holds from any later time too."""
    always = all(tuple(clause.window) == (0, np.inf) for clause in problem.clauses)
    return always and problem.steps is None and all(part.where is None for part in problem.initial)


def flaw(problem: Problem, initial: Sequence[Cover], recurrent: Sequence[Cover], lands_from: int) -> str:
    """What is wrong with a tube that shows before any piece is followed; empty if nothing is."""
    if cause := _misfit(problem, initial, recurrent):
        return cause
    for gap in filter(None, map(Cover.gap, initial)):
        names = problem.states + problem.parameter_names
        return f"its pieces do not cover the initial set, at {box_in_words(names, gap)}"
    if any(map(Cover.gap, recurrent)):
        return "its pieces do not cover a recurrent set"
    if recurrent and lands_from < first_landing(problem):
        return f"it lands from step {lands_from}, but a window is open to step {first_landing(problem)}"
    return ""


def _misfit(problem: Problem, initial: Sequence[Cover], recurrent: Sequence[Cover]) -> str:
    if len(initial) != len(problem.initial):
        return f"it covers {len(initial)} initial sets, but the problem has {len(problem.initial)}"
    for region, cover in zip(problem.initial, initial, strict=True):
        corners = np.stack(tuple(region.box.times(problem.parameters)))
        if cover.frame is not None or cover.holes is not None or not cover.box.contains(corners).all():
            box = box_in_words(problem.states + problem.parameter_names, cover.box)
            return f"it was made for {box}, which does not hold the initial set"
    if recurrent and problem.target:
        return "it ends in a recurrent set, which shows no arrival at the target"
    corners = np.stack(tuple(problem.parameters))
    if not all(Box(*(end[problem.size :] for end in each.box)).contains(corners).all() for each in recurrent):
        return "a recurrent set does not hold every value of the parameters"
    return ""

"""What a tube found, in words."""

from collections.abc import Sequence

from jnbf.certificates.tube.certificate import Tube
from jnbf.certificates.tube.task import Endings, Outcome, ReachTask
from jnbf.messages import point_in_words, time_in_words
from jnbf.problem import Problem
from jnbf.reachability.stepping import MOST_SUBSTEPS
from jnbf.sets import Box


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def box_in_words(names: Sequence[str], box: Box) -> str:
    return ", ".join(
        f"{name} in [{low:.6g}, {high:.6g}]" for name, low, high in zip(names, *box, strict=True)
    )


def basis(problem: Problem, tube: Tube) -> str:
    initial, recurrent = (
        sum(len(each.pieces.cover) for each in covers) for covers in (tube.initial, tube.recurrent)
    )
    sets = "a recurrent set" if len(tube.recurrent) == 1 else counted(len(tube.recurrent), "recurrent set")
    end = f", which ends in {sets} of {counted(recurrent, 'piece')}" if recurrent else ""
    return f"The proof is a tube of {counted(initial, 'piece')}{end}."


def failure(task: ReachTask, ending: Endings) -> str:
    """From where and when a piece failed, and how."""
    problem, piece = task.problem, ending.pieces
    middle = task.covers[piece.cover[0]].sets(piece).center[0]
    place = point_in_words(problem.states + problem.parameter_names, middle, 4)
    start = f"the point {place}" if (piece.lower == piece.upper).all() else f"the piece round {place}"
    when = time_in_words(problem, ending.time[0])
    if problem.is_flow:
        when += f" (step {int(ending.time[0])})"
    how = {
        Outcome.UNDEFINED: "the loop may be undefined or blow up on it",
        Outcome.STIFF: (
            f"the solution may blow up there, or the plant is too stiff for {MOST_SUBSTEPS:,} steps a period"
        ),
        Outcome.BLOWS_UP: "the solution seems to blow up",
        Outcome.BURST: "its errors grew wider than all that the simulations reach",
        Outcome.STALLED: "it had neither left the workspace nor come nearer to a recurrent set",
        Outcome.EXCEEDS_CLAIM: "it is wider than the stored envelope",
    }.get(Outcome(ending.outcome[0]))
    if how is None:
        clause = problem.clauses[ending.clause[0]]
        verb = {"unsafe": "reach", "goal": "miss"}.get(clause.kind, "leave")
        how = f"it may {verb} {clause.name}"
    return f"From {start}{' of a recurrent set' * task.is_recurrent}, the tube burst at {when}: {how}."


def advice(problem: Problem, ending: Endings | None) -> str:
    """For a failure that no smaller piece mends, so a longer timeout would not either."""
    if ending is None or ending.outcome[0] == Outcome.STALLED:
        return "Ask for a horizon, or add a workspace that the state leaves."
    if ending.outcome[0] == Outcome.STIFF:
        return "If the plant is stiff, replace its fastest states by their steady values."
    if ending.outcome[0] == Outcome.BLOWS_UP:
        return "Check the plant and the controller there, or end the guarantee by a workspace."
    if ending.outcome[0] == Outcome.UNDEFINED:
        return "Check each root, logarithm and division near there, or end the guarantee by a workspace."
    if problem.disturbances.size:
        return "No smaller piece narrows what the disturbances add: try narrower ones, or a wider margin."
    if (ending.pieces.lower == ending.pieces.upper).all() and ending.outcome[0] == Outcome.BURST:
        return "The loop magnifies even rounding errors: try a shorter horizon."
    return "The loop may only touch the requirement there: try a wider margin, or a smaller initial set."

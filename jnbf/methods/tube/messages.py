"""Why a tube failed, and what to try, in words."""

from jnbf.certificates.tube.propagator import Outcome
from jnbf.messages import point_in_words, time_in_words
from jnbf.methods.tube.task import Endings, ReachTask
from jnbf.problem import Problem
from jnbf.reachability.stepping import MOST_SUBSTEPS


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def moment(problem: Problem, periods: float) -> str:
    return time_in_words(problem, periods, 4) + f" (step {int(periods)})" * problem.is_flow


def failure(task: ReachTask, ending: Endings) -> str:
    """From where and when a piece failed, and how."""
    problem, piece, when = task.problem, ending.pieces, moment(task.problem, ending.time[0])
    middle = task.covers[piece.cover[0]].sets(piece).center[0]
    place = point_in_words(problem.states + problem.parameter_names, middle, 4)
    start = f"the point {place}" if (piece.lower == piece.upper).all() else f"the piece round {place}"
    end = (
        "been shown to reach the target" if problem.target else "left the workspace or neared a recurrent set"
    )
    how = {
        Outcome.MAY_BE_LATE: f"the state may not have reached the target by {when}",
        Outcome.UNDEFINED: f"the loop may be undefined at {when}",
        Outcome.STIFF: (
            f"the plant is too stiff for {MOST_SUBSTEPS:,} steps a period at {when}, or its solution blows up"
        ),
        Outcome.BLOWS_UP: f"the solution seems to blow up at {when}",
        Outcome.TOO_WIDE: f"the bounds grew too wide at {when}",
        Outcome.STALLED: f"the state had not {end} by {when}",
        Outcome.EXCEEDS_CLAIM: f"the bounds are wider than the stored envelope at {when}",
    }.get(Outcome(ending.outcome[0]))
    if how is None:
        clause = problem.clauses[ending.clause[0]]
        verb = {"unsafe": "reach", "goal": "miss"}.get(clause.kind, "leave")
        how = f"the state may {verb} {clause.name} at {when}"
    return f"From {start}{' of a recurrent set' * task.is_recurrent}, {how}."


def advice(problem: Problem, ending: Endings | None) -> str:
    """For a failure that no smaller piece mends, so more time would not either."""
    if ending is None or ending.outcome[0] == Outcome.STALLED:
        if problem.target:
            return "It may never arrive. With a horizon, a late trajectory can be shown to be unsafe."
        return "Ask for a horizon, or add a workspace that the state leaves."
    if ending.outcome[0] == Outcome.STIFF:
        return "If the plant is stiff, replace its fastest states by their steady values."
    if ending.outcome[0] == Outcome.BLOWS_UP:
        return "Check the plant and the controller there, or end the guarantee by a workspace."
    if ending.outcome[0] == Outcome.UNDEFINED:
        return "Check each root, logarithm and division near there, or end the guarantee by a workspace."
    if problem.disturbances.size:
        return "No smaller piece narrows what the disturbances add: try narrower ones, or a wider margin."
    if (ending.pieces.lower == ending.pieces.upper).all() and ending.outcome[0] == Outcome.TOO_WIDE:
        return "The loop magnifies even rounding errors: try a shorter horizon."
    return "The loop may only touch the requirement there: try a wider margin, or a smaller initial set."

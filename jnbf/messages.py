"""Verdicts in words."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from jnbf.problem import Clause, Problem
from jnbf.sets import Box

if TYPE_CHECKING:
    from jnbf.certificates.trajectory.witness import Trajectory

BREAKING_VERBS = {"unsafe": "reaches", "safe": "is outside", "goal": "misses", "stay": "leaves"}


def certified_message(
    problem: Problem, basis: str, exit_step: int | None, starts: str = "the initial set"
) -> str:
    """The claim, with its limits in the first sentence. `basis` says what the proof rests on."""
    clauses = _representatives(problem)
    # Beside other requirements the goal comes last, since the limits in time are not about it.
    lasting = [clause for clause in clauses if clause.kind != "goal"]
    goals = [_duty(problem, clause) for clause in clauses if clause.kind == "goal" and lasting]
    if problem.target:
        claim = f"Every trajectory from {starts} {_arrival(problem, clauses)}"
    elif all(clause.kind == "unsafe" for clause in clauses):
        sets = [f"{clause.name}{_when(problem, clause)}" for clause in clauses]
        claim = f"No trajectory from {starts} reaches {' or '.join(sets)}"
    else:
        duties = [_duty(problem, clause) for clause in lasting or clauses]
        claim = f"Every trajectory from {starts} {' and '.join(duties)}"
    if problem.steps is not None and lasting and not problem.target:
        claim += f", up to {time_in_words(problem, problem.steps)}"
    if problem.has_workspace and not problem.stay:
        claim += f"{',' * (problem.steps is not None)} for as long as it stays in the workspace"
    elif problem.steps is None and not problem.target:
        claim += ", for all time"
    if problem.is_flow and lasting:
        claim += ", between the samples too"
    claim += "".join(f", and {goal}" for goal in goals if not problem.target)
    uncertain = {"disturbances": problem.disturbances.size, "parameters": problem.parameters.size}
    if any(uncertain.values()):
        claim += f", whatever the {' and '.join(name for name, size in uncertain.items() if size)}"
    if exit_step is not None and not problem.stay:
        when = f"{'by' if problem.is_flow else 'at'} {time_in_words(problem, exit_step)}"
        claim += f", but simulated trajectories leave the workspace {when}: the guarantee ends there"
    doubts = [
        f" No point of {name} was found, and it may be empty: this proof could be vacuous."
        for name, found in problem.vacuity.items()
        if found != "inhabited"
    ]
    return f"{claim}.{''.join(doubts)}{_meanings(problem)} {basis}"


def _arrival(problem: Problem, clauses: list[Clause]) -> str:
    when = "at some sample" if problem.steps is None else f"by {time_in_words(problem, problem.steps)}"
    duties = " and ".join(
        _duty(problem, clause) for clause in sorted(clauses, key=lambda c: c.kind != "goal")
    )
    until = f", and until then {duties}" if clauses else ""
    return f"reaches the target {when}{until}"


def _meanings(problem: Problem) -> str:
    """What the claim covers that a reader might not assume."""
    is_continuous = problem.is_flow and not problem.open_loop.sampled
    covered = {
        "the controller's rounding in float32": problem.precision == "float32",
        "every Filippov solution, those that slide included": getattr(problem.plant, "switches", False),
    }
    parts = " and ".join(words for words, applies in covered.items() if applies)
    return " The feedback is continuous." * is_continuous + f" This covers {parts}." * bool(parts)


def _representatives(problem: Problem) -> list[Clause]:
    """The clauses, with the parts of one kind and one window as one."""
    groups: dict[tuple[str, tuple[float, float]], list[Clause]] = {}
    for clause in sorted(problem.clauses, key=lambda clause: clause.kind != "stay"):
        groups.setdefault((clause.kind, clause.window), []).append(clause)
    kinds = [kind for kind, _ in groups]
    joined = []
    for (kind, _), (first, *others) in groups.items():
        whole = "the goal" if kind == "goal" else f"the {kind} set"
        name = whole if others and kinds.count(kind) == 1 else ", ".join(c.name for c in (first, *others))
        joined.append(Clause(first.kind, name, first.region, first.window))
    return joined


def _duty(problem: Problem, clause: Clause) -> str:
    if clause.kind == "goal":
        return f"is in {clause.name} at {time_in_words(problem, clause.window.opens)}"
    return (
        f"{'never reaches' if clause.kind == 'unsafe' else 'stays in'} {clause.name}{_when(problem, clause)}"
    )


def _when(problem: Problem, clause: Clause) -> str:
    if clause.region.during is None:
        return ""
    opens, closes = (time_in_words(problem, end) for end in clause.window)
    return f" from {opens} {'on' if np.isinf(clause.window.closes) else f'to {closes}'}"


def unsafe_message(problem: Problem, trajectory: "Trajectory") -> str:
    first, last, steps = trajectory.states[0], trajectory.states[-1], len(trajectory.states) - 1
    clauses = [each for each in (*problem.clauses, problem.deadline) if each is not None]
    clause = next((c for c in clauses if c.name == trajectory.requirement), None)
    clause = clause or next((c for c in clauses if c.broken_by(last)), clauses[0])
    start = point_in_words(problem.states, first)
    if trajectory.parameters.size:
        start += f", with {point_in_words(problem.parameter_names, trajectory.parameters)},"
    time = (
        steps if trajectory.time is None or not problem.is_flow else trajectory.time / (problem.period or 1)
    )
    if time == 0 and clause.kind == "unsafe":
        sets = "and unsafe sets" if clause.name == "the unsafe set" else f"set and {clause.name}"
        return f"The initial {sets} overlap, at {start.rstrip(',')}: unsafe at {time_in_words(problem, 0)}."
    if clause.kind == "target":
        return (
            f"The trajectory from {start} has not reached the target by {time_in_words(problem, time)}: "
            f"it is then at {point_in_words(problem.states, last)}."
        )
    verb = BREAKING_VERBS[clause.kind]
    window = f" That set applies{when}." if (when := _when(problem, clause)) else ""
    last = last if trajectory.final_state is None else trajectory.final_state
    return (
        f"The trajectory from {start} {verb} {clause.name} at {time_in_words(problem, time)}, "
        f"at {point_in_words(problem.states, last)}.{window}"
    )


def time_in_words(problem: Problem, periods: float, digits: int = 9) -> str:
    if problem.period is None:
        return f"step {periods:.0f}"
    seconds = f"t = {periods * problem.period:.{digits}g} s"
    return seconds if problem.is_flow else f"step {periods:.0f} ({seconds})"


def point_in_words(names: Sequence[str], values: np.ndarray, digits: int = 6) -> str:
    return (
        f"({', '.join(f'{name} = {value:.{digits}g}' for name, value in zip(names, values, strict=False))})"
    )


def box_in_words(names: Sequence[str], box: Box, digits: int = 6) -> str:
    ranges = zip(names, *box, strict=True)
    return ", ".join(f"{name} in [{low:.{digits}g}, {high:.{digits}g}]" for name, low, high in ranges)


def percent(share: float) -> str:
    """To three digits, and never rounded up to 100%."""
    return f"{100 * (share if share == 1 else min(share, 0.999)):.3g}%"

"""Verdicts in words."""

from collections.abc import Sequence
from math import floor
from typing import Any

import numpy as np

from jnbf.falsification import Trajectory
from jnbf.problem import Problem
from jnbf.result import Counterexample, OpenCondition
from jnbf.verify.native import UNDEFINED


def certified_message(problem: Problem, verifier: Any, exit_step: int | None) -> str:
    whatever = ", whatever the disturbances" if problem.disturbances.size else ""
    if problem.stay:
        avoids = " and never reaches the unsafe set" if problem.unsafe else ""
        claim = f"Every trajectory from the initial set stays in the workspace{avoids}{whatever}."
    else:
        claim = (
            "No trajectory from the initial set reaches the unsafe set "
            f"for as long as it stays in the workspace{whatever}."
        )
        if exit_step is not None:
            claim += (
                f" Simulated trajectories leave the workspace at step {exit_step}: the guarantee ends there."
            )
    return f"{claim} The proof holds {getattr(verifier, 'rests_on', 'if the given verifier is sound')}."


def unsafe_message(problem: Problem, trajectory: Trajectory) -> str:
    first, last, steps = trajectory.states[0], trajectory.states[-1], len(trajectory.states) - 1
    if steps == 0:
        return f"The initial and unsafe sets overlap, at {_point(problem.states, first)}: unsafe at step 0."
    event = "reaches the unsafe set" if problem.workspace.contains(last) else "leaves the workspace"
    return (
        f"The trajectory from {_point(problem.states, first)} {event} at step {steps}, "
        f"at {_point(problem.states, last)}."
    )


def refuted_message(problem: Problem, example: Counterexample) -> str:
    point = _point(
        problem.states + problem.disturbance_names, np.append(example.state, example.disturbance), 12
    )
    return (
        f"The barrier violates the condition '{example.condition}' at {point}. "
        "This says nothing about the system itself."
    )


def describe_open(problem: Problem, unproved: OpenCondition) -> str:
    """Which condition is open, where, and how much of it was proved."""
    text = f"The condition '{unproved.condition}' is open"
    if len(unproved.boxes.lower):
        text += f", at worst near {_point(problem.states, unproved.boxes.center[0], 4)}"
    domain = "its set" if unproved.condition.startswith(("initial", "unsafe")) else "the workspace"
    # Rounded down, so that an open condition never reads as 100% proved.
    share = min(floor(1000 * unproved.proved_share), 999) / 10
    return f"{text}: {unproved.reason}. It was proved on {share:g}% of {domain}."


def _point(names: Sequence[str], values: np.ndarray, digits: int = 6) -> str:
    return (
        f"({', '.join(f'{name} = {value:.{digits}g}' for name, value in zip(names, values, strict=False))})"
    )


def advice(unproved: OpenCondition | None) -> str:
    """What to try after `unknown`."""
    if unproved is None:
        return "Try a longer timeout."
    if unproved.reason == UNDEFINED:
        return "Shrink the workspace, or guard the division, log, sqrt or tan that is undefined there."
    if len(unproved.boxes.lower) and np.array_equal(*unproved.boxes):
        return (
            "Try a longer timeout, a larger network (hidden, outputs), or a workspace that leaves out that "
            "place if no trajectory goes there. The system may also be unsafe in a way that was not found."
        )
    return "Try a longer timeout, a smaller or sparser network (hidden, sparsity), or a smaller workspace."

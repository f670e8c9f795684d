"""What is wrong with a barrier, or open, in words."""

from math import floor

import numpy as np

from jnbf.certificates.barrier.barrier import Barrier
from jnbf.certificates.findings import Counterexample, OpenCondition
from jnbf.messages import point_in_words
from jnbf.problem import Problem
from jnbf.verify.native import UNDEFINED


def scope_in_words(barrier: Barrier) -> str:
    """A sentence on the lookahead, the domain and the box of rest; empty if it has none."""
    parts = [f"decreases over {barrier.lookahead} steps"] * (barrier.lookahead > 1)
    parts += ["keeps the state in the box on which it is proved"] * (barrier.domain is not None)
    parts += ["lets it come to rest in a box that is safe too"] * (barrier.rest is not None)
    return f"The barrier {' and '.join(parts)}." if parts else ""


def refuted_message(problem: Problem, barrier: Barrier, example: Counterexample) -> str:
    names = problem.states + problem.parameter_names + problem.disturbance_names
    values = np.append(example.state, example.disturbance)
    place = f"at {point_in_words(names, values, 12)}"
    if len(values) > len(names):
        causes = ["the disturbances that follow"] * (barrier.lookahead > 1 and problem.disturbances.size > 0)
        causes += ["an error within the bound on the flow's remainder"] * problem.is_flow
        place += f", given {' and '.join(causes)}"
    return (
        f"The barrier violates the condition '{example.condition}' {place}. "
        "This says nothing about the system itself."
    )


def describe_open(problem: Problem, barrier: Barrier | None, unproved: OpenCondition) -> str:
    """Which condition is open, where, and how much of it was proved."""
    text = f"The condition '{unproved.condition}' is open"
    if len(unproved.boxes.lower):
        text += f", at worst near {point_in_words(problem.states, unproved.boxes.center[0], 4)}"
    domain = "the workspace" if barrier is None or barrier.domain is None else "the barrier's domain"
    domain = domain if unproved.condition.startswith(("decrease", "stay")) else "its set"
    # Rounded down, so that an open condition never reads as 100% proved.
    share = min(floor(1000 * unproved.proved_share), 999) / 10
    return f"{text}: {unproved.reason}. It was proved on {share:g}% of {domain}."


def advice(unproved: OpenCondition | None) -> str:
    """What to try after `unknown`."""
    if unproved is None:
        return ""
    if unproved.reason == UNDEFINED:
        return (
            "Shrink the workspace, or guard the division, log, sqrt or tan that is undefined there. "
            "If no trajectory comes near, set domain=narrow."
        )
    if len(unproved.boxes.lower) and np.array_equal(*unproved.boxes):
        return (
            "Try a larger network (hidden, outputs), or a workspace that leaves out that "
            "place if no trajectory goes there. The system may also be unsafe in a way that was not found."
        )
    return "Try a smaller or sparser network (hidden, sparsity), or a smaller workspace."

"""The table of methods."""

from jnbf.certificates.barrier import conditions
from jnbf.certificates.cells import passage
from jnbf.errors import InputError, suggest
from jnbf.methods.barrier import rounds
from jnbf.methods.cells import search as cells
from jnbf.methods.invariant import search as invariant
from jnbf.methods.protocol import Method
from jnbf.methods.tube import search as tube
from jnbf.problem import Problem

METHODS = {
    "tube": Method(tube.TubeSearch, tube.refusal),
    "cells": Method(cells.CellSearch, passage.refusal, start_up_work=0.25),
    "invariant": Method(invariant.InvariantSearch, conditions.refusal, 1.0, invariant.suits),
    "barrier": Method(rounds.BarrierSearch, conditions.refusal, start_up_work=1.5),
}


def chosen_methods(problem: Problem, method: str) -> list[str]:
    """The methods that a user's choice stands for."""
    problem.refuse_empty_sets()
    if method == "auto":
        return [name for name, each in METHODS.items() if each.takes(problem)]
    if not isinstance(method, str) or method not in METHODS:
        raise InputError(f"There is no method {method!r}. {suggest(str(method), ['auto', *METHODS])}")
    if cause := METHODS[method].refusal(problem):
        raise InputError(cause)
    return [method]

"""The one way to make a verdict. import-linter lets only `jnbf.certificates` import this module."""

from types import MappingProxyType
from typing import Any, TypeVar

from jnbf.certificates.findings import Finding, Sealed, Theorem
from jnbf.problem import Problem
from jnbf.verify.protocol import Verifier

S = TypeVar("S", bound=Sealed)


def seal(kind: type[S], **fields: Any) -> S:
    """A value that stands for a proved fact. Call it only where that fact has just been proved."""
    value = object.__new__(kind)
    vars(value).update(fields)
    return value


def certified(problem: Problem, basis: str, assumes: Verifier | None = None, **evidence: Any) -> Finding:
    """`basis` says what the proof rests on, and `evidence` are fields of the result."""
    return _finding(problem, "certified", basis, assumes, evidence)


def unsafe(problem: Problem, message: str, **evidence: Any) -> Finding:
    return _finding(problem, "unsafe", message, None, evidence)


def _finding(problem: Problem, status: Any, message: str, assumes: Any, evidence: dict[str, Any]) -> Finding:
    proved = MappingProxyType(evidence)
    theorem = seal(Theorem, problem=problem, status=status, evidence=proved, assumes=assumes)
    return Finding(status, message, proved, theorem=theorem)

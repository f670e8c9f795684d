"""`check`: prove a certificate again, trusting nothing in it."""

import time

from jnbf.certificates.findings import Finding, Unproved
from jnbf.errors import InputError
from jnbf.events import OnEvent
from jnbf.messages import certified_message
from jnbf.methods.falsifier import first_exit
from jnbf.methods.region.certificate import SafeRegion
from jnbf.problem import Problem
from jnbf.result import Certificate, Result
from jnbf.search.regions import region_message
from jnbf.settings import Settings
from jnbf.verify.protocol import Verifier


def check(
    problem: Problem,
    barrier: Certificate,
    *,
    verifier: Verifier | None = None,
    timeout: float = 600.0,
    on_event: OnEvent | None = None,
) -> Result:
    """Prove or refute that a certificate certifies a problem, with no search.

    Args:
        problem: The loop, and what is asked of it.
        barrier: A `Barrier`, or any other certificate, such as a result's `certificate`.
        verifier: What proves a barrier's conditions. The default is the native verifier.
        timeout: Seconds.
        on_event: Called with `Progress` values.

    Returns:
        A result that is `certified`, `refuted` or `unknown`. That of a `SafeRegion` is about its own starts.

    Raises:
        InputError: It is no certificate, or does not fit the problem.
    """
    if not isinstance(barrier, Certificate):
        raise InputError(
            f"check needs a Barrier or a Tube, not {type(barrier).__name__}. "
            "See Result.certificate and Barrier.from_graph."
        )
    problem.refuse_empty_sets(needs_initial=not isinstance(barrier, SafeRegion))
    start = time.monotonic()
    try:
        deadline = start + Settings(timeout=timeout).timeout
        finding = barrier.check(problem, deadline, verifier, on_event).accepted(problem, verifier)
    except Unproved as fault:
        finding = Finding("unknown", f"The proof was refused: {fault}.")
    sentences = finding.message, finding.advice, "Try a longer timeout." * finding.time_may_help
    message, exit_step = " ".join(filter(None, sentences)), None
    if finding.status == "certified" and isinstance(barrier, SafeRegion):
        message = region_message(problem, finding.details["certificate"], finding.message)
    elif finding.status == "certified":
        exit_step = first_exit(problem)
        message = certified_message(problem, finding.message, exit_step)
    elapsed = time.monotonic() - start
    seconds = {"verify": elapsed, "total": elapsed}
    fields = {"exit_step": exit_step, "seconds": seconds, "time_may_help": finding.time_may_help}
    return Result(finding.status, message, problem, **{**finding.details, **fields})

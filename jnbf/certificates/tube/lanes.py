"""Batches side by side in threads. NumPy lets go of the interpreter while it computes."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import TypeVar

from threadpoolctl import ThreadpoolController

T = TypeVar("T")

LANES = 2


def side_by_side(calls: Sequence[Callable[[], T]]) -> list[T]:
    # The matrices are small, so threads of BLAS's own would only wait for each other.
    with _libraries().limit(limits=1, user_api="blas"):
        if len(calls) < 2:
            return [call() for call in calls]
        with ThreadPoolExecutor(len(calls) - 1) as threads:
            later = [threads.submit(call) for call in calls[1:]]
            return [calls[0](), *(job.result() for job in later)]


@cache
def _libraries() -> ThreadpoolController:
    return ThreadpoolController()

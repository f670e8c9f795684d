"""Batches side by side in threads. NumPy lets go of the interpreter while it computes."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from threading import Lock
from typing import TypeVar

from threadpoolctl import ThreadpoolController

T = TypeVar("T")

THREADS = 2

_libraries = cache(ThreadpoolController)
_limiting = Lock()


def side_by_side(calls: Sequence[Callable[[], T]]) -> list[T]:
    with _one_blas_thread():
        if len(calls) < 2:
            return [call() for call in calls]
        with ThreadPoolExecutor(len(calls) - 1) as threads:
            later = [threads.submit(call) for call in calls[1:]]
            return [calls[0](), *(job.result() for job in later)]


@contextmanager
def _one_blas_thread() -> Iterator[None]:
    """The matrices are small, so BLAS's own threads would only wait for each other.

    The limit is the whole process's, so only one proof at a time sets it, and that one restores it.
    """
    if not _limiting.acquire(blocking=False):
        yield
        return
    try:
        with _libraries().limit(limits=1, user_api="blas"):
            yield
    finally:
        _limiting.release()

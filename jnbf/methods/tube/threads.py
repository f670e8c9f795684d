"""Batches side by side in threads. NumPy lets go of the interpreter while it computes."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import cache
from threading import Lock
from typing import TypeVar

from threadpoolctl import ThreadpoolController

T = TypeVar("T")

THREADS = 2

_libraries = cache(ThreadpoolController)
_lock, _limit, _users = Lock(), ExitStack(), list[None]()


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

    The limit is the whole process's: the first proof to come sets it, and the last to go restores it.
    """
    with _lock:
        if not _users:
            _limit.enter_context(_libraries().limit(limits=1, user_api="blas"))
        _users.append(None)
    try:
        yield
    finally:
        with _lock:
            _users.pop()
            if not _users:
                _limit.close()

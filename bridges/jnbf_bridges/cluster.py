"""Runs a sweep's chunks on a Dask cluster, and brings their events back. No folder need be shared."""

import logging
import pickle
import uuid
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

from jnbf.errors import InputError
from jnbf.events import Event, OnEvent
from jnbf_bridges.extras import require

CONNECT_SECONDS = 10


class _Cancelled(BaseException):
    """Ends a chunk. A sweep would outlive an Exception, and KeyboardInterrupt would end the worker."""


class Cluster:
    """A connection to a Dask scheduler, from `connect`."""

    def __init__(self, client: Any, relay: ThreadPoolExecutor) -> None:
        self._client, self._relay = client, relay

    def sweep_arguments(self, on_event: OnEvent) -> dict[str, Any]:
        """Keywords for `jnbf.sweep`, with which the workers' events reach `on_event`, in another thread.

        Dask gives the chunk of a worker that dies to another, so a run's events may start over.
        """
        topic = f"jnbf-{uuid.uuid4().hex}"
        # Saving a checkpoint would stall the client's own thread, so the relay takes the events, in order.
        self._client.subscribe_topic(
            topic, lambda entry: self._relay.submit(on_event, pickle.loads(entry[1]))
        )
        return {
            "executor": self._client.get_executor(pure=False),
            "worker_on_event": partial(_publish, topic),
        }


@contextmanager
def connect(address: str) -> Iterator[Cluster]:
    """Connect to the scheduler at this address, such as tcp://HOST:PORT."""
    distributed = require("distributed", "cluster")
    if not address.strip():
        raise InputError("The cluster's address is empty. Give the scheduler's, as tcp://HOST:PORT.")
    try:
        client = distributed.Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"No Dask scheduler answers at '{address}': {error}") from error
    relay = ThreadPoolExecutor(max_workers=1)
    with ExitStack() as cleanup:
        cleanup.callback(relay.shutdown, cancel_futures=True)
        cleanup.callback(_close, client)
        yield Cluster(client, relay)


def _close(client: Any) -> None:
    """A client that has lost its scheduler logs a traceback as it closes, after the runs have said so."""
    log = logging.getLogger("distributed.client")
    disabled, log.disabled = log.disabled, True
    try:
        client.close()
    finally:
        log.disabled = disabled


def _publish(topic: str, event: Event) -> None:
    """In a worker: send the event to the client."""
    worker = require("distributed", "cluster").get_worker()
    # Dask cannot stop a running task, so a chunk whose client has gone must stop itself.
    task = worker.state.tasks.get(worker.get_current_task())
    if task is not None and task.state == "cancelled":
        raise _Cancelled
    worker.log_event(topic, pickle.dumps(event))

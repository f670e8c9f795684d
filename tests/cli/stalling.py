"""The command line, except that at its first candidate it prints from C and enters an endless XLA call."""

import ctypes
import signal
import sys

import jax

from jnbf import Checkpoint
from jnbf_bridges.cli import main
from jnbf_bridges.cli.recorder import Recorder

record = Recorder.__call__


def record_and_stall(recorder, event):
    record(recorder, event)
    if isinstance(event, Checkpoint) and event.result.barrier is not None:
        libc = ctypes.CDLL(None)
        libc.puts(b"a solver's banner")
        libc.fflush(None)
        print("a library's chatter")
        endless = jax.jit(lambda x: jax.lax.while_loop(lambda x: x > 0, lambda x: x + 1, x))
        # Without a Python handler, not even a signal that comes just before the call can prevent it.
        signal.signal(signal.SIGTERM, lambda *_: None)
        print("stalled", file=sys.stderr, flush=True)
        endless(1.0).block_until_ready()


if __name__ == "__main__":
    Recorder.__call__ = record_and_stall
    main()

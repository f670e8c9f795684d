"""JAX's persistent compilation cache, in the user's cache folder. Trouble with it only costs time."""

import os
import re
import warnings
from contextlib import suppress
from pathlib import Path
from typing import Any

import platformdirs

LARGEST_BYTES = 2**30
_TROUBLE = re.compile(r"Error (reading|writing) persistent compilation cache entry for '([\w.-]*)")


def enable() -> None:
    """Call before JAX is imported. The user's own JAX variables win."""
    # XLA's loader logs a harmless error for each entry that it reads.
    os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_ENTRY_SIZE_BYTES", "0")
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        base = os.environ.get("XDG_CACHE_HOME")
        folder = (Path(base) if base else platformdirs.user_cache_path()) / "jnbf" / "jax"
        os.environ["JAX_COMPILATION_CACHE_DIR"] = str(folder)
        _hide_trouble(folder)
        trim(folder, LARGEST_BYTES)


def trim(folder: Path, largest_bytes: int) -> None:
    """Delete the oldest entries beyond this total size."""
    with suppress(OSError):
        total = 0
        entries = [(file.stat(), file) for file in folder.glob("*-cache")]
        for status, file in sorted(entries, key=lambda entry: -entry[0].st_mtime):
            total += status.st_size
            if total > largest_bytes:
                file.unlink()


def _hide_trouble(folder: Path) -> None:
    show_others = warnings.showwarning

    def show(message: Warning | str, *details: Any, **more: Any) -> None:
        trouble = _TROUBLE.match(str(message))
        if trouble is None:
            show_others(message, *details, **more)
        elif trouble[1] == "reading":
            # JAX never replaces an entry, so one that a kill cut short would be compiled for ever.
            with suppress(OSError):
                for file in folder.glob(f"{trouble[2]}-*"):
                    file.unlink()

    warnings.filterwarnings("always", _TROUBLE.pattern)
    warnings.showwarning = show

"""A barrier's conditions as a VNN-COMP benchmark, for any verifier of neural networks."""

import os
from pathlib import Path

import numpy as np

from jnbf import Barrier, Condition, InputError, Problem, barrier_conditions
from jnbf.certificates.barrier.conditions import comparison_flaw
from jnbf_bridges.formats.files import write_atomically
from jnbf_bridges.formats.networks.onnx.writer import condition_to_onnx
from jnbf_bridges.formats.results.deployment import monitor_to_onnx
from jnbf_bridges.formats.results.vnnlib import condition_to_vnnlib

INSTANCE_SECONDS = 600
ROUNDING_CONTROLLER = "the controller's own rounding, from float32 or a quantiser, cannot be written in ONNX"


def has_rounding_controller(condition: Condition) -> bool:
    """Whether a coefficient's error is far above float64's. An ONNX model would leave that error out."""
    return any(
        (
            np.column_stack([node.weight_error, node.bias_error]).max(axis=1)
            > 1e-10 * abs(np.column_stack([node.weights, node.bias])).max(axis=1) + 1e-13
        ).any()
        for node in condition.graph.nodes
    )


def export_conditions(
    problem: Problem, barrier: Barrier, folder: str | os.PathLike[str], *, force: bool = False
) -> list[Path]:
    """Write a barrier's conditions as a VNN-COMP benchmark. It is a certificate if every one is `unsat`.

    Args:
        problem: The loop, and what is asked of it.
        barrier: The barrier.
        folder: Where to write `NAME.onnx` and `NAME.vnnlib` for each condition, and `instances.csv`.
        force: Whether to replace a file that has other content. Without it, nothing is then written.

    Returns:
        The files' paths.

    Raises:
        InputError: The barrier does not fit the problem, its A is not nonnegative, a condition cannot be
            written exactly, or a file is in the way or cannot be written.
    """
    if comparison_flaw(barrier):
        raise InputError(
            "The comparison matrix A has an entry that is negative or not finite, "
            "so proving the exported conditions would certify nothing."
        )
    return _write(_files(problem, barrier), Path(folder), force)


def export_monitor(problem: Problem, barrier: Barrier, folder: Path, *, force: bool = False) -> list[Path]:
    """Write `monitor.onnx`, which tests the barrier's domain as well as its sign."""
    return _write({"monitor.onnx": monitor_to_onnx(barrier, problem).SerializeToString()}, folder, force)


def _write(files: dict[str, bytes], folder: Path, force: bool) -> list[Path]:
    contents = {folder / name: content for name, content in files.items()}
    try:
        for path, content in contents.items():
            if not force and path.exists() and path.read_bytes() != content:
                raise InputError(f"{path} exists. Choose another folder, or replace it with --force.")
        folder.mkdir(parents=True, exist_ok=True)
        for path, content in contents.items():
            write_atomically(path, content)
    except OSError as error:
        raise InputError(f"Cannot export to {folder}: {error}") from error
    return list(contents)


def _files(problem: Problem, barrier: Barrier) -> dict[str, bytes]:
    files, instances = {}, []
    for condition in barrier_conditions(problem, barrier):
        if problem.precision != "real" or has_rounding_controller(condition):
            raise InputError(f"The conditions cannot be exported: {ROUNDING_CONTROLLER}. Use 'jnbf check'.")
        model, specification = f"{condition.name}.onnx", f"{condition.name}.vnnlib"
        files[model] = condition_to_onnx(condition).SerializeToString()
        files[specification] = condition_to_vnnlib(condition, condition.input_names).encode()
        instances.append(f"{model},{specification},{INSTANCE_SECONDS}\n")
    return {**files, "instances.csv": "".join(instances).encode()}

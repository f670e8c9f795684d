"""A float32 controller from Python is saved as an ONNX model, whose operations round a little differently."""

from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

import jnbf
from jnbf import Box, InputError, Problem, Result
from jnbf_bridges.formats.problems.reader import load_problem
from jnbf_bridges.formats.problems.source import Source
from jnbf_bridges.formats.results.contents import ProblemCopy


def with_saved_rounding(result: Result) -> Result:
    """The result, with an envelope that holds for the saved controller too, as `check` will ask."""
    problem, tube, own = result.problem, result.certificate, result.envelope
    if problem.precision == "real" or isinstance(problem.source, Source):
        return result
    if result.status != "certified" or not isinstance(tube, jnbf.Tube | jnbf.Cells) or own is None:
        return result
    try:
        checked = jnbf.check(_as_saved(problem), tube)
    except InputError:  # The result is still worth saving, and `check` will name the cause.
        return result
    if checked.status != "certified" or checked.envelope is None:
        return result
    rows = np.arange(max(len(own.lower), len(checked.envelope.lower)))
    ends = [end[np.minimum(rows, len(end) - 1)] for end in (*own, *checked.envelope)]
    both = Box(np.min(ends, axis=0), np.max(ends, axis=0))
    tube = replace(tube, envelope=both) if isinstance(tube, jnbf.Tube) else tube
    return replace(result, envelope=both, certificate=tube)


def _as_saved(problem: Problem) -> Problem:
    with TemporaryDirectory() as folder:
        copy = ProblemCopy(problem, Path(folder), {})
        for name, content in copy.files.items():
            Path(folder, name).write_bytes(content)
        return load_problem(Path(folder, copy.name))

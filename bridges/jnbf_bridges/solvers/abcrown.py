"""The user's own α,β-CROWN, run as a subprocess on the files that `jnbf export` writes."""

import os
import re
import shutil
import sys
import tempfile
import time
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jnbf import Condition, InputError, UnsupportedOperation
from jnbf.graph import OPERATIONS
from jnbf.verify.counterexamples import confirmed
from jnbf.verify.partial import prove_defined
from jnbf.verify.protocol import Verdict
from jnbf_bridges.formats.networks.onnx.writer import condition_to_onnx, operation_names
from jnbf_bridges.formats.results.export import ROUNDING_CONTROLLER, has_rounding_controller
from jnbf_bridges.formats.results.vnnlib import condition_to_vnnlib
from jnbf_bridges.solvers.numbers import operations_of, unusable_numbers
from jnbf_bridges.solvers.supervisor import run_until

INSTRUCTIONS = "https://github.com/Verified-Intelligence/alpha-beta-CROWN"
LONGEST_SECONDS = 1e9

_HAS_TORCH = "import importlib.util, sys; sys.exit(not importlib.util.find_spec('torch'))"
_HAS_GPU = "import sys, torch; sys.exit(42 if torch.cuda.is_available() else 0)"
_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_MISCONVERTED = "might not be converted correctly"
_UNBOUNDED = ("erf", "real_power")


def require_boundable(operations: Iterable[str], what: str) -> None:
    """Raise `UnsupportedOperation`, naming the operations that α,β-CROWN has no sound bound for."""
    if names := [name for name in operations if name in _UNBOUNDED or OPERATIONS[name].jumps]:
        raise UnsupportedOperation(
            f"α,β-CROWN cannot bound {operation_names(names)}, which {what} uses. "
            "Use the native verifier (--verifier native)."
        )


class AbcrownReport(NamedTuple):
    verdict: Verdict
    reported_seconds: float | None = None
    """The time that α,β-CROWN itself reports, which leaves out its start-up."""


class AbcrownVerifier:
    """A `Verifier` that calls α,β-CROWN in a process of its own, on a GPU if that process sees one.

    Args:
        folder: Its clone. The default is `JNBF_ABCROWN`.
        python: The interpreter that runs it. The default is `JNBF_ABCROWN_PYTHON`, or else this one.

    Raises:
        InputError: It is not installed there, or the system is Windows.
    """

    name = "abcrown"
    """What a result calls it."""
    rests_on = "to the floating-point rounding and tolerances of α,β-CROWN"
    """What completes "The proof holds ..." in a verdict."""

    def __init__(
        self, folder: str | os.PathLike[str] | None = None, python: str | os.PathLike[str] | None = None
    ) -> None:
        if os.name != "posix":
            raise InputError("The verifier abcrown needs Linux or macOS. On Windows, use WSL.")
        self._script = _find_script(folder or os.environ.get("JNBF_ABCROWN"))
        self._python = _find_python(python or os.environ.get("JNBF_ABCROWN_PYTHON") or sys.executable)
        self._device: str | None = None
        if re.search(rb"^import torch\b", self._script.read_bytes(), re.MULTILINE):
            _require_torch(self._python)

    def __call__(self, condition: Condition, deadline: float, /) -> Verdict:
        return self.run(condition, deadline).verdict

    def run(self, condition: Condition, deadline: float) -> AbcrownReport:
        """Decide a condition.

        Args:
            condition: The claim.
            deadline: When to stop α,β-CROWN, on the clock of `time.monotonic`.

        Returns:
            The verdict, with α,β-CROWN's own time. Unless it is `proved`, its reason names the log, beside
            which are the files of the call.

        Raises:
            UnsupportedOperation: The condition holds an operation that α,β-CROWN cannot bound.
        """
        require_boundable(operations_of(condition.fused), f"the condition {condition.name}")
        if has_rounding_controller(condition):
            return AbcrownReport(Verdict("unknown", reason=ROUNDING_CONTROLLER))
        if reason := unusable_numbers(condition, most_error=1e-9):
            return AbcrownReport(Verdict("unknown", reason=reason))
        # It caches beside the property, so every call has a folder of its own.
        log = Path(tempfile.mkdtemp(prefix="jnbf-abcrown-")).absolute() / "abcrown.log"
        keep = False
        try:
            log.touch()
            verdict = _read_reply(
                condition, self._call(condition, deadline, log), log.with_name("result.txt")
            )
            text = log.read_text(errors="replace")
            # A counterexample is evaluated again, so it stands whatever model it came from.
            if _MISCONVERTED in text and verdict.status != "violated":
                verdict = Verdict("unknown", reason=f"α,β-CROWN warned that the model {_MISCONVERTED}")
            if verdict.status == "proved":
                verdict = _prove_defined(condition, deadline)
            if keep := verdict.status != "proved":
                verdict = replace(verdict, reason=f"{verdict.reason} (its log: {log})")
        finally:
            if not keep:
                shutil.rmtree(log.parent, ignore_errors=True)
        times = re.findall(rf"^Time: ({_NUMBER})$", text, re.MULTILINE)
        return AbcrownReport(verdict, float(times[-1]) if times else None)

    def _call(self, condition: Condition, deadline: float, log: Path) -> int | None:
        if self._device is None:
            code = run_until([self._python, "-c", _HAS_GPU], deadline, log)
            if code is None:
                return None
            self._device = "cuda" if code == 42 else "cpu"
        model, specification, config, result = (
            log.with_name(name)
            for name in ("condition.onnx", "condition.vnnlib", "config.yaml", "result.txt")
        )
        model.write_bytes(condition_to_onnx(condition).SerializeToString())
        specification.write_text(condition_to_vnnlib(condition))
        config.write_text(_configuration(self._device))
        seconds = min(max(deadline - time.monotonic(), 0.0), LONGEST_SECONDS)
        options = {
            "--config": config,
            "--onnx_path": model,
            "--vnnlib_path": specification,
            "--timeout": f"{seconds:.3f}",
            "--results_file": result,
        }
        arguments = [str(word) for option in options.items() for word in option]
        return run_until([self._python, str(self._script), *arguments, "--double_fp"], deadline, log)


def _configuration(device: str) -> str:
    """Splitting the input box suits few inputs; α,β-CROWN's default, splitting ReLUs, times out on them."""
    return f"""\
general:
  device: {device}
  save_adv_example: true
solver:
  bound_prop_method: crown
  batch_size: 2048
  min_batch_size_ratio: 0.0
bab:
  branching:
    method: sb
    input_split:
      enable: true
attack:
  pgd_order: before
"""


def _read_reply(condition: Condition, code: int | None, result: Path) -> Verdict:
    if code is None:
        return Verdict("unknown", reason="time ran out, and α,β-CROWN was stopped")
    if code != 0 or not result.is_file():
        return Verdict("unknown", reason=f"α,β-CROWN ended with exit code {code} and no answer")
    reply, _, rest = result.read_text(errors="replace").strip().partition("\n")
    match reply.strip():
        case "unsat":
            return Verdict("proved", proved_share=1.0)
        case "sat":
            return _replay(condition, rest)
        case "timeout":
            return Verdict("unknown", reason="α,β-CROWN ran out of time or gave up")
    return Verdict("unknown", reason=f"α,β-CROWN gave the unfamiliar reply {reply[:40]!r}")


def _replay(condition: Condition, assignment: str) -> Verdict:
    """α,β-CROWN accepts a counterexample within a tolerance, and we accept none."""
    values = dict(re.findall(rf"\(\s*X_(\d+)\s+({_NUMBER})\s*\)", assignment))
    try:
        point = [float(values[str(i)]) for i in range(condition.graph.input_size)]
    except KeyError:
        return Verdict("unknown", reason="α,β-CROWN replied sat, with no whole counterexample")
    points = np.clip([point], condition.domain.lower, condition.domain.upper)
    if len(confirmed(condition, points)):
        return Verdict("violated", points, "α,β-CROWN replied sat")
    return Verdict("unknown", points, "α,β-CROWN's counterexample does not violate the condition")


def _prove_defined(condition: Condition, deadline: float) -> Verdict:
    """α,β-CROWN takes for granted that a partial function is defined on the whole box; a proof may not."""
    verdict = prove_defined(condition.graph, condition.domain, deadline)
    if verdict.status == "proved":
        return verdict
    reason = "α,β-CROWN replied unsat, but a partial function, such as a root, may be undefined in the domain"
    return Verdict("unknown", reason=reason, open_boxes=verdict.open_boxes)


def _find_script(folder: str | os.PathLike[str] | None) -> Path:
    advice = f"Install it from {INSTRUCTIONS}, and name its folder in JNBF_ABCROWN or the setting abcrown."
    if not folder:
        raise InputError(f"α,β-CROWN was not found. {advice}")
    path = Path(folder).expanduser().absolute()
    for script in (path / "complete_verifier" / "abcrown.py", path / "abcrown.py", path):
        if os.path.isfile(script) and os.access(script, os.R_OK):
            return script
    raise InputError(f"α,β-CROWN was not found: {path} holds no complete_verifier/abcrown.py. {advice}")


def _find_python(python: str | os.PathLike[str]) -> str:
    found = shutil.which(os.path.expanduser(python))
    if found is None:
        raise InputError(
            f"α,β-CROWN's Python, {python}, is not a program. "
            "Name it in JNBF_ABCROWN_PYTHON or the setting abcrown_python."
        )
    # Following the link would leave its virtual environment.
    return os.path.abspath(found)


def _require_torch(python: str) -> None:
    with tempfile.TemporaryDirectory() as folder:
        if run_until([python, "-c", _HAS_TORCH], time.monotonic() + 30, Path(folder, "log")):
            raise InputError(
                f"α,β-CROWN needs torch, which {python} does not have. Name the Python of α,β-CROWN's own "
                "environment in JNBF_ABCROWN_PYTHON or the setting abcrown_python."
            )

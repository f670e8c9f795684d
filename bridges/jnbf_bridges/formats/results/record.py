"""A result as JSON, and back."""

import json
import math
import platform
from collections import Counter
from collections.abc import Mapping
from contextlib import suppress
from functools import cache
from importlib import metadata
from typing import Any

import numpy as np
from pydantic import NonNegativeFloat

from jnbf.certificates.trajectory.witness import Trajectory
from jnbf.errors import InputError
from jnbf.problem import Problem
from jnbf.result import Certificate, Counterexample, Margin, OpenCondition, Repair, Result, Status
from jnbf.settings import Settings, descriptions
from jnbf_bridges.formats import limits
from jnbf_bridges.formats.files import decode_text
from jnbf_bridges.formats.problems.features import oldest_format
from jnbf_bridges.formats.results.certificates import CODECS, certificates_of, result_fields
from jnbf_bridges.formats.results.deployment import domain_warning
from jnbf_bridges.formats.results.values import Boxes, Part, Row, boxes_of, rows_of, validated

FORMAT = 3
"""The newest format that can be read. A result is written in the oldest that can hold it."""


def result_to_json(result: Result) -> dict[str, Any]:
    """Plain values that any JSON reader accepts: a number that is not finite becomes null."""
    record: dict[str, Any] = {
        "format": max(oldest_format(result.problem), 1 if result.envelope is None else 2),
        "status": result.status,
        **({"method": result.method} if result.method else {}),
        "message": result.message,
        "comparison": None,
        "seed": result.seed,
        "rounds": result.rounds,
        "fine_tuning_steps": result.fine_tuning_steps,
        "exit_step": result.exit_step,
        "verifier": result.verifier,
        "seconds": result.seconds,
        "settings": None if result.settings is None else result.settings.to_dict(),
        "versions": _versions(),
    }
    for method, certificate in certificates_of(result).items():
        keys = CODECS[method].keys(certificate)
        record |= keys | {"format": max(record["format"], keys["format"])}
    if (
        result.method == "barrier"
        and result.barrier
        and (warning := domain_warning(result.barrier, result.problem))
    ):
        record["warning"] = warning
    if result.trajectory is not None:
        record["trajectory"] = _trajectory_keys(result.trajectory)
    if (margin := result.margin) is not None:
        record["margin"] = vars(margin) | {"witness": margin.witness and _trajectory_keys(margin.witness)}
    if result.repair is not None:
        record["repair"] = vars(result.repair)
    if result.counterexample is not None:
        record["counterexample"] = vars(result.counterexample)
    if result.open_condition is not None:
        boxes = result.open_condition.boxes
        record["open_condition"] = vars(result.open_condition) | {"boxes": vars(boxes)}
    if result.envelope is not None:
        record["envelope"] = vars(result.envelope)
    if result.last_step is not None:
        record["last_step"] = result.last_step
    return _plain(record)


def _trajectory_keys(trajectory: Trajectory) -> dict[str, Any]:
    is_bare = trajectory.time is None and not trajectory.parameters.size
    names = ("states", "disturbances") if is_bare else _Trajectory.model_fields
    return {name: part for name in names if (part := getattr(trajectory, name)) is not None}


def _plain(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _plain(entry) for key, entry in value.items()}
    if isinstance(value, np.ndarray) and np.isfinite(value).all():  # A long envelope is slow to walk.
        return value.tolist()
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return [_plain(entry) for entry in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


@cache
def _versions() -> dict[str, str]:
    versions = {"python": platform.python_version()}
    for package in ("jnbf", "jax", "flax", "optax", "numpy", "onnx"):
        with suppress(metadata.PackageNotFoundError):
            versions[package] = metadata.version(package)
    return versions


def encode_record(record: Mapping[str, Any]) -> bytes:
    """One key a line, which keeps a matrix's rows together."""
    lines = [f"  {json.dumps(key)}: {json.dumps(value, allow_nan=False)}" for key, value in record.items()]
    return ("{\n" + ",\n".join(lines) + "\n}\n").encode()


def decode_record(content: bytes) -> dict[str, Any]:
    """The JSON object of a result, if its format is one that this release reads."""
    limits.check_limit(sum(map(content.count, b",[{")), limits.RECORD_ENTRIES, "entries")
    text = decode_text(content)
    try:
        record = json.loads(text, object_pairs_hook=_without_repeats)
    except InputError:
        raise
    except (ValueError, RecursionError) as error:
        raise InputError(f"This is not valid JSON: {error}.") from None
    if not isinstance(record, dict) or "format" not in record:
        raise InputError('This is not a jnbf result: it has no "format", such as "format": 1.')
    version = record["format"]
    if type(version) is not int or version < 1:
        raise InputError(f"format: Expected a whole number such as 1, not {repr(version)[:40]}.")
    if version > FORMAT:
        raise InputError(
            f"This result has format {version}, which is newer than this release of jnbf reads "
            f"(format {FORMAT}). Upgrade jnbf to open it."
        )
    if record.get("method") not in (None, *CODECS):
        raise InputError(f"method: Expected {' or '.join(CODECS)}, not {repr(record['method'])[:40]}.")
    return record


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    for key, count in Counter(key for key, _ in pairs).items():
        if count > 1:
            raise InputError(
                f"The key {key[:80]!r} appears {count} times, and readers differ on which counts."
            )
    return dict(pairs)


class _Trajectory(Part):
    states: list[Row]
    disturbances: list[Row] = []
    parameters: Row = []
    time: float | None = None
    requirement: str | None = None
    final_state: Row | None = None


class _Counterexample(Part):
    condition: str
    state: Row
    disturbance: Row = []


class _OpenCondition(Part):
    condition: str
    reason: str
    proved_share: float | None
    boxes: Boxes


class _Margin(Part):
    certified: NonNegativeFloat | None = None
    unsafe: NonNegativeFloat | None = None
    scaled: list[str] = []
    witness: _Trajectory | None = None


class _Repair(Part):
    change: NonNegativeFloat | None = None
    before: list[list[Row]] = []


class _Claims(Part):
    status: Status = "unknown"
    message: str = ""
    seed: int | None = None
    rounds: int = 0
    fine_tuning_steps: int = 0
    exit_step: int | None = None
    verifier: str = "native"
    seconds: dict[str, float] = {}
    settings: dict[str, Any] | None = None
    trajectory: _Trajectory | None = None
    counterexample: _Counterexample | None = None
    open_condition: _OpenCondition | None = None
    envelope: Boxes | None = None
    margin: _Margin | None = None
    repair: _Repair | None = None


def result_from_json(
    record: Mapping[str, Any], problem: Problem, certificates: Mapping[str, Certificate]
) -> Result:
    """The result that a record claims. Nothing is proved here."""
    claims = validated(_Claims, record)
    fields: dict[str, Any] = dict(claims) | {
        "settings": _settings(claims.settings),
        "trajectory": claims.trajectory and _trajectory(claims.trajectory, problem),
        "counterexample": claims.counterexample and _counterexample(claims.counterexample, problem),
        "open_condition": claims.open_condition and _open_condition(claims.open_condition, problem),
        "envelope": claims.envelope and boxes_of(claims.envelope, problem.size, "envelope"),
        "margin": claims.margin and _margin(claims.margin, problem),
        "repair": claims.repair and _repair(claims.repair, problem),
    }
    return Result(problem=problem, **fields, **result_fields(certificates))


def _settings(saved: Mapping[str, Any] | None) -> Settings | None:
    """Settings only describe the search, so any that this release does not accept are skipped."""
    if saved is None:
        return None
    settings = Settings()
    for name in saved.keys() & descriptions():
        with suppress(InputError):
            settings = settings.replace(**{name: saved[name]})
    return settings


def _trajectory(saved: _Trajectory, problem: Problem) -> Trajectory:
    states = rows_of(saved.states, problem.size, "trajectory.states")
    steps = len(states) - 1
    rows = saved.disturbances or [[]] * steps
    # A flow may break a requirement within a period that it has begun, and not ended.
    if steps < 0 or len(rows) not in (steps, steps + problem.is_flow):
        raise InputError("trajectory: It needs at least one state, and one row of disturbances a step.")
    (parameters,) = rows_of([saved.parameters], problem.parameters.size, "trajectory.parameters")
    final_state = None
    if saved.final_state is not None:
        (final_state,) = rows_of([saved.final_state], problem.size, "trajectory.final_state")
    disturbances = rows_of(rows, problem.disturbances.size, "trajectory.disturbances")
    return Trajectory(states, disturbances, parameters, saved.time, saved.requirement, final_state)


def _margin(saved: _Margin, problem: Problem) -> Margin:
    witness = _trajectory(saved.witness, problem) if saved.witness else None
    return Margin(saved.certified, saved.unsafe, tuple(saved.scaled), witness)


def _repair(saved: _Repair, problem: Problem) -> Repair:
    before = tuple(rows_of(rows, 1 + problem.size, "repair.before") for rows in saved.before)
    return Repair(math.nan if saved.change is None else saved.change, before)


def _counterexample(saved: _Counterexample, problem: Problem) -> Counterexample:
    (state,) = rows_of([saved.state], problem.size, "counterexample.state")
    return Counterexample(saved.condition, state, np.array(saved.disturbance, np.float64))


def _open_condition(saved: _OpenCondition, problem: Problem) -> OpenCondition:
    boxes = boxes_of(saved.boxes, problem.size, "open_condition.boxes")
    return OpenCondition(saved.condition, saved.reason, saved.proved_share or 0.0, boxes)

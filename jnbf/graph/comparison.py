"""Hold a graph against the function that it was traced from, as the user's own JAX runs it."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any, Literal

import jax
import numpy as np

from jnbf.errors import InputError
from jnbf.graph.jaxprs.evaluation import Evaluator
from jnbf.graph.jaxprs.replay import Precision
from jnbf.graph.jaxprs.running import Run, runs
from jnbf.graph.nodes import Graph
from jnbf.graph.operations import OPERATIONS
from jnbf.graph.tracing import trace_with

_ULPS = 16
"""Each step of the program may be off by this many units in the last place."""
_MARGIN = 4
"""A difference is an error if it is this many times the largest that any trial makes."""
_FIRST_TRIALS, _TRIALS, _TRIALS_AT_ONCE = 2, 64, 8
_MOST_SUSPECTS = 64
_MOST_TIES, _NEIGHBOURS, _NEIGHBOURHOOD = 32, 16, 1e-3
"""A tie lasts if it does at this many random points, within this share of the samples' range."""

_Noise = Literal["all", "within_cases", "coefficients"]
"""What a trial perturbs: every step; the same, with no switch changing sides; or rounded coefficients."""


def compare(
    function: Callable[[jax.Array], Any],
    graph: Graph,
    points: np.ndarray,
    describe: Callable[[np.ndarray], str] = lambda point: str(point.tolist()),
) -> None:
    """Check that a graph computes what a function does, in the caller's precision, on some points.

    Where the two are not plainly equal, each step is perturbed by its own rounding, to see how far that moves
    the result. So an ill-conditioned function, a tie, or the edge of a domain raises no alarm. But a tie
    that float32 decides the other way all round a point does.

    Args:
        function: A JAX function of one vector.
        graph: What will be proved in its place.
        points: `[count, graph.input_size]`.
        describe: Words a point for the error.

    Raises:
        InputError: At some point they differ by more than rounding explains.
    """
    with np.errstate(all="ignore"):
        for run in runs(function, np.asarray(points, np.float64), Precision.current()):
            if (place := _difference(function, graph, run)) is None:
                break
        cause = (
            "which is more than rounding. The function must be pure, and must not depend on the precision, "
            "as it does through jnp.finfo or the sign of a zero."
        )
        if place is None:
            if (place := _lasting_tie(function, graph, run)) is None:
                return
            cause = (
                "and so all round it. A value rests on the threshold of a switch, as clip(x, -a, a) >= 0.7 "
                "does if a is the float32 0.7, so rounding decides the case. Move the threshold off it."
            )
    point, entry = run.points[place[0]], place[1]
    raise InputError(
        f"The function and the graph that would be proved for it differ at {describe(point)}: entry {entry} "
        f"is {run.outputs[place]:.9g} in JAX's {run.kind.dtype.name}, but {graph.evaluate(point)[entry]:.9g} "
        f"in the graph, {cause} If you run it in float64, enable JAX's x64 mode before you make the problem."
    )


def _gaps(graph: Graph, run: Run) -> np.ndarray:
    """How much of each difference a trial has to explain; 0 or less where none."""
    ours, theirs = graph.evaluate(run.points), run.outputs
    if theirs.shape != ours.shape:
        raise InputError(f"The function gives {theirs.shape[1]} numbers, and its graph {ours.shape[1]}.")
    gaps = np.where(np.isfinite(theirs), abs(theirs - ours), np.inf)
    # Nothing is proved where the graph is undefined, so the function may be anything there.
    return np.where(np.isfinite(ours), gaps - _ULPS * run.kind.eps * abs(ours), 0.0) / _MARGIN


def _difference(function: Callable[[jax.Array], Any], graph: Graph, run: Run) -> tuple[int, int] | None:
    """A point and an output that rounding does not explain. Each test is slower than the last."""
    gaps, points, kind = _gaps(graph, run), run.points, run.kind
    suspects = np.flatnonzero((gaps > 0).any(axis=1))
    tests = (
        lambda rows: _sensitivity(graph, rows, kind, _FIRST_TRIALS),
        lambda rows: _sensitivity(graph, rows, kind, _TRIALS),
        lambda rows: _program_sensitivity(function, rows, kind),
    )
    for test in tests:
        if suspects.size:
            gaps[suspects] = np.where(gaps[suspects] > test(points[suspects]), gaps[suspects], 0.0)
            suspects = suspects[(gaps[suspects] > 0).any(axis=1)]
            suspects = suspects[:: 1 + len(suspects) // _MOST_SUSPECTS]
    return (int(suspects[0]), int(gaps[suspects[0]].argmax())) if suspects.size else None


def _lasting_tie(function: Callable[[jax.Array], Any], graph: Graph, run: Run) -> tuple[int, int] | None:
    """A point round which float32 always takes a side of a switch that a proof need not cover; an output.

    A saturated, quantised or scheduled value can rest on a threshold through a whole region. If it never
    passes that in real arithmetic, the graph does not even hold the switch.
    """
    if run.kind.bits == 64:
        return None
    gaps = _gaps_across_switches(function, graph, run)
    if not len(ties := np.flatnonzero(gaps.any(axis=1))):
        return None
    rng = np.random.default_rng(0)
    ties = rng.permutation(ties)[:_MOST_TIES]
    reach = _NEIGHBOURHOOD * (abs(run.points[ties]) + np.ptp(run.points, axis=0))
    near = run.points[ties] + reach * rng.uniform(-1, 1, (_NEIGHBOURS, *reach.shape))
    for nearby in runs(function, np.vstack(near), Precision.current()):
        differs = _gaps_across_switches(function, graph, nearby).any(axis=1)
        if not len(lasting := ties[differs.reshape(_NEIGHBOURS, -1).all(axis=0)]):
            return None
    return int(lasting[0]), int(gaps[lasting[0]].argmax())


def _gaps_across_switches(function: Callable[[jax.Array], Any], graph: Graph, run: Run) -> np.ndarray:
    """The gaps that only another side of a switch explains, unless the graph's own errors reach that side."""
    gaps, kind = np.maximum(_gaps(graph, run), 0), run.kind
    tests = (
        lambda points: _sensitivity(graph, points, kind, _FIRST_TRIALS, "within_cases"),
        lambda points: _sensitivity(graph, points, kind, _TRIALS_AT_ONCE, "within_cases"),
        lambda points: _sensitivity(graph, points, kind, _TRIALS_AT_ONCE, "coefficients"),
        lambda points: _program_sensitivity(function, points, kind, _TRIALS_AT_ONCE, "within_cases"),
    )
    for test in tests:
        if (rows := gaps.any(axis=1)).any():
            gaps[rows] = np.where(gaps[rows] > test(run.points[rows]), gaps[rows], 0.0)
    return gaps


def _program_sensitivity(
    function: Callable[[jax.Array], Any],
    points: np.ndarray,
    kind: np.finfo,
    trials: int = _TRIALS,
    noise: _Noise = "all",
) -> Any:
    """A graph has folded its constants, and the sums that cancel exactly. The program rounds those too."""
    with suppress(InputError):  # With the errors a constant is undefined, so its rounding has no limit.
        blurred = trace_with(function, points.shape[1], partial(Evaluator, blur=float(kind.eps)))
        moved = _sensitivity(blurred, points, kind, trials, noise)
        return np.where(np.isnan(blurred.evaluate(points)), 0, moved)
    return np.inf


def _sensitivity(
    graph: Graph, points: np.ndarray, kind: np.finfo, trials: int, noise: _Noise = "all"
) -> np.ndarray:
    """How far random rounding moves each output; infinite where it may overflow or leave a domain."""
    rng, batch = np.random.default_rng(0), min(trials, _TRIALS_AT_ONCE)
    return np.max([_trials(graph, points, kind, batch, rng, noise) for _ in range(trials // batch)], axis=0)


def _trials(
    graph: Graph, points: np.ndarray, kind: np.finfo, count: int, rng: np.random.Generator, noise: _Noise
) -> np.ndarray:
    relative, least, gain = _ULPS * float(kind.eps), _ULPS * float(kind.tiny), 1
    if noise == "coefficients":  # They are too small to show in float64 as they are.
        relative, least, gain = 0.0, 0.0, _ULPS

    def perturbed(values: np.ndarray, error: np.ndarray) -> np.ndarray:
        change = rng.uniform(-1, 1, values.shape) * (gain * error + least)
        change[0] = 0
        return np.where(abs(values) < kind.max / _ULPS, values + change, np.nan)

    values = [np.broadcast_to(points, (1 + count, *points.shape))]
    for node in graph.nodes:
        operands = np.concatenate([values[source] for source in node.sources], axis=-1)
        error = abs(operands[0]) @ (relative * abs(node.weights) + node.weight_error).T
        argument = perturbed(
            operands @ node.weights.T + node.bias, error + relative * abs(node.bias) + node.bias_error
        )
        operation = OPERATIONS[node.operation]
        if operation.jumps and noise == "within_cases":
            argument[1:] = argument[0]
        value = operation.value(np, argument, *node.parameters)
        values.append(value if operation.jumps else perturbed(value, relative * abs(value)))
    return np.nan_to_num(abs(values[-1] - values[-1][0]).max(axis=0), nan=np.inf, posinf=np.inf)

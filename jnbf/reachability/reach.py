"""`reach`: the tube of one box, as a pure function."""

from collections.abc import Callable
from functools import partial
from numbers import Integral

import jax
import jax.numpy as jnp
import numpy as np

from jnbf.errors import InputError
from jnbf.graph.operations import OPERATIONS, Numbers
from jnbf.precision import full_precision, is_traced
from jnbf.problem import MAX_HORIZON, Problem, SampledFlow
from jnbf.reachability.batches import module_of
from jnbf.reachability.differentiation import in_forward_mode, lighter
from jnbf.reachability.linearization import Linearization
from jnbf.reachability.reduction import DeferringReducer
from jnbf.reachability.stepping import FlowStepper, MapStepper, stepper_for
from jnbf.reachability.zonotope import Zonotope
from jnbf.sets import Box

_ORDER, _SERIES_ORDER = 12, 3
_FEWEST_SUBSTEPS, _MOST_SUBSTEPS = 2, 4096

State = tuple[Zonotope, Numbers]
"""The sets, and whether their bounds still hold."""


def reach(problem: Problem, box: Box, steps: int, *, substeps: int | None = None) -> Box:
    """Boxes that hold every state that the loop can reach from a box, at each sample.

    The box is carried forward as one zonotope, for all disturbances and parameters, with no splitting. The
    workspace and the requirements play no part. It is pure: it works under your `jit`, `vmap` and `grad`,
    in your precision, both in the box and in the weights of `problem.with_weights`. The bounds are proved if
    that precision is float64, as it is when it is called directly.

    Args:
        problem: The loop.
        box: The first states. Leading axes are a batch.
        steps: How many periods to go. It must be a Python integer.
        substeps: For a flow, the validated steps in one period. The default suits the initial set.

    Returns:
        Ends of shape `[..., steps + 1, n]`. They are infinite from the first step that cannot be bounded:
        try a smaller box, or more substeps.

    Raises:
        InputError: The box does not fit the problem, or a count is not a whole number in its range.

    Examples:
        >>> import jnbf
        >>> problem = jnbf.Problem(lambda x: x / 2, initial=jnbf.Box([1], [2]), safe=jnbf.Box([-3], [3]))
        >>> jnbf.reach(problem, jnbf.Box([1], [2]), steps=2).upper.round(6).ravel().tolist()
        [2.0, 1.0, 0.5]
    """
    if not isinstance(problem, Problem) or not isinstance(box, Box):
        raise InputError("reach takes a jnbf.Problem, and then a jnbf.Box of states.")
    if box.size != problem.size:
        raise InputError(f"The box has {box.size} dimensions, but the problem has {problem.size} states.")
    _check_count("steps", steps, 0, MAX_HORIZON)
    if substeps is None and isinstance(plant := problem.fused_plant, SampledFlow):
        # Runge-Kutta steps, by which this is judged, never get accurate across a kink.
        has_kink = any(OPERATIONS[node.operation].piecewise_linear for node in plant.derivative.nodes[:-1])
        substeps = max(min(plant.substeps, 64 if has_kink else _MOST_SUBSTEPS) // 2, _FEWEST_SUBSTEPS)
    _check_count("substeps", 1 if substeps is None else substeps, 1, _MOST_SUBSTEPS)

    if has_traced_weights := is_traced(problem.plant):
        _check_differentiable(problem)

    xp = jnp if has_traced_weights or is_traced(box) else np
    ends = xp.hstack([xp.asarray(end, float).reshape(-1, problem.size) for end in box])
    with np.errstate(all="ignore"):
        boxes = partial(_boxes, problem, steps, substeps or 1)
        # A box has few ends, and the reverse mode takes several times as long to compile.
        rows = boxes(ends) if xp is np or has_traced_weights else in_forward_mode(boxes)(ends)
    return Box(
        *(end.reshape(*box.lower.shape[:-1], steps + 1, problem.size) for end in xp.split(rows, 2, axis=-1))
    )


@full_precision()
def _boxes(problem: Problem, steps: int, substeps: int, ends: Numbers) -> Numbers:
    """From `[batch, 2n]` lower and upper ends to `[batch, steps + 1, 2n]`."""
    xp, size = module_of(ends), problem.size
    stepper = stepper_for(problem, problem.extent.unit, _ORDER, _SERIES_ORDER)
    stepper.reducer = reducer = DeferringReducer(stepper.reducer.sides, stepper.reducer.others)
    held = (xp.asarray(np.tile(end, (len(ends), 1))) for end in problem.parameters)
    lower, upper = map(xp.hstack, zip(xp.split(ends, 2, axis=-1), held, strict=True))
    sets = Zonotope.of_box(lower, upper, reducer.rows)

    def period(state: State) -> tuple[State, tuple[Numbers]]:
        sets, holds = state = _period(stepper, reducer, state, substeps)
        row = xp.hstack([sets.lower[:, :size], sets.upper[:, :size]])
        return state, (xp.where(holds[:, None], row, np.repeat([-np.inf, np.inf], size)),)

    _, later = _scan(period, (sets, sets.is_finite), steps)
    return xp.concatenate([ends[None], *later]).swapaxes(0, 1)


def _period(
    stepper: MapStepper | FlowStepper, reducer: DeferringReducer, state: State, substeps: int
) -> State:
    sets, holds = stepper.disturbed(state[0]), state[1]
    if isinstance(stepper, MapStepper):
        linear = Linearization(stepper.layers, reducer.with_room(sets, stepper.carried))
        sets, holds = stepper.following(linear)[0], holds & linear.holds
    else:
        if stepper.controller is not None:
            linear = Linearization(stepper.controller, sets)
            sets, holds = stepper.with_inputs(linear)[0], holds & linear.holds
        sets = reducer.with_room(sets, substeps * stepper.states)
        (sets, holds), _ = _scan(
            lambda state: (_substep(stepper, state, substeps), ()), (sets, holds), substeps
        )
        sets = stepper.at_next_sample(sets)
    sets = reducer.fitted(sets.coordinates(0, stepper.carried), reducer.others)
    holds = holds & sets.is_finite
    return sets, holds


def _substep(stepper: FlowStepper, state: State, substeps: int) -> State:
    sets, holds = state
    substep = stepper.integrator.step(sets, sets.xp.full(len(holds), stepper.period / substeps))
    holds = holds & substep.is_valid
    return stepper.ended(sets, substep), holds


def _scan(body: Callable[[State], tuple[State, tuple]], state: State, length: int) -> tuple[State, tuple]:
    if state[0].xp is jnp:
        # The reverse mode does each step again: storing its many small arrays is slow to compile.
        return jax.lax.scan(
            jax.checkpoint(lambda carry, _: lighter(body, carry), prevent_cse=False), state, length=length
        )
    outputs = []
    for _ in range(length):
        state, output = body(state)
        outputs.append(output)
    return state, tuple(map(np.stack, zip(*outputs, strict=True)))


def _check_differentiable(problem: Problem) -> None:
    if problem.precision != "real" or not problem.open_loop.sampled:
        raise InputError(
            'reach takes traced weights only for a sampled controller with precision "real". '
            "Train on that problem, and then give the weights to this one."
        )


def _check_count(name: str, count: object, least: int, most: int) -> None:
    if not isinstance(count, Integral) or isinstance(count, bool) or not least <= int(count) <= most:
        raise InputError(f"{name} must be a whole number from {least} to {most:,}, not {count!r}.")

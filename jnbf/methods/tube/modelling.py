"""What local models need to know of a loop, estimated from simulations. No proof rests on it."""

import numpy as np

from jnbf.certificates.tube.propagator import Scheme
from jnbf.methods.tube.rollouts import Rollouts
from jnbf.problem import SampledFlow
from jnbf.reachability.local_models import MOST_SUBSTEPS, Modelling

_ORDER, _FLOW_ORDER = 24, 80
"""A flow adds more errors in a period. Reduced too often, they grow without end round an unstable point."""
_STEP = 0.45
"""A flow's step, in its fastest time constants."""


def modelled_scheme(rollouts: Rollouts) -> Scheme | None:
    """None if the flow is too stiff for local models, or the simulations show too little."""
    radius, problem = rollouts.visited.radius, rollouts.simulator.problem
    unit = np.where(radius > 1e-3 * rollouts.unit, radius, rollouts.unit)
    with np.errstate(all="ignore"):
        if (
            not np.isfinite(rollouts.states[1:]).any()
            or not (steps := _substeps(rollouts, unit)) <= MOST_SUBSTEPS
        ):
            return None
        order = _FLOW_ORDER if problem.is_flow else _ORDER
        return Scheme(problem, unit, order, Modelling(_importance(rollouts, unit), int(steps)))


def _importance(rollouts: Rollouts, unit: np.ndarray) -> np.ndarray:
    """The sum of the powers of the loop's linear fit."""
    states, problem = rollouts.states / unit, rollouts.simulator.problem
    held = np.tile(rollouts.parameters / problem.parameters.unit, (len(states), 1, 1))
    points = np.concatenate([states, held, np.ones((*states.shape[:2], 1))], axis=-1)[:-1]
    known = np.isfinite(states[1:]).all(axis=-1)
    change = np.linalg.lstsq(points[known], np.diff(states, axis=0)[known], rcond=1e-6)[0][: problem.size]
    total, power = np.zeros(problem.size), np.eye(problem.size)
    for _ in range(min(rollouts.steps, 300)):
        total, power = total + np.fmin(abs(power).max(axis=-1), 100), power + power @ change
    return total / unit


def _substeps(rollouts: Rollouts, unit: np.ndarray) -> float:
    problem = rollouts.simulator.problem
    if not isinstance(plant := problem.fused_plant, SampledFlow):
        return 1
    points = np.hstack(
        [rollouts.states[0], rollouts.parameters, rollouts.simulator.draw(len(rollouts.parameters))]
    )
    if plant.controller is not None:
        points = np.hstack([points, plant.controller.evaluate(points)])
    nudges = 1e-6 * unit[:, None] * np.eye(problem.size, points.shape[1])
    rates = plant.derivative.evaluate(points[:, None] + nudges) - plant.derivative.evaluate(points)[:, None]
    speeds = abs(np.linalg.eigvals(np.nan_to_num(rates / (1e-6 * unit), posinf=0.0, neginf=0.0))).max(axis=-1)
    return max(np.ceil(np.median(speeds) * plant.period / _STEP), 1)

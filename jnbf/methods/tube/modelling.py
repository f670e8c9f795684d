"""What local models need to know of a loop, estimated from simulations. No proof rests on it."""

import numpy as np

from jnbf.certificates.tube.propagator import Scheme
from jnbf.methods.tube.rollouts import Rollouts
from jnbf.problem import SampledFlow
from jnbf.reachability.local_models import MOST_SUBSTEPS, Modelling

_ORDER, _UNSTABLE_ORDER = 24, 80
"""Round an unstable flow, errors that are reduced too often grow without end. More generators cost time."""
_LEAST_GROWTH = 1e-3
"""In a period, for a flow to count as unstable. An integrator does not."""
_STEP = 0.45
"""A flow's step, in its fastest time constants."""


def modelled_scheme(rollouts: Rollouts) -> Scheme | None:
    """None if the flow is too stiff for local models, or the simulations show too little."""
    radius, problem = rollouts.visited.radius, rollouts.simulator.problem
    unit = np.where(radius > 1e-3 * rollouts.unit, radius, rollouts.unit)
    with np.errstate(all="ignore"):
        if not np.isfinite(rollouts.states[1:]).any():
            return None
        poles = _poles(rollouts, unit)
        if not (steps := max(np.ceil(np.median(abs(poles).max(axis=-1)) / _STEP), 1)) <= MOST_SUBSTEPS:
            return None
        order = _UNSTABLE_ORDER if np.median(poles.real.max(axis=-1)) > _LEAST_GROWTH else _ORDER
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


def _poles(rollouts: Rollouts, unit: np.ndarray) -> np.ndarray:
    """Of a flow with its inputs held, at each start, times the period. Zero for a map."""
    problem = rollouts.simulator.problem
    if not isinstance(plant := problem.fused_plant, SampledFlow):
        return np.zeros((1, 1))
    points = np.hstack(
        [rollouts.states[0], rollouts.parameters, rollouts.simulator.draw(len(rollouts.parameters))]
    )
    if plant.controller is not None:
        points = np.hstack([points, plant.controller.evaluate(points)])
    nudges = 1e-6 * unit[:, None] * np.eye(problem.size, points.shape[1])
    rates = plant.derivative.evaluate(points[:, None] + nudges) - plant.derivative.evaluate(points)[:, None]
    return plant.period * np.linalg.eigvals(np.nan_to_num(rates / (1e-6 * unit), posinf=0.0, neginf=0.0))

"""Guess recurrent sets round the places where simulated trajectories end up.

A recurrent set need not be invariant, so a crude shape serves. Each guess is then proved or dropped.
"""

from collections.abc import Iterator

import numpy as np

from jnbf.certificates.tube.covers import Cover
from jnbf.methods.tube.rollouts import Rollouts, Simulator, hull
from jnbf.problem import Problem
from jnbf.reachability.frames import Frame
from jnbf.reachability.planes import Plane
from jnbf.sets import Box, sample_box

_MOST_ATTRACTORS, _RUNGS, _RUNG_RATIO = 4, 12, 2.5
_MARGINS = (1.0, 0.3, 0.05)
"""By which a box is larger than the attractor, as a share of its width."""
_CHATTER = 0.05
"""In units: how far a simulation may stray from a plane on which the solution stays."""


def attractors(rollouts: Rollouts) -> list[tuple[np.ndarray, np.ndarray]]:
    """The tails of the trajectories, with their parameters, in groups that lie near each other."""
    tails, parameters = rollouts.tails
    if not len(parameters):
        return []
    gap = (0.3 if parameters.size else 0.1) * rollouts.unit
    linked = (tails.min(axis=0)[:, None] <= tails.max(axis=0) + gap).all(axis=-1)
    linked &= linked.T
    for _ in range(len(linked).bit_length()):
        linked = linked @ linked
    groups = np.unique(linked, axis=0)
    return (
        [(tails[:, each], parameters[each]) for each in groups]
        if len(groups) <= _MOST_ATTRACTORS
        else [(tails, parameters)]
    )


def candidates(
    rollouts: Rollouts,
    tails: np.ndarray,
    parameters: np.ndarray,
    rng: np.random.Generator,
    planes: list[Plane],
) -> tuple[list[Cover], list[Cover]]:
    """Parallelotopes and upright boxes round one attractor, the largest first. `planes` are the stepper's."""
    problem = rollouts.simulator.problem
    with np.errstate(all="ignore"):
        frame = _lyapunov_frame(rollouts, tails, parameters, rng)
        leaning = [] if frame is None else list(_rungs(rollouts, frame, tails, parameters))
    boxes = [Cover.whole(box.times(problem.parameters)) for box in _boxes(rollouts, tails, planes)]
    return leaning, boxes


def _rungs(rollouts: Rollouts, frame: Frame, tails: np.ndarray, parameters: np.ndarray) -> Iterator[Cover]:
    """Cubes in the frame, from the size of the whole motion down to that of the attractor."""
    problem, size = rollouts.simulator.problem, tails.shape[-1]
    inverse = np.linalg.inv(frame.axes[:size])

    def farthest(states: np.ndarray, held: np.ndarray) -> float:
        return float(np.nanmax(abs((states - frame.center - held @ frame.axes[size:]) @ inverse)))

    largest = max(farthest(rollouts.states, rollouts.parameters), 0.1 * np.abs(rollouts.unit @ inverse).max())
    # Trajectories that are still closing in say nothing of how small the attractor is.
    is_closing = farthest(tails[-1], parameters) < 0.5 * farthest(tails[0], parameters)
    smallest = 0.0 if is_closing else farthest(tails, parameters)
    scales = largest / _RUNG_RATIO ** np.arange(_RUNGS)
    scales = np.append(
        scales[scales > 3 * smallest], smallest * np.array([3, 2, 1.4]) if smallest > scales[-1] else []
    )
    for scale in scales:
        yield Cover.whole(Box(np.full(size, -scale), np.full(size, scale)).times(problem.parameters), frame)


def _boxes(rollouts: Rollouts, tails: np.ndarray, planes: list[Plane]) -> Iterator[Box]:
    """Upright boxes, for a cycle, for chatter, for rest on a face, and for rest wherever a state starts."""
    problem, attractor = rollouts.simulator.problem, hull(tails)
    whole = np.array(lasting_bounds(problem))
    cut, flat = whole.copy(), whole.copy()
    for state, level, is_switch in planes:
        if rollouts.visited.lower[state] >= level:
            cut[0, state] = max(cut[0, state], level)
        elif rollouts.visited.upper[state] <= level:
            cut[1, state] = min(cut[1, state], level)
        if is_switch and abs(tails[..., state] - level).max() < _CHATTER * rollouts.unit[state]:
            flat[:, state] = level
    for lower, upper in np.unique([flat, cut, whole], axis=0):
        for box in (rollouts.visited, attractor):
            for margin in _MARGINS:
                width = margin * (2 * box.radius + 0.02 * rollouts.unit)
                low, high = np.maximum(box.lower - width, lower), np.minimum(box.upper + width, upper)
                if (low <= high).all():
                    yield Box(low, high)


def room(rollouts: Rollouts) -> Box:
    """A box of states and parameters from which to carve a recurrent set."""
    problem, visited = rollouts.simulator.problem, rollouts.visited
    lower, upper = lasting_bounds(problem)
    margin = np.inf if problem.has_workspace else 2 * (visited.radius + rollouts.unit)
    lower, upper = np.maximum(visited.lower - margin, lower), np.minimum(visited.upper + margin, upper)
    return Box(lower, np.maximum(lower, upper)).times(problem.parameters)


def lasting_bounds(problem: Problem, until: float = np.inf) -> tuple[np.ndarray, np.ndarray]:
    """The box that the state may not leave in the end, by the clauses that open by the step `until`."""
    end = np.inf if problem.steps is None else problem.steps
    lasting = [c for c in problem.clauses if c.window.closes >= end and np.floor(c.window.opens) <= until]
    boxes = [c.region.box for c in lasting if c.kind != "unsafe"]
    lowers, uppers = zip(problem.workspace, *boxes, strict=True)
    return np.max(lowers, axis=0), np.min(uppers, axis=0)


def _lyapunov_frame(
    rollouts: Rollouts, tails: np.ndarray, parameters: np.ndarray, rng: np.random.Generator
) -> Frame | None:
    """The axes of an ellipsoid that the loop's linear fit maps into itself. None if the fit is unstable."""
    simulator, unit, size = rollouts.simulator, rollouts.unit, tails.shape[-1]
    held, center = simulator.problem.parameters, hull(tails).center
    spread = max((hull(tails).radius / unit).max(), 1e-4)
    fit = _fit(simulator, Box(center - spread * unit, center + spread * unit).times(held), unit, rng)
    if fit is None or not abs(np.linalg.eigvals(fit[:size])).max() < 1 - 1e-7:
        return None
    matrix, settling = fit[:size], np.linalg.inv(np.eye(size) - fit[:size])
    lean = fit[size:] @ settling * unit / held.unit[:, None]

    def drift(point: np.ndarray) -> np.ndarray:
        return (simulator.step(np.append(point, held.center)[None])[0] - point) / unit

    # Newton's method finds the equilibrium that the trajectories had not quite reached.
    for _ in range(8):
        better = center + (now := drift(center)) @ settling * unit
        if (
            not abs(drift(better)).max() < 0.7 * abs(now).max()
            or abs((better - center) / unit).max() > 10 * spread
        ):
            break
        center = better

    # The Lyapunov equation W = AᵀWA + Q, by doubling. Q favours the directions in which noise pushes.
    pushes = simulator.step(np.tile(np.append(center, held.center), (32, 1)), simulator.draw(32)) / unit
    noise = np.nan_to_num(np.atleast_2d(np.cov(pushes.T)))
    gramian = np.eye(size) + (5 * size * noise / np.trace(noise) if np.trace(noise) > 1e-20 else 0)
    for _ in range(28):
        gramian, matrix = gramian + matrix.T @ gramian @ matrix, matrix @ matrix
    if not np.isfinite(gramian).all():
        return None
    squares, directions = np.linalg.eigh(gramian)
    axes = np.sqrt(np.maximum(squares / squares.max(), 1e-12))[:, None] * directions.T * unit
    return Frame(center - held.center @ lean, np.vstack([axes, lean]))


def _fit(simulator: Simulator, box: Box, unit: np.ndarray, rng: np.random.Generator) -> np.ndarray | None:
    """The matrix of a step by least squares, in units, with the parameters' rows last."""
    points = sample_box(box, rng, 16 * box.size + 32, face_share=0)
    later = simulator.step(points) / unit
    if not np.isfinite(later).all():
        return None
    scale = np.append(unit, simulator.problem.parameters.unit)
    return np.linalg.lstsq((points - points.mean(axis=0)) / scale, later - later.mean(axis=0))[0]

"""What training asks of a pair of runs. Distances are in radii of the problem's extent."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jnbf.problem import Problem
from jnbf.search.repair.scenarios import END_TOLERANCE, Scenarios
from jnbf.sets import Region, sample_box

_RAMP = 4
"""The margin is phased in over so many steps, since a start may lie on the edge of a set."""
_FAR = 1e3
_BETWEEN = np.linspace(0.1, 0.9, 9)
_CONTRACTION = 0.1
"""With no horizon, the gap between neighbours should fall to this share of what it was."""


def excesses(problem: Problem, states: jax.Array, run: Scenarios, substeps: int, margin: Any) -> jax.Array:
    """How far one run is from meeting each requirement by `margin`. Not to leave too soon is one."""
    times, samples = np.arange(len(states)) / substeps, states[::substeps]
    steps, wanted = np.arange(len(samples)), margin * np.minimum(times / _RAMP, 1)
    # A run that leaves too soon is still held to the requirements, so that leaving gains it nothing.
    binds = (np.ceil(times) <= _end(problem, samples)) | (times < run.old_ends) & (not problem.target)
    found = []
    for clause in problem.clauses:
        outside = _outside(problem, clause.region, states)
        excess = wanted + (-outside if clause.kind == "unsafe" else outside)
        is_due = clause.window.meets(times - 0.5 / substeps, times + 0.5 / substeps) & (times > 0)
        found.append(jnp.where(binds & is_due, excess, -_FAR).max())
    if problem.target:
        return jnp.stack([*found, margin + _from_target(problem, samples).min()])
    excess = wanted[::substeps] + _outside(problem, Region(problem.workspace), samples)
    return jnp.stack([*found, jnp.where((steps > 0) & (steps < run.soonest_end), excess, -_FAR).max()])


def task_excess(problem: Problem, samples: jax.Array, run: Scenarios) -> jax.Array:
    """Above 0 if a run leaves the workspace sooner than it did, or was safe and now ends elsewhere."""
    if problem.target:
        return jnp.array(-_FAR)
    steps, outside = np.arange(len(samples)), _outside(problem, Region(problem.workspace), samples)
    # Runs pass close to the edge as they leave, so training is to press on them only very near it.
    early = 5 * jnp.where((steps > 0) & (steps < run.old_ends), outside, -_FAR).max()
    moved = (abs(samples[run.old_ends - 1] - run.old_last) / problem.extent.unit).max()
    return jnp.maximum(early, jnp.where(run.was_safe, moved - END_TOLERANCE, -_FAR))


def excess_between(problem: Problem, samples: jax.Array, margin: Any) -> jax.Array:
    """The same for the unsafe sets, on the line between two neighbouring runs, `[2, steps + 1, n]`.

    Where neighbours pass on both sides of an obstacle, some run between them is likely to hit it, from a
    start that is too rare to be sampled.
    """
    steps, end = np.arange(samples.shape[1]), jax.vmap(partial(_end, problem))(samples).min()
    line = samples[0] + _BETWEEN[:, None, None] * (samples[1] - samples[0])
    found = [jnp.array(-_FAR)]
    for clause in (each for each in problem.clauses if each.kind == "unsafe"):
        outside = jax.vmap(partial(_outside, problem, clause.region))(line)
        is_due = clause.window.contains(steps) & (steps >= 1) & (steps <= end)
        found.append(jnp.where(is_due, margin * np.minimum(steps / _RAMP, 1) - outside, -_FAR).max())
    return jnp.stack(found).max()


def proof_cost(problem: Problem, samples: jax.Array) -> jax.Array:
    """What makes a proof hard, from the samples of two neighbouring runs, `[2, steps + 1, n]`.

    Bounds grow as neighbours part. A proof for all time also needs them to close in and to settle.
    """
    scaled, count = samples / problem.extent.unit, samples.shape[1]
    end = jax.vmap(partial(_end, problem))(samples).min()
    gaps = jnp.log(((scaled[0] - scaled[1]) ** 2).sum(axis=1) + 1e-12) / 2
    growth = jnp.where(np.arange(count) < end, gaps - gaps[0], 0)
    cost = growth.max() ** 2
    if problem.steps is None and not problem.target:
        late = slice(count - count // 4, None)
        unsettled = jnp.sqrt(scaled[:, late].var(axis=1).sum() + 1e-12)
        slack = jax.nn.relu(growth[late].mean() - np.log(_CONTRACTION)) * (gaps[0] > np.log(1e-5))
        cost += jnp.where(end >= count, slack**2 + 50 * unsettled, 0)
    return cost


def _end(problem: Problem, samples: jax.Array) -> jax.Array:
    """The first sample that is outside the workspace or in the target, or else one past the last."""
    has_ended = ~problem.workspace.contains(samples)
    if problem.target:
        has_ended |= _from_target(problem, samples) <= 0
    return jnp.append(has_ended, True).argmax()


def _from_target(problem: Problem, states: jax.Array) -> jax.Array:
    return jnp.stack([_outside(problem, part, states) for part in problem.target]).min(axis=0)


def _outside(problem: Problem, region: Region, states: jax.Array) -> jax.Array:
    """How far beyond its worst face or inequality each state is; negative inside the region."""
    unit, (lower, upper) = problem.extent.unit, region.box
    rows = [jnp.full(len(states), -_FAR)]
    rows += [(lower[i] - states[:, i]) / unit[i] for i in np.flatnonzero(np.isfinite(lower))]
    rows += [(states[:, i] - upper[i]) / unit[i] for i in np.flatnonzero(np.isfinite(upper))]
    if (graph := region.graph) is not None:
        # An inequality has units of its own, so it is divided by its typical slope.
        points = sample_box(problem.extent, np.random.default_rng(0), 64)
        rises = graph.evaluate(points[:, None] + 1e-6 * np.diag(unit)) - graph.evaluate(points)[:, None]
        slopes = np.nan_to_num(np.linalg.norm(rises, axis=1) / 1e-6, posinf=0).mean(axis=0)
        rows += list((graph(states) / np.where(slopes > 0, slopes, 1)).T)
    return jnp.stack(rows).max(axis=0)

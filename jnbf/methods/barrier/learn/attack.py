"""Projected gradient ascent on a condition's residual."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from jnbf.certificates.barrier.barrier import Barrier
from jnbf.certificates.barrier.conditions import Requirement, residuals
from jnbf.methods.barrier.learn.columns import BarrierOnColumns, Columns, GraphOnColumns

_FIRST_STEPS = (0.1, 0.3, 0.03, 0.01)
"""As shares of the box's half-width. Restarts take them in turn, for wide hills and for narrow ridges."""
_SHRINKAGE = 0.01


class Attack(NamedTuple):
    """For each restart, the worst point that it saw and the largest residual there."""

    points: Float[Array, "restarts size"]
    """As rows."""
    residuals: Float[Array, " restarts"]
    """Positive at a counterexample; minus infinity if the restart never was in the region."""


@jax.jit
def attack(
    barrier: Barrier, requirement: Requirement, starts: Float[Array, "restarts size"], steps: ArrayLike = 40
) -> Attack:
    """Look for counterexamples by signed gradient steps that shrink. It works under `jit` and `vmap`.

    Each step is x ← clip(x + stride · sign(∇ max_i residual_i(x))), where the clip is to the region's box.

    Args:
        barrier: The candidate.
        requirement: An entry of `requirements(problem)`.
        starts: A point of the requirement for each restart.
        steps: How many steps each takes.

    Returns:
        The worst point that each restart saw.

    Examples:
        >>> import jnbf
        >>> sets = jnbf.Box([-4], [4]), jnbf.Box([0], [1]), jnbf.Box([3], [4])
        >>> problem = jnbf.Problem(lambda x: x / 2, *sets)
        >>> too_high = Barrier.from_graph(jnbf.trace(lambda x: x - 0.75, 1), [[0.5]])
        >>> found = attack(too_high, jnbf.requirements(problem)["initial"], np.array([[0.8]]))
        >>> found.points.tolist(), found.residuals.tolist()
        ([[1.0]], [0.25])
    """
    box, worst_residual = requirement.region.box, _worst_residual(barrier, requirement)
    where = None if requirement.region.graph is None else GraphOnColumns(requirement.region.graph)
    lower, upper, radius = (jnp.asarray(part)[:, None] for part in (*box, box.radius))

    def objective(points: Columns) -> tuple[jax.Array, jax.Array]:
        residual = worst_residual(points)
        if where is None:
            return residual.sum(), residual
        # Outside the region, the way up is the way back in.
        excess = where(points).max(axis=0)
        inside = excess < 0 if requirement.strict_guards else excess <= 0
        return jnp.where(inside, residual, -excess).sum(), jnp.where(inside, residual, -jnp.inf)

    def climb(index: jax.Array, carry: tuple[Columns, Columns, jax.Array]) -> tuple[jax.Array, ...]:
        points, worst_points, worst = carry
        gradients, found = jax.grad(objective, has_aux=True)(points)
        better = found > worst
        stride = np.resize(_FIRST_STEPS, len(worst)) * _SHRINKAGE ** (index / steps) * radius
        moved = jnp.clip(points + stride * jnp.sign(jnp.nan_to_num(gradients)), lower, upper)
        return (
            moved.astype(points.dtype),
            jnp.where(better, points, worst_points),
            jnp.where(better, found, worst),
        )

    points = jnp.clip(starts.T, lower, upper)
    _, points, worst = jax.lax.fori_loop(
        0, steps + 1, climb, (points, points, jnp.full_like(points[0], -jnp.inf))
    )
    return Attack(points.T, worst)


def _worst_residual(barrier: Barrier, requirement: Requirement) -> Callable[[Columns], jax.Array]:
    """The largest of `residuals` at each point, with the states of `Requirement.states`."""
    network, size = BarrierOnColumns(barrier), requirement.size
    step = None if requirement.step is None else GraphOnColumns(requirement.step)

    def later_states(step: GraphOnColumns, points: Columns) -> Columns:
        if requirement.steps == 1:
            return step(points)

        def advance(states: Columns, held: Columns) -> tuple[Columns, Columns]:
            following = step(jnp.concatenate([states, held])).astype(states.dtype)
            return following, following

        last, path = jax.lax.scan(advance, points[:size], points[requirement.held_columns()])
        return last if requirement.kind == "decrease" else jnp.moveaxis(path, 0, 1).reshape(size, -1)

    def worst(points: Columns) -> jax.Array:
        states = points[:size] if step is None else jnp.hstack([points[:size], later_states(step, points)])
        values = network(states).reshape(barrier.outputs, -1, points.shape[1])
        return residuals(requirement.kind, values.T, barrier.comparison).max(axis=1)

    return worst

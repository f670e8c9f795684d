"""Train the controllers of the bundled examples, each by imitating a teacher.

python scripts/train_controllers.py [EXAMPLE]...
"""

import sys
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import onnx
import optax
from scipy.optimize import lsq_linear

from jnbf.graph import fuse, trace
from jnbf_bridges import examples
from jnbf_bridges.formats.networks.onnx.writer import graph_to_onnx

SAMPLES = 2000
STEPS = 4000
BATCH = 128
HORIZON = 12

Teacher = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Lesson:
    """A teacher, the half-widths of the box of observations to imitate it on, and the pupil's size."""

    teacher: Teacher
    reach: tuple[float, ...]
    hidden: tuple[int, ...]
    activation: Callable[[jax.Array], jax.Array] = nn.relu
    decay: float = 0.0
    """Of the weights. Small weights give tight bounds."""


def mpc(a: np.ndarray, b: np.ndarray, state_cost: list, input_cost: list, limit: list) -> Teacher:
    """The first input of the plan for x' = a x + b u with the least quadratic cost and |u| <= limit."""
    powers = [np.linalg.matrix_power(a, k) for k in range(HORIZON + 1)]
    response = np.block(
        [[powers[k - j] @ b if j <= k else 0 * b for j in range(HORIZON)] for k in range(HORIZON)]
    )
    weight = np.tile(np.sqrt(state_cost), HORIZON)[:, None]
    effort = np.diag(np.tile(np.sqrt(input_cost), HORIZON))
    of_plan = np.vstack([weight * response, effort])
    of_state = np.vstack([weight * np.vstack(powers[1:]), np.zeros((len(effort), len(a)))])
    bound = np.tile(limit, HORIZON)
    return lambda x: lsq_linear(of_plan, -of_state @ x, (-bound, bound), method="bvls").x[: len(limit)]


def cart_mpc(dt: float = 0.5) -> Teacher:
    return mpc(np.array([[1, dt], [0, 1]]), np.array([[dt**2 / 2], [dt]]), [1, 1], [1], limit=[1])


def quadrotor_mpc(dt: float = 0.2, g: float = 9.81) -> Teacher:
    a = np.eye(6) + dt * np.eye(6, k=3)
    b = dt * np.vstack([np.zeros((3, 3)), np.diag([g, -g, 1])])
    return mpc(a, b, [1, 1, 4, 1, 1, 2], [40, 40, 0.5], limit=[0.3, 0.3, 4])


def cancel_gravity(x: np.ndarray) -> np.ndarray:
    return np.array([-9.81 / 2 * np.sin(x[0]) - 4 * x[0] - 3 * x[1]])


def brake_late(x: np.ndarray) -> np.ndarray:
    return np.clip([-0.6 * x[0] - 0.3 * x[1]], -1, 1)


def steer_round_rock(x: np.ndarray) -> np.ndarray:
    """Head for the mooring, gently while it is far, and give the rock a wide berth on the mooring's side."""
    ahead_of_rock = np.exp(-np.sum((x - [-0.3, 1.7]) ** 2) / 1.2)
    return -x * (0.05 + 0.25 / (1 + 2 * x @ x)) + ahead_of_rock * np.array([0.15, -0.4])


def cool(x: np.ndarray) -> np.ndarray:
    """State feedback with integral action, in the scaled deviations that the reactor's file observes."""
    return np.array([-x @ [0.4, 1.0, 0.5, 0.28]])


LESSONS = {
    "boat": Lesson(steer_round_rock, reach=(3, 3), hidden=(16,), activation=nn.tanh, decay=0.05),
    "double_integrator": Lesson(cart_mpc(), reach=(3, 2), hidden=(12, 8)),
    "pendulum": Lesson(cancel_gravity, reach=(1.5, 2.5), hidden=(12, 8)),
    "quadrotor": Lesson(quadrotor_mpc(), reach=(2, 2, 1.5, 1.5, 1.5, 1.5), hidden=(16,)),
    "reactor": Lesson(cool, reach=(1.2, 1.6, 1.4, 1.6), hidden=(16, 16), activation=nn.tanh, decay=0.05),
    "unsafe_cart": Lesson(brake_late, reach=(3, 2), hidden=(8,)),
}


class Policy(nn.Module):
    hidden: tuple[int, ...]
    outputs: int
    activation: Callable[[jax.Array], jax.Array]

    @nn.compact
    def __call__(self, x: jax.Array) -> jax.Array:
        for width in self.hidden:
            x = self.activation(nn.Dense(width)(x))
        return nn.Dense(self.outputs)(x)


def imitate(lesson: Lesson) -> Callable[[jax.Array], jax.Array]:
    """A network fitted to the teacher by least squares."""
    unit = np.random.default_rng(0).uniform(-1, 1, (SAMPLES, len(lesson.reach)))
    unit[::4] *= 0.3  # Trajectories end near the origin, so errors there matter most.
    observations = unit * lesson.reach
    actions = np.array([lesson.teacher(x) for x in observations])
    policy = Policy(lesson.hidden, actions.shape[1], lesson.activation)
    optimiser = optax.adamw(optax.cosine_decay_schedule(2e-2, STEPS), weight_decay=lesson.decay)

    def loss(weights: dict, rows: jax.Array) -> jax.Array:
        error = policy.apply(weights, jnp.asarray(observations)[rows]) - jnp.asarray(actions)[rows]
        return jnp.mean((error / actions.std(axis=0)) ** 2)

    def step(carry: tuple, rows: jax.Array) -> tuple[tuple, None]:
        weights, state = carry
        updates, state = optimiser.update(jax.grad(loss)(weights, rows), state, weights)
        return (optax.apply_updates(weights, updates), state), None

    weights = policy.init(jax.random.key(0), observations[0])
    batches = jax.random.randint(jax.random.key(1), (STEPS, BATCH), 0, SAMPLES)
    (weights, _), _ = jax.lax.scan(step, (weights, optimiser.init(weights)), batches)
    print(f"  RMS error: {loss(weights, jnp.arange(SAMPLES)) ** 0.5:.1%} of the teacher's spread")
    return partial(policy.apply, weights)


def main(names: list[str]) -> None:
    for name in names or LESSONS:
        file = examples.path(name).with_name("controller.onnx")
        print(file)
        lesson = LESSONS[name]
        onnx.save(graph_to_onnx(fuse(trace(imitate(lesson), len(lesson.reach)))), file)


if __name__ == "__main__":
    main(sys.argv[1:])

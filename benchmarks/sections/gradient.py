"""A pendulum under a 2-64-64-1 policy with random weights, for 20 periods, in float64. The function is the
width of `reach`'s last box, of the policy's 4,417 weights. *Forward* is its `jit`, and *gradient* the `jit`
of its `grad`. Times are CPU times. Compiling includes tracing, and a call is the best of as many as fit in
half a second."""

import time
from collections.abc import Callable, Iterator
from functools import partial
from itertools import pairwise
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jnbf
from benchmarks.section import Groups, Options, Row, Section, duration, fastest, ratio, timed

_ACTIVATIONS: dict[str, Callable[[jax.Array], jax.Array]] = {"relu": jax.nn.relu, "tanh": jnp.tanh}
_WIDTHS, _STEPS, _PERIOD = (2, 64, 64, 1), 20, 0.05
_START = jnbf.Box([0.2, -0.02], [0.24, 0.02])


def pendulum(kind: str, activation: str) -> jnbf.Problem:
    rng = np.random.default_rng(0)
    layers = [(rng.normal(size=(m, n)) / np.sqrt(m), 0.1 * rng.normal(size=n)) for m, n in pairwise(_WIDTHS)]

    def policy(x: jax.Array) -> jax.Array:
        for kernel, bias in layers[:-1]:
            x = _ACTIVATIONS[activation](x @ kernel + bias)
        return x @ layers[-1][0] + layers[-1][1]

    def slope(x: jax.Array, u: jax.Array) -> jax.Array:
        return jnp.array([x[1], u[0] - jnp.sin(x[0]) - 0.5 * x[1]])

    def euler(x: jax.Array, u: jax.Array) -> jax.Array:
        return x + _PERIOD * slope(x, u)

    plant = jnbf.Flow(slope, policy, _PERIOD) if kind == "flow" else jnbf.Map(euler, controller=policy)
    return jnbf.Problem(plant, initial=_START, safe=jnbf.Box([-3, -3], [3, 3]))


def measure(group: str, options: Options) -> Iterator[Row]:
    problem, row = pendulum(*group.split("/")), {}

    def width(weights: Any) -> Any:
        boxes = jnbf.reach(problem.with_weights(weights), _START, _STEPS)
        return (boxes.upper - boxes.lower)[-1].sum()

    with jax.enable_x64(True):
        weights = jax.device_put(problem.weights)
        for name, function in {"forward": width, "gradient": jax.grad(width)}.items():
            call = partial(jax.jit(function), weights)
            first, value = timed(call, time.process_time)
            if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(value)):
                raise FloatingPointError(f"The {name} pass is not finite.")
            seconds, _ = fastest(call)
            row |= {name: seconds, f"{name}_compile": first - seconds}
    yield row


def lines(group: str, rows: list[Row]) -> list[list[Any]]:
    row = rows[0]
    times = [duration(row[key]) for key in ("forward_compile", "forward", "gradient_compile", "gradient")]
    return [[*group.split("/"), *times, ratio(row["gradient"], row["forward"])]]


def headline(groups: Groups) -> tuple[str, str]:
    rows = [rows[0] for rows in groups.values()]
    compiling = duration(max(row["gradient_compile"] for row in rows))
    slowest = max(rows, key=lambda row: row["gradient"] / row["forward"])
    return (
        "[Can a policy be trained on its bounds?](#the-gradient-of-reach)",
        f"The gradient in a 64-64 policy compiles within {compiling}, "
        f"and then costs at most {ratio(slowest['gradient'], slowest['forward'])} the forward pass.",
    )


SECTION = Section(
    __doc__,
    ["Plant", "Policy", "Forward: compile", "A call", "Gradient: compile", "A call", "Ratio of the calls"],
    {group: partial(measure, group) for group in ("map/relu", "map/tanh", "flow/relu", "flow/tanh")},
    lines,
    headline,
)

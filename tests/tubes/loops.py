"""Random loops, each written once and run in JAX, NumPy or mpmath, and what the tests of tubes share."""

from types import SimpleNamespace

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
from hypothesis import strategies as st

import jnbf
from jnbf import Box, Flow, Problem
from jnbf.methods.protocol import Context
from jnbf.methods.tube.search import TubeSearch

KEY = jax.random.key(0)
INF = np.inf
seeds = st.integers(0, 2**32 - 1)

MPMATH = SimpleNamespace(
    **{name: np.frompyfunc(getattr(mpmath, name), 1, 1) for name in ("sin", "cos", "tanh", "sign", "floor")},
    maximum=np.maximum,
    minimum=np.minimum,
    where=np.where,
)
SMOOTH = [
    lambda m, z: m.sin(z),
    lambda m, z: m.tanh(2 * z),
    lambda m, z: z * m.cos(z),
    lambda m, z: z / (1 + z * z),
]
KINKS = [
    lambda m, z: m.maximum(z, 0),
    lambda m, z: abs(z),
    lambda m, z: m.minimum(m.maximum(z, -0.125), 0.25),
    lambda m, z: z * abs(z),
]
SWITCHES = [
    lambda m, z: m.sign(z) / 4,
    lambda m, z: m.floor(4 * z) / 4,
    lambda m, z: m.where(z > 0, z + 0.25, z / 2),
]


class Loop:
    """A damped plant under a small network. `kind` is `smooth`, `kinked` or `switched`."""

    def __init__(self, seed, kind, is_flow, is_uncertain=True):
        rng = self.rng = np.random.default_rng(seed)
        size = self.size = int(rng.integers(1, 4))
        self.period = float(rng.choice([0.05, 0.125, 0.3])) if is_flow else None
        self.plant_term = rng.choice(KINKS if kind == "kinked" else SMOOTH)
        self.activation = rng.choice({"smooth": SMOOTH, "kinked": KINKS, "switched": SWITCHES}[kind])
        spin, self.mixing = rng.normal(size=(2, size, size))
        self.linear = (spin - spin.T) / 2 - 1.25 * np.eye(size)
        self.first, self.second = rng.normal(size=(size, 2)), rng.normal(size=(2, size)) / 3
        center, radius = rng.normal(size=size) / 2, 10 ** rng.uniform(-2, -0.5, size)
        self.initial = Box(center - radius, center + radius)
        # The first unit kinks or switches within the initial set.
        self.bias = np.array([-center @ self.first[:, 0], rng.normal() / 4])
        noise, spread = is_uncertain * (rng.random(2) < 0.6) * 10 ** rng.uniform(-3, -1, 2)
        self.disturbances, self.parameters = Box([-noise], [2 * noise]), Box([0.25], [0.25 + spread])

    def control(self, m, x):
        return self.activation(m, x @ self.first + self.bias) @ self.second

    def slope(self, m, x, u, w, p):
        return x @ self.linear + p * self.plant_term(m, x @ self.mixing) + u + w

    def next_state(self, m, x, w, p):
        return x + self.slope(m, x, self.control(m, x), w, p) / 4

    def problem(self, **asked):
        def step(x, w, p):
            return self.next_state(jnp, x, w, p)

        if self.period is not None:
            step = Flow(
                lambda x, u, w, p: self.slope(jnp, x, u, w, p), lambda x: self.control(jnp, x), self.period
            )
        asked = asked if asked.keys() & {"safe", "unsafe"} else asked | {"safe": cube(20, self.size)}
        return Problem(
            step, initial=self.initial, disturbances=self.disturbances, parameters=self.parameters, **asked
        )

    def path(self, x, w, p, substeps=64):
        """The states through one period, in NumPy, and for a flow by Runge-Kutta."""
        if self.period is None:
            return self.next_state(np, x, w, p)[None]
        u, h, states = self.control(np, x), self.period / substeps, []
        for _ in range(substeps):
            a = self.slope(np, x, u, w, p)
            b = self.slope(np, x + h / 2 * a, u, w, p)
            c = self.slope(np, x + h / 2 * b, u, w, p)
            states.append(x := x + h / 6 * (a + 2 * b + 2 * c + self.slope(np, x + h * c, u, w, p)))
        return np.array(states)

    def simulate(self, steps, count=200):
        """The states at the samples, `[steps + 1, count, n]`, and those at every substep."""
        samples, between = [draw(self.initial, self.rng, count)], []
        p, steady = (draw(box, self.rng, count) for box in (self.parameters, self.disturbances))
        for _ in range(steps):
            w = np.where(np.arange(count)[:, None] % 2, steady, draw(self.disturbances, self.rng, count))
            between.append(self.path(samples[-1], w, p))
            samples.append(between[-1][-1])
        return np.array(samples), np.concatenate([samples[0][None], *between])

    def exact_step(self, x, w, p):
        """The next state in mpmath or, for a flow, a function from a share of the period to the state."""
        x, w, p = (np.array([mpmath.mpf(each) for each in part]) for part in (x, w, p))
        if self.period is None:
            return self.next_state(MPMATH, x, w, p)
        u = self.control(MPMATH, x)
        solution = mpmath.odefun(lambda _, x: list(self.slope(MPMATH, np.array(x), u, w, p)), 0, list(x))
        return lambda share: solution(mpmath.mpf(self.period) * share)


def draw(box, rng, count):
    """Points of a box, most of them on its faces and corners."""
    shares = np.clip(rng.uniform(-1, 2, (count, box.size)), 0, 1)
    return np.clip(box.lower + shares * (box.upper - box.lower), *box)


def cube(radius, size=1):
    return Box(np.full(size, -radius), np.full(size, radius))


def span(lower, upper):
    return Box([lower], [upper])


def by_tube(problem, timeout=60, **more):
    """The tube's own answer, which no falsifier forestalls."""
    return jnbf.prove(problem, KEY, method="tube", falsify=False, timeout=timeout, **more)


def why_not(problem, work=1.0):
    """Why the tube has not certified after so much work, the same on any machine. It must not have."""
    context = Context(problem, jnbf.Settings(), np.zeros(2, np.uint32), deadline=INF)
    steps = (search := TubeSearch(context)).steps()
    try:
        while context.work < work:
            next(steps)
        finding = search.standing(True)
    except StopIteration as stop:
        finding = stop.value
    assert finding.status == "unknown"
    return finding.message


def assert_holds(boxes, states, tolerance=1e-12):
    """Each instant of `[instants, ..., n]` is in its row of the boxes, or else in their last."""
    rows = np.minimum(np.arange(len(states)), len(boxes.lower) - 1)
    lower, upper = (np.asarray(ends)[rows, None] for ends in boxes)
    states = np.reshape(states, (len(states), -1, boxes.size))
    assert np.maximum(lower - states, states - upper).max() <= tolerance


def assert_encloses(lower, exact, upper, width=INF):
    """With no tolerance: the values are mpmath's."""
    for low, value, high in zip(lower, exact, upper, strict=True):
        assert float(low) <= value <= float(high)
        assert high - low <= width

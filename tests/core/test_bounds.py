"""Relaxations and bounds contain the true values, as mpmath computes them."""

import itertools

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jnbf
from jnbf import Box
from jnbf.graph import OPERATIONS, Graph, Node, fuse
from jnbf.graph.fusion import without_idle_units
from jnbf.graph.operations import ELEMENTARY_ERROR
from jnbf.graph.symbolic.assembly import assemble
from jnbf.graph.symbolic.tape import Forms, Tape
from jnbf.graph.symbolic.tensor import Tensor
from jnbf.precision import float64

mpmath.mp.prec = 300
EXACT = {
    **{name: getattr(mpmath, name) for name in ("sin", "cos", "tan", "atan", "tanh", "exp", "log", "sqrt")},
    **{name: getattr(mpmath, name) for name in ("asin", "acos", "erf", "sign", "floor")},
    "step": lambda z: int(z > 0),
    "round": mpmath.nint,
    "real_power": lambda z, exponent: z ** mpmath.mpf(exponent),
    "identity": lambda z: z,
    "relu": lambda z: max(z, 0),
    "abs": abs,
    "clip": lambda z, floor, ceiling: min(max(z, floor), ceiling),
    "sigmoid": lambda z: 1 / (1 + mpmath.exp(-z)),
    "reciprocal": lambda z: 1 / z,
    "square": lambda z: z * z,
    "power": lambda z, exponent: z ** int(exponent),
}
TOTAL = sorted(name for name, operation in OPERATIONS.items() if operation.defined is None and name != "exp")
seeds = st.integers(0, 2**32 - 1)


def parameters_for(name, rng, size):
    if name == "clip":
        return np.where(rng.random(size) < 0.2, -np.inf, -rng.random(size)), rng.random(size)
    if name == "real_power":
        return (rng.uniform(0.05, 3, size),)
    return (rng.integers(3, 7, size).astype(float),) if name == "power" else ()


def exact_values(graph, point):
    values = [[mpmath.mpf(x) for x in point]]
    for node in graph.nodes:
        operands = [x for source in node.sources for x in values[source]]
        z = [mpmath.fdot(row.tolist(), operands) + b for row, b in zip(node.weights, node.bias, strict=True)]
        if node.operation == "product":
            values.append([a * b for a, b in zip(z[: node.size], z[node.size :], strict=True)])
        elif node.operation == "mix":
            values.append([a + s * (b - a) for s, a, b in np.reshape(z, (3, -1)).T])
        else:
            values.append([EXACT[node.operation](*each) for each in zip(z, *node.parameters, strict=True)])
    return values[-1]


def random_graph(rng, names, widest=5):
    sizes, nodes = [int(rng.integers(1, 4))], []
    for name in [*rng.choice(names, rng.integers(1, 6)), "identity"]:
        sources = tuple(sorted({len(sizes) - 1, *rng.integers(len(sizes), size=2).tolist()}))
        size = int(rng.integers(1, widest))
        shape = (size * OPERATIONS[name].arity, sum(sizes[source] for source in sources))
        weights = rng.normal(size=shape) * (rng.random(shape) < 0.7) / np.sqrt(shape[1])
        nodes.append(
            Node.exact(
                str(name), sources, weights, rng.normal(size=shape[0]), parameters_for(name, rng, size)
            )
        )
        sizes.append(size)
    return Graph(sizes[0], tuple(nodes))


def random_box(rng, size):
    center, radius = rng.normal(size=size), 10 ** rng.uniform(-16, 0.3) * rng.random(size)
    return Box(center - radius, center + radius)


def assert_contains(graph, box, found, rng):
    corners = np.where(rng.random((4, box.size)) < 0.5, *box)
    for point in [*corners, *np.clip(rng.uniform(*box, (4, box.size)), *box)]:
        for low, value, high in zip(found.lower, exact_values(graph, point), found.upper, strict=True):
            assert float(low) <= value <= float(high)


def test_every_operation_has_an_oracle():
    assert set(OPERATIONS) == {*EXACT, "product", "mix"}


@pytest.mark.parametrize("xp", [np, jnp], ids=["numpy", "jax"])
@pytest.mark.parametrize("name", sorted(EXACT))
def test_lines_and_ranges_hold_for_any_slope(name, xp):
    rng, count, operation = np.random.default_rng(0), 120, OPERATIONS[name]
    lower = rng.normal(size=count) * 10 ** rng.uniform(-3, 2, count)
    upper = lower + 10 ** rng.uniform(-14, 1.3, count)
    parameters = parameters_for(name, rng, count)

    def relax(lower, upper, noise):
        slope = operation.slope(xp, lower, upper, *parameters) * noise
        span = (lower, upper, *parameters)
        return slope, *operation.offsets(xp, slope, *span), *operation.enclose(xp, *span)

    noise = np.where(rng.random(count) < 0.5, 1, rng.normal(size=count))
    with float64(), np.errstate(all="ignore"):
        found = np.array((jax.jit(relax) if xp is jnp else relax)(lower, upper, noise))
    defined = np.flatnonzero(np.isfinite(found[3:]).all(axis=0))
    assert len(defined) > count / 4
    for i in defined:
        slope, below, above, least, most = found[:, i].tolist()
        for z in map(mpmath.mpf, np.clip(np.linspace(lower[i], upper[i], 17), lower[i], upper[i])):
            value = EXACT[name](z, *(each[i] for each in parameters))
            assert least <= value <= most
            assert below <= value - slope * z <= above


@pytest.mark.parametrize("name", [name for name, each in OPERATIONS.items() if each.derivative])
def test_derivatives_are_mpmaths(name):
    points, operation = np.array([0.2, 0.45, 0.9]), OPERATIONS[name]
    parameters = parameters_for(name, np.random.default_rng(0), 3)
    tape = Tape(3)
    z = Tensor(tape, (3,), Forms.of_units(np.arange(3)))
    with np.errstate(all="ignore"):
        graph = assemble(tape, operation.derivative(z, z.apply(name, *parameters), *parameters).forms)
    found = jnbf.bounds(graph, Box(points, points))
    for low, high, point, *extra in zip(*found, points, *parameters, strict=True):
        exact = mpmath.diff(lambda z, extra=extra: EXACT[name](z, *extra), mpmath.mpf(point))
        assert float(low) <= exact <= float(high) < low + 1e-9


@pytest.mark.parametrize("name", [name for name, each in OPERATIONS.items() if each.jumps])
def test_a_jump_is_covered_on_both_sides_and_at_the_point(name):
    operation, ends = OPERATIONS[name], [-2.0, -1.0, -0.5, -1e-300, 0.0, 1e-300, 0.5, 1.0, 3.0]
    for lower, upper in itertools.combinations_with_replacement(np.array(ends), 2):
        values = {z: EXACT[name](mpmath.mpf(z)) for z in ends if lower <= z <= upper}
        assert operation.enclose(np, lower, upper) == (values[lower], values[upper])
        for slope in (operation.slope(np, lower, upper), np.float64(-0.7), np.float64(2.5)):
            below, above = map(float, operation.offsets(np, slope, lower, upper))
            assert all(below <= value - slope * mpmath.mpf(z) <= above for z, value in values.items())
        if values[lower] == values[upper]:
            slope = operation.slope(np, lower, upper)
            assert (slope, *operation.offsets(np, slope, lower, upper)) == (0, values[lower], values[lower])
        first, last = operation.preimage(np, np.float64(values[lower]))
        assert first <= lower <= last


@pytest.mark.parametrize("name", [name for name, each in OPERATIONS.items() if each.derivative])
def test_elementary_functions_use_little_of_their_allowance(name):
    rng, operation = np.random.default_rng(0), OPERATIONS[name]
    points = 10 ** rng.uniform(-8, 2.5, 300) * rng.choice([-1, 1], 300)
    if operation.domain == (-1, 1):
        points = np.tanh(points)
    elif operation.defined is not None:
        points = abs(points)
    parameters = parameters_for(name, rng, 300)
    with float64():
        in_jax = jax.jit(lambda z: operation.value(jnp, z, *parameters))(points)
        computed = np.array([in_jax, operation.value(np, points, *parameters)])
    for point, pair, *extra in zip(points, computed.T, *parameters, strict=True):
        exact = EXACT[name](mpmath.mpf(point), *extra)
        assert max(abs(value - exact) for value in pair.tolist()) <= ELEMENTARY_ERROR / 100 * abs(exact)


@pytest.mark.parametrize(
    ("function", "lower", "upper"),
    [
        (lambda x: 1 / x, -1, 1),
        (lambda x: 1 / x, 0, 1),
        (jnp.log, 0, 1),
        (jnp.sqrt, -1e-310, 1),
        (lambda x: jnp.sqrt(x - 1e-310), 0, 1),
        (jnp.tan, 1, 2),
        (jnp.tan, 0.1, 6.5),
        (lambda x: jnp.tanh(1 / x), -1, 1),
        (lambda x: 0 * jnp.log(x), -1, 1),
        (lambda x: jnp.exp(1000 * x), 0, 1),
    ],
)
def test_a_function_that_may_be_undefined_has_no_bounds(function, lower, upper):
    found = jnbf.bounds(jnbf.trace(function, 1), Box([lower], [upper]))
    assert (found.lower[0], found.upper[0]) == (-np.inf, np.inf)


def test_a_square_root_is_defined_down_to_zero():
    found = jnbf.bounds(jnbf.trace(lambda x: jnp.sqrt((x**2).sum()), 2), Box([-3, 0], [1, 4]))
    assert (found.lower[0], found.upper[0]) == pytest.approx((0, 5), abs=1e-9)


@given(seeds)
def test_bounds_contain_a_random_graphs_values(seed):
    rng = np.random.default_rng(seed)
    for names in (TOTAL, sorted(OPERATIONS), ["identity", "relu", "clip"]):
        graph = random_graph(rng, names)
        box = random_box(rng, graph.input_size)
        found = jnbf.bounds(graph, box)
        if names is not TOTAL and np.isinf(found.upper).all():
            continue
        assert_contains(graph, box, found, rng)


def test_bounds_hold_under_jit_and_vmap_with_few_generators():
    rng = np.random.default_rng(0)
    first, second = rng.normal(size=(24, 2)), rng.normal(size=(2, 24))
    graph = jnbf.trace(lambda x: x * (second @ jax.nn.relu(first @ x)), 2)
    boxes = [random_box(rng, graph.input_size) for _ in range(3)] + [
        Box(*np.outer([-2, 2], [1] * graph.input_size))
    ]
    with float64():
        stacked = jax.tree.map(lambda *ends: np.stack(ends), *boxes)
        found = jax.device_get(jax.jit(jax.vmap(lambda box: jnbf.bounds(graph, box)))(stacked))
    for i, box in enumerate(boxes):
        assert_contains(graph, box, Box(found.lower[i], found.upper[i]), rng)


def test_bounds_of_an_affine_map_are_tight():
    found = jnbf.bounds(jnbf.trace(lambda x: jnp.stack([x[0] - 2 * x[1] + 1]), 2), Box([0, 0], [1, 1]))
    assert (found.lower[0], found.upper[0]) == pytest.approx((-1, 2), abs=1e-12)


def test_fusion_does_not_lose_what_cancellation_hides():
    graph = jnbf.trace(lambda x: (x + 1e-3 + 1e17) - 1e17, 1)
    assert jnbf.bounds(graph, Box([0], [0])).upper[0] >= 1e-3


@given(seeds)
def test_fusing_and_pruning_keep_the_function(seed):
    rng = np.random.default_rng(seed)
    graph = random_graph(rng, ["identity", "relu", "product", "clip"])
    points = rng.normal(size=(8, graph.input_size))
    smaller = without_idle_units(fuse(graph))
    np.testing.assert_allclose(smaller.evaluate(points), graph.evaluate(points), rtol=1e-9, atol=1e-9)

"""Compute at the sample all that stays constant through a period, and hold it like an input."""

from dataclasses import replace

import numpy as np

from jnbf.graph import OPERATIONS, Graph, GraphBuilder, Node, fuse
from jnbf.graph.fusion import without_idle_units
from jnbf.graph.operations import Numbers
from jnbf.precision import is_traced
from jnbf.problem import Problem, SampledFlow
from jnbf.problem.plants import moving_units

_IN_EVERY_DOMAIN = 0.5


def with_held_values(plant: SampledFlow, holds_all: bool = False) -> SampledFlow:
    """The same flow with more inputs: the switches that read no moving state, then the `update`.

    So a set can branch at those switches, and the next discrete states keep their links to the old ones.
    With `holds_all`, so are the other units that read no moving state, such as a dead zone or a duty cycle
    times a supply. They are then bounded together with the controller.
    The result has no `update`: its `discrete` states take their next values from its last inputs.
    """
    field = plant.derivative
    moving = moving_units(field, field.output_size, plant.discrete)[1:]
    held = [
        ~moves & OPERATIONS[node.operation].jumps for node, moves in zip(field.nodes, moving, strict=True)
    ]
    if holds_all:
        held = [
            switches | others for switches, others in zip(held, _read_constants(field, moving), strict=True)
        ]
    if not (added := sum(int(units.sum()) for units in held) + len(plant.discrete)):
        return plant
    graphs = fuse(_reading(field, held, added)), fuse(_controller(plant, moving, held))
    derivative, controller = (each if is_traced(each) else without_idle_units(each) for each in graphs)
    return replace(plant, derivative=derivative, controller=controller, update=None)


def next_sources(plant: SampledFlow) -> np.ndarray:
    """For a flow `with_held_values`: the coordinate that each one takes its value from at the next sample."""
    sources = np.arange(size := plant.derivative.input_size)
    sources[list(plant.discrete)] = np.arange(size - len(plant.discrete), size)
    return sources


def importance_of_inputs(problem: Problem, plant: SampledFlow, unit: np.ndarray) -> Numbers:
    """Roughly how far, in units, a change of 1 in each input moves the state within a period."""
    if plant.controller is None or is_traced(plant.controller):
        return None
    point = problem.initial[0].box.times(problem.uncertainty).center
    point = np.append(point, inputs := plant.controller.evaluate(point))
    nudges = 1e-4 * np.eye(len(inputs), len(point), len(point) - len(inputs))
    slopes = (plant.derivative.evaluate(point + nudges) - plant.derivative.evaluate(point)) / 1e-4
    effects = np.nan_to_num(abs(slopes) @ (plant.period / unit), posinf=0.0)
    # A discrete state's next value moves it at once.
    effects[len(effects) - len(plant.discrete) :] = 1 / unit[list(plant.discrete)]
    return effects + 0.01 * (effects.max() or 1.0)


def _read_constants(field: Graph, moving: list[np.ndarray]) -> list[np.ndarray]:
    """For each node, its nonlinear units that do not move, and are read by one that does or by the output."""
    is_read = [np.zeros(size, bool) for size in field.sizes]
    is_read[-1][:] = True
    for index, node in reversed(list(enumerate(field.nodes))):
        readers = moving[index] | (is_read[index + 1] & (node.operation == "identity"))
        columns = node.weights[np.tile(readers, OPERATIONS[node.operation].arity)].any(axis=0)
        for source in node.sources:
            own, columns = np.split(columns, [field.sizes[source]])
            is_read[source] |= own
    return [
        read & ~moves & (node.operation != "identity")
        for node, read, moves in zip(field.nodes, is_read[1:], moving, strict=True)
    ]


def _controller(plant: SampledFlow, moving: list[np.ndarray], held: list[np.ndarray]) -> Graph:
    field = plant.derivative
    inputs = 0 if plant.controller is None else plant.controller.output_size
    builder = GraphBuilder(field.input_size - inputs)
    outputs = {} if plant.controller is None else {builder.apply(plant.controller, 0): np.eye(inputs)}
    argument = builder.add(Node.exact("identity", (0, *outputs), *_identity(field.input_size)))
    if any(units.any() for units in held):
        builder.apply(Graph(field.input_size, tuple(map(_frozen, field.nodes, moving))), argument)
        for index, units in enumerate(held, start=argument + 1):
            outputs |= {index: np.eye(len(units))[units]} if units.any() else {}
    if plant.update is not None:
        outputs[builder.apply(plant.update, argument)] = np.eye(len(plant.discrete))
    parts = [builder.linear({index: rows}) for index, rows in outputs.items()]
    builder.add(Node.exact("identity", tuple(parts), *_identity(sum(map(len, outputs.values())))))
    return builder.build()


def _identity(size: int) -> tuple[np.ndarray, np.ndarray]:
    return np.eye(size), np.zeros(size)


def _frozen(node: Node, moves: np.ndarray) -> Node:
    """With constants for the units that move, so that no set branches at them. No held unit reads them."""
    rows = np.tile(moves, OPERATIONS[node.operation].arity)
    return replace(
        node,
        weights=np.where(rows[:, None], 0.0, node.weights),
        weight_error=np.where(rows[:, None], 0.0, node.weight_error),
        bias=np.where(rows, _IN_EVERY_DOMAIN, node.bias),
    )


def _reading(field: Graph, held: list[np.ndarray], added: int) -> Graph:
    """The right side with `added` more inputs, the first of which stand for the held units."""
    width, start = field.input_size + added, field.input_size
    builder, places = GraphBuilder(width), [0]
    for node, units in zip(field.nodes, held, strict=True):
        columns = [field.input_size] * added * (node.sources[0] == 0)
        weights, error = (np.insert(each, columns, 0.0, axis=1) for each in (node.weights, node.weight_error))
        sources = tuple(places[source] for source in node.sources)
        if not units.any():
            places.append(builder.add(replace(node, sources=sources, weights=weights, weight_error=error)))
            continue
        identity, count = np.eye(node.size), int(units.sum())
        terms = {0: identity[:, units] @ np.eye(count, width, start)}
        if count < node.size:
            rows = np.tile(~units, OPERATIONS[node.operation].arity)
            parameters = tuple(np.broadcast_to(each, units.shape)[~units] for each in node.parameters)
            rest = Node(
                node.operation,
                sources,
                weights[rows],
                node.bias[rows],
                error[rows],
                node.bias_error[rows],
                parameters,
            )
            terms[builder.add(rest)] = identity[:, ~units]
        places.append(builder.linear(terms))
        start += count
    return builder.build()

"""From the user's functions to graphs."""

import inspect
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jnbf.errors import InputError
from jnbf.graph import Graph, GraphBuilder, compare, trace
from jnbf.graph.jaxprs.staging import flattened
from jnbf.problem.loops import Flow, Function, Map, Policy
from jnbf.problem.open_loop import OpenLoop
from jnbf.problem.plants import SampledMap

RESETS = "A state either flows or changes at the samples. Resets, such as impacts, are not supported."


def graph_of(
    function: Callable[..., Any], points: np.ndarray, names: tuple[str, ...], *, smooth: bool = False
) -> Graph:
    """The graph of a function of one vector, once the two agree on `points`. `names` are its entries'."""

    def describe(point: np.ndarray) -> str:
        return ", ".join(f"{name} = {value:.9g}" for name, value in zip(names, point, strict=True))

    graph = trace(function, points.shape[1], smooth=smooth)
    compare(function, graph, points, describe)
    return graph


class Stages(NamedTuple):
    """A controller, from a point to the inputs. A stage that is None changes nothing."""

    observe: Graph | None
    network: Function
    saturate: Graph | None
    size: int
    """Of the network's input."""

    def around(self, network: Graph) -> Graph:
        """The whole controller, with this graph of its network."""
        graphs = [graph for graph in (self.observe, network, self.saturate) if graph]
        builder, value = GraphBuilder(graphs[0].input_size), 0
        for graph in graphs:
            value = builder.apply(graph, value)
        return builder.build()


@dataclass(frozen=True, eq=False)
class Signature:
    """How a point is handed to the user's functions: `x`, then `w` and `p` where the problem has them."""

    states: tuple[str, ...]
    parameters: tuple[str, ...]
    disturbances: tuple[str, ...]
    takes_parameters: bool
    takes_disturbances: bool

    @property
    def names(self) -> tuple[str, ...]:
        return self.states + self.parameters + self.disturbances

    def closed_map(self, loop: Map, points: np.ndarray) -> SampledMap:
        """Traced in one piece. `points` are samples, on which each function is held against its graph."""
        plant: Callable[..., Any] = loop.step

        def closed(x: jax.Array, *held: jax.Array) -> Any:
            return plant(x, flattened(lambda x: _control(loop.controller, x, *held))(x), *held)

        step = plant if loop.controller is None else closed
        return SampledMap(self._graph("step", step, points, self._arguments, len(self.states)))

    def open_loop(self, loop: Map | Flow, points: np.ndarray) -> OpenLoop:
        controller, width, size = self._controller(loop, points), len(self.names), len(self.states)
        with_inputs = points if controller is None else np.hstack([points, controller.evaluate(points)])

        def graph(role: str, function: Any, outputs: int | None, smooth: bool = False) -> Graph:
            takes_inputs = controller is not None or self._takes_inputs(function)

            def arguments(point: jax.Array) -> list[jax.Array]:
                state, *held = self._arguments(point[:width])
                return [state, *[point[width:]] * takes_inputs, *held]

            return self._graph(role, function, with_inputs, arguments, outputs, smooth=smooth)

        if isinstance(loop, Map):
            return OpenLoop(graph("step", loop.step, size), controller)
        discrete = self._positions(loop.discrete)
        rates = graph("The derivative", loop.derivative, None if discrete else size, smooth=True)
        update = graph("The update", loop.update, len(discrete)) if discrete else None
        derivative = self._with_zero_rates(rates, discrete) if discrete else rates
        return OpenLoop(derivative, controller, update, discrete, loop.period, loop.sampled)

    def stages(self, controller: Function, points: np.ndarray) -> Stages:
        """A controller's network as a function of one vector, and the graphs before and after it."""
        if isinstance(controller, Graph):
            return Stages(None, controller, None, len(self.names))
        if not isinstance(controller, Policy):
            return Stages(
                None, lambda point: _control(controller, *self._arguments(point)), None, len(self.names)
            )
        observe = self._graph("observe", controller.observe, points, self._arguments, None)
        return Stages(
            observe, controller.network, trace(controller.saturate, controller.size), observe.output_size
        )

    def _controller(self, loop: Map | Flow, points: np.ndarray) -> Graph | None:
        function = loop.controller
        if function is None:
            return None
        if callable(function) and not isinstance(function, Graph):
            function = partial(_control, function)
        is_continuous = isinstance(loop, Flow) and not loop.sampled
        return self._graph("The controller", function, points, self._arguments, None, smooth=is_continuous)

    def _takes_inputs(self, function: Any) -> bool:
        """Whether a plant with no controller still has an argument for `u`, which is then empty."""
        return _required_arguments(function) == 2 + self.takes_parameters + self.takes_disturbances

    def _positions(self, states: Sequence[int | str]) -> tuple[int, ...]:
        known = {name: k for k, name in enumerate(self.states)} | {k: k for k in range(len(self.states))}
        for state in states:
            if state not in known:
                raise InputError(f"`discrete` has {state!r}, which is none of the states {self.states}.")
        positions = tuple(known[state] for state in states)
        if len(set(positions)) < len(positions):
            raise InputError(f"`discrete` has a state twice: {list(states)}.")
        return positions

    def _with_zero_rates(self, rates: Graph, discrete: tuple[int, ...]) -> Graph:
        """The derivative of all the states, from one that may leave out the discrete ones."""
        size, last = len(self.states), rates.nodes[-1]
        fields = {name: getattr(last, name) for name in ("weights", "bias", "weight_error", "bias_error")}
        if rates.output_size == size:
            for k in (k for k in discrete if any(rows[k].any() for rows in fields.values())):
                raise InputError(
                    f"The state {self.states[k]} is discrete, but its derivative is not 0. {RESETS}"
                )
            return rates
        if rates.output_size != size - len(discrete):
            raise InputError(
                f"The derivative gives {rates.output_size} rates, but {size - len(discrete)} states flow."
            )
        before = np.sort(discrete) - np.arange(len(discrete))
        padded = {name: np.insert(rows, before, 0.0, axis=0) for name, rows in fields.items()}
        return Graph(rates.input_size, (*rates.nodes[:-1], replace(last, **padded)))

    def _arguments(self, point: jax.Array) -> list[jax.Array]:
        size, carried = len(self.states), len(self.states) + len(self.parameters)
        if not (self.takes_disturbances or self.takes_parameters):
            return [point]
        held = [point[carried:]] * self.takes_disturbances + [point[size:carried]] * self.takes_parameters
        return [point[:size], *held]

    def _graph(
        self,
        role: str,
        function: Any,
        points: np.ndarray,
        arguments: Callable[[jax.Array], list[jax.Array]],
        outputs: int | None,
        *,
        smooth: bool = False,
    ) -> Graph:
        width = points.shape[1]
        if isinstance(function, Graph):
            graph = function
        elif callable(function):
            names = self.names + tuple(f"u{i}" for i in range(width - len(self.names)))
            graph = graph_of(
                lambda point: function(*arguments(jnp.asarray(point))), points, names, smooth=smooth
            )
        else:
            raise InputError(f"{role} must be a JAX function, not {type(function).__name__}.")
        if graph.input_size != width or outputs not in (None, graph.output_size):
            raise InputError(
                f"{role} maps {graph.input_size} numbers to {graph.output_size}, but the problem has "
                f"{len(self.states)} states, {len(self.disturbances)} disturbances and "
                f"{len(self.parameters)} parameters."
            )
        return graph


def _control(controller: Any, state: jax.Array, *held: jax.Array) -> Any:
    """A controller gets more than the state only if its signature asks for more."""
    reads_all = isinstance(controller, Policy) or _required_arguments(controller) not in (1, None)
    return controller(state, *held) if reads_all else controller(state)


def _required_arguments(function: Callable[..., Any]) -> int | None:
    """How many positional arguments a function needs, if it says."""
    try:
        declared = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return None
    positional = [
        each for each in declared if each.kind in (each.POSITIONAL_ONLY, each.POSITIONAL_OR_KEYWORD)
    ]
    return sum(each.default is each.empty for each in positional) or None

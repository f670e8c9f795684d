"""A plant and its controller as separate graphs, and how the loop is closed."""

from dataclasses import dataclass, field

import jax
import numpy as np

from jnbf.graph import Graph, GraphBuilder
from jnbf.graph.nodes import STATIC
from jnbf.problem.plants import Plant, SampledFlow, SampledMap


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class OpenLoop:
    """A `Map` or a `Flow` as graphs. A point is the state, then the parameters, then the disturbances."""

    dynamics: Graph
    """From a point, followed by the inputs, to the next state of a map or the derivative of a flow."""
    controller: Graph | None
    """From a point to the inputs."""
    update: Graph | None = None
    """As in `SampledFlow`, and so is `discrete`."""
    discrete: tuple[int, ...] = field(default=(), metadata=STATIC)
    period: float | None = field(default=None, metadata=STATIC)
    """None for a map."""
    sampled: bool = field(default=True, metadata=STATIC)
    real_controller: Graph | None = None
    """Where `controller` allows for float32 rounding, the same without that allowance."""

    def closed(self) -> Plant:
        """The plant under this controller. Graphs are joined with no arithmetic, so nothing is rounded."""
        if self.period is None:
            return SampledMap(self._fed_back(self.dynamics))
        parts = self.dynamics, self.controller, self.update
        if not self.sampled:
            parts = self._fed_back(self.dynamics), None, self.update and self._fed_back(self.update)
        return SampledFlow(*parts[:2], self.period, discrete=self.discrete, update=parts[2])

    def with_inputs_at(self, place: int) -> "OpenLoop":
        """With no controller: the inputs are part of a point, from this place on."""
        size = self.dynamics.input_size
        width = size if self.controller is None else self.controller.input_size
        order = np.r_[:place, place + size - width : size, place : place + size - width]

        def reordered(graph: Graph) -> Graph:
            builder = GraphBuilder(size)
            builder.apply(graph, builder.linear({0: np.eye(size)[order]}))
            return builder.build()

        update = self.update and reordered(self.update)
        return OpenLoop(reordered(self.dynamics), None, update, self.discrete, self.period)

    def _fed_back(self, graph: Graph) -> Graph:
        if self.controller is None:
            return graph
        builder = GraphBuilder(self.controller.input_size)
        inputs = builder.apply(self.controller, 0)
        places = np.hsplit(np.eye(graph.input_size), [self.controller.input_size])
        builder.apply(graph, builder.linear({0: places[0], inputs: places[1]}))
        return builder.build()

"""The vector barrier B(x) = C φ(x) + b, with the matrix A of its decrease condition."""

from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from jnbf.errors import InputError
from jnbf.graph import OPERATIONS, Graph, Node, trace
from jnbf.graph.nodes import STATIC
from jnbf.graph.operations import Numbers
from jnbf.precision import as_float64
from jnbf.sets import Box

if TYPE_CHECKING:
    from jnbf.certificates.findings import Finding
    from jnbf.problem import Problem
    from jnbf.progress import OnProgress
    from jnbf.verify.protocol import Verifier


class Basis(Protocol):
    """The features φ. Any Flax Linen module that maps `[..., n]` to `[..., features]` is one."""

    def apply(self, parameters: Any, states: jax.Array, /) -> Any: ...


class DenseLayers:
    """What is known of the built-in basis without Flax: `MLP` is its one subclass."""

    hidden: tuple[int, ...]
    activation: str

    def layers(self, parameters: Any) -> list[tuple[Numbers, Numbers]]:
        """Each layer's kernel, of shape `[inputs, outputs]`, and bias."""
        dense = [parameters["params"][f"Dense_{i}"] for i in range(len(self.hidden))]
        return [(layer["kernel"], layer["bias"]) for layer in dense]

    @staticmethod
    def parameters_of(layers: list[tuple[Numbers, Numbers]]) -> Any:
        """The inverse of `layers`."""
        return {"params": {f"Dense_{i}": {"kernel": k, "bias": b} for i, (k, b) in enumerate(layers)}}


@dataclass(frozen=True)
class _GraphBasis:
    """A basis whose parameters are a whole graph."""

    def apply(self, parameters: Graph, states: jax.Array, /) -> jax.Array:
        return parameters(states)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Barrier:
    """B(x) = weights @ basis((x - center) * scale) + bias. It is a pytree.

    Output 0 is the one that is positive on the unsafe set. `certify` and `init_barrier` make one, and
    `from_graph` wraps your own. `dataclasses.replace` changes a field, such as the lookahead.

    Attributes:
        basis: The features φ: an `MLP`, or any other basis that `certify` takes.
        parameters: The basis's weights.
        weights: C, the last layer: `[outputs, features]`.
        bias: b.
        comparison: A in B(fᵏ(x)) <= A B(x). No entry may be negative.
        center: With `scale`, it maps the domain to [-1, 1] during training.
        scale: One factor for each state.
    """

    basis: Basis = field(metadata=STATIC)
    parameters: Any
    weights: Numbers
    bias: Numbers
    comparison: Numbers
    center: Numbers
    scale: Numbers
    lookahead: int = field(default=1, metadata=STATIC)
    """The k of B(fᵏ(x)) <= A B(x)."""
    domain: Box | None = None
    """The box on which it is proved, where that is not the workspace."""
    guarded: bool = field(default=False, metadata=STATIC)
    """Whether the decrease is asked only where B <= 0, and not on the whole domain."""
    rest: Box | None = None
    """A box of safe states, which may be flat. A step may land in it whatever B is there."""

    method = "barrier"
    """What a result calls this kind of certificate."""

    @classmethod
    def from_graph(cls, graph: Graph, comparison: Any) -> "Barrier":
        """Any network from the state to B as a barrier.

        Args:
            graph: B, such as `trace(function, n)`.
            comparison: A, with a row and a column for each output.

        Returns:
            A barrier with a lookahead of 1, on the whole workspace.

        Raises:
            InputError: A is not a matrix of that shape.
        """
        outputs, size = graph.output_size, graph.input_size
        try:
            matrix = np.array(comparison, np.float64)
        except (TypeError, ValueError):
            raise InputError("The comparison matrix must be rows of numbers, all of one length.") from None
        if matrix.shape != (outputs, outputs):
            raise InputError(
                f"The barrier has {outputs} outputs, but its comparison matrix is {matrix.shape}."
            )
        return cls(
            _GraphBasis(), graph, np.eye(outputs), np.zeros(outputs), matrix, np.zeros(size), np.ones(size)
        )

    @property
    def outputs(self) -> int:
        """m, the length of B(x)."""
        return self.bias.shape[-1]

    def domain_in(self, problem: "Problem") -> Box:
        """The box on which it is proved."""
        return problem.workspace if self.domain is None else self.domain

    def check(
        self, problem: "Problem", deadline: float, verifier: "Verifier | None", on_event: "OnProgress | None"
    ) -> "Finding":
        """What `jnbf.check` does with a barrier."""
        from jnbf.certificates.barrier.checking import check  # It imports this module.

        return check(problem, self, deadline, verifier, on_event)

    def features(self, states: ArrayLike) -> Float[Array, "*batch features"]:
        """φ at each state."""
        values = (jnp.asarray(states) - self.center) * self.scale
        if not isinstance(self.basis, DenseLayers):
            return self.basis.apply(self.parameters, values)
        # The same as `apply`, whose checks of every parameter are slow to trace.
        for kernel, bias in self.basis.layers(self.parameters):
            values = getattr(jax.nn, self.basis.activation)(values @ kernel + bias)
        return values

    def __call__(self, states: ArrayLike) -> Float[Array, "*batch m"]:
        """B at each state, in the caller's precision. `graph().evaluate` always gives float64."""
        return self.features(states) @ self.weights.T + self.bias

    def finalized(self) -> "Barrier":
        """The barrier to prove and save: float64 on the host, the built-in basis taking the raw state."""
        barrier = as_float64(self)
        if not isinstance(self.basis, DenseLayers):
            return barrier
        layers = [*self.basis.layers(barrier.parameters), (barrier.weights.T, barrier.bias)]
        kernel = layers[0][0] * barrier.scale[:, None]
        layers[0] = (kernel, layers[0][1] - barrier.center @ kernel)
        return replace(
            barrier,
            parameters=self.basis.parameters_of(layers[:-1]),
            weights=layers[-1][0].T,
            bias=layers[-1][1],
            center=np.zeros_like(barrier.center),
            scale=np.ones_like(barrier.scale),
        )

    def graph(self) -> Graph:
        """B as an exact graph of the raw state."""
        return _through(self.feature_graph(), self.weights, self.bias)

    def feature_graph(self) -> Graph:
        """φ as an exact graph of the raw state."""
        size = len(self.center)
        if not np.any(self.center) and np.all(self.scale == 1):
            if isinstance(self.basis, _GraphBasis):
                return self.parameters
            if isinstance(self.basis, DenseLayers) and self.basis.activation in OPERATIONS:
                layers = enumerate(self.basis.layers(self.parameters))
                nodes = [Node.exact(self.basis.activation, (i,), k.T, b) for i, (k, b) in layers]
                return Graph(size, (*nodes, _copy_of(len(nodes), nodes[-1].size if nodes else size)))
        return trace(self.features, size)


def _copy_of(source: int, size: int) -> Node:
    return Node.exact("identity", (source,), np.eye(size), np.zeros(size))


def _is_copy(node: Node) -> bool:
    rest = (node.bias, node.weight_error, node.bias_error)
    return np.array_equal(node.weights, np.eye(node.size)) and not any(map(np.any, rest))


def _through(graph: Graph, weights: Numbers, bias: Numbers) -> Graph:
    """`weights @ graph(x) + bias`, with no node that only copies, so that a chain stays plain."""
    last = Node.exact("identity", (len(graph.nodes),), weights, bias)
    if _is_copy(last):
        return graph
    if _is_copy(graph.nodes[-1]):
        return Graph(graph.input_size, (*graph.nodes[:-1], replace(last, sources=graph.nodes[-1].sources)))
    return Graph(graph.input_size, (*graph.nodes, last))

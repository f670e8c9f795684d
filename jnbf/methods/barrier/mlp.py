"""The built-in basis. It has a module to itself because Flax is slow to import, and a tube never needs it."""

import flax.linen as nn
from jaxtyping import Array, Float

from jnbf.certificates.barrier.barrier import DenseLayers


class MLP(nn.Module, DenseLayers):
    """The built-in basis, a Flax Linen module: dense layers, each followed by the activation.

    Attributes:
        hidden: The widths of the layers. The last is the number of features.
        activation: The name of a function of `jax.nn`.
    """

    hidden: tuple[int, ...]
    activation: str = "relu"

    @nn.compact
    def __call__(self, states: Float[Array, "*batch n"]) -> Float[Array, "*batch features"]:
        for width in self.hidden:
            states = getattr(nn, self.activation)(nn.Dense(width)(states))
        return states

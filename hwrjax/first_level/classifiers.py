"""Networks that give log class probabilities for a feature vector."""

from typing import Any

import flax.linen as nn
import jax.numpy as jnp
from flax import struct
from jaxtyping import Array, Float

from hwrjax.ops.pytrees import Node
from hwrjax.ops.shapes import AnyArray


class Mlp(nn.Module):
    """One hidden layer."""

    hidden: int
    classes: int

    @nn.compact
    def __call__(self, x: Float[Array, "*batch features"]) -> Float[Array, "*batch classes"]:
        return nn.log_softmax(nn.Dense(self.classes)(nn.relu(nn.Dense(self.hidden)(x))))


class MixtureOfExperts(nn.Module):
    """Two levels of softmax gates over linear softmax experts (Jordan and Jacobs, 1994).

    Gradient descent on its likelihood inverts no matrix. The thesis's EM did, and diverged.
    """

    branches: int
    classes: int

    @nn.compact
    def __call__(self, x: Float[Array, "*batch features"]) -> Float[Array, "*batch classes"]:
        def choice(*shape: int) -> Array:
            return nn.log_softmax(nn.DenseGeneral(shape)(x))

        gates = choice(self.branches)[..., None] + choice(self.branches, self.branches)
        experts = choice(self.branches, self.branches, self.classes)
        return nn.logsumexp(gates[..., None] + experts, axis=(-3, -2))


class Classifier(Node):
    """A network with its weights, and the mean and scale of its inputs.

    Attributes:
        hidden: The hidden units of an `Mlp`.
        branches: If not 0, the network is a `MixtureOfExperts` with this many at each gate.
    """

    params: dict[str, Any]
    mean: Float[Array, " features"]
    scale: Float[Array, " features"]
    classes: int = struct.field(pytree_node=False)
    hidden: int = struct.field(pytree_node=False)
    branches: int = struct.field(pytree_node=False)

    @property
    def network(self) -> nn.Module:
        """The Flax module."""
        if self.branches:
            return MixtureOfExperts(self.branches, self.classes)
        return Mlp(self.hidden, self.classes)

    def __call__(self, x: Float[AnyArray, "*batch features"]) -> Float[Array, "*batch classes"]:
        return jnp.asarray(
            self.network.apply({"params": self.params}, (x - self.mean) / self.scale)
        )

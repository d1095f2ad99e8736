"""A convolution that trains quickly on a CPU."""

from functools import partial

import flax.linen as nn
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float


class Convolution(nn.Module):
    """A square convolution with stride 1. Its kernel is a matrix, as the Muon optimiser needs."""

    features: int
    size: int = 3

    @nn.compact
    def __call__(self, x: Float[Array, "width height inputs"]) -> Float[Array, "_ _ features"]:
        """An odd `size` keeps the image's shape, and an even one loses a row and a column."""
        shape = (self.size**2 * x.shape[-1], self.features)
        kernel = self.param("kernel", nn.initializers.he_normal(), shape)
        bias = self.param("bias", nn.initializers.zeros, (self.features,))
        return _convolve(self.size, x, kernel) + bias


def _plain(size: int, x: Array, kernel: Array) -> Array:
    kernel = kernel.reshape(size, size, x.shape[-1], -1)
    padding = [((size - 1) // 2,) * 2] * 2
    layout = ("NHWC", "HWIO", "NHWC")
    return lax.conv_general_dilated(x[None], kernel, (1, 1), padding, dimension_numbers=layout)[0]


def _backward(size: int, saved: tuple[Array, Array], cotangent: Array) -> tuple[Array, Array]:
    # XLA takes the kernel's gradient as a convolution, at a third of the speed of one product.
    x, kernel = saved
    (x_gradient,) = jax.linear_transpose(partial(_plain, size, kernel=kernel), x)(cotangent)
    height = cotangent.shape[1]
    padded = jnp.pad(x, [((size - 1) // 2,) * 2] * 2 + [(0, 0)])
    columns = jnp.concatenate([padded[:, down : down + height] for down in range(size)], axis=2)
    shifted = [jnp.pad(cotangent, ((n, size - 1 - n), (0, 0), (0, 0))) for n in range(size)]
    products = jnp.tensordot(columns, jnp.concatenate(shifted, axis=2), axes=((0, 1), (0, 1)))
    return x_gradient, jnp.concatenate(jnp.split(products, size, axis=1))


_convolve = jax.custom_vjp(_plain, nondiff_argnums=(0,))
_convolve.defvjp(lambda size, x, kernel: (_plain(size, x, kernel), (x, kernel)), _backward)

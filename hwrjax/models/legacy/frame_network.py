"""A convolutional network that gives CTC scores to every four columns of a word."""

import flax.linen as nn
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from hwrjax.models.legacy.convolution import Convolution

HEIGHT = 32
STRIDE = 4
DROPOUT_UNITS = 960
REACH = 2
"""No layer looks further than this many frames, so words this far apart do not interact."""

_INIT = nn.initializers.he_normal()
_BRANCH_INIT = nn.initializers.variance_scaling(0.3, "fan_in", "truncated_normal")


class FrameNetwork(nn.Module):
    """Logits for the blank (class 0) and each character.

    It has no recurrent layer: a frame sees about three characters to each side, which is enough
    for shapes and too little to learn the training set's words in place of the lexicon's.
    """

    classes: int

    @nn.compact
    def __call__(
        self,
        pixels: Float[Array, "height width"],
        real: Bool[Array, " frames"],
        dropout: Float[Array, "frames units"] | None = None,
    ) -> Float[Array, "frames classes"]:
        """Frames that are not `real` are zeroed before every layer, so padding changes nothing.

        In training, `dropout` scales the `DROPOUT_UNITS`. NumPy draws it ten times as fast as XLA.
        """
        mask = real[:, None, None].astype(pixels.dtype)
        keep: list = [1.0] * 4 if dropout is None else jnp.split(dropout, (384, 576, 768), axis=1)

        x = _fold(pixels.T[..., None], 2, 2)
        x = nn.relu(Convolution(24)(x * jnp.repeat(mask, 2, axis=0)))
        x = _fold(jnp.pad(x * jnp.repeat(mask, 2, axis=0), ((1, 1), (1, 1), (0, 0))), 2, 2)
        x = nn.relu(Convolution(64, size=2)(x))
        x = x + nn.relu(Convolution(64)(nn.LayerNorm()(x) * mask))
        x = jnp.maximum(x[:, ::2], x[:, 1::2])
        x = nn.relu(Convolution(96)(nn.LayerNorm()(x) * mask))
        x = x + nn.relu(Convolution(96)(nn.LayerNorm()(x) * mask))

        x = nn.Dense(192)(nn.LayerNorm()(x.reshape(len(x), -1)) * keep[0])
        for width, kept in zip((3, 5, 5), keep[1:], strict=True):
            context = _neighbours(nn.LayerNorm()(x) * mask[:, 0], width)
            hidden = nn.relu(nn.Dense(192, kernel_init=_INIT)(context))
            x = x + nn.Dense(192, kernel_init=_BRANCH_INIT)(hidden * kept)
        return nn.Dense(self.classes, name="head")(nn.LayerNorm()(x))


def _fold(x: Float[Array, "width height channels"], across: int, down: int) -> Array:
    """Move blocks of pixels into the channels. XLA differentiates strides slowly on a CPU."""
    width, height, _ = x.shape
    blocks = x.reshape(width // across, across, height // down, down, -1)
    return blocks.swapaxes(1, 2).reshape(width // across, height // down, -1)


def _neighbours(x: Float[Array, "frames channels"], width: int) -> Float[Array, "frames _"]:
    padded = jnp.pad(x, ((width // 2, width // 2), (0, 0)))
    return jnp.concatenate([padded[shift : shift + len(x)] for shift in range(width)], axis=1)

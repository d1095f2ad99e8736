"""The word network of format 1's neural models: CTC frames, read twice at two widths."""

from functools import partial
from typing import Any, ClassVar, NamedTuple

import cv2
import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from hwrjax.first_level.substitutions import substitute
from hwrjax.first_level.tables import CtcTable
from hwrjax.image.graphemes import column_boxes, normalise
from hwrjax.image.ink import Ink
from hwrjax.models.model import Observation, Recogniser
from hwrjax.ops.pytrees import exportable
from hwrjax.ops.shapes import AnyArray, bucket
from hwrjax.search import ctc_steps
from hwrjax.search.candidates import Candidates

_SECOND_STRETCH = 1.25


@exportable
class WordView(NamedTuple):
    """A normalised word and its number of frames."""

    pixels: Float[AnyArray, "height width"]
    length: Int[AnyArray, ""]


class WordModel(Recogniser):
    """Its second opinion is the same network on a wider view, whose frames fall differently.

    Attributes:
        penalties: The log costs of `hwrjax.first_level.substitutions.SUBSTITUTIONS`.
    """

    batch: ClassVar[int] = 1
    shortlist: ClassVar[int] = 3
    transcribes_by_levels: ClassVar[bool] = True
    """Stored models had their confidence fitted to that search, and keep its results."""
    params: dict[str, Any]
    penalties: Float[AnyArray, " kinds"]
    alphabet: str = struct.field(pytree_node=False)

    def observe(self, ink: Ink) -> Observation:
        canvas = canvas_of(ink)
        first = halve(canvas.pixels)
        frames = first.shape[1] // STRIDE
        second = halve(cv2.resize(canvas.pixels, None, fx=_SECOND_STRETCH, fy=1))
        size = bucket(frames, smallest=48)
        views = _view(first, size), _view(second, int(size * _SECOND_STRETCH) + 1)
        return Observation(views, column_boxes(canvas, 2, STRIDE * frames), STRIDE)

    def length_of(self, inputs: tuple[WordView, WordView]) -> Int[AnyArray, ""]:
        return inputs[0].length

    def first_level(self, inputs: tuple[WordView, WordView]) -> CtcTable:
        return self._table(inputs[0])

    def rescore(
        self,
        inputs: tuple[WordView, WordView],
        candidates: Candidates,
        log_priors: Float[Array, " symbols"],
    ) -> Float[Array, " candidates"]:
        score = jax.vmap(ctc_steps.score, (None, 0, 0))
        return score(self._table(inputs[1]), candidates.symbols, candidates.lengths)

    def posteriors(self, view: WordView) -> Float[Array, "frames classes"]:
        """The network's own probabilities, the blank first."""
        network = FrameNetwork(len(self.alphabet) + 1)
        logits = network.apply({"params": self.params}, view.pixels, _real(view))
        return jax.nn.softmax(jnp.asarray(logits))

    def _table(self, view: WordView) -> CtcTable:
        posteriors = self.posteriors(view)
        written = jnp.where(_real(view)[:, None], posteriors[:, 1:], 0)
        spelled = substitute(written, self.alphabet, self.penalties)
        return CtcTable(jnp.log(spelled + 1e-30), jnp.log(posteriors[:, 0] + 1e-30), view.length)


def canvas_of(ink: Ink) -> Ink:
    """The word at twice the network's resolution, which leaves room for distortion."""
    return normalise(ink, height=2 * HEIGHT, letter_width=22)


def halve(canvas: Float[np.ndarray, "height width"]) -> Float[np.ndarray, "height/2 _"]:
    """Bring a canvas to the network's height, and its width to whole frames."""
    padded = np.pad(canvas, ((0, 0), (0, -canvas.shape[1] % (2 * STRIDE))))
    return cv2.resize(padded, (padded.shape[1] // 2, HEIGHT), interpolation=cv2.INTER_AREA)


def _view(pixels: np.ndarray, frames: int) -> WordView:
    padded = np.pad(pixels, ((0, 0), (0, frames * STRIDE - pixels.shape[1])))
    return WordView(padded, np.array(pixels.shape[1] // STRIDE, np.int32))


def _real(view: WordView) -> Bool[Array, " frames"]:
    return jnp.arange(view.pixels.shape[1] // STRIDE) < view.length


# A convolutional network that gives CTC scores to every four columns of a word.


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


# A convolution that trains quickly on a CPU.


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

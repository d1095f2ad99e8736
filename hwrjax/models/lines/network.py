"""Our layers on the pretrained encoder: CTC scores for every four columns of a line."""

import unicodedata
from functools import cache
from typing import NamedTuple

import flax.linen as nn
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hwrjax.core.text import base_letters
from hwrjax.models.lines.encoder import Encoder, Encoding
from hwrjax.models.lines.ink_kinds import kind_logits
from hwrjax.models.lines.layers import Linear, SegmentIds, line_means, shifted

WIDTH = 256
_DILATIONS = (1, 2, 4, 1)
_ACCENTS = 64
"""Unicode's first combining marks. The last stands for any other, and for a stroke."""
_FLOOR = -16.0
"""The pretrained classifier is too sure of itself on old hands, so its veto is capped."""
_ZEROS = nn.initializers.zeros


class Outputs(NamedTuple):
    """What the network makes of a strip.

    Attributes:
        logits: For the blank, which is class 0, and each character.
        features: What each frame shows, before any context is added.
        legible: For each line, the log odds that it is writing, and the right way up.
        kinds: Logits for each `InkKind`, if the network has learned them.
    """

    logits: Float[Array, "frames classes"]
    features: Float[Array, "frames width"]
    legible: Float[Array, " lines"]
    kinds: Float[Array, "frames kinds"] | None


class LineNetwork(nn.Module):
    """It weighs the pretrained classifier's scores and adds to them, at first nothing.

    Attributes:
        lines: The most lines in a strip.
        in_bfloat16: Multiply in bfloat16.
        steady: But not after the attention, whose rounding varies with a line's place in the
            strip. bfloat16 would magnify that.
    """

    alphabet: str
    lines: int = 1
    in_bfloat16: bool = False
    steady: bool = False

    @nn.compact
    def __call__(
        self, pixels: Float[Array, "height width"] | Encoding, segment_ids: SegmentIds
    ) -> Outputs:
        """The encoder's output may stand in for the pixels."""
        if not isinstance(pixels, Encoding):
            pixels = Encoder(self.lines, self.in_bfloat16, name="encoder")(pixels, segment_ids)
        shapes, context = (part.astype(jnp.float32) for part in pixels)
        classes = len(self.alphabet) + 1
        pretrained = nn.log_softmax(Linear(classes, name="classifier")(context))
        pretrained = jnp.repeat(jnp.maximum(pretrained, _FLOOR), 2, axis=0)

        shapes = nn.LayerNorm(name="shapes_norm")(shapes.reshape(len(shapes), -1))
        features = Linear(WIDTH, self.in_bfloat16, name="shapes")(shapes)
        # The two frames of a pair each get their own view of its context.
        context = Linear(2 * WIDTH, name="context")(nn.LayerNorm(name="context_norm")(context))
        x = features + context.reshape(features.shape)
        in_bfloat16 = self.in_bfloat16 and not self.steady
        for index, dilation in enumerate(_DILATIONS):
            normed = nn.LayerNorm(name=f"norm{index}")(x)
            near = jnp.hstack([shifted(normed, segment_ids, by) for by in (-dilation, 0, dilation)])
            hidden = nn.gelu(Linear(WIDTH, in_bfloat16, name=f"expand{index}")(near))
            x += Linear(WIDTH, in_bfloat16, name=f"project{index}")(hidden)
        x = nn.LayerNorm(name="norm")(x)

        letters = Letters(self.alphabet, _ZEROS, name="letters")(x)
        legible = Linear(1, kernel_init=_ZEROS, name="legible")(
            line_means(x, segment_ids, self.lines)
        )
        trust = nn.sigmoid(Linear(1, kernel_init=_ZEROS, name="trust")(x))
        kinds = kind_logits(self, x, segment_ids)
        return Outputs(trust * pretrained + letters, features, legible[:, 0], kinds)


class Letters(nn.Module):
    """A dense layer to the classes, whose weights follow their `composition`."""

    alphabet: str
    kernel_init: nn.initializers.Initializer = nn.initializers.lecun_normal()

    @nn.compact
    def __call__(self, x: Float[Array, "frames inputs"]) -> Float[Array, "frames classes"]:
        matrix = composition(self.alphabet)
        kernel = self.param("kernel", self.kernel_init, (x.shape[-1], len(matrix)), jnp.float32)
        bias = self.param("bias", _ZEROS, (len(matrix),), jnp.float32)
        return x @ (kernel @ matrix) + bias @ matrix


@cache
def composition(alphabet: str) -> Float[np.ndarray, "accents+classes classes"]:
    """A letter scores as itself, its base and its accent, so rare ones learn from common ones."""
    matrix = np.eye(_ACCENTS + len(alphabet) + 1, len(alphabet) + 1, -_ACCENTS, np.float32)
    for column, char in enumerate(alphabet, 1):
        base = base_letters(char)
        if len(base) == 1 and base != char and base in alphabet:
            accent = ord(unicodedata.normalize("NFD", char)[-1]) - 0x300
            matrix[_ACCENTS + 1 + alphabet.index(base), column] = 1
            matrix[accent if 0 <= accent < _ACCENTS else _ACCENTS - 1, column] = 1
    return matrix

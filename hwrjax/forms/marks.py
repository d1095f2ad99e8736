"""Whether a box is ticked, crossed, filled in or circled: a small network judges what was added.

It sees the form's own image beside the page, so that print, grime and streaks count for nothing.
"""

from collections.abc import Sequence
from enum import IntEnum
from functools import cache
from itertools import compress

import cv2
import jax
import jax.numpy as jnp
import numpy as np
from flax import linen as nn
from jaxtyping import Array, Float, UInt8

from hwrjax.forms.template import Marks
from hwrjax.models.model_files import BUNDLED_FOLDER
from hwrjax.storage.tensors import nest, read_tensors

FILE, KIND = BUNDLED_FOLDER / "marks.safetensors", "judge of marks"
SIDE, _RIVALS = 40, 4
_AROUND, _SLACK, _BATCH = 0.45, 6, 32
"""What is seen around a box, in its shorter sides, and the pixels by which a page may be off."""
_DOUBT = 0.003
"""Its training was synthetic, so it is never taken to be certain."""

Patch = UInt8[np.ndarray, "side side 3"]
"""The darkness of the form's image and of the page, and where the box lies."""


class Mark(IntEnum):
    """What a box may show."""

    NONE = 0
    TICK = 1
    SCRIBBLED_OUT = 2


class Judge(nn.Module):
    """From patches to the logits of each `Mark`."""

    @nn.compact
    def __call__(self, patches: UInt8[Array, "boxes side side 3"]) -> Float[Array, "boxes marks"]:
        x = patches / 128
        for features, stride in ((16, 2), (24, 1), (32, 2), (48, 2)):
            x = nn.relu(nn.Conv(features, (3, 3), stride)(x))
        x = jnp.concatenate([x.reshape(len(x), -1), x.max((1, 2))], 1)
        return nn.Dense(len(Mark))(nn.relu(nn.Dense(32)(x)))


def judged(patches: Sequence[Patch]) -> Float[np.ndarray, "boxes marks"]:
    """The probability of each `Mark`."""
    padded = np.zeros((len(patches) + -len(patches) % _BATCH, SIDE, SIDE, 3), np.uint8)
    padded[: len(patches)] = np.reshape(patches, (-1, SIDE, SIDE, 3))
    shares = [_shares(_weights(), batch) for batch in padded.reshape(-1, _BATCH, SIDE, SIDE, 3)]
    found = np.reshape(shares, (-1, len(Mark)))[: len(patches)].astype(float)
    return (1 - _DOUBT) * found + _DOUBT / len(Mark)


def likeliest_answers(
    names: Sequence[str], shares: Float[np.ndarray, "boxes marks"]
) -> list[tuple[str, float]]:
    """The names of the marked boxes, and then the same with one of the least sure changed."""
    ticked = shares[:, Mark.TICK]
    changes = np.eye(len(names), dtype=bool)[abs(ticked - 0.5).argsort()[:_RIVALS]]
    return [
        (", ".join(compress(names, one)), float(np.where(one, ticked, 1 - ticked).prod()))
        for one in [ticked > 0.5, *(changes ^ (ticked > 0.5))]
    ]


def patch_of(own: Marks, laid: Marks, box: np.ndarray) -> Patch:
    """A box of the form's grey image, and the same place of a page that lies on it."""
    sides = box[2:] - box[:2]
    size, middle = np.rint(sides + 2 * _AROUND * sides.min()).astype(int), box[:2] + sides / 2
    printed, page = (
        _darkness(cv2.getRectSubPix(grey, (size + 2 * slack).tolist(), middle.tolist()))
        for grey, slack in ((own, 0), (laid, _SLACK))
    )
    fits = cv2.matchTemplate(page, printed, cv2.TM_CCORR)
    fits -= (1e-3 + 0.02 * fits.max()) * np.hypot(*(np.indices(fits.shape) - _SLACK))
    down, right = np.unravel_index(fits.argmax(), fits.shape)
    inside, margin = np.zeros_like(printed), round(_AROUND * sides.min())
    inside[margin:-margin, margin:-margin] = 0.5
    layers = np.dstack([printed, page[down:, right:][: size[1], : size[0]], inside])
    # A thin stroke must outlast the shrinking.
    layers = cv2.dilate(layers, np.ones(np.maximum(size[::-1] // (2 * SIDE), 1), np.uint8))
    shrunk = cv2.resize(layers, (SIDE, SIDE), interpolation=cv2.INTER_AREA)
    return (255 * np.sqrt(shrunk.clip(0, 1))).astype(np.uint8)


def _darkness(grey: Marks) -> Float[np.ndarray, "height width"]:
    """Against the paper around, since a box that is filled in would pass for a shaded one."""
    paper = max(float(np.percentile(grey[::2, ::2], 80)), 1)
    return (0.98 - grey.astype(np.float32) / paper).clip(0)


@cache
def _weights() -> dict:
    return jax.tree.map(jnp.float32, nest(read_tensors(FILE, KIND, 1)[0], {}))


@jax.jit
def _shares(weights: dict, patches: UInt8[Array, "boxes side side 3"]) -> Array:
    return nn.softmax(Judge().apply(weights, patches))  # type: ignore[arg-type]

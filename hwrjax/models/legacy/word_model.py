"""The word network of format 1's neural models: CTC frames, read twice at two widths."""

from typing import Any, ClassVar, NamedTuple

import cv2
import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jaxtyping import Array, Bool, Float, Int

from hwrjax.core.arrays import AnyArray
from hwrjax.core.buckets import bucket
from hwrjax.first_level.substitutions import substitute
from hwrjax.first_level.tables import CtcTable
from hwrjax.image.ink import Ink
from hwrjax.image.normalise import column_boxes, normalise
from hwrjax.models.legacy.frame_network import HEIGHT, STRIDE, FrameNetwork
from hwrjax.models.recogniser import Observation, Recogniser
from hwrjax.search.alignment import Candidates
from hwrjax.search.ctc import trellis

_SECOND_STRETCH = 1.25


class View(NamedTuple):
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

    def length_of(self, inputs: tuple[View, View]) -> Int[AnyArray, ""]:
        return inputs[0].length

    def first_level(self, inputs: tuple[View, View]) -> CtcTable:
        return self._table(inputs[0])

    def rescore(
        self,
        inputs: tuple[View, View],
        candidates: Candidates,
        log_priors: Float[Array, " symbols"],
    ) -> Float[Array, " candidates"]:
        score = jax.vmap(trellis.score, (None, 0, 0))
        return score(self._table(inputs[1]), candidates.symbols, candidates.lengths)

    def posteriors(self, view: View) -> Float[Array, "frames classes"]:
        """The network's own probabilities, the blank first."""
        network = FrameNetwork(len(self.alphabet) + 1)
        logits = network.apply({"params": self.params}, view.pixels, _real(view))
        return jax.nn.softmax(jnp.asarray(logits))

    def _table(self, view: View) -> CtcTable:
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


def _view(pixels: np.ndarray, frames: int) -> View:
    padded = np.pad(pixels, ((0, 0), (0, frames * STRIDE - pixels.shape[1])))
    return View(padded, np.array(pixels.shape[1] // STRIDE, np.int32))


def _real(view: View) -> Bool[Array, " frames"]:
    return jnp.arange(view.pixels.shape[1] // STRIDE) < view.length

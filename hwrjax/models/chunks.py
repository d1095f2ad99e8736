"""The chunks recipe: the thesis's HMM, whose likelihoods come from a classifier of chunks."""

from typing import Any, ClassVar, Literal, NamedTuple

import jax.numpy as jnp
import numpy as np
from flax import struct
from jaxtyping import Array, Float, Int

from hwrjax.first_level.classifiers import Classifier
from hwrjax.first_level.substitutions import SUBSTITUTIONS, substitute
from hwrjax.first_level.tables import SpanTable
from hwrjax.image.features import LONGEST_CHUNK, by_chunk, chunk_features
from hwrjax.image.graphemes import Segments, canvas_of, segment, user_boxes
from hwrjax.image.ink import Ink
from hwrjax.models.model import Observation, Recogniser
from hwrjax.ops.pytrees import exportable
from hwrjax.ops.shapes import AnyArray, bucket

Context = Literal["none", "left", "both"]
_SUBSTITUTION_PENALTY = -4.0
_DELETION_PENALTY = -4.0
_FLOOR = 1e-7


@exportable
class ChunkInputs(NamedTuple):
    """The features of every run of one to three segments, by its size and its end."""

    features: Float[AnyArray, "sizes cuts features"]
    length: Int[AnyArray, ""]


class Chunks(Recogniser):
    """The classifier's last class rejects a chunk that is no character.

    Attributes:
        log_priors: Each symbol's frequency among the training chunks.
        sharing: The log probability that a symbol has no segment of its own.
        context: Which neighbouring segments the classifier also sees.
    """

    shortlist: ClassVar[int] = 3
    classifier: Classifier
    log_priors: Float[AnyArray, " symbols"]
    sharing: Float[AnyArray, " symbols"]
    alphabet: str = struct.field(pytree_node=False)
    context: Context = struct.field(pytree_node=False)

    def observe(self, ink: Ink) -> Observation:
        canvas = canvas_of(ink)
        segments = segment(canvas.pixels)
        boxes = user_boxes(canvas, segments.owners, len(segments.boxes))
        return Observation(chunk_inputs(segments), boxes)

    def first_level(self, inputs: ChunkInputs) -> SpanTable:
        """Posteriors over priors, with the two repairs of the thesis's section 6.2."""
        posteriors = jnp.exp(self.classifier(with_context(inputs.features, self.context)))
        sizes, cuts, _ = posteriors.shape
        ends = jnp.arange(cuts)
        real = (jnp.arange(sizes)[:, None] < ends) & (ends <= inputs.length)
        written = jnp.where(real[..., None], posteriors[..., :-1], 0).reshape(sizes * cuts, -1)
        spelled = substitute(
            written, self.alphabet, jnp.full(len(SUBSTITUTIONS), _SUBSTITUTION_PENALTY)
        )
        whole = (
            jnp.log(spelled + _FLOOR).T.reshape(-1, sizes, cuts) - self.log_priors[:, None, None]
        )

        # Two characters in one segment: the first takes it, and the second takes no room.
        shared = self.sharing[:, None] + 0.25 * jnp.minimum(whole[:, 0], 0)
        whole = jnp.concatenate([shared[:, None], whole], axis=1)
        return self._with_deletions(whole, posteriors[0], inputs.length)

    def _with_deletions(self, whole: Array, singles: Array, length: Array) -> SpanTable:
        """A character may also pass over one segment of noise, before or after its chunk."""
        # A gap is noise too, wherever the entry has no space.
        gap = singles[:, self.alphabet.index(" ")] if " " in self.alphabet else 0
        noise = jnp.log(singles[:, -1] + gap + _FLOOR) + _DELETION_PENALTY
        before = jnp.stack([jnp.roll(noise, size) for size in range(1, LONGEST_CHUNK + 1)])
        longer = jnp.maximum(whole[:, 1:] + before, jnp.roll(whole[:, 1:], 1, axis=2) + noise)
        longer = jnp.pad(longer, ((0, 0), (2, 0), (0, 0)), constant_values=-jnp.inf)
        whole = jnp.pad(whole, ((0, 0), (0, 1), (0, 0)), constant_values=-jnp.inf)
        scores = jnp.maximum(whole, longer)[:, None]
        return SpanTable(scores, jnp.zeros((len(scores), 1, 1)), length, 1 * (longer > whole))


def chunk_inputs(segments: Segments) -> ChunkInputs:
    """The features of a segmented word, padded."""
    count = len(segments.boxes)
    features = by_chunk(chunk_features(segments), count, bucket(count + 1, smallest=32))
    return ChunkInputs(features, np.array(count, np.int32))


def with_context(features: Float[AnyArray, "sizes cuts features"], context: Context) -> Any:
    """Append the features of the segment before each chunk and, for "both", the one after."""
    xp = features.__array_namespace__()
    sizes, cuts, _ = features.shape
    singles = xp.pad(features[0], ((sizes, 1), (0, 0)))
    before = xp.stack([singles[sizes - size :][:cuts] for size in range(1, sizes + 1)])
    after = xp.broadcast_to(singles[sizes + 1 :], features.shape)
    sides = {"none": [], "left": [before], "both": [before, after]}[context]
    return xp.concatenate([features, *sides], axis=2)

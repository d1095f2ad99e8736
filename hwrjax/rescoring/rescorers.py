"""The second opinion on the N best, by a network that sees each character whole."""

from typing import NamedTuple

import flax.linen as nn
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from hwrjax.first_level.classifiers import Classifier
from hwrjax.first_level.substitutions import small_letters
from hwrjax.first_level.tables import CtcTable
from hwrjax.ops.compiler import barrier
from hwrjax.ops.pytrees import Node
from hwrjax.ops.shapes import AnyArray
from hwrjax.search.candidates import Candidates

# Score the N best again, one cut-out character at a time (Koerich et al., 2002, eq. 4).


class CharacterRescorer(Node):
    """An MLP over case-merged classes.

    Attributes:
        correction: Added to the log outputs, it undoes the balancing of classes in training.
        omitted: Each class's mean log probability when it is recognised, which stands in for a
            character that has no ink.
    """

    classifier: Classifier
    correction: Float[AnyArray, " classes"]
    omitted: Float[AnyArray, " classes"]

    def posteriors(self, features: Float[AnyArray, "*batch 108"]) -> Float[Array, "*batch classes"]:
        """Log probabilities under the training text's class frequencies."""
        scores = self.classifier(features) + self.correction
        return scores - jnp.log(jnp.exp(scores).sum(-1, keepdims=True))

    def __call__(
        self,
        features: Float[Array, "sizes cuts 108"],
        candidates: Candidates,
        classes: Int[np.ndarray, " symbols"],
        log_priors: Float[Array, " symbols"],
    ) -> Float[Array, " candidates"]:
        """The sum over each candidate's characters of log P(class | ink) - log P(class)."""
        posteriors = self.posteriors(features)
        omitted = jnp.broadcast_to(self.omitted, (1, *posteriors.shape[1:]))
        priors = jnp.log(jnp.zeros_like(self.omitted).at[classes].add(jnp.exp(log_priors)))
        # No ink is no evidence. Divided by its prior too, each omission would be a reward.
        ratios = jnp.concatenate([omitted, posteriors - priors])
        _, begins, ends, _ = candidates.alignments
        scores = ratios[ends - begins, ends, jnp.asarray(classes)[candidates.symbols]]
        real = jnp.arange(scores.shape[1]) < candidates.lengths[:, None]
        return jnp.where(real, scores, 0).sum(1)


def merged_classes(alphabet: str) -> Int[np.ndarray, " symbols"]:
    """Each symbol's class, which it shares with its other case."""
    return np.unique([char.lower() for char in alphabet], return_inverse=True)[1]


# Score the N best of a CTC pass again, with an MLP that sees each character whole. CTC networks a
# character by one or two frames, and never asks how much ink it leaves to each. Here each candidate
# cuts the line in its own way (Koerich et al., 2002, section 3), so a rival that squeezes a
# character in, or stretches one over two, shows it.


_PARTS, _PROJECTED, _HIDDEN, _FIT = 3, 96, 192, 64
_REACH = 5
"""The most frames that a character's span takes on each side of its mark."""


class Opinions(NamedTuple):
    """For each character of each candidate, with 0 for padding.

    Attributes:
        corrections: What to add to the first pass's log score.
        log_probs: The log probability of the character, from its span alone.
    """

    corrections: Float[Array, "candidates characters"]
    log_probs: Float[Array, "candidates characters"]


class SpanRescorer(nn.Module):
    """It ignores letter case, and untrained it corrects nothing."""

    alphabet: str

    @nn.compact
    def __call__(
        self, features: Float[Array, "frames width"], length: Int[Array, ""], candidates: Candidates
    ) -> Opinions:
        real = jnp.arange(candidates.symbols.shape[1]) < candidates.lengths[:, None]
        starts, ends = _spans(candidates, real, length)
        projected = nn.Dense(_PROJECTED, name="frames")(nn.LayerNorm(name="norm")(features))
        widths = jnp.log(ends - starts)
        usual = (widths * real).sum(1, keepdims=True) / jnp.maximum(candidates.lengths, 1)[:, None]
        sizes = jnp.stack([widths, widths - usual], axis=-1)
        seen = jnp.concatenate([_pool(projected, starts, ends), sizes], axis=-1)
        hidden = nn.gelu(nn.Dense(_HIDDEN, name="hidden")(seen))

        letters = jnp.asarray(small_letters(self.alphabet))[candidates.symbols]
        logits = nn.Dense(len(self.alphabet), name="classes")(hidden.reshape(-1, _HIDDEN))
        logits = barrier(logits).reshape(*real.shape, -1)
        log_probs = jnp.take_along_axis(logits, letters[..., None], axis=-1)
        log_probs -= nn.logsumexp(logits, axis=-1, keepdims=True)

        # A letter's shape and width depend on its neighbours. Row 0 stands for none.
        named = jnp.pad(jnp.where(real, letters + 1, 0), ((0, 0), (1, 1)))
        context = sum(
            nn.Embed(len(self.alphabet) + 1, _FIT, name=name)(named[:, at : at + real.shape[1]])
            for at, name in enumerate(("before", "own", "after"))
        )
        evidence = jnp.concatenate([sizes, jnp.arcsinh(log_probs)], axis=-1)
        fit = nn.gelu(nn.Dense(_FIT, name="fit")(evidence) + context)
        fit = jnp.concatenate([fit, log_probs], axis=-1)
        corrections = nn.Dense(1, kernel_init=nn.initializers.zeros, name="correction")(fit)
        return Opinions(*(jnp.where(real, x[..., 0], 0) for x in (corrections, log_probs)))


def between_twins(
    written: CtcTable, candidates: Candidates, alphabet: str
) -> Float[Array, " candidates"]:
    """How far each candidate's letter case is behind that of one which differs in nothing else.

    A first capital costs nothing in the first pass, but of `Rose` and `rose` the ink decides.
    """
    symbols, lengths, alignments = candidates
    real = jnp.arange(symbols.shape[1]) < lengths[:, None]
    letters = jnp.where(real, jnp.asarray(small_letters(alphabet))[symbols], -1)
    twins = (letters[:, None] == letters).all(-1) & jnp.isfinite(alignments.score)
    marks = jnp.minimum(alignments.begins, len(written.blank) - 1)
    by_ink = jnp.where(real, written.scores[marks, symbols], 0).sum(1)
    return jnp.minimum(by_ink - jnp.where(twins, by_ink, -jnp.inf).max(1), 0)


def _spans(candidates: Candidates, real: Array, length: Array) -> tuple[Array, Array]:
    """From halfway to the mark before each character's own, to halfway to the one after."""
    marks = ((candidates.alignments.begins + candidates.alignments.ends) / 2).astype(np.float32)
    marks = jnp.where(real, marks, np.inf)
    around = jnp.pad(marks, ((0, 0), (1, 1)), constant_values=((0, 0), (-np.inf, np.inf)))
    marks = jnp.where(real, marks, 0)
    starts = jnp.maximum((marks + around[:, :-2]) / 2, jnp.maximum(marks - _REACH, 0))
    ends = jnp.minimum((marks + around[:, 2:]) / 2, jnp.minimum(marks + _REACH, length))
    starts = jnp.where(real, starts, 0)
    return starts, jnp.maximum(ends, starts + 0.5)


def _pool(frames: Float[Array, "frames channels"], starts: Array, ends: Array) -> Array:
    """The mean of each third of each span, whose ends may lie inside a frame."""
    cuts = starts[..., None] + (ends - starts)[..., None] * np.linspace(
        0, 1, _PARTS + 1, dtype="f4"
    )
    at = np.arange(len(frames), dtype=np.float32)
    before, after = (own.reshape(-1, 1) - at for own in (cuts[..., :-1], cuts[..., 1:]))
    shares = jnp.clip(after, 0, 1) - jnp.clip(before, 0, 1)
    return (shares @ frames).reshape(*starts.shape, -1) * (_PARTS / (ends - starts))[..., None]

"""Score the N best again, one cut-out character at a time (Koerich et al., 2002, eq. 4)."""

import jax.numpy as jnp
import numpy as np
from flax import struct
from jaxtyping import Array, Float, Int

from hwrjax.core.arrays import AnyArray
from hwrjax.first_level.classifiers import Classifier
from hwrjax.search.alignment import Candidates


class CharacterRescorer(struct.PyTreeNode):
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

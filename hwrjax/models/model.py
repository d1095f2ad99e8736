"""A trained model: a recipe's recogniser, and what was chosen for it on validation data."""

from flax import struct
from jaxtyping import Float

from hwrjax.core.arrays import AnyArray
from hwrjax.core.kind import Kind, kind_of
from hwrjax.grammar.kinds import Grammar
from hwrjax.grammar.letter_model import LetterModel
from hwrjax.models.recogniser import Recogniser
from hwrjax.rescoring.confidence import ConfidenceNetwork


class Model(struct.PyTreeNode):
    """A pytree to pass to `read` and `recognize`. Only `alphabet` is public.

    Attributes:
        weight: The share of the second opinion in the final score.
        bigram: Scaled log probabilities of each symbol after each, for reading with no lexicon.
        confidence: Gives the confidence when there is a lexicon.
        free_confidence: Gives it when there is none.
        pattern_confidence: Gives it under a pattern, whose rivals are near twins. Older models
            have none, and use that for a lexicon.
        letters: If there is one, it takes the bigram's place.
    """

    recogniser: Recogniser
    weight: Float[AnyArray, ""]
    bigram: Float[AnyArray, "symbols+1 symbols+1"]
    confidence: ConfidenceNetwork
    free_confidence: ConfidenceNetwork
    pattern_confidence: ConfidenceNetwork | None = None
    letters: LetterModel | None = None

    @property
    def alphabet(self) -> str:
        """The characters that the model knows."""
        return self.recogniser.alphabet

    def for_search(self) -> "Model":
        """Without what `recognize` never reads of encoded images."""
        unused = dict.fromkeys(("confidence", "free_confidence", "pattern_confidence"))
        return self.replace(recogniser=self.recogniser.for_search(), **unused)

    def confidence_under(self, grammar: Grammar) -> ConfidenceNetwork:
        """The network that judges readings under a grammar."""
        if kind_of(grammar) == Kind.PATTERN:
            return self.pattern_confidence or self.confidence
        return self.confidence if kind_of(grammar).is_closed else self.free_confidence

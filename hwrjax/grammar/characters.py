"""A language model of characters, such as those that come with PyLaia's models."""

import jax.numpy as jnp
import numpy as np
from flax import struct
from jaxtyping import Array, Float, Int

from hwrjax.core.arrays import AnyArray
from hwrjax.core.text import base_letters, canonical, lookalikes_of, other_case
from hwrjax.errors import HwrjaxError
from hwrjax.grammar.ngrams import LanguageModel, NGrams
from hwrjax.grammar.tokens import space_among

_USUAL, _UNSEEN, _LOWEST = -2.5, -6.0, -10.0
"""The log probabilities of a character that neither gains nor loses, of a letter that the model
lacks, and of the least likely."""


class CharacterModel(struct.PyTreeNode):
    """It weighs each symbol after those before it.

    Attributes:
        tokens: From `tokens_of_symbols`.
        lacking: The log probability of each symbol, in case it has no token.
    """

    ngrams: NGrams
    tokens: Int[AnyArray, " symbols"]
    lacking: Float[AnyArray, " symbols"]
    scale: Float[AnyArray, ""]

    def score(
        self, context: Int[Array, " *prefixes"], symbols: Int[Array, " *prefixes"]
    ) -> tuple[Float[Array, " *prefixes"], Int[Array, " *prefixes"]]:
        """Each symbol's log weight, and the context after it. The two arguments broadcast."""
        context, tokens = jnp.broadcast_arrays(context, self.tokens[symbols])
        log_prob, after = self.ngrams.score(context, tokens)
        log_prob = jnp.where(tokens > 0, jnp.clip(log_prob, _LOWEST, 0), self.lacking[symbols])
        return self.scale * (log_prob - _USUAL), jnp.where(tokens > 0, after, context)

    def gain(self) -> Float[Array, ""]:
        """The most that a symbol can weigh."""
        return jnp.asarray(self.scale * -_USUAL)


def character_model(
    ngrams: NGrams, tokens: Int[np.ndarray, " symbols"], scale: float, alphabet: str
) -> CharacterModel:
    """Many models were made from text without marks or digits, so those cost nothing more."""
    lacking = np.array([_UNSEEN if char.isalpha() else _USUAL for char in alphabet], np.float32)
    return CharacterModel(ngrams, tokens, lacking, np.float32(scale))


def tokens_of_symbols(model: LanguageModel, alphabet: str) -> Int[np.ndarray, " symbols"]:
    """The model's number for each symbol or for the nearest that it has, or else 0."""

    def number(char: str) -> int:
        forms = [char, canonical(char), *lookalikes_of(char), other_case(char)]
        forms += [base_letters(char), base_letters(other_case(char))]
        forms = [space_among(model.words) or char] if char == " " else forms
        return next((model.words[form] for form in forms if form in model.words), 0)

    numbers = np.array(list(map(number, alphabet)), np.int32)
    if not any(own and char.isalnum() for own, char in zip(numbers, alphabet, strict=True)):
        raise HwrjaxError(
            f"{model.name}: is a model of characters, and has none of the model's letters. Give "
            "one for this script."
        )
    return numbers

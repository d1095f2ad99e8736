"""A trained model, and what every recipe's recogniser provides. All else is shared."""

from collections.abc import Callable
from typing import TYPE_CHECKING, ClassVar, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree, UInt8

from hwrjax.first_level.tables import Table
from hwrjax.grammar.definitions import Grammar, letters_in
from hwrjax.grammar.letter_model import LetterModel
from hwrjax.ops.pytrees import Node
from hwrjax.ops.shapes import AnyArray
from hwrjax.rescoring.calibrator import Calibrator
from hwrjax.search.candidates import Alignment, Candidates

if TYPE_CHECKING:
    from hwrjax.image.ink import Ink


class Observation(NamedTuple):
    """One image, ready for the jitted function.

    Attributes:
        inputs: Arrays padded with zeros to a size bucket, with their true length among them.
        boxes: For each real segment or column, its box in the user's pixels.
        columns_in_frame: Above 1 for CTC frames, which are too wide to cut characters apart by.
        legibility: The probability that the image shows writing, if the model can tell.
        turns: The quarter turns to the left that it took to bring the writing upright.
    """

    inputs: PyTree[np.ndarray]
    boxes: Int[np.ndarray, "segments 4"]
    columns_in_frame: int = 1
    legibility: float = 1.0
    turns: int = 0


class Recogniser(Node):
    """A pytree of arrays, dicts of arrays, nested nodes and static JSON values.

    That is all a model file can hold.
    """

    shortlist: ClassVar[int]
    """How many of the first pass's best entries are worth rescoring."""
    batch: ClassVar[int] = 16
    """How many images `read` searches together. In a loop, XLA's convolutions are slow."""
    rescores_transcriptions: ClassVar[bool] = True
    """Whether its second opinion also serves running text and reading with no lexicon."""
    transcribes_by_levels: ClassVar[bool] = False
    """Whether a CTC table with no lexicon is searched level by level, and not frame by frame."""
    follows_best_path: ClassVar[bool] = False
    """Whether reading with no lexicon gives the best path's text, as other tools do."""
    has_states: ClassVar[bool] = False
    """Whether it gives `state_paths`."""
    proves_shortlist: ClassVar[bool] = True
    """If not, only the entries that were asked for are proved, and close rivals fill it up."""

    if TYPE_CHECKING:

        @property
        def alphabet(self) -> str:
            """One character for each symbol."""

    @property
    def line_front_end(self) -> int | None:
        """The version of the line front end that it reads through. None if it reads only words."""
        return None

    def find_ink(self, pixels: UInt8[np.ndarray, "height width *colours"]) -> "Ink | None":
        """The writing in a grey or RGB image, on the host. None if it is blank."""
        from hwrjax.image.ink import find_ink

        return find_ink(pixels)

    def observe(self, ink: "Ink") -> Observation:
        """The rest of the front end, on the host."""
        raise NotImplementedError

    def length_of(self, inputs: PyTree[Array]) -> Int[AnyArray, ""]:
        """The real frames or segments of an image's inputs."""
        return inputs.length

    def padded(
        self, inputs: PyTree[np.ndarray], *, growth: int = 4, least: int = 0, rescored: bool = True
    ) -> PyTree[np.ndarray]:
        """Inputs in one of the few shapes for which searches are compiled, as `padded_frames`."""
        return inputs

    def narrowed(self, letters: Callable[[], str]) -> Self:
        """With only what texts of these letters need, if its alphabet has thousands of symbols."""
        return self

    def for_search(self) -> Self:
        """Without what only `encode` needs, so that one search's program serves more models."""
        return self

    def encode(self, inputs: PyTree[Array]) -> PyTree[Array]:
        """Do the work that the methods below share. They take its result as `inputs` too. Pure."""
        return inputs

    def like_encoded(self, inputs: PyTree[np.ndarray]) -> PyTree[np.ndarray]:
        """Arrays of the shapes that the search will get for these inputs, with no work done."""
        return inputs

    def first_level(self, inputs: PyTree[Array]) -> Table:
        """Fill the table for lists and patterns, where a letter may stand for a relative. Pure."""
        raise NotImplementedError

    def as_written(self, inputs: PyTree[Array]) -> Table:
        """Fill the table for transcription, where case and accents follow the ink. Pure."""
        return self.first_level(inputs)

    def posteriors_of(
        self, inputs: PyTree[np.ndarray]
    ) -> Float[np.ndarray, "frames classes"] | None:
        """The network's probabilities with the blank first, if encoded inputs hold them."""
        return None

    def state_paths(
        self, inputs: PyTree[Array], symbols: Int[np.ndarray, " characters"], alignment: Alignment
    ) -> list[tuple[int, ...]]:
        """The HMM states that each character of an aligned spelling passes through."""
        raise NotImplementedError

    def rescore(
        self, inputs: PyTree[Array], candidates: Candidates, log_priors: Float[Array, " symbols"]
    ) -> Float[Array, " candidates"]:
        """A second log score for each candidate, to be mixed with the first. Pure.

        `log_priors` holds each symbol's log frequency in the whole lexicon. A score of `-inf`
        leaves the first pass's as it is.
        """
        return jnp.full(len(candidates.lengths), -jnp.inf)


class Model(Node):
    """A pytree to pass to `read` and `recognize`. Only `alphabet` is public.

    Attributes:
        weight: The share of the second opinion in the final score.
        bigram: Scaled log probabilities of each symbol after each, for reading with no lexicon.
        calibrator: Gives every confidence.
        letters: If there is one, it takes the bigram's place.
    """

    recogniser: Recogniser
    weight: Float[AnyArray, ""]
    bigram: Float[AnyArray, "symbols+1 symbols+1"]
    calibrator: Calibrator = Calibrator()
    letters: LetterModel | None = None

    @property
    def alphabet(self) -> str:
        """The characters that the model knows."""
        return self.recogniser.alphabet

    def narrowed(self, grammar: Grammar) -> "Model":
        """For one grammar."""
        if grammar is None:
            return self
        return self.replace(recogniser=self.recogniser.narrowed(lambda: letters_in(grammar)))

    def for_search(self) -> "Model":
        """Without what `recognize` never reads of encoded images."""
        return self.replace(recogniser=self.recogniser.for_search(), calibrator=Calibrator())

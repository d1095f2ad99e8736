"""Another maker's CTC network as the first level. It runs on the host, and yields frames."""

import hashlib
import json
import unicodedata
from collections.abc import Callable
from functools import lru_cache
from typing import Any, ClassVar, NamedTuple, Self

import cv2
import jax.numpy as jnp
import numpy as np
from flax import struct
from jaxtyping import Array, Float, Int, UInt8

from hwrjax.errors import HwrjaxError
from hwrjax.first_level.substitutions import PENALTIES, free_initials, substitute
from hwrjax.first_level.tables import CtcTable
from hwrjax.image.ink import Ink
from hwrjax.lexicon.tokens import in_characters
from hwrjax.limits import MAX_FRAMES
from hwrjax.models.foreign_networks import Run, opened
from hwrjax.models.line_model import Frames
from hwrjax.models.model import Observation, Recogniser
from hwrjax.ops.shapes import AnyArray, padded_frames
from hwrjax.text import base_letters

_LARGE_ALPHABET, _LONGEST_LINE = 1000, 300
"""Symbols, and a line's width over its height."""
_FAINTEST_INK, _COLUMNS_IN_FRAME, _TINY = 12, 4, 1e-30


class _Plan(NamedTuple):
    """What its settings come to: the network's columns that an alphabet needs, and their texts."""

    settings: dict[str, Any]
    columns: Int[np.ndarray, " classes"]
    tokens: tuple[str, ...]


class Foreign(Recogniser):
    """`formats/foreign_models.py` makes one from its file.

    Attributes:
        content: That file, so that a calibrated model and a worker need nothing else.
        settings: As JSON: how to run it, its `blank`, and the text of each of its `classes`.
    """

    shortlist: ClassVar[int] = 3
    proves_shortlist: ClassVar[bool] = False
    rescores_transcriptions: ClassVar[bool] = False
    follows_best_path: ClassVar[bool] = True
    content: UInt8[AnyArray, " bytes"]
    settings: str = struct.field(pytree_node=False)
    alphabet: str = struct.field(pytree_node=False)

    @classmethod
    def of(cls, content: bytes, settings: dict[str, Any]) -> Self:
        """Its alphabet is every character of its classes."""
        named = settings | {"digest": hashlib.sha256(content).hexdigest()}
        alphabet = "".join(dict.fromkeys("".join(settings["classes"])))
        return cls(np.frombuffer(content, np.uint8), json.dumps(named), alphabet)

    def narrowed(self, letters: Callable[[], str]) -> Self:
        if len(self.alphabet) <= _LARGE_ALPHABET:
            return self
        return self.replace(alphabet=_narrowed(self.alphabet, "".join(sorted(set(letters())))))

    def for_search(self) -> Self:
        return self.replace(content=None, settings="")

    def find_ink(self, pixels: UInt8[np.ndarray, "height width *colours"]) -> Ink | None:
        """The whole image, as the network's makers have their own way with a line."""
        height, width = pixels.shape[:2]
        if width > _LONGEST_LINE * height:
            raise HwrjaxError(
                f"is over {_LONGEST_LINE} times as wide as high. Crop it to one line."
            )
        is_blank = np.ptp(cv2.blur(_grey(pixels), (2, 2))) < _FAINTEST_INK
        return None if is_blank else Ink(255 - pixels, np.eye(3), (width, height))

    def observe(self, ink: Ink) -> Observation:
        settings, columns, tokens = _plan(self.settings, self.alphabet)
        probabilities, (left, right) = self._run(settings)(255 - ink.pixels)
        posteriors, sources = in_characters(probabilities[:, columns], tokens, self.alphabet)
        if len(posteriors) > MAX_FRAMES:
            raise HwrjaxError(f"is a line beyond the limit of {MAX_FRAMES} frames. Cut it up.")
        length = np.array(len(posteriors), np.int32)
        frames = Frames(posteriors, np.zeros((length, 0), "f"), np.ones((), "f"), length)
        places = np.interp(
            np.arange(len(posteriors) * _COLUMNS_IN_FRAME + 1) / _COLUMNS_IN_FRAME,
            np.searchsorted(sources, np.arange(len(probabilities) + 1)),
            np.linspace(left, right, len(probabilities) + 1),
        )
        return Observation(frames, _boxes(ink, places), _COLUMNS_IN_FRAME)

    def padded(
        self, inputs: Frames, *, growth: int = 4, least: int = 0, rescored: bool = True
    ) -> Frames:
        return padded_frames(inputs, 2 if len(self.alphabet) > _LARGE_ALPHABET else growth, least)

    def posteriors_of(self, inputs: Frames) -> Float[np.ndarray, "frames classes"]:
        return np.asarray(inputs.posteriors)

    def as_written(self, inputs: Frames) -> CtcTable:
        log_probs = jnp.log(inputs.posteriors + _TINY)
        return CtcTable(log_probs[:, 1:], log_probs[:, 0], inputs.length)

    def first_level(self, inputs: Frames) -> CtcTable:
        table, written = self.as_written(inputs), jnp.asarray(inputs.posteriors)[:, 1:]
        if len(self.alphabet) > _LARGE_ALPHABET:
            return table
        spelled: Array = substitute(written, self.alphabet, PENALTIES)  # type: ignore[arg-type]
        spelled = jnp.maximum(spelled, free_initials(written, self.alphabet))
        return table.replace(scores=jnp.log(spelled + _TINY))

    def _run(self, settings: dict[str, Any]) -> Run:
        return opened(settings, lambda: np.asarray(self.content).tobytes())


@lru_cache(8)
def _plan(text: str, alphabet: str) -> _Plan:
    settings = json.loads(text)
    columns: dict[str, int] = {}
    for column, token in enumerate(settings["classes"]):
        if token and column != settings["blank"]:
            columns.setdefault(token, column)
    known = set(alphabet)
    tokens = [char for char in alphabet if char in columns]
    tokens += [token for token in columns if len(token) > 1 and known.issuperset(token)]
    return _Plan(
        settings, np.array([settings["blank"], *map(columns.__getitem__, tokens)]), tuple(tokens)
    )


@lru_cache(8)
def _narrowed(alphabet: str, letters: str) -> str:
    """ASCII's signs, these letters, and every letter that may be written for one of them."""

    def base(char: str) -> str:
        is_plain = unicodedata.normalize("NFKD", char) == unicodedata.normalize("NFD", char)
        return base_letters(char).lower() if is_plain else char

    bases = {char for letter in letters for char in (base(letter), *base_letters(letter).lower())}
    return "".join(x for x in alphabet if (x.isascii() and not x.isalpha()) or base(x) in bases)


def _grey(pixels: np.ndarray) -> np.ndarray:
    return pixels if pixels.ndim == 2 else cv2.cvtColor(pixels, cv2.COLOR_RGB2GRAY)


def _boxes(ink: Ink, places: Float[np.ndarray, " columns+1"]) -> Int[np.ndarray, "columns 4"]:
    """Around the ink between each two places, which are shares of the image's width."""
    strokes = cv2.threshold(_grey(ink.pixels), 0, 1, cv2.THRESH_OTSU)[1] > 0
    height, width = strokes.shape
    edges = np.rint(places * width).astype(int)
    starts, stops = edges[:-1].clip(0, width - 1), np.maximum(edges[1:], edges[:-1] + 1)
    rows = np.logical_or.reduceat(strokes, starts, axis=1)
    boxes = np.stack(
        [starts, rows.argmax(0), stops.clip(0, width), height - rows[::-1].argmax(0)], 1
    )
    is_inked = rows.any(0) & (stops > 0) & (edges[:-1] < width)
    return np.where(is_inked[:, None], boxes, [width, height, 0, 0])

"""What the tokens of a language model stand for."""

import re
from collections.abc import Collection

from hwrjax.core.text import SPACE_TOKENS
from hwrjax.errors import HwrjaxError, warn

_SPECIAL = re.compile(
    r"<.+>|\[.+\]|\{.+\}|\(\(.*\)\)|\(?%[A-Z]+\)?|![A-Z_]+|-[A-Za-z]+-|(\+\+|__|@@).+\1|#\d+"
)
"""Silence, noise and the like, as the toolkits for speech write them."""
_PIECE = re.compile(r"(▁|Ġ|##).+|.+@@")
_SPACES = (*SPACE_TOKENS, "▁", "|", "_")
_FEWEST_CHARACTERS = 10


def is_special(token: str) -> bool:
    """Whether it stands for nothing that is written."""
    return bool(_SPECIAL.fullmatch(token))


def space_among(tokens: Collection[str]) -> str | None:
    """What a model of characters calls the space."""
    small = {token.lower(): token for token in tokens}
    return next((small[name] for name in _SPACES if name in small), None)


def are_characters(tokens: Collection[str], name: str) -> bool:
    """Whether they are characters rather than words. Any other kind is refused."""
    written = [token for token in tokens if not is_special(token)]
    single, space = sum(len(token) == 1 for token in written), space_among(tokens)
    if single >= 0.9 * len(written) and (space or single >= _FEWEST_CHARACTERS):
        if space is None:
            warn(f"{name}: was taken for a model of characters, though it has no <space>.")
        return True
    pieces = [token for token in written if _PIECE.fullmatch(token)]
    # In a model of words, <sp> is a short pause.
    if 10 * len(pieces) > len(written) or "space" in (space or "").lower():
        example = pieces[0] if pieces else space
        raise HwrjaxError(
            f"{name}: has pieces of words or a token for the space, such as {example!r}. Give a "
            "model of whole words, or of single characters."
        )
    return False

"""Right-to-left scripts. Texts are kept in logical order, and frames run from left to right."""

import re
import unicodedata

_RIGHT_TO_LEFT = re.compile(
    "[\u0590-\u08ff\ufb1d-\ufdff\ufe70-\ufefc\U00010800-\U00010fff\U0001e800-\U0001efff]"
)
_PLACED_BY_THE_ALGORITHM = {"L", "R", "AL", "EN", "ES", "ET", "AN", "CS", "NSM", "WS", "ON"}


def has_right_to_left(text: str) -> bool:
    """Whether any of it is in such a script."""
    return not text.isascii() and bool(_RIGHT_TO_LEFT.search(text))


def visual_order(text: str) -> str:
    """The characters as they stand on paper from left to right, by Unicode's algorithm."""
    return _display(text) if has_right_to_left(text) else text


def logical_order(shown: str) -> str:
    """A text of which this is the visual order. Mixed scripts may have several."""
    if not has_right_to_left(shown):
        return shown
    guesses = [_display(shown[::-1], 1)[::-1], _display(shown, 1), _display(shown, 0)]
    return next((text for text in guesses if _display(text) == shown), guesses[0])


def visual_characters(text: str, level: int | None = None) -> list[tuple[int, str]]:
    """From left to right, each character's index in the text, and its shape: brackets mirror."""
    if not has_right_to_left(text):
        return list(enumerate(text))
    from bidi import algorithm

    level = algorithm.get_base_level(text) if level is None else level
    storage = algorithm.get_empty_storage() | {"base_level": level, "base_dir": "LR"[level]}
    algorithm.get_embedding_levels(text, storage)
    for index, char in enumerate(storage["chars"]):
        char["index"] = index
        # The algorithm would drop a joiner, which Persian spells with. It follows its letter.
        if char["type"] not in _PLACED_BY_THE_ALGORITHM:
            char["type"] = char["orig"] = "NSM"
    algorithm.explicit_embed_and_overrides(storage, False)
    algorithm.resolve_weak_types(storage, False)
    algorithm.resolve_neutral_types(storage, False)
    algorithm.resolve_implicit_levels(storage, False)
    algorithm.reorder_resolved_levels(storage, False)
    algorithm.apply_mirroring(storage, False)
    return [(char["index"], char["ch"]) for char in storage["chars"]]


def _display(text: str, level: int | None = None) -> str:
    # Most entries of a list are plain words, and the algorithm is slow.
    if level != 0 and {unicodedata.bidirectional(char) for char in text} <= {"R", "AL", "WS"}:
        return text[::-1]
    return "".join(char for _, char in visual_characters(text, level))

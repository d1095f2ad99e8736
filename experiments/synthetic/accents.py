"""Accents, hooks and bars, drawn on a real letter with its own pen."""

import unicodedata

import cv2
import numpy as np
from jaxtyping import Float, Int

from hwrjax.text import base_letters

Canvas = Float[np.ndarray, "rows columns"]
ROWS, BASELINE, X_HEIGHT = 84, 54, 18
"""Where the letters lie that get accents."""
Strokes = list[list[tuple[float, float]]]
"""Points in x-heights, to the right of and below the place where a mark is put."""

_DOT = [(0.0, 0.0), (0.06, -0.05)]
_ABOVE: dict[str, list[Strokes]] = {
    "ACUTE": [[[(-0.1, 0.1), (0.3, -0.4)]], [[(0, 0.15), (0.12, -0.4)]]],
    "GRAVE": [[[(-0.25, -0.35), (0.2, 0.1)]]],
    "DOUBLE ACUTE": [[[(-0.25, 0.1), (-0.05, -0.4)], [(0.15, 0.1), (0.35, -0.4)]]],
    "CIRCUMFLEX": [[[(-0.35, 0.05), (0, -0.35), (0.02, -0.35), (0.35, 0.05)]]],
    "CARON": [[[(-0.3, -0.35), (0, 0.05), (0.02, 0.05), (0.4, -0.45)]]],
    "BREVE": [[[(-0.35, -0.3), (-0.18, 0), (0.18, 0), (0.38, -0.3)]]],
    "TILDE": [[[(-0.5, 0), (-0.2, -0.2), (0.15, 0), (0.5, -0.2)]], [[(-0.5, 0), (0.5, -0.15)]]],
    "MACRON": [[[(-0.45, -0.05), (0.45, -0.08)]]],
    "DOT ABOVE": [[_DOT]],
    "DIAERESIS": [[[(x - 0.22, y) for x, y in _DOT], [(x + 0.22, y) for x, y in _DOT]]],
    "RING ABOVE": [[[(0, -0.4), (-0.2, -0.2), (0, 0), (0.2, -0.2), (-0.03, -0.42)]]],
    "APOSTROPHE": [[[(0.45, 0.3), (0.5, 0.55), (0.35, 0.8)]]],
    "STROKE": [[[(-0.5, 0.3), (0.1, 0.15), (0.7, 0.15)]], [[(-0.4, 0.3), (0.6, -0.05)]]],
}
_BELOW: dict[str, list[Strokes]] = {
    "OGONEK": [
        [[(0, -0.1), (-0.25, 0.3), (-0.15, 0.55), (0.15, 0.5)]],
        [[(0.05, -0.15), (-0.05, 0.25), (-0.25, 0.65)]],
        [[(-0.05, -0.1), (0.12, 0.15), (-0.1, 0.6)]],
    ],
    "CEDILLA": [
        [[(0, -0.05), (0, 0.2), (0.2, 0.4), (-0.2, 0.6)]],
        [[(0.05, -0.05), (0.05, 0.3), (-0.15, 0.6)]],
    ],
    "COMMA BELOW": [[[(0.05, 0.3), (0.02, 0.5), (-0.12, 0.72)]]],
}
_THROUGH: dict[str, Strokes] = {
    "l": [[(-0.45, 0.2), (0.45, -0.35)]],
    "o": [[(-0.5, 0.75), (0.5, -0.75)]],
    "z": [[(-0.45, 0.03), (0.5, -0.05)]],
}
_ASCENDING, _WITH_A_COMMA = set("bdfhklt"), set("ģķļņ")


def bare(char: str) -> str:
    """The letter that `accent` makes this one of."""
    return char if char in "ðÐ" else "i" if char == "ı" else base_letters(char)


def accent(
    ink: Canvas,
    char: str,
    edges: Int[np.ndarray, "2 rows"],
    pen: float,
    random: np.random.Generator,
) -> bool:
    """Make `char` of the bare letter between these `edges`. False if no letter is there."""
    base, columns = bare(char), np.arange(ink.shape[1])
    own = (columns >= edges[0, :, None]) & (columns < edges[1, :, None])
    is_tall = base in _ASCENDING or not base.islower()
    if not is_tall:
        # The dot of an i, or a stray piece of a neighbour.
        ink[: BASELINE - round(1.3 * X_HEIGHT)][own[: BASELINE - round(1.3 * X_HEIGHT)]] = 0
    rows, inked = np.nonzero(own & (ink > 0.3))
    if len(rows) < 8:
        return False
    if char == "ı":
        return True
    top, middle = np.percentile(rows, 2), inked.mean()
    mark = unicodedata.name(char).partition(" WITH ")[2]
    mark = (
        "APOSTROPHE" if char in "ďťľ" else "COMMA BELOW" if char.lower() in _WITH_A_COMMA else mark
    )
    # Handwriting has more forms of a few letters than print has.
    through = char in "øØŁĐ" or random.random() < {"ł": 0.4, "ż": 0.1}.get(char, 0)
    place: tuple
    if through:
        shapes = [_THROUGH.get(base.lower(), _THROUGH["z"])]
        place = (inked.min() + 2 if char in "ŁĐ" else middle), (top + BASELINE) / 2
    elif mark in _BELOW:
        shapes, foot = _BELOW[mark], min(np.percentile(rows, 98), BASELINE + 3)
        place = (np.percentile(inked, random.uniform(65, 95)) if mark == "OGONEK" else middle), foot
    else:
        shapes = _ABOVE[mark]
        gap = random.uniform(0.05, 0.45) if is_tall else random.uniform(0.3, 0.75)
        across = inked[rows < top + 5].mean() if is_tall else middle
        place = across + X_HEIGHT * random.normal(0.08, 0.15), top - X_HEIGHT * gap
    shade = np.percentile(ink[rows, inked], 75)
    _draw(ink, shapes[random.integers(len(shapes))], place, pen, shade, random)
    return True


def _draw(
    ink: Canvas,
    strokes: Strokes,
    place: tuple,
    pen: float,
    shade: float,
    random: np.random.Generator,
) -> None:
    bend = np.exp(random.normal(0.05, 0.2)) * np.eye(2) + random.normal(0, 0.12, (2, 2))
    path = np.zeros((3 * ROWS, 3 * ink.shape[1]), np.uint8)
    for stroke in strokes:
        points = np.array(stroke) @ bend + random.normal(0, 0.025, (len(stroke), 2))
        points = cv2.resize(points, (2, 6 * len(points)), interpolation=cv2.INTER_CUBIC)
        points = (3 * (X_HEIGHT * points + place)).round().astype(np.int32)
        width = max(2, round(3 * min(pen, 4) * random.uniform(0.6, 1.0)))
        cv2.polylines(path, [points], False, (255,), width)
    drawn = cv2.resize(path, ink.shape[::-1], interpolation=cv2.INTER_AREA) * np.float32(1 / 255)
    np.maximum(ink, shade * np.minimum(1.2 * cv2.GaussianBlur(drawn, (0, 0), 0.6), 1), out=ink)

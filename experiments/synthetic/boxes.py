"""Synthetic tick boxes, bubbles and printed options, each with its blank and what was added."""

import string

import cv2
import numpy as np

from hwrjax.forms.marks import Mark

Random = np.random.Generator
_FONTS = (cv2.FONT_HERSHEY_SIMPLEX, cv2.FONT_HERSHEY_DUPLEX, cv2.FONT_HERSHEY_TRIPLEX)
_KINDS = {"square": 0.36, "bubble": 0.27, "word": 0.22, "cell": 0.11, "bare": 0.04}
_LETTERS = list(string.ascii_lowercase * 3 + string.ascii_uppercase + string.digits)
_STROKES: dict[str, list[list[tuple[float, float]]]] = {
    "cross": [[(-1, -1), (1, 1)], [(1, -1), (-1, 1)]],
    "tick": [[(-0.9, 0), (-0.3, 0.8), (1.2, -1.3)]],
    "left tick": [[(0.9, 0), (0.3, 0.8), (-1.1, -1.2)]],
    "slash": [[(-0.9, 0.9), (0.9, -0.9)]],
}


def marked_box(random: Random) -> tuple[np.ndarray, np.ndarray, np.ndarray, Mark]:
    """The form's grey image, a page's, the box, and the mark on the page."""
    kind = str(random.choice(list(_KINDS), p=list(_KINDS.values())))
    widest = {"word": (1, 3.5), "cell": (1, 4), "bubble": (1, 1.6)}.get(kind, (1, 1.1))
    ratio = random.uniform(*widest) if kind in ("word", "cell") or random.random() < 0.3 else 1
    half = random.uniform(*((18, 55) if kind in ("word", "cell") else (10, 34))) * np.r_[ratio, 1]
    slack = 1 + abs(random.normal(0, 0.2)) * (kind in ("square", "bubble"))
    middle = slack * (half + half[1]) + 10
    box = np.r_[middle - slack * half, middle + slack * half] + random.normal(0, 0.06 * half[1], 4)
    blank = np.zeros(np.rint(2 * middle[::-1]).astype(int), np.uint8)
    page = _printed(blank, kind, middle, half, random).copy()
    mark = Mark(random.choice(3, p=(0.45, 0.42, 0.13)))
    _add(page, mark, kind, middle, half, random)
    if random.random() < 0.25:
        # The answer beside it, which may reach into the box.
        step = np.eye(2)[random.integers(2)] * random.choice([-1, 1]) * random.uniform(2.1, 2.8)
        _add(
            page, Mark.TICK, "bare" if kind == "cell" else kind, middle + step * half, half, random
        )
    if random.random() < 0.1:
        # The form's image may be a filled copy, and even this very page.
        _add(blank, Mark.TICK, kind, middle, half, random)
        blank = page.copy() if random.random() < 0.3 else blank
    own = _scanned(blank, random) if random.random() < 0.5 else 255 - blank
    return own, _scanned(_soiled(page, random), random), box, mark


def _printed(
    ink: np.ndarray, kind: str, middle: np.ndarray, half: np.ndarray, random: Random
) -> np.ndarray:
    shade, pen = int(random.choice([255, 255, 200, 110])), int(random.choice([1, 2, 2, 3, 4]))
    letters = int(random.random() < (0.6 if kind == "bubble" else 0.05))
    pitch = 2 * half * (1 if kind == "cell" else random.uniform(1.25, 3.5, 2))
    has_label = kind != "cell" and random.random() < 0.5
    for step in np.array([(0, 0), (0, -1), (0, 1), (-1, 0), (1, 0)])[: 3 if has_label else 5]:
        at = middle + step * pitch
        corners = [np.rint(at + sign * half).astype(int).tolist() for sign in (-1, 1)]
        if kind == "bubble":
            cv2.ellipse(ink, (at.tolist(), (2 * half).tolist(), 0), (shade,), pen, cv2.LINE_AA)
        elif kind in ("square", "cell"):
            cv2.rectangle(ink, corners[0], corners[1], (shade,), pen, cv2.LINE_AA)
        count = max(round(2 * half[0] / half[1] - random.uniform(0, 2)), 1)
        count = count if kind == "word" else letters
        _put(ink, count, at, half[1] * random.uniform(0.55, 1), shade, random)
    if has_label:
        at = middle + random.choice([-1, 1]) * np.r_[half[0] + 3.2 * half[1], 0]
        _put(ink, 6, at, half[1] * random.uniform(0.8, 1.1), shade, random)
    return ink


def _put(
    ink: np.ndarray, count: int, middle: np.ndarray, tall: float, shade: int, random: Random
) -> None:
    text, font = "".join(random.choice(_LETTERS, count)), int(random.choice(_FONTS))
    style = font, tall / 22, int(random.integers(1, 2 + int(tall) // 10))
    wide, high = cv2.getTextSize(text, *style)[0]
    origin = round(middle[0] - wide / 2), round(middle[1] + high / 2)
    cv2.putText(ink, text, origin, style[0], style[1], (shade,), style[2], cv2.LINE_AA)


def _add(
    ink: np.ndarray, mark: Mark, kind: str, middle: np.ndarray, half: np.ndarray, random: Random
) -> None:
    if mark == Mark.NONE:
        return
    pen, square = np.zeros_like(ink), np.full(2, half[1])
    own = square * random.uniform(0.6, 0.9) if kind in ("cell", "bare") else half
    at = middle + random.normal(0, 0.12, 2) * half + random.uniform(-0.5, 0.5) * (half - own)
    width = int(random.choice([1, 2, 2, 3, 3, 4]))
    ring, fill = {"word": (0.75, 0), "bubble": (0.1, 0.55), "square": (0.07, 0.15)}.get(
        kind, (0, 0)
    )
    chance = random.random()
    if mark == Mark.SCRIBBLED_OUT:
        size = own * (random.uniform(0.8, 1.2) if kind == "word" else random.uniform(1.25, 1.8))
        strokes = [_hatch(random, size[1] / 5) * size for _ in range(random.integers(1, 4))]
    elif chance < ring:
        turns = random.uniform(0, 7) + np.linspace(0, random.uniform(5.6, 8), 30)
        radii = random.uniform(*((0.7, 1.25) if kind == "word" else (1.25, 1.6)), 2) * half
        spiral = np.linspace(1, random.uniform(0.85, 1.15), 30)[:, None]
        strokes = [np.column_stack([np.cos(turns), np.sin(turns)]) * radii * spiral]
    elif chance < ring + fill:
        size, at = half * random.uniform(0.6, 1.08), (middle + at) / 2
        strokes = [_hatch(random, size[1] / 2) * size for _ in range(random.integers(1, 3))]
        if random.random() < 0.5:
            cv2.ellipse(pen, (at.tolist(), (2 * size).tolist(), 0), (255,), -1, cv2.LINE_AA)
        if kind == "square" and random.random() < 0.4:
            corners = [np.rint(middle + sign * half).astype(int).tolist() for sign in (-1, 1)]
            cv2.rectangle(pen, corners[0], corners[1], (255,), -1)
    else:
        shape = _STROKES[random.choice(list(_STROKES), p=(0.48, 0.37, 0.05, 0.1))]
        size = (
            np.minimum(own, 1.5 * square) * random.uniform(0.45, 1.35) * random.uniform(0.8, 1.2, 2)
        )
        strokes = [(one + random.normal(0, 0.15, one.shape)) * size for one in map(np.array, shape)]
    points = [np.rint(at + one).astype(np.int32) for one in strokes]
    cv2.polylines(pen, points, False, (255,), width, cv2.LINE_AA)
    np.maximum(ink, cv2.convertScaleAbs(pen, alpha=random.uniform(0.25, 1)), out=ink)


def _hatch(random: Random, turns: float) -> np.ndarray:
    """To and fro over the unit disc, in any direction."""
    along = np.linspace(-0.95, 0.95, 6 + int(turns * random.uniform(1, 2.5)))
    across = np.resize([-1, 1], len(along)) * np.sqrt(1.1 - along**2)
    points = (along + 1j * across) * np.exp(1j * random.uniform(0, 7))
    return np.column_stack([points.real, points.imag]) + random.normal(0, 0.06, (len(along), 2))


def _soiled(ink: np.ndarray, random: Random) -> np.ndarray:
    """Moved a little, with streaks and specks."""
    size = np.array(ink.shape[::-1])
    move = cv2.getRotationMatrix2D(
        (size / 2).tolist(), random.normal(0, 1), random.normal(1, 0.015)
    )
    move = move + np.outer(random.normal(0, 2, 2), [0, 0, 1])
    ink = cv2.warpAffine(ink, move, size.tolist())
    for _ in range(random.choice([0, 1, 2], p=(0.8, 0.15, 0.05))):
        at, way = size * random.uniform(0.2, 0.8, 2), np.eye(2)[random.integers(2)]
        way = 500 * (way + random.normal(0, 0.03, 2))
        ends = [np.rint(at + sign * way).astype(int).tolist() for sign in (-1, 1)]
        cv2.line(ink, *ends, (random.uniform(60, 255),), int(random.integers(1, 5)))  # type: ignore[call-overload]
    for _ in range(random.choice([0, 2, 8, 30], p=(0.55, 0.25, 0.15, 0.05))):
        at = (size * random.random(2)).astype(int).tolist()
        cv2.circle(ink, at, int(random.choice([0, 1, 1, 2])), (random.uniform(80, 255),), -1)
    return ink


def _scanned(ink: np.ndarray, random: Random) -> np.ndarray:
    dark = cv2.GaussianBlur(ink.astype(np.float32) / 255, (0, 0), random.uniform(0.4, 1.6))
    noise = random.standard_normal(ink.shape, np.float32)
    if random.random() < 0.25:
        # A photocopy in black and white, whose lines have swollen.
        dark = (dark + 0.02 * noise > random.uniform(0.06, 0.2)).astype(np.float32)
        dark = cv2.dilate(dark, np.ones((int(random.integers(1, 4)),) * 2, np.uint8))
        dark = cv2.GaussianBlur(dark, (0, 0), 0.7)
    grey = random.uniform(140, 255) * (1 - random.uniform(0.6, 1) * dark)
    grey *= np.linspace(1, random.normal(1, 0.03), len(ink))[:, None]
    return (grey + noise * random.choice([0, 1, 3, 6])).clip(0, 255).astype(np.uint8)

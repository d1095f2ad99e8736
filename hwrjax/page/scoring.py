"""Score found lines and their words against a page's published lines."""

from collections import Counter
from typing import Any

import cv2
import numpy as np
from jaxtyping import Int
from rapidfuzz.distance import LCSseq, Levenshtein

from hwrjax.core.text import canonical
from hwrjax.io.images.page_images import Points
from hwrjax.io.truth.page_truth import TrueLine
from hwrjax.page.transcript import ReadLine

_SAMPLES = 40
_COVERED, _PART = 0.5, 0.15
"""Shares of a published line's length: to count as found, and as one of its parts."""
_COUNTS = (
    *("pages", "unreadable", "lines", "lines_found", "lines_missed", "lines_split"),
    *("lines_merged", "lines_extra", "words", "words_right", "words_extra"),
)


def score_page(found: list[ReadLine], truth: list[TrueLine]) -> Counter[str]:
    """Counts that add up over pages. A word is compared with the published line that it lies on."""
    truth = [line for line in truth if line.text and len(line.outline) > 2]
    lengths = [max(cv2.minAreaRect(line.outline.astype("f"))[1]) + 1 for line in truth]
    shares = np.zeros((len(found), len(truth) + 1))
    read: list[list[str]] = [[] for _ in range(len(truth) + 1)]
    for row, one in zip(shares, found, strict=True):
        line = one.line
        body = line.baseline + 0.3 * line.ascent * line.direction[::-1] * (1, -1)
        knots, along = np.linspace(0, 1, len(body)), (np.arange(_SAMPLES) + 0.5) / _SAMPLES
        samples = np.column_stack([np.interp(along, knots, axis) for axis in body.T])
        owners = _owners(samples, truth, slack=0.25 * line.height)
        np.add.at(row, owners, line.length / _SAMPLES)
        for word, corners in one.words():
            nearest = np.linalg.norm(samples - corners.mean(0), axis=1).argmin()
            read[owners[nearest]].append(canonical(word.text))
    shares = shares[:, :-1] / lengths
    parts = shares > _PART
    whole = shares.sum(0) >= _COVERED
    counts = Counter(
        pages=1,
        lines=len(truth),
        lines_found=int(whole.sum()),
        lines_missed=int((~whole).sum()),
        lines_split=int((whole & (parts.sum(0) > 1)).sum()),
        lines_merged=int(((shares >= _COVERED).sum(1) > 1).sum()),
        lines_extra=int((~parts.any(1)).sum()),
        words_extra=len(read[-1]),
    )
    for published, words in zip(truth, read, strict=False):
        written = canonical(published.text).split()
        counts.update(
            words=len(written),
            words_right=LCSseq.similarity(words, written),
            word_errors=Levenshtein.distance(words, written),
            characters=len(" ".join(written)),
            character_errors=Levenshtein.distance(" ".join(words), " ".join(written)),
        )
    return counts


def summarise_pages(counts: Counter[str]) -> dict[str, Any]:
    """The counts, and error rates as fractions. Words beside the published lines are no errors."""
    return {name: counts[name] for name in _COUNTS} | {
        "word_error_rate": counts["word_errors"] / max(counts["words"], 1),
        "character_error_rate": counts["character_errors"] / max(counts["characters"], 1),
    }


def _owners(points: Points, truth: list[TrueLine], slack: float) -> Int[np.ndarray, " points"]:
    """The line that each point lies deepest in, or one more than the last."""
    depths = np.full((len(points), len(truth) + 1), -np.inf)
    depths[:, -1] = -slack
    low, high = points.min(0) - slack, points.max(0) + slack
    for column, (outline, _, _) in enumerate(truth):
        if (outline.min(0) <= high).all() and (outline.max(0) >= low).all():
            polygon = outline.astype("f")
            depths[:, column] = [cv2.pointPolygonTest(polygon, at, True) for at in points.tolist()]
    return depths.argmax(1)

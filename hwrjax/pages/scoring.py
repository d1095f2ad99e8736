"""Score found lines and their words against a page's published lines."""

from collections import Counter
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import cv2
import numpy as np
from jaxtyping import Int
from rapidfuzz.distance import LCSseq, Levenshtein

from hwrjax.errors import HwrjaxError
from hwrjax.formats.ground_truth import find_documents
from hwrjax.formats.images import Picture, Source, files_below
from hwrjax.formats.layout import LayoutPage, Points, read_layout
from hwrjax.review.transcript import ReadLine
from hwrjax.text import canonical, tidy

_SAMPLES = 40
_COVERED, _PART = 0.5, 0.15
"""Shares of a published line's length: to count as found, and as one of its parts."""
_COUNTS = (
    *("pages", "unreadable", "lines", "lines_found", "lines_missed", "lines_split"),
    *("lines_merged", "lines_extra", "words", "words_right", "words_extra"),
)


class TrueLine(NamedTuple):
    """A published line, in pixels. Its baseline may have no points."""

    outline: Points
    baseline: Points
    text: str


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


# The whole lines of PAGE XML and ALTO pages, against which found lines are scored.


def read_true_pages(path: Path) -> list[LayoutPage]:
    """The pages of one document, or of all below a folder, that have some text."""
    documents = find_documents(files_below(path) if path.is_dir() else [path])
    pages = [page for document in documents for page in read_layout(document).pages]
    pages = [page for page in pages if any(line.whole.text.strip() for line in page.lines)]
    if not pages:
        raise HwrjaxError(
            f"{path}: holds no transcribed page. Give PAGE XML or ALTO, or a folder of them."
        )
    return pages


def page_source(page: LayoutPage) -> Source:
    """The image that a page describes."""
    name = f"{page.image.file}" + f"#{page.image.number + 1}" * (page.image.number > 0)
    return Source(name, partial(_picture, page))


def true_lines(page: LayoutPage, *, scaled: bool = True) -> list[TrueLine]:
    """Its lines on that image. If that will not open, they can still be had as stated."""
    scale = page.image.load()[1] if scaled else 1
    return [
        TrueLine(whole.outline * scale, baseline * scale, tidy(whole.text))
        for whole, _, baseline in page.lines
    ]


def _picture(page: LayoutPage) -> Picture:
    return Picture(page.image.load()[0])

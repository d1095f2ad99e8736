"""Accuracy, calibration and rejection, over readings whose truth is known."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from rapidfuzz.distance import Levenshtein

from hwrjax.results import Reading
from hwrjax.text import canonical

_CALIBRATION_BINS = 10
_REJECTED_SHARES = (0, 0.01, 0.02, 0.03, 0.05, 0.07, 0.1, 0.15, 0.2, 0.3, 0.4, 0.5, 0.7, 0.9)


def summarise(readings: Sequence[Reading], truths: Sequence[str]) -> dict[str, Any]:
    """Rates as fractions. A hit is the exact text, and an unreadable image is a miss."""
    truths = [canonical(truth) for truth in truths]
    texts = [[canonical(h.text) for h in reading.hypotheses] for reading in readings]
    ranks = np.array(
        [
            [*own, truth].index(truth) if truth in own else np.inf
            for own, truth in zip(texts, truths, strict=True)
        ]
    )
    right, best = ranks == 0, [own[0] if own else "" for own in texts]
    first_pass = [
        _first_pass_text(reading) == truth for reading, truth in zip(readings, truths, strict=True)
    ]
    confidences = np.array([reading.confidence for reading in readings])
    accepted = np.array([bool(r.hypotheses) and not r.rejected for r in readings])
    return {
        "count": len(readings),
        "unreadable": sum(reading.error is not None for reading in readings),
        **{f"top{n}": float((ranks < n).mean()) for n in (1, 2, 5, 10)},
        "top1_first_pass": float(np.mean(first_pass)),
        "character_error_rate": character_error_rate(best, truths),
        "word_error_rate": word_error_rate(best, truths),
        "accepted": float(accepted.mean()),
        "accepted_error": float((accepted & ~right).sum() / max(accepted.sum(), 1)),
        "calibration_error": calibration_error(confidences, right),
        "rejection_curve": rejection_curve(confidences, right),
    }


def character_error_rate(texts: Sequence[str], truths: Sequence[str]) -> float:
    """Edits over the truths' characters."""
    return sum(map(Levenshtein.distance, texts, truths)) / max(1, sum(map(len, truths)))


def word_error_rate(texts: Sequence[str], truths: Sequence[str]) -> float:
    """Edits over the truths' words, which are split at spaces and keep their punctuation."""
    read, written = ([text.split() for text in side] for side in (texts, truths))
    return sum(map(Levenshtein.distance, read, written)) / max(1, sum(map(len, written)))


def right_words(text: str, truth: str) -> list[bool]:
    """For each word of a text, whether the shortest list of edits to the truth keeps it."""
    words = canonical(text).split()
    edits = Levenshtein.editops(words, canonical(truth).split())
    wrong = {edit.src_pos for edit in edits if edit.tag != "insert"}
    return [place not in wrong for place in range(len(words))]


def calibration_error(confidences: np.ndarray, right: np.ndarray) -> float:
    """The mean gap between confidence and accuracy, over ten equal bins of confidence."""
    bins = np.minimum(confidences * _CALIBRATION_BINS, _CALIBRATION_BINS - 1).astype(int)
    return float(np.abs(np.bincount(bins, confidences - right)).sum() / len(bins))


def rejection_curve(confidences: np.ndarray, right: np.ndarray) -> list[dict[str, float]]:
    """The error among the readings that remain as the least confident are rejected."""
    order = np.argsort(-confidences, kind="stable")
    kept = sorted(
        {max(1, round(len(order) * (1 - share))) for share in _REJECTED_SHARES}, reverse=True
    )
    return [
        {
            "rejected": 1 - count / len(order),
            "error": float(1 - right[order[:count]].mean()),
            "threshold": float(confidences[order[count - 1]]),
        }
        for count in kept
    ]


def _first_pass_text(reading: Reading) -> str | None:
    best = max(reading.hypotheses, key=lambda hypothesis: hypothesis.first_pass_score, default=None)
    return canonical(best.text) if best else None

"""From characters' spans to their boxes in the user's pixels."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool, Int

from hwrjax.results import Box

Spans = Int[np.ndarray, "spellings characters 2"]
Boxes = Int[np.ndarray, "pieces 4"]

_STEPS = np.linspace(0, 1, 32)
"""The places tried for a cut, from one mark to the next."""
_SIGNS, _NOWHERE = np.array([1, 1, -1, -1]), 2**30
_WIDTHS = {" ": 0.0} | dict.fromkeys("iljI1.,:;'", 0.55) | dict.fromkeys("mwMW", 1.4)
_CAPITAL_WIDTH = 1.25


def share_columns(marks: Spans, spellings: Sequence[str], boxes: Boxes) -> Spans:
    """CTC only marks a spot in each character. Give each character all of its columns.

    The cuts fall between the marks, cross little ink, and leave each character its usual width.
    """
    heights = np.maximum(boxes[:, 3] - boxes[:, 1], 0)
    inked = np.sort(heights[heights > 0])
    if not len(inked) or not marks.size:
        return np.broadcast_to([0, len(boxes)], marks.shape)
    sides = np.zeros(len(boxes) + 2, np.float32)
    sides[1:-1] = 2 * heights / (inked[len(inked) // 2] + inked[(len(inked) - 1) // 2])
    crossed, inked_before = np.minimum(sides[:-1], sides[1:]), (sides[:-1] > 0).cumsum(dtype="f4")

    # Positions past a spelling's end have no width, and lie at the right edge.
    count, longest, _ = marks.shape
    widths, centres = np.zeros((longest, count), np.float32), marks.sum(2).T // 2
    firsts, lasts = limits = np.full((2, longest + 1, count), len(boxes))
    limits[:, 0] = 0
    for row, spelling in enumerate(spellings):
        size = len(spelling)
        widths[:size, row] = list(map(_width, spelling))
        firsts[1:size, row], lasts[1:size, row] = centres[: size - 1, row] + 1, centres[1:size, row]
    choices = np.rint(firsts[..., None] + (lasts - firsts)[..., None] * _STEPS).astype(int)
    position = inked_before[choices] * (widths.sum(0) / len(inked))[:, None]
    starts, crossing = position[:-1] + widths[..., None], crossed[choices[1:]]

    costs = position[1:, :, None] - starts[..., None]
    costs *= costs
    for character in range(1, longest):
        costs[character] += (costs[character - 1].min(1) + crossing[character - 1])[..., None]
    rows, chosen, cuts = np.arange(count), np.zeros(count, int), lasts
    for character in reversed(range(longest)):
        chosen = costs[character, rows, :, chosen].argmin(1)
        cuts[character] = choices[character, rows, chosen]
    return np.stack([cuts[:-1].T, cuts[1:].T], axis=2)


def boxes_of_spans(
    boxes: Boxes, spans: Int[np.ndarray, "spans 2"], inkless: Bool[np.ndarray, " spans"]
) -> list[Box | None]:
    """The box around each span's ink. One that takes room but has no ink gets the paper between."""
    # With two sides negated, a union is a minimum.
    signed = np.full((len(boxes) + 1, 4), _NOWHERE)
    np.multiply(boxes, _SIGNS, out=signed[:-1], where=boxes[:, :1] < boxes[:, 2:3])
    begins, ends = spans.clip(0, len(boxes)).T
    own = np.minimum.reduceat(signed, np.stack([begins, ends], axis=1).ravel())[::2]
    found = (own[:, 0] < _NOWHERE) & (begins < ends)
    own *= _SIGNS
    if (gaps := (inkless | ~found) & (begins < ends)).any():
        before = np.minimum.accumulate(np.roll(signed, 1, 0))[begins] * _SIGNS
        after = np.minimum.accumulate(signed[::-1])[::-1][ends] * _SIGNS
        gaps &= (before[:, 0] < _NOWHERE) & (after[:, 0] < _NOWHERE)
        left, right = np.minimum(before[:, 2], after[:, 0] - 1).clip(0), after[:, 0].clip(1)
        top, bottom = np.minimum(before[:, 1], after[:, 1]), np.maximum(before[:, 3], after[:, 3])
        own[gaps], found = np.stack([left, top, right, bottom], axis=1)[gaps], found | gaps
    return [
        tuple(box) if real else None for box, real in zip(own.tolist(), found.tolist(), strict=True)
    ]


def _width(char: str) -> float:
    return _WIDTHS.get(char, _CAPITAL_WIDTH if char.isupper() else 1)

"""New texts in real hands, from runs of one writer's characters.

This is StackMix (Shonenkov et al., 2021), on lines that were first stood upright on one baseline.
The texts and the accents are synthetic, and the letters' strokes are real.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import combinations_with_replacement
from typing import NamedTuple

import cv2
import numpy as np
from jaxtyping import Bool, Float, Int, UInt8

from experiments.harness.words import CutLine, Paper
from experiments.synthetic.accents import BASELINE, ROWS, X_HEIGHT, Canvas, accent, bare

_SHORT, _TALL, _TALL_HEIGHT = set("acemnorsuvwx"), set("0123456789ABCDEHKLMNORSTUVW"), 1.6
_SLANTS = np.linspace(-0.4, 1.2, 9)
_INK, _FEWEST_CHARACTERS, _LONGEST_RUN, _BORROWED = 80, 40, 5, 0.3
_EXAMPLES, _NEIGHBOURS, _AGREEING = 400, 12, 4


class UprightLine(NamedTuple):
    """A line with no slant, whose small letters are `X_HEIGHT` high and stand on the `BASELINE`.

    Attributes:
        seams: The column of each cut in each row.
        pen: The width of its strokes.
    """

    canvas: UInt8[np.ndarray, "rows columns"]
    text: str
    seams: Int[np.ndarray, "characters+1 rows"]
    pen: float

    def piece(self, first: int, last: int) -> tuple[Canvas, int, int]:
        """These characters alone, and the columns at which their body begins and ends."""
        left, right = self.seams[first], self.seams[last]
        columns = np.arange(left.min(), max(right.max(), left.min()) + 1)
        own = (columns >= left[:, None]) & (columns < right[:, None])
        body = BASELINE - X_HEIGHT // 2
        ink = self.canvas.take(columns, 1, mode="clip") * own * np.float32(1 / 255)
        return ink, left[body] - columns[0], right[body] - columns[0]


Runs = dict[str, list[tuple[UprightLine, int]]]
"""Where each run of characters begins."""


def upright_hands(lines: Sequence[CutLine]) -> Iterator[list[UprightLine]]:
    """The lines of each writer, all stood up by that writer's slant."""
    by_writer: dict[str, list[CutLine]] = defaultdict(list)
    for line in lines:
        by_writer[line.writer].append(line)
    for own in by_writer.values():
        slant = _SLANTS[sum(map(_uprightness, own[:8])).argmax()]  # type: ignore[union-attr]
        yield [upright for line in own if (upright := _upright(line, slant))]


class Splicer:
    """Writes any text that the alphabet can spell."""

    def __init__(self, hands: Sequence[Sequence[UprightLine]]) -> None:
        self._hands: list[Runs] = []
        self._lenders: Runs = defaultdict(list)
        clear, sizes = iter(_clearly_cut([line for hand in hands for line in hand])), []
        for hand in hands:
            runs: Runs = defaultdict(list)
            for line in hand:
                for first, last in combinations_with_replacement(np.flatnonzero(next(clear)), 2):
                    if last - first < _LONGEST_RUN:
                        runs[line.text[first : last + 1]].append((line, int(first)))
            letters = [run for run in runs if len(run) == 1]
            for letter in letters:
                self._lenders[letter] += runs[letter]
            if (size := sum(len(runs[letter]) for letter in letters)) > _FEWEST_CHARACTERS:
                self._hands.append(runs)
                sizes.append(size**0.5)
        self._bounds = np.cumsum(sizes)

    def __call__(
        self, text: str, random: np.random.Generator, longest: int = 3
    ) -> tuple[Paper, str] | None:
        """In runs of up to `longest` characters. What a writer lacks, another one lends."""
        hand = self._hands[self._bounds.searchsorted(random.uniform(0, self._bounds[-1]))]
        plain = "".join(bare(char) if len(bare(char)) == 1 else char for char in text)
        sheet, at, done = np.zeros((ROWS, 80 * (len(text) + 3)), np.float32), 80, 0
        tracking = random.normal(0, 1) if random.random() < 0.8 else random.uniform(1, 6)
        while done < len(text):
            if text[done] == " ":
                at, done = at + int(X_HEIGHT * random.uniform(0.7, 1.6)), done + 1
                continue
            wanted = slice(done, done + random.integers(1, longest + 1))
            if not (run := self._run(hand, text[wanted].split()[0], plain[wanted], random)):
                return None
            ink, begin, end, size = run
            if not 0 <= at - begin < sheet.shape[1] - ink.shape[1]:
                return None
            place = sheet[:, at - begin : at - begin + ink.shape[1]]
            np.maximum(place, ink, out=place)
            at, done = at + end - begin + round(tracking + random.normal(0, 0.7)), done + size
        return _slanted(sheet[:, : at + 60], random), text

    def _run(
        self, hand: Runs, text: str, plain: str, random: np.random.Generator
    ) -> tuple[Canvas, int, int, int] | None:
        """The longest start of `text` that can be had, with the accents that it then lacks."""
        starts = [x[:n] for n in range(len(text), 0, -1) for x in (text, plain)]
        start = next(filter(hand.get, starts), plain[0])
        places = hand.get(start, [])
        # A writer's only z would soon be known by heart.
        if len(start) == 1 and len(places) < 3 and (not places or random.random() < _BORROWED):
            places = self._lenders[start]
        if not places:
            return None
        line, first = places[random.integers(len(places))]
        ink, begin, end = line.piece(first, first + len(start))
        ink, shift = np.pad(ink, ((0, 0), (X_HEIGHT, X_HEIGHT))), X_HEIGHT - line.seams[first].min()
        for at, (wanted, written) in enumerate(zip(text, start, strict=False), first):
            if wanted != written:
                edges = line.seams[at : at + 2] + shift
                if not accent(ink, wanted, edges, line.pen, random):
                    return None
        return ink, begin + X_HEIGHT, end + X_HEIGHT, len(start)


def _clearly_cut(lines: Sequence[UprightLine]) -> list[Bool[np.ndarray, " characters"]]:
    """Which characters look like others of their kind. A bad cut leaves half of one, or two."""

    def look(line: UprightLine, at: int) -> np.ndarray:
        ink = line.piece(at, at + 1)[0]
        middle = int(np.average(np.arange(ink.shape[1]), weights=ink.sum(0) + 1e-6))
        square = np.pad(ink, ((0, 0), (24, 24)))[14:78, middle : middle + 48]
        small = cv2.resize(square, (12, 16), interpolation=cv2.INTER_AREA)
        small = np.sqrt(cv2.GaussianBlur(small, (0, 0), 0.6)).ravel()
        return small / (np.linalg.norm(small) + 1e-6)

    looks = np.array([look(line, at) for line in lines for at in range(len(line.text))])
    chars = np.array([char for line in lines for char in line.text])
    order = np.random.default_rng(0).permutation(len(chars))
    known = np.concatenate([order[chars[order] == char][:_EXAMPLES] for char in np.unique(chars)])
    clear = np.zeros(len(chars), bool)
    for some in np.array_split(np.arange(len(chars)), 1 + len(chars) // 2000):
        nearest = np.argpartition(-looks[some] @ looks[known].T, _NEIGHBOURS)[:, :_NEIGHBOURS]
        clear[some] = (chars[known[nearest]] == chars[some, None]).sum(1) >= _AGREEING
    return np.split(clear & (chars != " "), np.cumsum([len(line.text) for line in lines])[:-1])


def _slanted(sheet: Canvas, random: np.random.Generator) -> Paper:
    """To either side, cropped closely or with a margin."""
    # Few of the real hands lean back, and the network would take all such for mirrored.
    slant = random.uniform(0.15, 0.5) if random.random() < 0.15 else random.normal(-0.08, 0.22)
    sheet = _sheared(sheet, slant)
    left, top, width, height = cv2.boundingRect((sheet > 0.3).astype(np.uint8))
    margin = int(random.choice([1, 1, 3, 8]))
    sheet = np.pad(sheet[top : top + height, left : left + width], margin)
    return (255 - 255 * sheet.clip(0, 1)).astype(np.uint8)


def _sheared(canvas: np.ndarray, slant: float) -> np.ndarray:
    """With half its height added at both ends. A positive `slant` stands up what leans right."""
    rows, columns = canvas.shape
    move = np.array([[1, slant, (1 - slant) * rows / 2], [0, 1, 0]])
    return cv2.warpAffine(canvas, move, (columns + rows, rows))


def _uprightness(line: CutLine) -> Float[np.ndarray, " slants"]:
    ink = (line.canvas > _INK).astype(np.float32)
    return np.array([np.square(_sheared(ink, slant).sum(0)).sum() for slant in _SLANTS])


def _upright(line: CutLine, slant: float) -> UprightLine | None:
    """The letters whose height is known give the baseline and the scale."""
    inked = (line.canvas > _INK // 2).astype(np.uint8)
    if cv2.erode(cv2.dilate(inked, np.ones((2, 1))), np.ones((1, 70)), borderValue=(0,)).any():
        return None  # A rule would be cut into dashes.
    canvas = _sheared(line.canvas, slant)
    marks = line.marks + len(canvas) / 2
    seams = _seams(canvas, marks)
    kinds, height = (_SHORT, 1.0) if len(_SHORT & set(line.text)) > 1 else (_TALL, _TALL_HEIGHT)
    cut = UprightLine(canvas, line.text, seams, 0)
    known = [at for at, char in enumerate(line.text) if char in kinds]
    found = [(marks[at], *rows) for at in known if (rows := _main_rows(cut.piece(at, at + 1)[0]))]
    if not found:
        return None
    columns, tops, bottoms = np.transpose(found)
    scale = X_HEIGHT * height / np.median(bottoms - tops)
    if not 0.3 < scale < 2.6:
        return None
    near = np.lib.stride_tricks.sliding_window_view(np.pad(bottoms, 2, "symmetric"), 5)
    x = np.arange(round(canvas.shape[1] * scale)) / scale
    y = np.interp(x, columns, np.median(near, 1)) + (np.arange(ROWS)[:, None] - BASELINE) / scale
    if scale < 0.8:
        canvas = cv2.GaussianBlur(canvas, (0, 0), 0.35 / scale)
    canvas = cv2.remap(canvas, np.broadcast_to(x, y.shape).astype("f"), y.astype("f"), 2)
    canvas = _without_scraps(canvas)
    ink = canvas > _INK
    pen = ink.sum() / max(1, (ink[1:] != ink[:-1]).sum() + (ink[:, 1:] != ink[:, :-1]).sum()) * 2.4
    return UprightLine(canvas, line.text, _seams(canvas, marks * scale), float(pen))


def _main_rows(ink: Canvas) -> tuple[int, int] | None:
    """The top and the bottom of the largest stroke."""
    count, _, stats, _ = cv2.connectedComponentsWithStats((ink > _INK / 255).astype(np.uint8))
    if count < 2:
        return None
    _, top, _, height, _ = stats[1 + stats[1:, 4].argmax()]
    return top, top + height


def _without_scraps(canvas: UInt8[np.ndarray, "rows columns"]) -> np.ndarray:
    """Without the paper's grain, and without what lies wholly below the line or far above it."""
    _, labels, stats, _ = cv2.connectedComponentsWithStats((canvas > _INK // 2).astype(np.uint8))
    tops, bottoms = stats[:, 1], stats[:, 1] + stats[:, 3]
    kept = (tops < BASELINE + 2) & (bottoms > BASELINE - 2.2 * X_HEIGHT) & (stats[:, 4] > 3)
    kept[0] = False
    return canvas * cv2.dilate(kept[np.asarray(labels, int)].astype(np.uint8), np.ones((3, 3)))


def _seams(
    canvas: UInt8[np.ndarray, "rows columns"], marks: Float[np.ndarray, " characters"]
) -> Int[np.ndarray, "characters+1 rows"]:
    """Between each two marks, the path from top to bottom that crosses the least ink."""
    rows, columns = canvas.shape
    middles, gaps = (marks[1:] + marks[:-1]) / 2, np.maximum(np.diff(marks), 2)
    reach = np.arange(-X_HEIGHT, X_HEIGHT + 1)
    places = (middles.round().astype(int)[:, None] + reach).clip(0, columns - 1)
    costs = canvas[:, places] / 255 + 0.25 * (reach / gaps[:, None]) ** 2
    steps = np.zeros(costs.shape, int)
    for row in range(1, rows):
        before = np.pad(costs[row - 1], ((0, 0), (1, 1)), constant_values=np.inf)
        ways = np.stack([before[:, :-2] + 0.06, before[:, 1:-1], before[:, 2:] + 0.06])
        steps[row], costs[row] = ways.argmin(0) - 1, costs[row] + ways.min(0)
    cuts, at = np.arange(len(middles)), costs[-1].argmin(1)
    seams = np.zeros((len(marks) + 1, rows), int)
    for row in reversed(range(rows)):
        seams[1:-1, row], at = places[cuts, at], at + steps[row, cuts, at]
    inked = np.flatnonzero((canvas > _INK).any(0))
    seams[0], seams[-1] = (inked[0] - 1, inked[-1] + 2) if len(inked) else (0, columns)
    return np.maximum.accumulate(seams.clip(0, columns))

"""The lines that the bundled models learn from: real ones, pieces of those, and synthetic ones."""

import json
import warnings
from collections import Counter
from collections.abc import Callable, Collection, Mapping, Sequence
from functools import cached_property, partial
from pathlib import Path

import cv2
import numpy as np

from experiments.alphabets import LATIN
from experiments.harness import hands
from experiments.harness.kept import kept
from experiments.harness.words import CutLine, Paper, cut_lines
from experiments.synthetic.splicing import Splicer, upright_hands
from experiments.synthetic.texts import Texts
from experiments.synthetic.words import Writer
from hwrjax import align, load_model, read
from hwrjax.cli.console import track
from hwrjax.formats.ground_truth import Sample, read_ground_truth
from hwrjax.image.line_image import find_line
from hwrjax.models.line_model import LineModel
from hwrjax.text import canonical
from hwrjax.training.fit_lines import illegible
from hwrjax.training.strips import DrawLine, Line

TRAINED_ON = (
    "Trained on DHSD, GNHK, CSAFE, CodeOCR, Bentham R0, the Minutes of the Swiss Federal Council, "
    "letters of the Library of Congress, "
    "the French and English sets of HTR-United, HTRomance and FoNDUE, Danish parish registers, "
    "EMNIST, UJI Pen Characters, "
    "Pendigits and openly licensed fonts. docs/models.md of hwrjax names their makers and licences."
)
DrawPaper = Callable[[np.random.Generator], tuple[np.ndarray, str] | None]
_CUT_ROWS = {
    "bentham": 200,
    "csafe": 900,
    "dhsd": 2000,
    "gnhk_lines": 700,
    "stanford": 160,
    "codeocr": 200,
    "cremma20": 100,
    "poilus": 350,
    "american_letters": 500,
}
"""How many lines of each set are cut into words and characters."""
_CUT_NUMBERS = {"parish_numbers": 2400, "lectaurep": 1500}
"""The same for rows of digits alone."""
_PAGE_SETS = ("american_letters",)
"""Whole pages with their text, but with no boxes of lines."""
_WITHOUT_STOPS = ("parish_numbers",)
"""Their texts leave full stops out, and would teach the network to pass over a decimal point."""
_OTHER_SCRIPTS = (
    "абвгдежзийклмнптфцчшщыэюяБГДЖИЛПФЯ",
    "αβγδεζηθλμξπσφψωΓΔΘΛΞΣΦΩ",
    "אבגדהחלמנעפצקרשת",
)
_OTHER_SCRIPT_SHARE, _PRINTED_SHARE, _REFRAMED_SHARE, _TIGHT_SHARE = 0.12, 0.05, 0.5, 0.3
_SLIPS = str.maketrans("β’", "ß'")
"""What some labels have in place of the character that was written."""


class Sources:
    """A way to draw lines for each name, as the front end of `model` frames them.

    Besides the sets' own names there are "words", which are cut from real lines with their real
    margins, "stitched", "foreign" and "digits", which are spliced from real characters,
    "synthetic", "codes" and "illegible". `model` places the characters of
    the lines that are cut, and those wait in the folder `work`. Only the sets `in_use` are cut.
    """

    def __init__(
        self,
        model: LineModel,
        data: Path,
        fonts: Path,
        share: Path,
        work: Path,
        in_use: Collection[str],
    ) -> None:
        self._model, self._data, self._work, self._in_use = model, data, work, in_use
        self._writer, self._texts = Writer(fonts, data / "glyphs"), Texts(share)
        self._draws: dict[str, DrawLine] = {}

    def __getitem__(self, name: str) -> DrawLine:
        if name not in self._draws:
            self._draws[name] = self._illegible() if name == "illegible" else self._framed(name)
        return self._draws[name]

    def _framed(self, name: str) -> DrawLine:
        made: dict[str, DrawPaper] = {
            "words": self._word,
            "stitched": lambda random: self._letters(self._texts.english(random), random, 5),
            "foreign": lambda random: self._letters(self._texts.foreign(random), random),
            "digits": lambda random: self._digits(self._texts.number(random), random),
            "synthetic": lambda random: self._written(self._texts(random), random),
            "codes": lambda random: self._written(self._texts.code(random), random),
        }
        paper = made.get(name) or self._real(name)

        def draw(random: np.random.Generator) -> Line:
            while True:
                pixels, text = paper(random) or (None, "")
                if pixels is None:
                    continue
                if self._model.framing.keeps_margins and random.random() < _REFRAMED_SHARE:
                    pixels = _reframed(pixels, random)
                if ink := self._model.find_ink(pixels):
                    return ink.pixels, text

        return draw

    def _real(self, name: str) -> DrawPaper:
        samples, texts, writers = self.rows(name)
        bounds = np.cumsum(turns(writers))

        def draw(random: np.random.Generator) -> tuple[np.ndarray, str]:
            row = bounds.searchsorted(random.uniform(0, bounds[-1]))
            return samples[row].source.load().pixels, texts[row]

        return draw

    def rows(self, name: str) -> tuple[list[Sample], list[str], list[str]]:
        """A real set's training lines that the alphabet can spell, their texts and writers."""
        rows = [
            (one, text, f"{name} {writer}")
            for one, writer in (self._aligned if name in _PAGE_SETS else self._published)(name)
            if (text := canonical(one.text.translate(_SLIPS))) and set(text) <= set(LATIN)
        ]
        samples, texts, writers = map(list, zip(*rows, strict=True))
        return samples, texts, writers

    def _published(self, name: str) -> list[tuple[Sample, str]]:
        writer_of = hands.writers_by_file(self._data, name, "train")
        samples = read_ground_truth(hands.manifest(self._data, name, "train"))
        if name in _WITHOUT_STOPS:
            stops = kept(self._work / f"stops {name}.pickle", partial(_final_stops, samples))
            samples = [
                x._replace(text=x.text + stop) for x, stop in zip(samples, stops, strict=True)
            ]
        return [(one, writer_of[Path(one.source.name).name]) for one in samples]

    def _aligned(self, name: str) -> list[tuple[Sample, str]]:
        """Each page counts as a writer. Which text belongs to which line is model-labelled."""
        if not (lines := self._work / f"{name}.jsonl").exists():
            model = load_model("fast").replace(recogniser=self._model)
            align(self._data / name / "train", lines, model=model, progress=track)
        rows = map(json.loads, lines.read_text("utf-8").splitlines())
        pages = [Path(row["file_name"].partition("#")[0]).stem for row in rows]
        return list(zip(read_ground_truth(lines), pages, strict=True))

    @cached_property
    def _cut(self) -> list[CutLine]:
        # A street's name is one entry, and its words are cut too closely.
        sets = [name for name in _CUT_ROWS if name in self._in_use and name != "dhsd"]
        return [line for name in sets for line in self._cut_set(name, _CUT_ROWS)]

    @cached_property
    def _letters(self) -> Splicer:
        return self._splicer(_CUT_ROWS)

    @cached_property
    def _digits(self) -> Splicer:
        return self._splicer(_CUT_NUMBERS)

    def _splicer(self, counts: Mapping[str, int]) -> Splicer:
        def stand_up(name: str) -> list:
            return list(upright_hands(self._cut_set(name, counts)))

        sets = (name for name in counts if name in self._in_use)
        files = {name: self._work / f"upright {name}.pickle" for name in sets}
        return Splicer([x for name in files for x in kept(files[name], partial(stand_up, name))])

    def _cut_set(self, name: str, counts: Mapping[str, int]) -> list[CutLine]:
        def cut() -> list[CutLine]:
            samples, texts, writers = self.rows(name)
            order = np.random.default_rng(0).permutation(len(samples))
            rows = [row for row in order if counts is _CUT_ROWS or texts[row].isdigit()]
            inks = (self._model.find_ink(samples[row].source.load().pixels) for row in rows)
            both = zip(inks, rows[: counts[name]], strict=False)
            found = [(ink, texts[row], writers[row]) for ink, row in both if ink]
            return list(cut_lines(self._model, *zip(*found, strict=True)))

        return kept(self._work / f"cut {name}.pickle", cut)

    def _word(self, random: np.random.Generator) -> tuple[Paper, str] | None:
        line = self._cut[random.integers(len(self._cut))]
        words = line.words()
        first, last = words[random.integers(len(words))]
        # This set has only two texts, so the network would learn its long words by heart.
        if first == last or (line.writer.startswith("csafe") and last - first > 4):
            return None
        paper = line.paper(first, last)
        inked = np.flatnonzero((paper < 150).any(1))
        if len(inked) > 8 and random.random() < _TIGHT_SHARE:
            paper = paper[max(0, inked[0] - 2) : inked[-1] + 3]
        return paper, line.text[first:last]

    def _written(self, text: str, random: np.random.Generator) -> tuple[Paper, str]:
        printed = random.random() < _PRINTED_SHARE and text.isascii()
        ink = (self._writer.typeset if printed else self._writer.write)(text, random)
        margin = random.choice([0, 10]) if self._model.framing.keeps_margins else 10
        return (255 - 230 * np.pad(ink, margin)).astype(np.uint8), text

    def _illegible(self) -> DrawLine:
        # Only sets of the first stage, so that the others stay unseen in it.
        seen = [self[name] for name in ("synthetic", "dhsd", "csafe", "poilus", "lectaurep")]
        framing = self._model.framing
        spoiled = illegible(lambda random: seen[random.integers(len(seen))](random), framing)

        def not_latin_writing(random: np.random.Generator) -> Line:
            if random.random() < _OTHER_SCRIPT_SHARE:
                letters = list(_OTHER_SCRIPTS[random.integers(len(_OTHER_SCRIPTS))])
                text = "".join(random.choice(letters, random.integers(5, 11)))
                if ink := find_line(self._written(text, random)[0], framing=framing):
                    return ink.pixels, ""
            return spoiled(random)

        return not_latin_writing


def turns(writers: Sequence[str]) -> np.ndarray:
    """Each line's weight. A writer with four times the lines gets twice the turns."""
    counts = Counter(writers)
    return np.array([counts[writer] ** -0.5 for writer in writers])


def _final_stops(samples: Sequence[Sample]) -> list[str]:
    """The stop that ends each image, or nothing. These are model-labelled."""
    with warnings.catch_warnings(action="ignore"):
        readings = read([one.source.load().pixels for one in samples], load_model("neural"), top=1)
    return ["." * (one.text or "").endswith((".", ",")) for one in readings]


def _reframed(pixels: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """A short image a little askew, with other margins, and perhaps cut by the rules of a cell."""
    height, width = pixels.shape[:2]
    if width > 4 * height:
        return pixels
    paper = [float(np.percentile(pixels[::2, ::2], 75))] * 3
    above, below = (random.uniform(0, 0.3, 2) * height * (random.random() < 0.5)).astype(int)
    degrees = random.normal(0, 6 / max(1, width / height) ** 0.5)
    turn = cv2.getRotationMatrix2D((width / 2, height / 2), degrees, 1)
    turn[:, 2] += (3, above)
    size = width + 6, height + int(above + below)
    pixels = cv2.warpAffine(pixels, turn, size, flags=cv2.INTER_CUBIC, borderValue=paper)
    if random.random() < 0.2:
        shade = [paper[0] * random.uniform(0.1, 0.7)] * 3
        left, right = random.integers(-4, 4), size[0] - random.integers(-4, 4)
        top, bottom = (size[1] * random.uniform((-0.1, 0.78), (0.15, 1.05))).astype(int).tolist()
        cv2.rectangle(pixels, (int(left), top), (int(right), bottom), shade, 1)
    return pixels

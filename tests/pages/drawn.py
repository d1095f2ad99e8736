"""Synthetic pages whose words lie at known places, and transcripts that need no network."""

from pathlib import Path

import numpy as np
from PIL import Image

from hwrjax import Character, Hypothesis, Reading
from hwrjax.formats.images import Source
from hwrjax.line_finder.finder import sources_along
from hwrjax.line_finder.lines import Line
from hwrjax.pages.folder import PageFolder, files_of
from hwrjax.review.transcript import ReadLine, Transcript
from tests.factories import DEMO

CELL = 12


def written(places, size, height=34):
    """A page with a demo word at each (number, left, top), and each word's centre."""
    page, centres = np.full((size[1], size[0], 3), 255, np.uint8), []
    for number, left, top in places:
        word = Image.open(DEMO / f"{number}.png").convert("RGB")
        width = word.width * height // word.height
        area = page[top : top + height, left : left + width]
        area[:] = np.minimum(area, word.resize((width, height), Image.Resampling.LANCZOS))
        centres.append((left + width / 2, top + height / 2))
    return page, np.array(centres)


def level_line(left, right, base, region=0):
    return Line(np.array([[left, base], [right, base]], float), 15, 5, region)


def transcript(texts, name="scan.png", slope=0.0, confidences=None):
    """Each text on a line of its own, a cell to a character. Every third line starts a region."""
    pixels = np.full((70 + 30 * len(texts), 400), 255, np.uint8)
    pixels[::7, ::5] = 0
    lines = []
    for number, text in enumerate(texts):
        run = CELL * max(len(text), 1) * np.array([1, slope]) / np.hypot(1, slope)
        start = np.array([20, 40 + 30 * number])
        lines.append(Line(np.array([start, start + run]), 15, 5, number // 3))
    read = []
    for number, source in enumerate(sources_along(name, pixels, lines) if lines else ()):
        text, confidence = texts[number], confidences[number] if confidences else 0.9
        characters = tuple(
            Character(char=char, box=(CELL * n, 2, CELL * (n + 1), 18))
            for n, char in enumerate(text)
        )
        best = Hypothesis(text=text, score=-1.0, confidence=confidence, characters=characters)
        second = Hypothesis(text="other", score=-2.0, confidence=0.01)
        reading = Reading(input=source.name, hypotheses=(best, second) if text else ())
        read.append(ReadLine(lines[number], source.load(), reading))
    return Transcript(name, pixels, read)


def write_folder(folder, *pages, settings=""):
    with PageFolder(Path(folder), settings) as files:
        for page in pages:
            files.add(files_of(page, files.source(Source(page.name, None))))


def earlier_in(folder, page, settings=""):
    return PageFolder(Path(folder), settings).source(Source(page.name, None)).earlier

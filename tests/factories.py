"""Seeded random models, lexicons and images."""

import re
import subprocess
import sys

import numpy as np
from PIL import Image, ImageDraw, ImageFont
from scipy.special import log_softmax

from hwrjax.first_level.tables import SpanTable
from hwrjax.models.hybrid import EMITTING_ARCS, NULL_ARCS, ArcHmms
from hwrjax.models.model_files import BUNDLED_FOLDER
from hwrjax.search.second_level import second_level

DEMO = BUNDLED_FOLDER / "demo"
WORD, TEXT = DEMO / "1.png", "Heidelberg"
TOWNS = [
    *(line.split(",")[1] for line in (DEMO / "words.csv").read_text("utf-8").splitlines()[1:]),
    *("Heidenheim", "Heide", "Hamburg", "Saint-Dizier", "Toulon", "San Remo", "Wells", "Tübach"),
]
ALPHABET = "abAB -"


def random_hmms(random):
    def logs(*shape):
        return random.normal(-2, 1.5, shape).astype(np.float32)

    cases = logs(3, 2, 2)
    cases[2, :, 1] = -np.inf
    models, arcs = len(ALPHABET), len(EMITTING_ARCS)
    return ArcHmms(
        logs(models, arcs), logs(models, len(NULL_ARCS)), logs(7, models, arcs), cases, ALPHABET
    )


def random_observed(random, length, frames=7):
    """Symbols in two streams. What lies past `length` is noise, which must not matter."""
    return random.integers(7, size=(frames, 2)).astype(np.int32), np.int32(length)


def random_words(random, count, longest, alphabet=ALPHABET):
    """Distinct words, many of them prefixes of others."""
    words = {}
    while len(words) < count:
        word = "".join(random.choice(list(alphabet), random.integers(1, longest + 1)))
        words[word] = words[word[: random.integers(1, len(word) + 1)]] = None
    return list(words)[:count]


def random_spans(random, length, cuts=16, sharpness=3):
    scores = random.normal(-3, sharpness, (len(ALPHABET), 2, 4, cuts)).astype(np.float32)
    scores[:, :, 0] = -9 + scores[:, :, 0, :1] / 4
    transitions = random.normal(-1, 1, (len(ALPHABET), 2, 2)).astype(np.float32)
    return SpanTable(scores, transitions, np.int32(length))


def random_log_probs(random, frames, classes, sharpness=3):
    logits = random.normal(0, sharpness, (frames, classes))
    logits[:, 0] += sharpness
    return log_softmax(logits, axis=1)


def spoken(text, alphabet, frames=None):
    """Confident log probabilities for a text, with the blank first."""
    labels = [label for char in text for label in (alphabet.index(char) + 1, 0, 0)]
    labels += [0] * ((frames or len(labels)) - len(labels))
    return log_softmax(8.0 * np.eye(len(alphabet) + 1)[labels], axis=1)


def printed(text, size=36):
    """Black type on white: enough for a model to learn from in seconds."""
    font = ImageFont.load_default(size)
    image = Image.new(
        "L", (int(font.getlength(text) + 0.2 * size * len(text)) + size, 2 * size), 255
    )
    left = size / 2
    for char in text:
        ImageDraw.Draw(image).text((left, size / 3), char, 0, font)
        left += font.getlength(char) + 0.2 * size
    return image


def command(*words):
    """The arguments that run hwrjax in a process of its own."""
    return [sys.executable, "-m", "hwrjax", *map(str, words)]


def run_command(*words, **options):
    """The lines of progress, which only a slow run prints, are left out."""
    done = subprocess.run(command(*words), capture_output=True, encoding="utf-8", **options)
    done.stderr = re.sub(r"(?m)^[a-z ]+\d*: [\d,]+( of [\d,]+)?\n", "", done.stderr)
    return done


def page_xml(body, version="2019-07-15", size=(400, 200)):
    return (
        f'<PcGts xmlns="http://schema.primaresearch.org/PAGE/gts/pagecontent/{version}">'
        f'<!-- kept --><Page imageFilename="scan.png" imageWidth="{size[0]}" '
        f'imageHeight="{size[1]}"><TextRegion id="r" custom="kept">{body}</TextRegion>'
        "</Page></PcGts>"
    )


def alto_xml(body, size=(400, 200)):
    return (
        '<alto xmlns="http://www.loc.gov/standards/alto/ns-v4#"><Description>'
        "<sourceImageInformation><fileName>scan.png</fileName></sourceImageInformation>"
        f'</Description><Layout><Page WIDTH="{size[0]}" HEIGHT="{size[1]}"><PrintSpace>'
        f'<TextBlock ID="kept">{body}</TextBlock></PrintSpace></Page></Layout></alto>'
    )


def two_lines(upper, lower):
    lines = [np.asarray(printed(text))[8:-8] for text in (upper, lower)]
    width = max(line.shape[1] for line in lines)
    return np.vstack([np.pad(x, ((0, 0), (0, width - x.shape[1])), "edge") for x in lines])


def first_pass(table, tree, **options):
    return second_level(table, tree, **options).best

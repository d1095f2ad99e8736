"""Scripts that run from the right, under each grammar and on a page."""

import json
import re
import string

import numpy as np
import onnx
import pypdfium2
import pytest
from lxml import etree
from PIL import Image, ImageDraw, ImageFont

import hwrjax
from experiments.peers.rapidocr_files import RECOGNISER_FILE
from hwrjax import Pattern, RunningText, load_language_model, load_lexicon
from hwrjax.formats.layout import read_layout
from hwrjax.text import visual_order
from tests.factories import spoken

HEBREW = "אבגדהוזחטיכלמנסעפצקרשתךםןף"
ALPHABET = HEBREW + " 0123456789./()-abc"


def decoded(text, grammar):
    return hwrjax.decode(spoken(visual_order(text), ALPHABET), ALPHABET, grammar, blank="first")[0]


@pytest.mark.parametrize(
    ("regex", "text"),
    [
        (r"^רחוב [א-ת]+ \d{1,3}$", "רחוב הרצל 125"),
        (r"שנת \d\d?/\d\d?/19\d\d \(בערך\)", "שנת 3/12/1948 (בערך)"),
        (r"(אב|גד)+( \d\d){2}", "אבגד 12 34"),
        (r"\u05d0 abc 12 \u05d1", "א abc 12 ב"),
        (r"{lexicon} \d+", "חיפה 17"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*the model lacks")
def test_a_pattern_is_written_in_logical_order(regex, text):
    towns = load_lexicon(["חיפה", "עכו"]) if "{lexicon}" in regex else None
    reading = decoded(text, Pattern(regex, towns))
    assert reading.text == text and reading.hypotheses[0].score > -2
    assert towns or re.fullmatch(regex, reading.text)


def test_an_n_gram_weighs_a_word_after_the_one_to_its_right():
    model = load_language_model(["אב גד", "הו גז", "גז אב", "גד הו"] * 20)
    for first, second in (("אב", "גד"), ("הו", "גז")):
        both = [spoken(visual_order(f"{first} {word} 12"), ALPHABET) for word in ("גד", "גז")]
        (reading,) = hwrjax.decode(
            np.logaddexp(*both) - np.log(2), ALPHABET, RunningText(None, model), blank="first"
        )
        words = reading.hypotheses[0].words
        assert reading.text == f"{first} {second} 12" and all(word.known for word in words)
        assert words[0].frames > words[1].frames > words[2].frames


@pytest.mark.parametrize("kind", ["list", "pattern", "running text"])
@pytest.mark.filterwarnings("ignore:.*the model lacks")
def test_a_page_is_ordered_from_the_right_in_every_output(tmp_path, kind):
    """Latin type stands for Hebrew here, with an alphabet that names the network's letters so."""
    hebrew = str.maketrans(string.ascii_lowercase, HEBREW)
    shown = [
        [
            "the quiet garden behind the house",
            "and the little bridge over the river",
            "where the children used to play",
        ],
        [
            "another column stands beside that",
            "with three more lines of plain words",
            "which must be read before the rest",
        ],
    ]
    page = Image.new("L", (1300, 260), 255)
    for column, row in np.ndindex(2, 3):
        ImageDraw.Draw(page).text(
            (40 + 660 * column, 50 + 55 * row), shown[column][row], 0, ImageFont.load_default(32)
        )
    page.save(tmp_path / "scan.png")
    lines = [line.translate(hebrew)[::-1] for line in shown[1] + shown[0]]
    (listed,) = (x.value for x in onnx.load(RECOGNISER_FILE).metadata_props if x.key == "character")
    (tmp_path / "alphabet.json").write_text(
        json.dumps([x.translate(hebrew) if len(x) == 1 else x for x in listed.split("\n")])
    )
    model = hwrjax.load_model(RECOGNISER_FILE, alphabet=tmp_path / "alphabet.json")
    words = load_lexicon(" ".join(lines).split())
    grammars = {
        "list": load_lexicon(lines),
        "pattern": Pattern("{lexicon}( {lexicon})+", words),
        "running text": RunningText(words, load_language_model(lines)),
    }
    hwrjax.transcribe(tmp_path / "scan.png", model, grammars[kind], out=(out := tmp_path / "read"))

    assert list(filter(None, (out / "scan.txt").read_text("utf-8").splitlines())) == lines
    for folder in ("page", "alto"):
        found = read_layout(out / folder / "scan.xml").lines
        assert [line.whole.text for line in found] == lines
        assert (np.diff([word.outline[:, 0].mean() for word in found[0].words]) < 0).all()
    assert etree.parse(out / "page/scan.xml").find(".//{*}TextLine").get("readingDirection")
    text = pypdfium2.PdfDocument(out / "scan.pdf")[0].get_textpage().get_text_range()
    assert [line.split() for line in text.splitlines()] == [line.split() for line in lines]

"""The default model on synthetic paper, turned images and what is not writing."""

import warnings

import cv2
import numpy as np
import pytest
from PIL import Image, ImageOps

from experiments.synthetic.paper import PAPERS, cropped
from hwrjax import HwrjaxWarning, load_lexicon, read
from hwrjax.image.line_image import find_line
from tests.factories import TEXT, TOWNS, WORD, printed


@pytest.mark.parametrize("kind", PAPERS)
def test_a_word_is_read_and_accepted_on_each_kind_of_paper(neural, towns, kind):
    image = PAPERS[kind](cropped(Image.open(WORD)), np.random.default_rng(0))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", HwrjaxWarning)
        (reading,) = read(image, neural, towns, max_error=0.01)
    assert (reading.text, reading.rejected) == (TEXT, False)
    assert any("was turned" in str(one.message) for one in caught) == ("turn" in kind)


@pytest.mark.parametrize("turns", [1, 2, 3])
def test_boxes_follow_a_turned_image(neural, towns, turns):
    pixels = np.asarray(Image.open(WORD))
    marked = np.zeros(pixels.shape[:2], np.uint8)
    left, top, right, bottom = read(pixels, neural, towns)[0].hypotheses[0].characters[0].box
    marked[top:bottom, left:right] = 1
    x, y, width, height = cv2.boundingRect(np.rot90(marked, turns).copy())
    with pytest.warns(HwrjaxWarning, match="was turned"):
        (reading,) = read(np.rot90(pixels, turns), neural, towns)
    found = reading.hypotheses[0].characters[0].box
    np.testing.assert_allclose(found, (x, y, x + width, y + height), atol=2)


def test_a_first_capital_against_small_letters_costs_nothing(neural, towns):
    small = load_lexicon([town.lower() for town in TOWNS])
    (listed,), (lowered,) = read(WORD, neural, towns), read(WORD, neural, small, max_error=0.01)
    assert (lowered.text, lowered.rejected) == (TEXT.lower(), False)
    assert lowered.hypotheses[0].score > listed.hypotheses[0].score - 0.02


def test_of_two_entries_that_differ_in_their_capital_the_ink_decides(neural):
    readings = read([printed("Heide"), printed("heide")], neural, load_lexicon(["Heide", "heide"]))
    assert [(one.text, one.confidence > 0.7) for one in readings] == [
        ("Heide", True),
        ("heide", True),
    ]


def test_blank_paper_reads_as_nothing_whatever_its_ruling(neural, towns):
    empty, random = Image.new("RGB", (300, 80), "white"), np.random.default_rng(0)
    kinds = ("clean", "ruled", "squared", "comb boxes", "highlighter", "on a desk")
    readings = read([PAPERS[kind](empty, random) for kind in kinds], neural, towns, max_error=0.01)
    assert all(one.rejected and one.confidence < 0.1 for one in readings)


def test_the_front_end_keeps_faint_marks_and_either_polarity():
    image = np.array(printed("Heide").convert("L"))
    columns = np.flatnonzero(image.min(0) < 128)
    middle = (columns[0] + columns[-1]) // 2
    image[:, middle] = np.minimum(image[:, middle], 215)
    dark, light = find_line(image), find_line(np.asarray(ImageOps.invert(Image.fromarray(image))))
    np.testing.assert_array_equal(dark.pixels, light.pixels)
    at = int((np.linalg.inv(dark.to_user) @ (middle + 0.5, 0, 1))[0])
    assert dark.pixels[:, at - 1 : at + 2].max(1).min() > 10


def test_a_descender_that_crosses_an_underline_stays_in_the_crop():
    plain = np.array(printed("gypsy guy").convert("L"))
    ruled, rows = plain.copy(), np.flatnonzero(plain.min(1) < 128)
    ruled[rows[-1] - 5 : rows[-1] - 3] = 0
    bottoms = [(find_line(image).to_user @ (0, 64, 1))[1] for image in (plain, ruled)]
    assert bottoms[1] == pytest.approx(bottoms[0], abs=1.5)


def test_sharp_s_is_two_letters_in_block_capitals_and_only_there(neural):
    towns = load_lexicon(["Gießen", "Giesen", "Gieben", "Meißen", "Meilsen"])
    images = [printed(text) for text in ("GIESSEN", "MEISSEN", "GIESEN")]
    readings = read(images, neural, towns, max_error=0.01)
    assert [one.text for one in readings] == ["Gießen", "Meißen", "Giesen"]
    assert not any(one.rejected for one in readings[:2])


@pytest.mark.parametrize("margins", [(400, 30, 60, 300), (20, 250, 350, 200)])
def test_a_small_slip_on_a_dark_desk_is_no_light_ink(margins):
    slip = cropped(Image.open(WORD))
    plain, on_desk = (
        find_line(np.asarray(x)) for x in (slip, ImageOps.expand(slip, margins, "#202020"))
    )
    assert on_desk.pixels.mean() == pytest.approx(plain.pixels.mean(), rel=0.2)
    np.testing.assert_allclose((on_desk.to_user - plain.to_user)[:2, 2], margins[:2], atol=6)

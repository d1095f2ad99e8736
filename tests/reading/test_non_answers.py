"""What turns up in a field besides a plain answer."""

import warnings

import cv2
import numpy as np
import pytest
from PIL import Image

from experiments.synthetic.paper import cropped
from hwrjax import HwrjaxWarning, Pattern, read, read_pages
from hwrjax.formats.ground_truth import read_ground_truth
from tests.factories import DEMO, TEXT, TOWNS, WORD, printed, two_lines
from tests.pages.drawn import written


def word(path):
    return np.pad(np.asarray(cropped(Image.open(path)).convert("L")), 12, "maximum")


def with_stroke(pixels, share, width=3):
    """As dark and as wide as the pen, from end to end, at a share of the ink's rows."""
    rows, columns = np.nonzero(pixels < 128)
    row = int(np.quantile(rows, share))
    ends = (int(columns.min()), row + 1), (int(columns.max()), row - 1)
    return cv2.line(pixels.copy(), *ends, int(pixels.min()), width, cv2.LINE_AA)


def side_by_side(*images):
    height = max(map(len, images))
    margins = [((height - len(x)) // 2, (height - len(x) + 1) // 2) for x in images]
    return np.hstack(
        [np.pad(x, (own, (0, 0)), "edge") for x, own in zip(images, margins, strict=True)]
    )


def test_a_struck_out_word_is_not_read_and_its_correction_is(neural, towns):
    struck = with_stroke(word(WORD), 0.55)
    with pytest.warns(HwrjaxWarning, match="struck out") as caught:
        alone, mended = read([struck, side_by_side(struck, word(DEMO / "2.png"))], neural, towns)
    assert (alone.text, alone.rejected, mended.text, len(caught)) == (None, True, TOWNS[1], 2)


@pytest.mark.parametrize(("share", "width"), [(0.97, 2), (0.55, 1)], ids=["underline", "rule"])
def test_an_underlined_word_is_accepted_and_one_on_a_fine_rule(neural, towns, share, width):
    with warnings.catch_warnings():
        warnings.simplefilter("error", HwrjaxWarning)
        (reading,) = read(with_stroke(word(WORD), share, width), neural, towns, max_error=0.01)
    assert (reading.text, reading.rejected) == (TEXT, False)


def test_an_empty_box_is_blank_and_a_one_in_it_is_read(neural):
    box = cv2.rectangle(np.full((64, 150), 245, np.uint8), (6, 6), (143, 57), 30, 2)
    one = cv2.polylines(box.copy(), [np.array([(66, 27), (79, 15), (75, 49)])], False, 30, 2)
    rule = cv2.line(np.full((60, 40), 245, np.uint8), (18, 0), (19, 60), 60, 2)
    readings = read([box, rule, one], neural, Pattern(r"\d{1,3}"))
    assert [(x.text, x.rejected) for x in readings] == [(None, True), (None, True), ("1", False)]


def test_a_word_on_a_dotted_line_is_read_without_dots(neural):
    field = np.pad(np.asarray(printed("Halle")), ((0, 0), (0, 300)), "edge")
    field[49:51, np.arange(field.shape[1]) % 7 < 2] = 0
    assert read(field, neural)[0].text == "Halle"


def test_both_lines_of_a_field_are_read(neural):
    (reading,) = read(two_lines("Halle an der", "Saale und mehr"), neural)
    assert reading.text == "Halle an der Saale und mehr"
    assert [one.text for one in reading.hypotheses[0].words] == reading.text.split()


def test_the_back_of_a_sheet_gives_no_lines_and_faint_writing_does(neural, towns):
    page = written([(n + 1, 40, 30 + 64 * n) for n in range(4)], (320, 320), 44)[0]
    faint = (255 - (255 - page) * 0.3).astype(np.uint8)
    with pytest.warns(HwrjaxWarning, match="mirrored"):
        front, back = read_pages([faint, faint[:, ::-1]], neural, towns)
    assert front.text.split("\n")[:4] == TOWNS[:4] and not back.lines


def test_the_back_is_taken_out_from_between_the_lines_of_the_front(neural, towns):
    front = written([(n + 1, 40, 30 + 64 * n) for n in range(2)], (320, 320), 44)[0]
    back = written([(n + 3, 40, 56 + 64 * n) for n in range(4)], (320, 320), 44)[0][:, ::-1]
    with pytest.warns(HwrjaxWarning, match="mirrored"):
        (page,) = read_pages((front * (1 - (255 - back) / 1200)).astype(np.uint8), neural, towns)
    assert [line.text for line in page.lines] == TOWNS[:2]


def test_a_page_gives_the_words_on_its_dotted_lines_and_nothing_else(neural, towns):
    page = written([(n + 1, 40, 30 + 64 * n) for n in range(4)], (320, 320), 44)[0].copy()
    for row in range(66, 320, 64):
        page[row : row + 2, np.arange(320) % 7 < 2] = 0
    assert [line.text for line in next(read_pages(page, neural, towns)).lines] == TOWNS[:4]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::hwrjax.HwrjaxWarning")
def test_a_hand_that_leans_back_is_read_with_no_space_at_its_ends(neural, shared_data):
    samples = read_ground_truth(shared_data / "hands/polish/test.csv")
    texts = [one.text for one in read([x.source.load().pixels for x in samples], neural)]
    assert all(text and text == text.strip() for text in texts)

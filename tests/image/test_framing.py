"""What the latest line front end decides, and what the first one still does."""

import cv2
import numpy as np
import pytest

from hwrjax.image.band import FRAMINGS, dotted_rules
from hwrjax.image.line_image import boxes_of_columns, find_line
from tests.factories import printed, two_lines


def degrees(line):
    return np.degrees(np.arctan2(line.to_user[1, 0], line.to_user[0, 0]))


def turned(text, by):
    return np.asarray(printed(text).rotate(by, expand=True, fillcolor=255))


def test_a_long_word_is_levelled_and_a_short_one_is_left_as_it_lies():
    assert degrees(find_line(turned("Heidelberger Tor", 15))) == pytest.approx(-15, abs=2)
    assert degrees(find_line(turned("mann", 15))) == 0
    assert degrees(find_line(turned("mann", 15), framing=FRAMINGS[1])) < -10


def test_a_word_with_no_tall_letter_keeps_some_of_its_margins():
    def share_of_rows(image, version):
        return (find_line(image, framing=FRAMINGS[version]).pixels > 128).any(1).mean()

    word = np.asarray(printed("me"))
    assert share_of_rows(word, 2) < 0.7 < 0.8 < share_of_rows(word, 1)
    assert share_of_rows(word[(word < 128).any(1)], 2) > 0.8


@pytest.mark.parametrize(("size", "dash", "pitch"), [(2, 0, 7), (3, 0, 9), (2, 6, 14)])
def test_a_dotted_line_does_not_widen_the_crop_and_alone_is_blank(size, dash, pitch):
    plain = np.pad(np.asarray(printed("Halle")), ((0, 0), (0, 500)), constant_values=255)
    dots = np.full_like(plain, 255)
    for x in range(5, plain.shape[1], pitch):
        dots[52 : 52 + size, x : x + size + dash] = 0
    widths = [find_line(image).pixels.shape[1] for image in (plain, np.minimum(plain, dots))]
    assert widths[1] == pytest.approx(widths[0], rel=0.2)
    assert find_line(dots) is None


def test_scattered_specks_are_no_dotted_line():
    ink, random = np.zeros((60, 400), bool), np.random.default_rng(0)
    for y, x in random.integers((20, 0), (40, 398), (60, 2)):
        ink[y : y + 2, x : x + 2] = True
    assert dotted_rules(ink, 5) is None


@pytest.mark.parametrize("rule", [((6, 0), (6, 70)), ((0, 58), (160, 59))], ids=["side", "base"])
def test_a_cell_with_only_a_rule_is_blank(rule):
    cell = cv2.line(np.full((70, 160), 240, np.uint8), *rule, 20, 2)
    assert find_line(cell) is None
    assert find_line(cv2.line(cell, (84, 15), (78, 50), 20, 2)) is not None


def test_two_whole_lines_are_laid_end_to_end_and_keep_their_boxes():
    field = two_lines("Halle an der", "Saale und mehr")
    line = find_line(field)
    boxes = boxes_of_columns(line, 200)
    boxes = boxes[boxes[:, 0] < boxes[:, 2]]
    lower = (boxes[:, 1] + boxes[:, 3]) / 2 > len(field) / 2
    assert len(line.parts) == 2 and 0.3 < lower.mean() < 0.7
    assert (np.diff(lower.astype(int)) >= 0).all()
    assert not find_line(field, framing=FRAMINGS[1]).parts


def test_a_line_that_an_edge_cuts_is_a_neighbour():
    field = two_lines("Halle an der", "Saale und mehr")
    assert not find_line(field[: len(field) * 3 // 4]).parts

"""Tracing, reading order, strips and scores, on maps and lines that are made by hand."""

import cv2
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hwrjax.line_finder.lines import Line, box_on_page, cut_strip
from hwrjax.line_finder.maps import Maps
from hwrjax.line_finder.order import in_reading_order
from hwrjax.line_finder.rules import find_rules
from hwrjax.line_finder.tracing import trace_lines
from hwrjax.pages.scoring import TrueLine, score_page, summarise_pages
from tests.pages.drawn import level_line, transcript


def maps_of(stretches):
    """Ridges at (row, left, right), each with both ends marked."""
    text, baseline, end = np.zeros((3, 80, 160), "f")
    for row, left, right in stretches:
        baseline[row - 1 : row + 2, left:right] = [[0.4], [0.9], [0.4]]
        text[row - 4 : row, left:right], end[row, [left, right - 1]] = 1, 0.6
    return Maps(text, baseline, end, text * 0 + 6, text * 0 + 2, text * 0)


def spans(lines):
    return sorted((round(line.baseline[0, 1]), round(line.length, -1)) for line in lines)


def test_fragments_are_joined_but_not_across_a_gutter():
    paragraph = [(10, 5, 105), (20, 5, 40), (20, 62, 105), (30, 5, 105), (40, 5, 80), (40, 85, 105)]
    assert spans(trace_lines(maps_of(paragraph))) == [(row, 100) for row in (10, 20, 30, 40)]
    cells = [(row, left, left + 40) for row in (10, 20, 30) for left in (5, 47)]
    assert spans(trace_lines(maps_of(cells))) == [(row, 40) for row, _, _ in cells]


def test_a_note_up_the_margin_is_found_and_comes_last():
    maps = maps_of([(30, 40, 140), (40, 40, 140)])
    maps.text[5:70, 8:12] = 1
    *body, note = in_reading_order(trace_lines(maps))
    assert len(body) == 2 and note.direction == pytest.approx([0, -1]) and note.length > 65


def test_a_turned_slip_keeps_its_place_and_a_note_comes_last():
    half = cv2.getRotationMatrix2D((200, 25), 180, 1)
    slip = [line.moved(half) for line in column(0, 400, 0, 3)]
    body = column(0, 400, 200, 6)
    note = [line.moved(cv2.getRotationMatrix2D((0, 300), 90, 1)) for line in column(0, 99, 250, 2)]
    expected = [line.baseline.tolist() for line in (*slip, *body, *note)]
    # Whichever of the two slips the finder took for the page.
    for own, other, along in ((body, slip, 1), (slip, body, -1)):
        ordered = in_reading_order(own[::-1], [note[::-1], other[::-1]], np.array([along, 0.0]))
        assert [line.baseline.tolist() for line in ordered] == expected


def test_short_cells_on_a_tilted_page_come_row_by_row():
    turn = cv2.getRotationMatrix2D((0, 0), 4, 1)
    places = np.array([(90 * n, 30 * row, 1) for row in range(4) for n in range(5)]) @ turn.T
    cells = [level_line(x, x + 15, y) for x, y in places]
    assert np.allclose([line.baseline[0] for line in in_reading_order(cells[::-1])], places)


def ruled(maps, shades, ink):
    """The rules of a page with an upright line at each column of cells, and ink on stretches."""
    pixels = np.full((320, 640, 3), 255, np.uint8)
    for at, shade in shades.items():
        pixels[:, 4 * at + 1 : 4 * at + 3] = shade
    for row, left, right in ink:
        pixels[4 * row - 12 : 4 * row, 4 * left : 4 * right : 3] = 0
    return find_rules(pixels, maps, 0)


ROWS = range(8, 80, 8)


def test_a_cell_is_one_line_from_rule_to_rule_whatever_guides_the_pen():
    pieces = [(row, *ends) for row in ROWS for ends in ((8, 48), (51, 68), (73, 110))]
    maps = maps_of([(row, *ends) for row in ROWS for ends in ((8, 48), (51, 110))])
    rules = ruled(maps, {4: 0, 49: 215, 70: 0, 114: 0}, pieces)
    assert spans(trace_lines(maps, rules)) == [(row, size) for row in ROWS for size in (40, 60)]


def test_squared_paper_parts_no_lines():
    stretches = [(row, 10, 140) for row in ROWS]
    maps = maps_of(stretches)
    rules = ruled(maps, dict.fromkeys(range(4, 160, 9), 120), stretches)
    assert not len(rules.parting) and len(trace_lines(maps, rules)) == len(ROWS)


def test_two_pages_that_nearly_touch_are_parted_at_their_fold():
    maps = maps_of([(row, 4, 156) for row in ROWS])
    rules = ruled(maps, {}, [(row, *ends) for row in ROWS for ends in ((4, 78), (82, 156))])
    lines = in_reading_order(trace_lines(maps, rules))
    assert [line.baseline[0, 0] > 70 for line in lines] == [False] * 9 + [True] * 9


def column(left, right, top, count, step=25):
    return [level_line(left, right, top + step * n) for n in range(count)]


TITLE, FOOT = column(100, 600, 0, 1), column(0, 700, 260, 1)
LAYOUTS = {
    "two columns": [*TITLE, *column(0, 320, 50, 8), *column(380, 700, 50, 8), *FOOT],
    "three columns": [line for left in (0, 250, 500) for line in column(left, left + 220, 0, 5)],
    "a table": [
        level_line(left, right, 25 * row + left % 3)
        for row in range(6)
        for left, right in ((0, 40), (61, 140), (161, 500), (520, 560))
    ],
    "a margin": [*column(0, 90, 62, 3, 21), *column(120, 600, 0, 9)],
    "a letter": [*column(400, 600, 0, 2), *column(0, 150, 60, 2), *column(0, 600, 110, 4)],
}


@pytest.mark.parametrize("name", LAYOUTS)
@pytest.mark.parametrize("degrees", [0, 5])
def test_reading_order(name, degrees):
    lines = [one.moved(cv2.getRotationMatrix2D((0, 0), degrees, 1)) for one in LAYOUTS[name]]
    shuffled = [lines[n] for n in np.random.default_rng(0).permutation(len(lines))]
    ordered = in_reading_order(shuffled)
    assert np.array_equal([one.baseline for one in ordered], [one.baseline for one in lines])
    if name == "two columns":
        assert [one.region for one in ordered] == [0, *[1] * 8, *[2] * 8, 3]


@given(st.integers(0, 359), st.floats(-25, 25), st.floats(0.1, 0.9), st.sampled_from([30, 150]))
def test_a_dot_on_a_strip_maps_back_to_its_place(degrees, bend, along, height):
    steps = np.linspace(0, 1, 11)
    curve = np.column_stack([100 + 300 * steps, 250 + bend * np.sin(3 * steps)])
    line = Line(curve, 0.7 * height, 0.3 * height)
    line = line.moved(cv2.getRotationMatrix2D((250, 250), degrees, 1))
    x, y = (round(np.interp(along, steps, axis)) for axis in line.baseline.T)
    page = np.full((500, 500), 255, np.uint8)
    page[y - 3 : y + 3, x - 3 : x + 3] = 0
    strip = cut_strip(page, line)
    left, top, wide, high = cv2.boundingRect((strip.pixels < 128).astype(np.uint8))
    assert (top + high / 2) / len(strip.pixels) == pytest.approx(0.7, abs=0.06)
    box = box_on_page((left, top, left + wide, top + high), strip)
    assert np.reshape(box, (2, 2)).mean(0) == pytest.approx([x, y], abs=1.6)


def test_scores_count_missed_split_merged_and_extra_lines():
    page = transcript(["one two", "three four", "stamp", "five sax"])
    halves = [page.lines[0]._replace(line=level_line(*ends, 190)) for ends in ((20, 60), (60, 99))]
    halves = [one._replace(reading=transcript([""]).lines[0].reading) for one in halves]
    published = {
        "one two": (20, 104, 40),
        "three": (20, 80, 70),
        "four": (92, 140, 70),
        "five six": (20, 116, 130),
        "lost": (200, 300, 130),
        "split": (20, 99, 190),
    }
    truth = [TrueLine(level_line(*at).outline, None, text) for text, at in published.items()]
    summary = summarise_pages(score_page(page.lines + halves, truth))
    kinds = ("found", "missed", "split", "merged", "extra")
    assert [summary[f"lines_{kind}"] for kind in kinds] == [5, 1, 1, 1, 1]
    assert (summary["words"], summary["words_right"], summary["words_extra"]) == (8, 5, 1)
    assert summary["word_error_rate"] == 3 / 8

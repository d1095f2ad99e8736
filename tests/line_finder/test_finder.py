"""The networks and the line finder. They share one tile's shape."""

import cv2
import jax
import numpy as np
import pytest

from experiments.peers.rapidocr_files import DETECTOR_FILE
from hwrjax import HwrjaxError, HwrjaxWarning
from hwrjax.formats.images import Picture, sources_of
from hwrjax.line_finder import finder
from hwrjax.line_finder.detector import detect
from hwrjax.line_finder.finder import refuse_page
from hwrjax.line_finder.maps import detector_weights, line_finder, small_finder
from hwrjax.pages.scoring import read_true_pages, score_page, true_lines
from hwrjax.results import Reading
from hwrjax.review.transcript import ReadLine
from tests.pages.drawn import written

PAGE, CENTRES = written([(n + 1, 40, 30 + 40 * n) for n in range(6)], (320, 320))


def assert_one_line_each(lines, centres):
    holding = [
        [cv2.pointPolygonTest(line.outline.astype("f"), tuple(at), False) > 0 for at in centres]
        for line in lines
    ]
    assert np.array_equal(holding, np.eye(len(centres)))


def find_lines(pixels, choose=line_finder):
    return finder.find_lines(pixels, choose(), "scan")


def test_the_detector_agrees_with_onnxruntime():
    runtime = pytest.importorskip("onnxruntime")
    session = runtime.InferenceSession(DETECTOR_FILE)
    image = PAGE[:96, :160]
    bgr = image[None, ..., ::-1].transpose(0, 3, 1, 2) / np.float32(127.5) - 1
    expected = session.run(None, {"x": bgr})[0][0, 0]
    assert expected.max() > 0.9
    np.testing.assert_allclose(jax.jit(detect)(detector_weights(), image).text, expected, atol=1e-3)


@pytest.mark.parametrize("choose", [line_finder, small_finder])
@pytest.mark.parametrize("degrees", [0, 4, -20, 90, 180, 270])
def test_lines_come_in_order_however_the_page_is_turned(degrees, choose):
    turn = cv2.getRotationMatrix2D((160, 160), degrees, 1)
    lines = find_lines(cv2.warpAffine(PAGE, turn, (320, 320), borderValue=(255, 255, 255)), choose)
    assert_one_line_each(lines, CENTRES @ turn[:, :2].T + turn[:, 2])
    assert min(line.direction @ turn[:, 0] for line in lines) > 0.98


def test_a_scroll_loses_no_line():
    places = [(n + 1, 40, top + 44 * n) for top in (30, 4400, 8800) for n in range(3)]
    page, centres = written(places, (320, 9000))
    assert_one_line_each(find_lines(page), centres)


def test_each_digit_in_a_ruled_table_is_a_line():
    page, centres = np.full((330, 480), 255, np.uint8), []
    for number, digit in enumerate("81749116032571141907"):
        x, y = 20 + 88 * (number % 5), 30 + 66 * (number // 5)
        cv2.rectangle(page, (x, y), (x + 88, y + 66), 30, 2)
        cv2.putText(page, digit, (x + 32, y + 46), cv2.FONT_HERSHEY_SCRIPT_SIMPLEX, 1.2, 0, 2)
        centres.append((x + 42.0, y + 34.0))
    assert_one_line_each(find_lines(page), centres)


@pytest.mark.parametrize("turns", [1, 2, 3])
def test_a_turned_block_is_read_in_its_own_order(turns):
    page, centres = written([(n + 1, 40, 30 + 40 * n) for n in range(8)], (320, 360))
    turn = cv2.getRotationMatrix2D((159.5, 159.5), 90 * turns, 1)
    lines = find_lines(np.vstack([page, np.rot90(PAGE, turns)]))
    turned = CENTRES @ turn[:, :2].T + turn[:, 2] + (0, 360)
    assert_one_line_each(lines, np.vstack([centres, turned]))
    assert min(line.direction @ turn[:, 0] for line in lines[8:]) > 0.95


def test_a_bent_page_in_shadow():
    rows, columns = np.mgrid[:320, :320].astype("f")
    bent = cv2.remap(PAGE, columns, rows - 12 * np.sin(columns / 70), 1, borderValue=(255,) * 3)
    shaded = (bent * np.where(rows + columns > 280, 0.45, 0.9)[..., None]).astype(np.uint8)
    assert_one_line_each(
        find_lines(shaded), CENTRES + np.outer(np.sin(CENTRES[:, 0] / 70), (0, 12))
    )


@pytest.mark.parametrize("shape", [(300, 300), (1, 1), (2, 330)])
def test_a_blank_page_has_no_lines(shape):
    assert find_lines(np.random.default_rng(0).normal(225, 4, shape).astype(np.uint8)) == []


def test_a_page_gets_a_hint_and_a_word_with_margins_does_not():
    with pytest.raises(HwrjaxError, match="Add --page"):
        refuse_page(Picture(PAGE))
    refuse_page(Picture(written([(1, 40, 100)], (320, 320))[0]))


def test_a_page_is_searched_for_lines_once_and_a_bad_one_keeps_its_place(monkeypatch, tmp_path):
    first = [one.load() for one in finder.line_sources(sources_of(PAGE), line_finder())]
    monkeypatch.setattr(finder, "find_lines", None)
    bad, *again = finder.line_sources(sources_of([tmp_path / "gone.png", PAGE]), line_finder())
    assert [one.name for one in again] == [f"image 1#l{n}" for n in range(1, 7)]
    assert all(np.array_equal(a.pixels, b.load().pixels) for a, b in zip(first, again, strict=True))
    with pytest.raises(HwrjaxError, match=r"gone\.png"):
        bad.load()
    with pytest.warns(HwrjaxWarning, match="no writing"):
        assert finder.sources_along("blank.png", PAGE, []) == []


def test_too_many_lines_are_refused(monkeypatch):
    monkeypatch.setattr(finder, "MAX_LINES", 5)
    with pytest.raises(HwrjaxError, match="scan: has more than the limit of 5 lines"):
        find_lines(PAGE)


@pytest.mark.parametrize("choose", [line_finder, small_finder])
def test_a_real_page_whose_lines_touch(shared_data, choose):
    (page,) = read_true_pages(shared_data / "pages/valid/cremma19-03.xml")
    lines = find_lines(page.image.load()[0], choose)
    found = [ReadLine(line, None, Reading(input="")) for line in lines]
    counts = score_page(found, true_lines(page))
    assert counts["lines_missed"] <= 1 and len(found) <= counts["lines"] + 2

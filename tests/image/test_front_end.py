import cv2
import numpy as np
import pytest

from hwrjax.image import band
from hwrjax.image.features import chunk_features, chunks, profile_features, window_features
from hwrjax.image.graphemes import canvas_of, normalise, segment, user_boxes
from hwrjax.image.ink import find_ink
from hwrjax.reading.addresses import split_block
from tests.factories import printed

WORD = np.pad(np.asarray(printed("million")), 30, constant_values=255)


def canvas(pixels):
    return normalise(find_ink(pixels), height=32, letter_width=12).pixels


def likeness(a, b):
    a, b = (cv2.GaussianBlur(cv2.resize(x, (96, 32)), (0, 0), 1.5).ravel() for x in (a, b))
    return np.corrcoef(a, b)[0, 1]


@pytest.mark.parametrize(
    "matrix",
    [[[1, -0.4, 25], [0, 1, 0]], [[1, 0, 0], [0.08, 1, -10]], [[0.6, 0, 0], [0, 0.6, 0]]],
    ids=["slant", "skew", "size"],
)
def test_normalisation_undoes_a_distortion(matrix):
    changed = cv2.warpAffine(WORD, np.float32(matrix), WORD.shape[::-1], borderValue=255)
    assert likeness(canvas(changed), canvas(WORD)) > 0.9


def test_rule_scraps_and_specks_are_removed():
    dirty = WORD.copy()
    dirty[8:10, 5:200] = dirty[:, 3:5] = dirty[120:122, 150:152] = 0
    assert likeness(canvas(dirty), canvas(WORD)) > 0.99


def test_joined_letters_are_cut_and_map_back_to_the_users_pixels():
    pixels = np.full((90, 300), 255, np.uint8)
    for centre in range(60, 260, 45):
        cv2.ellipse(pixels, (centre, 45), (13, 18), 0, 0, 360, 0, 3)
    cv2.line(pixels, (60, 63), (240, 63), 0, 2)
    ink = canvas_of(find_ink(pixels))
    segments = segment(ink.pixels)
    boxes = user_boxes(ink, segments.owners, len(segments.boxes))
    assert 5 <= len(boxes) <= 15
    assert (boxes[:, 2] - boxes[:, 0]).max() < 60
    np.testing.assert_allclose(
        [*boxes[:, :2].min(0), *boxes[:, 2:].max(0)], (45, 25, 256, 66), atol=3
    )


def test_both_papers_have_108_features_a_chunk():
    segments = segment(canvas_of(find_ink(WORD)).pixels)
    spans = chunks(len(segments.boxes))
    for features in (profile_features(segments, spans), chunk_features(segments)):
        assert features.shape == (len(spans), 108)
        assert np.isfinite(features).all()
        assert len(np.unique(features, axis=0)) == len(spans)


def test_the_window_tells_columns_apart_by_nine_features():
    pixels = np.zeros((20, 3), np.float32)
    pixels[2:6, 1] = pixels[2:6, 2] = pixels[12:16, 2] = 1
    empty, one_stroke, two_strokes = window_features(pixels)
    assert len(empty) == 9
    assert (empty[0], two_strokes[0]) == (0, pytest.approx(2 * one_stroke[0]))
    assert two_strokes[1] > one_stroke[1]


def test_a_composed_block_splits_into_its_lines_and_words():
    block, expected = np.full((240, 620), 255, np.uint8), []
    for top, line in ((10, ["Lange", "Gasse", "12"]), (85, ["Ulm"]), (160, ["Bad", "Orb"])):
        expected.append([])
        for left, text in zip((10, 220, 440), line, strict=False):
            word = np.asarray(printed(text))
            block[top : top + len(word), left : left + word.shape[1]] = word
            x, y, width, height = cv2.boundingRect(np.uint8(word < 200))
            expected[-1].append((left + x, top + y, left + x + width, top + y + height))
    for line, words in zip(split_block(block), expected, strict=True):
        np.testing.assert_allclose(line.words, words, atol=1)
    assert split_block(np.full((50, 50), 200, np.uint8)) == []


@pytest.mark.parametrize("length", [1, 3, 11, 37, 41])
def test_long_runs_are_the_opening_of_opencv(length):
    levels = np.random.default_rng(length).integers(256, size=(37, 5), dtype=np.uint8)
    kernel = np.ones((length, 1), np.uint8)
    expected = cv2.morphologyEx(levels, cv2.MORPH_OPEN, kernel, borderValue=0)
    np.testing.assert_array_equal(band._long_runs(levels, length), expected)

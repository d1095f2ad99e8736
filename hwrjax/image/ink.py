"""Find the ink in a user's image, whatever the paper, the colour and the resolution."""

from typing import NamedTuple

import cv2
import numpy as np
from jaxtyping import Bool, Float, UInt8

_WORKING_HEIGHT = 72
_SEARCH_PIXELS = 1_000_000
_FAINTEST_INK = 0.06
_NOISE_MARGIN = 5.0


class Ink(NamedTuple):
    """A word cropped to its strokes.

    Attributes:
        pixels: 0 for paper, up to 1 for ink.
        to_user: Maps (x, y, 1) here to the user's image. Pixel `i` covers `[i, i + 1)`.
        user_size: The width and height of the user's image.
        strokes: Which pixels are the writing's own, if `pixels` still shows rules and neighbours.
        parts: If several lines were laid end to end, each of them. `to_user` is then the first's.
    """

    pixels: Float[np.ndarray, "height width"]
    to_user: Float[np.ndarray, "3 3"]
    user_size: tuple[int, int]
    strokes: Bool[np.ndarray, "height width"] | None = None
    parts: tuple["Ink", ...] = ()


def find_ink(image: UInt8[np.ndarray, "height width *colours"]) -> Ink | None:
    """Crop a grey or RGB image to its word, without rule scraps. None if it is blank."""
    grey = ink_on_light_paper(image)
    height, width = grey.shape
    page = Ink(grey, np.eye(3), (width, height))
    # Locate the word first: the paper's shade is then judged at the scale of the writing.
    rough = _strokes(resize(page, min(1.0, (_SEARCH_PIXELS / grey.size) ** 0.5)))
    if rough is None:
        return None
    rough_height, rough_width = rough.pixels.shape
    left, top, _ = rough.to_user @ (0, 0, 1)
    right, bottom, _ = rough.to_user @ (rough_width, rough_height, 1)
    margin = (bottom - top) / 4 + 2
    word = crop(page, left - margin, top - margin, right + margin, bottom + margin)
    return _strokes(resize(word, min(1.0, _WORKING_HEIGHT / (bottom - top))))


def ink_on_light_paper(
    image: UInt8[np.ndarray, "height width *colours"],
) -> UInt8[np.ndarray, "height width"]:
    """Grey with dark ink. The darkest channel keeps pink and yellow ink that luminance loses."""
    channels = cv2.split(image)
    darkest, lightest = np.minimum.reduce(channels), np.maximum.reduce(channels)
    height, width = darkest.shape
    step = max(1, min(height, width) // 200)
    sample = darkest[::step, ::step] // 2 + lightest[::step, ::step] // 2
    # Ink is the minority, so it skews the differences from the local median to its own side.
    coarse = max(1, min(sample.shape) // 12)
    mirrored = np.pad(sample[::coarse, ::coarse], 5, mode="symmetric")
    paper = cv2.resize(cv2.medianBlur(mirrored, 11)[5:-5, 5:-5], sample.shape[::-1])
    difference = sample.astype(np.float32) - paper
    return 255 - lightest if (difference * difference * difference).sum() > 0 else darkest


def darkness(grey: UInt8[np.ndarray, "height width"]) -> Float[np.ndarray, "height width"]:
    """How much darker each pixel is than the paper around it, less the paper's grain."""
    window = int(np.clip(min(grey.shape) // 2, 9, 101)) | 1
    kernel = np.ones((window, window), np.uint8)
    paper = cv2.morphologyEx(grey, cv2.MORPH_CLOSE, kernel).astype(np.float32)
    contrast = (paper - grey) / np.maximum(paper, 16)
    sample = np.sort(contrast[::2, ::2], axis=None)
    low, middle = sample[len(sample) // 6], sample[len(sample) // 2]
    grain = middle + _NOISE_MARGIN / 2 * (middle - low)
    if contrast.max() < max(_FAINTEST_INK, middle + _NOISE_MARGIN * (middle - low)):
        return np.zeros_like(contrast)
    return np.maximum(contrast - min(grain, contrast.max() / 2), 0).astype(np.float32)


def crop(ink: Ink, left: float, top: float, right: float, bottom: float) -> Ink:
    """The part of `ink` inside a box, rounded outwards."""
    x, y = max(0, int(left)), max(0, int(top))
    pixels = ink.pixels[y : int(np.ceil(bottom)), x : int(np.ceil(right))]
    return Ink(pixels, ink.to_user @ [[1, 0, x], [0, 1, y], [0, 0, 1]], ink.user_size)


def crop_to_strokes(ink: Ink) -> Ink | None:
    """Drop the empty margins. None if nothing else is there."""
    x, y, width, height = cv2.boundingRect((ink.pixels > INK_THRESHOLD).astype(np.uint8))
    return crop(ink, x - 1, y - 1, x + width + 1, y + height + 1) if width else None


def resize(ink: Ink, scale: float, vertical_scale: float | None = None) -> Ink:
    """Shrink by averaging, or enlarge by interpolation."""
    height, width = ink.pixels.shape[:2]
    size = max(1, round(width * scale)), max(1, round(height * (vertical_scale or scale)))
    if size == (width, height):
        return ink
    method = cv2.INTER_AREA if size[0] <= width and size[1] <= height else cv2.INTER_LINEAR
    pixels = cv2.resize(ink.pixels, size, interpolation=method)
    to_user = ink.to_user @ np.diag([width / size[0], height / size[1], 1])
    return Ink(pixels, to_user, ink.user_size)


def _strokes(page: Ink) -> Ink | None:
    contrast = darkness(page.pixels)
    if not contrast.any():
        return None
    # Twice, because a black rule beside pencil sets the first scale too high.
    kept = contrast * despeckle(_to_unit_range(contrast, contrast))
    if not kept.any():
        return None
    pixels = _to_unit_range(contrast, kept)
    return crop_to_strokes(page._replace(pixels=pixels * despeckle(pixels)))


def _to_unit_range(
    contrast: Float[np.ndarray, "height width"], strokes: Float[np.ndarray, "height width"]
) -> Float[np.ndarray, "height width"]:
    shades = np.sort(strokes[strokes > 0.15 * strokes.max()])
    return np.minimum(contrast / shades[int(0.85 * len(shades))], 1)


# Tell writing from specks and from scraps of a form's rules.


INK_THRESHOLD = 0.25


def despeckle(pixels: Float[np.ndarray, "height width"]) -> Bool[np.ndarray, "height width"]:
    """A mask of the pixels to keep. The image's border plays no part, so margins do not matter."""
    strokes = (pixels > INK_THRESHOLD).astype(np.uint8)
    _, labels, stats, _ = cv2.connectedComponentsWithStats(strokes)
    left, top, width, height, area = stats[1:].T
    right, bottom, middle = left + width, top + height, top + height / 2
    pen = stroke_width(strokes)
    # A joined word is wide too, but it is several strokes deep.
    flat = (width > 4 * height) & ((height <= 2 * pen + 1) | (area < 1.2 * pen * width))
    upright = (height > 8 * width) & (area > 0.6 * width * height)
    frame = _frame(labels, stats[1:], pen)
    letters = ~flat & ~upright & ~frame
    if not letters.any():
        return np.ones_like(strokes, bool)

    size = _weighted_median(height[letters], area[letters])
    body = letters & (height >= 0.45 * size)
    centre = _weighted_median(middle[body], area[body])
    near_line = body & (top < centre + 1.5 * size) & (bottom > centre - 1.5 * size)
    body = near_line if area[near_line].sum() > 0.8 * area[body].sum() else body
    body_top, body_bottom = top[body].min(), bottom[body].max()
    body_height = body_bottom - body_top

    outside = (right <= left[body].min()) | (left >= right[body].max())
    side_rule = upright & outside & (height > 1.25 * body_height)
    off_centre = np.abs(middle - centre) > 0.4 * body_height
    rule = flat & (width > 1.3 * body_height) & off_centre
    too_far = (bottom < body_top - 0.45 * body_height) | (top > body_bottom + 0.1 * body_height)
    keep = body | ~(side_rule | rule | too_far | frame)

    # Small marks count only near a letter: dots and hyphens are, and stray specks are not.
    solid = keep & (height >= 0.45 * size)
    reach = 0.8 * body_height
    keep &= (right > left[solid].min() - reach) & (left < right[solid].max() + reach)

    kept = np.concatenate([[False], keep])[np.asarray(labels, int)].astype(np.uint8)
    kept &= ~_underlines(kept, body_height) & 1
    return cv2.dilate(kept, np.ones((3, 3), np.uint8)).astype(bool)


def stroke_width(strokes: np.ndarray) -> float:
    """The mean width of the strokes in a binary image: twice their area over their outline."""
    padded = np.pad(strokes.astype(bool), 1)
    outline = np.count_nonzero(np.diff(padded, axis=0)) + np.count_nonzero(np.diff(padded, axis=1))
    return 2.4 * int(np.count_nonzero(strokes)) / max(int(outline), 1)


def _frame(labels: np.ndarray, stats: np.ndarray, pen: float) -> Bool[np.ndarray, " components"]:
    """A form's box, or a corner of one: long straight lines around most of the other ink."""
    left, top, width, height, area = stats.T
    frame = np.zeros(len(stats), bool)
    for at in np.argsort(width * height)[-1:]:
        right, bottom = left + width, top + height
        inside = (left > left[at]) & (top > top[at]) & (right < right[at]) & (bottom < bottom[at])
        if width[at] > height[at] and area[inside].sum() > 0.7 * (area.sum() - area[at]):
            own = labels == at + 1
            curved = own[own.sum(1) < 8 * pen][:, own.sum(0) < 6 * pen]
            frame[at] = curved.sum() < 0.05 * area[at]
    return frame


def _underlines(strokes: np.ndarray, body_height: int) -> np.ndarray:
    """Long straight rules that touch the writing, less the strokes that cross them."""
    along = np.ones((1, max(25, 3 * body_height) | 1), np.uint8)
    lines = cv2.morphologyEx(strokes, cv2.MORPH_OPEN, along, borderValue=0)
    if not lines.any():
        return lines
    thickness = int(np.median(lines.sum(0)[lines.any(0)]))
    across = np.ones((thickness + 3 | 1, 1), np.uint8)
    crossing = cv2.morphologyEx(strokes, cv2.MORPH_OPEN, across, borderValue=0)
    return cv2.subtract(cv2.dilate(lines, np.ones((3, 1), np.uint8)), crossing)


def _weighted_median(values: np.ndarray, weights: np.ndarray) -> float:
    # By hand, as np.quantile takes longer to check its arguments than this file takes to run.
    order = values.argsort()
    return float(values[order[weights[order].cumsum().searchsorted(weights.sum() / 2)]])

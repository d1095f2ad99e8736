"""A word or a line as the network sees it: level, of one height, and in shades of grey."""

import cv2
import numpy as np
from jaxtyping import Float, Int, UInt8

from hwrjax.errors import HwrjaxError
from hwrjax.image.band import (
    FRAMINGS,
    LATEST,
    Band,
    Framing,
    find_bands,
    has_light_ink,
    is_mostly_dark,
    one_channel_if_grey,
    shade_of,
    slip_in,
)
from hwrjax.image.graphemes import user_boxes, warp
from hwrjax.image.ink import Ink, crop, resize
from hwrjax.limits import MAX_FRAMES

HEIGHT = 64
"""The rows of a line's canvas, on which a character takes about 15 columns."""
_ROUGH_SIDE, _FINE_PIXELS, _FEWEST_ROWS = 128, 1_000_000, 20
_MARGIN, _END_MARGIN = 0.06, 0.15
"""Paper kept around the writing, as a share of its height."""
_COLUMNS_A_CROSSING, _FEWEST_COLUMNS = 12.5, 53
_STRETCHES = (0.55, 1.3)
_LINE_GAP = 16
_FEW_CROSSINGS, _MOST_SHRINKING = 3.2, 1.6
"""Writing with fewer crossings in a stretch as long as its height may lack tall letters."""


def find_line(
    pixels: UInt8[np.ndarray, "height width *colours"],
    turns: int = 0,
    *,
    negative: bool = False,
    framing: Framing = FRAMINGS[LATEST],
) -> Ink | None:
    """The writing in an image, with 0 for paper and up to 255 for ink. None if it is blank.

    The lines of a field that holds several are laid end to end.

    Args:
        pixels: Grey or RGB.
        turns: Quarter turns to the left to make first.
        negative: Overrule the guess at whether the ink is dark or light.
        framing: That of the model which is to read the line.
    """
    height, width = pixels.shape[:2]
    to_user = np.eye(3)
    for turn in range(turns):
        to_user = to_user @ [[0, -1, (width, height)[turn % 2]], [1, 0, 0], [0, 0, 1]]
    pixels = one_channel_if_grey(np.ascontiguousarray(np.rot90(pixels, turns)))
    image, is_light = Ink(pixels, to_user, (width, height)), has_light_ink(pixels)
    if (is_light or is_mostly_dark(pixels)) and (slip := slip_in(pixels)):
        image, is_light = crop(image, *slip), False
    image = image._replace(pixels=255 - image.pixels) if is_light != negative else image
    height, width = image.pixels.shape[:2]

    rough = min(1.0, _ROUGH_SIDE / min(height, width))
    fine = min(1.0, (_FINE_PIXELS / (height * width)) ** 0.5)
    bands = _bands_at(image, min(rough, fine), framing)
    if fine > rough and (not bands or len(bands[0].strokes) < _FEWEST_ROWS):
        bands = _bands_at(image, fine, framing)
    # Between several lines there is no margin to keep.
    framing = framing if len(bands) == 1 else framing._replace(keeps_margins=False)
    lines = [_draw(image, band, framing) for band in bands]
    return _end_to_end(lines) if len(lines) > 1 else next(iter(lines), None)


def boxes_of_columns(line: Ink, count: int) -> Int[np.ndarray, "count 4"]:
    """Where the ink lies in the user's image, for a line that is resized to so many columns."""
    columns = line.pixels.shape[1]
    if line.parts:
        ends = np.cumsum([0, *(part.pixels.shape[1] for part in line.parts)]) * count // columns
        return np.vstack(list(map(boxes_of_columns, line.parts, np.diff(ends))))
    strokes = line.pixels > 64 if line.strokes is None else line.strokes
    return user_boxes(line, np.where(strokes, np.arange(columns) * count // columns, -1), count)


def _end_to_end(lines: list[Ink]) -> Ink:
    def spaced(line: Ink) -> Ink:
        assert line.strokes is not None
        pixels, strokes = (np.pad(x, ((0, 0), (0, _LINE_GAP))) for x in (line.pixels, line.strokes))
        return line._replace(pixels=pixels, strokes=strokes)

    parts = (*map(spaced, lines[:-1]), lines[-1])
    pixels = np.hstack([part.pixels for part in parts])
    _check_length(pixels.shape[1])
    return parts[0]._replace(pixels=pixels, strokes=None, parts=parts)


def _check_length(columns: float) -> None:
    if columns > 5 * MAX_FRAMES:
        raise HwrjaxError(
            f"is a line beyond the limit of {MAX_FRAMES} frames. Crop it to one word or line."
        )


def _draw(image: Ink, band: Band, framing: Framing) -> Ink:
    rows, columns = band.strokes.shape
    # A dash or a dot has no height to go by.
    tall = max(rows, min(columns, 40) / 2, 4) * (1 + 2 * _MARGIN)
    top = (rows - tall) / 2
    if framing.keeps_margins:
        above, below = _kept_margins(image, band, top, tall)
        top, tall = top - above, tall + above + below
    wide = columns + 2 * _END_MARGIN * tall
    # Counting strokes brings narrow and wide hands closer together.
    natural, by_strokes = HEIGHT / tall, _COLUMNS_A_CROSSING * band.crossings / columns
    across = natural * np.clip(0.95 * (by_strokes / natural) ** 0.65, *_STRETCHES)
    across = max(across, min(natural, _FEWEST_COLUMNS / wide))
    _check_length(wide * across)
    size = (max(16, round(wide * across)), HEIGHT)
    to_band = np.array(
        [
            [wide / size[0], 0, (columns - wide) / 2],
            [0, tall / HEIGHT, top],
            [0, 0, 1],
        ]
    )
    to_image = band.to_image @ to_band
    to_user = image.to_user @ to_image

    corners = to_image[:2] @ [[0, size[0], 0, size[0]], [0, 0, HEIGHT, HEIGHT], [1, 1, 1, 1]]
    steps = np.linalg.norm(to_image[:2, :2], axis=0)
    slack = steps[1] * HEIGHT / 4
    # Average first where the line shrinks: interpolation alone would drop thin strokes.
    scale = min(1.0, 1.2 / steps[1])
    near = resize(crop(image, *(corners.min(1) - slack), *(corners.max(1) + slack)), scale)
    shade = shade_of(near.pixels, max(5.0, 0.3 * HEIGHT * steps[1] * scale))
    if (squeeze := steps[0] * scale) > 1.3:
        shade = cv2.GaussianBlur(shade, (0, 1), 0.35 * squeeze)
    shade = warp(shade, np.linalg.inv(near.to_user) @ to_user, size)
    strokes = warp(band.strokes.astype(np.float32), to_band, size)
    return Ink(_to_levels(shade, strokes), to_user, image.user_size, strokes > 0.25)


def _kept_margins(image: Ink, band: Band, top: float, tall: float) -> Float[np.ndarray, " 2"]:
    """How many more of the band's rows to show above and below, of those that the image has."""
    columns = band.strokes.shape[1]
    wanted = np.clip(_FEW_CROSSINGS * columns / (band.crossings * tall + 1e-6), 1, _MOST_SHRINKING)
    edges = [[image.pixels.shape[1] / 2] * 2, [0, len(image.pixels)], [1, 1]]
    first, last = (np.linalg.inv(band.to_image) @ edges)[1]
    room = np.clip([top - first, last - top - tall], 0, (wanted - 1) * tall)
    return room * min(1, (wanted - 1) * tall / (room.sum() + 1e-6))


def _bands_at(image: Ink, scale: float, framing: Framing) -> list[Band]:
    small = resize(image, scale)
    window = np.clip(min(small.pixels.shape[:2]) / 3, 7, 41)
    bands = find_bands(shade_of(small.pixels, window), framing)
    to_image = np.linalg.inv(image.to_user) @ small.to_user
    return [band._replace(to_image=to_image @ band.to_image) for band in bands]


def _to_levels(
    shade: Float[np.ndarray, "height width"], strokes: Float[np.ndarray, "height width"]
) -> UInt8[np.ndarray, "height width"]:
    """Plain paper becomes 0 and a firm stroke nearly 255."""
    inked = np.sort(shade[strokes > 0.5 * strokes.max()])
    firm = inked[int(0.85 * len(inked))] if len(inked) else shade.max()
    sample = np.sort(shade[::2, ::2], axis=None)
    paper = min((sample[len(sample) // 2] + sample[(len(sample) - 1) // 2]) / 2, firm / 3)
    return np.clip((shade - paper) * (230 / max(firm - paper, 0.02)), 0, 255).astype(np.uint8)

"""A page resized and turned, with what the networks see on it."""

from typing import NamedTuple

import cv2
import numpy as np
from jaxtyping import Float

from hwrjax.image.dotted import dotted_rules
from hwrjax.io.images.pixels import Pixels
from hwrjax.page.head import STRIDE
from hwrjax.page.line_finders import LineFinder
from hwrjax.page.maps import Maps, page_maps

FROM_CELLS = np.array([[STRIDE, 0, STRIDE / 2], [0, STRIDE, STRIDE / 2], [0, 0, 1]])
_THICKEST_DOT, _FAINTEST_DOT = 5, 40


class View(NamedTuple):
    """RGB pixels, their maps, and the affine map from the maps' cells to the original's pixels."""

    pixels: Pixels
    maps: Maps
    back: Float[np.ndarray, "2 3"]
    finder: LineFinder


def look_at(pixels: Pixels, finder: LineFinder, scale: float = 1, angle: float = 0) -> View:
    """The angle is in degrees, anticlockwise."""
    size = np.array(pixels.shape[1::-1])
    resized = np.maximum(np.rint(size * scale), 1).astype(int)
    method = cv2.INTER_AREA if scale < 1 else cv2.INTER_CUBIC
    view = cv2.resize(pixels, resized.tolist(), interpolation=method)
    view = cv2.cvtColor(view, cv2.COLOR_GRAY2RGB) if view.ndim == 2 else view
    move = cv2.getRotationMatrix2D((0, 0), angle, 1)
    turned = np.rint(abs(move[:, :2]) @ resized).astype(int)
    move[:, 2] = (turned - 1) / 2 - move[:, :2] @ (resized - 1) / 2
    if angle % 90:
        paper = np.median(view[::8, ::8], axis=(0, 1)).tolist()
        view = cv2.warpAffine(view, move, turned.tolist(), borderValue=paper)
    else:
        view = np.ascontiguousarray(np.rot90(view, round(angle / 90)))
    view = _without_dotted_rules(view)
    move[:, :2] *= resized / size
    return View(view, page_maps(view, finder), cv2.invertAffineTransform(move) @ FROM_CELLS, finder)


def _without_dotted_rules(view: Pixels) -> Pixels:
    """The networks would take one for a line of tiny writing, and cut the letters on it to fit."""
    grey, window = cv2.cvtColor(view, cv2.COLOR_RGB2GRAY), np.ones((9, 9), np.uint8)
    shade = cv2.morphologyEx(grey, cv2.MORPH_BLACKHAT, window)
    ink = shade > np.maximum(cv2.dilate(shade, window) // 2, _FAINTEST_DOT)
    if (dots := dotted_rules(ink, _THICKEST_DOT)) is None:
        return view
    erased = cv2.dilate(dots.view(np.uint8), window[:5, :5]) > (ink & ~dots)
    return np.where(erased[..., None], cv2.morphologyEx(view, cv2.MORPH_CLOSE, window), view)

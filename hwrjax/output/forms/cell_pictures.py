"""A cell as the review page shows it: the page's own pixels, upright, with a little around them."""

from typing import Any

import numpy as np

from hwrjax.io.images.page_images import Points
from hwrjax.io.images.pixels import Pixels
from hwrjax.output.pictures import scan_url
from hwrjax.page.lines import Line
from hwrjax.page.strips import cut_strip

_LINE, _MARGIN = 0.035, 0.008
"""Of the page's long side: the height of a cell that has one line, and what is shown around it."""


def cell_drawing(pixels: Pixels, corners: Points) -> dict[str, Any]:
    """Its `tallness` is in cells of one line."""
    foot, margin = corners[[3, 2]], _MARGIN * max(pixels.shape)
    width, height = np.linalg.norm(corners[[2, 0]] - corners[3], axis=1).clip(1)
    foot = foot + np.outer([-1, 1], foot[1] - foot[0]) * margin / width
    tallness = float(np.clip(height / (_LINE * max(pixels.shape)), 1, 4))
    # A strip has few rows, so a tall cell takes several.
    count = int(np.ceil(tallness))
    band = (height + 2 * margin) / count
    ascents = height + margin - band * np.arange(count)
    shown = np.vstack([cut_strip(pixels, Line(foot, up, band - up)).pixels for up in ascents])
    inset = round(margin * len(shown) / (height + 2 * margin))
    box = ("", inset, inset, shown.shape[1] - inset, len(shown) - inset)
    return {
        "size": shown.shape[1::-1],
        "boxes": [box],
        "image": scan_url(shown),
        "tallness": tallness,
    }

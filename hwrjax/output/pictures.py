"""The pictures of the review page, and the names under which it knows their ink."""

import base64
import hashlib
import io
from collections import Counter
from typing import Any

import numpy as np
from PIL import Image

from hwrjax.core.words import box_around
from hwrjax.io.images.pixels import Pixels
from hwrjax.io.images.sources import Picture
from hwrjax.results import Reading

_LINE_SIZE, _PAGE_SIZE = (3000, 80), (8000, 8000)
_PAGE_BYTES = 400_000
"""A larger scan gives up quality, and keeps its pixels."""


class InkNames:
    """Names the images of a batch by `ink_of` their pixels, so that their paths do not matter."""

    def __init__(self) -> None:
        self._seen = Counter[str]()

    def __call__(self, name: str) -> str:
        """A second copy in one batch gets a name of its own."""
        self._seen[name] += 1
        return name + f"-{self._seen[name]}" * (self._seen[name] > 1)


def ink_of(pixels: Pixels) -> str:
    """A digest that is stored in browsers and in exports, and so must never change."""
    digest = hashlib.sha256(str(pixels.shape).encode())
    digest.update(np.ascontiguousarray(pixels).data)
    return digest.hexdigest()[:20]


def line_drawing(reading: Reading, picture: Picture) -> dict[str, Any]:
    """The image without its wide margins, and the best hypothesis's boxes on it."""
    image, corner = Image.fromarray(picture.pixels), np.array([picture.left, picture.top] * 2)
    # The boxes of a region that was turned lie on its page, and not on its pixels.
    best = reading.hypotheses[:1] if picture.turn_back is None else ()
    characters = [c for one in best for c in one.characters if c.box and c.char != " "]
    view = np.array([0, 0, *image.size])
    if picture.outline is None and (around := box_around(characters)):
        margin = (around[3] - around[1]) * np.array([-3, -1, 3, 1])
        view = np.clip(
            around - corner + margin, [0, 0, 1, 1], np.tile(image.size, 2) - [1, 1, 0, 0]
        )
    corner += np.tile(view[:2], 2)
    image = image.crop(tuple(view.tolist()))
    size = image.size
    image.thumbnail(_LINE_SIZE)
    return {
        "size": size,
        "boxes": [(one.char, *(np.array(one.box) - corner).tolist()) for one in characters],
        "image": _data_url(_jpeg(image, 80)),
    }


def scan_url(pixels: Pixels) -> str:
    """A whole page."""
    image = Image.fromarray(pixels)
    image.thumbnail(_PAGE_SIZE)
    for quality in (75, 50, 30):
        if len(jpeg := _jpeg(image, quality)) <= _PAGE_BYTES:
            break
    return _data_url(jpeg)


def _jpeg(image: Image.Image, quality: int) -> bytes:
    encoded = io.BytesIO()
    image.save(encoded, "JPEG", quality=quality, optimize=True)
    return encoded.getvalue()


def _data_url(jpeg: bytes) -> str:
    return f"data:image/jpeg;base64,{base64.b64encode(jpeg).decode()}"

"""An HTML page that holds all its parts and pictures, and may fetch nothing."""

import base64
import hashlib
import io
import json
import os
import posixpath
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from html import escape
from importlib.resources import files
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from hwrjax.formats.images import Picture, Pixels
from hwrjax.results import Reading, box_around
from hwrjax.storage.outputs import IN_MARKUP, Output

_IMPORT = re.compile(r'^import \{[^}]*\} from "(.*)";\n', re.MULTILINE)
_OPENING = '<!doctype html><html lang="en"><meta charset="utf-8"><title>hwrjax {}</title>'


def page_output(title: str, described: str) -> Output:
    """The pages with this title. Those of releases up to 0.3 have no seal, and end in a script."""

    def is_untouched(path: Path) -> bool:
        opening, ending = _OPENING.format(title).encode(), b"</script>\n"
        with path.open("rb") as file:
            if file.read(len(opening)) != opening:
                return False
            file.seek(-len(ending), os.SEEK_END)
            return file.read() == ending or IN_MARKUP.holds(path)

    return Output(described, is_untouched)


def page_ends(
    title: str, body: str, styles: Iterable[str], main: str, *, is_served: bool = False
) -> tuple[str, str]:
    """What comes before the page's data, and what comes after. Only a served one may fetch."""
    script = "\n".join(_linked(main, set()))
    allowed = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    own = " 'self'" * is_served
    policy = (
        f"default-src 'none'; img-src data:{own}; style-src 'unsafe-inline'; "
        f"script-src 'sha256-{allowed}'" + f"; connect-src{own}" * is_served
    )
    opening = (
        f"{_OPENING.format(title)}"
        '<meta name="viewport" content="width=device-width"><link rel="icon" href="data:,">'
        f'<meta http-equiv="Content-Security-Policy" content="{escape(policy)}">'
        f"<style>{''.join(map(_part, styles))}</style>{_part(body)}"
    )
    return opening, f'<script type="module">{script}</script>\n'


def as_data(kind: str, value: Any) -> bytes:
    """An element of this class that holds JSON."""
    # With no "<" in it, no text can end the element that holds it.
    content = json.dumps(value, separators=(",", ":")).replace("<", "\\u003c")
    return f'<script class="{kind}" type="application/json">{content}</script>\n'.encode()


def _linked(module: str, seen: set[str]) -> Iterator[str]:
    """A JavaScript module after all that it imports, since one file can hold only one scope."""
    seen.add(module)
    source = _part(module)
    for imported in _IMPORT.findall(source):
        if (name := posixpath.normpath(posixpath.join(module, "..", imported))) not in seen:
            yield from _linked(name, seen)
    yield re.sub(r"^export ", "", _IMPORT.sub("", source), flags=re.MULTILINE)


def _part(name: str) -> str:
    return files(__package__).joinpath("browser", *name.split("/")).read_text("utf-8")


# The pictures of the review page, and the names under which it knows their ink.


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

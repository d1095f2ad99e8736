"""From pages to their lines, as sources that any reader takes."""

from collections.abc import Callable, Iterable, Iterator
from functools import partial

import numpy as np

from hwrjax.errors import HwrjaxError, faults_of, warn
from hwrjax.io.images.pixels import Pixels
from hwrjax.io.images.sources import Picture, Source, failed_source
from hwrjax.io.storage.cache import cache_path, load_cached, store_cached
from hwrjax.page.finder import find_lines
from hwrjax.page.line_finders import LineFinder
from hwrjax.page.lines import Line
from hwrjax.page.strips import cut_strip, in_file


def line_sources(pages: Iterable[Source], finder: LineFinder) -> Iterator[Source]:
    """Lazily, each line of each page, in reading order. A bad page gives one source that fails."""
    for page in pages:
        try:
            with faults_of(page.name):
                picture = page.load()
                lines = cached_lines(page.name, picture.pixels, finder)
        except HwrjaxError as error:
            yield failed_source(page.name, error)
        else:
            for name, cut in sources_along(page.name, picture.pixels, lines):
                yield Source(name, partial(_in_file, cut, picture.file_scale))


def sources_along(name: str, pixels: Pixels, lines: list[Line]) -> list[Source]:
    """The lines of one page, named `page.jpg#l1` and so on."""
    if not lines:
        warn(f"{name}: no writing was found on this page.")
    return [
        Source(f"{name}#{line_id(number)}", partial(cut_strip, pixels, line))
        for number, line in enumerate(lines)
    ]


def line_id(number: int) -> str:
    """What a line is called in every format."""
    return f"l{number + 1}"


def _in_file(cut: Callable[[], Picture], scale: tuple[float, float]) -> Picture:
    return in_file(cut(), scale)


def cached_lines(name: str, pixels: Pixels, finder: LineFinder) -> list[Line]:
    """A collection is searched many times, and its lines need finding only once."""
    setting = repr((pixels.shape, finder.is_small)).encode()
    path = cache_path("lines", setting, pixels.tobytes())
    if found := load_cached(path):
        return [Line(np.array(baseline), *rest) for baseline, *rest in found[1]["lines"]]
    lines = find_lines(pixels, finder, name)
    stored = [[np.asarray(part).tolist() for part in line] for line in lines]
    store_cached(path, {}, {"lines": stored})
    return lines

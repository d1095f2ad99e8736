"""`find`, in images and in folders whose pages were read already."""

import os
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from hwrjax.collection.index import FoundLine, Index
from hwrjax.collection.stored import Collection
from hwrjax.errors import HwrjaxError
from hwrjax.formats.images import ImageLike
from hwrjax.grammar.definitions import Pattern
from hwrjax.lexicon.entries import Lexicon
from hwrjax.limits import check_top
from hwrjax.models.model import Model
from hwrjax.pages.folder import RECORDS
from hwrjax.reading.finding import DEFAULT_HITS, find_in_images
from hwrjax.reading.spotters import Queries
from hwrjax.results import Box, Hit


def find(
    images: ImageLike | Iterable[ImageLike],
    queries: Queries,
    model: Model | None = None,
    *,
    top: int = DEFAULT_HITS,
    page: bool = False,
    scheduler: str | None = None,
) -> list[Hit]:
    """Find words in lines of handwriting, the likeliest first. A bad image gives a warning.

    The network's output is cached, so a second search of the same images is quick. A folder of
    results is searched as it was read and corrected, with no model.

    Args:
        images: One or several of: a file, a folder, a Pillow image, an array.
        queries: A word or phrase, several, or a `Lexicon`, in any letter case; or a `Pattern`.
        model: From `load_model`. The default is the bundled neural model.
        top: The most lines to return for each query.
        page: The images are whole pages, whose lines are to be found.
        scheduler: The address of a Dask scheduler, whose workers run the network.
    """
    if folders := folders_of_results(images):
        return find_in_folders(folders, queries, top)
    return find_in_images(images, queries, model, top, page, scheduler)


def folders_of_results(inputs: Any) -> list[Path]:
    """The inputs, if they are such folders."""
    given = inputs if isinstance(inputs, list | tuple) else [inputs]
    paths = [Path(one) for one in given if isinstance(one, str | os.PathLike)]
    folders = [path for path in paths if os.path.isdir(path / RECORDS)]  # noqa: PTH112
    if folders and len(folders) < len(given):
        raise HwrjaxError(f"{folders[0]}: holds results. Search it and other images apart.")
    return folders


def find_in_folders(folders: list[Path], queries: Queries, top: int) -> list[Hit]:
    """The `top` best lines for each query."""
    check_top(top)
    indexes = {folder: Index(Collection(folder)) for folder in folders}
    for index in indexes.values():
        index.update()
    hits = []
    for name, query in _each(queries):
        found = [(folder, x) for folder, index in indexes.items() for x in index.search(query)]
        for folder, one in sorted(found, key=lambda pair: -pair[1].probability)[:top]:
            box = box_of(indexes[folder], one)
            where = str(folder / one.name) if len(folders) > 1 else one.name
            fields = {"text": one.words, "probability": one.probability, "line": one.text}
            hits.append(Hit(query=name, input=where, box=box, **fields))  # type: ignore[arg-type]
    return sorted(hits, key=lambda hit: -hit.probability)


def box_of(index: Index, found: FoundLine) -> Box:
    """Around the words that matched, in the pixels of the folder's image."""
    page = index.page(found.page)
    corners = page.work.lines[found.number].line.outline
    if not page.is_form:
        whole = page.transcript(with_pixels=False)
        lines = whole._replace(lines=[whole.lines[found.number]]).corrected().lines
        own = [at for one in lines for word, at in one.words() if word.text in found.words.split()]
        corners = np.vstack(own[: len(found.words.split())] or [corners])
    left, top, right, bottom = np.rint([corners.min(0), corners.max(0)]).clip(0).ravel().tolist()
    return int(left), int(top), int(right), int(bottom)


def _each(queries: Queries) -> Iterator[tuple[str, str | re.Pattern[str]]]:
    if not isinstance(queries, Pattern):
        words = queries.entries if isinstance(queries, Lexicon) else queries
        yield from ((word, word) for word in ([words] if isinstance(words, str) else words))
    elif queries.lexicon is not None:
        raise HwrjaxError("a folder of results is searched for a pattern or a list, but not both.")
    else:
        yield queries.regex, re.compile(rf"(?<!\w)(?:{queries.regex})(?!\w)")

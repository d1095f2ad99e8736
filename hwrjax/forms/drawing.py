"""The offline page on which a person draws a form."""

import os
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from hwrjax.errors import HwrjaxError
from hwrjax.formats.images import Pixels
from hwrjax.formats.text_files import read_pasted
from hwrjax.forms.form_file import image_of, load_image, read_entries
from hwrjax.forms.proposals import propose
from hwrjax.limits import MAX_FORM_PAGES
from hwrjax.review.offline import as_data, ink_of, page_ends, page_output, scan_url
from hwrjax.storage.outputs import IN_MARKUP, path_from

_DRAWING_PAGE = page_output("form", "a page for drawing a form")


def draw_form(
    image: str | os.PathLike[str] | Sequence[str | os.PathLike[str]], out: str | os.PathLike[str]
) -> None:
    """Write a page on which to draw a form's boxes, and from which to save its form file.

    Args:
        image: A blank or a filled copy, one for each of the form's pages, or a form file to open
            again.
        out: The HTML file. The form file is to be saved beside it, or over the one that was opened.
    """
    paths = [Path(image)] if isinstance(image, str | os.PathLike) else list(map(Path, image))
    _DRAWING_PAGE.check(out := Path(out))
    if out.suffix.lower() not in (".html", ".htm"):
        raise HwrjaxError(f"{out}: is to be opened in a browser. End its name in .html.")
    page = drawing_page(paths, out.parent)
    with _DRAWING_PAGE.write(out) as file:
        file.write(page)
        IN_MARKUP.close(file)


def drawing_page(paths: Sequence[Path], folder: Path, *, is_served: bool = False) -> bytes:
    """For a form file, or for the image of each page. A new form is to be saved in `folder`."""
    if not 1 <= len(paths) <= MAX_FORM_PAGES:
        raise HwrjaxError(
            f"{len(paths)} images were given. Give 1 to {MAX_FORM_PAGES}, one a page."
        )
    images: Iterable[Pixels]
    if files := [path for path in paths if path.suffix.lower() == ".toml"]:
        if len(paths) > 1:
            raise HwrjaxError(f"{files[0]}: is a form file, which names its images. Give it alone.")
        content, name, folder = read_entries(path := files[0]), path.name, path.parent
        images = (image_of(path, page) for page in content.get("page", [content]))
    else:
        pages = [{"image": Path(path_from(folder, path)).as_posix()} for path in paths]
        content, name = {"page": pages} if pages[1:] else pages[0], "form.toml"
        images = map(load_image, paths)
    sheet = {
        "name": name,
        "folder": str(folder.absolute()),
        "isServed": is_served,
        "content": content,
        "text": read_pasted(files[0]) if files else "",
        "pictures": list(map(_picture, images)),
    }
    opening, closing = page_ends(
        "form",
        "form/body.html",
        ["style.css", "form/style.css"],
        "form/main.js",
        is_served=is_served,
    )
    return opening.encode() + as_data("form", sheet) + closing.encode()


def _picture(pixels: Pixels) -> dict[str, Any]:
    return {
        "size": pixels.shape[1::-1],
        "ink": ink_of(pixels),
        "scan": scan_url(pixels),
        "proposals": propose(pixels),
    }

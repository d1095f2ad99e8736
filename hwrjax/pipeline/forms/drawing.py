"""The offline page on which a person draws a form."""

import os
from contextlib import suppress
from pathlib import Path

from hwrjax.errors import HwrjaxError
from hwrjax.io.atomic import atomic_write, check_writable
from hwrjax.io.forms.form_file import image_of, load_image, read_entries
from hwrjax.output.offline import as_data, page_ends
from hwrjax.output.pictures import ink_of, scan_url
from hwrjax.page.forms.proposals import propose

_SCRIPTS = ("elements", *(f"form/{n}" for n in ("toml", "parts", "sheet", "panel", "main")))


def draw_form(image: str | os.PathLike[str], out: str | os.PathLike[str]) -> None:
    """Write a page on which to draw a form's boxes, and from which to save its form file.

    Args:
        image: A blank or a filled copy, or a form file to open again.
        out: The HTML file. The form file is to be saved beside it, or over the one that was opened.
    """
    path, out = Path(image), Path(out)
    check_writable(out, [path])
    if out.suffix.lower() not in (".html", ".htm"):
        raise HwrjaxError(f"{out}: is to be opened in a browser. End its name in .html.")
    if path.suffix.lower() == ".toml":
        content, name = read_entries(path), path.name
        pixels = image_of(path, content)
    else:
        pixels, name, named = load_image(path), "form.toml", path.absolute()
        # Windows has no relative path from one drive to another.
        with suppress(ValueError):
            named = Path(os.path.relpath(path.resolve(), out.parent.resolve()))
        content = {"image": named.as_posix()}
    sheet = {
        "name": name,
        "folder": str((path if name == path.name else out).absolute().parent),
        "content": content,
        "size": pixels.shape[1::-1],
        "ink": ink_of(pixels),
        "scan": scan_url(pixels),
        "proposals": propose(pixels),
    }
    opening, closing = page_ends(
        "form", "form/body.html", ["style.css", "form/style.css"], _SCRIPTS
    )
    with atomic_write(out) as file:
        file.write(opening.encode() + as_data("form", sheet) + closing.encode())

"""The offline page on which a person draws a form."""

import os
from pathlib import Path

from hwrjax.errors import HwrjaxError
from hwrjax.io.atomic import IN_MARKUP, path_from
from hwrjax.io.forms.form_file import image_of, load_image, read_entries
from hwrjax.io.text_files import read_pasted
from hwrjax.output.offline import as_data, page_ends, page_output
from hwrjax.output.pictures import ink_of, scan_url
from hwrjax.page.forms.proposals import propose

_DRAWING_PAGE = page_output("form", "a page for drawing a form")
_SCRIPTS = ("elements", *(f"form/{n}" for n in ("toml", "parts", "sheet", "panel", "main")))


def draw_form(image: str | os.PathLike[str], out: str | os.PathLike[str]) -> None:
    """Write a page on which to draw a form's boxes, and from which to save its form file.

    Args:
        image: A blank or a filled copy, or a form file to open again.
        out: The HTML file. The form file is to be saved beside it, or over the one that was opened.
    """
    path, out = Path(image), Path(out)
    _DRAWING_PAGE.check(out)
    if out.suffix.lower() not in (".html", ".htm"):
        raise HwrjaxError(f"{out}: is to be opened in a browser. End its name in .html.")
    if path.suffix.lower() == ".toml":
        content, name = read_entries(path), path.name
        pixels = image_of(path, content)
    else:
        pixels, name = load_image(path), "form.toml"
        content = {"image": Path(path_from(out.parent, path)).as_posix()}
    sheet = {
        "name": name,
        "folder": str((path if name == path.name else out).absolute().parent),
        "content": content,
        "text": read_pasted(path) if name == path.name else "",
        "size": pixels.shape[1::-1],
        "ink": ink_of(pixels),
        "scan": scan_url(pixels),
        "proposals": propose(pixels),
    }
    opening, closing = page_ends(
        "form", "form/body.html", ["style.css", "form/style.css"], _SCRIPTS
    )
    with _DRAWING_PAGE.write(out) as file:
        file.write(opening.encode() + as_data("form", sheet) + closing.encode())
        IN_MARKUP.close(file)

"""An HTML page that holds all its parts, and may fetch nothing. The parts are in `review/`."""

import base64
import hashlib
import json
import os
from collections.abc import Iterable
from html import escape
from importlib.resources import files
from pathlib import Path
from typing import Any

from hwrjax.io.atomic import IN_MARKUP, Output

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
    title: str, body: str, styles: Iterable[str], scripts: Iterable[str]
) -> tuple[str, str]:
    """What comes before the page's data, and what comes after."""
    script = '"use strict";\n' + "\n".join(_part(f"{name}.js") for name in scripts)
    allowed = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    policy = (
        "default-src 'none'; img-src data:; style-src 'unsafe-inline'; "
        f"script-src 'sha256-{allowed}'"
    )
    opening = (
        f"{_OPENING.format(title)}"
        '<meta name="viewport" content="width=device-width">'
        f'<meta http-equiv="Content-Security-Policy" content="{escape(policy)}">'
        f"<style>{''.join(map(_part, styles))}</style>{_part(body)}"
    )
    return opening, f"<script>{script}</script>\n"


def as_data(kind: str, value: Any) -> bytes:
    """An element of this class that holds JSON."""
    # With no "<" in it, no text can end the element that holds it.
    content = json.dumps(value, separators=(",", ":")).replace("<", "\\u003c")
    return f'<script class="{kind}" type="application/json">{content}</script>\n'.encode()


def _part(name: str) -> str:
    return files(__package__).joinpath("review", *name.split("/")).read_text("utf-8")

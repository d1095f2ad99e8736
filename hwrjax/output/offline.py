"""An HTML page that holds all its parts, and may fetch nothing. The parts are in `review/`."""

import base64
import hashlib
import json
from collections.abc import Iterable
from html import escape
from importlib.resources import files
from typing import Any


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
        f'<!doctype html><html lang="en"><meta charset="utf-8"><title>hwrjax {title}</title>'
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

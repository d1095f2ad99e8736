"""Parse a form file, and explain the slips that people make in TOML."""

import re
import tomllib
from pathlib import Path
from typing import Any

from hwrjax.errors import HwrjaxError
from hwrjax.io.text_files import read_pasted

_NAME = re.compile(r"""\bname\s*[=:]\s*["'“”‘’]?([^"'“”‘’,}\n]+)""")
_REMEDIES = (
    (r"[=\[,]\s*[“”„‘’«]", "Use straight quotes, which a word processor has replaced here."),
    (r'=\s*"[^"]*\\', "Put a pattern or a path that has backslashes in 'single quotes'."),
    (r"=\s*(True|False|TRUE|FALSE|[Yy]es|[Nn]o)\b", "Write true or false, in small letters."),
    (r"^\s*\[(field|table)\]", "Write [[field]] and [[table]] with double brackets."),
    (r"^\s*\w+\s*:", "Write = between a key and its value."),
    (r"=\s*(?!true|false)[^\W\d]", "Put quotes around text."),
    (r"\d\s*;\s*\d|\d\s+\d|=\s*\(?\d+\s*,", "Write numbers as [10, 20, 300, 60]."),
)


def read_toml(path: Path) -> dict[str, Any]:
    """An error names the line, and the field to which it belongs."""
    text = read_pasted(path)
    # Text from a web page or a mail has other spaces, which TOML takes only within quotes.
    text = re.sub(r"""("[^"\n]*"|'[^'\n]*')|[\xa0\u202f\u200b]""", lambda m: m[1] or " ", text)
    try:
        return tomllib.loads(text)
    except RecursionError as error:
        raise HwrjaxError(f"{path}: nests too deeply for a form. Check its brackets.") from error
    except tomllib.TOMLDecodeError as error:
        lines = text.rstrip().split("\n")
        cause, _, place = str(error).partition(" (at ")
        stated = re.match(r"line (\d+)", place)
        at = min(int(stated[1]), len(lines)) - 1 if stated else len(lines) - 1
        remedies = [remedy for slip, remedy in _REMEDIES if re.search(slip, lines[at])]
        remedies += ["Give each key once, and start each field with [[field]]."] * (
            "overwrite" in cause or "Duplicate" in cause
        )
        remedies += ["Check the quotes, commas and brackets here and on the line before."]
        raise HwrjaxError(
            f"{path}, line {at + 1}{_owner(lines, at)}: {lines[at].strip()[:60]!r} is not valid "
            f"TOML ({cause}). {remedies[0]}"
        ) from error


def _owner(lines: list[str], at: int) -> str:
    """The name on this line, or else the first one in its section."""
    heads = [n for n, line in enumerate(lines) if re.match(r"\s*\[+\s*[a-zA-Z]", line)]
    start = max((n for n in heads if n <= at), default=len(lines))
    stop = min((n for n in heads if n > at), default=len(lines))
    name = _NAME.search("\n".join([lines[at], *lines[start:stop]]))
    return f", in {name[1].strip()!r}" if name else ""

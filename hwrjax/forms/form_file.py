"""Read and check a form file. Each error names the field and the remedy."""

import difflib
import math
import os
import re
import tomllib
import unicodedata
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from functools import cache
from itertools import pairwise
from pathlib import Path
from typing import Any

from hwrjax.errors import HwrjaxError
from hwrjax.formats.images import Pixels, file_and_page, file_source
from hwrjax.formats.language_models import common_words, load_language_model
from hwrjax.formats.tabular import heading
from hwrjax.formats.text_files import read_pasted
from hwrjax.formats.word_lists import load_lexicon
from hwrjax.forms.form import OWN_COLUMNS, Field, Form, Rectangle, Table
from hwrjax.grammar.definitions import Grammar, Pattern, RunningText
from hwrjax.limits import MAX_CELLS, MAX_FIELDS, MAX_FORM_BYTES, MAX_FORM_PAGES, MAX_LINES
from hwrjax.storage.outputs import real_path
from hwrjax.text import tidy

Entry = dict[str, Any]
_TEXT, _FLAG = ((str,), "text in quotes"), ((bool,), "true or false, without quotes")
_BOX = ((list,), "[left, top, right, bottom]")
_GRAMMAR: dict[str, Any] = {
    "lexicon": _TEXT,
    "column": ((str, int), "a heading or a number"),
    "encoding": _TEXT,
    "language": _TEXT,
    "pattern": _TEXT,
    "running_text": _FLAG,
    "language_model": _TEXT,
    "weights": ((list, str), "four numbers in brackets"),
}
_WHOLE = ((int,), "a whole number, without quotes")
_PAGE = {"image": _TEXT} | {
    kind: ((list,), f"sections that start with [[{kind}]]") for kind in ("field", "choice", "table")
}
_ANSWER = {"name": _TEXT, "tick": _FLAG, "comb": _WHOLE} | _GRAMMAR
_KEYS: dict[str, dict[str, Any]] = {
    "form": _PAGE | {"page": ((list,), "sections that start with [[page]]")},
    "page": _PAGE,
    "field": _ANSWER | {"box": _BOX},
    "choice": {
        "name": _TEXT,
        "options": ((dict,), "{ yes = [10, 10, 40, 40], no = [60, 10, 90, 40] }"),
        "most": _WHOLE,
    },
    "table": {
        "name": _TEXT,
        "box": _BOX,
        "rows": _WHOLE,
        "column": ((list,), '[{ name = "a", x = [10, 90] }]'),
    },
    "column": _ANSWER
    | {"x": ((list,), "[left, right]"), "starts_row": _FLAG, "order": _TEXT, "ditto": _FLAG},
}
_REQUIRED = {
    "form": ("image",),
    "page": ("image",),
    "field": ("name", "box"),
    "choice": ("name", "options"),
    "table": ("name", "box", "column"),
    "column": ("name", "x"),
}
_ORDERS = ("rising", "consecutive")
_SMALLEST, _SLACK = 4, 2
"""Pixels: of a box's side, and by which it may pass an edge."""


def load_form(source: str | os.PathLike[str], *, within: Path | None = None) -> Form:
    """The form with its image and its grammars. It may name only files `within` a folder."""
    path = Path(source)
    content, files = read_entries(path), [path]
    words_of, lexicon_of = cache(common_words), cache(load_lexicon)

    def beside(name: str) -> Path:
        files.append(_beside(path, name))
        if within and not real_path(files[-1]).is_relative_to(real_path(within)):
            raise HwrjaxError(f"{name}: is not in this collection. Add it, and give its bare name.")
        return files[-1]

    grammars: dict[str, Grammar] = {}

    def field_of(entry: Entry, box: Rectangle) -> Field:
        options = {key: entry[key] for key in _GRAMMAR if entry.get(key, False) is not False}
        others = [*options, *(key for key in ("comb", "order", "ditto") if entry.get(key))]
        if entry.get("tick") and others:
            raise HwrjaxError(f"is a tick, and has {others[0]} too. Choose one.")
        if not 1 <= entry.get("comb", 1) <= (box[2] - box[0]) / _SMALLEST:
            raise HwrjaxError(f"comb is {entry['comb']}. Give the number of its printed boxes.")
        if entry.get("order", _ORDERS[0]) not in _ORDERS:
            raise HwrjaxError(f"order is {entry['order']!r}. Give {' or '.join(_ORDERS)}.")
        if (key := repr(options)) not in grammars:
            grammars[key] = _grammar(options, beside, words_of, lexicon_of)
        settings = {name: entry[name] for name in Field._field_defaults if name in entry}
        return Field(_name(entry), box, grammars[key], **settings)

    def page_of(page: Entry) -> Form:
        with _within("image"):
            image = load_image(beside(page["image"]))

        def each(kind: str, make: Callable[[Entry], Any]) -> Iterator[Any]:
            for number, entry in enumerate(page.get(kind, []), 1):
                with _within(_called(kind, entry, number)):
                    yield make(entry)

        fields = (
            *each("field", lambda entry: field_of(entry, _box(entry["box"], image))),
            *each("choice", lambda entry: _choice(entry, image)),
        )
        tables = tuple(each("table", lambda entry: _table(entry, image, field_of)))
        return Form(image, fields, tables)

    pages = []
    with _within(path):
        for number, entry in enumerate(content.get("page", [content]), 1):
            with _within(f"page {number}") if "page" in content else nullcontext():
                pages.append(page_of(entry))
        if not any(page.all_fields for page in pages):
            raise HwrjaxError("has no [[field]] and no [[table]]. Draw some with hwrjax form.")
        _check_distinct([field for page in pages for field in page.fields], "field")
    return pages[0]._replace(files=tuple(files), later=tuple(pages[1:]))


def read_entries(path: Path) -> Entry:
    """The file's content, with known keys that hold the right kinds of value."""
    if os.path.isfile(path) and path.stat().st_size > MAX_FORM_BYTES:  # noqa: PTH113
        raise HwrjaxError(
            f"{path}: is beyond the limit of {MAX_FORM_BYTES:,} bytes and {MAX_FIELDS:,} fields. "
            "Split the form."
        )
    content = read_toml(path)
    with _within(path):
        if "page" in content and (beside := sorted(content.keys() & _PAGE.keys())):
            raise HwrjaxError(
                f"has both [[page]] and {beside[0]}. Give each page its own image, and its own "
                "[[page.field]], [[page.choice]] and [[page.table]]."
            )
        _check_keys(content, "form")
        pages = content.get("page", [content])
        if len(pages) > MAX_FORM_PAGES:
            raise HwrjaxError(f"is beyond the limit of {MAX_FORM_PAGES} pages. Split it.")
        tables = [table for page in pages for table in page.get("table", [])]
        fields = sum(len(page.get("field", [])) for page in pages)
        fields += sum(len(one["options"]) for page in pages for one in page.get("choice", []))
        if fields + sum(len(table["column"]) for table in tables) > MAX_FIELDS:
            raise HwrjaxError(
                f"is beyond the limit of {MAX_FIELDS:,} fields and columns. Split it."
            )
        if fields + sum(len(one["column"]) * one.get("rows", 0) for one in tables) > MAX_CELLS:
            raise HwrjaxError(f"is beyond the limit of {MAX_CELLS:,} cells. Give it fewer rows.")
    return content


def image_of(path: Path, content: Entry) -> Pixels:
    """The image that a form file names. `scans.pdf#2` is a page of several."""
    with _within(path), _within("image"):
        return load_image(_beside(path, content["image"]))


def load_image(path: Path) -> Pixels:
    """A form's image, whose name may end in a page's number."""
    file, page = (path, 0) if os.path.isfile(path) else file_and_page(str(path))  # noqa: PTH113
    return file_source(file, page=page).load().pixels


@contextmanager
def _within(place: str | Path) -> Iterator[None]:
    try:
        yield
    except HwrjaxError as error:
        raise HwrjaxError(f"{place}: {error}") from error


def _called(kind: str, entry: Any, number: int) -> str:
    name = entry.get("name") if isinstance(entry, dict) else None
    return f"{kind} {name!r}" if name else f"{kind} number {number}"


def _check_keys(entry: Any, kind: str) -> None:
    known = _KEYS[kind]
    if not isinstance(entry, dict):
        raise HwrjaxError(f"is {entry!r:.40}. Give it {' and '.join(_REQUIRED[kind])}.")
    for key, value in entry.items():
        if key not in known:
            close = difflib.get_close_matches(key.lower(), known, 1, 0.7)
            remedy = f"Write {close[0]}." if close else f"A {kind} takes {', '.join(known)}."
            remedy = "Move it to the top of the file." if key == "image" else remedy
            raise HwrjaxError(f"has the unknown key {key!r}. {remedy}")
        types, wanted = known[key]
        if type(value) not in types or value in ("", {}) or (key, value) == ("page", []):
            raise HwrjaxError(f"{key} is {value!r:.40}. Give {wanted}.")
        if isinstance(value, str) and any(char < " " for char in value):
            raise HwrjaxError(
                f"{key} is {value!r:.40}, as a backslash within double quotes makes a control "
                "character. Use 'single quotes'."
            )
    for key in ("page", "field", "choice", "table", "column"):
        for number, part in enumerate(entry[key] if type(entry.get(key)) is list else [], 1):
            with _within(_called(key, part, number)):
                _check_keys(part, key)
    for key in _REQUIRED[kind]:
        if key not in entry and "page" not in entry:
            raise HwrjaxError(f"has no {key}. Add {key} = and then {known[key][1]}.")


def _name(entry: Entry) -> str:
    name = tidy(entry["name"])
    if not heading(name) or heading(name) in map(heading, OWN_COLUMNS):
        raise HwrjaxError("has a name that the spreadsheet needs for itself. Choose another.")
    return name


def _check_distinct(fields: list[Field], kind: str) -> None:
    seen = set()
    for field in fields:
        if heading(field.name) in seen:
            raise HwrjaxError(f"has the {kind} {field.name!r} twice. Rename one.")
        seen.add(heading(field.name))


def _numbers(key: str, values: list, names: tuple[str, ...]) -> list[float]:
    wanted = f"[{', '.join(names)}]"
    are_numbers = all(type(one) in (int, float) and math.isfinite(one) for one in values)
    if len(values) != len(names) or not are_numbers:
        raise HwrjaxError(f"{key} is {values!r:.60}. Give {wanted} as numbers, without quotes.")
    half = len(values) // 2
    if any(end - start < _SMALLEST for start, end in zip(values, values[half:], strict=False)):
        raise HwrjaxError(
            f"{key} is {values}, which leaves no room. Give {wanted} in the image's pixels, "
            "and not a width, a height or a fraction."
        )
    return values


def _box(values: list, image: Pixels) -> Rectangle:
    left, top, right, bottom = _numbers("box", values, ("left", "top", "right", "bottom"))
    height, width = image.shape[:2]
    if min(left, top, width - right, height - bottom) < -_SLACK:
        raise HwrjaxError(
            f"box is {values}, which lies off the image of {width} by {height} pixels. "
            "Measure it on that image, or draw it with hwrjax form."
        )
    return max(left, 0), max(top, 0), min(right, width), min(bottom, height)


def _choice(entry: Entry, image: Pixels) -> Field:
    options = []
    for name, box in entry["options"].items():
        with _within(f"option {name!r}"):
            if not tidy(name):
                raise HwrjaxError("has no name. Give it one.")
            options.append((tidy(name), _box(box if type(box) is list else [box], image)))
    if (most := entry.get("most", 1)) < 1:
        raise HwrjaxError(f"most is {most}. Give the number of options that may be marked.")
    lefts, tops, rights, bottoms = zip(*(box for _, box in options), strict=True)
    around = min(lefts), min(tops), max(rights), max(bottoms)
    return Field(_name(entry), around, options=tuple(options), most=most)


def _table(entry: Entry, image: Pixels, field_of: Callable[[Entry, Rectangle], Field]) -> Table:
    box, rows, columns = _box(entry["box"], image), entry.get("rows"), []
    most = min(int((box[3] - box[1]) // _SMALLEST), MAX_LINES)
    if rows is not None and not 1 <= rows <= most:
        raise HwrjaxError(f"rows is {rows}. Give 1 to {most}, or leave it out to have them found.")
    for number, column in enumerate(entry["column"], 1):
        with _within(_called("column", column, number)):
            left, right = _numbers("x", column["x"], ("left", "right"))
            if left < box[0] - _SLACK or right > box[2] + _SLACK:
                raise HwrjaxError(
                    f"x is {column['x']}, which lies outside its table, from {box[0]} to {box[2]}. "
                    "Count from the image's left edge, or widen the table's box."
                )
            if column.get("starts_row") and rows:
                raise HwrjaxError("has starts_row, and its table has rows. Leave one of them out.")
            columns.append(
                field_of(column, (max(left, box[0]), box[1], min(right, box[2]), box[3]))
            )
    if not columns:
        raise HwrjaxError(f"has no columns. Give column = {_KEYS['table']['column'][1]}.")
    if not rows and all(column.tick for column in columns):
        raise HwrjaxError("has only ticks, from which no rows can be found. Give its rows.")
    _check_distinct(columns, "column")
    for one, other in pairwise(sorted(columns, key=lambda column: column.box)):
        shared = min(one.box[2], other.box[2]) - max(one.box[0], other.box[0])
        if shared > 0.5 * min(field.box[2] - field.box[0] for field in (one, other)):
            raise HwrjaxError(f"the columns {one.name!r} and {other.name!r} overlap. Correct x.")
    return Table(tidy(entry["name"]), box, rows, tuple(columns))


def _grammar(
    options: Entry, beside: Callable[[str], Path], words_of: Callable, lexicon_of: Callable
) -> Grammar:
    for one, other in (("lexicon", "language"), ("pattern", "running_text")):
        if one in options and other in options:
            raise HwrjaxError(f"has both {one} and {other}. Choose one.")
    needs = {"language_model": "running_text", "weights": "running_text", "column": "lexicon"}
    for key, needed in needs.items():
        if key in options and needed not in options:
            raise HwrjaxError(f"has {key}, which serves {needed}. Add that, or leave it out.")
    encoding, weights = options.get("encoding"), options.get("weights")
    words = words_of(options["language"]) if "language" in options else None
    if "lexicon" in options:
        file = beside(options["lexicon"])
        words = lexicon_of(file, column=options.get("column"), encoding=encoding)
    if "pattern" in options:
        return Pattern(options["pattern"], words)
    if "running_text" not in options:
        return words
    model = options.get("language_model")
    ngrams = load_language_model(beside(model), encoding=encoding) if model else None
    weights = weights.split(",") if isinstance(weights, str) else weights
    return RunningText(words, ngrams, weights=weights)  # type: ignore[arg-type]


def _beside(path: Path, name: str) -> Path:
    """Windows writes backslashes, and macOS may have stored the accents decomposed."""
    names = [unicodedata.normalize(form, name.replace("\\", "/")) for form in ("NFC", "NFD")]
    places = [path.parent / one for one in (*names, name)]
    return next(filter(os.path.exists, places), places[0])


# Parse a form file, and explain the slips that people make in TOML.


_NAME = re.compile(r"""\bname\s*[=:]\s*["'“”‘’]?([^"'“”‘’,}\n]+)""")
_REMEDIES = (
    (r"[=\[,]\s*[“”„‘’«]", "Use straight quotes, which a word processor has replaced here."),
    (r'=\s*"[^"]*\\', "Put a pattern or a path that has backslashes in 'single quotes'."),
    (r"=\s*(True|False|TRUE|FALSE|[Yy]es|[Nn]o)\b", "Write true or false, in small letters."),
    (
        r"^\s*\[(page\.?)?(field|choice|table)?\]",
        "Write [[field]] and the like with double brackets.",
    ),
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

"""Images with their transcriptions, in the layouts of other tools and collections."""

import os
import re
import unicodedata
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any, Literal, NamedTuple, TypeVar

from lxml import etree

from hwrjax.errors import HwrjaxError, warn
from hwrjax.formats.exports import is_checked
from hwrjax.formats.images import (
    SUFFIXES,
    PassedOver,
    Source,
    embedded_source,
    file_source,
    files_below,
    is_image,
)
from hwrjax.formats.layout import ROOTS, SAFE_PARSING, read_layout, tag_of
from hwrjax.formats.page_texts import has_page_texts
from hwrjax.formats.tabular import (
    Row,
    body,
    find_header,
    heading,
    parse_table,
    read_json_rows,
    read_parquet,
    read_table,
)
from hwrjax.formats.text_files import read_pasted, read_text
from hwrjax.formats.workbooks import warn_of_formats
from hwrjax.text import SPACE_TOKENS, tidy

_FILE_NAMES = ("file_name", "file", "image", "image_path", "path", "image_file_name")
_TEXT_NAMES = (
    "text",
    "transcription",
    "ground_truth",
    "label",
    "caption",
    "transcript",
    "sentence",
)
_METADATA = ("metadata.csv", "metadata.jsonl", "metadata.parquet")
_IAM_LISTS = ("words.txt", "lines.txt", "sentences.txt")
_IAM_ROW = re.compile(r"((\w+)-(\w+)(-s?\d+)(-\d+)?) (?:\d+ )?(ok|err?) (?:-?\d+ ){5,6}(.*)")
LineModel = list[tuple[int, str]]


class Sample(NamedTuple):
    """An image and what is written in it."""

    source: Source
    text: str


Split = Literal["train", "valid", "test"]


class _Found(NamedTuple):
    """A sample, with its image's file and its split, where its row names them."""

    source: Source
    text: str
    file: Path | None = None
    split: Split | None = None


def read_ground_truth(
    path: Path, *, split: Split | None = None, encoding: str | None = None
) -> list[Sample]:
    """Tell the layout from the path and its content. A row that is repeated counts once.

    `split` is the part to take of a data set that has several.
    """
    found = _folder(path, encoding) if os.path.isdir(path) else _file(path, encoding)  # noqa: PTH112
    chosen = choose_split([(one.split, one) for one in found], split, path)
    samples = {(one.source.name, tidy(one.text)): one.source for one in chosen}
    if not samples:
        raise HwrjaxError(
            f"{path}: holds no transcribed image. Give a CSV file with the columns file_name and "
            "text, or a folder of images with .gt.txt, metadata or XML files."
        )
    return [Sample(source, text) for (_, text), source in samples.items()]


def is_pages_with_text(path: Path, encoding: str | None = None) -> bool:
    """Whether it is whole pages with plain texts, which must be aligned, and in no other layout."""
    return has_page_texts(path) and not (
        os.path.isdir(path) and _tables_among(list(files_below(path)), encoding)  # noqa: PTH112
    )


def _file(path: Path, encoding: str | None) -> Iterator[_Found]:
    name = path.name.lower()
    if name.endswith(".gt.txt"):
        image = _with_any_suffix([path.with_name(path.name[: -len(".gt.txt")])])
        yield _at(image, read_text(path, encoding))
    elif name.endswith(".xml"):
        layout = read_layout(path)
        for region in layout.transcribed:
            yield _Found(region.source, region.text, layout.pages[0].image.file)
    elif name.endswith(".parquet"):
        for number, row in enumerate(read_parquet(path), 1):
            yield _record(row, path, f"{path}, row {number}")
    elif name.endswith((".jsonl", ".ndjson", ".json", ".jsonl.txt")):
        yield from _json_lines(path, encoding)
    elif name.endswith((".txt", ".gt")):
        yield from _text_table(path, read_pasted(path, encoding))
    else:
        yield from _manifest(path, read_table(path, encoding))


def _folder(folder: Path, encoding: str | None) -> Iterator[_Found]:
    files, used = list(files_below(folder)), set[str]()
    for table in _tables_among(files, encoding):
        own = split_named(table.relative_to(folder).parts)
        for one in _file(table, encoding):
            used |= {os.path.realpath(table), os.path.realpath(one.file or table)}
            folders = Path(os.path.relpath(one.file or table, folder)).parts[:-1]
            yield one._replace(split=one.split or own or split_named(folders))
    if used:
        unused = (file for file in files if os.path.realpath(file) not in used)
        PassedOver(folder, unused).warn("no part of the ground truth that was read")


def _tables_among(files: list[Path], encoding: str | None) -> list[Path]:
    """The files that hold a folder's transcriptions, in the first layout that it has."""
    named = [(file, file.name.lower()) for file in files]
    return (
        [file for file, name in named if name in _METADATA]
        or [file for file, name in named if name.endswith(".gt.txt")]
        or list(find_documents(files))
        or _iam_list([file for file, name in named if name in _IAM_LISTS], encoding)
        or [file for file, name in named if name.endswith(".parquet")]
        or [
            file
            for file, name in named
            if re.fullmatch(r"[a-z]+\.(txt|csv|tsv|jsonl)", name) and split_named([name])
        ]
    )


def _manifest(path: Path, rows: list[Row]) -> Iterator[_Found]:
    splits = None
    any_file_name = [c for row in rows[:1] for c in row.cells if heading(c).endswith("filename")]
    if found := find_header(rows, (*_FILE_NAMES, *any_file_name), _TEXT_NAMES):
        header, (files, texts) = found
        splits = find_header(rows[header : header + 1], ["split"])
        rows = body(rows, header, path)
    elif _are_images_and_texts(rows):
        files, texts = 0, 1
    else:
        raise HwrjaxError(
            f"{path}: has no columns named file_name and text (line {rows[0].line} is "
            f"{', '.join(rows[0].cells)[:60]!r}). Add that header."
        )
    warn_of_formats((row.cell(texts) for row in rows), path)
    for row in rows:
        if not row.cell(files):
            raise HwrjaxError(f"{path}, line {row.line}: names no file. Fill it in or delete it.")
        split = split_named([row.cell(splits[1][0])]) if splits else None
        yield _beside(path, row.cell(files), row.cell(texts), split)


def _are_images_and_texts(rows: list[Row]) -> bool:
    return all(len(row.cells) <= 2 and row.cells[0].lower().endswith(SUFFIXES) for row in rows)


def _json_lines(path: Path, encoding: str | None) -> Iterator[_Found]:
    for number, row in read_json_rows(path, encoding):
        # The review page also exports the lines that were removed, or changed but not checked.
        if "ink" not in row or (is_checked(row) and row.get("text") != ""):
            yield _record(row, path, f"{path}, line {number}")


def _record(row: dict[str, Any], path: Path, name: str) -> _Found:
    """A row of JSON or Parquet, which may hold the image itself."""
    strings = {key: value for key, value in row.items() if isinstance(value, str)}
    texts = [strings[key] for key in _TEXT_NAMES if key in strings]
    files = [strings[key] for key in _FILE_NAMES if key in strings]
    files += [value for key, value in strings.items() if key.endswith("_file_name")]
    held = [value for value in row.values() if isinstance(value, dict) and "bytes" in value]
    files += [value["path"] for value in held if value.get("path")]
    images = [value["bytes"] for value in held] + [row.get("image")]
    embedded = [x for x in images if isinstance(x, bytes) or str(x).startswith("data:")]
    if not texts or not (files or embedded):
        raise HwrjaxError(
            f"{name}: needs a text, and a file_name or an image, and has {list(row)}. Rename them."
        )
    split = split_named([strings.get("split", "")])
    if embedded:
        return _Found(embedded_source(embedded[0], name), texts[0], None, split)
    return _beside(path, files[0], texts[0], split)


def _text_table(path: Path, text: str) -> Iterator[_Found]:
    """IAM's lists, PyLaia's tables and manifests are all named .txt."""
    lines = [(number, line) for number, line in _lines(text) if not line.startswith("#")]
    if any(_IAM_ROW.fullmatch(line) for _, line in lines[:50]):
        return _iam(path, lines)
    starts = [re.split("[,;\t]", line)[0].strip('" ') for _, line in lines[:5]]
    headed = {heading(start) for start in starts} & set(map(heading, _FILE_NAMES + _TEXT_NAMES))
    if headed or (lines and re.match(r'"?[^\s,;]+\.\w{3,4}"?[,;]', lines[0][1])):
        return _manifest(path, parse_table(text, str(path)))
    if lines and not any(len(line.split()) > 1 for _, line in lines):
        raise HwrjaxError(f"{path}: has names but no texts. Put each image's text after its name.")
    return _pylaia(path, lines)


def _iam_list(files: list[Path], encoding: str | None) -> list[Path]:
    """IAM transcribes the same ink three times. Take the first list whose images are there."""
    for file in sorted(files, key=lambda file: _IAM_LISTS.index(file.name.lower())):
        lines = _lines(read_text(file, encoding))
        rows = (_IAM_ROW.fullmatch(line) for _, line in lines[:: 1 + len(lines) // 200])
        if any(os.path.isfile(_iam_image(file, row)) for row in rows if row):  # noqa: PTH113
            return [file]
    return []


def _iam(path: Path, lines: LineModel) -> Iterator[_Found]:
    doubtful = 0
    for number, line in lines:
        if not (row := _IAM_ROW.fullmatch(line)):
            raise HwrjaxError(f"{path}, line {number}: is not a row of IAM's lists. Correct it.")
        *_, status, rest = row.groups()
        # A line's text has bars for spaces, and stands even if it was badly divided into words.
        if _iam_kind(row) != "words":
            yield _at(_iam_image(path, row), rest.replace("|", " "))
        elif status == "ok":
            _part_of_speech, _, text = rest.partition(" ")
            yield _at(_iam_image(path, row), text)
        else:
            doubtful += 1
    if doubtful:
        warn(f"{path}: left out {doubtful:,} rows that IAM marks as badly segmented.")


def _iam_kind(row: re.Match[str]) -> str:
    return "sentences" if "s" in row[4] else "words" if row[5] else "lines"


def _iam_image(path: Path, row: re.Match[str]) -> Path:
    images, name, nested = _iam_kind(row), row[1], Path(row[2], f"{row[2]}-{row[3]}", row[1])
    places = (Path(images, nested), Path("..", images, nested), nested, Path(images, name), name)
    return _with_any_suffix([path.parent / place for place in places])


def _pylaia(path: Path, lines: LineModel) -> Iterator[_Found]:
    # Only where a tab follows it may an image's name hold spaces.
    separator = "\t" if all("\t" in line for _, line in lines) else None
    rows = [line.split(separator, 1) for _, line in lines]
    tokens = [token for row in rows for token in "".join(row[1:]).split()]
    tokenised = all(re.fullmatch(r"[<{].+[>}]|.[\u0300-\u036f]*", token) for token in tokens)
    folders = (".", "images", "imgs", f"images/{path.stem}", f"imgs/{path.stem}", path.stem)
    for name, *rest in rows:
        words = "".join(rest).split()
        if tokenised:
            words = ["".join(" " if word.lower() in SPACE_TOKENS else word for word in words)]
        stems = [path.parent / folder / name.strip().replace("\\", "/") for folder in folders]
        yield _at(_with_any_suffix(stems), " ".join(words))


def _lines(text: str) -> LineModel:
    return [(n, line.strip()) for n, line in enumerate(text.split("\n"), 1) if line.strip()]


def _at(image: Path, text: str, split: Split | None = None) -> _Found:
    return _Found(file_source(image), text, image, split)


def _beside(manifest: Path, name: str, text: str, split: Split | None) -> _Found:
    """Windows writes backslashes, and macOS may have stored the accents decomposed."""
    forms = [unicodedata.normalize(form, name.replace("\\", "/")) for form in ("NFC", "NFD")]
    places = [manifest.parent / form for form in (*forms, name)]
    if manifest.name.lower() in _METADATA:
        split = split or split_named(Path(forms[0]).parts[:-1])
    return _at(next(filter(os.path.isfile, places), places[0]), text, split)


def _with_any_suffix(stems: list[Path]) -> Path:
    suffixes = ("", *SUFFIXES, ".bin.png", ".nrm.png", *(suffix.upper() for suffix in SUFFIXES))
    places = (f"{stem}{suffix}" for suffix in suffixes for stem in stems)
    return Path(next(filter(os.path.isfile, places), f"{stems[0]}.png"))


# Keep the train, valid and test parts of a data set apart.

Item = TypeVar("Item")

_NAMES: dict[Split, str] = {
    "train": "train|training",
    "valid": "val|valid|validation|dev",
    "test": "test|testing|eval|evaluation",
}
_NEXT_BEST: dict[Split, Split] = {"train": "valid", "valid": "test", "test": "valid"}


def split_named(names: Iterable[str]) -> Split | None:
    """The split that the first of some names is called after, as in train-00001 or testset.txt."""
    for name in names:
        for split, words in _NAMES.items():
            if re.search(rf"(?<![a-z])({words})(set)?(?![a-z])", name.lower()):
                return split
    return None


def choose_split(
    items: list[tuple[Split | None, Item]], wanted: Split | None, path: Path
) -> list[Item]:
    """The wanted split if there are several, or else all. Neither happens in silence."""
    found = [split for split in _NAMES if any(own == split for own, _ in items)]
    if len(found) < 2:
        return [item for _, item in items]
    holds = f"{path}: holds the splits {', '.join(found)}"
    if wanted is None:
        warn(f"{holds}, which were merged. To keep them apart, name one's folder or file.")
        return [item for _, item in items]
    taken = wanted if wanted in found else _NEXT_BEST[wanted]
    chosen = [item for own, item in items if own == taken]
    warn(
        f"{holds}, and only {taken} was read ({len(chosen):,} of {len(items):,} rows). For "
        "another, name its folder or file."
    )
    return chosen


# Folders of PAGE XML and ALTO documents, as transcription platforms export them.


def expand_folders(inputs: Iterable[Path]) -> list[Path]:
    """Replace each folder that holds documents by them, and by the images that they leave out."""
    expanded = []
    for path in inputs:
        documents = find_documents(files_below(path)) if os.path.isdir(path) else {}  # noqa: PTH112
        if not documents:
            expanded.append(path)
            continue
        described, others = set().union(*documents.values()), PassedOver(path)
        for file in files_below(path):
            if file in documents or (is_image(file) and file.resolve() not in described):
                expanded.append(file)
            elif not (is_image(file) or is_document(file)):
                others.add(file)
        others.warn("neither an image, PAGE XML nor ALTO")
    return expanded


def find_documents(files: Iterable[Path]) -> dict[Path, set[Path]]:
    """The documents among some files, each with the resolved paths of the images it stands for.

    Of a page that is there in both formats, the one with text counts, or else the PAGE XML.
    """
    found = sorted(map(_describe, filter(is_document, files)))
    kept: dict[Path, set[Path]] = {}
    owners: dict[tuple[Path, bool], Path] = {}
    repeats = []
    for _, is_alto, file, images in found:
        # The formats may lie in the folders page and alto, each with its own copy of the image.
        folder = file.parent.parent if file.parent.name.lower() in ("page", "alto") else file.parent
        keys = [*images, folder / file.name]
        if twins := [owners[key, not is_alto] for key in keys if (key, not is_alto) in owners]:
            kept[twins[0]] |= images
            repeats.append((file, twins[0]))
        else:
            kept[file] = images
            owners |= {(key, is_alto): file for key in keys}
    if repeats:
        more = f" The same goes for {len(repeats) - 1:,} more." * (len(repeats) > 1)
        warn(f"{repeats[0][0]}: passed over, as {repeats[0][1]} describes the same page.{more}")
    return dict(sorted(kept.items()))


def is_document(file: Path) -> bool:
    """Whether it is PAGE XML or ALTO. XML that is too damaged to tell may be, so it is reported."""
    if file.suffix.lower() != ".xml":
        return False
    with suppress(OSError, etree.XMLSyntaxError), file.open("rb") as stream:
        _, root = next(etree.iterparse(stream, events=("start",), **SAFE_PARSING))
        return tag_of(root) in ROOTS
    return True


def _describe(file: Path) -> tuple[bool, bool, Path, set[Path]]:
    """Whether it lacks text, whether it is ALTO, itself and its images: in order of preference."""
    try:
        layout = read_layout(file)
    except HwrjaxError:
        return True, True, file, set()
    images = {Path(os.path.realpath(page.image.file)) for page in layout.pages}
    return not layout.transcribed, layout.is_alto, file, images

"""Lay the existing text of pages on their lines."""

import json
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, nullcontext, suppress
from dataclasses import replace
from functools import lru_cache, partial
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np
from rapidfuzz.distance import Indel

from hwrjax.errors import HwrjaxError, faults_of, warn
from hwrjax.formats.images import Picture, Source
from hwrjax.formats.page_texts import PageWithText, pages_with_texts, read_page_text
from hwrjax.formats.text_files import read_bytes
from hwrjax.line_finder.finder import cached_lines, sources_along
from hwrjax.line_finder.maps import line_finder
from hwrjax.models.model import Model
from hwrjax.models.model_files import load_model
from hwrjax.pages.edition import Edition
from hwrjax.pages.folder import PageFolder, files_of
from hwrjax.pages.matching import Match, match_lines, with_pieces_marked
from hwrjax.pages.transcribing import check_apart, open_folder
from hwrjax.reading.frames import LineFrames, check_has_frames, frames_of
from hwrjax.reading.hypotheses import best_path_text, boxes_of_spans, share_columns
from hwrjax.rescoring.calibrator import sigmoid
from hwrjax.results import Character, Hypothesis, Reading, Track, no_progress
from hwrjax.review.offline import line_drawing
from hwrjax.review.report import reporting
from hwrjax.review.transcript import Page, ReadLine, Transcript
from hwrjax.storage.outputs import IN_LAST_OBJECT, Output

File = str | os.PathLike[str]
_LINES = Output("a file of lines that align wrote", IN_LAST_OBJECT.holds)
_LINES_FILE, _LINES_SUFFIXES = "lines.jsonl", (".jsonl", ".ndjson", ".json")


def align(
    images: File | Iterable[File],
    out: File | None = None,
    *,
    text: File | None = None,
    model: Model | None = None,
    report: File | None = None,
    encoding: str | None = None,
    progress: Track = no_progress,
) -> list[Page]:
    """Lay the existing text of pages on their lines. A bad page has an `error`.

    Args:
        images: Files or folders of pages, with page.txt beside page.jpg.
        out: A .jsonl file for the kept lines, which `train` takes. Or a folder, which also gets
            text, PAGE XML, ALTO and searchable PDF.
        text: One text file for all the pages.
        model: From `load_model`. The default is the bundled neural model.
        report: An HTML file on which to check the lines.
        encoding: The code page of texts that are not Unicode.
        progress: Wraps the range of pages and a name, as `tqdm` does.

    Returns:
        The pages. A line that was not kept is `rejected`, and has a text only if its place is sure.
    """
    given = [images] if isinstance(images, str | os.PathLike) else list(images)
    if not all(isinstance(one, str | os.PathLike) for one in given):
        raise HwrjaxError("align finds a page's text by its name. Give the paths of the images.")
    files = [None if one is None else Path(one) for one in (out, text, report)]
    model = load_model() if model is None else model
    pages = stream_alignment(
        model, list(map(Path, given)), *files, encoding=encoding, track=progress
    )
    return [one.edition().result() for one in pages]


class AlignedPage(NamedTuple):
    """A page whose lines have their parts of a text. Those that are not kept are rejected.

    Attributes:
        page: Here a line with no part has what the network reads, for a person to correct.
        placed: For each line, whether its part is sure, even if the ink does not spell it out.
        characters: Those of the whole text, but for its spaces and the editor's notes.
        kept_characters: Those of them in the lines that are kept.
    """

    page: Transcript
    text: Path | None = None
    placed: tuple[bool, ...] = ()
    characters: int = 0
    kept_characters: int = 0

    def edition(self) -> Transcript:
        """The page with only the text that is surely placed."""
        lines = [
            one if placed else one._replace(reading=replace(one.reading, hypotheses=()))
            for one, placed in zip(self.page.lines, self.placed, strict=True)
        ]
        return self.page._replace(lines=lines)

    def rows(self) -> list[dict[str, Any]]:
        """The kept lines, as the review page exports them."""
        kept = [(one.reading, one.strip) for one in self.page.lines if not one.reading.rejected]
        return [
            {"file_name": one.input, "text": one.text, "image": line_drawing(one, strip)["image"]}
            for one, strip in kept
        ]


def stream_alignment(
    model: Model,
    inputs: list[Path],
    out: Path | None,
    text: Path | None,
    report: Path | None,
    *,
    encoding: str | None,
    track: Track,
) -> Iterator[AlignedPage]:
    """Each page, once it is in the files. A run that keeps no line leaves an earlier file alone."""
    pages = pages_with_texts(inputs, text)
    texts = sorted({page.text for page in pages if page.text})
    folder, lines = None, out
    with ExitStack() as outputs:
        if out and out.suffix.lower() not in _LINES_SUFFIXES:
            folder = outputs.enter_context(_open_folder(out, model, inputs, texts, encoding))
            lines = out / _LINES_FILE
            if lines.is_file() and not _LINES.is_untouched(lines):
                warn(f"{lines}: may have been edited, so it is kept. Delete it to get new lines.")
                lines = None
        outputs.enter_context(_LINES.claim(lines))
        review = outputs.enter_context(reporting(report))
        with suppress(_NothingKept), _LINES.write(lines) if lines else nullcontext() as file:
            for one in align_pages(model, pages, encoding, track):
                if folder:
                    _add(folder, one)
                if review:
                    review.add_page(one.page)
                if file:
                    file.writelines(f"{json.dumps(row)}\n".encode() for row in one.rows())
                yield one
            if file:
                _seal(file)


class _NothingKept(Exception):
    pass


def _seal(lines: BinaryIO) -> None:
    if not lines.tell():
        raise _NothingKept
    lines.truncate(lines.tell() - len(b"}\n"))
    IN_LAST_OBJECT.close(lines)


def _open_folder(
    out: Path, model: Model, inputs: list[Path], texts: list[Path], encoding: str | None
) -> PageFolder:
    if out.suffix[1:].isalpha() and not out.is_dir():
        raise HwrjaxError(f"{out}: is neither a .jsonl file nor a folder. Name one of those.")
    check_apart(out, [*inputs, *texts])
    contents = [read_bytes(path) for path in texts if path.is_file()]
    return open_folder(out, model, "align", contents, encoding)


def _add(folder: PageFolder, one: AlignedPage) -> None:
    page = one.edition()
    source = folder.source(Source(page.name, partial(Picture, page.pixels)))
    if not page.error and source.earlier and source.earlier.work_on(page.name, page.pixels):
        raise HwrjaxError(
            f"{page.name}: has corrections in that folder, which would be lost. Name a new one."
        )
    if files := files_of(page, source):
        folder.add(files)


# Align a stream of pages with their texts.


_LEAST_PLACED = 0.3
"""Of a page's characters. The next page of a register shares nearly so many with it."""
_BY_CHANCE = 10
"""Characters. One name may resemble another."""
_MISFIT_CONFIDENCE = 0.5
_NEIGHBOURS = 50
"""So many texts to each side are searched for the one that a page belongs to."""


class Tally:
    """How much of a run was kept. A text that several pages share counts once."""

    def __init__(self) -> None:
        self.kept = self.lines = self.kept_characters = 0
        self._characters: dict[Path | None, int] = {}

    def add(self, one: AlignedPage) -> None:
        """Count one more page."""
        self.kept += sum(not line.reading.rejected for line in one.page.lines)
        self.lines += len(one.page.lines)
        self.kept_characters += one.kept_characters
        self._characters[one.text] = one.characters

    def __str__(self) -> str:
        share = min(1, self.kept_characters / max(1, sum(self._characters.values())))
        return f"kept {self.kept:,} of {self.lines:,} lines, with {share:.0%} of the text"


def align_pages(
    model: Model,
    pages: Sequence[PageWithText],
    encoding: str | None = None,
    track: Track = no_progress,
) -> Iterator[AlignedPage]:
    """Each page in turn. Its lines and frames are cached, so a second run repeats little."""

    @lru_cache(1)
    def edition_of(path: Path) -> Edition | str:
        try:
            return Edition(read_page_text(path, encoding))
        except HwrjaxError as error:
            return str(error)

    def aligned(index: int) -> AlignedPage:
        (name, load), text = pages[index]
        picture = load()
        if isinstance(edition := edition_of(text) if text else f"{name}: has no text.", str):
            raise HwrjaxError(edition)
        lines = cached_lines(name, picture.pixels, line_finder())
        frames = frames_of(model, sources_along(name, picture.pixels, lines))
        inked = [pair for pair in zip(lines, frames, strict=True) if len(pair[1].log_probs)]
        log_probs = [one.log_probs for _, one in inked]
        matches = _if_they_belong(log_probs, model.alphabet, edition)
        matches = with_pieces_marked(matches, [line for line, _ in inked])
        if inked and not any(matches):
            near = pages[max(0, index - _NEIGHBOURS) : index + _NEIGHBOURS]
            others = {one.text for one in near if one.text and one.text != text}
            why = _why_not(log_probs, model.alphabet, edition, sorted(others), edition_of)
            warn(f"{name}: {text} {why}")
        read = [
            ReadLine(line, own.picture, _reading(own, match, model.alphabet))  # type: ignore[arg-type]
            for (line, own), match in zip(inked, matches, strict=True)
        ]
        kept = np.zeros(len(edition.text), bool)
        for match in matches:
            if match and match.kept:
                kept[slice(*match.span)] = True
        return AlignedPage(
            Transcript(name, picture.pixels, read, file_scale=picture.file_scale),
            text,
            tuple(bool(match and match.placed) for match in matches),
            int(edition.counted.sum()),
            int(edition.counted[kept].sum()),
        )

    check_has_frames(model)
    for index in track(range(len(pages)), "aligning"):
        try:
            with faults_of(name := pages[index].source.name):
                page = aligned(index)
        except HwrjaxError as error:
            page = AlignedPage(Transcript.failed(name, str(error)))
        yield page


def _if_they_belong(lines: list[np.ndarray], alphabet: str, edition: Edition) -> list[Match | None]:
    """Another page's text fits a few lines too, but only nearly."""
    matches = match_lines(lines, alphabet, edition)
    readings = [best_path_text(line, alphabet) for line in lines]
    placed = sum(
        len(match.text)
        for match, reading in zip(matches, readings, strict=True)
        if match and match.placed and _is_like(match.text, reading)
    )
    size = min(sum(map(len, readings)), len(edition.text))
    enough = placed > min(_LEAST_PLACED * size + _BY_CHANCE, (1 - _LEAST_PLACED) * size)
    return matches if enough else [None] * len(lines)


def _is_like(text: str, reading: str) -> bool:
    """A short text offers few rivals, so a line can be surely placed on words unlike its ink."""
    return Indel.normalized_similarity(text, reading, processor=str.lower) > 0.5


def _why_not(
    lines: list[np.ndarray],
    alphabet: str,
    edition: Edition,
    others: list[Path],
    edition_of: Callable[[Path], Edition | str],
) -> str:
    if (
        2 * sum(char.isalnum() and char not in alphabet for char in edition.text)
        > edition.letters.sum()
    ):
        return (
            "is in a script that the model does not know, so no line was kept. Check its "
            "encoding, or train a model on some lines of that script first."
        )
    reading = " ".join(best_path_text(line, alphabet) for line in lines)
    # One at a time, as each may be a volume.
    rivals = ((path, one) for path in others if isinstance(one := edition_of(path), Edition))
    likeliest, rival = max(rivals, key=lambda one: one[1].overlap(reading), default=(None, None))
    if rival and any(_if_they_belong(lines, alphabet, rival)):
        return f"belongs to another page, so no line was kept. This page's text is in {likeliest}."
    return (
        "does not fit, so no line was kept. It may belong to another page. If it does not, the "
        "model reads this hand too badly: correct a page, and train on that first."
    )


def _reading(line: LineFrames, match: Match | None, alphabet: str) -> Reading:
    if match is None:
        text = best_path_text(line.log_probs, alphabet)
        guess = Hypothesis(text=text, score=0.0, confidence=0.0)
        return Reading(input=line.name, hypotheses=(guess,) * bool(text), rejected=True)
    confidence = float(sigmoid(np.array(match.margin)))
    if match.placed and not match.kept:
        confidence *= _MISFIT_CONFIDENCE
    found = Hypothesis(
        text=match.text, score=0.0, confidence=confidence, characters=_characters(line, match)
    )
    return Reading(input=line.name, hypotheses=(found,), rejected=not match.kept, proved=True)


def _characters(line: LineFrames, match: Match) -> tuple[Character, ...]:
    step = -1 if match.frames[0] > match.frames[-1] else 1
    shown, columns = match.text[::step], line.boxes.reshape(-1, 4)
    marks = (np.sort(match.frames)[:, None] + [0, 1]) * line.boxes.shape[1]
    spans = share_columns(marks[None], [shown], columns)[0]
    boxes = boxes_of_spans(columns, spans, np.array([char == " " for char in shown]))[::step]
    return tuple(Character(char=c, box=box) for c, box in zip(match.text, boxes, strict=True))

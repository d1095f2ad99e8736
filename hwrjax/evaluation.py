"""Measure a model and a grammar on transcribed images or pages."""

import os
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from hwrjax.errors import HwrjaxError, warn
from hwrjax.formats.ground_truth import Sample, Split, read_ground_truth
from hwrjax.forms.form import Form
from hwrjax.forms.form_file import load_form
from hwrjax.forms.form_scoring import evaluate_forms
from hwrjax.grammar.definitions import Grammar
from hwrjax.lexicon.entries import Lexicon
from hwrjax.models.model import Model
from hwrjax.models.model_files import load_model
from hwrjax.pages.scoring import read_true_pages, summarise_pages
from hwrjax.pages.transcribing import score_pages
from hwrjax.reading.metrics import summarise
from hwrjax.reading.reader import Reader
from hwrjax.results import Track, no_progress
from hwrjax.review.report import Report, reporting
from hwrjax.text import canonical

Summary = dict[str, Any]
Complain = Callable[[str], None]
TOP = 10


def evaluate(
    manifest: str | os.PathLike[str],
    model: Model | None = None,
    lexicon: Grammar = None,
    *,
    page: bool = False,
    form: str | os.PathLike[str] | None = None,
    max_error: float | None = None,
    encoding: str | None = None,
    report: str | os.PathLike[str] | None = None,
    progress: Track = no_progress,
) -> Summary:
    """The figures of `hwrjax evaluate --format json`. An unreadable image warns, and is a miss.

    Args:
        manifest: A CSV file of file_name and text, or other ground truth.
        model: From `load_model`. The default is the bundled neural model.
        lexicon: From `load_lexicon`, or a `Pattern` or a `RunningText`.
        page: The truth is of whole pages, whose lines have to be found first.
        form: A form file. The truth is then a spreadsheet of its filled copies.
        max_error: Reject doubtful readings, as `read` does.
        encoding: The code page of a manifest that is not Unicode.
        report: Where to write the review page.
        progress: Wraps the loop's range and its name, as `tqdm` does.
    """
    if form is not None and (page or lexicon is not None):
        raise HwrjaxError("a form gives each box its own grammar. Leave out lexicon and page.")
    with reporting(report) as review:
        path, model = Path(manifest), load_model() if model is None else model
        grammar = lexicon if form is None else load_form(form)
        return measure(path, model, grammar, page, review, warn, max_error, encoding, progress)


def measure(
    truth: Path,
    model: Model,
    grammar: Grammar | Form,
    page: bool,
    review: Report | None,
    complain: Complain,
    max_error: float | None,
    encoding: str | None,
    track: Track,
    split: Split = "test",
) -> Summary:
    """`evaluate`, which tells `complain` of each unreadable image."""
    if isinstance(grammar, Form):
        summary = evaluate_forms(
            truth, grammar, model, max_error, encoding, review, track, complain
        )
    elif page:
        reader = Reader(model, grammar, max_error=max_error).ready()
        summary = evaluate_pages(truth, reader, review, track, complain)
    else:
        samples = read_ground_truth(truth, split=split, encoding=encoding)
        reader = Reader(model, grammar, top=TOP, max_error=max_error)
        summary = evaluate_lines(samples, reader, review, track, complain)
    if review is not None:
        review.summary = summary
    return summary


def evaluate_lines(
    samples: Sequence[Sample],
    reader: Reader,
    review: Report | None,
    track: Track,
    complain: Complain,
) -> Summary:
    """Images that each show a word or a line."""
    truths, readings = [sample.text for sample in samples], []
    if isinstance(reader.lexicon, Lexicon):
        truths = _as_listed(truths, reader.lexicon)
    stream = reader.stream(sample.source for sample in samples)
    for row, (reading, prepared) in zip(track(range(len(truths)), "reading"), stream, strict=True):
        if reading.error:
            complain(reading.error)
        if review is not None:
            review.add(reading, prepared.picture, truths[row])
        bare = tuple(replace(one, characters=(), words=()) for one in reading.hypotheses)
        readings.append(replace(reading, hypotheses=bare))
    return summarise(readings, truths)


def evaluate_pages(
    truth: Path, reader: Reader, review: Report | None, track: Track, complain: Complain
) -> Summary:
    """The pages that `truth` describes."""
    pages, counts = read_true_pages(truth), Counter[str]()
    scored = score_pages(reader, pages)
    for _, (page, scores) in zip(track(range(len(pages)), "reading"), scored, strict=True):
        counts += scores
        if page.error:
            complain(page.error)
        if review is not None:
            review.add_page(page)
    return summarise_pages(counts)


def _as_listed(truths: list[str], lexicon: Lexicon) -> list[str]:
    """A capital first letter does not make another word of an entry in small letters."""
    known = set(map(canonical, lexicon.entries))
    absent = [text for text in truths if canonical(text) not in known]
    small = {text: text[:1].lower() + text[1:] for text in absent}
    small = {text: entry for text, entry in small.items() if canonical(entry) in known}
    if small:
        warn(
            f"{lexicon.name}: has some texts, such as {next(iter(small))!r}, only with a small "
            "first letter. Those entries count as right."
        )
    if absent := [text for text in absent if text not in small]:
        warn(
            f"{lexicon.name}: lacks {len(absent):,} of the texts, such as {absent[0]!r}. "
            "They count as misses."
        )
    return [small.get(text, text) for text in truths]

"""What `recognize` and `evaluate` do with `--page`."""

from collections import Counter
from collections.abc import Iterable, Iterator
from pathlib import Path

from hwrjax.cli import options
from hwrjax.cli.console import SOME_FAILED, emit, emit_readings, say, track
from hwrjax.io.page_truth import read_true_pages
from hwrjax.output.formats import Format, json_line
from hwrjax.output.report import Report
from hwrjax.page.scoring import summarise_pages
from hwrjax.page.transcript import Page, Transcript
from hwrjax.pipeline.pages import score_pages
from hwrjax.pipeline.reader import Reader
from hwrjax.results import Reading


def emit_pages(pages: Iterable[Transcript], style: Format, *, proof: bool) -> bool:
    """Print each page as it comes. In text, a form feed parts them. Returns whether any failed."""
    results = (page.result() for page in pages)
    if style != Format.TEXT:
        return emit_readings(_readings(results), style, proof=proof)
    failed = False
    for number, page in enumerate(results):
        emit("\f" * (number > 0) + page.text)
        for error in filter(None, (one.error for one in _readings([page]))):
            say(f"error: {error}")
            failed = True
        if rejected := sum(line.rejected for line in page.lines if line.text):
            say(f"warning: {page.input}: {rejected:,} lines are rejected. See them with --report.")
        if proof and (unproved := sum(not line.proved for line in page.lines if line.text)):
            say(f"warning: {page.input}: the search gave up its proof on {unproved:,} lines.")
    return failed


def evaluate_pages(truth: Path, reader: Reader, style: options.Summary, report: Path | None) -> int:
    """Print how well the pages that `truth` describes are read. Returns the exit status."""
    pages, counts, review = read_true_pages(truth), Counter[str](), Report()
    for page, scores in track(score_pages(reader, pages), "reading", len(pages)):
        counts += scores
        if page.error:
            say(f"error: {page.error}")
        if report:
            review.add_page(page)
    summary = summarise_pages(counts)
    rows = (
        f"{name.replace('_', ' '):<26}{value:{'8.2%' if name.endswith('rate') else '8,'}}\n"
        for name, value in summary.items()
    )
    emit(json_line(summary) if style == options.Summary.JSON else "".join(rows))
    if report:
        review.write(report, summary)
    return SOME_FAILED if summary["unreadable"] else 0


def _readings(pages: Iterable[Page]) -> Iterator[Reading]:
    for page in pages:
        yield from [Reading(input=page.input, error=page.error)] if page.error else page.lines

"""What `recognize` prints with `--page`."""

from collections.abc import Iterable, Iterator

from hwrjax.cli.console import emit, emit_readings, say
from hwrjax.output.formats import Format
from hwrjax.page.transcript import Page
from hwrjax.results import Reading


def emit_pages(pages: Iterable[Page], style: Format, *, proof: bool) -> bool:
    """Print each page as it comes. In text, a form feed parts them. Returns whether any failed."""
    if style != Format.TEXT:
        return emit_readings(_readings(pages), style, proof=proof)
    failed = False
    for number, page in enumerate(pages):
        emit("\f" * (number > 0) + page.text)
        for error in filter(None, (one.error for one in _readings([page]))):
            say(f"error: {error}")
            failed = True
        if rejected := sum(line.rejected for line in page.lines if line.text):
            say(f"warning: {page.input}: {rejected:,} lines are rejected. See them with --report.")
        if proof and (unproved := sum(not line.proved for line in page.lines if line.text)):
            say(f"warning: {page.input}: the search gave up its proof on {unproved:,} lines.")
    return failed


def _readings(pages: Iterable[Page]) -> Iterator[Reading]:
    for page in pages:
        yield from [Reading(input=page.input, error=page.error)] if page.error else page.lines

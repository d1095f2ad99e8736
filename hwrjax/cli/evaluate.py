"""`hwrjax evaluate`."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

import typer

from hwrjax.cli import options
from hwrjax.cli.console import SOME_FAILED, check_writable, emit, say, track
from hwrjax.errors import warn
from hwrjax.io.ground_truth import read_ground_truth
from hwrjax.io.lexicons import load_lexicon
from hwrjax.io.models import DEFAULT, load_model
from hwrjax.metrics import summarise
from hwrjax.output.formats import json_line
from hwrjax.output.report import Report
from hwrjax.pipeline.reader import Reader
from hwrjax.text import canonical

_LABELS = {
    "top1": "top-1",
    "top2": "top-2",
    "top5": "top-5",
    "top10": "top-10",
    "top1_first_pass": "top-1 before rescoring",
    "character_error_rate": "character error rate",
    "accepted": "accepted",
    "accepted_error": "wrong among the accepted",
    "calibration_error": "calibration error",
}


def evaluate(
    manifest: Annotated[
        Path, typer.Argument(help="A CSV file of file_name and text, or other ground truth.")
    ],
    lexicon: options.OptionalLexicon = None,
    column: options.Column = None,
    model: options.ModelName = DEFAULT,
    max_error: options.MaxError = None,
    style: options.SummaryStyle = options.Summary.TEXT,
    report: options.ReportFile = None,
) -> None:
    """Measure accuracy and confidence on transcribed images."""
    check_writable(report, [manifest, lexicon, Path(model)])
    samples = read_ground_truth(manifest)
    words = load_lexicon(lexicon, column=column) if lexicon else None
    truths = [sample.text for sample in samples]
    known = set(map(canonical, words.entries if words else truths))
    if absent := [text for text in truths if canonical(text) not in known]:
        warn(
            f"{lexicon}: lacks {len(absent):,} of the texts, such as {absent[0]!r}. "
            "They count as misses."
        )

    reader = Reader(load_model(model), words, top=10, max_error=max_error)
    page, readings = Report(), []
    stream = track(reader.stream(sample.source for sample in samples), "reading", len(samples))
    for (reading, prepared), truth in zip(stream, truths, strict=True):
        if reading.error:
            say(f"error: {reading.error}")
        if report:
            page.add(reading, prepared.picture, truth)
        bare = tuple(replace(one, characters=()) for one in reading.hypotheses)
        readings.append(replace(reading, hypotheses=bare))

    summary = summarise(readings, truths)
    emit(json_line(summary) if style == options.Summary.JSON else _as_text(summary))
    if report:
        page.write(report, summary)
    raise typer.Exit(SOME_FAILED if summary["unreadable"] else 0)


def _as_text(summary: dict[str, Any]) -> str:
    lines = [f"{summary['count']:,} words, {summary['unreadable']:,} unreadable"]
    lines += [f"{label:<26}{summary[key]:8.2%}" for key, label in _LABELS.items()]
    lines += ["", "rejected     error   lowest confidence"]
    lines += [
        f"{point['rejected']:8.1%}{point['error']:10.2%}{point['threshold']:20.3f}"
        for point in summary["rejection_curve"]
    ]
    return "\n".join(lines) + "\n"

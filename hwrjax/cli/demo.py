"""`hwrjax demo`."""

from pathlib import Path

from hwrjax.cli import options
from hwrjax.cli.console import check_writable, emit, say
from hwrjax.io.ground_truth import read_ground_truth
from hwrjax.io.lexicons import load_lexicon
from hwrjax.io.models import BUNDLED_FOLDER, DEFAULT, load_model
from hwrjax.lexicon.places import place_names
from hwrjax.output.report import Report
from hwrjax.pipeline.reader import Reader


def demo(model: options.ModelName = DEFAULT, report: options.ReportFile = None) -> None:
    """Read a few synthetic images against real place names, offline."""
    check_writable(report, [Path(model)])
    loaded, samples = load_model(model), read_ground_truth(BUNDLED_FOLDER / "demo" / "words.csv")
    known = set(loaded.alphabet)
    lexicon = load_lexicon(name for name in place_names() if known.issuperset(name))
    emit(
        f"Reading {len(samples)} synthetic images, which this project rendered from handwriting "
        f"fonts,\nagainst {len(lexicon):,} real place names from GeoNames.\n\n"
    )
    say("The first run compiles, which takes some seconds.")
    emit(f"{'written':<22}{'read':<22}{'confidence':<12}runner-up\n")
    page = Report()
    stream = Reader(loaded, lexicon).stream(sample.source for sample in samples)
    for (reading, prepared), sample in zip(stream, samples, strict=True):
        best, second = [*(one.text for one in reading.hypotheses), "", ""][:2]
        emit(f"{sample.text:<22}{best:<22}{reading.confidence:<12.1%}{second}\n")
        page.add(reading, prepared.picture, sample.text)
    if report:
        page.write(report)
    emit("\nNext: hwrjax recognize IMAGE_OR_FOLDER --lexicon WORDS.txt\n")

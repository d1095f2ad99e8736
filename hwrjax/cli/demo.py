"""`hwrjax demo`."""

from pathlib import Path

from hwrjax.cli import options
from hwrjax.cli.console import emit, say
from hwrjax.io.atomic import check_writable
from hwrjax.io.language.lexicons import load_lexicon
from hwrjax.io.storage.models import BUNDLED_FOLDER, DEFAULT, load_model
from hwrjax.io.truth.ground_truth import read_ground_truth
from hwrjax.lexicon.places import place_names
from hwrjax.output.report import Report
from hwrjax.pipeline.reading.reader import Reader


def demo(model: options.ModelName = DEFAULT, report: options.ReportFile = None) -> None:
    """Read a few synthetic images, offline: place names against a list, and lines with none."""
    check_writable(report, [Path(model)])
    loaded, page = load_model(model), Report()
    known = set(loaded.alphabet)
    lexicon = load_lexicon(name for name in place_names() if known.issuperset(name))
    emit("The images are synthetic: this project rendered them from handwriting fonts.\n")
    say("The first run compiles, which takes a minute.")
    emit(f"\nAgainst {len(lexicon):,} real place names from GeoNames:\n")
    _show(Reader(loaded, lexicon), "demo/words.csv", 22, page)
    if loaded.recogniser.line_front_end:
        emit("\nWith no list, on squared, ruled and highlighted paper, on a desk, and tilted:\n")
        _show(Reader(loaded, None), "demo_lines/lines.csv", 26, page)
    if report:
        page.write(report)
    emit("\nNext: hwrjax recognize IMAGE_OR_FOLDER --lexicon WORDS.txt\n")


def _show(reader: Reader, manifest: str, width: int, page: Report) -> None:
    samples = read_ground_truth(BUNDLED_FOLDER / manifest)
    emit(f"{'written':<{width}}{'read':<{width}}{'confidence':<12}runner-up\n")
    stream = reader.stream(sample.source for sample in samples)
    for (reading, prepared), sample in zip(stream, samples, strict=True):
        best, second = [*(one.text for one in reading.hypotheses), "", ""][:2]
        emit(f"{sample.text:<{width}}{best:<{width}}{reading.confidence:<12.1%}{second}\n")
        page.add(reading, prepared.picture, sample.text)

"""`hwrjax demo`."""

from hwrjax.cli import options
from hwrjax.cli.console import emit, say
from hwrjax.io.forms.form_file import load_form
from hwrjax.io.forms.truth import read_form_truth
from hwrjax.io.language.lexicons import load_lexicon
from hwrjax.io.storage.models import BUNDLED_FOLDER, DEFAULT, load_model
from hwrjax.io.truth.ground_truth import read_ground_truth
from hwrjax.lexicon.places import place_names
from hwrjax.models.model import Model
from hwrjax.output.forms.cell_pictures import add_to_report
from hwrjax.output.report import REVIEW_PAGE, Report
from hwrjax.pipeline.forms.reader import FormReader
from hwrjax.pipeline.reading.reader import Reader


def demo(model: options.ModelName = DEFAULT, report: options.ReportFile = None) -> None:
    """Read a few synthetic images: place names, lines with no list, and a form."""
    REVIEW_PAGE.check(report)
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
        emit("\nA photo of an order form, each box under its own list or pattern:\n")
        _show_form(loaded, page)
    if report:
        page.write(report)
    emit("\nNext: hwrjax recognize IMAGE_OR_FOLDER --lexicon WORDS.txt\n")
    emit("For forms: hwrjax form BLANK.jpg --out form.html\n")


def _show(reader: Reader, manifest: str, width: int, page: Report) -> None:
    samples = read_ground_truth(BUNDLED_FOLDER / manifest)
    emit(f"{'written':<{width}}{'read':<{width}}{'confidence':<12}runner-up\n")
    stream = reader.stream(sample.source for sample in samples)
    for (reading, prepared), sample in zip(stream, samples, strict=True):
        best, second = [*(one.text for one in reading.hypotheses), "", ""][:2]
        emit(f"{sample.text:<{width}}{best:<{width}}{reading.confidence:<12.1%}{second}\n")
        page.add(reading, prepared.picture, sample.text)


def _show_form(model: Model, page: Report) -> None:
    form = load_form(BUNDLED_FOLDER / "demo_form" / "form.toml")
    ((source, texts),) = read_form_truth(BUNDLED_FOLDER / "demo_form" / "truth.csv", form).pages
    (filled,) = FormReader(model, form).start()([source])
    emit(f"{'cell':<22}{'written':<15}{'read':<15}confidence\n")
    for cell in (cell for row in filled.rows() for cell in row):
        written, confidence = texts.get(cell.place, ""), cell.readings[0][1]
        emit(f"{cell.place!s:<22}{written:<15}{cell.text:<15}{confidence:.1%}\n")
    add_to_report(
        page, filled, source, {cell.place: texts.get(cell.place, "") for cell in filled.cells}
    )

"""`hwrjax evaluate` and `hwrjax demo`."""

from pathlib import Path
from typing import Annotated

import typer

from hwrjax.cli import options
from hwrjax.cli.console import SOME_FAILED, emit, say, track
from hwrjax.errors import HwrjaxError
from hwrjax.evaluation import Summary, measure
from hwrjax.formats.foreign_models import load_model
from hwrjax.formats.ground_truth import Split, read_ground_truth
from hwrjax.formats.printing import json_line
from hwrjax.formats.word_lists import load_lexicon, place_names
from hwrjax.forms.extraction import add_to_report
from hwrjax.forms.form_file import load_form
from hwrjax.forms.form_reader import FormReader
from hwrjax.forms.form_truth import read_form_truth
from hwrjax.grammar.definitions import RunningText
from hwrjax.lexicon.entries import Lexicon
from hwrjax.models.model import Model
from hwrjax.models.model_files import BUNDLED_FOLDER, DEFAULT
from hwrjax.reading.grammar_options import grammar_of
from hwrjax.reading.reader import Reader
from hwrjax.review.report import REVIEW_PAGE, Report, reporting
from hwrjax.training.weight_fitting import fit_to_samples

_LABELS = {
    "top1": "top-1",
    "top2": "top-2",
    "top5": "top-5",
    "top10": "top-10",
    "top1_first_pass": "top-1 before rescoring",
    "character_error_rate": "character error rate",
    "word_error_rate": "word error rate",
    "accepted": "accepted",
    "accepted_error": "wrong among the accepted",
    "calibration_error": "calibration error",
}
_COUNTS = "{count:,} words, {unreadable:,} unreadable"
_FORM_COUNTS = (
    "{pages:,} pages, {unreadable:,} unreadable\n"
    "{rows:,} rows, {rows_found:,} found\n"
    "{extra_cells:,} cells that the truth leaves empty got a text, {extra_accepted:,} accepted\n"
    "{count:,} filled cells"
)


def evaluate(
    manifest: Annotated[
        Path, typer.Argument(help="A CSV file of file_name and text, or other ground truth.")
    ],
    lexicon: options.OptionalLexicon = None,
    column: options.Column = None,
    encoding: options.Encoding = None,
    language: options.Language = None,
    pattern: options.Regex = None,
    running_text: options.Running = False,
    language_model: options.LanguageModelFile = None,
    weights: options.Weights = None,
    fit_weights: Annotated[
        bool, typer.Option("--fit-weights", help="First fit running text's weights to these lines.")
    ] = False,
    page: options.Page = False,
    form: Annotated[
        Path | None,
        typer.Option(metavar="FORM.toml", help="The truth is a spreadsheet of this form's copies."),
    ] = None,
    model: options.ModelName = DEFAULT,
    alphabet: options.Alphabet = None,
    max_error: options.MaxError = None,
    style: options.SummaryStyle = options.Summary.TEXT,
    report: options.ReportFile = None,
) -> None:
    """Measure accuracy and confidence on transcribed images."""
    if fit_weights and not running_text:
        raise HwrjaxError("--fit-weights serves running text. Add --running-text.")
    if fit_weights and page:
        raise HwrjaxError("--fit-weights needs the lines marked. Leave out --page.")
    if form and (page or lexicon or language or pattern is not None or running_text):
        raise HwrjaxError(
            "--form gives each box its own grammar. Leave out --page and the grammar's options."
        )
    with reporting(report) as review:
        grammar = grammar_of(
            lexicon,
            column,
            language,
            pattern,
            running_text,
            language_model,
            weights,
            encoding,
            by_default=not fit_weights and model != "hybrid",
        )
        layout, loaded, fitted = form and load_form(form), load_model(model, alphabet=alphabet), {}
        split: Split = "valid" if fit_weights else "test"
        if fit_weights and isinstance(grammar, RunningText):
            samples = read_ground_truth(manifest, split=split, encoding=encoding)
            grammar = fit_to_samples(samples, loaded, grammar)
            fitted = {"weights": list(grammar.weights)}
            say(
                f"fitted --weights {','.join(map(str, grammar.weights))}. Figures on the same "
                "lines flatter them, so measure on others."
            )
        settings = page, review, _complain, max_error, encoding, track, split
        summary = measure(manifest, loaded, layout or grammar, *settings) | fitted
        if (
            not page
            and isinstance(grammar, Lexicon | None)
            and _is_miscalibrated(summary, max_error)
        ):
            say(
                "the confidence does not suit these forms. Refit it on a few hundred cells: "
                "hwrjax calibrate TRUTH --form FORM.toml --out FILE"
                if form
                else "the confidence does not suit this collection. Refit it on a few hundred of "
                f"its words: hwrjax calibrate MANIFEST{' --lexicon WORDS' * bool(grammar)} "
                "--out FILE"
            )
        if style == options.Summary.JSON:
            emit(json_line(summary))
        elif page:
            emit(_pages_as_text(summary))
        else:
            emit(_as_text(summary, _FORM_COUNTS if form else _COUNTS))
    raise typer.Exit(SOME_FAILED if summary["unreadable"] else 0)


def _complain(error: str) -> None:
    say(f"error: {error}")


def _pages_as_text(summary: Summary) -> str:
    return "".join(
        f"{name.replace('_', ' '):<26}{value:{'8.2%' if name.endswith('rate') else '8,'}}\n"
        for name, value in summary.items()
    )


def _is_miscalibrated(summary: Summary, max_error: float | None) -> bool:
    wrong = summary["count"] * summary["accepted"] * summary["accepted_error"]
    too_many = max_error is not None and summary["accepted_error"] > 2 * max_error and wrong > 4.5
    return too_many or (summary["count"] >= 50 and summary["calibration_error"] > 0.08)


def _as_text(summary: Summary, counts: str = _COUNTS) -> str:
    lines = [counts.format_map(summary)]
    lines += [f"{label:<26}{summary[key]:8.2%}" for key, label in _LABELS.items() if key in summary]
    lines += ["", "rejected     error   lowest confidence"]
    lines += [
        f"{point['rejected']:8.1%}{point['error']:10.2%}{point['threshold']:20.3f}"
        for point in summary["rejection_curve"]
    ]
    return "\n".join(lines) + "\n"


# `hwrjax demo`.


def demo(
    model: options.ModelName = DEFAULT,
    alphabet: options.Alphabet = None,
    report: options.ReportFile = None,
) -> None:
    """Read a few synthetic images: place names, lines with no list, and a form."""
    REVIEW_PAGE.check(report)
    loaded, page = load_model(model, alphabet=alphabet), Report()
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
        page, filled, source, {cell.name: texts.get(cell.place, "") for cell in filled.cells}
    )

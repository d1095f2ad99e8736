"""`extract` and `evaluate --form` on the demo's synthetic form."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

import hwrjax
from hwrjax.forms.cells import CutCell
from hwrjax.forms.form import Place
from hwrjax.forms.form_file import load_form
from hwrjax.forms.form_reader import FormReader
from hwrjax.forms.form_truth import labelled_cells
from hwrjax.models.layers import InkKind
from hwrjax.reading.views import Prepared
from tests.forms.sheets import DEMO_FORM, blank


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(DEMO_FORM, tmp_path / "form"))


def test_a_pile_is_read_corrected_and_gone_on_with(folder, cli, monkeypatch):
    Image.fromarray(blank()).save("other.png")
    command = "extract", "other.png", "filled.jpg", "--form", "form.toml", "--out", "out.csv"
    result = cli(*command, "--format", "json")
    failed, fields, *rows = map(json.loads, result.stdout.splitlines())
    assert result.exit_code == 1 and list(failed) == ["input", "error"]
    assert (fields["table"], fields["row"]) == (None, None)
    texts = {name: cell["text"] for name, cell in fields["cells"].items() if name != "postcode"}
    assert texts == {"town": "Leipzig", "gift": "x", "express": ""}
    plants = [(row["row"], row["cells"]["plant"]["text"]) for row in rows]
    assert plants == [(1, "poppy"), (2, "marigold"), (3, "parsley")]

    monkeypatch.setattr(FormReader, "_read", None)
    typed = [{"file_name": f"filled.jpg#{cell}", "text": "Ulm"} for cell in ("town", "city")]
    Path("typed.jsonl").write_text("\n".join(map(json.dumps, typed)))
    with pytest.warns(hwrjax.HwrjaxWarning, match="1 of its rows, from line 2"):
        hwrjax.extract("filled.jpg", "form.toml", out="out.csv", corrections="typed.jsonl")
    again = hwrjax.extract("filled.jpg", "form.toml", out="out.csv", report="report.html")
    assert again[0].cells["town"].text == "Ulm" and again[0].cells["town"].confidence == 1
    assert "filled.jpg,,Ulm," in Path("out.csv").read_text("utf-8") and len(again) == 4


def test_evaluate_counts_a_wrong_a_missing_and_an_extra_cell(folder, cli):
    Path("truth.csv").write_text(
        "file_name,row,plant\nfilled.jpg,1,poppy\nfilled.jpg,2,thyme\nfilled.jpg,4,leek\n"
    )
    summary = json.loads(
        cli("evaluate", "truth.csv", "--form", "form.toml", "--format", "json").stdout
    )
    assert [summary[key] for key in ("count", "rows_found", "extra_cells")] == [3, 2, 1]
    assert summary["top1"] == pytest.approx(1 / 3)


def test_a_truth_gives_samples_with_their_grammars(folder):
    cells = labelled_cells(Path("truth.csv"), Path("form.toml"))
    samples = {one.sample.source.name: one for one in cells}
    sample, grammar, _ = samples["filled.jpg#seeds.2.plant"]
    assert len(samples) == 11 and sample.text == "marigold" and "thyme" in grammar.entries
    assert 2 < np.divide(*sample.source.load().pixels.shape[::-1]) < 6


def test_a_low_box_gives_its_other_crops_under_the_same_name(folder):
    form = Path("form.toml")
    form.write_text(form.read_text().replace("[190, 210, 440, 270]", "[190, 215, 440, 265]"))
    (cell,) = [one for one in labelled_cells(Path("truth.csv"), form) if one.other_crops]
    crops = [(one.source.name, one.text) for one in (cell.sample, *cell.other_crops)]
    assert crops == [("filled.jpg#postcode", "04109")] * 3


@pytest.mark.parametrize(("kind", "rejected"), [(InkKind.STRUCK_OUT, True), (InkKind.RULES, False)])
def test_a_struck_out_answer_is_not_accepted(neural, kind, rejected):
    form = load_form(DEMO_FORM / "form.toml")
    form = form._replace(fields=form.fields[:1], tables=())
    cell = CutCell(Place(None, None, "town"), form.fields[0], np.zeros((4, 2)), None)
    line = hwrjax.Reading(input="town", rejected=True), Prepared("town", instead=kind)
    read = FormReader(neural, form)._cell(cell, [line], None)
    assert (read.text, read.rejected) == ("", rejected)


def test_the_crops_of_a_cell_vote_by_their_odds(neural):
    def crop(**confidences):
        rivals = (hwrjax.Hypothesis(text=k, score=0, confidence=v) for k, v in confidences.items())
        return hwrjax.Reading(input="town", hypotheses=tuple(rivals)), Prepared("town")

    form = load_form(DEMO_FORM / "form.toml")
    form = form._replace(fields=form.fields[:1], tables=())
    cell = CutCell(
        Place(None, None, "town"), form.fields[0], np.zeros((4, 2)), None, (np.zeros((9, 9)),)
    )
    crops = [crop(Elm=0.5, Ulm=0.25), crop(Ulm=0.75, Elm=0.1), crop()]
    texts, confidences = zip(
        *FormReader(neural, form)._cell(cell, crops, None).readings, strict=True
    )
    assert texts == ("Ulm", "Elm")
    assert confidences == pytest.approx([(0.25 + 3 * 0.75) / 4, (0.5 + 3 * 0.1) / 4], abs=1e-4)


def test_a_bad_form_stops_the_command_before_any_page(folder, cli):
    Path("towns.txt").unlink()
    result = cli("extract", "filled.jpg", "--form", "form.toml", "--out", "out.xlsx")
    assert result.exit_code == 2 and "field 'town'" in result.stderr
    assert not Path("out.xlsx").exists()

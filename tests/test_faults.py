"""A fault of ours costs one item, and input that the model cannot read is refused."""

import numpy as np
import pytest
from PIL import Image

import hwrjax
from hwrjax.forms.cutter import Cutter
from hwrjax.forms.form_reader import FormReader
from hwrjax.models.line_model import LineModel
from hwrjax.pages import folder, page_reading
from hwrjax.reading.hypotheses import Entry
from hwrjax.reading.reader import Reader
from hwrjax.reading.spelled_grammars import SpelledGrammar
from tests.factories import DEMO, TOWNS, WORD
from tests.forms.sheets import DEMO_FORM
from tests.pages.drawn import written

WORDS = [DEMO / f"{number}.png" for number in (1, 2, 3)]


def fail_once(monkeypatch, owner, name, turn=1):
    real, turns = getattr(owner, name), iter(range(1, 10**6))

    def faulty(*arguments, **options):
        return [][0] if next(turns) == turn else real(*arguments, **options)

    monkeypatch.setattr(owner, name, faulty)


@pytest.mark.parametrize("place", [(LineModel, "find_ink"), (Reader, "_hypotheses")])
def test_a_fault_costs_one_word(monkeypatch, neural, towns, place):
    fail_once(monkeypatch, *place, turn=2)
    first, second, third = hwrjax.read(WORDS, neural, towns)
    assert (first.text, third.text) == (TOWNS[0], TOWNS[2])
    assert "2.png: was passed over" in second.error and "IndexError" in second.error


def test_a_fault_in_a_batch_is_traced_to_its_word(monkeypatch, neural, towns):
    def ranked(reader, batch, real=Reader._ranked):
        assert not any(one.name.endswith("2.png") for one in batch)
        return real(reader, batch)

    monkeypatch.setattr(Reader, "_ranked", ranked)
    assert [one.text for one in hwrjax.read(WORDS, neural, towns)] == [TOWNS[0], None, TOWNS[2]]


def test_a_reading_of_one_space_is_blank(monkeypatch, neural):
    monkeypatch.setattr(SpelledGrammar, "entries", lambda *_: [Entry(" ", 0)])
    (reading,) = hwrjax.read(WORD, neural)
    assert (reading.hypotheses, reading.rejected, reading.error) == ((), True, None)


@pytest.mark.parametrize("place", [(page_reading, "find_lines"), (folder, "as_alto")])
def test_a_fault_costs_one_page(monkeypatch, tmp_path, neural, towns, place):
    pixels = written([(1, 43, 31)], (320, 320), height=44)[0]
    for scan in (scans := [tmp_path / "a.png", tmp_path / "b.png"]):
        Image.fromarray(pixels).save(scan)
    fail_once(monkeypatch, *place)
    files = {"out": tmp_path / "read", "report": tmp_path / "review.html"}
    first, second = hwrjax.transcribe(scans, neural, towns, **files)
    assert "a.png: was passed over" in first.error and files["report"].exists()
    assert second.text == (tmp_path / "read/b.txt").read_text() == f"{TOWNS[0]}\n"


def test_a_fault_costs_one_form_or_one_cell(monkeypatch, neural):
    fail_once(monkeypatch, Cutter, "__call__")
    fail_once(monkeypatch, FormReader, "_verdict")
    scans = [np.zeros((9, 9)), DEMO_FORM / "filled.jpg"]
    failed, fields, *_ = hwrjax.extract(scans, DEMO_FORM / "form.toml", neural)
    assert "passed over" in failed.error
    assert fields.cells["town"].rejected and fields.cells["gift"].text == "x"


@pytest.mark.parametrize("options", [["--running-text"], [], ["--pattern", "{lexicon}!"]])
def test_a_language_in_another_script_is_refused(cli, options):
    result = cli("recognize", WORD, "--language", "el", *options)
    assert result.exit_code == 2 and "letters that the model lacks" in result.stderr


def test_so_is_running_text_of_ones_own(neural):
    sentences = ["вчера мы приехали в город ok"] * 3
    for text in (
        hwrjax.RunningText(hwrjax.load_lexicon(sentences[0].split())),
        hwrjax.RunningText(None, hwrjax.load_language_model(sentences)),
    ):
        with pytest.raises(hwrjax.HwrjaxError, match="letters that the model lacks"):
            hwrjax.read(WORD, neural, text)

"""hwrjax replaces only a file that it wrote and that has not changed since."""

import io
import json
import os
import shutil
from pathlib import Path

import pytest
from PIL import Image
from pypdf import PdfWriter
from pypdf.annotations import Text

import hwrjax
from hwrjax import HwrjaxError, HwrjaxWarning
from hwrjax.formats.exports import Edit
from hwrjax.models.model_files import BUNDLED_FOLDER, MODEL_FILE
from hwrjax.review.report import REVIEW_PAGE, reporting
from hwrjax.storage.outputs import atomic_write
from tests.factories import WORD, page_xml
from tests.forms.sheets import DEMO_FORM
from tests.pages.drawn import earlier_in, transcript, write_folder

pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs POSIX modes and links")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(DEMO_FORM, tmp_path / "work"))
    shutil.copy(WORD, "word.png")
    Path("word.txt").write_text("Heidelberg")
    Path("words.csv").write_text("file_name,text\nword.png,Heidelberg\n")


@pytest.mark.parametrize(
    ("command", "name"),
    [
        ("recognize word.png --report", "mine.html"),
        ("recognize word.png --page --report", "mine.png"),
        ("demo --report", "mine.html"),
        ("evaluate words.csv --report", "mine.html"),
        ("extract filled.jpg --form form.toml --report", "mine.csv"),
        ("extract filled.jpg --form form.toml --out", "mine.csv"),
        ("align word.png --out", "mine.jsonl"),
        ("align word.png --report", "mine.html"),
        ("form blank.png --out", "mine.html"),
        ("train words.csv --out", "mine.safetensors"),
        ("adapt word.png --out", "mine.safetensors"),
        ("calibrate words.csv --out", "mine.safetensors"),
    ],
)
def test_no_command_writes_over_a_file_of_ones_own(cli, command, name):
    Path(name).write_text(mine := '{"file_name": "a", "text": "my own work"}\n')
    result = cli(*command.split(), name)
    assert result.exit_code == 2 and f"{name}: was edited, or is not" in result.stderr
    assert Path(name).read_text() == mine


def test_the_calls_refuse_it_too(neural):
    Path("mine.html").write_text("<!doctype html>")
    for call in (
        lambda: hwrjax.transcribe("word.png", neural, report="mine.html"),
        lambda: hwrjax.extract("filled.jpg", "form.toml", neural, report="mine.html"),
        lambda: hwrjax.evaluate("words.csv", neural, report="mine.html"),
        lambda: hwrjax.calibrate("words.csv", "mine.html", model=neural),
    ):
        with pytest.raises(HwrjaxError, match="would be lost"):
            call()


def test_a_copy_of_an_xml_file_is_replaced_until_it_is_edited(cli):
    line = '<TextLine><Coords points="0,0 200,0 200,50 0,50"/></TextLine>'
    Path("word.xml").write_text(page_xml(line, size=Image.open(WORD).size))
    command = "recognize", "word.xml", "--xml-out", "read"
    assert [cli(*command).exit_code for _ in range(2)] == [0, 0]
    copy = Path("read/word.xml")
    copy.write_text(edited := copy.read_text().replace("<Unicode>", "<Unicode>Old "))
    assert cli(*command).exit_code == 2 and copy.read_text() == edited


def test_a_page_is_replaced_until_it_is_edited():
    page = Path("review.html")
    for _ in range(2):
        with reporting(page) as report:
            report.add_page(transcript(["one"]))
    sealed = page.read_bytes()
    page.write_bytes(sealed.rpartition(b"<!--hwrjax")[0])
    REVIEW_PAGE.check(page)
    for edited in (sealed.replace(b'"one"', b'"two"'), sealed + b"<p>My note"):
        page.write_bytes(edited)
        with pytest.raises(HwrjaxError, match="was edited"):
            REVIEW_PAGE.check(page)


def test_a_file_that_appears_during_the_work_is_kept():
    with pytest.raises(HwrjaxError, match="would be lost"), reporting("late.html"):
        Path("late.html").write_text("mine")
    assert Path("late.html").read_text() == "mine"


def test_a_second_command_is_turned_away_from_a_model():
    shutil.copy(BUNDLED_FOLDER / "hybrid.safetensors", path := Path("model"))
    before = set(Path().iterdir())
    with MODEL_FILE.claim(path), pytest.raises(HwrjaxError, match="by another command"):
        MODEL_FILE.claim(path).__enter__()
    assert set(Path().iterdir()) == before


def test_a_mode_is_kept_and_a_link_is_written_through():
    (private := Path("private")).touch(0o600)
    (link := Path("link")).symlink_to(private)
    with atomic_write(link) as file:
        assert os.fstat(file.fileno()).st_mode & 0o777 == 0o600
        file.write(b"new")
    assert link.is_symlink() and private.read_bytes() == b"new"
    assert private.stat().st_mode & 0o777 == 0o600


def write(page, settings="a"):
    write_folder("read", page, settings=settings)


FILES = ("scan.txt", "scan.jpg", "scan.pdf", "page/scan.xml", "alto/scan.xml", "alto/scan.jpg")


@pytest.mark.parametrize("name", FILES)
@pytest.mark.parametrize("first", ["scan.png", "other.png"])
def test_a_folder_keeps_what_was_edited_or_put_there(name, first):
    write(transcript(["one"], first))
    (path := Path("read", name)).unlink(missing_ok=True)
    path.write_text("my own")
    Path("read/.hwrjax/scan.json").write_text("")
    with pytest.warns(HwrjaxWarning, match=f"read/{name}: was edited"):
        write(transcript(["two"]), "b")
    assert path.read_text() == "my own"


@pytest.mark.filterwarnings("error::hwrjax.HwrjaxWarning")
@pytest.mark.parametrize("damage", ["[]", "null", '{"key": 1}', {"lines": 7}, {"readings": [1]}])
def test_a_page_with_a_damaged_record_is_written_anew(damage):
    write(page := transcript(["one"]))
    record = Path("read/.hwrjax/scan.json")
    is_part = isinstance(damage, dict)
    record.write_text(json.dumps(json.loads(record.read_text()) | damage) if is_part else damage)
    assert earlier_in("read", page, "a").recall(page.pixels) is None
    write(transcript(["two"]))
    assert Path("read/scan.txt").read_text() == "two\n"


@pytest.mark.parametrize("has_note", [False, True])
def test_a_pdf_with_no_digest_is_replaced_unless_it_has_a_note(has_note, recwarn):
    write(transcript(["one"]))
    writer = PdfWriter(clone_from=(pdf := Path("read/scan.pdf")))
    if has_note:
        writer.add_annotation(0, Text(rect=(1, 1, 9, 9), text="Mine"))
    writer.write(earlier := io.BytesIO())
    pdf.write_bytes(earlier.getvalue())
    listed, record = Path("read/.hwrjax/scan.written"), Path("read/.hwrjax/scan.json")
    files = dict(enumerate(listed.read_text().split()[:4]))
    record.write_text(json.dumps(json.loads(record.read_text()) | {"files": files}))
    listed.unlink()
    write(transcript(["two"]), "b")
    assert (pdf.read_bytes() == earlier.getvalue()) == has_note == bool(recwarn)


def test_corrections_outlast_another_scan_of_the_same_name():
    page = transcript(["one"])
    page.lines[0] = page.lines[0]._replace(edit=Edit("won", True, 1))
    write(page)
    write(transcript(["another", "scan"]))
    lines = earlier_in("read", page).work_on(page.name, page.pixels).lines
    assert [one.edit.text for one in lines] == ["won"]

"""A spreadsheet grows from day to day, and loses no row."""

import csv
import json
import threading
from pathlib import Path

import openpyxl
import pytest
from openpyxl.worksheet._writer import WorksheetWriter

from hwrjax import HwrjaxError, HwrjaxWarning
from hwrjax.formats.exports import Edit
from hwrjax.formats.tabular import read_table
from hwrjax.forms.form import FilledPage
from hwrjax.forms.spreadsheet import OutFile
from hwrjax.review.edits import EditedLine, Work
from tests.forms.sheets import COLUMNS, blank, form_on, read_page

FORM = form_on(blank())
FIRST = COLUMNS[0].name


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def page(name, text=None):
    Path(name).touch()
    return read_page(name, [text or name] * len(COLUMNS), ink=text or name)


def failed(name):
    return FilledPage(name, "", [], [], error="torn")


def run(*pages, out="out.csv", form=FORM, sure=0.8, edits=()):
    with OutFile(Path(out), form, sure, repr(form[1:])) as file:
        for one in pages:
            file.add(one, Work(edits))


def column(name="file_name", out="out.csv"):
    return [row[name] for row in csv.DictReader(Path(out).read_text("utf-8-sig").splitlines())]


def test_each_day_adds_its_rows_and_a_second_reading_keeps_their_order():
    run(page("a"), page("c"))
    run(page("d"))
    run(page("a"), page("b"), page("c"))
    assert column() == ["a", "b", "c", "d"]


def test_earlier_rows_keep_their_corrections_and_their_doubts():
    run(one := page("a"), sure=0.95, edits=[EditedLine(one.cells[0].line, Edit("typed", True, 1))])
    run(page("b"), sure=0)
    assert column(FIRST) == ["typed", "b"]
    assert column("doubtful") == [", ".join(one.name for one in COLUMNS[1:]), ""]


def test_a_page_that_fails_takes_no_rows_away():
    run(page("a"))
    before = Path("out.csv").read_bytes()
    run(failed("slip"), failed("a"))
    assert Path("out.csv").read_bytes() == before
    run(failed("a"), failed("slip"), page("b"))
    assert (column(), column("error")) == (["a", "slip", "b"], ["", "torn", ""])
    run(page("c"))
    assert column() == ["a", "b", "c"]


def test_a_scan_is_known_when_it_is_moved_or_named_from_elsewhere(monkeypatch):
    run(page("a"), page("b"))
    Path("a").unlink()
    Path("below").mkdir()
    monkeypatch.chdir("below")
    run(page("moved", "a"), page("b", "another b"), page("../b", "b"), out="../out.csv")
    assert column(FIRST, "../out.csv") == ["a", "another b", "b"]


def test_a_scan_that_has_changed_takes_its_own_place():
    run(page("a"))
    with pytest.warns(HwrjaxWarning, match="such as a, have changed"):
        run(page("a", "new"))
    assert column(FIRST) == ["new"]


def test_a_column_that_the_form_has_lost_stays_for_the_earlier_rows():
    run(page("a"))
    form = FORM._replace(tables=(FORM.tables[0]._replace(columns=COLUMNS[1:]),))
    run((b := page("b"))._replace(cells=b.cells[1:]), form=form)
    assert column(FIRST) == ["a", ""]


def test_a_file_that_was_put_away_starts_afresh():
    run(page("a"))
    Path("out.csv").rename("january.csv")
    run(page("b"))
    assert column() == ["b"]


@pytest.mark.parametrize("out", ["out.csv", "out.xlsx", "out.json"])
def test_a_record_that_lists_no_pages_keeps_those_of_its_file(out):
    run(page("trial"), out=out)
    Path(out).unlink()
    run(page("a"), out=out)
    journal = Path(f".{out}.hwrjax")
    entries = [json.loads(line) for line in journal.read_text().split("\n") if line]
    bare = ({key: x for key, x in entry.items() if key != "pages"} for entry in entries)
    journal.write_text("".join(f"\n{json.dumps(entry)}" for entry in bare))
    run(page("b"), out=out)
    if out == "out.json":
        names = [json.loads(line)["input"] for line in Path(out).read_text().splitlines()]
    else:
        names = [row.cell(0) for row in read_table(Path(out))[1:]]
    assert names == ["a", "b"]


@pytest.mark.filterwarnings("ignore:.*waits for it")
def test_two_commands_at_once_both_get_their_rows_in():
    with OutFile(Path("out.csv"), FORM, 0.8, repr(FORM[1:])) as first:
        (second := threading.Thread(target=run, args=[page("b")])).start()
        second.join(0.3)
        first.add(page("a"), Work())
    second.join()
    assert column() == ["a", "b"]


def test_the_hidden_record_is_as_private_as_its_file():
    run(page("a"))
    Path("out.csv").chmod(0o600)
    run(page("b"))
    assert {Path(x).stat().st_mode & 0o777 for x in ("out.csv", ".out.csv.hwrjax")} == {0o600}


def test_a_workbook_shows_an_escape_as_it_was_written():
    run(page("a", "_x0041_"), out="out.xlsx")
    stored = list(openpyxl.load_workbook("out.xlsx").active.values)[1]
    assert "_x005F_x0041_" in stored and "_x0041_" in read_table(Path("out.xlsx"))[1].cells


def test_a_sheet_that_its_temporary_file_cut_short_replaces_nothing(monkeypatch):
    def close_on_a_full_disk(writer, close=WorksheetWriter.close):
        close(writer)
        Path(writer.out).write_bytes(Path(writer.out).read_bytes()[:100])

    run(page("a"), out="out.xlsx")
    before = Path("out.xlsx").read_bytes()
    monkeypatch.setattr(WorksheetWriter, "close", close_on_a_full_disk)
    with pytest.raises(HwrjaxError, match="No space left"):
        run(page("b"), out="out.xlsx")
    assert Path("out.xlsx").read_bytes() == before

import io
import zipfile
from datetime import date, datetime, time

import numpy as np
import openpyxl
import pytest

from hwrjax import HwrjaxError, HwrjaxWarning, load_lexicon
from hwrjax.formats import large_lists, workbooks
from hwrjax.formats.ground_truth import read_ground_truth
from hwrjax.formats.tabular import parse_table, read_table

MOMENT = datetime(2021, 3, 4, 17, 5, 9)
SHOWN = [
    (MOMENT, "dd/mm/yyyy", "04/03/2021"),
    (date(1998, 11, 2), r"d\.m\.yy;@", "2.11.98"),
    (MOMENT, "YYYY-MM-DD hh:mm:ss", "2021-03-04 17:05:09"),
    (MOMENT, '[$-409]dddd", "mmmm d', "Thursday, March 4"),
    (time(17, 5), "h:mm AM/PM", "5:05 PM"),
    (MOMENT, "mm-dd-yy", "2021-03-04"),
    (12.5, "0.00", "12.50"),
    (2.675, "0.00", "2.68"),
    (0.5, "#.0#", ".5"),
    (0.1 + 0.2, "General", "0.3"),
    (-1234567.8, "#,##0.00", "-1,234,567.80"),
    (-5, '"$"#,##0.00_);[Red]\\("$"#,##0.00\\)', "($5.00)"),
    (1200, r"#,##0\ [$€-407]", "1,200 €"),
    (0, '0;-0;"nil"', "nil"),
    (0.256, "0.0%", "25.6%"),
    (639985247, r"00\ 00\ 00\ 00\ 00", "06 39 98 52 47"),
    (7, 'General" kg"', "7 kg"),
    (1.5, "# ?/?", "1.5"),
]


def workbook(path, rows):
    """A cell is a text, or a value and its format."""
    book = openpyxl.Workbook()
    for number, row in enumerate(rows, 1):
        for column, cell in row.items() if isinstance(row, dict) else enumerate(row, 1):
            value, code = cell if isinstance(cell, tuple) else (cell, "General")
            book.active.cell(number, column, value).number_format = code
    book.save(path)
    return path


def test_cells_are_read_as_their_formats_show_them(tmp_path):
    path = workbook(tmp_path / "t.xlsx", [[(value, code)] for value, code, _ in SHOWN])
    assert [row.cells[0] for row in read_table(path)] == [text for *_, text in SHOWN]


@pytest.mark.parametrize("cell", [(MOMENT, "mm-dd-yy"), (MOMENT, "d mmm"), (12.5, "0.00")])
def test_a_text_that_depends_on_the_computer_gets_a_warning(tmp_path, cell):
    path = workbook(tmp_path / "t.xlsx", [["file_name", "text"], ["1.png", cell]])
    for load in (read_ground_truth, load_lexicon):
        with pytest.warns(HwrjaxWarning, match="t.xlsx.*save them as text"):
            load(path)


@pytest.mark.filterwarnings("error")
def test_counts_keep_their_values_whatever_their_formats(tmp_path):
    rows = [["text", "count"], [(MOMENT, "d.m.yy"), (3000, "#,##0")], ["Ulm", (999.9, "0")]]
    lexicon = load_lexicon(workbook(tmp_path / "t.xlsx", rows))
    assert lexicon.entries == ("4.3.21", "Ulm")
    np.testing.assert_allclose(np.exp(lexicon.log_priors), np.divide([3000, 999.9], 3999.9), 1e-6)


def test_a_sheet_is_measured_by_what_it_holds(tmp_path, monkeypatch):
    monkeypatch.setattr(workbooks, "MAX_SHEET_CELLS", 100)
    path = workbook(tmp_path / "t.xlsx", [{1: "Ulm", 16384: (None, "0.00")}])
    assert load_lexicon(path).entries == ("Ulm",)
    with pytest.raises(HwrjaxError, match="limit of 100 cells"):
        load_lexicon(workbook(tmp_path / "wide.xlsx", [{1: "Ulm", 101: "x"}]))
    with zipfile.ZipFile(io.BytesIO(path.read_bytes())) as old, zipfile.ZipFile(path, "w") as new:
        for name in old.namelist():
            new.writestr(name, old.read(name).replace(b'<row r="1"', b'<row r="900000000"'))
    with pytest.raises(HwrjaxError, match="limit of 1,048,576 rows"):
        load_lexicon(path)
    monkeypatch.setattr(workbooks, "MAX_WORKBOOK_BYTES", 1000)
    with pytest.raises(HwrjaxError, match="limit of 1,000 bytes"):
        load_lexicon(path)


def test_a_long_list_is_refused_unparsed_but_repeats_do_not_count(tmp_path, monkeypatch):
    monkeypatch.setattr(large_lists, "_FEWEST_BYTES", 1)
    monkeypatch.setattr(large_lists, "MAX_ENTRIES", 50)
    (tmp_path / "w.txt").write_text("Ulm\n\nJena\n" * 100)
    assert load_lexicon(tmp_path / "w.txt").entries == ("Ulm", "Jena")
    monkeypatch.setattr(large_lists, "_FIRST_ROWS", 10)
    words = [f"w{number}" for number in range(100)]
    for text in ("\n".join(words), "\r".join(words), str(words).replace("'", '"')):
        (tmp_path / "w.txt").write_text(text, newline="")
        with pytest.raises(HwrjaxError, match="limit of 50 entries"):
            load_lexicon(tmp_path / "w.txt")


@pytest.mark.parametrize("name", ["deep.json", "deep.jsonl"])
def test_json_that_is_nested_too_deeply_is_refused(tmp_path, name):
    (tmp_path / name).write_text('{"a":' * 100_000)
    with pytest.raises(HwrjaxError, match=f"{name}.*JSON"):
        (read_ground_truth if name.endswith("l") else load_lexicon)(tmp_path / name)


@pytest.mark.parametrize(
    "texts", [['"Ulm', "Hof", 'Jena"'], ['"Bad" Ems', "Hof"], ["Hof", '"Ulm'], ['"', '"']]
)
def test_a_stray_quote_between_tabs_is_text(texts):
    rows = [[f"{number}.png", text] for number, text in enumerate(texts)]
    with pytest.warns(HwrjaxWarning, match="t, line .*quote"):
        found = parse_table("".join("\t".join(row) + "\n" for row in rows), "t")
    assert [row.cells for row in found] == rows


@pytest.mark.parametrize("rest", ['2.png,Jena"\n', '2.png,"Jena"\n', "2.png,Jena\n", ""])
def test_a_quote_that_is_left_open_between_commas_is_an_error(rest):
    with pytest.raises(HwrjaxError, match="t, line 2: a stray quote"):
        parse_table(f'file,text\n1.png,"Ulm\n{rest}', "t")


def test_a_cell_of_two_lines_stays_one_cell():
    with pytest.warns(HwrjaxWarning, match="line 2.*goes on"):
        rows = parse_table('file,text\n1.png,"Dear Sir,\nyes, ""I"" do"\n2.png,Ulm\n', "t")
    assert [row.cell(1) for row in rows] == ["text", 'Dear Sir,\nyes, "I" do', "Ulm"]

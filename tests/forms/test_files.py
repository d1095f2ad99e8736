"""The form file, the truth and the spreadsheets."""

import json
import shutil

import pytest
from openpyxl import load_workbook
from PIL import Image

from hwrjax import HwrjaxError, HwrjaxWarning
from hwrjax.formats.exports import Edit
from hwrjax.forms.form import Field, FilledPage, Place
from hwrjax.forms.form_file import load_form
from hwrjax.forms.form_scoring import matched_in_order
from hwrjax.forms.form_truth import as_stored, read_form_truth
from hwrjax.forms.spreadsheet import OutFile
from hwrjax.review.edits import EditedLine, Work
from tests.forms.sheets import DEMO_FORM, form_on, read_page

FORM = form_on(None)._replace(fields=())
SLIPS = [
    ("lexicon =", "lexicn =", "field 'town': has the unknown key 'lexicn'. Write lexicon."),
    ("towns.txt", "cities.txt", "field 'town': .*cities.txt: cannot be opened"),
    ('"towns.txt"', r'"lists\towns.txt"', "field 'town': .*single quotes"),
    (r"'\d{5}'", r'"\d{5}"', "line 11, in 'postcode': .*single quotes"),
    (r"'\d{5}'", r"'(\d{5}'", "field 'postcode': the pattern"),
    ('"town"', "“town”", "in 'town': .*straight quotes"),
    ("tick = true", "tick = True", "in 'gift': .*small letters"),
    ("tick = true", 'tick = "yes"', "field 'gift': tick is 'yes'. Give true or false"),
    ("640, 190]", "1640, 190]", "field 'town': .*off the image of 1000 by 720"),
    ("640, 190]", "450, 60]", "field 'town': .*not a width"),
    ("640, 190]", "640]", "field 'town': .*left, top, right, bottom"),
    ('"express"', '"Gift"', "field 'Gift' twice"),
    ('"express"', '"row"', "field 'row': .*Choose another"),
    ('name = "town"', "", "field number 1: has no name"),
    ("rows = 4", "rows = 0", "table 'seeds': rows is 0"),
    ("[760, 940]", "[760, 990]", "table 'seeds': column 'packets': .*outside its table"),
    ("[760, 940]", "[320, 940]", "'plant' and 'packets' overlap"),
    ("[60, 320],", "[60, 320], starts_row = true,", "column 'code': .*Leave one of them out"),
    ("blank.png", "gone.png", "image: .*gone.png: cannot be opened"),
]


@pytest.fixture
def form_file(tmp_path):
    return shutil.copytree(DEMO_FORM, tmp_path / "form") / "form.toml"


@pytest.mark.parametrize(("right", "wrong", "message"), SLIPS)
def test_a_slip_names_its_field_and_its_remedy(form_file, right, wrong, message):
    form_file.write_text(form_file.read_text().replace(right, wrong, 1), "utf-8")
    with pytest.raises(HwrjaxError, match=f"form.toml.*{message}"):
        load_form(form_file)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_form_file_as_windows_saves_it(form_file, encoding):
    text = form_file.read_text().replace('"towns', r"'..\form\towns").replace('ns.txt"', "ns.txt'")
    form_file.write_text(text.replace(" = ", "\xa0= "), encoding, newline="\r\n")
    form = load_form(form_file)
    assert form.fields[0].box == (190, 130, 640, 190) and "Weimar" in form.fields[0].grammar.entries


def test_the_truth_as_a_person_types_it(form_file):
    truth = form_file.with_name("typed.csv")
    truth.write_text(
        "Orders;;\n\nFile Name;Row;Town;Gift;Express;Code;Notes\n"
        ".\\filled.jpg;1.0;Ulm;Yes;no;'-7;\n.\\filled.jpg;2;Ulm;;;B204;late\n"
    )
    with pytest.warns(HwrjaxWarning) as heard:
        (page,), names = read_form_truth(truth, load_form(form_file))
    assert "left out the column 'Notes'" in str(heard[0].message)
    assert "2 of its texts lie outside" in str(heard[1].message)
    assert page.source.load().pixels.size and names == {"town", "gift", "express", "code"}
    assert {str(place): text for place, text in page.texts.items()} == {
        "town": "Ulm",
        "gift": "x",
        "seeds.1.code": "-7",
        "seeds.2.code": "B204",
    }


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("name,row,code\na.jpg,1,A", "no column named file_name"),
        ("file_name,code\na.jpg,A", "line 2: .*a column named row"),
        ("file_name,row,code\na.jpg,5,A", "line 2: its row is 5"),
        ("file_name,row,code\na.jpg,1,A\na.jpg,1,B", "line 3: .*a second text"),
        ("file_name,gift\na.jpg,perhaps", "line 2: has 'perhaps' for a tick"),
    ],
)
def test_a_bad_truth_says_why(form_file, text, message):
    (truth := form_file.with_name("typed.csv")).write_text(text)
    with pytest.raises(HwrjaxError, match=message):
        read_form_truth(truth, load_form(form_file))


def write(path, *pages, settings="first"):
    with OutFile(path, FORM, 0, settings) as file:
        for page in pages:
            file.add(page, Work())


@pytest.mark.parametrize("suffix", ["csv", "xlsx"])
def test_a_spreadsheet_is_its_own_truth(tmp_path, suffix):
    page = read_page("a.jpg", ("=1+1", "007"), ("", ""), ("Öl, raw", ""))
    write(path := tmp_path / f"out.{suffix}", page, FilledPage("b.jpg", "", [], [], error="torn"))
    (true,) = read_form_truth(path, FORM).pages
    assert true.texts == {cell.place: cell.text for cell in page.cells if cell.text}


def test_a_workbook_holds_text_and_marks_the_doubtful(tmp_path):
    write(tmp_path / "out.xlsx", read_page("a\x01.jpg", ("=1+1", "007"), rejected=["007"]))
    header, row = load_workbook(tmp_path / "out.xlsx").active.iter_rows()
    assert " ".join(cell.value for cell in header) == "file_name row cargo tons doubtful error"
    assert [cell.value for cell in row] == ["a\ufffd.jpg", 1, "=1+1", "007", "tons", None]
    assert [(cell.data_type, cell.number_format) for cell in row[2:4]] == [("s", "@")] * 2
    assert [cell.fill.fill_type for cell in row[2:4]] == [None, "solid"]


def test_json_has_an_object_for_each_row_that_is_not_empty(tmp_path):
    write(tmp_path / "out.json", read_page("a.jpg", ("", ""), ("tea", "")))
    record = json.loads((tmp_path / "out.json").read_text())
    cell = {"text": "tea", "confidence": 0.9, "rejected": False, "box": [10, 80, 150, 110]}
    assert record.pop("cells")["cargo"] == cell
    assert record == {"input": "a.jpg", "table": "load", "row": 2}


def test_a_stop_loses_nothing_and_other_settings_recall_nothing(tmp_path):
    path, page = tmp_path / "out.csv", read_page("a.jpg", ("tea", "5"))
    with OutFile(path, FORM, 0, "first") as file:
        file.add(page, Work([typed := EditedLine(page.cells[1].line, Edit("6", True, 1.0))]))
        assert "a.jpg,1,tea,6" in path.read_text("utf-8")
    with (tmp_path / ".out.csv.hwrjax").open("ab") as journal:
        journal.write(b'\n{"ink": "cut sho')
    write(path, read_page("b.jpg", ("salt", "1"), ink="other"))
    with OutFile(path, FORM, 0, "first") as file:
        assert file.recall("a.jpg", "ink").records() == page.records()
        assert file.recall("b.jpg", "other").cells[0].place == Place("load", 1, "cargo")
        assert [edit for _, edit in file.work_on("ink").edits] == [typed.edit]
    with OutFile(path, FORM, 0, "second") as file:
        assert file.recall("a.jpg", "ink") is None


def test_a_spreadsheet_that_was_edited_is_never_replaced(tmp_path):
    write(path := tmp_path / "out.csv", page := read_page("a.jpg", ("tea", "5")))
    path.write_bytes(edited := path.read_bytes().replace(b"tea", b"tar"))
    with pytest.raises(HwrjaxError, match="was edited"):
        write(path, page)
    assert path.read_bytes() == edited


def test_found_rows_are_matched_by_their_content():
    true, read = ["12 Lange", "13 Hiron", "14 Petit"], ["carried over", "12 Lanqe", "14 Petit"]
    assert matched_in_order(true, read) == [(0, 1), (2, 2)]


@pytest.mark.parametrize(
    ("count", "cause"), [(5000, None), (5001, "5,000 fields"), (10**5, "bytes")]
)
def test_a_form_has_a_limit_on_its_fields(tmp_path, count, cause):
    Image.new("L", (40, 40)).save(tmp_path / "b.png")
    fields = (f'[[field]]\nname = "f{n}"\nbox = [1, 1, 30, 20]\n' for n in range(count))
    (path := tmp_path / "large.toml").write_text('image = "b.png"\n' + "".join(fields))
    if cause:
        with pytest.raises(HwrjaxError, match=f"beyond the limit of .*{cause}"):
            load_form(path)
    else:
        assert len(load_form(path).fields) == count


PAGE = '[[page]]\nimage = "blank.png"\n'
FIELD = '[[page.field]]\nname = "a"\nbox = [10, 10, 200, 60]\n'


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (PAGE + FIELD.replace("page.", ""), "has both \\[\\[page\\]\\] and field"),
        (PAGE + FIELD + PAGE + FIELD, "has the field 'a' twice"),
        (PAGE + PAGE, "has no \\[\\[field\\]\\]"),
        ("[[page]]\n" + FIELD, "page number 1: has no image"),
        ("page = []", "page is \\[\\]"),
        (PAGE + FIELD + "comb = 0", "field 'a': comb is 0"),
        (PAGE + FIELD + "comb = 3\ntick = true", "is a tick, and has comb too"),
        (PAGE + '[[page.choice]]\nname = "c"\noptions = {}', "choice 'c': options is"),
        (PAGE + '[[page.choice]]\nname = "c"\noptions = { a = 5 }', "option 'a': box is"),
        (
            PAGE + '[[page.table]]\nname = "t"\nbox = [0, 0, 90, 90]\n'
            'column = [{ name = "n", x = [0, 90], order = "up" }]',
            "Give rising or consecutive",
        ),
    ],
)
def test_a_slip_in_a_form_of_several_pages_is_named(tmp_path, text, message):
    shutil.copy(DEMO_FORM / "blank.png", tmp_path)
    (tmp_path / "form.toml").write_text(text)
    with pytest.raises(HwrjaxError, match=message):
        load_form(tmp_path / "form.toml")


@pytest.mark.parametrize(
    ("typed", "stored"),
    [("SEA", "sea"), ("sea; By air", "by air, sea"), ("Road,rail ,sea", "sea, road, rail")],
)
def test_a_choice_is_understood_as_people_type_it(typed, stored):
    options = tuple((name, (0, 0, 9, 9)) for name in ("by air", "sea", "road, rail"))
    field = Field("post", (0, 0, 9, 9), options=options)
    assert as_stored(typed, field, "line 2") == stored
    with pytest.raises(HwrjaxError, match="line 2: has 'seal' for a choice"):
        as_stored("seal", field, "line 2")

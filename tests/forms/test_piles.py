"""Whole piles of synthetic forms, as they come off a scanner."""

from itertools import pairwise

import cv2
import numpy as np
import pytest
from PIL import Image, ImageDraw, ImageFont

import hwrjax
from hwrjax.forms.form_truth import labelled_cells
from tests.forms.sheets import zigzag

pytestmark = pytest.mark.filterwarnings("ignore::hwrjax.HwrjaxWarning")
FRONT = ("Harbour dues", "Tons of cargo", "Days in port", "Number of crew")
BACK = ("Declaration by the master", "Year it was built", "Berth", "Length in feet")
OPTIONS = ("Sail", "Steam", "Motor")
FORM = """
[[page]]
image = "front.png"
[[page.field]]
name = "tons"
box = [400, 140, 760, 200]
pattern = '\\d{1,4}'
[[page.field]]
name = "days"
box = [400, 240, 760, 300]
pattern = '\\d{1,4}'
[[page.choice]]
name = "kind"
options = { sail = [80, 470, 200, 540], steam = [300, 470, 450, 540], motor = [540, 470, 690, 540] }

[[page]]
image = "back.png"
[[page.field]]
name = "built"
box = [400, 140, 760, 200]
comb = 6
pattern = '\\d{1,6}'
"""


def write(sheet, text, x, y, size=30, shade=0):
    image = Image.fromarray(sheet)
    ImageDraw.Draw(image).text((x, y), text, shade, ImageFont.load_default(size), "lm")
    sheet[:] = image
    return sheet


def page(labels, *answers, rings=(), shade=50):
    sheet = write(np.full((720, 1000), 245, np.uint8), labels[0], 60, 70, 44)
    write(sheet, f"Form H7 of the port authority: {labels[0].lower()}", 60, 660, 24)
    for row, label in enumerate(labels[1:]):
        write(sheet, label, 60, 170 + 100 * row)
        cv2.rectangle(sheet, (400, 140 + 100 * row), (760, 200 + 100 * row), 0, 2)
    if labels is BACK:
        for x in range(460, 760, 60):
            cv2.line(sheet, (x, 140), (x, 200), 0, 2)
        for at, digit in enumerate("".join(answers)):
            write(sheet, digit, 418 + 60 * at, 170, 42, shade)
        return sheet
    for at, option in enumerate(OPTIONS):
        write(sheet, option, 112 + 222 * at, 505)
        if at in rings:
            cv2.ellipse(sheet, (146 + 226 * at, 505), (64, 33), -5, 0, 350, 60, 2, cv2.LINE_AA)
    for row, answer in enumerate(answers):
        write(sheet, answer, 430, 170 + 100 * row, 42, shade)
    return sheet


@pytest.fixture(scope="module")
def form(tmp_path_factory):
    folder = tmp_path_factory.mktemp("form")
    Image.fromarray(page(FRONT)).save(folder / "front.png")
    Image.fromarray(page(BACK)).save(folder / "back.png")
    (folder / "form.toml").write_text(FORM)
    (folder / "front.toml").write_text(FORM[: FORM.rindex("[[page]]")])
    return folder / "form.toml"


def answers(record):
    return {name: cell.text + "?" * cell.rejected for name, cell in record.cells.items()}


def front_of(form, *sheets):
    return list(map(answers, hwrjax.extract(sheets, form.with_name("front.toml"))))


def test_each_copy_is_one_record_and_a_missing_page_is_named(form, tmp_path, cli):
    paper = np.full((720, 1000), 245, np.uint8)
    paper[:, 333] = paper[90:92, 70:72] = 90
    pile = [page(FRONT, "12", "3", rings=[1]), paper, page(BACK, "1907"), page(FRONT, "45", "6")]
    pile += [page(FRONT, "78", "9", rings=[2]), page(BACK, "1954")]
    first, *rest = map(Image.fromarray, pile)
    first.save(tmp_path / "pile.tif", save_all=True, append_images=rest)
    whole, lone, missing, last = hwrjax.extract(tmp_path / "pile.tif", form)
    assert answers(whole) == {"tons": "12", "days": "3", "kind": "steam", "built": "1907"}
    assert answers(lone) == {"tons": "45", "days": "6", "kind": ""}
    assert "pile.tif#4: is page 1 of a copy whose page 2 is missing" in missing.error
    assert answers(last) == {"tons": "78", "days": "9", "kind": "motor", "built": "1954"}

    result = cli("extract", tmp_path / "pile.tif", "--form", form, "--out", tmp_path / "a.csv")
    assert result.exit_code == 1 and "#5,78,9,motor,1954," in (tmp_path / "a.csv").read_text()


def test_all_the_copies_on_one_scan_are_read(form):
    slips = [page(FRONT, str(tons), "2") for tons in (10, 20, 30, 40)]
    read = front_of(form, np.block([slips[:2], slips[2:]]))
    assert [one["tons"] for one in read] == ["10", "20", "30", "40"]


@pytest.mark.parametrize("label", ["Days at sea", "Days in port so far"])
def test_a_box_under_another_label_is_rejected(form, label):
    revised = page((*FRONT[:2], label, FRONT[3]), "12", "3")
    assert front_of(form, revised) == [{"tons": "12", "days": "3?", "kind": ""}]


def test_marks_are_told_from_print_streaks_grime_and_scribbles(form):
    streaked, scribbled = page(FRONT), page(FRONT, rings=[0])
    streaked[:, 600:602] = 40
    copied = cv2.erode(page(FRONT, rings=[2]), np.ones((3, 3), np.uint8))
    copied[np.random.default_rng(0).random(copied.shape) < 0.0005] = 0
    for shift in range(0, 12, 4):
        zigzag(scribbled, 310 + shift, 478, 440 + shift, 532)
    read = front_of(form, streaked, copied, page(FRONT, rings=[0, 1]), scribbled)
    assert [one["kind"] for one in read] == ["", "motor", "sail, steam?", "sail?"]
    assert read[0]["tons"] == read[1]["tons"] == ""


def test_a_pale_answer_is_not_surely_empty(form):
    (read,) = front_of(form, write(page(FRONT, "1234"), "56", 430, 270, 42, 228))
    assert read["days"] in ("56", "56?", "?")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("case", "scan", "expected"),
    [
        ("circled-option", "filled.jpg", {"again_yes", "parking_no", "signs_unsure"}),
        ("circled-option", "unmarked.jpg", set()),
        ("photocopy-bubbles", "copy.png", {"q1B", "q2D", "q4A", "q5C"}),
        ("scanner-streak", "filled.jpg", {"town", "postcode", "plot", "area", "water"}),
        ("tick-scribbled-out", "filled.jpg", {"compost_yes", "water_no", "shed_yes"}),
        ("form-other-revision", "filled.jpg", {"town", "postcode"}),
    ],
)
def test_only_the_real_answers_of_other_forms_are_accepted(shared_data, case, scan, expected):
    folder = shared_data.parent / "cases/forms" / case
    (record,) = hwrjax.extract(folder / scan, folder / "form.toml", max_error=0.01)
    assert {name for name, x in record.cells.items() if x.text and not x.rejected} == expected


LOG = """
[[page]]
image = "front.png"
[[page.table]]
name = "log"
box = [400, 140, 760, 200]
rows = 1
column = [{ name = "count", x = [400, 760], pattern = '\\d{1,4}', ditto = true }]

[[page]]
image = "terms.png"

[[page]]
image = "second.png"
[[page.table]]
name = "log"
box = [400, 240, 760, 300]
rows = 1
column = [{ name = "count", x = [400, 760], pattern = '\\d{1,4}', ditto = true }]
"""
SECOND = ("Stores taken aboard", "Casks of water", "Sacks of flour", "Coal")
TERMS = ("What you must know", "Pay within a week", "Keep the receipt", "Ask at the office")


def test_rows_and_dittos_run_on_through_the_pages_and_past_one_without_boxes(form, tmp_path):
    for name, labels in (("second", SECOND), ("terms", TERMS)):
        Image.fromarray(page(labels)).save(form.with_name(f"{name}.png"))
    form.with_name("log.toml").write_text(LOG)
    pile = [page(FRONT, "12"), page(TERMS), page(SECOND, "", "ditto")]
    pile += [page(FRONT, "34"), page(SECOND, "", "56")]
    records = hwrjax.extract(pile, form.with_name("log.toml"))
    read = [(one.input[-1], one.row, one.cells["count"].text) for one in records]
    assert read == [("0", 1, "12"), ("0", 2, "12"), ("3", 1, "34"), ("3", 2, "56")]

    for number, sheet in enumerate(pile):
        Image.fromarray(sheet).save(tmp_path / f"{number}.png")
    (truth := tmp_path / "truth.csv").write_text("file_name,row,count\n0.png,1,12\n0.png,2,12\n")
    assert hwrjax.evaluate(truth, form=form.with_name("log.toml"))["top1"] == 1
    assert len(labelled_cells(truth, form.with_name("log.toml"))) == 1


def test_a_page_whose_only_table_is_left_empty_is_not_missing(form, tmp_path):
    table = """
    [[page.table]]
    name = "remarks"
    box = [100, 440, 900, 620]
    column = [{ name = "urgent", x = [100, 200], tick = true }, { name = "note", x = [200, 900] }]
    """
    (path := form.with_name("remarks.toml")).write_text(FORM[: FORM.rindex("[[page.f")] + table)
    pile = [page(FRONT, "12", "3"), page(BACK), page(FRONT, "45", "6")]
    pile += [write(page(BACK), "Heidelberg", 240, 500, 42, 50)]
    records = hwrjax.extract(pile, path)
    assert [(one.input[-1], one.row, one.error) for one in records] == [
        ("0", None, None),
        ("2", None, None),
        ("2", 1, None),
    ]


@pytest.mark.parametrize("packing", ["one file", "a file a page", "a scan a copy", "one scan"])
def test_what_extract_writes_of_several_pages_is_their_truth(form, tmp_path, packing):
    pile = [page(FRONT, "12", "3"), page(BACK, "1907"), page(FRONT, "45", "6"), page(BACK, "1954")]
    scans = {
        "a scan a copy": [np.vstack(pile[:2]), np.vstack(pile[2:])],
        "one scan": [np.block([pile[:2], pile[2:]])],
    }.get(packing, [pile[0], np.full_like(pile[0], 245), *pile[1:]])
    (folder := tmp_path / "scans").mkdir()
    first, *rest = images = list(map(Image.fromarray, scans))
    if packing == "one file":
        first.save(folder / "pile.tif", save_all=True, append_images=rest)
    for number, image in enumerate(images * (packing != "one file"), 8):
        image.save(folder / f"{number}.png")
    hwrjax.extract(folder, form, out=(truth := tmp_path / "truth.csv"))
    truth.write_text(truth.read_text().replace("1954", "1955"))

    summary = hwrjax.evaluate(truth, form=form)
    assert (summary["pages"], summary["top1"]) == (2, pytest.approx(5 / 6))
    texts = [cell.sample.text for cell in labelled_cells(truth, form)]
    assert texts == ["12", "3", "1907", "45", "6", "1955"]


def test_a_stray_stroke_is_no_answer_and_is_doubtful(form):
    sheet = page(FRONT, "12")
    cv2.ellipse(sheet, (560, 300), (90, 38), 0, 190, 350, 60, 2, cv2.LINE_AA)
    (read,) = front_of(form, sheet)
    assert (read["tons"], read["days"]) == ("12", "?")


@pytest.mark.slow
def test_a_register_s_values_stay_in_their_records_and_small_dates_are_no_dittos(
    shared_data, tmp_path, recwarn
):
    pages, edges = shared_data.resolve() / "pages/test", (128, 212, 292, 1150, 1205, 1312)
    columns = [
        f"{{ name = '{name}', x = {list(x)}, starts_row = {str(name == 'number').lower()} }}"
        for name, x in zip(("number", "date", "act", "day", "fee"), pairwise(edges), strict=True)
    ]
    (form := tmp_path / "form.toml").write_text(
        f"image = '{pages}/lectaurep-01.jpg'\n[[table]]\nname = 'acts'\n"
        f"box = [128, 250, 1312, 1930]\ncolumn = [{', '.join(columns)}]"
    )
    records = {
        x.cells["number"].text: x.cells for x in hwrjax.extract(pages / "lectaurep-02.jpg", form)
    }
    assert [records[str(x)]["day"].text for x in (409, 411, 412)] == ["21"] * 3
    assert all(records[str(x)]["fee"].text for x in (411, 412, 422))
    texts = [cell.text for cells in records.values() for cell in cells.values()]
    assert all(text == text.strip() != '"' for text in texts)
    assert not [one for one in recwarn if "other print" in str(one.message)]

"""From a page to its cells, on drawn sheets and with no network."""

import cv2
import numpy as np
import pytest

from hwrjax import HwrjaxError
from hwrjax.formats.images import read_image
from hwrjax.forms.cells import end_to_end
from hwrjax.forms.cutter import Cutter
from hwrjax.forms.form import Field, Form, Table
from hwrjax.forms.leaves import Spread
from hwrjax.forms.marks import Mark, judged
from hwrjax.forms.owners import owners_of
from hwrjax.forms.proposals import propose
from hwrjax.forms.registration import register
from hwrjax.forms.rows import _records_of, found_rows
from hwrjax.forms.template import Template, Warp, projected
from hwrjax.line_finder.lines import Line
from tests.forms.sheets import FIELDS, HEIGHT, PITCH, TOP, WIDTH, blank, form_on, put, zigzag

OTHER_TITLES = ("Tax return, part B", "Your employer", "Income and losses", "Keep this copy")


@pytest.fixture(scope="module")
def template():
    return Template(form_on(blank()))


@pytest.fixture(scope="module")
def cutter():
    return Cutter(form_on(blank()))


def filled():
    sheet = blank()
    zigzag(sheet, 300, 225, 660, 260)
    for top in (1400, 1460):
        zigzag(sheet, 130, top, 500, top + 30)
    cv2.line(sheet, (108, 440), (148, 478), 70, 3)
    cv2.line(sheet, (108, 465), (140, 425), 70, 3)
    zigzag(sheet, 130, TOP + 18, 250, TOP + 48)
    cv2.line(sheet, (250, TOP + 18), (262, TOP + 85), 70, 2)
    zigzag(sheet, 450, TOP + 2 * PITCH + 15, 600, TOP + 2 * PITCH + 45)
    return sheet


def cut(cutter, sheet):
    return {str(cell.place): cell for cell in cutter(sheet, "a.png")[0]}


def ticked(cell):
    return judged(cell.patches)[:, Mark.TICK].sum()


def ink_size(picture):
    return cv2.boundingRect((picture < 140).astype(np.uint8))[2:]


@pytest.mark.parametrize(("angle", "scale"), [(10, 1), (180, 0.55)])
def test_a_page_is_laid_through_a_turn_a_perspective_and_a_curl(template, angle, scale):
    side = int(2000 * scale)
    move = np.vstack([cv2.getRotationMatrix2D((WIDTH / 2, HEIGHT / 2), angle, scale), [0, 0, 1]])
    move[:2, 2] += (side - np.array([WIDTH, HEIGHT])) / 2
    move = move @ [[1, 0, 0], [0, 1, 0], [4e-5, 5e-5, 1]]

    def sag(x):
        return 25 * (x / WIDTH) ** 3

    xs, ys = np.meshgrid(np.arange(WIDTH, dtype="f"), np.arange(HEIGHT, dtype="f"))
    curled = cv2.remap(filled(), xs, ys - sag(xs), cv2.INTER_LINEAR, borderValue=240)
    photo = cv2.warpPerspective(curled, move, (side, side), borderValue=110)
    _, warp, is_clear = register([template], photo)
    corners = np.array([(x, y) for x in (100, 420, 720) for y in (TOP, 960, 1320)], float)
    truth = projected(move, corners + np.outer(sag(corners[:, 0]), [0, 1]))
    assert abs(warp(corners) - truth).max() < 3 and is_clear


@pytest.mark.parametrize("other", [{"pitch": 90}, {"titles": OTHER_TITLES}], ids=["rules", "print"])
def test_another_form_is_refused(cutter, other):
    with pytest.raises(HwrjaxError, match=r"a\.png: cannot be laid on the form"):
        cutter(blank(**other), "a.png")


def test_a_cell_keeps_its_strokes_and_loses_the_print(cutter):
    cells = cut(cutter, filled())
    written = {name: cell.lines for name, cell in cells.items() if cell.lines}
    assert {name: len(lines) for name, lines in written.items()} == {
        "vessel": 1,
        "remarks": 2,
        "load.1.cargo": 1,
        "load.3.tons": 1,
    }
    # One runs out of its box and stands beside a printed hint. The other has a tail.
    assert ink_size(written["vessel"][0]) == pytest.approx((362, 38), abs=6)
    assert ink_size(written["load.1.cargo"][0]) == pytest.approx((134, 70), abs=6)
    assert ticked(cells["steam"]) > 0.9 and ticked(cells["sail"]) < 0.1
    assert ink_size(end_to_end(written["remarks"]))[1] < 40


def test_the_rough_crops_keep_faint_ink_but_no_print_and_nothing_of_the_next_column(cutter):
    sheet = filled()
    zigzag(sheet, 440, TOP + 15, 520, TOP + 45)
    zigzag(sheet, 290, TOP + 15, 432, TOP + 45)
    cv2.line(sheet, (450, TOP + 53), (510, TOP + 53), 228, 2)
    cells = cut(cutter, sheet)
    clear, ruled = cells["load.1.tons"].other_crops
    assert ink_size(clear) == pytest.approx((83, 33), abs=4)
    assert (ruled < 100).mean(1).max() > 0.8 > (clear < 100).mean(1).max()
    assert ((clear > 200) & (clear < 247)).sum(1)[50:].max() > 50
    assert ink_size(cells["vessel"].other_crops[0]) == pytest.approx((362, 38), abs=6)
    assert cells["remarks"].other_crops == ()


def test_a_filled_copy_serves_as_the_forms_image_and_reads_itself():
    cutter, other = Cutter(form_on(filled())), blank()
    zigzag(other, 140, TOP + 15, 300, TOP + 45)
    cv2.circle(other, (320, 450), 18, 50, -1)
    for sheet, answers in (
        (filled(), {"vessel", "remarks", "steam", "load.1.cargo", "load.3.tons"}),
        (other, {"sail", "load.1.cargo"}),
    ):
        cells = cut(cutter, sheet).items()
        assert {name for name, one in cells if one.lines or ticked(one) > 0.5} == answers


def test_an_answer_that_meets_its_like_on_the_forms_image_is_kept():
    image, other = filled(), blank()
    for sheet in (image, other):
        cv2.line(sheet, (500, TOP + 15), (500, TOP + 45), 70, 2)
    assert cut(Cutter(form_on(image)), other)["load.1.tons"].lines


def test_a_blank_copy_is_empty_and_a_box_beyond_the_picture_is_unseen(cutter):
    cells = cut(cutter, blank()[:1400])
    assert not any(cell.lines for cell in cells.values())
    assert [name for name, cell in cells.items() if not cell.is_seen] == ["remarks"]


def test_letters_that_touch_are_parted_where_they_do():
    upper, lower = np.zeros((2, 120, 100), np.uint8)
    cv2.ellipse(upper, (50, 40), (14, 28), 0, 0, 360, 1, 2)
    cv2.line(lower, (50, 71), (50, 112), 1, 2)
    boxes = np.array([(0, 0, 100, 60), (0, 60, 100, 120)], float)
    owners = owners_of((upper | lower) > 0, boxes, np.zeros_like(upper, bool))
    assert set(owners[:68][upper[:68] > 0]) == {1} and set(owners[74:][lower[74:] > 0]) == {2}


@pytest.mark.parametrize(
    ("starts_row", "expected"),
    [(True, [(0, 1), (1, 2), (1, 1), (1, 1)]), (False, [(0, 1), (1, 1), (0, 1), (1, 1), (1, 1)])],
)
def test_lines_are_gathered_into_records(monkeypatch, starts_row, expected):
    """The finder joins the cells of the fourth line, and misses the number of the fifth."""
    spans = [(120, 380, 50), (30, 70, 100), (120, 380, 102), (120, 220, 150), (240, 300, 151)]
    spans += [(30, 380, 200), (120, 380, 250)]
    strokes = np.zeros((400, 400), np.uint8)
    for left, right, base in [*spans[:5], (30, 70, 200), (120, 380, 200), (40, 60, 250)]:
        zigzag(strokes, left, base - 18, right, base)
    lines = [Line(np.array([(a, y), (b, y)], float), 24, 8) for a, b, y in spans]
    monkeypatch.setattr("hwrjax.forms.rows.find_lines", lambda *_: lines)
    columns = Field("n", (10, 10, 100, 390), starts_row=starts_row), Field("t", (100, 10, 390, 390))
    table, warp = Table("acts", (10, 10, 390, 390), None, columns), Warp(np.eye(3), np.full(2, 400))
    rows = found_rows(table, 1, strokes > 0, 255 - strokes, warp, None, "a.png")
    assert [tuple(len(cell.lines) for cell in row) for row in rows] == expected


def test_the_ruled_boxes_and_tables_are_proposed():
    sheet = blank()
    put(sheet, "Date", 420, 470, 1, 0)
    cv2.line(sheet, (500, 470), (720, 470), 0, 2)
    found = propose(sheet)
    boxes = [(100, 200, 600, 270), (500, 415, 720, 474), (100, 430, 140, 470), (300, 430, 340, 470)]
    boxes += [(100, TOP, 720, 1320), (100, 1380, 720, 1560)]
    assert abs(np.subtract([one["box"] for one in found], boxes)).max() <= 4
    assert [one.get("tick", False) for one in found] == [False, False, True, True, False, False]
    assert found[4]["rows"] == 12 and found[4]["edges"] == pytest.approx([100, 420, 720], abs=2)


def test_a_form_with_nothing_on_it_lays_no_page():
    white = np.full((60, 80), 255, np.uint8)
    with pytest.raises(HwrjaxError, match="cannot be laid"):
        Cutter(Form(white, (Field("a", (5, 5, 50, 30)),), ()))(white[:1, :1], "a.png")


@pytest.mark.parametrize("turns", [0, 2])
def test_the_leaves_of_a_book_are_laid_each_by_itself(turns):
    def spread(right_leaf, apart, down):
        scan = np.full((HEIGHT + 100, 2 * WIDTH + 500), 240, np.uint8)
        scan[:HEIGHT, 100 : 100 + WIDTH] = blank()
        scan[down:, WIDTH + 250 + apart :][:HEIGHT, :WIDTH] = right_leaf
        return scan

    boxes = [np.add(FIELDS[0].box, [left, 0, left, 0]) for left in (100, WIDTH + 250)]
    fields = tuple(Field(name, tuple(box)) for name, box in zip("ab", boxes, strict=True))
    warp = Spread(Form(spread(blank(), 0, 0), fields, ())).laid_on(
        scan := np.ascontiguousarray(np.rot90(spread(filled(), 60, 55), turns))
    )
    corners = np.array([box[:2] for box in boxes], float)
    truth = corners + np.array([[0, 0], [60, 55]])
    truth = np.subtract(scan.shape[::-1], truth) if turns else truth
    assert abs(warp(corners) - truth).max() < 4


def test_a_register_is_proposed_to_its_foot_and_without_its_headings():
    sheet = np.full((HEIGHT, WIDTH), 240, np.uint8)
    for x in (100, 250, 500, 720):
        cv2.line(sheet, (x, 200), (x, 1600), 0, 2)
    for y in (200, 300, 1480):
        cv2.line(sheet, (100, y), (720, y), 0, 2)
    (table,) = propose(sheet)
    assert table["box"] == pytest.approx([100, 300, 720, 1600], abs=12)


def test_a_register_with_broken_rules_is_proposed_by_its_frame():
    sheet = np.full((HEIGHT, WIDTH), 240, np.uint8)
    cv2.rectangle(sheet, (100, 200), (720, 1600), 0, 4)
    cv2.line(sheet, (120, 300), (700, 300), 0, 2)
    for x in (200, 350, 600):
        for y in range(320, 1500, 200):
            cv2.line(sheet, (x, y), (x, y + 110), 0, 2)
    (table,) = propose(sheet)
    assert table["edges"] == pytest.approx([100, 200, 350, 600, 720], abs=3)


def test_the_score_sheet_is_proposed_with_all_its_rows(shared_data):
    (table,) = propose(read_image(shared_data / "forms/scoresheets/blank.jpg"))
    assert table["rows"] == 30 and len(table["edges"]) == 5


def test_a_fee_that_has_sunk_to_the_next_record_goes_back_and_both_are_doubtful():
    edges = [0, 100, 200, 300, np.inf]
    numbers, doubted = _records_of(np.array([80, 208, 280, 390.0]), edges, 30)
    assert numbers.tolist() == [0, 1, 2, 3] and doubted == {1, 2}
    numbers, doubted = _records_of(np.array([12, 212, 242, 312.0]), edges, 30)
    assert numbers.tolist() == [0, 2, 2, 3] and not doubted

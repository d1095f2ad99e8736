"""How the rows of an export find their ink."""

import json

import cv2
import numpy as np
import pytest

import hwrjax
from hwrjax import HwrjaxError, HwrjaxWarning, Reading
from hwrjax.formats.exports import Edit, read_corrections
from hwrjax.formats.ground_truth import read_ground_truth
from hwrjax.formats.images import file_source
from hwrjax.formats.layout import read_layout
from hwrjax.line_finder.lines import Line, cut_strip
from hwrjax.review.corrections import Corrections
from hwrjax.review.edits import EditedLine, Work
from hwrjax.review.offline import ink_of, line_drawing
from tests.factories import DEMO, TEXT, WORD
from tests.pages.drawn import CELL, earlier_in, transcript, write_folder, written

pytestmark = pytest.mark.filterwarnings("error::hwrjax.HwrjaxWarning")
PAGE, _ = written([(n + 1, 40, 30 + 64 * n) for n in range(4)], (320, 320), height=44)
LINES = [Line(np.array([[40.0, y], [200, y]]), 33, 11) for y in range(63, 300, 64)]


def band(line):
    return line._asdict() | {"baseline": line.baseline.tolist()}


def first_row(number, text, name="scan.png"):
    """As the first review page exported it."""
    image = line_drawing(Reading(input=""), cut_strip(PAGE, LINES[number]))["image"]
    return {"file_name": f"{name}#l{number + 1}", "text": text, "image": image}


def row(number, text, layout=LINES):
    page = {"size": [320, 320], "lines": list(map(band, layout))}
    return first_row(number, text) | {
        "ink": ink_of(PAGE),
        "line": band(LINES[number]),
        "page": page,
    }


def saved(folder, *rows):
    (path := folder / "corrected.jsonl").write_text("".join(f"{json.dumps(r)}\n" for r in rows))
    return path


def mended(path, name="scan.png", pixels=PAGE, lines=LINES, edits=(None,) * 4):
    corrections = Corrections(path)
    result = corrections.mend(name, pixels, Work(list(map(EditedLine, lines, edits))))
    corrections.finish()
    return [one.edit and one.edit.text for one in result.lines]


@pytest.mark.parametrize("make", [row, first_row])
def test_a_row_finds_its_ink_under_any_name_and_the_later_counts(tmp_path, make):
    path = saved(tmp_path, make(1, "early"), make(3, ""), make(1, "late"))
    assert mended(path, "other/name.tif") == [None, "late", None, ""]


def test_a_scan_that_was_saved_again_is_known_by_its_name_and_its_look(tmp_path):
    path, double = saved(tmp_path, row(1, "a")), cv2.resize(PAGE, None, fx=2, fy=2)
    with pytest.warns(HwrjaxWarning, match="looks the same"):
        assert mended(path, "new/scan.jpg", double, []) == [None, "a", None, None]
    with pytest.warns(HwrjaxWarning, match=r"line 1 \(scan.png#l2\).*fit nothing"):
        assert mended(path, "scan.png", np.roll(PAGE, 64, axis=0)) == [None] * 4


def test_a_first_row_follows_its_writing_when_lines_are_found_otherwise(tmp_path):
    lines = [one.moved(np.array([[1.0, 0, 3], [0, 1, -2]])) for one in LINES[1:]]
    with pytest.warns(HwrjaxWarning, match="looks the same"):
        assert mended(saved(tmp_path, first_row(2, "a")), lines=lines) == [None, "a", None]


def test_a_name_is_enough_unless_it_is_that_of_another_file(tmp_path):
    for name in "ab":
        (tmp_path / name).mkdir()
        (tmp_path / name / "scan.png").touch()
    path = saved(tmp_path, {"file_name": f"{tmp_path}/a/../a/scan.png#l3", "text": 7})
    assert mended(path, f"{tmp_path}/a/scan.png") == [None, None, "7", None]
    with pytest.warns(HwrjaxWarning, match="fit nothing"):
        assert mended(path, f"{tmp_path}/b/scan.png") == [None] * 4


def test_earlier_edits_stay_where_an_export_knows_nothing_of_them(tmp_path):
    earlier = [Edit(text, True, 0) for text in ("kept", "overruled", "drawn")] + [None]
    path = saved(tmp_path, row(1, "new", [LINES[0], LINES[1], LINES[3]]))
    assert mended(path, edits=earlier) == ["kept", "new", "drawn", None]


def test_retyped_words_keep_their_ink_and_an_emptied_line_is_gone(tmp_path):
    page = transcript(["Dear Annc and Tom", "blot", "yours"])
    for number, text in enumerate(["Dear Anne and Tom", ""]):
        page.lines[number] = page.lines[number]._replace(edit=Edit(text, True, 0))
    write_folder(tmp_path, page)
    assert (tmp_path / "scan.txt").read_text() == "Dear Anne and Tom\nyours\n"
    first, last = read_layout(tmp_path / "page/scan.xml").lines
    starts = [word.outline[:, 0].min() for word in first.words]
    assert starts == [20 + CELL * place for place in (0, 5, 10, 14)]
    assert last.whole.element.get("id") == "l3"
    with pytest.warns(HwrjaxWarning, match="Give --corrections again"):
        assert earlier_in(tmp_path, page).work_on(page.name, 255 - page.pixels) is None


def test_a_word_that_was_added_gets_room_though_the_reading_left_none():
    page = transcript(["Anne"])
    (line,) = (
        page._replace(lines=[page.lines[0]._replace(edit=Edit("Anne Lee", True, 0))])
        .corrected()
        .lines
    )
    assert [np.ptp(corners[:, 0]) for _, corners in line.words()] == [2 * CELL, 1.5 * CELL]


def test_words_by_themselves_are_corrected_too(tmp_path, neural, towns):
    ink = ink_of(file_source(WORD).load().pixels)
    path = saved(tmp_path, {"file_name": "moved.png", "text": "Ulm", "ink": ink})
    word, other = hwrjax.read([WORD, DEMO / "8.png"], neural, towns, corrections=path)
    assert (word.text, word.confidence) == ("Ulm", 1) and other.text not in ("Ulm", TEXT)


def test_a_region_of_a_document_goes_by_its_whole_name(tmp_path):
    corrections = Corrections(saved(tmp_path, {"file_name": "a.xml#l2", "text": "Ulm"}))
    readings = [Reading(input=name) for name in ("a.png", "a.xml#l1", "a.xml#l2")]
    texts = [corrections.correct(one, cut_strip(PAGE, LINES[0])).text for one in readings]
    assert texts == [None, None, "Ulm"]


def test_the_digest_of_ink_never_changes():
    assert ink_of(np.eye(3, dtype=np.uint8)) == "e9242b1c9614ed591bf2"


@pytest.mark.parametrize(
    "save",
    [
        lambda rows: json.dumps(rows, indent=2, ensure_ascii=False).encode("utf-16"),
        lambda rows: "\r\n\r\n".join(map(json.dumps, rows)).encode("utf-8-sig"),
        lambda rows: f"```json\n{''.join(map(json.dumps, rows))}\n```".encode(),
    ],
    ids=["indented array", "windows", "fenced and run together"],
)
def test_an_export_reads_alike_however_it_is_saved(tmp_path, save):
    rows = [row(0, "Zoe\u0308 "), row(1, ""), row(2, "joined") | {"checked": False}]
    (path := tmp_path / "corrected.jsonl").write_bytes(save(rows))
    assert mended(path) == ["Zoë", "", "joined", None]
    assert [sample.text for sample in read_ground_truth(path)] == ["Zoë"]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "holds no corrections"),
        ("Dear Anne\n", "line 1: is not a JSON object"),
        ('{"file_name": "a", "text": ""}\n{"file_name": "a', "line 2: is not a JSON object"),
        ('{"file_name": "a"}', "needs a file_name and a text"),
        ('{"file_name": "a", "text": "", "ink": "0", "line": {"ascent": 1}}', "lacks 'baseline'"),
    ],
)
def test_a_bad_export_is_refused_with_its_cause(tmp_path, content, cause):
    (tmp_path / "bad.jsonl").write_text(content)
    with pytest.raises(HwrjaxError, match=f"bad.jsonl.*{cause}"):
        read_corrections(tmp_path / "bad.jsonl")

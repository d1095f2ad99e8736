"""`--page`, from the command line and from Python."""

import json
import shutil
from pathlib import Path

import cv2
import numpy as np
import pypdfium2
import pytest
from PIL import Image

from hwrjax import read
from hwrjax.pages import page_reading
from hwrjax.pages.transcribing import read_pages, transcribe
from tests.factories import TOWNS
from tests.pages.drawn import transcript, written

PAGE, CENTRES = written([(n + 1, 40, 30 + 64 * n) for n in range(4)], (320, 320), height=44)
TEXT = "".join(f"{town}\n" for town in TOWNS[:4])


@pytest.fixture
def scan(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    first, *rest = map(Image.fromarray, (PAGE, np.full_like(PAGE, 255), PAGE[:, 8:]))
    first.save("scan.pdf", save_all=True, append_images=rest, quality=95)
    return "scan.pdf"


def test_json_has_a_polygon_a_line_and_boxes_on_the_turned_page(tmp_path, cli, towns_file):
    Image.fromarray(np.rot90(PAGE)).save(path := tmp_path / "turned.png")
    result = cli("recognize", path, "--page", "--lexicon", towns_file, "--format", "json")
    lines = [json.loads(line) for line in result.stdout.splitlines()]
    assert [line["input"] for line in lines] == [f"{path}#l{n}" for n in (1, 2, 3, 4)]
    for line, town, (x, y) in zip(lines, TOWNS, CENTRES, strict=False):
        best = line["hypotheses"][0]
        centres = np.reshape([one["box"] for one in best["characters"]], (-1, 2, 2)).mean(1)
        assert best["text"] == town and centres[0, 1] > centres[-1, 1]
        assert centres.mean(0) == pytest.approx((y, 320 - x), abs=12)
        assert cv2.pointPolygonTest(np.array(line["polygon"]), (y, 320 - x), False) > 0


def test_an_interrupted_batch_goes_on_and_its_files_agree(scan, cli, towns_file, monkeypatch):
    find_lines, seen = page_reading.find_lines, []

    def interrupted(pixels, finder, name):
        seen.append(name)
        if len(seen) == 3:
            raise KeyboardInterrupt
        return find_lines(pixels, finder, name)

    monkeypatch.setattr(page_reading, "find_lines", interrupted)
    command = ("recognize", scan, "gone.png", "--page", "--lexicon", towns_file, "--out", "read")
    assert cli(*command).exit_code == 130
    assert Path("read/scan-0001.txt").read_text("utf-8") == TEXT
    assert not list(Path("read").glob("*.pdf*"))
    result = cli(*command)
    assert seen == [f"scan.pdf#{n}" for n in (1, 2, 3, 3)]
    assert (result.exit_code, result.stdout) == (1, f"{TEXT}\f\f{TEXT}\f")
    assert "scan.pdf#2: no writing" in result.stderr and "error: gone.png" in result.stderr
    pdf = pypdfium2.PdfDocument("read/scan.pdf")
    extracted = [page.get_textpage().get_text_range().split() for page in pdf]
    assert extracted == [TEXT.split(), [], TEXT.split()]

    truth = Path("read/alto/scan-0001.xml")
    truth.write_text(truth.read_text("utf-8").replace(TOWNS[0], "Ulm"), "utf-8")
    result = cli("evaluate", truth, "--page", "--lexicon", towns_file, "--format", "json")
    scores = json.loads(result.stdout)
    assert (scores["lines_found"], scores["lines_missed"], scores["word_error_rate"]) == (
        4,
        0,
        0.25,
    )


def test_a_faxs_boxes_are_in_its_own_pixels(tmp_path, neural, towns):
    Image.fromarray(PAGE).resize((320, 160)).save(path := tmp_path / "fax.tif", dpi=(200, 100))
    (page,) = read_pages(path, neural, towns)
    assert page.text == TEXT
    for line, (x, y) in zip(page.lines, CENTRES, strict=True):
        boxes = np.reshape([one.box for one in line.hypotheses[0].characters], (-1, 2))
        assert boxes.mean(0) == pytest.approx((x, y / 2), abs=12)
        assert cv2.pointPolygonTest(np.array(line.polygon), (x, y / 2), False) > 0


def test_lines_that_the_reader_turned_come_in_their_own_order():
    lines = transcript(["one", "four", "three", "two", "five"]).lines
    ordered = page_reading._in_turned_order([(one, 0 < n < 4) for n, one in enumerate(lines)])
    assert [one.reading.text for one in ordered] == ["one", "two", "three", "four", "five"]
    assert [one.reading.input for one in ordered] == [one.reading.input for one in lines]


def test_the_python_twins(tmp_path, neural, towns):
    good, bad = read_pages([PAGE, tmp_path / "gone.png"], neural, towns)
    assert (good.text, len(good.lines), good.error) == (TEXT, 4, None) and "gone.png" in bad.error
    (page,) = transcribe(PAGE, neural, towns, out=tmp_path / "read", report=tmp_path / "r.html")
    assert page.text == (tmp_path / "read/image 0.txt").read_text("utf-8") == TEXT
    assert TOWNS[0] in (tmp_path / "r.html").read_text("utf-8")
    assert "--page" in read(PAGE, neural, towns)[0].error


@pytest.mark.parametrize(
    "options", [("--out", "new"), ("--page", "--out", "."), ("--page", "--out", "scans/read")]
)
def test_results_never_land_among_the_scans(scan, cli, options):
    Path("scans").mkdir()
    shutil.move(scan, "scans")
    assert cli("recognize", "scans", *options).exit_code == 2
    assert sorted(map(str, Path().rglob("*"))) == ["scans", "scans/scan.pdf"]

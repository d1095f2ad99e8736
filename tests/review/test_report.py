"""The review page, in headless Chromium."""

import json
from contextlib import closing

import numpy as np
import pypdfium2
import pytest
from PIL import Image
from selenium.webdriver import ActionChains, Keys
from selenium.webdriver.common.actions.wheel_input import ScrollOrigin
from selenium.webdriver.support.wait import WebDriverWait

from hwrjax import Character, Hypothesis, Reading
from hwrjax.formats.exports import Edit
from hwrjax.formats.ground_truth import read_ground_truth
from hwrjax.formats.images import file_source
from hwrjax.formats.layout import read_layout
from hwrjax.reading.metrics import summarise
from hwrjax.review.corrections import likeness
from hwrjax.review.offline import line_drawing
from hwrjax.review.report import Report, first_keys
from tests.factories import TOWNS, WORD
from tests.pages.drawn import CELL, transcript, written
from tests.review.browsing import (
    as_written,
    click,
    downloaded,
    drag,
    exported,
    load,
    on_screen,
    press,
    retype,
    texts,
)

MARKUP = "</script><!--<img src=x onerror=\"document.title='run'\">&amp;"
LINES = ["Dear Anne", "it rains in Ulm", "and in Ulmen", "yours"]


def reading(text, confidence):
    characters = (Character(char=text[0], box=(10, 10, 30, 40)),)
    best = Hypothesis(text=text, score=0, confidence=confidence, characters=characters)
    return Reading(input=text, hypotheses=(best, Hypothesis(text="b", score=-1, confidence=0)))


def show(browser, path, *pages):
    report = Report()
    for page in pages or [transcript(LINES)]:
        report.add_page(page)
    report.write(path)
    browser.get(path.as_uri())
    as_written(browser)


def lines(browser):
    return texts(browser, ".reading")


def test_ten_thousand_words_come_doubtful_first_and_text_stays_text(tmp_path, browser):
    readings = [reading("Ulm", 0.5 + n / 20_000) for n in range(9_999)] + [reading(MARKUP, 0.1)]
    report, picture = Report(), file_source(WORD).load()
    for one in readings:
        report.add(one, picture, "Ulm")
    report.summary = summarise(readings, ["Ulm"] * len(readings))
    report.write(tmp_path / "r.html")
    browser.get((tmp_path / "r.html").as_uri())

    first = browser.find_element("css selector", "article")
    assert texts(first, "h3, .reading, p") == [f"{MARKUP} · 10.0%", MARKUP, "Truth: Ulm"]
    assert first.find_element("css selector", "rect").size["width"] > 10
    assert browser.title == "hwrjax report"
    assert browser.execute_script("return [...document.images].map(i => i.naturalWidth > 0)") == [
        True
    ]
    assert browser.execute_script("return performance.getEntriesByType('resource')") == []
    press(browser, Keys.PAGE_DOWN)
    assert texts(browser, "#range") == ["101 to 200 of 10000"]
    assert browser.execute_script("return document.querySelectorAll('article').length") == 100


def test_corrections_outlast_a_reload_and_train_takes_the_export(tmp_path, browser, cli):
    report, lines = Report(), ["Dear Anne", "Heidelberq", "Toulouse", "Edinburg"]
    report.add_page(transcript(lines, "a.pdf#1", confidences=[0.99, 0.1, 0.3, 0.2]))
    for number in range(2, 22):
        report.add_page(transcript(["sure"] * 100, f"a.pdf#{number}"))
    report.write(tmp_path / "r.html")
    browser.get((tmp_path / "r.html").as_uri())
    assert texts(browser, "mark") == ["Heidelberq", "Edinburg", "Toulouse"]
    assert texts(browser, "figcaption") == ["a.pdf#1"]

    press(browser, Keys.BACKSPACE + "g", Keys.ENTER, Keys.SHIFT + Keys.DOWN, Keys.DOWN, Keys.ENTER)
    assert texts(browser, "figcaption") == ["a.pdf#2"]
    press(browser, "oops", Keys.ESCAPE)
    browser.refresh()
    assert texts(browser, "#progress") == ["3 of 2004 checked"]
    assert texts(browser, ".checked .reading") == ["Heidelberg", "other", "Toulouse"]

    press(browser, Keys.CONTROL + "s")
    text = downloaded(browser, tmp_path / "corrected.txt").read_text("utf-8")
    assert text.startswith("Dear Anne\nHeidelberg\nToulouse\n\nother\n\fsure\n")
    press(browser, Keys.CONTROL + "e")
    samples = read_ground_truth(manifest := downloaded(browser, tmp_path / "corrected.jsonl"))
    assert [sample.text for sample in samples] == ["Heidelberg", "Toulouse", "other"]
    assert samples[0].source.load().pixels.shape == (20, 120)
    result = cli("train", manifest, "--from", "fast", "--epochs", 1, "--out", tmp_path / "m")
    assert result.exit_code == 0 and (tmp_path / "m").exists(), result.stderr


def test_no_key_loses_work(tmp_path, browser):
    show(browser, tmp_path / "r.html")
    press(browser, " Lee", Keys.ENTER, Keys.UP, "x", Keys.ESCAPE)
    assert (lines(browser)[0], texts(browser, "#progress")) == ("Dear Anne Lee", ["1 of 4 checked"])
    press(browser, Keys.CONTROL + "z")
    assert lines(browser)[0] == "Dear Anne Leex"
    press(browser, *[Keys.CONTROL + "z"] * 3)
    assert (lines(browser), texts(browser, "#progress")) == (LINES, ["0 of 4 checked"])
    press(browser, *[Keys.CONTROL + "y"] * 2)
    click(browser, "#export-text")
    assert downloaded(browser, tmp_path / "corrected.txt").read_text().startswith("Dear Anne Lee\n")
    press(browser, Keys.DOWN, Keys.ENTER)
    assert texts(browser, ".checked .reading") == ["Dear Anne Lee", LINES[1]]


def test_work_belongs_to_the_ink_and_its_export_restores_it(tmp_path, browser):
    show(browser, tmp_path / "a.html")
    press(browser, "!", Keys.DOWN, Keys.CONTROL + "j")
    mended = ["Dear Anne!", "it rains in Ulm and in Ulmen", "yours"]
    show(browser, tmp_path / "b.html", transcript(LINES, "/elsewhere/copy.png"))
    assert lines(browser) == mended
    rows = exported(browser, tmp_path)

    browser.execute_script("localStorage.clear()")
    browser.refresh()
    as_written(browser)
    press(browser, "?", Keys.PAGE_DOWN, "?")
    (tmp_path / "saved.json").write_text(json.dumps(rows, indent=2), "utf-16")
    assert "Loaded 2 lines" in load(browser, tmp_path / "saved.json")
    assert lines(browser) == ["Dear Anne?", mended[1], "yours?"]
    (tmp_path / "cut.jsonl").write_text("\n".join(map(json.dumps, rows))[:-9])
    assert "cut.jsonl: is damaged at line 2" in load(browser, tmp_path / "cut.jsonl")


def test_of_the_browsers_edit_and_the_reports_the_later_counts(tmp_path, browser):
    show(browser, tmp_path / "r.html")
    press(browser, "!", Keys.DOWN, "!")
    page = transcript(LINES)
    for number, time in ((0, 5.0), (1, 1e15), (2, 5.0)):
        page.lines[number] = page.lines[number]._replace(edit=Edit("applied", True, time))
    show(browser, tmp_path / "r.html", page)
    assert lines(browser) == ["Dear Anne!", "applied", "applied", "yours"]


def test_work_is_there_after_every_reload(tmp_path, browser):
    show(browser, tmp_path / "r.html")
    press(browser, "!")
    for _ in range(40):
        browser.get((tmp_path / "r.html").as_uri())
        assert lines(browser)[0] == "Dear Anne!"


def test_work_outlasts_a_line_finder_that_draws_other_outlines(tmp_path, browser):
    show(browser, tmp_path / "r.html")
    press(browser, Keys.DOWN, "!", Keys.CONTROL + Keys.UP)
    page, nudge = transcript(LINES), np.array([[1.0, 0, 2], [0, 1, 1]])
    moved = [one._replace(line=one.line.moved(nudge)) for one in page.lines]
    show(browser, tmp_path / "r.html", page._replace(lines=moved))
    assert lines(browser) == [f"{LINES[1]}!", LINES[0], *LINES[2:]]


def test_what_the_first_review_page_stored_is_taken_over(tmp_path, browser):
    page = transcript(LINES)
    first, second, *_ = page.lines
    image = line_drawing(first.reading, first.strip)["image"]
    items = [
        {"name": "scan.png", "size": page.size, "scan": "data:,"},
        {"name": "scan.png#l2", "key": "other", "polygon": page.inside(second.line.outline + 1)},
    ]
    rows = "".join(f"{json.dumps(item)}\n" for item in items)
    earlier = (
        '<!doctype html><html lang="en"><meta charset="utf-8"><title>hwrjax report</title>'
        f'<script id="items" type="application/x-ndjson">\n{rows}</script><script></script>\n'
    )
    (path := tmp_path / "r.html").write_text(earlier)
    browser.get(path.as_uri())
    for key, text in ((first_keys("scan.png#l1", image)[0], "same"), ("other", "cut anew")):
        browser.execute_script("localStorage.setItem(...arguments)", f"hwrjax:{key}", text)
    Report().write(path)
    show(browser, path)
    assert lines(browser) == ["same", "cut anew", *LINES[2:]]
    assert first_keys("a.png#l1", "data:,")[0] == "d3d74bed2afef268bc0a"


def test_lines_are_split_resized_reordered_and_removed(tmp_path, browser):
    page = transcript(LINES)
    page.pixels[25:45, 20:80] = np.kron(
        np.random.default_rng(0).integers(0, 2, (4, 12)), np.full((5, 5), 255)
    )
    show(browser, tmp_path / "r.html", page)
    drag(browser, (20 + 9 * CELL, 35), (200, 35))
    press(browser, Keys.HOME, *[Keys.RIGHT] * 4, Keys.CONTROL + Keys.ENTER)
    press(browser, Keys.DOWN, Keys.DOWN, Keys.HOME, *[Keys.RIGHT] * 8, Keys.CONTROL + Keys.ENTER)
    press(browser, Keys.CONTROL + Keys.UP, Keys.CONTROL + "b", Keys.PAGE_DOWN, Keys.CONTROL + "k")
    browser.refresh()
    press(browser, Keys.CONTROL + "s")
    text = downloaded(browser, tmp_path / "corrected.txt").read_text()
    assert text == "Dear\n\nit rains\nAnne\nin Ulm\nand in Ulmen\n"

    press(browser, Keys.ENTER)
    rows = {row["text"]: row for row in exported(browser, tmp_path)}
    ends = {text: [x for x, _ in row["line"]["baseline"]] for text, row in rows.items()}
    assert ends["Anne"] == pytest.approx([100, 200], abs=2)
    assert ends["it rains"] == [20, 20 + 8.5 * CELL]
    (sample,) = read_ground_truth(tmp_path / "corrected.jsonl")
    assert sample.text == "Dear"
    assert likeness(sample.source.load().pixels, page.pixels[25:45, 20:100]) > 0.9


def test_a_page_without_lines_is_listed_and_can_be_drawn_on(tmp_path, browser):
    show(browser, tmp_path / "r.html", transcript(LINES, "a.pdf#1"), transcript([], "a.pdf#2"))
    click(browser, "#pages button:last-child")
    click(browser, "#draw")
    drag(browser, (30, 20), (130, 50))
    retype(browser, "missed")
    assert texts(browser, "#pages button") == ["a.pdf#1\n0 of 4", "a.pdf#2\n1 of 1"]
    press(browser, Keys.ALT + Keys.PAGE_UP)
    assert texts(browser, "figcaption") == ["a.pdf#1"]


def test_replacing_takes_text_literally_and_is_undone_at_once(tmp_path, browser):
    show(browser, tmp_path / "r.html", transcript(LINES), transcript(["ULM (a.)"], "b.png"))
    press(browser, Keys.CONTROL + "f", "(a.")
    assert lines(browser) == ["ULM (a.)"]
    retype(browser, "ulm")
    assert texts(browser, "#matches") == ["3 in 3 lines"]
    press(browser, Keys.TAB, "$&")
    click(browser, "#whole-words")
    click(browser, "#replace-all")
    click(browser, "#close-search")
    assert lines(browser) == ["Dear Anne", "it rains in $&", *LINES[2:], "$& (a.)"]
    assert texts(browser, "#progress") == ["0 of 5 checked"]
    press(browser, Keys.CONTROL + "z")
    assert lines(browser) == [*LINES, "ULM (a.)"]


def test_the_scan_is_enlarged_and_moved_and_follows_the_line(tmp_path, browser):
    def width():
        return on_screen(browser, (400, 0))[0] - on_screen(browser, (0, 0))[0]

    show(browser, tmp_path / "r.html", transcript(["line"] * 70))
    fitted, canvas = width(), browser.find_element("id", "canvas")
    press(browser, Keys.CONTROL + "=")
    assert width() == pytest.approx(1.4 * fitted, abs=2)
    ActionChains(browser, 0).scroll_from_origin(ScrollOrigin(canvas, 0, 0), 0, -120).perform()
    WebDriverWait(browser, 60, 0.05).until(lambda _: width() > 1.9 * fitted)
    click(browser, "#own-pixels")
    assert width() == 400
    top = on_screen(browser, (0, 0))[1]
    press(browser, Keys.ALT + Keys.DOWN)
    drag(browser, (300, 500), (300, 450))
    assert on_screen(browser, (0, 0))[1] == pytest.approx(top - 170, abs=1)
    press(browser, Keys.PAGE_DOWN)
    assert 0 < on_screen(browser, (20, 40 + 30 * 69))[1] - canvas.rect["y"] < canvas.rect["height"]


def test_a_word_a_drawn_line_and_a_join_reach_every_output(tmp_path, browser, cli, towns_file):
    pixels, _ = written([(n + 1, 40, 30 + 64 * n) for n in range(4)], (320, 320), height=44)
    Image.fromarray(pixels).save(scan := tmp_path / "scan.png")
    out, report = tmp_path / "read", tmp_path / "r.html"
    command = ("recognize", scan, "--page", "--out", out, "--report", report)
    cli(*command, "--lexicon", towns_file)
    browser.get(report.as_uri())
    as_written(browser)
    click(browser, "#fit")
    retype(browser, "Zürich")
    press(browser, Keys.ENTER, Keys.CONTROL + "j", Keys.CONTROL + "d")
    drag(browser, (40, 280), (200, 315))
    press(browser, "by hand")
    exported(browser, tmp_path)

    expected = ["Zürich", f"{TOWNS[1]} {TOWNS[2]}", TOWNS[3], "by hand"]
    # The folder remembers them, also where other options have the page read anew.
    for options in (("--corrections", tmp_path / "corrected.jsonl"), (), ("--top", 2)):
        result = cli(*command, "--lexicon", towns_file, *options)
        assert (result.exit_code, result.stderr) == (0, "")
        for text in (result.stdout, (out / "scan.txt").read_text("utf-8")):
            assert list(filter(None, text.splitlines())) == expected
        for kind in ("page", "alto"):
            found = read_layout(out / kind / "scan.xml").lines
            assert [line.whole.text for line in found] == expected
            assert found[-1].whole.outline.min(0) == pytest.approx((40, 280), abs=2)
        with closing(pypdfium2.PdfDocument(out / "scan.pdf")) as pdf:
            assert pdf[0].get_textpage().get_text_range().split() == " ".join(expected).split()
    browser.execute_script("localStorage.clear()")
    browser.refresh()
    assert sorted(lines(browser)) == sorted(expected)

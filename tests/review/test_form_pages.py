"""The page on which a form is drawn and the review page for cells, in headless Chromium."""

import shutil
import time
import tomllib

import numpy as np
import pytest
from selenium.webdriver import Keys
from selenium.webdriver.support.select import Select

import hwrjax
from hwrjax.formats.images import sources_of
from hwrjax.forms.extraction import CellCorrections, add_to_report
from hwrjax.forms.form_file import load_form
from hwrjax.review.report import Report
from tests.forms.sheets import DEMO_FORM, form_on, read_page
from tests.review.browsing import click, downloaded, drag, exported, load, on_screen, press, texts

MARKUP = "</script><img src=x onerror=\"document.title='run'\">"


@pytest.fixture
def folder(tmp_path):
    return shutil.copytree(DEMO_FORM, tmp_path / "form")


def open_editor(browser, image):
    hwrjax.draw_form(image, page := image.with_name("form.html"))
    browser.get(page.as_uri())


def click_at(browser, point, times=1):
    """All at one stated moment, so that a slow machine still makes a double click."""
    x, y = on_screen(browser, point)
    event = {"x": x, "y": y, "button": "left", "clickCount": 1, "timestamp": time.time()}
    for kind in ("mousePressed", "mouseReleased") * times:
        browser.execute_cdp_cmd("Input.dispatchMouseEvent", event | {"type": kind})


def saved(browser, tmp_path):
    click(browser, "#save")
    return downloaded(browser, tmp_path / "form.toml").replace(tmp_path / "form" / "saved.toml")


def test_a_form_is_drawn_named_and_saved(browser, folder, tmp_path):
    open_editor(browser, folder / "blank.png")
    assert texts(browser, "#take-all") == ["Take all 5 that were found"]
    click_at(browser, (500, 450))
    press(browser, Keys.DELETE)
    assert texts(browser, "#parts button") == []
    click_at(browser, (300, 240))
    press(browser, "post 'code\"")
    Select(browser.find_element("name", "kind")).select_by_value("pattern")
    click(browser, "#save")
    assert "needs its pattern" in texts(browser, "#notice")[0]
    browser.find_element("name", "pattern").send_keys(r"\d{5}")
    click(browser, "#tool-tick")
    drag(browser, (700, 130), (760, 180))
    click_at(browser, (500, 450))
    drag(browser, (760, 450), (700, 450))
    click_at(browser, (500, 450), times=2)
    browser.refresh()
    form = load_form(saved(browser, tmp_path))
    (postcode, tick), (table,) = form.fields, form.tables
    assert (postcode.name, postcode.grammar.regex) == ("post 'code\"", r"\d{5}")
    assert postcode.box == pytest.approx((190, 210, 440, 270), abs=3)
    assert tick.tick and tick.box == pytest.approx((700, 130, 760, 180), abs=2)
    assert [one.box[0] for one in table.columns] == pytest.approx([60, 320, 500, 700], abs=3)
    assert table.rows == 4


def test_a_form_file_is_opened_again_and_loses_nothing(browser, folder, tmp_path):
    path = folder / "form.toml"
    extra = f"column = 1 # it's\nlexicon = '''{MARKUP}'''"
    path.write_text(path.read_text().replace('lexicon = "towns.txt"', extra))
    path.write_text(path.read_text().replace("[[table]]", "# The order\n[[table]]"))
    content = tomllib.loads(path.read_text())
    open_editor(browser, path)
    click_at(browser, (300, 160))
    press(browser, Keys.DELETE)
    assert texts(browser, "#parts button") == ["postcode", "gift", "express", "seeds"]
    press(browser, Keys.CONTROL + "z")
    assert tomllib.loads(text := saved(browser, tmp_path).read_text()) == content
    assert '# it\'s\n[[field]]\nname = "town"' in text and "# The order\n[[table]]" in text

    open_editor(browser, folder / "blank.png")
    (bad := folder / "bad.toml").write_text('image = "blank.png"\n[[field]]\nname = town\n')
    assert "line 3" in load(browser, bad)
    path.write_text(path.read_text(), "utf-16", newline="\r\n")
    assert load(browser, path) == "Opened form.toml."
    assert saved(browser, tmp_path).read_text() == text
    assert browser.title == "hwrjax form"


def test_no_key_loses_a_setting_and_what_is_saved_can_be_read(browser, folder, tmp_path):
    (path := folder / "form.toml").write_text(
        """image = "blank.png"
        [[field]]
        name = "code"
        box = [190, 210, 440, 270]
        pattern = '[0-9]{5}'
        comb = 5
        [[choice]]
        name = "post"
        options = { "by air" = [600, 220, 640, 260], sea = [780, 220, 820, 260] }
        most = 2
        [[table]]
        name = "seeds"
        box = [60, 400, 500, 600]
        column = [
          { name = "n", x = [60, 320], starts_row = true, order = "rising" },
          { name = "plant", x = [320, 500], ditto = true },
        ]"""
    )
    content = tomllib.loads(path.read_text())
    open_editor(browser, path)
    click_at(browser, (300, 240))
    browser.find_element("name", "kind").send_keys(Keys.UP, Keys.DOWN)
    browser.find_element("name", "pattern").send_keys("(")
    click(browser, "#save")
    assert "no regular expression" in texts(browser, "#notice")[0]
    browser.find_element("name", "pattern").send_keys(Keys.BACKSPACE)
    click_at(browser, (200, 500))
    browser.find_element("name", "rows").send_keys("4", Keys.BACKSPACE)
    assert tomllib.loads(saved(browser, tmp_path).read_text()) == content

    browser.find_element("name", "right").send_keys(Keys.CONTROL + "a", Keys.NULL, "480")
    click(browser, "#copy")
    click(browser, "#put-first")
    tables = load_form(saved(browser, tmp_path)).tables
    edges = [[one.box[::2] for one in table.columns] for table in tables]
    assert edges == [[(480, 740), (740, 900)], [(60, 320), (320, 480)]]


def test_a_form_of_two_pages_is_drawn_and_opened_again(browser, folder, tmp_path):
    hwrjax.draw_form([folder / "blank.png", folder / "filled.jpg"], page := folder / "form.html")
    browser.get(page.as_uri())
    click_at(browser, (300, 240))
    press(browser, "code")
    click(browser, "#tabs button:last-child")
    drag(browser, (30, 30), (130, 70))
    press(browser, "Code")
    click(browser, "#save")
    assert "used twice" in texts(browser, "#notice")[0]
    browser.find_element("name", "name").send_keys("s")
    browser.refresh()
    form = load_form(path := saved(browser, tmp_path))
    assert [[x.name for x in one.fields] for one in form.pages] == [["codes"], ["Code"]]
    assert form.pages[0].image.shape != form.pages[1].image.shape

    path.write_text(text := path.read_text().replace("[[page", "# A note\n[[page"))
    open_editor(browser, path)
    assert "has 1 page, and this form has 2" in load(browser, folder / "form.toml")
    assert load(browser, path) == "Opened saved.toml."
    click(browser, "#save")
    assert downloaded(browser, tmp_path / "saved.toml").read_text() == text


def test_cells_are_corrected_from_the_keyboard_the_doubtful_first(browser, tmp_path):
    page = read_page("a.jpg", ("tea", ""), ("", ""), (MARKUP, "17"), rejected=["17"])
    report = Report()
    add_to_report(report, page, next(sources_of(np.full((300, 400), 200, np.uint8))))
    report.write(tmp_path / "report.html")
    browser.get((tmp_path / "report.html").as_uri())
    assert texts(browser, ".reading") == ["17", "tea", "empty", MARKUP]
    press(browser, Keys.SHIFT + Keys.DOWN, Keys.ENTER, Keys.CONTROL + "a", Keys.DELETE, Keys.ENTER)
    press(browser, "007")
    assert len(exported(browser, tmp_path)) == 3
    edits = CellCorrections(tmp_path / "corrected.jsonl", form_on(None))
    records = edits.correct(page._replace(name="moved.jpg")).records()
    cells = [(cell.text, cell.rejected) for one in records for cell in one.cells.values()]
    assert cells == [("", False), ("007", False), (MARKUP, False), ("rival", False)]

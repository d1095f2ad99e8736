"""The report, in headless Chromium."""

import os
import shutil

import pytest
from selenium import webdriver

from hwrjax import Character, Hypothesis, Reading
from hwrjax.io.sources import file_source
from hwrjax.metrics import summarise
from hwrjax.output.report import Report
from tests.factories import WORD

MARKUP = "<img src=x onerror=\"document.title='run'\">&amp;"
QUIET = (
    "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking "
    "--disable-component-update --disable-sync --window-size=1300,900"
)


@pytest.fixture
def browser(tmp_path):
    chromium, driver = shutil.which("chromium"), shutil.which("chromedriver")
    if not (chromium and driver):
        pytest.skip("needs chromium and chromedriver on the PATH")
    options = webdriver.ChromeOptions()
    options.binary_location = chromium
    as_root = hasattr(os, "geteuid") and os.geteuid() == 0
    for flag in [*QUIET.split(), f"--user-data-dir={tmp_path}/p", *["--no-sandbox"] * as_root]:
        options.add_argument(flag)
    with webdriver.Chrome(options, webdriver.ChromeService(driver)) as session:
        yield session


def reading(text, confidence):
    characters = (Character(char=text[0], box=(10, 10, 30, 40)),)
    best = Hypothesis(text=text, score=0, confidence=confidence, characters=characters)
    return Reading(input=text, hypotheses=(best, Hypothesis(text="b", score=-1, confidence=0)))


def test_ten_thousand_words_come_doubtful_first_and_text_stays_text(tmp_path, browser):
    readings = [reading("Ulm", 0.5 + n / 20_000) for n in range(9_999)] + [reading(MARKUP, 0.1)]
    report, picture = Report(), file_source(WORD).load()
    for one in readings:
        report.add(one, picture, "Ulm")
    report.write(tmp_path / "r.html", summarise(readings, ["Ulm"] * len(readings)))
    browser.get((tmp_path / "r.html").as_uri())

    def shown():
        visible = "[...document.querySelectorAll('article')].filter(a => a.checkVisibility())"
        return browser.execute_script(f"return {visible}.length")

    first = browser.find_element("css selector", "article")
    assert first.text.splitlines() == [MARKUP, f"10.0% {MARKUP}", "0.0% b", "Truth: Ulm"]
    assert first.find_element("css selector", "rect").size["width"] > 10
    assert browser.title == "hwrjax report"
    assert browser.execute_script("return [...document.images].map(i => i.naturalWidth > 0)") == [
        True
    ]
    assert browser.execute_script("return performance.getEntriesByType('resource')") == []
    assert shown() == 200
    browser.find_elements("css selector", "summary")[-1].click()
    assert shown() == 400

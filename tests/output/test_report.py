"""The review page, in headless Chromium."""

import os
import shutil

import pytest
from selenium import webdriver
from selenium.webdriver import Keys
from selenium.webdriver.support.wait import WebDriverWait

from hwrjax import Character, Hypothesis, Reading
from hwrjax.io.ground_truth import read_ground_truth
from hwrjax.io.sources import file_source
from hwrjax.metrics import summarise
from hwrjax.output.report import Report
from tests.factories import WORD
from tests.page.drawn import transcript

MARKUP = "</script><!--<img src=x onerror=\"document.title='run'\">&amp;"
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
    options.add_experimental_option("prefs", {"download.default_directory": str(tmp_path)})
    with webdriver.Chrome(options, webdriver.ChromeService(driver)) as session:
        yield session


def reading(text, confidence):
    characters = (Character(char=text[0], box=(10, 10, 30, 40)),)
    best = Hypothesis(text=text, score=0, confidence=confidence, characters=characters)
    return Reading(input=text, hypotheses=(best, Hypothesis(text="b", score=-1, confidence=0)))


def press(browser, *keys):
    for key in keys:
        browser.switch_to.active_element.send_keys(key)


def texts(browser, selector):
    return [element.text for element in browser.find_elements("css selector", selector)]


def downloaded(browser, path):
    WebDriverWait(browser, 60, 0.1).until(lambda _: path.exists() and path.stat().st_size)
    return path


def test_ten_thousand_words_come_doubtful_first_and_text_stays_text(tmp_path, browser):
    readings = [reading("Ulm", 0.5 + n / 20_000) for n in range(9_999)] + [reading(MARKUP, 0.1)]
    report, picture = Report(), file_source(WORD).load()
    for one in readings:
        report.add(one, picture, "Ulm")
    report.write(tmp_path / "r.html", summarise(readings, ["Ulm"] * len(readings)))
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
    result = cli("train", manifest, "--from", "neural", "--epochs", 1, "--out", tmp_path / "m")
    assert result.exit_code == 0 and (tmp_path / "m").exists(), result.stderr

"""What a person does on the review page."""

import json

from selenium.common import NoSuchElementException, StaleElementReferenceException
from selenium.webdriver import Keys
from selenium.webdriver.common.actions.action_builder import ActionBuilder
from selenium.webdriver.support.select import Select
from selenium.webdriver.support.wait import WebDriverWait


def press(browser, *keys):
    for key in keys:
        browser.switch_to.active_element.send_keys(key)


def retype(browser, text):
    press(browser, Keys.CONTROL + "a", text)


def click(browser, selector):
    browser.find_element("css selector", selector).click()


def as_written(browser):
    """Put the lines in reading order, and go to the first."""
    Select(browser.find_element("id", "order")).select_by_value("reading")
    click(browser, "article")


def texts(browser, selector):
    return [element.text for element in browser.find_elements("css selector", selector)]


def until(browser, condition, seconds=120):
    """What `condition()` gives, once that is true."""
    passing = NoSuchElementException, StaleElementReferenceException
    return WebDriverWait(browser, seconds, 0.05, passing).until(lambda _: condition())


def on_screen(browser, point):
    """Where a pixel of the scan is shown."""
    return browser.execute_script(
        "const matrix = document.getElementById('paper').getScreenCTM();"
        "const { x, y } = new DOMPoint(...arguments).matrixTransform(matrix);"
        "return [Math.round(x), Math.round(y)];",
        *map(float, point),
    )


def drag(browser, start, end):
    """From one pixel of the scan to another."""
    actions = ActionBuilder(browser, duration=0)
    actions.pointer_action.move_to_location(*on_screen(browser, start)).pointer_down()
    actions.pointer_action.move_to_location(*on_screen(browser, end)).pointer_up()
    actions.perform()


def downloaded(browser, path):
    WebDriverWait(browser, 60, 0.1).until(lambda _: path.exists() and path.stat().st_size)
    return path


def exported(browser, folder):
    """The rows of `corrected.jsonl`."""
    press(browser, Keys.CONTROL + "e")
    text = downloaded(browser, folder / "corrected.jsonl").read_text("utf-8")
    return [json.loads(row) for row in text.splitlines()]


def load(browser, path):
    """Returns what the page says to it."""
    before = texts(browser, "#notice")
    browser.find_element("id", "file").send_keys(str(path))
    WebDriverWait(browser, 60, 0.05).until(lambda _: texts(browser, "#notice") != before)
    return texts(browser, "#notice")[0]

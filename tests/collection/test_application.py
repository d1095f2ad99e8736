"""From an empty folder to an export, in real browsers."""

import csv
import shutil

import docx
import pytest
from PIL import Image
from selenium.webdriver import Keys
from selenium.webdriver.support.select import Select

from tests.collection.serving import Server
from tests.factories import TOWNS
from tests.forms.sheets import DEMO_FORM
from tests.pages.drawn import written
from tests.review.browsing import click, downloaded, drag, press, retype, texts, until

MARKUP = "<img src=x onerror=alert(1)>&amp;"


def give(browser, name, *paths):
    """As the dialog for files does."""
    chooser = browser.find_element("id", name)
    browser.execute_script("arguments[0].hidden = false", chooser)
    chooser.send_keys("\n".join(map(str, paths)))


def choose(browser, kind):
    until(browser, lambda: texts(browser, "#name") != [""])
    Select(browser.find_element("id", "kind")).select_by_value(kind)


def scan(path, numbers):
    places = [(number, 40, 30 + 64 * row) for row, number in enumerate(numbers)]
    Image.fromarray(written(places, (320, 64 + 64 * len(places)), height=44)[0]).save(path)
    return path


def saved(browser):
    return until(browser, lambda: texts(browser, "#saved") == ["Saved"])


def read_under_a_list(browser, server, towns_file, *scans):
    browser.get(server.address)
    choose(browser, "list")
    give(browser, "words", towns_file)
    until(browser, lambda: texts(browser, "#list option") == ["towns.txt"])
    give(browser, "scans", *scans)
    click(browser, "#read")


@pytest.mark.parametrize("name", ["browser", pytest.param("firefox", marks=pytest.mark.slow)])
def test_from_an_empty_folder_to_an_export_through_a_killed_server(
    name, request, tmp_path, towns_file
):
    browser, folder = request.getfixturevalue(name), tmp_path / "letters"
    (torn := tmp_path / "torn.png").write_bytes(b"no image")
    scans = (
        scan(tmp_path / "<b>a&b.png", [1, 2, 3, 4]),
        torn,
        scan(tmp_path / "c.png", [5, 6, 7, 8]),
    )
    with Server(folder) as server:
        read_under_a_list(browser, server, towns_file, *scans)
        until(browser, lambda: texts(browser, "#rows a") == ["_b_a&b.png", "c.png"])
        assert [one.partition(":")[0] for one in texts(browser, "#messages li")] == [torn.name]
        click(browser, "#rows a")
        assert texts(browser, ".reading") == list(TOWNS[:4])
        retype(browser, MARKUP)
        saved(browser)

        server.kill()
        press(browser, Keys.ENTER)
        retype(browser, "Zürich")
        until(browser, lambda: "Not saved" in texts(browser, "#saved")[0])
        server.start()
        saved(browser)
        expected = [MARKUP, "Zürich", *TOWNS[2:4]]
        browser.refresh()
        assert texts(browser, ".reading") == expected
        text = folder / "_b_a&b.txt"
        until(browser, lambda: list(filter(None, text.read_text("utf-8").splitlines())) == expected)

        browser.find_element("link text", "All pages").click()
        browser.find_element("id", "query").send_keys("Absentia", Keys.ENTER)
        until(browser, lambda: "was not found" in texts(browser, "#hits")[0])
        retype(browser, "zurich" + Keys.ENTER)
        until(browser, lambda: texts(browser, "#hits mark") == ["Zürich"])
        until(browser, lambda: browser.execute_script("return document.images[0].naturalWidth"))
        click(browser, "#hits a")
        assert texts(browser, ".current .reading") == ["Zürich"]

        browser.get(server.address)
        until(browser, lambda: texts(browser, "#rows td:nth-child(2)") == ["2 of 4", "0 of 4"])
        click(browser, "#export-docx")
        document = docx.Document(downloaded(browser, tmp_path / "letters.docx"))
        assert "\n".join(one.text for one in document.paragraphs).splitlines()[1:5] == expected
        browser.get("about:blank")
    if name == "browser":
        assert all(one["source"] == "network" for one in browser.get_log("browser"))


def test_what_was_typed_over_a_dropped_connection_outlasts_its_tab(
    browser, tmp_path, towns_file, cli
):
    def connection(offline):
        conditions = {
            "offline": offline,
            "latency": 0,
            "downloadThroughput": -1,
            "uploadThroughput": -1,
        }
        browser.execute_cdp_cmd("Network.enable", {})
        browser.execute_cdp_cmd("Network.emulateNetworkConditions", conditions)

    command = (
        "recognize",
        scan(tmp_path / "a.png", [1, 2, 3, 4]),
        "--page",
        "--out",
        tmp_path / "read",
    )
    cli(*command, "--lexicon", towns_file)
    with Server(tmp_path / "read") as server:
        page = f"{server.address}page?id={server.json('state')['pages'][0][0]}"
        browser.get(page)
        connection(offline=True)
        retype(browser, "Offline")
        until(browser, lambda: "Not saved" in texts(browser, "#saved")[0])
        browser.get("about:blank")
        connection(offline=False)
        browser.get(page)
        saved(browser)
        assert browser.execute_script("return Object.keys(localStorage)") == []
    assert cli(*command, "--lexicon", towns_file).stdout.split()[:2] == ["Offline", TOWNS[1]]
    browser.get_log("browser")


@pytest.mark.slow
def test_a_form_is_drawn_checked_beside_its_scan_and_changed(browser, tmp_path):
    with Server(tmp_path / "orders") as server:
        browser.get(server.address)
        choose(browser, "form")
        give(browser, "scans", shutil.copy(DEMO_FORM / "filled.jpg", tmp_path))
        until(browser, lambda: server.json("state")["hasScans"])
        give(browser, "blank", DEMO_FORM / "blank.png")
        until(browser, lambda: texts(browser, "#take-all")[:1] == ["Take all 5 that were found"])
        click(browser, "#take-all")
        click(browser, "#save")
        until(browser, lambda: "Saved" in texts(browser, "#notice")[0])
        click(browser, "#collection")
        until(browser, lambda: texts(browser, "#rows a"))
        click(browser, "#rows a")
        listed = len(texts(browser, "article"))
        drag(browser, *[(200, 660)] * 2)
        assert len(texts(browser, "article")) == listed + 1
        press(browser, "leek")
        saved(browser)

        form = (tmp_path / "orders/setup/form.toml").read_text()
        assert server.ask("form", form.replace('name = "', 'name = "new '))[0] == 200

        def answers():
            content = server.ask("export?to=csv")[1].decode("utf-8-sig")
            return [row for row in csv.DictReader(content.splitlines()) if "leek" in row.values()]

        (row,) = until(
            browser,
            lambda: [
                x
                for x in answers()
                if any(k.startswith("new") and v == "leek" for k, v in x.items())
            ],
        )
        assert row["row"] == "4"
        browser.get("about:blank")


@pytest.mark.slow
def test_teaching_shows_its_errors_reads_anew_and_is_undone(browser, tmp_path, towns_file):
    with Server(tmp_path / "towns", "--model", "fast") as server:
        read_under_a_list(browser, server, towns_file, scan(tmp_path / "a.png", [*range(1, 9)] * 2))
        until(browser, lambda: texts(browser, "#rows a"))
        assert not browser.find_element("id", "teach").is_enabled()
        click(browser, "#rows a")
        press(browser, *[Keys.ENTER] * 14)
        saved(browser)
        browser.get(server.address)
        until(browser, browser.find_element("id", "teach").is_enabled)
        click(browser, "#teach")
        until(browser, lambda: "now reads" in texts(browser, "#lesson")[0], 300)
        assert "Taught with 14 lines" in texts(browser, "#lesson")[0]
        progress = tmp_path / "towns/.hwrjax/application/progress.json"
        until(browser, lambda: '"scans/a.png": 1}' in progress.read_text().partition("tries")[0])
        click(browser, "#unteach")
        until(browser, lambda: "was undone" in texts(browser, "#lesson")[0])
        assert texts(browser, "#rows td:nth-child(2)") == ["14 of 16"]
        browser.get("about:blank")
    browser.get_log("browser")

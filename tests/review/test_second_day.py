"""Whatever a person does, in whatever order, the outputs are what the page shows."""

import csv
import json
import random
import shutil
import subprocess
import warnings
from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from selenium.webdriver import ActionChains, Keys

import hwrjax
from hwrjax import Reading
from hwrjax.formats.exports import Edit
from hwrjax.formats.images import sources_of
from hwrjax.forms.extraction import CellCorrections, add_to_report
from hwrjax.forms.form import TICKED
from hwrjax.forms.spreadsheet import OutFile
from hwrjax.review.corrections import Corrections
from hwrjax.review.edits import EditedLine, Work, merged
from hwrjax.review.report import Report
from tests.forms.sheets import DEMO_FORM, form_on, read_page
from tests.pages.drawn import level_line, transcript, written
from tests.review.browsing import as_written, click, drag, exported, press, retype, texts
from tests.review.test_report import LINES, lines, show

UNDO, REDO = Keys.CONTROL + "z", Keys.CONTROL + "y"


def export(browser, folder):
    """Under a name of its own, or None if there is nothing to export."""
    if not browser.execute_script("return Object.keys(localStorage).some(x => x.includes('ink'))"):
        return None
    exported(browser, folder)
    return (folder / "corrected.jsonl").rename(folder / f"{len(list(folder.iterdir()))}.jsonl")


def go_to_any(browser, chance):
    articles = browser.find_elements("css selector", "article h3")
    browser.execute_script("arguments[0].click()", chance.choice(articles))


@pytest.mark.parametrize("seed", range(2))
def test_pages_through_edits_undos_exports_reruns_and_renames(
    browser, tmp_path, neural, towns, seed
):
    chance, scan, exports = random.Random(seed), tmp_path / "scan.png", []
    pixels, _ = written([(n + 1, 40, 30 + 64 * n) for n in range(4)], (320, 420), height=44)
    Image.fromarray(pixels).save(scan)

    def run(corrections=None):
        options = {"out": tmp_path / "read", "report": tmp_path / "r.html"}
        hwrjax.transcribe(scan, neural, towns, corrections=corrections, **options)

    def draw():
        top = chance.choice([285, 325, 365])
        press(browser, Keys.CONTROL + "d")
        drag(browser, (40, top), (chance.randrange(150, 300), top + 30))
        retype(browser, "drawn here")

    actions = [
        lambda: retype(browser, f"typed {chance.randrange(100)}"),
        lambda: (
            retype(browser, "two words"),
            press(browser, *[Keys.LEFT] * 5, Keys.CONTROL + Keys.ENTER),
        ),
        *(lambda key=key: press(browser, Keys.CONTROL + key) for key in ("j", "k", Keys.UP)),
        draw,
        *[lambda: press(browser, *[UNDO] * chance.randint(1, 4))] * 2,
        lambda: press(browser, REDO),
    ]
    run()
    for day in range(4):
        if day % 3 == 0:
            browser.get((tmp_path / "r.html").as_uri())
            as_written(browser)
            click(browser, "#fit")
        for _ in range(5):
            go_to_any(browser, chance)
            chance.choice(actions)()
        exports += filter(None, [export(browser, tmp_path)])
        scan = scan.rename(tmp_path / f"day {day}.png") if chance.random() < 0.5 else scan
        for one in chance.sample(exports, len(exports)) or [None]:
            run(one)
        (text,) = (tmp_path / "read").glob("*.txt")
        assert list(filter(None, text.read_text().splitlines())) == list(
            filter(None, lines(browser))
        )


@pytest.mark.slow
def test_cells_through_edits_undos_exports_and_changes_of_the_form(browser, tmp_path, neural):
    chance, folder, exports = random.Random(0), shutil.copytree(DEMO_FORM, tmp_path / "form"), []
    form, out, report = folder / "form.toml", tmp_path / "out.csv", tmp_path / "r.html"

    def run(corrections=None):
        hwrjax.extract(
            folder / "filled.jpg", form, neural, out=out, report=report, corrections=corrections
        )

    run()
    for old, new in (('"town"', '"city"'), ("614]", "615]"), ('"plant"', '"seed"')):
        browser.get(report.as_uri())
        as_written(browser)
        for _ in range(6):
            go_to_any(browser, chance)
            press(browser, f"v{chance.randrange(100)}", *[UNDO] * chance.choice([0, 0, 1, 2]))
            exports += filter(None, [chance.random() < 0.3 and export(browser, tmp_path)])
        exports.append(export(browser, tmp_path))
        assert old in form.read_text()
        form.write_text(form.read_text().replace(old, new))
        for one in chance.sample(exports, len(exports)):
            run(one)
        rows = list(csv.reader(out.read_text("utf-8-sig").splitlines()))[1:]
        answers = [cell for row in rows for cell in row[2:-2] if cell]
        assert answers == [text for text in lines(browser) if text != "empty"]


def test_a_correction_with_no_cell_is_kept_and_named_and_comes_back(tmp_path):
    page, out = read_page("a.jpg", ("tea", "5")), tmp_path / "out.csv"
    # As release 0.3 left it.
    with OutFile(out, form_on(None), 0, "first") as file:
        file.add(page, Work())
        file._append({"edits": {page.cells[1].ink(page.ink): Edit("6", True, 1)}})

    def run(page, settings):
        with OutFile(out, form_on(None), 0, settings) as file:
            file.add(
                page, CellCorrections(None, form_on(None)).correct(page, file.work_on("ink")).work
            )
        return out.read_text("utf-8").splitlines()[1]

    with pytest.warns(hwrjax.HwrjaxWarning, match="such as '6', lie in no box"):
        assert "6" not in run(page._replace(cells=page.cells[:1]), "without the box")
    moved = [
        x._replace(corners=(np.array(x.corners) + 1).tolist(), anchor="new") for x in page.cells
    ]
    assert "tea,6" in run(page._replace(cells=moved), "with it again")


def test_the_browser_merges_as_python_does():
    if not (node := shutil.which("node")):
        pytest.skip("needs node")
    chance, found = random.Random(0), [level_line(20, 220, 40 + 30 * n) for n in range(3)]
    others = [level_line(a, b, 40 + 30 * n) for n in range(5) for a, b in ((20, 110), (130, 221))]
    times = iter(chance.sample(range(1, 10**6), 10**4))

    def version(layout):
        def edit(undone=False):
            return Edit(
                None if undone else chance.choice([None, "", "a", "b"]), False, next(times), undone
            )

        own = [EditedLine(line, edit() if chance.random() < 0.4 else None) for line in layout]
        aside = [
            EditedLine(line, edit(chance.random() < 0.5))
            for line in chance.sample(found + others, 3)
        ]
        return Work(own, aside, chance.choice([0, next(times)]))

    cases = [(version(found), version(chance.sample(found, 3))) for _ in range(150)]
    module = Path(hwrjax.__file__).parent / "review/browser/merging.js"
    script = f"""
        import {{ readFileSync }} from "node:fs";
        import {{ merge }} from "{module.as_uri()}";
        const results = JSON.parse(readFileSync(0)).map(([own, other]) => {{
          const items = own.lines.map(({{ band }}) => ({{ band }}));
          const sheet = {{ ...own, size: [1, 1], items }};
          merge(sheet, other);
          return [sheet.lines, sheet.aside].map((some) => some.map((x) => [x.band, x.edit]));
        }});
        console.log(JSON.stringify(results));
    """
    given = json.dumps([[one.as_json() for one in case] for case in cases])
    theirs = subprocess.check_output(
        [node, "--input-type=module", "-e", script], input=given, text=True
    )
    for case, their in zip(cases, json.loads(theirs), strict=True):
        ours = merged(*case).as_json()
        assert their == [
            [[x["band"], x["edit"]] for x in ours[part]] for part in ("lines", "aside")
        ]


def test_typing_goes_where_the_person_is_looking(tmp_path, browser):
    show(browser, tmp_path / "r.html")
    for part in ("svg", "h3", ".reading"):
        click(browser, f".current {part}")
        press(browser, "!")
    ActionChains(browser).double_click(
        browser.find_elements("css selector", "article")[2]
    ).perform()
    press(browser, Keys.CONTROL + "f", "Ulx", UNDO)
    assert browser.find_element("id", "sought").get_attribute("value") != "Ulx"
    click(browser, "#close-search")
    assert lines(browser) == ["Dear Anne!!!", *LINES[1:]]


def test_one_match_of_two_is_replaced_and_its_line_stays_in_the_list(tmp_path, browser):
    show(browser, tmp_path / "r.html", transcript(["Ulm or Ulm", "yours"]))
    press(browser, Keys.CONTROL + "f", "ulm", Keys.ENTER, Keys.TAB, "Aue", Keys.ENTER)
    assert lines(browser) == ["Ulm or Aue"]
    click(browser, "#replace-all")
    assert (lines(browser), texts(browser, "#matches")) == (["Aue or Aue"], ["0 in 0 lines"])
    click(browser, "#undo")
    assert texts(browser, "#matches") == ["1 in 1 line"]


def test_whatever_counts_as_checked_is_exported_and_taken(tmp_path, browser):
    page, report = read_page("a.jpg", ("tea", "")), Report()
    page.cells[1] = page.cells[1]._replace(readings=[("", 0.6), (TICKED, 0.4)], rejected=True)
    add_to_report(report, page, next(sources_of(np.full((300, 400), 200, np.uint8))))
    report.add(torn := Reading(input="torn.png", error="is damaged"), None)
    report.write(tmp_path / "r.html")
    browser.get((tmp_path / "r.html").as_uri())
    assert texts(browser, "#left") == ["2 rejected to go"]
    press(browser, "v", Keys.ENTER, "Ulm", Keys.ENTER, Keys.ENTER)
    assert "end of the list" in texts(browser, "#notice")[0] and texts(browser, "#left") == [""]
    assert sorted(row["text"] for row in exported(browser, tmp_path)) == ["Ulm", "tea", TICKED]
    with warnings.catch_warnings(action="ignore"):
        assert Corrections(tmp_path / "corrected.jsonl").correct(torn, None).text == "Ulm"

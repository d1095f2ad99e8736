"""Laying an edition's text on the lines of pages."""

import json
import string
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

import hwrjax
from hwrjax.formats.ground_truth import read_ground_truth
from hwrjax.pages.edition import Edition
from hwrjax.pages.matching import match_lines, with_pieces_marked
from hwrjax.results import words_of
from hwrjax.training.truth_loader import TruthLoader, front_end_of
from tests.factories import TOWNS, spoken
from tests.pages.drawn import level_line, written

ALPHABET = string.ascii_letters + " .,-[]1234אבגדה"
INK = ["My dear Wm, the ship sai-", "led on Monday with", "all our books aboard."]
TEXT = "My dear Wm, the ship sailed on Monday with all our books aboard."


def kept(ink, text):
    matches = match_lines([spoken(line, ALPHABET) for line in ink], ALPHABET, Edition(text))
    return [match.text if match and match.kept else None for match in matches]


@pytest.mark.parametrize(
    "text",
    [
        TEXT,
        "\n".join(INK),
        " ".join(INK),
        " / ".join(INK),
        "|".join(INK),
        "My dear Wm, the\nship sailed on Mon-\nday with all our\nbooks aboard.",
        TEXT.replace("Wm", "W[illia]m").replace("books", "books [sic]"),
        TEXT.replace("Monday", "[Monday]").replace("ship", "*ship*"),
        TEXT.replace("with", "with [illegible]").replace("our", "our[?]"),
        f"Letter 12, to his brother. {TEXT} The rest is lost.",
        TEXT.replace("with", "with a whole line that the page does not show"),
        "all our books aboard. My dear Wm, the ship sailed on Monday with",
    ],
)
def test_each_line_gets_what_its_ink_shows(text):
    assert kept(INK, text) == INK


def test_a_misreading_gives_way_to_the_text():
    assert kept(["My dcar Wn, the shig sai-", "lcd on monday wilh", INK[2]], TEXT) == INK


def test_a_line_that_the_text_lacks_or_spells_otherwise_is_not_kept():
    assert kept([*INK[:2], "Received 3 July", INK[2]], TEXT) == [*INK[:2], None, INK[2]]
    assert kept(INK, TEXT.replace("Wm", "William")) == [None, *INK[1:]]
    assert kept(INK, TEXT.replace("our books ", "")) == [*INK[:2], None]


def test_a_part_of_the_text_goes_to_one_line_only():
    assert kept([*INK, INK[2]], TEXT).count(INK[2]) == 1


@pytest.mark.parametrize(
    ("left", "base", "whole"), [(96, 50, False), (120, 50, True), (96, 80, True)]
)
def test_the_pieces_of_a_line_that_was_cut_through_are_placed_but_not_kept(left, base, whole):
    matches = match_lines([spoken(line, ALPHABET) for line in INK], ALPHABET, Edition(TEXT))
    lines = [level_line(0, 200, 20), level_line(0, 100, 50), level_line(left, 200, base)]
    marked = with_pieces_marked(matches, lines)
    assert [one.kept for one in marked] == [True, whole, whole] and marked[2].placed


def test_the_writers_own_brackets_stay():
    ink = [*INK[:2], "all our [books] aboard."]
    assert kept(ink, " ".join(ink)) == ink


def test_a_page_is_found_in_the_text_of_a_volume():
    random = np.random.default_rng(0)
    before, after = (" ".join(random.choice([*TOWNS, *TEXT.split()], 9000)) for _ in range(2))
    text = f"{before} {TEXT} {after}"
    assert kept(INK, text) == INK
    (match,) = match_lines([spoken(INK[2], ALPHABET)], ALPHABET, Edition(text))
    assert text[slice(*match.span)] == f"{INK[2]} "


def test_a_script_that_runs_from_the_right():
    lines = ["אבג דהא בבד", "גדה אדג הבא"]
    assert kept([line[::-1] for line in lines], " ".join(lines)) == lines


@pytest.fixture
def pages(tmp_path, monkeypatch):
    """Two pages of four towns each. The first has its text."""
    monkeypatch.chdir(tmp_path)
    Path("pages").mkdir()
    for name, first in (("a", 1), ("b", 5)):
        places = [(first + n, 40, 30 + 64 * n) for n in range(4)]
        Image.fromarray(written(places, (320, 320), 44)[0]).save(f"pages/{name}.png")
    Path("pages/a.txt").write_text(" ".join(TOWNS[:4]), "utf-16")
    return Path("pages")


def test_the_command_writes_lines_to_train_on_and_goes_past_a_bad_page(cli, pages):
    result = cli("align", pages, "--out", "lines.jsonl", "--report", "check.html")
    assert result.exit_code == 1 and "b.png: has no text. Put b.txt" in result.stderr
    assert "kept 4 of 4 lines, with 100% of the text" in result.stderr
    rows = [json.loads(line) for line in Path("lines.jsonl").read_text().splitlines()]
    assert list(rows[0]) == ["file_name", "text", "image"]
    assert [one.text for one in read_ground_truth(Path("lines.jsonl"))] == TOWNS[:4]
    assert TOWNS[0] in Path("check.html").read_text("utf-8")


def test_a_text_of_another_page_is_named_and_earlier_lines_are_not_lost(cli, pages):
    first = "align", pages / "a.png", "--out", "lines.jsonl"
    assert [cli(*first).exit_code for _ in range(2)] == [0, 0]
    earlier = Path("lines.jsonl").read_text()
    (pages / "a.txt").rename(pages / "b.txt")
    (pages / "a.txt").write_text(" ".join(TOWNS[4:8]), "utf-8")
    result = cli("align", pages, "--out", "lines.jsonl")
    assert result.exit_code == 1 and Path("lines.jsonl").read_text() == earlier
    assert f"This page's text is in {pages / 'b.txt'}" in result.stderr
    Path("lines.jsonl").write_text(earlier.replace(TOWNS[0], "Mended"))
    assert cli("align", pages, "--out", "lines.jsonl").exit_code == 2


def test_one_text_for_all_pages_gives_an_edition_with_word_boxes(pages, neural):
    (pages / "a.txt").unlink()
    for first in (TOWNS[0], TOWNS[0].lower()):
        Path("pages.txt").write_text(" ".join([first, *TOWNS[1:8]]), "utf-8")
        aligned = hwrjax.align(pages, "edition", model=neural)
        assert Path("edition/a.txt").read_text("utf-8").split()[0] == first
    assert [line.text for page in aligned for line in page.lines][1:] == TOWNS[1:8]
    for number, line in enumerate(aligned[1].lines):
        left, top, right, bottom = words_of(line.hypotheses[0])[0].box
        assert 35 < left < 70 < right and 20 < top - 64 * number < bottom - 64 * number < 84
    assert [one.text for one in read_ground_truth(Path("edition/lines.jsonl"))][1:] == TOWNS[1:8]
    assert Path("edition/alto/b.xml").exists() and Path("edition/b.pdf").exists()


def test_training_takes_pages_with_their_text(pages, neural):
    for given in (pages, sorted(pages.iterdir())):
        loader = TruthLoader(front_end_of(neural.recogniser), neural)
        (lines,) = loader.load(given, "train")
        assert lines.texts == TOWNS[:4]
        assert [(Path(one.name).name, one.unreadable) for one in loader.skipped] == [
            ("b.png", True)
        ]


@pytest.mark.parametrize("edited", ["[books?]", "[books]", "[...]", "{manuscripts}"])
@pytest.mark.parametrize("ink", ["books", "boks", "bod"])
def test_no_kept_line_lacks_a_word_of_its_ink(edited, ink):
    line = kept([*INK[:2], f"all our {ink} aboard."], TEXT.replace("books", edited))[2]
    assert line in (None, "all our books aboard.")


def test_nor_one_that_the_editor_left_out():
    assert kept([*INK[:2], "all of our books aboard."], TEXT)[2] is None

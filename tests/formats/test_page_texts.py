"""Finding and reading the plain text that goes with a page."""

import unicodedata
from pathlib import Path

import pytest
from PIL import Image

from hwrjax import HwrjaxError, HwrjaxWarning
from hwrjax.formats.ground_truth import is_pages_with_text
from hwrjax.formats.page_texts import pages_with_texts, read_page_text
from hwrjax.pages.edition import Edition


@pytest.fixture
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def make(names):
        for path in map(Path, names.split()):
            path.parent.mkdir(exist_ok=True)
            leaf = Image.new("L", (8, 8))
            if path.suffix == ".tif":
                leaf.save(path, save_all=True, append_images=[leaf])
            else:
                leaf.save(path) if path.suffix == ".png" else path.write_text("text")

    return make


def texts_of(*inputs, text=None):
    return [one.text and one.text.name for one in pages_with_texts(map(Path, inputs), text)]


@pytest.mark.parametrize(
    ("names", "expected"),
    [
        ("v/a.png v/a.txt v/b.png v/B.TXT", ["a.txt", "B.TXT"]),
        ("v/a.png v/a.txt.txt v/b.png v/b.png.txt", ["a.txt.txt", "b.png.txt"]),
        ("v/a.png v/a.txt v/b.png", ["a.txt", None]),
        ("v/a.png v/a.txt v/b.png v/notes.txt", ["a.txt", None]),
        ("v/a.png v/b.png v.txt", ["v.txt", "v.txt"]),
        ("v/a.tif v/a.txt", ["a.txt", "a.txt"]),
        ("v/a.tif v/a-0001.txt v/a_2.txt", ["a-0001.txt", "a_2.txt"]),
    ],
)
def test_each_page_finds_its_text(files, names, expected):
    files(names)
    assert texts_of("v") == expected and is_pages_with_text(Path("v"))


def test_one_text_may_serve_all_and_a_guess_is_named(files):
    files("v/a.png v/b.png v/letter.txt all.txt")
    assert texts_of("v", "all.txt") == texts_of("v", text=Path("all.txt")) == ["all.txt"] * 2
    with pytest.warns(HwrjaxWarning, match="letter.txt: was taken for the text of all"):
        assert texts_of("v") == ["letter.txt"] * 2


def test_other_layouts_of_ground_truth_come_first(files):
    files("v/a.png v/a.gt.txt w/a.png w/train.txt")
    assert not is_pages_with_text(Path("v")) and not is_pages_with_text(Path("w"))


def test_a_word_processors_file_is_named(files):
    files("a.png a.docx")
    with pytest.raises(HwrjaxError, match=r"a.docx: is not plain text. Save it as a.txt"):
        pages_with_texts([Path("a.png")])[0].source.load()


@pytest.mark.parametrize(
    "content",
    [
        "Reçu ﬁn\r\nfé\u00advrier\r\n".encode("utf-16"),
        unicodedata.normalize("NFD", "  Reçu\u00a0fin\f\n\nfévrier\t").encode("utf-8-sig"),
    ],
)
def test_a_text_reads_alike_however_it_was_saved(tmp_path, content):
    (path := tmp_path / "a.txt").write_bytes(content)
    assert Edition(read_page_text(path)).text == "Reçu fin février "


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"{\\rtf1 Dear}", "word processor"),
        (b"PK\x03\x04\0\0", "word processor"),
        ("<?xml version='1.0'?><letter/>".encode("utf-16"), "XML"),
        (b" \r\n--\r\n", "holds no text"),
    ],
)
def test_what_is_no_plain_text_is_refused(tmp_path, content, cause):
    (path := tmp_path / "a.txt").write_bytes(content)
    with pytest.raises(HwrjaxError, match=cause):
        read_page_text(path)


TEI = """<TEI xmlns="http://www.tei-c.org/ns/1.0"><teiHeader><title>Letter 12</title></teiHeader>
<text><body><p>My <hi>dear</hi> <choice>
    <abbr>Wm</abbr> <expan>William</expan>
  </choice>,<note>His brother</note> the ship sai
  <lb break="no"/>led on <del>Sunday</del> Mon<ex>day</ex><!-- checked -->
  <lb/>with our<gap/>books</p></body></text></TEI>"""


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_tei_gives_what_stands_on_the_page(tmp_path, encoding):
    Image.new("L", (9, 9)).save(tmp_path / "page.png")
    (tmp_path / "page.xml").write_text(TEI, encoding)
    (page,) = pages_with_texts([tmp_path])
    lines = [" ".join(line.split()) for line in read_page_text(page.text).split("\n")]
    assert list(filter(None, lines)) == [
        "My dear Wm, the ship sai-",
        "led on [Sunday] Mon",
        "with our books",
        "His brother",
    ]


def test_a_text_beyond_the_limit_is_refused_before_any_page(tmp_path):
    with (text := tmp_path / "all.txt").open("wb") as file:
        file.truncate(10_000_001)
    with pytest.raises(HwrjaxError, match="limit of 10,000,000 bytes"):
        pages_with_texts([tmp_path / "page.png"], text)

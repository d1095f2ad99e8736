from xml.sax.saxutils import escape

import pytest
from hypothesis import given
from hypothesis import strategies as st
from lxml import etree
from PIL import Image

from hwrjax import HwrjaxError, Hypothesis, Reading
from hwrjax.io.ground_truth import read_ground_truth
from hwrjax.io.layout import read_layout
from hwrjax.output.layout_writing import write_layout
from tests.factories import alto_xml, page_xml

COORDS = '<Coords points="10,20 110,20 110,60 10,60"/>'
BOX = 'HPOS="10" VPOS="20" WIDTH="100" HEIGHT="40"'


def equiv(text, attributes=""):
    return f"<TextEquiv {attributes}><Unicode>{escape(text)}</Unicode></TextEquiv>"


def save(folder, document):
    Image.new("L", (400, 200), 255).save(folder / "scan.png")
    (folder / "scan.xml").write_text(document, "utf-8")
    return folder / "scan.xml"


def reading(*texts, **options):
    ranked = [Hypothesis(text=text, score=0, confidence=0.5**n) for n, text in enumerate(texts, 1)]
    return Reading(input="", hypotheses=tuple(ranked), **options)


@pytest.mark.parametrize(
    "document",
    [
        page_xml(f"<TextLine>{COORDS}{equiv('A & B')}</TextLine>"),
        page_xml(f"<TextLine><Word>{COORDS}{equiv('A & B')}</Word>{equiv('line')}</TextLine>"),
        page_xml(
            "<TextLine>"
            + COORDS
            + equiv("no", "index='2'")
            + equiv("A & B", "index='1'")
            + "</TextLine>"
        ),
        alto_xml(f'<TextLine><String CONTENT="A &amp; B" {BOX}/></TextLine>'),
        alto_xml(
            '<TextLine><Shape><Polygon POINTS="10 20 110 20 110 60 10 60"/></Shape>'
            '<String CONTENT="A"/><SP/><String CONTENT="&amp; B"/></TextLine>'
        ),
        alto_xml(
            '<TextLine HPOS="30" VPOS="60" WIDTH="300" HEIGHT="120"><String CONTENT="A &amp; B"/>'
            "</TextLine>",
            size=(1200, 600),
        ),
    ],
    ids=["page line", "page word", "lowest index", "alto word", "alto line", "other unit"],
)
def test_regions_are_cut_out_with_their_text(tmp_path, document):
    ((source, text),) = read_ground_truth(save(tmp_path, document))
    pixels, left, top = source.load()
    assert (text, left, top, pixels.shape) == ("A & B", 10, 20, (40, 100))


@pytest.mark.parametrize("definition", ['"expanded"', 'SYSTEM "secret.txt"'])
def test_entities_are_never_expanded(tmp_path, definition):
    (tmp_path / "secret.txt").write_text("expanded")
    line = f"<TextLine>{COORDS}<TextEquiv><Unicode>&x;</Unicode></TextEquiv></TextLine>"
    path = save(tmp_path, f"<!DOCTYPE PcGts [<!ENTITY x {definition}>]>{page_xml(line)}")
    with pytest.raises(HwrjaxError, match="entities"):
        read_layout(path)


@pytest.mark.parametrize(("document", "cause"), [("<a>", "not valid XML"), ("<a/>", "neither")])
def test_other_files_are_refused(tmp_path, document, cause):
    with pytest.raises(HwrjaxError, match=f"scan.xml.*{cause}"):
        read_layout(save(tmp_path, document))


def written(folder, document, *readings):
    write_layout(read_layout(save(folder, document)), readings, folder / "out.xml")
    return etree.parse(folder / "out.xml")


def test_page_gets_ranked_alternatives_and_keeps_the_rest(tmp_path):
    lines = f"<TextLine>{COORDS}{equiv('old')}<TextStyle/></TextLine>" * 2
    tree = written(tmp_path, page_xml(lines), reading("a", "b"), reading("c", rejected=True))
    first, second = tree.iter("{*}TextLine")
    assert [(e.get("index"), e.get("conf"), e[0].text) for e in first[1:-1]] == [
        ("1", "0.5000", "a"),
        ("2", "0.2500", "b"),
        ("3", None, "old"),
    ]
    assert [e[0].text for e in second.iter("{*}TextEquiv")] == ["old"]
    assert b"<!-- kept -->" in etree.tostring(tree) and b'custom="kept"' in etree.tostring(tree)


def test_an_old_page_schema_gets_its_single_text(tmp_path):
    document = page_xml(f"<TextLine>{COORDS}{equiv('old')}</TextLine>", "2013-07-15")
    line = written(tmp_path, document, reading("a", "b")).find(".//{*}TextLine")
    assert [e[0].text for e in line.iter("{*}TextEquiv")] == ["a"]
    assert line.get("comments") == "b (0.2500); old (earlier)"


def test_alto_gets_content_confidence_and_alternatives(tmp_path):
    document = alto_xml(f'<TextLine><String ID="s" CONTENT="old" CC="123" {BOX}/></TextLine>')
    word = written(tmp_path, document, reading("a", "b")).find(".//{*}String")
    assert [word.get(name) for name in ("ID", "CONTENT", "WC", "CC")] == ["s", "a", "0.5000", None]
    assert [alternative.text for alternative in word] == ["b", "old"]


@given(st.text("aß<>&\"']=", min_size=1), st.sampled_from([page_xml, alto_xml]))
def test_any_entry_stays_text(tmp_path_factory, text, wrap):
    folder = tmp_path_factory.mktemp("xml")
    written(folder, wrap(f"<TextLine {BOX}>{COORDS}</TextLine>"), reading(text))
    assert [region.text for region in read_layout(folder / "out.xml").regions] == [text]

from xml.sax.saxutils import escape

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from lxml import etree
from PIL import Image

from hwrjax import HwrjaxError, HwrjaxWarning, Hypothesis, Reading
from hwrjax.formats.ground_truth import read_ground_truth
from hwrjax.formats.layout import read_layout
from hwrjax.formats.layout_writing import write_layout
from tests.factories import alto_xml, page_xml

pytestmark = pytest.mark.filterwarnings("ignore::hwrjax.HwrjaxWarning")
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
    pixels, left, top, *_ = source.load()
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


def written(folder, document, *readings, ranked=False):
    write_layout(read_layout(save(folder, document)), readings, folder / "out.xml", ranked=ranked)
    return etree.parse(folder / "out.xml")


def test_page_gets_ranked_alternatives_on_request_and_keeps_the_rest(tmp_path):
    lines = f"<TextLine>{COORDS}{equiv('old')}<TextStyle/></TextLine>" * 2
    readings = reading("a", "b"), reading("c", rejected=True)
    tree = written(tmp_path, page_xml(lines), *readings, ranked=True)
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


@pytest.mark.parametrize(
    ("old", "noted"), [([""], ""), (["x", "a", "y"], "; x (earlier); y (earlier)")]
)
def test_page_gets_one_text_since_importers_join_them_all(tmp_path, old, noted):
    document = page_xml(f"<TextLine>{COORDS}{''.join(map(equiv, old))}</TextLine>")
    line = written(tmp_path, document, reading("a", "b")).find(".//{*}TextLine")
    assert [e[0].text for e in line.iter("{*}TextEquiv")] == ["a"]
    assert line.get("comments") == f"b (0.2500){noted}"


@pytest.mark.parametrize(("width", "read"), [(30, 30), (98, 100), (0, 100)])
def test_a_lone_word_is_read_from_its_own_box_if_it_has_one(tmp_path, width, read):
    word = f'<String CONTENT="Ulm" HPOS="10" VPOS="20" WIDTH="{width}" HEIGHT="40"/>'
    (region,) = read_layout(save(tmp_path, alto_xml(f"<TextLine {BOX}>{word}</TextLine>"))).regions
    assert (region.text, region.source.load().pixels.shape) == ("Ulm", (40, read))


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


def inked(folder, document, name="scan.png", **options):
    """A page of 400 by 200 with strokes inside BOX, and a black corner at their top left."""
    pixels = np.full((200, 400), 255, np.uint8)
    pixels[20:60, 10:110:6] = pixels[20:28, 10:18] = 0
    Image.fromarray(pixels).save(folder / name, **options)
    (folder / "scan.xml").write_text(document.replace("scan.png", name), "utf-8")
    return read_layout(folder / "scan.xml").regions[0].source


def place_of(picture):
    height, width = picture.pixels.shape
    return picture.place(np.array([[0, 0, width, height]]))[0].tolist()


@pytest.mark.parametrize(
    ("points", "done"),
    [("10,20 110,20 110,60 10,60", "as they stand"), ("20,40 220,40 220,120 20,120", "scaled")],
)
def test_the_ink_settles_a_stated_size_that_differs(tmp_path, points, done):
    document = page_xml(f'<TextLine><Coords points="{points}"/></TextLine>', size=(800, 400))
    with pytest.warns(HwrjaxWarning, match=f"800 by 400.*{done}"):
        assert place_of(inked(tmp_path, document).load()) == [10, 20, 110, 60]


@pytest.mark.parametrize("orientation", [3, 6, 8])
def test_coordinates_may_refer_to_the_pixels_as_stored(tmp_path, orientation):
    exif = Image.Exif()
    exif[0x0112] = orientation
    source = inked(tmp_path, page_xml(f"<TextLine>{COORDS}</TextLine>"), "scan.jpg", exif=exif)
    with pytest.warns(HwrjaxWarning, match="EXIF"):
        picture = source.load()
    assert place_of(picture) == [10, 20, 110, 60] and picture.pixels[:6, :6].max() < 60


@pytest.mark.parametrize(("unit", "dpi", "scale"), [("mm10", 508, 0.5), ("inch1200", 300, 4)])
def test_a_physical_unit_needs_a_page_size_or_a_resolution(tmp_path, unit, dpi, scale):
    box = f'HPOS="{10 * scale}" VPOS="{20 * scale}" WIDTH="{100 * scale}" HEIGHT="{40 * scale}"'
    document = alto_xml(f"<TextLine {box}/>", size=("", "")).replace(
        "<Description>", f"<Description><MeasurementUnit>{unit}</MeasurementUnit>"
    )
    assert place_of(inked(tmp_path, document, dpi=(dpi, dpi)).load()) == [10, 20, 110, 60]
    with pytest.raises(HwrjaxError, match="MeasurementUnit"):
        inked(tmp_path, document).load()


@pytest.mark.parametrize("angle", [90, 180, -90])
@pytest.mark.parametrize(
    ("wrap", "marked"),
    [(page_xml, "<Page orientation"), (page_xml, "<TextRegion readingOrientation"),
     (alto_xml, "<TextBlock ROTATION")],
)  # fmt: skip
def test_a_region_is_turned_upright_and_its_boxes_turned_back(tmp_path, wrap, marked, angle):
    plain = wrap(f"<TextLine {BOX}>{COORDS}</TextLine>")
    flat = inked(tmp_path, plain).load()
    turned = inked(tmp_path, plain.replace(marked.split()[0], f'{marked}="{angle}"')).load()
    np.testing.assert_array_equal(turned.pixels, np.rot90(flat.pixels, -angle // 90))
    assert place_of(turned) == [10, 20, 110, 60]


@pytest.mark.parametrize("mark", ["-", "\u00ad", "45"])
def test_a_hyphen_belongs_to_the_last_word_and_its_outline(tmp_path, mark):
    line = (
        f'<TextLine><String CONTENT="in" {BOX}/><String CONTENT="Ham" {BOX}/>'
        f'<HYP CONTENT="{mark}" HPOS="110" WIDTH="9"/></TextLine>'
    )
    first, last = read_ground_truth(save(tmp_path, alto_xml(line)))
    assert (first.text, last.text, last.source.load().pixels.shape) == ("in", "Ham-", (40, 109))


def test_a_line_stands_for_words_that_have_no_text(tmp_path):
    line = f"<TextLine>{COORDS}<Word>{COORDS}</Word><Word>{COORDS}</Word>{equiv('a b')}</TextLine>"
    samples = read_ground_truth(save(tmp_path, page_xml(line * 2)))
    assert [sample.text for sample in samples] == ["a b", "a b"]


@pytest.mark.parametrize("version", ["2013-07-15", "2019-07-15"])
def test_lines_and_regions_follow_their_words(tmp_path, version):
    word = f"<Word>{COORDS}<Glyph>{COORDS}{equiv('x')}</Glyph>{equiv('x')}</Word>"
    custom = "readingOrder {index:0;} place {offset:2; length:1;}"
    line = f'<TextLine custom="{custom}">{COORDS}{word * 2}{equiv("x x")}</TextLine>'
    document = page_xml(line + f"<TextLine>{COORDS}</TextLine>{equiv('x x')}", version)
    with pytest.warns(HwrjaxWarning, match="1 transcriptions were replaced"):
        tree = written(tmp_path, document, reading("a"), reading("x"), reading("c"))
    region = tree.find(".//{*}TextRegion")
    texts = [one.findtext("{*}TextEquiv/{*}Unicode") for one in (region, *region[:2])]
    assert texts == ["a x\nc", "a x", "c"]
    assert region[0].get("custom") == "readingOrder {index:0;}"
    assert [glyph.findtext(".//{*}Unicode") for glyph in tree.iter("{*}Glyph")] == [None, "x"]


@pytest.mark.parametrize(("text", "content", "stale"), [("Ham-", "Ham", 0), ("Bonn", "Bonn", 1)])
def test_alto_drops_only_what_described_another_text(tmp_path, text, content, stale):
    half = '<String CONTENT="{}" SUBS_TYPE="HypPart{}" SUBS_CONTENT="Hamburg">{}</String>'
    first, second = half.format("Ham", 1, '<Glyph CONTENT="H"/>'), half.format("burg", 2, "")
    lines = f'<TextLine {BOX}>{first}<HYP CONTENT="-"/></TextLine><TextLine>{second}</TextLine>'
    tree = written(tmp_path, alto_xml(lines), reading(text), reading())
    assert tree.find(".//{*}String").get("CONTENT") == content
    assert read_layout(tmp_path / "out.xml").regions[0].text == text
    for name in (b"<Glyph", b"<HYP", b"SUBS_"):
        assert (name in etree.tostring(tree)) != stale


@pytest.mark.parametrize(
    ("text", "shares"), [("Ulm", ["", "Ulm"]), ("Bad Ems", ["Bad", "Ems"]), ("a b c", ["a", "b c"])]
)
def test_unboxed_strings_keep_their_identity(tmp_path, text, shares):
    line = (
        f'<TextLine {BOX}><String ID="a" CONTENT="Neu" STYLE="bold"/><SP/>'
        '<String ID="b" CONTENT="Ulm"><ALTERNATIVE>Ulme</ALTERNATIVE></String></TextLine>'
    )
    first, second = written(tmp_path, alto_xml(line), reading(text)).iter("{*}String")
    assert [first.get("CONTENT"), second.get("CONTENT")] == shares
    assert (first.get("STYLE"), second.get("ID"), second[-1].text) == ("bold", "b", "Ulme")
    assert read_layout(tmp_path / "out.xml").regions[0].text == text


@pytest.mark.parametrize("name_is_taken", [False, True])
@pytest.mark.parametrize("wrap", [page_xml, alto_xml])
def test_a_copy_in_another_folder_finds_its_image(tmp_path, wrap, name_is_taken):
    for name in ("in", "out"):
        (tmp_path / name).mkdir()
    if name_is_taken:
        Image.new("L", (9, 9)).save(tmp_path / "out/scan.png")
    layout = read_layout(save(tmp_path / "in", wrap(f"<TextLine {BOX}>{COORDS}</TextLine>")))
    write_layout(layout, [reading("a")], tmp_path / "out/scan.xml")
    assert read_ground_truth(tmp_path / "out/scan.xml")[0].source.load().pixels.shape == (40, 100)
    assert ("../in/scan.png" in (tmp_path / "out/scan.xml").read_text()) == name_is_taken
    assert Image.open(tmp_path / "out/scan.png").width == (9 if name_is_taken else 400)


def test_an_image_is_found_in_a_sibling_folder_though_its_path_cannot_be_tried(tmp_path):
    for name in ("page", "images"):
        (tmp_path / name).mkdir()
    document = page_xml(f"<TextLine>{COORDS}</TextLine>").replace("scan", "x" * 300 + "/scan")
    save(tmp_path / "images", document).rename(tmp_path / "page/scan.xml")
    assert read_layout(tmp_path / "page/scan.xml").regions[0].source.load().left == 10

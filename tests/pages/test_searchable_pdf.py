"""A searchable PDF is the user's own document, with text laid over it."""

import io

import cv2
import numpy as np
import pypdfium2
import pytest
from PIL import ExifTags, Image
from pypdf import PdfReader
from pypdf.annotations import Text

from hwrjax import HwrjaxWarning
from hwrjax.formats.images import read_image, sources_of
from hwrjax.pages.searchable_pdf import SearchablePdf, leaf_of
from tests.pages.drawn import CELL, transcript
from tests.pdfs import grey, one_page

SCAN, DRAWN = "q 400 0 0 130 0 0 cm /I Do Q ", {"I": grey(400, 130)}
TYPED = "BT {} Tr /F 20 Tf 20 90 Td (Il0O-1) Tj ET "
SPECKS = np.random.default_rng(0).random((130, 400, 3))


def searchable(path, texts=("110011", "by hand")):
    """The copy of a file whose first page is 400 by 130 pixels as it is shown."""
    page, copy = transcript(list(texts), str(path)), path.with_name(f"copy-{path.stem}.pdf")
    if path.suffix == ".pdf":
        shown = read_image(path)
        page = page._replace(pixels=cv2.resize(shown, page.size, interpolation=cv2.INTER_AREA))
    Image.fromarray(page.pixels).save(jpeg := io.BytesIO(), "JPEG")
    pdf = SearchablePdf()
    pdf.add(leaf_of(page, path, jpeg.getvalue()))
    if pdf.can_be_written():
        with copy.open("wb") as file:
            pdf.write(file)
    return copy


def words(path):
    return pypdfium2.PdfDocument(path)[0].get_textpage().get_text_range().split()


def test_all_of_a_pdf_stays_and_typed_text_is_not_read_over(tmp_path):
    def edit(writer):
        writer.add_metadata({"/Title": "Box 7"})
        writer.add_outline_item(title="Card", page_number=0)
        writer.add_annotation(0, Text(rect=(300, 5, 320, 25), text="Check"))
        writer.add_attachment("notes.txt", b"mine")
        writer.add_blank_page(50, 60)

    path = one_page(tmp_path / "a.pdf", SCAN + TYPED.format(0), DRAWN, (400, 130), edit)
    reader = PdfReader(copy := searchable(path), strict=True)
    assert words(copy) == ["Il0O-1", "by", "hand"]
    assert (reader.metadata.title, reader.outline[0].title) == ("Box 7", "Card")
    assert reader.pages[0].annotations[0]["/Contents"] == "Check"
    assert reader.attachments["notes.txt"] == [b"mine"]
    assert [list(page.mediabox[2:]) for page in reader.pages] == [[400, 130], [50, 60]]
    assert np.array_equal(read_image(copy), read_image(path))
    assert copy.stat().st_size < path.stat().st_size + 3000


@pytest.mark.parametrize("content", [SCAN + TYPED.format(3), TYPED.format(0) + SCAN])
def test_a_scanners_hidden_text_does_not_keep_ours_out(tmp_path, content):
    path = one_page(tmp_path / "a.pdf", content, DRAWN, (400, 130))
    assert words(searchable(path))[-2:] == ["by", "hand"]
    assert "110011" in "".join(words(searchable(path)))


def test_writing_on_a_typed_blank_is_no_typed_text(tmp_path):
    blank = "BT /F 20 Tf 20 90 Td (______) Tj ET 4 w 22 92 m 40 104 l 60 92 l 88 104 l S"
    path = one_page(tmp_path / "a.pdf", SCAN + blank, DRAWN, (400, 130))
    assert "110011" in "".join(words(searchable(path))).replace("_", "")


def test_a_second_reading_replaces_the_first(tmp_path):
    first = searchable(one_page(tmp_path / "a.pdf", SCAN, DRAWN, (400, 130)))
    assert words(searchable(first, ("new", "words"))) == ["new", "words"]


@pytest.mark.parametrize("rotation", [0, 90, 180, 270])
def test_text_lies_on_its_ink_however_the_page_is_turned_and_cut(tmp_path, rotation):
    width, height = (65, 200) if rotation % 180 else (200, 65)
    box = [30, 50, 30 + width, 50 + height]
    unrestored = "2 0 0 2 0 0 cm q q 3 0 0 3 9 9 cm"
    path = one_page(tmp_path / "a.pdf", unrestored, size=(300, 300), CropBox=box, Rotate=rotation)
    page = pypdfium2.PdfDocument(searchable(path, ("ab", "")))[0]
    centre = np.reshape(page.get_textpage().get_charbox(0), (2, 2)).mean(0)
    shown = pypdfium2.PdfPosConv(page, (0, 0, 400, 130, 0)).to_bitmap(*centre)
    assert shown == pytest.approx((20 + CELL / 2, 35), abs=1.5)


@pytest.mark.parametrize("algorithm", ["RC4-128", "AES-128", "AES-256"])
def test_a_pdf_keeps_its_restrictions_and_their_password(tmp_path, algorithm):
    def edit(writer):
        writer.encrypt("", "owner", permissions_flag=-3900, algorithm=algorithm)

    copy = searchable(path := one_page(tmp_path / "a.pdf", SCAN, DRAWN, (400, 130), edit))
    assert words(copy) == ["110011", "by", "hand"]
    assert PdfReader(copy).user_access_permissions == PdfReader(path).user_access_permissions
    assert PdfReader(copy).decrypt("owner").name == "OWNER_PASSWORD"


MARK = {"/Subtype": "/Redact", "/Rect": [15, 80, 120, 115]}


@pytest.mark.parametrize("rotation", [0, 90])
def test_what_is_marked_for_redaction_is_not_seen(tmp_path, rotation):
    typed = TYPED.format(0) + "0 0 9 9 re f"
    marked = one_page(tmp_path / "a.pdf", typed, size=(400, 130), Annots=[MARK], Rotate=rotation)
    bare = one_page(tmp_path / "b.pdf", "0 0 9 9 re f", size=(400, 130), Rotate=rotation)
    with pytest.warns(HwrjaxWarning, match="never applied"):
        (source,) = sources_of(marked)
    assert np.array_equal(source.load().pixels, read_image(bare))


def test_the_copy_of_a_marked_pdf_holds_nothing_of_its_original(tmp_path):
    path = one_page(tmp_path / "a.pdf", SCAN + TYPED.format(0), DRAWN, (400, 130), Annots=[MARK])
    page = PdfReader(copy := searchable(path)).pages[0]
    assert words(copy) == ["110011", "by", "hand"] and list(page.mediabox[2:]) == [400, 130]
    (picture,) = page.images
    assert np.asarray(picture.image)[20:45, 20:115].min() > 190

    def edit(writer):
        writer.encrypt("", "owner", algorithm="AES-128")

    path = one_page(tmp_path / "b.pdf", SCAN, DRAWN, (400, 130), edit, Annots=[MARK])
    with pytest.warns(HwrjaxWarning, match="no searchable copy"):
        assert not searchable(path).exists()


@pytest.mark.parametrize("options", [{}, {"progressive": True}, {"restart_marker_rows": 1}])
def test_a_photo_gives_its_pixels_and_nothing_else(tmp_path, options):
    (exif := Image.Exif())[ExifTags.Base.Artist] = "secret owner"
    notes = {"exif": exif, "comment": "secret note", "xmp": b"<x>secret place</x>"}
    Image.fromarray((SPECKS * 255).astype(np.uint8)).save(
        path := tmp_path / "a.jpg", **notes, **options
    )
    path.write_bytes(path.read_bytes() + b"\xff\xd8 secret film \xff\xd9")
    stored = PdfReader(copy := searchable(path)).pages[0]["/Resources"]["/XObject"]["/Scan"]
    assert b"secret" not in stored.get_data() + copy.read_bytes()
    assert np.array_equal(Image.open(io.BytesIO(stored.get_data())), read_image(path))


def test_a_pdf_that_has_lost_its_index_is_mended(tmp_path):
    content = (path := one_page(tmp_path / "a.pdf", SCAN, DRAWN, (400, 130))).read_bytes()
    path.write_bytes(content[: content.rindex(b"startxref")])
    assert words(searchable(path)) == ["110011", "by", "hand"]


IMAGES = {
    "bilevel.tif": (SPECKS[..., 0].cumsum(1) % 40 > 5, {"compression": "group4"}),
    "dithered.png": (SPECKS[..., 0] > 0.5, {}),
    "grey.png": ((SPECKS[..., 0] * 255).astype(np.uint8), {}),
    "few-colours.png": ((SPECKS > 0.5).astype(np.uint8) * 200, {}),
    "colour.tif": ((SPECKS * 255).astype(np.uint8), {}),
    "photo.jpg": ((SPECKS[..., 0] * 255).astype(np.uint8), {"quality": 30}),
}


@pytest.mark.parametrize("name", IMAGES)
def test_an_image_keeps_its_pixels_its_true_size_and_nearly_its_bytes(tmp_path, name):
    pixels, options = IMAGES[name]
    Image.fromarray(pixels).save(path := tmp_path / name, dpi=(200, 200), **options)
    page = pypdfium2.PdfDocument(copy := searchable(path))[0]
    assert page.get_size() == pytest.approx((144, 46.8), abs=0.05)
    stored = next(page.get_objects()).get_bitmap().to_pil().convert("RGB")
    assert abs(np.asarray(stored, int) - np.atleast_3d(read_image(path))).max() <= 1
    assert copy.stat().st_size < 1.05 * path.stat().st_size + 3500


@pytest.mark.parametrize("orientation", range(1, 9))
def test_a_photo_is_shown_as_its_exif_data_say(tmp_path, orientation):
    pixels = np.kron([[0, 80], [160, 240]], np.ones((32, 48))).astype(np.uint8)
    (exif := Image.Exif())[ExifTags.Base.Orientation] = orientation
    Image.fromarray(pixels).save(path := tmp_path / "a.jpg", exif=exif)
    shown = read_image(searchable(path))[..., 0].astype(int)
    assert abs(shown - read_image(path)).mean() < 4


def test_a_fax_gives_a_page_of_its_true_shape(tmp_path):
    Image.new("1", (400, 65), 1).save(path := tmp_path / "fax.tif", dpi=(200, 100))
    assert next(sources_of(path)).load().pixels.shape == (130, 400)
    assert pypdfium2.PdfDocument(searchable(path))[0].get_size() == pytest.approx((144, 46.8))

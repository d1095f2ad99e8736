"""PDF, TIFF and HEIC files as pages."""

import numpy as np
import pillow_heif
import pytest
from PIL import Image

from hwrjax import HwrjaxError
from hwrjax.formats import images as images
from hwrjax.formats.images import sources_of
from tests.pdfs import form, grey, one_page

SHADES = (40, 120, 200)
PAGES = [np.tri(90, 130, dtype=np.uint8) * shade for shade in SHADES]


def save(path, **options):
    first, *rest = map(Image.fromarray, PAGES)
    first.save(path, save_all=True, append_images=rest, **options)
    return path


def outcomes(path):
    """Each page's shade, or its error."""
    found = []
    for source in sources_of(path):
        try:
            pixels = source.load().pixels
            assert pixels.shape[:2] == (90, 130)
            found.append(int(round(np.median(pixels[50:, :30]), -1)))
        except HwrjaxError as error:
            found.append(str(error).removeprefix(str(path)).partition(".")[0])
    return found


@pytest.mark.parametrize("dpi", [72, 150, 300])
def test_a_pdf_gives_its_scans_at_their_own_size(tmp_path, dpi):
    save(tmp_path / "a.PDF", resolution=dpi)
    assert outcomes(tmp_path) == list(SHADES)
    assert [source.name[-7:] for source in sources_of(tmp_path)][-1] == "a.PDF#3"


def test_heic(tmp_path):
    pillow_heif.from_pillow(Image.fromarray(PAGES[1]).convert("RGB")).save(
        tmp_path / "photo.heic", quality=90
    )
    assert outcomes(tmp_path) == [120]


def test_a_damaged_page_of_a_pdf_is_reported_and_the_rest_go_on(tmp_path):
    content = (path := save(tmp_path / "a.pdf")).read_bytes()
    start = content.index(b"\xff\xd8", content.index(b"\xff\xd9"))
    path.write_bytes(content[:start] + bytes(200) + content[start + 200 :])
    assert outcomes(path) == [40, "#2: is a damaged page", 200]


def test_a_tiff_that_is_cut_short_keeps_its_first_pages(tmp_path):
    content = (path := save(tmp_path / "a.tif", compression="tiff_lzw")).read_bytes()
    path.write_bytes(content[: len(content) * 5 // 6])
    with pytest.warns(UserWarning):
        *whole, lost = outcomes(path)
    assert whole == [40, 120] and lost.startswith("#3: is damaged")


def test_a_locked_or_false_pdf_says_so(tmp_path):
    lock = f"/Encrypt<</Filter/Standard/V 1/R 2/P -4/O<{'ab' * 32}>/U<{'cd' * 32}>>>/Root"
    content = (path := save(tmp_path / "a.pdf")).read_bytes()
    path.write_bytes(content.replace(b"/Root", lock.encode()))
    assert outcomes(path) == [": is locked"]
    path.write_text("hello")
    assert outcomes(path) == [": is damaged or no PDF"]


@pytest.mark.parametrize("name", ["a.pdf", "a.tif"])
def test_too_many_pages_are_refused(tmp_path, monkeypatch, name):
    monkeypatch.setattr(images, "MAX_PAGES", 2)
    assert outcomes(save(tmp_path / name)) == [": has more than the limit of 2 pages"]


FULL, INK = "q 144 0 0 72 0 0 cm /I Do Q ", "10 10 m 90 60 l S"
BANDS = "q 144 0 0 36 0 0 cm /I Do Q q 144 0 0 36 0 36 cm /I Do Q"
NESTED = form("/A Do", {"A": form(FULL, {"I": grey(600, 300)})}, Matrix=[4, 0, 0, 4, 0, 0])
STRUCTURES = {
    "a coarse scan": (FULL, {"I": grey(200, 100)}, {}, 100),
    "unseen text": (FULL + "BT 3 Tr /F 9 Tf (a) Tj ET", {"I": grey(200, 100)}, {}, 100),
    "a turned scan": ("0 72 144 0 0 0 cm /I Do", {"I": grey(300, 600)}, {}, 300),
    "a fax": (FULL, {"I": grey(408, 98)}, {}, 204),
    "nested forms": (".25 0 0 .25 0 0 cm /B Do", {"B": NESTED}, {}, 300),
    "bands": (BANDS, {"I": grey(600, 150)}, {}, 300),
    "a fine mask": (FULL, {"I": grey(20, 10, SMask=grey(600, 300))}, {}, 300),
    "a small fine scan": ("36 0 0 36 0 0 cm /I Do", {"I": grey(200, 200)}, {}, 400),
    "a logo": ("4 0 0 4 0 0 cm /I Do", {"I": grey(200, 200)}, {}, 200),
    "ink on a tint": (FULL + INK, {"I": grey(8, 4)}, {}, 200),
    "ink in an annotation": (FULL, {"I": grey(8, 4)}, {"Annots": [{"/Subtype": "/Ink"}]}, 200),
    "a large unit": (INK, {}, {"size": (14.4, 7.2), "UserUnit": 10}, 200),
}


@pytest.mark.parametrize("name", STRUCTURES)
def test_a_pdf_is_rendered_as_finely_as_what_is_on_it(tmp_path, name):
    content, drawn, entries, dpi = STRUCTURES[name]
    path = one_page(tmp_path / "a.pdf", content, drawn, **entries)
    assert images.read_image(path).shape == (dpi, 2 * dpi, 3)


def test_a_comments_icon_is_no_writing(tmp_path):
    comment = {"/Subtype": "/Text", "/Rect": [10, 10, 30, 30], "/Contents": b"Check"}
    assert images.read_image(one_page(tmp_path / "a.pdf", "", Annots=[comment])).min() == 255


def test_an_endless_page_keeps_its_resolution(tmp_path):
    path = one_page(tmp_path / "a.pdf", INK, size=(72, 3600))
    assert images.read_image(path).shape == (10_000, 200, 3)


@pytest.mark.parametrize("name", ["fax.tif", "fax.png"])
def test_oblong_pixels_are_made_square_and_boxes_stay_in_the_files(tmp_path, name):
    Image.fromarray(PAGES[2]).save(tmp_path / name, dpi=(200, 100))
    with Image.open(tmp_path / name) as image:
        pictures = [source.load() for source in sources_of([tmp_path / name, image])]
    for picture in pictures:
        assert picture.pixels.shape == (180, 130)
        assert picture.place(np.array([[10, 20, 30, 180]])).tolist() == [[10, 10, 30, 90]]


def test_files_come_as_a_file_manager_shows_them(tmp_path):
    names = ["box2/z.png", "box10/a.png", "p.png", "p1.png", "P2.png", "p2b.png", "p010.png"]
    for name in names:
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).touch()
    assert [one.name for one in sources_of(tmp_path)] == [str(tmp_path / name) for name in names]

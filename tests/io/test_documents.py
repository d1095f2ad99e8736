"""PDF, TIFF and HEIC files as pages."""

import numpy as np
import pillow_heif
import pytest
from PIL import Image

from hwrjax import HwrjaxError
from hwrjax.io import images
from hwrjax.io.sources import sources_of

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

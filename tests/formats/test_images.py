"""Every ordinary form of one image gives the reading of the clean file."""

import io

import numpy as np
import pytest
from PIL import Image, ImageOps

from hwrjax import read
from hwrjax.formats import images as sources
from hwrjax.formats.images import read_image
from tests.factories import DEMO, TEXT, WORD

CLEAN = Image.open(WORD).convert("RGB")
GREY = np.asarray(CLEAN).min(2)
BINARY = Image.fromarray(GREY > 150)


def transparent(shade):
    return Image.fromarray(np.dstack([np.full_like(GREY, shade)] * 3 + [255 - GREY]))


def lit(light):
    return Image.fromarray((GREY * light).astype(np.uint8))


def turned():
    exif = Image.Exif()
    exif[0x0112] = 6
    return CLEAN.rotate(90, expand=True), {"exif": exif}


FILES = {
    "a.jpg": (CLEAN, {}),
    "a.bmp": (CLEAN, {}),
    "a.webp": (CLEAN, {}),
    "GRÜN 漢.PNG": (CLEAN, {}),
    "group4.tif": (BINARY, {"compression": "group4"}),
    "one-bit.png": (BINARY, {}),
    "palette.png": (CLEAN.quantize(16), {}),
    "16-bit.png": (Image.fromarray(GREY.astype(np.uint16) * 257), {}),
    "12-of-16-bit.tif": (Image.fromarray(GREY.astype(np.uint16) * 16), {}),
    "cmyk.jpg": (CLEAN.convert("CMYK"), {}),
    "black-on-nothing.png": (transparent(0), {}),
    "white-on-nothing.png": (transparent(255), {}),
    "turned.jpg": turned(),
    "light-on-dark.png": (ImageOps.invert(CLEAN), {}),
    "grey-paper.png": (lit(0.5), {}),
    "uneven.png": (lit(np.linspace(0.35, 1, GREY.shape[1])), {}),
    "faint.png": (Image.fromarray(255 - (255 - GREY) // 6), {}),
    "yellow.png": (Image.fromarray(np.dstack([np.full_like(GREY, 255)] * 2 + [GREY])), {}),
}


def boxes(reading):
    return np.array([character.box for character in reading.hypotheses[0].characters])


@pytest.fixture(scope="module")
def clean_boxes(neural, towns):
    return boxes(read(WORD, neural, towns)[0])


@pytest.mark.parametrize("name", FILES)
def test_a_variant_gives_the_same_entry_and_boxes(tmp_path, name, neural, towns, clean_boxes):
    image, options = FILES[name]
    image.save(tmp_path / name, **options)
    (reading,) = read(tmp_path, neural, towns)
    assert reading.text == TEXT
    assert np.abs(boxes(reading) - clean_boxes).mean() < 2


def test_boxes_follow_margins_and_resolution(neural, towns, clean_boxes):
    padded = ImageOps.expand(CLEAN, (700, 300, 200, 500), "white")
    large = CLEAN.resize((10 * CLEAN.width, 10 * CLEAN.height), Image.Resampling.BICUBIC)
    moved, enlarged = read([padded, large], neural, towns)
    assert moved.text == enlarged.text == TEXT
    assert np.abs(boxes(moved) - (700, 300, 700, 300) - clean_boxes).mean() < 1
    assert np.abs(boxes(enlarged) / 10 - clean_boxes).mean() < 2


def test_pillow_images_and_arrays(neural, towns):
    images = [CLEAN, GREY, GREY / 255, GREY > 150, np.asarray(CLEAN)[..., ::-1], GREY[..., None]]
    assert [reading.text for reading in read(images, neural, towns)] == [TEXT] * 6
    assert [reading.text for reading in read(np.stack([GREY] * 2), neural, towns)] == [TEXT] * 2


def test_every_page_of_a_tiff_is_read(tmp_path, neural, towns):
    CLEAN.save(tmp_path / "a.tiff", save_all=True, append_images=[Image.open(DEMO / "3.png")])
    readings = read(tmp_path / "a.tiff", neural, towns)
    assert [(r.input[-2:], r.text) for r in readings] == [("#1", TEXT), ("#2", "Edinburgh")]


def test_each_bad_file_gets_its_own_result_and_the_batch_goes_on(tmp_path, neural, towns):
    Image.new("L", (200, 60), 240).save(tmp_path / "1-blank.png")
    CLEAN.crop((20, 0, 25, CLEAN.height)).save(tmp_path / "2-narrow.png")
    (tmp_path / "3-empty.png").touch()
    (tmp_path / "4-cut.png").write_bytes(WORD.read_bytes()[:900])
    (tmp_path / "5-text.png").write_text("hello")
    CLEAN.save(tmp_path / "6-good.png")
    inputs = [tmp_path, tmp_path / "gone.png", np.zeros((0, 5)), np.full((9, 9), np.nan)]
    blank, narrow, empty, cut, text, good, gone, hollow, nan = read(
        inputs, neural, towns, max_error=0.01
    )
    assert (blank.hypotheses, blank.rejected, blank.error) == ((), True, None)
    assert (narrow.rejected, narrow.error) == (True, None)
    assert "3-empty.png: is empty" in empty.error
    assert "4-cut.png: is damaged or cut short" in cut.error
    assert "5-text.png: is not a PNG" in text.error
    assert good.text == TEXT
    assert "gone.png: cannot be opened" in gone.error
    assert "is no image" in hollow.error
    assert "NaN" in nan.error


@pytest.mark.filterwarnings("ignore::PIL.Image.DecompressionBombWarning")
@pytest.mark.parametrize("side", [9_500, 20_000])
def test_too_many_pixels_are_refused_from_the_header_alone(tmp_path, side, neural, towns):
    encoded = io.BytesIO()
    Image.new("1", (side, side)).save(encoded, "PNG")
    (tmp_path / "huge.png").write_bytes(encoded.getvalue()[:200])
    assert "limit of 80,000,000 pixels" in read(tmp_path, neural, towns)[0].error


def test_too_many_frames_are_refused(neural, towns):
    assert "limit of 4096 frames" in read(np.tile(GREY, 120), neural, towns)[0].error


def test_a_huge_folder_is_listed_a_run_at_a_time(tmp_path, monkeypatch):
    monkeypatch.setattr(sources, "_SORTED_AT_ONCE", 4)
    names = [str(tmp_path / f"{number}.png") for number in range(10)]
    for name in names:
        open(name, "w").close()  # noqa: PTH123
    assert sorted(source.name for source in sources.sources_of(tmp_path)) == names


def test_a_large_colour_profile_is_no_damage(tmp_path):
    Image.new("RGB", (8, 6), "red").save(path := tmp_path / "a.png", icc_profile=bytes(3_000_000))
    assert read_image(path)[0, 0].tolist() == [255, 0, 0]

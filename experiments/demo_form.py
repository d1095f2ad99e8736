"""Render the demo's form, and the manual's picture of it: python -m experiments.demo_form FONTS"""

import sys
from pathlib import Path

import cv2
import numpy as np
from PIL import Image, ImageDraw, ImageFont

import hwrjax
from hwrjax.forms.form import Form, Place
from hwrjax.forms.form_file import load_form
from hwrjax.forms.form_truth import read_form_truth
from hwrjax.models.model_files import BUNDLED_FOLDER

FOLDER, PICTURE = BUNDLED_FOLDER / "demo_form", Path(__file__).parents[1] / "docs" / "form.png"
SIZE, INK = (1000, 720), (28, 48, 140)


def main() -> None:
    """A blank copy, a filled one as a phone sees it, and that beside what is read on it."""
    fonts = Path(sys.argv[1])
    printing = fonts / "print" / "DejaVuSans.ttf"
    hand = next(fonts.rglob("architects-daughter-latin-400-normal.woff"))
    Image.new("L", SIZE, 255).save(FOLDER / "blank.png")
    form = load_form(FOLDER / "form.toml")
    blank = _blank(form, printing)
    blank.quantize(16).save(FOLDER / "blank.png", optimize=True)
    texts = read_form_truth(FOLDER / "truth.csv", form).pages[0].texts
    _photographed(_filled(blank, form, texts, hand)).save(FOLDER / "filled.jpg", quality=75)
    _beside_its_records(printing).quantize(128).save(PICTURE, optimize=True)


def _blank(form: Form, font: Path) -> Image.Image:
    pen = ImageDraw.Draw(sheet := Image.new("L", SIZE, 255))
    large, small = ImageFont.truetype(font, 40), ImageFont.truetype(font, 21)
    pen.text((60, 45), "Seed order, spring catalogue", 0, large)
    pen.text(
        (60, 650), "Please write one plant on each line, and return this form by post.", 0, small
    )
    for field in form.fields:
        pen.rectangle(field.box, outline=0, width=2)
        place = field.box[0] - 16, (field.box[1] + field.box[3]) / 2
        pen.text(place, field.name.capitalize(), 0, small, "rm")
    (table,) = form.tables
    for left, top, right, bottom, name in ((*one.box, one.name) for one in table.columns):
        pen.text((left + 10, top - 12), name.capitalize(), 0, small, "ls")
        for x in (left, right):
            pen.line((x, top, x, bottom), 0, 2)
        for y in np.linspace(top, bottom, (table.rows or 0) + 1):
            pen.line((left, y, right, y), 0, 2)
    return sheet


def _filled(blank: Image.Image, form: Form, texts: dict[Place, str], font: Path) -> Image.Image:
    pen, random = ImageDraw.Draw(sheet := blank.convert("RGB")), np.random.default_rng(0)
    for place, text in texts.items():
        field = form.named[place.table][place.name]
        left, top, right, bottom = field.box
        if field.tick:
            pen.line((left + 7, top + 16, left + 16, bottom - 7, right + 6, top - 8), INK, 4)
            continue
        foot = top + (bottom - top) * place.row / 4 if place.row else bottom
        start = left + random.uniform(20, 50), foot - random.uniform(8, 14)
        pen.text(start, text, INK, ImageFont.truetype(font, 44), "ls")
    return sheet


def _photographed(sheet: Image.Image) -> Image.Image:
    corners = np.array([(0, 0), (1, 0), (1, 1), (0, 1)], np.float32) * np.array(SIZE, np.float32)
    seen = np.array([(95, 85), (1040, 30), (1125, 745), (45, 815)], np.float32)
    view = cv2.getPerspectiveTransform(corners, seen)
    photo = cv2.warpPerspective(np.asarray(sheet), view, (1170, 850), borderValue=(125, 105, 85))
    light = np.linspace(1, 0.82, photo.shape[1])[:, None] * (0.99, 0.97, 0.92)
    return Image.fromarray((photo * light).astype(np.uint8))


def _beside_its_records(font: Path) -> Image.Image:
    picture, face = Image.new("RGB", (1400, 510), "white"), ImageFont.truetype(font, 18)
    picture.paste(Image.open(FOLDER / "filled.jpg").resize((702, 510), Image.Resampling.LANCZOS))
    records = hwrjax.extract(FOLDER / "filled.jpg", FOLDER / "form.toml")
    pen, top = ImageDraw.Draw(picture), 90
    pen.text((745, 45), "hwrjax extract filled.jpg --form form.toml", "#555", face)
    for before, record in zip([None, *records], records, strict=False):
        rows = [([cell.text for cell in record.cells.values()], "white")]
        if before is None or before.table != record.table:
            rows, top = [(list(record.cells), "#e4e9ee"), *rows], top + 40 * bool(before)
        for texts, fill in rows:
            for left, text in zip(range(745, 1400, 155), texts, strict=False):
                pen.rectangle((left, top, left + 155, top + 44), fill, "#aab")
                pen.text((left + 12, top + 22), text, "black", face, "lm")
            top += 44
    return picture


if __name__ == "__main__":
    main()

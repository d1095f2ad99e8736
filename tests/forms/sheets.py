"""Synthetic forms whose answers lie at known places, and results that need no network."""

import cv2
import numpy as np

from hwrjax.forms.form import Field, FilledPage, Form, Place, ReadCell, Table
from hwrjax.forms.template import corners_of
from hwrjax.models.model_files import BUNDLED_FOLDER

DEMO_FORM = BUNDLED_FOLDER / "demo_form"
WIDTH, HEIGHT, TOP, PITCH, ROWS = 800, 1700, 600, 60, 12
TITLES = ("Harbour survey 1954", "Name of the vessel", "Port of registry", "Signed by the master")
COLUMNS = (
    Field("cargo", (100, TOP, 420, TOP + ROWS * PITCH)),
    Field("tons", (420, TOP, 720, TOP + ROWS * PITCH)),
)
FIELDS = (
    Field("vessel", (100, 200, 600, 270)),
    Field("remarks", (100, 1380, 720, 1560)),
    Field("steam", (96, 426, 144, 474), tick=True),
    Field("sail", (296, 426, 344, 474), tick=True),
)


def put(sheet, text, x, y, size=1.2, shade=60):
    cv2.putText(sheet, text, (x, y), cv2.FONT_HERSHEY_SIMPLEX, size, shade, 1, cv2.LINE_AA)


def blank(titles=TITLES, pitch=PITCH):
    sheet = np.full((HEIGHT, WIDTH), 240, np.uint8)
    for title, y in zip(titles, (90, 180, 550, 1640), strict=True):
        put(sheet, title, 100, y, 1.4, 0)
    put(sheet, "in capitals", 108, 220, 0.6, 0)
    for box in (FIELDS[0].box, FIELDS[1].box, (100, 430, 140, 470)):
        cv2.rectangle(sheet, box[:2], box[2:], 0, 2)
    cv2.circle(sheet, (320, 450), 20, 0, 2)
    for y in range(TOP, TOP + ROWS * PITCH + 1, pitch):
        cv2.line(sheet, (100, y), (720, y), 0, 2)
    for x in (100, 420, 720):
        cv2.line(sheet, (x, TOP), (x, TOP + ROWS * PITCH), 0, 2)
    return sheet


def form_on(image, rows=ROWS):
    table = Table("load", (100, TOP, 720, TOP + ROWS * PITCH), rows, COLUMNS)
    return Form(image, FIELDS, (table,))


def zigzag(sheet, left, top, right, bottom):
    """Stands for a word that fills this box."""
    xs = np.linspace(left, right, max((right - left) // 14, 3))
    points = np.column_stack([xs, np.resize([top, bottom], len(xs))])
    cv2.polylines(sheet, [points.astype(np.int32)], False, 70, 2, cv2.LINE_AA)


def read_page(name, *rows, ink="ink", rejected=()):
    """Each row is the texts of `COLUMNS`. The texts in `rejected` are so."""
    cells = [
        ReadCell(
            Place("load", number, column.name),
            [(text, 0.3 if text in rejected else 0.9), ("rival", 0.05)],
            text in rejected,
            corners_of(
                (10 + 150 * place, 40 * number, 150 + 150 * place, 40 * number + 30)
            ).tolist(),
            "anchor",
        )
        for number, row in enumerate(rows, 1)
        for place, (column, text) in enumerate(zip(COLUMNS, row, strict=True))
    ]
    return FilledPage(name, ink, cells, [])

"""Invisible text for a PDF's pages.

As in Tesseract's PDFs, all characters share one box-shaped glyph, and a table says which is which,
so any script can be searched and copied.
"""

import io
from dataclasses import replace
from itertools import pairwise, zip_longest
from typing import Any

import numpy as np
from jaxtyping import Float

from hwrjax.formats.images import Pixels
from hwrjax.formats.layout import Points
from hwrjax.line_finder.lines import Line
from hwrjax.review.transcript import Transcript
from hwrjax.text import has_right_to_left, visual_order

FONT = "/Unseen"
_ADVANCE, _ASCENT, _DESCENT = 500, 750, -250
"""The glyph's measures, in thousandths of the font's size."""

Placement = Float[np.ndarray, "3 2"]
"""A PDF's matrix: where a pixel to the right and a pixel up lead on the page, and the origin."""
TextSteps = list[tuple[str, str]]
"""Operators, each with the text that it places. Its codes depend on the pages before."""
PlacedWord = tuple[str, Points, bool]
"""A word, its corners clockwise from the top left, and whether a space follows it."""


def placed_lines(page: Transcript) -> list[list[PlacedWord]]:
    """The words of each line, in pixels from the page's bottom left corner."""
    lines, placed = [one for one in page.lines if one.reading.text], []
    for line, following in zip_longest(lines, lines[1:]):
        runs_on = following is not None and _are_level(line.line, following.line)
        words = line.words()
        if has_right_to_left(text := line.reading.text or ""):
            # A PDF holds its glyphs from the left, and its readers put them into logical order.
            along = words[0][1][1] - words[0][1][0]
            words = sorted(words, key=lambda one: one[1][0] @ along)
            shown = iter(visual_order(text).split())
            words = [
                (replace(word, text=next(shown, word.text)), corners) for word, corners in words
            ]
        placed.append(
            [
                (word.text, corners * (1, -1) + (0, page.size[1]), runs_on or n < len(words))
                for n, (word, corners) in enumerate(words, 1)
            ]
        )
    return [words for words in placed if words]


def is_typed(corners: Points, typed: Float[np.ndarray, "characters 2 2"], pixels: Pixels) -> bool:
    """Whether real characters, each given by two opposite corners, make most of a word's ink."""
    low = np.maximum(corners.min(0), 0).astype(int)
    high = np.maximum(corners.max(0), 0).astype(int) + 1
    starts, stops = typed.min(1) - 2, typed.max(1) + 2
    # A watermark's letters are far larger than those that they cross.
    is_small = (stops - starts).max(1) < 1.5 * np.linalg.norm(corners[0] - corners[3]) + 4
    near = is_small & (starts < high).all(1) & (stops > low).all(1)
    patch = np.atleast_3d(pixels[::-1][low[1] : high[1], low[0] : high[0]])
    if not near.any() or not patch.size:
        return False
    contrast = abs(patch - np.median(patch, axis=(0, 1))).max(2)
    ink, covered = contrast > contrast.max() / 3, np.zeros(contrast.shape, bool)
    for left, bottom, right, top in (
        np.hstack([starts - low, stops - low])[near].clip(0).astype(int)
    ):
        covered[bottom:top, left:right] = True
    return bool((ink & covered).sum() > ink.sum() / 2)


def text_steps(lines: list[list[PlacedWord]], placement: Placement) -> TextSteps:
    """Each word and each space is stretched over its own part of the line."""
    matrix = " ".join(f"{number:.7f}" for number in placement.ravel())
    steps = [(f"q {matrix} cm BT 3 Tr", "")]
    for words in filter(None, lines):
        quads = np.array([corners for _, corners, _ in words])
        up = quads[0, 0] - quads[0, 3]
        size = np.linalg.norm(up)
        x, y = along = up[::-1] * (1, -1) / size
        feet = quads[:, [3, 2]].reshape(-1, 2) - up * _DESCENT / 1000
        feet = np.vstack([feet, feet[-1] + 0.1 * size * along])
        pieces = [piece for text, _, spaced in words for piece in (text, " " * spaced)]
        steps.append((f"{FONT} {size:.1f} Tf", ""))
        for piece, (start, stop) in zip(pieces, pairwise(feet), strict=True):
            if piece:
                stretch = max((stop - start) @ along, 0.1) / (len(piece) * size * _ADVANCE / 1000)
                place = f"{x:.5f} {y:.5f} {-y:.5f} {x:.5f} {start[0]:.1f} {start[1]:.1f}"
                steps.append((f"{place} Tm {100 * stretch:.1f} Tz", piece))
    return [*steps, ("ET Q", "")]


class TextLayer:
    """Gives the operators of each page, and then the font that they all share."""

    def __init__(self) -> None:
        self._codes: dict[str, int] = {}

    def operators(self, steps: TextSteps) -> bytes:
        """They paint nothing."""
        lines = []
        for operators, text in steps:
            codes = (self._codes.setdefault(char, len(self._codes) + 1) for char in text)
            shown = "".join(f"{code:04X}" for code in codes)
            lines.append(f"{operators} <{shown}> Tj" if text else operators)
        return "\n".join(lines).encode()

    def font(self, document: Any) -> Any:
        """As an object of this pikepdf document."""
        from pikepdf import Dictionary, Name

        program = _box_font()
        descriptor = Dictionary(
            Type=Name.FontDescriptor,
            FontName=Name.Boxes,
            Flags=5,
            ItalicAngle=0,
            StemV=80,
            Ascent=_ASCENT,
            Descent=_DESCENT,
            CapHeight=_ASCENT,
            FontBBox=[0, _DESCENT, _ADVANCE, _ASCENT],
            FontFile2=document.make_stream(program, Length1=len(program)),
        )
        glyphs = Dictionary(
            Type=Name.Font,
            Subtype=Name.CIDFontType2,
            BaseFont=Name.Boxes,
            DW=_ADVANCE,
            CIDToGIDMap=document.make_stream(b"\0\1" * (len(self._codes) + 1)),
            CIDSystemInfo=Dictionary(Registry="Adobe", Ordering="Identity", Supplement=0),
            FontDescriptor=document.make_indirect(descriptor),
        )
        font = Dictionary(
            Type=Name.Font,
            Subtype=Name.Type0,
            BaseFont=Name.Boxes,
            Encoding=Name("/Identity-H"),
            DescendantFonts=[document.make_indirect(glyphs)],
            ToUnicode=document.make_stream(self._meanings()),
        )
        return document.make_indirect(font)

    def _meanings(self) -> bytes:
        pairs = [
            f"<{code:04X}> <{char.encode('utf-16-be', 'replace').hex()}>"
            for char, code in self._codes.items()
        ]
        blocks = (pairs[start : start + 100] for start in range(0, len(pairs), 100))
        table = [
            "/CIDInit /ProcSet findresource begin 12 dict begin begincmap",
            "/CIDSystemInfo <</Registry (Adobe) /Ordering (UCS) /Supplement 0>> def",
            "/CMapName /Adobe-Identity-UCS def /CMapType 2 def",
            "1 begincodespacerange <0000> <FFFF> endcodespacerange",
            *("\n".join([f"{len(block)} beginbfchar", *block, "endbfchar"]) for block in blocks),
            "endcmap CMapName currentdict /CMap defineresource pop end end",
        ]
        return "\n".join(table).encode()


def _are_level(line: Line, following: Line) -> bool:
    """Viewers take such lines for one, and without a space would run their words together."""
    x, y = following.baseline[0] - line.baseline[-1]
    step = y * line.direction[0] - x * line.direction[1]
    return bool(abs(step) < 0.75 * max(line.height, following.height))


def _box_font() -> bytes:
    from fontTools.fontBuilder import FontBuilder
    from fontTools.pens.ttGlyphPen import TTGlyphPen

    pen, names = TTGlyphPen(None), [".notdef", "box"]
    pen.moveTo((0, _DESCENT))
    for corner in ((0, _ASCENT), (_ADVANCE, _ASCENT), (_ADVANCE, _DESCENT)):
        pen.lineTo(corner)
    pen.closePath()
    builder, file = FontBuilder(1000), io.BytesIO()
    builder.setupGlyphOrder(names)
    builder.setupCharacterMap({})
    builder.setupGlyf(dict.fromkeys(names, pen.glyph()))
    builder.setupHorizontalMetrics(dict.fromkeys(names, (_ADVANCE, 0)))
    builder.setupHorizontalHeader(ascent=_ASCENT, descent=_DESCENT)
    builder.setupNameTable({"familyName": "Boxes", "styleName": "Regular"})
    builder.setupPost()
    builder.save(file)
    return file.getvalue()

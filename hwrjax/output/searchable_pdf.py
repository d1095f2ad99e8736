"""A PDF of scans under invisible text, written a page at a time.

PDF libraries keep every page in memory until the end. As in Tesseract's PDFs, all characters share
one box-shaped glyph, and a table says which is which, so any script can be searched and copied.
"""

import io
import zlib
from itertools import pairwise, zip_longest
from typing import BinaryIO

import numpy as np

from hwrjax.page.lines import Line
from hwrjax.page.transcript import ReadLine, Transcript

_LONG_SIDE = 842
"""Points, as on A4."""
_CATALOGUE, _PAGES, _FONT = 1, 2, 3
_ADVANCE, _ASCENT, _DESCENT = 500, 750, -250
"""The glyph's measures, in thousandths of the font's size."""


class SearchablePdf:
    """Call `add` for each page, and then `finish`."""

    def __init__(self, file: BinaryIO) -> None:
        self._file, self._offsets = file, dict.fromkeys((_CATALOGUE, _PAGES, _FONT), 0)
        self._pages: list[int] = []
        self._codes: dict[str, int] = {}
        file.write(b"%PDF-1.5\n%\xe2\xe3\xcf\xd3\n")

    def add(self, page: Transcript, jpeg: bytes) -> None:
        """One page, shown upright. `jpeg` holds its pixels."""
        (width, height), scale = page.size, _LONG_SIDE / max(page.size)
        colours = "DeviceGray" if page.pixels.ndim == 2 else "DeviceRGB"
        image = self._object(
            f"/Subtype/Image/Width {width}/Height {height}/ColorSpace/{colours}"
            "/BitsPerComponent 8/Filter/DCTDecode",
            jpeg,
        )
        size = f"{width * scale:.3f} 0 0 {height * scale:.3f}"
        steps = [f"q {size} 0 0 cm /Scan Do Q", "BT 3 Tr"]
        lines = [one for one in page.lines if one.reading.text]
        for line, following in zip_longest(lines, lines[1:]):
            runs_on = following is not None and _are_level(line.line, following.line)
            steps += self._text(line, scale, height, runs_on)
        content = self._deflated("\n".join([*steps, "ET"]).encode())
        x, y = sum((one.line.direction * one.line.length for one in page.lines), np.zeros(2))
        self._pages.append(
            self._object(
                f"/Type/Page/Parent {_PAGES} 0 R/Contents {content} 0 R"
                f"/MediaBox[0 0 {width * scale:.3f} {height * scale:.3f}]"
                f"/Rotate {round(np.arctan2(-y, x) / (np.pi / 2)) % 4 * 90}"
                f"/Resources<</XObject<</Scan {image} 0 R>>/Font<</Text {_FONT} 0 R>>>>"
            )
        )

    def finish(self) -> None:
        """The font, the list of pages and the index."""
        self._write_font()
        kids = " ".join(f"{page} 0 R" for page in self._pages)
        self._object(f"/Type/Pages/Count {len(self._pages)}/Kids[{kids}]", number=_PAGES)
        self._object(f"/Type/Catalog/Pages {_PAGES} 0 R", number=_CATALOGUE)
        count, start = len(self._offsets) + 1, self._file.tell()
        rows = "".join(f"{offset:010} 00000 n \n" for offset in self._offsets.values())
        self._file.write(
            f"xref\n0 {count}\n0000000000 65535 f \n{rows}trailer\n"
            f"<</Size {count}/Root {_CATALOGUE} 0 R>>\nstartxref\n{start}\n%%EOF\n".encode()
        )

    def _text(self, line: ReadLine, scale: float, height: int, runs_on: bool) -> list[str]:
        """Each word and each space is stretched over its own part of the line."""
        if not (words := line.words()):
            return []
        quads = np.array([corners for _, corners in words]) * (scale, -scale) + (0, height * scale)
        up = quads[0, 0] - quads[0, 3]
        size = np.linalg.norm(up)
        x, y = along = up[::-1] * (1, -1) / size
        feet = quads[:, [3, 2]].reshape(-1, 2) - up * _DESCENT / 1000
        pieces = [piece for word, _ in words for piece in (word.text, " ")]
        if runs_on:
            feet = np.vstack([feet, feet[-1] + 0.1 * size * along])
        else:
            pieces.pop()
        steps = [f"/Text {size:.2f} Tf"]
        for piece, (start, stop) in zip(pieces, pairwise(feet), strict=True):
            stretch = max((stop - start) @ along, 0.1) / (len(piece) * size * _ADVANCE / 1000)
            codes = "".join(f"{self._codes.setdefault(c, len(self._codes) + 1):04X}" for c in piece)
            place = f"{x:.5f} {y:.5f} {-y:.5f} {x:.5f} {start[0]:.2f} {start[1]:.2f}"
            steps.append(f"{place} Tm {100 * stretch:.2f} Tz <{codes}> Tj")
        return steps

    def _write_font(self) -> None:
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
        program = _box_font()
        descriptor = self._object(
            f"/Type/FontDescriptor/FontName/Boxes/Flags 5/ItalicAngle 0/StemV 80/Ascent {_ASCENT}"
            f"/Descent {_DESCENT}/CapHeight {_ASCENT}/FontBBox[0 {_DESCENT} {_ADVANCE} {_ASCENT}]"
            f"/FontFile2 {self._object(f'/Length1 {len(program)}', program)} 0 R"
        )
        glyphs = self._deflated(b"\0\1" * (len(self._codes) + 1))
        font = self._object(
            f"/Type/Font/Subtype/CIDFontType2/BaseFont/Boxes/DW {_ADVANCE}/CIDToGIDMap {glyphs} 0 R"
            "/CIDSystemInfo<</Registry(Adobe)/Ordering(Identity)/Supplement 0>>"
            f"/FontDescriptor {descriptor} 0 R"
        )
        meanings = self._deflated("\n".join(table).encode())
        self._object(
            f"/Type/Font/Subtype/Type0/BaseFont/Boxes/Encoding/Identity-H"
            f"/DescendantFonts[{font} 0 R]/ToUnicode {meanings} 0 R",
            number=_FONT,
        )

    def _deflated(self, stream: bytes) -> int:
        return self._object("/Filter/FlateDecode", zlib.compress(stream))

    def _object(self, entries: str, stream: bytes = b"", number: int = 0) -> int:
        number = number or len(self._offsets) + 1
        self._offsets[number] = self._file.tell()
        length = f"/Length {len(stream)}" * bool(stream)
        body = b"stream\n%b\nendstream\n" % stream if stream else b""
        self._file.write(f"{number} 0 obj\n<<{entries}{length}>>\n".encode() + body + b"endobj\n")
        return number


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

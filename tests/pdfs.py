"""PDF files of a chosen structure."""

import io

import numpy as np
from pypdf import PdfWriter, generic

HELVETICA = {"/Type": "/Font", "/Subtype": "/Type1", "/BaseFont": "/Helvetica"}


def grey(width, height, **entries):
    """An image XObject of light stripes."""
    pixels = np.tile(np.arange(width) % 2 * 50 + 200, (height, 1)).astype(np.uint8)
    own = {"Subtype": "/Image", "Width": width, "Height": height, "BitsPerComponent": 8}
    return _named(own | {"ColorSpace": "/DeviceGray"} | entries), pixels.tobytes()


def form(content, drawn, **entries):
    own = {"Subtype": "/Form", "BBox": [0, 0, 9999, 9999], "Resources": {"/XObject": _named(drawn)}}
    return _named(own | entries), content.encode()


def one_page(path, content, drawn=None, size=(144, 72), edit=None, **entries):
    """`edit` may change the writer before it writes."""
    writer = PdfWriter()
    resources = {"/XObject": _named(drawn or {}), "/Font": {"/F": HELVETICA}}
    own = {"Contents": ({}, content.encode()), "Resources": resources} | entries
    writer.add_blank_page(*size).update(_as_pdf(writer, _named(own)))
    if edit:
        edit(writer)
    writer.write(file := io.BytesIO())
    path.write_bytes(file.getvalue())
    return path


def _named(entries):
    return {f"/{key}": value for key, value in entries.items()}


def _as_pdf(writer, value):
    """A `str` is a name, and a pair is a stream's entries and data."""
    match value:
        case dict():
            pairs = ((generic.NameObject(key), _as_pdf(writer, one)) for key, one in value.items())
            return generic.DictionaryObject(pairs)
        case list():
            return generic.ArrayObject(_as_pdf(writer, one) for one in value)
        case (entries, content):
            stream = generic.DecodedStreamObject()
            stream.update(_as_pdf(writer, entries))
            stream.set_data(content)
            return writer._add_object(stream if "/Filter" in entries else stream.flate_encode())
    kinds = {str: generic.NameObject, bool: generic.BooleanObject, int: generic.NumberObject}
    return kinds.get(type(value), generic.FloatObject)(value)

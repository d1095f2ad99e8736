import numpy as np
from PIL import Image

import hwrjax
from hwrjax.line_finder.lines import Line
from hwrjax.pages import page_reading
from tests.factories import TOWNS
from tests.pages.drawn import written


def test_lines_with_numpys_numbers_are_written_and_read_again(tmp_path, monkeypatch, neural, towns):
    pixels, _ = written([(1, 43, 31)], (320, 320), height=44)
    Image.fromarray(pixels).save(scan := tmp_path / "scan.png")
    line = Line(np.array([[35.0, 62], [260, 62]]), np.float32(34), np.float32(16), np.int64(0))
    monkeypatch.setattr(page_reading, "find_lines", lambda *_: [line])
    for _ in range(2):
        hwrjax.transcribe(scan, neural, towns, out=tmp_path / "read")
        assert (tmp_path / "read/scan.txt").read_text("utf-8").split() == [TOWNS[0]]

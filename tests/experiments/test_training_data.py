"""The synthetic ink that the bundled models learn from, and its way to another machine."""

import numpy as np
import pytest

from experiments.alphabets import LATIN
from experiments.packs import pack, unpacked
from experiments.synthetic.accents import BASELINE, ROWS, X_HEIGHT, accent, bare


def drawn_on_a_block(char):
    ink = np.zeros((ROWS, 60), np.float32)
    ink[BASELINE - X_HEIGHT : BASELINE, 22:38] = 0.5
    before, edges = ink.copy(), np.repeat([[20], [40]], ROWS, 1)
    assert accent(ink, char, edges, 2.0, np.random.default_rng(1))
    return np.nonzero(ink - before > 0.1)[0]


def test_every_accented_letter_of_the_alphabet_can_be_drawn():
    accented = [char for char in LATIN if len(bare(char)) == 1 and bare(char) not in (char, "ı")]
    assert len(accented) > 120
    assert all(len(drawn_on_a_block(char)) for char in accented if char not in "ıŁĐ")


@pytest.mark.parametrize(("char", "side"), [("ś", -1), ("č", -1), ("ą", 1), ("ș", 1)])
def test_an_accent_lies_on_its_own_side_of_the_letter(char, side):
    assert side * (drawn_on_a_block(char).mean() - (BASELINE - X_HEIGHT / 2)) > X_HEIGHT / 2


def test_packed_lines_come_back_with_their_texts_from_parts_of_a_limited_size(tmp_path):
    def draw(random):
        shade = int(random.integers(1, 200))
        return np.full((64, 16 + shade), shade, np.uint8), f"żółw {shade}"

    pack(draw, 50, tmp_path, most=3000)
    sizes = [part.stat().st_size for part in tmp_path.iterdir()]
    assert len(sizes) > 2 and max(sizes) <= 3000
    again, random = unpacked(tmp_path), np.random.default_rng(0)
    for canvas, text in (again(random) for _ in range(30)):
        assert text == f"żółw {canvas.shape[1] - 16}"
        assert canvas.mean() == pytest.approx(canvas.shape[1] - 16, abs=3)

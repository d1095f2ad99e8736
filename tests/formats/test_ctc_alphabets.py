import numpy as np
import pytest

from hwrjax import HwrjaxError
from hwrjax.formats.ctc_alphabets import read_alphabet
from hwrjax.formats.ctc_output import Saved, interpret


@pytest.mark.parametrize(
    ("content", "tokens"),
    [
        ("a 1\n<ctc> 0\n<space> 2\n", ["<ctc>", "a", "<space>"]),
        ("a\r\n \r\nb\r\n", ["a", " ", "b"]),
        (" ab\n", [" ", "a", "b"]),
        ("a b ch d\n", ["a", "b", "ch", "d"]),
        ("a\t1\n \t2\n", ["a", " "]),
        ('{"a": 1,\n "[PAD]": 2, "|": 0}', ["|", "a", "[PAD]"]),
        ('{"model": {"type": "BPE", "vocab": {"b": 1, "a": 0}}}', ["a", "b"]),
        ('{"0": "a", "1": "b"}', ["a", "b"]),
        ("('-', '|', 'E')", ["-", "|", "E"]),
        ("[PAD]\n[UNK]\n", ["[PAD]", "[UNK]"]),
        ("<unk>\t0\n▁a\t-2.5\nb\t-3\n", ["<unk>", "▁a", "b"]),
        ("| 900\nE 500\n", ["<s>", "<pad>", "</s>", "<unk>", "|", "E"]),
        ("```\na\nb\n```", ["a", "b"]),
    ],
)
def test_files_of_other_tools(tmp_path, content, tokens):
    (tmp_path / "syms.txt").write_bytes(content.encode())
    assert read_alphabet(tmp_path / "syms.txt") == tokens


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ('{"a": 0, "b": 2}', "skip"),
        ('{"a": 0', "JSON"),
        ('{"x": {"a": 0}, "y": {"a": 0}}', "single"),
    ],
)
def test_a_bad_vocabulary_names_the_cause(tmp_path, content, cause):
    (tmp_path / "vocab.json").write_text(content)
    with pytest.raises(HwrjaxError, match=f"vocab.json.*{cause}"):
        read_alphabet(tmp_path / "vocab.json")


@pytest.mark.parametrize("frames", [3, 4, 5, 6, 7])
@pytest.mark.parametrize(
    ("tokens", "classes"),
    [
        ("<pad> <s> | a", "_? a"),
        ("a | [UNK] [PAD]", "a ?_"),
        ("a | [UNK] [PAD]", "a ?_??"),
        ("<s> <pad> | a", "_? a"),
        ("- | a b", "_ ab"),
        ("- a b", "-ab_"),
        ("a <BLANK> <SPACE> b", "a_ b"),
        ("<eps> <blk> a b", "?_ab"),
        ("<eps> <ctc> a b #0 #1", "_ab"),
        ("a b c", "_abc "),
        ("a ▁ ∅", "_a?? "),
        ("| { } a", "_|{}a"),
    ],
)
def test_each_class_gets_its_meaning_whatever_the_number_of_frames(tokens, classes, frames):
    """In `classes`, _ is the blank, and ? a class that spells nothing."""
    matrix = np.full((frames, len(classes)), 0.01)
    matrix[:, classes.index("_")] = 1.01 - 0.01 * len(classes)
    ((blank, speller),) = interpret(Saved(matrix, alphabet=tokens.split()), None, None).conventions
    shown = [symbol if symbol.isascii() else "?" for symbol in speller.alphabet]
    assert "".join([*shown[:blank], "_", *shown[blank:]]) == classes

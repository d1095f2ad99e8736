import csv
import io

import pytest
from hypothesis import given
from hypothesis import strategies as st

from hwrjax import Hypothesis, Reading
from hwrjax.formats.printing import Format, csv_line, format_reading, opening


@given(st.text('aß=+-@,;"\n\t (', min_size=1, max_size=8))
def test_csv_keeps_every_entry_and_none_is_a_formula(text):
    reading = Reading(input=text, hypotheses=(Hypothesis(text=text, score=-1.5, confidence=1),))
    content = (opening(Format.CSV) + format_reading(reading, Format.CSV)).encode()
    assert content.startswith(b"\xef\xbb\xbf")
    (row,) = csv.DictReader(io.StringIO(content.decode("utf-8-sig"), newline=""))
    for cell in (row["input"], row["text"]):
        assert cell.removeprefix("'") == text
        assert cell.lstrip(" ")[:1] not in set("=+-@\t")
    assert row["score"] == "-1.5"


@pytest.mark.parametrize("amount", ["-7", "+3.50", "-.5", "-12,50", "-1,250.00", "-1 250,00"])
def test_a_signed_number_stays_a_number_until_anything_follows_it(amount):
    others = [f"{amount}+1", f"{amount}*A1", f"-{amount}", f"={amount}", f"{amount}\n=1"]
    (row,) = csv.reader(io.StringIO(csv_line([amount, *others]), newline=""))
    assert row == [amount, *(f"'{text}" for text in others)]

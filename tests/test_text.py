import pytest
from bidi import get_display
from hypothesis import given
from hypothesis import strategies as st

from hwrjax.text import logical_order, visual_characters, visual_order


@pytest.mark.parametrize(
    ("logical", "visual"),
    [
        ("Ulm 12", "Ulm 12"),
        ("אב גד", "דג בא"),
        ("אב 120 ג", "ג 120 בא"),
        ("باب ١٢", "١٢ باب"),
        ("אב (ג) abc", "abc (ג) בא"),
        ("م\u200cی 3.5", "3.5 ی\u200cم"),
    ],
)
def test_digits_and_latin_keep_their_direction(logical, visual):
    assert visual_order(logical) == visual
    assert visual_order(logical_order(visual)) == visual
    assert logical_order(visual) == logical


@given(st.lists(st.text("אבمد12١a-.", min_size=1, max_size=4), min_size=1, max_size=4))
def test_the_order_is_that_of_a_second_implementation(words):
    text = " ".join(words)
    assert visual_order(text) == get_display(text)
    assert "".join(text[index] for index, _ in visual_characters(text)) == visual_order(text)

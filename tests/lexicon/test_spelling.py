from itertools import product

import pytest
from hypothesis import given
from hypothesis import strategies as st

from hwrjax.lexicon.spelling import Speller, match_characters, spell_entries, spelling_limit


def spellings(entries, alphabet):
    found = [set() for _ in entries]
    for index, spelling in spell_entries(entries, alphabet):
        found[index].add(spelling)
    return found


@pytest.mark.parametrize(
    ("entry", "alphabet", "spelling"),
    [
        ("ệ", "e\u0323\u0302", "e\u0323\u0302"),
        ("ệ", "eê\u0323", "ê\u0323"),
        ("Ệ", "e\u0302", "e\u0302"),
        ("한", "\u1112\u1161\u11ab", "\u1112\u1161\u11ab"),
        ("l'a", "la’", "l’a"),
        ("م\u200cی", "می", "یم"),
    ],
)
def test_stand_ins(entry, alphabet, spelling):
    assert spellings([entry], alphabet) == [{spelling}]
    places = match_characters(entry, spelling, alphabet)
    assert sorted(place for own in places for place in own) == list(range(len(spelling)))


def test_turkish_i_is_cased_as_in_turkish():
    assert spellings(["KIR", "KİR"], "KIİRkıir") == [{"KIR", "Kır"}, {"KİR", "Kir"}]
    assert spellings(["KIR", "KİR"], "kıir") == [{"kır"}, {"kir"}]
    assert spellings(["kır", "kiğ"], "KIİRĞ") == [{"KIR"}, {"KİĞ"}]
    assert spellings(["KIR"], "KIİRkıir") == [{"KIR", "Kir"}]


@given(st.text("ab", min_size=1, max_size=5))
def test_every_division_into_tokens_is_a_spelling(entry):
    speller = Speller("abXYZ", (("X", "ab"), ("Y", "aa"), ("Z", "bab")))
    strings = ("".join(one) for n in range(1, 6) for one in product(speller.alphabet, repeat=n))
    texts = str.maketrans(speller.texts)
    assert spellings([entry], speller) == [{s for s in strings if s.translate(texts) == entry}]


def test_of_very_many_divisions_the_shortest_and_the_plainest_are_kept():
    (found,) = spellings(["a" * 40], Speller("aX", (("X", "aa"),)))
    assert {"X" * 20, "a" * 40} <= found and len(found) == spelling_limit(1) + 1


def test_a_sharp_s_that_a_pattern_spells_as_two_capitals_gets_both():
    assert match_characters("Maße", "MaSSe", "MaßesS")[2:] == [range(2, 4), range(4, 5)]

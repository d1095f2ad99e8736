import itertools
import re

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import hwrjax
from experiments.alphabets import LATIN
from hwrjax.grammar.definitions import Pattern
from hwrjax.grammar.regex import DEAD, Restorer
from hwrjax.reading.spelled_grammars import spell_grammar
from hwrjax.search import pattern_search
from hwrjax.search.second_level import second_level
from tests.factories import random_log_probs, spoken
from tests.grammar import enumeration

ALPHABET = "ab 12"
COUNTS = {"a": 5, "ab": 3, "b a": 2, "a1": 1, "bb": 8, "abab": 4}
REGEXES = st.recursive(
    st.sampled_from(["a", "b", " ", r"\d", "[^a]", ".", "(?i:A)", "[x-z]", "", r"\b"]),
    lambda inner: (
        st.builds("{}{}".format, inner, inner)
        | st.builds("(?:{}|{})".format, inner, inner)
        | st.builds("({}){}".format, inner, st.sampled_from([*"*+?", "{0}", "{2}", "{,2}", "{2,}"]))
    ),
    max_leaves=5,
)
STRINGS = ["".join(s) for n in range(1, 5) for s in itertools.product("ab 1", repeat=n)]


def accepts(automaton, text, alphabet=ALPHABET):
    state = 0
    for char in text:
        if (state := automaton.targets[state, alphabet.index(char)]) == DEAD:
            return False
    return automaton.finals[state]


@pytest.mark.filterwarnings("ignore:.*the model lacks")
@given(REGEXES)
def test_the_automaton_accepts_what_python_matches(regex):
    matches = [text for text in STRINGS if re.fullmatch(regex, text)]
    try:
        automaton = Pattern(regex).expression.compile(ALPHABET)
    except hwrjax.HwrjaxError:
        assert not matches
    else:
        assert [text for text in STRINGS if accepts(automaton, text)] == matches


def prior_under(regex):
    """The best log prior with which a text matches, by trying every entry in every place."""
    ways = []
    for entries in itertools.product(COUNTS, repeat=regex.count("{lexicon}")):
        filled = regex
        for entry in entries:
            filled = filled.replace("{lexicon}", f"({entry})", 1)
        ways.append((re.compile(filled), np.log([COUNTS[e] / 23 for e in entries]).sum()))
    return lambda text: max((w for way, w in ways if way.fullmatch(text)), default=-np.inf)


@pytest.mark.parametrize(
    ("case", "regex"),
    [
        *itertools.product(
            [enumeration.ctc_case],
            [r"\d{1,3}", r".{1,6}", r"[ab]{1,3}( \d)?", "a{4}", "(ab|1){1,3}2?"],
        ),
        *itertools.product(
            [enumeration.ctc_case, enumeration.span_case],
            [r"{lexicon} ?\d*", r".*{lexicon}", "a*{lexicon}b?"],
        ),
    ],
)
def test_the_matches_are_the_best_of_all_matches_and_proved(case, regex):
    lexicon = hwrjax.load_lexicon(COUNTS) if "{lexicon}" in regex else None
    graph = spell_grammar(Pattern(regex, lexicon), ALPHABET).graph
    for seed in range(3):
        table, scores = case(seed, ALPHABET)
        found = enumeration.search(table, graph)
        expected = enumeration.ranked(scores, prior_under(regex))
        enumeration.assert_same(enumeration.listed(found, ALPHABET), expected[:3])
        assert found.best.scores[-1] >= found.trace.upper_bound[0]


def test_a_finite_pattern_gives_what_the_list_of_its_matches_gives():
    regex, random = r"[ab]{1,2} ?\d", np.random.default_rng(0)
    strings = ("".join(s) for n in (2, 3, 4) for s in itertools.product(ALPHABET, repeat=n))
    lexicon = hwrjax.load_lexicon([text for text in strings if re.fullmatch(regex, text)])
    words = [random_log_probs(random, frames, 6) for frames in (1, 4, 9, 30)]
    ours, lists = (
        hwrjax.decode(words, ALPHABET, one, blank="first") for one in (Pattern(regex), lexicon)
    )
    for one, other in zip(ours, lists, strict=True):
        assert one.proved and other.proved
        for ours, theirs in zip(one.hypotheses, other.hypotheses, strict=True):
            assert [(c.char, c.frames) for c in ours.characters] == [
                (c.char, c.frames) for c in theirs.characters
            ]
        scores = ([h.score for h in reading.hypotheses] for reading in (one, other))
        np.testing.assert_allclose(*scores, atol=1e-3)


def test_an_entry_comes_back_as_the_list_has_it():
    pattern = Pattern(r"{lexicon} \d+", hwrjax.load_lexicon(["Bäb", "b a", "bb"]))
    (reading,) = hwrjax.decode(spoken("bab 12", ALPHABET), ALPHABET, pattern, blank="first")
    assert reading.text == "Bäb 12" and reading.hypotheses[0].characters[4].frames == (12, 13)


@pytest.mark.parametrize(
    "regex", [r"\b\d{2}\b", r"^\b(a|.1)\b$", r"\b.+", r"(\b\w+\b ?)+", r"\ba\b|\b1+\b"]
)
def test_word_boundaries_hold_as_in_python(regex):
    automaton = Pattern(regex).expression.compile(ALPHABET)
    assert [accepts(automaton, s) for s in STRINGS] == [
        bool(re.fullmatch(regex, s)) for s in STRINGS
    ]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("regex", "matches"),
    [
        ("(?i:a)’b|b", ["a’b", "b"]),
        (r"\d([–—]\d)?", ["1", "1–1"]),
        ("[à-á]\xa0?b|æ", ["àb", "à\xa0b", "æ"]),
        ("a[–-]b\xad1", ["a-b\xad1"]),
    ],
)
def test_characters_that_the_model_lacks_fall_back_as_in_a_list(regex, matches):
    alphabet = "abe1'- "
    expression = Pattern(regex).expression
    automaton, restored = expression.compile(alphabet), Restorer(expression, alphabet)
    found = [
        "".join(restored(letters))
        for size in range(1, 5)
        for letters in itertools.product(alphabet, repeat=size)
        if accepts(automaton, letters, alphabet)
    ]
    assert sorted(found) == sorted(matches)


def test_a_match_comes_back_with_the_patterns_own_characters_around_an_entry():
    pattern = Pattern(r"Á{lexicon}\u202f\d", hwrjax.load_lexicon(["Bäb", "b a", "bb"]))
    (reading,) = hwrjax.decode(spoken("abab 1", ALPHABET), ALPHABET, pattern, blank="first")
    assert reading.text == "ÁBäb\u202f1" and reading.hypotheses[0].characters[5].frames == (15, 16)


def test_a_walk_that_gives_up_says_so_under_vmap_too(monkeypatch):
    monkeypatch.setattr(pattern_search, "_LANES", 4)
    monkeypatch.setattr(pattern_search, "_WORK", 4 * 65 * 8)
    graph = spell_grammar(Pattern(".{1,6}"), ALPHABET).graph
    cases = [enumeration.ctc_case(seed, ALPHABET, sharpness=0.5) for seed in range(3)]
    tables = jax.tree.map(lambda *arrays: np.stack(arrays), *(table for table, _ in cases))
    batch = jax.vmap(lambda table: second_level(table, graph, count=2))(tables)
    for place, (_, scores) in enumerate(cases):
        found = jax.tree.map(lambda array, at=place: array[at], jax.device_get(batch))
        enumeration.assert_upper_bound_holds(
            found, ALPHABET, enumeration.ranked(scores, lambda _: 0)
        )
        assert found.best.scores[-1] < found.trace.upper_bound[0]


@pytest.mark.parametrize(
    ("regex", "cause"),
    [
        ("(a", "not a regular expression"),
        ("[[:digit:]]", "not a regular expression"),
        (r"(a)\1", "backreference"),
        ("a(?=b)b", "lookaround"),
        (r"a\Bb", "inside it"),
        (r"a\bb", "matches nothing"),
        ("a^b", "anchor"),
        ("[x-z]+", "matches nothing"),
        ("", "matches nothing"),
        ("(a{1000}){1000}", "limit of 1,024 states"),
        ("[ab]*a[ab]{40}", "limit of 1,024 states"),
        ("{lexicon} 1", "Give a lexicon"),
    ],
)
def test_a_pattern_that_cannot_be_searched_is_refused(regex, cause):
    with pytest.raises(hwrjax.HwrjaxError, match=cause):
        spell_grammar(Pattern(regex), ALPHABET)


def test_anchors_escaped_braces_and_missing_characters():
    assert accepts(Pattern(r"^a$|\Ab\Z").expression.compile(ALPHABET), "b")
    assert not Pattern(r"\{lexicon}|[{lexicon}]").expression.has_entry
    for regex in (r"\d€?", r"(?i)\d€?", r"[\d€]", r"[\d€-€]"):
        with pytest.warns(hwrjax.HwrjaxWarning, match="lacks '€'"):
            Pattern(regex).expression.compile(ALPHABET)
    with pytest.warns(hwrjax.HwrjaxWarning, match="lacks '×÷"):
        assert len(Pattern("[À-ž]{1,60}").expression.compile(LATIN).finals) == 61
    assert accepts(Pattern("aß").expression.compile("aßS"), "aSS", "aßS")
    with pytest.raises(hwrjax.HwrjaxError, match="does not use"):
        Pattern("a", hwrjax.load_lexicon(["a"]))

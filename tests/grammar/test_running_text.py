import functools
import math
import re

import jax
import numpy as np
import pytest

import hwrjax
from hwrjax.grammar.kinds import RunningText
from hwrjax.grammar.kneser_ney import estimate
from hwrjax.grammar.shapes import NUMBER
from hwrjax.io.language_models import load_language_model
from hwrjax.pipeline.grammars import spell_grammar
from hwrjax.pipeline.weight_fitting import descend
from hwrjax.search.grammars import search_grammar
from hwrjax.search.prefix_beam import prefix_beam
from tests.grammar import enumeration
from tests.grammar.test_language_models import backed_off

ALPHABET = "abA '1"
COUNTS = {"a": 9, "ab": 4, "b": 1, "a'b": 6, "bab": 2}
SENTENCES = ["a b a", "ab ab b", "ba a", "b 1 a", "a b ba"]
WEIGHTS = (0.7, 1.2, 2.0, 0.6)
ROWS = {ngram: rest for ngram, *rest in estimate(map(str.split, SENTENCES))}


@functools.cache
def grammar():
    text = RunningText(hwrjax.load_lexicon(COUNTS), load_language_model(SENTENCES), weights=WEIGHTS)
    return jax.device_get(spell_grammar(text, ALPHABET).graph)


def word_weight(word, history):
    """The weight of a known word and the history after it, straight from the counts and rows."""
    scale, bonus, _, share = WEIGHTS
    modelled = (word,) in ROWS
    chance = (1 - share) * COUNTS.get(word, 0) / sum(COUNTS.values())
    chance += share * 10 ** backed_off(ROWS, history, word) if modelled else 0
    weight = scale * math.log(chance) + bonus if chance else -math.inf
    return weight, (*history, word)[-2:] if modelled else ()


@functools.cache
def prior(text):
    """Word by word, the better of the known word and its spelling, plus the cost of the shapes."""
    loop, shape, style, shapes = grammar(), 0, 0.0, []
    for symbol in map(ALPHABET.index, text):
        shape, style = loop.shapes[shape, symbol], style + loop.styles[shape, symbol]
        shapes.append(shape)
    done = [(0.0, ("<s>",))]
    words = list(re.finditer(r"\w+", text.lower()))
    for place, word in enumerate(words):
        groups = [0, 0, *loop.groups[[ALPHABET.index(char) for char in word[0]]], 0]
        letters = loop.letters.reshape(48, 48, 48)[groups[:-2], groups[1:-1], groups[2:]].sum()
        spelled = letters + loop.endings[NUMBER if shapes[word.end() - 1] == NUMBER else 0]
        known, history = word_weight(word[0], done[-1][1])
        ways = [(done[-1][0] + max(known, spelled), history)]
        if place:
            whole = text.lower()[words[place - 1].start() : word.end()]
            known, history = word_weight(whole, done[-2][1])
            ways.append((done[-2][0] + known, history))
        done.append(max(ways))
    return done[-1][0] + style


def test_the_text_is_the_best_of_all_strings_under_vmap():
    cases = [enumeration.ctc_case(seed, ALPHABET, sharpness=2) for seed in range(6)]
    tables = jax.tree.map(lambda *arrays: np.stack(arrays), *(table for table, _ in cases))
    batch = jax.jit(jax.vmap(functools.partial(prefix_beam, count=3, beam=96), (0, None)))(
        tables, grammar()
    )
    proved = 0
    for place, (_, scores) in enumerate(cases):
        found = jax.tree.map(lambda array, at=place: array[at], jax.device_get(batch))
        expected = enumeration.ranked(scores, prior)
        enumeration.assert_same(enumeration.listed(found, ALPHABET), expected[:3])
        enumeration.assert_ceiling_holds(found, ALPHABET, expected)
        proved += found.best.scores[0] >= found.trace.ceiling[0]
    assert proved


def test_a_span_table_gives_the_best_text_too():
    for seed in range(4):
        table, scores = enumeration.span_case(seed, ALPHABET)
        found, expected = (
            search_grammar(table, grammar(), count=1),
            enumeration.ranked(scores, prior),
        )
        enumeration.assert_same(enumeration.listed(found, ALPHABET), expected[:1])
        enumeration.assert_ceiling_holds(found, ALPHABET, expected)


def test_known_words_are_told_from_spelled_ones():
    lexicon = hwrjax.load_lexicon(["l", "homme", "aujourd'hui", "New York", "etc."])
    spelled = spell_grammar(RunningText(lexicon), "abcdefghijklmnopqrstuvwxyzHLY'’-(),.12")
    known = ["L’Homme,", "(aujourd'hui)", "York", "etc", "12.1", "-", "aujourd'hui-homme"]
    assert all(map(spelled.is_known, known))
    assert not any(map(spelled.is_known, ["hui", "l'homm", "homme-x", "12a"]))


@pytest.mark.parametrize(
    "weights", [(1, 2), (0, 1, 1, 0.5), (1, 1, 1, 1), "abcd", (1, 1, np.nan, 0.5)]
)
def test_weights_that_make_no_sense_are_refused(weights):
    with pytest.raises(hwrjax.HwrjaxError, match="four numbers"):
        RunningText(weights=weights)


def test_descent_finds_the_bottom_of_a_bowl():
    def errors(point):
        return (point[0] - 0.3) ** 2 + (point[1] + 2) ** 2 + point[2]

    assert descend(errors, (0.6, 1, 7), (0.1, 0.5, 0)) == (0.3, -2, 7)

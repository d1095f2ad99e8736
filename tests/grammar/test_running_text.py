import functools
import itertools
import json
import math
import re
from types import SimpleNamespace

import jax
import numpy as np
import pytest

import hwrjax
from experiments.peers.arpa import write_arpa
from hwrjax.formats.ground_truth import Sample
from hwrjax.formats.language_models import load_language_model
from hwrjax.grammar.definitions import RunningText
from hwrjax.grammar.ngrams import estimate
from hwrjax.grammar.punctuation import NUMBER, shape_automaton
from hwrjax.reading.frames import LineFrames
from hwrjax.reading.spelled_grammars import spell_grammar
from hwrjax.search.second_level import second_level
from hwrjax.training import weight_fitting
from hwrjax.training.weight_fitting import descend
from tests.factories import spoken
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


def test_every_score_is_exact_and_what_is_proved_is_the_best_of_all_strings():
    proved = same = 0
    for seed in range(10):
        table, scores = enumeration.ctc_case(seed, ALPHABET, frames=4 + (seed < 2))
        found, expected = enumeration.search(table, grammar()), enumeration.ranked(scores, prior)
        enumeration.assert_upper_bound_holds(found, ALPHABET, expected)
        enumeration.assert_same(enumeration.listed(found, ALPHABET)[:1], expected[:1])
        same += [t for t, _ in enumeration.listed(found, ALPHABET)] == [t for t, _ in expected[:3]]
        proved += found.best.scores[-1] >= found.trace.upper_bound[0]
    assert same >= 9 and 0 < proved <= same


def test_a_model_of_characters_weighs_each_one_and_the_search_stays_exact(tmp_path):
    tokens = {"a": "a", "b": "b", "A": "a", " ": "<space>"}
    estimated = list(estimate([tokens[char] for char in one if char != "1"] for one in SENTENCES))
    rows = {ngram: rest for ngram, *rest in estimated}
    write_arpa(estimated, tmp_path / "letters.arpa")
    text = RunningText(None, load_language_model(tmp_path / "letters.arpa"), weights=WEIGHTS)
    shapes, styles = shape_automaton(ALPHABET)

    def weight(string):
        shape, total, history = 0, 0.0, ("<s>",)
        for char in string:
            symbol = ALPHABET.index(char)
            shape, total = shapes[shape, symbol], total + styles[shape, symbol]
            if char in tokens:
                total += 0.7 * 0.6 * (math.log(10) * backed_off(rows, history, tokens[char]) + 2.5)
                history = (history[-1], tokens[char])
        return total

    for seed in range(2, 6):
        table, scores = enumeration.ctc_case(seed, ALPHABET, frames=4)
        found = enumeration.search(table, spell_grammar(text, ALPHABET).graph)
        expected = enumeration.ranked(scores, weight)
        enumeration.assert_upper_bound_holds(found, ALPHABET, expected)
        enumeration.assert_same(enumeration.listed(found, ALPHABET)[:1], expected[:1])


def test_under_a_model_of_characters_a_clear_word_is_not_doubted_for_being_unlisted(tmp_path):
    write_arpa(list(estimate([["a", "b", "<space>", "b", "a"]])), tmp_path / "letters.arpa")
    text = RunningText(None, load_language_model(tmp_path / "letters.arpa"))
    (reading,) = hwrjax.decode(spoken("ab ba", "ab "), "ab ", text, blank="first")
    assert reading.text == "ab ba" and reading.confidence > 0.8


def test_an_address_is_spared_the_cost_of_its_marks_and_nothing_else_is():
    alphabet = "abcmowAW .,@/"
    spared = ["a.b@c", "A.b@a.b/c", "WWW.a.b", "a.b.com", "a.com/b.c", "a.com,"]
    texts = [*spared, "a.b", "a.coma", "a.co", "ww.a", "a.b a@b", "a@b a.b", "a.b.com a,b"]
    loop, (shapes, styles) = spell_grammar(RunningText(), alphabet).graph, shape_automaton(alphabet)

    def cost(word):
        shape, total = 0, 0.0
        for symbol in map(alphabet.index, word):
            shape, total = shapes[shape, symbol], total + styles[shape, symbol]
        return 0 if word in (*spared, "a@b") else total

    advance = jax.jit(lambda state, symbol: loop.advance(state, symbol))
    judge = jax.jit(lambda state: (loop.finish(state), loop.upper_bound(state)))
    for text in texts:
        symbols = np.array([*map(alphabet.index, text)], np.int32)
        weights, upper_bounds = zip(
            *map(judge, itertools.accumulate(symbols, advance, initial=loop.start())), strict=True
        )
        assert weights[-1] == pytest.approx(sum(map(cost, text.split())))
        assert weights[-1] <= min(upper_bounds)


def test_a_span_table_gives_the_best_text_too():
    for seed in range(4):
        table, scores = enumeration.span_case(seed, ALPHABET)
        found, expected = enumeration.search(table, grammar(), 1), enumeration.ranked(scores, prior)
        enumeration.assert_same(enumeration.listed(found, ALPHABET), expected[:1])
        enumeration.assert_upper_bound_holds(found, ALPHABET, expected)


def test_the_command_mends_a_doubtful_word_and_spells_out_a_clear_one(cli, tmp_path):
    chances = np.exp(2 * spoken(" Ab  bbb' bAbba 11", ALPHABET))
    chances[18, 1:3] = 0.4, 0.6
    np.savez(
        tmp_path / "line.npz",
        probs=chances / chances.sum(1, keepdims=True),
        alphabet=["<ctc>", *ALPHABET],
    )
    (tmp_path / "words.tsv").write_text("".join(f"{w}\t{n}\n" for w, n in COUNTS.items()))
    (tmp_path / "text.txt").write_text("\n".join(SENTENCES))
    command = [
        "decode",
        tmp_path / "line.npz",
        "--running-text",
        "--lexicon",
        tmp_path / "words.tsv",
    ]
    command += ["--language-model", tmp_path / "text.txt", "--weights", "0.7,1.2,6,0.6"]
    reading = json.loads(cli(*command, "--format", "json").stdout)
    best = reading["hypotheses"][0]
    assert best["text"] == "".join(c["char"] for c in best["characters"]) == "Ab bab' bAbba 11"
    assert [word["known"] for word in best["words"]] == [True, True, False, True]
    assert [word["frames"] for word in best["words"]] == [[3, 7], [15, 25], [30, 43], [48, 52]]
    assert best["words"][0]["confidence"] > best["words"][1]["confidence"] > best["confidence"]
    assert sum(one["confidence"] for one in reading["hypotheses"]) <= 1
    text = cli(*command).stdout
    assert "(spelled out: bAbba)" in text and ("(not proved)" in text) != reading["proved"]
    assert cli(*command, "--format", "csv").stdout.splitlines()[0].endswith(",error,proved")


@pytest.mark.parametrize(
    "flags",
    [
        ("--pattern", "a", "--running-text"),
        ("--language-model", "text.txt"),
        ("--language", "fr", "--lexicon", "words.txt"),
        ("--fit-weights",),
    ],
)
def test_flags_that_do_not_go_together_are_refused(cli, flags):
    result = cli("evaluate", "lines.csv", *flags)
    assert result.exit_code == 2 and flags[0] in result.stderr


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


def test_fitting_learns_to_trust_the_ink_where_the_words_are_unlisted(monkeypatch):
    chances = np.exp(2 * spoken("a bbb", ALPHABET))
    chances[9, 1:3] = 0.05, 0.95
    line = LineFrames("", log_probs=np.log(chances / chances.sum(1, keepdims=True)))
    monkeypatch.setattr(weight_fitting, "frames_of", lambda model, sources: [line])
    words = hwrjax.load_lexicon(COUNTS), load_language_model(SENTENCES)

    def read(text):
        return hwrjax.decode(line.log_probs, ALPHABET, text, blank="first")[0].text

    start = next(
        text
        for cost in np.arange(2, 12, 0.5)
        if read(text := RunningText(*words, weights=(0.7, 1.2, cost, 0.6))) == "a bab"
    )
    model = SimpleNamespace(alphabet=ALPHABET)
    assert read(weight_fitting.fit_to_samples([Sample(None, "a bbb")], model, start)) == "a bbb"


def test_the_searches_trace_with_64_bits():
    table, pattern = (
        enumeration.ctc_case(0, ALPHABET, 2)[0],
        hwrjax.Pattern("{lexicon}1", hwrjax.load_lexicon(COUNTS)),
    )
    with jax.enable_x64(True):
        for graph in (grammar(), spell_grammar(pattern, ALPHABET).graph, None):
            found = jax.eval_shape(functools.partial(second_level, count=2), table, graph)
            assert found.best.scores.shape == (2,)


def test_descent_finds_the_bottom_of_a_bowl():
    def errors(point):
        return (point[0] - 0.3) ** 2 + (point[1] + 2) ** 2 + point[2]

    assert descend(errors, (0.6, 1, 7), (0.1, 0.5, 0)) == (0.3, -2, 7)

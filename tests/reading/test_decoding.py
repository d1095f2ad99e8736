import warnings

import jax
import numpy as np
import optax
import pytest

import hwrjax
from hwrjax import HwrjaxError, HwrjaxWarning, decode, load_lexicon
from hwrjax.formats.ctc_output import Saved, interpret
from hwrjax.lexicon.spelling import encode, encode_all
from tests import oracles
from tests.factories import random_log_probs, random_words, spoken

ALPHABET = "abl "
LEXICON = load_lexicon(["all", "al", "ball", "a b"])
ALL, BALL = spoken("all", ALPHABET), spoken("ball", ALPHABET)
SCORE = oracles.ctc_score(ALL, encode("all", ALPHABET))


@pytest.mark.parametrize(
    "matrix",
    [
        ALL,
        ALL.T,
        np.exp(ALL),
        ALL + np.arange(9)[:, None] - 3,
        np.roll(ALL, -1, axis=1),
        np.repeat(ALL, 2, axis=1)[:, ::2],
        ALL[None],
        ALL[:, None],
        np.pad(np.exp(ALL), ((0, 4), (0, 0))),
    ],
    ids=range(9),
)
def test_every_convention_gives_the_same_likelihood(matrix):
    best = decode(matrix, ALPHABET, LEXICON)[0].hypotheses[0]
    assert (best.text, best.score) == ("all", pytest.approx(SCORE, abs=1e-4))
    assert [character.frames for character in best.characters] == [(0, 1), (3, 4), (6, 7)]


def test_mixed_lengths_as_a_list_or_padded():
    padded = np.stack([np.vstack([ALL, BALL[:3]]), BALL], axis=1)
    for readings in (
        decode([ALL, BALL], ALPHABET, LEXICON),
        decode(padded, ALPHABET, LEXICON, lengths=[9, 12]),
    ):
        assert [reading.text for reading in readings] == ["all", "ball"]
        assert readings[0].hypotheses[0].score == pytest.approx(SCORE, abs=1e-4)


def test_nan_costs_only_its_own_word():
    bad, good = decode([np.where(ALL > -1, np.nan, ALL), BALL], ALPHABET, LEXICON)
    assert "NaN" in bad.error and good.text == "ball"


def test_too_many_frames_are_refused():
    assert "limit of 4096" in decode(np.tile(ALL, (500, 1)), ALPHABET, LEXICON)[0].error


@pytest.mark.parametrize(
    ("posteriors", "remedy"),
    [
        (ALL[:, :4], "needs 5 classes"),
        (np.stack([ALL, ALL]), "--axes"),
        (np.log(np.full((9, 5), 0.2)), "--blank"),
        (ALL + 20, "--values"),
    ],
)
def test_what_cannot_be_inferred_names_its_flag(posteriors, remedy):
    with pytest.raises(HwrjaxError, match=remedy):
        decode(posteriors, ALPHABET, LEXICON)


@pytest.mark.parametrize(
    ("tokens", "entry", "emitted", "frames"),
    [
        (["▁ba", "ll", "l", "▁"], "ball", ["▁ba", "ll"], [0, 0, 3, 3]),
        (["▁ba", "ll", "l", "▁"], "ball", ["▁ba", "l", "l"], [0, 0, 3, 6]),
        (["ba", "##ll", "##l", "a"], "a ball", ["a", "ba", "##ll"], [0, 3, 3, 3, 6, 6]),
        (["|", "A", "B", "L"], "a b", ["A", "|", "B", "|"], [0, 3, 6]),
        (["a", "b", "\u0301", "l"], "ál", ["a", "\u0301", "l"], [0, 6]),
    ],
)
def test_an_entry_scores_by_its_likeliest_spelling_in_tokens(tokens, entry, emitted, frames):
    matrix = spoken(emitted, tokens)
    (reading,) = decode(matrix, ["<blk>", *tokens], load_lexicon([entry, "bal", "ba"]))
    best, *others = reading.hypotheses
    assert (best.text, reading.proved) == (entry, True)
    assert best.score == pytest.approx(
        oracles.ctc_score(matrix, map(tokens.index, emitted)), abs=1e-4
    )
    assert [character.frames[0] for character in best.characters] == frames
    assert len({entry, *(other.text for other in others)}) == 1 + len(others) > 1


@pytest.mark.parametrize(("order", "emitted"), [("visual", "12בא"), ("logical", "אב12")])
def test_right_to_left_in_either_order(order, emitted):
    lexicon, matrix = load_lexicon(["אב12", "אב21", "בא"]), spoken(emitted, "אב12")
    with pytest.warns(HwrjaxWarning, match=f"{order} order"):
        (reading,) = decode(matrix, "אב12", lexicon)
    assert [reading] == decode(matrix, "אב12", lexicon, order=order) and reading.text == "אב12"
    starts = [character.frames[0] for character in reading.hypotheses[0].characters]
    assert starts == [3 * emitted.index(char) for char in "אב12"]


def test_a_space_that_outdoes_the_blank_is_not_taken_for_it():
    matrix = np.log(0.01 + 0.95 * np.eye(5)[[1, 0, 0, 0, 0, 2, 4]])
    with pytest.warns(HwrjaxWarning, match="last class for the blank"):
        assert decode(matrix, " abl", load_lexicon(["a b", "ab"]))[0].text == "a b"


def test_characters_in_the_first_and_last_frames_leave_the_blank_in_no_doubt():
    tight = spoken("aba", " abl")[:-2]
    assert len(interpret(Saved([tight] * 3, alphabet=list(" abl")), None, None).conventions) == 1


def test_a_wrong_alphabet_is_suspected():
    with pytest.warns(HwrjaxWarning, match="alphabet or the blank may be wrong"):
        (reading,) = decode(BALL, " lba", load_lexicon(["all", "ball", "bab"]))
    assert reading.confidence < 0.5


@pytest.mark.filterwarnings("error")
def test_the_confidence_bears_a_misread_letter_but_not_a_close_rival():
    misread = spoken("balbalbab", ALPHABET)
    (alone,) = decode(misread, ALPHABET, load_lexicon(["balbalbal", "a"]))
    assert alone.hypotheses[0].score < -7 and alone.confidence > 0.9
    for top in (1, 3):
        (tied,) = decode(misread, ALPHABET, load_lexicon(["balbalbal", "lalbalbab"]), top=top)
        assert 0.3 < tied.confidence < 0.7


@pytest.mark.parametrize("classes", [3, 20_000])
def test_the_best_entry_has_the_likelihood_that_optax_gives(classes):
    random = np.random.default_rng(classes)
    alphabet = "".join(chr(0x4E00 + index) for index in range(classes - 1))
    words = random_words(random, 20, 5, alphabet[:: 1 + classes // 50])
    logits = random_log_probs(random, 12, classes).astype(np.float32)
    labels, lengths = encode_all(words, alphabet)
    padding = 1.0 * (np.arange(labels.shape[1]) >= lengths[:, None])
    batch = np.broadcast_to(logits, (len(words), *logits.shape))
    losses = np.array(jax.jit(optax.ctc_loss)(batch, np.zeros((20, 12)), labels + 1, padding))
    with warnings.catch_warnings(action="ignore", category=HwrjaxWarning):
        best = decode(logits, alphabet, load_lexicon(words), blank="first")[0].hypotheses[0]
    assert (best.text, -best.score) == (words[losses.argmin()], pytest.approx(losses.min(), 1e-5))


def test_an_entrys_spellings_count_together_and_are_not_rivals():
    alphabet = "Saeinrt."
    matrix = np.log((np.exp(spoken("St", alphabet, 9)) + np.exp(spoken("Str", alphabet))) / 2)
    matrix[6] = np.log(
        np.where(np.arange(9) == 0, 0.3, 1e-9)
        + 0.3 * (np.arange(9) == 6)
        + 0.4 * (np.arange(9) == 3)
    )
    lexicon = hwrjax.load_lexicon({"Street": ["St", "Str"], "Ste": [], "Saint": ["St"]})
    (reading,) = hwrjax.decode(matrix, alphabet, lexicon, blank="first")
    assert [one.text for one in reading.hypotheses] == ["Street", "Ste", "Saint"]
    assert [one.score for one in reading.hypotheses] == pytest.approx(
        np.log([0.6, 0.4, 0.3]), abs=0.05
    )
    frames = [one.frames for one in reading.hypotheses[0].characters]
    assert frames[:2] == [(0, 1), (3, 4)] and frames[3] is None
    assert hwrjax.decode(matrix, alphabet, lexicon, top=1, blank="first")[0].text == "Street"


@pytest.mark.parametrize(
    "grammar", [None, hwrjax.load_lexicon(["abc", "acc"]), hwrjax.Pattern("a.c")]
)
def test_the_doubtful_character_has_the_low_confidence(grammar):
    matrix = spoken("abc", "abc")
    matrix[3] = np.log([0.001, 0.001, 0.598, 0.4])
    best = hwrjax.decode(matrix, "abc", grammar, blank="first")[0].hypotheses[0]
    first, second, third = (one.confidence for one in best.characters)
    assert best.confidence <= second < 0.75 and min(first, third) > 0.95

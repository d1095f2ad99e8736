"""Language models of the Llama family: their files, their arithmetic, and the search under them."""

import itertools
import pickle

import jax
import numpy as np
import pytest
from scipy.special import log_softmax

import hwrjax
from experiments.harness.corpus import typeset
from hwrjax import HwrjaxError, RunningText, load_language_model
from hwrjax.grammar.llama import Sight
from hwrjax.grammar.token_tree import SentenceWeights, _rarities, context_of
from hwrjax.reading import reader
from hwrjax.reading.spelled_grammars import spell_grammar
from hwrjax.runtime.workers import pack_job
from hwrjax.search.sentence_frames import _in_clear_word
from tests import oracles
from tests.factories import WORD, spoken
from tests.grammar.tiny_llama import PIECES, TOKENS, write_model
from tests.pages.drawn import written

BY_TRANSFORMERS = {
    "tied": [2.847, -1.834, 0.307, -1.244, -1.731, 0.402],
    "llama3": [1.221, -0.869, -3.25, 2.568, 0.531, 1.068],
    "qwen2": [0.411, 0.008, -0.792, 0.525, -3.034, 0.507],
}
"""The first logits after `TOKENS`, as transformers 5.27 gives them for the same folders."""
ALPHABET = "abc ."


@jax.jit
def logits_of(network, tokens):
    count = tokens.shape[1]
    sees = np.pad(np.tri(count, dtype=bool), ((0, 0), (1, 0)))[None].repeat(len(tokens), 0)
    sight = Sight(np.arange(count)[None].repeat(len(tokens), 0), sees)
    return network.logits(network(tokens, sight, network.no_memory(len(tokens), 1))[0])


@pytest.fixture(scope="module")
def tiny(tmp_path_factory):
    return load_language_model(write_model(tmp_path_factory.mktemp("tiny")))


@pytest.mark.parametrize("variant", BY_TRANSFORMERS)
def test_it_computes_what_its_makers_implementation_does(tmp_path, variant):
    model = load_language_model(write_model(tmp_path, variant))
    with jax.default_matmul_precision("highest"):
        logits = logits_of(model.network, np.array([TOKENS]))[0, -1, :6]
    np.testing.assert_allclose(logits, BY_TRANSFORMERS[variant], atol=2e-3)
    assert model.pieces == ["", *(piece.replace("Ġ", " ") for piece in PIECES[1:])]


@pytest.mark.parametrize("seed", range(4))
def test_the_search_finds_the_best_of_all_strings_of_tokens(tiny, seed):
    """With a list of nothing, and frames so doubtful that no word counts as clear."""
    random, weights = np.random.default_rng(seed), SentenceWeights()
    matrix = log_softmax(
        spoken("ab c", ALPHABET)[[0, 3, 6, 9]] / 5 + random.normal(0, 0.5, (4, 6)), 1
    )
    seen = log_softmax(matrix + weights.blank * (np.arange(6) == 0), 1)
    # A first frame stands for the space before the line, which the ink may show too.
    seen = np.vstack([np.log([0.01, *(1e-30 + (char == " ") for char in ALPHABET)]), seen])
    opening, scores = context_of(tiny, [], 2).tokens.tolist(), {}
    strings = np.array(list(itertools.product(range(1, len(PIECES)), repeat=5)))
    strings = strings[[tiny.pieces[first][0] == " " for first in strings[:, 0]]]
    logits = logits_of(tiny.network, np.c_[np.tile(opening, (len(strings), 1)), strings[:, :-1]])
    log_probs = np.take_along_axis(
        log_softmax(np.asarray(logits)[:, 1:, 1:], 2), strings[..., None] - 1, 2
    )
    for tokens, totals in zip(strings.tolist(), log_probs[..., 0].cumsum(1), strict=True):
        for text, total in zip(
            itertools.accumulate(tiny.pieces[x] for x in tokens), totals, strict=True
        ):
            if 1 < len(text) <= 5 and "  " not in text:
                scores[text[1:]] = max(scores.get(text[1:], -np.inf), total)
    for text, total in scores.items():
        ink = oracles.ctc_score(seen, list(map(ALPHABET.index, " " + text)))
        scores[text] = ink + weights.language * total + weights.bonus * (len(text) + 1)
    best = hwrjax.decode(matrix, ALPHABET, RunningText(None, tiny), blank="first")[0].hypotheses[0]
    assert best.text == max(scores, key=scores.get).strip()
    assert best.score == pytest.approx(max(scores.values()), abs=0.02)


def test_clear_ink_wins_and_no_line_depends_on_another(tiny):
    """Even with a character that has no token, wide gaps, and more tokens than the cache holds."""
    texts, alphabet = ["cab bac.", "b", "aąc c.c", "ab ca " * 30 + "b"], "abcą ."
    matrices = [spoken(text, alphabet) for text in texts]
    matrices[0] = np.insert(matrices[0], [11] * 80, matrices[0][11], axis=0)
    grammar = RunningText(None, tiny)
    together = hwrjax.decode([*matrices, np.zeros((0, 7))], alphabet, grammar, blank="first")
    assert [one.text for one in together] == [*texts, None]
    (alone,) = hwrjax.decode(matrices[2], alphabet, grammar, blank="first")
    assert alone.hypotheses[0].score == pytest.approx(together[2].hypotheses[0].score, abs=1e-3)
    assert [word.frames for word in alone.hypotheses[0].words] == [(0, 7), (12, 19)]


def test_the_last_token_of_a_long_line_still_sees_the_first(tiny):
    """Its marks and single letters can be divided into tokens in one way only."""
    text, weights = "c" + ".c.b.c" * 4 + ".c", SentenceWeights()
    tokens = [*context_of(tiny, [], 2).tokens, *map(tiny.pieces.index, f" {text}")]
    log_probs = log_softmax(np.asarray(logits_of(tiny.network, np.array([tokens])))[0, 1:-1, 1:], 1)
    total = log_probs[range(len(text) + 1), np.array(tokens[2:]) - 1].sum()
    matrix = spoken(text, ALPHABET)
    (reading,) = hwrjax.decode(matrix, ALPHABET, RunningText(None, tiny), blank="first")
    expected = weights.language * total + weights.bonus * (len(text) + 1)
    assert reading.text == text and reading.hypotheses[0].score == pytest.approx(expected, abs=0.1)


@pytest.mark.parametrize(("word", "is_held"), [("cab", False), ("cabcabcab", True)])
def test_of_the_words_in_some_doubt_only_a_long_one_is_held(tiny, word, is_held):
    rest = " abc" * 4
    likely, other = (spoken(first + word[1:] + rest, ALPHABET) for first in "cb")
    matrix = np.logaddexp(likely + np.log(0.7), other + np.log(0.3))
    tree = spell_grammar(RunningText(None, tiny), ALPHABET).graph
    held = _in_clear_word(tree, np.exp(np.roll(matrix, -1, 1)), np.ones(len(matrix), bool))
    assert held[0] == is_held and held[-1]


def test_a_users_list_and_text_count_beside_the_model(tiny):
    endings = [spoken(f"ca.bacbac{last}cab", ALPHABET) for last in "ab"]
    matrix = np.logaddexp(*endings)[9:] - np.log(2)
    for word in ("bacbacacab", "bacbacbcab"):
        listed = RunningText(hwrjax.load_lexicon([word]), tiny)
        taught = RunningText(None, [tiny, load_language_model([word] * 3)])
        for grammar in (listed, taught):
            assert hwrjax.decode(matrix, ALPHABET, grammar, blank="first")[0].text == word


def test_a_context_runs_on_through_a_broken_word(tiny):
    def text(*lines):
        tokens, joined = context_of(tiny, lines)
        return "".join(tiny.pieces[token] for token in tokens if token >= 0), bool(joined)

    assert text("ab c", "", "cab-") == ("... ab c cab", True)
    assert text("cab-", "ba a.") == ("... cabba a.", False)
    assert len(context_of(tiny, ["a b " * 50]).tokens) == len(context_of(tiny, []).tokens)


def test_a_worker_loads_the_model_by_its_folder_and_refuses_another(tmp_path):
    grammar = RunningText(None, load_language_model(write_model(tmp_path)))
    content = pack_job(grammar).content
    assert len(content) < 2000 and pickle.loads(content).causal.digest == grammar.causal.digest
    write_model(tmp_path, "qwen2")
    with pytest.raises(HwrjaxError, match="differs on a worker"):
        pickle.loads(content)


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda at: (at / "tokenizer.json").unlink(), "has no tokenizer.json"),
        (lambda at: (at / "model.safetensors").rename(at / "model.bin"), "as safetensors"),
        (lambda at: (at / "model.safetensors").write_bytes(b"\0" * 99), "is damaged"),
        (lambda at: (at / "tokenizer.json").write_text("{"), "tokenizer.json: is damaged"),
        (lambda at: (at / "config.json").write_text("[1]"), "config.json: is damaged"),
        (lambda at: write_model(at, num_hidden_layers=3), "is damaged"),
        (lambda at: write_model(at, model_type="gpt2"), "of the kind 'gpt2'"),
        (lambda at: write_model(at, quantization_config={}), "is quantised"),
        (lambda at: write_model(at, hidden_size=10**5), "beyond the limit"),
    ],
)
def test_an_unsuitable_model_gets_its_remedy(tmp_path, spoil, cause):
    spoil(write_model(tmp_path))
    with pytest.raises(HwrjaxError, match=cause):
        load_language_model(tmp_path)


def test_a_name_is_found_in_the_users_weights_and_a_mistyped_file_is_no_name(tmp_path, monkeypatch):
    monkeypatch.setenv("HWRJAX_WEIGHTS", str(tmp_path))
    with pytest.raises(HwrjaxError, match=r"HF_HUB_OFFLINE.*folder named Tiny"):
        load_language_model("someone/Tiny")
    with pytest.raises(HwrjaxError, match="cannot be opened"):
        load_language_model("texts/letters.txt")
    write_model(tmp_path / "Tiny")
    assert load_language_model("someone/Tiny").name == "someone/Tiny"


def test_english_falls_back_on_its_list_with_one_warning(cli):
    english = "recognize", WORD, "--running-text", "--language", "en"
    default, declined = cli(*english), cli(*english, "--language-model", "none")
    assert default.stdout == declined.stdout and "Heidelberg" in default.stdout
    assert default.stderr.count("word list alone") == 1 and "warning" not in declined.stderr


@pytest.mark.slow
def test_smollm_reads_by_the_sense_and_has_a_context_only_on_a_page(smollm, cli, monkeypatch):
    model = load_language_model(smollm)
    tokens = np.array([[0, 2026, 260, 4267, 282, 260, 1638, 30]])
    log_probs = log_softmax(np.asarray(logits_of(model.network, tokens))[0], 1)[
        range(7), tokens[0, 1:]
    ]
    by_transformers = [-8.91, -4.59, -7.38, -2.19, -0.27, -5.37, -4.42]
    np.testing.assert_allclose(log_probs, by_transformers, atol=0.25)

    neural, grammar = hwrjax.load_model(), RunningText(None, model)
    lines = [f"please {word} me at your earliest convenience" for word in ("advise", "adoise")]
    doubtful = np.logaddexp(
        *(spoken(x, neural.alphabet) + shift for x, shift in zip(lines, (-1, 0), strict=True))
    )
    assert hwrjax.decode(doubtful, neural.alphabet, grammar, blank="first")[0].text == lines[0]

    contexts, made = [], reader.context_of
    monkeypatch.setattr(reader, "context_of", lambda *x: contexts.append(list(x[1])) or made(*x))
    odd = ["we did not recieve 1794", "give it to Jahn Smeth"]
    readings = hwrjax.read([typeset(text).source.load().pixels for text in odd], neural, grammar)
    assert [one.text for one in readings] == odd
    assert not contexts
    page = written([(n + 1, 40, 30 + 64 * n) for n in range(3)], (320, 320), 44)[0]
    for read in hwrjax.read_pages(iter([page, page]), neural, grammar):
        assert read.lines[0].text == "Heidelberg"
    assert list(map(len, contexts)) == [0, 1, 2] * 2


def test_rare_letters_are_favoured_only_in_the_latin_script():
    space, e, z = _rarities(" ez")
    assert space < 0 < e < z and not _rarities(" אב").any()

import bz2
import gzip
import itertools
import lzma
import math
import sys
from string import printable

import jax
import numpy as np
import pytest

import hwrjax
from experiments.peers.arpa import write_arpa
from hwrjax.formats import language_models
from hwrjax.formats.language_models import common_words, load_language_model
from hwrjax.grammar.acceptor import MISSING, pair_table
from hwrjax.grammar.ngrams import NGrams, estimate, tokens
from hwrjax.grammar.vocabulary import gather_vocabulary
from tests.factories import page_xml

WORDS = ["le", "chat", "dort", "là", "et", "mange"]
RANDOM = np.random.default_rng(0)
SENTENCES = [RANDOM.choice(WORDS, RANDOM.integers(1, 7)).tolist() for _ in range(30)]
ROWS = list(estimate(SENTENCES))
ARPA = "\\data\\\nngram 1=2\n\n\\1-grams:\n-0.3\ta\n-0.3\tb\t-0.1\n\n\\end\\\n"
score = jax.jit(NGrams.score)


def scores_of(model, sentence):
    context, scores = model.ngrams.start, []
    for word in sentence:
        log_prob, context = score(model.ngrams, context, np.int32(model.words[word]))
        scores.append(float(log_prob) / math.log(10))
    return scores


def backed_off(rows, history, word):
    """The ARPA format's own definition."""
    if (*history, word) in rows:
        return rows[*history, word][0]
    return rows.get(history, (0, 0))[1] + backed_off(rows, history[1:], word)


def test_an_estimate_sums_to_one_in_every_context():
    rows = {ngram: rest for ngram, *rest in ROWS}
    for history in [(), ("<s>",), ("le",), ("<s>", "le"), ("là", "et"), ("<unk>", "chat")]:
        total = sum(10 ** backed_off(rows, history, w) for w in [*WORDS, "</s>", "<unk>"])
        assert total == pytest.approx(1)


def test_a_pruned_file_backs_off_as_the_format_defines(tmp_path):
    contexts = {ngram[:-1] for ngram, *_ in ROWS}
    kept = [row for n, row in enumerate(ROWS) if n % 3 or len(row[0]) == 1 or row[0] in contexts]
    write_arpa(kept, tmp_path / "lm.arpa")
    (tmp_path / "lm.gz").write_bytes(gzip.compress((tmp_path / "lm.arpa").read_bytes(), mtime=0))
    model, rows = load_language_model(tmp_path / "lm.gz"), {ngram: rest for ngram, *rest in kept}
    sentence = ["<s>", *np.random.default_rng(1).choice(WORDS, 80).tolist()]
    expected = [
        backed_off(rows, tuple(sentence[max(0, n - 2) : n]), sentence[n]) for n in range(1, 81)
    ]
    np.testing.assert_allclose(scores_of(model, sentence[1:]), expected, atol=1e-5)
    upper_bounds = model.upper_bounds[[model.words[word] for word in sentence[1:]]]
    assert (upper_bounds / math.log(10) >= np.array(expected) - 1e-5).all()


def test_probabilities_are_those_of_kenlm(tmp_path):
    kenlm = pytest.importorskip("flashlight.lib.text.decoder.kenlm")
    from flashlight.lib.text.dictionary import Dictionary

    write_arpa(ROWS, tmp_path / "lm.arpa")
    theirs = kenlm.KenLM(str(tmp_path / "lm.arpa"), Dictionary(WORDS))
    sentence = np.random.default_rng(2).choice(WORDS, 80).tolist()
    state, expected = theirs.start(False), []
    for word in sentence:
        state, log_prob = theirs.score(state, WORDS.index(word))
        expected.append(log_prob)
    for source in (tmp_path / "lm.arpa", map(" ".join, SENTENCES)):
        ours = scores_of(load_language_model(source), sentence)
        np.testing.assert_allclose(ours, expected, atol=1e-5)


def test_a_text_is_cut_into_small_words():
    assert tokens("L’été, 1914 : Saint-Denis") == ["l", "été", "1914", "saint", "denis"]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (ARPA[:-20], "promises 2 n-grams and holds 1"),
        (ARPA.replace("-0.3\ta", "0.3\ta"), "line 5"),
        (ARPA.replace("-0.3\ta", "-0,3\ta"), "line 5"),
        (ARPA.replace("1=2", "1=2\nngram 2=30000000"), "limit of 20,000,000 n-grams"),
        (ARPA.replace("1=2", "1=2\nngram 7=1"), "up to 6 words"),
        (ARPA.replace("\ta", "\t▁the"), "pieces of words"),
        (ARPA.replace("\ta", "\t<space>").replace("\tb", "\tbook"), "token for the space"),
        ("-0.3\ta\n-0.3\tb\n", "no ARPA data"),
        ("version https://git-lfs.github.com/spec/v1\noid sha256:0\n", "git lfs pull"),
        ('{"text": "le chat", "image": "data:"}\n'.encode("utf-16"), "is JSON"),
        ('[\n  "le chat",\n  "dort"]', "is JSON"),
        (gzip.compress(page_xml("").encode(), mtime=0), "is XML"),
        ("{\\rtf1 le chat}", "is a document"),
        ("file_name,text\n1.png,le chat\n2.png,dort\n", "names images"),
        (ARPA.replace("\\end", "\\2-grams:\n-1 a c\n\\end"), "not its last word"),
        ("mmap lm http", "binary format"),
        (" ...\n", "has no words"),
        (gzip.compress(ARPA.encode(), mtime=0)[:-12], "is damaged"),
    ],
)
def test_a_bad_file_is_refused_by_name(tmp_path, content, cause):
    (tmp_path / "lm").write_bytes(content.encode() if isinstance(content, str) else content)
    with pytest.raises(hwrjax.HwrjaxError, match=f"lm.*{cause}"):
        load_language_model(tmp_path / "lm")


def test_a_file_named_arpa_is_never_taken_for_text(tmp_path):
    (tmp_path / "lm.ARPA.gz").write_text("404: Not Found")
    with pytest.raises(hwrjax.HwrjaxError, match="no ARPA data"):
        load_language_model(tmp_path / "lm.ARPA.gz")


@pytest.mark.parametrize("pack", [bytes, gzip.compress, bz2.compress, lzma.compress])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_model_is_the_same_however_it_is_saved(tmp_path, pack, encoding):
    write_arpa(ROWS, tmp_path / "clean")
    clean, text = load_language_model(tmp_path / "clean"), (tmp_path / "clean").read_text("utf-8")
    marked = "".join(f"<s> {' '.join(sentence)} </s>\n" for sentence in SENTENCES)
    spelled = "\n".join(" <space> ".join(map(" ".join, sentence)) for sentence in SENTENCES)
    for content in ("# A comment\n" * 500 + text.replace("<unk>", "<UNK>"), marked, spelled):
        (tmp_path / "lm").write_bytes(pack(content.replace("\n", " \r\n").encode(encoding)))
        model = load_language_model(tmp_path / "lm")
        assert model.words == clean.words
        np.testing.assert_allclose(model.ngrams.log_probs, clean.ngrams.log_probs, atol=1e-4)


def test_the_flaws_that_kenlm_forgives_change_no_probability(tmp_path):
    kenlm = pytest.importorskip("flashlight.lib.text.decoder.kenlm")
    from flashlight.lib.text.dictionary import Dictionary

    words = ["<s>", "</s>", "</s>", "le", "chat", "chat\xa0", "le"]
    rows = [((word,), -0.2 * n, -0.1) for n, word in enumerate(words, 1)]
    rows += [(("le", word), -0.1 * n, 0) for n, word in enumerate(["<unk>", *words[4:6]], 1)]
    write_arpa(rows, tmp_path / "lm.arpa")
    theirs = kenlm.KenLM(str(tmp_path / "lm.arpa"), Dictionary(words[3:6]))
    state, expected = theirs.start(False), []
    for word in (0, 1, 0, 2, 1):
        state, log_prob = theirs.score(state, word)
        expected.append(log_prob)
    with pytest.warns(hwrjax.HwrjaxWarning, match="'le' twice"):
        model = load_language_model(tmp_path / "lm.arpa")
    ours = scores_of(model, ["le", "chat", "le", "chat\xa0", "chat"])
    np.testing.assert_allclose(ours, expected, atol=1e-5)


def test_tokens_for_silence_and_noise_are_no_words(tmp_path):
    special = ["<Unk>", "<eps>", "<sp>", "[noise]", "{breath}", "!SIL", "-pau-", "++UH++", "#0"]
    write_arpa(
        [((word,), -1, 0) for word in ["CHAT", "(dort)", "la\u0300", *special]], tmp_path / "lm"
    )
    vocabulary = gather_vocabulary(None, load_language_model(tmp_path / "lm"), printable + "à")
    assert vocabulary.spellings == {"chat", "dort", "là"}


def test_too_long_a_text_is_refused_before_any_of_it_is_estimated(tmp_path, monkeypatch):
    monkeypatch.setattr(language_models, "tokens", None)
    monkeypatch.setattr(language_models, "MAX_TEXT_WORDS", 5)
    with pytest.raises(hwrjax.HwrjaxError, match="limit of 5 words"):
        load_language_model(["l'été est là", "le chat"])
    monkeypatch.setattr(language_models, "MAX_TEXT_BYTES", 10**6)
    with pytest.raises(hwrjax.HwrjaxError, match="limit of 1,000,000 bytes"):
        load_language_model(itertools.repeat(" "))


def test_a_list_with_counts_is_not_taken_for_sentences_in_silence():
    with pytest.warns(hwrjax.HwrjaxWarning, match="--lexicon"):
        load_language_model(["le\t50", "la\t40"])


def test_a_language_gives_its_common_words(monkeypatch):
    pytest.importorskip("wordfreq")
    assert common_words("is-IS").entries[0] in ("að", "og")
    with pytest.raises(hwrjax.HwrjaxError, match=r"Choose from .*fr"):
        common_words("French")
    monkeypatch.setitem(sys.modules, "wordfreq", None)
    with pytest.raises(hwrjax.HwrjaxError, match="pip install wordfreq"):
        common_words("fr")


def test_a_pair_table_finds_its_pairs_and_no_others():
    firsts, seconds = np.divmod(np.random.default_rng(0).permutation(10_000).astype(np.int32), 50)
    table = pair_table(firsts[:6000], seconds[:6000], np.arange(6000))
    found = jax.jit(type(table).__call__)(table, firsts, seconds)
    np.testing.assert_array_equal(found, [*range(6000), *[MISSING] * 4000])

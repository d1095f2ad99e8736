import functools
import json

import jax
import numpy as np
import pytest

import hwrjax
from hwrjax.reading.spelled_grammars import spell_grammar
from hwrjax.search.beams import prefix_beam
from hwrjax.search.text_proof import prove_text
from tests.grammar import enumeration
from tests.grammar.test_running_text import ALPHABET, COUNTS, SENTENCES, WEIGHTS, prior


@functools.cache
def text():
    words, ngrams = hwrjax.load_lexicon(COUNTS), hwrjax.load_language_model(SENTENCES)
    return hwrjax.RunningText(words, ngrams, weights=WEIGHTS, prove=True)


@functools.partial(jax.jit, static_argnums=2)
def from_nothing(table, loop, width):
    """With all that the beam found thrown away."""
    (best, trace), _ = prefix_beam(table, loop, count=3, space=loop.space)
    nothing = best._replace(scores=best.scores - np.inf)
    found = nothing, trace._replace(upper_bound=np.full(3, np.inf, np.float32))
    return prove_text(table, loop, found, (width,))


def cases():
    for seed in range(12):
        table, scores = enumeration.ctc_case(seed, ALPHABET, 4 + (seed < 2), 1 + seed % 3)
        yield table, enumeration.ranked(scores, prior)


def test_with_room_enough_it_finds_and_proves_the_best_of_all_strings():
    loop = spell_grammar(text(), ALPHABET).graph
    for table, expected in cases():
        found = from_nothing(table, loop, 200)
        enumeration.assert_same(enumeration.listed(found, ALPHABET), expected[:3])
        assert found.best.scores[-1] >= found.trace.upper_bound[0]


def test_with_little_room_no_missing_string_beats_the_upper_bound():
    loop, unproved = spell_grammar(text(), ALPHABET).graph, 0
    for table, expected in cases():
        found = from_nothing(table, loop, 2)
        enumeration.assert_upper_bound_holds(found, ALPHABET, expected)
        unproved += found.best.scores[-1] < found.trace.upper_bound[0]
    assert unproved > 3


def test_the_flag_proves_what_the_beam_alone_cannot_and_keeps_its_words(cli, tmp_path):
    table, expected = next(cases())
    matrix = np.column_stack([table.blank, table.scores])[: table.length]
    np.savez(tmp_path / "line.npz", log_probs=matrix[None], alphabet=list(ALPHABET))
    (tmp_path / "words.tsv").write_text("".join(f"{w}\t{n}\n" for w, n in COUNTS.items()))
    (tmp_path / "text.txt").write_text("\n".join(SENTENCES))
    flags = ["decode", tmp_path / "line.npz", "--blank", "first", "--format", "json"]
    flags += ["--lexicon", tmp_path / "words.tsv"]
    assert "Add --running-text" in cli(*flags, "--prove").stderr
    flags += ["--running-text", "--language-model", tmp_path / "text.txt"]
    flags += ["--weights", ",".join(map(str, WEIGHTS))]
    beam, proof = (json.loads(cli(*flags, *more).stdout) for more in ([], ["--prove"]))
    assert proof["proved"] and not beam["proved"]
    assert proof["hypotheses"][0]["score"] == pytest.approx(expected[0][1], abs=1e-3)
    assert proof["hypotheses"][0] == beam["hypotheses"][0]

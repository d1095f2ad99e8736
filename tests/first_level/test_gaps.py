import numpy as np
import pytest

import hwrjax
from hwrjax.first_level.substitutions import close_gaps
from hwrjax.first_level.tables import CtcTable
from hwrjax.lexicon.shards import shard_lexicon
from hwrjax.reading.spelled_grammars import spell_grammar
from tests.factories import spoken

ALPHABET = "12.AB "


def after_closing(written, wanted):
    """The best path, with the tie between a space and a blank given to the blank."""
    log_probs = spoken(written, ALPHABET, 48).astype(np.float32)
    table = CtcTable(log_probs[:, 1:], log_probs[:, 0], np.int32(3 * len(written)))
    table = close_gaps(table, ALPHABET, np.asarray(wanted))
    path = np.column_stack([table.blank, table.scores]).argmax(1)
    return "".join(ALPHABET[label - 1] for label in path if label)


@pytest.mark.parametrize(
    ("regex", "entries", "written", "read"),
    [
        (r"\d{4}", ["1221", "1111"], "12 2 1", "1221"),
        (r"\d\.\d", ["1.2"], "1. 2", "1.2"),
        (r"A B\d\d[AB]\d", ["A B12A1"], "A B 1 2 A 1", "A B12A1"),
        (r"[AB]+ \d+", ["AB 121"], "AB 1 21", "AB 121"),
        (r"\d ?\d", ["12", "1 2"], "1 2", "1 2"),
        (r"\d+ \d+", ["1 22", "12 2"], "1 22", "1 22"),
        (r"\d+ ?A", ["12A", "12 A"], "1 2 A", "12 A"),
        ("[AB]+", ["AB"], "A B", "A B"),
    ],
)
def test_a_gap_in_a_number_is_forgiven_unless_it_tells_two_texts_apart(
    regex, entries, written, read
):
    (shard,) = shard_lexicon(hwrjax.load_lexicon(entries), ALPHABET).shards
    assert after_closing(written, shard.closes_gaps) == read
    graph = spell_grammar(hwrjax.Pattern(regex), ALPHABET).graph
    assert after_closing(written, graph.closes_gaps) == read

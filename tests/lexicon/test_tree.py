import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from hwrjax.lexicon.tree import build_trees

WORDS = st.lists(st.text("abc", min_size=1, max_size=7), min_size=1, max_size=30, unique=True)


@given(WORDS, st.integers(1, 4), st.booleans())
def test_the_trees_hold_each_spelling_once_with_true_bounds(words, shards, backward):
    priors, found = np.float32(np.random.default_rng(0).normal(size=len(words))), []

    def walk(tree, node, text):
        """The rows that end at or below a node."""
        first, count = tree.nodes.children[node]
        children = range(first, first + count)
        below = [
            row for c in children for row in walk(tree, c, text + "abc"[tree.nodes.symbols[c]])
        ]
        if below:
            more = [len(words[row]) - len(text) for row in below]
            assert tree.nodes.remaining[node].tolist() == [min(more), max(more)]
            assert tree.nodes.best_priors[node] == priors[below].max()
        if tree.nodes.rows[node] < 0:
            return below
        assert words[tree.nodes.rows[node]] == (text[::-1] if backward else text)
        return [tree.nodes.rows[node], *below]

    for tree in build_trees(words, "abc", priors, shards=shards, backward=backward):
        found += walk(tree, 0, "")
    assert sorted(found) == list(range(len(words)))

"""The words of a list and of a language model, as one lexical tree in small letters."""

import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from hwrjax.core.text import canonical, tidy
from hwrjax.errors import HwrjaxError
from hwrjax.grammar.characters import tokens_of_symbols
from hwrjax.grammar.children import Children, children_of
from hwrjax.grammar.letters import letter_trigram
from hwrjax.grammar.ngrams import LanguageModel
from hwrjax.grammar.tokens import is_special
from hwrjax.lexicon.building import build_trees
from hwrjax.lexicon.spelling import spell_entries
from hwrjax.lexicon.tree import NO_ROW, Tree
from hwrjax.lexicon.words import Lexicon

WORD = re.compile(r"[^\W_](?:\S*[^\W_])?")
"""What stands between spaces, less the punctuation around it."""


class Vocabulary(NamedTuple):
    """Arrays over the tree's nodes. The last node is no word and has none below it.

    Attributes:
        spellings: Every word, as the tree spells it.
        folded: The symbol under which the tree files each symbol.
        children: From a node and a folded symbol to the next node.
        parents, symbols: The arc into each node that the tree uses.
        listed: The list's log probability of the word that ends here.
        highest: The most that the language model gives that word in any context.
        forms: The language model's number for that word in each of `shapes.CASINGS`, or 0.
        proper: Whether the word is known only with a capital.
        below: Over the words at and below a node, the most of `listed`, of the language model's
            unigrams, and of its upper_bounds.
        groups, letters: From `letter_trigram`.
        tokens: From `tokens_of_symbols`, if the language model is one of characters.
    """

    spellings: frozenset[str]
    folded: Int[np.ndarray, " symbols"]
    children: Children
    parents: Int[np.ndarray, " used"]
    symbols: Int[np.ndarray, " used"]
    listed: Float[np.ndarray, " nodes"]
    highest: Float[np.ndarray, " nodes"]
    forms: Int[np.ndarray, "nodes 3"]
    proper: Bool[np.ndarray, " nodes"]
    below: Float[np.ndarray, "3 nodes"]
    groups: Int[np.ndarray, " symbols"]
    letters: Float[np.ndarray, "groups*groups groups"]
    tokens: Int[np.ndarray, " symbols"] | None


def fold(char: str, alphabet: str) -> str:
    """The small letter, or the plain apostrophe or dash, if the alphabet has it."""
    plain = canonical(char).lower()
    return plain if len(plain) == 1 and plain in alphabet else char


def gather_vocabulary(
    lexicon: Lexicon | None, model: LanguageModel | None, alphabet: str
) -> Vocabulary:
    """Spell both sources' words. An entry of several words counts for each of them."""
    folded = np.array([alphabet.index(fold(char, alphabet)) for char in alphabet], np.int32)
    folding = {ord(char): alphabet[symbol] for char, symbol in zip(alphabet, folded, strict=True)}
    row_of: dict[str, int] = {}
    tokens = None
    if model and model.of_characters:
        tokens, model = tokens_of_symbols(model, alphabet), None

    def spell(texts: list[str], name: str) -> Iterator[np.ndarray]:
        """For each word that can be spelled: its text's index, its row, and its casing."""
        words = [(index, word) for index, text in enumerate(texts) for word in WORD.findall(text)]
        found = []
        small = [word.lower() for _, word in words]
        listed = set(small)
        for place, spelling in spell_entries(small, alphabet) if small else ():
            index, word = words[place]
            casing, doubled = word[0].isupper() + (word.isupper() and len(word) > 1), None
            # In capitals ß is SS, unless that would add to another word, as Maße to Masse.
            if "ß" in spelling and "S" in alphabet and spelling.replace("ß", "ss") not in listed:
                doubled = spelling.replace("ß", "SS")
            for form in filter(None, (spelling, doubled)):
                found.append(
                    (index, row_of.setdefault(form.translate(folding), len(row_of)), casing)
                )
        if texts and not found:
            raise HwrjaxError(
                f"{name}: no word, such as {texts[-1]!r}, can be spelled with the model's "
                "characters. Check the file's encoding, or train a model on this script."
            )
        return iter(np.array(found, np.int32).reshape(-1, 3).T)

    entries, entry_rows, entry_casings = spell(
        list(lexicon.entries) if lexicon else [], lexicon.name if lexicon else ""
    )
    modelled = ["" if is_special(w) else tidy(w) for w in (model.words if model else ())]
    words, word_rows, word_casings = spell(modelled, model.name if model else "")

    # The spare last row is for the nodes at which no word ends.
    values = np.full((3, len(row_of) + 1), -np.inf, np.float32)
    forms = np.zeros((len(row_of) + 1, 3), np.int32)
    if lexicon:
        np.logaddexp.at(values[0], entry_rows, lexicon.log_priors[entries])
        values[0] -= np.logaddexp.reduce(values[0])
    if model:
        unigrams = model.ngrams.log_probs[words + 1]
        np.maximum.at(values[1], word_rows, unigrams)
        np.maximum.at(values[2], word_rows, model.upper_bounds[words + 1])
        # The likeliest is written last, and stands in for any casing that the model lacks.
        order = np.argsort(unigrams, kind="stable")
        forms[word_rows[order]] = words[order, None] + 1
        forms[word_rows[order], word_casings[order]] = words[order] + 1
    proper = np.ones(len(row_of) + 1, bool)
    proper[np.r_[entry_rows[entry_casings != 1], word_rows[word_casings != 1]]] = False

    tree, rows, below = _tree(list(row_of), alphabet, values)
    used = slice(1 + tree.nodes.children[:, 1].sum())
    return Vocabulary(
        frozenset(row_of),
        folded,
        children_of(tree, alphabet),
        np.array(tree.parents[used]),
        tree.nodes.symbols[used].copy(),
        values[0, rows],
        values[2, rows],
        forms[rows],
        proper[rows],
        below,
        *letter_trigram(list(row_of), alphabet, folded),
        tokens,
    )


def _tree(
    spellings: list[str], alphabet: str, values: Float[np.ndarray, "3 rows"]
) -> tuple[Tree, Int[np.ndarray, " nodes"], Float[np.ndarray, "3 nodes"]]:
    """The tree, each node's row, and the most of each value at and below each node."""
    # With no words, the tree holds one that has no probability.
    (tree,) = build_trees(spellings or [alphabet[0]], alphabet, backward=False)
    nodes = np.arange(1, 1 + tree.nodes.children[:, 1].sum())
    rows = np.full(len(tree.nodes.rows) + 1, NO_ROW)
    rows[nodes] = tree.nodes.rows[nodes]
    below = values[:, rows]
    for level in reversed(list(_levels(tree, len(nodes)))):
        for row in below:
            np.maximum.at(row, tree.parents[level], row[level])
    return tree, rows, below


def _levels(tree: Tree, last: int) -> Iterator[slice]:
    start = 1
    while start <= last:
        yield slice(start, start := int(tree.nodes.children[start, 0]))

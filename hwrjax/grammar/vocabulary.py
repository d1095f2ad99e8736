"""The words of running text as one lexical tree in small letters, and the price of other words."""

import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, UInt32

from hwrjax.errors import HwrjaxError
from hwrjax.grammar.acceptor import MISSING
from hwrjax.grammar.ngrams import LanguageModel, NGrams, is_special, space_among
from hwrjax.lexicon.entries import Lexicon
from hwrjax.lexicon.spelling import encode, spell_entries
from hwrjax.lexicon.tree import NO_ROW, Tree, build_trees
from hwrjax.ops.pytrees import Node
from hwrjax.ops.shapes import AnyArray
from hwrjax.text import base_letters, canonical, lookalikes_of, other_case, tidy

WORD = re.compile(r"[^\W_](?:\S*[^\W_])?")
"""What stands between spaces, less the punctuation around it."""


class Children(Node):
    """Siblings are neighbours, so a child is found by counting the bits below its own.

    Attributes:
        slots: The bit of each symbol. Those in no word share one that is never set.
        masks: For each node and each 32 slots: which have a child, and the first of those children.
    """

    slots: Int[AnyArray, " symbols"]
    masks: UInt32[AnyArray, "nodes+1 words 2"]

    def __call__(self, nodes: Array, symbols: Array) -> Array:
        """The children, or `MISSING`, which has none."""
        word, bit = jnp.divmod(jnp.asarray(self.slots)[symbols].astype(jnp.uint32), _BITS)
        mask, first = (jnp.asarray(self.masks)[nodes, word, field] for field in (0, 1))
        child = first + lax.population_count(mask & ((1 << bit) - 1))
        return jnp.where((mask >> bit) & 1, child.astype(jnp.int32), MISSING)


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
    lexicon: Lexicon | None, model: LanguageModel | None, alphabet: str, backward: bool = False
) -> Vocabulary:
    """Spell both sources' words, from the right if they run `backward`.

    An entry of several words counts for each of them.
    """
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
            (index, word), spelling = words[place], spelling[:: -1 if backward else 1]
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


# Follow a lexical tree's arc by its symbol, with one read from memory.


_BITS = 32


def children_of(tree: Tree, alphabet: str) -> Children:
    """The same arcs. A tree has its siblings in order of code point."""
    nodes = np.arange(1, 1 + tree.nodes.children[:, 1].sum())
    used = sorted(np.unique(tree.nodes.symbols[nodes]).tolist(), key=alphabet.__getitem__)
    slots = np.full(len(alphabet), len(used), np.int32)
    slots[used] = np.arange(len(used))
    words, bits = np.divmod(slots[tree.nodes.symbols[nodes]], _BITS)
    masks = np.zeros((len(tree.nodes.rows) + 1, len(used) // _BITS + 1, 2), np.uint32)
    np.add.at(masks[..., 0], (tree.parents[nodes], words), np.uint32(1) << bits.astype(np.uint32))
    counts = np.bitwise_count(masks[:-1, :, 0]).astype(int)
    masks[:-1, :, 1] = tree.nodes.children[:, :1] + counts.cumsum(1) - counts
    return Children(slots, masks)


# A letter trigram, which prices a word that has to be spelled out.


GROUPS = 48
"""The commonest letters are a group each, and so are the word's edge, digits, and all the rest."""
EDGE, DIGIT, _RARE = range(3)
_SMOOTHING = 20.0


def letter_trigram(
    spellings: Sequence[str], alphabet: str, folded: Int[np.ndarray, " symbols"]
) -> tuple[Int[np.ndarray, " symbols"], Float[np.ndarray, "groups*groups groups"]]:
    """Each symbol's group, and the log probability of a symbol of each group after each two.

    Every word counts once, as an unknown word is more like the rare ones than the common ones.
    """
    symbols = encode("".join(spellings), alphabet)
    is_letter = np.array([char.isalpha() for char in alphabet])
    totals = np.bincount(symbols, minlength=len(alphabet)) * is_letter
    common = np.argsort(-totals, kind="stable")[: min(GROUPS - 3, np.count_nonzero(totals))]
    groups = np.where(is_letter, _RARE, [DIGIT if char.isalnum() else EDGE for char in alphabet])
    groups[common] = 3 + np.arange(len(common))
    groups = groups[folded].astype(np.int32)

    ends = np.cumsum([0, *map(len, spellings)]).repeat(2)
    text = np.insert(groups[symbols], ends, EDGE)
    trigrams = (text[:-2] * GROUPS + text[1:-1]) * GROUPS + text[2:]
    counts = np.bincount(trigrams, minlength=GROUPS**3).reshape((GROUPS,) * 3)
    counts[:, EDGE, EDGE] = 0
    sizes = np.bincount(groups[np.unique(folded)], minlength=GROUPS)
    sizes[EDGE] = 1
    chances = sizes / sizes.sum()
    for level in (counts.sum((0, 1)), counts.sum(0), counts):
        chances = (level + _SMOOTHING * chances) / (level.sum(-1, keepdims=True) + _SMOOTHING)
    chances = chances / np.maximum(sizes, 1)
    # Lists hold few numbers, and any digit may follow any.
    chances[:, :, DIGIT], chances[:, DIGIT, EDGE] = 0.1, 1.0
    return groups, np.log(np.maximum(chances, 1e-9), dtype=np.float32).reshape(-1, GROUPS)


# A language model of characters, such as those that come with PyLaia's models.


_USUAL, _UNSEEN, _LOWEST = -2.5, -6.0, -10.0
"""The log probabilities of a character that neither gains nor loses, of a letter that the model
lacks, and of the least likely."""


class CharacterModel(Node):
    """It weighs each symbol after those before it.

    Attributes:
        tokens: From `tokens_of_symbols`.
        lacking: The log probability of each symbol, in case it has no token.
    """

    ngrams: NGrams
    tokens: Int[AnyArray, " symbols"]
    lacking: Float[AnyArray, " symbols"]
    scale: Float[AnyArray, ""]

    def score(
        self, context: Int[Array, " *prefixes"], symbols: Int[Array, " *prefixes"]
    ) -> tuple[Float[Array, " *prefixes"], Int[Array, " *prefixes"]]:
        """Each symbol's log weight, and the context after it. The two arguments broadcast."""
        context, tokens = jnp.broadcast_arrays(context, self.tokens[symbols])
        log_prob, after = self.ngrams.score(context, tokens)
        log_prob = jnp.where(tokens > 0, jnp.clip(log_prob, _LOWEST, 0), self.lacking[symbols])
        return self.scale * (log_prob - _USUAL), jnp.where(tokens > 0, after, context)

    def gain(self) -> Float[Array, ""]:
        """The most that a symbol can weigh."""
        return jnp.asarray(self.scale * -_USUAL)


def character_model(
    ngrams: NGrams, tokens: Int[np.ndarray, " symbols"], scale: float, alphabet: str
) -> CharacterModel:
    """Many models were made from text without marks or digits, so those cost nothing more."""
    lacking = np.array([_UNSEEN if char.isalpha() else _USUAL for char in alphabet], np.float32)
    return CharacterModel(ngrams, tokens, lacking, np.float32(scale))


def tokens_of_symbols(model: LanguageModel, alphabet: str) -> Int[np.ndarray, " symbols"]:
    """The model's number for each symbol or for the nearest that it has, or else 0."""

    def number(char: str) -> int:
        forms = [char, canonical(char), *lookalikes_of(char), other_case(char)]
        forms += [base_letters(char), base_letters(other_case(char))]
        forms = [space_among(model.words) or char] if char == " " else forms
        return next((model.words[form] for form in forms if form in model.words), 0)

    numbers = np.array(list(map(number, alphabet)), np.int32)
    if not any(own and char.isalnum() for own, char in zip(numbers, alphabet, strict=True)):
        raise HwrjaxError(
            f"{model.name}: is a model of characters, and has none of the model's letters. Give "
            "one for this script."
        )
    return numbers

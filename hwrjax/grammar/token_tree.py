"""Sentences as a grammar: a lexical tree of a language model's tokens, and the model over it."""

from collections.abc import Iterable
from typing import ClassVar, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from hwrjax.errors import HwrjaxError
from hwrjax.grammar.llama import CausalModel, Llama
from hwrjax.grammar.ngrams import LanguageModel
from hwrjax.grammar.vocabulary import Children, Vocabulary
from hwrjax.kind import Kind
from hwrjax.lexicon.spelling import encode_all
from hwrjax.lexicon.tree import NO_ROW, build_trees
from hwrjax.ops.pytrees import Node, exportable
from hwrjax.ops.shapes import AnyArray
from hwrjax.text import base_letters, other_case

LONGEST_TOKEN, BLOCK = 14, 64
CONTEXT = 32
"""The tokens of earlier lines that a line of a page sees."""
_STAND_IN = -6.0
"""The log share of a token that goes to a character which has none of its own."""
_USERS_OWN = 5.0
"""A user's list or text knows words that the model does not, so it counts this much more."""
_COMMONEST, _FALL, _RAREST = " etaonirshldcumfpygwb.,v", 0.86, 0.003
"""Characters by their frequency, its ratio from one to the next, and that of all others."""
_OPENING = "..."
"""Before a line of unknown context, which may start in the middle of a sentence."""


@exportable
class SentenceWeights(NamedTuple):
    """How far the language may overrule the ink. Shares and chances are logs.

    Attributes:
        language: The scale of the language's log probability.
        bonus: For each character.
        listed: The share of a word's probability that comes from a language's list.
        unknown, letter: Any word has at least this chance, and this for each of its letters.
        other_case: What a letter's other case counts.
        blank: Added to the blank's score, since a network in doubt passes over letters.
        rarity: The scale of `TokenTree.rarities`.
        clear: A word stays as the ink has it, if the ink is as sure of it as this.
        clear_in_a_clear_line: The same for a long word, where the whole line leaves little doubt.
        margin: A hypothesis so far behind another, at its place or beyond, is given up.
    """

    language: float = 1.1
    bonus: float = 2.2
    listed: float = -8.0
    unknown: float = -10.0
    letter: float = -2.2
    other_case: float = -3.0
    blank: float = -0.3
    rarity: float = 0.6
    clear: float = 0.8
    clear_in_a_clear_line: float = 0.3
    margin: float = 16.0


@exportable
class Context(NamedTuple):
    """The tokens before a line, padded with -1 in front, and whether it goes on within a word."""

    tokens: Int[AnyArray, " tokens"]
    joined: Bool[AnyArray, ""]


class Pieces(Node):
    """What tokens spell, in the order of the tree's leaves, so that a node covers a range of them.

    Attributes:
        tokens, shares: The token behind each, and the share of its probability.
        is_word: Whether it has letters. Others, such as a digit or a mark, stand alone.
        digits: The pieces that are one digit. The model has no say in which.
    """

    tokens: Int[AnyArray, " pieces"]
    shares: Float[AnyArray, " pieces"]
    symbols: Int[AnyArray, "pieces characters"]
    lengths: Int[AnyArray, " pieces"]
    is_word: Bool[AnyArray, " pieces"]
    digits: Int[AnyArray, " digits"]


class KnownWords(Node):
    """The user's list and text, as a tree: each word's log probability, and the best below it."""

    children: Children
    folded: Int[AnyArray, " symbols"]
    log_probs: Float[AnyArray, "nodes 2"]


class TokenTree(Node):
    """Running text under a causal model, spelled for one alphabet.

    Attributes:
        nodes: For each: its first child, how many it has, its symbol, its own piece or `NO_ROW`,
            and the range of the pieces at and below it.
        twins: Each symbol's other case, or itself.
        rarities: How much rarer each symbol is than a usual one, as a log. A network in doubt
            favours the common letters, and the language model would favour them once more.
        opening: The context of a line that has none.
    """

    kind: ClassVar[Kind] = Kind.RUNNING_TEXT

    model: Llama
    nodes: Int[AnyArray, "nodes 6"]
    pieces: Pieces
    known: KnownWords
    twins: Int[AnyArray, " symbols"]
    rarities: Float[AnyArray, " symbols"]
    space: Int[AnyArray, ""]
    opening: Context
    weights: SentenceWeights


def token_tree(
    model: CausalModel,
    vocabulary: Vocabulary,
    ngrams: LanguageModel | None,
    alphabet: str,
    is_users_list: bool,
) -> TokenTree:
    """Every character can be spelled, so that no ink has to be misread."""
    if " " not in alphabet:
        raise HwrjaxError(f"{model.name}: needs an alphabet with a space. Leave the model out.")
    known, spelled = set(alphabet), dict[str, tuple[int, float]]()
    for token, text in enumerate(model.pieces):
        if 0 < len(text) <= LONGEST_TOKEN and known.issuperset(text) and " " not in text[1:]:
            spelled[text] = token, 0.0
    for char in known - set(spelled):
        like = base_letters(char)[:1] if base_letters(char)[:1] in spelled else char
        ids = model.tokenizer.encode(like, add_special_tokens=False).ids
        spelled[char] = ids[-1] if ids else model.first, _STAND_IN
    texts = sorted(spelled)
    symbols, lengths = encode_all(texts, alphabet)
    tokens, shares = np.transpose([spelled[text] for text in texts])
    spare = (0, BLOCK - len(texts) % BLOCK)
    pieces = Pieces(
        np.pad(tokens, spare).astype(np.int32),
        np.pad(np.exp(shares), spare).astype(np.float32),
        np.pad(symbols[:, :LONGEST_TOKEN], (spare, (0, 0))),
        np.pad(lengths, spare),
        np.pad([any(map(str.isalpha, text)) for text in texts], spare),
        np.flatnonzero([len(text) == 1 and text in "0123456789" for text in texts]).astype("i4"),
    )
    twins = [alphabet.find(other_case(char)) for char in alphabet]
    return TokenTree(
        model.network,
        _nodes(texts, alphabet),
        pieces,
        _known_words(vocabulary, ngrams, is_users_list),
        np.where(np.less(twins, 0), np.arange(len(alphabet)), twins).astype(np.int32),
        _rarities(alphabet),
        np.int32(alphabet.index(" ")),
        context_of(model, [], 2),
        SentenceWeights(*np.array(SentenceWeights(), np.float32)),
    )


def context_of(model: CausalModel, lines: Iterable[str], size: int = CONTEXT) -> Context:
    """After some lines of a page. A word that a hyphen breaks is put together again."""
    text, joined = _OPENING, False
    for line in filter(None, map(str.strip, lines)):
        text += line if joined else f" {line}"
        if joined := line[-1] in "-¬=‐" and line[-3:-1].isalpha():
            text = text[:-1]
    tokens = [model.first, *model.tokenizer.encode(text, add_special_tokens=False).ids[1 - size :]]
    return Context(
        np.pad(np.array(tokens, np.int32), (size - len(tokens), 0), constant_values=-1),
        np.bool_(joined),
    )


def _rarities(alphabet: str) -> Float[np.ndarray, " symbols"]:
    """An alphabet of another script has only the space among those, and gets no correction."""
    ranks = np.array([_COMMONEST.find(char) for char in alphabet])
    shares = np.where(ranks < 0, 0, _FALL**ranks) * (1 - _FALL)
    costs = -np.log(shares + _RAREST) * ("e" in alphabet)
    return (costs - np.average(costs, weights=shares)).astype(np.float32)


def _nodes(texts: list[str], alphabet: str) -> Int[np.ndarray, "nodes 6"]:
    (tree,) = build_trees(texts, alphabet, backward=False)
    own, used = tree.nodes, 1 + tree.nodes.children[:, 1].sum()
    is_piece = (own.rows != NO_ROW) & (np.arange(len(own.rows)) < used)
    first, last = np.where(is_piece, own.rows, len(texts)), np.where(is_piece, own.rows + 1, 0)
    for _ in range(LONGEST_TOKEN):
        np.minimum.at(first, tree.parents, first.copy())
        np.maximum.at(last, tree.parents, last.copy())
    return np.c_[own.children, own.symbols, own.rows, first, last].astype(np.int32)


def _known_words(vocabulary: Vocabulary, model: LanguageModel | None, is_users: bool) -> KnownWords:
    own = vocabulary.listed + _USERS_OWN * is_users
    below = np.maximum(
        vocabulary.below[0] + _USERS_OWN * is_users, vocabulary.below[1] + _USERS_OWN
    )
    if model and not model.of_characters:
        forms = vocabulary.forms
        own = np.maximum(
            own, np.where(forms > 0, model.ngrams.log_probs[forms] + _USERS_OWN, -np.inf).max(1)
        )
    return KnownWords(vocabulary.children, vocabulary.folded, np.c_[own, below].astype(np.float32))

"""What the research calls take: tables of scores, and grammars in symbols."""

from collections import Counter
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree

from hwrjax.errors import HwrjaxError
from hwrjax.first_level.tables import CtcTable, SpanTable, Table
from hwrjax.grammar.definitions import Pattern
from hwrjax.grammar.pattern_graph import PatternGraph, pattern_graph
from hwrjax.grammar.regex import DEAD, Automaton
from hwrjax.lexicon.spelling import encode_all
from hwrjax.lexicon.tree import NO_ROW, Tree, build_trees
from hwrjax.limits import MAX_ENTRY_LENGTH
from hwrjax.models.model import Model
from hwrjax.ops.placement import portable
from hwrjax.ops.shapes import AnyArray, check_spelling, shapes_or
from hwrjax.search.entry_search import EntryTree, entry_tree

List = Tree | EntryTree
Grammar = List | PatternGraph
_STAND_INS = 0xF0000
"""The first of the characters for private use."""


def ctc_table(
    log_probs: Float[AnyArray, "*batch frames classes"],
    length: Int[AnyArray, "*batch"] | int | None = None,
    *,
    blank: int = 0,
) -> CtcTable:
    """A table of log probabilities, such as `log_softmax(logits)`, or a batch of tables.

    The classes other than `blank` are the symbols, in order. Frames from `length` on are padding.
    """
    values = jnp.asarray(log_probs)
    if values.ndim < 2 or not -values.shape[-1] <= blank < values.shape[-1]:
        raise HwrjaxError(
            f"log_probs has the shape {values.shape}, and blank is {blank}. Give [frames, classes] "
            "with the blank among the classes."
        )
    values = values.astype(jnp.promote_types(values.dtype, jnp.float32))
    frames = values.shape[-2]
    lengths = jnp.clip(jnp.asarray(frames if length is None else length, jnp.int32), 0, frames)
    lengths = jnp.broadcast_to(lengths, values.shape[:-2])
    return CtcTable(jnp.delete(values, blank, axis=-1), values[..., blank], lengths)


@portable()
def first_level(model: Model, inputs: PyTree[Array]) -> Table:
    """A model's table for one image of those from `prepare_images`, over `model.alphabet`."""
    return model.recogniser.first_level(model.recogniser.encode(inputs))


def flax_model(
    network: Any, variables: Any = None, alphabet: str = "", *, height: int = 48, stride: int = 4
) -> Model:
    """Make a `Model` of a CTC network, for `read`, `evaluate`, `find` and the rest.

    It has the general confidence until `calibrate` refits and saves it.

    Args:
        network: A Linen or an NNX module. It takes one level line as [height, width], with 0 for
            paper and up to 1 for ink. It gives logits as [width / stride, 1 + len(alphabet)], the
            blank first.
        variables: All that a Linen module's `apply` needs. An NNX module holds its own.
        alphabet: One character for each class after the blank.
        height: The rows that the network takes.
        stride: The columns in a frame.
    """
    # These need the front end and files, which the rest of this package does without.
    from hwrjax.models.flax_model import plug_in
    from hwrjax.models.model_files import general_calibrator, load_model

    check_alphabet(alphabet)
    return load_model("fast").replace(
        recogniser=plug_in(network, variables, alphabet, height, stride),
        weight=np.zeros((), np.float32),
        calibrator=general_calibrator(),
        bigram=np.zeros((len(alphabet) + 1,) * 2, np.float32),
    )


def check_kinds(table: Table, grammar: Grammar) -> None:
    """Before `jax.jit`, whose own message would not help."""
    _check_is_table(table)
    if not isinstance(grammar, Grammar):
        raise HwrjaxError(
            "the grammar is of the wrong kind. Pass what lexical_tree or automaton returns."
        )


def _check_is_table(table: Table) -> None:
    if not isinstance(table, CtcTable | SpanTable):
        raise HwrjaxError(f"{type(table).__name__}: is not a table. Pass it through ctc_table.")


def symbols_of(grammar: Grammar) -> int:
    """The size of its alphabet."""
    if isinstance(grammar, PatternGraph):
        return grammar.relaxed.shape[-1]
    return len((grammar.tree if isinstance(grammar, EntryTree) else grammar).groups)


def checked(table: Table, symbols: int | None = None) -> Table:
    """One table as JAX arrays, for a grammar of so many symbols."""
    _check_is_table(table)
    table = jax.tree.map(jnp.asarray, table)
    shape = table.scores.shape
    with shapes_or(f"the table's scores have the shape {shape}. Give one table, or use jax.vmap."):
        chex.assert_rank([table.scores, table.length], [2 if isinstance(table, CtcTable) else 4, 0])
    if symbols is not None and table.symbols != symbols:
        raise HwrjaxError(
            f"the table has {table.symbols} symbols, and the grammar {symbols}. Give both the same "
            "alphabet, without the blank."
        )
    # Whatever the padding holds, even NaN, must reach neither a value nor a gradient.
    if isinstance(table, CtcTable):
        with shapes_or(f"the table's blank has the shape {table.blank.shape}. Give {shape[:1]}."):
            chex.assert_shape(table.blank, shape[:1])
        real = jnp.arange(shape[0]) < table.length
        scores, blank = jnp.where(real[:, None], table.scores, 0), jnp.where(real, table.blank, 0)
        return table.replace(scores=scores, blank=blank)
    if shape[1] > 2:
        raise HwrjaxError(f"the table has {shape[1]} letter cases. Give 1 or 2.")
    wanted = (shape[0], shape[1], shape[1])
    with shapes_or(
        f"the table's transitions have the shape {table.transitions.shape}. Give {wanted}."
    ):
        chex.assert_shape(table.transitions, wanted)
    return table.replace(scores=jnp.where(jnp.arange(shape[3]) <= table.length, table.scores, 0))


def checked_spelling(
    table: Table, symbols: Int[AnyArray, " characters"], length: Int[AnyArray, ""] | None
) -> tuple[Int[Array, " characters"], Int[Array, ""], Bool[Array, ""]]:
    """Symbols and a length that are safe to look up, and whether those given were."""
    symbols = jnp.asarray(symbols)
    length = jnp.asarray(symbols.size if length is None else length)
    check_spelling(symbols, length)
    known = (symbols >= 0) & (symbols < table.symbols)
    spelled = (known | (jnp.arange(len(symbols)) >= length)).all()
    spelled &= (length >= 0) & (length <= len(symbols))
    return jnp.where(known, symbols, 0), jnp.clip(length, 0, len(symbols)), spelled


# Spell texts, lists and automata in symbols, on the host.


Alphabet = str | Sequence[Hashable]
"""A character or a token for each symbol."""
Spelling = str | Sequence[Hashable]


def encode(
    texts: Iterable[Spelling], alphabet: Alphabet
) -> tuple[Int[np.ndarray, "texts characters"], Int[np.ndarray, " texts"]]:
    """The symbols of strings or of sequences of tokens, padded with 0, and their lengths."""
    return encode_all(*_in_characters(texts, alphabet))


def lexical_tree(
    words: Iterable[Spelling] | Mapping[Any, Iterable[Spelling]],
    alphabet: Alphabet,
    log_priors: ArrayLike | None = None,
) -> List:
    """A list as a pytree to search. An entry's *row* is its place in it.

    Args:
        words: Distinct strings or sequences of tokens, spelled exactly as they stand. Or a mapping
            from each entry to a list of its spellings, which count together and may be shared.
        alphabet: A string of characters, or a sequence of tokens.
        log_priors: Every score of an entry includes its own. They may be traced.
    """
    groups = _groups_of(words)
    listed = words if groups is None else [one for group in groups for one in group]
    texts, characters = _in_characters(listed, alphabet)
    if not all(0 < len(text) <= MAX_ENTRY_LENGTH for text in texts):
        raise HwrjaxError(f"a word is empty or too long. Give 1 to {MAX_ENTRY_LENGTH} characters.")
    if groups is None and len(set(texts)) < len(texts):
        raise HwrjaxError(
            f"{_commonest(texts)!r}: comes more than once. Give distinct words, or a mapping from "
            "entries to their spellings."
        )
    priors = _checked_priors(log_priors, len(groups or texts))
    if groups is None and isinstance(priors, np.ndarray):
        return jax.device_put(build_trees(texts, characters, priors)[0])
    rows = {text: row for row, text in enumerate(dict.fromkeys(texts))}
    sizes = list(map(len, groups)) if groups else np.ones(len(texts), int)
    pairs = np.c_[np.repeat(np.arange(len(sizes)), sizes), [rows[text] for text in texts]]
    tree = build_trees(list(rows), characters)[0]
    return entry_tree(tree, priors, _by_first(pairs), _by_first(pairs[:, ::-1]))


def with_priors(tree: List, log_priors: Float[ArrayLike, " rows"]) -> List:
    """The same list with other log priors. This is pure, so they can be traced and learned."""
    if isinstance(tree, EntryTree):
        priors = _checked_priors(log_priors, len(tree.log_priors))
        return entry_tree(tree.tree, priors, tree.spellings, tree.owners)
    if not isinstance(tree, Tree):
        raise HwrjaxError("the tree is of the wrong kind. Pass what lexical_tree returns.")
    endings = tree.schedule.ending_nodes
    # A traced tree tells only how many words it has room for.
    is_traced = isinstance(endings, jax.core.Tracer)
    count = (
        min(np.size(log_priors), len(endings))
        if is_traced
        else np.count_nonzero(np.asarray(endings))
    )
    rows = np.arange(count, dtype=np.int32)[:, None]
    return entry_tree(tree, _checked_priors(log_priors, int(count)), rows, rows)


def automaton(targets: ArrayLike, finals: ArrayLike) -> PatternGraph:
    """A deterministic automaton as a pytree to search. It starts in state 0.

    Args:
        targets: As [states, symbols], the state after each symbol, or -1 if it may not follow.
        finals: For each state, whether a string may end there. The empty string is never found.
    """
    moves, ends = np.asarray(targets), np.asarray(finals, bool)
    shaped = moves.ndim == 2 and moves.size and ends.shape == moves.shape[:1]
    if not (shaped and moves.dtype.kind in "iu" and DEAD <= moves.min() <= moves.max() < len(ends)):
        raise HwrjaxError(
            f"targets has the shape {moves.shape}, and finals {ends.shape}. Give [states, symbols] "
            "of whole numbers from -1 to the last state, and [states]."
        )
    moves = np.pad(moves.astype(np.int32), ((0, 0), (0, 1)), constant_values=DEAD)
    return jax.device_put(pattern_graph(Automaton(moves, ends), None))


def pattern_automaton(regex: str, alphabet: str) -> PatternGraph:
    """The `automaton` of a regular expression's full matches."""
    check_alphabet(alphabet)
    return jax.device_put(pattern_graph(Pattern(regex).expression.compile(alphabet), None))


def check_alphabet(alphabet: str) -> None:
    """Refuse what does not name each symbol once."""
    if not isinstance(alphabet, str) or not alphabet or len(set(alphabet)) < len(alphabet):
        raise HwrjaxError(
            f"the alphabet is {alphabet!r:.40}. Give a string of distinct characters."
        )


def _in_characters(texts: Iterable[Spelling], alphabet: Alphabet) -> tuple[list[str], str]:
    """Texts and an alphabet in which one character stands for each token."""
    tokens = list(alphabet) if isinstance(alphabet, Iterable) else []
    characters = {
        token: token if isinstance(token, str) and len(token) == 1 else chr(_STAND_INS + place)
        for place, token in enumerate(tokens)
    }
    if not tokens or len(set(characters.values())) < len(tokens):
        raise HwrjaxError(f"the alphabet is {alphabet!r:.40}. Give distinct characters or tokens.")
    if isinstance(texts, str) or not (listed := list(texts)):
        raise HwrjaxError(f"the texts are {texts!r:.40}. Give a list of one or more strings.")
    known = set(characters)
    for text in listed:
        if not isinstance(text, Iterable) or not all(isinstance(x, Hashable) for x in text[:1]):
            raise HwrjaxError(f"{text!r:.40}: is no spelling. Give a string, or a list of tokens.")
        if not known.issuperset(text):
            raise HwrjaxError(
                f"{text!r:.40}: has {next(x for x in text if x not in known)!r}, which the "
                "alphabet lacks. Add it there, or give tokens as a list."
            )
    spelled = [x if isinstance(x, str) else "".join(map(characters.__getitem__, x)) for x in listed]
    return spelled, "".join(characters.values())


def _groups_of(words: Any) -> list[list[Spelling]] | None:
    """Each entry's spellings, if they are given. A mapping to counts is a list of its keys."""
    if not isinstance(words, Mapping) or not all(isinstance(x, Iterable) for x in words.values()):
        return None
    groups: list[Any] = [[own] if isinstance(own, str) else list(own) for own in words.values()]
    if [] in groups:
        raise HwrjaxError(f"{list(words)[groups.index([])]!r}: has no spelling. Give at least one.")
    return groups


def _checked_priors(log_priors: ArrayLike | None, count: int) -> AnyArray:
    is_traced = isinstance(log_priors, jax.core.Tracer)
    priors: Any = np.zeros(count) if log_priors is None else log_priors
    priors = priors if is_traced else np.asarray(priors, np.float32)
    if priors.shape != (count,) or not (is_traced or np.isfinite(priors).all()):
        raise HwrjaxError(f"log_priors does not fit. Give {count:,} finite numbers.")
    return priors


def _by_first(pairs: Int[np.ndarray, "pairs 2"]) -> Int[np.ndarray, "firsts most"]:
    """For each first number, the distinct second ones that go with it."""
    firsts, seconds = np.unique(pairs, axis=0).T
    places = np.arange(len(firsts)) - np.searchsorted(firsts, firsts)
    table = np.full((firsts[-1] + 1, places.max() + 1), NO_ROW, np.int32)
    table[firsts, places] = seconds
    return table


def _commonest(words: Sequence[str]) -> str:
    return Counter(words).most_common(1)[0][0]

"""What the research calls take: tables of scores, and grammars in symbols."""

from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any

import chex
import flax.linen as nn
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
from hwrjax.lexicon.tree import Tree, build_trees
from hwrjax.limits import MAX_ENTRY_LENGTH
from hwrjax.models.model import Model
from hwrjax.ops.shapes import AnyArray, check_spelling, shapes_or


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


@jax.jit
def first_level(model: Model, inputs: PyTree[Array]) -> Table:
    """A model's table for one image of those from `prepare_images`, over `model.alphabet`."""
    return model.recogniser.first_level(model.recogniser.encode(inputs))


def flax_model(
    network: nn.Module, variables: Any, alphabet: str, *, height: int = 48, stride: int = 4
) -> Model:
    """Make a `Model` of a CTC network, for `read`, `evaluate`, `find` and the rest.

    Its confidence is borrowed from the bundled fast model until `calibrate` refits and saves it.

    Args:
        network: `network.apply(variables, pixels)` takes one level line as [height, width], with 0
            for paper and up to 1 for ink. It gives logits as [width / stride, 1 + len(alphabet)],
            the blank first.
        variables: All that `network.apply` needs.
        alphabet: One character for each class after the blank.
        height: The rows that the network takes.
        stride: The columns in a frame.
    """
    # These need the front end and files, which the rest of this package does without.
    from hwrjax.models.flax_model import plug_in
    from hwrjax.models.model_files import load_model

    check_alphabet(alphabet)
    return load_model("fast").replace(
        recogniser=plug_in(network, variables, alphabet, height, stride),
        weight=np.zeros((), np.float32),
        bigram=np.zeros((len(alphabet) + 1,) * 2, np.float32),
    )


def checked(table: Table, symbols: int | None = None) -> Table:
    """One table as JAX arrays, for a grammar of so many symbols."""
    if not isinstance(table, CtcTable | SpanTable):
        raise HwrjaxError(f"{type(table).__name__}: is not a table. Pass it through ctc_table.")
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


def encode(
    texts: Iterable[str], alphabet: str
) -> tuple[Int[np.ndarray, "texts characters"], Int[np.ndarray, " texts"]]:
    """The texts' symbols, padded with 0, and their lengths."""
    return encode_all(_spellable(texts, alphabet), alphabet)


def lexical_tree(words: Iterable[str], alphabet: str, log_priors: ArrayLike | None = None) -> Tree:
    """Distinct words as a pytree to search. A word's *row* is its place among them.

    They are spelled exactly as they stand. Every score of a word includes its log prior.
    """
    words = _spellable(words, alphabet)
    if not all(0 < len(word) <= MAX_ENTRY_LENGTH for word in words):
        raise HwrjaxError(f"a word is empty or too long. Give 1 to {MAX_ENTRY_LENGTH} characters.")
    if len(set(words)) < len(words):
        raise HwrjaxError(f"{_commonest(words)!r}: comes more than once. Give distinct words.")
    priors = np.zeros(len(words)) if log_priors is None else np.asarray(log_priors)
    if priors.shape != (len(words),) or not np.isfinite(priors).all():
        raise HwrjaxError(f"log_priors does not fit. Give {len(words):,} finite numbers.")
    return jax.device_put(build_trees(words, alphabet, priors.astype(np.float32))[0])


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


def _spellable(texts: Iterable[str], alphabet: str) -> list[str]:
    check_alphabet(alphabet)
    if isinstance(texts, str) or not (listed := list(texts)):
        raise HwrjaxError(f"the texts are {texts!r:.40}. Give a list of one or more strings.")
    known = set(alphabet)
    for text in listed:
        if not known.issuperset(text):
            raise HwrjaxError(
                f"{text!r:.40}: has {min(set(text) - known)!r}, which the alphabet lacks. Add it "
                "there, or leave the text out."
            )
    return listed


def _commonest(words: Sequence[str]) -> str:
    return Counter(words).most_common(1)[0][0]

"""A line's frames as the search of sentences takes them, and its results laid on them again."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, UInt32

from hwrjax.first_level.tables import CtcTable
from hwrjax.grammar.token_tree import LONGEST_TOKEN, TokenTree
from hwrjax.ops import loops
from hwrjax.ops.compiler import top_k
from hwrjax.search.candidates import Candidates, Found, Trace, in_order, stray_spaces
from hwrjax.search.dispatch import backtrack
from hwrjax.search.token_walk import WINDOW

_QUIET, _MOST_CHARACTERS = 0.98, 2048
_CLEAR_LINE = 0.08
"""Nats of doubt for each character."""
_SHORT_AND_LONG = 4.7, 8.0
"""Letters. A short word that is in some doubt is more often misread than misspelled."""
_CLEARER_CASE = 1.5
"""Where a letter's other case scores so much more, the ink has decided."""


class Line(NamedTuple):
    """Probabilities with the blank last, after a first frame for the space before the line.

    Attributes:
        places: About how many characters have begun by each frame.
        offsets: What makes scores up to different frames comparable.
    """

    frames: Float[Array, "frames classes"]
    places: Int[Array, " cuts"]
    offsets: Float[Array, " cuts"]
    length: Int[Array, ""]


class History(NamedTuple):
    """Every token that the search has made.

    Attributes:
        final, prior: Its string's score as a whole line, and the part of that which is not ink.
        word, text: Hashes of its word so far and of its string, in small letters.
    """

    parent: Int[Array, " records"]
    piece: Int[Array, " records"]
    place: Int[Array, " records"]
    rank: Float[Array, " records"]
    final: Float[Array, " records"]
    prior: Float[Array, " records"]
    language: Float[Array, " records"]
    word: UInt32[Array, " records"]
    text: UInt32[Array, " records"]

    @staticmethod
    def empty(shape: tuple[int, ...]) -> "History":
        """With no token."""
        ints, never = jnp.zeros(shape, jnp.int32), jnp.full(shape, -jnp.inf, jnp.float32)
        return History(ints, ints, ints, never, never, never, never, *[ints.astype(jnp.uint32)] * 2)


def line_of(tree: TokenTree, table: CtcTable, joined: Bool[Array, ""]) -> Line:
    """Clear words are made certain, and long runs of sure blanks or spaces are cut short."""
    weights, real = tree.weights, jnp.arange(len(table.blank)) < table.length
    shown = _probabilities(table)
    best, sure = shown.argmax(1), shown.max(1)
    frames = shown * jnp.exp(jnp.append(weights.rarity * tree.rarities, weights.blank))
    frames = jnp.where(_in_clear_word(tree, shown, real)[:, None], shown**8, frames)
    frames /= frames.sum(1, keepdims=True)
    twins = jnp.where(tree.twins != jnp.arange(table.symbols), frames[:, tree.twins], 0)
    frames = frames.at[:, :-1].max(jnp.exp(weights.other_case) * twins)

    quiet = jnp.pad(jnp.where(sure > _QUIET, best, -1), 2, constant_values=-1)
    is_spare = (quiet[2:-2] >= 0) & jnp.all(
        jnp.stack([quiet[n : n + len(real)] for n in (0, 1, 3)]) == quiet[2:-2], 0
    )
    kept = real & ~is_spare
    (order,), length = jnp.nonzero(kept, size=len(kept)), 1 + kept.sum(dtype=jnp.int32)
    first = (
        jnp.zeros(table.symbols + 1)
        .at[-1]
        .set(jnp.where(joined, 1, 0.01))
        .at[tree.space]
        .set(jnp.where(joined, 0.01, 1))
    )
    frames = jnp.pad(jnp.vstack([first, frames[order]]), ((0, 2 * WINDOW), (0, 0)))
    frames = jnp.where(jnp.arange(len(frames))[:, None] < length, frames, 0).astype(jnp.float32)

    own = frames[: len(kept) + 2]
    begun = jnp.cumsum(jnp.maximum(jnp.diff(own[:, :-1], axis=0, prepend=0), 0).sum(1))
    spent = jnp.cumsum(jnp.log(jnp.where(own.max(1) > 0, own.max(1), 1)))
    places = jnp.minimum(jnp.round(begun), len(own) - 1).astype(jnp.int32)
    return Line(frames, places, -spent / 2, length)


def _probabilities(table: CtcTable) -> Float[Array, "frames classes"]:
    real = jnp.arange(len(table.blank)) < table.length
    return jax.nn.softmax(jnp.where(real[:, None], jnp.c_[table.scores, table.blank], 0))


def _in_clear_word(tree: TokenTree, shown: Array, real: Array) -> Bool[Array, " frames"]:
    """Whether a frame lies in a word that leaves no doubt, but for when each letter is marked."""
    best, frames = shown.argmax(1), jnp.arange(len(shown))
    is_written, blank = real & (best < shown.shape[1] - 1), shown.shape[1] - 1
    before = best[lax.cummax(jnp.where(is_written, frames, 0))]
    after = best[lax.cummin(jnp.where(is_written, frames, len(frames) - 1), reverse=True)]
    classes = jnp.arange(blank + 1)
    expected = (classes == before[:, None]) | (classes == after[:, None]) | (classes == blank)
    doubts = jnp.where(real, -jnp.log((shown * expected).sum(1)), 0)
    runs = jnp.cumsum(is_written & (jnp.diff(best, prepend=-1) != 0))
    marked = jax.ops.segment_sum(shown[frames, before] * real, runs, len(frames) + 1)
    first = is_written & (jnp.diff(runs, prepend=0) > 0)
    doubts -= jnp.where(first, jnp.log(jnp.minimum(marked[runs], 1)), 0) * (best != tree.space)
    words = jnp.cumsum(best == tree.space)
    is_clear_line = doubts.sum() < _CLEAR_LINE * first.sum()
    by_word = partial(jax.ops.segment_sum, segment_ids=words, num_segments=len(frames) + 1)
    lengths = by_word(1.0 * (first & (best != tree.space))) * is_clear_line
    bounds = jnp.log(jnp.array([tree.weights.clear, tree.weights.clear_in_a_clear_line]))
    is_clear = by_word(doubts) < -jnp.interp(lengths, jnp.array(_SHORT_AND_LONG), bounds)
    # A space is certain only between two such words.
    between = is_clear[words - 1] & (shown[:, tree.space] > _QUIET)
    return is_clear[words] & ((best != tree.space) | between)


def sentences_of(tree: TokenTree, table: CtcTable, history: History, count: int) -> Found:
    """The best whole lines with their boundaries, and what tells how sure each character is."""
    finals, ends = top_k(history.final, 4 * count)
    texts, places = history.text[ends], jnp.arange(len(ends))
    repeated = ((texts == texts[:, None]) & (places < places[:, None])).any(1)
    finals, chosen = top_k(jnp.where(repeated, -jnp.inf, finals), count)
    ends, room = (
        jnp.where(finals > -jnp.inf, ends[chosen], -1),
        min(len(table.blank), _MOST_CHARACTERS),
    )
    symbols, lengths, by_model = jax.vmap(_spelled, (None, None, 0, None))(
        tree, history, ends, room
    )

    # Where the search found nothing, the best path stands.
    shown = _probabilities(table)
    path = jnp.where(jnp.arange(len(shown)) < table.length, shown.argmax(1), table.symbols)
    is_new = (path < table.symbols) & (jnp.diff(path, prepend=-1) != 0)
    stands_in = (places[:count] == 0) & (lengths == 0)
    symbols = jnp.where(
        stands_in[:, None], path[jnp.nonzero(is_new, size=room)[0]] % table.symbols, symbols
    )
    lengths = jnp.where(stands_in, jnp.minimum(is_new.sum(), room), lengths).astype(jnp.int32)
    priors = jnp.where(stands_in, 0, history.prior[ends])

    either = table.replace(
        scores=jnp.maximum(table.scores, table.scores[:, tree.twins] + tree.weights.other_case)
    )
    candidates = backtrack(either, symbols.astype(jnp.int32), lengths)
    begins, twins = candidates.alignments.begins, tree.twins[candidates.symbols]
    is_twin = table.scores[begins, twins] > table.scores[begins, candidates.symbols] + _CLEARER_CASE
    candidates = candidates._replace(symbols=jnp.where(is_twin, twins, candidates.symbols))
    scores = jnp.where(stands_in, candidates.alignments.score, finals)
    by_ink = jax.vmap(_doubts, (None, None, 0))(shown, table.length, candidates)
    evidence = jnp.concatenate([by_ink, by_model], axis=2)
    trace = Trace(
        jnp.full(count, jnp.inf), stray=stray_spaces(candidates, tree.space), evidence=evidence
    )
    return in_order(jnp.where(lengths > 0, scores, -jnp.inf), priors, candidates, trace)


def _spelled(
    tree: TokenTree, history: History, end: Array, room: int
) -> tuple[Int[Array, " characters"], Int[Array, ""], Float[Array, "characters 2"]]:
    """A string's symbols and length, and each token's log probability and share of its stack."""
    offsets = jnp.arange(LONGEST_TOKEN)

    def back(state: tuple) -> tuple:
        record, stop, symbols, evidence = state
        piece = history.piece[record]
        length = tree.pieces.lengths[piece]
        at = jnp.where((offsets < length) & (stop >= length), stop - length + offsets, room + 1)
        scores = jnp.where(record == end, history.final, history.rank)
        scores = jnp.where(
            (history.place == history.place[record]) | (record == end), scores, -jnp.inf
        )
        odds = jnp.exp(scores - scores.max())
        share = jnp.where(history.word == history.word[record], odds, 0).sum() / odds.sum()
        own = jnp.stack([history.language[record] / length, share])
        symbols = symbols.at[at].set(tree.pieces.symbols[piece], mode="drop")
        return history.parent[record], stop - length, symbols, evidence.at[at].set(own, mode="drop")

    start = end, jnp.int32(room + 1), jnp.zeros(room + 1, jnp.int32), jnp.zeros((room + 1, 2), "f4")
    _, first, symbols, evidence = loops.while_loop(lambda state: state[0] >= 0, back, start)
    # The space before the line is not in its ink.
    first += (symbols[first] == tree.space) & (first <= room)
    length = jnp.where(first > 0, room + 1 - first, 0)
    return jnp.roll(symbols, -first)[:room], length, jnp.roll(evidence, -first, 0)[:room]


def _doubts(
    shown: Float[Array, "frames classes"], length: Array, candidate: Candidates
) -> Float[Array, "characters 2"]:
    """How far each character's frames fail to show it, and their entropy."""
    symbols, frames = candidate.symbols, jnp.arange(len(shown))
    begins = jnp.where(
        jnp.arange(len(symbols)) < candidate.lengths, candidate.alignments.begins, len(shown)
    )
    before = jnp.maximum((begins <= frames[:, None]).sum(1) - 1, 0)
    after = jnp.minimum(before + 1, candidate.lengths - 1)
    own, following = (shown[frames, symbols[x]] for x in (before, after))
    following *= symbols[before] != symbols[after]

    def total(values: Array, owners: Array = before) -> Array:
        return jax.ops.segment_sum(jnp.where(frames < length, values, 0), owners, len(symbols))

    strays = -jnp.log(jnp.clip(shown[:, -1] + own + following, 1e-4, 1))
    missing = -jnp.log(jnp.clip(total(own) + total(following, after), 1e-4, 1))
    written = shown[:, :-1] + 1e-12
    entropies = -(written * jnp.log(written / written.sum(1, keepdims=True))).sum(1)
    return jnp.stack([total(strays) + missing, total(entropies)], axis=1)

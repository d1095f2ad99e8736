"""A beam over the prefixes of a grammar, one CTC frame at a time, so a line costs its length.

It is the prefix search of Hannun et al. (2014), and also keeps count of what it drops: no string
has lost more than that, which proves the result where the count is small.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.nn import logsumexp
from jaxtyping import Array, Bool, Float, Int, UInt32

from hwrjax.first_level.tables import CtcTable
from hwrjax.grammar.acceptor import Acceptor, State
from hwrjax.grammar.hashing import mix
from hwrjax.search.alignment import Candidates
from hwrjax.search.completions import ctc_completions
from hwrjax.search.ctc_band import score_and_align
from hwrjax.search.found import Found, Trace, in_order, typed_as
from hwrjax.search.step import top_k
from hwrjax.semiring import LOG

BEAM, CHOICES = 24, 8
"""The prefixes kept, and the symbols tried at each frame."""
_HANDICAP = 3.0
"""Variants of words long past would fill the beam, so those that cannot make the list give way."""
_NO_SYMBOL = -1


class _Lanes(NamedTuple):
    """Prefixes. Their paths end in a blank or in the `last` symbol, and their texts are hashes."""

    in_blank: Float[Array, " lanes"]
    in_symbol: Float[Array, " lanes"]
    last: Int[Array, " lanes"]
    length: Int[Array, " lanes"]
    text: UInt32[Array, " lanes"]
    text_before: UInt32[Array, " lanes"]
    word: UInt32[Array, " lanes"]
    word_before: UInt32[Array, " lanes"]
    state: State


class _History(NamedTuple):
    """For each frame, where each lane came from, what it added, and how it stood."""

    parents: Int[Array, "frames lanes"]
    symbols: Int[Array, "frames lanes"]
    words: UInt32[Array, "frames lanes"]
    scores: Float[Array, "frames lanes"]
    dropped: Float[Array, " frames"]


def prefix_beam(
    table: CtcTable, grammar: Acceptor, *, count: int, space: Array | None = None, beam: int = BEAM
) -> Found:
    """The `count` best distinct strings that the beam finds, each then scored over all its paths.

    Given the symbol of the `space`, the trace tells how far the beam agreed on each word.
    """
    table = jax.tree.map(jnp.asarray, table)
    lanes, history = _search(table, grammar, max(beam, 2 * count), count, space)
    priors = jnp.where(lanes.length > 0, grammar.finish(lanes.state), -jnp.inf)
    totals = LOG.plus(lanes.in_blank, lanes.in_symbol) + priors
    kept, chosen = top_k(totals, count + 1)
    anything = jnp.zeros((1, 1, table.scores.shape[1]), jnp.int32)
    _, onward = ctc_completions(table, anything, jnp.ones(1, bool), grammar.gains())
    ceiling = LOG.plus(kept[-1], logsumexp(history.dropped + onward[1:, 0]))

    def follow(lane: Array) -> tuple:
        path, added = _backtrack(history, lane, table.length)
        progress, size = jnp.cumsum(added >= 0), len(added)
        places = jnp.where(added >= 0, progress - 1, size)
        symbols = jnp.zeros(size, jnp.int32).at[places].set(added, mode="drop")
        score, alignment, fit = score_and_align(table, symbols, progress[-1], progress)
        trace = Trace(ceiling)
        if space is not None:
            shares = _agreement(history.words, history.scores, path)
            ending = _agreement(_last_word(lanes)[None], totals[None], lane[None])[0]
            agreement = jnp.append(shares[jnp.maximum(alignment.ends - 1, 0)], 0)
            trace = Trace(ceiling, agreement.at[progress[-1]].set(ending), fit)
        return score, Candidates(symbols, progress[-1], alignment), trace

    scores, candidates, trace = jax.vmap(follow)(chosen[:-1])
    scores = jnp.where(kept[:-1] > -jnp.inf, scores + priors[chosen[:-1]], -jnp.inf)
    return in_order(scores, priors[chosen[:-1]], candidates, trace)


def _search(
    table: CtcTable, grammar: Acceptor, beam: int, count: int, space: Array | None
) -> tuple[_Lanes, _History]:
    frames, symbols = table.scores.shape
    choices = min(max(CHOICES, count + 1), symbols)
    likeliest, tried = top_k(table.scores, choices)
    gains = grammar.gains()
    untried = jnp.where((tried[..., None] == jnp.arange(symbols)).any(1), -jnp.inf, table.scores)
    untried = (untried + gains).max(1)

    def advance(frame: Array, carry: tuple[_Lanes, _History]) -> tuple[_Lanes, _History]:
        lanes, history = carry
        total = LOG.plus(lanes.in_blank, lanes.in_symbol)
        stayed = _stay(lanes, total, table.scores[frame], table.blank[frame])
        grown = _grow(lanes, total, grammar, tried[frame], likeliest[frame], space)
        both = jax.tree.map(lambda a, b: jnp.concatenate([a[:, None], b], 1), stayed, grown)
        mass = jnp.column_stack([LOG.plus(stayed.in_blank, stayed.in_symbol), grown.in_symbol])
        scores = mass + grammar.estimate(both.state)
        ranks = scores - _HANDICAP * _outdone(lanes, scores[:, 0], grammar, count)[:, None]
        lowest, places = top_k(ranks.ravel(), beam)

        # A string has one prefix of each length, and that prefix one next symbol.
        lost = jnp.where(ranks <= lowest[-1], mass + grammar.ceiling(both.state), -jnp.inf)
        lost = lost.ravel().at[places[-1]].set(-jnp.inf).reshape(lost.shape)
        unseen = total + grammar.ceiling(lanes.state) + untried[frame]
        lost = LOG.plus(lost[:, 0], jnp.maximum(lost[:, 1:].max(1), unseen))
        dropped = logsumexp(lost, where=_beaten_by(lanes.length, lost) == 0)

        new = jax.tree.map(lambda array: array.ravel()[places], both)
        parents, column = jnp.divmod(places, choices + 1)
        added = jnp.where(column > 0, new.last, _NO_SYMBOL)
        row = _History(parents, added, new.word_before, scores.ravel()[places], dropped)
        history = jax.tree.map(lambda a, x: a.at[frame].set(x.astype(a.dtype)), history, row)
        return typed_as(new, lanes), history

    never = jnp.full(beam, -jnp.inf, table.scores.dtype)
    zeros, hashes = jnp.zeros(beam, jnp.int32), jnp.zeros(beam, jnp.uint32)
    state = jax.tree.map(lambda one: jnp.broadcast_to(one, beam), grammar.start())
    lanes = _Lanes(
        never.at[0].set(0), never, zeros + _NO_SYMBOL, zeros, hashes + 1, *[hashes] * 3, state
    )
    idle = (zeros, zeros, hashes, never, never[0])
    history = _History(*(jnp.broadcast_to(one, (frames, *one.shape)) for one in idle))
    return lax.fori_loop(0, table.length, advance, (lanes, history))


def _stay(lanes: _Lanes, total: Array, emitted: Float[Array, " symbols"], blank: Array) -> _Lanes:
    """The same prefixes a frame later, with what they gain from parents that are in the beam."""
    alive = total > -jnp.inf
    is_parent = (lanes.text_before[:, None] == lanes.text) & alive[:, None]
    entering = jnp.where(lanes.last[:, None] == lanes.last, lanes.in_blank, total)
    entering = jnp.where(is_parent, entering, -jnp.inf).max(1)
    in_symbol = LOG.plus(lanes.in_symbol, entering) + emitted[lanes.last]
    return lanes._replace(in_blank=total + blank, in_symbol=in_symbol)


def _grow(
    lanes: _Lanes,
    total: Float[Array, " lanes"],
    grammar: Acceptor,
    symbols: Int[Array, " choices"],
    emitted: Float[Array, " choices"],
    space: Array | None,
) -> _Lanes:
    """Each prefix with each symbol appended, unless the beam has that prefix already."""
    old = jax.tree.map(lambda array: array[:, None], lanes)
    text = mix(old.text, symbols)
    known = ((text[..., None] == lanes.text) & (total > -jnp.inf)).any(-1)
    entering = jnp.where(symbols == old.last, old.in_blank, total[:, None])
    words = old.word, old.word_before
    if space is not None:
        words = (
            jnp.where(symbols == space, 0, mix(old.word, symbols)),
            jnp.where(symbols == space, _last_word(old), old.word_before),
        )
    grown = _Lanes(
        jnp.full_like(entering, -jnp.inf),
        jnp.where(known, -jnp.inf, entering + emitted),
        symbols,
        old.length + 1,
        text,
        old.text,
        *words,
        grammar.advance(old.state, symbols),
    )
    return jax.tree.map(lambda array: jnp.broadcast_to(array, text.shape), grown)


def _last_word(lanes: _Lanes) -> UInt32[Array, " *lanes"]:
    return jnp.where(lanes.word == 0, lanes.word_before, lanes.word)


def _outdone(lanes: _Lanes, scores: Array, grammar: Acceptor, count: int) -> Bool[Array, " lanes"]:
    """Whether `count` better prefixes have the same future."""
    return _beaten_by(mix(grammar.future(lanes.state), lanes.last), scores) >= count


def _beaten_by(groups: Array, scores: Float[Array, " lanes"]) -> Int[Array, " lanes"]:
    """How many lanes of its own group score more than each."""
    return ((groups[:, None] == groups) & (scores[:, None] < scores)).sum(1)


def _backtrack(history: _History, lane: Array, length: Array) -> tuple[Array, Array]:
    """At each frame, the lane of a prefix's ancestor and the symbol that it added."""

    def back(lane: Array, frame: Array) -> tuple[Array, Array]:
        return jnp.where(frame < length, history.parents[frame, lane], lane), lane

    frames = jnp.arange(len(history.parents))
    path = lax.scan(back, lane, frames, reverse=True)[1]
    return path, jnp.where(frames < length, history.symbols[frames, path], _NO_SYMBOL)


def _agreement(
    words: UInt32[Array, "frames lanes"],
    scores: Float[Array, "frames lanes"],
    path: Int[Array, " frames"],
) -> Float[Array, " frames"]:
    """The share of each frame's beam whose word is that of the lane on the path."""
    same = words == jnp.take_along_axis(words, path[:, None], 1)
    return jnp.nan_to_num((jax.nn.softmax(scores) * same).sum(1))

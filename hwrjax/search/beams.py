"""Beams over the prefixes of a grammar: one CTC frame at a time, or one character at a time.

It is the prefix search of Hannun et al. (2014), and also keeps count of what it drops: no string
has lost more than that, which proves the result where the count is small.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.nn import logsumexp
from jaxtyping import Array, Bool, Float, Int, UInt32

from hwrjax.first_level.tables import CtcTable, Table
from hwrjax.grammar.acceptor import Acceptor, State, mix
from hwrjax.ops import loops
from hwrjax.ops.compiler import top_k
from hwrjax.ops.semiring import LOG
from hwrjax.search.candidates import Candidates, Found, Trace, in_order
from hwrjax.search.ctc_steps import score_and_align
from hwrjax.search.dispatch import backtrack, bounded_step
from hwrjax.search.pattern_search import ctc_completions
from hwrjax.search.step import LONGEST_BOUNDED, pack, scan_frames, typed_as, unpack

BEAM, CHOICES = 32, 10
"""The prefixes kept, and the symbols tried at each frame."""
_HANDICAP = 4.0
"""Variants of words long past would fill the beam, so those that cannot make the list give way."""
_QUIET = 7.0
"""No symbol is tried at a frame whose blank is this far ahead of them all."""
_NO_SYMBOL = -1


class WordHashes(NamedTuple):
    """Of the word under way, which is 0 after a space, and of the whole word before it."""

    word: UInt32[Array, " *prefixes"]
    before: UInt32[Array, " *prefixes"]

    def after(self, symbols: Int[Array, " *prefixes"], space: Int[Array, ""]) -> "WordHashes":
        """With one more symbol."""
        return WordHashes(
            jnp.where(symbols == space, 0, mix(self.word, symbols)),
            jnp.where(symbols == space, self.last(), self.before),
        )

    def last(self) -> UInt32[Array, " *prefixes"]:
        """The last word, if the string ends here."""
        return jnp.where(self.word == 0, self.before, self.word)


class _BeamPrefixes(NamedTuple):
    """Prefixes. Their paths end in a blank or in the `last` symbol, and their texts are hashes."""

    in_blank: Float[Array, " lanes"]
    in_symbol: Float[Array, " lanes"]
    last: Int[Array, " lanes"]
    length: Int[Array, " lanes"]
    text: UInt32[Array, " lanes"]
    text_before: UInt32[Array, " lanes"]
    words: WordHashes
    state: State


class _Note(NamedTuple):
    """Where a lane came from at one frame, what it added, and how it stood."""

    parent: Int[Array, "*lanes"]
    added: Int[Array, "*lanes"]
    word: UInt32[Array, "*lanes"]
    score: Float[Array, "*lanes"]


class WordVotes(NamedTuple):
    """Each prefix's last whole word and its score, after each frame and then as a whole string."""

    words: UInt32[Array, "frames+1 lanes"]
    scores: Float[Array, "frames+1 lanes"]

    def agreement(self, one: Candidates, space: Int[Array, ""]) -> Float[Array, " characters+1"]:
        """`Trace.agreement` for one string, which need not have been in the beam."""

        def spell(hashes: WordHashes, symbol: Array) -> tuple[WordHashes, Array]:
            hashes = hashes.after(symbol, space)
            return hashes, hashes.before

        none = jnp.uint32(0)
        whole, words = scan_frames(spell, WordHashes(none, none), one.symbols, none, one.lengths)
        words = jnp.append(words, none).at[one.lengths].set(whole.last())
        frames = jnp.append(jnp.maximum(one.alignments.ends - 1, 0), 0).at[one.lengths].set(-1)
        shares = jnp.nan_to_num(jax.nn.softmax(self.scores))
        return (shares[frames] * (self.words[frames] == words[:, None])).sum(1)


def prefix_beam(
    table: CtcTable, grammar: Acceptor, *, count: int, space: Array | None = None, beam: int = BEAM
) -> tuple[Found, WordVotes]:
    """The `count` best distinct strings that the beam finds, each then scored over all its paths.

    The votes and the trace's `fit` need the symbol of the `space`.
    """
    table = jax.tree.map(jnp.asarray, table)
    table = table.replace(scores=jnp.float32(table.scores), blank=jnp.float32(table.blank))
    lanes, history, dropped = _search(table, grammar, max(beam, 2 * count), count, space)
    priors = jnp.where(lanes.length > 0, grammar.finish(lanes.state), -jnp.inf)
    totals = LOG.plus(lanes.in_blank, lanes.in_symbol) + priors
    kept, chosen = top_k(totals, count + 1)

    def follow(lane: Array) -> tuple:
        added = _added(history, lane, table.length)
        progress, size = jnp.cumsum(added >= 0), len(added)
        places = jnp.where(added >= 0, progress - 1, size)
        symbols = jnp.zeros(size, jnp.int32).at[places].set(added, mode="drop")
        score, alignment, fit = score_and_align(table, symbols, progress[-1], progress)
        trace = Trace(kept[-1], fit=None if space is None else fit)
        return score, Candidates(symbols, progress[-1], alignment), trace

    scores, candidates, trace = jax.vmap(follow)(chosen[:-1])
    scores = jnp.where(kept[:-1] > -jnp.inf, scores + priors[chosen[:-1]], -jnp.inf)
    lost = _most_lost(table, grammar.gains(), dropped, scores.max())
    trace = trace._replace(upper_bound=LOG.plus(trace.upper_bound, lost))
    votes = WordVotes(
        jnp.vstack([history.word, lanes.words.last()]), jnp.vstack([history.score, totals])
    )
    return in_order(scores, priors[chosen[:-1]], candidates, trace), votes


def _most_lost(
    table: CtcTable, gains: Array, dropped: Float[Array, " frames"], best: Array
) -> Array:
    """The most that one string can have lost to pruning, or infinity if that is above the best."""

    def bound() -> Array:
        anything = jnp.zeros((1, 1, table.scores.shape[1]), jnp.int32)
        _, onward = ctc_completions(table, anything, jnp.ones(1, bool), gains)
        return logsumexp(dropped + onward[1:, 0]).astype(jnp.float32)

    # The bound is at least this, which often shows at little cost that there will be no proof.
    greedy = jnp.maximum(table.blank, (table.scores + jnp.minimum(gains, 0)).max(1))
    greedy = jnp.where(jnp.arange(len(greedy)) < table.length, greedy, 0)
    least = logsumexp(dropped + jnp.append(lax.cumsum(greedy, reverse=True)[1:], 0))
    return loops.cond(least > best + 1e-2, lambda: jnp.float32(jnp.inf), bound)


def _search(
    table: CtcTable, grammar: Acceptor, beam: int, count: int, space: Array | None
) -> tuple[_BeamPrefixes, _Note, Float[Array, " frames"]]:
    """The last lanes, each frame's notes, and the most that any one string lost at each frame."""
    choices = min(max(CHOICES, count + 1), table.scores.shape[1])
    never, zero, hashed = jnp.float32(-jnp.inf), jnp.int32(0), jnp.uint32(0)
    dead = _BeamPrefixes(
        never,
        never,
        zero + _NO_SYMBOL,
        zero,
        hashed + 1,
        hashed,
        WordHashes(hashed, hashed),
        grammar.start(),
    )
    idle, gain = _Note(zero, zero + _NO_SYMBOL, hashed, never), grammar.gains().max()

    def advance(packed: Array, frame: tuple) -> tuple[Array, tuple]:
        lanes, (emitted, blank) = unpack(packed, dead), frame
        likeliest, tried = top_k(jnp.append(emitted, never), choices + 1)
        total = LOG.plus(lanes.in_blank, lanes.in_symbol)
        stayed = _stay(lanes, total, emitted, blank)
        grown = _grow(lanes, total, grammar, tried[:-1, None], likeliest[:-1, None], space)
        packed = jnp.concatenate([pack(stayed, dead)[:, None], pack(grown, dead)], axis=1)
        both = unpack(packed, dead)
        mass = LOG.plus(both.in_blank, both.in_symbol)
        scores = mass + grammar.estimate(both.state)
        ranks = scores - _HANDICAP * _outdone(lanes, scores[0], grammar, count)
        lowest, places = top_k(ranks.ravel(), beam + 1)

        # A string has one prefix of each length, and that prefix one next symbol.
        upper_bounds = grammar.upper_bound(both.state)
        lost = jnp.where(ranks <= lowest[-1], mass + upper_bounds, -jnp.inf)
        unseen = total + upper_bounds[0] + likeliest[-1] + gain
        lost = LOG.plus(lost[0], jnp.maximum(lost[1:].max(0), unseen))
        lost = jnp.where(_beaten_by(lanes.length, lost) == 0, lost, -jnp.inf)

        packed = packed.reshape(len(packed), -1)[:, places[:-1]]
        new, (row, parents) = unpack(packed, dead), jnp.divmod(places[:-1], beam)
        added = jnp.where(row > 0, new.last, _NO_SYMBOL)
        note = _Note(parents, added, new.words.before, scores.ravel()[places[:-1]])
        return packed, (pack(note, idle), lost)

    def pause(packed: Array, frame: tuple) -> tuple[Array, tuple]:
        """Where no symbol is worth a try, every prefix takes the blank."""
        lanes, (emitted, blank) = unpack(packed, dead), frame
        total = LOG.plus(lanes.in_blank, lanes.in_symbol)
        paused = lanes._replace(in_blank=total + blank, in_symbol=never)
        # A string loses the paths through its last symbol, and those through its next.
        lost = total + grammar.upper_bound(lanes.state) + emitted.max() + jax.nn.softplus(gain)
        scores = total + grammar.estimate(lanes.state)
        note = _Note(jnp.arange(beam), idle.added, lanes.words.before, scores)
        return pack(paused, dead), (pack(note, idle), lost)

    start = pack(dead._replace(in_blank=jnp.where(jnp.arange(beam) == 0, 0, never)), dead)
    nothing = jnp.full(beam, never)
    outputs = (pack(idle._replace(score=nothing), idle), nothing)
    frames = (table.scores, table.blank, table.scores.max(1) < table.blank - _QUIET)
    packed, (notes, lost) = scan_frames(
        lambda lanes, frame: loops.cond(frame[2], pause, advance, lanes, frame[:2]),
        start,
        frames,
        outputs,
        table.length,
    )
    return unpack(packed, dead), unpack(notes.swapaxes(0, 1), idle), logsumexp(lost, axis=1)


def _stay(
    lanes: _BeamPrefixes, total: Array, emitted: Float[Array, " symbols"], blank: Array
) -> _BeamPrefixes:
    """The same prefixes a frame later, with what they gain from parents that are in the beam."""
    alive = total > -jnp.inf
    is_parent = (lanes.text_before[:, None] == lanes.text) & alive[:, None]
    entering = jnp.where(lanes.last[:, None] == lanes.last, lanes.in_blank, total)
    entering = jnp.where(is_parent, entering, -jnp.inf).max(1)
    in_symbol = LOG.plus(lanes.in_symbol, entering) + emitted[lanes.last]
    return lanes._replace(in_blank=total + blank, in_symbol=in_symbol)


def _grow(
    lanes: _BeamPrefixes,
    total: Float[Array, " lanes"],
    grammar: Acceptor,
    symbols: Int[Array, "choices 1"],
    emitted: Float[Array, "choices 1"],
    space: Array | None,
) -> _BeamPrefixes:
    """Each prefix with each symbol appended, unless the beam has that prefix already."""
    text = mix(lanes.text, symbols)
    known = ((text[..., None] == lanes.text) & (total > -jnp.inf)).any(-1)
    entering = jnp.where(symbols == lanes.last, lanes.in_blank, total)
    grown = lanes._replace(
        in_blank=jnp.full_like(total, -jnp.inf),
        in_symbol=jnp.where(known, -jnp.inf, entering + emitted),
        last=symbols,
        length=lanes.length + 1,
        text=text,
        text_before=lanes.text,
        state=grammar.advance(lanes.state, symbols),
    )
    return grown if space is None else grown._replace(words=lanes.words.after(symbols, space))


def _outdone(
    lanes: _BeamPrefixes, scores: Array, grammar: Acceptor, count: int
) -> Bool[Array, " lanes"]:
    """Whether `count` better prefixes have the same future."""
    return _beaten_by(mix(grammar.future(lanes.state), lanes.last), scores) >= count


def _beaten_by(groups: Array, scores: Float[Array, " lanes"]) -> Int[Array, " lanes"]:
    """How many lanes of its own group score more than each."""
    return ((groups[:, None] == groups) & (scores[:, None] < scores)).sum(1)


def _added(history: _Note, lane: Array, length: Array) -> Int[Array, " frames"]:
    """The symbol that a prefix's ancestor added at each frame."""
    _, path = scan_frames(
        lambda lane, parents: (parents[lane], lane),
        lane,
        history.parent,
        lane,
        length,
        reverse=True,
    )
    return history.added[jnp.arange(len(path)), path]


# A beam over the prefixes of a grammar, one character at a time, for any table.


_BEAM = 16
_LONGEST = 256


class _BestStrings(NamedTuple):
    scores: Float[Array, " count"]
    priors: Float[Array, " count"]
    strings: Int[Array, "count characters"]
    lengths: Int[Array, " count"]


class _LevelBeam(NamedTuple):
    length: Int[Array, ""]
    prefixes: Float[Array, "beam *scores"]
    last: Int[Array, " beam"]
    grammar_state: Any
    alive: Bool[Array, " beam"]
    strings: Int[Array, "beam characters"]
    upper_bound: Float[Array, ""]  # The best bound in the beam.
    dropped: Float[Array, ""]  # The best bound that has left it.
    best: _BestStrings


def level_beam(table: Table, grammar: Acceptor, *, count: int, beam: int = _BEAM) -> Found:
    """The `count` best distinct strings that the beam finds, with exact scores.

    Prefixes of one length compete by their bound, so the beam looks ahead to the whole image.
    """
    gains, beam = grammar.gains(), max(beam, count)
    is_ctc = isinstance(table, CtcTable)
    longest = min(_LONGEST, len(table.scores) if is_ctc else 2 * table.scores.shape[-1])
    step = bounded_step(table, longest)
    parents, symbols = jnp.divmod(jnp.arange(beam * len(gains)), len(gains))
    any_length = jnp.tile(jnp.array([1, LONGEST_BOUNDED]), (len(symbols), 1))

    def advance(before: _LevelBeam) -> _LevelBeam:
        length, prefixes, last, state, alive, strings, _, dropped, best = before
        prefixes = step.extend(
            prefixes.reshape(beam, -1), parents, symbols, symbols == last[parents]
        )
        state = grammar.advance(jax.tree.map(lambda x: x[:, None], state), symbols[: len(gains)])
        state = jax.tree.map(jnp.ravel, state)

        def spelled(lanes: Int[Array, " lanes"]) -> Int[Array, "lanes characters"]:
            return strings[parents[lanes]].at[:, length].set(symbols[lanes].astype(jnp.int32))

        whole = jnp.where(alive[parents], grammar.finish(state), -jnp.inf)
        scores, lanes = top_k(step.finish(prefixes) + whole, count)
        new = (scores, whole[lanes], spelled(lanes), jnp.full(count, length + 1))
        both = [jnp.concatenate(pair) for pair in zip(best, new, strict=True)]
        best = _BestStrings(*(array[lax.top_k(both[0], count)[1]] for array in both))

        bounds = jnp.where(alive[parents], step.bound(prefixes, any_length), -jnp.inf)
        ranks, lanes = top_k(bounds + grammar.estimate(state), beam)
        upper_bounds = bounds + grammar.upper_bound(state)
        dropped = jnp.maximum(dropped, upper_bounds.at[lanes].set(-jnp.inf).max())
        state = jax.tree.map(lambda x: x[lanes], state)
        kept = (prefixes[lanes], symbols[lanes], state, ranks > -jnp.inf, spelled(lanes))
        return typed_as(
            _LevelBeam(length + 1, *kept, upper_bounds[lanes].max(), dropped, best), before
        )

    def promising(state: _LevelBeam) -> Array:
        return (state.length < longest) & (state.upper_bound + spare > state.best.scores[-1])

    spare = jnp.maximum(gains.max(), 0) * longest
    empty, never = jnp.zeros((beam, longest), jnp.int32), jnp.full(count, -jnp.inf)
    start = _LevelBeam(
        jnp.array(0),
        jnp.broadcast_to(step.start, (beam, *step.start.shape)),
        jnp.full(beam, -1),
        jax.tree.map(lambda one: jnp.broadcast_to(one, beam), grammar.start()),
        jnp.arange(beam) == 0,
        empty,
        -never[0],
        never[0],
        _BestStrings(never, jnp.zeros(count), empty[:count], jnp.zeros(count, jnp.int32)),
    )
    *_, waiting, dropped, (scores, priors, strings, lengths) = loops.while_loop(
        promising, advance, start
    )
    upper_bound = jnp.maximum(jnp.maximum(waiting, dropped) + spare, scores[-1])
    upper_bound = upper_bound if step.floor is None else jnp.maximum(upper_bound, step.floor)
    trace = Trace(jnp.full(count, upper_bound))
    return in_order(scores, priors, backtrack(table, strings, lengths), trace)

"""The exact N best matches of a pattern, by branch and bound over their prefixes.

It goes depth first, a block of prefixes at a time and the likeliest first, so its first descent is
a beam that sets a good threshold. It then visits every prefix whose bound is above the threshold.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.nn import logsumexp
from jaxtyping import Array, Bool, Float, Int, UInt32

from hwrjax.first_level.tables import CtcTable, SpanTable, Table
from hwrjax.grammar.acceptor import mix
from hwrjax.grammar.pattern_graph import PatternGraph
from hwrjax.grammar.regex import DEAD
from hwrjax.lexicon.tree import ROOT
from hwrjax.ops import loops
from hwrjax.ops.compiler import top_k, unfused
from hwrjax.ops.semiring import LOG
from hwrjax.search.candidates import Found, Trace, in_order
from hwrjax.search.dispatch import backtrack, exact_step
from hwrjax.search.step import scan_frames, typed_as

_LANES, _STORE = 72, 1 << 23
"""Fewer lanes are used where their stack would hold more numbers than this."""
_WORK = 1 << 29
"""The search gives up its proof after scoring this many prefixes times cuts: some seconds."""


class _PrefixBlock(NamedTuple):
    """Prefixes of one length, by falling bound.

    Attributes:
        state: In an entry, the state after it.
        node: In an entry, its node. Outside, the root.
        weight: The log priors of the entries that were left behind.
        parent: The lane in the block before.
        slot: The place of the prefix's scores in its block of the store.
    """

    bound: Float[Array, " lanes"]
    state: Int[Array, " lanes"]
    node: Int[Array, " lanes"]
    weight: Float[Array, " lanes"]
    symbol: Int[Array, " lanes"]
    text: UInt32[Array, " lanes"]
    parent: Int[Array, " lanes"]
    slot: Int[Array, " lanes"]


class _BestMatches(NamedTuple):
    scores: Float[Array, " count"]
    priors: Float[Array, " count"]
    texts: UInt32[Array, " count"]
    lengths: Int[Array, " count"]
    symbols: Int[Array, "count characters"]
    nodes: Int[Array, "count characters"]


class _PatternStack(NamedTuple):
    stack: _PrefixBlock
    store: Float[Array, "prefixes scores"]
    served: Int[Array, " levels"]  # How many of each level's children have been scored.
    waiting: Float[Array, " levels"]  # The best bound among the others.
    best: _BestMatches
    rounds: Int[Array, ""]


def search_pattern(table: Table, graph: PatternGraph, *, count: int, prune: bool = True) -> Found:
    """The `count` best distinct strings. One that matches in two ways has the better prior.

    If it may not `prune`, it scores every match that fits the table.
    """
    table, graph = jax.tree.map(jnp.asarray, (table, graph))
    combine = logsumexp if isinstance(table, CtcTable) else jnp.max
    if isinstance(table, CtcTable):
        depth = min(graph.depth, len(table.blank))
        completions = ctc_completions(table, graph.relaxed, graph.finals)[0].T
    else:
        depth = min(graph.depth, 2 * table.scores.shape[-1])
        completions = span_completions(table, graph.relaxed, graph.finals, depth).T
    step = exact_step(table, depth)
    lanes = min(_LANES, max(8, _STORE // (depth * step.start.size)))
    lane, levels = jnp.arange(lanes, dtype=jnp.int32), jnp.arange(depth + 1)

    def threshold_of(best: _BestMatches) -> Array:
        return _threshold(best) if prune else jnp.array(-jnp.inf)

    def advance(state: _PatternStack) -> _PatternStack:
        stack, store, served, waiting, best, rounds = state
        threshold = threshold_of(best)
        level = jnp.where((waiting > threshold) & (levels < depth), levels, 0).max()
        block = jax.tree.map(lambda array: array[level], stack)
        new, next_bound = _children(graph, block, served[level] + lane, threshold)
        slots = level * lanes + block.slot[new.parent]
        prefixes = step.extend(store, slots, new.symbol, new.symbol == block.symbol[new.parent])

        real, priors = new.bound > -jnp.inf, new.weight + _leaving(graph, new)
        scores = jnp.where(real & graph.finals[new.state], step.finish(prefixes) + priors, -jnp.inf)
        best = loops.cond(
            scores.max() > best.scores[-1],
            lambda: typed_as(_merge(best, new, scores, priors, stack, level), best),
            lambda: best,
        )

        relaxed, best_prior = _relaxed(graph, new)
        bounds = combine(prefixes.max(1) + completions[relaxed], axis=1) + new.weight + best_prior
        bounds, order = top_k(jnp.where(real, bounds, -jnp.inf), lanes)
        new = jax.tree.map(lambda array: array[order], new)._replace(bound=bounds, slot=order)
        stack = jax.tree.map(lambda a, x: a.at[level + 1].set(x.astype(a.dtype)), stack, new)
        store = lax.dynamic_update_slice_in_dim(
            store, prefixes.reshape(lanes, -1).astype(store.dtype), (level + 1) * lanes, 0
        )
        served = served.at[level].add(lanes).at[level + 1].set(0)
        waiting = waiting.at[level].set(next_bound).at[level + 1].set(bounds[0])
        # What waits at the depth limit is never served, so it must not be overwritten.
        waiting = waiting.at[depth].max(state.waiting[depth])
        return typed_as(_PatternStack(stack, store, served, waiting, best, rounds + 1), state)

    def unfinished(state: _PatternStack) -> Array:
        affordable = state.rounds < _WORK // (lanes * completions.shape[1])
        return (state.waiting[:-1].max() > threshold_of(state.best)) & affordable

    zeros, never = jnp.zeros((depth + 1, lanes), jnp.int32), jnp.full(count, -jnp.inf)
    bounds = jnp.full(zeros.shape, -jnp.inf).at[0, 0].set(jnp.inf)
    stack = _PrefixBlock(
        bounds, zeros, zeros, 0.0 * zeros, zeros - 1, zeros.astype("uint32"), zeros, zeros
    )
    store = jnp.zeros((zeros.size, step.start.size), step.start.dtype).at[0].set(step.start.ravel())
    empty = jnp.zeros((count, depth), jnp.int32)
    best = _BestMatches(never, never, empty[:, 0].astype("uint32"), empty[:, 0], empty, empty)
    start = _PatternStack(stack, store, zeros[:, 0], bounds[:, 0], best, jnp.array(0))
    *_, waiting, best, _ = loops.while_loop(unfinished, advance, start)
    trace = Trace(jnp.full(count, jnp.maximum(waiting.max(), best.scores[-1])), nodes=best.nodes)
    return in_order(best.scores, best.priors, backtrack(table, best.symbols, best.lengths), trace)


def _children(
    graph: PatternGraph, block: _PrefixBlock, numbers: Int[Array, " lanes"], threshold: Array
) -> tuple[_PrefixBlock, Array]:
    """A block's children with these numbers, and the bound of the parent of the next one.

    A prefix goes on by the pattern's own arcs, within its entry, or into a new entry.
    """
    entries, leaving = graph.entries, _leaving(graph, block)
    ranges = [jnp.where((leaving > -jnp.inf)[:, None], graph.arcs[block.state], 0)]
    if entries is not None:
        opens = (leaving > -jnp.inf) & (entries.after[block.state] != DEAD)
        ranges.append(jnp.where((block.node != ROOT)[:, None], entries.children[block.node], 0))
        ranges.append(jnp.where(opens[:, None], entries.children[ROOT], 0))
    alive = (block.bound > threshold)[:, None, None]
    firsts, counts = jnp.where(alive, jnp.stack(ranges, axis=1), 0).reshape(-1, 2).T
    ends, numbers = jnp.cumsum(counts), jnp.append(numbers, numbers[-1] + 1)
    owners = jnp.minimum((ends <= numbers[:, None]).sum(1), len(ends) - 1)
    parents, ways = jnp.divmod(owners, len(ranges))
    bounds = jnp.where(numbers < ends[-1], block.bound[parents], -jnp.inf)
    arcs = jnp.where(numbers < ends[-1], (firsts + counts - ends)[owners] + numbers, 0)

    symbols, states, nodes = graph.symbols[arcs], graph.targets[arcs], jnp.zeros_like(arcs)
    weights = block.weight[parents] + jnp.where(ways == 1, 0, leaving[parents])
    if entries is not None:
        symbols = jnp.where(ways == 0, symbols, jnp.maximum(entries.symbols[arcs], 0))
        before = block.state[parents]
        states = jnp.select([ways == 0, ways == 1], [states, before], entries.after[before])
        nodes = jnp.where(ways == 0, ROOT, arcs)
    texts = mix(block.text[parents] + 1, symbols)
    new = _PrefixBlock(bounds, states, nodes, weights, symbols, texts, parents, parents)
    return jax.tree.map(lambda array: array[:-1], new), bounds[-1]


def _leaving(graph: PatternGraph, block: _PrefixBlock) -> Float[Array, " lanes"]:
    """The log prior of ending the entry under way, or 0 outside one."""
    if graph.entries is None:
        return jnp.zeros_like(block.weight)
    return jnp.where(block.node == ROOT, 0, graph.entries.priors[block.node])


def _relaxed(
    graph: PatternGraph, block: _PrefixBlock
) -> tuple[Int[Array, " lanes"], Array | float]:
    """Each prefix's state in the relaxed automaton, and the best prior that its entry can have."""
    if (entries := graph.entries) is None:
        return block.state, 0.0
    outside = block.node == ROOT
    inside = entries.inside[block.state] + entries.needed[block.node]
    return jnp.where(outside, block.state, inside), jnp.where(
        outside, 0, entries.best_priors[block.node]
    )


def _merge(
    best: _BestMatches,
    new: _PrefixBlock,
    scores: Array,
    priors: Array,
    stack: _PrefixBlock,
    level: Array,
) -> _BestMatches:
    """Let in the new strings that make the list, and spell them from the stack."""
    count, depth = best.symbols.shape
    texts, scores = jnp.append(best.texts, new.text), jnp.append(best.scores, scores)
    places = jnp.arange(len(scores))
    better = (scores > scores[:, None]) | ((scores == scores[:, None]) & (places < places[:, None]))
    repeated = (better & (texts == texts[:, None])).any(1)
    scores, chosen = top_k(jnp.where(repeated, -jnp.inf, scores), count)
    lanes = jnp.maximum(chosen - count, 0)

    def back(done: Array, carry: tuple) -> tuple:
        lanes, symbols, nodes = carry
        at = level - done
        symbols = symbols.at[:, at - 1].set(stack.symbol[at, lanes])
        return stack.parent[at, lanes], symbols, nodes.at[:, at - 1].set(stack.node[at, lanes])

    last = [
        jnp.zeros((count, depth), jnp.int32).at[:, level].set(array[lanes].astype(jnp.int32))
        for array in (new.symbol, new.node)
    ]
    _, symbols, nodes = loops.fori_loop(
        0, level, back, (new.parent[lanes].astype(jnp.int32), *last)
    )
    fresh = _BestMatches(
        scores, priors[lanes], new.text[lanes], jnp.full(count, level + 1), symbols, nodes
    )
    places = jnp.where(chosen < count, chosen, count + jnp.arange(count))
    merged = jax.tree.map(lambda *pair: jnp.concatenate(pair)[places], best, fresh)
    return merged._replace(scores=scores)


def _threshold(best: _BestMatches) -> Array:
    """A little below the last place, so that rounding in a bound cannot prune a string."""
    return best.scores[-1] - 1e-3 - 1e-5 * jnp.abs(best.scores[-1])


# Upper bounds on what the rest of a string can score, from each state of an automaton.


Targets = Int[Array, "ways states symbols"]
"""Where each symbol may lead from each state, or -1."""


def ctc_completions(
    table: CtcTable, targets: Targets, finals: Bool[Array, " states"], gains: Array | float = 0.0
) -> tuple[Float[Array, "cuts states"], Float[Array, "cuts states"]]:
    """Bounds on any one ending: with a character that starts at each cut, and however it goes on.

    They sum over when each character starts, and let the choice of character depend on that.
    `gains` is added to each symbol's log score once for each time that it is written.
    """
    symbols = jnp.arange(table.scores.shape[1])

    def back(after: tuple, frame: tuple) -> tuple[tuple, tuple]:
        in_symbol, in_blank, starting, favourite, runner_up = after
        emitted, blank = frame
        # A symbol cannot start again straight after itself.
        other = jnp.where(symbols == favourite[:, None], runner_up[:, None], starting[:, None])
        in_symbol = emitted + unfused(LOG.sum, [in_symbol, in_blank[:, None], other])
        in_blank = blank + LOG.plus(in_blank, starting)
        arcs = along(targets, in_symbol) + gains
        starting, favourite = arcs.max(1), arcs.argmax(1)
        runner_up = jnp.where(symbols == favourite[:, None], -jnp.inf, arcs).max(1)
        onward = LOG.sum([in_symbol.max(1), in_blank, starting])
        return (in_symbol, in_blank, starting, favourite, runner_up), (starting, onward)

    never = jnp.full(len(finals), -jnp.inf, table.scores.dtype)
    done, nothing = jnp.where(finals, 0, never), jnp.full(targets.shape[1:], -jnp.inf, never.dtype)
    end = (nothing, done, never, jnp.zeros(len(finals), jnp.int32), never)
    frames = (table.scores, table.blank)
    _, (starting, onward) = scan_frames(
        back, end, frames, (never, done), table.length, reverse=True
    )
    return jnp.vstack([starting, never]), jnp.vstack([onward, done])


class _EndingState(NamedTuple):
    length: Int[Array, ""]
    best: Float[Array, "states cuts"]
    changed: Bool[Array, ""]


def span_completions(
    table: SpanTable, targets: Targets, finals: Bool[Array, " states"], longest: int
) -> Float[Array, "cuts states"]:
    """The best ending of 1 to `longest` characters from each cut, in its best letter cases."""
    _, _, durations, cuts = table.scores.shape
    scores = (table.scores + table.transitions.max(1)[..., None, None]).max(1)
    done = jnp.where(finals[:, None] & (jnp.arange(cuts) == table.length), 0, -jnp.inf)

    def prepend(state: _EndingState) -> _EndingState:
        length, before, _ = state
        ways = scores + jnp.maximum(before, done)[:, None, None]
        ways = jnp.pad(ways, [(0, 0)] * 3 + [(0, durations)], constant_values=-jnp.inf)
        arriving = jnp.stack([ways[:, :, d, d : d + cuts] for d in range(durations)]).max(0)
        best = along(targets, arriving).max(1).astype(before.dtype)
        return _EndingState(length + 1, best, (best != before).any())

    start = _EndingState(
        jnp.array(0), jnp.full(done.shape, -jnp.inf, scores.dtype), jnp.array(True)
    )
    return loops.while_loop(lambda x: (x.length < longest) & x.changed, prepend, start).best.T


def along(targets: Targets, arriving: Float[Array, "states symbols *cuts"]) -> Array:
    """From scores by the state that a symbol leads to, to scores by the state that it leaves."""
    ahead = arriving[targets, jnp.arange(targets.shape[2])]
    exists = (targets >= 0).reshape(targets.shape + (1,) * (arriving.ndim - 2))
    return jnp.where(exists, ahead, -jnp.inf).max(0)

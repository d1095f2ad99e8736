"""The best sentences under a causal language model, by level building over its tokens.

A hypothesis is a string of tokens with its CTC paths. Hypotheses compete only at the same place in
the ink: there is a stack for each character that the ink shows, and a token goes to the stack
where its last letter begins. Each step extends a line's few earliest hypotheses, for all lines
in one call of the model.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, UInt32

from hwrjax.first_level.tables import CtcTable
from hwrjax.grammar.acceptor import MISSING, mix
from hwrjax.grammar.llama import Memory, Sight
from hwrjax.grammar.token_tree import LONGEST_TOKEN, Context, TokenTree
from hwrjax.lexicon.tree import ROOT
from hwrjax.ops import loops
from hwrjax.ops.compiler import in_turn, put, top_k
from hwrjax.ops.placement import on_cpu
from hwrjax.search.candidates import Found
from hwrjax.search.sentence_frames import History, Line, line_of, sentences_of
from hwrjax.search.step import typed_as
from hwrjax.search.token_walk import CHILDREN, WINDOW, Tokens, next_tokens

LINES_TOGETHER = 8
"""On a CPU. With fewer tokens in a step, reading the weights would take most of its time."""
_LANES, _A_STACK, _WAITING = 6, 6, 96
"""For each line: the hypotheses of a step, those of a stack, and all that wait."""
_SLOTS = 64
"""Of the cache, for a line's own tokens. They are reused, so time stays linear."""
_BEHIND = 10
"""The frames that a window keeps before a hypothesis's last character."""


class _Word(NamedTuple):
    """The word under way: the model's log probability so far, and its node among the known ones."""

    language: Float[Array, "*hypotheses"]
    letters: Int[Array, "*hypotheses"]
    node: Int[Array, "*hypotheses"]
    text: UInt32[Array, "*hypotheses"]


class _Hypotheses(NamedTuple):
    """Strings of tokens, whose last one the model has not yet seen.

    Attributes:
        rank: Its score, made comparable between places. An empty place has `-inf`.
        settled: The weighted score of all but the ink and the word under way.
        origin, scale: The first frame of its paths' window, and the log of their unit.
        record: Its place in the history.
        sees: Its earlier tokens' slots in the cache.
    """

    rank: Float[Array, " hypotheses"]
    place: Int[Array, " hypotheses"]
    settled: Float[Array, " hypotheses"]
    word: _Word
    in_word: Bool[Array, " hypotheses"]
    text: UInt32[Array, " hypotheses"]
    token: Int[Array, " hypotheses"]
    symbol: Int[Array, " hypotheses"]
    position: Int[Array, " hypotheses"]
    paths: Float[Array, "hypotheses 2 cuts"]
    origin: Int[Array, " hypotheses"]
    scale: Float[Array, " hypotheses"]
    record: Int[Array, " hypotheses"]
    sees: Bool[Array, "hypotheses slots"]


class _Progress(NamedTuple):
    """One line's search.

    Attributes:
        served: The hypotheses that each stack has sent on.
        held: The position of the token in each of the line's own slots.
    """

    waiting: _Hypotheses
    served: Int[Array, " places"]
    best: Float[Array, ""]
    held: Int[Array, " slots"]


def search_sentences(
    tree: TokenTree, batch: tuple[CtcTable, Context, Bool[Array, " lines"]], count: int
) -> Found:
    """The `count` best of each wanted line. A line's result does not depend on the others."""
    size, lines = LINES_TOGETHER if on_cpu() else 16 * LINES_TOGETHER, len(batch[2])
    search = partial(_search, jax.tree.map(jnp.asarray, tree), count)
    if lines <= size:
        return search(batch)
    groups = jax.tree.map(
        lambda x: _padded(x, -lines % size).reshape(-1, size, *x.shape[1:]), batch
    )
    return jax.tree.map(lambda x: lax.collapse(x, 0, 2)[:lines], lax.map(search, groups))


def _search(tree: TokenTree, count: int, batch: tuple[CtcTable, Context, Array]) -> Found:
    tables, contexts, wanted = batch
    lines = jax.vmap(partial(in_turn, line_of, True, tree))(tables, contexts.joined)
    steps, rows = len(lines.places[0]), jnp.arange(len(wanted))[:, None]

    def step(state: tuple[Array, _Progress, Memory, History]) -> tuple:
        done, progress, memory, history = state
        chosen, progress = jax.vmap(partial(_choose, tree))(progress)
        alone = jnp.broadcast_to(jnp.eye(_LANES, dtype=bool), (len(wanted), _LANES, _LANES))
        sight = Sight(chosen.position, jnp.concatenate([chosen.sees, alone], axis=2))
        hidden, own = tree.model(chosen.token, sight, memory)
        slots, chosen, progress = jax.vmap(_make_room)(chosen, progress)
        memory = jax.tree.map(
            lambda old, new: old.at[:, rows, :, slots].set(new.transpose(1, 3, 0, 2, 4)),
            memory,
            own,
        )

        tokens = _continuations(tree, lines, chosen, hidden)
        extend = jax.vmap(partial(_extend, tree, done))
        progress, records = extend(lines, progress, chosen, tokens)
        history = jax.tree.map(lambda all_, one: put(all_, one, done), history, records)
        return typed_as((done + 1, progress, memory, history), state)

    def unfinished(state: tuple[Array, _Progress, Memory, History]) -> Array:
        return (state[0] < steps) & (jax.vmap(partial(_open, tree))(state[1]) > -jnp.inf).any()

    progress = jax.vmap(partial(_start, tree))(lines, contexts, wanted)
    history = History.empty((steps, len(wanted), _LANES * CHILDREN))
    start = jnp.int32(0), progress, _remembered(tree, contexts.tokens[:, :-1]), history
    history = jax.tree.map(
        lambda x: lax.collapse(x.swapaxes(0, 1), 1), loops.while_loop(unfinished, step, start)[3]
    )
    return jax.vmap(
        lambda own, *rest: in_turn(partial(sentences_of, count=count), own, tree, *rest)
    )(wanted, tables, history)


def _continuations(
    tree: TokenTree, lines: Line, chosen: _Hypotheses, hidden: Float[Array, "lines lanes width"]
) -> Tokens:
    """Those of each line. The empty lanes go last, where a CPU passes over them."""
    window = partial(lax.dynamic_slice_in_dim, slice_size=WINDOW)
    frames = jax.vmap(jax.vmap(window, (None, 0)))(lines.frames, chosen.origin)
    used = chosen.rank > -jnp.inf
    order = jnp.argsort(~used.ravel())
    used, states, *rest = (
        lax.collapse(x, 0, 2)[order] for x in (used, hidden, chosen.paths, chosen.symbol, frames)
    )
    walk = jax.vmap(lambda wanted, *own: in_turn(next_tokens, wanted, tree, *own))
    tokens = walk(used, tree.model.logits(states), *rest)
    tokens = tokens._replace(ink=jnp.where(used[:, None], tokens.ink, -jnp.inf))
    back = jnp.argsort(order)
    return jax.tree.map(lambda x: x[back].reshape(len(hidden), -1, *x.shape[2:]), tokens)


def _remembered(tree: TokenTree, tokens: Int[Array, "lines tokens"]) -> Memory:
    """The cache with each line's context, and room for its own tokens."""
    real = tokens >= 0
    sees = jnp.tri(tokens.shape[1], dtype=bool) & real[:, None]
    sight = Sight(real.cumsum(1, dtype=jnp.int32) - 1, jnp.pad(sees, ((0, 0), (0, 0), (1, 0))))
    _, own = tree.model(jnp.maximum(tokens, 0), sight, tree.model.no_memory(len(tokens), 1))
    return jax.tree.map(
        lambda *both: jnp.concatenate(both, 3), own, tree.model.no_memory(len(tokens), _SLOTS)
    )


def _start(tree: TokenTree, line: Line, context: Context, wanted: Array) -> _Progress:
    zero, nought, real = jnp.float32(0), jnp.int32(0), context.tokens[:-1] >= 0
    empty = jnp.cumprod(jnp.append(1, line.frames[: WINDOW - 1, -1]))
    first = _Hypotheses(
        *(
            zero,
            nought,
            zero,
            _Word(zero, nought, jnp.int32(MISSING), jnp.uint32(0)),
            jnp.array(False),
        ),
        *(jnp.uint32(0), context.tokens[-1], jnp.int32(-1), real.sum(dtype=jnp.int32)),
        *(jnp.stack([empty, empty]), nought, zero, jnp.int32(-1), _padded(real, _SLOTS)),
    )  # type: ignore[call-arg]
    waiting = jax.tree.map(lambda x: jnp.broadcast_to(x, (_WAITING, *x.shape)), first)
    rank = jnp.where((jnp.arange(_WAITING) == 0) & wanted, zero, -jnp.inf)
    served, held = jnp.zeros_like(line.places), jnp.zeros(_SLOTS, jnp.int32)
    return _Progress(waiting._replace(rank=rank), served, zero - jnp.inf, held)


def _open(tree: TokenTree, progress: _Progress) -> Float[Array, " hypotheses"]:
    """How far each is behind the best at its place or beyond, or `-inf` if it is given up."""
    (rank, place, *_), served, best, _ = progress
    rival = jnp.maximum(jnp.where(place >= place[:, None], rank, -jnp.inf).max(1), best)
    ahead = ((place == place[:, None]) & (rank > rank[:, None])).sum(1)
    return jnp.where(
        (rank > rival - tree.weights.margin) & (served[place] + ahead < _A_STACK),
        rank - rival,
        -jnp.inf,
    )


def _choose(tree: TokenTree, progress: _Progress) -> tuple[_Hypotheses, _Progress]:
    waiting = progress.waiting._replace(
        rank=jnp.where(_open(tree, progress) > -jnp.inf, progress.waiting.rank, -jnp.inf)
    )
    _, lanes = top_k(
        jnp.where(waiting.rank > -jnp.inf, -waiting.place.astype(float), -jnp.inf), _LANES
    )
    chosen = jax.tree.map(lambda x: x[lanes], waiting)
    served = progress.served.at[chosen.place].add((chosen.rank > -jnp.inf).astype(jnp.int32))
    waiting = waiting._replace(rank=waiting.rank.at[lanes].set(-jnp.inf))
    return chosen, progress._replace(waiting=waiting, served=served)


def _make_room(
    chosen: _Hypotheses, progress: _Progress
) -> tuple[Int[Array, " lanes"], _Hypotheses, _Progress]:
    """Slots for the chosen tokens: those of dead ends, or else those of the earliest tokens."""
    waiting, pinned = progress.waiting, chosen.sees.shape[1] - _SLOTS
    seen = sum((one.rank > -jnp.inf) @ one.sees[:, pinned:] for one in (waiting, chosen))
    _, slots = top_k(jnp.where(seen, -1.0 - progress.held, 0), _LANES)
    taken = jnp.arange(-pinned, _SLOTS) == slots[:, None]
    progress = progress._replace(
        waiting=waiting._replace(sees=waiting.sees & ~taken.any(0)),
        held=progress.held.at[slots].set(chosen.position),
    )
    return pinned + slots, chosen._replace(sees=(chosen.sees & ~taken.any(0)) | taken), progress


def _extend(
    tree: TokenTree,
    step: Array,
    line: Line,
    progress: _Progress,
    chosen: _Hypotheses,
    tokens: Tokens,
) -> tuple[_Progress, History]:
    """Let the children of the chosen hypotheses wait too, and note which of them end the line."""
    weights, pieces = tree.weights, tokens.pieces
    parents = jax.tree.map(lambda x: jnp.repeat(x, CHILDREN, 0), chosen)
    symbols, lengths, is_word = (
        x[pieces] for x in (tree.pieces.symbols, tree.pieces.lengths, tree.pieces.is_word)
    )
    opens = (symbols[:, 0] == tree.space) | ~is_word | ~parents.in_word
    settled = (
        parents.settled
        + weights.bonus * lengths
        + jnp.where(opens, _weight(tree, parents.word, 0), 0)
    )
    fresh = _Word(jnp.float32(0), jnp.int32(0), jnp.int32(ROOT), jnp.uint32(0))
    word = jax.tree.map(lambda *both: jnp.where(opens, *both), fresh, parents.word)
    word = word._replace(language=word.language + tokens.language)

    def add_letter(at: Array, both: tuple[_Word, Array]) -> tuple[_Word, Array]:
        (word, text), symbol = both, symbols[:, at]
        folded = tree.known.folded[symbol]
        longer = _Word(
            word.language,
            word.letters + 1,
            tree.known.children(word.node, folded),
            mix(word.text + 1, folded),
        )
        counts = (at < lengths) & (symbol != tree.space)
        word = jax.tree.map(lambda *two: jnp.where(counts, *two), longer, word)
        return word, jnp.where(at < lengths, mix(text + 1, folded), text)

    word, text = loops.fori_loop(0, LONGEST_TOKEN, add_letter, (word, parents.text))
    begin = parents.origin + tokens.begin
    place, last = (
        jnp.maximum(line.places[begin], parents.place),
        symbols[jnp.arange(len(pieces)), lengths - 1],
    )
    rank = tokens.ink + parents.scale + settled + _weight(tree, word, 1) + line.offsets[begin]
    rank = jnp.where((last == tree.space) & (parents.symbol == tree.space), -jnp.inf, rank)
    left = line.length - parents.origin
    final = jnp.log(tokens.paths[jnp.arange(len(pieces)), 1, jnp.minimum(left, WINDOW - 1)])
    final += parents.scale + settled + _weight(tree, word, 0)
    final = jnp.where((left < WINDOW) & (rank > -jnp.inf), final, -jnp.inf)

    shift = jnp.maximum(tokens.begin - _BEHIND, 0)
    paths, scale = _moved_on(line, tokens.paths, parents.origin, shift)
    lanes = jnp.arange(len(pieces), dtype=jnp.int32)
    children = _Hypotheses(
        *(rank, place, settled, word, is_word, text, tree.pieces.tokens[pieces], last),
        *(parents.position + 1, paths, parents.origin + shift, parents.scale + scale),
        *(step * len(pieces) + lanes, parents.sees),
    )  # type: ignore[call-arg]
    waiting = jax.tree.map(
        lambda *both: jnp.concatenate(both), progress.waiting, typed_as(children, progress.waiting)
    )
    # Tokens can spell one text in several ways, and its case is the ink's to decide.
    beaten = ((waiting.text == waiting.text[:, None]) & (waiting.rank > waiting.rank[:, None])).any(
        1
    )
    best = jnp.maximum(progress.best, final.max() + line.offsets[line.length])
    merged = progress._replace(
        waiting=waiting._replace(rank=jnp.where(beaten, -jnp.inf, waiting.rank)), best=best
    )
    behind, places = top_k(_open(tree, merged), _WAITING)
    waiting = jax.tree.map(lambda x: x[places], waiting)
    waiting = waiting._replace(rank=jnp.where(behind > -jnp.inf, waiting.rank, -jnp.inf))
    prior = settled + _weight(tree, word, 0)
    history = History(
        parents.record, pieces, place, rank, final, prior, tokens.language, word.text, text
    )
    return merged._replace(waiting=waiting), history


def _weight(tree: TokenTree, word: _Word, is_prefix: int) -> Float[Array, " hypotheses"]:
    """A word may come from the model, from the list, or letter by letter from nowhere."""
    weights = tree.weights
    listed = weights.listed + tree.known.log_probs[word.node, is_prefix]
    unknown = weights.unknown + weights.letter * word.letters
    return weights.language * jnp.maximum(word.language, jnp.logaddexp(listed, unknown))


def _moved_on(
    line: Line, paths: Array, origins: Array, shifts: Array
) -> tuple[Float[Array, "hypotheses 2 cuts"], Float[Array, " hypotheses"]]:
    """The paths in a later window, with their largest as the unit. Past the old one come blanks."""
    cuts = shifts[:, None] + jnp.arange(WINDOW)
    blanks = jnp.where(cuts >= WINDOW, line.frames[origins[:, None] + cuts - 1, -1], 1)
    moved = jnp.take_along_axis(paths, jnp.minimum(cuts, WINDOW - 1)[:, None], 2)
    moved = jnp.where((cuts >= WINDOW)[:, None], (moved[:, 1] * blanks.cumprod(1))[:, None], moved)
    unit = jnp.maximum(moved.max((1, 2)), 1e-35)
    return moved / unit[:, None, None], jnp.log(unit)


def _padded(array: Array, spare: int) -> Array:
    return jnp.pad(array, [(0, spare)] + [(0, 0)] * (array.ndim - 1))

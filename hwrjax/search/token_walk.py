"""Which tokens can follow a hypothesis: one walk of their tree, led by the ink and the model.

It is level building with a beam. A node scores its CTC prefix probability, and the model's
probability of all the tokens below it, which is a difference of two running totals.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from hwrjax.grammar.token_tree import BLOCK, LONGEST_TOKEN, TokenTree
from hwrjax.lexicon.tree import NO_ROW, ROOT
from hwrjax.ops import loops
from hwrjax.ops.compiler import barrier, put, rows, take, top_k
from hwrjax.ops.semiring import REAL
from hwrjax.search.ctc_steps import advance

WINDOW = 64
"""The frames in which a hypothesis ends and its next token lies."""
CHILDREN = 40
"""The continuations of a hypothesis that a walk gives."""
_BEAM, _TRIED = 40, 512
"""The nodes that each level keeps, and the children of theirs that it scores."""
_LEAST_CHANCE, _HOPELESS = 1e-7, 32.0
Paths = Float[Array, "*prefixes 2 cuts"]
"""Those that end in a blank, and all, up to each cut of a window."""


class Tokens(NamedTuple):
    """The best continuations of one hypothesis.

    Attributes:
        ink: The log prefix probability, on the scale of the hypothesis's paths.
        language: The model's log probability.
        begin: The frame of the window in which its last character most likely begins.
    """

    pieces: Int[Array, " tokens"]
    ink: Float[Array, " tokens"]
    language: Float[Array, " tokens"]
    begin: Int[Array, " tokens"]
    paths: Paths


class _Level(NamedTuple):
    nodes: Int[Array, "*levels beam"]
    symbols: Int[Array, "*levels beam"]
    ink: Float[Array, "*levels beam"]
    paths: Paths


def _chances(tree: TokenTree, logits: Float[Array, " pieces"]) -> Float[Array, " pieces"]:
    """The model's probabilities, among what the alphabet can spell."""
    pieces = tree.pieces
    # Against the first and not the largest, which would take longer to find than all the rest.
    odds = barrier(jnp.exp(jnp.clip(logits - logits[0], -80, 70)) * pieces.shares)
    if len(pieces.digits):
        odds = odds.at[pieces.digits].set(odds[pieces.digits].mean())
    return odds / odds.sum()


def next_tokens(
    tree: TokenTree,
    logits: Float[Array, " vocabulary"],
    paths: Float[Array, "2 cuts"],
    last: Int[Array, ""],
    frames: Float[Array, "frames classes"],
) -> Tokens:
    """The best for a hypothesis, given its `last` symbol. The blank is the last class."""
    chances = _chances(tree, take(logits, tree.pieces.tokens))
    totals, scale, window = _running_totals(chances), tree.weights.language, frames.T

    def deepen(state: tuple) -> tuple:
        depth, level, levels, best = state
        level = _children(tree, level, totals, window, best)
        own = take(tree.nodes[:, 3], level.nodes)
        whole = level.ink + scale * _log(take(chances, jnp.maximum(own, 0)))
        best = jnp.maximum(best, jnp.where(own == NO_ROW, -jnp.inf, whole).max())
        levels = jax.tree.map(lambda all_, one: put(all_, one, depth), levels, level)
        return depth + 1, level, levels, best

    def goes_on(state: tuple) -> Array:
        return (state[0] < LONGEST_TOKEN) & (state[1].ink[0] > -jnp.inf)

    never = jnp.full(_BEAM, -jnp.inf, paths.dtype)
    root = _Level(
        jnp.full(_BEAM, ROOT, jnp.int32),
        jnp.full(_BEAM, last),
        never.at[0].set(jnp.where(paths.max() > 0, 0, -jnp.inf)),
        jnp.broadcast_to(paths, (_BEAM, *paths.shape)),
    )
    empty = root._replace(ink=never, paths=jnp.zeros_like(root.paths))
    levels = jax.tree.map(lambda x: jnp.broadcast_to(x, (LONGEST_TOKEN, *x.shape)), empty)
    levels = loops.while_loop(goes_on, deepen, (jnp.int32(0), root, levels, never[0]))[2]

    nodes, symbols, ink, paths = jax.tree.map(lambda x: lax.collapse(x, 0, 2), levels)
    pieces = take(tree.nodes[:, 3], nodes)
    language = _log(chances[pieces])
    scores = ink + scale * language + tree.weights.bonus * tree.pieces.lengths[pieces]
    scores = jnp.where(pieces == NO_ROW, -jnp.inf, scores)
    # A short token has yet to pay for the ink that a long one has covered.
    longer = lax.cummax(scores.reshape(-1, _BEAM).max(1), reverse=True).repeat(_BEAM)
    scores, places = top_k(jnp.where(scores > -jnp.inf, scores - 0.8 * longer, scores), CHILDREN)
    own, emitted = paths[places], window[symbols[places], : WINDOW - 1]
    # What is in the symbol after a frame either was there before, or has just begun.
    in_symbol = own[:, 1] - own[:, 0]
    begin = (in_symbol[:, 1:] - in_symbol[:, :-1] * emitted).argmax(1).astype(jnp.int32)
    ink = jnp.where(scores > -jnp.inf, ink[places], -jnp.inf)
    return Tokens(jnp.maximum(pieces[places], 0), ink, language[places], begin, own)


def _children(
    tree: TokenTree,
    level: _Level,
    totals: Array,
    window: Float[Array, "classes frames"],
    best: Array,
) -> _Level:
    """The next level. The parents come best first, so their children are tried first."""
    firsts, counts = rows(tree.nodes, level.nodes)[:, :2].T
    tried = jnp.arange(max(_TRIED, len(window)), dtype=jnp.int32)
    ends = jnp.cumsum(jnp.where(level.ink > -jnp.inf, counts, 0))
    parents = (ends[:-1] <= tried[:, None]).sum(1, dtype=jnp.int32)
    nodes = jnp.where(tried < ends[-1], take(firsts + counts - ends, parents) + tried, ROOT)
    _, _, symbols, _, lowest, highest = rows(tree.nodes, nodes).T
    symbols = jnp.maximum(symbols, 0)

    # A doubled letter needs a blank before it.
    doubled = symbols == take(level.symbols, parents)
    begun = jnp.matmul(level.paths[:, 1], window.T, precision="highest")
    again = (level.paths[:, 0] * window[level.symbols]).sum(1)
    ink = jnp.log(jnp.where(doubled, take(again, parents), begun[parents, symbols]))
    scores = ink + tree.weights.language * _log(take(totals, highest) - take(totals, lowest))
    scores, kept = top_k(
        jnp.where((nodes != ROOT) & (scores > best - _HOPELESS), scores, -jnp.inf), _BEAM
    )

    entering = level.paths[parents[kept], 1 - doubled[kept]]

    def frame(before: tuple[Array, Array], inputs: tuple) -> tuple[tuple[Array, Array], Array]:
        in_symbol, in_blank, total = advance(REAL, *before, *inputs)
        return (in_symbol, total), jnp.stack([in_blank, total])

    nothing = jnp.zeros_like(entering[:, 0])
    frames = entering.T[:-1], window[symbols[kept]].T[:-1], window[-1, :-1]
    paths = jnp.pad(loops.scan(frame, (nothing, nothing), frames)[1].T, ((0, 0), (0, 0), (1, 0)))
    ink = jnp.where(scores > -jnp.inf, ink[kept], -jnp.inf)
    return _Level(nodes[kept].astype(jnp.int32), symbols[kept], ink, paths)


def _running_totals(chances: Float[Array, " pieces"]) -> Float[Array, " pieces"]:
    """Of those before each piece. A product sums a block much faster than `cumsum` does."""
    blocks = chances.reshape(-1, BLOCK)
    within = jnp.matmul(blocks, np.triu(np.ones((BLOCK, BLOCK), "f4"), 1), precision="highest")
    sums = blocks.sum(1)
    return (within + (jnp.cumsum(sums) - sums)[:, None]).ravel()


def _log(chances: Array) -> Array:
    return jnp.log(jnp.maximum(chances, 0) + _LEAST_CHANCE)

"""The decoders that two-level decoding is measured against. Both work at the level of states."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from hwrjax.lexicon.spelling import encode
from hwrjax.models.hybrid import FINAL, LONGEST, ArcHmms, advance, case_models, leave
from hwrjax.ops.compiler import as_one_kernel, barrier, rows, take, unfused
from hwrjax.ops.semiring import MAX
from hwrjax.ops.shapes import bucket
from hwrjax.search.span_steps import change_case, flank
from hwrjax.search.step import Flags, Lanes, Prefixes, Store

_LANES = 32


class FlatLexicon(NamedTuple):
    """Entries packed end to end into lanes, so that almost nothing is spent on padding.

    Attributes:
        starts: Marks each entry's first character.
        ends: Where in the flattened symbols each entry's last character lies.
    """

    symbols: Int[np.ndarray, "blocks characters lanes"]
    starts: Bool[np.ndarray, "blocks characters lanes"]
    ends: Int[np.ndarray, " entries"]


def flatten(spellings: Sequence[str], alphabet: str) -> FlatLexicon:
    """Fill each lane with the longest entries that still fit."""
    room = bucket(max(map(len, spellings)), smallest=48)
    waiting: list[list[int]] = [[] for _ in range(room + 1)]
    for row, spelling in enumerate(spellings):
        waiting[len(spelling)].append(row)
    places, lane, used = np.zeros((len(spellings), 2), int), 0, 0
    while any(waiting):
        if length := next((size for size in range(room - used, 0, -1) if waiting[size]), 0):
            places[waiting[length].pop()] = lane, used
        lane, used = (lane, used + length) if length else (lane + 1, 0)

    lanes = min(_LANES, lane + 1)
    lengths = np.array([len(spelling) for spelling in spellings])
    first = (places[:, 0] // lanes * room + places[:, 1]) * lanes + places[:, 0] % lanes
    within = np.arange(lengths.sum()) - np.repeat(lengths.cumsum() - lengths, lengths)
    symbols = np.zeros((lane // lanes + 1, room, lanes), np.int32)
    starts = np.zeros(symbols.shape, bool)
    symbols.flat[np.repeat(first, lengths) + within * lanes] = encode("".join(spellings), alphabet)
    starts.flat[first] = True
    return FlatLexicon(symbols, starts, first + (lengths - 1) * lanes)


class _Column(NamedTuple):
    states: list[Float[Array, "characters cases lanes"]]
    leaving: Float[Array, "characters cases lanes"]


def flat_viterbi(
    hmms: ArcHmms, observed: Int[Array, "frames streams"], length: Array, lexicon: FlatLexicon
) -> Float[Array, " entries"]:
    """Conventional Viterbi: each entry's own word HMM, frame by frame, sharing nothing."""
    models = case_models(hmms.alphabet)
    emissions = hmms.emissions(observed)[:, models].transpose(0, 3, 2, 1)
    nulls, transitions = jnp.asarray(hmms.null)[models].T, hmms.transitions().transpose(1, 2, 0)

    def decode(block: tuple[Array, Array]) -> Float[Array, "characters lanes"]:
        # Every array of states is [characters, cases, lanes].
        symbols, starts = block

        def look_up(table: Float[Array, "cases symbols"]) -> Array:
            return take(table.ravel(), symbols[:, None] + jnp.array([[0], [table.shape[1]]]))

        null, changes = (barrier([look_up(x) for x in table]) for table in (nulls, transitions))
        nowhere = jnp.full(null[0].shape, -jnp.inf)

        def link(inner: list[Array], entering: Array) -> _Column:
            left = leave([nowhere, *inner], null)
            first = as_one_kernel(_enter, left, null[0], *changes, starts, entering)
            return _Column([first, *inner], MAX.plus(left, first + null[0]))

        def frame(index: Array, before: _Column) -> _Column:
            inner = advance(before.states, [look_up(arc) for arc in emissions[index]])[1:]
            return link(inner, jnp.full((2, 1), -jnp.inf))

        start = link([nowhere] * (FINAL - 1), jnp.array([[0], [-jnp.inf]]))
        return lax.fori_loop(0, length, frame, start).leaving.max(1)

    return lax.map(decode, (lexicon.symbols, lexicon.starts)).ravel()[lexicon.ends]


def _enter(
    left: Array, omit: Array, from_capital: Array, from_small: Array, starts: Array, entering: Array
) -> Float[Array, "characters cases lanes"]:
    """Each character's first state. Null transitions can cross any number of them in one frame."""

    def one(before: Array, character: tuple[Array, ...]) -> tuple[Array, Array]:
        left, omit, from_capital, from_small, starts = character
        before = jnp.where(starts, entering, before)
        first = MAX.plus(before[0] + from_capital, before[1] + from_small)
        return MAX.plus(left, first + omit), first

    return lax.scan(one, left[0], (left, omit, from_capital, from_small, starts))[1]


class LevelBuildingStep:
    """The syntax-directed level building algorithm, as a `Step`.

    Each node runs its two HMMs state by state, with no span table. With `local`, only the better
    letter case survives at each cut, as in the paper. Without it the result is exact.
    """

    def __init__(
        self, hmms: ArcHmms, observed: Int[Array, "frames streams"], length: Array, *, local: bool
    ) -> None:
        models = case_models(hmms.alphabet)
        # Indexed by the cut at which the segment ends, which is never cut 0.
        emissions = jnp.pad(
            hmms.emissions(observed), ((1, 0), (0, 0), (0, 0)), constant_values=-jnp.inf
        )
        self._emissions = list(emissions[:, models].transpose(3, 1, 2, 0))
        self._null, self._transitions = jnp.asarray(hmms.null)[models], hmms.transitions()
        self._length, self._local = length, local
        self.start = jnp.full((2, len(emissions)), -jnp.inf).at[0, 0].set(0)

    def extend(self, store: Store, slots: Lanes, symbols: Lanes, doubled: Flags) -> Prefixes:
        prefixes = take(store, flank(slots)).reshape(-1, *self.start.shape)
        first = unfused(change_case, prefixes, take(self._transitions, symbols))
        emissions = [rows(arc, symbols).ravel() for arc in self._emissions]
        null = jnp.moveaxis(rows(self._null, symbols), 2, 0)[..., None]
        states = [first.ravel()] + [jnp.full(first.size, -jnp.inf)] * (FINAL - 1)
        # With no loops in the model, three rounds settle every state at every cut.
        for _ in range(LONGEST):
            moved = [jnp.pad(state[:-1], (1, 0)) for state in states]
            states = [states[0], *advance(moved, emissions)[1:]]
        scores = leave([state.reshape(first.shape) for state in states], null)
        if not self._local:
            return scores
        capital_wins = scores[:, 0] >= scores[:, 1]
        return jnp.where(jnp.stack([capital_wins, ~capital_wins], axis=1), scores, -jnp.inf)

    def finish(self, prefixes: Prefixes) -> Float[Array, " lanes"]:
        return prefixes[:, :, self._length].max(1)

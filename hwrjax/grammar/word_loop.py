"""Running text: a loop through the lexical tree, with a way round it for unknown words."""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, UInt32

from hwrjax.grammar.acceptor import MISSING, mix
from hwrjax.grammar.ngrams import NO_CONTEXT, NGrams
from hwrjax.grammar.punctuation import (
    CASINGS,
    FIRST_IN_WORD,
    GAP,
    NUMBER,
    START,
    address_automaton,
    shape_automaton,
)
from hwrjax.grammar.vocabulary import (
    DIGIT,
    EDGE,
    GROUPS,
    CharacterModel,
    Children,
    Vocabulary,
    character_model,
)
from hwrjax.kind import Kind
from hwrjax.lexicon.tree import ROOT
from hwrjax.ops.pytrees import Node, exportable
from hwrjax.ops.shapes import AnyArray

_LETTER_SCALE, _LETTER_BONUS = 0.43, 0.3
"""They do for the letters of an unknown word what `Weights` does for words."""
_NUMBER_COST, _LOWERCASE_NAME_COST = 3.5, 1.5


@exportable
class Weights(NamedTuple):
    """How the words' probabilities meet the first level's scores.

    Attributes:
        language: The scale of a word's log probability.
        word: The bonus for each word.
        unknown: The cost of a word that has to be spelled out, beyond that of its letters.
        share: The language model's share of a word's probability, where there is a list too.
    """

    language: float = 0.47
    word: float = 0.7
    unknown: float = 7.5
    share: float = 0.7


class Track(NamedTuple):
    """A word under way: its node, and the context and log weight of all that came before it."""

    node: Int[Array, " *prefixes"]
    context: Int[Array, " *prefixes"]
    weight: Float[Array, " *prefixes"]


class TextState(NamedTuple):
    """A prefix of running text.

    Attributes:
        word: The word since the last space or mark.
        compound: A word that goes on through marks, as "aujourd'hui" does.
        spelled: The log weight of the letters of `word`, were it spelled out.
        history: The groups of its last two letters.
        shape: One of `shapes.SHAPES`.
        style: The log weight of all shapes so far, and of all characters under a model of them.
        owed: The part of that for the shapes since the last space, which an address is spared.
        address: The state of `address_automaton`.
        characters: The context in a model of characters.
    """

    word: Track
    compound: Track
    spelled: Float[Array, " *prefixes"]
    history: Int[Array, " *prefixes"]
    shape: Int[Array, " *prefixes"]
    style: Float[Array, " *prefixes"]
    owed: Float[Array, " *prefixes"]
    address: Int[Array, " *prefixes"]
    characters: Int[Array, " *prefixes"]


class RelaxedText(Node):
    """Weights are probabilities.

    Attributes:
        members: The two classes of each symbol.
        classes: The class of the symbols that lead to each state.
        sources, targets, weights: The arcs into a word and within it.
        endings: The weight of ending the word in each state.
    """

    members: Int[AnyArray, "2 symbols"]
    classes: Int[AnyArray, " states"]
    sources: Int[AnyArray, " arcs"]
    targets: Int[AnyArray, " arcs"]
    weights: Float[AnyArray, " arcs"]
    endings: Float[AnyArray, " states"]


class WordLoop(Node):
    """An `Acceptor` of every string. `Vocabulary` describes the fields that it shares.

    Attributes:
        lookaheads: For each node, an estimate and an upper bound of the weight of a word below.
        endings: For each shape, what it adds to end a word that was spelled out.
        addresses, is_address: From `address_automaton`.
        log_share: The log of the language model's share.
        space: Its symbol, or -1.
        relaxed: What a proof needs, if one is asked for.
    """

    kind: ClassVar[Kind] = Kind.RUNNING_TEXT

    folded: Int[AnyArray, " symbols"]
    children: Children
    listed: Float[AnyArray, " nodes"]
    forms: Int[AnyArray, "nodes 3"]
    lowercase_costs: Float[AnyArray, " nodes"]
    lookaheads: Float[AnyArray, "nodes 2"]
    groups: Int[AnyArray, " symbols"]
    letters: Float[AnyArray, "groups*groups groups"]
    endings: Float[AnyArray, " shapes"]
    shapes: Int[AnyArray, "shapes symbols"]
    styles: Float[AnyArray, "shapes symbols"]
    addresses: Int[AnyArray, "states symbols"]
    is_address: Bool[AnyArray, " states"]
    ngrams: NGrams | None
    characters: CharacterModel | None
    log_share: Float[AnyArray, ""]
    scale: Float[AnyArray, ""]
    bonus: Float[AnyArray, ""]
    space: Int[AnyArray, ""]
    relaxed: RelaxedText | None = None

    def start(self) -> TextState:
        zero, nothing = jnp.int32(0), jnp.float32(0)
        context = jnp.int32(NO_CONTEXT if self.ngrams is None else self.ngrams.start)
        word, compound = (Track(jnp.int32(node), context, nothing) for node in (ROOT, MISSING))
        before = zero if self.characters is None else jnp.int32(self.characters.ngrams.start)
        return TextState(word, compound, nothing, zero, zero, nothing, nothing, zero, before)

    def advance(self, state: TextState, symbols: Int[Array, " *prefixes"]) -> TextState:
        shape, group = self.shapes[state.shape, symbols], self.groups[symbols]
        word, compound = (
            track._replace(node=self.children(track.node, self.folded[symbols]))
            for track in (state.word, state.compound)
        )
        in_word, step = shape >= FIRST_IN_WORD, self.styles[state.shape, symbols]
        style = jnp.where(shape == GAP, self._style(state), state.style) + step
        context = jnp.broadcast_to(state.characters, shape.shape)
        if self.characters is not None:
            weight, context = self.characters.score(context, symbols)
            style += weight
        return TextState(
            _where(in_word, word, self._closed(state)),
            _where(in_word | (compound.node != MISSING), compound, word),
            jnp.where(in_word, state.spelled + self.letters[state.history, group], 0),
            jnp.where(in_word, state.history % GROUPS * GROUPS + group, EDGE),
            shape,
            style,
            jnp.where(shape == GAP, 0, state.owed + step),
            self.addresses[state.address, symbols],
            context,
        )

    def finish(self, state: TextState) -> Float[Array, " *prefixes"]:
        return self._closed(state).weight + self._style(state)

    def estimate(self, state: TextState) -> Float[Array, " *prefixes"]:
        spelled = state.spelled + self.endings[state.shape]
        unlisted = jnp.where(state.shape >= FIRST_IN_WORD, spelled, 0)
        return self._best(state, 0, unlisted) + self._style(state)

    def upper_bound(self, state: TextState) -> Float[Array, " *prefixes"]:
        spelled = state.spelled + self.endings.max()
        unlisted = jnp.where(state.shape >= FIRST_IN_WORD, spelled, self._most_for_a_word())
        return self._best(state, 1, unlisted) + self._best_style(state)

    def gains(self) -> Float[Array, " symbols"]:
        ending = jnp.where(self.groups == EDGE, self._most_for_a_word(), 0)
        # In an address, no shape costs anything.
        shaped = jnp.where((self.addresses != START).any(), 0, self.styles.max(0))
        return ending + shaped + self.character_gain()

    def character_gain(self) -> Float[Array, ""] | float:
        """The most that a model of characters gives a symbol."""
        return 0.0 if self.characters is None else self.characters.gain()

    def relaxed_states(
        self, state: TextState, symbols: Int[Array, " *prefixes"]
    ) -> tuple[Int[Array, "3 *prefixes"], Float[Array, "3 *prefixes"]]:
        """The states of `relaxed` in which prefixes that end in `symbols` may be, with log weights.

        They are for a word of the tree, for a compound, and for a spelled word or none.
        """
        nodes = jnp.stack([state.word.node, state.compound.node])
        weights = jnp.where(
            nodes > ROOT, jnp.stack([state.word.weight, state.compound.weight]), -jnp.inf
        )
        spelling = jnp.where(symbols == self.space, AFTER_SPACE, state.history)
        return (
            jnp.concatenate([FIRST_NODE + nodes, spelling[None]]),
            jnp.concatenate([weights, (state.word.weight + state.spelled)[None]])
            + self._best_style(state),
        )

    def best_weight(self, state: TextState) -> Float[Array, " *prefixes"]:
        """No weight of `relaxed_states` is higher after one more symbol, apart from its gain."""
        weights = self.relaxed_states(state, self.space)[1].max(0)
        return jnp.maximum(weights, self._closed(state).weight + self._best_style(state))

    def future(self, state: TextState) -> UInt32[Array, " *prefixes"]:
        word = mix(state.word.node, state.word.context)
        letters = mix(mix(mix(word, state.compound.node), state.history), state.shape)
        return mix(mix(letters, state.address), state.characters)

    def _style(self, state: TextState) -> Float[Array, " *prefixes"]:
        return state.style - jnp.where(self.is_address[state.address], state.owed, 0)

    def _best_style(self, state: TextState) -> Float[Array, " *prefixes"]:
        may_be_address = (self.addresses != START).any()
        return state.style - may_be_address * state.owed

    def _best(self, state: TextState, column: int, unlisted: Array) -> Array:
        word, compound = (track.weight + self.lookaheads[track.node, column] for track in state[:2])
        return jnp.maximum(jnp.maximum(word, compound), state.word.weight + unlisted)

    def _most_for_a_word(self) -> Float[Array, ""]:
        return jnp.maximum(jnp.maximum(self.lookaheads[ROOT, 1], self.endings.max()), 0)

    def _closed(self, state: TextState) -> Track:
        """The best way to end the word under way, if there is one."""
        tracks = jax.tree.map(lambda *pair: jnp.stack(pair), state.word, state.compound)
        casing = jnp.asarray(CASINGS)[state.shape]
        log_prob, context = self.listed[tracks.node], tracks.context
        if self.ngrams is not None:
            modelled, context = self.ngrams.score(context, self.forms[tracks.node, casing])
            log_prob = jnp.logaddexp(log_prob, self.log_share + modelled)
        listed = tracks.weight + self.scale * log_prob + self.bonus
        listed -= jnp.where(casing == 0, self.lowercase_costs[tracks.node], 0)
        spelled = state.spelled + self.letters[state.history, EDGE] + self.endings[state.shape]
        weight = jnp.maximum(listed[0], state.word.weight + spelled)
        root = jnp.full_like(casing, ROOT)
        best = _where(
            listed[1] > weight, Track(root, context[1], listed[1]), Track(root, context[0], weight)
        )
        return _where(state.shape >= FIRST_IN_WORD, best, state.word)


def word_loop(
    vocabulary: Vocabulary,
    ngrams: NGrams | None,
    weights: Weights,
    alphabet: str,
    prove: bool = False,
) -> WordLoop:
    """Apply the weights. It is quick, and the result has the same shapes for any weights."""
    has_list = np.isfinite(vocabulary.below[0, ROOT])
    characters = None
    if ngrams is not None and vocabulary.tokens is not None:
        scale = weights.language * weights.share
        characters, ngrams = character_model(ngrams, vocabulary.tokens, scale, alphabet), None
    share = 0.0 if ngrams is None else weights.share if has_list else 1.0
    with np.errstate(divide="ignore"):
        rest, log_share = np.log([1 - share, share], dtype=np.float32)
    below = np.logaddexp(rest + vocabulary.below[0], log_share + vocabulary.below[1:])
    shapes, styles = shape_automaton(alphabet)
    endings = np.full(len(shapes), weights.word - weights.unknown, np.float32)
    endings[NUMBER] = weights.word - _NUMBER_COST
    letters = np.minimum(_LETTER_SCALE * vocabulary.letters + _LETTER_BONUS, 0)
    if not vocabulary.spellings:
        endings, letters = 0 * endings, 0 * letters
    relaxed = None
    if prove:
        words = np.logaddexp(rest + vocabulary.listed, log_share + vocabulary.highest)
        words = weights.language * words + weights.word
        unknown = endings[FIRST_IN_WORD], endings[NUMBER]
        relaxed = relaxed_text(vocabulary, words, letters, unknown, alphabet.find(" "))
    return WordLoop(
        vocabulary.folded,
        vocabulary.children,
        rest + vocabulary.listed,
        vocabulary.forms,
        np.float32(_LOWERCASE_NAME_COST) * vocabulary.proper,
        np.ascontiguousarray((weights.language * below + weights.word).T, np.float32),
        vocabulary.groups,
        letters,
        endings,
        shapes,
        styles,
        *address_automaton(alphabet),
        ngrams,
        characters,
        log_share,
        np.float32(weights.language),
        np.float32(weights.word),
        np.int32(alphabet.find(" ")),
        relaxed,
    )


def _where(condition: Array, first: Track, second: Track) -> Track:
    return Track(*(jnp.where(condition, *pair) for pair in zip(first, second, strict=True)))


# Running text as a finite automaton under which no string weighs less than under `WordLoop`. It
# forgets the words before this one and the costs of shapes, and it may choose any way to part a
# string into words. Its states are the last two letters of a word that is spelled out, and then the
# nodes of the lexical tree.


FIRST_NODE = GROUPS * GROUPS
AFTER_MARK, AFTER_SPACE = EDGE, FIRST_NODE + ROOT
"""The two states between words."""
CLASSES = GROUPS + 1
"""A class is a group of letters, the space, or from here on a symbol of the tree."""


def relaxed_text(
    vocabulary: Vocabulary,
    words: Float[np.ndarray, " nodes"],
    letters: Float[np.ndarray, "groups*groups groups"],
    unknown: tuple[float, float],
    space: int,
) -> RelaxedText:
    """From the log weights of the `words` and `letters`, and of an `unknown` word and number."""
    histories, nodes = np.arange(FIRST_NODE), np.arange(1, len(vocabulary.parents))
    last = histories % GROUPS
    written = np.isin(np.arange(GROUPS), np.setdiff1d(vocabulary.groups, [EDGE]))
    reached = (histories == AFTER_MARK) | written[last]
    before, group = np.nonzero(reached[:, None] & written)
    parents = vocabulary.parents[nodes]
    sources = np.r_[before, np.where(parents == ROOT, AFTER_MARK, FIRST_NODE + parents)]
    targets = np.r_[last[before] * GROUPS + group, FIRST_NODE + nodes]
    weights = np.r_[letters[before, group], np.zeros(len(nodes))]

    classes = np.r_[last, GROUPS, CLASSES + vocabulary.symbols[nodes], np.zeros(len(words), int)]
    endings = np.r_[letters[:, EDGE] + np.where(last == DIGIT, *unknown[::-1]), words]
    endings[[AFTER_MARK, AFTER_SPACE]] = 0
    groups = np.where(np.arange(len(vocabulary.groups)) == space, GROUPS, vocabulary.groups)
    return RelaxedText(
        np.stack([groups, CLASSES + vocabulary.folded]).astype(np.int32),
        classes[: len(endings)].astype(np.int32),
        sources.astype(np.int32),
        targets.astype(np.int32),
        np.exp(weights).astype(np.float32),
        np.exp(np.minimum(endings, 88)).astype(np.float32),
    )

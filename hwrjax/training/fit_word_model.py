"""Train the word network, for the stored models and checkpoints that have one."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import cv2
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Bool, Float, Int

from hwrjax.first_level.substitutions import SUBSTITUTIONS, substitutions_between
from hwrjax.lexicon.spelling import encode, stand_in
from hwrjax.models.word_model import (
    DROPOUT_UNITS,
    HEIGHT,
    REACH,
    STRIDE,
    FrameNetwork,
    WordModel,
    canvas_of,
    halve,
)
from hwrjax.ops.shapes import bucket
from hwrjax.text import alphabet_of
from hwrjax.training.augmentation import Canvas, cuts_between, distort
from hwrjax.training.examples import Example
from hwrjax.training.forced import force, outliers
from hwrjax.training.run import TrainingRun

_EPOCHS = 24
_FEWEST_STEPS, _FEWEST_TUNING_STEPS = 1200, 300
_SPLICED_SHARE = 0.35
_BUNDLED_ALPHABET = (
    " abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789-.,'()/&;:"
    "ÄÖÜäöüßàâçéèêëîïôùûÿœñáíóúÉÈÀÇÎÔš"
)
_BUNDLED_PENALTIES = (-6.461836, -4.3193913, -3.9714012, -7.175337)
FIRST_LOOP = "whole words"
"""Every checkpoint of this recipe holds a loop of this name."""


def fit(
    train: Sequence[Example],
    valid: Sequence[Example],
    run: TrainingRun,
    start: WordModel | None = None,
) -> WordModel:
    """Learn from whole words first, then also from spliced ones, leaving out doubted labels."""
    texts = [example.text for example in train]
    model = grow_alphabet(start, texts) if start else untrained(alphabet_of(texts), run.seed)
    words = [(canvas_of(example.ink).pixels, example.text) for example in train]
    inputs = [model.observe(example.ink).inputs for example in train]
    frames = sum(int(first.length) + 2 for first, _ in inputs)
    steps = int(np.ceil((run.epochs or _EPOCHS) * max(frames / STRIP_FRAMES, len(train) / 32)))
    if run.epochs is None:
        steps = max(steps, _FEWEST_TUNING_STEPS if start else _FEWEST_STEPS)
    rate = 1e-3 if start else 3e-3
    longest = bucket(max(24, *map(len, texts)), smallest=20)

    def train_on(name: str, draw: Draw, count: int, rates: tuple[float, float]) -> WordModel:
        params = fit_network(
            model.params,
            model.alphabet,
            draw,
            run,
            name=name,
            steps=count,
            rates=rates,
            longest=longest,
        )
        return model.replace(params=params)

    first_steps = 1 + steps // (8 if start else 3)
    model = train_on(FIRST_LOOP, _uniform(words), first_steps, (rate, 0.6 * rate))
    forced = force(model, inputs, texts)
    odd = outliers([one.alignment_cost for one in forced])
    kept = np.flatnonzero(~odd | odd.all())
    good = [words[row] for row in kept]
    centres = [STRIDE * (forced[row].alignment.begins + forced[row].alignment.ends) for row in kept]
    draw = _mix(Splicer(good, centres), _SPLICED_SHARE, _uniform(good))
    model = train_on("spliced words", draw, max(1, steps - first_steps), (0.8 * rate, 0.01 * rate))

    return model.replace(penalties=_count_substitutions(model, valid))


def untrained(alphabet: str, seed: int) -> WordModel:
    """A network with random weights."""
    blank = np.zeros((HEIGHT, 4 * STRIDE), np.float32), np.ones(4, bool)
    params = jax.jit(FrameNetwork(len(alphabet) + 1).init)(jax.random.key(seed), *blank)["params"]
    return WordModel(params, jax.numpy.full(len(SUBSTITUTIONS), -4.0), alphabet)


def formerly_bundled() -> WordModel:
    """What `--from neural` meant to a checkpoint of this recipe, which holds the weights itself."""
    penalties = np.array(_BUNDLED_PENALTIES, np.float32)
    return untrained(_BUNDLED_ALPHABET, 0).replace(penalties=penalties)


def grow_alphabet(model: WordModel, texts: list[str]) -> WordModel:
    """Add the texts' new characters. Each starts as a fainter copy of its nearest letter."""
    new = [char for char in alphabet_of(texts) if char not in model.alphabet]
    head = {name: np.asarray(array) for name, array in model.params["head"].items()}
    nearest = np.array([model.alphabet.find(stand_in(c, model.alphabet)[:1]) for c in new], int)
    known = nearest >= 0
    head = {
        "kernel": np.hstack([head["kernel"], head["kernel"][:, nearest + 1] * known]),
        "bias": np.hstack([head["bias"], head["bias"][nearest + 1] * known - 1]),
    }
    return model.replace(
        params=model.params | {"head": head}, alphabet=model.alphabet + "".join(new)
    )


def _count_substitutions(model: WordModel, valid: Sequence[Example]) -> Any:
    """How often, on unseen words, the network reads a related letter in place of the right one."""
    valid = [example for example in valid if set(example.text) <= set(model.alphabet)]
    if not valid:
        return model.penalties
    inputs = [model.observe(example.ink).inputs for example in valid]
    forced = force(model, inputs, [example.text for example in valid])
    related, kinds = substitutions_between(model.alphabet)
    possible = (related[..., None] & kinds).any(0)
    made, chances = np.full(len(SUBSTITUTIONS), 0.5), np.full(len(SUBSTITUTIONS), 25.0)
    posteriors = jax.jit(WordModel.posteriors)
    odd = outliers([one.alignment_cost for one in forced])
    for example, views, one, doubted in zip(valid, inputs, forced, odd, strict=True):
        if not doubted:
            spelled = encode(example.text, model.alphabet)
            seen = np.asarray(posteriors(model, views[0]))[one.alignment.begins, 1:]
            made += kinds[(seen * related[spelled]).argmax(1), spelled].sum(0)
            chances += possible[spelled].sum(0)
    return np.log(made / chances).astype(np.float32)


Word = tuple[Canvas, str]
"""A normalised word at twice the network's height, and its text."""
Draw = Callable[[np.random.Generator], Word]


def _uniform(words: Sequence[Word]) -> Draw:
    return lambda random: words[int(random.integers(len(words)))]


def _mix(first: Draw, share: float, second: Draw) -> Draw:
    return lambda random: (first if random.random() < share else second)(random)


# Train the frame network on strips of words laid end to end: one shape, and no padding.


STRIP_FRAMES = 1024
_WORDS = 32
_DROPOUT = 0.1


class _WordStrip(NamedTuple):
    pixels: Float[np.ndarray, "height width"]
    real: Bool[np.ndarray, " strip_frames"]
    frames: Int[np.ndarray, "words frames"]
    labels: Int[np.ndarray, "words characters"]
    kept: Bool[np.ndarray, "strip_frames units"]


def fit_network(
    params: Any,
    alphabet: str,
    draw: Draw,
    run: TrainingRun,
    *,
    name: str,
    steps: int,
    rates: tuple[float, float],
    longest: int = 40,
) -> Any:
    """Minimise the CTC loss of drawn words, with the learning rate moving between two `rates`."""
    warm_up = optax.linear_schedule(0.05, 1.0, min(100, 1 + steps // 10))
    decay = optax.linear_schedule(*rates, steps)
    optimiser = optax.chain(
        optax.clip_by_global_norm(5.0),
        optax.contrib.muon(
            lambda step: warm_up(step) * decay(step), weight_decay=0.03, consistent_rms=0.2
        ),
    )
    loss = partial(_loss, FrameNetwork(len(alphabet) + 1))

    @jax.jit
    def update(state: Any, strip: _WordStrip) -> Any:
        params, moments = state
        gradients = jax.grad(loss)(params, strip)
        updates, moments = optimiser.update(gradients, moments, params)
        return optax.apply_updates(params, updates), moments

    def step(state: Any, random: np.random.Generator) -> Any:
        # The strip is made while the step before it still runs.
        strip = _lay_strip(draw, alphabet, longest, random)
        return update(jax.block_until_ready(state), strip)

    return run.loop(name, (params, optimiser.init(params)), step, steps)[0]


def _lay_strip(draw: Draw, alphabet: str, longest: int, random: np.random.Generator) -> _WordStrip:
    most_frames = 3 * longest
    total = max(STRIP_FRAMES, most_frames)
    strip = _WordStrip(
        np.zeros((HEIGHT, total * STRIDE), np.float32),
        np.zeros(total, bool),
        np.full((_WORDS, most_frames), -1, np.int32),
        np.zeros((_WORDS, longest), np.int32),
        random.integers(256, size=(total, DROPOUT_UNITS), dtype=np.uint8) >= 256 * _DROPOUT,
    )
    start = 0
    for word in range(_WORDS):
        canvas, text = draw(random)
        canvas = distort(canvas, random)
        fewest_frames = len(text) + sum(map(str.__eq__, text, text[1:])) + 1
        frames = int(np.clip(canvas.shape[1] // (2 * STRIDE) + 1, fewest_frames, most_frames))
        if start + frames > total:
            if total - start < 24:
                break
            continue
        end = start + frames
        strip.pixels[:, start * STRIDE : end * STRIDE] = halve(
            cv2.resize(canvas, (2 * STRIDE * frames, 2 * HEIGHT))
        )
        strip.real[start:end] = True
        strip.frames[word, :frames] = np.arange(start, end)
        strip.labels[word, : len(text)] = [alphabet.index(char) + 1 for char in text]
        start = end + REACH
    return strip


def _loss(network: FrameNetwork, params: Any, strip: Any) -> Float[Array, ""]:
    logits = network.apply(
        {"params": params}, strip.pixels, strip.real, strip.kept / (1 - _DROPOUT)
    )
    losses = optax.ctc_loss(
        jnp.asarray(logits)[strip.frames],
        1.0 * (strip.frames < 0),
        strip.labels,
        1.0 * (strip.labels == 0),
    )
    lengths = (strip.labels > 0).sum(1)
    per_character = jnp.where(lengths > 0, losses / lengths, jnp.nan)
    # A word far worse than its neighbours most likely carries another image's text.
    believed = per_character < 1.2 + 3 * jnp.nanmedian(per_character)
    return jnp.where(believed, losses, 0).sum() / jnp.maximum(lengths.sum(), 1)


# New words from pieces of real ones, so that a network learns letters and not the label list.


class Splicer:
    """Draws strings of short runs of characters, cut from words in neighbouring rows.

    Neighbouring rows of a manifest tend to share a writer, so a spliced word mostly has one hand.
    """

    def __init__(self, words: Sequence[Word], centres: Sequence[Float[np.ndarray, " _"]]) -> None:
        self._words = words
        self._cuts = [
            cuts_between(canvas, at) for (canvas, _), at in zip(words, centres, strict=True)
        ]
        letters = "".join(text for _, text in words)
        counts = {char: letters.count(char) for char in set(letters)}
        # Rare characters get more turns.
        self._rarity = [np.array([counts[char] ** -0.6 for char in text]) for _, text in words]

    def __call__(self, random: np.random.Generator) -> Word:
        """A spliced word and its text."""
        home, length = random.integers(len(self._words)), random.integers(5, 16)
        pieces: list[Canvas] = []
        text = ""
        while len(text) < length:
            row = int(home + random.integers(-25, 26)) % len(self._words)
            (canvas, label), cuts, rarity = self._words[row], self._cuts[row], self._rarity[row]
            size = int(random.integers(1, 5))
            first = max(
                0, random.choice(len(label), p=rarity / rarity.sum()) - int(random.integers(size))
            )
            last = min(len(label), first + size)
            first += label[first] == " " and not text
            last -= label[last - 1] == " "
            if first < last:
                pieces.append(canvas[:, cuts[first] : cuts[last]])
                text += label[first:last]
        return np.pad(np.concatenate(pieces, axis=1), ((0, 0), (8, 8))), text

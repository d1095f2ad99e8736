"""Train the word network, for the stored models and checkpoints that have one."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from hwrjax.core.buckets import bucket
from hwrjax.core.text import alphabet_of
from hwrjax.first_level.substitutions import SUBSTITUTIONS, substitutions_between
from hwrjax.lexicon.packed import encode
from hwrjax.lexicon.spelling import stand_in
from hwrjax.models.legacy.frame_network import HEIGHT, STRIDE, FrameNetwork
from hwrjax.models.legacy.word_model import WordModel, canvas_of
from hwrjax.training.examples import Example
from hwrjax.training.forced import force, outliers
from hwrjax.training.legacy.splice import Splicer
from hwrjax.training.legacy.strips import STRIP_FRAMES, Draw, Word, fit_network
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


def _uniform(words: Sequence[Word]) -> Draw:
    return lambda random: words[int(random.integers(len(words)))]


def _mix(first: Draw, share: float, second: Draw) -> Draw:
    return lambda random: (first if random.random() < share else second)(random)

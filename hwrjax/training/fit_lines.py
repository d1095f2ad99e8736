"""Train the line recipe, from the pretrained encoder or from another model."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from hwrjax.first_level.substitutions import PENALTIES
from hwrjax.image.band import LATEST, Framing
from hwrjax.image.line_image import HEIGHT, find_line
from hwrjax.models.layers import LEARNED_KINDS, InkKind
from hwrjax.models.line_model import STRIP_HEIGHT, LineModel, frames_of
from hwrjax.models.networks import STRIDE, WIDTH, LineNetwork
from hwrjax.models.pretrained import recogniser_params
from hwrjax.ops.shapes import bucket
from hwrjax.text import alphabet_of, visual_order
from hwrjax.training.augmentation import scribble
from hwrjax.training.descent import fit_network
from hwrjax.training.examples import Example, ExampleStore
from hwrjax.training.fit_rescorer import untrained_rescorer
from hwrjax.training.non_answers import with_non_answers
from hwrjax.training.run import TrainingRun
from hwrjax.training.strips import STRIP_FRAMES, STRIPS, DrawAnyLine, DrawLine, Line, fewest_frames

_EPOCHS, _STEPS, _FEWEST_STEPS = (2, 6), 500, 150
"""A small set gets the most epochs, as far as `_STEPS` allows, and a large one the fewest."""
_STEPS_ABOVE_THE_ENCODER = 1000
"""A longer run has the data to tune the encoder too."""
_TUNING_RATES, _LEARNING_RATES, _WHOLE_RATES = (0.006, 0.0003), (0.02, 0.001), (0.005, 0.0001)
_ILLEGIBLE_SHARE, _SAMPLED_ROWS = 0.04, 200


class Setup(NamedTuple):
    """What `fit_network` needs.

    Attributes:
        epoch: The strips that all the lines would fill.
    """

    model: LineModel
    draw: DrawAnyLine
    strip_frames: int
    epoch: float
    new_script: bool


def fit(
    sets: Sequence[ExampleStore],
    run: TrainingRun,
    start: LineModel | None = None,
    *,
    name: str = "lines",
) -> LineModel:
    """Learn from several sets at once. One four times as large gets twice the turns."""
    model, draw, strip_frames, epoch, new_script = set_up(sets, run, start)
    steps = max(np.clip(_STEPS / epoch, *_EPOCHS) * epoch, _FEWEST_STEPS)
    steps = int(np.ceil(run.epochs * epoch if run.epochs else steps))
    descend = partial(fit_network, draw=draw, run=run, frames=strip_frames)
    rates = _LEARNING_RATES if new_script else _TUNING_RATES
    if "encoder" not in model.params:
        return descend(model, name=name, steps=-(-steps // 2), rates=rates, whole=True)
    first = min(steps, _STEPS_ABOVE_THE_ENCODER)
    model = descend(model, name=name, steps=first, rates=rates, whole=False)
    if rest := (steps - first) // STRIPS:
        model = descend(model, name=f"{name}, whole", steps=rest, rates=_WHOLE_RATES, whole=True)
    return model


def set_up(sets: Sequence[ExampleStore], run: TrainingRun, start: LineModel | None) -> Setup:
    """The model to begin with, and the lines to show it."""
    sets = [one for one in sets if one]
    texts = [visual_order(text) for one in sets for text in one.texts]
    model = grow_alphabet(start, texts) if start else untrained(alphabet_of(texts), run.seed)
    model = with_front_end(model, run.front_end or (start.front_end if start else LATEST))

    widths = np.array([_mean_frames(one) for one in sets])
    frames = widths * [len(one) for one in sets]
    chances = np.sqrt(frames) / widths
    strip_frames = max(STRIP_FRAMES, bucket(max(map(fewest_frames, texts)) * 3 // 2))

    def real(random: np.random.Generator) -> Line:
        chosen = sets[random.choice(len(sets), p=chances / chances.sum())]
        _, ink, text = chosen[int(random.integers(len(chosen)))]
        return ink.pixels, visual_order(text)

    spoiled = illegible(real, model.framing)

    def draw(random: np.random.Generator) -> Line:
        return (spoiled if random.random() < _ILLEGIBLE_SHARE else real)(random)

    mixed = with_non_answers(draw, model.framing) if "kinds" in model.params else draw
    new_script = start is None or is_new_script(texts, start)
    return Setup(model, mixed, strip_frames, frames.sum() / strip_frames, new_script)


def is_new_script(texts: Sequence[str], model: LineModel) -> bool:
    """Whether the model lacks so many of their characters that it must learn to read anew."""
    written = "".join(texts)
    return sum(char not in model.alphabet for char in written) > len(written) / 3


def untrained(alphabet: str, seed: int) -> LineModel:
    """A model that reads as the pretrained network does."""
    blank = np.zeros((STRIP_HEIGHT, 4 * STRIDE), np.float32), np.zeros(4, np.int32)
    pretrained = recogniser_params(alphabet)

    def own_layers(key: jax.Array) -> dict[str, Any]:
        params = LineNetwork(alphabet).init(key, *blank)["params"]
        return {name: layer for name, layer in params.items() if name not in pretrained}

    params = jax.jit(own_layers)(jax.random.key(seed)) | pretrained
    return LineModel(
        jax.device_put(params), untrained_rescorer(alphabet, seed), PENALTIES, alphabet
    )


def with_front_end(model: LineModel, version: int) -> LineModel:
    """All but the first come with a layer for the kinds of ink. A new one sees only writing."""
    if version == 1:
        params = {name: layer for name, layer in model.params.items() if name != "kinds"}
        return model.replace(params=params, front_end=version)
    bias = np.where(np.arange(LEARNED_KINDS) == InkKind.WRITING, 0, -4).astype(np.float32)
    kinds = {"kernel": np.zeros((2 * WIDTH, LEARNED_KINDS), np.float32), "bias": bias}
    return model.replace(params={"kinds": kinds} | model.params, front_end=version)


def grow_alphabet(model: LineModel, texts: Sequence[str]) -> LineModel:
    """Add the texts' new characters, each as the pretrained classifier knows it, if it does."""
    new = "".join(char for char in alphabet_of(list(texts)) if char not in model.alphabet)
    if not new:
        return model
    letters = jax.tree.map(
        lambda old: np.hstack([old, np.zeros_like(old, shape=(*old.shape[:-1], len(new)))]),
        jax.device_get(model.params["letters"]),
    )
    alphabet = model.alphabet + new
    rescorer = jax.tree.map(_overlaid, untrained_rescorer(alphabet, 0), model.rescorer)
    params = model.params | {"letters": letters}
    if "classifier" in params:
        known = {key: array[..., 1:] for key, array in recogniser_params(new)["classifier"].items()}
        params["classifier"] = jax.tree.map(lambda *x: np.hstack(x), params["classifier"], known)
    return model.replace(params=params, rescorer=rescorer, alphabet=alphabet)


def _overlaid(fresh: np.ndarray, old: np.ndarray) -> np.ndarray:
    grown = np.array(fresh)
    grown[tuple(map(slice, old.shape))] = old
    return grown


def _mean_frames(examples: Sequence[Example]) -> float:
    few = examples[:: 1 + len(examples) // _SAMPLED_ROWS]
    return float(np.mean([frames_of(one.ink.pixels.shape[1]) + 2 for one in few]))


# What the network must learn not to read: scribbles, and writing that is turned or inverted.


_FEWEST_CHARACTERS, _MOST_COLUMNS = 4, 5 * HEIGHT


def illegible(draw: DrawLine, framing: Framing) -> DrawLine:
    """Spoil the lines of `draw`. The shortest are passed over, as "no" turned is "ou"."""

    def spoiled(random: np.random.Generator) -> Line:
        canvas, text = draw(random)
        left = random.integers(max(1, canvas.shape[1] - _MOST_COLUMNS))
        canvas, kind = canvas[:, left : left + _MOST_COLUMNS], random.random()
        if len(text) < _FEWEST_CHARACTERS or kind < 0.1:
            found = find_line(scribble(random), framing=framing)
        elif kind < 0.65:
            return canvas[::-1, ::-1], ""
        else:
            paper = np.pad(255 - canvas, random.integers(1, 20), constant_values=255)
            turns = 0 if kind > 0.92 else int(random.choice([1, 3]))
            found = find_line(paper, turns, negative=not turns, framing=framing)
        return (found.pixels[:, :_MOST_COLUMNS], "") if found else spoiled(random)

    return spoiled

"""Teach a model a collection without its forgetting the others.

The whole network takes a short run of steps, with some rehearsal among them, and is then merged
with the one that it started from. The gain stays, and most of the harm goes.
"""

import string
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import cv2
import flax.linen as nn
import jax
import numpy as np
from flax.traverse_util import flatten_dict, unflatten_dict
from jaxtyping import Array, Float, UInt8
from PIL import Image, ImageDraw, ImageFont

from hwrjax.formats.word_lists import place_names
from hwrjax.image.band import Framing
from hwrjax.image.line_image import find_line
from hwrjax.models.layers import Linear, SegmentIds
from hwrjax.models.line_model import LineModel
from hwrjax.models.model_files import BUNDLED_FOLDER
from hwrjax.reading.hypotheses import best_path_text
from hwrjax.reading.metrics import character_error_rate
from hwrjax.reading.views import observe_all
from hwrjax.storage.tensors import read_tensors, write_tensors
from hwrjax.training.augmentation import distort
from hwrjax.training.descent import fit_network
from hwrjax.training.examples import ExampleStore
from hwrjax.training.fit_lines import set_up
from hwrjax.training.run import TrainingRun
from hwrjax.training.strips import LINES, AnyLine, DrawAnyLine, DrawLine, Line, lay_strips

_STRIPS, _RATE, _PACE = 2, 0.004, 2.5
_STEPS_AT_FULL_RATE = 100
"""A longer run takes smaller steps, or it would wander further from what the model knew."""
_EPOCHS, _STEPS = (2, 15), 680
"""A small set gets the most epochs, as far as `_STEPS` allows, and a large one the fewest."""
_REHEARSED = 0.2
"""Of the columns."""
_MOST_CHECKED, _MOST_MEASURED_STRIPS = 500, 64


def tune(
    sets: Sequence[ExampleStore],
    run: TrainingRun,
    start: LineModel,
    *,
    name: str = "tuning",
    most_steps: float = np.inf,
    averaged_with: LineModel | None = None,
) -> LineModel:
    """The model after it has learned from `sets`.

    It is merged with the `start`, unless it is to be `averaged_with` another of that descent.
    """
    model, own, frames, epoch, _ = set_up(sets, run, start)
    rehearsed = rehearsal(start.alphabet, model.framing)
    epoch /= _STRIPS * (1 - _REHEARSED if rehearsed else 1)
    steps = min((run.epochs or np.clip(_STEPS / epoch, *_EPOCHS)) * epoch, most_steps)
    rate = _RATE * min(1, _STEPS_AT_FULL_RATE / steps) ** 0.3
    random = run.random("widths")
    width = np.mean([own(random)[0].shape[1] for _ in range(50)])
    odds = _REHEARSED / (1 - _REHEARSED) * width / COLUMNS

    def draw(random: np.random.Generator) -> AnyLine:
        return (rehearsed if rehearsed and random.random() < odds / (1 + odds) else own)(random)

    tuned = fit_network(
        model,
        draw,
        run,
        name=name,
        steps=int(np.ceil(steps)),
        rates=(rate, rate / 10),
        whole=True,
        frames=frames,
        strips=_STRIPS,
        pace=_PACE,
    )
    if averaged_with:
        mean = jax.tree.map(
            lambda one, other: (one + other) / 2, tuned.params, averaged_with.params
        )
        return tuned.replace(params=mean)
    general = general_moments(model)
    strips = min(int(np.ceil(steps)), _MOST_MEASURED_STRIPS) if general else 0
    moments = input_moments(model, own, frames, strips, run.random(f"{name} moments"))
    return merge(model, tuned, moments, general)


def checked_rows(examples: ExampleStore) -> ExampleStore:
    """Enough of them to compare two models."""
    return examples[:: 1 + (len(examples) - 1) // _MOST_CHECKED]


def character_errors(model: LineModel, examples: ExampleStore) -> float:
    """The share of the characters that the network misreads, with no grammar to help it."""
    seen = observe_all(jax.device_put(model), (one.ink for one in examples))
    readings = [best_path_text(one.inputs.posteriors, model.alphabet) for one in seen]
    return character_error_rate(readings, examples.texts)


# Join a tuned network with the one that it started from, so that it keeps what both know. Each
# dense layer becomes the least-squares fit to the tuned layer's outputs on the collection's lines,
# and to the first layer's on handwriting in general (Jin et al., 2023, RegMean). That needs only
# the second moments of the layer's inputs on each, and the general ones are bundled.


Moments = dict[str, Float[np.ndarray, "inputs inputs"]]
"""By the path of each layer's kernel."""
GENERAL_MOMENTS = BUNDLED_FOLDER / "input_moments.safetensors"
_KIND, _VERSION, _RANK = "moments", 1, 48
_GENERAL_WEIGHT, _GAIN, _RIDGE = 1.7, 1.25, 0.003
"""Chosen on the validation lines of Hooker and GNHK."""
_SHARE_OF_THE_REST, _SHARE_OF_ALL = 0.4, 0.65
"""Weights with no moments, or a network with none, go only part of the way (Wortsman, 2022)."""
_STRENGTH = 0.3


def merge(start: LineModel, tuned: LineModel, own: Moments, general: Moments) -> LineModel:
    """The tuned model, less the changes that matter more to other hands than to its `own`."""
    first, last = (flatten_dict(jax.device_get(one.params), sep="/") for one in (start, tuned))

    def kept(path: str) -> np.ndarray:
        change = last[path] - first[path]
        if path not in general or path not in own:
            return (_SHARE_OF_THE_REST if general else _SHARE_OF_ALL) * change
        ours, theirs = own[path].astype(float), general[path].astype(float)
        ridge = np.diag(_RIDGE * np.diag(ours + theirs) + 1e-9)
        both = ours + ridge + _GENERAL_WEIGHT * (theirs + ridge)
        return _GAIN * np.linalg.solve(both, (ours + ridge) @ change)

    params = {path: (first[path] + kept(path)).astype(np.float32) for path in first}
    return tuned.replace(params=jax.device_put(unflatten_dict(params, sep="/")))


def input_moments(
    model: LineModel, draw: DrawAnyLine, frames: int, strips: int, random: np.random.Generator
) -> Moments:
    """The mean outer product of each dense layer's inputs, over so many strips of drawn lines."""
    total: Moments = {}
    for _ in range(strips):
        laid = lay_strips(draw, model.alphabet, frames, random, count=1, strength=_STRENGTH)
        found = _moments(model.network(LINES), model.params, laid.pixels[0], laid.segment_ids[0])
        total = {path: total.get(path, 0) + np.asarray(x) / strips for path, x in found.items()}
    return total


def general_moments(model: LineModel, path: Path = GENERAL_MOMENTS) -> Moments:
    """They are those of the default network. The small one has none."""
    if "encoder" not in model.params:
        return {}
    moments = {}
    for name, stored in read_tensors(path, _KIND, _VERSION)[0].items():
        scales, factors = np.exp(stored[:, 0].astype(float)), stored[:, 1:].astype(float)
        correlations = factors @ factors.T
        np.fill_diagonal(correlations, 1)
        moments[name] = correlations * np.outer(scales, scales)
    return moments


def save_moments(moments: Moments, path: Path, credit: str) -> None:
    """Each input's log scale, and the main factors of their correlations, in half precision."""
    arrays = {}
    for name, matrix in moments.items():
        scales = np.sqrt(np.diag(matrix)) + 1e-6
        values, vectors = np.linalg.eigh(matrix / np.outer(scales, scales))
        factors = vectors[:, -_RANK:] * np.sqrt(values[-_RANK:].clip(0))
        arrays[name] = np.column_stack([np.log(scales), factors]).astype(np.float16)
    write_tensors(path, _KIND, _VERSION, arrays, {"credit": credit})


@partial(jax.jit, static_argnums=0)
def _moments(
    network: nn.Module, params: Any, pixels: Float[Array, "height width"], segment_ids: SegmentIds
) -> dict[str, Array]:
    found = {}

    def record(call: Any, arguments: tuple, options: dict, context: Any) -> Any:
        if isinstance(context.module, Linear) and context.method_name == "__call__":
            inputs = arguments[0].reshape(-1, arguments[0].shape[-1])
            # A layer that sees only each line's mean gets too few rows.
            if len(inputs) > LINES:
                found["/".join([*context.module.path, "kernel"])] = inputs.T @ inputs / len(inputs)
        return call(*arguments, **options)

    with nn.intercept_methods(record):
        network.apply({"params": params}, pixels, segment_ids)
    return found


# Synthetic lines that keep a model in practice on the characters which a small set lacks.


COLUMNS = 225
"""The usual width of such a line."""
_SIZE, _SIGNS = 40, ".,;:'\"-()/?!&"
_FACES = (
    cv2.FONT_HERSHEY_SIMPLEX,
    cv2.FONT_HERSHEY_SCRIPT_SIMPLEX,
    cv2.FONT_HERSHEY_COMPLEX | cv2.FONT_ITALIC,
    None,
)
"""OpenCV's own, and Pillow's, which need no file."""


def rehearsal(alphabet: str, framing: Framing) -> DrawLine | None:
    """Draws names and numbers in bent type, if the alphabet is one that can spell them."""
    known = set(string.ascii_letters + string.digits + _SIGNS + " ")
    if not known <= set(alphabet):
        return None
    names = [name for name in place_names() if known.issuperset(name)]

    def word(random: np.random.Generator) -> str:
        if (kind := random.random()) < 0.15:
            return str(random.integers(10 ** random.integers(1, 5)))
        name = names[random.integers(len(names))]
        cased = name.upper() if kind < 0.27 else name if kind < 0.55 else name.lower()
        return cased + _SIGNS[random.integers(len(_SIGNS))] * (kind > 0.85)

    def draw(random: np.random.Generator) -> Line:
        text = " ".join(word(random) for _ in range(random.integers(1, 3)))
        typeset = _typeset(text.replace(" ", "  "), _FACES[random.integers(len(_FACES))])
        ink = distort(typeset / np.float32(255), random, 1.2)
        found = find_line((255 - 230 * ink.clip(0, 1)).astype(np.uint8), framing=framing)
        return (found.pixels, text) if found else draw(random)

    return draw


def _typeset(text: str, face: int | None) -> UInt8[np.ndarray, "height width"]:
    if face is None:
        font = ImageFont.load_default(_SIZE)
        image = Image.new("L", (int(font.getlength(text)) + 2 * _SIZE, 2 * _SIZE))
        ImageDraw.Draw(image).text((_SIZE, _SIZE // 3), text, 255, font)
        return np.asarray(image)
    scale = _SIZE / 30
    width = cv2.getTextSize(text, face, scale, 1)[0][0]
    ink = np.zeros((2 * _SIZE, width + 2 * _SIZE), np.uint8)
    cv2.putText(ink, text, (_SIZE, 4 * _SIZE // 3), face, scale, (255,), 1, cv2.LINE_AA)
    return ink

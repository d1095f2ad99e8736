"""Train the frame network on strips of words laid end to end: one shape, and no padding."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import cv2
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Bool, Float, Int

from hwrjax.models.legacy.frame_network import DROPOUT_UNITS, HEIGHT, REACH, STRIDE, FrameNetwork
from hwrjax.models.legacy.word_model import halve
from hwrjax.training.augmentation.distort import Canvas, distort
from hwrjax.training.run import TrainingRun

Word = tuple[Canvas, str]
"""A normalised word at twice the network's height, and its text."""
Draw = Callable[[np.random.Generator], Word]

STRIP_FRAMES = 1024
_WORDS = 32
_DROPOUT = 0.1


class _Strip(NamedTuple):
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
    def update(state: Any, strip: _Strip) -> Any:
        params, moments = state
        gradients = jax.grad(loss)(params, strip)
        updates, moments = optimiser.update(gradients, moments, params)
        return optax.apply_updates(params, updates), moments

    def step(state: Any, random: np.random.Generator) -> Any:
        # The strip is made while the step before it still runs.
        strip = _lay_strip(draw, alphabet, longest, random)
        return update(jax.block_until_ready(state), strip)

    return run.loop(name, (params, optimiser.init(params)), step, steps)[0]


def _lay_strip(draw: Draw, alphabet: str, longest: int, random: np.random.Generator) -> _Strip:
    most_frames = 3 * longest
    total = max(STRIP_FRAMES, most_frames)
    strip = _Strip(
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

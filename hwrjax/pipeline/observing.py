"""Run a recogniser's front end and network on an image, whichever way up it lies."""

import jax
import numpy as np

from hwrjax.errors import HwrjaxError
from hwrjax.image.ink import Ink
from hwrjax.image.lines import find_line
from hwrjax.io.images import Pixels
from hwrjax.recipes.lines import Frames, Lines
from hwrjax.recipes.recogniser import Observation, Recogniser
from hwrjax.runtime.programs import run_cached

Seen = tuple[Ink, Observation]
_LEGIBLE, _CLEARLY_LEGIBLE, _BEYOND_DOUBT = 0.7, 0.8, 0.97
_FEWEST_CHARACTERS = 2.5
"""Fewer may read well either way up, and are left as they lie."""

jax.export.register_namedtuple_serialization(Frames, serialized_name="hwrjax.Frames")


def observe(recogniser: Recogniser, ink: Ink) -> Observation:
    """`recogniser.observe`, and then the network once for all the shards and grammars to come."""
    observation = recogniser.observe(ink)
    if not isinstance(recogniser, Lines):
        return observation
    # Without the fields that the network never reads, so that one program serves more models.
    network = recogniser.replace(rescorer={}, penalties=None)
    frames = jax.device_get(run_cached(Lines.encode, network, observation.inputs))
    return observation._replace(inputs=frames, legibility=float(frames.legibility))


def upright(recogniser: Recogniser, pixels: Pixels) -> Seen | tuple[None, None]:
    """The image as it lies, unless the network finds it illegible so and legible another way."""
    ink = recogniser.find_ink(pixels)
    if ink is None:
        return None, None
    best = first = ink, observe(recogniser, ink)
    if not isinstance(recogniser, Lines):
        return first
    doubted = first[1].legibility < _LEGIBLE
    # A word on its side can pass for one tall letter.
    tall = len(pixels) > 0.7 * pixels.shape[1] and _characters(first[1]) < _FEWEST_CHARACTERS
    ways = [(2, False)] * doubted + [(1, False), (3, False)] * (doubted or tall)
    bar = _CLEARLY_LEGIBLE
    for turns, negative in ways + [(0, True)] * doubted:
        other = _try(recogniser, pixels, turns, negative)
        if other and other[1].legibility > bar and _characters(other[1]) > _FEWEST_CHARACTERS:
            best, bar = other, other[1].legibility
            if bar > _BEYOND_DOUBT and turns != 1:
                break
    return best


def _try(recogniser: Lines, pixels: Pixels, turns: int, negative: bool) -> Seen | None:
    try:
        ink = find_line(pixels, turns, negative=negative)
    except HwrjaxError:
        return None
    return ink and (ink, observe(recogniser, ink)._replace(turns=turns))


def _characters(observation: Observation) -> float:
    """About how many the network sees."""
    return float(
        np.maximum(np.diff(observation.inputs.posteriors[:, 1:], axis=0, prepend=0), 0).sum()
    )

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


def upright(recogniser: Recogniser, pixels: Pixels, *, level: bool) -> Seen | tuple[None, None]:
    """The image as it lies, unless the network finds it illegible so and legible another way.

    A line that was cut from a page is already `level`, but a long one may run either way.
    """
    ink = recogniser.find_ink(pixels)
    if ink is None:
        return None, None
    best = first = ink, observe(recogniser, ink)
    if not isinstance(recogniser, Lines):
        return first
    bar = _CLEARLY_LEGIBLE
    for turns, negative in _other_ways(first[1], pixels.shape[1] / len(pixels), level):
        other = _try(recogniser, pixels, turns, negative)
        if other and other[1].legibility > bar and _characters(other[1]) > _FEWEST_CHARACTERS:
            best, bar = other, other[1].legibility
            if bar > _BEYOND_DOUBT and turns != 1:
                break
    return best


def _other_ways(first: Observation, aspect: float, level: bool) -> list[tuple[int, bool]]:
    """The quarter turns worth trying, each with whether to take the negative."""
    doubted = first.legibility < _LEGIBLE
    if level:
        return [(2, False)] if doubted and aspect > 5 else []
    # A word on its side can pass for one tall letter.
    suspect = doubted or _characters(first) < _FEWEST_CHARACTERS
    sideways = [(1, False), (3, False)] if suspect and aspect < 1.5 else []
    return sideways + ([(2, False), (0, True)] if doubted else [])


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

"""Run a recogniser's front end and network on images, whichever way up they lie."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import islice
from typing import NamedTuple

import numpy as np

from hwrjax.errors import HwrjaxError
from hwrjax.image.ink import Ink
from hwrjax.image.lines import find_line
from hwrjax.io.sources import Picture
from hwrjax.reading.strips import encode_lines
from hwrjax.recipes.lines import Lines
from hwrjax.recipes.recogniser import Observation, Recogniser

BATCH = 48
"""So many images fill the network's strips and the search's lanes."""
_LEGIBLE, _CLEARLY_LEGIBLE, _BEYOND_DOUBT = 0.7, 0.8, 0.97
_FEWEST_CHARACTERS = 2.5
"""Fewer may read well either way up, and are left as they lie."""


class Seen(NamedTuple):
    """An image's writing, and what the model makes of it."""

    ink: Ink
    observation: Observation


def observe_all(recogniser: Recogniser, inks: Iterable[Ink]) -> Iterator[Observation]:
    """`recogniser.observe`, and then the network once for all the shards and grammars to come."""
    observations = map(recogniser.observe, inks)
    while batch := list(islice(observations, BATCH)):
        yield from _encoded(recogniser, batch)


def upright(
    recogniser: Recogniser, pictures: Sequence[Picture], seen: Sequence[Seen]
) -> list[Seen]:
    """Each image as it lies, unless the network finds it illegible so and legible another way."""
    if not isinstance(recogniser, Lines):
        return list(seen)
    encoded = _encoded(recogniser, [one.observation for one in seen])
    best = [one._replace(observation=own) for one, own in zip(seen, encoded, strict=True)]
    others = [
        (index, other)
        for index, picture in enumerate(pictures)
        for turns, negative in _other_ways(encoded[index], picture)
        if (other := _turned(recogniser, picture, turns, negative))
    ]
    bars, settled = [_CLEARLY_LEGIBLE] * len(best), set()
    encoded = _encoded(recogniser, [other.observation for _, other in others])
    for (index, other), own in zip(others, encoded, strict=True):
        better = own.legibility > bars[index] and _characters(own) > _FEWEST_CHARACTERS
        if better and index not in settled:
            best[index], bars[index] = Seen(other.ink, own), own.legibility
            if own.legibility > _BEYOND_DOUBT and own.turns != 1:
                settled.add(index)
    return best


def _encoded(recogniser: Recogniser, observations: list[Observation]) -> list[Observation]:
    if not isinstance(recogniser, Lines):
        return observations
    frames = encode_lines(recogniser, [one.inputs for one in observations])
    return [
        one._replace(inputs=own, legibility=float(own.legibility))
        for one, own in zip(observations, frames, strict=True)
    ]


def _other_ways(first: Observation, picture: Picture) -> list[tuple[int, bool]]:
    """The quarter turns worth trying, each with whether to take the negative."""
    doubted, aspect = first.legibility < _LEGIBLE, picture.pixels.shape[1] / len(picture.pixels)
    # A line that was cut from a page is level already, but a long one may run either way.
    if picture.outline is not None:
        return [(2, False)] if doubted and aspect > 5 else []
    # A word on its side can pass for one tall letter.
    suspect = aspect < 1.5 and (doubted or _characters(first) < _FEWEST_CHARACTERS)
    return [(1, False), (3, False)] * suspect + [(2, False), (0, True)] * doubted


def _turned(recogniser: Lines, picture: Picture, turns: int, negative: bool) -> Seen | None:
    try:
        ink = find_line(picture.pixels, turns, negative=negative)
    except HwrjaxError:
        return None
    return ink and Seen(ink, recogniser.observe(ink)._replace(turns=turns))


def _characters(observation: Observation) -> float:
    """About how many the network sees."""
    rises = np.diff(observation.inputs.posteriors[:, 1:], axis=0, prepend=0)
    return float(np.maximum(rises, 0).sum())

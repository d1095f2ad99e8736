"""Run a recogniser's front end and network on images, and let it choose between views."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import islice
from typing import NamedTuple

import numpy as np

from hwrjax.errors import HwrjaxError
from hwrjax.image.framing import Framing
from hwrjax.image.ink import Ink
from hwrjax.image.lines import find_line
from hwrjax.io.images.sources import Picture
from hwrjax.models.lines.ink_kinds import InkKind, is_read
from hwrjax.models.lines.model import LineModel
from hwrjax.models.recogniser import Observation, Recogniser
from hwrjax.pipeline.reading.strips import encode_lines

BATCH = 48
"""So many images fill the network's strips and the search's lanes."""
_LEGIBLE, _CLEARLY_LEGIBLE, _BEYOND_DOUBT = 0.7, 0.8, 0.97
_FEWEST_CHARACTERS = 2.5
"""Fewer may read well either way up, and are left as they lie."""
_SURE, _CLEARLY_SURER = 0.85, 0.05
_MOST_FRAMES_TO_REFRAME = 48
"""A longer line leaves no doubt of its tilt or its scale."""


class Seen(NamedTuple):
    """An image's writing, and what the model makes of it."""

    ink: Ink
    observation: Observation


class _Way(NamedTuple):
    """Quarter turns to the left, whether to take the negative, and how to frame the result."""

    turns: int
    negative: bool
    framing: Framing


def observe_all(recogniser: Recogniser, inks: Iterable[Ink]) -> Iterator[Observation]:
    """`recogniser.observe`, and then the network once for all the shards and grammars to come."""
    observations = map(recogniser.observe, inks)
    while batch := list(islice(observations, BATCH)):
        yield from _encoded(recogniser, batch)


def best_views(
    recogniser: Recogniser, pictures: Sequence[Picture], seen: Sequence[Seen]
) -> list[Seen]:
    """Each image as the front end framed it, unless the network reads another view better."""
    if not isinstance(recogniser, LineModel):
        return list(seen)
    firsts = _encoded(recogniser, [one.observation for one in seen])
    best = [one._replace(observation=own) for one, own in zip(seen, firsts, strict=True)]
    others = [
        (index, way, other)
        for index, picture in enumerate(pictures)
        for way in _other_ways(firsts[index], picture, recogniser.framing)
        if (other := _view(recogniser, picture, way, seen[index].ink))
    ]
    thresholds, settled = [_CLEARLY_LEGIBLE] * len(best), set()
    encoded = _encoded(recogniser, [other.observation for *_, other in others])
    for (index, way, other), own in zip(others, encoded, strict=True):
        if index in settled or no_answer(own):
            continue
        if way.framing != recogniser.framing:
            if _certainty(own) > _certainty(best[index].observation) + _CLEARLY_SURER:
                best[index] = Seen(other.ink, own)
        elif own.legibility > thresholds[index] and _reads_better(own, firsts[index]):
            best[index], thresholds[index] = Seen(other.ink, own), own.legibility
            if own.legibility > _BEYOND_DOUBT and own.turns != 1:
                settled.add(index)
    return best


def no_answer(observation: Observation) -> InkKind | None:
    """What an image shows, if none of it is an answer."""
    if (kinds := getattr(observation.inputs, "kinds", None)) is None or is_read(kinds).all():
        return None
    shares = np.bincount(kinds, minlength=len(InkKind)) / len(kinds)
    kind = InkKind(1 + int(shares[1:].argmax()))
    # A correction may be much shorter than what was struck out.
    most = shares[kind] > 0.6 and kind != InkKind.STRUCK_OUT
    return kind if most or (shares[kind] > 0.3 and _characters(observation) < 0.8) else None


def other_kinds(observation: Observation) -> set[InkKind]:
    """What an image shows besides plain writing."""
    kinds = getattr(observation.inputs, "kinds", None)
    return set() if kinds is None else set(map(InkKind, set(kinds.tolist()))) - {InkKind.WRITING}


def _encoded(recogniser: Recogniser, observations: list[Observation]) -> list[Observation]:
    if not isinstance(recogniser, LineModel):
        return observations
    frames = encode_lines(recogniser, [one.inputs for one in observations])
    return [
        one._replace(inputs=own, legibility=float(own.legibility))
        for one, own in zip(observations, frames, strict=True)
    ]


def _other_ways(first: Observation, picture: Picture, framing: Framing) -> list[_Way]:
    """The views that are worth trying."""
    if no_answer(first):
        return []
    doubted, aspect = first.legibility < _LEGIBLE, picture.pixels.shape[1] / len(picture.pixels)
    short = framing.keeps_margins and first.inputs.length <= _MOST_FRAMES_TO_REFRAME
    reframed = [_Way(0, False, framing.other_view())] if short and _certainty(first) < _SURE else []
    # A line that was cut from a page is level already, but a long one may run either way.
    if picture.outline is not None:
        return reframed + [_Way(2, False, framing)] * (doubted and aspect > 5)
    # A word on its side can pass for one tall letter.
    suspect = aspect < 1.5 and (doubted or _characters(first) < _FEWEST_CHARACTERS)
    turned = [(1, False), (3, False)] * suspect + [(2, False), (0, True)] * doubted
    return reframed + [_Way(*way, framing) for way in turned]


def _view(recogniser: LineModel, picture: Picture, way: _Way, first: Ink) -> Seen | None:
    """None if it is no different from the `first`."""
    try:
        ink = find_line(picture.pixels, way.turns, negative=way.negative, framing=way.framing)
    except HwrjaxError:
        return None
    if ink is None or np.array_equal(ink.pixels, first.pixels):
        return None
    return Seen(ink, recogniser.observe(ink)._replace(turns=way.turns))


def _reads_better(turned: Observation, first: Observation) -> bool:
    """A clear digit on its side may look like some letters, but never like surer ones."""
    is_surer = first.legibility < _LEGIBLE or _certainty(turned) > _certainty(first)
    return is_surer and _characters(turned) > _FEWEST_CHARACTERS


def _certainty(observation: Observation) -> float:
    """The probability of the best path, for each character, if the writing is legible at all."""
    best_path = np.log(observation.inputs.posteriors.max(1)).sum()
    return observation.legibility * float(np.exp(best_path / max(_characters(observation), 1)))


def _characters(observation: Observation) -> float:
    """About how many the network sees in what is writing."""
    frames = observation.inputs
    rises = np.maximum(np.diff(frames.posteriors[:, 1:], axis=0, prepend=0), 0)
    return float((rises if frames.kinds is None else rises[is_read(frames.kinds)]).sum())

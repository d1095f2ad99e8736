"""Run the front end and the network on images, and choose between the views of each."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from itertools import islice
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from hwrjax.errors import HwrjaxError, fault_in, faults_of, warn
from hwrjax.formats.images import ImageLike, Picture, Source, sources_of
from hwrjax.grammar.definitions import Grammar
from hwrjax.grammar.token_tree import Context
from hwrjax.image.band import Framing
from hwrjax.image.ink import Ink
from hwrjax.image.line_image import find_line
from hwrjax.line_finder.finder import refuse_page
from hwrjax.models.layers import IN_DOUBT, InkKind, is_read
from hwrjax.models.line_model import FRAMES_A_LINE, Frames, LineModel, View, lay_strip, plan_strips
from hwrjax.models.model import Model, Observation, Recogniser
from hwrjax.models.networks import STRIDE
from hwrjax.ops.compiler import in_turn
from hwrjax.ops.placement import device_of, widening
from hwrjax.ops.shapes import batches_by_shape, stack_padded, unstack
from hwrjax.reading.spelled_grammars import shards_for, spell_grammar
from hwrjax.recognize import PreparedGrammar
from hwrjax.runtime.programs import run_cached
from hwrjax.runtime.runner import map_ahead

Result = TypeVar("Result")
_BYTES_A_BATCH, _NONE = 2**25, np.zeros(0)
_TURNS = {1: "a quarter to the left", 2: "by half", 3: "a quarter to the right"}
_REMARKS = {
    InkKind.STRUCK_OUT: "writing that is struck out was not read",
    InkKind.MIRRORED: "mirrored writing, as from the back of the sheet, was not read",
    InkKind.PERHAPS_STRUCK_OUT: "may be struck out, so its reading has a low confidence",
    InkKind.PERHAPS_MIRRORED: "may be mirrored, so its reading has a low confidence",
}
_IF_IN_DOUBT = 0.45
"""The chance that such writing stands. Any `max_error` rejects a confidence below a half."""


class Prepared(NamedTuple):
    """An input after the front end. A blank one has no observation, and a bad one an error.

    Attributes:
        instead: What it shows, if it counts as blank for holding no answer.
        remarks: The guesses that changed its result.
        context: On a page and under a causal model, what stands before it.
    """

    name: str
    picture: Picture | None = None
    observation: Observation | None = None
    error: str | None = None
    ink: Ink | None = None
    instead: InkKind | None = None
    remarks: tuple[str, ...] = ()
    context: Context | None = None

    @property
    def kinds(self) -> set[InkKind | None]:
        """What it shows besides plain writing."""
        return {*other_kinds(self.observation)} if self.observation else {self.instead}

    @property
    def has_strike(self) -> bool:
        """Whether any of it is struck out, or may be."""
        return not self.kinds.isdisjoint({InkKind.STRUCK_OUT, InkKind.PERHAPS_STRUCK_OUT})

    def warn(self) -> None:
        """Tell the user its remarks."""
        for remark in self.remarks:
            warn(f"{self.name}: {remark}.")


def prepare_lexicon(model: Model, lexicon: Grammar, *, shards: int = 1) -> list[PreparedGrammar]:
    """Spell a list, a pattern, running text or None for a model, as pytrees for `recognize`.

    A list is split into so many `shards` of one shape. Any other grammar is one shard.
    """
    return shards_for(model, lexicon, spell_grammar(lexicon, model.alphabet, shards))


def prepare_images(model: Model, images: ImageLike | Iterable[ImageLike]) -> Any:
    """Run the front end. The result is a pytree with one row an image, for `jax.vmap(recognize)`.

    Raises:
        HwrjaxError: If an image is unreadable or blank.
    """
    inputs = []
    for one in prepare(model.recogniser, sources_of(images)):
        if one.ink is None:
            raise HwrjaxError(one.error or f"{one.name}: is blank. Leave it out, or use `read`.")
        # Not yet encoded, so that `recognize` holds the whole network.
        inputs.append(model.recogniser.observe(one.ink).inputs)
    if not inputs:
        raise HwrjaxError("no image was given. Give at least one.")
    return stack_padded(inputs)


def prepare(recogniser: Recogniser, sources: Iterable[Source]) -> Iterator[Prepared]:
    """Load each input, and run the front end and the network on it."""
    # The front end stays on this thread: several would fight for the interpreter's lock.
    for batch in map_ahead(partial(encode_batch, recogniser), load_batches(recogniser, sources), 1):
        for one in batch:
            one.warn()
            yield one


def load_batches(recogniser: Recogniser, sources: Iterable[Source]) -> Iterator[list[Prepared]]:
    """The inputs after the front end, as many at a time as `encode_batch` should take."""
    batch, pixels, wider = [], 0, widening(device_of(recogniser))
    for source in sources:
        batch.append(one := _load(recogniser, source))
        pixels += one.picture.pixels.size if one.picture else 0
        # Frames of thousands of classes outweigh any image.
        pixels += getattr(one.observation and one.observation.inputs, "posteriors", _NONE).nbytes
        if len(batch) == wider * BATCH or pixels > wider * _BYTES_A_BATCH:
            yield batch
            batch, pixels = [], 0
    if batch:
        yield batch


def encode_batch(recogniser: Recogniser, batch: list[Prepared]) -> list[Prepared]:
    """Run the network, turn each image upright, and place its boxes on the user's image."""
    return each_unless_it_fails(partial(_encoded, recogniser), batch, lambda failed: failed)


def each_unless_it_fails(
    work: Callable[[list[Prepared]], list[Result]],
    batch: list[Prepared],
    failed: Callable[[Prepared], Result],
) -> list[Result]:
    """`work(batch)`. After a fault of ours it takes one at a time, to find the input at fault."""
    try:
        return work(batch)
    except (HwrjaxError, Warning):
        raise
    except Exception as error:
        if len(batch) == 1:
            return [failed(Prepared(batch[0].name, error=fault_in(batch[0].name, error)))]
    return [result for one in batch for result in each_unless_it_fails(work, [one], failed)]


def _encoded(recogniser: Recogniser, batch: list[Prepared]) -> list[Prepared]:
    inked = {
        index: (one.picture, Observed(one.ink, one.observation))
        for index, one in enumerate(batch)
        if one.picture and one.ink and one.observation
    }
    pictures, seen = ([both[side] for both in inked.values()] for side in (0, 1))
    batch = list(batch)
    for index, (ink, own) in zip(inked, best_views(recogniser, pictures, seen), strict=True):  # type: ignore[arg-type]
        name, picture = batch[index].name, inked[index][0]
        kinds = other_kinds(own)
        remarks = tuple(remark for kind, remark in _REMARKS.items() if kind in kinds)
        if instead := no_answer(own):
            batch[index] = Prepared(name, picture, ink=ink, instead=instead, remarks=remarks)
            continue
        remarks += (f"was turned {_TURNS[own.turns]} to read it",) if own.turns else ()
        stands = 1 if kinds.isdisjoint(IN_DOUBT) else _IF_IN_DOUBT
        placed = own._replace(boxes=picture.place(own.boxes), legibility=stands * own.legibility)
        batch[index] = Prepared(name, picture, placed, ink=ink, remarks=remarks)
    return batch


def _load(recogniser: Recogniser, source: Source) -> Prepared:
    try:
        with faults_of(source.name):
            picture = source.load()
            try:
                refuse_page(picture)
                ink = recogniser.find_ink(picture.pixels)
                return Prepared(source.name, picture, ink and recogniser.observe(ink), ink=ink)
            except HwrjaxError as error:
                raise HwrjaxError(f"{source.name}: {error}") from error
    except HwrjaxError as error:
        return Prepared(source.name, error=str(error))


# Run a recogniser's front end and network on images, and let it choose between views.


BATCH = 48
"""On a CPU, so many images fill the network's strips and the search's lanes."""
_LEGIBLE, _CLEARLY_LEGIBLE, _BEYOND_DOUBT = 0.7, 0.8, 0.97
_FEWEST_CHARACTERS = 2.5
"""Fewer may read well either way up, and are left as they lie."""
_SURE, _VERY_SURE, _CLEARLY_SURER = 0.85, 0.95, 0.05
_MIRRORED, _WIDEST_SPACE = (InkKind.MIRRORED, InkKind.PERHAPS_MIRRORED), 8
_MOST_FRAMES_TO_REFRAME = 48
"""A longer line leaves no doubt of its tilt or its scale."""


class Observed(NamedTuple):
    """An image's writing, and what the model makes of it."""

    ink: Ink
    observation: Observation


class _Orientation(NamedTuple):
    """Quarter turns to the left, whether to take the negative, and how to frame the result."""

    turns: int
    negative: bool
    framing: Framing


def observe_all(recogniser: Recogniser, inks: Iterable[Ink]) -> Iterator[Observation]:
    """`recogniser.observe`, and then the network once for all the shards and grammars to come."""
    observations = map(recogniser.observe, inks)
    while batch := list(islice(observations, BATCH)):
        yield from _run_network(recogniser, batch)


def best_views(
    recogniser: Recogniser, pictures: Sequence[Picture], seen: Sequence[Observed]
) -> list[Observed]:
    """Each image as the front end framed it, unless the network reads another view better."""
    if not isinstance(recogniser, LineModel):
        return list(seen)
    views = [one.observation for one in seen]
    firsts = _held_to_a_mirror(recogniser, views, _run_network(recogniser, views))
    best = [one._replace(observation=own) for one, own in zip(seen, firsts, strict=True)]
    others = [
        (index, way, other)
        for index, picture in enumerate(pictures)
        for way in _other_ways(firsts[index], picture, recogniser.framing)
        if (other := _view(recogniser, picture, way, seen[index].ink))
    ]
    thresholds, settled = [_CLEARLY_LEGIBLE] * len(best), set()
    encoded = _run_network(recogniser, [other.observation for *_, other in others])
    for (index, way, other), own in zip(others, encoded, strict=True):
        if index in settled or no_answer(own):
            continue
        if way.framing != recogniser.framing:
            if _certainty(own) > _certainty(best[index].observation) + _CLEARLY_SURER:
                best[index] = Observed(other.ink, own)
        elif own.legibility > thresholds[index] and _reads_better(own, firsts[index]):
            best[index], thresholds[index] = Observed(other.ink, own), own.legibility
            if own.legibility > _BEYOND_DOUBT and own.turns != 1:
                settled.add(index)
    return best


def no_answer(observation: Observation) -> InkKind | None:
    """What an image shows, if none of it is an answer."""
    if (kinds := getattr(observation.inputs, "kinds", None)) is None or is_read(kinds).all():
        return None
    shares = np.bincount(kinds[~is_read(kinds)], minlength=len(InkKind)) / len(kinds)
    kind = InkKind(1 + int(shares[1:].argmax()))
    # A correction may be much shorter than what was struck out.
    most = shares[kind] > 0.6 and kind == InkKind.RULES
    return kind if most or (shares[kind] > 0.3 and _characters(observation) < 0.8) else None


def other_kinds(observation: Observation) -> set[InkKind]:
    """What an image shows besides plain writing."""
    kinds = getattr(observation.inputs, "kinds", None)
    return set() if kinds is None else set(map(InkKind, set(kinds.tolist()))) - {InkKind.WRITING}


def _run_network(recogniser: Recogniser, observations: list[Observation]) -> list[Observation]:
    if not isinstance(recogniser, LineModel):
        return observations
    frames = encode_lines(recogniser, [one.inputs for one in observations])
    return [
        one._replace(inputs=own, legibility=float(own.legibility))
        for one, own in zip(observations, frames, strict=True)
    ]


def _held_to_a_mirror(
    recogniser: LineModel, views: list[Observation], found: list[Observation]
) -> list[Observation]:
    """A hand that leans back looks mirrored. Only what is plain writing in a mirror is given up."""
    runs = [
        (index, frames)
        for index, one in enumerate(found)
        if isinstance(views[index].inputs, View) and one.inputs.kinds is not None
        for frames in _mirrored_runs(one.inputs.kinds)
    ]
    if not runs:
        return found
    flipped = [_flipped(views[index].inputs, frames) for index, frames in runs]
    found = list(found)
    for (index, frames), other in zip(runs, encode_lines(recogniser, flipped), strict=True):
        own = found[index].inputs
        kinds, is_plain = own.kinds.copy(), other.legibility > _BEYOND_DOUBT
        if is_plain and own.legibility > 1 - _BEYOND_DOUBT:
            continue
        is_mirrored_too = np.isin(np.asarray(other.kinds), _MIRRORED).mean() > 0.5
        otherwise = InkKind.WRITING if is_mirrored_too else InkKind.PERHAPS_MIRRORED
        doubted = np.isin(kinds[frames], _MIRRORED)
        kinds[frames][doubted] = InkKind.MIRRORED if is_plain else otherwise
        found[index] = found[index]._replace(inputs=own._replace(kinds=kinds))
    return found


def _mirrored_runs(kinds: np.ndarray) -> list[slice]:
    """The frames of mirrored words that follow each other, in whole pairs."""
    if not len(frames := np.flatnonzero(np.isin(kinds, _MIRRORED))):
        return []
    runs = np.split(frames, 1 + np.flatnonzero(np.diff(frames) > _WIDEST_SPACE))
    return [slice(run[0] // 2 * 2, run[-1] // 2 * 2 + 2) for run in runs]


def _flipped(view: View, frames: slice) -> View:
    pixels = np.asarray(view.pixels)[:, STRIDE * frames.start : STRIDE * frames.stop]
    return View(pixels[:, ::-1], np.int32(frames.stop - frames.start))  # type: ignore[arg-type]


def _other_ways(first: Observation, picture: Picture, framing: Framing) -> list[_Orientation]:
    """The views that are worth trying."""
    if no_answer(first):
        return []
    doubted, aspect = first.legibility < _LEGIBLE, picture.pixels.shape[1] / len(picture.pixels)
    short = framing.keeps_margins and first.inputs.length <= _MOST_FRAMES_TO_REFRAME
    reframed = (
        [_Orientation(0, False, framing.other_view())]
        if short and _certainty(first) < _SURE
        else []
    )
    # A line that was cut from a page is level already, but a long one may run either way.
    if picture.outline is not None:
        return reframed + [_Orientation(2, False, framing)] * (doubted and aspect > 5)
    # A word on its side can pass for one tall letter.
    suspect = aspect < 1.5 and (doubted or _characters(first) < _FEWEST_CHARACTERS)
    turned = [(1, False), (3, False)] * suspect + [(2, False), (0, True)] * doubted
    return reframed + [_Orientation(*way, framing) for way in turned]


def _view(
    recogniser: LineModel, picture: Picture, way: _Orientation, first: Ink
) -> Observed | None:
    """None if it is no different from the `first`."""
    try:
        ink = find_line(picture.pixels, way.turns, negative=way.negative, framing=way.framing)
    except HwrjaxError:
        return None
    if ink is None or np.array_equal(ink.pixels, first.pixels):
        return None
    return Observed(ink, recogniser.observe(ink)._replace(turns=way.turns))


def _reads_better(turned: Observation, first: Observation) -> bool:
    """A clear digit on its side may look like some letters, but not like many surer ones."""
    is_surer = first.legibility < _LEGIBLE or _certainty(turned) > _certainty(first)
    needs_more = first.legibility > _BEYOND_DOUBT and _certainty(turned) < _VERY_SURE
    return is_surer and _characters(turned) > _FEWEST_CHARACTERS + 2 * needs_more


def _certainty(observation: Observation) -> float:
    """The probability of the best path, for each character, if the writing is legible at all."""
    best_path = np.log(observation.inputs.posteriors.max(1)).sum()
    return observation.legibility * float(np.exp(best_path / max(_characters(observation), 1)))


def _characters(observation: Observation) -> float:
    """About how many the network sees in what is writing."""
    frames = observation.inputs
    rises = np.maximum(np.diff(frames.posteriors[:, 1:], axis=0, prepend=0), 0)
    return float((rises if frames.kinds is None else rises[is_read(frames.kinds)]).sum())


# Run a line network on many lines at once, in strips of a few sizes that serve all widths.


def encode_lines(recogniser: LineModel, views: Sequence[View]) -> list[Frames]:
    """Each line's frames as it would give them alone, with no padding."""
    # Without the fields that the network never reads, so that one program serves more models.
    network = recogniser.replace(rescorer={}, penalties=None)
    strips, together = (
        plan_strips([int(view.length) for view in views]),
        widening(device_of(network)),
    )
    groups = [
        (size, alike[start : start + together])
        for size in {size for size, _ in strips}
        for alike in [[lines for own, lines in strips if own == size]]
        for start in range(0, len(alike), together)
    ]
    encoded: dict[int, Frames] = {}
    for found in map_ahead(partial(_encode_group, network, views, together), groups):
        encoded |= found
    return [encoded[index] for index in range(len(views))]


def _encode_group(
    network: LineModel, views: Sequence[View], together: int, group: tuple[int, list[list[int]]]
) -> dict[int, Frames]:
    size, strips = group
    laid = [
        lay_strip([np.asarray(views[x].pixels)[:, : views[x].length * STRIDE] for x in lines], size)
        for lines in strips
    ]
    ((_, inputs),) = batches_by_shape([one[:2] for one in laid], together)
    found = run_cached(_encode_strips, network, *inputs, lines=size // FRAMES_A_LINE)
    return {
        line: Frames(
            frames.posteriors[own],
            frames.features[own],
            frames.legibility[place],
            views[line].length,
            None if frames.kinds is None else frames.kinds[own],
        )
        for lines, strip, frames in zip(strips, laid, unstack(found, len(laid)), strict=True)
        for place, (line, own) in enumerate(zip(lines, strip.places, strict=True))
    }


def _encode_strips(network: LineModel, pixels: Any, segment_ids: Any, *, lines: int) -> Frames:
    def encode(network: LineModel, pixels: Any, segment_ids: Any) -> Frames:
        return network.encode_strip(pixels, segment_ids, lines)

    return jax.vmap(partial(in_turn, encode, True, network))(pixels, segment_ids)
